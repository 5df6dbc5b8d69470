"""A block of a cube's channels: which of them share one prior, and their fits.

Those that do not are left to the solver for one plane, which also has compact sources, outliers
and the prior's own trials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.channel import leaves_noise
from unfringe.methods.radio.data.intervals import scatter
from unfringe.methods.radio.deconvolution.joint import JointCycle
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.plane import of_array
from unfringe.methods.radio.sky.components import has_plain_source, has_point_sources
from unfringe.methods.radio.sky.model import SkyModel, padded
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


def _dirty(term: DataSum) -> Array:
    return term.sums.dirty / term.sums.weight


def _is_lone(terms: Sequence[DataSum], k: int) -> bool:
    """Whether a channel has a plain peak that its neighbours lack."""
    place = np.abs(own := _dirty(terms[k])).argmax()
    beside = [_dirty(terms[j]).flat[place] for j in (k - 1, k + 1) if 0 <= j < len(terms)]
    return has_plain_source(terms[k]) and bool(np.max(beside / own.flat[place]) < _ALONE)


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

    def has_points(self, term: DataSum) -> bool:
        """Whether a channel has point sources, which need the solver for one plane."""
        return self.job.settings.points is not False and has_point_sources(term.of_array)

    def _members(self, terms: Sequence[DataSum]) -> list[int]:
        """The channels that may be joined."""
        arrays = [one.of_array for one in terms]
        return [
            k
            for k, term in enumerate(arrays)
            if not (term.traits.direct or _is_lone(arrays, k) or self.has_points(term))
        ]

    def is_tried(self, term: DataSum) -> bool:
        """Not if this channel has no plain peak, and so would be left empty; or has points."""
        return has_plain_source(term.of_array) and not self.has_points(term)

    def lead_alone(
        self, terms: Sequence[DataSum], alone: Callable[[RadioState, Job], Fit]
    ) -> float:
        """By how many standard errors the middle channel predicts held-out baselines better alone.

        There is no trial if it is never joined.
        """
        middle, quiet = len(terms) // 2, self.job.for_task()
        hidden, members = [_held_out(one) for one in terms], self._members(terms)
        if not (middle in members and (own := hidden[middle]) is not None and own.any()):
            return 0.0
        fitted = [
            terms[k].under(replace(terms[k].equation, hidden=hidden[k]), True) for k in members
        ]
        joined = SkyModel(self._joined(fitted, quiet)[place := members.index(middle)])
        single = alone(RadioState.of(fitted[place]), quiet).state.sky
        return advantage(*_misfits(terms[middle], own, [single, joined]))

    def images(self, terms: Sequence[DataSum]) -> dict[int, Array]:
        """For the place of each channel that could be joined."""
        if len(members := self._members(terms)) < FEWEST:
            return {}
        return dict(zip(members, self._joined([terms[k] for k in members], self.job), strict=True))

    def fit(self, state: RadioState, image: Array) -> Fit | None:
        """That of a joined channel for the visibilities alone, unless it leaves signal.

        The image may be of a window, in which point sources near the edge do not show.
        """
        array, found = of_array(
            state.with_pixels(padded(image, state.sky.extended.shape))
        ).measured()
        history = np.array([array.term.sums.power, found.misfit]) / array.term.sums.expected
        sound = self.job.stopped or (leaves_noise(array) and not self.has_points(state.term))
        return Fit(array, True, history, self._positive) if sound else None
