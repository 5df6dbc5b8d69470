"""The gridded, randomly sampled triple products of Auría et al. (2014) and Birdi et al. (2017).

Frequencies are whole cycles across the image, as (row, column). Neither paper gives the widths of
its Gaussians: those here are from the authors' programs.
"""

import numpy as np

from unfringe.likelihoods.closure import distinct_points
from unfringe.likelihoods.trilinear import Triples
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.operators.tensor import orbit_keys

#: Deviations of all frequencies and of the low ones, in units of the grid's side less one.
_WIDTH, _LOW_WIDTH = 1 / 8, 1 / 40
#: The number of low frequencies for each pixel, and the part of the bispectra made of them alone.
_LOW_CELLS, _LOW_BISPECTRA = 0.01, 0.9
_SQUARE = np.array([[1], [-1], [0]])


def _gaussian(side: int, shape: tuple, width: float, generator: np.random.Generator) -> Array:
    cells = np.rint(generator.normal(0, width * (side - 1), (*shape, 2))).astype(int)
    return np.clip(cells, 1 - side // 2, side // 2 - 1)


def _distinct(frequencies: Array, side: int, count: int | None = None) -> Array:
    """The first `count` different triples, after the one that measures the flux."""
    frequencies = np.concatenate([np.zeros((1, 3, 2), int), frequencies])
    first = np.unique(orbit_keys(frequencies, (side, side))[0], return_index=True)[1]
    return frequencies[np.sort(first)[: None if count is None else count + 1]]


def random_triples(side: int, count: int, generator: np.random.Generator) -> Array:
    """Frequencies drawn for each leg on its own from a Gaussian (Auría et al. 2014, §6)."""
    return _distinct(_gaussian(side, (20 * count, 3), _WIDTH, generator), side, count)


def random_cells(
    side: int, count: int, generator: np.random.Generator, width: float = _WIDTH
) -> Array:
    """Different frequencies from a Gaussian, of which none is zero or another's mirror image."""
    cells = _gaussian(side, (200 * count,), width, generator)
    return _distinct(cells[:, None] * _SQUARE, side, count)[1:, 0]


def spectra_and_bispectra(
    side: int, cells: Array, bispectra: int, generator: np.random.Generator
) -> Array:
    """V² at these frequencies, and triples of mostly the low ones (Birdi et al. 2017, §5.1)."""
    squares = _distinct(cells[:, None] * _SQUARE, side)
    every = np.concatenate([squares[1:, 0], squares[1:, 1]])
    drawn = random_cells(side, int(_LOW_CELLS * side**2), generator, _LOW_WIDTH)
    low = every[(every[:, None] == np.concatenate([drawn, -drawn])).all(axis=2).any(axis=1)]
    triples = squares
    for legs, count in ((low, int(_LOW_BISPECTRA * bispectra)), (every, bispectra)):
        picks = generator.integers(max(len(legs), 1), size=(20 * count, 3))
        picks = picks[(picks != np.roll(picks, 1, axis=1)).all(axis=1)]
        triples = _distinct(np.concatenate([triples, legs[picks]]), side, len(squares) - 1 + count)
    return triples


def discs(side: int, circles: list[tuple[float, float, float]]) -> Array:
    """Uniform discs of unit flux in all: the row, column and radius of each, in fields."""
    rows, columns = np.indices((side, side)) / side
    image = np.any([np.hypot(rows - y, columns - x) < radius for y, x, radius in circles], axis=0)
    return image / image.sum()


def measure_triples(
    cube: Array, frequencies: Array, isnr: float, generator: np.random.Generator
) -> tuple[Triples, Grid]:
    """Noisy triple products of each plane of a cube. Plane k is labelled by wavelength k + 1.

    The first triple is the flux, which is known: it has no noise, and no part in the input SNR.
    """
    planes, side = len(cube), cube.shape[-1]
    spectra = np.fft.fft2(np.fft.ifftshift(cube, axes=(1, 2)))
    values = spectra[:, frequencies[..., 0], frequencies[..., 1]].prod(axis=-1)
    sigma = np.sqrt(np.mean(np.abs(values[:, 1:]) ** 2, axis=1) / 2) * 10 ** (-isnr / 20)
    noise = generator.standard_normal((planes, 2 * len(frequencies) - 2)).view(complex)
    values[:, 1:] += sigma[:, None] * noise
    v, u = np.tile(frequencies.reshape(-1, 2) * [1.0, -1.0], (planes, 1)).T
    waves = np.arange(1.0, planes + 1).repeat(3 * len(frequencies))
    points, index, sign = distinct_points(u, v, waves, 0.1)
    legs, sigma = (index.reshape(-1, 3), sign.reshape(-1, 3)), sigma.repeat(len(frequencies))
    return Triples(points, *legs, values.ravel(), sigma, sigma), Grid((side, side), 1 / side)
