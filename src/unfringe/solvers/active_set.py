"""Non-negative quadratic programs by the active-set method of Lawson and Hanson (1974).

It ends at the exact optimum however ill-conditioned the problem is, which first-order methods do
not. It is written here because SciPy's `nnls` cannot start from an earlier solution.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel


@kernel
def _solve_lower(factor: Array, count: int, vector: Array) -> None:
    """vector ← R⁻ᵀ vector."""
    for i in range(count):
        vector[i] = value = vector[i] / factor[i, i]
        row, rest = factor[i, i + 1 : count], vector[i + 1 : count]
        for j in range(row.size):
            rest[j] -= value * row[j]


@kernel
def _solve_upper(factor: Array, count: int, vector: Array) -> None:
    """vector ← R⁻¹ vector."""
    for i in range(count - 1, -1, -1):
        row, rest, total = factor[i, i + 1 : count], vector[i + 1 : count], 0.0
        for j in range(row.size):
            total += row[j] * rest[j]
        vector[i] = (vector[i] - total) / factor[i, i]


@kernel
def _delete(factor: Array, count: int, column: int) -> None:
    """Take a column out of R, and make it triangular again by Givens rotations."""
    for i in range(count):
        row = factor[i, max(column, i - 1) : count]
        for j in range(row.size - 1):
            row[j] = row[j + 1]
    for i in range(column, count - 1):
        upper, lower = factor[i, i : count - 1], factor[i + 1, i : count - 1]
        size = np.hypot(upper[0], lower[0])
        cos, sin = upper[0] / size, lower[0] / size
        for j in range(upper.size):
            a, b = upper[j], lower[j]
            upper[j], lower[j] = cos * a + sin * b, cos * b - sin * a


@kernel
def _exchange(
    gram: Array, descent: Array, x: Array, free: Array, slack: Array, factor: Array, active: Array
) -> None:
    """`active` lists the unknowns of R in `factor`, followed by −1."""
    size, count = len(x), int((active >= 0).sum())
    idle, vector, step = np.ones(size, np.bool_), np.empty(size), np.zeros(size)
    for k in range(count):
        idle[active[k]] = False
    for _ in range(6 * size):
        for k in range(count):
            vector[k] = descent[active[k]]
        _solve_lower(factor, count, vector)
        _solve_upper(factor, count, vector)
        length, blocking = 1.0, -1
        for k in range(count):
            if not free[active[k]] and x[active[k]] + length * vector[k] < 0:
                length, blocking = -x[active[k]] / vector[k], k
        for k in range(count):
            i = active[k]
            step[i] = length * vector[k]
            x[i] += step[i]
            descent[i] *= 1 - length
        best, entering = 1.0, -1
        for i in range(size):
            if idle[i]:
                row, total = gram[i], 0.0
                for j in range(size):
                    total += row[j] * step[j]
                descent[i] -= total
                if descent[i] > best * slack[i]:
                    best, entering = descent[i] / slack[i], i
        if blocking >= 0:
            leaving = active[blocking]
            x[leaving] = step[leaving] = 0.0
            idle[leaving] = True
            _delete(factor, count, blocking)
            count -= 1
            for k in range(blocking, count):
                active[k] = active[k + 1]
        elif entering < 0:
            return
        else:
            for k in range(count):
                vector[k] = gram[entering, active[k]]
            _solve_lower(factor, count, vector)
            pivot = gram[entering, entering]
            for k in range(count):
                factor[k, count] = vector[k]
                pivot -= vector[k] ** 2
            factor[count, count] = np.sqrt(max(pivot, 1e-13 * gram[entering, entering]))
            active[count], idle[entering] = entering, False
            count += 1


def solve_nonnegative(
    gram: Array, descent: Array, start: Array, free: Array, slack: Array, ridge: float
) -> Array:
    """The x that minimises ½dᵀGd − gᵀd, where d = x − start, with x ≥ 0 except where `free`.

    Args:
        gram, descent: G, which is changed, and g.
        slack: An unknown stays at zero unless its slope downhill is steeper than this.
        ridge: The relative error of G. Its diagonal is raised by that much, or as far as is
            needed to make it positive definite, which shortens the step and biases no fixed point.
    """
    chosen = np.flatnonzero((start > 0) | free)
    diagonal = gram.diagonal().copy()
    while True:
        np.fill_diagonal(gram, diagonal * (1 + ridge) + np.finfo(float).tiny)
        lower, failed = dpotrf(gram[np.ix_(chosen, chosen)].T, lower=True, overwrite_a=True)
        if not failed or ridge > 1:
            break
        ridge *= 30
    factor, active = np.zeros_like(gram), np.full(len(start), -1)
    factor[: len(chosen), : len(chosen)], active[: len(chosen)] = lower.T, chosen
    x = start.copy()
    _exchange(gram, descent.copy(), x, free, slack, factor, active)
    return x
