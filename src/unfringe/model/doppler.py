"""Frequencies in one standard of rest, as seen from another."""

import numpy as np

from unfringe.model.celestial import phase_centre
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

#: The Sun's motion through each frame: m/s, towards RA and Dec (J2000, degrees). From Greisen et
#: al. 2006, table 12. The Sun moves about the barycentre by under 20 m/s.
_SOLAR_MOTION = {
    "BARYCENT": (0.0, 0.0, 0.0),
    "HELIOCEN": (0.0, 0.0, 0.0),
    "LSRK": (20_000.0, 270.95954, 30.00467),
    "LSRD": (16_552.9, 267.49444, 28.11780),
}
#: The frames between which `doppler_factor` converts, as FITS spells SPECSYS.
FRAMES = ("TOPOCENT", "GEOCENTR", *_SOLAR_MOTION)
#: Those that a user may ask for.
NAMED_FRAMES = {"lsrk": "LSRK", "barycentric": "BARYCENT"}
#: No standard of rest moves faster past the Earth than this part of the speed of light.
MOST_SHIFT = 2e-4
_EARTH_SPIN = 7.292115e-5  # rad/s


def _direction(ra: float, dec: float) -> Array:
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def radio_velocity(frequency: Array, rest: float) -> Array:
    """c(1 − ν/ν₀), in m/s."""
    return LIGHT_SPEED * (1 - frequency / rest)


def sidereal_angle(mjd: Array | float) -> Array:
    """Greenwich mean sidereal time in degrees, with UTC for UT1."""
    return (280.46061837 + 360.98564736629 * (np.asarray(mjd) - 51544.5)) % 360


def _velocity(frame: str, mjd: Array, seen: Observation) -> Array:
    """Of the frame about the barycentre, in m/s along the equatorial axes; one row a date."""
    from astropy.coordinates import get_body_barycentric_posvel
    from astropy.time import Time

    if frame in _SOLAR_MOTION:
        speed, ra, dec = _SOLAR_MOTION[frame]
        return np.tile(-speed * _direction(*np.radians([ra, dec])), (len(mjd), 1))
    earth = get_body_barycentric_posvel("earth", Time(mjd, format="mjd", scale="tdb"), "builtin")
    velocity = earth[1].xyz.to_value("m/s").T
    places = [place for place in seen.antennas if any(place)]
    if frame == "TOPOCENT" and places:
        x, y, _ = np.mean(places, axis=0)
        spin = 1j * _EARTH_SPIN * (x + 1j * y) * np.exp(1j * np.radians(sidereal_angle(mjd)))
        velocity = velocity + np.stack([spin.real, spin.imag, 0 * mjd], axis=1)
    return velocity


def doppler_factor(seen: Observation, frame: str, mjd: Array) -> Array:
    """ν in `frame` over ν in the observation's frame, at its phase centre and on these dates.

    It is 1 + (v_frame − v_observation)·n / c, which is good to about 10 m/s.
    """
    place = phase_centre(seen).icrs
    dates, index = np.unique(mjd, return_inverse=True)
    relative = _velocity(frame, dates, seen) - _velocity(seen.spectral_frame, dates, seen)
    return 1 + (relative @ _direction(place.ra.rad, place.dec.rad))[index] / LIGHT_SPEED
