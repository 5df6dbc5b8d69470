"""A = Re Φ†WΦ as a convolution with the point-spread function."""

import ducc0
import numpy as np

from unfringe.model.types import Array
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.compiled import in_threads

#: Rows or columns that are transformed at a time, so that they stay in the cache.
_STRIP = 64


class Toeplitz:
    """(Ax)[p] = Σ psf[p − q] x[q], exactly, by real FFTs on a doubled grid.

    The cost does not depend on the number of visibilities. The type of the input is kept. The
    doubled grid is never held whole: its zero rows are added, and its unused ones dropped, a
    strip at a time.

    Args:
        psf: The point-spread function on twice the image's shape, centred at its shape // 2.

    Attributes:
        circulant, sharp: Eigenvalues of two circulants close to A; see `windowed_spectrum`.
    """

    def __init__(self, psf: Array, threads: int = 1) -> None:
        self.shape = rows, columns = psf.shape[0] // 2, psf.shape[1] // 2
        self.threads = threads
        self._size = ducc0.fft.good_size(2 * rows), ducc0.fft.good_size(2 * columns, True)
        wrapped = np.zeros(self._size)
        wrapped[np.ix_(np.arange(1 - rows, rows), np.arange(1 - columns, columns))] = psf[1:, 1:]
        spectrum = ducc0.fft.r2c(wrapped, nthreads=threads).real / wrapped.size
        strips = [spectrum[:, i : i + _STRIP] for i in range(0, spectrum.shape[1], _STRIP)]
        self._gains = {np.dtype(kind): [s.astype(kind) for s in strips] for kind in ("f4", "f8")}
        self.circulant, self.sharp = (windowed_spectrum(psf, s, threads) for s in (False, True))

    def forward(self, image: Array) -> Array:
        """Ax."""
        (rows, columns), (height, width), fft = self.shape, self._size, ducc0.fft
        gains, out = self._gains[image.dtype], np.empty_like(image, order="C")
        half = np.empty((rows, width // 2 + 1), np.result_type(image.dtype, np.complex64))
        threads = range(self.threads)

        def along_rows(thread: int) -> None:
            wide = np.zeros((_STRIP, width), image.dtype)
            for i in range(thread * _STRIP, rows, len(threads) * _STRIP):
                part = wide[: rows - i]
                part[:, :columns] = image[i : i + _STRIP]
                fft.r2c(part, axes=(1,), out=half[i : i + _STRIP])

        def along_columns(thread: int) -> None:
            tall = np.empty((height, _STRIP + 4), half.dtype)  # off a power of two, for the cache
            for index in range(thread, len(gains), len(threads)):
                strip = half[:, index * _STRIP : (index + 1) * _STRIP]
                part = tall[:, : strip.shape[1]]
                part[:rows], part[rows:] = strip, 0
                fft.c2c(part, axes=(0,), out=part)
                part *= gains[index]
                fft.c2c(part, axes=(0,), forward=False, out=part)
                strip[...] = part[:rows]

        def back_along_rows(thread: int) -> None:
            for i in range(thread * _STRIP, rows, len(threads) * _STRIP):
                wide = fft.c2r(half[i : i + _STRIP], axes=(1,), lastsize=width, forward=False)
                out[i : i + _STRIP] = wide[:, :columns]

        for stage in (along_rows, along_columns, back_along_rows):
            in_threads(stage, threads)
        return out

    adjoint = forward
