"""Priors f(Lx) in the form that ADMM consumes.

ADMM keeps z ≈ Lx and a scaled multiplier u for each. Both follow from their sum s, since
z = prox(s), so one array is stored. An iteration is s ← s + α(Lx − z), and the x-step then needs
only Lᵀ(z − u) = Lᵀ(2z − s).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.operators.compiled import kernel, on_parts
from unfringe.operators.gradient import Gradient
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.shrinkage import reweighting, shrink


class Split(ABC):
    """One term of the prior.

    Attributes:
        arrays: All its state.
        diagonal, gram: LᵀL is diagonal·I, plus the map `gram` if there is one.
        spectrum: Eigenvalues of a circulant close to `gram`.
    """

    arrays: dict[str, Array]
    diagonal = 1.0
    gram: Map | None = None
    spectrum: Array | float = 0.0

    @abstractmethod
    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        """Update s and return Lᵀ(z − u).

        Args:
            relax: Over-relaxation α.
            old: The threshold γ of the last call.
            new: The threshold from now on; the multiplier is rescaled to suit.
        """


@kernel
def _reflect_positive(image: Array, state: Array, out: Array, relax: float, ratio: float) -> None:
    for i in range(image.size):
        kept = max(state[i], 0)
        total = kept + ratio * (state[i] - kept) + relax * (image[i] - kept)
        state[i] = total
        out[i] = abs(total)


class Positivity(Split):
    """The constraint x ≥ 0."""

    def __init__(self, shape: tuple[int, int], dtype: type, threads: int = 1) -> None:
        self.arrays, self._threads = {"sum": np.zeros(shape, dtype)}, threads

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        out, real = np.empty_like(image), image.dtype.type
        on_parts(
            _reflect_positive,
            (image, self.arrays["sum"], out),
            (real(relax), real(new / old)),
            self._threads,
        )
        return out


@kernel
def _reflect_l1(
    plane: Array, state: Array, weights: Array, relax: float, old: float, new: float, slack: float
) -> None:
    """The multiplier lies in [−limit − slack, limit]: a huge slack adds the constraint z ≥ 0."""
    ratio = new / old
    for i in range(plane.size):
        limit = old * weights[i]
        multiplier = min(max(state[i], -limit - slack), limit)
        kept = state[i] - multiplier
        total = kept + ratio * multiplier + relax * (plane[i] - kept)
        limit = new * weights[i]
        multiplier = min(max(total, -limit - slack), limit)
        state[i] = total
        plane[i] = total - multiplier - multiplier


class SparseAnalysis(Split):
    """‖WΨᵀx‖₁ for a wavelet frame."""

    def __init__(self, frame: WaveletFrame, dtype: type) -> None:
        self.frame = frame
        shape = frame.coefficient_shape
        self.arrays = {"sum": np.zeros(shape, dtype), "weights": np.ones(shape, dtype)}

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        numbers = [image.dtype.type(value) for value in (relax, old, new, 0)]
        state, weights = self.arrays["sum"], self.arrays["weights"]

        def change(index: int, plane: Array) -> None:
            _reflect_l1(plane.ravel(), state[index].ravel(), weights[index].ravel(), *numbers)

        return self.frame.through(image, change)


class TotalVariation(Split):
    """‖W∇x‖₂,₁: isotropic total variation."""

    def __init__(self, shape: tuple[int, int], dtype: type) -> None:
        self._gradient = Gradient()
        self.diagonal, self.spectrum = 0.0, Gradient.spectrum(shape).astype(dtype)
        self.gram = lambda image: self._gradient.adjoint(self._gradient.forward(image))
        self.arrays = {"sum": np.zeros((2, *shape), dtype), "weights": np.ones((1, *shape), dtype)}

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        state, weights = self.arrays["sum"], self.arrays["weights"]
        slopes = self._gradient.forward(image)
        kept = shrink(state, old * weights, group_axis=0)
        state[...] = kept + new / old * (state - kept) + relax * (slopes - kept)
        return self._gradient.adjoint(2 * shrink(state, new * weights, group_axis=0) - state)


@kernel
def _share_out(total: Array, wanted: Array, points: Array, out: Array, share: float) -> None:
    for i in range(total.size):
        points[i] += share * (total[i] - wanted[i])
        out[i] = total[i] - points[i]


@kernel
def _join(points: Array, wanted: Array, pull: Array, inner: float, outer: float) -> None:
    for i in range(points.size):
        wanted[i] = pull[i] / inner + points[i]
        pull[i] = outer * wanted[i]


class WithPoints(Split):
    """The least of f(e) + cost·‖Wp‖₁ over all ways to write x as extended emission plus points.

    The x-step needs only their sum. Its two penalties then act like springs in series, so they
    make one diagonal, and the sum is shared out again in proportion to their give.

    Args:
        inner: The terms of f; each has LᵀL = I.
        positive: Whether p ≥ 0.
    """

    def __init__(
        self, inner: Sequence[Split], cost: float, positive: bool, zeros: Array, threads: int = 1
    ) -> None:
        self._inner, self._cost, self._positive, self._threads = inner, cost, positive, threads
        self.diagonal = 1 / (1 / len(inner) + 1)
        self.arrays = {name: zeros.copy() for name in ("sum", "points", "wanted")} | {
            "weights": zeros + 1
        }
        for index, split in enumerate(inner):
            self.arrays |= {f"inner{index}_{name}": array for name, array in split.arrays.items()}

    def reweight(self, image: Array, softening: float) -> Array:
        """Renew the points' weights from their part of this image, and return that part."""
        points = self.arrays["points"] + self.diagonal * (image - self.arrays["wanted"])
        self.arrays["weights"][...] = reweighting(np.abs(points), softening)
        return points

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        real, extended = image.dtype.type, np.empty_like(image)
        state, points, wanted, weights = (
            self.arrays[n] for n in ("sum", "points", "wanted", "weights")
        )
        on_parts(
            _share_out, (image, wanted, points, extended), [real(self.diagonal)], self._threads
        )
        pull, *others = (split.reflect(extended, relax, old, new) for split in self._inner)
        for other in others:
            pull += other
        numbers = [
            real(n)
            for n in (relax, old * self._cost, new * self._cost, 1e30 if self._positive else 0)
        ]
        on_parts(_reflect_l1, (points, state, weights), numbers, self._threads)
        on_parts(
            _join,
            (points, wanted, pull),
            [real(len(self._inner)), real(self.diagonal)],
            self._threads,
        )
        return pull
