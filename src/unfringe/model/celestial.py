"""Between places on the sky and the direction cosines (l, m) about a phase centre."""

from typing import Any

import numpy as np

from unfringe.model.observation import Observation, Place
from unfringe.model.types import Array


def astropy_frame(frame: str, epoch: float) -> Any:
    """ICRS stands for J2000 too: they differ by 0.02″, and radio files say either for ICRS."""
    from astropy.coordinates import FK4, FK5, ICRS

    if frame == "FK4":
        return FK4(equinox=f"B{epoch}")
    return ICRS() if frame == "ICRS" or epoch == 2000 else FK5(equinox=f"J{epoch}")


def phase_centre(seen: Observation) -> Any:
    """As a `SkyCoord`; the observation must have one."""
    from astropy.coordinates import SkyCoord

    assert seen.centre is not None
    return SkyCoord(*seen.centre, unit="rad", frame=astropy_frame(seen.frame, seen.epoch))


def converted(place: Place, frame: str, seen: Observation) -> Place:
    """A place in this frame, at its usual equinox, in the frame of the observation."""
    if (epoch := Observation(frame=frame).epoch) == seen.epoch:
        return place
    from astropy.coordinates import SkyCoord

    there = SkyCoord(*place, unit="rad", frame=astropy_frame(frame, epoch))
    here = there.transform_to(astropy_frame(seen.frame, seen.epoch), merge_attributes=False)
    return float(here.ra.rad), float(here.dec.rad)


def direction_cosines(places: Any, centre: Any) -> tuple[Array, Array]:
    """East and north of each `SkyCoord` about `centre`, in its frame; NaN beyond the horizon."""
    there, here = (
        places.transform_to(centre.frame, merge_attributes=False).spherical,
        centre.spherical,
    )
    dec, turn, middle = there.lat.rad, there.lon.rad - here.lon.rad, here.lat.rad
    fall = 2 * np.cos(dec) * np.sin(turn / 2) ** 2  # cos δ (1 − cos Δα), without cancellation
    behind = np.where(np.cos(dec - middle) > fall * np.cos(middle), 0, np.nan)
    return np.cos(dec) * np.sin(turn) + behind, np.sin(dec - middle) + fall * np.sin(middle)


def sky_places(east: Array, north: Array, centre: Any) -> Any:
    """The inverse of `direction_cosines`."""
    from astropy import units

    angle, distance = np.arctan2(east, north), np.arcsin(np.minimum(np.hypot(east, north), 1))
    return centre.directional_offset_by(angle * units.rad, distance * units.rad)
