"""Ψ: bell-shaped atoms of unit flux in several widths, one of each width on every pixel."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import ducc0
import numpy as np
from scipy import fft

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel

#: Each width is the last one smoothed by [1, 2, 1] / 4 with its taps this many pixels apart, so
#: the standard deviations are 0, 0.7, 1.2, 2.3, 4.6, 9.3, 18 and 37 pixels. The atoms end within
#: four of them, so that their products under a convolution can be looked up exactly.
_CASCADE = ((), (1,), (1, 1), (2, 2), (4, 4), (8, 8), (16, 16), (32, 32))


@kernel
def _smooth(image: Array, gap: int) -> Array:
    """[1, 2, 1] / 4 along both axes, with zeros beyond the edge."""
    (rows, columns), out = image.shape, np.empty_like(image)
    line, zeros = np.zeros(columns + 2 * gap, image.dtype), np.zeros(columns, image.dtype)
    left, middle, right = line[:columns], line[gap : gap + columns], line[2 * gap :]
    for i in range(rows):
        above = image[i - gap] if i >= gap else zeros
        below = image[i + gap] if i + gap < rows else zeros
        here, target = image[i], out[i]
        for j in range(columns):
            middle[j] = above[j] + 2 * here[j] + below[j]
        for j in range(columns):
            target[j] = (left[j] + 2 * middle[j] + right[j]) / 16
    return out


def widen(image: Array, scale: int) -> Array:
    """From the scale before this one to this."""
    for gap in _CASCADE[scale]:
        image = _smooth(image, gap)
    return image


@kernel
def _peaks(plane: Array, weights: Array, floor: float, edge: int, step: int) -> Array:
    rows, columns = plane.shape
    found, count = np.empty(plane.size // step**2 + rows + columns, np.int64), 0
    for i in range(edge, rows - edge, step):
        for j in range(edge, columns - edge, step):
            if plane[i, j] > floor * weights[i, j]:
                highest, height = True, plane[i, j] / weights[i, j]
                for a in range(max(i - step, edge), min(i + step + 1, rows - edge), step):
                    for b in range(max(j - step, edge), min(j + step + 1, columns - edge), step):
                        highest &= plane[a, b] / weights[a, b] <= height
                found[count] = i * columns + j
                count += highest
    return found[:count].copy()


@kernel
def _look_up(products: Array, scale: Array, row: Array, column: Array) -> Array:
    gram, middle = np.empty((len(scale), len(scale))), products.shape[2] // 2
    for i in range(len(scale)):
        for j in range(i + 1):
            low, high = min(scale[i], scale[j]), max(scale[i], scale[j])
            down, across = row[i] - row[j], column[i] - column[j]
            if down < 0:
                down, across = -down, -across
            gram[i, j] = gram[j, i] = products[high * (high + 1) // 2 + low, down, middle + across]
    return gram


@kernel
def _look_up_patches(
    products: Array, atoms: tuple[Array, ...], corners: Array, patches: Array, used: Array
) -> Array:
    scale, row, column = atoms
    out, middle = np.zeros((len(scale), *patches.shape[:2])), products.shape[2] // 2
    taps = patches.shape[2]
    window, flat = np.empty(taps * taps), patches.reshape(len(patches), patches.shape[1], -1)
    for i in range(len(scale)):
        table = products[scale[i] * (scale[i] + 1) // 2]
        for k in range(len(patches)):
            across = corners[k, 1] - column[i]
            for a in range(taps):
                down = corners[k, 0] + a - row[i]
                line, sign = table[abs(down)], 1 if down >= 0 else -1
                for b in range(taps):
                    window[a * taps + b] = line[middle + sign * (across + b)]
            for j in range(flat.shape[1]):
                patch, total = flat[k, j], 0.0
                for p in range(window.size * used[k, j]):
                    total += patch[p] * window[p]
                out[i, k, j] = total
    return out


@kernel
def _windows(psf: Array, shifts: Array, side: int) -> Array:
    """The doubled PSF about each of these lags, in the order of an FFT."""
    (rows, columns), out = psf.shape, np.empty((len(shifts), side, side))
    lags = (np.arange(side) + side // 2) % side - side // 2
    for k in range(len(shifts)):
        across = (shifts[k, 1] + lags + columns // 2) % columns
        for a in range(side):
            line = psf[(shifts[k, 0] + lags[a] + rows // 2) % rows]
            for b in range(side):
                out[k, a, b] = line[across[b]]
    return out


def patch_products(psf: Array, corners: Array, patches: Array, used: Array) -> Array:
    """PᵀAP for the `used` of each corner's square patches, from the doubled PSF."""
    side, owners = fft.next_fast_len(2 * patches.shape[2] - 1, real=True), np.nonzero(used)[0]
    spectra = fft.rfft2(patches[used], (side, side)).reshape(len(owners), -1)
    twice = np.tile(np.where(np.fft.rfftfreq(side) % 0.5, 2, 1) / side**2, side)
    gram, weighted = np.empty((len(owners), len(owners))), (spectra * twice).view(float)
    for k, (first, end) in enumerate(pairwise(owners.searchsorted(range(len(corners) + 1)))):
        windows = ducc0.fft.r2c(_windows(psf, corners[k] - corners[k:], side), axes=(1, 2))
        seen = windows.reshape(len(windows), -1)[owners[first:] - k]
        seen *= spectra[first:]
        block = seen.view(float) @ weighted[first:end].T
        gram[first:, first:end], gram[first:end, first:] = block, block.T
    return gram


def _halved(power: Array) -> Array:
    """The power spectrum of one half of the even kernel that has this one."""
    kernel = fft.ifft(np.sqrt(power)).real
    return np.abs(fft.fft(kernel[: len(power) // 2], len(power))) ** 2


class Atoms:
    """An atom is known by its flat index in an array of the shape (scales, rows, columns).

    Args:
        widest: The greatest standard deviation, in pixels.

    Attributes:
        widths: The standard deviation of each scale, in pixels.
    """

    def __init__(self, shape: tuple[int, int], widest: float) -> None:
        reach = np.cumsum([sum(gaps) for gaps in _CASCADE])
        widths = np.sqrt(np.cumsum([sum(gap**2 / 2 for gap in gaps) for gaps in _CASCADE]))
        self.widths = widths[(widths <= widest) & (3 * reach < min(shape))]
        self.shape, self._reach = shape, reach

    def image(self, chosen: Array, amounts: Array) -> Array:
        """Synthesis: the image of these amounts of the atoms with these flat indices."""
        image = np.zeros(self.shape)
        scales, places = np.divmod(chosen, image.size)
        for scale in reversed(range(scales.max(initial=0) + 1)):
            image.reshape(-1)[places[scales == scale]] += amounts[scales == scale]
            image = widen(image, scale)
        return image

    def smoothed(self, image: Array) -> Iterator[Array]:
        """Analysis: the inner product of the image with every atom, one scale at a time."""
        image = np.ascontiguousarray(image)
        for scale in range(len(self.widths)):
            yield (image := widen(image, scale))

    def steepest(
        self,
        image: Array,
        chosen: Array,
        floors: Array,
        positive: bool,
        most: int,
        weights: Array | None = None,
        allowed: Sequence[Array] = (),
    ) -> tuple[Array, Array]:
        """The chosen atoms and then up to `most` others, with their inner products with the image.

        The others are the peaks that most exceed the floor of their scale, on a lattice about
        half their width apart, and wholly on the grid. Unless `positive`, troughs count too.
        `weights` scale the floors from pixel to pixel, and `allowed` bars places at each scale.
        """
        scales, places = np.divmod(chosen, image.size)
        weights = np.ones(self.shape) if weights is None else weights
        products, others, theirs = np.empty(len(chosen)), [], []
        for scale, plane in enumerate(self.smoothed(image)):
            products[scales == scale] = plane.reshape(-1)[places[scales == scale]]
            step = max(int(self.widths[scale] / 2), 1)
            height = plane if positive else np.abs(plane)
            height = height * allowed[scale] if allowed else height
            peaks = _peaks(height, weights, floors[scale], self._reach[scale], step)
            others.append(peaks + scale * image.size)
            theirs.append(plane.reshape(-1)[peaks])
        new, values = np.concatenate(others), np.concatenate(theirs)
        order = np.argsort(-np.abs(values) / floors[new // image.size], kind="stable")
        order = order[~np.isin(new[order], chosen)][:most]
        return np.append(chosen, new[order]), np.append(products, values[order])

    def norms(self, spectrum: Array, cut: bool = False) -> Array:
        """√(ψᵀAψ) of each scale, for the circulant A with these eigenvalues (of a real FFT).

        If `cut`, it also bounds that of an atom on the edge of the image, which is the greater for
        scales that the data hardly measure.
        """
        down, across = np.fft.fftfreq(self.shape[0]), np.fft.fftfreq(self.shape[1])
        gains, squares = [np.ones_like(down), np.ones_like(across)], []
        twice = np.where(np.fft.rfftfreq(self.shape[1]) % 0.5, 2.0, 1.0)
        for gaps in _CASCADE[: len(self.widths)]:
            for gap in gaps:
                gains = [
                    gain * np.cos(np.pi * gap * f) ** 4
                    for gain, f in zip(gains, (down, across), strict=True)
                ]
            rows, columns = gains
            pairs = [gains, (_halved(rows), columns), (rows, _halved(columns))] if cut else [gains]
            squares.append(max(a @ spectrum @ (twice * b[: len(twice)]) for a, b in pairs))
        return np.sqrt(np.divide(squares, self.shape[0] * self.shape[1]))

    def products(self, psf: Array) -> Array:
        """ΨᵀAΨ for each pair of scales and each lag, where A convolves with this doubled PSF."""
        scales, rows = len(self.widths), psf.shape[0] // 2
        table = np.empty((scales * (scales + 1) // 2, rows, psf.shape[1]))
        once = np.ascontiguousarray(psf, float)
        for high in range(scales):
            twice = once = widen(once, high)
            for low in range(high + 1):
                twice = widen(twice, low)
                table[high * (high + 1) // 2 + low] = twice[rows:]
        return table

    def gram(self, products: Array, chosen: Array) -> Array:
        """The rows and columns of ΨᵀAΨ for the atoms with these flat indices."""
        return _look_up(products, *np.unravel_index(chosen, (len(self.widths), *self.shape)))

    def with_patches(
        self, products: Array, chosen: Array, corners: Array, patches: Array, used: Array
    ) -> Array:
        """ΨᵀAP, for the `used` of the square patches P that begin at these rows and columns."""
        where = np.unravel_index(chosen, (len(self.widths), *self.shape))
        return _look_up_patches(products, where, corners, patches, used)[:, used]
