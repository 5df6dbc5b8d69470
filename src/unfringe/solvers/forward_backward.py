"""Forward-backward splitting (ISTA), its accelerated form (FISTA), and its dual form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.priors.norms import Prior
from unfringe.solvers.state import Resumable


class ForwardBackward:
    """Minimises f(x) + g(x) by x ← prox(x − step·∇f(x)).

    Args:
        prox: Of step·g.
        step: At most 1 / (the Lipschitz constant of ∇f). An array has one for each of a batch.
        accelerate: Add Nesterov's momentum (Beck & Teboulle 2009), dropped whenever it points
            uphill (O'Donoghue & Candès 2015).
    """

    def __init__(
        self, gradient: Map, prox: Map, start: Array, step: float | Array, accelerate: bool = True
    ) -> None:
        self.gradient, self.prox, self.step_size, self.accelerate = gradient, prox, step, accelerate
        self.x = self._ahead = start
        self._age = 1.0

    def step(self) -> float:
        """One iteration. Returns the length of the proximal-gradient step, zero at the minimum."""
        new = self.prox(self._ahead - self.step_size * self.gradient(self._ahead))
        correction, move = new - self._ahead, new - self.x
        if self.accelerate and np.vdot(correction, move).real >= 0:
            last, self._age = self._age, (1 + (1 + 4 * self._age**2) ** 0.5) / 2
            self._ahead = new + (last - 1) / self._age * move
        else:
            self._age, self._ahead = 1.0, new
        self.x = new
        return float(np.vdot(correction, correction).real) ** 0.5


@dataclass
class DualProx(Resumable):
    """prox of step·g(Lx) + ι_C(x) by dual forward-backward (Combettes, Dũng & Vũ 2010).

    The dual variable q is kept from call to call, so a few iterations are enough inside a solver.

    Attributes:
        prior: g, a norm.
        forward: L, scaled by the dual step (below 2 / ‖L‖²).
        primal: (v, q) ↦ the projection of v − Lᵀq onto C.
    """

    prior: Prior
    step: float | Array
    forward: Map
    primal: Callable[[Array, Array], Array]
    dual: Array
    iterations: int = 1
    saved = ("dual",)

    def __call__(self, point: Array) -> Array:
        for _ in range(self.iterations):
            self.dual += self.forward(self.primal(point, self.dual))
            self.dual -= self.prior.prox(self.dual, self.step)  # Moreau's identity
        return self.primal(point, self.dual)
