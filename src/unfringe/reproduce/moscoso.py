"""Moscoso et al. (2012): GeLMA on a linear array, without noise and with it."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.born import Born
from unfringe.reproduce.tables import GENERATED, Experiment, Table, beside_the_paper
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
#: Scatterers that Fig. 4 shows at each level of noise, for α = 2, 20 and 200.
_FOUND = {0.05: "4, 4, 4", 0.1: "3, 4, 4", 0.3: "worse, 3, 3"}


def system(scene: int) -> tuple[Array, Array]:
    """The matrix, with unit columns, and the true x of one scene."""
    born = Born(linear_array())
    x = scatterers(SCENES[scene]).image.ravel() * born.gain
    return born.dense(), x / x.max()


def _error(matrix: Array, x: Array, **options: Any) -> float:
    found = basis_pursuit(matrix, matrix @ x, real=True, **options).x
    return float(np.linalg.norm(found - x) / np.linalg.norm(x))


def _exact() -> Table:
    rows = []
    for matrix, x in map(system, range(len(SCENES))):
        plain = _error(matrix, x, polish=False, iterations=300)
        rows.append([int(np.count_nonzero(x)), plain, _error(matrix, x)])
    heads = ["scatterers", "300 iterations", "polished"]
    return Table("No noise, α = 20: relative error", heads, rows, _NOTES, logarithmic=True)


def _convergence(experiment: Experiment) -> Table:
    counts = (30, 100, 300, 1000, *((3000, 10_000) if experiment.full else ()))
    methods: dict[str, dict[str, Any]] = {f"α = {a}": {"strength": a} for a in (2, 5, 10, 20)}
    methods["FISTA"] = {"method": "fista", "strength": 0.01}
    error = partial(_error, *system(2), polish=False, tolerance=0)
    rows = [
        [count, *(error(iterations=count, **options) for options in methods.values())]
        for count in experiment.each("convergence", counts)
    ]
    title = "No noise, four scatterers: relative error of the plain iteration"
    return Table(title, ["iterations", *methods], rows, _NOTES, logarithmic=True)


def _noisy(experiment: Experiment) -> Table:
    (matrix, x), trials, rows = system(2), 20 if experiment.full else 2, []
    clean, true = matrix @ x, np.flatnonzero(x)
    methods = {f"α = {alpha}": (alpha, False) for alpha in (2, 20, 200)} | {"polished": (20, True)}
    for noise in experiment.each("noise", _FOUND):
        sigma = noise * np.linalg.norm(clean) / np.sqrt(2 * len(clean))
        bound = sigma * np.sqrt(2 * len(clean) + 6 * np.sqrt(len(clean)))  # three deviations of χ²
        solve = partial(basis_pursuit, matrix, real=True, noise_bound=bound, iterations=5000)
        sets = [add_noise(clean, sigma, np.random.default_rng(seed)) for seed in range(trials)]
        row: list[object] = [f"{noise:.0%}"]
        for alpha, polish in methods.values():
            found = np.abs([solve(y, strength=alpha, polish=polish).x for y in sets])
            row.append(np.isin(np.argsort(-found)[:, :4], true).sum().item() / trials)
        rows.append(row)
    title = f"Of four scatterers, those among the four brightest cells; mean of {trials}"
    return Table(title, ["noise", *methods], rows, _NOTES)


def run(experiment: Experiment) -> list[Table]:
    """Figs. 1 to 4."""
    exact, convergence, noisy = _exact(), _convergence(experiment), _noisy(experiment)

    def listed(values: Iterable[float], form: str = ".1e") -> str:
        return ", ".join(f"{value:{form}}" for value in values)

    early, (last, *errors, fista) = convergence.rows[1], convergence.rows[-1]
    rows = [
        [
            "1, 2",
            "error after 300 iterations",
            "none visible",
            listed(exact.column("300 iterations")),
        ],
        ["3", "error after 100, α = 2 to 20", "falls with α", listed(early[1:5], ".2f")],
        ["3", f"error after {last}, α = 2 to 20", "tends to 0", listed(errors)],
        ["3", f"FISTA's error after {last}", "stays above 0", listed([fista])],
    ]
    for (noise, *found, _), published in zip(noisy.rows, _FOUND.values(), strict=True):
        rows.append(["4", f"found at {noise} noise, α = 2, 20, 200", published, listed(found, "g")])
    return beside_the_paper([exact, convergence, noisy], rows, [])
