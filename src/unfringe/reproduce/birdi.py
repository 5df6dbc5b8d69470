"""Birdi, Repetti & Wiaux (2017): what sparsity, and joint sparsity, add to the tri-linear model."""

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.api.scoring import snr_db
from unfringe.methods.optical.blocks import TripleProblem
from unfringe.methods.optical.trilinear import best_start, noise_starts, refine
from unfringe.methods.optical.triples import unit_flux
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import cores
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.operators.resample import regrid
from unfringe.reproduce.tables import Experiment, Table, missing
from unfringe.simulation.skies import lopsided_ring
from unfringe.simulation.triples import measure_triples, spectra_and_bispectra

_SIDE, _CHANNELS = 64, 8


def _frequencies(spectra: float, bispectra: float, generator: np.random.Generator) -> Array:
    return spectra_and_bispectra(
        _SIDE, round(spectra * _SIDE**2), round(bispectra * _SIDE**2), generator
    )


def _positive(
    truth: Array, frequencies: Array, starts: int, generator: np.random.Generator
) -> list[float]:
    """The SNR of positivity alone, of ℓ1 and of reweighted ℓ1."""
    triples, grid = measure_triples(truth[None], frequencies, 30, generator)
    problem, job = TripleProblem(triples, grid), Job(threads=cores())
    plain = best_start(problem, noise_starts(grid, starts, generator), job)
    sparse = [refine(problem, plain, prior, job)[0].image[0] for prior in ("db8", "rwdb8")]
    return [snr_db(image, truth) for image in (plain, *sparse)]


def _hyperspectral(truth: Array, starts: int, generator: np.random.Generator) -> list[float]:
    """Mean SNR over the channels of ℓ1 on each alone, and of ℓ2,1 on all (§6.3)."""
    index = gaussian_filter(truth / truth.max(), 1.3) + gaussian_filter(
        generator.standard_normal(truth.shape), 3
    )
    cube = unit_flux(truth * (1.95 / np.linspace(1.95, 1.97, _CHANNELS))[:, None, None] ** index)
    frequencies, job = _frequencies(0.018, 0.1, generator), Job(threads=cores())
    triples, grid = measure_triples(cube, frequencies, 30, generator)
    alone = []
    for channel in range(_CHANNELS):
        one = triples.take(slice(channel * len(frequencies), (channel + 1) * len(frequencies)))
        plain = best_start(TripleProblem(one, grid), noise_starts(grid, starts, generator), job)
        alone.append(refine(TripleProblem(one, grid), plain, "l1", job)[0].image[0])
    problem = TripleProblem(triples, grid, channels=np.arange(1.0, _CHANNELS + 1))
    joint = refine(problem, np.array(alone), "joint", job)[0].image[0]
    return [
        float(np.mean([snr_db(*pair) for pair in zip(found, cube, strict=True)]))
        for found in (alone, joint)
    ]


def run(experiment: Experiment) -> list[Table]:
    """Figs. 4, 8 and 10, at one number of bispectra each."""
    truth, notes = (
        experiment.image("LkHa_ref-img.fits"),
        ["The prior's weight comes from the noise; the paper tuned it on the truth."],
    )
    if truth is None:
        truth = lopsided_ring(_SIDE)
        notes.append(missing("LkHa_ref-img.fits", "basp-group/Optical-Interferometry-Trilinear"))
    truth = unit_flux(regrid(Sky(truth), Grid((_SIDE, _SIDE), 1.0)))
    rows: list[list[object]] = []
    trials, starts = range(5 if experiment.full else 1), 15 if experiment.full else 3
    cases = [(0.018, 0.2, "3 to 4"), (0.05, 0.1, "2 to 3"), (0.2, 0.3, "2 to 3")]
    for spectra, bispectra, published in cases if experiment.full else cases[1:2]:
        experiment.report("sparsity", len(rows) / len(cases))
        generators = [np.random.default_rng(trial) for trial in trials]
        scores = np.mean(
            [_positive(truth, _frequencies(spectra, bispectra, g), starts, g) for g in generators],
            axis=0,
        )
        rows.append(
            [f"{spectra}, {bispectra}", *scores.tolist(), float(scores[2] - scores[0]), published]
        )
    experiment.report("joint sparsity", 0)
    cubes = np.mean(
        [_hyperspectral(truth, starts // 3, np.random.default_rng(trial)) for trial in trials],
        axis=0,
    )
    heads = ["V², bispectra per pixel", "positivity", "ℓ1", "reweighted", "gain", "paper's gain"]
    return [
        Table(f"SNR in dB at 64², input SNR 30 dB, mean of {len(trials)}", heads, rows, notes),
        Table(
            "Eight channels: SNR in dB",
            ["prior", "ours", "paper"],
            [
                ["ℓ1 on each channel", float(cubes[0]), "lower"],
                ["joint ℓ2,1", float(cubes[1]), "higher"],
            ],
            notes[1:],
        ),
    ]
