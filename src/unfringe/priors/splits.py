"""Priors f(Lx) in the form that ADMM consumes.

ADMM keeps z ≈ Lx and a scaled multiplier u for each. Both follow from their sum s, since
z = prox(s), so one array is stored. An iteration is s ← s + α(Lx − z), and the x-step then needs
only Lᵀ(z − u) = Lᵀ(2z − s).
"""

from abc import ABC, abstractmethod

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel
from unfringe.operators.gradient import Gradient
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.shrinkage import shrink


class Split(ABC):
    """One term of the prior. `arrays` holds all its state."""

    arrays: dict[str, Array]

    @abstractmethod
    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        """Update s and return Lᵀ(z − u).

        Args:
            relax: Over-relaxation α.
            old: The threshold γ of the last call.
            new: The threshold from now on; the multiplier is rescaled to suit.
        """

    def gram(self, image: Array) -> Array:
        """LᵀLx."""
        return image

    def spectrum(self) -> Array | float:
        """Eigenvalues of (a circulant close to) LᵀL."""
        return 1.0


@kernel
def _reflect_positive(image: Array, state: Array, out: Array, relax: float, ratio: float) -> None:
    for i in range(image.size):
        kept = max(state[i], 0)
        total = kept + ratio * (state[i] - kept) + relax * (image[i] - kept)
        state[i] = total
        out[i] = abs(total)


class Positivity(Split):
    """The constraint x ≥ 0."""

    def __init__(self, shape: tuple[int, int], dtype: type) -> None:
        self.arrays = {"sum": np.zeros(shape, dtype)}

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        out, real = np.empty_like(image), image.dtype.type
        state = self.arrays["sum"].ravel()
        _reflect_positive(image.ravel(), state, out.ravel(), real(relax), real(new / old))
        return out


@kernel
def _reflect_l1(
    plane: Array, state: Array, weights: Array, relax: float, old: float, new: float
) -> None:
    ratio = new / old
    for i in range(plane.size):
        limit = old * weights[i]
        multiplier = min(max(state[i], -limit), limit)
        kept = state[i] - multiplier
        total = kept + ratio * multiplier + relax * (plane[i] - kept)
        limit = new * weights[i]
        multiplier = min(max(total, -limit), limit)
        state[i] = total
        plane[i] = total - multiplier - multiplier


class SparseAnalysis(Split):
    """‖WΨᵀx‖₁ for a wavelet frame."""

    def __init__(self, frame: WaveletFrame, dtype: type) -> None:
        self.frame = frame
        shape = frame.coefficient_shape
        self.arrays = {"sum": np.zeros(shape, dtype), "weights": np.ones(shape, dtype)}

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        numbers = [image.dtype.type(value) for value in (relax, old, new)]
        state, weights = self.arrays["sum"], self.arrays["weights"]

        def change(index: int, plane: Array) -> None:
            _reflect_l1(plane.ravel(), state[index].ravel(), weights[index].ravel(), *numbers)

        return self.frame.through(image, change)


class TotalVariation(Split):
    """‖W∇x‖₂,₁: isotropic total variation."""

    def __init__(self, shape: tuple[int, int], dtype: type) -> None:
        self._gradient = Gradient()
        self._spectrum = Gradient.spectrum(shape).astype(dtype)
        self.arrays = {"sum": np.zeros((2, *shape), dtype), "weights": np.ones((1, *shape), dtype)}

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        state, weights = self.arrays["sum"], self.arrays["weights"]
        slopes = self._gradient.forward(image)
        kept = shrink(state, old * weights, group_axis=0)
        state[...] = kept + new / old * (state - kept) + relax * (slopes - kept)
        return self._gradient.adjoint(2 * shrink(state, new * weights, group_axis=0) - state)

    def gram(self, image: Array) -> Array:
        return self._gradient.adjoint(self._gradient.forward(image))

    def spectrum(self) -> Array:
        return self._spectrum
