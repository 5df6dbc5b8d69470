"""From pieces of visibilities to the rows and spectral windows that the writers need."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.io.radio.rows import Rows, all_frequencies
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

#: Used where a format needs what a table does not say.
NOMINAL_FREQUENCY, NOMINAL_WIDTH = 1.4e9, 1e6
NOMINAL_DATE, NOMINAL_INTEGRATION = 60_000.0, 10.0
NOMINAL_SITE = (-1601185.4, -5041977.5, 3554875.9)
#: Metres, within which the Earth's rotation gives the same Doppler shift to 15 m/s.
_SAME_SITE = 2e5
_NOMINAL_PAIRS = np.transpose(np.triu_indices(16, 1))


def plan_windows(seen: Observation, frequencies: Array | None) -> list[SpectralWindow]:
    """The observation's own windows, cut to these channels, if they hold them all; or else one."""
    channels = np.array([NOMINAL_FREQUENCY]) if frequencies is None else frequencies
    if np.isin(channels, all_frequencies(seen.windows)).all():
        cut = (
            (np.array(window.frequencies)[np.isin(window.frequencies, channels)], window.width)
            for window in seen.windows
        )
        return [SpectralWindow(tuple(f.tolist()), w or NOMINAL_WIDTH) for f, w in cut if f.size]
    width = float(np.diff(channels).min()) if len(channels) > 1 else NOMINAL_WIDTH
    return [SpectralWindow(tuple(channels.tolist()), width)]


def _cells(data: Visibilities, frequencies: Array) -> Array:
    """The column of each visibility. Where windows share a frequency, the first has it."""
    wanted = np.full(len(data), NOMINAL_FREQUENCY) if data.frequency is None else data.frequency
    distinct, first = np.unique(frequencies, return_index=True)
    index = np.searchsorted(distinct, wanted).clip(max=len(distinct) - 1)
    if np.any(distinct[index] != wanted):
        raise UnfringeError(
            "some visibilities are at none of the data's frequencies; give them one"
        )
    return first[index]


def _joined(data: Visibilities, uvw: Array, row: Array, channel: Array) -> Array:
    """The rows of one time and baseline as one: a Measurement Set has one for each window."""
    assert data.time is not None and data.stations is not None
    new = np.diff(row, prepend=-1) > 0
    keys = np.column_stack([data.time[new], data.stations[new], uvw[new].astype("f4")])
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if len(first) == len(keys):
        return row
    joined = np.argsort(np.argsort(first))[same.ravel()][row]
    clash = len(np.unique(joined * (channel.max() + 1) + channel)) < len(joined)
    return row if clash else joined


def _to_rows(data: Visibilities, frequencies: Array, before: int, most: float) -> Rows:
    """The inverse of `Rows.visibilities`. What is unknown is made up, with no effect on images.

    Args:
        before: The number of rows already made.
        most: The cells that each visibility may cost, if most are to stay empty.
    """
    channel, w = _cells(data, frequencies), np.zeros(len(data)) if data.w is None else data.w
    uvw = np.stack([data.u, data.v, w], axis=1) * (LIGHT_SPEED / frequencies[channel, None])
    # A row goes on while the channel rises and the baseline stays the same.
    new = np.diff(channel, prepend=len(frequencies)) <= 0
    new[1:] |= ~np.isclose(uvw[1:], uvw[:-1], rtol=1e-9, atol=0).all(axis=1)
    if data.time is not None and data.stations is not None:
        new[1:] |= (np.diff(data.time) != 0) | np.diff(data.stations, axis=0).any(axis=1)
        row = _joined(data, uvw, np.cumsum(new) - 1, channel)
    else:
        row = np.cumsum(new) - 1
    first = np.unique(row, return_index=True)[1]
    if len(first) * len(frequencies) > most * len(data) + 1e6:
        raise UnfringeError("these visibilities share too few frequencies for rows; write a table")
    values = np.zeros((len(first), len(frequencies)), np.complex64)
    weight = np.zeros(values.shape, np.float32)
    values[row, channel], weight[row, channel] = data.values.conj(), data.weight
    if data.time is None or data.stations is None:
        moment, pair = np.divmod(before + np.arange(len(first)), len(_NOMINAL_PAIRS))
        time, stations = NOMINAL_DATE + moment * NOMINAL_INTEGRATION / 86400, _NOMINAL_PAIRS[pair]
    else:
        time, stations = data.time[first], data.stations[first]
    more = None
    if data.polarised is not None:
        more = np.zeros((*values.shape, 3), np.complex64), np.zeros((*values.shape, 3), np.float32)
        more[0][row, channel], more[1][row, channel] = data.polarised.conj(), data.polarised_weight
    return Rows(uvw[first], frequencies, values, weight, time, stations, more)


def hands_written(seen: Observation) -> tuple[str, ...]:
    """Of the observation's kind of feed: the parallel hands, and the cross hands if it has them."""
    hands = ("XX", "YY", "XY", "YX") if "XX" in seen.correlations else ("RR", "LL", "RL", "LR")
    two = seen.stokes == "I" or set(seen.correlations) == set(hands[:2])
    return hands[:2] if two else hands


def telescope_name(seen: Observation) -> str:
    """As CASA must be told it, which looks up the site by the name.

    Arrays that are simulated or made up stand at the VLA. Of several telescopes it is the first.
    """
    if seen.instrument not in ("", "simulated"):
        return seen.instrument.partition(", ")[0]
    site = np.median(seen.antennas or [NOMINAL_SITE], axis=0)
    return "EVLA" if np.linalg.norm(site - NOMINAL_SITE) < _SAME_SITE else "unknown"


def _whole(data: Visibilities, stokes: str) -> Visibilities:
    """With zeros for the parameters that were not read, as programs drop what lacks a hand."""
    if stokes == "I" or data.polarised is None or data.polarised_weight is None:
        return data.parameter("I")
    unread = np.array([name not in stokes for name in "QUV"]) & (data.polarised_weight == 0)
    return replace(
        data,
        polarised=np.where(unread, 0, data.polarised),
        polarised_weight=np.where(unread, data.weight[:, None], data.polarised_weight),
    )


def rows_of(
    pieces: Iterable[Visibilities], windows: Sequence[SpectralWindow], seen: Observation
) -> Iterator[Rows]:
    """Each piece as rows whose channels are those of the windows, end to end."""
    frequencies, count = np.concatenate([window.frequencies for window in windows]), 0
    # A file's own windows are never too sparse, however much of them is flagged.
    most = np.inf if np.isin(frequencies, all_frequencies(seen.windows)).all() else 50
    for piece in pieces:
        rows = _to_rows(_whole(piece, seen.stokes), frequencies, count, most)
        count += len(rows.time)
        yield rows


class Extent(NamedTuple):
    """What the tables after the rows must know of them."""

    rows: int = 0
    stations: int = 0
    start: float = np.inf
    end: float = -np.inf

    def including(self, rows: Rows) -> "Extent":
        """With these rows too."""
        return Extent(
            self.rows + len(rows.time),
            max(self.stations, int(rows.stations.max()) + 1),
            min(self.start, float(rows.time.min())),
            max(self.end, float(rows.time.max())),
        )


def antenna_table(extent: Extent, seen: Observation) -> tuple[list[str], Array]:
    """The name and Earth-centred place of each antenna: the known ones, or a nominal line."""
    count = max(extent.stations, len(seen.station_names), len(seen.antennas))
    names = [*seen.station_names, *(f"A{n}" for n in range(len(seen.station_names), count))]
    if len(seen.antennas) == count:
        return names, np.array(seen.antennas)
    return names, NOMINAL_SITE + np.outer(np.arange(count), [30.0, -9.5, 0])


def diameters(count: int, seen: Observation) -> Array:
    """Of each of so many antennas, in metres; zero if they are not known."""
    return np.array([*seen.dishes, *[seen.dish or 0.0] * count][:count])
