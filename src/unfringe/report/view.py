"""The main picture of a result: which image, on what scale, and how much of the field."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from scipy import ndimage

from unfringe.model.component import Component
from unfringe.model.grid import Grid
from unfringe.model.planes import planes_of
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import MAS

#: The dynamic range from which a restored image gets an asinh scale and contours; and the lowest
#: contour and the faintest emission that a zoom keeps, in deviations of the residual image.
_HIGH_RANGE, _LOWEST, _PLAIN = 50.0, 4.0, 7.0
#: A zoom keeps all but this part of the flux on each side, and is made if it is this much smaller.
_SPARED, _WORTH_A_ZOOM = 0.002, 0.6


class View(NamedTuple):
    """An image and how to draw it.

    Attributes:
        window: The rows and columns to show; None for all.
        marks: Sources that the image leaves out, to be drawn as marks.
        levels: Contours.
    """

    image: Array
    norm: Normalize
    unit: str
    window: tuple[slice, slice] | None = None
    marks: tuple[Component, ...] = ()
    levels: Array | None = None


def stretch(name: str, image: Array) -> Normalize:
    """A colour scale: "linear" or "root"."""
    peak = float(np.nanmax(image, initial=0)) or 1.0
    if name == "root":
        return PowerNorm(0.5, 0, peak, clip=True)
    return Normalize(float(np.nanmin(image, initial=0)), peak)


def flat(image: Array) -> Array:
    """The image, or the mean of a cube's planes that are not blank."""
    if image.ndim == 2:
        return image
    total, count = np.zeros((2, *image.shape[1:]))
    for plane in planes_of(image):
        known = np.isfinite(plane)
        total, count = total + np.where(known, plane, 0), count + known
    return total / np.where(count > 0, count, np.nan)


def _window(weight: Array, places: Array, margin: float) -> tuple[slice, slice] | None:
    """The square about nearly all of the weight and these (row, column), if that is a zoom."""
    ends = list(places)
    if weight.any():
        totals = [np.cumsum(weight.sum(axis=axis)) / weight.sum() for axis in (1, 0)]
        ends += [
            [np.searchsorted(total, part) for total in totals] for part in (_SPARED, 1 - _SPARED)
        ]
    if not ends:
        return None
    low, high = np.min(ends, axis=0), np.max(ends, axis=0)
    side = int(max(1.25 * (high - low).max() + 2 * margin, 24))
    if side > _WORTH_A_ZOOM * min(weight.shape):
        return None
    top, left = np.clip((low + high - side) // 2 + 1, 0, np.subtract(weight.shape, side)).astype(
        int
    )
    return slice(top, top + side), slice(left, left + side)


def _restored_view(result: Result, grid: Grid) -> View:
    """As VLBI images are shown: in the beam, with contours that double from the noise up."""
    restored, noise = flat(result.maps["restored"]), float(flat(result.maps["residual"]).std())
    peak, unit = float(restored.max()), result.unit.replace("pixel", "beam")
    noise = max(noise, 1e-7 * peak)
    labels, count = ndimage.label(restored > _LOWEST * noise)
    heights = np.asarray(ndimage.maximum(restored, labels, np.arange(count + 1)))
    plain = (heights > _PLAIN * noise)[labels] & (labels > 0)
    window = _window(
        plain * 1.0, np.zeros((0, 2)), 1.5 * result.beam.major / grid.pixel if result.beam else 0
    )
    if not peak > _HIGH_RANGE * noise:
        return View(restored, stretch("linear", restored), unit, window)
    levels = _LOWEST * noise * 2.0 ** np.arange(np.log2(peak / noise / _LOWEST))
    norm = AsinhNorm(_LOWEST * noise, vmin=-noise, vmax=peak)
    return View(restored, norm, unit, window, levels=np.append(-levels[0], levels))


def _surface_scale(result: Result, image: Array) -> Normalize:
    """Linear, from just under the faintest tenth of a star's disc, so that its spots show."""
    low, high = np.quantile(image[np.isfinite(flat(result.maps["contrast"]))], [0.1, 1])
    return Normalize(float(np.clip(1.3 * low - 0.3 * high, 0, 0.7 * high)), high)


def view_of(result: Result) -> View:
    """The model at full resolution, with points as marks; or on sparse coverage, in the beam."""
    grid, image = result.grid, result.plane
    if not isinstance(grid, Grid):
        return View(image, stretch("root", image), result.unit or "reflectivity")
    marks: tuple[Component, ...] = ()
    if "extended" in result.maps:
        image = flat(result.maps["extended"])
        kinds = ("point", "gaussian") if "restored" in result.maps else ("point",)
        marks = tuple(c for c in result.components if c.kind in kinds and not c.more.get("outside"))
    marks += tuple(c for c in result.components if "significance" in c.more and c not in marks)
    earlier = "left_out_chi2" in result.parameters  # which meant atoms before they were recorded
    if "restored" in result.maps and (result.parameters.get("atoms", earlier) or not image.any()):
        return _restored_view(result, grid)
    places = np.array([[c.north_mas, -c.east_mas] for c in marks]).reshape(-1, 2) * MAS / grid.pixel
    window = _window(np.abs(image), places + np.array(grid.shape) // 2, 2)
    norm = _surface_scale(result, image) if "contrast" in result.maps else stretch("root", image)
    return View(image, norm, result.unit or "flux per pixel", window, marks)
