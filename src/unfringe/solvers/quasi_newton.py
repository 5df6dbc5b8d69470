"""Limited-memory BFGS with a backtracking line search.

It is written here because SciPy's L-BFGS-B spends many times longer on its own book-keeping
than an imaging objective takes to evaluate.
"""

import numpy as np

from unfringe.model.types import Array, Objective, State
from unfringe.operators.compiled import kernel

#: Pairs of steps and changes of gradient that are kept (Nocedal & Wright advise 3 to 20).
_MEMORY = 8
#: Iterations in one step, over which the gain is measured.
WINDOW = 10


@kernel
def _direction(
    gradient: Array, steps: Array, changes: Array, curvatures: Array, stored: int
) -> Array:
    """−H·gradient by the two-loop recursion, from ring buffers of `stored` pairs so far."""
    direction, size = -gradient, len(steps)
    factors = np.zeros(size)
    for age in range(min(stored, size)):
        k = (stored - 1 - age) % size
        total = 0.0
        for i in range(direction.size):
            total += steps[k, i] * direction[i]
        factors[k] = factor = total / curvatures[k]
        for i in range(direction.size):
            direction[i] -= factor * changes[k, i]
    k, total = (stored - 1) % size, 0.0
    for i in range(direction.size):
        total += changes[k, i] ** 2
    scale = curvatures[k] / total
    for i in range(direction.size):
        direction[i] *= scale
    for age in range(min(stored, size) - 1, -1, -1):
        k, total = (stored - 1 - age) % size, 0.0
        for i in range(direction.size):
            total += changes[k, i] * direction[i]
        factor = factors[k] - total / curvatures[k]
        for i in range(direction.size):
            direction[i] += factor * steps[k, i]
    return direction


class Lbfgs:
    """Descends until ten iterations gain less than `tolerance` of the value."""

    def __init__(
        self, objective: Objective, start: Array, iterations: int, tolerance: float
    ) -> None:
        self.objective, self.iterations, self.tolerance = objective, iterations, tolerance
        self.x, self.done, self.stored, self.converged = start.astype(float), 0, 0, False
        self.value, self.gradient = self._evaluate(self.x)
        self.values, self.curvatures = np.array([self.value]), np.zeros(_MEMORY)
        self.steps, self.changes = np.zeros((2, _MEMORY, start.size))

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        value, gradient = self.objective(point)
        return value, gradient.astype(float, copy=False).ravel()

    def _iterate(self) -> None:
        x, value, gradient = self.x, self.value, self.gradient
        if self.stored:
            step = _direction(gradient, self.steps, self.changes, self.curvatures, int(self.stored))
        else:
            step = gradient * (-0.01 * np.linalg.norm(x) / (np.linalg.norm(gradient) or 1))
        for _ in range(12):
            trial, slope = x + step.reshape(x.shape), float(gradient @ step)
            new_value, new_gradient = self._evaluate(trial)
            if new_value < value and new_value <= value + 1e-4 * slope:  # Armijo's condition
                break
            guess = -slope / (2 * (new_value - value - slope)) if new_value > value + slope else 0
            step = step * min(max(guess, 0.1), 0.5)
        else:  # if not even the gradient leads down, this is the minimum, to rounding
            self.converged, self.stored = not self.stored, 0
            return
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            slot = self.stored % _MEMORY
            self.steps[slot], self.changes[slot], self.curvatures[slot] = step, change, curvature
            self.stored += 1
        self.x, self.value, self.gradient = trial, new_value, new_gradient
        self.values = np.append(self.values[-2 * WINDOW :], new_value)
        if len(self.values) > 2 * WINDOW:
            self.converged = self.values[WINDOW] - new_value < self.tolerance * abs(new_value)

    @property
    def finished(self) -> bool:
        """Whether it has converged, or has used up its iterations."""
        return bool(self.converged or self.done >= self.iterations)

    def step(self) -> bool:
        """Up to ten iterations; returns `finished`."""
        for _ in range(WINDOW):
            if not self.finished:
                self._iterate()
                self.done += 1
        return self.finished

    def state(self) -> State:
        """All that changes; once it has finished, only the answer."""
        names = ["x", "value", "done", "converged"]
        if not self.finished:
            names += ["gradient", "values", "stored", "steps", "changes", "curvatures"]
        return {name: np.array(getattr(self, name)) for name in names}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        vars(self).update({name: state[name].copy()[()] for name in state.keys() & vars(self)})


def minimise(objective: Objective, start: Array, iterations: int, tolerance: float) -> Lbfgs:
    """The solver once it has finished: see its `x`, `value` and `converged`."""
    solver = Lbfgs(objective, start, iterations, tolerance)
    while not solver.step():
        pass
    return solver
