"""The major cycle: when to look at the data again, mend them, and move flux into sources.

until nothing changes:
    extended, sources = minor cycle(data term)      never touches the data
    residuals = data − gains · measure(sky)         one exact pass, if it is needed
    gains, weights, spectra = mend(residuals)
    sources = promote, merge, drop
one last minor cycle, to the tolerance
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Protocol

import numpy as np

from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.run import Status
from unfringe.model.journal import part_of
from unfringe.model.types import Array, State
from unfringe.operators.points import FLUX, stamp_error

#: The most rounds beyond those that the prior needs, and the usual limit on a round's iterations.
_EXTRA_ROUNDS, _ITERATIONS = 18, 300
#: The data are first examined when the misfit stalls at this many times its bound, or at the end.
#: If they needed no mending, they are examined again once it has fallen to these parts.
_FLAWED, _FALLEN, _FALLEN_AT_END = 1.1, 0.5, 0.9
#: The misfit has stalled if a round leaves this part of it.
_STALLED = 0.7
#: A round makes progress if it cuts the misfit to this part; sources get this many without any.
_PROGRESS, _PATIENCE = 0.97, 2
#: The tracked residuals are renewed at least this often, in iterations, if that takes no pass.
_AGE = 20
_TRIAL_STEPS = 20
#: In a rough round the tracked residuals may err by this many deviations.
_SLACK = 10
#: The drift before it has been measured, which is first done when a round ends.
_UNKNOWN = 1e30


class MinorCycle(Protocol):
    """Improves the extended image and the compact sources, from the dirty image and the PSF alone.

    Attributes:
        history: χ² per datum at each iteration of the last step.
        travelled: The length of the residual image's path so far.
    """

    sources: Array
    history: list[float]
    travelled: float

    @property
    def misfit(self) -> float:
        """q, as it is tracked."""

    @property
    def noise(self) -> float:
        """The deviation of a point source's flux."""

    @property
    def current(self) -> Array:
        """The extended image as it stands."""

    @property
    def extended(self) -> Array:
        """The extended image, with its constraint applied."""

    @property
    def ready(self) -> bool:
        """Whether the last round may begin."""

    def anchor(self, term: DataTerm, residual: Array, misfit: float) -> float:
        """Take the exact residuals of `current`; returns the error of the tracked ones."""

    def renew(self, round_: int) -> None:
        """Set the weights of the prior for this round."""

    def step(self, rough: bool) -> bool:
        """A short piece of work; True once the round is solved."""

    def revise_sources(self) -> bool:
        """Promote, merge and drop sources; True if that is a change to speak of."""

    def solve_again(
        self, extended: Array, sources: Array, noise: Array, misfit: float
    ) -> "MinorCycle":
        """A like solve of this sky, observed with this dirty image of noise and this misfit."""

    def state(self, finished: bool) -> State:
        """All that is needed to go on, or once finished to give the image."""

    def restore(self, state: State) -> None:
        """Take up a saved state."""


def settle(minor: MinorCycle, rough: bool) -> None:
    """Solve one round of a trial, without a pass over the data."""
    for _ in range(_TRIAL_STEPS):
        if minor.step(rough):
            break


@dataclass
class Course:
    """Where the major cycle stands.

    Attributes:
        anchored: The iteration, the misfit and the path length at the last exact residuals.
        drift: The error of the tracked residuals for each unit of path, as last measured.
        examined: The misfit at the last examination; zero if there is cause for another.
        best: The last round that made progress, and its misfit.
    """

    anchored: tuple[float, float, float]
    round: int = 0
    round_began: int = 0
    drift: float = _UNKNOWN
    examined: float = 0.0
    best: tuple[float, float] = (0, np.inf)
    last: bool = False
    finished: bool = False
    settled: bool = False
    history: list[float] = field(default_factory=list)


class MajorCycle:
    """A `Solver` for the run loop.

    Args:
        rounds: The least number of rounds, the last one included.
        start: The exact residuals of the minor cycle's first sky, if that has pixels.
        exact_rounds: Whether each of those rounds is solved to the tolerance, as the last is.

    Attributes:
        found: The exact residuals of `sky`, if the last step has made them.
    """

    def __init__(
        self,
        minor: MinorCycle,
        mender: Mender,
        rounds: int,
        start: Residuals | None = None,
        exact_rounds: bool = False,
    ) -> None:
        self.minor, self.mender, self.rounds, self.exact_rounds = (
            minor,
            mender,
            rounds,
            exact_rounds,
        )
        self.found: Residuals | None = None
        image, misfit = (start or mender.residuals_of(minor.sources))[:2]
        minor.anchor(mender.term, image, misfit)
        minor.renew(0)
        self.course = Course((0, misfit, minor.travelled), last=rounds == 1)

    @property
    def sky(self) -> SkyModel:
        """The best sky so far."""
        sources = self.minor.sources
        return self.mender.sky(self.minor.extended, sources[sources[:, FLUX] > 0])

    def _drifted(self, over: bool) -> bool:
        """Whether the tracked residuals may be wrong by enough to matter."""
        course, minor, mender, term = self.course, self.minor, self.mender, self.mender.term
        since, _, start = course.anchored
        if over and term.variance != 1:  # the measure of the noise improves with the image
            return True
        if term.direct or (mender.untouched and term.is_exact(minor.sources, mender.outside)):
            return len(course.history) - since >= _AGE
        if course.drift == _UNKNOWN and not (over or course.last):
            return False
        # The drift grows as the moves become finer, so it is measured again at the end.
        stale, path = course.last and over and since <= course.round_began, minor.travelled - start
        slack = 1 if course.last else _SLACK
        return path > 0 and (stale or course.drift * path > slack * minor.noise)

    def _look(self, examine: bool) -> bool:
        """A pass over the data; True if it has changed the problem."""
        course, minor, mender = self.course, self.minor, self.mender
        term, expected, variance = mender.term, minor.misfit, mender.term.variance
        sky, changed = mender.sky(minor.current, minor.sources), False
        if examine:
            sky, found, changed = mender.examine(sky)
            minor.sources = sky.sources
            course.examined = 0.0 if changed else found.misfit
        elif course.last and not term.direct:  # if this is the end, the result needs no other pass
            best = self.sky
            self.found = mender.residuals(best)
            found = term.moved(self.found, sky.extended - best.extended)
        else:
            found = mender.residuals(sky)
        error = minor.anchor(mender.term, found.image, found.misfit)
        if mender.term is term and not changed:
            course.drift = error / (minor.travelled - course.anchored[2] or np.inf)
            worse = found.misfit > 1.1 * max(course.anchored[1], term.bound, expected)
            term.direct |= bool(term.plan.imager.w_term and worse and mender.untouched)
        course.anchored = (len(course.history), found.misfit, minor.travelled)
        return changed or error > minor.noise or mender.term.variance != variance

    def _worth_examining(self) -> bool:
        course, misfit = self.course, self.minor.misfit
        ending = course.round >= self.rounds - 2
        if course.examined:
            return misfit < (_FALLEN_AT_END if ending else _FALLEN) * course.examined
        stalled = misfit > max(_FLAWED * self.mender.term.bound, _STALLED * course.best[1])
        return ending or stalled or self.mender.examinations > 0

    def _next_round(self, mended: bool, spent: bool, drifted: bool) -> None:
        course, minor = self.course, self.minor
        if minor.misfit < _PROGRESS * course.best[1]:
            course.best = (course.round, minor.misfit)
        before, revised = minor.sources[:, FLUX].sum(), minor.revise_sources()
        promoted = abs(minor.sources[:, FLUX].sum() - before)
        if drifted or promoted * stamp_error(self.mender.term.plan.uv_max) > _SLACK * minor.noise:
            self._look(examine=False)
        # Sources may go on merging and splitting to no purpose.
        revised &= course.round < max(course.best[0] + _PATIENCE, self.rounds - 1)
        calm = minor.ready and (spent or course.examined > 0) and not (mended or revised)
        course.round, course.round_began = course.round + 1, len(course.history)
        course.last = course.round >= self.rounds - 1 + (0 if calm else _EXTRA_ROUNDS)
        minor.renew(course.round)

    def step(self) -> Status:
        """One step of the minor cycle, and whatever its round's end calls for."""
        course, minor, job = self.course, self.minor, self.mender.term.job
        self.found = None
        solved = minor.step(rough=not (course.last or self.exact_rounds))
        course.history += minor.history
        spent = len(course.history) - course.round_began >= (job.settings.iterations or _ITERATIONS)
        over = solved or spent
        examine = solved and minor.ready and not course.last and self._worth_examining()
        drifted = not examine and self._drifted(over)
        # Between two rounds, one pass after the sources have been revised serves for both.
        waits = drifted and over and not course.last
        changed = (examine or (drifted and not waits)) and self._look(examine)
        if self.mender.lost:
            course.finished = True
        elif course.last:
            course.settled = solved and not changed
            course.finished = course.settled or spent
        elif over:
            self._next_round(mended=changed and examine, spent=not solved, drifted=waits)
        within = 1 - np.exp((course.round_began - len(course.history)) / 20)
        done = (course.round + within) / max(self.rounds, course.round + 2 - course.last)
        return Status(course.finished, 1.0 if course.finished else done, course.history[-1])

    def state(self) -> State:
        """All that is needed to go on."""
        course = {name: np.array(value) for name, value in asdict(self.course).items()}
        mended = {f"mended_{name}": array for name, array in self.mender.state().items()}
        return course | mended | self.minor.state(self.course.finished)

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        self.mender.restore(part_of(state, "mended_"))
        term = self.mender.term
        self.minor.anchor(term, term.sums.dirty, term.sums.power)
        self.minor.restore(state)
        self.course = Course(**{one.name: state[one.name].tolist() for one in fields(Course)})
        term.job.choose("start", f"iteration {len(self.course.history)}", "the checkpoint")
