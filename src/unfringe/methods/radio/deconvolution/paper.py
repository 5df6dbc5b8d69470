"""The radio solver as published: SDMM on a non-uniform FFT (Carrillo et al. 2014, §4.4)."""

from typing import Any

import numpy as np

from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.tuned import Fit
from unfringe.methods.run import Status, run
from unfringe.model.job import Job
from unfringe.model.types import Array, State
from unfringe.model.visibilities import concatenate
from unfringe.operators.fourier import Gridder, Nufft
from unfringe.priors.shrinkage import magnitude, project_ball, shrink
from unfringe.solvers.sdmm import Sdmm, Term

_PENALTY = 1e-3  # β
_NUMBERS = ("history", "round", "round_began", "objective", "converged")


def _identity(image: Array) -> Array:
    return image


class PaperSolver:
    """Runs a recipe on a problem, with all the data in memory.

    Args:
        analysis: Another implementation of the recipe's Ψᵀ.
    """

    def __init__(self, term: DataTerm, recipe: Recipe, job: Job, analysis: Any = None) -> None:
        self.term, self.recipe, self.job = term, recipe, job
        plan, grid, sums = term.plan, term.plan.grid, term.sums
        data = concatenate([partition().whole() for partition in plan.partitions])
        fourier = (
            Nufft(grid, data.u, data.v, threads=job.threads)
            if not plan.imager.w_term
            else Gridder(grid, data.u, data.v, data.w, plan.imager.accuracy / 100, job.threads)
        )
        # Whitened, and scaled so that Φ†Φ has a unit diagonal.
        root = np.sqrt(data.weight * plan.imager.weights.of(data) / term.total_weight)
        self.values = root * data.values
        self.analysis = analysis or recipe.analysis(grid.shape, job.threads)
        self.weights: Array | float = 1.0
        dirty = plan.apparent(sums.dirty) / term.total_weight
        threshold = _PENALTY * np.abs(self.analysis.forward(dirty)).max()
        terms = [
            Term(
                self.analysis.forward,
                self.analysis.adjoint,
                lambda r: shrink(r, threshold * self.weights, recipe.group_axis),
                parseval=recipe.bases is not None,
            ),
            Term(
                lambda x: root * fourier.forward(plan.apparent(x)),
                lambda r: plan.apparent(fourier.adjoint(root * r)),
                lambda r: project_ball(r, self.values, np.sqrt(term.bound / term.total_weight)),
            ),
        ]
        self.positive = job.settings.positivity is not False
        if self.positive:
            terms.append(Term(_identity, _identity, lambda r: np.maximum(r, 0), parseval=True))
        self.sdmm = Sdmm(terms, np.zeros(grid.shape))
        self.history: list[float] = []
        self.round, self.round_began, self.objective, self.converged = 0, 0, np.inf, False

    @property
    def image(self) -> Array:
        """The current image, with the constraint applied."""
        return np.maximum(self.sdmm.x, 0) if self.positive else self.sdmm.x

    def _round_ends(self) -> bool:
        """Once the objective changes by under ξ, with the residual within τ of ε; or it stalls."""
        settings, term, history = self.job.settings, self.term, self.history
        change, done = settings.tolerance or 1e-3, len(history) - self.round_began
        sizes = magnitude(self.sdmm.outputs[0], self.recipe.group_axis)
        last, self.objective = self.objective, float(np.sum(self.weights * sizes))
        if done % 10 == 0 and not settings.noise_bound:
            estimator = term.plan.estimator
            model = term.predict(SkyModel(self.image), estimator.pairs)
            term.variance = estimator.variance(term.calibration, model)
        ratio = history[-1] * term.sums.expected / term.bound
        steady = done > 3 and abs(self.objective - last) <= change * last
        self.converged = bool(steady and abs(ratio**0.5 - 1) <= min(100 * change, 0.1))
        stalled = done > 21 and abs(history[-20] / history[-1] - 1) < change
        return (
            self.converged
            or (steady and stalled and ratio > 1)
            or done >= (settings.iterations or 300)
        )

    def step(self) -> Status:
        """One iteration, and new weights at the end of a round."""
        term, recipe = self.term, self.recipe
        self.sdmm.step()
        residual = np.linalg.norm(self.values - self.sdmm.outputs[1])
        self.history.append(residual**2 * term.total_weight / term.sums.expected)
        if self._round_ends():
            self.round, self.round_began, self.objective = self.round + 1, len(self.history), np.inf
            if self.round < recipe.rounds:
                self.weights = recipe.weights(
                    self.analysis.forward, self.image, self.round, term.pixel_noise()
                )
        return Status(self.round == recipe.rounds, self.round / recipe.rounds, self.history[-1])

    def state(self) -> State:
        """All that is needed to go on."""
        own = {name: np.array(getattr(self, name)) for name in (*_NUMBERS, "weights")}
        return own | self.sdmm.state() | {"variance": np.array(self.term.variance)}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        for name in _NUMBERS:
            setattr(self, name, state[name].tolist())
        self.weights, self.term.variance = state["weights"], float(state["variance"])
        self.sdmm.restore(state)

    def solve(self) -> Fit:
        """Solve the recipe's sequence of weighted problems. Nothing is mended."""
        finished, mender = run(self, self.job, "imaging"), Mender(self.term)
        mender.self_cal = "off"
        return Fit(
            SkyModel(self.image), mender, finished and self.converged, np.array(self.history)
        )
