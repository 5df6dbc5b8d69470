"""What the noise hides, and so neither an image nor a solve of that image can show.

At each scale the sky may differ from the image by as much as the noise lets pass, but by no more
than the brightness there: that of the image, and any that the residuals hint at. That is Wiener's
error, for a prior that follows the image.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from unfringe.methods.selection import CLEARLY
from unfringe.model.brightness import WEAKEST_BEAM
from unfringe.model.types import Array
from unfringe.operators.circulant import gaussian_gains

#: The finest scale in fringes, and the coarsest as a part of the field. Each is twice the last.
_FINEST, _COARSEST = 0.2, 0.125
#: A peak of the residuals may be a source from this many deviations, as one beam in 4000 is.
_SUSPECT = 3.5


class Sight(NamedTuple):
    """How an image is seen.

    Attributes:
        spectrum: Eigenvalues of a circulant close to A / ΣW.
        uv_max: The longest baseline, in cycles a pixel.
        noise, gain: The deviation of a point's apparent flux, and the primary beam.
        allowed: Where flux may lie.
    """

    spectrum: Array
    uv_max: float
    noise: Array | float
    gain: Array | float = 1.0
    allowed: Array | float = 1.0


def _low_passes(shape: tuple[int, ...], uv_max: float) -> list[Array]:
    finest = _FINEST / uv_max
    widths = finest * 2 ** np.arange(max(np.log2(_COARSEST * max(shape) / finest), 1))
    return [gaussian_gains(shape, width) for width in widths]


def _white(shape: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Of unit variance. In a cube each plane shares half of that with the next."""
    white = generator.standard_normal(shape, "f4")
    return white if len(shape) == 2 else (white + np.roll(white, 1, axis=0)) / 2**0.5


def _suspects(image: Array, residual: Array, sight: Sight) -> Array:
    """In an empty plane the highest peak always counts, so that its flux has an error."""
    peaks = residual == ndimage.maximum_filter(residual, 3, axes=(-2, -1))
    highest = residual == residual.max(axis=(-2, -1), keepdims=True)
    empty = ~image.any(axis=(-2, -1), keepdims=True)
    peaks &= (residual > _SUSPECT * sight.noise) | (highest & empty)
    return residual * peaks * sight.allowed / np.maximum(sight.gain, WEAKEST_BEAM)


def _hinted(smoothed: Array, low_pass: Array, sight: Sight) -> Array:
    """The brightness of bells of this scale that would leave such residuals, less their noise."""
    left = smoothed / sight.noise
    seen = np.mean(sight.spectrum * low_pass**2) + 1e-30
    excess = np.sqrt(np.maximum(np.maximum(left, 0) ** 2 - CLEARLY**2 * seen, 0))
    return excess * low_pass.mean() / seen * sight.noise / np.maximum(sight.gain, WEAKEST_BEAM)


@dataclass(frozen=True, eq=False)
class HiddenSky:
    """Draws that error.

    Attributes:
        bands, sizes: For each scale, its filter, and the deviation of what goes into that.
        suspects: The flux of the sources that fall just short of a detection.
        halo: The size of the image, smoothed to the coarsest scale.
    """

    bands: list[Array]
    sizes: list[Array]
    suspects: Array
    halo: Array

    @classmethod
    def of(
        cls, image: Array, extended: Array, residual: Array, sight: Sight, passes: float
    ) -> "HiddenSky":
        """For an image or a cube whose prior lets so many deviations of the noise pass.

        Only its `extended` part hides structure, as fitted sources have errors of their own.
        """
        shape, spectrum, bands, sizes = image.shape[-2:], fft.rfft2(np.abs(extended)), [], []
        filters, left = _low_passes(shape, sight.uv_max), fft.rfft2(residual)
        for fine, coarse in pairwise([*filters, 0 * filters[0]]):
            power = np.maximum(fine**2 - coarse**2, 0)
            seen = np.average(sight.spectrum, weights=power) ** 0.5 * sight.gain
            bright, smoothed = (fft.irfft2(one * fine, shape) for one in (spectrum, left))
            near = np.hypot(bright, _hinted(smoothed, fine, sight))
            most = near * sight.allowed / power.mean() ** 0.5
            bands.append(np.sqrt(power))
            sizes.append((most / np.hypot(1, most * seen / (passes * sight.noise))).astype("f4"))
        halo = np.maximum(fft.irfft2(fft.rfft2(np.abs(image)) * fine, shape), 0) * sight.allowed
        return cls(bands, sizes, _suspects(image, residual, sight), halo)

    def draw(self, generator: np.random.Generator) -> Array:
        """One, in flux per pixel."""
        shape = self.suspects.shape
        spectrum = sum(
            band * fft.rfft2(size * _white(shape, generator))
            for band, size in zip(self.bands, self.sizes, strict=True)
        )
        faint = self.suspects * generator.standard_normal(shape, "f4")
        return fft.irfft2(spectrum, shape[-2:]) + faint
