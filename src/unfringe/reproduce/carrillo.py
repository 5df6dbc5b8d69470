"""Carrillo, McEwen & Wiaux (2014): eight priors on M31, 30 Doradus and an AMI coverage."""

import time
from typing import Any, NamedTuple

import numpy as np

from unfringe.api.files import read
from unfringe.api.imaging import image
from unfringe.api.observing import simulate
from unfringe.api.scoring import snr_db
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.plane import first_sum
from unfringe.methods.table import RECIPES
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.reproduce.experiment import Experiment, Findings, Gallery, Parts, missing
from unfringe.reproduce.tables import Table, span
from unfringe.simulation.skies import galaxy

_REPOSITORY = "basp-group/purify"
#: Each reweighted method, and the one that is its first round.
_PAIRS = {"sara": "bpsa", "rwbpdb8": "bpdb8", "rwtv": "tv", "rwbp": "bp"}
_METHODS = (*_PAIRS, *_PAIRS.values())
#: The deviation of u and of v in the authors' files, in cycles a pixel, before the cut at ½.
_SPREAD = 1 / 6
_NOTES = ["Differences and SNRs are in dB, and by the paper's solver unless marked default."]


class _Example(NamedTuple):
    """One of Figs. 3 to 5, with the SNR of each method from its caption or text."""

    title: str
    figure: str
    published: tuple[float, ...]
    file: str
    pad: int = 0
    side: int = 256
    coverage: str = "cont_sim8.vis"
    pixel: float = ARCSEC

    def sky(self, experiment: Experiment) -> tuple[Sky, list[str]]:
        def stand_in(side: int) -> Array:
            return galaxy(side, np.random.default_rng(_EXAMPLES.index(self)), stars=0)

        side = self.side if experiment.full else 32
        truth, notes = experiment.sky(self.file, _REPOSITORY, side, stand_in, self.pad)
        return Sky(truth, self.pixel), notes

    def observed(self, experiment: Experiment) -> tuple[Sky, Visibilities, list[str]]:
        """On the paper's coverage. A smaller image takes fewer of its points."""
        sky, notes = self.sky(experiment)
        if (path := experiment.find(self.coverage)) is None:
            return sky, random_data(sky, 0.4), [*notes, missing(self.coverage, _REPOSITORY)]
        whole: Any = simulate(sky, read(path) if "AMI" in self.coverage else path, isnr=30)
        return sky, whole.take(np.s_[:: self.side**2 // sky.image.size]), notes


_EXAMPLES = _M31, _DORADUS, _AMI = (
    _Example("M31", "3", (32.4, 30.6, 28.6, 23.4), "M31.fits"),
    _Example("30 Doradus", "4", (25.3, 22.6, 24.1, 18.8), "30dor.fits", pad=5),
    _Example(
        "M31 with AMI",
        "5",
        (14.3, 12.3, 10.5, 10.9, 12.4, 11.6, 10.6, 10.7),
        "M31_128.fits",
        side=128,
        coverage="AMI_01.vis",
        pixel=1 / (2 * np.pi * 750),  # the authors divide u and v by 750 to get radians a pixel
    ),
)


def random_data(sky: Sky, ratio: float, seed: int = 0) -> Any:
    """Data on so many points for each pixel, drawn as those of the authors' files are."""
    generator = np.random.default_rng([seed, 1])  # not that of the noise, which would follow u, v
    count = round(ratio * sky.image.size)
    cycles = generator.normal(0, _SPREAD, (2 * count, 2))
    u, v = cycles[np.abs(cycles).max(axis=1) < 0.5][:count].T / sky.pixel
    return simulate(sky, Visibilities(u, v, np.zeros(count)), isnr=30, seed=seed)


def paper_misfit(sky: Sky, data: Visibilities) -> DataSum:
    """The data with the paper's bound on χ², 2M + 4√M."""
    job, stream = Job(Settings(noise_bound=1 + 2 / len(data) ** 0.5)), as_stream(data)
    grid = Grid(sky.image.shape, sky.pixel or ARCSEC)
    return first_sum(make_plan(stream, summarise(stream, job), grid, job))


def _solve_all(misfit: DataSum) -> dict[str, tuple[Array, float]]:
    """The image of each method by SDMM, and the CPU seconds that it took."""
    found = {}
    for pair in _PAIRS.items():
        began, solver = time.process_time(), PaperSolver(misfit, SolverOptions(RECIPES[pair[0]]))
        for method, rounds in ((pair[1], 1), (pair[0], solver.rounds)):
            while solver.round < rounds:
                solver.step()
            found[method] = solver.image, time.process_time() - began
    return {method: found[method] for method in _METHODS}


def _examples(experiment: Experiment) -> Findings:
    """Figs. 3 to 5."""
    findings = Findings(notes=_NOTES)
    for example in experiment.each("examples", _EXAMPLES):
        sky, data, notes = example.observed(experiment)
        found = _solve_all(misfit := paper_misfit(sky, data))
        published = dict(zip(_METHODS, example.published, strict=False))
        rows = [[k, published.get(k), snr_db(x, sky.image)] for k, (x, _) in found.items()]
        title = f"{example.title} at {len(sky.image)}², {len(data):,} visibilities"
        findings.tables.append(
            Table(f"{title}: SNR in dB", ["method", "paper", "SDMM"], rows, notes)
        )
        findings.rows += [
            [example.figure, f"{method}, {example.title}", f"{theirs:.1f}", f"{ours:.1f}"]
            for method, theirs, ours in rows[: len(published)]
        ]
        images, dirty = {k: found[k][0] for k in _PAIRS}, misfit.sums.dirty / misfit.sums.weight
        residuals = [dirty - misfit.normal(x) for x in images.values()]
        title = f"Fig. {example.figure}: {title}"
        findings.pictures.append(Gallery(title, sky.image, images, 2, residuals=residuals))
    return findings


def _sweep(experiment: Experiment, example: _Example) -> list[Table]:
    """One row of Fig. 2: SNR, and time."""
    (sky, notes), seeds = example.sky(experiment), experiment.seeds(1)
    ratios, scores = (0.2, 0.8, 2.0) if experiment.full else (0.2, 0.6), []
    cases = [(ratio, seed) for ratio in ratios for seed in seeds]
    for case in experiment.each(f"{example.title}, coverages", cases):
        found = _solve_all(paper_misfit(sky, random_data(sky, *case))).values()
        scores.append([(snr_db(x, sky.image), seconds) for x, seconds in found])
    by_trial = np.reshape(scores, (len(ratios), len(seeds), -1, 2))
    title, heads = f"{example.title} at {len(sky.image)}²", ["M/N", *_METHODS]
    return [
        Table.of_trials(f"{title}: {name}", heads, ratios, by_trial[..., index], notes)
        for index, name in enumerate(("SNR in dB", "CPU seconds"))
    ]


def _coverage(experiment: Experiment) -> Findings:
    """Fig. 2."""
    tables = m31, seconds, doradus, _ = [*_sweep(experiment, _M31), *_sweep(experiment, _DORADUS)]
    sara, ratios = seconds.column("sara"), seconds.column("M/N")
    rest = [method for method in _METHODS if not method.endswith("bp")]
    gap = np.min([doradus.column(k) for k in rest], axis=0)
    gap -= np.maximum(doradus.column("rwbp"), doradus.column("bp"))
    rows = [
        ["sara less the next best, M31", "0 to 4", m31.lead(*_METHODS)],
        ["sara less the next best, 30 Doradus", "0 to 2", doradus.lead(*_METHODS)],
        ["bpsa less bpdb8, tv or bp, M31", "above 0", m31.lead(*_METHODS[4:])],
        ["bpsa less bpdb8, tv or bp, 30 Doradus", "above 0", doradus.lead(*_METHODS[4:])],
        ["the rest less rwbp or bp, 30 Doradus, M > 0.2N", "over 4", span(gap[1:])],
        ["time, sara over bpsa, M31", "several", span(sara / seconds.column("bpsa"))],
        [
            f"time of sara, M = {ratios[-1]:g}N over 0.2N, M31",
            "linear in M",
            span(sara[-1] / sara[0]),
        ],
    ]
    return Findings(tables, [["2", *row] for row in rows], _NOTES)


def _blocks(experiment: Experiment) -> Findings:
    """Eq. 29, on the data of Fig. 3: as they come, which is at random, and sorted by length."""
    sky, data, notes = _M31.observed(experiment)
    misfits = [
        paper_misfit(sky, one) for one in (data, data.take(np.argsort(np.hypot(data.u, data.v))))
    ]
    rows: list[list[Any]] = []
    for blocks in experiment.each("blocks", (1, 4, 16) if experiment.full else (1, 4)):
        solvers = [
            PaperSolver(one, SolverOptions(RECIPES["bpsa"]), blocks=blocks) for one in misfits
        ]
        for solver in solvers:
            solver.solve(Job())
        rows.append([blocks, *(snr_db(solver.image, sky.image) for solver in solvers)])
    heads = ["blocks", "at random", "by length of baseline"]
    table = Table("bpsa on M31 with a bound for each block: SNR in dB", heads, rows, notes)
    gains = span(np.array(rows)[1:, 1:] - rows[0][1])
    return Findings([table], [["eq. 29", "several bounds less one", "not run", gains]], _NOTES)


def _default(experiment: Experiment) -> Findings:
    """Figs. 3 to 5 by `unfringe image` with its own solver; in the quick form, by `sara` alone."""
    findings = Findings(notes=_NOTES)
    for example in _EXAMPLES:
        sky, data, notes = example.observed(experiment)
        published = list(zip(_METHODS, example.published, strict=False))
        grid: dict[str, Any] = {"size": len(sky.image), "pixel": f"{sky.pixel}rad"}
        images = {
            method: image(data, method=method, threads=1, **grid).image
            for method, _ in experiment.each(
                example.title, published[: None if experiment.full else 1]
            )
        }
        rows = [[k, theirs, snr_db(images[k], sky.image)] for k, theirs in published[: len(images)]]
        title = f"{example.title} at {len(sky.image)}², by the default solver"
        findings.tables.append(
            Table(f"{title}: SNR in dB", ["method", "paper", "default"], rows, notes)
        )
        scores = (f"{score:.1f}" for score in rows[0][1:])
        findings.rows.append([example.figure, f"default sara, {example.title}", *scores])
        shown = {method: images[method] for method in _PAIRS if method in images}
        findings.pictures.append(Gallery(title, sky.image, shown, 2))
    return findings


PARTS: Parts = {
    "examples": _examples,
    "coverage": _coverage,
    "blocks": _blocks,
    "default": _default,
}
