"""True skies, on no grid of ours. Their visibilities are direct sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from common import public

from unfringe import Grid

Random = np.random.Generator
IMAGES = ("M31", "30dor_256", "cluster")


@dataclass(frozen=True)
class Gaussians:
    """Fluxes, places (east, north) and covariances. A point has a covariance of zero."""

    flux: np.ndarray
    place: np.ndarray
    covariance: np.ndarray

    def moved(self, matrix: np.ndarray, shift: np.ndarray | float = 0.0) -> "Gaussians":
        """Under a linear map and a shift."""
        covariance = matrix @ self.covariance @ matrix.T
        return Gaussians(self.flux, self.place @ matrix.T + shift, covariance)

    def visibilities(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Each component has the w-term of its centre."""
        total = np.zeros(len(u), complex)
        for flux, (east, north), c in zip(self.flux, self.place, self.covariance, strict=True):
            turns = u * east + v * north + w * (np.sqrt(1 - east**2 - north**2) - 1)
            spread = c[0, 0] * u**2 + 2 * c[0, 1] * u * v + c[1, 1] * v**2
            total += flux * np.exp(-2j * np.pi * turns - 2 * np.pi**2 * spread)
        return total

    def in_beam(self, grid: Grid, beam: np.ndarray) -> np.ndarray:
        """Flux per beam, for a beam of this covariance."""
        image = np.zeros(grid.shape)
        for flux, place, own in zip(self.flux, self.place, self.covariance + beam, strict=True):
            east, north, p = (
                grid.east - place[0],
                grid.north[:, None] - place[1],
                np.linalg.inv(own),
            )
            square = p[0, 0] * east**2 + 2 * p[0, 1] * east * north + p[1, 1] * north**2
            image += flux * np.sqrt(np.linalg.det(beam @ p)) * np.exp(-np.minimum(square, 99) / 2)
        return image


@dataclass(frozen=True)
class Picture:
    """Points on a lattice of their own, in a field too small for the w-term."""

    flux: np.ndarray
    east: np.ndarray
    north: np.ndarray

    def moved(self, matrix: np.ndarray, shift: np.ndarray) -> "Picture":
        """Scaled by the diagonal of the matrix, and shifted."""
        east, north = matrix[0, 0] * self.east + shift[0], matrix[1, 1] * self.north + shift[1]
        return replace(self, east=east, north=north)

    def visibilities(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The double sum, one axis after the other."""
        along = _fringes(v, self.north) @ self.flux
        return np.einsum("ij,ij->i", along, _fringes(u, self.east))

    def in_beam(self, grid: Grid, beam: np.ndarray) -> np.ndarray:
        """Flux per beam, from the visibilities on a lattice for twice the field."""
        v, u = (np.fft.fftfreq(2 * side, grid.pixel) for side in grid.shape)
        spectrum = _fringes(v, self.north) @ self.flux @ _fringes(u, self.east).T
        spread = beam[0, 0] * u**2 + 2 * beam[0, 1] * np.outer(v, u) + beam[1, 1] * v[:, None] ** 2
        spectrum *= np.exp(-2 * np.pi**2 * spread) * u[1] * v[1]
        image = _fringes(-grid.north, v) @ spectrum @ _fringes(u, -grid.east)
        return image.real * 2 * np.pi * np.sqrt(np.linalg.det(beam))


TrueSky = Gaussians | Picture


def _fringes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(first, second))


def log_uniform(random: Random, low: float, high: float, size: int | None = None) -> np.ndarray:
    """Evenly spread in the logarithm."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def blobs(flux: object, place: object, deviation: object = 0.0) -> Gaussians:
    """Round Gaussians, at the places east + i north."""
    flux, place, deviation = np.broadcast_arrays(np.atleast_1d(flux), place, deviation)
    places = np.stack([place.real, place.imag], axis=1).astype(float)
    return Gaussians(flux * 1.0, places, deviation[:, None, None] ** 2 * np.eye(2))


def _joined(*parts: Gaussians) -> Gaussians:
    return Gaussians(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _places(random: Random, count: int, reach: float = 1.0) -> np.ndarray:
    return reach * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))


def _tilted(sky: Gaussians, random: Random, least: float = 0.5) -> Gaussians:
    angle = random.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return sky.moved(turn * [1, random.uniform(least, 1)])


def _circle(flux: float, radius: float, width: float, lopsided: float = 0.0) -> Gaussians:
    angle = np.linspace(0, 2 * np.pi, int(2 * np.pi * radius / width) + 3, endpoint=False)
    share = (1 + lopsided * np.cos(angle)) / len(angle)
    return blobs(flux * share, radius * np.exp(1j * angle), width)


def points(random: Random) -> Gaussians:
    """One to twenty, over a factor of thirty in flux."""
    count = int(log_uniform(random, 1, 21))
    return blobs(log_uniform(random, 1, 30, count), _places(random, count))


def pair(random: Random) -> Gaussians:
    """Two points or small Gaussians."""
    place = log_uniform(random, 0.05, 0.8) * np.exp(2j * np.pi * random.random())
    return blobs([1, random.uniform(0.1, 1)], [place, -place], random.choice([0, 0.05], 2))


def rings(random: Random) -> Gaussians:
    """One to three inclined rings, often with a centre."""
    radii = np.linspace(0.8, 0, random.integers(1, 4), endpoint=False)
    parts = [
        _circle(random.uniform(0.3, 1), r, random.uniform(0.04, 0.1), random.uniform(0, 0.7))
        for r in radii
    ]
    return _tilted(_joined(*parts, blobs(random.choice([0, 0.2]), 0j, 0.07)), random)


def disc(random: Random) -> Gaussians:
    """An inclined disc with an edge, flat or rising to its centre."""
    slope = random.uniform(0, 1.5)
    return _tilted(
        _joined(*(_circle(r ** (1 - slope), r, 0.07) for r in np.arange(0.05, 0.9, 0.1))), random
    )


def jet(random: Random) -> Gaussians:
    """A core, and a bent jet that widens and fades, with knots."""
    along = np.linspace(0.03, 1, 30)
    place = 1.6 * along - 0.8 + 1j * random.uniform(-0.4, 0.4) * along**2
    flux = np.exp(-random.uniform(1, 4) * along + 0.7 * random.standard_normal(30))
    core = blobs(flux.sum() * log_uniform(random, 0.1, 3), -0.8 + 0j)
    return _tilted(_joined(core, blobs(flux, place, 0.01 + 0.1 * along)), random, 1)


def cloud(random: Random) -> Gaussians:
    """Clumps within clumps."""
    place, parts = np.zeros(1), []
    for width, children in ((0.2, 3), (0.1, 3), (0.05, 3), (0.025, 3)):
        place = place.repeat(children) + _places(random, len(place) * children, 2.2 * width)
        parts.append(blobs(width**1.5 * random.lognormal(0, 0.7, len(place)), place, width))
    return _tilted(_joined(*parts), random)


def image(random: Random) -> Picture:
    """One of the public images."""
    flux = fits.getdata(public(f"images/{random.choice(IMAGES)}.fits")).squeeze().astype(float)
    north, east = (np.linspace(-1, 1, side) for side in flux.shape)
    return Picture(np.maximum(flux, 0), -east, north)


def absorption(random: Random) -> Gaussians:
    """A channel less its continuum: a negative source, often beside emission."""
    flux = [-1, random.choice([0, random.uniform(0.5, 4)])]
    return blobs(flux, _places(random, 2, 0.5), [random.choice([0, 0.1]), random.uniform(0.1, 0.2)])


def noise(random: Random) -> Gaussians:
    """Nothing."""
    return blobs(0.0, 0j)


#: Each makes a sky within about a unit circle.
SKIES: dict[str, Callable[[Random], TrueSky]] = {
    make.__name__: make
    for make in (points, pair, rings, disc, jet, cloud, image, absorption, noise)
}
