"""ADMM for a quadratic misfit plus split priors, with an inexact, preconditioned x-step."""

from collections.abc import Sequence

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.operators.circulant import CubePreconditioner, Preconditioner
from unfringe.operators.compiled import dot, kernel, on_parts
from unfringe.priors.splits import Split

OVER_RELAXATION = 1.7
#: The x-step ends when a conjugate gradient gains less than this part.
_SMALL_GAIN = 0.15


@kernel
def _products(first: Array, second: Array, third: Array, fourth: Array) -> Array:
    """The inner products of `first` with each of the others, in one pass."""
    a = b = c = 0.0
    for i in range(first.size):
        one = float(first[i])
        a += one * second[i]
        b += one * third[i]
        c += one * fourth[i]
    return np.array([a, b, c])


@kernel
def _combine(target: Array, other: Array, keep: float, add: float) -> None:
    for i in range(target.size):
        target[i] = keep * target[i] + add * other[i]


@kernel
def _advance(
    x: Array,
    descent: Array,
    residual: Array,
    direction: Array,
    pushed: Array,
    length: float,
    weight: float,
    diagonal: float,
) -> None:
    for i in range(x.size):
        x[i] += length * direction[i]
        descent[i] -= length * pushed[i]
        residual[i] -= length * (weight * pushed[i] + diagonal * direction[i])


class Admm:
    """Minimises q(x) / (2μ) + Σ fᵢ(Lᵢx), where q(x) = xᵀAx − 2bᵀx + c.

    b and c are never used directly, as q cancels badly. The solver is told q and the descent
    b − Ax at one point (`anchor`) and tracks both from there. Anchoring again removes rounding,
    and also lets `normal` be only an approximation of A.

    Args:
        normal: The product with A.
        start: The first x; its type sets the working precision.
    """

    def __init__(
        self,
        normal: Map,
        preconditioner: Preconditioner | CubePreconditioner,
        splits: Sequence[Split],
        start: Array,
        threads: int = 1,
    ) -> None:
        self.normal, self.preconditioner, self.splits = normal, preconditioner, splits
        self.threads = threads
        self._diagonal = sum(split.diagonal for split in splits)
        self._grams = [split.gram for split in splits if split.gram]
        self._spectrum = sum(split.spectrum for split in splits) + self._diagonal + 1e-6
        self.x = start
        self.descent = np.zeros_like(start)
        self.misfit = 0.0
        self.threshold = 0.0

    def anchor(self, descent: Array, misfit: float) -> None:
        """Take the exact b − Ax and q(x) at the current x."""
        self.descent, self.misfit = descent.astype(self.x.dtype, order="C"), misfit

    def account(self, change: Array) -> None:
        """Update those for a change of the image that no step has made."""
        pushed = self.normal(change)
        self.anchor(self.descent - pushed, self.misfit + dot(change, pushed - 2 * self.descent))

    def _each(self, function: Map, arrays: Sequence[Array], *numbers: float) -> list[Array]:
        return on_parts(function, arrays, [self.x.dtype.type(n) for n in numbers], self.threads)

    def step(self, prior_weight: float, threshold: float, most: int) -> None:
        """One iteration for this μ and this γ (1 / ρ), with at most so many conjugate gradients."""
        data_weight, old = threshold / prior_weight, self.threshold or threshold
        residual, *others = (
            s.reflect(self.x, OVER_RELAXATION, old, threshold) for s in self.splits
        )
        terms = [(1.0, one) for one in others] + [(-1.0, gram(self.x)) for gram in self._grams]
        for factor, term in [*terms, (-self._diagonal, self.x), (data_weight, self.descent)]:
            self._each(_combine, (residual, term), 1, factor)
        del others, terms, term
        self.threshold = threshold
        self.preconditioner.prepare(data_weight, self._spectrum)
        self._conjugate_gradients(residual, data_weight, most)

    def _conjugate_gradients(self, residual: Array, data_weight: float, most: int) -> None:
        """A few steps on (Σ LᵀL + λA) x = Σ Lᵀ(z − u) + λb, from the current x."""
        direction, last, gained = residual, 0.0, 0.0
        for step in range(most):
            scaled = self.preconditioner(residual)
            energy = float(sum(self._each(_products, (scaled, residual, scaled, scaled)))[0])  # type: ignore[index]
            if energy <= 0:
                return
            if step:
                self._each(_combine, (scaled, direction), 1, energy / last)
            direction, last = scaled, energy
            pushed, grams = self.normal(direction), [gram(direction) for gram in self._grams]
            curvature, slope, size = np.sum(
                self._each(_products, (direction, pushed, self.descent, direction)), axis=0
            ).tolist()
            stiffness = self._diagonal * size + sum(float(np.vdot(direction, g)) for g in grams)
            length = energy / (data_weight * curvature + stiffness)
            self.misfit += length * (length * curvature - 2 * slope)
            self._each(
                _advance,
                (self.x, self.descent, residual, direction, pushed),
                length,
                data_weight,
                self._diagonal,
            )
            for gram in grams:
                self._each(_combine, (residual, gram), 1, -length)
            gained += length * energy
            if step and length * energy < _SMALL_GAIN * gained:
                return

    def optimality(self, prior_weight: float) -> tuple[float, float]:
        """The primal and dual residuals (Boyd et al. 2011, §3.3), which vanish at the optimum.

        The first is ‖ΣLᵀ(Lx − z)‖ over ‖ΣLᵀz‖. The second is the imbalance between the slope of
        the misfit and a subgradient of the priors, ‖(b − Ax)/μ − ΣLᵀu/γ‖, over ‖ΣLᵀu/γ‖.
        """
        kept, multiplier = self.splits[0].parts(self.threshold)
        for split in self.splits[1:]:
            more = split.parts(self.threshold)
            kept, multiplier = kept + more[0], multiplier + more[1]
        apart = sum((gram(self.x) for gram in self._grams), self._diagonal * self.x) - kept
        imbalance = self.descent * (self.threshold / prior_weight) - multiplier
        size = dot(multiplier, multiplier) ** 0.5 or 1.0
        # An image that is all but empty is measured against the threshold.
        return (
            dot(apart, apart) ** 0.5 / max(dot(kept, kept) ** 0.5, size),
            dot(imbalance, imbalance) ** 0.5 / size,
        )

    def arrays(self) -> dict[str, Array]:
        """Every array of the state, by name. Writing into them restores a saved state."""
        named = {"x": self.x, "descent": self.descent}
        for index, split in enumerate(self.splits):
            named |= {f"split{index}_{name}": array for name, array in split.arrays.items()}
        return named
