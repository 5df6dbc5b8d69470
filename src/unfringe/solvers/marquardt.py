"""Levenberg-Marquardt for a few parameters.

SciPy's `least_squares` takes longer to import than a companion search takes to run.
"""

from collections.abc import Callable

import numpy as np

from unfringe.model.types import Array

#: The residuals at a point, and a function that gives their Jacobian there.
Residuals = Callable[[Array], tuple[Array, Callable[[], Array]]]


def least_squares(
    function: Residuals, start: Array, iterations: int = 40, tolerance: float = 1e-5
) -> tuple[Array, float]:
    """The point of least ‖residuals‖² and that value. The parameters should be of like scale."""
    x, damping = start, 1e-3
    residuals, jacobian = function(x)
    value = float(residuals @ residuals)
    for _ in range(iterations if len(x) else 0):
        slopes = jacobian()
        normal, gradient = slopes.T @ slopes, residuals @ slopes
        diagonal = np.diag(normal.diagonal() + 1e-3 * normal.diagonal().mean() + 1e-30)
        for _ in range(8):
            trial = x - np.linalg.solve(normal + damping * diagonal, gradient)
            new_residuals, new_jacobian = function(trial)
            if (new_value := float(new_residuals @ new_residuals)) <= value:
                break
            damping = max(10 * damping, 1e-3)
        else:
            break
        gain, damping = value - new_value, max(damping / 10, 1e-9)
        x, value, residuals, jacobian = trial, new_value, new_residuals, new_jacobian
        if gain < tolerance * value and damping < 1e-3:
            break
    return x, value
