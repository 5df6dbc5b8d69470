"""The search for a companion so bright that it is no small change to any single star."""

import numpy as np
from scipy.ndimage import maximum_filter

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.operators.fourier import Nufft

#: The error of a squared amplitude is taken as no less, because the model below is only rough.
_ROUGH = 0.03


def _squares(likelihood: ClosureLikelihood) -> tuple[Array, Array, Array]:
    """The points, values and weights of the squared amplitudes."""
    kind = next(one for one in ("vis2", "visamp", "corrflux", "t3amp") if one in likelihood.rows)
    rows = likelihood.rows[kind]
    value, sigma = likelihood.value[rows], likelihood.sigma[rows]
    if kind == "corrflux":
        total = likelihood.totals(np.ones(len(likelihood.points.u)))
        total = np.interp(likelihood.wavelength[rows], likelihood.channels, total)
        value, sigma = value / total, sigma / total
    if kind != "vis2":
        value, sigma = value**2, sigma * (2 * np.abs(value) + sigma)
    return likelihood.index[rows, 0], value, 1 / (sigma**2 + _ROUGH**2)


def pair_map(likelihood: ClosureLikelihood, grid: Grid) -> tuple[Array, Array]:
    """For a companion at each place: the χ² that its fringe removes, and its flux ratio.

    A pair has V² = a − b·|u|² + c·cos(2π u·x), which is linear in a, b and c, with
    c / a = 2f / (1 + f²). So a few transforms fit every place at once, though not the side.
    """
    point, value, weight = _squares(likelihood)
    u, v = (axis[point] for axis in likelihood.points[:2])
    root = np.sqrt(weight)
    smooth = np.linalg.qr(np.column_stack([root, root * (u * u + v * v) * grid.pixel**2]))[0]
    rest = root * value - smooth @ (smooth.T @ (root * value))
    overlap, *shared = Nufft(grid, u, v, 1e-4).adjoint(root * np.vstack([rest, smooth.T]))
    power = (weight.sum() + Nufft(grid, 2 * u, 2 * v, 1e-4).adjoint(weight)) / 2
    power = np.maximum(power - np.square(shared).sum(axis=0), 1e-3 * weight.sum())
    level = max(float(np.average(value, weights=weight)), _ROUGH)
    depth = np.clip(overlap / power, 0, 2 * level)
    contrast = np.clip(depth / level, 0.02, 0.98)
    return depth * (2 * overlap - depth * power), (1 - np.sqrt(1 - contrast**2)) / contrast


def highest_peaks(height: Array, count: int) -> tuple[Array, ...]:
    """The rows and columns of the highest local maxima above zero."""
    peaks = np.flatnonzero((height == maximum_filter(height, 3)) & (height > 0))
    return np.unravel_index(peaks[np.argsort(-height.flat[peaks])[:count]], height.shape)
