"""Rough dirty cubes of one spectral window, less the continuum, in which to look for lines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unfringe.io.radio.centres import moved
from unfringe.io.radio.continuum import Continuum
from unfringe.io.radio.lines import row_numbers
from unfringe.model.observation import SpectralWindow
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, VisibilityStream

#: Each cube has this many times the beam of the one before, and there are at most so many.
_COARSER, _MOST_CUBES = 2.5, 6
#: A cube holds about this many numbers, and its side is between these.
_VOXELS, _SIDES = 4e6, (32, 128)
#: The field in λ/D, which ends near the dish's first null; and pixels across the finest fringe.
_FIELD, _SAMPLING = 2.0, 3.0
#: The rows are dealt into this many heaps, whose scatter gives the noise to 2%.
_HEAPS = 512


class Spectra(NamedTuple):
    """Weighted sums of the visibilities, with a row for each channel.

    Attributes:
        pixels: Towards each pixel of every cube, scaled so that all have one noise.
        noise: Those of heaps of rows with random signs. Their squares add up to its variance.
        weight: The weight in each channel.
        trials: For each pixel, the number of independent ones in its cube.
    """

    pixels: Array
    noise: Array
    weight: Array
    trials: Array


def _pieces(stream: VisibilityStream, window: SpectralWindow) -> Iterator[Visibilities]:
    for chunk in stream.chunks:
        data = chunk((min(window.frequencies), max(window.frequencies)))
        if len(data) and len(data := data.take(np.isin(data.frequency, window.frequencies))):  # type: ignore[arg-type]
            yield data


def _metres(data: Visibilities) -> Array:
    """A row stays in one cell at every frequency, so that the continuum stays smooth."""
    return np.array([data.u, data.v]) * (LIGHT_SPEED / np.asarray(data.frequency))


class _Cube:
    """The baselines up to `longest` metres, in the nearest cells of a grid of twice its side."""

    def __init__(self, longest: float, dish: float, channels: int) -> None:
        from scipy.sparse import csr_array

        most = np.clip((_VOXELS / channels) ** 0.5, *_SIDES)
        self.half = int(np.ceil(min(most, _FIELD * _SAMPLING * longest / dish) / 8)) * 4
        self.longest, self.side, self.weight = longest, 4 * self.half, 0.0
        self.cells = csr_array((channels, self.side**2), dtype=np.complex64)

    def add(self, metres: Array, channel: Array, values: Array, weight: Array) -> None:
        from scipy.sparse import csr_array

        rows = np.hypot(*metres) <= self.longest
        u, v = (
            np.rint(metres[:, rows] * self.side / _SAMPLING / self.longest).astype(int) % self.side
        )
        self.cells += csr_array(
            (values[rows], (channel[rows], v * self.side + u)), self.cells.shape
        )
        self.weight += float(weight[rows].sum())

    def image(self) -> tuple[Array, float]:
        """Its pixels, the first at the centre; and how many of them are independent."""
        from scipy.fft import fft

        near = np.r_[: self.half, -self.half : 0]
        planes = self.cells.toarray().reshape(-1, self.side, self.side)
        planes = fft(fft(planes, overwrite_x=True)[..., near], axis=1)[:, near].real
        independent = min(2 * len(np.unique(self.cells.indices)), len(near) ** 2 / 2)
        return planes.reshape(len(planes), -1), independent


def line_spectra(stream: VisibilityStream, window: SpectralWindow) -> Spectra | None:
    """Reads the window twice; None if all of it is flagged."""
    seen, count = stream.observation, len(window.frequencies)
    stream = moved(stream, seen.pointed)
    lengths = [np.hypot(*_metres(one))[:: len(one) // 999 + 1] for one in _pieces(stream, window)]
    if not lengths:
        return None
    shortest, longest = np.quantile(np.concatenate(lengths), [0.01, 0.95])
    limits = longest / _COARSER ** np.arange(_MOST_CUBES)
    dish = seen.dish or shortest or longest
    cubes = [_Cube(limit, dish, count) for limit in limits[limits >= shortest]]
    fit = Continuum.of([window], [np.ones(count, bool)], np.array(window.frequencies))
    order, generator = np.argsort(window.frequencies), np.random.default_rng(0)
    heaps, weight = np.zeros((count, _HEAPS), complex), np.zeros(count)
    for data in _pieces(stream, window):
        channel, row = order[np.searchsorted(fit.frequencies, data.frequency)], row_numbers(data)  # type: ignore[arg-type]
        values = (fit.residual(data)[0] * data.weight).astype(np.complex64)
        signs = generator.choice([-1, 1], row[-1] + 1)
        np.add.at(
            heaps, (channel, generator.permutation(len(signs))[row] % _HEAPS), values * signs[row]
        )
        weight += np.bincount(channel, data.weight, count)
        metres = _metres(data)
        for cube in cubes:
            cube.add(metres, channel, values, data.weight)
    images, trials = [], []
    for cube in (one for one in cubes if one.weight):
        image, independent = cube.image()
        images.append(image * np.float32((weight.sum() / cube.weight) ** 0.5))
        trials.append(np.append(1, np.full(image.shape[1] - 1, independent)))  # most look there
    noise = np.hstack([heaps.real, heaps.imag]) / 2**0.5
    return Spectra(np.hstack(images), noise, weight, np.concatenate(trials))
