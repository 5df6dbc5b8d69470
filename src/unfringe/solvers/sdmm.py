"""The simultaneous-direction method of multipliers (Carrillo et al. 2014, Algorithm 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unfringe.model.types import Array, Map, State
from unfringe.solvers.conjugate_gradients import conjugate_gradients


class Term(NamedTuple):
    """One f(Lx): L, its adjoint, the prox of γf, and whether L†L = I."""

    forward: Map
    adjoint: Map
    prox: Map
    parseval: bool = False


class Sdmm:
    """Minimises Σ fᵢ(Lᵢx). `outputs` holds each Lᵢx after a step.

    Attributes:
        reduction: How far conjugate gradients shrink the residual of the x-step, which the
            paper takes to be exact.
    """

    def __init__(self, terms: Sequence[Term], start: Array) -> None:
        self.reduction = 1e-4
        self.terms, self.x = terms, start
        self.outputs = [term.forward(start) for term in terms]
        self._multipliers = [np.zeros_like(output) for output in self.outputs]
        self._target = self._gram(start)

    def _gram(self, x: Array) -> Array:
        """Qx = Σ Lᵢ†Lᵢx."""
        return np.sum([x if t.parseval else t.adjoint(t.forward(x)) for t in self.terms], axis=0)

    def step(self) -> None:
        """Steps 5 to 10 of the algorithm."""
        self.x = conjugate_gradients(self._gram, self._target, self.x, 100, self.reduction)
        self.outputs = [term.forward(self.x) for term in self.terms]
        self._target = np.zeros_like(self.x)
        for term, output, z in zip(self.terms, self.outputs, self._multipliers, strict=True):
            nearest = term.prox(output + z)
            z += output - nearest
            self._target += term.adjoint(nearest - z)

    def state(self) -> State:
        """All that the next step depends on."""
        multipliers = {f"multiplier{i}": one for i, one in enumerate(self._multipliers)}
        return multipliers | {"x": self.x, "target": self._target}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        self.x, self._target = state["x"], state["target"]
        self._multipliers = [state[f"multiplier{i}"].copy() for i in range(len(self.terms))]
