"""The radio solver as published: SDMM on a non-uniform FFT (Carrillo et al. 2014, §4.4)."""

from dataclasses import replace
from typing import Any

import numpy as np

from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import Status, run
from unfringe.model.job import Reporter
from unfringe.model.types import Array, State
from unfringe.model.visibilities import concatenate
from unfringe.operators.fourier import Gridder, Nufft
from unfringe.priors.shrinkage import magnitude, project_ball, reweighting, shrink
from unfringe.solvers.sdmm import Sdmm, Term

_PENALTY = 1e-3  # β
#: The paper gives no schedule. The authors' program reweights five times, with δ a tenth each time.
_REWEIGHTINGS, _SOFTENING_FALL = 5, 10
_NUMBERS = ("history", "round", "round_began", "objective", "converged")


def _identity(image: Array) -> Array:
    return image


class PaperSolver:
    """Runs a recipe on a problem, with all the data in memory.

    Args:
        analysis: Another implementation of the recipe's Ψᵀ.
        blocks: Cut the data into so many runs of rows, each with a bound of its own (eq. 29).
    """

    def __init__(
        self, term: DataSum, options: SolverOptions, analysis: Any = None, blocks: int = 1
    ) -> None:
        self.term, self.options, self.recipe = term, options, (recipe := options.recipe)
        (field,), grid, sums = term.plan.fields, term.plan.grid, term.sums
        data = concatenate([partition().whole() for partition in field.partitions])
        fourier = (
            Nufft(grid, data.u, data.v, threads=options.threads)
            if not field.imager.w_term
            else Gridder(grid, data.u, data.v, data.w, field.imager.accuracy / 100, options.threads)
        )
        # Whitened, and scaled so that Φ†Φ has a unit diagonal.
        taper = np.broadcast_to(field.imager.weights.of(data), len(data))
        root = np.sqrt(data.weight * taper / term.sums.weight)
        self.values = np.array_split(root * data.values, blocks)
        self._shares = np.array([one.sum() for one in np.array_split(taper, blocks)]) / taper.sum()
        self.analysis = analysis or recipe.analysis(grid.shape, options.threads)
        self.weights: Array | float = 1.0
        dirty = term.apparent(sums.dirty) / term.sums.weight
        threshold = _PENALTY * np.abs(self.analysis.forward(dirty)).max()
        terms = [
            Term(
                self.analysis.forward,
                self.analysis.adjoint,
                lambda r: shrink(r, threshold * self.weights, recipe.group_axis),
                parseval=recipe.bases is not None,
            ),
            Term(
                lambda x: root * fourier.forward(term.apparent(x)),
                lambda r: term.apparent(fourier.adjoint(root * r)),
                self._project,
            ),
        ]
        self.positive = options.positive
        if self.positive:
            terms.append(Term(_identity, _identity, lambda r: np.maximum(r, 0), parseval=True))
        self.sdmm = Sdmm(terms, np.zeros(grid.shape))
        self.history: list[float] = []
        self.round, self.round_began, self.objective, self.converged = 0, 0, np.inf, False
        self.rounds, self.softening = 1 + _REWEIGHTINGS * bool(recipe.reweightings), 0.0

    @property
    def image(self) -> Array:
        """The current image, with the constraint applied."""
        return np.maximum(self.sdmm.x, 0) if self.positive else self.sdmm.x

    def _radii(self) -> Array:
        """ε of each block. The mean of its χ² goes as its size, and the margin as the root."""
        term = self.term
        mean = min(term.equation.variance * term.sums.expected, term.bound)
        bounds = self._shares * mean + np.sqrt(self._shares) * (term.bound - mean)
        return np.sqrt(bounds / term.sums.weight)

    def _project(self, model: Array) -> Array:
        """Eq. 26 for each block, which gives the same iterates as the R terms of eq. 30."""
        parts = np.array_split(model, len(self.values))
        return np.concatenate(list(map(project_ball, parts, self.values, self._radii())))

    def _residuals(self) -> Array:
        parts = np.array_split(self.sdmm.outputs[1], len(self.values))
        return np.array([np.linalg.norm(y - x) for y, x in zip(self.values, parts, strict=True)])

    def _reweight(self) -> None:
        """As the authors' program: δ starts at the coefficients' deviation, and ends at σ√(M/D)."""
        image, count = self.image, sum(map(len, self.values))
        coefficients = self.analysis.forward(image)
        # σ is that of a complex visibility, where the rows of Φ have unit norm.
        sigma = self.term.pixel_noise() * np.sqrt(2 * count / image.size)
        wanted = self.softening / _SOFTENING_FALL or coefficients.std()
        self.softening = float(max(wanted, sigma * np.sqrt(count / coefficients.size)))
        self.weights = reweighting(magnitude(coefficients, self.recipe.group_axis), self.softening)

    def _take_variance(self, variance: float) -> None:
        self.term = self.term.under(replace(self.term.equation, variance=variance))

    def _round_ends(self) -> bool:
        """Once the objective changes by under ξ, with the residual within τ of ε; or it stalls."""
        options, term, history = self.options, self.term, self.history
        change, done = options.precision, len(history) - self.round_began
        sizes = magnitude(self.sdmm.outputs[0], self.recipe.group_axis)
        last, self.objective = self.objective, float(np.sum(self.weights * sizes))
        if done % 10 == 0 and not term.plan.noise_bound:
            estimator = term.plan.estimator
            model = term.predict(SkyModel(self.image), estimator.pairs)
            self._take_variance(estimator.variance(term.equation, model))
        ratio = float(np.max(self._residuals() / self._radii()))
        steady = done > 3 and abs(self.objective - last) <= change * last
        self.converged = bool(steady and abs(ratio - 1) <= min(100 * change, 0.1))
        stalled = done > 21 and abs(history[-20] / history[-1] - 1) < change
        return (
            self.converged
            or (steady and stalled and ratio > 1)
            or done >= (options.iterations or 300)
        )

    def step(self) -> Status:
        """One iteration, and new weights at the end of a round."""
        sums = self.term.sums
        self.sdmm.step()
        self.history.append(np.sum(self._residuals() ** 2) * sums.weight / sums.expected)
        if self._round_ends():
            self.round, self.round_began, self.objective = self.round + 1, len(self.history), np.inf
            if self.round < self.rounds:
                self._reweight()
        return Status(self.round >= self.rounds, self.round / self.rounds, self.history[-1])

    def state(self) -> State:
        """All that is needed to go on."""
        own = {name: np.array(getattr(self, name)) for name in (*_NUMBERS, "weights", "softening")}
        return own | self.sdmm.state() | {"variance": np.array(self.term.equation.variance)}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        for name in _NUMBERS:
            setattr(self, name, state[name].tolist())
        self.weights, self.softening = state["weights"], float(state.get("softening", 0))
        self._take_variance(float(state["variance"]))
        self.sdmm.restore(state)

    def solve(self, reporter: Reporter) -> Fit:
        """Solve the recipe's sequence of weighted problems. Nothing is calibrated."""
        finished = run(self, reporter, "imaging")
        state = RadioState(SkyModel(self.image), self.term)
        return Fit(state, finished and self.converged, np.array(self.history), self.positive)
