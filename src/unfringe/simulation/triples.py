"""The gridded, randomly sampled triple products of the two phase-retrieval papers.

Neither paper gives the width of its Gaussian; those here are a sixth and an eighth of the grid.
"""

import numpy as np

from unfringe.likelihoods.closure import distinct_points
from unfringe.likelihoods.trilinear import Triples
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.operators.tensor import orbit_keys


def _gaussian_cells(
    side: int, shape: tuple[int, ...], width: float, generator: np.random.Generator
) -> Array:
    cells = np.rint(generator.normal(0, width * side, (*shape, 2))).astype(int)
    return np.clip(cells, 1 - side // 2, side // 2 - 1)


def _distinct(frequencies: Array, side: int, count: int) -> Array:
    """The first `count` different triples, after the one that measures the flux."""
    frequencies = np.concatenate([np.zeros((1, 3, 2), int), frequencies])
    first = np.unique(orbit_keys(frequencies, (side, side))[0], return_index=True)[1]
    return frequencies[np.sort(first)[: count + 1]]


def random_triples(side: int, count: int, generator: np.random.Generator) -> Array:
    """Frequencies drawn for each leg on its own from a Gaussian (Auría et al. 2014, §6)."""
    return _distinct(_gaussian_cells(side, (20 * count, 3), 1 / 6, generator), side, count)


def spectra_and_bispectra(
    side: int, spectra: int, bispectra: int, generator: np.random.Generator
) -> Array:
    """V² at Gaussian frequencies, and triples of mostly the low ones (Birdi et al. 2017, §5.1)."""
    cells = _gaussian_cells(side, (100 * spectra,), 0.125, generator)
    squares = _distinct(cells[:, None] * np.array([1, -1, 0])[:, None], side, spectra)
    cells = squares[1:, 0]
    odds = np.exp(-0.5 * (np.hypot(*cells.T) / (0.1 * side)) ** 2)
    legs = cells[generator.choice(len(cells), (20 * bispectra, 3), p=odds / odds.sum())]
    return _distinct(np.concatenate([squares, legs]), side, len(cells) + bispectra)


def measure_triples(
    cube: Array, frequencies: Array, isnr: float, generator: np.random.Generator
) -> tuple[Triples, Grid]:
    """Noisy triple products of each plane of a cube. Plane k is labelled by wavelength k + 1."""
    planes, side = len(cube), cube.shape[-1]
    spectra = np.fft.fft2(np.fft.ifftshift(cube, axes=(1, 2)))
    clean = spectra[:, frequencies[..., 0], frequencies[..., 1]].prod(axis=-1)
    sigma = np.sqrt(np.mean(np.abs(clean) ** 2, axis=1) / 2).repeat(len(frequencies)) * 10 ** (
        -isnr / 20
    )
    value = clean.ravel() + sigma * generator.standard_normal(2 * clean.size).view(complex)
    v, u = (
        np.tile(frequencies[..., axis].ravel(), planes) * sign
        for axis, sign in ((0, 1.0), (1, -1.0))
    )
    points, index, sign = distinct_points(
        u, v, np.arange(1.0, planes + 1).repeat(frequencies[..., 0].size), 0.1
    )
    return Triples(points, index.reshape(-1, 3), sign.reshape(-1, 3), value, sigma, sigma), Grid(
        (side, side), 1 / side
    )
