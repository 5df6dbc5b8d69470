"""Φ for baselines that lie on the grid's own frequencies, where it is one FFT."""

import numpy as np
import scipy.fft

from unfringe.model.grid import Grid
from unfringe.model.types import Array


def cycles_across(grid: Grid, u: Array, v: Array) -> Array:
    """The fringes of each baseline along the grid's rows and columns, on a new last axis."""
    return np.stack([v * grid.shape[0], -u * grid.shape[1]], axis=-1) * grid.pixel


class GriddedFourier:
    """The sum for whole numbers of `cycles_across`, in float32. Leading axes are a batch."""

    def __init__(self, grid: Grid, u: Array, v: Array) -> None:
        self.shape, cycles = grid.shape, np.rint(cycles_across(grid, u, v)).astype(int)
        # A real FFT holds half of the plane; the other half is its conjugate.
        self._mirrored = cycles[:, 1] % grid.shape[1] > grid.shape[1] // 2
        cycles = np.where(self._mirrored[:, None], -cycles, cycles) % grid.shape
        self._half = grid.shape[0], grid.shape[1] // 2 + 1
        self._cells = np.ravel_multi_index(tuple(cycles.T), self._half)
        turns = cycles @ (np.array(grid.shape) // 2 / grid.shape)
        self._centring = np.exp(2j * np.pi * turns).astype(np.complex64)
        # The inverse counts each cell with its mirror image, except in the columns that hold both.
        twice = 2 * cycles[:, 1] % grid.shape[1] != 0
        self._back = (self._centring.conj() / (1 + twice)).astype(np.complex64)

    def forward(self, image: Array) -> Array:
        """Visibilities of the image."""
        spectrum = scipy.fft.rfft2(image.astype(np.float32, copy=False))
        values = spectrum.reshape(*image.shape[:-2], -1)[..., self._cells] * self._centring
        return np.where(self._mirrored, values.conj(), values)

    def adjoint(self, values: Array) -> Array:
        """Re Φ†y."""
        rows = (np.where(self._mirrored, values.conj(), values) * self._back).astype(np.complex64)
        spectrum = np.zeros((*values.shape[:-1], *self._half), np.complex64)
        planes = np.arange(0, spectrum.size, self._half[0] * self._half[1])[:, None]
        np.add.at(spectrum.ravel(), (planes + self._cells).ravel(), rows.ravel())
        return scipy.fft.irfft2(spectrum, self.shape, norm="forward")
