"""Birdi, Repetti & Wiaux (2017): what sparsity, and joint sparsity, add to the tri-linear model."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.api.files import read
from unfringe.api.scoring import snr_db
from unfringe.methods.optical.tensor.blocks import TripleProblem
from unfringe.methods.optical.tensor.trilinear import refine
from unfringe.methods.optical.tensor.triples import unit_flux
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.operators.resample import align
from unfringe.reproduce.starts import NATURAL_LOGARITHM, best_of_each, random_starts
from unfringe.reproduce.tables import Experiment, Table, beside_the_paper, missing, span
from unfringe.simulation.skies import lopsided_ring
from unfringe.simulation.triples import discs, measure_triples, random_cells, spectra_and_bispectra

_REPOSITORY = "basp-group/Optical-Interferometry-Trilinear"
#: Sweeps after which a start in the right basin fits a hundred times better than the rest.
_SCREENING = 20
#: The two uniform discs of the authors' program: row, column and radius, as parts of the field.
_DISCS = [(14 / 64, 14 / 64, 5 / 64), (39 / 64, 39 / 64, 10 / 64)]


class _Setup(NamedTuple):
    """The sizes of one form, and the frequencies of the realistic coverage."""

    experiment: Experiment
    trials: int
    channels: int
    job: Job
    realistic: Array

    def problem(self, cube: Array, spectra: float, bispectra: float, seed: int) -> TripleProblem:
        """Data with so many V² and bispectra for each pixel; 0 V² is the realistic coverage."""
        side, generator = cube.shape[-1], np.random.default_rng(seed)
        cells = (
            random_cells(side, round(spectra * side**2), generator) if spectra else self.realistic
        )
        frequencies = spectra_and_bispectra(side, cells, round(bispectra * side**2), generator)
        channels = np.arange(1.0, len(cube) + 1) if len(cube) > 1 else None
        return TripleProblem(*measure_triples(cube, frequencies, 30, generator), channels)

    def solve(self, problem: TripleProblem, image: Array, prior: str) -> Array:
        """The image or cube that this one leads to under the prior."""
        return refine(problem, image, prior, self.job)[0].image[0]

    def positive(self, problem: TripleProblem, seed: int, counts: tuple = (15,)) -> list[Array]:
        """The best fit under positivity alone, from each number of flat random starts."""
        starts = random_starts(problem.grid, max(counts), np.random.default_rng([seed, 1]))
        best = best_of_each(problem, starts, [np.s_[:count] for count in counts], _SCREENING)
        return best if len(counts) > 1 else [self.solve(problem, best[0], "none")]


def _ring(side: int) -> Array:
    """A stand-in for LkHα, which is as compact."""
    return np.pad(lopsided_ring(side // 2), side // 4)


def _realistic(experiment: Experiment, side: int) -> tuple[Array, list[str]]:
    """The 72 baselines of the 2016 contest at 1.95 µm, the longest at half the grid's reach."""
    path = experiment.find("Object1-v3-2.oifits")
    if path is None or not isinstance(data := read(path), OpticalData):
        cells = random_cells(side, 72, np.random.default_rng(0))
        return cells, [missing("Object1-v3-2.oifits", _REPOSITORY)]
    squares = data.observables["vis2"]
    squares = squares.take(squares.wavelength == squares.wavelength.min())
    cycles = np.hstack([squares.u, squares.v]) * side / 4 / squares.length.max()
    return np.rint(cycles).astype(int), []


def _starts(setup: _Setup, truth: Array) -> Table:
    counts, scores = (5, 10, 15, 20), []
    for seed in setup.experiment.each("starts", range(2 * setup.trials - 1)):
        images = setup.positive(setup.problem(truth[None], 0.2, 0.3, seed), seed, counts)
        scores.append([snr_db(image, truth) for image in images])
    rows = list(map(list, zip(counts, np.mean(scores, axis=0).tolist(), strict=True)))
    title = f"Positivity alone, 0.2 V² and 0.3 bispectra a pixel: SNR in dB, mean of {len(scores)}"
    return Table(title, ["starts", "SNR"], rows)


def _sparsity(setup: _Setup, truth: Array, spectra: float, sweep: list[float]) -> Table:
    title, rows = f"{spectra} V² a pixel" if spectra else "Realistic coverage", []
    for bispectra in setup.experiment.each(title, sweep):
        scores = []
        for seed in range(setup.trials):
            problem = setup.problem(truth[None], spectra, bispectra, seed)
            (plain,) = setup.positive(problem, seed)
            sparse = [setup.solve(problem, plain, prior) for prior in ("db8", "rwdb8")]
            scores.append([snr_db(image, truth) for image in (plain, *sparse)])
        rows.append([bispectra, *np.mean(scores, axis=0).tolist()])
    heads = ["bispectra a pixel", "positivity", "ℓ1", "reweighted ℓ1"]
    return Table(f"{title}: SNR in dB, mean of {setup.trials}", heads, rows)


def _turned(setup: _Setup, truth: Array) -> str:
    """With V² alone, how many starts end nearer the truth than its turn by 180°."""
    problem = setup.problem(truth[None], 0.05, 0, 0)
    starts = random_starts(problem.grid, 10, np.random.default_rng(0))
    images = best_of_each(problem, starts, [np.s_[k : k + 1] for k in range(10)], _SCREENING)
    upright, turned = (
        np.array([snr_db(align(image, sky), sky) for image in images])
        for sky in (truth, truth[::-1, ::-1])
    )
    return f"{np.sum(upright > turned)} upright, {np.sum(upright <= turned)} turned"


def _cube(setup: _Setup, title: str, truth: Array, sweep: list[float]) -> Table:
    """§6.3: each channel is solved alone from its own starts, and then all together."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), 3)
    index = gaussian_filter(truth / truth.max(), 1.3) + field / field.max()
    cube = unit_flux(
        truth * (1.95 / np.linspace(1.95, 1.97, setup.channels))[:, None, None] ** index
    )
    rows = []
    for bispectra in setup.experiment.each(title, sweep):
        problem, planes = setup.problem(cube, 0, bispectra, 0), []
        count = len(problem.triples.value) // len(cube)
        for index in range(len(cube)):
            rows_of = np.s_[index * count : (index + 1) * count]
            one = TripleProblem(problem.triples.take(rows_of), problem.grid)
            planes.append(setup.solve(one, setup.positive(one, index)[0], "l1"))
        alone = np.array(planes)
        cubes = alone, *(setup.solve(problem, alone, prior) for prior in ("joint", "jointdb8"))
        rows.append([bispectra, *(float(np.mean(list(map(snr_db, one, cube)))) for one in cubes)])
    heads = ["bispectra a pixel", "ℓ1 on each", "ℓ2,1", "ℓ2,1 in Db8"]
    return Table(f"{title} in {setup.channels} channels: mean SNR in dB, one trial", heads, rows)


def run(experiment: Experiment) -> list[Table]:
    """Figs. 3 to 12: at 64², or in the quick form on the middle 32² and with no sweeps."""
    full, side = experiment.full, 64 if experiment.full else 32
    truth, notes = experiment.sky("LkHa_ref-img.fits", _REPOSITORY, 64, _ring)
    middle = np.s_[32 - side // 2 : 32 + side // 2]
    truth, (cells, more) = unit_flux(truth[middle, middle]), _realistic(experiment, side)
    trials, channels, sweeps = (3, 8, 60) if full else (1, 3, 12)
    setup = _Setup(experiment, trials, channels, Job(Settings(iterations=sweeps)), cells)
    some = np.s_[:] if full else np.s_[1:2]
    starts = _starts(setup, truth)
    synthetic = [
        _sparsity(setup, truth, 0.05, [0.04, 0.1, 0.2][some]),
        _sparsity(setup, truth, 0.2, [0.05, 0.3, 0.5][some]),
    ]
    realistic = _sparsity(setup, truth, 0, [0.05, 0.2, 0.5][some])
    cubes = [
        _cube(setup, title, sky, [0.1, 0.3] if full else [0.1])
        for title, sky in (("LkHα", truth), ("Two discs", discs(side, _DISCS)))
    ]

    def gain(table: Table, better: str, worse: str) -> str:
        return span(table.column(better) - table.column(worse))

    by_starts, gains = starts.column("SNR"), ("reweighted ℓ1", "positivity")
    rows = [
        ["3", "15 starts less 5", "well above 0", span(by_starts[2] - by_starts[0])],
        ["3", "20 starts less 15", "about 0", span(by_starts[3] - by_starts[2])],
        ["4a, 5", "gain of sparsity, 0.05 V²", "2 to 3 (0.9 to 1.3)", gain(synthetic[0], *gains)],
        ["4b, 6", "gain of sparsity, 0.2 V²", "2 to 3 (0.9 to 1.3)", gain(synthetic[1], *gains)],
        ["7", "ten starts on V² alone", "either way round", _turned(setup, truth)],
        ["8, 9", "gain of sparsity, realistic", "3 to 4 (1.3 to 1.7)", gain(realistic, *gains)],
        ["10a, 11", "ℓ2,1 less ℓ1, LkHα", "above 0", gain(cubes[0], "ℓ2,1", "ℓ1 on each")],
        ["10b, 12", "ℓ2,1 less ℓ1, discs", "above 0", gain(cubes[1], "ℓ2,1", "ℓ1 on each")],
        ["§6.3", "Dirac less Db8, LkHα", "above 0", gain(cubes[0], "ℓ2,1", "ℓ2,1 in Db8")],
        ["§6.3", "Dirac less Db8, discs", "above 0", gain(cubes[1], "ℓ2,1", "ℓ2,1 in Db8")],
    ]
    tables = [*synthetic, realistic, *cubes, starts]
    for table in tables:
        table.notes.extend(notes + more)
    notes = [
        "Differences are in dB, over all numbers of bispectra.",
        f"{NATURAL_LOGARITHM} True dB are in brackets.",
        "Our prior's weight comes from the noise; the paper tuned it on the truth.",
    ]
    return beside_the_paper(tables, rows, notes)
