"""One numbering of the stations, across subarrays and files. A station is known by its name."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, VisibilityStream

_NOWHERE = (0.0, 0.0, 0.0)


def distinct_names(names: Sequence[str]) -> tuple[str, ...]:
    """The names of an antenna table, where one that is blank or taken gains its number."""
    found: dict[str, None] = {}
    for number, name in enumerate(str(name).strip() for name in names):
        found[name if name and name not in found else f"{name}#{number}"] = None
    return tuple(found)


def shared_numbers(parts: Sequence[Observation]) -> tuple[list[Array], Observation]:
    """For each part, the new number of each of its stations; and the stations of them all.

    The first part keeps its numbers. The places are kept only if every part gives them.
    """
    numbers: dict[str, int] = {}
    places: dict[str, tuple[float, ...]] = {}
    for part in parts:
        for number, name in enumerate(part.station_names):
            numbers.setdefault(name, len(numbers))
            if number < len(part.antennas) and any(part.antennas[number]):
                places.setdefault(name, part.antennas[number])
    antennas = tuple(places.get(name, _NOWHERE) for name in numbers)
    placed = all(part.antennas for part in parts)
    lookups = [np.array([numbers[name] for name in part.station_names], int) for part in parts]
    return lookups, Observation(station_names=tuple(numbers), antennas=antennas if placed else ())


def renumber(stations: Array, lookup: Array, total: int) -> Array:
    """Stations by their new numbers. Those that the lookup lacks go after the `total` named."""
    listed = (stations >= 0) & (stations < len(lookup))
    return np.where(listed, lookup[np.where(listed, stations, 0)], total + stations - len(lookup))


def _renumbered(lookup: Array, total: int, data: Visibilities) -> Visibilities:
    if data.stations is None:
        return data
    return replace(data, stations=renumber(data.stations, lookup, total))


def numbered_alike(streams: Sequence[VisibilityStream]) -> list[VisibilityStream]:
    """The streams of several files with one numbering. A file with no names keeps its numbers."""
    named = [stream for stream in streams if stream.observation.station_names]
    lookups, whole = shared_numbers([stream.observation for stream in named])
    names, alike = whole.station_names, {}
    for stream, lookup in zip(named, lookups, strict=True):
        chunks = stream.chunks
        if not np.array_equal(lookup, np.arange(len(lookup))):
            chunks = stream.changed(partial(_renumbered, lookup, len(names))).chunks
        seen = replace(stream.observation, station_names=names, antennas=whole.antennas)
        alike[stream] = replace(stream, chunks=chunks, observation=seen)
    return [alike.get(stream, stream) for stream in streams]
