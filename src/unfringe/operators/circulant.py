"""An approximate inverse of (a Toeplitz matrix + a multiple of I), to precondition with."""

import ducc0
import numpy as np
from numpy.typing import DTypeLike

from unfringe.model.types import Array
from unfringe.operators.compiled import in_threads
from unfringe.operators.smooth_modes import SmoothModes


def windowed_spectrum(psf: Array, sharp: bool, threads: int = 1) -> Array:
    """Eigenvalues of a circulant: the doubled-grid PSF under a window, folded onto the image.

    Fejér's window gives T. Chan's nearest circulant. Bohman's (`sharp`) leaks far less.
    """
    shape = psf.shape[0] // 2, psf.shape[1] // 2
    lags = [np.abs(np.arange(-side, side)) / side for side in shape]
    down, across = (
        (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi if sharp else 1 - t for t in lags
    )
    quarters = psf.reshape(2, shape[0], 2, shape[1])
    folded = np.einsum("aibj,ai,bj->ij", quarters, down.reshape(2, -1), across.reshape(2, -1))
    return ducc0.fft.r2c(folded, nthreads=threads).real.astype(psf.dtype)


def filtered(image: Array, gains: Array, threads: int = 1) -> Array:
    """The product with the circulant that has these eigenvalues (of a real FFT)."""
    spectrum = ducc0.fft.r2c(image, nthreads=threads)
    spectrum *= gains
    return ducc0.fft.c2r(
        spectrum,
        lastsize=image.shape[1],
        forward=False,
        inorm=2,
        nthreads=threads,
        allow_overwriting_input=True,
    )


def gaussian_gains(shape: tuple[int, ...], deviation: float) -> Array:
    """The eigenvalues of smoothing by a Gaussian of this deviation in pixels."""
    down, across = (
        np.exp(-2 * (np.pi * deviation * one) ** 2).astype(np.float32)
        for one in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    )
    return np.outer(down, across)


def edge_taper(shape: tuple[int, int]) -> Array:
    """One in the middle of the image, falling smoothly to zero over the outer third."""
    down, across = (
        np.sin(
            np.pi / 2 * np.minimum((0.5 - np.abs(np.linspace(-0.5, 0.5, n + 2)[1:-1])) / 0.35, 1)
        )
        ** 2
        for n in shape
    )
    return down[:, None] * across


class Preconditioner:
    """M⁻¹ = C⁻¹ + T(S⁻¹ − C⁻¹)₊T, with C Chan's circulant, S the sharp one and T the taper.

    C is right for modes that reach the edge of the image. But it smears the dense centre of the
    uv plane over the gaps in the coverage, and so damps the very modes that the prior must move.
    Away from the edge the second term lifts that damping. The `smooth` modes add a third.
    """

    def __init__(
        self,
        chan: Array,
        sharp: Array,
        shape: tuple[int, int],
        dtype: DTypeLike,
        threads: int = 1,
        smooth: SmoothModes | None = None,
    ) -> None:
        self._chan, self._sharp = chan.astype(dtype, copy=False), sharp.astype(dtype, copy=False)
        self._taper, self._threads = edge_taper(shape).astype(dtype), threads
        self._smooth, self._weight = smooth, 0.0

    def prepare(self, weight: float, offset: Array | float) -> None:
        """Aim at weight·A + a circulant with the eigenvalues `offset`."""
        weight = float(2 ** (np.round(4 * np.log2(weight)) / 4))  # near enough, and seldom changes
        if weight != self._weight:
            self._weight, self._offset = weight, float(np.ravel(offset)[0])
            self._whole = 1 / (weight * self._chan + offset)
            self._inner = np.maximum(1 / (weight * self._sharp + offset) - self._whole, 0)

    def __call__(self, image: Array) -> Array:
        def term(inner: bool) -> Array:
            share = max(self._threads // 2, 1)
            if not inner:
                return filtered(image, self._whole, share)
            tapered = filtered(image * self._taper, self._inner, share)
            tapered *= self._taper
            return tapered

        first, second = (
            in_threads(term, (True, False)) if self._threads > 1 else map(term, (True, False))
        )
        first += second
        if self._smooth:
            first += self._smooth.solve(image, self._weight, self._offset, self._threads)
        return first


class CubePreconditioner:
    """For a cube whose channels are each near a circulant, with these eigenvalues."""

    def __init__(self, spectra: Array, threads: int = 1) -> None:
        self.spectra, self._threads = spectra, threads

    def prepare(self, weight: float, offset: Array | float) -> None:
        """As for `Preconditioner`."""
        self._gains = 1 / (weight * self.spectra + offset)

    def __call__(self, cube: Array) -> Array:
        pairs = zip(cube, self._gains, strict=True)
        return np.array([filtered(plane, gains, self._threads) for plane, gains in pairs])
