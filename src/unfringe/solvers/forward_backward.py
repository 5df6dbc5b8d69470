"""Forward-backward splitting (ISTA), its accelerated form (FISTA), and its dual form."""

from collections.abc import Callable

import numpy as np

from unfringe.model.types import Array, Map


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

    def run(self, iterations: int, tolerance: float = 0.0) -> bool:
        """Iterate until a step is within `tolerance` of ‖x‖; returns whether that happened."""
        for _ in range(iterations):
            length = self.step()
            if tolerance and length <= tolerance * np.linalg.norm(self.x):
                return True
        return False


def largest_eigenvalue(
    product: Map, start: Array, iterations: int, axes: tuple[int, ...] | None = None
) -> tuple[Array, Array]:
    """The power method: the top eigenvalue, from below, and its vector. Other axes are a batch."""
    vector = start
    for _ in range(iterations + 1):
        size = np.sqrt((np.abs(vector) ** 2).sum(axis=axes, keepdims=True))
        unit = vector / np.maximum(size, np.finfo(size.dtype).tiny)
        vector = product(unit)
    return np.sqrt((np.abs(vector) ** 2).sum(axis=axes, keepdims=True)), unit


class DualProx:
    """prox of g(Lx) + ι_C(x) by dual forward-backward (Combettes, Dũng & Vũ 2010).

    The dual variable is kept from call to call, so a few iterations are enough inside a solver.

    Args:
        primal: (v, q) ↦ the projection of v − Lᵀq onto C.
        forward: L, scaled by the dual step (below 2 / ‖L‖²).
        project_dual: The prox of g's conjugate; for a norm, the projection onto its dual ball.
    """

    def __init__(
        self,
        primal: Callable[[Array, Array], Array],
        forward: Map,
        project_dual: Map,
        dual: Array,
        iterations: int,
    ) -> None:
        self.primal, self.forward, self.project_dual = primal, forward, project_dual
        self.dual, self.iterations = dual, iterations

    def __call__(self, point: Array) -> Array:
        for _ in range(self.iterations):
            self.dual = self.project_dual(self.dual + self.forward(self.primal(point, self.dual)))
        return self.primal(point, self.dual)
