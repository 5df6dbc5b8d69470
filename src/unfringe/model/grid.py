"""The pixel grids that images live on."""

from dataclasses import dataclass

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array


@dataclass(frozen=True)
class Grid:
    """Square pixels on the sky: rows go north, columns go west, the centre is at size // 2.

    Attributes:
        shape: Rows (declination) and columns (right ascension).
        pixel: Side of a pixel in radians.
    """

    shape: tuple[int, int]
    pixel: float

    def __post_init__(self) -> None:
        if not (np.isfinite(self.pixel) and self.pixel > 0):
            raise UnfringeError("the pixel size must be a positive angle, as in --pixel 0.5mas")

    @property
    def east(self) -> Array:
        """Offset of each column to the east (α), in radians."""
        return (self.shape[1] // 2 - np.arange(self.shape[1])) * self.pixel

    @property
    def north(self) -> Array:
        """Offset of each row to the north (δ), in radians."""
        return (np.arange(self.shape[0]) - self.shape[0] // 2) * self.pixel

    @property
    def radius(self) -> Array:
        """Distance of each pixel from the centre, in radians."""
        return np.hypot(self.north[:, None], self.east)

    @property
    def field(self) -> float:
        """Length of the longer side, in radians."""
        return max(self.shape) * self.pixel

    @property
    def corner(self) -> float:
        """Distance of a corner from the centre, in radians."""
        return float(np.hypot(*self.shape)) / 2 * self.pixel

    def w_phase(self, w: Array | None, weight: Array | None = None) -> float:
        """The rms angle through which the w-term turns the phase of a corner, in radians."""
        if w is None:
            return 0.0
        return np.pi * self.corner**2 * float(np.average(np.square(w), weights=weight)) ** 0.5


@dataclass(frozen=True, eq=False)
class Window:
    """The box that a sensor array images, in the unit of the sensor positions.

    Attributes:
        axes: Evenly spaced coordinates along x, y and, in three dimensions, z.
    """

    axes: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of an image: (z,) y, x."""
        return tuple(len(axis) for axis in reversed(self.axes))

    @property
    def points(self) -> Array:
        """Coordinates of every cell, one to a row, in the order of the flattened image."""
        mesh = np.meshgrid(*reversed(self.axes), indexing="ij")
        return np.stack([part.ravel() for part in reversed(mesh)], axis=1)
