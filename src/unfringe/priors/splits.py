"""Priors f(Lx) in the form that ADMM consumes.

ADMM keeps z ≈ Lx and a scaled multiplier u for each. Both follow from their sum s, since
z = prox(s), so one array is stored. An iteration is s ← s + α(Lx − z), and the x-step then needs
only Lᵀ(z − u) = Lᵀ(2z − s).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.operators.compiled import kernel, on_parts
from unfringe.operators.line_frame import LineFrame
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.norms import Prior
from unfringe.priors.shrinkage import reweighting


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

    @abstractmethod
    def shift(self, image: Array) -> None:
        """Add L·image to s, as x has that image added."""

    @abstractmethod
    def parts(self, threshold: float) -> tuple[Array, Array]:
        """Lᵀz and Lᵀu, for the threshold of the last call."""


#: In single precision, weights from 0 to 1 are held as 16-bit multiples of this.
_QUANTUM = 1 / 65535


def from_fixed(array: Array) -> Array:
    """The values that an array of a split's state stands for."""
    return array * np.float32(_QUANTUM) if array.dtype == np.uint16 else array


def store(array: Array, values: Array) -> None:
    """The inverse of that, in place."""
    array[...] = np.rint(values / _QUANTUM) if array.dtype == np.uint16 else values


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


#: The `slack` that makes a multiplier unbounded below.
_POSITIVE = 1e30


def _clipped(state: Array, limit: Array, positive: bool = False) -> Array:
    """u = s − prox(s) for a weighted ℓ1 norm."""
    return np.minimum(state if positive else np.maximum(state, -limit), limit)


class FluxCost(Split):
    """Σ wᵢ|xᵢ|, with or without the constraint x ≥ 0. The weights start at zero."""

    def __init__(self, zeros: Array, positive: bool, threads: int = 1) -> None:
        self.arrays = {"sum": zeros.copy(), "weights": zeros.copy()}
        self.positive, self.slack, self._threads = positive, _POSITIVE * positive, threads

    def shift(self, image: Array) -> None:
        self.arrays["sum"] += image

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        out = image.copy()
        numbers = [image.dtype.type(number) for number in (relax, old, new, self.slack)]
        on_parts(
            _reflect_l1, (out, self.arrays["sum"], self.arrays["weights"]), numbers, self._threads
        )
        return out

    def multiplier(self, threshold: float, pixels: Any = ...) -> Array:
        """u, everywhere or at these pixels."""
        state, weights = (self.arrays[name][pixels] for name in ("sum", "weights"))
        return _clipped(state, threshold * weights, self.positive)

    def kept(self, threshold: float) -> Array:
        """z, which is exactly zero where the cost rules."""
        return self.arrays["sum"] - self.multiplier(threshold)

    def parts(self, threshold: float) -> tuple[Array, Array]:
        return self.kept(threshold), self.multiplier(threshold)


class SparseAnalysis(Split):
    """‖WΨᵀx‖₁ for a wavelet frame. One basis is handled at a time, to stay in the cache."""

    def __init__(self, frame: WaveletFrame, dtype: type) -> None:
        self.frame = frame
        shape = frame.coefficient_shape
        fixed = dtype is np.float32
        weights = np.full(shape, 65535, np.uint16) if fixed else np.ones(shape, dtype)
        self.arrays = {"sum": np.zeros(shape, dtype), "weights": weights}
        self._unit = _QUANTUM if fixed else 1.0

    def shift(self, image: Array) -> None:
        state = self.arrays["sum"]
        self.frame.each(image, lambda index, plane: np.add(state[index], plane, out=state[index]))

    def reweight(self, image: Array, softening: float) -> None:
        """Take the weights δ / (δ + |α|) from this image's coefficients."""
        weights = self.arrays["weights"]
        self.frame.each(
            image, lambda index, plane: store(weights[index], reweighting(np.abs(plane), softening))
        )

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        numbers = [
            image.dtype.type(value) for value in (relax, old * self._unit, new * self._unit, 0)
        ]
        state, weights = self.arrays["sum"], self.arrays["weights"]

        def change(index: int, plane: Array) -> None:
            _reflect_l1(plane.ravel(), state[index].ravel(), weights[index].ravel(), *numbers)

        return self.frame.through(image, change)

    def parts(self, threshold: float) -> tuple[Array, Array]:
        state, weights = self.arrays["sum"], self.arrays["weights"]
        whole = self.frame.adjoint(state)
        multiplier = self.frame.synthesis(
            lambda index: _clipped(state[index], threshold * from_fixed(weights[index])),
            state.dtype,
        )
        return whole - multiplier, multiplier


class LineAnalysis(Split):
    """‖WΨᵀx‖₁ for the frame of a cube. The weights start at zero."""

    def __init__(self, frame: LineFrame) -> None:
        self.frame = frame
        self.sums, self.weights = ([np.zeros(one, "f4") for one in frame.shapes] for _ in range(2))
        self.arrays = {f"sum{k}": one for k, one in enumerate(self.sums)}
        self.arrays |= {f"weights{k}": one for k, one in enumerate(self.weights)}

    def shift(self, image: Array) -> None:
        for state, band in zip(self.sums, self.frame.analysis(image), strict=True):
            state += band

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        def changed(*arrays: Array) -> Array:
            _reflect_l1(*(one.ravel() for one in arrays), *np.array([relax, old, new, 0], "f4"))
            return arrays[0]

        bands = self.frame.analysis(image)
        return self.frame.synthesis(map(changed, bands, self.sums, self.weights))

    def parts(self, threshold: float) -> tuple[Array, Array]:
        limits = (threshold * one for one in self.weights)
        multiplier = self.frame.synthesis(map(_clipped, self.sums, limits))
        return self.frame.synthesis(iter(self.sums)) - multiplier, multiplier


@kernel
def _reflect_sided(
    plane: Array, state: Array, above: Array, below: Array, relax: float, old: float, new: float
) -> None:
    for i in range(plane.size):
        multiplier = min(max(state[i], -old * below[i]), old * above[i])
        kept = state[i] - multiplier
        total = kept + new / old * multiplier + relax * (plane[i] - kept)
        state[i] = total
        plane[i] = total - 2 * min(max(total, -new * below[i]), new * above[i])


class SidedCost(Split):
    """A cost of flux for each pixel and sign, `above` and `below` zero. They start infinite."""

    def __init__(self, zeros: Array) -> None:
        self.above, self.below = np.full((2, *zeros.shape), np.inf, zeros.dtype)
        self.arrays = {"sum": zeros.copy(), "above": self.above, "below": self.below}

    def allowed(self, image: Array) -> Array:
        """The nearest image whose cost is finite."""
        return image * np.isfinite(np.where(image > 0, self.above, self.below))

    def shift(self, image: Array) -> None:
        self.arrays["sum"] += image

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        out, numbers = image.copy(), np.array([relax, old, new], image.dtype)
        _reflect_sided(out.ravel(), *(one.ravel() for one in self.arrays.values()), *numbers)
        return out

    def parts(self, threshold: float) -> tuple[Array, Array]:
        multiplier = np.clip(self.arrays["sum"], -threshold * self.below, threshold * self.above)
        return self.arrays["sum"] - multiplier, multiplier


class PriorSplit(Split):
    """g(Lx) for any `Prior`.

    Args:
        spectrum: Eigenvalues of a circulant close to LᵀL. By default they come from its response
            to the central pixel.
    """

    def __init__(self, prior: Prior, zeros: Array, spectrum: Array | None = None) -> None:
        self.prior, self.diagonal = prior, 0.0
        self.gram = lambda image: prior.adjoint(prior.forward(image)).astype(image.dtype)
        if spectrum is None:
            impulse = zeros.copy()
            impulse[zeros.shape[0] // 2, zeros.shape[1] // 2] = 1
            spectrum = np.abs(np.fft.rfft2(self.gram(impulse)))
        self.spectrum = spectrum.astype(zeros.dtype)
        self.arrays = {"sum": np.array(prior.forward(zeros))}
        if isinstance(weights := getattr(prior, "weights", None), np.ndarray):
            self.arrays["weights"] = weights

    def shift(self, image: Array) -> None:
        self.arrays["sum"] += self.prior.forward(image)

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        state, prior = self.arrays["sum"], self.prior
        kept = prior.prox(state, old)
        state[...] = kept + new / old * (state - kept) + relax * (prior.forward(image) - kept)
        return np.ascontiguousarray(prior.adjoint(2 * prior.prox(state, new) - state), image.dtype)

    def parts(self, threshold: float) -> tuple[Array, Array]:
        kept = self.prior.prox(self.arrays["sum"], threshold)
        return self.prior.adjoint(kept), self.prior.adjoint(self.arrays["sum"] - kept)


@kernel
def _share_out(total: Array, wanted: Array, points: Array, out: Array, share: float) -> None:
    for i in range(total.size):
        points[i] += share * (total[i] - wanted[i])
        out[i] = total[i] - points[i]


@kernel
def _join(
    points: Array, wanted: Array, own: Array, target: Array, inner: float, outer: float
) -> None:
    for i in range(points.size):
        points[i] = own[i]
        wanted[i] = target[i] / inner + own[i]
        target[i] = outer * wanted[i]


class WithPoints(Split):
    """The least of f(e) + ‖Wp‖₁ over all ways to write x as extended emission plus lit pixels.

    The x-step needs only their sum. Its two penalties then act like springs in series, so they
    make one diagonal, and the sum is shared out again in proportion to their give.

    Args:
        inner: The terms of f; each has LᵀL = I.
        layer: The term of p.
    """

    def __init__(self, inner: Sequence[Split], layer: FluxCost, threads: int = 1) -> None:
        self._inner, self.layer, self._threads = inner, layer, threads
        self.diagonal = 1 / (1 / len(inner) + 1)
        zeros = np.zeros_like(layer.arrays["sum"])
        self.arrays = layer.arrays | {"points": zeros, "wanted": zeros.copy()}
        for index, split in enumerate(inner):
            self.arrays |= {f"inner{index}_{name}": array for name, array in split.arrays.items()}

    def shift(self, image: Array) -> None:
        """It goes to the extended emission."""
        self.arrays["wanted"] += image
        for split in self._inner:
            split.shift(image)

    def points(self, image: Array) -> Array:
        """The part p of this image."""
        return self.arrays["points"] + self.diagonal * (image - self.arrays["wanted"])

    def holders(self) -> list[Array]:
        """The arrays that must change with x for a change to fall on p alone."""
        return [self.arrays[name] for name in ("sum", "points", "wanted")]

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        real, extended = image.dtype.type, np.empty_like(image)
        points, wanted = self.arrays["points"], self.arrays["wanted"]
        on_parts(
            _share_out, (image, wanted, points, extended), [real(self.diagonal)], self._threads
        )
        target, *others = (split.reflect(extended, relax, old, new) for split in self._inner)
        for other in others:
            target += other
        own = self.layer.reflect(points, relax, old, new)
        numbers = [real(len(self._inner)), real(self.diagonal)]
        on_parts(_join, (points, wanted, own, target), numbers, self._threads)
        return target

    def parts(self, threshold: float) -> tuple[Array, Array]:
        """At the optimum e and p have one multiplier; the mean of theirs stands for it."""
        kept, multiplier = map(sum, zip(*(s.parts(threshold) for s in self._inner), strict=True))
        lit, own = self.layer.parts(threshold)
        share = self.diagonal / len(self._inner)
        return self.diagonal * lit + share * kept, self.diagonal * own + share * multiplier
