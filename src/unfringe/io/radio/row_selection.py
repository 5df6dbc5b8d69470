"""Choosing radio data by the length of a baseline, its antennas and its date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np

from unfringe.io.radio.rows import dish_sizes
from unfringe.io.selection import date_range
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.option import flag
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, VisibilityStream

ROW_OPTIONS = ("uv_range", "antennas", "dates")
_LENGTH = re.compile(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?|\d+\.)?\s*(?:([kKMG]?)(lambda|λ|m))?\s*")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def uv_limits(text: str) -> tuple[float, float, bool]:
    """Its ends, and whether they are in metres. An end with no unit has that of the other."""
    spelled = re.sub(r"^\s*>(.*)", r"\1:", re.sub(r"^\s*<", ":", text))
    ends = [found for end in re.split("[:~]", spelled) if (found := _LENGTH.fullmatch(end))]
    units = [end for end in ends if end[3]]
    metres = {unit[3] == "m" for unit in units}
    if len(ends) == 2 == len(re.split("[:~]", spelled)) and len(metres) == 1:
        low, high = (
            float(end[1] or open_end) * _PREFIXES[(end if end[3] else units[0])[2]]
            for end, open_end in zip(ends, (0, np.inf), strict=True)
        )
        if low < high:
            return low, high, metres.pop()
    raise UnfringeError(
        f"cannot read --uv-range {text}; give a rising range with its unit, as in "
        "10klambda:500klambda, 15m:300m or 10klambda:"
    )


def _named(word: str, seen: Observation) -> list[int]:
    """The stations of this name or pattern; failing that, of this number or range of numbers."""
    # An antenna that moved between the parts of a set is listed again, and has gained a number.
    names = [re.sub(r"#\d+$", "", name).casefold() for name in seen.station_names]
    found = [number for number, name in enumerate(names) if fnmatchcase(name, word.casefold())]
    if found or not (span := re.fullmatch(r"(\d{1,5})(?:[~:](\d{1,5}))?", word)):
        return found
    if span[2] and {span[1], span[2]} <= set(names):  # the names are themselves numbers
        wanted = range(int(span[1]), int(span[2]) + 1)
        return [k for k, name in enumerate(names) if name.isdecimal() and int(name) in wanted]
    last = int(span[2] or span[1])
    return list(range(int(span[1]), (min(last, len(names) - 1) if names else last) + 1))


def _words(text: str) -> list[str]:
    return [word.strip() for word in re.split("[,;&!]", text) if word.strip()]


def _baselines(text: str, seen: Observation) -> list[tuple[bool, list[int], list[int] | None]]:
    """CASA's terms: whether each is left out, and the stations at either end; None for any."""
    terms = []
    for term in filter(str.strip, re.sub(r",\s*!", ";!", text).split(";")):
        first, between, second = term.partition("&")
        one, other = ([n for w in _words(end) for n in _named(w, seen)] for end in (first, second))
        far = (other if _words(second) else one) if between else None
        terms.append((term.strip().startswith("!"), one, far))
    return terms


@dataclass(frozen=True, eq=False)
class _Filter:
    """What a selection keeps of one stream."""

    lengths: tuple[float, float, bool] | None
    baselines: list[tuple[bool, list[int], list[int] | None]]
    dates: tuple[float, float] | None

    def _of_antennas(self, stations: Array) -> Array:
        wanted, barred = np.zeros((2, len(stations)), bool)
        for left_out, one, other in self.baselines:
            ends = np.isin(stations, one)
            ends &= True if other is None else np.isin(stations[:, ::-1], other)
            (barred if left_out else wanted)[ends.any(axis=1)] = True
        return (wanted | all(term[0] for term in self.baselines)) & ~barred

    def __call__(self, data: Visibilities) -> Visibilities:
        def column(name: str, option: str) -> Array:
            if (values := getattr(data, name)) is None:
                raise UnfringeError(
                    f"{data.observation.name}: it has no {name} for {option}; leave that out"
                )
            return values

        keep = np.ones(len(data), bool)
        if self.lengths:
            low, high, metres = self.lengths
            scale = LIGHT_SPEED / column("frequency", "--uv-range in metres") if metres else 1
            length = np.hypot(data.u, data.v) * scale
            keep &= (length >= low) & (length <= high)
        if self.baselines:
            keep &= self._of_antennas(column("stations", "--antennas"))
        if self.dates:
            time = column("time", "--dates")
            keep &= (time >= self.dates[0]) & (time <= self.dates[1])
        return data.take(keep)


def _nights_between(nights: Any, start: float, end: float) -> list:
    return [
        (one, dates[(dates > start - 1) & (dates <= end)].clip(start)) for one, dates in nights()
    ]


def _narrowed(stream: VisibilityStream, keep: _Filter, held: list[Array]) -> VisibilityStream:
    """Reads the stream once, to find what is left. `held` gains the extent of each chunk."""
    chunks, size, stations, dates = [], 0, set[int](), list[float]()
    for chunk, narrow in zip(stream.chunks, stream.changed(keep).chunks, strict=True):
        if len(data := chunk()):
            length, time = np.hypot(data.u, data.v), np.nan if data.time is None else data.time
            held.append(np.array([length.min(), length.max(), np.min(time), np.max(time)]))
        if len(data) and len(data := keep(data)):
            chunks.append(narrow)
            size += len(data)
            stations.update(() if data.stations is None else np.unique(data.stations).tolist())
            dates += [] if data.time is None else [float(data.time.min()), float(data.time.max())]
    seen, nights = stream.observation, stream.nights
    if seen.dishes and stations:
        seen = replace(seen, **dish_sizes(np.array(seen.dishes), np.array([*stations])))
    if dates and seen.start:
        seen = replace(seen, start=min(dates))
        nights = nights and partial(_nights_between, nights, min(dates), max(dates))
    return replace(stream, chunks=tuple(chunks), size=size, observation=seen, nights=nights)


def _require_antennas(text: str, parts: Sequence[Observation]) -> None:
    """A mistyped name would leave a bad antenna in."""
    for word in _words(text) or [text]:
        if not any(_named(word, seen) for seen in parts):
            names = dict.fromkeys(name for seen in parts for name in seen.station_names)
            raise UnfringeError(
                f"{parts[0].name}: it has no antenna '{word}'; give --antennas "
                + (f"some of {', '.join(names)}" if names else "numbers, as it has no names")
            )


def _nothing_left(seen: Observation, selection: Selection, held: list[Array]) -> UnfringeError:
    asked = [f"{flag(name)} {text}" for name in ROW_OPTIONS if (text := getattr(selection, name))]
    if not held:
        return UnfringeError(f"{seen.name}: no usable visibilities; check the flags and weights")
    (shortest, first), (longest, last) = np.min(held, axis=0)[::2], np.max(held, axis=0)[1::2]
    dated = f", and its dates from MJD {first:.3f} to {last:.3f}" * bool(np.isfinite(first))
    return UnfringeError(
        f"{seen.name}: {' with '.join(asked)} leaves no data; its baselines are from "
        f"{shortest / 1e3:.4g} to {longest / 1e3:.4g} klambda{dated}"
    )


def selected_rows(
    streams: Sequence[VisibilityStream], selection: Selection
) -> list[VisibilityStream]:
    """Each stream with what is left of it, which may be no chunk. Raises if all are so."""
    if not any(getattr(selection, name) for name in ROW_OPTIONS):
        return list(streams)
    lengths = uv_limits(selection.uv_range) if selection.uv_range else None
    dates = date_range(selection.dates) if selection.dates else None
    names, held = str(selection.antennas or ""), list[Array]()
    if names:
        _require_antennas(names, [one.observation for one in streams])
    left = [
        _narrowed(one, _Filter(lengths, _baselines(names, one.observation), dates), held)
        for one in streams
    ]
    if not any(one.chunks for one in left):
        raise _nothing_left(streams[0].observation, selection, held)
    return left
