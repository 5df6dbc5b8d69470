"""Thiébaut, Soulez & Denis (2013): three priors on a cluster of stars, and ADMM's penalty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.sources.drawing import debias
from unfringe.methods.sources.sparse import (
    PRIORS,
    SparseProblem,
    noise_weight,
    paper_solver,
    sparse_cube,
)
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS
from unfringe.model.visibilities import Visibilities
from unfringe.operators.fourier import point_phasors
from unfringe.reproduce.tables import GENERATED, Experiment, Table, beside_the_paper
from unfringe.simulation.coverages import referenced_baselines
from unfringe.simulation.observe import add_noise
from unfringe.simulation.skies import star_cube, star_field
from unfringe.solvers.splitting_admm import ConjugateStep, SplittingAdmm

_HEADS = [
    "prior", "stars above all false", "false pixels", "brightest false / faintest true", "error",
    "debiased",
]  # fmt: skip
#: The paper's stellar spectra span only 3% in wavelength. At this colour, ours depart by 9% rms.
_COLOUR = 0.5
#: The paper's times to converge (§3), or None where it did not.
_SECONDS = {
    "best ρ / 3": 1071, "best ρ": 455, "best ρ × 3.3": 847, "alt, τ = 1.2": 250, "alt, τ = 3": 402,
    "eta": None, "balance": None,
}  # fmt: skip
_MOST_TRIALS = 800


class Cluster(NamedTuple):
    """A simulated field: (row, column) of each star, spectra (channels, stars), and the data."""

    grid: Grid
    places: Array
    spectra: Array
    data: Visibilities


def cluster(seed: int, full: bool = True, on_grid: bool = True, colour: float = 1.0) -> Cluster:
    """The paper's field (§3), or a small one. The highest signal-to-noise ratio is 100.

    Args:
        colour: Scales each spectrum's departure from its mean, which is 18% rms at one.
    """
    side, stars, channels, baselines = (128, 50, 100, 100) if full else (64, 20, 20, 50)
    generator, grid = np.random.default_rng(seed), Grid((side, side), 0.5 * MAS)
    places, spectra = star_field(side, stars, channels, generator, on_grid)
    spectra += (colour - 1) * (spectra - spectra.mean(axis=0))
    waves = np.linspace(493e-9, 507e-9, channels)
    plan = referenced_baselines(baselines, 180, waves, generator).observables["visphi"]
    u, v = (axis.reshape(baselines, channels) for axis in (plan.u, plan.v))
    north, west = (places - side // 2) * grid.pixel
    clean = (point_phasors(u, v, -west, north) * spectra).sum(axis=-1)
    sigma = np.abs(clean).max() / 100
    data = Visibilities(u, v, clean, sigma, frequency=LIGHT_SPEED / waves)
    return Cluster(
        grid, places, spectra, replace(data, values=add_noise(data.values, sigma, generator))
    )


def _trial(field: Cluster, prior: str) -> list[float]:
    """The columns of `_HEADS`, after the first."""
    spectra = Spectra.of(field.data)
    truth = star_cube(field.grid.shape[0], field.places, field.spectra)
    cube = sparse_cube(spectra, field.grid, prior, Job())[0]
    flux, true = cube.mean(axis=0), truth.any(axis=0)
    faintest, false = truth.mean(axis=0)[true].min(), flux[~true]
    # As in the paper, the support is cut at a flux between the false sources and the true.
    support = np.argsort(-flux.ravel())[: min(int((flux > faintest / 4).sum()), spectra.u.shape[1])]
    cubes = cube, debias(spectra, field.grid, support)
    errors = [float(np.linalg.norm(one - truth) / np.linalg.norm(truth)) for one in cubes]
    return [np.sum(flux[true] > false.max()), np.sum(false > 0), false.max() / faintest, *errors]


def _priors(experiment: Experiment) -> Table:
    seeds, rows = range(2 if experiment.full else 1), []
    cases = [*((prior, prior, _COLOUR) for prior in PRIORS), ("grey, twice the colour", "grey", 1)]
    for title, prior, colour in experiment.each("priors", cases):
        fields = [cluster(seed, experiment.full, colour=colour) for seed in seeds]
        rows.append([title, *np.mean([_trial(field, prior) for field in fields], axis=0).tolist()])
    channels, stars = fields[0].spectra.shape
    notes = [f"{GENERATED} The paper's field was random too, with spectra of Jacoby et al. (1984)."]
    title = f"{stars} stars in {channels} channels, mean of {len(fields)} fields"
    return Table(title, _HEADS, rows, notes, logarithmic=True)


def joint_problem(field: Cluster) -> SparseProblem:
    """The field under the joint prior, at the weight that its noise gives."""
    spectra = Spectra.of(field.data)
    return SparseProblem(spectra, field.grid, noise_weight(spectra, field.grid, joint=True))


def best_penalty(problem: SparseProblem) -> float:
    """The best constant ρ, found by trial as in the paper: half a channel's sum of weights."""
    return 0.5 * float(np.mean(problem.spectra.noise**2))


def _converge(solver: SplittingAdmm, most: int) -> tuple[float, list[float]]:
    """The iterations, with retries, to φ = 1e-3 (∞ if it takes over `most`), and φ at each."""
    curve: list[float] = []
    while solver.trials < most and solver.last.distance > 1e-3:
        distance = solver.step()
        curve += [distance] * (solver.trials - len(curve))
    return solver.trials if solver.last.distance <= 1e-3 else np.inf, curve


def _penalties(experiment: Experiment) -> tuple[Table, dict[str, float]]:
    """Fig. 5, and the iterations that each rule took."""
    problem = joint_problem(cluster(0, experiment.full, colour=_COLOUR))
    best = best_penalty(problem)
    rules: list[str | float] = [best / 3, best, best * 10 / 3, "alt", "alt", "eta", "balance"]
    solver, marks = paper_solver(problem, "alt"), (10, 30, 100, 200, 400, _MOST_TRIALS)
    counts, columns = {}, []
    for name, rule in experiment.each("penalties", list(zip(_SECONDS, rules, strict=True))):
        slack = 3 if name.endswith("τ = 3") else 1.2
        counts[name], curve = _converge(replace(solver, rule=rule, slack=slack), _MOST_TRIALS)
        columns.append([curve[mark - 1] if mark <= len(curve) else None for mark in marks])
    rows = list(map(list, zip(marks, *columns, strict=True)))
    title = "φ of eq. 41 under each rule for ρ, until it reaches 1e-3"
    return Table(title, ["iterations with retries", *counts], rows, logarithmic=True), counts


def _inexact() -> Table:
    """Appendix B, on a tiny field, as an inexact step costs several products."""
    field = cluster(0, full=False, colour=_COLOUR)
    problem = joint_problem(field._replace(data=field.data.take(np.s_[::5])))
    exact = paper_solver(problem, best_penalty(problem))
    scale, rows, products, least = float(np.linalg.norm(exact.target)) / exact.rho, [], [], 0.0

    def counted(cube: Array) -> Array:
        products.append(1)
        return exact.normal(cube)

    for name, z_step in (
        ("exact", exact.z_step),
        ("eq. 29", ConjugateStep(counted, exact.target)),
        ("eq. B1", ConjugateStep(counted, exact.target, summable=(1e-2 * scale, 0.97))),
    ):
        products.clear()
        solver = replace(exact, z_step=z_step)
        count = _converge(solver, _MOST_TRIALS)[0]
        objective = problem.objective(solver.last.x)
        least = least or objective
        rows.append([name, count, len(products) or count, f"{objective / least:.4f}"])
    heads = ["z-step", "iterations", "products with HᵀH", "objective over the exact step's"]
    return Table("ADMM with a constant ρ, on 20 stars in 4 channels", heads, rows)


def run(experiment: Experiment) -> list[Table]:
    """Figs. 1 to 5 and Appendix B, on the paper's field or in the quick form a small one."""
    priors, (penalties, counts), inexact = _priors(experiment), _penalties(experiment), _inexact()
    joint, separable, grey = (dict(zip(_HEADS, row, strict=True)) for row in priors.rows[:3])
    rows = [
        ["1, 3, 4", f"stars above all false, {one['prior']}", published, f"{one[_HEADS[1]]:g}"]
        for one, published in ((joint, "all"), (grey, "all"), (separable, "a few"))
    ]
    errors = f"{separable['error']:.0%}, {joint['error']:.0%}, {joint['debiased']:.0%}"
    rows.append(["2", "error: separable, joint, debiased", "large, small, unseen", errors])
    for name, seconds in _SECONDS.items():
        ours = f"{counts[name]:g} iterations" if counts[name] < np.inf else f"over {_MOST_TRIALS}"
        rows.append(["5", name, f"{seconds} s" if seconds else "oscillates", ours])
    ours = f"{inexact.rows[2][1]:g} iterations"
    rows.append(["App. B", "ADMM under eq. B1", "converges (proved, not run)", ours])
    return beside_the_paper([priors, penalties, inexact], rows, [])
