"""Ψᵀ: a Parseval frame made of the Dirac basis and Daubechies wavelet bases."""

from collections.abc import Callable, Sequence
from functools import cache
from math import comb

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.compiled import in_threads
from unfringe.operators.wavelet_kernels import merge_level, split_level

DIRAC = 0
#: Dirac and Db1 to Db8: the sparsity-averaging dictionary of Carrillo et al. (2012).
SPARSITY_AVERAGING = tuple(range(9))


@cache
def daubechies(order: int) -> Array:
    """The minimum-phase low-pass filter with `order` vanishing moments."""
    zeros = [-1.0 + 0j] * order
    for root in np.roots([comb(order - 1 + k, k) for k in reversed(range(order))]):
        zeros.append(min(np.roots([1, 4 * root - 2, 1]), key=abs))
    low = np.poly(zeros).real
    return low * np.sqrt(2) / low.sum()


@cache
def _taps(order: int, dtype: np.dtype) -> Array:
    low = daubechies(order)
    high = low[::-1] * (-1.0) ** np.arange(low.size)
    return np.hstack([low.reshape(-1, 2), high.reshape(-1, 2)]).astype(dtype)


class WaveletFrame:
    """Ψᵀx = [Ψ₁ᵀx, ..., Ψ_qᵀx] / √q, so that ΨΨᵀ = I.

    Images are padded with zeros to a multiple of 2**levels, which keeps that identity for any
    size. The type of the input (float32 or float64) is kept.

    Args:
        shape: Rows and columns of an image.
        orders: The bases: 0 for Dirac, n for Daubechies n.
    """

    def __init__(
        self, shape: tuple[int, int], orders: Sequence[int], levels: int = 4, threads: int = 1
    ) -> None:
        self.shape, self.orders = shape, tuple(orders)
        self.levels = min(levels, max(min(shape).bit_length() - 2, 1))
        block = 2**self.levels if any(orders) else 1
        self.padded = (-(-shape[0] // block) * block, -(-shape[1] // block) * block)
        self.coefficient_shape = (len(orders), *self.padded)
        self.scale = len(orders) ** -0.5
        self._shares: list[list[int]] = [[] for _ in range(min(threads, len(orders)))]
        for index in np.argsort(orders)[::-1]:  # longest filter first, to the idlest thread
            min(self._shares, key=lambda share: sum(orders[i] + 3 for i in share)).append(index)

    def forward(self, image: Array) -> Array:
        """Analysis: the coefficients of an image, one plane for each basis."""
        out = np.empty(self.coefficient_shape, image.dtype)
        self.each(image, out.__setitem__)
        return out

    def each(self, image: Array, use: Callable[[int, Array], object]) -> None:
        """The same, where `use(index, plane)` gets one basis at a time."""
        padded = self._pad(image)

        def analyse(share: list[int]) -> None:
            plane = np.empty_like(padded)
            for index in share:
                self._analyse(padded, self.orders[index], plane)
                use(index, plane)

        in_threads(analyse, self._shares)

    def adjoint(self, coefficients: Array) -> Array:
        """Synthesis: the image of a set of coefficients."""
        return self.synthesis(coefficients.__getitem__, coefficients.dtype)

    def synthesis(self, plane: Callable[[int], Array], dtype: np.dtype) -> Array:
        """The same, where `plane(index)` makes the coefficients of one basis at a time."""

        def synthesise(share: list[int]) -> Array:
            total = np.zeros(self.padded, dtype)
            for index in share:
                self._synthesise(np.ascontiguousarray(plane(index)), self.orders[index], total)
            return total

        return self._gather(in_threads(synthesise, self._shares))

    def through(self, image: Array, change: Callable[[int, Array], None]) -> Array:
        """Ψ f(Ψᵀx), where `change(index, plane)` applies f in place to one basis.

        Only one plane for each thread exists at a time, so it stays in the cache.
        """
        padded = self._pad(image)

        def there_and_back(share: list[int]) -> Array:
            total, plane = np.zeros_like(padded), np.empty_like(padded)
            for index in share:
                self._analyse(padded, self.orders[index], plane)
                change(index, plane)
                self._synthesise(plane, self.orders[index], total)
            return total

        return self._gather(in_threads(there_and_back, self._shares))

    def _pad(self, image: Array) -> Array:
        if self.padded == self.shape:
            return np.ascontiguousarray(image * self.scale)
        padded = np.zeros(self.padded, image.dtype)
        padded[: self.shape[0], : self.shape[1]] = image * self.scale
        return padded

    def _gather(self, totals: list[Array]) -> Array:
        for other in totals[1:]:
            totals[0] += other
        return totals[0][: self.shape[0], : self.shape[1]] * self.scale

    def _analyse(self, image: Array, order: int, out: Array) -> None:
        for _ in range(self.levels if order != DIRAC else 0):
            coarse = np.empty((image.shape[0] // 2, image.shape[1] // 2), image.dtype)
            split_level(image, out, coarse, _taps(order, image.dtype))
            image = coarse
        out[: image.shape[0], : image.shape[1]] = image

    def _synthesise(self, plane: Array, order: int, total: Array) -> None:
        if order == DIRAC:
            total += plane
            return
        rows, columns = self.padded
        coarse = plane[: rows >> self.levels, : columns >> self.levels].copy()
        for level in reversed(range(self.levels)):
            finer = np.zeros((rows >> level, columns >> level), plane.dtype) if level else total
            merge_level(finer, plane, coarse, _taps(order, plane.dtype))
            coarse = finer
