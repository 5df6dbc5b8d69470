"""Thiébaut, Soulez & Denis (2013): three priors on a cluster of stars."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.sources.drawing import debias
from unfringe.methods.sources.sparse import PRIORS, sparse_cube
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS
from unfringe.model.visibilities import Visibilities
from unfringe.operators.fourier import point_phasors
from unfringe.reproduce.tables import GENERATED, Experiment, Table
from unfringe.simulation.coverages import referenced_baselines
from unfringe.simulation.observe import add_noise
from unfringe.simulation.skies import star_cube, star_field

_PAPER = {
    "joint": "all found, false ones fainter",
    "separable": "few found, many false",
    "grey": "all found, false ones fainter",
}


class Cluster(NamedTuple):
    """A simulated field: (row, column) of each star, spectra (channels, stars), and the data."""

    grid: Grid
    places: Array
    spectra: Array
    data: Visibilities


def cluster(seed: int, full: bool = True, on_grid: bool = True) -> Cluster:
    """The paper's field (§3), or a small one. The highest signal-to-noise ratio is 100."""
    side, stars, channels, baselines = (128, 50, 100, 100) if full else (64, 20, 20, 50)
    generator, grid = np.random.default_rng(seed), Grid((side, side), 0.5 * MAS)
    places, spectra = star_field(side, stars, channels, generator, on_grid)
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
    """Stars brighter than every false source, the brightest of those, and the spectra's errors."""
    spectra, truth = (
        Spectra.of(field.data),
        star_cube(field.grid.shape[0], field.places, field.spectra),
    )
    cube = sparse_cube(spectra, field.grid, prior, Job())[0]
    flux, true = cube.mean(axis=0), truth.any(axis=0)
    faintest = truth.mean(axis=0)[true].min()
    # As in the paper, the support is cut at a flux between the false sources and the true.
    support = np.argsort(-flux.ravel())[: min(int((flux > faintest / 4).sum()), spectra.u.shape[1])]
    errors: list[Any] = [
        np.linalg.norm(one - truth) / np.linalg.norm(truth)
        for one in (cube, debias(spectra, field.grid, support))
    ]
    return [(flux[true] > flux[~true].max()).sum(), flux[~true].max() / faintest, *errors]


def run(experiment: Experiment) -> list[Table]:
    """Figs. 1 to 4 as numbers."""
    fields = [cluster(seed, experiment.full) for seed in range(2 if experiment.full else 1)]
    rows: list[list[object]] = []
    for prior in PRIORS:
        experiment.report(f"{prior} prior", len(rows) / len(PRIORS))
        rows.append(
            [
                prior,
                *np.mean([_trial(field, prior) for field in fields], axis=0).tolist(),
                _PAPER[prior],
            ]
        )
    channels, stars = fields[0].spectra.shape
    heads = [
        "prior",
        "stars above all false",
        "brightest false / faintest true",
        "error",
        "debiased",
        "paper",
    ]
    notes = [f"{GENERATED} The paper's field was random too, with spectra of Jacoby et al. (1984)."]
    return [
        Table(
            f"{stars} stars in {channels} channels, mean of {len(fields)} fields",
            heads,
            rows,
            notes,
            logarithmic=True,
        )
    ]
