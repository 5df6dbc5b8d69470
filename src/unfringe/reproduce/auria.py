"""Auría et al. (2014): SNR against the number of measurements, for AM and NM."""

import time

import numpy as np

from unfringe.api.scoring import snr_db
from unfringe.methods.optical.blocks import TripleProblem
from unfringe.methods.optical.nuclear import minimise_nuclear_norm
from unfringe.methods.optical.trilinear import best_start, noise_starts
from unfringe.methods.optical.triples import unit_flux
from unfringe.model.job import Job
from unfringe.model.resources import cores
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.reproduce.tables import Experiment, Table, missing
from unfringe.simulation.skies import lopsided_ring, spikes
from unfringe.simulation.triples import measure_triples, random_triples

_RATIOS = (0.25, 0.5, 0.75, 1.0)
_PAPER = (
    "The paper gives curves, not numbers: AM is above NM, and gains little from 5 starts to 10."
)


def _trial(
    truth: Array | None, side: int, ratio: float, seed: int, forms: tuple[str, ...]
) -> dict[str, float]:
    generator = np.random.default_rng(seed)
    truth = spikes(side, side**2 // 8, generator) if truth is None else truth
    triples, grid = measure_triples(
        truth[None], random_triples(side, round(ratio * side**2), generator), 30, generator
    )
    starts, job, scores = (
        noise_starts(grid, 10, generator),
        Job(Settings(iterations=200, tolerance=3e-4)),
        {},
    )
    for name, count, symmetric in (
        ("am 1", 1, False),
        ("am 5", 5, False),
        ("am 10", 10, False),
        ("symmetrised 5", 5, True),
    ):
        began = time.perf_counter()
        scores[name] = snr_db(
            best_start(TripleProblem(triples, grid, symmetric), starts[:count], job), truth
        )
        scores[f"{name} s"] = time.perf_counter() - began
    for form in forms:
        began = time.perf_counter()
        image = minimise_nuclear_norm(
            triples, grid, form, Job(Settings(iterations=100), threads=cores())
        )[0]
        scores |= {f"nm {form}": snr_db(image, truth), f"nm {form} s": time.perf_counter() - began}
    return scores


def _table(
    title: str,
    truth: Array | None,
    side: int,
    trials: int,
    forms: list[tuple[str, ...]],
    notes: list[str],
    experiment: Experiment,
) -> Table:
    """`forms` lists the forms of NM for the first few trials, as NM is slow."""
    rows: list[list[object]] = []
    every = []
    for ratio in _RATIOS:
        experiment.report(title, len(rows) / len(_RATIOS))
        runs = [
            _trial(truth, side, ratio, seed, forms[seed] if seed < len(forms) else ())
            for seed in range(trials)
        ]
        names = [name for name in runs[0] if not name.endswith(" s")]
        rows.append(
            [ratio, *(float(np.mean([run[name] for run in runs if name in run])) for name in names)]
        )
        every += runs
    seconds = ", ".join(
        f"{name} {np.median([run[f'{name} s'] for run in every if name in run]):.2g}"
        for name in names
    )
    notes = [
        *notes,
        f"Seconds for one solve: {seconds}. In the paper, at 16²: am 5 about 100, nm about 1000.",
    ]
    return Table(
        f"{title} at {side}²: SNR in dB, mean of {trials} (nm: of {len(forms)})",
        ["M/N", *names],
        rows,
        notes,
    )


def run(experiment: Experiment) -> list[Table]:
    """Figs. 2 and 3, and in the full form Fig. 4. "symmetrised" is `trilinear` with no prior."""
    both: list[tuple[str, ...]] = [("sum", "unfold")] * (3 if experiment.full else 1)
    tables = [_table("8 spikes", None, 8, len(both), both, [_PAPER], experiment)]
    if not experiment.full:
        return tables
    truth, title, notes = experiment.image("eta-carinae_16x16.mat"), "Eta Carinae", []
    if truth is None:
        truth, title, notes = (
            lopsided_ring(16),
            "A ring",
            [missing("eta-carinae_16x16.mat", "basp-group/co-oi")],
        )
    return [
        *tables,
        _table("32 spikes", None, 16, 5, [("sum",)], [], experiment),
        _table(title, unit_flux(truth), 16, 5, [("sum",)], notes, experiment),
    ]
