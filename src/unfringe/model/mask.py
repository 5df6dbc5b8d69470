"""Where a user allows emission: an image or a cube, or regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unfringe.model.celestial import direction_cosines, sky_places
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation
from unfringe.model.projection import Projection, channel_widths, in_frame, overlaps
from unfringe.model.types import Array

#: A plane counts for a channel if it covers this part of the narrower of the two; less is a sliver.
_OVERLAP = 0.1


def _world(grid: Grid, seen: Observation, region: Any) -> Any:
    """The grid's WCS. ICRS and J2000 count as one, so it takes whichever the region has."""
    from astropy.wcs import WCS

    frame = (region.vertices if hasattr(region, "vertices") else region.center).frame.name.upper()
    world, step = WCS(naxis=2), np.degrees(grid.pixel)
    world.wcs.ctype, world.wcs.cdelt = ["RA---SIN", "DEC--SIN"], [-step, step]
    world.wcs.crval = np.degrees(seen.centre or (0, 0))
    world.wcs.crpix = np.array(grid.shape[::-1]) // 2 + 1
    world.wcs.radesys = frame if seen.epoch == 2000 and frame in ("ICRS", "FK5") else seen.frame
    if world.wcs.radesys != "ICRS":
        world.wcs.equinox = seen.epoch
    return world


def _drawn(region: Any, grid: Grid, seen: Observation) -> Array:
    """The pixels whose middles lie in a region; or the nearest one, if it is smaller than that."""
    from regions import PixCoord, PixelRegion

    if not isinstance(region, PixelRegion):
        region = region.to_pixel(_world(grid, seen, region))
    region, (rows, columns) = region.copy(meta={}), np.indices(grid.shape)
    inside = np.array(region.contains(PixCoord(columns, rows)), bool)
    if inside.any() or not hasattr(region, "center") or region.area > 2:
        return inside
    return (rows == np.rint(region.center.y)) & (columns == np.rint(region.center.x))


@dataclass(frozen=True, eq=False)
class Mask:
    """Either `planes` or `regions`.

    Attributes:
        planes: True where emission is allowed, with the axes plane, row, column.
        projection: Of those planes; without one they must have the shape of the grid.
        frequencies: Of the planes of a cube, in hertz in the spectral frame `frame`.
        regions: Of the package `regions`, in the order of their file.
        notes: What the user should know.
    """

    name: str
    planes: Array | None = None
    projection: Projection | None = None
    frequencies: Array | None = None
    frame: str = ""
    regions: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()

    def _of_regions(self, grid: Grid, seen: Observation) -> Array:
        """Those marked for exclusion are cut from the others, or else from the whole field."""
        wanted, barred = np.zeros((2, *grid.shape), bool)
        included = [bool(one.meta.get("include", True)) for one in self.regions]
        for region, include in zip(self.regions, included, strict=True):
            (wanted if include else barred)[_drawn(region, grid, seen)] = True
        return (wanted | (not any(included))) & ~barred

    def _regridded(self, planes: Array, grid: Grid, seen: Observation) -> Array:
        if (own := self.projection) is None:
            if planes.shape[1:] != grid.shape:
                raise UnfringeError(
                    f"{self.name}: it has no sky coordinates, and not the image's {grid.shape[1]} "
                    f"× {grid.shape[0]} pixels; add a WCS, or pass --size to match"
                )
            return planes
        centre = own.centre_for(seen)
        index, inside = own.nearest(
            own.pixel_of(sky_places(*np.meshgrid(grid.east, grid.north), centre))
        )
        made = planes[:, *index] & inside
        if own.area < grid.pixel**2 / 2 and planes.any():  # an island may lie between our pixels
            rows, columns = np.nonzero(planes.any(axis=0))
            east, north = direction_cosines(own.places(rows, columns), centre)
            at = np.rint(np.array([north, -east]) / grid.pixel) + np.array(grid.shape)[:, None] // 2
            kept = ((at >= 0) & (at < np.array(grid.shape)[:, None])).all(axis=0)
            for plane, source in zip(made, planes, strict=True):
                plane[*at[:, kept & source[rows, columns]].astype(int)] = True
        return made

    def _in_channels(self, planes: Array, seen: Observation, channels: Array) -> Array:
        assert self.frequencies is not None
        own, channels = channel_widths(self.frequencies), in_frame(channels, self.frame, seen)
        widths = channel_widths(channels)
        least = _OVERLAP * np.minimum(own / np.maximum(widths, 1e-9)[:, None], 1)
        shared = overlaps(self.frequencies, own, channels, widths) > least
        if not shared.any():
            raise UnfringeError(
                f"{self.name}: its planes, from {self.frequencies.min() / 1e9:.9g} to "
                f"{self.frequencies.max() / 1e9:.9g} GHz, cover no channel of the data; give a "
                "mask of this line, or of one plane"
            )
        return np.array([planes[some].any(axis=0) for some in shared])

    def on(self, grid: Grid, seen: Observation, channels: Array | None = None) -> Array:
        """True where emission is allowed, on a grid about the observation's centre.

        Args:
            channels: The frequencies of a cube, for which the mask gains a first axis. A channel
                beyond the planes of a mask's cube is empty. Without them its planes are joined.
        """
        if self.planes is None:
            made = self._of_regions(grid, seen)[None]
        elif channels is None or self.frequencies is None:
            made = self._regridded(self.planes.max(axis=0, keepdims=True), grid, seen)
        else:
            made = self._regridded(self._in_channels(self.planes, seen, channels), grid, seen)
        if not made.any():
            raise UnfringeError(
                f"{self.name}: the mask leaves no pixel of the image; check its coordinates, or "
                "raise --size"
            )
        return made[0] if channels is None else np.broadcast_to(made, (len(channels), *grid.shape))
