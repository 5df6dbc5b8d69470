"""The primary beam, whose width goes as the wavelength."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from unfringe.model.grid import Grid
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED


@dataclass(frozen=True, eq=False)
class PrimaryBeam:
    """B(r, ν) = B₁(r·ν/ν₁), from an image B₁ about the place that the dishes point at.

    Attributes:
        pixel: The side of that image's pixels at the reference frequency ν₀.
        centre: Where the dishes point, east and north of the middle of the grid.
    """

    grid: Grid
    image: Array
    pixel: float
    centre: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(
        cls, sky: Sky, grid: Grid, frequency: float, centre: tuple[float, float] = (0.0, 0.0)
    ) -> "PrimaryBeam":
        """ν₁ is the frequency that the image states, or else ν₀. A cube gives its nearest plane."""
        cube, pixel = sky.image.real.reshape(-1, *sky.image.shape[-2:]), sky.pixel
        pixel = pixel or grid.field / max(cube.shape[1:])
        image = cube.mean(axis=0)
        if sky.wavelengths is not None and frequency:
            nearest = np.abs(np.log(sky.wavelengths * frequency / LIGHT_SPEED)).argmin()
            image, pixel = cube[nearest], pixel * LIGHT_SPEED / sky.wavelengths[nearest] / frequency
        return cls(grid, image, pixel, centre)

    @property
    def reach(self) -> float:
        """How far east or north of its centre it is above zero, at ν₀."""
        places = np.argwhere(self.image > 0) - np.array(self.image.shape) // 2
        return float(np.abs(places).max(initial=0) + 1) * self.pixel

    def at(self, east: Array, north: Array, t: float) -> Array:
        """B at these offsets, for t = ln(ν/ν₀). It is zero wherever it is unknown at ν₀."""
        shape, inside = self.image.shape, np.ones(np.broadcast(east, north).shape, bool)
        places, east, north = [], east - self.centre[0], north - self.centre[1]
        for side, offset in zip(shape, (north / self.pixel, -east / self.pixel), strict=True):
            inside &= np.abs(side // 2 + offset - (side - 1) / 2) <= side / 2
            places.append(side // 2 + offset * np.exp(t))
        return inside * map_coordinates(
            self.image, np.broadcast_arrays(*places), order=1, mode="nearest"
        )

    def on_grid(self, t: float) -> Array:
        """B of every pixel."""
        return self.at(self.grid.east, self.grid.north[:, None], t)
