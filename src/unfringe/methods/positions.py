"""From offsets in an image to places on the sky."""

import numpy as np

from unfringe.model.types import Array


def sky_positions(east: Array, north: Array, centre: tuple[float, float]) -> list[Array]:
    """Right ascension and declination in degrees, for direction cosines about this centre."""
    # The SIN projection, written out: astropy.wcs takes longer to load than a small image to make.
    with np.errstate(invalid="ignore"):
        towards = np.sqrt(1 - east**2 - north**2)
    sine, cosine = np.sin(centre[1]), np.cos(centre[1])
    across, up = towards * cosine - north * sine, towards * sine + north * cosine
    ra, dec = centre[0] + np.arctan2(east, across), np.arctan2(up, np.hypot(east, across))
    return [np.degrees(ra) % 360, np.degrees(dec)]
