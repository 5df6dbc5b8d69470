"""The radio sky model: extended pixels with a map of spectral index, and compact sources."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.points import PLACE, no_sources, share_out

#: The rows and the columns of a part of the grid.
Window = tuple[slice, ...]


def centred(inner: tuple[int, ...], outer: tuple[int, ...]) -> Window:
    """The part of the outer shape that has the inner one, about the same centre."""
    starts = np.array(outer) // 2 - np.array(inner) // 2
    return tuple(map(slice, starts, starts + inner))


def padded(image: Array, shape: tuple[int, ...], blank: float = 0.0) -> Array:
    """The image in the middle of a larger one."""
    whole = np.full(shape, blank, image.dtype)
    whole[centred(image.shape, shape)] = image
    return whole


def shifted(sources: Array, window: Window, sign: int = -1) -> Array:
    """The sources with their places counted from the window's corner; or, with +1, back again."""
    sources = sources.copy()
    sources[:, PLACE] += [sign * part.start for part in window]
    return sources


class Variation(NamedTuple):
    """A point whose flux changes with time or from channel to channel.

    Attributes:
        point: One row of a table of sources, at unit flux.
        axis: "time" or "frequency".
        starts: The least value of that in each bin.
        flux, errors, shares: In each bin: the flux beyond any steady source's, its deviation, and
            the part of the data's weight.
    """

    point: Array
    axis: str
    starts: Array
    flux: Array
    errors: Array
    shares: Array

    def bins(self, data: Visibilities) -> Array:
        """That of each visibility."""
        return np.searchsorted(self.starts[1:], getattr(data, self.axis), "right")

    def at(self, data: Visibilities) -> Array | float:
        """The flux for each visibility."""
        return 0.0 if getattr(data, self.axis) is None else self.flux[self.bins(data)]


@dataclass(frozen=True, eq=False)
class SkyModel:
    """I(ν) = extended·(ν/ν₀)^α + Σ sources, each with its own index.

    Attributes:
        extended: Flux per pixel at ν₀.
        sources: Compact sources (see `operators.points`).
        peeled: For the number of each field that has some, the sources beyond its window. Their
            flux is as that field sees it.
        indices: α of each pixel, less the mean index that the measurement equation holds.
        variations: How some compact sources depart from their steady flux.
    """

    extended: Array
    sources: Array = field(default_factory=no_sources)
    peeled: Mapping[int, Array] = field(default_factory=dict)
    indices: Array | None = None
    variations: tuple[Variation, ...] = ()

    @property
    def image(self) -> Array:
        """The whole field as flux per pixel."""
        return self.extended + share_out(self.sources, self.extended.shape)

    @property
    def components(self) -> Array:
        """The compact sources, and then the peeled ones."""
        return np.concatenate([self.sources, *self.peeled.values()])

    @property
    def is_plain(self) -> bool:
        """Whether it is nothing but pixels of one spectrum."""
        return self.indices is None and not (len(self.components) or self.variations)

    def predicts_like(self, other: "SkyModel") -> bool:
        """Whether it has just the same parts."""
        same = self.extended is other.extended and self.indices is other.indices
        same &= self.variations is other.variations or not (self.variations or other.variations)
        return same and np.array_equal(self.components, other.components)

    def padded(self, shape: tuple[int, ...]) -> "SkyModel":
        """The same sky on a larger grid with the same centre."""
        moved = partial(shifted, window=centred(self.extended.shape, shape), sign=+1)
        return SkyModel(
            padded(self.extended, shape),
            moved(self.sources),
            {number: moved(one) for number, one in self.peeled.items()},
            None if self.indices is None else padded(self.indices, shape),
            tuple(one._replace(point=moved(one.point)) for one in self.variations),
        )

    def within(self, window: Window, number: int | None = None) -> "SkyModel":
        """What lies in a window of the grid, with the peeled sources of this field."""
        extended, sources = self.extended[window], shifted(self.sources, window)
        inside = ((sources[:, PLACE] > -1) & (sources[:, PLACE] < extended.shape)).all(axis=1)
        peeled = {k: shifted(one, window) for k, one in self.peeled.items() if k == number}
        indices = None if self.indices is None else self.indices[window]
        variations = tuple(
            one._replace(point=shifted(one.point, window)) for one in self.variations
        )
        return SkyModel(extended, sources[inside], peeled, indices, variations)
