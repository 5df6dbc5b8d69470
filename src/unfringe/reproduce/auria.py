"""Auría et al. (2014): SNR against the number of measurements, for AM and NM."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from unfringe.api.scoring import snr_db
from unfringe.methods.optical.tensor.blocks import TripleProblem
from unfringe.methods.optical.tensor.nuclear import minimise_nuclear_norm
from unfringe.methods.optical.tensor.triples import unit_flux
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.reproduce.starts import NATURAL_LOGARITHM, best_of_each, random_starts
from unfringe.reproduce.tables import Experiment, Table, beside_the_paper, span
from unfringe.simulation import skies
from unfringe.simulation.triples import discs, measure_triples, random_triples

#: Each image's file, and what stands in for it.
_IMAGES: dict[str, tuple[str, Callable[[int], Array]]] = {
    "Eta Carinae": ("eta-carinae_16x16.mat", skies.lopsided_ring),
    "Rotator": ("rapid-rotator_16x16.mat", partial(discs, circles=[(0.5, 0.5, 0.3)])),
    "M51": ("m51_16x16.mat", lambda side: skies.galaxy(side, np.random.default_rng(0), 0)),
}
#: Of ten flat starts and then five centred ones, those that each column chooses from.
_STARTS = {"am 1": np.s_[:1], "am 5": np.s_[:5], "am 10": np.s_[:10], "centred 5": np.s_[10:]}
#: On Eta Carinae the SNR of NM is then within 0.1 dB of its last value.
_NM_ITERATIONS = 40


def trial(
    truth: Array, ratio: float, sweeps: int, forms: list[str], generator: np.random.Generator
) -> dict[str, float]:
    """The SNR of each method on one data set. Under "… s" are the CPU seconds that each took."""
    frequencies = random_triples(len(truth), round(ratio * truth.size), generator)
    triples, grid = measure_triples(truth[None], frequencies, 30, generator)
    starts = np.vstack([random_starts(grid, n, generator, n == 5) for n in (10, 5)])
    problem, began = TripleProblem(triples, grid), time.process_time()
    images = best_of_each(problem, starts, list(_STARTS.values()), sweeps)
    scores = {name: snr_db(image, truth) for name, image in zip(_STARTS, images, strict=True)}
    scores["am s"] = time.process_time() - began
    (image,) = best_of_each(problem._replace(symmetric=False), starts[:5], [np.s_[:]], sweeps)
    scores["one order 5"] = snr_db(image, truth)
    for form in forms:
        job, began = Job(Settings(iterations=_NM_ITERATIONS)), time.process_time()
        image = unit_flux(minimise_nuclear_norm(triples, grid, form, job)[0])
        scores |= {f"nm {form}": snr_db(image, truth), f"nm {form} s": time.process_time() - began}
    return scores


def _curves(
    experiment: Experiment,
    title: str,
    sky: Callable[..., Array],
    forms: list[str],
    notes: list[str],
) -> tuple[Table, dict[str, Array]]:
    """One figure, as a table and by column. NM is slow, so it takes only the first trial."""
    ratios, trials, sweeps = ((0.25, 0.5, 1.0), 3, 100) if experiment.full else ((1.0,), 1, 40)
    means: list[dict[str, Any]] = []
    for ratio in experiment.each(title, ratios):
        generators = [np.random.default_rng(seed) for seed in range(trials)]
        runs = [
            trial(unit_flux(sky(one)), ratio, sweeps, [] if seed else forms, one)
            for seed, one in enumerate(generators)
        ]
        means.append({key: np.mean([run[key] for run in runs if key in run]) for key in runs[0]})
        means[-1]["lead"] = runs[0]["am 5"] - runs[0]["nm sum"]
    columns = {key: np.array([one[key] for one in means]) for key in means[0]}
    heads = [key for key in columns if not key.endswith(" s") and key != "lead"]
    rows = np.transpose([ratios, *(columns[key] for key in heads)]).tolist()
    title = f"{title}: SNR in dB, mean of {trials} (nm: of the first)"
    return Table(title, ["M/N", *heads], rows, notes), columns


def run(experiment: Experiment) -> list[Table]:
    """Figs. 2 to 6: at 16², or in the quick form at 8² and M = N alone."""
    side, curves = 16 if experiment.full else 8, {}
    few, many = (f"{side**2 // part} spikes" for part in (8, 4))
    for title, count, forms in ((few, 8, ["sum", "unfold"]), (many, 4, ["sum"])):
        sky = partial(skies.spikes, side, side**2 // count)
        curves[title] = _curves(experiment, title, sky, forms, [])
    for title, (name, stand_in) in _IMAGES.items():
        truth, notes = experiment.sky(name, "basp-group/co-oi", side, stand_in)
        curves[title] = _curves(experiment, title, lambda _, x=truth: x, ["sum"], notes)
    first = curves[few][1]
    slower = np.median(first["nm unfold s"] / first["nm sum s"])
    rows = [
        ["2", "summed less unfolded", "about 0", span(first["nm sum"] - first["nm unfold"])],
        ["2", "time, unfolded over summed", "over 10", span(slower)],
        ["3", "5 starts less 1", "above 0", span(first["am 5"] - first["am 1"])],
        ["3", "10 starts less 5", "about 0", span(first["am 10"] - first["am 5"])],
        ["3", "time, nm over am", "10", span(np.median(first["nm sum s"] / first["am s"]))],
    ]
    for figure, (title, (_, columns)) in zip("33456", curves.items(), strict=True):
        rows.append([figure, f"am less nm, {title}", "above 0", span(columns["lead"])])
    notes = [
        "Differences are in dB, over all M/N. The paper gives curves and no numbers.",
        NATURAL_LOGARITHM,
        '"one order" is eq. 7 as printed; the authors\' program, like am, fits all six orders.',
    ]
    return beside_the_paper([table for table, _ in curves.values()], rows, notes)
