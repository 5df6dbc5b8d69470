"""Ψᵀ for a cube: round bands of spatial frequency, each cut into bands along velocity.

It is a Parseval frame. The spatial bands are an octave apart, and each is sampled as coarsely as
its highest frequency allows (Simoncelli & Freeman 1995). Along velocity nothing is decimated, so a
line is treated alike in whichever channel it lies.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import fft

from unfringe.model.types import Array

#: The coarsest spatial band keeps this many samples on a side; and the most bands along velocity.
_COARSEST, _SPECTRAL = 4, 4


def spectral_filters(count: int) -> Array:
    """Symmetric matrices Hₖ with ΣHₖ² = I, from the finest band. A cube's ends are mirrors."""
    basis, turns = fft.dct(np.eye(count), norm="ortho", axis=0), np.pi * np.arange(count) / count
    levels = min(_SPECTRAL - 1, count.bit_length() - 1)
    kept = np.cumprod([turns * 0 + 1, *(np.cos(2**k * turns / 2) ** 4 for k in range(levels))], 0)
    gains = np.sqrt(np.maximum(-np.diff(kept, axis=0, append=0), 0))
    return (basis.T * gains[:, None]) @ basis


def _radii(shape: tuple[int, ...]) -> Array:
    return np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))


def _powers(radii: Array, levels: int) -> list[Array]:
    """The squared gain of each spatial band. Band j + 1 is zero beyond 2⁻ʲ⁻¹ cycles a pixel."""
    octaves = np.log2(np.maximum(radii, 1e-9))
    below = [np.sin(np.pi / 2 * np.clip(-1 - j - octaves, 0, 1)) ** 2 for j in range(levels)]
    return [wide - narrow for wide, narrow in pairwise([1 + 0 * radii, *below, 0 * radii])]


class LineFrame:
    """In single precision. A spatial band has the axes spectral band, channel, row and column.

    Attributes:
        shapes: Of the coefficients of each spatial band.
    """

    def __init__(self, shape: tuple[int, ...], threads: int = 1) -> None:
        count, *sides = self.shape = shape
        self._levels, self._threads = max((min(sides) // _COARSEST).bit_length(), 1), threads
        self._padded = tuple(side + -side % 2**self._levels for side in sides)
        self.filters = spectral_filters(count)
        self._stacked = self.filters.reshape(-1, count).astype("f4")
        self.shapes, self._parts, self._gains = [], [], []
        for band, power in enumerate(_powers(_radii(self._padded), self._levels)):
            rows, columns = (side >> max(band - 1, 0) for side in self._padded)
            part = np.r_[: rows // 2, -(rows // 2) : 0], slice(columns // 2 + 1)
            self.shapes.append((len(self.filters), count, rows, columns))
            self._parts.append(part if band > 1 else (slice(None),) * 2)
            self._gains.append(np.sqrt(power[part]).astype("f4"))

    def analysis(self, cube: Array) -> Iterator[Array]:
        """The coefficients, one spatial band at a time."""
        spectrum = fft.rfft2(cube, self._padded, norm="ortho", workers=self._threads)
        for shape, part, gain in zip(self.shapes, self._parts, self._gains, strict=True):
            band = fft.irfft2(spectrum[:, *part] * gain, norm="ortho", workers=self._threads)
            yield (self._stacked @ band.reshape(len(cube), -1)).reshape(shape)

    def synthesis(self, bands: Iterator[Array]) -> Array:
        """The adjoint, and so the inverse."""
        count, rows, columns = self.shape
        spectrum = np.zeros((count, *self._gains[0].shape), "c8")
        for band, part, gain in zip(bands, self._parts, self._gains, strict=True):
            joined = self._stacked.T @ band.reshape(len(self._stacked), -1)
            joined = joined.reshape(band.shape[1:])
            spectrum[:, *part] += gain * fft.rfft2(joined, norm="ortho", workers=self._threads)
        whole = fft.irfft2(spectrum, norm="ortho", workers=self._threads)
        return np.ascontiguousarray(whole[:, :rows, :columns])

    def means(self, spectrum: Array) -> tuple[Array, Array]:
        """For each spatial band: ‖ψ‖², and ψᵀAψ / ‖ψ‖² for the circulant with these eigenvalues."""
        twice = np.where(np.fft.rfftfreq(self.shape[2]) % 0.5, 2, 1)
        powers = np.array(_powers(_radii(self.shape[1:]), self._levels)) * twice
        sums, samples = powers.sum(axis=(1, 2)), [one[2] * one[3] for one in self.shapes]
        return sums / samples, (powers * spectrum).sum(axis=(1, 2)) / sums
