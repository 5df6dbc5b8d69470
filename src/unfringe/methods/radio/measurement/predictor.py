"""From a sky model to what one field sees of it, ready to be measured."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from unfringe.methods.radio.measurement.primary_beam import PrimaryBeam
from unfringe.methods.radio.sky.model import SkyModel, Variation
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.points import (
    COVARIANCE,
    FLUX,
    INDEX,
    PLACE,
    TERMS,
    offsets,
    source_visibilities,
    spread_points,
    spreading_reach,
)

#: The most planes that stand for the extended sky across the band.
_MOST_PLANES = 6
#: A plane takes as long to degrid as this many sources take to sum.
_PLANE_COST = 120
#: Points are spread on the planes if there are this many sources, and this many pixels will do.
_FEW_SOURCES, _MOST_REACH, _SPREADING_ERROR = 50, 32, 3e-6


def _nodes(span: tuple[float, float], count: int) -> Array:
    """Chebyshev's points, through which a polynomial best follows a smooth function."""
    middle = (span[0] + span[1]) / 2 + (span[1] - span[0]) / 2 * chebyshev.chebpts1(count)
    return middle if count > 1 else np.zeros(1)


def _chebyshev(span: tuple[float, float], t: Array, count: int) -> Array:
    """The first polynomials over the span, on a last axis."""
    return chebyshev.chebvander((2 * t - sum(span)) / (span[1] - span[0] or 1), count - 1)


@dataclass(frozen=True, eq=False)
class ApparentSky:
    """The sky over (ν/ν₀)^mean_index, through the primary beam, ready to be measured.

    Attributes:
        planes: The pixels, as a Chebyshev series in t over `span`. They hold most of the points.
        sources, spectra: The other sources, which are summed directly.
        variations: Each with the spectrum of its point.
    """

    grid: Grid
    span: tuple[float, float]
    planes: list[Array]
    sources: Array
    spectra: Array
    variations: list[tuple[Variation, Array]]

    def share(self, order: int, t: Array) -> Array:
        """The factor on the visibilities of one plane."""
        return _chebyshev(self.span, t, order + 1)[:, order]

    def summed(self, data: Visibilities, uvwt: tuple[Array, ...], threads: int) -> Array | float:
        """The visibilities of `sources` and of `variations`."""
        values: Array | float = 0.0
        if len(self.sources):
            values = source_visibilities(self.sources, self.grid, self.spectra, uvwt, threads)
        for one, spectrum in self.variations:
            values += one.at(data) * source_visibilities(
                one.point, self.grid, spectrum, uvwt, threads
            )
        return values


@dataclass(frozen=True, eq=False)
class Predictor:
    """From a sky to what the array sees of it.

    Attributes:
        span: The least and the greatest t = ln(ν/ν₀).
        noise: An error of this rms in the visibilities would just show in the image.
        uv_max: The finest fringe anywhere in the field, w-term included, in cycles a pixel.
        accuracy: That of the gridder.
    """

    grid: Grid
    beam: PrimaryBeam | None
    span: tuple[float, float]
    noise: float
    uv_max: float
    accuracy: float

    def plane(self, sky: SkyModel, t: float) -> Array:
        """The apparent extended sky at this t, without its mean index."""
        plane = sky.extended if sky.indices is None else sky.extended * np.exp(sky.indices * t)
        return plane if self.beam is None else plane * self.beam.on_grid(t)

    def _to_edges(self, count: int) -> Array:
        """From values at this many nodes to those at the two ends of the band."""
        ends, nodes = (
            _chebyshev(self.span, t, count) for t in (np.array(self.span), _nodes(self.span, count))
        )
        return ends @ np.linalg.inv(nodes)

    def _least_planes(self, sky: SkyModel) -> int:
        """The fewest values of t between which the extended sky can be interpolated."""
        if sky.indices is None and self.beam is None:
            return 1
        edge = self.plane(sky, self.span[0])
        for count in range(1, _MOST_PLANES):
            shares = zip(self._to_edges(count)[0], _nodes(self.span, count), strict=True)
            if np.linalg.norm(edge - sum(k * self.plane(sky, t) for k, t in shares)) < self.noise:
                return count
        return _MOST_PLANES

    def _on_planes(self, sources: Array, spectra: Array, count: int) -> Array:
        """Which sources this many planes can hold, within the noise."""
        reach = spreading_reach(self.uv_max)
        if reach > _MOST_REACH or len(sources) < _FEW_SOURCES:
            return np.zeros(len(sources), bool)
        nodes, ends = (
            polynomial.polyval(t, spectra.T) for t in (_nodes(self.span, count), self.span)
        )
        error = np.abs(nodes @ self._to_edges(count).T - ends).max(axis=1)
        error += max(self.accuracy, _SPREADING_ERROR) * np.abs(ends).max(axis=1)
        places, last = sources[:, PLACE], np.subtract(self.grid.shape, 2)
        inside = ((places > reach) & (places < last - reach)).all(axis=1)
        return inside & (error < self.noise) & ~sources[:, COVARIANCE].any(axis=1)

    def spectra(self, sky: SkyModel, mean_index: float) -> Array:
        """The apparent spectrum of each source, peeled ones too, as a polynomial in t."""
        sources = sky.components
        nodes = _nodes(self.span, TERMS if self.span[1] - self.span[0] > 1e-3 else 1)
        values = sources[:, FLUX] * np.exp(np.outer(nodes, sources[:, INDEX] - mean_index))
        for row, t in zip(values, nodes, strict=True) if self.beam else ():
            assert self.beam
            row[: len(sky.sources)] *= self.beam.at(*offsets(sky.sources, self.grid), t)
        spectra = np.zeros((len(sources), TERMS))
        spectra[:, : len(nodes)] = np.linalg.solve(
            polynomial.polyvander(nodes, len(nodes) - 1), values
        ).T
        return spectra

    def __call__(self, sky: SkyModel, mean_index: float) -> ApparentSky:
        """With the cheapest mix of planes and direct sums."""
        sources, spectra = sky.components, self.spectra(sky, mean_index)
        one_frequency = self.span[0] == self.span[1]
        counts = [1] if one_frequency else range(self._least_planes(sky), _MOST_PLANES + 1)
        held = {count: self._on_planes(sources, spectra, count) for count in counts}
        count = min(counts, key=lambda count: _PLANE_COST * count - held[count].sum())
        spread, nodes, planes = held[count], _nodes(self.span, count), list[Array]()
        if spread.any() or sky.extended.any():
            dtype = np.float32 if self.accuracy > 1e-5 else float
            planes = [np.zeros(self.grid.shape, dtype) for _ in nodes]
            series = np.linalg.inv(_chebyshev(self.span, nodes, count))
            for t, shares in zip(nodes, series.T, strict=True):
                plane = self.plane(sky, t).astype(dtype)
                if spread.any():
                    flux = polynomial.polyval(t, spectra[spread].T)
                    spread_points(plane, sources[spread, PLACE], flux, spreading_reach(self.uv_max))
                for total, share in zip(planes, shares.tolist(), strict=True):
                    total += share * plane
        points = (SkyModel(sky.extended, one.point) for one in sky.variations)
        variations = [
            (one, self.spectra(own, mean_index))
            for one, own in zip(sky.variations, points, strict=True)
        ]
        return ApparentSky(
            self.grid, self.span, planes, sources[~spread], spectra[~spread], variations
        )
