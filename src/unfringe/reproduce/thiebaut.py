"""Thiébaut, Soulez & Denis (2013): three priors on a cluster of stars, and ADMM's penalty."""

from dataclasses import replace
from typing import Any, NamedTuple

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
from unfringe.reproduce.experiment import Experiment, Findings, Gallery, Parts
from unfringe.reproduce.tables import GENERATED, Table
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
_NOTES = [f"{GENERATED} The paper's field was random too, with spectra of Jacoby et al. (1984)."]
_SUPPORT = "Debiasing keeps the pixels above a quarter of the faintest star's true flux."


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


class _Trial(NamedTuple):
    """The true cube, that of one prior, and the same debiased."""

    truth: Array
    cube: Array
    debiased: Array

    @classmethod
    def of(cls, field: Cluster, prior: str) -> "_Trial":
        spectra = Spectra.of(field.data)
        cube = sparse_cube(spectra, field.grid, prior, Job())[0]
        # The paper too sets this cut by looking at the truth.
        flux, cut = cube.mean(axis=0), field.spectra.mean(axis=0).min() / 4
        support = np.argsort(-flux.ravel())[: min(int((flux > cut).sum()), spectra.u.shape[1])]
        truth = star_cube(field.grid.shape[0], field.places, field.spectra)
        return cls(truth, cube, debias(spectra, field.grid, support))

    def fluxes(self) -> tuple[Array, Array]:
        """The mean flux found at the stars, and elsewhere, over that of the faintest star."""
        true = self.truth.any(axis=0)
        flux = self.cube.mean(axis=0) / self.truth.mean(axis=0)[true].min()
        return flux[true], flux[~true]

    def scores(self) -> list[float]:
        """The columns of `_HEADS`, after the first."""
        (true, false), norm = self.fluxes(), np.linalg.norm
        errors = [float(norm(one - self.truth) / norm(self.truth)) for one in self[1:]]
        return [int(np.sum(true > false.max())), int(np.sum(false > 0)), false.max(), *errors]


def _histograms(trials: dict[str, _Trial]) -> Table:
    """Figs. 3 and 4."""
    edges = [1e-30, 0.1, 0.3, 1, 3, np.inf]
    columns = {
        f"{prior}, {kind}": np.histogram(flux, edges)[0].tolist()
        for prior, trial in trials.items()
        for kind, flux in zip(("true", "false"), trial.fluxes(), strict=True)
    }
    labels = ["under 0.1", "0.1 to 0.3", "0.3 to 1", "1 to 3", "over 3"]
    rows = list(map(list, zip(labels, *columns.values(), strict=True)))
    heads = ["flux over the faintest star's", *columns]
    return Table("Lit pixels of the first field, by mean flux", heads, rows, logarithmic=True)


def _pictures(trials: dict[str, _Trial]) -> list[Gallery | Table]:
    """Fig. 1, and Fig. 2 for the brightest star and the middle one."""
    truth, _, debiased = trials["joint"]
    cubes = {prior: trial.cube for prior, trial in trials.items()} | {"joint, debiased": debiased}
    flux, images = truth.sum(axis=0), {name: cube.sum(axis=0) for name, cube in cubes.items()}
    pictures: list[Gallery | Table] = [Gallery("Fig. 1: total flux", flux, images, 2, errors=False)]
    stars = np.argsort(-flux.ravel())[: np.count_nonzero(flux)]
    for name, star in (("brightest", stars[0]), ("median", stars[len(stars) // 2])):
        spectra = [cube.reshape(len(cube), -1)[:, star] for cube in (truth, *cubes.values())]
        rows = np.transpose([np.arange(len(truth)), *spectra]).tolist()
        pictures.append(Table(f"Spectrum of the {name} star", ["channel", "truth", *cubes], rows))
    return pictures


def _priors(experiment: Experiment) -> Findings:
    """Figs. 1 to 4."""
    seeds, rows = experiment.seeds(2), []
    first: dict[str, _Trial] = {}
    cases = [*((prior, prior, _COLOUR) for prior in PRIORS), ("grey, twice the colour", "grey", 1)]
    for title, prior, colour in experiment.each("priors", cases):
        scores = []
        for seed in seeds:
            trial = _Trial.of(field := cluster(seed, experiment.full, colour=colour), prior)
            first.setdefault(prior, trial)
            scores.append(trial.scores())
        rows.append([title, *np.mean(scores, axis=0).tolist()])
    title = "{1} stars in {0} channels, mean of {2} fields".format(*field.spectra.shape, len(seeds))
    joint, separable, grey = (dict(zip(_HEADS, row, strict=True)) for row in rows[:3])
    claims = [
        ["1, 3, 4", f"stars above all false, {one['prior']}", published, f"{one[_HEADS[1]]:g}"]
        for one, published in ((joint, "all"), (grey, "all"), (separable, "a few"))
    ]
    errors = f"{separable['error']:.0%}, {joint['error']:.0%}, {joint['debiased']:.0%}"
    claims.append(["2", "error: separable, joint, debiased", "large, small, unseen", errors])
    tables = [Table(title, _HEADS, rows, _NOTES, logarithmic=True), _histograms(first)]
    return Findings(tables, claims, [_SUPPORT], _pictures(first))


def joint_problem(field: Cluster) -> SparseProblem:
    """The field under the joint prior, at the weight that its noise gives."""
    spectra = Spectra.of(field.data)
    return SparseProblem(spectra, field.grid, noise_weight(spectra, field.grid, joint=True))


def best_penalty(problem: SparseProblem) -> float:
    """The best constant ρ, found by trial as in the paper: half a channel's sum of weights."""
    return 0.5 * float(np.mean(problem.spectra.noise**2))


def _converge(solver: SplittingAdmm) -> tuple[float, list[float]]:
    """The iterations, with retries, to φ = 1e-3 (∞ if they run out), and φ at each."""
    curve: list[float] = []
    while solver.trials < _MOST_TRIALS and solver.last.distance > 1e-3:
        distance = solver.step()
        curve += [distance] * (solver.trials - len(curve))
    return solver.trials if solver.last.distance <= 1e-3 else np.inf, curve


def _penalties(experiment: Experiment) -> Findings:
    """Fig. 5."""
    problem = joint_problem(cluster(0, experiment.full, colour=_COLOUR))
    best = best_penalty(problem)
    rules: list[str | float] = [best / 3, best, best * 10 / 3, "alt", "alt", "eta", "balance"]
    solver, marks = paper_solver(problem, "alt"), (10, 30, 100, 200, 400, _MOST_TRIALS)
    claims, columns = [], []
    for (name, seconds), rule in experiment.each(
        "penalties", list(zip(_SECONDS.items(), rules, strict=True))
    ):
        count, curve = _converge(replace(solver, rule=rule, slack=3 if "τ = 3" in name else 1.2))
        columns.append([curve[mark - 1] if mark <= len(curve) else None for mark in marks])
        ours = f"{count:g} iterations" if count < np.inf else f"over {_MOST_TRIALS}"
        accepted = f"{ours}, {len(set(curve))} accepted"  # a retry repeats its iteration's φ
        claims.append(["5", name, f"{seconds} s" if seconds else "oscillates", accepted])
    rows = list(map(list, zip(marks, *columns, strict=True)))
    title = "φ of eq. 41 under each rule for ρ, until it reaches 1e-3"
    heads = ["iterations with retries", *_SECONDS]
    return Findings([Table(title, heads, rows, _NOTES, logarithmic=True)], claims)


def _inexact(experiment: Experiment) -> Findings:
    """Appendix B, on a tiny field, as an inexact step costs several products."""
    field = cluster(0, full=False, colour=_COLOUR)
    problem = joint_problem(field._replace(data=field.data.take(np.s_[::5])))
    exact = paper_solver(problem, best_penalty(problem))
    scale, rows, products, least = float(np.linalg.norm(exact.target)) / exact.rho, [], [], 0.0

    def counted(cube: Array) -> Array:
        products.append(1)
        return exact.normal(cube)

    steps: dict[str, Any] = {
        "exact": exact.z_step,
        "eq. 29": ConjugateStep(counted, exact.target),
        "eq. B1": ConjugateStep(counted, exact.target, summable=(1e-2 * scale, 0.97)),
    }
    for name, z_step in experiment.each("z-steps", steps.items()):
        products.clear()
        solver = replace(exact, z_step=z_step)
        count = _converge(solver)[0]
        objective = problem.objective(solver.last.x)
        least = least or objective
        rows.append([name, count, len(products) or count, f"{objective / least:.4f}"])
    heads = ["z-step", "iterations", "products with HᵀH", "objective over the exact step's"]
    table = Table("ADMM with a constant ρ, on 20 stars in 4 channels", heads, rows, _NOTES)
    claim = ["App. B", "ADMM under eq. B1", "converges (proved, not run)", f"{count:g} iterations"]
    return Findings([table], [claim])


PARTS: Parts = {"priors": _priors, "penalties": _penalties, "inexact": _inexact}
