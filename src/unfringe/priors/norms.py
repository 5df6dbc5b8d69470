"""Priors g(Lx) with a simple proximity operator, prox(c, t) = argmin t·g(z) + ½‖z − c‖²."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.gradient import Gradient
from unfringe.priors.shrinkage import magnitude, reweighting, shrink, shrink_positive


class Prior(Protocol):
    """g(Lx). One that imitates ℓ0 also has `reweight(coefficients, softening)`."""

    def forward(self, image: Array) -> Array:
        """The coefficients Lx."""

    def adjoint(self, coefficients: Array) -> Array:
        """The image Lᵀc."""

    def value(self, coefficients: Array) -> float:
        """g(c)."""

    def prox(self, coefficients: Array, step: float | Array) -> Array:
        """argmin step·g(z) + ½‖z − c‖²."""


@dataclass(eq=False, kw_only=True)
class _OnTransform:
    """L: any object with `forward` and `adjoint`, or None for the identity."""

    transform: Any = None

    def forward(self, image: Array) -> Array:
        """The coefficients Lx."""
        return image if self.transform is None else self.transform.forward(image)

    def adjoint(self, coefficients: Array) -> Array:
        """The image Lᵀc."""
        return coefficients if self.transform is None else self.transform.adjoint(coefficients)


class Positivity(_OnTransform):
    """g(c) = 0 if c ≥ 0, and ∞ otherwise."""

    def value(self, coefficients: Array) -> float:
        """g(c)."""
        return 0.0 if coefficients.min() >= 0 else np.inf

    def prox(self, coefficients: Array, step: float | Array) -> Array:
        """max(c, 0)."""
        return np.maximum(coefficients, 0)


@dataclass(eq=False, kw_only=True)
class L1(_OnTransform):
    """g(c) = Σ wᵢ|cᵢ|, for real or complex c.

    Attributes:
        positive: Add the constraint c ≥ 0. `value` takes it as met.
    """

    weights: Array | float = 1.0
    positive: bool = False
    axis: int | None = field(default=None, init=False)

    def value(self, coefficients: Array) -> float:
        """g(c)."""
        return float(np.sum(self.weights * magnitude(coefficients, self.axis)))

    def prox(self, coefficients: Array, step: float | Array) -> Array:
        """Soft thresholding: c·max(1 − step·w / |c|, 0)."""
        threshold = shrink_positive if self.positive else shrink
        return threshold(coefficients, step * self.weights, self.axis)

    def reweight(self, coefficients: Array, softening: float) -> None:
        """Set w = δ / (δ + |c|) for the softening δ."""
        self.weights = reweighting(magnitude(coefficients, self.axis), softening)


@dataclass(eq=False, kw_only=True)
class L21(L1):
    """g(c) = Σ wᵢ‖cᵢ‖₂, where each group cᵢ runs along `axis`: joint sparsity."""

    axis: int | None = 0


@dataclass(eq=False, kw_only=True)
class TotalVariation(L21):
    """g(∇x) = Σ wᵢ‖(∇x)ᵢ‖₂: isotropic total variation. ‖∇‖² < 8."""

    transform: Any = field(default_factory=Gradient)


@dataclass(eq=False, kw_only=True)
class Nuclear(_OnTransform):
    """g(C) = Σ σᵢ(C): the sum of the singular values of a real matrix, best given wide.

    Attributes:
        positive: Add the constraint that C is symmetric and C ⪰ 0. `value` takes it as met.
    """

    positive: bool = False

    def value(self, coefficients: Array) -> float:
        """g(C)."""
        return float(np.linalg.norm(coefficients, "nuc"))

    def prox(self, coefficients: Array, step: float | Array) -> Array:
        """U·max(Σ − step, 0)·Vᵀ, from the eigenvectors of C, or else of CCᵀ."""
        if self.positive:
            values, vectors = np.linalg.eigh((coefficients + coefficients.T) / 2)
            return (vectors * np.maximum(values - step, 0)) @ vectors.T
        squares, vectors = np.linalg.eigh((coefficients @ coefficients.T).astype(float))
        kept = 1 - step / np.sqrt(np.maximum(squares, step**2))
        return ((vectors * kept) @ vectors.T).astype(coefficients.dtype) @ coefficients
