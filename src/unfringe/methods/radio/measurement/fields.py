"""Fields: the rows of one pointing and one pair of dish sizes, which see the sky through one beam.

An ordinary observation is one field. Those of a mosaic each get a window of the grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.radio.measurement.dishes import BUILT_IN, required_pattern
from unfringe.methods.radio.measurement.primary_beam import PrimaryBeam
from unfringe.methods.radio.sky.model import Window
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation
from unfringe.model.pointing import recentred, turn_between
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.visibilities import Change, Visibilities, VisibilityStream

#: The sides of a window are multiples of this, which suits the FFTs.
_STEP = 16


def dish_pairs(seen: Observation) -> Iterator[Observation]:
    """The observation once for each pair of its dish sizes."""
    sizes = sorted({size for size in seen.dishes if size > 0})
    if len(sizes) < 2:
        yield seen
    for small, large in combinations_with_replacement(sizes, 2) if sizes[1:] else ():
        yield replace(seen, dish=small, largest_dish=large if large > small else None)


def rows_of(pair: Observation, data: Visibilities) -> Array:
    """Which rows belong to this one of `dish_pairs`. An antenna of unknown size is the largest."""
    if data.stations is None or len(set(pair.dishes)) < 2:
        return np.ones(len(data), bool)
    known = np.array([size if size > 0 else max(pair.dishes) for size in (*pair.dishes, 0)])
    sizes = np.sort(known[np.minimum(data.stations, len(pair.dishes))], axis=1)
    return (sizes == (pair.dish, pair.largest_dish or pair.dish)).all(axis=1)


def _labelled(number: int, pair: Observation | None, data: Visibilities) -> Visibilities:
    return replace(data.take(rows_of(pair, data)) if pair else data, pointing=np.array(number))


def split_fields(stream: VisibilityStream, beam: Sky | None) -> VisibilityStream:
    """With one of its `pointings` for each field, and that number on each visibility.

    Only the built-in beams differ from one size of dish to another.
    """
    parts: list[VisibilityStream] = []
    for one in stream.pointings or [stream]:
        pairs = list(dish_pairs(one.observation)) if is_built_in(beam) else [one.observation]
        for pair in pairs:
            change = partial(_labelled, len(parts), pair if pairs[1:] else None)
            parts.append(replace(one.changed(change), observation=pair))
    if len(parts) == 1 and not stream.pointings:
        return stream
    return replace(stream, pointings=tuple(parts)).wrapped(lambda chunk: chunk)


def is_built_in(beam: Sky | None) -> bool:
    """Whether this stands for the telescope's own beam."""
    return beam is not None and beam.name == BUILT_IN.name


def _span(middle: float, reach: float, side: int) -> slice:
    """Along one axis, in pixels. A beam that misses the grid gets the least window."""
    low, high = np.clip([middle - reach, middle + reach + 1], 0, side)
    size = min(_STEP * max(int(np.ceil((high - low) / _STEP)), 1), side)
    start = int(np.clip(round((low + high - size) / 2), 0, side - size))
    return slice(start, start + size)


class Placement(NamedTuple):
    """A field's window, its own grid, what phases its data to the middle of that, and its beam."""

    window: Window
    grid: Grid
    recentre: Change | None
    beam: PrimaryBeam | None

    @property
    def sees(self) -> bool:
        """Whether the beam is above zero anywhere in the window."""
        return self.beam is None or bool(self.beam.on_grid(0).max() > 0)


@dataclass(frozen=True, eq=False)
class Field:
    """How some of the data see the image.

    Attributes:
        aim: Where the dishes point, east and north of the image's centre.
        beam: An image of the primary beam.
        reach, turn: For a mosaic, how far that beam reaches, and the turn from the axes of the
            field's phase centre to those of the image.
        guessed: Whether the beam is a guess from the size of the dishes.
    """

    observation: Observation
    aim: tuple[float, float] = (0.0, 0.0)
    beam: Sky | None = None
    reach: float = np.inf
    turn: Array | None = None
    guessed: bool = False

    def placed(self, grid: Grid, frequency: float) -> Placement:
        """On this grid, with the beam for this ν₀."""
        middle = np.array(grid.shape) // 2 + np.array([self.aim[1], -self.aim[0]]) / grid.pixel
        rows, columns = map(_span, middle, [self.reach / grid.pixel] * 2, grid.shape)
        own = Grid((rows.stop - rows.start, columns.stop - columns.start), grid.pixel)
        east, north = grid.east[columns][own.shape[1] // 2], grid.north[rows][own.shape[0] // 2]
        recentre = None if self.turn is None else partial(recentred, self.turn, east, north)
        centre = self.aim[0] - east, self.aim[1] - north
        beam = PrimaryBeam.of(self.beam, own, frequency, centre) if self.beam else None
        return Placement((rows, columns), own, recentre, beam)


def fields_of(
    parts: Sequence[Observation], whole: Observation, beam: Sky | None, band: tuple[float, float]
) -> list[Field]:
    """The field of each part, for an image of the whole.

    Args:
        beam: An image, `BUILT_IN` or None.
        band: ν₀, and the lowest frequency.
    """
    if whole.pointings and beam and not (is_built_in(beam) or beam.pixel):
        raise UnfringeError(f"{beam.name}: the beam of a mosaic needs a pixel size; add CDELT1")
    made, images = [], dict[Any, tuple[Sky | None, float]]()
    for seen in parts:
        pattern = required_pattern(seen, band[0]) if is_built_in(beam) else None
        if pattern not in images:
            image, reach = pattern.image(*band) if pattern else beam, np.inf
            if whole.pointings and image:
                reach = PrimaryBeam.of(image, Grid((1, 1), 1.0), band[0]).reach * band[0] / band[1]
            images[pattern] = image, reach
        aim, turn, target = (0.0, 0.0), None, seen.aim or (seen.centre if whole.pointings else None)
        if target and whole.centre:
            aim = tuple(turn_between(target, whole.centre)[:2, 2].tolist())
        if whole.pointings and seen.centre and whole.centre:
            turn = turn_between(seen.centre, whole.centre)
        made.append(Field(seen, aim, *images[pattern], turn, getattr(pattern, "guessed", False)))
    return made
