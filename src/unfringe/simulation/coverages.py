"""Where an imaginary instrument samples: each function returns data that are all zero."""

from itertools import combinations

import numpy as np

from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Window
from unfringe.model.observation import Observation
from unfringe.model.optical import Observable, OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

#: Latitude and longitude of every simulated array: those of the VLA.
_SITE = np.radians([34.0784, -107.6184])
_DAY = 60_000.0
DEFAULT_CENTRE = (float(np.radians(150.0)), float(np.radians(45.0)))


def variable_density(count: int, pixel: float, generator: np.random.Generator) -> Visibilities:
    """Random baselines, denser when short, out to the finest fringe that the pixels hold."""
    require_memory(200.0 * count, f"{count:,} visibilities", "ask for fewer")
    length = generator.random(count) ** 1.5 / (2 * pixel)
    place = length * np.exp(2j * np.pi * generator.random(count))
    return Visibilities(place.real, place.imag, np.zeros(count))


def y_array(arm: float = 2000.0) -> Array:
    """27 antennas (east, north, up in metres) spaced as the VLA's are, along three arms."""
    place = np.outer(
        np.exp(1j * np.radians([85, 205, 325])), arm * (np.arange(1, 10) / 9) ** 1.716
    ).ravel()
    return np.stack([place.real, place.imag, np.zeros(27)], axis=1)


def _equatorial(antennas: Array) -> Array:
    """Local positions as x (to the meridian), y (east) and z (to the pole)."""
    east, north, up = antennas.T
    sine, cosine = np.sin(_SITE[0]), np.cos(_SITE[0])
    return np.stack([cosine * up - sine * north, east, sine * up + cosine * north], axis=1)


def _projected(baselines: Array, hour_angles: Array, declination: float) -> Array:
    """u, v, w in metres, shape (3, times, baselines)."""
    (x, y, z), angle = baselines.T, hour_angles[:, None]
    towards = x * np.cos(angle) - y * np.sin(angle)
    sine, cosine = np.sin(declination), np.cos(declination)
    east = x * np.sin(angle) + y * np.cos(angle)
    return np.array([east, cosine * z - sine * towards, sine * z + cosine * towards])


def _hour_angles(hours: float, steps: int) -> Array:
    return np.radians(15 * hours) * ((np.arange(steps) + 0.5) / steps - 0.5)


def _dates(hour_angles: Array, right_ascension: float) -> Array:
    """The modified Julian dates of these hour angles, around the transit that follows `_DAY`."""
    from astropy import time, units  # here, as it takes a fifth of a second to load

    # This model needs only UT1, which is given, so no table of the Earth's rotation is fetched.
    midnight = time.Time(_DAY, format="mjd", scale="ut1")
    sidereal = midnight.sidereal_time("mean", "greenwich", "IAU1982").radian + _SITE[1]
    turns = ((right_ascension - sidereal) / (2 * np.pi)) % 1 + hour_angles / (2 * np.pi)
    return _DAY + turns * units.sday.to(units.day)


def tracks(
    antennas: Array, frequencies: Array, hours: float, steps: int, centre: tuple[float, float]
) -> Visibilities:
    """The tracks that the Earth's rotation draws, over `hours` around transit."""
    pairs = np.transpose(np.triu_indices(len(antennas), 1))
    count = len(pairs) * steps * len(frequencies)
    require_memory(250.0 * count, f"{count:,} visibilities", "ask for fewer steps or channels")
    local, angles = _equatorial(antennas), _hour_angles(hours, steps)
    metres = _projected(local[pairs[:, 0]] - local[pairs[:, 1]], angles, centre[1])
    u, v, w = metres[..., None] * (frequencies / LIGHT_SPEED)
    time = _dates(angles, centre[0])
    local = local + _equatorial(np.array([[0, -19_900.0, 6_373_600.0]]))  # from the Earth's centre
    across = (local[:, 0] + 1j * local[:, 1]) * np.exp(1j * _SITE[1])
    positions = tuple(map(tuple, np.transpose([across.real, across.imag, local[:, 2]]).tolist()))
    observation = Observation(instrument="simulated", centre=centre, antennas=positions)
    labels = frequencies, time[:, None, None], pairs[:, None]
    return Visibilities(u, v, np.zeros(u.shape), None, w, *labels, observation)


def _observable(
    metres: Array, wavelengths: Array, time: Array, stations: Array, first_record: int = 0
) -> Observable:
    """`metres` has shape (2, rows, legs); every row is measured at every wavelength."""
    row, wave = np.arange(len(time)).repeat(len(wavelengths)), np.tile(wavelengths, len(time))
    u, v = metres[:, row] / wave[:, None]
    labels = time[row], stations[row], row + first_record, np.full(len(row), "SIMULATED", object)
    return Observable(u, v, wave, 0 * wave, 0 * wave + 1, *labels)


def optical_tracks(
    telescopes: Array, wavelengths: Array, hours: float, steps: int, centre: tuple[float, float]
) -> OpticalData:
    """V² on every baseline, and the closure phase of every triangle with the first telescope."""
    if len(telescopes) < 3:
        raise UnfringeError("closure phases need three or more telescopes; add some")
    local, angles = _equatorial(telescopes), _hour_angles(hours, steps)
    pairs = np.array(list(combinations(range(len(telescopes)), 2)))
    observables: dict[str, Observable] = {}
    triangles = np.insert(pairs[pairs[:, 0] > 0], 0, 0, axis=1)
    for kind, stations, count in (("vis2", pairs, 1), ("t3phi", triangles, 3)):
        legs = (local[np.roll(stations, -1, axis=1)] - local[stations])[:, :count]
        metres = _projected(legs.reshape(-1, 3), angles, centre[1])[:2].reshape(2, -1, count)
        time = (_DAY + angles / (2 * np.pi)).repeat(len(stations))
        rows, first = np.tile(stations, (steps, 1)), len(observables) * steps * len(pairs)
        observables[kind] = _observable(metres, wavelengths, time, rows, first)
    return OpticalData(observables, observation=Observation(instrument="SIMULATED", centre=centre))


def referenced_baselines(
    count: int, longest: float, wavelengths: Array, generator: np.random.Generator
) -> OpticalData:
    """Phase-referenced visibilities on baselines spread evenly over a disc of `longest` metres."""
    length, turn = generator.random((2, count))
    place = longest * np.sqrt(length) * np.exp(2j * np.pi * turn)
    metres, time = np.array([place.real, place.imag])[..., None], _DAY + np.arange(count) / 1440
    one = _observable(metres, wavelengths, time, np.tile([0, 1], (count, 1)))
    observation = Observation(instrument="SIMULATED", centre=DEFAULT_CENTRE)
    return OpticalData({"corrflux": one, "visphi": one}, True, observation)


def linear_array(shape: tuple[int, int] = (41, 41)) -> ArrayData:
    """The array of Moscoso et al. (2012), in wavelengths: 100 sensors one apart, lit by the
    middle one, and a window of unit cells 120 away."""
    sensors = np.stack([np.arange(100) - 49.5, np.zeros(100)], axis=1)
    window = Window(
        (np.arange(shape[1]) - shape[1] // 2 + 0.0, np.arange(shape[0]) - shape[0] // 2 + 120.0)
    )
    return ArrayData(sensors, sensors[50], np.ones(1), np.zeros(100), window)
