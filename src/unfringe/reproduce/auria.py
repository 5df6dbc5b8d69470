"""Auría et al. (2014): SNR against the number of measurements, for AM and NM."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.api.scoring import snr_db
from unfringe.methods.optical.tensor.blocks import Schedule, TripleProblem
from unfringe.methods.optical.tensor.nuclear import minimise_nuclear_norm
from unfringe.methods.optical.tensor.triples import unit_flux
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.reproduce.experiment import Experiment, Findings, Gallery, Parts
from unfringe.reproduce.starts import NATURAL_LOGARITHM, Ends, descend, random_starts
from unfringe.reproduce.tables import Table, span
from unfringe.simulation import skies
from unfringe.simulation.triples import discs, measure_triples, random_triples

#: Each image's file, and what stands in for it.
_IMAGES: dict[str, tuple[str, Callable[[int], Array]]] = {
    "Eta Carinae": ("eta-carinae_16x16.mat", skies.lopsided_ring),
    "Rotator": ("rapid-rotator_16x16.mat", partial(discs, circles=[(0.5, 0.5, 0.3)])),
    "M51": ("m51_16x16.mat", lambda side: skies.galaxy(side, np.random.default_rng(0), 0)),
}
#: On Eta Carinae the SNR of NM is then within 0.1 dB of its last value.
_NM_ITERATIONS = 40
_NOTES = [
    "Differences are in dB, over all M/N. The paper gives curves and no numbers.",
    NATURAL_LOGARITHM,
    '"one order" is eq. 7 as printed; the authors\' program, like am, fits all six orders.',
]


class _Trial(NamedTuple):
    """A sky, and by method its image and the CPU seconds that this took."""

    truth: Array
    images: dict[str, Array]
    seconds: dict[str, float]

    def snr(self, method: str) -> float:
        return snr_db(self.images[method], self.truth)


def _problem(truth: Array, ratio: float, generator: np.random.Generator) -> TripleProblem:
    frequencies = random_triples(len(truth), round(ratio * truth.size), generator)
    return TripleProblem(*measure_triples(truth[None], frequencies, 30, generator))


def _schedule(experiment: Experiment) -> Schedule:
    return Schedule(sweeps=100 if experiment.full else 40, steps=25, tolerance=1e-3)


def _trial(
    truth: Array, ratio: float, schedule: Schedule, forms: list[str], generator: np.random.Generator
) -> _Trial:
    """AM is timed on five starts, as in the paper."""
    problem = _problem(truth, ratio, generator)
    flat, centred = (random_starts(problem.grid, n, generator, n == 5) for n in (10, 5))
    began, first = time.process_time(), descend(problem, flat[:5], schedule)
    seconds = {"am 5": time.process_time() - began}
    ten = Ends(*map(np.concatenate, zip(first, descend(problem, flat[5:], schedule), strict=True)))
    images = {f"am {count}": ten.best(count) for count in (1, 5, 10)}
    images["centred 5"] = descend(problem, centred, schedule).best()
    images["one order 5"] = descend(problem._replace(symmetric=False), flat[:5], schedule).best()
    for form in forms:
        job, began = Job(Settings(iterations=_NM_ITERATIONS)), time.process_time()
        images[f"nm {form}"] = unit_flux(minimise_nuclear_norm(*problem[:2], form, job)[0])
        seconds[f"nm {form}"] = time.process_time() - began
    return _Trial(truth, images, seconds)


def _trials(
    experiment: Experiment, sky: Callable[..., Array], ratio: float, forms: list[str]
) -> Iterator[_Trial]:
    """NM is slow, so it takes only the first."""
    for seed in experiment.seeds(3):
        generator, some = np.random.default_rng(seed), [] if seed else forms
        yield _trial(unit_flux(sky(generator)), ratio, _schedule(experiment), some, generator)


def _curves(
    experiment: Experiment,
    figure: str,
    title: str,
    sky: Callable[..., Array],
    forms: list[str],
    notes: list[str],
) -> tuple[Findings, dict[float, _Trial]]:
    """One figure, and its first trial at each M/N."""
    ratios = experiment.each(title, (0.25, 0.5, 1.0) if experiment.full else (1.0,))
    runs = {ratio: list(_trials(experiment, sky, ratio, forms)) for ratio in ratios}
    first = {ratio: trials[0] for ratio, trials in runs.items()}
    heads = list(first[1].images)
    rows = [
        [ratio, *(float(np.mean([t.snr(k) for t in trials if k in t.images])) for k in heads)]
        for ratio, trials in runs.items()
    ]
    caption = f"{title}: SNR in dB, mean of {len(runs[1])} (nm: of the first)"
    lead = span(np.array([one.snr("am 5") - one.snr("nm sum") for one in first.values()]))
    images = {
        f"{k[:2]}, M = {ratio:g}N": one.images[k]
        for k in ("am 5", "nm sum")
        for ratio, one in first.items()
    }
    return Findings(
        [Table(caption, ["M/N", *heads], rows, notes)],
        [[figure, f"am less nm, {title}", "above 0", lead]],
        _NOTES,
        [Gallery(f"Fig. {figure}: {title}", first[1].truth, images, errors=False)],
    ), first


def _spikes(experiment: Experiment) -> Findings:
    """Figs. 2 and 3."""
    side, findings = 16 if experiment.full else 8, Findings()
    (few, first), (many, _) = (
        _curves(experiment, "3", f"{count} spikes", partial(skies.spikes, side, count), forms, [])
        for count, forms in ((side**2 // 8, ["sum", "unfold"]), (side**2 // 4, ["sum"]))
    )
    rows = [[ratio, *one.seconds.values()] for ratio, one in first.items()]
    title, heads = f"{side**2 // 8} spikes: CPU seconds", ["M/N", *first[1].seconds]
    times, (snr,) = Table(title, heads, rows, logarithmic=True), few.tables
    am, summed, unfolded = map(times.column, heads[1:])
    claims = [
        ["2", "summed less unfolded", "about 0", snr.lead("nm sum", "nm unfold")],
        ["2", "time, unfolded over summed", "over 10", span(unfolded / summed)],
        ["3", "5 starts less 1", "above 0", snr.lead("am 5", "am 1")],
        ["3", "10 starts less 5", "about 0", snr.lead("am 10", "am 5")],
        ["3", "time, nm over am with 5 starts", "10", span(summed / am)],
    ]
    for part in (few, many, Findings([times], claims)):
        findings.add(part)
    return findings


def _images(experiment: Experiment) -> Findings:
    """Figs. 4 to 6."""
    findings = Findings()
    for figure, (title, (name, stand_in)) in zip("456", _IMAGES.items(), strict=True):
        truth, notes = experiment.sky(
            name, "basp-group/co-oi", 16 if experiment.full else 8, stand_in
        )
        findings.add(_curves(experiment, figure, title, lambda _, x=truth: x, ["sum"], notes)[0])
    return findings


def _large(experiment: Experiment) -> Findings:
    """The last test of §6, which gives neither M nor the sky: these are as in Fig. 2 at M = N."""
    side, lit, most = (64, 32, 40) if experiment.full else (12, 18, 20)
    counts = [count for count in (1, 5, 10, 20, 40) if count <= most]
    title, scores, galleries = f"{lit} spikes at {side}², M = N", [], []
    for seed in experiment.each("starts", experiment.seeds(3)):
        truth = skies.spikes(side, lit, generator := np.random.default_rng(seed))
        problem = _problem(truth, 1, generator)
        starts = random_starts(problem.grid, most, generator)
        ends = descend(problem, starts, _schedule(experiment))
        chi2 = ends.misfits / len(problem.triples.value)
        scores.append([(snr_db(ends.best(n), truth), chi2[:n].min()) for n in counts])
        images = {f"best of {n}": ends.best(n) for n in counts}
        galleries.append(Gallery(title, truth, images, errors=False))
    heads = ["starts", "SNR in dB", "χ² per datum"]
    table = Table.of_trials(title, heads, counts, np.swapaxes(scores, 0, 1), [])
    gain = span(table.column(heads[1])[3] - table.column(heads[1])[1])
    rows = [["§6", f"20 starts less 5, at {side}²", "above 0 at 64²", gain]]
    return Findings([table], rows, _NOTES[:2], [galleries[0]])


PARTS: Parts = {"spikes": _spikes, "images": _images, "large": _large}
