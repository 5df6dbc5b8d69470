"""Birdi, Repetti & Wiaux (2017): what sparsity, and joint sparsity, add to the tri-linear model."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.api.files import read
from unfringe.api.scoring import snr_db
from unfringe.methods.optical.tensor.blocks import Schedule, TripleProblem
from unfringe.methods.optical.tensor.trilinear import PAPER, TUNED, refine
from unfringe.methods.optical.tensor.triples import unit_flux
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.operators.resample import align
from unfringe.reproduce.experiment import Experiment, Findings, Gallery, Parts, missing
from unfringe.reproduce.starts import NATURAL_LOGARITHM, Ends, descend, random_starts
from unfringe.reproduce.tables import Table, span
from unfringe.simulation.skies import lopsided_ring
from unfringe.simulation.triples import discs, measure_triples, random_cells, spectra_and_bispectra

_REPOSITORY = "basp-group/Optical-Interferometry-Trilinear"
#: After this, a start in the right basin fits a hundred times better than the rest.
_SCREENING = TUNED._replace(sweeps=20, tolerance=1e-3)
#: The authors' program draws noise of 30 dB afresh for each of the six orders of a triple.
_THEIR_ISNR = 30 + 10 * np.log10(6)
#: Its number of sweeps and its step, and the paper's μ (§5.2.2) for each prior.
_THEIRS, _MU = PAPER._replace(sweeps=50, stride=1.9), {"db8": 1e-5, "rwdb8": 1.5e-5}
#: The two uniform discs of the authors' program: row, column and radius, as parts of the field.
_DISCS = [(14 / 64, 14 / 64, 5 / 64), (39 / 64, 39 / 64, 10 / 64)]
_COUNTS = (5, 10, 15, 20)
_NOTES = [
    "Differences are in dB, over all numbers of bispectra.",
    f"{NATURAL_LOGARITHM} True dB are in brackets.",
    "The paper's solver and weights are used only with --full, and not for the cubes.",
]


def _ring(side: int) -> Array:
    """A stand-in for LkHα, which is as compact."""
    return np.pad(lopsided_ring(side // 2), side // 4)


def _contest(experiment: Experiment, side: int) -> tuple[Array, list[str]]:
    """The 72 baselines of the 2016 contest at 1.95 µm, the longest at half the grid's reach."""
    path = experiment.find("Object1-v3-2.oifits")
    if path is None or not isinstance(data := read(path), OpticalData):
        cells = random_cells(side, 72, np.random.default_rng(0))
        return cells, [missing("Object1-v3-2.oifits", _REPOSITORY)]
    squares = data.observables["vis2"]
    squares = squares.take(squares.wavelength == squares.wavelength.min())
    cycles = np.hstack([squares.u, squares.v]) * side / 4 / squares.length.max()
    return np.rint(cycles).astype(int), []


class _Setup(NamedTuple):
    """LkHα, at 64² or in the quick form its middle 32², and how to observe and solve it.

    Attributes:
        coverage: The number of V² for each pixel, or their frequencies.
    """

    full: bool
    truth: Array
    coverage: Array | float
    notes: list[str]

    @classmethod
    def of(cls, experiment: Experiment, spectra: float | None) -> "_Setup":
        """With so many V² for each pixel, or else on the realistic coverage."""
        truth, notes = experiment.sky("LkHa_ref-img.fits", _REPOSITORY, 64, _ring)
        truth = truth if experiment.full else truth[16:48, 16:48]
        coverage, more = (spectra, []) if spectra else _contest(experiment, len(truth))
        return cls(experiment.full, unit_flux(truth), coverage, notes + more)

    @property
    def tuned(self) -> Schedule:
        """The schedule of our own solver, which has momentum. The quick form uses no other."""
        return TUNED if self.full else TUNED._replace(sweeps=12)

    @property
    def search(self) -> Schedule:
        """That of the random starts in Figs. 3 to 9."""
        return _THEIRS if self.full else _SCREENING

    def problem(self, cube: Array, bispectra: float, isnr: float, seed: int) -> TripleProblem:
        """Data with so many bispectra for each pixel."""
        side, generator, cells = cube.shape[-1], np.random.default_rng(seed), self.coverage
        if not isinstance(cells, np.ndarray):
            cells = random_cells(side, round(cells * side**2), generator)
        frequencies = spectra_and_bispectra(side, cells, round(bispectra * side**2), generator)
        channels = np.arange(1.0, len(cube) + 1) if len(cube) > 1 else None
        return TripleProblem(*measure_triples(cube, frequencies, isnr, generator), channels)


def _search(problem: TripleProblem, count: int, seed: int, schedule: Schedule) -> Ends:
    starts = random_starts(problem.grid, count, np.random.default_rng([seed, 1]))
    return descend(problem, starts, schedule)


def _solve(
    problem: TripleProblem, image: Array, prior: str, schedule: Schedule, mu: float | None = None
) -> Array:
    """The image or cube that this one leads to under the prior, with at most one set of weights.

    Args:
        mu: The prior's weight in the authors' program, whose misfit has no σ, adds the six orders,
            and has a gradient N times too small. By default the weight comes from the noise.
    """
    weight = mu and mu * image.size / (6 * float(problem.triples.along[0]) ** 2)
    job = Job(Settings(prior_weight=weight))
    return refine(problem, image, prior, job, schedule, reweightings=1)[0].image[0]


def _priors(setup: _Setup, problem: TripleProblem, positive: Array) -> dict[str, Array]:
    """The five curves of Fig. 4 (§5.2.2), and what positivity gives if it is not stopped early."""
    schedule = _THEIRS if setup.full else setup.tuned

    def solve(image: Array, prior: str, schedule: Schedule) -> Array:
        return _solve(problem, image, prior, schedule, _MU.get(prior) if setup.full else None)

    weighted = solve(positive, "rwdb8", schedule)
    return {
        "positivity": positive,
        "ℓ1": solve(positive, "db8", schedule),
        "ℓ1, twice t_max": solve(positive, "db8", schedule._replace(steps=2 * schedule.steps)),
        "weighted ℓ1": weighted,
        "reweighted ℓ1": solve(weighted, "rwdb8", schedule),
        "positivity, run on": solve(positive, "none", setup.tuned),
    }


class _Sweep(NamedTuple):
    """A panel of Fig. 4, or Fig. 8. The figure of images is at the middle number of bispectra."""

    figures: str
    spectra: float | None
    bispectra: tuple[float, float, float]
    published: str
    starts: int = 15

    def run(self, experiment: Experiment) -> Findings:
        setup, seeds = _Setup.of(experiment, self.spectra), experiment.seeds(2)
        title = f"{self.spectra} V² a pixel" if self.spectra else "Realistic coverage"
        sweep, runs, searches = self.bispectra if experiment.full else self.bispectra[1:2], [], []
        for bispectra, seed in experiment.each(title, [(b, s) for b in sweep for s in seeds]):
            problem = setup.problem(setup.truth[None], bispectra, _THEIR_ISNR, seed)
            searches.append(_search(problem, self.starts, seed, setup.search))
            runs.append(_priors(setup, problem, searches[-1].best(15)))

        def tabled(title: str, runs: list[dict[str, Array]]) -> Table:
            scores = [[snr_db(x, setup.truth) for x in run.values()] for run in runs]
            heads, by_trial = (
                ["bispectra a pixel", *runs[0]],
                np.split(np.array(scores), len(sweep)),
            )
            return Table.of_trials(f"{title}: SNR in dB", heads, sweep, by_trial, setup.notes)

        table, first = tabled(title, runs), len(sweep) // 2 * len(seeds)
        gain = span(
            np.array([table.column(k) for k in table.heads if "ℓ1" in k])
            - table.column("positivity")
        )
        rows = [[self.figures, f"gain of sparsity, {title}", self.published, gain]]
        shown = _median(runs[first : first + len(seeds)], setup.truth)
        gallery = Gallery(f"{title}, {self.bispectra[1]} bispectra a pixel", setup.truth, shown)
        findings = Findings([table], rows, _NOTES, [gallery])
        if self.starts >= _COUNTS[-1]:
            bests = [{f"{n} starts": ends.best(n) for n in _COUNTS} for ends in searches]
            findings.add(_by_starts(tabled(f"Positivity alone, {title}", bests)))
        return findings


def _median(runs: list[dict[str, Array]], truth: Array) -> dict[str, Array]:
    """For the three priors that the paper draws, the image of median SNR."""
    return {
        prior: sorted((run[prior] for run in runs), key=lambda x: snr_db(x, truth))[len(runs) // 2]
        for prior in ("positivity", "ℓ1", "reweighted ℓ1")
    }


def _by_starts(table: Table) -> Findings:
    """Fig. 3."""
    rows = [
        ["3", "15 starts less 5", "well above 0", table.lead("15 starts", "5 starts")],
        ["3", "20 starts less 15", "about 0", table.lead("20 starts", "15 starts")],
    ]
    return Findings([table], rows)


def _orientation(experiment: Experiment) -> Findings:
    """Fig. 7: with V² alone, how many starts end nearer the truth than its turn by 180°."""
    setup = _Setup.of(experiment, 0.05)
    ends = _search(setup.problem(setup.truth[None], 0, _THEIR_ISNR, 0), 10, 0, setup.search)
    skies = {"upright": setup.truth, "turned": setup.truth[::-1, ::-1]}
    scores = np.array([[snr_db(align(x, sky), sky) for sky in skies.values()] for x in ends.images])
    counts = np.bincount(scores.argmax(axis=1), minlength=2).tolist()
    rows = list(map(list, zip(skies, counts, scores.max(axis=0).tolist(), strict=True)))
    heads = ["the sky", "starts that end nearer it", "best SNR against it, in dB"]
    table = Table("Ten starts on V² alone", heads, rows, setup.notes)
    best = ends.images[scores.argmax(axis=0)]
    shown = {name: align(x, sky) for (name, sky), x in zip(skies.items(), best, strict=True)}
    claim = [
        "7",
        "ten starts on V² alone",
        "either way round",
        "{} upright, {} turned".format(*counts),
    ]
    return Findings([table], [claim], [], [Gallery("V² alone", setup.truth, shown, errors=False)])


def _coloured(image: Array, channels: int) -> Array:
    """Eq. 44, with indices from a random field and the smoothed image."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal(image.shape), 3)
    index = gaussian_filter(image / image.max(), 1.3) + field / field.max()
    return unit_flux(image * (1.95 / np.linspace(1.95, 1.97, channels))[:, None, None] ** index)


def _solve_cube(problem: TripleProblem, channels: int, schedule: Schedule) -> dict[str, Array]:
    """§6.3: each channel is solved alone from its own starts, and then all together."""
    count, planes = len(problem.triples.value) // channels, []
    for k in range(channels):
        one = TripleProblem(problem.triples.take(np.s_[k * count : (k + 1) * count]), problem.grid)
        positive = _solve(one, _search(one, 15, k, _SCREENING).best(), "none", schedule)
        planes.append(_solve(one, positive, "l1", schedule))
    joint = partial(_solve, problem, alone := np.array(planes), schedule=schedule)
    return {"ℓ1 on each": alone, "ℓ2,1": joint("joint"), "ℓ2,1 in Db8": joint("jointdb8")}


def _cube(experiment: Experiment, setup: _Setup, title: str, figures: str, sky: Array) -> Findings:
    channels, sweep = (8, (0.1, 0.3)) if experiment.full else (3, (0.1,))
    cube = _coloured(sky, channels)
    runs = [
        [
            _solve_cube(setup.problem(cube, bispectra, 30, seed), channels, setup.tuned)
            for seed in experiment.seeds(1)
        ]
        for bispectra in experiment.each(title, sweep)
    ]
    scores = [
        [[np.mean(list(map(snr_db, x, cube))) for x in run.values()] for run in row] for row in runs
    ]
    caption, first = f"{title} in {channels} channels: mean SNR in dB", runs[0][0]
    table = Table.of_trials(caption, ["bispectra a pixel", *first], sweep, scores, setup.notes)
    rows = [
        [figures, f"ℓ2,1 less ℓ1, {title}", "above 0", table.lead("ℓ2,1", "ℓ1 on each")],
        ["§6.3", f"Dirac less Db8, {title}", "above 0", table.lead("ℓ2,1", "ℓ2,1 in Db8")],
    ]
    galleries = [
        Gallery(f"{title}, channel {k + 1}", cube[k], {name: x[k] for name, x in first.items()})
        for k in (0, channels - 1)
    ]
    return Findings([table], rows, _NOTES, [*galleries])


def _cubes(experiment: Experiment) -> Findings:
    """Figs. 10 to 12, by our own solver, at the input SNR that the paper states."""
    setup, findings = _Setup.of(experiment, None), Findings()
    findings.add(_cube(experiment, setup, "LkHα", "10a, 11", setup.truth))
    findings.add(_cube(experiment, setup, "Two discs", "10b, 12", discs(len(setup.truth), _DISCS)))
    return findings


PARTS: Parts = {
    "sparse": _Sweep("4a, 5", 0.05, (0.04, 0.1, 0.2), "2 to 3 (0.9 to 1.3)").run,
    "dense": _Sweep("4b, 6", 0.2, (0.05, 0.3, 0.5), "2 to 3 (0.9 to 1.3)", starts=20).run,
    "orientation": _orientation,
    "realistic": _Sweep("8, 9", None, (0.05, 0.2, 0.5), "3 to 4 (1.3 to 1.7)").run,
    "cubes": _cubes,
}
