"""Where the dishes point, from what a file states. Files often hold zeros or stale values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.model.celestial import converted
from unfringe.model.observation import Observation, Place, separation
from unfringe.model.pointing import beam_width, middle_of
from unfringe.model.types import Array
from unfringe.model.units import format_angle

#: In widths of the beam. An aim this near is the phase centre: it changes a flux at half power by
#: 0.3%. Dishes that scatter by more than the second have no one aim.
_SAME, _STEADY = 1e-3, 0.1
#: An aim is stale beyond this many widths, which spans the largest mosaics, or this many radians.
_MOST_WIDTHS, _MOST_ANGLE = 100.0, 0.2
#: Fifty years of precession move a place by this much, in radians, except at the ecliptic's poles.
_PRECESSED = 1e-3, 0.013


class Stated(NamedTuple):
    """Directions in radians, one to a row; the part of the file that has them; and their frame."""

    source: str
    places: Array
    frame: str


def _of_other_equinox(place: Place, seen: Observation) -> bool:
    """Whether it is the phase centre as it was before a program changed the file's equinox."""
    assert seen.centre is not None
    apart = separation(place, seen.centre)
    if not _PRECESSED[0] < apart < _PRECESSED[1]:
        return False
    other = "FK5" if seen.frame == "FK4" else "FK4"
    return separation(converted(place, other, seen), seen.centre) < 1e-3 * apart


def _one_place(stated: Stated, seen: Observation) -> tuple[Place | None, str]:
    """The aim in the observation's frame; or why there is none, unless it was left empty."""
    assert seen.centre is not None
    places, width = np.reshape(stated.places, (-1, 2)).astype(float), beam_width(seen)
    places = places[np.isfinite(places).all(axis=1) & places.any(axis=1)]
    if not len(places):
        return None, ""
    middle = middle_of(places, np.median)
    scatter = np.quantile(
        [separation(one, middle) for one in places[:: len(places) // 99 + 1]], 0.9
    )
    if scatter > _STEADY * width:
        return None, f"{stated.source} gives no one direction for a field, and is not used."
    place = middle if stated.frame == seen.frame else converted(middle, stated.frame, seen)
    if (apart := separation(place, seen.centre)) > min(_MOST_WIDTHS * width, _MOST_ANGLE):
        return None, f"{stated.source} is {format_angle(apart)} off, and is taken to be stale."
    return None if _of_other_equinox(place, seen) else place, ""


def with_aim(
    seen: Observation, measured: Stated | None, planned: Iterable[Stated] = ()
) -> Observation:
    """The observation with its aim. It must have its windows and its dishes.

    Args:
        measured: The record of the dishes themselves, which settles it if it can be believed.
        planned: Failing that, the first of these that differs from the phase centre is taken.
    """
    if seen.centre is None:
        return seen
    for stated in filter(None, (measured, *planned)):
        place, doubt = _one_place(stated, seen)
        assert seen.centre is not None
        if place and separation(place, seen.centre) > _SAME * beam_width(seen):
            note = f"The dishes point away from the phase centre, as {stated.source} says."
            return replace(seen, aim=place, notes=(*seen.notes, note))
        if place and stated is measured:
            break
        seen = replace(seen, notes=(*seen.notes, doubt)) if doubt else seen
    return seen


def covering(middles: Array, spans: Array, times: Array) -> Array:
    """Which of these intervals hold one of the times. All are in seconds."""
    times, half = np.unique(times), np.maximum(spans, 1.0) / 2  # some writers state no length
    return np.searchsorted(times, middles + half) > np.searchsorted(times, middles - half, "right")
