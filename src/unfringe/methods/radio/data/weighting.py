"""Uniform and Briggs weights (Briggs 1995)."""

from dataclasses import dataclass

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


def _cells(data: Visibilities, grid: Grid) -> Array:
    """The cells are WSClean's: (u, v) is folded onto v ≥ 0, and the origin is a cell's corner."""
    (rows, columns), scale = grid.shape, np.where(data.v < 0, -grid.pixel, grid.pixel)
    row = np.floor(data.v * scale * rows).astype(int) % rows
    return row * columns + np.floor(data.u * scale * columns).astype(int) % columns


def weight_density(data: Visibilities, grid: Grid) -> Array:
    """Natural weight in each Fourier cell of the grid."""
    return np.bincount(_cells(data, grid), data.weight, grid.shape[0] * grid.shape[1])


def filled_cells(data: Visibilities, grid: Grid) -> Array:
    """Which Fourier cells of the half plane v ≥ 0 hold data."""
    filled = np.zeros(grid.shape, bool)
    filled.reshape(-1)[_cells(data, grid)] = True
    return filled[: grid.shape[0] // 2].copy()


@dataclass(frozen=True, eq=False)
class DensityWeights:
    """The factor on the natural weight in each Fourier cell; None for natural weighting."""

    grid: Grid
    factors: Array | None = None

    @classmethod
    def from_density(cls, grid: Grid, density: Array, robust: float | None) -> "DensityWeights":
        """Briggs weights, or uniform ones if `robust` is None. The total weight is kept."""
        if robust is None:
            factors = 1 / np.where(density > 0, density, np.inf)
        else:
            factors = 1 / (
                1 + density * (5 * 10**-robust) ** 2 * density.sum() / (density @ density)
            )
        return cls(grid, factors * density.sum() / (factors @ density))

    def __bool__(self) -> bool:
        return self.factors is not None

    def of(self, data: Visibilities) -> Array:
        """The factor for each visibility."""
        return np.ones(len(data)) if self.factors is None else self.factors[_cells(data, self.grid)]
