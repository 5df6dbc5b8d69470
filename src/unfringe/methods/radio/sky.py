"""The radio sky model: extended pixels with a map of spectral index, and compact sources."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from unfringe.methods.radio.primary_beam import PrimaryBeam
from unfringe.model.grid import Grid
from unfringe.model.types import Array, Map
from unfringe.operators.points import (
    FLUX,
    INDEX,
    TERMS,
    no_sources,
    offsets,
    share_out,
    source_visibilities,
)

#: The most planes that stand for the extended sky across the band.
_MOST_PLANES = 6


@dataclass(frozen=True, eq=False)
class RadioSky:
    """I(ν) = extended·(ν/ν₀)^α + Σ sources, each with its own index.

    Attributes:
        extended: Flux per pixel at ν₀.
        sources, outside: Compact sources (see `operators.points`) in the field and beyond it.
            The flux of those beyond is as the array sees it.
        indices: α of each pixel, less the mean index that `Calibration` holds.
    """

    extended: Array
    sources: Array = field(default_factory=no_sources)
    outside: Array = field(default_factory=no_sources)
    indices: Array | None = None

    @property
    def image(self) -> Array:
        """The whole field as flux per pixel."""
        return self.extended + share_out(self.sources, self.extended.shape)


def _nodes(span: tuple[float, float], count: int) -> Array:
    """Chebyshev's points, through which a polynomial best follows a smooth function."""
    return (span[0] + span[1]) / 2 + (span[1] - span[0]) / 2 * chebyshev.chebpts1(count)


@dataclass(frozen=True, eq=False)
class Predictor:
    """From a sky to its visibilities, through the primary beam.

    Attributes:
        span: The least and the greatest t = ln(ν/ν₀).
        noise: An error of this rms in the visibilities would just show in the image.
        flat: Whether the user has turned the w-term off.
    """

    grid: Grid
    beam: PrimaryBeam | None
    span: tuple[float, float]
    noise: float
    flat: bool = False

    def plane(self, sky: RadioSky, t: float) -> Array:
        """The apparent extended sky at this t, without its mean index."""
        plane = sky.extended if sky.indices is None else sky.extended * np.exp(sky.indices * t)
        return plane if self.beam is None else plane * self.beam.on_grid(t)

    def _planes(self, sky: RadioSky) -> tuple[Array, list[Array]]:
        """The fewest values of t, and their planes, between which the sky can be interpolated."""
        if self.span[0] == self.span[1] or (sky.indices is None and self.beam is None):
            return np.zeros(1), [self.plane(sky, 0.0)]
        edge = self.plane(sky, self.span[0])
        for count in range(1, _MOST_PLANES + 1):
            nodes = _nodes(self.span, count)
            planes = [self.plane(sky, t) for t in nodes]
            shares = _lagrange(nodes, np.array(self.span[:1]))
            error = edge - sum(share * plane for share, plane in zip(shares, planes, strict=True))
            if np.linalg.norm(error) < self.noise:
                break
        return nodes, planes

    def spectra(self, sky: RadioSky, mean_index: float) -> Array:
        """The apparent spectrum of each source, inside and then outside, as a polynomial in t."""
        sources = np.concatenate([sky.sources, sky.outside])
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

    def __call__(
        self,
        sky: RadioSky,
        mean_index: float,
        uvwt: tuple[Array, ...],
        degrid: Map,
        threads: int,
    ) -> Array:
        """The visibilities over (ν/ν₀)^mean_index, where `degrid` gives those of one plane."""
        sources = np.concatenate([sky.sources, sky.outside])
        values = np.zeros(len(uvwt[0]), complex)
        if len(sources):
            uvwt = (*uvwt[:2], 0 * uvwt[2], uvwt[3]) if self.flat else uvwt
            values = source_visibilities(
                sources, self.grid, self.spectra(sky, mean_index), uvwt, threads
            )
        if sky.extended.any():
            nodes, planes = self._planes(sky)
            for share, plane in zip(_lagrange(nodes, uvwt[3]), planes, strict=True):
                values += share * degrid(plane)
        return values


def _lagrange(nodes: Array, t: Array) -> list[Array | float]:
    """Lagrange's basis polynomials of these nodes."""
    return [
        np.prod([(t - other) / (node - other) for other in nodes if other != node], axis=0)
        for node in nodes
    ]
