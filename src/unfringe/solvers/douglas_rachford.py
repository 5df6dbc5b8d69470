"""Douglas-Rachford splitting (Combettes & Pesquet 2011)."""

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.solvers.forward_backward import DualProx
from unfringe.solvers.state import Resumable


class DouglasRachford(Resumable):
    """Minimises f₁ + f₂ from their proximity operators. `x` is the estimate, on f₁'s domain."""

    saved = ("x", "steps", "_driver", "first")

    def __init__(self, first: DualProx, second: Map, start: Array) -> None:
        self.first, self.second = first, second
        self.x, self._driver, self.steps = start, start.copy(), 0

    def step(self) -> float:
        """One iteration; returns its change relative to the estimate."""
        self.steps += 1
        inner = self.second(self._driver)
        self._driver -= inner
        inner -= self._driver  # the reflection, made in place: the arrays may be very large
        self.x = self.first(inner)
        inner += self._driver
        inner -= self.x
        self._driver += self.x
        size = np.linalg.norm(self.x)
        return float(np.linalg.norm(inner) / size) if size else 1.0
