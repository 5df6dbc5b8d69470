"""Spectral lines, as each chunk is read: the continuum goes, and the channels are binned anew."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.radio.rows import all_frequencies
from unfringe.io.selection import pick_indices
from unfringe.model.doppler import FRAMES, MOST_SHIFT, NAMED_FRAMES, doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, to_metres
from unfringe.model.visibilities import Channels, Chunk, Visibilities, VisibilityStream, within

LINE_OPTIONS = {"rest_frequency", "frame", "continuum", "average"}
#: The continuum has a slope if its channels' deviation is this part of their window's width.
_LEVER = 0.15
#: A channel that the fit passes through keeps this part of its variance, not an endless weight.
_LEAST_NOISE = 0.1
#: Frames may be mixed if no line can move by this part of a channel between them.
_HARMLESS = 0.5


def with_line(data: Any, text: str | None) -> Any:
    """The data with the rest frequency that the user gave."""
    if text is None:
        return data
    if not (wavelength := to_metres(text)) > 0:
        raise UnfringeError(f"cannot use --rest-frequency {text}; give one as in 230.538GHz")
    rest = float(f"{LIGHT_SPEED / wavelength:.14g}")
    seen = replace(data.observation, rest_frequency=rest, velocities=True)
    return replace(data, observation=seen)


def _row_numbers(data: Visibilities) -> Array:
    """The channels of one baseline and time come one after another."""
    assert data.stations is not None and data.frequency is not None
    metres = data.u / data.frequency
    new = np.abs(np.diff(metres)) > 1e-12 * np.abs(metres[1:])
    for column in (*data.stations.T, *([] if data.time is None else [data.time])):
        new |= column[1:] != column[:-1]
    return np.append(0, np.cumsum(new))


def _sums(groups: Array, values: Array) -> Array:
    total = np.bincount(groups, values.real)
    return total + 1j * np.bincount(groups, values.imag) if np.iscomplexobj(values) else total


def _require_stokes_i(seen: Observation, option: str) -> None:
    if seen.stokes != "I":
        raise UnfringeError(f"{seen.name}: {option} is for Stokes I alone; leave out --stokes")


@dataclass(frozen=True, eq=False)
class _Continuum:
    """A weighted straight line through the line-free channels of each row and window.

    Attributes:
        frequencies: Every channel of the file, in rising order.
        windows, places: The window of each, and where it lies in that, from 0 to 1.
        free, wanted: Whether it is line-free, and whether it was selected.
    """

    frequencies: Array
    windows: Array
    places: Array
    free: Array
    wanted: Array

    def subtracted(self, chunk: Chunk, channels: Channels = None) -> Visibilities:
        if not len(data := chunk()):
            return data
        channel = np.searchsorted(self.frequencies, data.frequency)  # type: ignore[arg-type]
        group = _row_numbers(data) * (self.windows.max() + 1) + self.windows[channel]
        weight = data.weight * self.free[channel]
        total = _sums(group, weight)
        weight = weight / np.where(total > 0, total, 1)[group]
        x = self.places[channel]
        x = x - _sums(group, weight * x)[group]
        spread = _sums(group, weight * x**2)
        spread[spread < _LEVER**2] = np.inf
        slope = _sums(group, weight * x * data.values) / spread
        # The fit adds its own noise to the other channels, and takes some from its own.
        doubt = (1 + x**2 / spread[group]) / np.where(total > 0, total, 1)[group]
        variance = 1 / data.weight + np.where(self.free[channel], -doubt, doubt)
        sigma = np.sqrt(np.maximum(variance, _LEAST_NOISE / data.weight))
        line = data.values - _sums(group, weight * data.values)[group] - slope[group] * x
        wanted = (self.wanted & within(self.frequencies, channels))[channel]
        fitted, seen = total[group] > 0, data.observation
        if lost := int((wanted & ~fitted).sum()):
            seen = replace(seen, dropped=seen.dropped | {"with no continuum": lost})
        data = replace(data, values=line.astype(data.values.dtype), sigma=sigma, observation=seen)
        return data.take(wanted & fitted)


def without_continuum(
    stream: VisibilityStream, whole: VisibilityStream, free: str
) -> VisibilityStream:
    """The channels of `stream`, less a fit to the `free` ones of `whole`, which has them all."""
    seen, columns = stream.observation, []
    _require_stokes_i(seen, "--continuum")
    for number, window in enumerate(whole.observation.windows):
        count = len(window.frequencies)
        mask = pick_indices(free, count, "--continuum")
        if (mask.all() or not mask.any()) and np.isin(window.frequencies, stream.frequencies).any():  # type: ignore[arg-type]
            raise UnfringeError(
                f"{seen.name}: --continuum {free} names {'all' if mask.any() else 'none'} of a "
                f"window's {count} channels; give its line-free ones, or select others with --spw"
            )
        columns.append([window.frequencies, [number] * count, np.linspace(0, 1, count), mask])
    frequencies, *rest = map(np.concatenate, zip(*columns, strict=True))
    frequencies, first = np.unique(frequencies, return_index=True)
    windows, places, mask = (column[first] for column in rest)
    wanted = np.isin(frequencies, all_frequencies(seen.windows))
    fit = _Continuum(frequencies, windows, places, mask, wanted)
    note = f"The continuum was fitted to channels {free} and subtracted."
    return replace(
        stream,
        chunks=tuple(partial(fit.subtracted, chunk) for chunk in whole.chunks),
        observation=replace(seen, line_only=True, notes=(*seen.notes, note)),
    )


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


def _step(window: SpectralWindow) -> float:
    gaps = np.abs(np.diff(window.frequencies))
    return float(gaps.min()) if gaps.size else window.width or 1.0


def _new_windows(windows: Sequence[SpectralWindow], average: int) -> list[SpectralWindow]:
    """Windows that overlap share the channels of the widest, or else the first, of them."""
    groups: list[list[SpectralWindow]] = []
    reach = 0.0
    for window in sorted(windows, key=lambda one: min(one.frequencies) - _step(one) / 2):
        if min(window.frequencies) - 0.49 * _step(window) > reach:
            groups.append([])
        groups[-1].append(window)
        reach = max(reach, max(window.frequencies) + _step(window) / 2)
    made = []
    for group in groups:
        widest = max(map(_step, group))
        lead = next(one for one in windows if one in group and _step(one) > 0.999 * widest)
        first, last = lead.frequencies[0], lead.frequencies[-1]
        step = _step(lead) * (1 if last >= first else -1)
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
    factor, row = np.broadcast_to(_factor(seen, frame, data.time), len(data)), _row_numbers(data)
    known = np.concatenate([[(f, _step(one)) for f in one.frequencies] for one in seen.windows])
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
    total, frequency = _sums(group, weight), centres[cells % len(centres)]
    stretch = frequency / (data.frequency * factor)[used[first]]
    return replace(
        out,
        u=out.u * stretch,
        v=out.v * stretch,
        w=None if out.w is None else out.w * stretch,
        values=(_sums(group, weight * data.values[used]) / total).astype(data.values.dtype),
        sigma=np.sqrt(_sums(group, weight * share)) / total,
        frequency=frequency,
    ).take(_sums(group, share) > 0.49)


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
        MOST_SHIFT * max(one.frequencies) > _HARMLESS * _step(one) and len(one.frequencies) > 1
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


def regridded(streams: list[VisibilityStream], selection: Selection) -> list[VisibilityStream]:
    """The streams on one set of channels, in the frame and with the averaging that was asked."""
    asked, notes = _common_frame([stream.observation for stream in streams])
    if selection.frame:
        asked, notes = NAMED_FRAMES[selection.frame], ()
    streams = [
        replace(one, observation=replace(one.observation, notes=one.observation.notes + notes))
        for one in streams
    ]
    if not (asked or (selection.average or 1) > 1):
        return streams
    shifted, frames = [], []
    for stream in streams:
        _require_stokes_i(stream.observation, "--frame" if selection.frame else "--average")
        frames.append(asked or stream.observation.spectral_frame)
        shifted += _shifted(stream, frames[-1])
    windows = tuple(_new_windows(shifted, selection.average or 1))
    widths = np.concatenate([[one.width] * len(one.frequencies) for one in windows])
    bins = _Bins(np.concatenate([one.frequencies for one in windows]), widths)
    bins = _Bins(*(column[bins.centres.argsort()] for column in bins))
    note = f"The channels were binned into {len(widths)} of up to {widths.max() / 1e3:.6g} kHz."
    return [
        VisibilityStream(
            tuple(partial(_binned, one.observation, frame, bins, chunk) for chunk in one.chunks),
            one.size // (selection.average or 1) + 1,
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
