"""ADMM for a quadratic misfit plus split priors, with an inexact, preconditioned x-step."""

from collections.abc import Sequence

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.operators.compiled import dot, kernel
from unfringe.operators.toeplitz import circulant_solve
from unfringe.priors.splits import Split

OVER_RELAXATION = 1.7


@kernel
def _add_scaled(target: Array, scale: float, other: Array) -> None:
    for i in range(target.size):
        target[i] += scale * other[i]


def add_scaled(target: Array, scale: float, other: Array) -> None:
    """target += scale·other, with no temporary array."""
    _add_scaled(target.ravel(), target.dtype.type(scale), other.ravel())


class Admm:
    """Minimises q(x) / (2μ) + Σ fᵢ(Lᵢx), where q(x) = xᵀAx − 2bᵀx + c.

    b and c are never used directly, as q cancels badly. The solver is told q and the descent
    b − Ax at one point (`anchor`) and tracks both from there. Anchoring again removes rounding,
    and also lets `normal` be only an approximation of A.

    Args:
        normal: The product with A.
        circulant: Eigenvalues of a circulant close to A, for the preconditioner.
        start: The first x; its type sets the working precision.
    """

    def __init__(
        self, normal: Map, circulant: Array, splits: Sequence[Split], start: Array, threads: int = 1
    ) -> None:
        self.normal, self.splits, self.threads = normal, splits, threads
        self._circulant = circulant.astype(start.dtype)
        self.x = start
        self.descent = np.zeros_like(start)
        self.misfit = 0.0
        self.threshold = 0.0

    def anchor(self, descent: Array, misfit: float) -> None:
        """Take the exact b − Ax and q(x) at the current x."""
        self.descent, self.misfit = descent.astype(self.x.dtype), misfit

    def step(self, prior_weight: float, threshold: float, cg_steps: int = 2) -> None:
        """One iteration for this μ and this γ (the inverse of ADMM's penalty ρ)."""
        data_weight = threshold / prior_weight
        residual = self.descent * data_weight
        for split in self.splits:
            old = self.threshold or threshold
            residual += split.reflect(self.x, OVER_RELAXATION, old, threshold)
            residual -= split.gram(self.x)
        self.threshold = threshold
        self._conjugate_gradients(residual, data_weight, cg_steps)

    def _conjugate_gradients(self, residual: Array, data_weight: float, steps: int) -> None:
        """A few steps on (Σ LᵀL + λA) x = Σ Lᵀ(z − u) + λb, from the current x."""
        eigenvalues = data_weight * self._circulant
        eigenvalues += sum(split.spectrum() for split in self.splits) + 1e-6
        direction, last = residual, 0.0
        for step in range(steps):
            scaled = circulant_solve(residual, eigenvalues, self.threads)
            energy = dot(residual, scaled)
            if energy <= 0:
                return
            if step:
                add_scaled(scaled, energy / last, direction)
            direction, last = scaled, energy
            pushed = self.normal(direction)
            grams = [split.gram(direction) for split in self.splits]
            curvature = dot(direction, pushed)
            length = energy / (data_weight * curvature + sum(dot(direction, g) for g in grams))
            self.misfit += length * (length * curvature - 2 * dot(direction, self.descent))
            add_scaled(self.x, length, direction)
            add_scaled(self.descent, -length, pushed)
            if step + 1 < steps:
                add_scaled(residual, -length * data_weight, pushed)
                for gram in grams:
                    add_scaled(residual, -length, gram)

    def arrays(self) -> dict[str, Array]:
        """Every array of the state, by name. Writing into them restores a saved state."""
        named = {"x": self.x, "descent": self.descent}
        for index, split in enumerate(self.splits):
            named |= {f"split{index}_{name}": array for name, array in split.arrays.items()}
        return named
