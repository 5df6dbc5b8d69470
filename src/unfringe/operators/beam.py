"""The Gaussian that stands for an array's resolution."""

import numpy as np
import scipy.fft
from scipy import ndimage

from unfringe.model.grid import Grid
from unfringe.model.result import Beam
from unfringe.model.types import Array
from unfringe.operators.points import COVARIANCE, FLUX, PLACE

FWHM = float(np.sqrt(8 * np.log(2)))


def _from_precision(precision: Array) -> Beam:
    """The beam exp(−rᵀPr / 2), where r is (east, north)."""
    values, vectors = np.linalg.eigh(precision)
    widths = FWHM / np.sqrt(np.maximum(values, values[1] * 1e-4))
    return Beam(float(widths[0]), float(widths[1]), float(np.arctan2(*vectors[:, 0]) % np.pi))


def beam_of_baselines(u: Array, v: Array, weight: Array | None = None) -> Beam:
    """The Gaussian with the curvature of the point-spread function of these baselines."""
    baselines = np.stack([u, v])
    weight = np.ones(len(u)) if weight is None else weight
    return _from_precision(4 * np.pi**2 * (baselines * weight) @ baselines.T / weight.sum())


def fit_beam(psf: Array, pixel: float) -> Beam | None:
    """The Gaussian that fits the main lobe down to half its peak; None if it is too narrow."""
    row, column = psf.shape[0] // 2, psf.shape[1] // 2
    unit = psf / psf[row, column]
    labels, _ = ndimage.label(unit > 0.5)
    lobe = labels == labels[row, column]
    lobe[row - 1 : row + 2, column - 1 : column + 2] = True
    rows, columns = np.nonzero(lobe & (unit > 0.05))
    east, north, height = column - columns, rows - row, unit[rows, columns]
    design = np.stack([east**2, 2 * east * north, north**2], axis=1) * height[:, None]
    (a, b, c), _, rank, _ = np.linalg.lstsq(design, -2 * np.log(height) * height)
    if rank < 3 or a <= 0 or a * c <= b * b:
        return None
    return _from_precision(np.array([[a, b], [b, c]]) / pixel**2)


def restore(image: Array, grid: Grid, beam: Beam) -> Array:
    """The image convolved with the beam at unit peak: flux per pixel becomes flux per beam."""
    if not image.any():
        return np.zeros(image.shape, np.result_type(image, np.float32))
    reach = min(int(2.5 * beam.major / grid.pixel) + 1, max(grid.shape))
    patch = Grid((2 * reach + 1, 2 * reach + 1), grid.pixel)
    east, north = patch.east, patch.north[:, None]
    along = east * np.sin(beam.angle) + north * np.cos(beam.angle)
    across = east * np.cos(beam.angle) - north * np.sin(beam.angle)
    gaussian = np.exp(-(FWHM**2) / 2 * ((along / beam.major) ** 2 + (across / beam.minor) ** 2))
    size = [scipy.fft.next_fast_len(side + 2 * reach, real=True) for side in grid.shape]
    whole = scipy.fft.irfft2(scipy.fft.rfft2(image, size) * scipy.fft.rfft2(gaussian, size), size)
    return whole[..., reach : reach + grid.shape[0], reach : reach + grid.shape[1]]


def restore_sources(sources: Array, grid: Grid, beam: Beam) -> Array:
    """The sources convolved exactly with the beam, in flux per beam."""
    major, minor = np.array(
        [[np.cos(beam.angle), -np.sin(beam.angle)], [np.sin(beam.angle), np.cos(beam.angle)]]
    )
    own = (beam.major**2 * np.outer(major, major) + beam.minor**2 * np.outer(minor, minor)) / (
        FWHM * grid.pixel
    ) ** 2
    image = np.zeros(grid.shape)
    for source in sources:
        covariance = own + source[COVARIANCE][[[0, 1], [1, 2]]]
        reach, (p, q), (_, r) = 6 * np.sqrt(covariance.diagonal()), *np.linalg.inv(covariance)
        box = tuple(
            slice(max(int(middle - far), 0), min(int(middle + far) + 2, side))
            for middle, far, side in zip(source[PLACE], reach, grid.shape, strict=True)
        )
        down, across = (
            axis - middle for axis, middle in zip(np.ogrid[box], source[PLACE], strict=True)
        )
        peak = source[FLUX] * np.sqrt(np.linalg.det(own) / np.linalg.det(covariance))
        image[box] += peak * np.exp(-(p * down**2 + 2 * q * down * across + r * across**2) / 2)
    return image
