"""Moscoso et al. (2012): GeLMA on a linear array, without noise and with it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from unfringe.model.grid import Window
from unfringe.model.types import Array
from unfringe.operators.born import Born
from unfringe.operators.linear import Linear
from unfringe.reproduce.experiment import Experiment, Findings, Gallery, Parts
from unfringe.reproduce.tables import GENERATED, Table
from unfringe.simulation.coverages import linear_array
from unfringe.simulation.observe import add_noise
from unfringe.simulation.scenes import scatterers
from unfringe.solvers.basis_pursuit import basis_pursuit
from unfringe.solvers.gelma import STEPS, Gelma

#: Row, column and reflectivity. The paper shows its scenes only as pictures.
SCENES = (
    [(20, 12, 1.0), (20, 28, 0.7)],
    [(10, 20, 0.8), (21, 9, 1.0), (30, 27, 0.6)],
    [(9, 11, 1.0), (14, 30, 0.8), (26, 21, 0.6), (32, 7, 0.9)],
)
_SHAPE = (41, 41)
_NOTES = [f"{GENERATED} The array is the paper's, but it gives no size for the window's cells."]
#: Scatterers that Fig. 4 shows at each level of noise, for α = 2, 20 and 200.
_FOUND = {0.05: "4, 4, 4", 0.1: "3, 4, 4", 0.3: "worse, 3, 3"}
_ALPHAS = (2, 5, 10, 20)
#: The paper's one step for both variables, of which it says only that it is below 1 / ‖A‖.
_SINGLE_STEP = 0.9


def system(scene: int, cell: float = 1.0) -> tuple[Array, Array]:
    """The matrix, with unit columns, and the true x of a scene on cells of so many wavelengths."""
    array = linear_array(_SHAPE)
    across, away = (axis.mean() + cell * (axis - axis.mean()) for axis in array.window.axes)
    born = Born(replace(array, window=Window((across, away))))
    x = scatterers(SCENES[scene]).image.ravel() * born.gain
    return born.dense(), x / x.max()


def _solve(matrix: Array, x: Array, **options: Any) -> Array:
    return basis_pursuit(matrix, matrix @ x, real=True, **options).x


def _error(found: Array, x: Array) -> float:
    return float(np.linalg.norm(found - x) / np.linalg.norm(x))


def _listed(values: Iterable[float], form: str = ".1e") -> str:
    return ", ".join(f"{value:{form}}" for value in values)


def _gallery(title: str, x: Array, found: dict[str, Array]) -> Gallery:
    images = {name: one.reshape(_SHAPE) for name, one in found.items()}
    return Gallery(title, x.reshape(_SHAPE), images, errors=False)


def _exact(experiment: Experiment) -> Findings:
    """Figs. 1 and 2."""
    rows, findings = [], Findings()
    plain = partial(_solve, polish=False, iterations=300)
    for scene, cells in enumerate(experiment.each("scenes", SCENES)):
        (matrix, x), wide = system(scene), system(scene, cell=2)
        found = {"300 iterations": plain(matrix, x), "polished": _solve(matrix, x)}
        errors = [_error(one, x) for one in found.values()]
        rows.append([len(cells), *errors, _error(plain(*wide), wide[1])])
        findings.pictures.append(_gallery(f"Fig. 1: {len(cells)} scatterers, no noise", x, found))
    heads = ["scatterers", *found, "300 iterations, cells of 2λ"]
    table = Table("No noise, α = 20: relative error", heads, rows, _NOTES, logarithmic=True)
    findings.tables.append(table)
    for head in heads[1::2]:
        errors = list(table.column(head))
        findings.rows.append(
            ["1, 2", f"error after {head}", "none visible", _listed(errors, ".1%")]
        )
    return findings


def _errors(solver: Gelma, x: Array, counts: tuple[int, ...]) -> Iterator[float]:
    """The error after each of these numbers of iterations."""
    for done in range(1, counts[-1] + 1):
        solver.step()
        if done in counts:
            yield _error(solver.x, x)


def _convergence(experiment: Experiment) -> Findings:
    """Fig. 3, with our two steps and with the paper's one."""
    counts = (30, 100, 300, 1000, *((3000, 10_000) if experiment.full else ()))
    (matrix, x), tables, rows = system(2), [], []
    linear, options = Linear(matrix, stack=True), {"method": "fista", "tolerance": 0}
    fista = [_error(_solve(matrix, x, iterations=count, **options), x) for count in counts]
    heads = ["iterations", *(f"α = {alpha}" for alpha in _ALPHAS), "FISTA"]
    cases = {"two steps": STEPS, "one step": (_SINGLE_STEP, _SINGLE_STEP)}
    for name, steps in experiment.each("convergence", cases.items()):
        solvers = [Gelma(linear, linear.forward(x), alpha, False, steps) for alpha in _ALPHAS]
        columns = [_errors(solver, x, counts) for solver in solvers]
        errors = list(map(list, zip(counts, *columns, fista, strict=True)))
        title = f"No noise, four scatterers, {name}: relative error"
        tables.append(Table(title, heads, errors, _NOTES, logarithmic=True))
        early, late = _listed(errors[1][1:5], ".2f"), _listed(errors[-1][1:5])
        rows.append(["3", f"error after 100, α = 2 to 20, {name}", "falls with α", early])
        rows.append(["3", f"error after {counts[-1]}, α = 2 to 20, {name}", "tends to 0", late])
    rows.append(["3", f"FISTA's error after {counts[-1]}", "stays above 0", _listed(fista[-1:])])
    return Findings(tables, rows)


def _noisy(experiment: Experiment) -> Findings:
    """Fig. 4."""
    (matrix, x), seeds, findings, scores = system(2), experiment.seeds(20, 2), Findings(), []
    clean, true = matrix @ x, np.flatnonzero(x)
    methods = {f"α = {alpha}": (alpha, False) for alpha in (2, 20, 200)} | {"polished": (20, True)}
    for noise, published in experiment.each("noise", _FOUND.items()):
        sigma = noise * np.linalg.norm(clean) / np.sqrt(2 * len(clean))
        bound = sigma * np.sqrt(2 * len(clean) + 6 * np.sqrt(len(clean)))  # three deviations of χ²
        solve = partial(basis_pursuit, matrix, real=True, noise_bound=bound, iterations=5000)
        sets = [add_noise(clean, sigma, np.random.default_rng(seed)) for seed in seeds]
        found = np.array(
            [[solve(y, strength=a, polish=p).x for a, p in methods.values()] for y in sets]
        )
        scores.append(np.isin(np.argsort(-np.abs(found))[..., :4], true).sum(axis=-1))
        quantity, means = f"found at {noise:.0%} noise, α = 2, 20, 200", scores[-1].mean(axis=0)
        findings.rows.append(["4", quantity, published, _listed(means[:3], ".3g")])
        shown = dict(zip(methods, found[0], strict=True))
        findings.pictures.append(_gallery(f"Fig. 4: {noise:.0%} noise", x, shown))
    title, labels = (
        "Of four scatterers, those in the four brightest cells",
        [f"{n:.0%}" for n in _FOUND],
    )
    findings.tables.append(Table.of_trials(title, ["noise", *methods], labels, scores, _NOTES))
    return findings


PARTS: Parts = {"exact": _exact, "convergence": _convergence, "noise": _noisy}
