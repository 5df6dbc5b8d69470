"""What the closure method minimises, and the descent as a stage of the run loop."""

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.scene import COLOUR_SCALE, Scene
from unfringe.methods.run import Status, run
from unfringe.model.job import Job
from unfringe.model.types import Array, Objective, State
from unfringe.priors.smooth import SmoothPrior
from unfringe.solvers.quasi_newton import Lbfgs

#: Deviation of the prior on the star's colour, which matters only if there is one wavelength.
_COLOUR_DEVIATION = 5.0


class Problem:
    """A scene, its prior and its data. `history` is the course of χ² per datum."""

    def __init__(self, scene: Scene, prior: SmoothPrior, likelihood: ClosureLikelihood) -> None:
        self.scene, self.prior, self.likelihood = scene, prior, likelihood
        self.sky = scene.at(likelihood.points)
        self.history: list[float] = []

    def objective(self, weight: float, likelihood: ClosureLikelihood | None = None) -> Objective:
        """χ² + weight·prior, as a function of the unknowns."""

        def evaluate(unknowns: Array) -> tuple[float, Array]:
            (values, back), (root, to_unknowns) = self.sky(unknowns), self.scene.root(unknowns)
            misfit, slope = (likelihood or self.likelihood)(values)
            gradient, colour = back(slope), self.scene.star(unknowns)[1] / _COLOUR_DEVIATION
            gradient[: root.size] += weight * to_unknowns(self.prior.gradient(root))
            gradient[-1] += 2 * colour * COLOUR_SCALE / _COLOUR_DEVIATION
            return misfit + weight * self.prior.value(root) + colour**2, gradient

        return evaluate

    def misfit(self, unknowns: Array) -> float:
        """χ² per datum."""
        squares, rows = self.likelihood.squares(self.sky(unknowns)[0]), self.likelihood.rows
        if "logcamp" in rows:  # amplitudes with generous gain errors would hide a misfit
            squares = np.delete(squares, rows["corrflux"])
        return float(squares.mean())

    def descend(self, objective: Objective, start: Array, job: Job, effort: float = 1) -> Lbfgs:
        """Minimise, as one stage of the job."""
        iterations = job.settings.iterations or int(300 * effort)
        solver = Lbfgs(objective, start, iterations, job.settings.tolerance or 3e-4)
        run(_Descent(self, solver), job, "imaging")
        return solver


class _Descent:
    def __init__(self, problem: Problem, solver: Lbfgs) -> None:
        self.problem, self.solver = problem, solver

    def step(self) -> Status:
        finished, misfit = self.solver.step(), self.problem.misfit(self.solver.x)
        self.problem.history.append(misfit)
        return Status(finished, self.solver.done / self.solver.iterations, misfit)

    def state(self) -> State:
        return self.solver.state() | {"history": np.array(self.problem.history)}

    def restore(self, state: State) -> None:
        self.solver.restore(state)
        self.problem.history[:] = state["history"]
