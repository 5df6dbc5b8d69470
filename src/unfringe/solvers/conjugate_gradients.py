"""Plain conjugate gradients, as the papers' own algorithms use it."""

import numpy as np

from unfringe.model.types import Array, Map


def conjugate_gradients(
    product: Map, target: Array, start: Array, steps: int, reduction: float, floor: float = 0.0
) -> Array:
    """Solve product(x) = target until the residual of `start` has shrunk by `reduction`.

    It also stops at a residual of `floor`. SciPy's version measures the residual against the
    target, which a warm start makes too loose.
    """
    x = start.copy()
    residual = target - product(x)
    direction = residual.copy()
    energy = np.vdot(residual, residual)
    enough = max(energy * reduction**2, floor**2)
    for _ in range(steps):
        if energy <= enough:
            break
        pushed = product(direction)
        length = energy / np.vdot(direction, pushed)
        x += length * direction
        residual -= length * pushed
        last, energy = energy, np.vdot(residual, residual)
        direction = residual + energy / last * direction
    return x
