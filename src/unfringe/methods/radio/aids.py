"""What a user adds to the visibilities, laid on the grid: a mask and a single dish."""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.dish_map import DishMap, dish_maps, dish_noise
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.projection import channel_widths
from unfringe.model.single_dish import SingleDish
from unfringe.model.types import Array

#: A dish's cube has a continuum if its faintest tenth of planes holds this part of the brightest.
_CONTINUUM = 0.05


class Aids(NamedTuple):
    """Those of one plane."""

    mask: Array | None = None
    dish: DishMap | None = None


def _band(summary: DataSummary) -> tuple[Array, float]:
    """The middle and the width of all the channels."""
    frequencies = summary.frequencies
    width = max((one.width for one in summary.observation.windows), default=0.0)
    width = channel_widths(frequencies).min() if len(frequencies) > 1 else width
    return frequencies[[0, -1]].mean(keepdims=True), float(np.ptp(frequencies) + width)


def _warn_of_continuum(dish: SingleDish, noise: float, job: Job) -> None:
    planes = dish.planes[np.isfinite(dish.planes).any(axis=(1, 2))]
    means, cells = np.nanmean(planes, axis=(1, 2)), np.isfinite(planes[0]).sum()
    if np.quantile(means, 0.1) > max(_CONTINUUM * means.max(), DETECTION * noise / cells**0.5):
        job.warn(
            "single_dish_continuum",
            "The single dish has emission in all its channels, but the array's continuum was "
            "subtracted. If that emission is continuum, subtract it from the single dish too.",
        )


def _maps(dish: SingleDish, summary: DataSummary, grid: Grid, job: Job) -> list[DishMap]:
    seen, whole = summary.observation, dish
    if job.settings.cube:
        dish = dish.in_channels(seen, summary.frequencies)
    elif summary.frequencies.size:
        dish = dish.in_channels(seen, *_band(summary))
    elif len(dish.planes) > 1:
        raise UnfringeError(
            f"{dish.name}: it is a cube, but the data have no frequencies; add them"
        )
    maps = dish_maps(dish, noise := dish_noise(dish), seen, grid)
    if not all(np.isfinite(one.values).any() for one in maps):
        raise UnfringeError(f"{dish.name}: it is blank all over the image; raise --size")
    job.choose("single dish", f"noise {noise:.3g} Jy/beam", "measured on its map")
    for note in dish.notes:
        job.warn("single_dish_channels", note, "good")
    if seen.line_only and len(whole.planes) > 1:
        _warn_of_continuum(whole, dish_noise(whole), job)
    return maps


def aids_of(summary: DataSummary, grid: Grid, job: Job) -> list[Aids]:
    """For each channel of a cube, or for the one image."""
    channels = summary.frequencies if job.settings.cube else None
    masks = maps = [None] * (1 if channels is None else len(channels))
    if mask := job.mask:
        allowed = mask.on(grid, summary.observation, channels)
        masks = list(allowed.reshape(-1, *grid.shape))
        job.choose("mask", f"{allowed.mean():.1%} of the pixels", "as asked")
        for note in mask.notes:
            job.warn("mask_ranges", note, "good")
    dishes = _maps(job.single_dish, summary, grid, job) if job.single_dish else maps
    return list(map(Aids, masks, dishes))
