"""A single dish's map as data for one grid: binned, with its noise, less what lies off the grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unfringe.methods.radio.data.noise import noise_of
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation
from unfringe.model.single_dish import SingleDish
from unfringe.model.types import Array
from unfringe.operators.beam import FWHM
from unfringe.operators.dish_view import DishView

#: Cells across the beam. At their Nyquist frequency it passes 0.03% of the signal.
_SAMPLING = 3
#: The lattice reaches this many beams beyond the grid, whose emission the cells on the grid see.
_BEYOND = 1.5
#: Steps of Richardson and Lucy that place that emission; and the error of its share in a cell.
_STEPS, _OUTSIDE_ERROR = 30, 0.5


@dataclass(frozen=True, eq=False)
class DishMap:
    """One plane.

    Attributes:
        values: In Jy/beam, of the sky on the grid alone; NaN where blank.
        noise, errors: The deviation of a cell, and its further error from emission off the grid.
        rows, columns, covariance: As for `DishView`.
    """

    name: str
    values: Array
    noise: float
    errors: Array
    rows: Array
    columns: Array
    covariance: Array


def _white_noise(plane: Array) -> float:
    """From fourth differences along both axes, to which a sampled beam adds next to nothing."""
    rough = np.diff(np.diff(plane, 4, 0), 4, 1) / 70 if min(plane.shape) > 4 else np.zeros(0)
    rough = rough[np.isfinite(rough)]
    return noise_of(rough) if rough.size else 0.0


def _shared_noise(plane: Array, width: float) -> float:
    """That of white noise which would reach as far below zero, once smoothed to the beam."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(plane), width, mode="constant")
    below = smooth[np.isfinite(plane) & (smooth < 0)]
    gain = max(2 * np.pi**0.5 * width, 1)
    return gain * float(np.sqrt(np.mean(below**2))) if below.size else 0.0


def dish_noise(dish: SingleDish) -> float:
    """In Jy/beam for one pixel, as if each were independent. Gridding makes them share noise."""
    width = float(np.median(dish.beams[:, 1])) / FWHM / dish.projection.area**0.5
    planes = [one for one in dish.planes.astype(float) if np.isfinite(one).any()]
    white = np.median([_white_noise(one) for one in planes])
    shared = np.array([_shared_noise(one, width) for one in planes])
    # Emission hides the noise of some planes, and absorption passes for noise in a few.
    return float(max(white, np.median(shared[shared > 0]) if shared.any() else 0))


def _covariance(beam: Array, pixel: float) -> Array:
    major, minor, angle = beam
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return axes * (np.array([major, minor]) / FWHM / pixel) ** 2 @ axes.T


def _from_outside(values: Array, inside: Array, covariance: Array) -> Array:
    """What each cell sees of the sky beyond the grid. `inside` is the part of it on the grid."""
    rows, columns = values.shape
    view = DishView((rows, columns), np.arange(rows), np.arange(columns), covariance)
    known = np.isfinite(values)
    seen, cover = np.maximum(np.nan_to_num(values), 0), view.adjoint(1.0 * known)
    sky = 1.0 * (cover > 0.1 * cover.max())
    for _ in range(_STEPS):
        ratio = seen / np.maximum(view.forward(sky), 1e-9 * seen.max() + 1e-300)
        sky *= np.maximum(view.adjoint(ratio), 0) / np.maximum(cover, 1e-9)
    return view.forward(sky * (1 - inside))


def _lattice(side: int, step: int, margin: float) -> tuple[Array, Array]:
    """The pixels of its cells along one axis, and the part of each that is on the grid."""
    count = int((side / 2 + margin) / step)
    places = side // 2 + step * np.arange(-count, count + 1)
    return places, np.clip((np.minimum(places + 0.5, side - 0.5 - places)) / step + 0.5, 0, 1)


def dish_maps(dish: SingleDish, noise: float, seen: Observation, grid: Grid) -> list[DishMap]:
    """One for each of its planes, whose pixels have this noise."""
    own, width = dish.projection.area**0.5 / grid.pixel, dish.beams[:, 1].min() / grid.pixel
    step = max(int(min(width / _SAMPLING, min(grid.shape) / 2)), 1)
    (rows, down), (columns, across) = (_lattice(n, step, _BEYOND * width) for n in grid.shape)
    fine = max(round(step / own), 1)
    within = step * ((np.arange(fine) + 0.5) / fine - 0.5)
    north, west = (
        grid.pixel * (np.add.outer(places, within).ravel() - side // 2)
        for places, side in zip((rows, columns), grid.shape, strict=True)
    )
    planes = dish.at(seen, -west, north[:, None])
    planes = planes.reshape(-1, len(rows), fine, len(columns), fine).mean(axis=(2, 4), dtype=float)
    on_grid, made = np.ix_(down >= 0.5, across >= 0.5), []
    for plane, beam in zip(planes, dish.beams, strict=True):
        # The mean over a cell widens the beam, and lowers its peak.
        covariance = _covariance(beam, grid.pixel)
        wider = covariance + within.var() * np.eye(2)
        gain = np.sqrt(np.linalg.det(wider) / np.linalg.det(covariance))
        outside = _from_outside(gain * plane, np.outer(down, across), wider / step**2)
        cells = rows[on_grid[0].ravel()], columns[on_grid[1].ravel()], wider
        values, errors = (gain * plane - outside)[on_grid], _OUTSIDE_ERROR * outside[on_grid]
        made.append(DishMap(dish.name, values, gain * noise * own / step, errors, *cells))
    return made
