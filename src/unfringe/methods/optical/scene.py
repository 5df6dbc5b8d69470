"""The sky model of the closure method: pixels, and perhaps a star.

The image is x = z² / ‖z‖², so positivity and unit flux hold for any z and the solver needs no
constraints. A star adds two numbers after the pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from unfringe.likelihoods.closure import Points
from unfringe.methods.optical.data import nearest_channel
from unfringe.model.grid import Grid
from unfringe.model.types import Array, Map
from unfringe.operators.components import SkyModel
from unfringe.operators.fourier import ChannelFourier, Transform, cheapest_transform

# They bring the star's numbers to the scale of z, whose norm is one.
_SHARE_SCALE, COLOUR_SCALE = 4.0, 40.0


@dataclass(frozen=True, eq=False)
class Scene:
    """What is being fitted.

    Attributes:
        fringe: The finest fringe, in radians.
        channels: Wavelengths of the planes of a cube; None for a grey image.
        star_wavelength: If there is a star (SPARCO, Kluska et al. 2014), the wavelength at which
            its share of the flux is quoted.
    """

    grid: Grid
    fringe: float
    channels: Array | None = None
    star_wavelength: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the image."""
        return self.grid.shape if self.channels is None else (len(self.channels), *self.grid.shape)

    def pack(self, image: Array, star: Sequence[float] = (0.5, 0.0)) -> Array:
        """The unknowns for this image. A faint floor lets every pixel grow."""
        image = np.maximum(image, 0)
        image = np.broadcast_to(image + 1e-3 * image.mean(), self.shape)
        root = np.sqrt(image / image.sum(axis=(-2, -1), keepdims=True)).ravel()
        if self.star_wavelength is None:
            return root
        return np.append(
            root, [logit(np.clip(star[0], 0.01, 0.99)) / _SHARE_SCALE, star[1] / COLOUR_SCALE]
        )

    def root(self, unknowns: Array) -> tuple[Array, Map]:
        """z / ‖z‖, and the map from a gradient by it to one by z."""
        root = unknowns[: np.prod(self.shape)].reshape(self.shape)
        norm = np.sqrt(np.einsum("...ij,...ij", root, root))[..., None, None]
        root = root / norm

        def back(gradient: Array) -> Array:
            along = np.einsum("...ij,...ij", root, gradient)[..., None, None]
            return ((gradient - root * along) / norm).ravel()

        return root, back

    def image(self, unknowns: Array) -> Array:
        """The image, without the star; each plane has unit flux."""
        return self.root(unknowns)[0] ** 2

    def star(self, unknowns: Array) -> tuple[float, float]:
        """The star's share of the flux, and its spectral index less that of the image."""
        if self.star_wavelength is None:
            return 0.0, 0.0
        return float(expit(unknowns[-2] * _SHARE_SCALE)), float(unknowns[-1] * COLOUR_SCALE)

    def star_share(self, unknowns: Array, wavelength: Array) -> Array:
        """The star's share of the flux at these wavelengths."""
        if self.star_wavelength is None:
            return np.zeros(np.shape(wavelength))
        colour = np.log(wavelength / self.star_wavelength)
        return expit(unknowns[-2] * _SHARE_SCALE + unknowns[-1] * COLOUR_SCALE * colour)

    def fourier(self, points: Points) -> Transform:
        """Φ from the image to these points."""
        if self.channels is None:
            return cheapest_transform(self.grid, points.u, points.v)
        channel = nearest_channel(points.wavelength, self.channels)
        return ChannelFourier(self.grid, points.u, points.v, channel, len(self.channels))

    def at(self, points: Points) -> SkyModel:
        """The sky as these points see it."""
        fourier = self.fourier(points)

        def sky(unknowns: Array) -> tuple[Array, Map]:
            root, to_unknowns = self.root(unknowns)
            values = fourier.forward(root * root)
            if self.star_wavelength is None:
                return values, lambda slope: to_unknowns(2 * root * fourier.adjoint(slope))
            share = self.star_share(unknowns, points.wavelength)
            colour = np.log(points.wavelength / self.star_wavelength)

            def back(slope: Array) -> Array:
                by_logit = (slope.conj() * (1 - values)).real * share * (1 - share)
                star = _SHARE_SCALE * by_logit.sum(), COLOUR_SCALE * by_logit @ colour
                return np.append(to_unknowns(2 * root * fourier.adjoint(slope * (1 - share))), star)

            return share + (1 - share) * values, back

        return sky
