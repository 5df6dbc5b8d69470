"""The major cycle: when to look at the data again, update their equation, and revise the sources.

until nothing changes:
    extended, sources = minor cycle(data)           never touches the data
    residuals = data − equation(sky)                one exact pass, if it is needed
    equation, spectra, peeled = updates(residuals)  each is kept on its evidence
    sources = promote, merge, drop
one last minor cycle, to the tolerance
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Protocol

import numpy as np

from unfringe.methods.radio.calibration.examination import examine
from unfringe.methods.radio.calibration.update import Update
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import Status
from unfringe.model.journal import part_of
from unfringe.model.types import Array, State
from unfringe.operators.points import FLUX, stamp_error

#: The most rounds beyond those that the prior needs, and the usual limit on a round's iterations.
_EXTRA_ROUNDS, _ITERATIONS = 18, 300
#: The data are first examined when the misfit stalls at this many times its bound, or at the end.
#: If they needed no update, they are examined again once it has fallen to these parts.
_FLAWED, _FALLEN, _FALLEN_AT_END = 1.1, 0.5, 0.9
#: The misfit has stalled if a round leaves this part of it.
_STALLED = 0.7
#: A round makes progress if it cuts the misfit to this part; sources get this many without any,
#: and the updates twice as many.
_PROGRESS, _PATIENCE = 0.97, 2
#: The tracked residuals are renewed at least this often, in iterations, if that takes no pass.
_AGE = 20
_TRIAL_STEPS = 20
#: In a rough round the tracked residuals may err by this many deviations.
_SLACK = 10
#: The drift before it has been measured, which is first done when a round ends.
_UNKNOWN = 1e30
#: A minor cycle has diverged at this many times the misfit of an empty image.
_DIVERGED = 1e3


class MinorCycle(Protocol):
    """Improves the extended image and the compact sources, from the dirty image and the PSF alone.

    Attributes:
        history: χ² per datum at each iteration of the last step.
        travelled: The length of the residual image's path so far.
    """

    options: SolverOptions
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

    def anchor(self, term: DataSum, residual: Array, misfit: float) -> float:
        """Take the exact residuals of `current`; returns the error of the tracked ones."""

    def renew(self, round_: int) -> None:
        """Set the weights of the prior for this round."""

    def step(self, rough: bool) -> bool:
        """A short piece of work; True once the round is solved."""

    def revise_sources(self) -> bool:
        """Promote, merge and drop sources; True if that is a change to speak of."""

    def solve_again(
        self, extended: Array, sources: Array, noise: Array, misfit: float, factor: float
    ) -> "MinorCycle":
        """A like solve of this sky, observed with this dirty image of noise and this misfit.

        The strength of the prior is multiplied by the factor.
        """

    def state(self, finished: bool) -> State:
        """All that is needed to go on, or once finished to give the image."""

    def restore(self, state: State) -> None:
        """Take up a saved state."""


def settle(minor: MinorCycle, rough: bool, until: Callable[[], bool] = bool) -> None:
    """Solve one round of a trial, without a pass over the data."""
    for _ in range(_TRIAL_STEPS):
        if minor.step(rough) or until():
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
        start: The state of the minor cycle's first sky.
        rounds: The least number of rounds, the last one included.
        exact_rounds: Whether each of those rounds is solved to the tolerance, as the last is.

    Attributes:
        resumed: The iteration at which it was taken up from a checkpoint.
    """

    def __init__(
        self,
        minor: MinorCycle,
        start: RadioState,
        updates: Sequence[Update],
        rounds: int,
        exact_rounds: bool = False,
    ) -> None:
        self.minor, self.updates, self.rounds = minor, updates, rounds
        self.exact_rounds, self.resumed = exact_rounds, 0
        start, found = start.measured()
        # The minor cycle holds the pixels. Only a state that may be the last has them too.
        self._state = start.with_pixels(None)
        minor.anchor(start.term, found.image, found.misfit)
        minor.renew(0)
        self.course = Course((0, found.misfit, minor.travelled), last=rounds == 1)

    @property
    def diverged(self) -> bool:
        """Whether the minor cycle has run away. Its sky is then worthless."""
        return not abs(self.minor.misfit) < _DIVERGED * self._state.term.sums.power

    @property
    def best(self) -> RadioState:
        """The state so far, with its exact residuals if the last step has made them."""
        if self.diverged:
            return self._state.with_pixels(np.zeros(self._state.sky.extended.shape))
        if self._state.found:
            return self._state
        sources = self.minor.sources
        return self._state.with_pixels(self.minor.extended, sources[sources[:, FLUX] > 0])

    def _drifted(self, over: bool) -> bool:
        """Whether the tracked residuals may be wrong by enough to matter."""
        course, minor, state = self.course, self.minor, self._state
        since, _, start = course.anchored
        if over and state.equation.variance != 1:  # the noise is better measured with the image
            return True
        exact = state.untouched and not len(minor.sources) and state.term.is_exact(state.sky)
        if exact or state.term.traits.direct:
            return len(course.history) - since >= _AGE
        if course.drift == _UNKNOWN and not (over or course.last):
            return False
        # The drift grows as the moves become finer, so it is measured again at the end.
        stale, path = course.last and over and since <= course.round_began, minor.travelled - start
        slack = 1 if course.last else _SLACK
        return path > 0 and (stale or course.drift * path > slack * minor.noise)

    def _look(self, examining: bool) -> bool:
        """A pass over the data; True if it has changed the problem."""
        course, minor, before, expected = self.course, self.minor, self._state, self.minor.misfit
        state, changed = before.with_pixels(minor.current, minor.sources), False
        final = course.last and not (examining or before.term.traits.direct)
        if examining:
            state, changed = examine(state, self.updates)
            found = state.measured()[1]
            changed &= course.round < max(course.best[0] + 2 * _PATIENCE, self.rounds - 1)
            minor.sources, course.examined = state.sky.sources, 0.0 if changed else found.misfit
        elif final:  # if this is the end, the result needs no other pass
            current, (state, found) = state.sky.extended, self.best.measured()
            found = state.term.moved(found, current - state.sky.extended)
        else:
            state, found = state.measured()
        term, same = state.term, state.equation.corrects_like(before.equation) and not changed
        worse = found.misfit > 1.1 * max(course.anchored[1], term.bound, expected)
        if same and worse and term.traits.w_term and state.untouched:
            state = replace(state, term=replace(term, failed=True))
        error = minor.anchor(state.term, found.image, found.misfit)
        if same:
            course.drift = error / (minor.travelled - course.anchored[2] or np.inf)
        course.anchored = (len(course.history), found.misfit, minor.travelled)
        self._state = state if final else state.with_pixels(None)
        return changed or error > minor.noise or state.equation.variance != before.equation.variance

    def _worth_examining(self) -> bool:
        course, misfit = self.course, self.minor.misfit
        ending = course.round >= self.rounds - 2
        if course.examined:
            return misfit < (_FALLEN_AT_END if ending else _FALLEN) * course.examined
        stalled = misfit > max(_FLAWED * self._state.term.bound, _STALLED * course.best[1])
        return ending or stalled or self._state.examinations > 0

    def _next_round(self, updated: bool, spent: bool, drifted: bool) -> None:
        course, minor = self.course, self.minor
        if minor.misfit < _PROGRESS * course.best[1]:
            course.best = (course.round, minor.misfit)
        before, revised = minor.sources[:, FLUX].sum(), minor.revise_sources()
        promoted = abs(minor.sources[:, FLUX].sum() - before)
        if drifted or promoted * stamp_error(self._state.term.plan.uv_max) > _SLACK * minor.noise:
            self._look(examining=False)
        # Sources may go on merging and splitting to no purpose.
        revised &= course.round < max(course.best[0] + _PATIENCE, self.rounds - 1)
        calm = minor.ready and (spent or course.examined > 0) and not (updated or revised)
        course.round, course.round_began = course.round + 1, len(course.history)
        course.last = course.round >= self.rounds - 1 + (0 if calm else _EXTRA_ROUNDS)
        minor.renew(course.round)

    def step(self) -> Status:
        """One step of the minor cycle, and whatever its round's end calls for."""
        course, minor = self.course, self.minor
        self._state = self._state.with_pixels(None)
        solved = minor.step(rough=not (course.last or self.exact_rounds))
        course.history += minor.history
        if self.diverged:
            course.finished, course.settled = True, False
            return Status(True)
        spent = len(course.history) - course.round_began >= (
            minor.options.iterations or _ITERATIONS
        )
        over = solved or spent
        examining = solved and minor.ready and not course.last and self._worth_examining()
        drifted = not examining and self._drifted(over)
        # Between two rounds, one pass after the sources have been revised serves for both.
        waits = drifted and over and not course.last
        changed = (examining or (drifted and not waits)) and self._look(examining)
        if course.last:
            course.settled = solved and not changed
            course.finished = course.settled or spent
        elif over:
            self._next_round(updated=changed and examining, spent=not solved, drifted=waits)
        within = 1 - np.exp((course.round_began - len(course.history)) / 20)
        done = (course.round + within) / max(self.rounds, course.round + 2 - course.last)
        return Status(course.finished, 1.0 if course.finished else done, course.history[-1])

    def state(self) -> State:
        """All that is needed to go on."""
        course = {name: np.array(value) for name, value in asdict(self.course).items()}
        saved = {f"state_{name}": array for name, array in self._state.saved().items()}
        return course | saved | self.minor.state(self.course.finished)

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        self._state = self._state.restored(part_of(state, "state_"))
        term = self._state.term
        self.minor.anchor(term, term.sums.dirty, term.sums.power)
        self.minor.restore(state)
        self.course = Course(**{one.name: state[one.name].tolist() for one in fields(Course)})
        self.resumed = len(self.course.history)
