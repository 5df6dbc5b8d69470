"""Where the pixels of a user's image lie on the sky."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unfringe.model.celestial import astropy_frame, phase_centre
from unfringe.model.doppler import FRAMES, doppler_factor
from unfringe.model.observation import Observation
from unfringe.model.types import Array

#: Astropy's frames, by the type of an axis of longitude other than RA.
LONGITUDES = {"GLON": "galactic", "SLON": "supergalactic", "ELON": "barycentricmeanecliptic"}


@dataclass(frozen=True, eq=False)
class Projection:
    """The celestial axes of an image, which are its first two.

    Attributes:
        cards: Their FITS keywords.
        shape: Rows and columns.
        system, epoch: The frame and the equinox of RA and Dec.
    """

    cards: dict[str, Any]
    shape: tuple[int, ...]
    system: str
    epoch: float

    @cached_property
    def world(self) -> Any:
        """Astropy's WCS."""
        from astropy.io import fits
        from astropy.wcs import WCS

        world = WCS(fits.Header(self.cards))
        world.wcs.set()
        return world

    @property
    def frame(self) -> Any:
        """Astropy's frame, or its name."""
        return LONGITUDES.get(self.world.wcs.lngtyp) or astropy_frame(self.system, self.epoch)

    @property
    def area(self) -> float:
        """Of a pixel, in steradians."""
        return float(abs(np.linalg.det(np.radians(self.world.pixel_scale_matrix))))

    def places(self, rows: Any, columns: Any) -> Any:
        """As a `SkyCoord`."""
        from astropy.coordinates import SkyCoord

        angles = self.world.all_pix2world(columns, rows, 0)
        longitude, latitude = angles[self.world.wcs.lng], angles[self.world.wcs.lat]
        return SkyCoord(longitude, latitude, unit="deg", frame=self.frame)

    def pixel_of(self, place: Any) -> Array:
        """The row and the column of each place in a `SkyCoord`."""
        there = place.transform_to(self.frame, merge_attributes=False).spherical
        angles = (there.lon.deg, there.lat.deg)[:: -1 if self.world.wcs.lng else 1]
        return np.array(self.world.wcs_world2pix(*angles, 0), float)[::-1]

    def nearest(self, pixels: Array) -> tuple[tuple[Array, Array], Array]:
        """An index for these rows and columns, and which of them lie in the image."""
        rows, columns = np.rint(np.nan_to_num(pixels, nan=-1).clip(-1, max(self.shape))).astype(int)
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return (rows * inside, columns * inside), inside

    def centre_for(self, seen: Observation) -> Any:
        """The phase centre. Data that state none are taken to share the image's middle."""
        return phase_centre(seen) if seen.centre else self.places(*np.array(self.shape) // 2).icrs


def in_frame(frequencies: Array, frame: str, seen: Observation) -> Array:
    """The data's frequencies in an image's spectral frame, if both frames and a date are known."""
    known = {frame, seen.spectral_frame} <= set(FRAMES) and seen.centre
    if frame == seen.spectral_frame or not (known and seen.start):
        return frequencies
    return frequencies * doppler_factor(seen, frame, np.array([seen.start]))


def channel_widths(frequencies: Array) -> Array:
    """The step from each of these channels to its nearest neighbour; zero for one alone."""
    gaps = np.abs(np.diff(frequencies))
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return np.where(np.isfinite(widths), widths, 0)


def overlaps(planes: Array, plane_widths: Array, channels: Array, widths: Array) -> Array:
    """The part of each channel (rows) that each plane (columns) covers."""
    widths = np.maximum(widths, 1e-3 * plane_widths.min())[:, None]
    top = np.minimum(channels[:, None] + widths / 2, planes + plane_widths / 2)
    return (top - np.maximum(channels[:, None] - widths / 2, planes - plane_widths / 2)).clip(
        0
    ) / widths
