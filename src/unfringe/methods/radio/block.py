"""A block of a cube's channels: which of them share one prior, and their fits.

Those that do not are left to the solver for one plane, which also has compact sources, outliers
and the prior's own trials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.channel import QUIET
from unfringe.methods.radio.data.intervals import scatter
from unfringe.methods.radio.deconvolution.joint import JointCycle
from unfringe.methods.radio.deconvolution.mask import DETECTION, find_mask
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.plane import of_array
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import run
from unfringe.methods.selection import advantage
from unfringe.model.job import Job
from unfringe.model.types import Array

#: The fewest channels that are joined.
FEWEST = 7
#: One baseline in this many is held out of a trial.
_PARTS = 4
#: A line is in one channel if its neighbours have under this part of its peak.
_ALONE = 1 / 3
#: A peak is plain at this many deviations, as in the checks of the verdict.
_PLAIN = DETECTION + 1


def _dirty(term: DataSum) -> Array:
    return term.sums.dirty / term.sums.weight


def _peak(term: DataSum) -> float:
    return float(np.abs(_dirty(term)).max()) / term.pixel_noise()


def _is_lone(terms: Sequence[DataSum], k: int) -> bool:
    """Whether a channel has a plain peak that its neighbours lack."""
    place = np.abs(own := _dirty(terms[k])).argmax()
    beside = [_dirty(terms[j]).flat[place] for j in (k - 1, k + 1) if 0 <= j < len(terms)]
    return _peak(terms[k]) > _PLAIN and bool(np.max(beside / own.flat[place]) < _ALONE)


def _leaves_noise(state: RadioState) -> bool:
    (state, found), term = state.measured(), state.term
    noise = term.sums.weight * term.pixel_noise(found.misfit) * _PLAIN / DETECTION
    left = term.apparent(found.image) / noise
    left = find_mask(np.zeros(left.shape), left, term.psf.circulant, False)
    return found.misfit < QUIET * state.term.bound and not left.any()


def _held_out(term: DataSum) -> Array | None:
    """Which baselines, for `MeasurementEquation.hidden`. The shortest fixes the flux, and stays."""
    intervals, sample = term.equation.intervals, term.plan.summary.sample
    if intervals is None:
        return None
    out = scatter(np.arange(intervals.shape[2]), _PARTS) == 0
    out[intervals.baselines(sample)[0][np.hypot(sample.u, sample.v).argmin()]] = False
    return np.broadcast_to(out, (intervals.shape[0], len(out)))


def _misfits(term: DataSum, hidden: Array, skies: Sequence[SkyModel]) -> list[Array]:
    """Those of each sky on each held-out baseline of the sample, and then the counts."""
    assert term.equation.intervals
    sample = term.plan.summary.sample
    (values, weight), numbers = (
        term.equation.correct(sample),
        term.equation.intervals.baselines(sample)[0],
    )
    rows = hidden[0, numbers] & (weight > 0)
    held, groups = sample.take(rows), np.unique(numbers[rows], return_inverse=True)[1]
    squares = [weight[rows] * np.abs(values[rows] - term.predict(sky, held)) ** 2 for sky in skies]
    return [np.bincount(groups, one) + 1e-300 for one in (*squares, None)]


@dataclass(frozen=True)
class Block:
    """Solves neighbouring channels together, saving and resuming as its job says.

    Attributes:
        shared: See `find_line_mask`.
    """

    shared: float
    job: Job

    @property
    def _positive(self) -> bool:
        return self.job.settings.positivity is not False

    def _joined(self, terms: Sequence[DataSum], job: Job) -> Array:
        cycle = JointCycle(terms, self._positive, self.shared, job.threads)
        run(cycle, job, "joining channels")
        return cycle.cube

    def _members(self, terms: Sequence[DataSum]) -> list[int]:
        """The channels that may be joined."""
        arrays = [one.of_array for one in terms]
        return [
            k
            for k, term in enumerate(arrays)
            if not (term.traits.direct or _is_lone(arrays, k))
            and (self.job.settings.points is False or not has_point_sources(term))
        ]

    def lead_alone(
        self, terms: Sequence[DataSum], alone: Callable[[RadioState, Job], Fit]
    ) -> float:
        """By how many standard errors the middle channel predicts held-out baselines better alone.

        There is no trial if it has no plain peak, and so would be left empty; or is never joined.
        """
        middle, quiet = len(terms) // 2, self.job.for_task()
        hidden, members = [_held_out(one) for one in terms], self._members(terms)
        own, plain = hidden[middle], _peak(terms[middle].of_array) > _PLAIN
        if not (plain and middle in members and own is not None and own.any()):
            return 0.0
        fitted = [
            terms[k].under(replace(terms[k].equation, hidden=hidden[k]), True) for k in members
        ]
        joined = SkyModel(self._joined(fitted, quiet)[place := members.index(middle)])
        single = alone(RadioState.of(fitted[place]), quiet).state.sky
        return advantage(*_misfits(terms[middle], own, [single, joined]))

    def _fit(self, state: RadioState, image: Array) -> Fit | None:
        array, found = of_array(state.with_pixels(image)).measured()
        history = np.array([array.term.sums.power, found.misfit]) / array.term.sums.expected
        sound = self.job.stopped or _leaves_noise(array)
        return Fit(array, True, history, self._positive) if sound else None

    def fits(self, states: Sequence[RadioState]) -> dict[int, Fit | None]:
        """For the place of each channel that was joined: its fit, unless that leaves signal.

        A fit's state has the visibilities alone.
        """
        if len(members := self._members([one.term for one in states])) < FEWEST:
            return {}
        cube = self._joined([states[k].term for k in members], self.job)
        return {k: self._fit(states[k], image) for k, image in zip(members, cube, strict=True)}
