"""Joining radio data: those of one phase centre into one stream, and several into a mosaic."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import reduce

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.selection import FieldNumber, MissingTargetError, same_name
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Place, merge_observations, separation
from unfringe.model.pointing import middle_of
from unfringe.model.visibilities import VisibilityStream

#: A pointing within this part of a mosaic's radius from its middle becomes its centre.
_CENTRAL = 0.1


def chosen_fields(names: dict[int, str], target: str | None, path: PathLike) -> list[str]:
    """Those that a list of names, patterns or numbers picks; by default, all."""
    chosen: set[int] = set()
    for word in map(same_name, ("*" if target is None else str(target)).split(",")):
        named = {n for n, name in names.items() if fnmatchcase(same_name(name), word)}
        chosen |= named or {number for number in names if str(number) == word}
    if not chosen:
        listed = ", ".join(f"'{name}' ({number})" for number, name in names.items())
        raise MissingTargetError(f"{path}: it has no target '{target}'; choose among {listed}")
    return [FieldNumber(number) for number in sorted(chosen)]


def joined(streams: Sequence[VisibilityStream]) -> VisibilityStream:
    """One stream with the chunks of them all."""
    if len(streams) == 1:
        return streams[0]
    known = [stream.frequencies for stream in streams if stream.frequencies is not None]
    return VisibilityStream(
        tuple(chunk for stream in streams for chunk in stream.chunks),
        sum(stream.size for stream in streams),
        merge_observations([stream.observation for stream in streams]),
        reduce(np.union1d, known) if len(known) == len(streams) else None,
    )


def with_used_dishes(stream: VisibilityStream) -> VisibilityStream:
    """Without the list of dishes, if those that took part are all alike."""
    seen = stream.observation
    return stream if seen.largest_dish else replace(stream, observation=replace(seen, dishes=()))


def _middle(aims: Sequence[Place]) -> Place:
    middle = middle_of(np.array(aims))
    apart = np.array([separation(middle, aim) for aim in aims])
    central = apart.min() <= _CENTRAL * apart.max() + 1e-12
    return aims[int(apart.argmin())] if central else middle


def mosaic_of(streams: Sequence[VisibilityStream], centre: Place | None = None) -> VisibilityStream:
    """Streams of one phase centre, one aim and one kind of dish make one pointing.

    Args:
        centre: Of the image. By default it is the middle of the aims.
    """
    groups: dict[tuple, list[VisibilityStream]] = {}
    for stream in streams:
        seen = stream.observation
        if seen.centre is None or seen.epoch != streams[0].observation.epoch:
            raise UnfringeError(
                f"{seen.name}: the pointings of a mosaic need fixed phase centres of one equinox; "
                "convert them, or leave out --mosaic"
            )
        groups.setdefault((seen.centre, seen.aim, seen.instrument, seen.dish), []).append(stream)
    pointings = tuple(map(joined, groups.values()))
    whole, aims = joined(pointings), tuple(one.observation.pointed for one in pointings)
    names = list(dict.fromkeys(one.observation.target for one in pointings))
    target = f"{names[0]} to {names[-1]}" if names[1:] else names[0]
    seen = replace(
        whole.observation, centre=centre or _middle(aims), aim=None, pointings=aims, target=target
    )
    return replace(whole, observation=seen, pointings=tuple(map(with_used_dishes, pointings)))
