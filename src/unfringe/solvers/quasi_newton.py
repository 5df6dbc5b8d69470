"""Limited-memory BFGS with a backtracking line search.

It is written here because SciPy's L-BFGS-B spends many times longer on its own book-keeping
than an imaging objective takes to evaluate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfringe.model.types import Array, Objective
from unfringe.operators.compiled import kernel

_MEMORY = 8
_WINDOW = 10


class Minimum(NamedTuple):
    """Where a descent ended."""

    x: Array
    value: float
    converged: bool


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


def minimise(
    objective: Objective,
    start: Array,
    iterations: int,
    tolerance: float,
    stop: Callable[[], bool] = bool,
    watch: Callable[[Array], object] = id,
) -> Minimum:
    """Descend until ten iterations gain less than `tolerance` of the value, or `stop()` is true.

    `watch` is shown the point after every tenth iteration.
    """
    shape, x = start.shape, start.astype(float).ravel()

    def evaluate(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point.reshape(shape))
        return value, gradient.astype(float, copy=False).ravel()

    value, gradient = evaluate(x)
    steps, changes = np.empty((2, _MEMORY, x.size))
    curvatures, stored, values = np.empty(_MEMORY), 0, [value]
    for _ in range(iterations):
        if stop():
            break
        if stored:
            direction = _direction(gradient, steps, changes, curvatures, stored)
        else:
            direction = gradient * (-0.01 * np.linalg.norm(x) / (np.linalg.norm(gradient) or 1))
        length = 1.0
        for _ in range(12):
            step = length * direction
            trial = x + step
            slope = float(gradient @ step)
            new_value, new_gradient = evaluate(trial)
            if new_value < value and new_value <= value + 1e-4 * slope:
                break
            guess = -slope / (2 * (new_value - value - slope)) if new_value > value + slope else 0
            length *= min(max(guess, 0.1), 0.5)
        else:
            if not stored:  # not even the gradient leads down: this is the minimum, to rounding
                return Minimum(x.reshape(shape), value, True)
            stored = 0
            continue
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            slot = stored % _MEMORY
            steps[slot], changes[slot], curvatures[slot] = step, change, curvature
            stored += 1
        x, value, gradient = trial, new_value, new_gradient
        values.append(value)
        if len(values) % _WINDOW == 1:
            watch(x.reshape(shape))
        if len(values) > 2 * _WINDOW and values[-_WINDOW - 1] - value < tolerance * abs(value):
            return Minimum(x.reshape(shape), value, True)
    return Minimum(x.reshape(shape), value, False)
