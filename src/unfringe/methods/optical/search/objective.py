"""What the closure method minimises, and the descent as a stage of the run loop."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data.trust import user_image
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import Fit
from unfringe.methods.run import Status, run
from unfringe.model.job import Job
from unfringe.model.types import Array, Objective, State
from unfringe.priors.smooth import ImagePrior, SmoothPrior
from unfringe.solvers.quasi_newton import Lbfgs

#: The cost, for each datum, of a photocentre one fringe off the centre, where it is the origin.
_CENTRING = 10.0
#: The cost, for each datum, of a V(0) of 2. Without it, a halo that no baseline sees would grow.
_MISCALIBRATION = 8.0
#: Iterations of a descent of unit effort, and the gain in ten of them at which it ends.
_ITERATIONS, _TOLERANCE = 300, 3e-4


class Problem:
    """A sky model, the named prior and the data."""

    def __init__(self, sky: SkyModel, prior: str, likelihood: ClosureLikelihood, job: Job) -> None:
        self.sky, self.name, self.likelihood, self.job = sky, prior, likelihood, job
        likeness, beam = user_image(job, "prior_image", sky.grid), sky.fringe / sky.grid.pixel
        self.prior: SmoothPrior = ImagePrior(prior, sky.shape, beam, likeness, sky.disc)
        self.fourier = sky.measuring(likelihood)
        self.predict = sky.at(likelihood, self.fourier)
        #: Whether the data fix the image's place.
        self.referenced = "visphi" in likelihood.rows or sky.parametric.find("star") is not None
        self.referenced |= sky.support is not None
        self._levers = self._background = None
        sources = sky.parametric.sources
        for slot, (k, name, scale) in enumerate(sky.parametric.unknowns):
            if (sources[k].kind, name) == ("background", "flux"):
                self._background = slot, scale, sources[k].flux
        if not self.referenced and any(one.east or one.north for one in sky.parametric.sources):
            offsets = np.broadcast_arrays(
                sky.grid.east, sky.grid.north[:, None], np.zeros(sky.shape)
            )
            planes = sky.size / sky.grid.radius.size
            self._levers = np.reshape(offsets[:2], (2, -1)) / (sky.fringe * planes)

    def objective(self, weight: float, likelihood: ClosureLikelihood | None = None) -> Objective:
        """χ² + weight·prior, as a function of the unknowns. `likelihood` may have other weights."""
        sky, size, misfit = self.sky, self.sky.size, likelihood or self.likelihood

        def evaluate(unknowns: Array) -> tuple[float, Array]:
            (root, to_unknowns), offsets = sky.root(unknowns), unknowns[size:]
            parameters = np.concatenate([(root * root).ravel(), offsets])
            values, back = self.predict(parameters)
            total, slope = misfit(values)
            gradient = back(slope).astype(float, copy=False)
            if self._levers is not None:  # companions are placed from the image's photocentre
                centre = self._levers @ parameters[:size]
                total += _CENTRING * misfit.count * centre @ centre
                gradient[:size] += 2 * _CENTRING * misfit.count * centre @ self._levers
            roughness, part = self.prior.value(root), 1.0
            if self._background is not None:  # the prior is on the pixels' part of the flux
                slot, scale, start = self._background
                excess = max(start + scale * offsets[slot], -0.5)
                part, rounded = 1 / (1 + excess), np.hypot(excess, 0.003)
                total += _MISCALIBRATION * misfit.count * (rounded - excess) / 2
                by_excess = _MISCALIBRATION * misfit.count * (excess / rounded - 1) / 2
                gradient[size + slot] += scale * (by_excess - weight * roughness * part**2)
            if len(offsets):
                penalty, stiffness = sky.parametric.penalty(offsets)
                total += penalty @ penalty
                gradient[size:] += 2 * penalty * stiffness
            by_root = 2 * root * gradient[:size].reshape(root.shape)
            gradient[:size] = to_unknowns(by_root + part * weight * self.prior.gradient(root))
            return total + part * weight * roughness, gradient

        return evaluate

    def values(self, unknowns: Array) -> Array:
        """The model's visibilities."""
        return self.predict(np.append(self.sky.image(unknowns), unknowns[self.sky.size :]))[0]

    def misfit(self, unknowns: Array) -> float:
        """χ² per datum."""
        squares, rows = self.likelihood.squares(self.values(unknowns)), self.likelihood.rows
        if "logcamp" in rows:  # amplitudes with generous gain errors would hide a misfit
            squares = np.delete(squares, rows["corrflux"])
        return float(squares.mean())


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a descent stands, under this weight of the prior. `history` is of χ² per datum."""

    problem: Problem
    unknowns: Array
    weight: float
    converged: bool = False
    history: list[float] = field(default_factory=list)

    @cached_property
    def sky(self) -> SkyModel:
        """With the components as they now are."""
        return self.problem.sky.settled(self.unknowns)

    @cached_property
    def misfit(self) -> float:
        """χ² per datum."""
        return self.problem.misfit(self.unknowns)

    @property
    def image(self) -> Array:
        """The pixels, at unit flux."""
        return self.sky.image(self.unknowns)

    @property
    def roughness(self) -> float:
        """The prior, at unit weight."""
        return self.problem.prior.value(self.sky.root(self.unknowns)[0])

    def fit(self) -> Fit:
        """The components beside the data, with the pixels held fixed."""
        pixels = self.problem.fourier.forward(self.image)
        return Fit(self.sky.parametric, self.problem.likelihood, pixels)

    def on(self, sky: SkyModel, likelihood: ClosureLikelihood | None = None) -> "Solution":
        """The same image as the start of another problem."""
        old = self.problem
        problem = Problem(sky, old.name, likelihood or old.likelihood, old.job)
        start = sky.take_over(old.sky, self.unknowns)
        return replace(self, problem=problem, unknowns=start, converged=False)

    def descended(
        self,
        stage: str,
        effort: float,
        weight: float | None = None,
        likelihood: ClosureLikelihood | None = None,
        job: Job | None = None,
    ) -> "Solution":
        """The solution after one more descent, which is a stage of the job."""
        job, weight = job or self.problem.job, self.weight if weight is None else weight
        solver = Lbfgs(
            self.problem.objective(weight, likelihood),
            self.unknowns,
            job.settings.iterations or int(_ITERATIONS * effort),
            job.settings.tolerance or _TOLERANCE,
        )
        descent = _Descent(self.problem, solver, list(self.history))
        run(descent, job, stage)
        return Solution(self.problem, solver.x, weight, bool(solver.converged), descent.history)


@dataclass
class _Descent:
    problem: Problem
    solver: Lbfgs
    history: list[float]

    def step(self) -> Status:
        finished = self.solver.step()
        self.history.append(self.problem.misfit(self.solver.x))
        return Status(finished, self.solver.done / self.solver.iterations, self.history[-1])

    def state(self) -> State:
        return self.solver.state() | {"history": np.array(self.history)}

    def restore(self, state: State) -> None:
        self.solver.restore(state)
        self.history = state["history"].tolist()
