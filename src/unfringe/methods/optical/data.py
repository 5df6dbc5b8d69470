"""What the optical methods share: which observables to trust, the channels, and the verdict."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.optical import Observable, OpticalData
from unfringe.model.result import Table, fit_table
from unfringe.model.types import Array

MOST_CHANNELS = 32


def triple_amplitudes(triples: Observable, squares: Observable) -> tuple[Array, Array]:
    """|V₁V₂V₃| and its deviation from the V² at each leg; NaN where a leg has none."""
    u, v = squares.u[:, 0], squares.v[:, 0]
    tree = KDTree(np.column_stack([np.append(u, -u), np.append(v, -v)]))
    distance, nearest = tree.query(np.stack([triples.u, triples.v], axis=-1))
    value, sigma = squares.value[nearest % len(u)], squares.sigma[nearest % len(u)]
    size = np.sqrt(np.maximum(value, sigma / 4))
    product = np.where(
        (distance < 0.01 * triples.length[:, None]).all(axis=1), size.prod(axis=1), np.nan
    )
    return product, product * np.linalg.norm(sigma / (2 * size**2), axis=1)


def _contradicted(triples: Observable, squares: Observable | None) -> bool:
    """Whether T3AMP is a placeholder or uncalibrated, as many pipelines leave it."""
    if np.median(triples.value) > 1.5 or np.median(triples.sigma) > 1e3:
        return True
    if squares is None:
        return False
    expected, error = triple_amplitudes(triples, squares)
    squares_apart = (triples.value - expected) ** 2 / (triples.sigma**2 + error**2)
    return bool(np.isfinite(expected).sum() > 5 and np.nanmean(np.minimum(squares_apart, 100)) > 3)


def trusted(data: OpticalData, job: Job) -> OpticalData:
    """The observables that can be fitted together. Raises if they cannot make an image."""
    parts = dict(data.observables)
    if not data.phase_referenced and "visphi" in parts:
        del parts["visphi"]
        job.choose(
            "VISPHI", "not used", "the file does not say it is absolute (see --phase-referenced)"
        )
    if "vis2" in parts and "visphi" not in parts:
        for kind in ("visamp", "corrflux"):
            if parts.pop(kind, None):
                job.choose("VISAMP", "not used", "V² measures the same, and is better calibrated")
    if "t3amp" in parts and _contradicted(parts["t3amp"], parts.get("vis2")):
        del parts["t3amp"]
        job.choose("T3AMP", "not used", "it contradicts V² beyond the error bars of both")
    if not set(parts) - {"t3phi", "visphi"}:
        raise UnfringeError(
            f"{data.observation.name}: phases alone fix no image; keep V² or amplitudes too"
        )
    data = replace(data, observables=parts)
    metres = [np.hypot(one.u, one.v) * one.wavelength[:, None] for one in parts.values()]
    lengths = np.concatenate([one.ravel() for one in metres])
    if not 1 < max(one.length.max() for one in parts.values()) < 1e15:
        raise UnfringeError(
            f"{data.observation.name}: its baselines are all zero, or absurd; check UCOORD, "
            "VCOORD and EFF_WAVE"
        )
    baselines = len(np.unique(np.rint(lengths / lengths.max() * 1e4)))
    if baselines < 15:
        job.warn(
            f"There are only {baselines} different baselines: many images fit them, and this "
            "one mostly shows the prior. Fit a model instead, or add data."
        )
    if "t3phi" not in parts and "visphi" not in parts:
        job.warn("There are no phases, so the image turned by 180° fits just as well.")
    return data


def cube_channels(data: OpticalData, job: Job) -> Array:
    """Wavelengths of the planes of a cube: the data's own, binned if there are too many."""
    waves = data.wavelengths
    reason = "those of the data"
    if len(waves) > 1:
        # Instruments' channels that nearly coincide are one.
        cells = np.cumsum(np.diff(waves, prepend=0) > 0.2 * np.ptp(waves) / len(waves))
        if cells[-1] > MOST_CHANNELS:
            cells = np.minimum(
                (waves - waves[0]) / np.ptp(waves) * MOST_CHANNELS, MOST_CHANNELS - 1
            ).astype(int)
            reason = "binned; narrow --wavelengths to keep the full resolution"
        waves = np.array([waves[cells == cell].mean() for cell in np.unique(cells)])
    job.choose("channels", len(waves), reason)
    return waves


def nearest_channel(wavelength: Array, channels: Array) -> Array:
    """The index of the nearest of the rising `channels` to each wavelength."""
    return np.searchsorted((channels[1:] + channels[:-1]) / 2, wavelength)


def judge(
    data: OpticalData, likelihood: ClosureLikelihood, values: Array
) -> tuple[dict[str, float], dict[str, Table]]:
    """χ² per datum and a sample of the fit, by observable, for these model visibilities."""
    model, squares = likelihood.predict(values), likelihood.squares(values)
    complex_kinds = ("visamp", "visphi", *(("corrflux",) if "visphi" in likelihood.rows else ()))
    pooled: dict[str, list[Array]] = {}
    fits = {}
    for kind, rows in likelihood.rows.items():
        pooled.setdefault("vis" if kind in complex_kinds else kind, []).append(squares[rows])
        one = data.observables[kind]
        longest = np.arange(len(one)), np.hypot(one.u, one.v).argmax(axis=1)
        fits[kind] = fit_table(one.u[longest], one.v[longest], one.value, model[rows], one.sigma)
    return {kind: float(np.concatenate(some).mean()) for kind, some in pooled.items()}, fits
