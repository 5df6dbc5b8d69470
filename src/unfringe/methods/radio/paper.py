"""The radio solver as published: SDMM on a non-uniform FFT (Carrillo et al. 2014, §4.4)."""

from typing import Any

import numpy as np

from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Fit, Recipe
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import concatenate
from unfringe.operators.fourier import Nufft
from unfringe.priors.shrinkage import magnitude, project_ball, shrink
from unfringe.solvers.sdmm import Sdmm, Term

_PENALTY = 1e-3  # β


def _identity(image: Array) -> Array:
    return image


class PaperSolver:
    """Runs a recipe on a problem, with all the data in memory.

    Args:
        analysis: Another implementation of the recipe's Ψᵀ.
    """

    def __init__(
        self, problem: RadioProblem, recipe: Recipe, job: Job, analysis: Any = None
    ) -> None:
        self.problem, self.recipe, self.job = problem, recipe, job
        grid, sums = problem.grid, problem.sums
        data = concatenate([batch() for batch in problem.batches])
        fourier = (
            Nufft(grid, data.u, data.v, threads=job.threads)
            if problem.exact
            else problem.imager.gridder(data)
        )
        # Whitened, and scaled so that Φ†Φ has a unit diagonal.
        root = np.sqrt(data.weight * problem.imager.weights.of(data) / problem.total_weight)
        self.values = root * data.values
        self.analysis = analysis or recipe.analysis(grid.shape, job.threads)
        self.weights: Array | float = 1.0
        self._set_bound(None)
        dirty = problem.seen(sums.dirty) / problem.total_weight
        threshold = _PENALTY * np.abs(self.analysis.forward(dirty)).max()
        terms = [
            Term(
                self.analysis.forward,
                self.analysis.adjoint,
                lambda r: shrink(r, threshold * self.weights, recipe.group_axis),
                parseval=recipe.bases is not None,
            ),
            Term(
                lambda x: root * fourier.forward(problem.seen(x)),
                lambda r: problem.seen(fourier.adjoint(root * r)),
                lambda r: project_ball(r, self.values, np.sqrt(self.bound / problem.total_weight)),
            ),
        ]
        self.positive = job.settings.positivity is not False
        if self.positive:
            terms.append(Term(_identity, _identity, lambda r: np.maximum(r, 0), parseval=True))
        self.sdmm = Sdmm(terms, np.zeros(grid.shape))
        self.history: list[float] = []

    def _set_bound(self, image: Array | None) -> None:
        asked = self.job.settings.noise_bound
        self.variance = 1.0 if asked else self.problem.gauge.variance(image)
        self.bound = self.problem.noise_bound(self.variance)

    @property
    def image(self) -> Array:
        """The current image, with the constraint applied."""
        return np.maximum(self.sdmm.x, 0) if self.positive else self.sdmm.x

    def _sizes(self) -> Array:
        return magnitude(self.sdmm.outputs[0], self.recipe.group_axis)

    def _solve_weighted(self, round_: int) -> bool:
        """Iterate until the objective changes by less than ξ, with the residual within τ of ε."""
        settings, sums = self.job.settings, self.problem.sums
        change = settings.tolerance or 1e-3
        slack, objective, most = min(100 * change, 0.1), np.inf, settings.iterations or 300
        for iteration in range(most):
            self.sdmm.step()
            residual = np.linalg.norm(self.values - self.sdmm.outputs[1])
            misfit = residual**2 * self.problem.total_weight
            self.history.append(misfit / sums.expected)
            self.job.report(
                "imaging", (round_ + iteration / most) / self.recipe.rounds, self.history[-1]
            )
            last, objective = objective, float(np.sum(self.weights * self._sizes()))
            if iteration % 10 == 9:
                self._set_bound(self.problem.seen(self.image))
            steady = iteration > 2 and abs(objective - last) <= change * last
            if steady and abs(np.sqrt(misfit / self.bound) - 1) <= slack:
                return True
            stalled = iteration > 20 and abs(self.history[-20] / self.history[-1] - 1) < change
            if self.job.stopped or (steady and stalled and misfit > self.bound):
                break
        return False

    def solve(self) -> Fit:
        """Solve the recipe's sequence of weighted problems."""
        converged = False
        for round_ in range(self.recipe.rounds):
            if round_:
                noise = self.problem.pixel_noise(self.bound / self.problem.sums.expected)
                self.weights = self.recipe.weights(self.analysis.forward, self.image, round_, noise)
            converged = self._solve_weighted(round_)
            if self.job.stopped:
                break
        return Fit(self.image, converged, np.array(self.history), self.variance, self.bound)
