"""The run loop for a solver that iterates until it converges or reaches a limit."""

from collections.abc import Callable
from dataclasses import dataclass, field

from unfringe.methods.run import Status, run
from unfringe.model.job import Job
from unfringe.solvers.state import Resumable


@dataclass
class Iteration(Resumable):
    """Repeats `advance`, which moves `solver` and says whether it has converged.

    Attributes:
        chi2: The solver's χ² per datum. It joins `history` at one iteration in `every`.
    """

    solver: Resumable
    advance: Callable[[], bool]
    chi2: Callable[[], float]
    limit: int
    every: int = 1
    count: int = 0
    converged: bool = False
    history: list[float] = field(default_factory=list)
    saved = ("solver", "count", "converged", "history")

    def step(self) -> Status:
        """One iteration."""
        self.converged = bool(self.advance())
        if self.count % self.every == 0:
            self.history.append(float(self.chi2()))
        self.count += 1
        left = 0 if self.converged else 1 - self.count / self.limit
        return Status(left <= 0, 1 - left**4, self.history[-1])  # most end long before the limit

    def run(self, job: Job, stage: str = "imaging") -> "Iteration":
        """Go on to the end, or until the user asks to stop."""
        run(self, job, stage)
        return self
