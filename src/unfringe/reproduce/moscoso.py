"""Moscoso et al. (2012): GeLMA on a linear array, without noise and with it."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.born import Born
from unfringe.reproduce.tables import GENERATED, Experiment, Table
from unfringe.simulation.coverages import linear_array
from unfringe.simulation.observe import add_noise
from unfringe.simulation.scenes import scatterers
from unfringe.solvers.basis_pursuit import basis_pursuit

#: Row, column and reflectivity. The paper shows its scenes only as pictures.
SCENES = (
    [(20, 12, 1.0), (20, 28, 0.7)],
    [(10, 20, 0.8), (21, 9, 1.0), (30, 27, 0.6)],
    [(9, 11, 1.0), (14, 30, 0.8), (26, 21, 0.6), (32, 7, 0.9)],
)
_NOTES = [f"{GENERATED} The array and the window are the paper's."]
_PAPER = {0.05: "all four, sharp", 0.1: "all four for α ≥ 20", 0.3: "one missed"}


def system(scene: int) -> tuple[Array, Array]:
    """The matrix, with unit columns, and the true x of one scene."""
    born = Born(linear_array())
    x = scatterers(SCENES[scene]).image.ravel() * born.gain
    return born.dense(), x / x.max()


def _exact(experiment: Experiment) -> Table:
    rows: list[list[object]] = []
    scenes = [system(scene) for scene in range(len(SCENES))][0 if experiment.full else -1 :]

    def error(**options: object) -> float:
        found = [basis_pursuit(matrix, matrix @ x, real=True, **options).x for matrix, x in scenes]  # type: ignore[arg-type]
        return max(
            float(np.linalg.norm(one - x) / np.linalg.norm(x))
            for one, (_, x) in zip(found, scenes, strict=True)
        )

    long = 30_000 if experiment.full else 3000
    for alpha in (2, 5, 10, 20):
        experiment.report("no noise", len(rows) / 5)
        plain = [error(strength=alpha, polish=False, iterations=count) for count in (300, long)]
        rows.append([f"GeLMA, α = {alpha}", *plain, error(strength=alpha), "exact"])
    rows.append(
        [
            "FISTA, α = 0.01",
            *(error(method="fista", iterations=count) for count in (300, long)),
            None,
            "not exact",
        ]
    )
    heads = ["method", "300 iterations", f"{long} iterations", "polished", "paper"]
    return Table(
        f"No noise: worst relative error of {len(scenes)} scenes",
        heads,
        rows,
        _NOTES,
        logarithmic=True,
    )


def _noisy(experiment: Experiment) -> Table:
    rows: list[list[object]] = []
    (matrix, x), trials = system(2), range(20 if experiment.full else 2)
    clean, true = matrix @ x, set(np.flatnonzero(x))
    for noise, published in _PAPER.items():
        experiment.report("noise", len(rows) / 3)
        sigma = noise * np.linalg.norm(clean) / np.sqrt(2 * len(clean))
        sets = [add_noise(clean, sigma, np.random.default_rng(trial)) for trial in trials]
        bound, row = sigma * np.sqrt(200 + 3 * 20), []
        for alpha, polish in ((2, False), (20, False), (200, False), (20, True)):
            found = [
                basis_pursuit(
                    matrix,
                    y,
                    real=True,
                    strength=alpha,
                    noise_bound=bound,
                    polish=polish,
                    iterations=5000,
                ).x
                for y in sets
            ]
            row.append(
                float(np.mean([len(true & set(np.argsort(-np.abs(one))[:4])) for one in found]))
            )
        rows.append([f"{noise:.0%}", *row, published])
    heads = ["noise", "α = 2", "α = 20", "α = 200", "polished", "paper"]
    return Table(
        f"Of four scatterers, those among the four brightest cells; mean of {len(trials)}",
        heads,
        rows,
        _NOTES,
    )


def run(experiment: Experiment) -> list[Table]:
    """Figs. 1 to 3, and Fig. 4."""
    return [_exact(experiment), _noisy(experiment)]
