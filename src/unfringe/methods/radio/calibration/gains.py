"""Station gains g with y ≈ g₁g₂*·m, in the form that best predicts baselines that are left out.

That form is a length of interval, steps or a line between the intervals, and whether the bands
share their gains. The hands get their own only on the evidence that gains need at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.cells import CellSums
from unfringe.methods.radio.data.intervals import SolutionIntervals, scatter
from unfringe.methods.radio.measurement.equation import JonesTerm
from unfringe.methods.selection import CLEARLY, advantage
from unfringe.model.types import Array
from unfringe.operators.compiled import kernel

#: Gains cost time and a little of the flux scale, so they must cut the left-out misfit to this
#: part. VLBA data that were self-calibrated before their release stay above 0.9.
WORTHWHILE = 0.8
#: Where that misfit is mostly noise, they need only restore this part of the signal's power.
RESTORED = 0.01
#: Each baseline is left out of one of this many solves.
_FOLDS = 4
#: The prior deviation of a gain about 1. It holds a station that has no signal at 1.
_SPREAD = 0.5
#: The errors of a model do not average down as noise does. Against them, amplitudes are also tried
#: with a prior that has this part of the weight of their data.
_PULL = 0.3
#: Amplitudes beyond this factor from the median do not count towards the flux scale; and the
#: least amplitude, at which a dead station's data have all but lost their weight.
ORDINARY, _DEAD = 1.5, 0.01
#: The most sweeps; they end once no gain moves by a fiftieth of its error.
_SWEEPS, _SETTLED = 60, (_SPREAD / 50) ** 2


def worthwhile(ratio: float, restored: float) -> bool:
    """Whether gains do enough to be kept; see `Solution` for the two numbers."""
    return ratio < WORTHWHILE or restored > RESTORED


class Solution(NamedTuple):
    """Gains by slot, band, hand and station, or None if none help; and how they were chosen.

    Attributes:
        phase, amplitude: The length of an interval (0 for one slot), or NaN if not solved for.
        misfits: Of each baseline, when it was left out of the solve.
        ratio, lead: Their sum over that with no gains, and their `advantage` over none.
        restored: The misfit that they remove, over the power of the model.
        fitted: How many numbers were fitted.
    """

    gains: Array | None
    misfits: Array
    phase: float = np.nan
    amplitude: float = np.nan
    ratio: float = 1.0
    lead: float = 0.0
    restored: float = 0.0
    fitted: float = 0

    @property
    def evidence(self) -> float:
        """The lead, if the gains are worth having at all. Chance gives up to `CLEARLY`."""
        return self.lead if worthwhile(self.ratio, self.restored) else 0.0

    def term(self, intervals: SolutionIntervals) -> JonesTerm | None:
        """For the chain."""
        if (gains := self.gains) is None:
            return None
        return JonesTerm(intervals, gains if gains.shape[2] > 1 else gains[:, :, 0])


@kernel
def _solve(
    cross: Array, power: Array, pairs: Array, prior: float, pull: float, phase: bool
) -> Array:
    """One station after another takes its best gain, as in StefCal (Salvini & Wijnholds 2014).

    Each is drawn to 1 with the weight `prior`, and with the part `pull` of its own data's weight.
    """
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
                top, bottom = top + pull * bottom, (1 + pull) * bottom
                new = top / (abs(top) + 1e-300) if phase else complex(max(top.real / bottom, _DEAD))
                step, g[a] = new - g[a], new
                change = max(change, bottom * (step.real**2 + step.imag**2))
            if change < _SETTLED * prior:
                break
    return gains


def _lengths(slots: Array) -> Iterator[tuple[float, Array]]:
    """Each length, twice the last, with the first slot of each of its intervals."""
    length, starts = 0.0, np.arange(len(slots))
    yield length, starts
    while len(starts) > 1:
        length = 2 * (length or float(np.median(np.diff(slots))))
        firsts = [0]
        while (after := np.searchsorted(slots, slots[firsts[-1]] + 0.99 * length)) < len(slots):
            firsts.append(int(after))
        if len(firsts) < len(starts):
            yield length, (starts := np.array(firsts))


def _misfits(sums: CellSums, cross: Array, power: Array) -> Array:
    """Σ w|y − s·m|² of each baseline, for the best factor s, which the image should supply."""
    cross, power = (one.reshape(-1, len(sums.energy)).sum(axis=0) for one in (cross.real, power))
    factor = max(cross.sum(), 0) / (power.sum() or 1)
    least = 1e-14 * sums.energy + 1e-300
    return np.maximum(sums.energy - 2 * factor * cross + factor**2 * power, least)


class _Form(NamedTuple):
    """The intervals, whether each band has its own gains, and whether lines join them in time."""

    length: float
    starts: Array
    separate: bool = False
    smooth: bool = False
    pull: float = 0.0


class _Stage:
    """One kind of gain: the phases, or the amplitudes."""

    def __init__(self, solver: "GainSolver", sums: CellSums, phase: bool) -> None:
        self._slots, self._pairs, self._noise = solver.slots, solver.pairs, solver.noise
        self._sums, self._phase, count = sums, phase, len(sums.energy)
        coherent = np.abs(sums.cross) if phase else sums.cross
        scale = max(coherent.real.sum() / (sums.power.sum() or 1), 1e-6)
        noise = self._noise or _misfits(sums, coherent, sums.power).sum() / sums.counts.sum()
        self._prior, self._cells = noise / _SPREAD**2, (sums.cross * scale, sums.power * scale**2)
        self._folds = np.argsort(scatter(np.arange(count), 2**30)) % _FOLDS

    def _summed(self, form: _Form, starts: Array) -> list[Array]:
        cells = (np.add.reduceat(one, starts) for one in self._cells)
        return [one if form.separate else one.sum(axis=1, keepdims=True) for one in cells]

    def _solved(self, form: _Form, cross: Array, power: Array) -> Array:
        rows = (np.ascontiguousarray(one).reshape(-1, one.shape[-1]) for one in (cross, power))
        gains = _solve(*rows, self._pairs, self._prior, form.pull, self._phase)
        gains = gains.reshape(*cross.shape[:-1], -1)
        if not form.smooth:
            return gains
        counts = np.diff(form.starts, append=len(self._slots))
        middles = np.add.reduceat(self._slots - self._slots[0], form.starts) / counts
        place = np.interp(self._slots - self._slots[0], middles, np.arange(len(middles)))
        before = np.minimum(place.astype(int), len(middles) - 2)
        gains = (
            gains[before] + (place - before)[:, None, None, None] * np.diff(gains, axis=0)[before]
        )
        return gains / np.maximum(np.abs(gains), 1e-300) if self._phase else gains

    def score(self, form: _Form) -> tuple[Array, int]:
        """The misfit of each baseline, and the count of gains.

        It is that of a solve without the baseline; or, given the noise, Akaike's criterion.
        """
        (cross, power), (first, second) = self._summed(form, form.starts), self._pairs
        judged = self._summed(form, np.arange(len(self._slots))) if form.smooth else (cross, power)
        factors, fitted = np.empty_like(judged[0]), int(_seen(power, self._pairs).sum())
        for fold in range(1 if self._noise else _FOLDS):
            out = (self._folds == fold) | bool(self._noise)
            used = out if self._noise else ~out
            gains = self._solved(form, cross * used, power * used)
            factors[..., out] = gains[..., first[out]] * gains[..., second[out]].conj()
        misfits = _misfits(self._sums, judged[0] * factors.conj(), judged[1] * np.abs(factors) ** 2)
        shares = self._sums.counts / self._sums.counts.sum()
        return misfits + 2 * fitted * (self._noise or 0) * shares, fitted

    def best(self) -> tuple[_Form, Array, int]:
        """The form with the least misfit, and its `score`."""
        tried: list[tuple[_Form, Array, int]] = []

        def add(*forms: _Form) -> list[_Form]:
            tried.extend((form, *self.score(form)) for form in forms)
            tried.sort(key=lambda one: one[1].sum())
            return [one[0] for one in tried]

        # Amplitudes are common to the bands, or they would take up the spectrum of the sky.
        ways = {False, self._phase and self._cells[0].shape[1] > 1}
        for length, starts in _lengths(self._slots):
            add(*(_Form(length, starts, way) for way in ways))
        steps = (one for one in add() if 1 < len(one.starts) < len(self._slots))
        add(*(one._replace(smooth=True) for one in list(steps)[:2]))
        add(*[tried[0][0]._replace(pull=_PULL)] * (not self._phase and not self._noise))
        return tried[0]

    def gains(self, form: _Form) -> Array:
        """From all the baselines, for every slot and band."""
        gains = self._solved(form, *self._summed(form, form.starts))
        if not form.smooth:
            gains = np.repeat(gains, np.diff(form.starts, append=len(self._slots)), axis=0)
        return np.broadcast_to(gains, (*self._cells[0].shape[:-1], gains.shape[-1]))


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


def _normalised(gains: Array, seen: Array) -> Array:
    """With the mean phase of each interval and the mean amplitude of each hand taken out."""
    gains = gains / np.exp(1j * np.angle((gains * seen).sum(axis=-1, keepdims=True)))
    for hand, used in zip(np.moveaxis(gains, 2, 0), np.moveaxis(seen, 2, 0), strict=True):
        if (logs := np.log(np.abs(hand[used]))).size:
            ordinary = np.abs(logs - np.quantile(logs, 0.5, method="nearest")) < np.log(ORDINARY)
            hand /= np.exp(logs[ordinary].mean())
    return np.where(seen, gains, 1)


def _against(solution: Solution, start: Array, sums: CellSums) -> Solution:
    used, new, old = sums.counts > 0, float(solution.misfits.sum()), float(start.sum())
    lead = advantage(solution.misfits[used], start[used], sums.counts[used])
    return solution._replace(ratio=new / old, lead=lead, restored=(old - new) / sums.power.sum())


def beyond_common(solution: Solution, sums: CellSums) -> Solution:
    """Judged against one factor for each slot, which all the stations share."""
    sums = sums.joined()
    cross, power = (one.sum(axis=(1, 2, 3), keepdims=True) for one in (sums.cross.real, sums.power))
    factors = np.maximum(cross, 0) / np.maximum(power, 1e-300)
    return _against(solution, _misfits(sums, sums.cross * factors, sums.power * factors**2), sums)


@dataclass(frozen=True, eq=False)
class GainSolver:
    """Solves for phases, and then if allowed for amplitudes; each only if it helps or is `forced`.

    Attributes:
        slots, pairs: The start of each slot of the sums, and the stations of each baseline.
        noise: The noise variance, if the model is known to be good. No baselines are then left
            out, as that would cut a small array in two.
    """

    slots: Array
    pairs: Array
    amplitudes: bool = True
    forced: bool = False
    noise: float | None = None

    def _solve(self, sums: CellSums) -> Solution:
        (first, second), start = self.pairs, _misfits(sums, sums.cross, sums.power)
        misfits, gains, lengths, count = start, np.ones(1), [np.nan, np.nan], 0
        for kind in range(1 + self.amplitudes):
            form, new, fitted = (stage := _Stage(self, sums, not kind)).best()
            if new.sum() < misfits.sum() or self.forced:
                gains, misfits, lengths[kind] = gains * stage.gains(form), new, form.length
                count += fitted
                sums = sums._replace(
                    cross=sums.cross * gains[..., first].conj() * gains[..., second]
                )
        if not count:
            return Solution(None, start)
        gains = _normalised(gains, _seen(sums.power, self.pairs))
        solution = Solution(gains, misfits, lengths[0], lengths[1], fitted=count)
        return _against(solution, start, sums)

    def __call__(self, sums: CellSums) -> Solution:
        """The gains that the hands share, or else those of each."""
        if not sums.power.any():
            return Solution(None, sums.energy)
        sums = sums if self.noise else _without_shift(sums)
        shared = self._solve(sums.joined())
        if sums.cross.shape[2] == 1:
            return shared
        own = replace(self, forced=False)._solve(sums)
        if own.gains is None:
            return shared
        # Only what they do for the mean of the hands counts, which has half of their misfit.
        own, joined = own._replace(misfits=own.misfits / 2), sums.joined()
        if _against(own, shared.misfits, joined).evidence <= CLEARLY:
            return shared
        return _against(own, _misfits(joined, joined.cross, joined.power), joined)
