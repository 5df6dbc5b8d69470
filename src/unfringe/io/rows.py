"""Rows of baselines by channels by correlations: the layout of UVFITS and Measurement Sets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.settings import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, to_metres
from unfringe.model.visibilities import Visibilities, usable

#: Used where a format needs what a table does not say.
NOMINAL_FREQUENCY = 1.4e9
NOMINAL_DATE = 60_000.0
NOMINAL_SITE = (-1601185.4, -5041977.5, 3554875.9)


@dataclass(frozen=True, eq=False)
class Rows:
    """Stokes I in the files' own convention, V = Σ I exp(+2πi(ul + vm + w(n − 1))).

    Attributes:
        uvw: In metres, shape (rows, 3).
        values, weight: Shape (rows, channels); a weight of zero or less is a flag.
    """

    uvw: Array
    frequencies: Array
    values: Array
    weight: Array
    time: Array
    stations: Array

    def visibilities(self, name: str) -> Visibilities:
        """The usable cross-correlations, in our convention."""
        cross = self.stations[:, 0] != self.stations[:, 1]
        rows = slice(None) if cross.all() else cross
        weight, per_metre = self.weight[rows].astype(float), self.frequencies / LIGHT_SPEED
        u, v, w = (np.outer(column, per_metre) for column in self.uvw[rows].T)
        flagged = weight <= 0
        dropped = {"autocorrelations": self.values.size - weight.size}
        data = Visibilities(
            u,
            v,
            self.values[rows].conj(),
            1 / np.sqrt(np.where(flagged, 1, weight)),
            w,
            self.frequencies,
            self.time[rows, None],
            self.stations[rows, None],
            Observation(files=(name,), dropped={k: n for k, n in dropped.items() if n}),
        )
        return usable(data, flagged)


def to_rows(data: Visibilities) -> Rows:
    """The inverse of `Rows.visibilities`. What is unknown is made up, with no effect on images."""
    frequency = np.full(len(data), NOMINAL_FREQUENCY) if data.frequency is None else data.frequency
    frequencies = np.unique(frequency)
    channel = np.searchsorted(frequencies, frequency)
    w = np.zeros(len(data)) if data.w is None else data.w
    metres = [column * (LIGHT_SPEED / frequency) for column in (data.u, data.v, w)]
    # A row goes on while the channel rises and the baseline stays the same.
    new = np.diff(channel, prepend=len(frequencies)) <= 0
    for column in metres:
        new[1:] |= ~np.isclose(column[1:], column[:-1], rtol=1e-9, atol=0)
    row, count = np.cumsum(new) - 1, int(new.sum())
    if count * len(frequencies) > 50 * len(data) + 1e6:
        raise UnfringeError("these visibilities share too few frequencies for rows; write a table")
    values = np.zeros((count, len(frequencies)), np.complex64)
    weight = np.zeros(values.shape, np.float32)
    values[row, channel], weight[row, channel] = data.values.conj(), data.weight
    if data.time is None or data.stations is None:
        pairs = np.transpose(np.triu_indices(16, 1))
        moment, pair = np.divmod(np.arange(count), len(pairs))
        time, stations = NOMINAL_DATE + moment * 10 / 86400, pairs[pair]
    else:
        time, stations = data.time[new], data.stations[new]
    return Rows(
        np.stack([c[new] for c in metres], axis=1), frequencies, values, weight, time, stations
    )


def antenna_positions(rows: Rows, observation: Observation) -> Array:
    """Earth-centred positions for an antenna table: the known ones, or a nominal line."""
    if observation.antennas:
        return np.array(observation.antennas)
    return NOMINAL_SITE + np.outer(np.arange(rows.stations.max() + 1), [30.0, -9.5, 0])


def parallel_hands(correlations: Sequence[str]) -> list[int]:
    """Which of the correlations make Stokes I."""
    for wanted in (("I",), ("RR", "LL"), ("XX", "YY")):
        if found := [correlations.index(name) for name in wanted if name in correlations]:
            return found
    raise UnfringeError("it has no I, RR, LL, XX or YY to form Stokes I from; export those")


def stokes_i(values: Array, weight: Array) -> tuple[Array, Array]:
    """The mean of the parallel hands (last axis) and its weight; one hand will do if it must."""
    total = np.zeros_like(values[..., 0])
    variance: Array | float = 0.0
    count: Array | int = 0
    spoiled: Array | bool = False
    for hand in range(values.shape[-1]):
        one, its_weight = values[..., hand], weight[..., hand]
        finite = np.isfinite(one) & np.isfinite(its_weight)
        good = finite & (its_weight > 0)
        spoiled = spoiled | (~finite & ~(its_weight <= 0))
        total += np.where(good, one, 0)
        variance = variance + good / np.where(good, its_weight, 1).astype(float)
        count = count + good
    counts = np.asarray(count, np.float32)
    combined = counts**2 / np.where(counts > 0, variance, 1)
    return total / np.maximum(counts, 1), np.where((counts == 0) & spoiled, np.nan, combined)


def pick_indices(text: str | None, count: int, option: str) -> Array:
    """A mask from text such as "0,2" or "4:59", where both ends of a range are included."""
    mask = np.full(count, text is None)
    for part in [] if text is None else str(text).split(","):
        found = re.fullmatch(r"\s*(\d+)\s*(?:[:~-]\s*(\d+)\s*)?", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]):
            raise UnfringeError(
                f"cannot read {option} {text}; give numbers or ranges, as in 0,4:59"
            )
        mask[int(found[1]) : int(found[2] or found[1]) + 1] = True
    return mask


def in_range(wavelengths: Array, text: str | None) -> Array:
    """Which wavelengths lie in a range such as "1.5um:1.7um" or "1GHz:2GHz"."""
    if text is None:
        return np.ones(np.shape(wavelengths), bool)
    if text.count(":") != 1:
        raise UnfringeError(f"cannot read --wavelengths {text}; give a range, as in 1.5um:1.7um")
    low, high = sorted(to_metres(end) for end in text.split(":"))
    return (wavelengths >= low * (1 - 1e-6)) & (wavelengths <= high * (1 + 1e-6))


def pick_channels(frequencies: Array, selection: Selection) -> Array:
    """Which channels of one spectral window the user wants."""
    if not np.all((frequencies > 0) & np.isfinite(frequencies)):
        raise UnfringeError("a channel's frequency is not positive; mend the frequency axis")
    numbered = pick_indices(selection.channels, len(frequencies), "--channels")
    return numbered & in_range(LIGHT_SPEED / frequencies, selection.wavelengths)


class MissingTargetError(UnfringeError):
    """The target is not in this file; another file of the set may have it."""


class OpenTargetError(UnfringeError):
    """There are several `targets`, and none was chosen."""

    targets: tuple[str, ...] = ()


def same_name(name: str) -> str:
    """A target's name without case, spaces or punctuation."""
    return re.sub(r"[\s_]", "", name).casefold()


def pick_target(names: dict[int, str], wanted: str | None) -> list[int]:
    """The numbers of the one target to read. Raises, with a list, if the choice is open."""
    if wanted is None:
        found = list(names) if len({same_name(name) for name in names.values()}) <= 1 else []
    else:
        found = [n for n, name in names.items() if same_name(name) == same_name(str(wanted))]
        found = found or [n for n in names if str(n) == str(wanted)]
    if not found and names:
        listed = ", ".join(f"'{name}' ({number})" for number, name in names.items())
        way_out = f"pass --target with one of {listed}"
        if wanted is not None:
            raise MissingTargetError(f"it has no target '{wanted}'; {way_out}")
        error = OpenTargetError(f"it holds several targets; {way_out}")
        error.targets = tuple(dict.fromkeys(names.values()))
        raise error
    return found
