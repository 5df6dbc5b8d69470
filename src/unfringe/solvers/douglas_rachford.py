"""Douglas-Rachford splitting (Combettes & Pesquet 2011)."""

import numpy as np

from unfringe.model.types import Array, Map


class DouglasRachford:
    """Minimises f₁ + f₂ from their proximity operators. `x` is the estimate, on f₁'s domain."""

    def __init__(self, first: Map, second: Map, start: Array) -> None:
        self.first, self.second = first, second
        self.x = start
        self._driver = start.copy()

    def step(self) -> float:
        """One iteration; returns its change relative to the estimate."""
        inner = self.second(self._driver)
        self._driver -= inner
        inner -= self._driver  # the reflection, made in place: the arrays may be very large
        self.x = self.first(inner)
        inner += self._driver
        inner -= self.x
        self._driver += self.x
        size = np.linalg.norm(self.x)
        return float(np.linalg.norm(inner) / size) if size else 1.0
