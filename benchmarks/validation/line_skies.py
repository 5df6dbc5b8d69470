"""Cubes, mosaics and single dishes of round Gaussians, off the grid and by direct sums.

The dishes are NOEMA's, whose beam is a Gaussian, so its product with the sky is exact too.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits

import unfringe
from unfringe.io.radio.pointings import mosaic_of
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC, LIGHT_SPEED
from unfringe.model.visibilities import VisibilityStream, as_stream
from unfringe.simulation import coverages

#: The line in hertz, the step of its channels, and the primary beam there in arcseconds.
REST, STEP, PRIMARY = 100e9, 1e5, 50.0
FWHM = np.sqrt(8 * np.log(2))
#: Pixels across the beam of a single dish.
DISH_SAMPLING = 4.3
#: On the equator the axes of neighbouring pointings are parallel.
CENTRE = 2.0, 0.0


@dataclass(frozen=True)
class Clumps:
    """Places and deviations in arcseconds, and the flux of each clump (rows) in each channel."""

    east: np.ndarray
    north: np.ndarray
    width: np.ndarray
    flux: np.ndarray

    def __add__(self, other: "Clumps") -> "Clumps":
        return Clumps(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def frequencies(self) -> np.ndarray:
        return REST + STEP * (np.arange(self.flux.shape[1]) - self.flux.shape[1] // 2)

    def seen_from(self, east: float, north: float) -> "Clumps":
        """Through the primary beam of a dish that points there, and about that place."""
        x, y, beam = self.east - east, self.north - north, (PRIMARY / FWHM) ** 2
        share = beam / (beam + self.width**2)
        gain = share * np.exp(-(x**2 + y**2) / 2 / (beam + self.width**2))
        return Clumps(x * share, y * share, self.width * share**0.5, self.flux * gain[:, None])

    def visibilities(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """By baseline and channel."""
        u, v = u[:, None] * ARCSEC, v[:, None] * ARCSEC
        fall = 2 * (np.pi * self.width) ** 2 * (u**2 + v**2)
        return np.exp(-2j * np.pi * (u * self.east + v * self.north) - fall) @ self.flux

    def in_beam(self, grid: unfringe.Grid, beam: Beam) -> np.ndarray:
        """The cube in Jy/beam."""
        x, y = grid.east / ARCSEC - self.east[:, None, None], grid.north[:, None] / ARCSEC
        y, sine, cosine = y - self.north[:, None, None], np.sin(beam.angle), np.cos(beam.angle)
        own = (np.array(beam[:2]) / ARCSEC / FWHM) ** 2
        major, minor = (one + self.width[:, None, None] ** 2 for one in own)
        squares = (x * sine + y * cosine) ** 2 / major + (x * cosine - y * sine) ** 2 / minor
        return np.tensordot(
            self.flux.T, np.exp(-squares / 2) * (own.prod() / major / minor) ** 0.5, 1
        )


def _lines(middles: np.ndarray, width: float, flux: np.ndarray, count: int) -> np.ndarray:
    shapes = np.exp(-(((np.arange(count) - (count - 1) / 2 - middles[:, None]) / width) ** 2) / 2)
    return flux[:, None] * shapes / shapes.sum(axis=1, keepdims=True) / flux.sum()


def galaxy(rng: np.random.Generator, count: int, size: float = 6.0) -> Clumps:
    """A clumpy, inclined disc of this scale length with a flat rotation curve, and 1 Jy in all."""
    radius, turn = np.minimum(rng.gamma(2, size, 300), 4 * size), rng.uniform(0, 2 * np.pi, 300)
    place = radius * (np.cos(turn) + 1j * rng.uniform(0.5, 0.9) * np.sin(turn))
    place *= np.exp(2j * np.pi * rng.random())
    speed = 0.3 * count * np.tanh(radius / size) * np.cos(turn)
    flux = _lines(speed, rng.uniform(1, 2), rng.lognormal(0, 1, 300), count)
    return Clumps(place.real, place.imag, size * rng.uniform(0.08, 0.35, 300), flux)


def disc(rng: np.random.Generator, count: int, size: float = 18.0) -> Clumps:
    """A smooth Keplerian disc of this radius."""
    radius, turn = size * np.sqrt(np.linspace(0.01, 1, 600)), np.arange(600) * np.pi * (3 - 5**0.5)
    place = radius * (np.cos(turn) + 1j * rng.uniform(0.5, 0.9) * np.sin(turn))
    place *= np.exp(2j * np.pi * rng.random())
    speed = 0.13 * count * np.sqrt(size / radius) * np.cos(turn)
    flux = _lines(speed, 0.8, radius**-0.5, count)
    return Clumps(place.real, place.imag, np.full(600, size / 18), flux)


def blob(rng: np.random.Generator, count: int, channels: float, width: float = 2.5) -> Clumps:
    """One clump whose line has this deviation in channels, about the middle of one."""
    middle = np.array([count // 2 + rng.integers(-2, 3) - (count - 1) / 2])
    flux = _lines(middle, channels, np.ones(1), count)
    return Clumps(*rng.uniform(-8, 8, (2, 1)), np.array([width]), flux)


def cloud(rng: np.random.Generator, count: int, size: float = 8.0) -> Clumps:
    """Clumps of all sizes up to this, in an envelope of that deviation that holds half the flux."""
    width = np.append(size * np.exp(rng.uniform(-2.5, -0.7, 60)), size)
    east, north = np.append(rng.normal(0, 0.8 * size, (2, 60)), [[0], [0]], axis=1)
    flux = rng.lognormal(0, 0.5, 61) * width
    flux[-1] = flux[:-1].sum()
    flux = _lines(0.1 * count * east / size, max(count / 12, 1), flux, count)
    return Clumps(east, north, width, flux)


def coverage(
    rng: np.random.Generator, antennas: int = 30, steps: int = 6, shortest: float = 8.0
) -> unfringe.Visibilities:
    """A random array of about 130 m across, whose beam is near 4″, at the line's frequency."""
    places = rng.normal(0, 36, (antennas, 3)) * [1, 1, 0]
    where = coverages.tracks(places, np.array([REST]), 5, steps, CENTRE)
    lengths = np.hypot(where.u, where.v) * LIGHT_SPEED / REST
    return where.take((lengths > shortest) & (lengths < 200))


def observed(
    sky: Clumps, where: unfringe.Visibilities, noise: float, rng: np.random.Generator
) -> unfringe.Visibilities:
    """With this noise in the image of one channel. All the channels share one coverage."""
    sigma, clean = noise * len(where) ** 0.5, sky.visibilities(where.u, where.v)
    values = clean + sigma * rng.standard_normal((*clean.shape, 2)).view(complex)[..., 0]
    labels = sky.frequencies, where.time[:, None], where.stations[:, None]
    seen = replace(where.observation, instrument="NOEMA", dish=15.0, spectral_frame="LSRK")
    u, v = where.u[:, None], where.v[:, None]
    return unfringe.Visibilities(u, v, values, sigma, 0 * u, *labels, seen)


def mosaic(
    sky: Clumps, where: unfringe.Visibilities, noise: float, rng: np.random.Generator
) -> VisibilityStream:
    """Three pointings half a beam apart, each with this noise."""
    fields = []
    for aim in PRIMARY / 2 / 3**0.5 * np.exp(2j * np.pi * np.arange(3) / 3):
        data = observed(sky.seen_from(aim.real, aim.imag), where, noise, rng)
        centre = CENTRE[0] + aim.real * ARCSEC, aim.imag * ARCSEC
        fields.append(
            as_stream(replace(data, observation=replace(data.observation, centre=centre)))
        )
    return mosaic_of(fields, CENTRE)


def write_dish(
    sky: Clumps, width: float, noise: float, rng: np.random.Generator, path: Path
) -> np.ndarray:
    """A map in Jy/beam with a beam of so many arcseconds, and noise of this part of its peak."""
    grid = unfringe.Grid((36, 36), width / DISH_SAMPLING * ARCSEC)
    cube = sky.in_beam(grid, Beam(width * ARCSEC, width * ARCSEC, 0))
    cube += rng.normal(0, noise * cube.max(), cube.shape)
    header = fits.Header({"BUNIT": "Jy/beam", "RADESYS": "ICRS", "SPECSYS": "LSRK"})
    header.update(BMAJ=width / 3600, BMIN=width / 3600, BPA=0.0)
    axes = [
        ("RA---SIN", np.degrees(CENTRE[0]), -np.degrees(grid.pixel), 19),
        ("DEC--SIN", np.degrees(CENTRE[1]), np.degrees(grid.pixel), 19),
        ("FREQ", sky.frequencies[0], STEP, 1),
    ]
    for number, axis in enumerate(axes, 1):
        for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), axis, strict=True):
            header[f"{key}{number}"] = value
    fits.writeto(path, cube.astype("f4"), header, overwrite=True)
    return cube
