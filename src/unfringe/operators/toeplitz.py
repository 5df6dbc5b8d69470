"""A = Re Φ†WΦ as a convolution with the point-spread function."""

from itertools import product

import ducc0
import numpy as np

from unfringe.model.types import Array
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.compiled import in_threads, kernel

#: Rows or columns that are transformed at a time, so that they stay in the cache.
_STRIP = 64


@kernel
def _add_product(total: Array, gains: Array, values: Array, sign: float) -> None:
    """total += gains · values, for interleaved complex numbers; a negative sign conjugates."""
    for i in range(total.size // 2):
        real, imaginary = gains[2 * i], sign * gains[2 * i + 1]
        a, b = values[2 * i], values[2 * i + 1]
        total[2 * i] += real * a - imaginary * b
        total[2 * i + 1] += real * b + imaginary * a


@kernel
def _couple(planes: Array, gains: Array, signs: Array) -> None:
    """Multiply each cell's planes, in place, by the Hermitian Toeplitz matrix of its gains."""
    count, size = planes.shape
    totals = np.empty((count, 512), planes.dtype)
    for start in range(0, size, 512):
        end = min(start + 512, size)
        for j in range(count):
            total = totals[j, : end - start]
            for i in range(total.size):
                total[i] = 0
            for k in range(count):
                sign = signs[0] if j >= k else signs[1]
                _add_product(total, gains[abs(j - k), start:end], planes[k, start:end], sign)
        for j in range(count):
            target, total = planes[j, start:end], totals[j]
            for i in range(target.size):
                target[i] = total[i]


class Toeplitz:
    """(Ax)[p] = Σ psf[p − q] x[q], exactly, by real FFTs on a doubled grid.

    With w-planes (see `operators.w_planes`) it is Σ Lⱼ[p] psfs[j − k][p − q] Lₖ[q] x[q], where a
    negative index stands for the mirror image.

    The cost does not depend on the number of visibilities. The type of the input is kept. The
    doubled grid is never held whole: its zero rows are added, and its unused ones dropped, a
    strip at a time.

    Args:
        psfs: On twice the image's shape, centred at its shape // 2: the response to a point,
            as seen 0, 1, ... planes away from it.
        shares: L for each plane, if there are several.

    Attributes:
        circulant, sharp: Eigenvalues of two circulants close to A; see `windowed_spectrum`.
    """

    def __init__(self, psfs: Array, shares: Array | None = None, threads: int = 1) -> None:
        self.shape = rows, columns = psfs.shape[1] // 2, psfs.shape[2] // 2
        self.shares, self.threads = shares, threads
        self._size = ducc0.fft.good_size(2 * rows), ducc0.fft.good_size(2 * columns, True)
        self._strip = _STRIP if shares is None else _STRIP // 4
        starts = range(0, self._size[1] // 2 + 1, self._strip)
        kind = np.result_type(psfs.dtype, np.complex64) if shares is not None else psfs.dtype
        gains = np.zeros((len(starts), len(psfs), self._size[0], self._strip), kind)
        wrapped = np.zeros(self._size, psfs.dtype)
        down, across = (
            [(slice(side), slice(side, None)), (slice(size - side + 1, size), slice(1, side))]
            for side, size in zip(self.shape, self._size, strict=True)
        )
        for plane, psf in enumerate(psfs):
            for (row, from_row), (column, from_column) in product(down, across):
                np.divide(psf[from_row, from_column], wrapped.size, out=wrapped[row, column])
            spectrum = ducc0.fft.r2c(wrapped, nthreads=threads)
            for index, start in enumerate(starts):
                strip = spectrum[:, start : start + self._strip]
                gains[index, plane, :, : strip.shape[1]] = strip.real if not plane else strip
        del wrapped, spectrum, strip
        self._gains = {gains.real.dtype: gains}
        self.circulant, self.sharp = (
            np.maximum(windowed_spectrum(psfs[0], sharp, threads), 0) for sharp in (False, True)
        )

    def _gains_for(self, dtype: np.dtype) -> Array:
        if dtype not in self._gains:
            known = next(iter(self._gains.values()))
            kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(known) else dtype
            self._gains[dtype] = known.astype(kind)
        return self._gains[dtype]

    def forward(self, image: Array) -> Array:
        """Ax."""
        (rows, columns), (height, width), fft = self.shape, self._size, ducc0.fft
        gains, out = self._gains_for(image.dtype), np.empty_like(image, order="C")
        shares, count, step = self.shares, gains.shape[1], self._strip
        half = np.empty((count, rows, width // 2 + 1), np.result_type(image.dtype, np.complex64))
        threads = range(self.threads)

        def along_rows(thread: int) -> None:
            wide = np.zeros((count, step, width), image.dtype)
            for i in range(thread * step, rows, len(threads) * step):
                part, some = wide[:, : rows - i], slice(i, i + step)
                if shares is None:
                    part[..., :columns] = image[some]
                else:
                    np.multiply(image[some], shares[:, some], out=part[..., :columns])
                fft.r2c(part, axes=(2,), out=half[:, some])

        def along_columns(thread: int) -> None:
            # A lone plane's rows are off a power of two in length, for the cache.
            tall = np.zeros((count, height, step + 4 * (shares is None)), half.dtype)
            flat, signs = tall.view(image.dtype).reshape(count, -1), np.array([1, -1], image.dtype)
            for index in range(thread, len(gains), len(threads)):
                strip = half[..., index * step : (index + 1) * step]
                part = tall[..., : strip.shape[2]]
                part[:, :rows], part[:, rows:] = strip, 0
                fft.c2c(part, axes=(1,), out=part)
                if shares is None:
                    part *= gains[index, ..., : strip.shape[2]]
                else:
                    _couple(flat, gains[index].view(image.dtype).reshape(count, -1), signs)
                fft.c2c(part, axes=(1,), forward=False, out=part)
                strip[...] = part[:, :rows]

        def back_along_rows(thread: int) -> None:
            for i in range(thread * step, rows, len(threads) * step):
                some = slice(i, i + step)
                wide = fft.c2r(half[:, some], axes=(2,), lastsize=width, forward=False)
                if shares is None:
                    out[some] = wide[0, :, :columns]
                else:
                    np.einsum("kij,kij->ij", wide[..., :columns], shares[:, some], out=out[some])

        for stage in (along_rows, along_columns, back_along_rows):
            in_threads(stage, threads)
        return out

    adjoint = forward
