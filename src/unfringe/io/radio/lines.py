"""Spectral lines, as each chunk is read: the channels are shifted and binned anew."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.io.radio.rows import all_frequencies
from unfringe.model.doppler import FRAMES, MOST_SHIFT, NAMED_FRAMES, doppler_factor, radio_velocity
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow, merge_observations
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, to_metres
from unfringe.model.visibilities import Channels, Chunk, Visibilities, VisibilityStream, within

LINE_OPTIONS = {"rest_frequency", "frame", "continuum", "average", "velocities"}
#: Frames may be mixed if no line can move by this part of a channel between them.
_HARMLESS = 0.5
#: A new channel may be this much narrower than an old one, which it shares with one neighbour.
_FINEST = 0.9
#: Far more channels than any correlator has in a window.
_MOST_CHANNELS = 2**18
_SPEED = re.compile(r"\s*([-+]?(?:\d*\.?\d+|\d+\.)(?:e[-+]?\d+)?)\s*(k?m/s)?\s*", re.IGNORECASE)
_TOPOCENTRIC = (
    "The velocities are topocentric, so they include the Earth's motion of up to 50 km/s; pass "
    "--frame lsrk for the usual ones."
)


def with_line(seen: Observation, selection: Selection) -> Observation:
    """With the rest frequency that the user gave, and a word on the frame of the velocities."""
    if (text := selection.rest_frequency) is not None:
        if not (wavelength := to_metres(text)) > 0:
            raise UnfringeError(f"cannot use --rest-frequency {text}; give one as in 230.538GHz")
        seen = replace(seen, rest_frequency=float(f"{LIGHT_SPEED / wavelength:.14g}"))
    elif not selection.velocities:
        return seen
    notes = [_TOPOCENTRIC] * (seen.spectral_frame == "TOPOCENT")
    if text is None and seen.rest_frequency:
        notes.append(
            f"The velocities are for the file's rest frequency, {seen.rest_frequency / 1e9:.9g} "
            "GHz; --rest-frequency gives another."
        )
    return replace(seen, velocities=True, notes=(*seen.notes, *notes))


def row_numbers(data: Visibilities) -> Array:
    """The channels of one baseline and time come one after another."""
    assert data.stations is not None and data.frequency is not None
    metres = data.u / data.frequency
    new = np.abs(np.diff(metres)) > 1e-12 * np.abs(metres[1:])
    for column in (*data.stations.T, *([] if data.time is None else [data.time])):
        new |= column[1:] != column[:-1]
    return np.append(0, np.cumsum(new))


def sums(groups: Array, values: Array) -> Array:
    """Of the real or complex values in each group."""
    total = np.bincount(groups, values.real)
    return total + 1j * np.bincount(groups, values.imag) if np.iscomplexobj(values) else total


def require_stokes_i(seen: Observation, option: str) -> None:
    """Raise if this option meets polarised data."""
    if seen.stokes != "I":
        raise UnfringeError(f"{seen.name}: {option} is for Stokes I alone; leave out --stokes")


class _Bins(NamedTuple):
    """The new channels in rising order: their middles and widths."""

    centres: Array
    widths: Array


def _factor(seen: Observation, frame: str, mjd: Array | None) -> Array:
    """ν in the frame over ν as it is stored."""
    if frame == seen.spectral_frame:
        return np.ones(1)
    if seen.spectral_frame not in FRAMES or seen.centre is None or mjd is None:
        raise UnfringeError(
            f"{seen.name}: --frame needs the dates, a fixed phase centre and a known spectral "
            f"frame (its own is {seen.spectral_frame or 'not stated'}); leave it out"
        )
    return doppler_factor(seen, frame, np.round(mjd * 1440) / 1440)  # under 1 m/s in half a minute


def channel_step(window: SpectralWindow) -> float:
    """From one channel to the next, in hertz."""
    gaps = np.abs(np.diff(window.frequencies))
    return float(gaps.min()) if gaps.size else window.width or 1.0


def _new_windows(windows: Sequence[SpectralWindow], average: int) -> list[SpectralWindow]:
    """Windows that overlap share the channels of the widest, or else the first, of them."""
    groups: list[list[SpectralWindow]] = []
    reach = 0.0
    for window in sorted(windows, key=lambda one: min(one.frequencies) - channel_step(one) / 2):
        if min(window.frequencies) - 0.49 * channel_step(window) > reach:
            groups.append([])
        groups[-1].append(window)
        reach = max(reach, max(window.frequencies) + channel_step(window) / 2)
    made = []
    for group in groups:
        widest = max(map(channel_step, group))
        lead = next(one for one in windows if one in group and channel_step(one) > 0.999 * widest)
        first, last = lead.frequencies[0], lead.frequencies[-1]
        step = channel_step(lead) * (1 if last >= first else -1)
        edge, step = first - step / 2, step * average
        numbers = np.unique(np.floor((all_frequencies(group) - edge) / step))
        made.append(
            SpectralWindow(tuple(np.sort(edge + (numbers + 0.5) * step).tolist()), abs(step))
        )
    return made


def _binned(
    seen: Observation, frame: str, bins: _Bins, chunk: Chunk, channels: Channels = None
) -> Visibilities:
    """Each old channel is shared between the two new ones that it overlaps, so a line keeps its
    flux and its mean velocity. A new channel needs at least half of an old one.
    """
    centres, widths = (column[within(bins.centres, channels)] for column in bins)
    if not len(centres):
        return chunk(0.0)
    margin = widths.max() + MOST_SHIFT * centres[-1] * (frame != seen.spectral_frame)
    if not len(data := chunk((centres[0] - margin, centres[-1] + margin))):
        return data
    assert data.frequency is not None
    factor, row = np.broadcast_to(_factor(seen, frame, data.time), len(data)), row_numbers(data)
    known = np.concatenate(
        [[(f, channel_step(one)) for f in one.frequencies] for one in seen.windows]
    )
    step = np.interp(data.frequency, *known[known[:, 0].argsort()].T) * factor
    low, pieces = data.frequency * factor - step / 2, []
    below = np.searchsorted(centres + widths / 2, low, "right")
    for place in (below, below + 1):
        held = np.minimum(place, len(centres) - 1)
        start, end = centres[held] - widths[held] / 2, centres[held] + widths[held] / 2
        share = (np.minimum(end, low + step) - np.maximum(start, low)) / step
        used = np.flatnonzero((share > 1e-6) & (place == held))
        pieces.append((used, row[used] * len(centres) + held[used], share[used]))
    used, cell, share = map(np.concatenate, zip(*pieces, strict=True))
    cells, first, group = np.unique(cell, return_index=True, return_inverse=True)
    weight, out = data.weight[used] * share, data.take(used[first])
    total, frequency = sums(group, weight), centres[cells % len(centres)]
    stretch = frequency / (data.frequency * factor)[used[first]]
    return replace(
        out,
        u=out.u * stretch,
        v=out.v * stretch,
        w=None if out.w is None else out.w * stretch,
        values=(sums(group, weight * data.values[used]) / total).astype(data.values.dtype),
        sigma=np.sqrt(sums(group, weight * share)) / total,
        frequency=frequency,
    ).take(sums(group, share) > 0.49)


def _shifted(stream: VisibilityStream, frame: str) -> list[SpectralWindow]:
    """Its windows as they lie in this frame, on each night that they were observed."""
    seen = stream.observation
    if frame == seen.spectral_frame:
        return list(seen.windows)
    if not (stream.nights and seen.start):
        _factor(seen, frame, None)
    return [
        SpectralWindow(tuple((factor * np.array(one.frequencies)).tolist()), factor * one.width)
        for one, dates in (stream.nights() if stream.nights else ())
        for factor in (_factor(seen, frame, dates) if dates.size else ())
    ]


def _common_frame(parts: list[Observation]) -> tuple[str | None, tuple[str, ...]]:
    """The frame to which data in several must be shifted, if they can be; and a word on it."""
    frames = sorted({seen.spectral_frame for seen in parts} - {""})
    windows = [window for seen in parts for window in seen.windows]
    narrow = any(
        MOST_SHIFT * max(one.frequencies) > _HARMLESS * channel_step(one)
        and len(one.frequencies) > 1
        for one in windows
    )
    if len(frames) < 2:
        return None, ()
    mixed = f"The channels are in several frames ({', '.join(frames)})"
    frame = "BARYCENT" if "BARYCENT" in frames and "LSRK" not in frames else "LSRK"
    movable = all(
        seen.stokes == "I" and seen.spectral_frame in FRAMES and seen.centre and seen.start
        for seen in parts
    )
    if narrow and movable:
        return frame, (f"{mixed}, and are shifted to {frame}; --frame chooses another.",)
    return None, (
        f"{mixed}, and are not shifted, so a line may lie in different channels of each; for a "
        f"cube, {'pass --frame' if movable else 'convert them to one frame first'}.",
    )


def _speeds(text: str) -> list[float]:
    """The first, the last and perhaps the step, in m/s. One with no unit has that of the next."""
    parts = re.split("[:~]", text.replace("−", "-"))
    found = [one for part in parts if (one := _SPEED.fullmatch(part))]
    if len(found) == len(parts) and len(parts) in (2, 3) and found[-1][2]:
        speeds = [
            float(one[1]) * 1000 ** ("k" in (one[2] or found[-1][2]).lower()) for one in found
        ]
        if all(speeds[2:]) and max(map(abs, speeds)) < LIGHT_SPEED:
            return speeds
    raise UnfringeError(
        f"cannot read --velocities {text}; give the first, the last and the step, as in "
        "--velocities=-20km/s:20km/s:0.5km/s"
    )


def _at_velocities(
    old: list[SpectralWindow],
    usual: Sequence[SpectralWindow],
    seen: Observation,
    selection: Selection,
) -> tuple[SpectralWindow, ...]:
    """The channels that --velocities asks for; with no step, the `usual` ones in its range."""
    first, last, *steps = _speeds(text := str(selection.velocities))
    if not (rest := with_line(seen, selection).rest_frequency):
        raise UnfringeError(f"{seen.name}: it names no one line; pass --rest-frequency too")
    band = tuple(rest * (1 - np.sort([first, last])[::-1] / LIGHT_SPEED) * [1 - 1e-12, 1 + 1e-12])
    step = abs(steps[0]) if steps else 0.0
    width = rest * step / LIGHT_SPEED
    near = [w for w in old if _meets(w, band[0] - width / 2, band[1] + width / 2)]
    cut = (np.array(one.frequencies) for one in usual)
    kept = tuple(
        SpectralWindow(tuple(some.tolist()), one.width)
        for one, every in zip(usual, cut, strict=True)
        if (some := every[within(every, band)]).size
    )
    if not (near if steps else kept):
        spans = (radio_velocity(np.array(one.frequencies), rest) / 1000 for one in usual)
        listed = ", ".join(f"{one.min():.6g} to {one.max():.6g}" for one in spans)
        raise UnfringeError(
            f"{seen.name}: --velocities {text} leaves no data; its channels are at {listed} km/s"
        )
    if not steps:
        return kept
    if selection.average:
        raise UnfringeError("the step of --velocities sets the channels; leave out --average")
    count, widest = int(abs(last - first) / step + 1e-6) + 1, max(map(channel_step, near))
    if width < _FINEST * widest or count > _MOST_CHANNELS:
        raise UnfringeError(
            f"{seen.name}: --velocities {text} is finer than its channels of "
            f"{widest / rest * LIGHT_SPEED / 1000:.4g} km/s; give a wider step, or select finer "
            "windows with --spw"
        )
    speeds = first + np.copysign(step, last - first) * np.arange(count)
    return (SpectralWindow(tuple(np.sort(rest * (1 - speeds / LIGHT_SPEED)).tolist()), width),)


def _meets(window: SpectralWindow, low: float, high: float) -> bool:
    return low <= max(window.frequencies) and min(window.frequencies) <= high


def _binned_size(stream: VisibilityStream, count: int, selection: Selection) -> int:
    """About how many visibilities it has in `count` new channels."""
    fewest = min((len(one.frequencies) for one in stream.observation.windows), default=1)
    return min(stream.size // (selection.average or 1), stream.size * count // fewest) + 1


def regridded(streams: list[VisibilityStream], selection: Selection) -> list[VisibilityStream]:
    """The streams on one set of channels, in the frame and with the averaging that was asked."""
    asked, notes = _common_frame([stream.observation for stream in streams])
    if selection.frame:
        asked, notes = NAMED_FRAMES[selection.frame], ()
    streams = [
        replace(one, observation=replace(one.observation, notes=one.observation.notes + notes))
        for one in streams
    ]
    if not (asked or selection.velocities or (selection.average or 1) > 1):
        return streams
    shifted, frames = [], []
    for stream in streams:
        option = "--velocities" if selection.velocities else "--average"
        require_stokes_i(stream.observation, "--frame" if selection.frame else option)
        frames.append(asked or stream.observation.spectral_frame)
        shifted += _shifted(stream, frames[-1])
    windows = tuple(_new_windows(shifted, selection.average or 1))
    if selection.velocities:
        seen = merge_observations([one.observation for one in streams])
        windows = _at_velocities(shifted, windows, seen, selection)
    widths = np.concatenate([[one.width] * len(one.frequencies) for one in windows])
    bins = _Bins(np.concatenate([one.frequencies for one in windows]), widths)
    bins = _Bins(*(column[bins.centres.argsort()] for column in bins))
    note = f"The channels were binned into {len(widths)} of up to {widths.max() / 1e3:.6g} kHz."
    return [
        VisibilityStream(
            tuple(partial(_binned, one.observation, frame, bins, chunk) for chunk in one.chunks),
            _binned_size(one, len(widths), selection),
            replace(
                one.observation,
                windows=windows,
                spectral_frame=frame,
                notes=(*one.observation.notes, note),
            ),
            bins.centres,
        )
        for one, frame in zip(streams, frames, strict=True)
    ]
