"""The unknowns of the closure method, and its objective.

The image is x = z² / ‖z‖², so positivity and unit flux hold for any z and the solver needs no
constraints. A star adds two numbers after the pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from unfringe.likelihoods.closure import ClosureLikelihood, Points
from unfringe.methods.optical.data import nearest_channel
from unfringe.model.grid import Grid
from unfringe.model.types import Array, Objective
from unfringe.operators.fourier import ChannelFourier, Transform, cheapest_transform
from unfringe.priors.smooth import SMOOTH_PRIORS, joint_sparsity, likeness

# They bring the star's numbers to the scale of z, whose norm is one.
_SHARE_SCALE, _COLOUR_SCALE = 4.0, 40.0
_COLOUR_DEVIATION = 5.0
# Weights of the extra priors beside the main one.
_JOINT, _LIKENESS = 20.0, 20.0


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
    prior: str = "smooth"
    channels: Array | None = None
    star_wavelength: float | None = None
    prior_image: Array | None = None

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
            root, [logit(np.clip(star[0], 0.01, 0.99)) / _SHARE_SCALE, star[1] / _COLOUR_SCALE]
        )

    def _root(self, unknowns: Array) -> tuple[Array, Array]:
        root = unknowns[: np.prod(self.shape)].reshape(self.shape)
        norm = np.sqrt(np.einsum("...ij,...ij", root, root))[..., None, None]
        return root / norm, norm

    def image(self, unknowns: Array) -> Array:
        """The image, without the star; each plane has unit flux."""
        return self._root(unknowns)[0] ** 2

    def star(self, unknowns: Array) -> tuple[float, float]:
        """The star's share of the flux, and its spectral index less that of the image."""
        if self.star_wavelength is None:
            return 0.0, 0.0
        return float(expit(unknowns[-2] * _SHARE_SCALE)), float(unknowns[-1] * _COLOUR_SCALE)

    def star_share(self, unknowns: Array, wavelength: Array) -> Array:
        """The star's share of the flux at these wavelengths."""
        if self.star_wavelength is None:
            return np.zeros(np.shape(wavelength))
        colour = np.log(wavelength / self.star_wavelength)
        return expit(unknowns[-2] * _SHARE_SCALE + unknowns[-1] * _COLOUR_SCALE * colour)

    def fourier(self, points: Points) -> Transform:
        """Φ from the image to these points."""
        if self.channels is None:
            return cheapest_transform(self.grid, points.u, points.v)
        channel = nearest_channel(points.wavelength, self.channels)
        return ChannelFourier(self.grid, points.u, points.v, channel, len(self.channels))

    def visibilities(
        self, unknowns: Array, points: Points, fourier: Transform | None = None
    ) -> Array:
        """The model at these points, star included. `fourier` saves building Φ again."""
        share = self.star_share(unknowns, points.wavelength)
        return share + (1 - share) * (fourier or self.fourier(points)).forward(self.image(unknowns))

    def _priors(self) -> list[tuple[float, Objective]]:
        terms = [(1.0, SMOOTH_PRIORS[self.prior](self.grid.shape, self.fringe / self.grid.pixel))]
        if self.channels is not None:
            terms = [
                (weight / len(self.channels), term)
                for weight, term in [*terms, (_JOINT, joint_sparsity)]
            ]
        if self.prior_image is not None:
            terms.append((_LIKENESS * terms[0][0], likeness(self.prior_image)))
        return terms

    def prior_value(self, unknowns: Array) -> float:
        """The prior, at unit weight."""
        return sum(weight * term(self._root(unknowns)[0])[0] for weight, term in self._priors())

    def objective(self, likelihood: ClosureLikelihood, prior_weight: float) -> Objective:
        """χ² + weight·prior, as a function of the unknowns."""
        fourier, priors, waves = (
            self.fourier(likelihood.points),
            self._priors(),
            likelihood.points.wavelength,
        )

        def evaluate(unknowns: Array) -> tuple[float, Array]:
            root, norm = self._root(unknowns)
            values = fourier.forward(root * root)
            extra = []
            if self.star_wavelength is None:
                total, slope = likelihood(values)
            else:
                share = self.star_share(unknowns, waves)
                total, slope = likelihood(share + (1 - share) * values)
                by_logit = (slope.conj() * (1 - values)).real * share * (1 - share)
                colour = unknowns[-1] * _COLOUR_SCALE / _COLOUR_DEVIATION
                total += colour**2  # which matters only when there is one wavelength
                by_colour = (
                    by_logit @ np.log(waves / self.star_wavelength) + 2 * colour / _COLOUR_DEVIATION
                )
                extra = [_SHARE_SCALE * by_logit.sum(), _COLOUR_SCALE * by_colour]
                slope *= 1 - share
            gradient = 2 * root * fourier.adjoint(slope)
            for weight, term in priors:
                value, pull = term(root)
                total += prior_weight * weight * value
                gradient += prior_weight * weight * pull
            gradient -= root * np.einsum("...ij,...ij", root, gradient)[..., None, None]
            gradient /= norm
            return total, np.append(gradient, extra) if extra else gradient.ravel()

        return evaluate
