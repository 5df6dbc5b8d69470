"""A user's matrix or SciPy LinearOperator as the solvers see it, and the power method."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from unfringe.model.types import Array, Map


class Linear:
    """A, either all real or all complex.

    Args:
        stack: Make a complex A real, for a real x, by stacking its real and imaginary rows.

    Attributes:
        matrix: A itself if it is a dense array.
    """

    def __init__(self, operator: Any, stack: bool = False) -> None:
        dense = isinstance(operator, np.ndarray)
        self.matrix: Array | None = (stacked(operator) if stack else operator) if dense else None
        self._operator, self._stack = None if dense else aslinearoperator(operator), stack
        self.shape = ((1 + stack) * operator.shape[0], operator.shape[1])
        self._columns: dict[int, Array] = {}

    def forward(self, x: Array) -> Array:
        """The data Ax of the unknowns x."""
        if self._operator is None:
            return self.matrix @ x
        return stacked(self._operator.matvec(x)) if self._stack else self._operator.matvec(x)

    def adjoint(self, values: Array) -> Array:
        """The back-projection A*y of the data y."""
        if self._operator is None:
            return (values.conj() @ self.matrix).conj()
        if not self._stack:
            return self._operator.rmatvec(values)
        real, imaginary = np.split(values, 2)
        return self._operator.rmatvec(real + 1j * imaginary).real

    def columns(self, indices: Array | list[int]) -> Array:
        """Some columns of A."""
        if self.matrix is not None:
            return self.matrix[:, indices]
        for index in set(map(int, indices)) - set(self._columns):
            self._columns[index] = self.forward(np.eye(1, self.shape[1], index)[0])
        return (
            np.array([self._columns[int(index)] for index in indices]).reshape(-1, self.shape[0]).T
        )

    @cached_property
    def norm(self) -> float:
        """‖A‖ by the power method, with a margin because that approaches from below."""
        start = np.random.default_rng(0).standard_normal(self.shape[1])
        size, _ = power_method(lambda x: self.adjoint(self.forward(x)), start, 30, 0.01)
        return 1.1 * size.item() ** 0.5


def power_method(
    product: Map, start: Array, steps: int, tolerance: float = 0.0, axes: tuple | None = None
) -> tuple[Array, Array]:
    """The top eigenvalue, from below, and its unit vector. Axes not in `axes` are a batch."""

    def length(vector: Array) -> Array:
        return np.sqrt((np.abs(vector) ** 2).sum(axis=axes, keepdims=True))

    vector, size = start, length(start)
    for step in range(steps):
        unit = vector / np.maximum(size, np.finfo(size.dtype).tiny)
        vector = product(unit)
        last, size = size, length(vector)
        if step and np.all(np.abs(size - last) < tolerance * size):
            break
    return size, unit


def stacked(values: Array) -> Array:
    """Real parts, then imaginary parts, along the first axis."""
    return np.concatenate([values.real, values.imag])
