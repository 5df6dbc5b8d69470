"""Radio skies and data with their usual flaws: off the grid, coloured, hit, miscalibrated."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.result import Beam
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.beam import restore, restore_sources
from unfringe.operators.fourier import Gridder
from unfringe.operators.points import (
    FLUX,
    INDEX,
    PLACE,
    TERMS,
    no_sources,
    offsets,
    share_out,
    source_visibilities,
)
from unfringe.operators.w_planes import depth

FLAWS = ("off-grid", "spectra", "outside", "interference", "gains")
#: A pixel is a point if it is this many times as bright as all its neighbours.
_LONE = 2.0
#: Beyond this many terms, the sum over points is the compiled one that imaging uses too.
_MANY = 1e9
#: The range of spectral indices.
_INDICES = (-1.2, 0.2)
#: The source outside the field: its flux over the brightest point's, and its place in fields.
_OUTSIDE_FLUX, _OUTSIDE_PLACE = 0.2, (0.45, 0.8)
#: The part of the data that interference hits, and its size over the rms visibility.
_HIT, _INTERFERENCE = 0.002, 8.0
#: Deviations of a station's amplitude and phase, drawn anew for each integration.
_AMPLITUDE, _PHASE = 0.03, np.radians(10)


def parse_flaws(flaws: str | Collection[str]) -> set[str]:
    """The names in a list, or in text with commas; "all" stands for every one."""
    names = {
        name.strip().lower() for name in (flaws.split(",") if isinstance(flaws, str) else flaws)
    }
    if unknown := sorted(names - {*FLAWS, "all", ""}):
        raise UnfringeError(
            f"there is no flaw '{unknown[0]}'; give all, or some of {', '.join(FLAWS)}"
        )
    return set(FLAWS) if "all" in names else names - {""}


@dataclass(frozen=True, eq=False)
class TrueSky:
    """Extended emission on a grid, and points anywhere.

    Attributes:
        extended, indices: Flux per pixel at the mean frequency, and its spectral index.
        points: See `operators.points`. Those beyond the grid are outside the field.
    """

    grid: Grid
    extended: Array
    points: Array
    indices: Array | float = 0.0

    @classmethod
    def of(cls, sky: Sky) -> "TrueSky":
        """An image's lone bright pixels, less their surroundings, are its points."""
        assert sky.pixel is not None
        image = sky.image.real.astype(float)
        around = ndimage.maximum_filter(image, footprint=np.arange(9).reshape(3, 3) != 4)
        places = np.argwhere(image > _LONE * np.maximum(around, 0))
        points = no_sources(len(places))
        points[:, PLACE], points[:, FLUX] = (
            places,
            (image - ndimage.median_filter(image, 3))[*places.T],
        )
        image[*places.T] -= points[:, FLUX]
        return cls(Grid(image.shape, sky.pixel), image, points)

    @property
    def inside(self) -> Array:
        """The points in the field."""
        places = self.points[:, PLACE]
        return self.points[
            ((places > -0.5) & (places < np.subtract(self.grid.shape, 0.5))).all(axis=1)
        ]

    @property
    def image(self) -> Array:
        """Flux per pixel, each point shared among its four pixels."""
        return self.extended + share_out(self.inside, self.grid.shape)

    def in_beam(self, beam: Beam) -> Array:
        """The exact sky, convolved with the beam."""
        return restore(self.extended, self.grid, beam) + restore_sources(
            self.inside, self.grid, beam
        )

    def with_flaws(self, flaws: Collection[str], generator: np.random.Generator) -> "TrueSky":
        """The sky with those of the flaws that are its own. The draws do not depend on which."""
        points, shape, indices = self.points.copy(), self.grid.shape, self.indices
        shifts = generator.uniform(-0.5, 0.5, (len(points), 2))
        colours, turn = generator.uniform(*_INDICES, len(points)), generator.uniform(0, 2 * np.pi)
        points[:, PLACE] += shifts * ("off-grid" in flaws)
        if "spectra" in flaws:  # lobes steepen from one end of the field to the other
            along = (
                self.grid.east * np.cos(turn) + self.grid.north[:, None] * np.sin(turn)
            ) / self.grid.field
            points[:, INDEX], indices = colours, -0.75 + 0.4 * np.tanh(4 * along)
        if "outside" in flaws:
            far = no_sources(1)
            far[:, FLUX] = _OUTSIDE_FLUX * points[:, FLUX].max(initial=self.extended.sum() / 4)
            far[:, PLACE], far[:, INDEX] = (
                np.multiply(shape, np.add(_OUTSIDE_PLACE, 0.5)),
                -0.7 * ("spectra" in flaws),
            )
            points = np.concatenate([points, far])
        return replace(self, points=points, indices=indices)

    def visibilities(self, where: Visibilities, threads: int = 1) -> Array:
        """The points by plain Fourier sums, and each channel's own plane by the w-gridder."""
        frequency = np.ones(len(where)) if where.frequency is None else where.frequency
        ratio, values = frequency / frequency.mean(), np.zeros(len(where), complex)
        w = np.zeros(len(where)) if where.w is None else where.w
        for one in np.unique(ratio) if np.any(self.indices) else [None]:
            rows = slice(None) if one is None else ratio == one
            gridder = Gridder(
                self.grid, where.u[rows], where.v[rows], w[rows] if w.any() else None, 1e-8, threads
            )
            values[rows] = gridder.forward(self.extended * (one or 1) ** self.indices)
        if len(self.points) * len(where) > _MANY and not self.points[:, INDEX].any():
            spectra = np.pad(self.points[:, [FLUX]], ((0, 0), (0, TERMS - 1)))
            uvwt = where.u, where.v, w, 0 * w
            return values + source_visibilities(self.points, self.grid, spectra, uvwt, threads)
        for point, east, north in zip(self.points, *offsets(self.points, self.grid), strict=True):
            turns = where.u * east + where.v * north + w * depth(np.hypot(east, north))
            values += (
                point[FLUX]
                * (ratio ** point[INDEX] if point[INDEX] else 1)
                * np.exp(-2j * np.pi * turns)
            )
        return values


def scattered_points(
    count: int, fluxes: tuple[float, float], shape: tuple[int, int], generator: np.random.Generator
) -> Array:
    """Points on random pixels away from the edge, with fluxes evenly spaced in the logarithm."""
    points = no_sources(count)
    points[:, FLUX] = np.geomspace(*fluxes, count)
    points[:, PLACE] = np.rint(generator.uniform(0.08, 0.92, (count, 2)) * shape)
    return points


def station_errors(
    data: Visibilities,
    generator: np.random.Generator,
    amplitude: float = _AMPLITUDE,
    phase: float = _PHASE,
) -> Array:
    """g₁g₂* of each visibility."""
    if data.time is None or data.stations is None:
        raise UnfringeError(
            "errors of gain need times and stations; use --coverage vla, or antennas"
        )
    slot = np.unique(data.time, return_inverse=True)[1]
    draws = generator.standard_normal((2, slot.max() + 1, data.stations.max() + 1))
    first, second = np.exp(amplitude * draws[0] + 1j * phase * draws[1])[slot, data.stations.T]
    return first * second.conj()


def corrupt(
    clean: Array, where: Visibilities, flaws: Collection[str], generator: np.random.Generator
) -> Array:
    """The values with those of the flaws that are the instrument's."""
    gains, hits = generator.spawn(2)
    if "gains" in flaws:
        clean = clean * station_errors(where, gains)
    if "interference" in flaws:
        size = _INTERFERENCE * np.sqrt(np.mean(np.abs(clean) ** 2))
        clean = clean + size * (hits.random(len(clean)) < _HIT) * np.exp(
            2j * np.pi * hits.random(len(clean))
        )
    return clean
