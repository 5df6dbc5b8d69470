"""Rows of baselines by channels by correlations: the layout of UVFITS and Measurement Sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfringe.io.radio.correlations import four_hands, polarised_parts
from unfringe.io.radio.feeds import Feeds
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, usable

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Rows:
    """Stokes I in the files' own convention, V = Σ I exp(+2πi(ul + vm + w(n − 1))).

    Attributes:
        uvw: In metres, shape (rows, 3).
        values, weight: Shape (rows, channels); a weight of zero or less is a flag.
        polarised: The same for Q, U and V, on a further axis.
        hands: The two parallel hands on a further axis, with NaN for a flag.
    """

    uvw: Array
    frequencies: Array
    values: Array
    weight: Array
    time: Array
    stations: Array
    polarised: tuple[Array, Array] | None = None
    hands: Array | None = None

    def correlations(self, hands: Sequence[str]) -> tuple[Array, Array]:
        """Values and weights on a further axis: the two parallel hands, and any cross hands."""
        if self.polarised is None:
            both = np.ones(2, np.float32)
            return self.values[..., None] * both, self.weight[..., None] * both / 2
        pairs = zip((self.values, self.weight), self.polarised, strict=True)
        stokes, weight = (np.dstack(pair) for pair in pairs)
        values, weight = four_hands(stokes, weight, "XX" in hands)
        return values[..., : len(hands)], weight[..., : len(hands)]

    @property
    def sound(self) -> Array:
        """Which rows are cross-correlations with a finite baseline."""
        return (self.stations[:, 0] != self.stations[:, 1]) & np.isfinite(self.uvw).all(axis=1)

    def cells(self, rows: Array | slice = _ALL) -> Visibilities:
        """Every channel of these rows in our convention, even if it is flagged."""
        weight, per_metre = self.weight[rows].astype(float), self.frequencies / LIGHT_SPEED
        u, v, w = (np.outer(column, per_metre) for column in self.uvw[rows].T)
        return Visibilities(
            u,
            v,
            self.values[rows].conj(),
            1 / np.sqrt(np.where(weight <= 0, 1, weight)),
            w,
            self.frequencies,
            self.time[rows, None],
            self.stations[rows, None],
            Observation(),
            self.polarised[0][rows].conj() if self.polarised else None,
            self.polarised[1][rows] if self.polarised else None,
            hands=None if self.hands is None else self.hands[rows].conj(),
        )

    def visibilities(self, name: str) -> Visibilities:
        """The usable cross-correlations, in our convention."""
        cross = self.stations[:, 0] != self.stations[:, 1]
        data = self.cells(rows := _ALL if cross.all() else cross)
        lost = self.values.size - len(data)
        seen = Observation(files=(name,), dropped={"autocorrelations": lost} if lost else {})
        return usable(replace(data, observation=seen), self.weight[rows] <= 0)


def no_rows() -> Rows:
    """What a chunk holds of a channel that it lacks."""
    cells = np.zeros((0, 0), np.float32)
    return Rows(np.zeros((0, 3)), np.zeros(0), cells, cells, np.zeros(0), np.zeros((0, 2), int))


def all_frequencies(windows: Sequence[SpectralWindow]) -> Array:
    """Every channel of these windows, once, in rising order."""
    return np.unique([frequency for window in windows for frequency in window.frequencies])


def first_of_each_night(dates: Array) -> Array:
    """The earliest of these dates in each span of 24 hours."""
    dates = np.unique(dates[np.isfinite(dates)])
    return dates[np.unique(np.floor(dates - dates[:1]), return_index=True)[1]]


def unit_notes(unit: str) -> tuple[str, ...]:
    """A warning if a file states a unit other than Jy. AIPS leaves UNCALIB on calibrated data."""
    if unit.strip().lower() in ("", "jy", "jansky", "uncalib", "unknown"):
        return ()
    return (f"The visibilities are in '{unit}', so read that for Jy in every output.",)


def dish_sizes(diameters: Array, used: Array | None = None) -> dict[str, Any]:
    """`dish` and `largest_dish` of the stations that are `used`, and `dishes` of them all.

    Files put zero for an absent antenna. It gets the size that most have.
    """
    stated = (diameters > 0) & np.isfinite(diameters)
    some = stated if used is None else stated & np.isin(np.arange(len(diameters)), used)
    known = np.unique(diameters[some]).tolist()
    sizes, counts = np.unique(diameters[stated], return_counts=True)
    every = np.where(stated, diameters, sizes[counts.argmax()]).tolist() if len(sizes) > 1 else []
    return {
        "dish": min(known, default=None),
        "largest_dish": max(known[1:], default=None),
        "dishes": tuple(every),
    }


def parallel_hands(correlations: Sequence[str]) -> list[int]:
    """Which of the correlations make Stokes I."""
    for wanted in (("I",), ("RR", "LL"), ("XX", "YY")):
        if found := [correlations.index(name) for name in wanted if name in correlations]:
            return found
    raise UnfringeError("it has no I, RR, LL, XX or YY to form Stokes I from; export those")


def hands_for(stokes: str, correlations: Sequence[str], feeds: Feeds) -> list[int]:
    """Which of the correlations must be read."""
    if stokes == "I" and feeds.angles is None:
        return parallel_hands(correlations)
    return list(range(len(correlations)))


def stokes_of(
    stokes: str,
    correlations: Sequence[str],
    feeds: Feeds,
    stations: Array,
    values: Array,
    weight: Array,
) -> tuple[Array, Array, tuple[tuple[Array, Array] | None, Array | None]]:
    """From those hands (last axis) to `values`, `weight` and the last two fields of `Rows`."""
    if (scale := feeds.scale(correlations)) > 1:
        values, weight = scale * values, weight / scale**2
    if stokes == "I" and feeds.angles is None:
        both = np.where(weight > 0, values, np.nan) if values.shape[-1] == 2 else None
        return *stokes_i(values, weight), (None, both)
    hands = parallel_hands(correlations)
    total = stokes_i(values[..., hands], weight[..., hands])
    if feeds.angles is not None:
        values, weight = feeds.upright(correlations, stations, values, weight)
        if feeds.mix_into_i(correlations):
            rows = ~feeds.alike(stations)
            turned = stokes_i(values[rows][..., hands], weight[rows][..., hands])
            total[0][rows], total[1][rows] = turned
    polarised = None if stokes == "I" else polarised_parts(stokes, correlations, values, weight)
    return *total, (polarised, None)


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
