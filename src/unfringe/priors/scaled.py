"""A user's prior, brought to the scale of our own."""

from typing import Any

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

_NEEDED = (
    "forward(image)",
    "adjoint(coefficients)",
    "value(coefficients)",
    "prox(coefficients, step)",
)


def check_prior(prior: Any) -> None:
    """Raise unless the object has the methods of a `Prior`."""
    if lacking := [one for one in _NEEDED if not callable(getattr(prior, one.split("(")[0], None))]:
        raise UnfringeError(
            f"the prior {type(prior).__name__} has no method {' or '.join(lacking)}; add it"
        )


class Scaled:
    """c·g(Lx), where L passes white noise with unit gain, and g charges that noise as ℓ1 would.

    So the solver's choice of weight suits any prior. The user's methods see images in the unit of
    the data, and in double precision.

    Args:
        flux: The unit of the solver's arrays.
        noise: The deviation of a point source's flux.
    """

    def __init__(self, prior: Any, shape: tuple[int, ...], flux: float, noise: float) -> None:
        self._prior, self._flux, name = prior, flux, type(prior).__name__
        generator = np.random.default_rng(0)
        image = noise * generator.standard_normal(shape)
        coefficients = np.asarray(prior.forward(image.copy()))
        other = generator.standard_normal(coefficients.shape)
        back, size = np.asarray(prior.adjoint(other.copy())), float(np.linalg.norm(coefficients))
        if (
            back.shape != shape
            or not size > 0
            or not (abs(np.vdot(coefficients, other).real - np.vdot(image, back)) < 1e-3 * size)
        ):
            raise UnfringeError(
                f"the prior {name}: adjoint is not the adjoint of forward; make "
                "sum(forward(x) * c) equal sum(x * adjoint(c)) for an image x of any shape"
            )
        self._gain = size / float(np.linalg.norm(image))
        value, like_l1 = float(prior.value(coefficients)), float(np.abs(coefficients).sum())
        # Redundant coefficients share the charge, as SARA's bases do. A constraint has no scale.
        like_l1 *= (image.size / coefficients.size) ** 0.5 / self._gain
        self._factor = like_l1 / value if 0 < value < np.inf else 1.0

    def forward(self, image: Array) -> Array:
        """Lx."""
        return np.asarray(self._prior.forward(image.astype(float) * self._flux)) / self._unit

    def adjoint(self, coefficients: Array) -> Array:
        """Lᵀc."""
        return np.asarray(self._prior.adjoint(coefficients * self._flux)).real / self._unit

    @property
    def _unit(self) -> float:
        return self._flux * self._gain

    def value(self, coefficients: Array) -> float:
        """c·g."""
        return self._factor * float(self._prior.value(coefficients * self._unit)) / self._flux

    def prox(self, coefficients: Array, step: float | Array) -> Array:
        """Of step·c·g."""
        scaled = float(step) * self._factor * self._unit * self._gain
        return np.asarray(self._prior.prox(coefficients * self._unit, scaled)) / self._unit

    def reweight(self, coefficients: Array, softening: float) -> None:
        """Pass the call on."""
        self._prior.reweight(coefficients * self._unit, softening * self._unit)
