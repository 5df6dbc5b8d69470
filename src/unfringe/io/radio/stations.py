"""One numbering of the stations, across subarrays and files. A station is known by its name,
in any letter case.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.io.radio.row_writing import diameters
from unfringe.io.radio.rows import dish_sizes
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, VisibilityStream

_NOWHERE = (0.0, 0.0, 0.0)
#: Files state the size of one dish within this part of it, as 13.5 and 13.965 m for MeerKAT.
_SAME_DISH = 0.05


def distinct_names(names: Sequence[str]) -> tuple[str, ...]:
    """The names of an antenna table, where one that is blank or taken gains its number."""
    found: dict[str, str] = {}
    for number, name in enumerate(str(name).strip() for name in names):
        name = name if name and name.casefold() not in found else f"{name}#{number}"
        found[name.casefold()] = name
    return tuple(found.values())


def shared_numbers(parts: Sequence[Observation]) -> tuple[list[Array], Observation]:
    """For each part, the new number of each of its stations; and the stations of them all.

    The first part keeps its numbers. The places are kept only if every part gives them. Dishes of
    one name and clearly different sizes are different stations.
    """
    names: dict[str, str] = {}
    places: dict[str, tuple[float, ...]] = {}
    sizes: dict[str, float] = {}
    keys: list[list[str]] = []
    for part in parts:
        keys.append([])
        stated = diameters(len(part.station_names), part).tolist()
        for number, (name, size) in enumerate(zip(part.station_names, stated, strict=True)):
            if size and abs(sizes.get(name.casefold(), size) / size - 1) > _SAME_DISH:
                name = f"{size:g}m-{name}"
            keys[-1].append(key := name.casefold())
            names.setdefault(key, name)
            if size:
                sizes.setdefault(key, size)
            if number < len(part.antennas) and any(part.antennas[number]):
                places.setdefault(key, part.antennas[number])
    numbers = {key: number for number, key in enumerate(names)}
    placed = all(part.antennas for part in parts)
    return [np.array([numbers[key] for key in some], int) for some in keys], Observation(
        station_names=tuple(names.values()),
        antennas=tuple(places.get(key, _NOWHERE) for key in names) if placed else (),
        **dish_sizes(np.array([sizes.get(key, 0.0) for key in names])),
    )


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
        seen = replace(seen, dishes=whole.dishes)
        alike[stream] = replace(stream, chunks=chunks, observation=seen)
    return [alike.get(stream, stream) for stream in streams]
