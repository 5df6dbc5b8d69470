"""Rows of baselines by channels by correlations: the layout of UVFITS and Measurement Sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, usable

#: The codes of FITS for the correlations that make Stokes I.
STOKES = {1: "I", -1: "RR", -2: "LL", -5: "XX", -6: "YY"}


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


def no_rows() -> Rows:
    """What a chunk holds of a channel that it lacks."""
    cells = np.zeros((0, 0), np.float32)
    return Rows(np.zeros((0, 3)), np.zeros(0), cells, cells, np.zeros(0), np.zeros((0, 2), int))


def all_frequencies(windows: Sequence[SpectralWindow]) -> Array:
    """Every channel of these windows, once, in rising order."""
    return np.unique([frequency for window in windows for frequency in window.frequencies])


def unit_notes(unit: str) -> tuple[str, ...]:
    """A warning if a file states a unit other than Jy. AIPS leaves UNCALIB on calibrated data."""
    if unit.strip().lower() in ("", "jy", "jansky", "uncalib", "unknown"):
        return ()
    return (f"The visibilities are in '{unit}', so read that for Jy in every output.",)


def smallest_dish(diameters: Array) -> float | None:
    """Which has the widest primary beam. Files put zero for an antenna that is not there."""
    known = diameters[(diameters > 0) & np.isfinite(diameters)]
    return float(known.min()) if known.size else None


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
