"""Uniform and Briggs weights (Briggs 1995), and a Gaussian taper."""

from dataclasses import dataclass

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.result import Beam
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.model.units import to_radians
from unfringe.model.visibilities import Visibilities

#: A taper stops here, so that a field with only long baselines keeps a weight to divide by.
_LEAST_TAPER = 1e-12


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


def asked_beam(settings: Settings, name: str) -> Beam | None:
    """The Gaussian that this option gives, if it is set."""
    if not (text := getattr(settings, name)):
        return None
    parts = text.split(",") if text.count(",") == 2 else [text, text, "0"]
    angle = parts[2] + "deg" * (not parts[2].strip()[-1:].isalpha())
    major, minor, turn = map(to_radians, (*parts[:2], angle))
    if not major >= minor > 0:
        raise UnfringeError(
            f"cannot use --{name} {text}; give one width, or both as in 3mas,1mas,20deg"
        )
    return Beam(major, minor, turn % np.pi)


def tapered(data: Visibilities, taper: Beam | None) -> Array:
    """The transform of this Gaussian at each visibility; ones if there is none."""
    if taper is None:
        return np.ones(len(data))
    sine, cosine = np.sin(taper.angle), np.cos(taper.angle)
    along, across = data.u * sine + data.v * cosine, data.u * cosine - data.v * sine
    squares = (taper.major * along) ** 2 + (taper.minor * across) ** 2
    return np.maximum(np.exp(-(np.pi**2) * squares / np.log(16)), _LEAST_TAPER)


@dataclass(frozen=True, eq=False)
class DensityWeights:
    """The factor on the natural weight in each Fourier cell, if any, and then a taper."""

    grid: Grid
    factors: Array | None = None
    taper: Beam | None = None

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
        return self.factors is not None or self.taper is not None

    def of(self, data: Visibilities) -> Array:
        """The factor for each visibility."""
        taper = tapered(data, self.taper)
        return taper if self.factors is None else taper * self.factors[_cells(data, self.grid)]
