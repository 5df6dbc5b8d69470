"""A = Re Φ†WΦ as a convolution with the point-spread function."""

from itertools import product

import ducc0
import numpy as np
from scipy.special import erfc

from unfringe.model.types import Array
from unfringe.operators.compiled import in_threads, kernel

#: Rows or columns that are transformed at a time, so that they stay in the cache.
_STRIP = 64
#: From this side on it pays to drop the cells beyond the band, with a margin of this part of it.
_LEAST_PRUNED, _MARGIN = 1024, 16
#: A PSF that fades over m pixels leaks under 1e-4 beyond this many cycles in m pixels.
_LEAK = 5.0


def psf_margin(shape: tuple[int, int], band: float) -> int:
    """The lags beyond the image's side that `Toeplitz` wants, if it is to use the band."""
    margin = min(shape) // _MARGIN
    return margin if min(shape) >= _LEAST_PRUNED and band + _LEAK / margin < 0.5 else 0


@kernel
def _add_product(total: Array, gains: Array, values: Array, sign: float) -> None:
    """total += gains · values, for interleaved complex numbers; a negative sign conjugates."""
    for i in range(total.size // 2):
        real, imaginary = gains[2 * i], sign * gains[2 * i + 1]
        a, b = values[2 * i], values[2 * i + 1]
        total[2 * i] += real * a - imaginary * b
        total[2 * i + 1] += real * b + imaginary * a


@kernel
def _couple(planes: Array, first: int, gains: Array, signs: Array) -> None:
    """Multiply each cell's planes, in place, by the Hermitian Toeplitz matrix of its gains.

    The gains begin at the place `first` in the planes.
    """
    count, size = gains.shape
    totals = np.empty((count, 512), planes.dtype)
    for start in range(0, size, 512):
        end = min(start + 512, size)
        for j in range(count):
            total = totals[j, : end - start]
            for i in range(total.size):
                total[i] = 0
            for k in range(count):
                sign, values = signs[0] if j >= k else signs[1], planes[k, first + start :]
                _add_product(total, gains[abs(j - k), start:end], values, sign)
        for j in range(count):
            target, total = planes[j, first + start : first + end], totals[j]
            for i in range(target.size):
                target[i] = total[i]


def _copy(source: Array, target: Array) -> None:
    """Each short row as one item, which spares NumPy a loop for each."""
    row = f"V{source.shape[-1] * source.itemsize}"
    target.view(row)[..., 0] = source.view(row)[..., 0]


def _fold(psf: Array, margin: int, out: Array) -> None:
    """Wrap a centred PSF round `out`, with its outer `margin` lags fading."""
    halves = []
    for length, size in zip(psf.shape, out.shape, strict=True):
        reach = length // 2
        beyond = np.abs(np.arange(length) - reach) - (reach - margin)
        fade = erfc((beyond / margin - 0.5) * 32**0.5) / 2 if margin else np.ones(length)
        fade = np.where(beyond > 0, fade, 1).astype(psf.dtype) / size
        ends = (slice(reach), slice(reach, None)), (slice(size - reach + 1, size), slice(1, reach))
        halves.append([(to, whence, fade[whence]) for to, whence in ends])
    out[...] = 0
    for (row, from_row, down), (column, from_column, across) in product(*halves):
        out[row, column] += psf[from_row, from_column] * down[:, None] * across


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
        shares: L for each plane, if there are several. It is the same in rows equally far from
            the middle, and so is given for those distances, from zero on.
        margin, band: See `psf_margin`. The PSFs then have that many more lags on every side, over
            which they fade. That confines their transforms to the band, in cycles a pixel, and
            the rest is neither kept nor computed.

    Attributes:
        dtype: The type in which a product takes no more memory.
    """

    def __init__(
        self,
        psfs: Array,
        shares: Array | None = None,
        threads: int = 1,
        margin: int = 0,
        band: float = np.inf,
    ) -> None:
        self.shape = psfs.shape[1] // 2 - margin, psfs.shape[2] // 2 - margin
        self.shares, self.threads, self.dtype = shares, threads, psfs.dtype
        self._size = height, width = tuple(
            ducc0.fft.good_size(2 * side + margin, True) for side in self.shape
        )
        self._strip = _STRIP if shares is None else _STRIP // 4
        band = band + _LEAK / margin if margin else np.inf
        starts = np.arange(0, min(width // 2 + 1, band * width), self._strip, dtype=int)
        # Each strip keeps this many of its first rows, and as many of its last.
        reach = np.ceil(height * np.sqrt(band**2 - (starts / width) ** 2))
        self._kept = np.minimum(reach, (height + 1) // 2).astype(int).tolist()
        kind = np.result_type(psfs.dtype, np.complex64) if shares is not None else psfs.dtype
        ends = np.cumsum([2 * len(psfs) * kept * self._strip for kept in self._kept])
        strips = zip(np.split(np.zeros(ends[-1], kind), ends[:-1]), self._kept, strict=True)
        self._gains = {self.dtype: [one.reshape(2, -1, kept, self._strip) for one, kept in strips]}
        wrapped = np.empty(self._size, psfs.dtype)
        for plane, psf in enumerate(psfs):
            _fold(psf, margin, wrapped)
            spectrum = ducc0.fft.r2c(wrapped, nthreads=threads)
            spectrum = spectrum if plane else spectrum.real
            for start, (top, bottom) in zip(starts, self._gains_for(self.dtype), strict=True):
                strip, kept = spectrum[:, start : start + self._strip], top.shape[1]
                top[plane, :, : strip.shape[1]] = strip[:kept]
                bottom[plane, :, : strip.shape[1]] = strip[-kept:]
            del spectrum, strip

    def _gains_for(self, dtype: np.dtype) -> list[Array]:
        """For each strip: its first and its last rows, by plane, row and column."""
        if dtype not in self._gains:
            known = self._gains[self.dtype]
            kind = dtype if self.shares is None else np.result_type(dtype, np.complex64)
            self._gains[dtype] = [strip.astype(kind) for strip in known]
        return self._gains[dtype]

    def forward(self, image: Array) -> Array:
        """Ax."""
        (rows, columns), (height, width), fft = self.shape, self._size, ducc0.fft
        gains, out = self._gains_for(image.dtype), np.empty_like(image, order="C")
        shares, count, step = self.shares, gains[0].shape[1], self._strip
        kind, used = (
            np.result_type(image.dtype, np.complex64),
            min(len(gains) * step, width // 2 + 1),
        )
        half = np.empty((count, rows, used + 8), kind)[..., :used]  # off a power of two in length
        pruned = used <= width // 2
        threads, away = range(self.threads), np.abs(np.arange(rows) - rows // 2)

        def along_rows(thread: int) -> None:
            wide = np.zeros((count, step, width), image.dtype)
            spectra = np.empty((count, step, width // 2 + 1), kind)
            for i in range(thread * step, rows, len(threads) * step):
                part, some = wide[:, : rows - i], slice(i, i + step)
                if shares is None:
                    part[..., :columns] = image[some]
                else:
                    np.multiply(image[some], shares[:, away[some]], out=part[..., :columns])
                fft.r2c(part, axes=(2,), out=spectra[:, : rows - i] if pruned else half[:, some])
                if pruned:
                    half[:, some] = spectra[:, : rows - i, :used]

        def along_columns(thread: int) -> None:
            # A lone plane's rows are off a power of two in length, for the cache.
            tall = np.zeros((count, height, step + 4 * (shares is None)), kind)
            flat, signs = tall.view(image.dtype).reshape(count, -1), np.array([1, -1], image.dtype)
            for index in range(thread, len(gains), len(threads)):
                (top, bottom), kept = gains[index], self._kept[index]
                strip = half[..., index * step : (index + 1) * step]
                part = tall[..., : strip.shape[2]]
                _copy(strip, part[:, :rows])
                tall[:, rows:] = 0
                fft.c2c(part, axes=(1,), out=part)
                last = max(height - kept, kept)
                tall[:, kept:last] = 0
                for first, some in ((0, top), (last, bottom[:, last + kept - height :])):
                    if shares is None:
                        part[:, first : first + some.shape[1]] *= some[..., : part.shape[2]]
                    else:
                        pairs = np.ascontiguousarray(some).view(image.dtype).reshape(count, -1)
                        _couple(flat, 2 * first * step, pairs, signs)
                fft.c2c(part, axes=(1,), forward=False, out=part)
                _copy(part[:, :rows], strip)

        def back_along_rows(thread: int) -> None:
            spectra = np.zeros((count, step, width // 2 + 1), kind)
            for i in range(thread * step, rows, len(threads) * step):
                part, some = spectra[:, : rows - i], slice(i, i + step)
                if pruned:
                    part[..., :used] = half[:, some]
                wide = fft.c2r(part if pruned else half[:, some], (2,), width, forward=False)
                if shares is None:
                    out[some] = wide[0, :, :columns]
                else:
                    lit = wide[..., :columns], shares[:, away[some]]
                    np.einsum("kij,kij->ij", *lit, out=out[some])

        for stage in (along_rows, along_columns, back_along_rows):
            in_threads(stage, threads)
        return out

    adjoint = forward
