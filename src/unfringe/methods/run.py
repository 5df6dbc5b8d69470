"""The one run loop: it owns stopping, progress and checkpoints."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from unfringe.model.job import Reporter
from unfringe.model.types import State


class Status(NamedTuple):
    """Where a solver stands: whether it has finished, the part done, and χ² per datum."""

    finished: bool
    done: float = 1.0
    chi2: float | None = None


class Solver(Protocol):
    """A state, and a step that moves it."""

    def step(self) -> Status:
        """A short piece of work. The solver has finished once it converges or gives up."""

    def state(self) -> State:
        """All that a new solver of the same problem needs to go on, or to give its answer."""

    def restore(self, state: State) -> None:
        """Take up a saved state."""


def run(solver: Solver, job: Reporter, stage: str) -> bool:
    """Step until the solver has finished (True) or the user asks to stop (False).

    It takes at least one step, so there is always an answer. Stages must begin in the same order
    in every run of a job. Work in threads or on workers gets `job.for_task()`, which saves nothing.
    """
    # What begins after a request to stop builds on unfinished work, and must not be saved.
    journal = None if job.stopped else job.journal
    key = journal.begin(stage) if journal else ""
    if journal and key in journal.stages:
        solver.restore(journal.stages[key])
        if journal.stages[key]["finished"]:
            return True
        del journal.stages[key]
    while True:
        status = solver.step()
        job.report(stage, status.done, status.chi2)
        stopped = job.stopped
        if journal and ((due := stopped or journal.checkpoint.due()) or status.finished):
            # The arrays of unfinished work are large, and so are neither copied nor kept.
            hold = np.array if status.finished else np.asarray
            journal.stages[key] = {name: hold(array) for name, array in solver.state().items()}
            journal.stages[key]["finished"] = np.array(status.finished)
            if due:
                journal.save()
            if not (status.finished or stopped):
                del journal.stages[key]
        if status.finished or stopped:
            return status.finished


def once(compute: Callable[[], State], job: Reporter, stage: str) -> State:
    """A stage that cannot be resumed from its middle: its arrays, computed or as saved."""
    journal = None if job.stopped else job.journal
    key = journal.begin(stage) if journal else ""
    if journal and key in journal.stages:
        return {name: array.copy() for name, array in journal.stages[key].items()}
    state = compute()
    if journal and not job.stopped:  # or else it may have been cut short
        journal.stages[key] = {name: np.array(array) for name, array in state.items()}
    if journal and (job.stopped or journal.checkpoint.due()):
        journal.save()
    return state
