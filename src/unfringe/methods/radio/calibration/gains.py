"""Self-calibration: station gains g with y ≈ g₁g₂*·m, chosen by baselines left out of the solve.

The misfit depends on the data only through X = Σ w·y·m* and P = Σ w|m|² in each cell of the
finest intervals, so one pass over the data serves every length and kind that is tried.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals, scatter
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison
from unfringe.model.types import Array
from unfringe.operators.compiled import kernel

#: Gains are used if they cut the left-out misfit to this part. VLBA data that were self-calibrated
#: before their release stay above 0.9.
WORTHWHILE = 0.8
#: Each baseline is left out of one of this many solves.
_FOLDS = 4
#: The prior deviation of a gain about 1. It holds a station that has no signal at 1.
_SPREAD = 0.5
#: Each interval that is tried is this many times the last.
_LONGER = 4
#: Amplitudes beyond this factor from the median do not count towards the flux scale; and the
#: least amplitude, at which a dead station's data have all but lost their weight.
ORDINARY, _DEAD = 1.5, 0.01
#: With fewer stations than this, a trend among their amplitudes may well be chance.
_MANY_STATIONS = 12
#: The most sweeps; they end once no gain moves by a fiftieth of its error.
_SWEEPS, _SETTLED = 60, (_SPREAD / 50) ** 2


class CellSums(NamedTuple):
    """X, P, Σ w|m|²u and Σ w|m|²v in each cell; and Σ w|y|² and the count of real data in all."""

    cross: Array
    power: Array
    u: Array
    v: Array
    energy: float
    size: float


class Solution(NamedTuple):
    """Gains by slot, band and station, or None if they do not help; and how they were chosen.

    Attributes:
        phase, amplitude: The interval in seconds (0 for one slot), or NaN if not solved for.
        ratio: The left-out misfit with the gains over that without.
        fitted: How many numbers were fitted.
    """

    gains: Array | None = None
    phase: float = np.nan
    amplitude: float = np.nan
    ratio: float = 1.0
    fitted: float = 0


@kernel
def _accumulate(
    cells: Array, swapped: Array, columns: tuple[Array, ...], y: Array, m: Array, sums: Array
) -> None:
    weight, u, v = columns
    for i in range(len(cells)):
        row, sign = sums[cells[i]], -1.0 if swapped[i] else 1.0
        cross, power = (
            weight[i] * y[i] * np.conj(m[i]),
            weight[i] * (m[i].real ** 2 + m[i].imag ** 2),
        )
        row[0] += cross.real
        row[1] += sign * cross.imag
        row[2] += power
        row[3] += sign * power * u[i]
        row[4] += sign * power * v[i]


class CellGatherer:
    """Adds up `CellSums` in these intervals, for the data corrected by all but the named term."""

    def __init__(
        self, name: str, intervals: SolutionIntervals, equation: MeasurementEquation
    ) -> None:
        self._term, self._intervals = equation.chain.get(name), intervals
        self._sums, self._energy, self._size = np.zeros((np.prod(intervals.shape), 5)), 0.0, 0

    def add(self, block: Comparison) -> None:
        data, intervals = block.data, self._intervals
        own = self._term.evaluate(data) if self._term else 1.0
        # A wrong gain makes outliers too, so here they keep more of their weight.
        weight = block.weight * np.sqrt(block.trust) / np.abs(own) ** 2
        (baselines, swapped), values = intervals.baselines(data), block.values.astype(complex) * own
        columns = tuple(np.array(column) for column in (weight, data.u, data.v))
        cells = intervals.cells(data, baselines)
        _accumulate(cells, swapped, columns, values, block.model, self._sums)
        self._energy += float(weight @ (values.real**2 + values.imag**2))
        self._size += 2 * int(np.count_nonzero(weight))

    @property
    def sums(self) -> CellSums:
        """Views of what has been added."""
        table = self._sums.reshape(*self._intervals.shape, 5)
        cross, others = table[..., :2].view(complex)[..., 0], np.moveaxis(table[..., 2:], -1, 0)
        return CellSums(cross, others[0], others[1], others[2], self._energy, float(self._size))


@kernel
def _solve(cross: Array, power: Array, pairs: Array, prior: float, phase: bool) -> Array:
    """One station after another takes its best gain, as in StefCal (Salvini & Wijnholds 2014)."""
    stations = pairs.max() + 1
    gains = np.ones((len(cross), stations), np.complex128)
    x, p = np.zeros((stations, stations), np.complex128), np.zeros((stations, stations))
    for row in range(len(cross)):
        g = gains[row]
        for b in range(pairs.shape[1]):
            one, other = pairs[0, b], pairs[1, b]
            x[one, other], x[other, one] = cross[row, b], np.conj(cross[row, b])
            p[one, other] = p[other, one] = power[row, b]
        for _ in range(_SWEEPS):
            change = 0.0
            for a in range(stations):
                top, bottom = complex(prior), prior
                for b in range(stations):
                    top += x[a, b] * g[b]
                    bottom += p[a, b] * (g[b].real ** 2 + g[b].imag ** 2)
                new = top / (abs(top) + 1e-300) if phase else complex(max(top.real / bottom, _DEAD))
                step, g[a] = new - g[a], new
                change = max(change, bottom * (step.real**2 + step.imag**2))
            if change < _SETTLED * prior:
                break
    return gains


def _intervals(slots: Array) -> Iterator[tuple[float, Array]]:
    """Each length in seconds, with the first slot of each of its intervals."""
    length, starts = 0.0, np.arange(len(slots))
    yield length, starts
    while len(starts) > 1:
        length = _LONGER * (length or float(np.median(np.diff(slots))))
        firsts = [0]
        while (after := np.searchsorted(slots, slots[firsts[-1]] + 0.99 * length)) < len(slots):
            firsts.append(int(after))
        if len(firsts) < len(starts):
            yield length * 86400, (starts := np.array(firsts))


class _Stage(NamedTuple):
    """The best interval for one kind of gain, its left-out misfit, and its gains from all data."""

    misfit: float
    interval: float
    gains: Array
    fitted: int


def _misfit(energy: float, cross: Array, power: Array) -> float:
    """Σ w|y − s·m|² for the best factor s, which the image and not the gains should supply."""
    return max(energy - max(cross.real.sum(), 0) ** 2 / (power.sum() or 1), 1e-14 * energy)


def _best(intervals: SolutionIntervals, sums: CellSums, phase: bool, noise: float | None) -> _Stage:
    """By the baselines left out; or, given the noise variance, by Akaike's criterion."""
    pairs, (slots, bands, count) = intervals.pairs, intervals.shape
    coherent = np.abs(sums.cross) if phase else sums.cross
    scale = max(coherent.real.sum() / (sums.power.sum() or 1), 1e-6)
    prior = (noise or _misfit(sums.energy, coherent, sums.power) / sums.size) / _SPREAD**2
    folds, tried = np.argsort(scatter(np.arange(count), 2**30)) % _FOLDS, []
    for length, starts in _intervals(intervals.slots):
        apart = [
            np.add.reduceat(one, starts) for one in (sums.cross * scale, sums.power * scale**2)
        ]
        # Amplitudes are common to the bands, or they would take up the spectrum of the sky.
        for separate in {False, phase and bands > 1}:
            cross, power = (
                (one if separate else one.sum(axis=1)).reshape(-1, count) for one in apart
            )
            factors, fitted = np.empty_like(cross), int(_seen(power, pairs).sum())
            for out in (
                [np.ones(count, bool)] if noise else (folds == fold for fold in range(_FOLDS))
            ):
                used = out if noise else ~out
                g = _solve(cross * used, power * used, pairs, prior, phase)
                factors[:, out] = g[:, pairs[0, out]] * g[:, pairs[1, out]].conj()
            misfit = _misfit(sums.energy, cross * factors.conj(), power * np.abs(factors) ** 2)
            tried.append((misfit + 2 * fitted * (noise or 0), length, starts, cross, power, fitted))
    misfit, length, starts, cross, power, fitted = min(tried, key=lambda one: one[0])
    gains = _solve(cross, power, pairs, prior, phase).reshape(
        len(starts), -1, len(intervals.stations)
    )
    gains = np.repeat(gains, np.diff(starts, append=slots), axis=0)
    return _Stage(misfit, length, np.broadcast_to(gains, (slots, bands, gains.shape[-1])), fitted)


def _seen(power: Array, pairs: Array) -> Array:
    """Which stations have signal, for each row of baselines."""
    return (power > 0) @ (pairs[..., None] == np.arange(pairs.max() + 1)).any(axis=0)


def _without_shift(sums: CellSums) -> CellSums:
    """The sums for the model moved to where the raw data want it, so that gains move nothing."""
    scale = sums.cross.real.sum() / (sums.power.sum() or 1)
    if scale < 0.5:  # the phases are so wrong that they say nothing about the position
        return sums
    places = np.stack([sums.u, sums.v], axis=-1) / np.maximum(sums.power, 1e-300)[..., None]
    flat = places.reshape(-1, 2)
    # Every station's phase says as much, once its signal is plain.
    power = sums.power.ravel()
    weight = np.minimum(1, np.quantile(power[power > 0], 0.25) / np.maximum(power, 1e-300))
    normal = (flat.T * power * weight) @ flat
    shift = np.linalg.lstsq(scale * normal, (weight * sums.cross.imag.ravel()) @ flat)[0]
    return sums._replace(cross=sums.cross * np.exp(-1j * places @ shift))


def without_taper(gains: Array, intervals: SolutionIntervals, sums: CellSums) -> Array:
    """The gains less the trend of their amplitudes with the signal that each station sees.

    That trend trades with the size of the source, so a poor model would hand its own error on.
    """
    seen = _seen(sums.power, intervals.pairs)
    signal = np.bincount(intervals.pairs.ravel(), np.tile(sums.power.sum(axis=(0, 1)), 2))
    logs = (np.log(np.abs(gains)) * seen).sum(axis=(0, 1)) / np.maximum(seen.sum(axis=(0, 1)), 1)
    used = (signal > 0) & (np.abs(logs) < np.log(ORDINARY))
    if used.sum() < _MANY_STATIONS:
        return gains
    trend = np.zeros(len(signal))
    trend[used] = np.log(signal[used]) - np.log(signal[used]).mean()
    return gains * np.exp(-trend * (trend @ logs) / (trend @ trend + 1))


def solve_gains(
    intervals: SolutionIntervals,
    sums: CellSums,
    amplitudes: bool,
    forced: bool,
    noise: float | None = None,
) -> Solution:
    """Phases, and then if allowed amplitudes; each only if it helps or is `forced`.

    Args:
        noise: The noise variance, if the model is known to be good. No baselines are then left
            out, as that would cut a small array in two.
    """
    if not sums.power.any():
        return Solution()
    sums, (first, second) = sums if noise else _without_shift(sums), intervals.pairs
    start = misfit = _misfit(sums.energy, sums.cross, sums.power)
    gains, lengths, count = np.ones(1), [np.nan, np.nan], 0
    for kind in range(1 + amplitudes):
        stage = _best(intervals, sums, not kind, noise)
        if stage.misfit < misfit or forced:
            gains, misfit, lengths[kind] = gains * stage.gains, stage.misfit, stage.interval
            count += stage.fitted
            sums = sums._replace(cross=sums.cross * gains[..., first].conj() * gains[..., second])
    if not count:
        return Solution()
    seen = _seen(sums.power, intervals.pairs)
    logs = np.log(np.abs(gains[seen]))
    ordinary = np.abs(logs - np.quantile(logs, 0.5, method="nearest")) < np.log(ORDINARY)
    turn = np.exp(1j * np.angle((gains * seen).sum(axis=-1, keepdims=True)))
    gains = np.where(seen, gains / turn / np.exp(logs[ordinary].mean()), 1)
    return Solution(gains, lengths[0], lengths[1], misfit / start, count)
