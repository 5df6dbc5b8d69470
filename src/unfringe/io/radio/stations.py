"""One numbering of the stations, across subarrays and files. A station is known by its name,
in any letter case.
"""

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
    found: dict[str, str] = {}
    for number, name in enumerate(str(name).strip() for name in names):
        name = name if name and name.casefold() not in found else f"{name}#{number}"
        found[name.casefold()] = name
    return tuple(found.values())


def shared_numbers(parts: Sequence[Observation]) -> tuple[list[Array], Observation]:
    """For each part, the new number of each of its stations; and the stations of them all.

    The first part keeps its numbers. The places are kept only if every part gives them.
    """
    names: dict[str, str] = {}
    places: dict[str, tuple[float, ...]] = {}
    for part in parts:
        for number, name in enumerate(part.station_names):
            names.setdefault(name.casefold(), name)
            if number < len(part.antennas) and any(part.antennas[number]):
                places.setdefault(name.casefold(), part.antennas[number])
    numbers = {key: number for number, key in enumerate(names)}
    placed = all(part.antennas for part in parts)
    antennas = tuple(places.get(key, _NOWHERE) for key in names) if placed else ()
    lookups = [np.array([numbers[n.casefold()] for n in part.station_names], int) for part in parts]
    return lookups, Observation(station_names=tuple(names.values()), antennas=antennas)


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
