"""A user's matrix or SciPy LinearOperator, as the basis-pursuit solvers see it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from unfringe.model.types import Array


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

    def forward(self, x: Array) -> Array:
        """Ax."""
        if self._operator is None:
            return self.matrix @ x
        return stacked(self._operator.matvec(x)) if self._stack else self._operator.matvec(x)

    def adjoint(self, values: Array) -> Array:
        """A*y."""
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
    def _columns(self) -> dict[int, Array]:
        return {}

    @cached_property
    def norm(self) -> float:
        """‖A‖ by the power method, with a margin because that approaches from below."""
        vector, size = np.random.default_rng(0).standard_normal(self.shape[1]), 0.0
        for _ in range(30):
            vector = self.adjoint(self.forward(vector / (np.linalg.norm(vector) or 1)))
            last, size = size, float(np.linalg.norm(vector))
            if size - last < 0.01 * size:
                break
        return 1.1 * size**0.5


def stacked(values: Array) -> Array:
    """Real parts, then imaginary parts, along the first axis."""
    return np.concatenate([values.real, values.imag])
