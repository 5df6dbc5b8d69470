"""From offsets in an image to places on the sky."""

import numpy as np
from astropy.wcs import WCS

from unfringe.model.types import Array


def sky_positions(east: Array, north: Array, centre: tuple[float, float]) -> list[Array]:
    """Right ascension and declination in degrees, for direction cosines about this centre."""
    wcs = WCS({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"})
    wcs.wcs.crval, wcs.wcs.lonpole = np.degrees(centre), 180
    return wcs.wcs_pix2world(np.degrees(east), np.degrees(north), 1)
