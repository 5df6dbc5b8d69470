"""The tuned radio solver: ADMM in the image domain, steered onto the noise bound.

min ‖WΨᵀx‖₁ subject to χ² ≤ ε² has the solution of min ‖WΨᵀx‖₁ + χ² / (2μ) for one μ. That μ is
written as κ times the noise of the dirty image, and κ is steered until χ² = ε². Unless the user
sets the bound, κ stays within limits: the lower keeps a bound that cannot be met from fitting
noise, and the upper keeps a loose one from leaving plain signal in the residual.
"""

import copy
import json
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Fit, Recipe
from unfringe.model.job import Job
from unfringe.model.settings import given
from unfringe.model.types import Array
from unfringe.operators.compiled import dot
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.splits import Positivity, SparseAnalysis, Split, TotalVariation
from unfringe.solvers.admm import Admm

#: Iterations between looks at convergence.
_BLOCK = 5
#: ADMM's threshold γ, in units of the noise of a coefficient.
_THRESHOLD = 4.0
_LEAST_STRENGTH = 0.8
#: Options that do not change the image, so a resumed run may differ in them.
_FREE_OPTIONS = ("threads", "seed", "primary_beam", "size", "pixel", "method")


@dataclass
class Course:
    """Every number that the solve carries from one block of iterations to the next.

    Attributes:
        strength: κ.
        anchored: The iteration and the misfit of the last exact residual.
        direct: Whether the Toeplitz model has failed, so that A is applied through the data.
    """

    variance: float
    strength: float = 1.5
    round: int = 0
    round_began: int = 0
    anchored: tuple[int, float] = (0, 0.0)
    direct: bool = False
    settled: bool = False
    finished: bool = False
    history: list[float] = field(default_factory=list)


class TunedSolver:
    """Runs a recipe on a problem."""

    def __init__(self, problem: RadioProblem, recipe: Recipe, job: Job) -> None:
        self.problem, self.recipe, self.job = problem, recipe, job
        settings, sums, shape = job.settings, problem.sums, problem.grid.shape
        self.positive = settings.positivity is not False
        self.tolerance = settings.tolerance or 1e-3
        self.course = Course(1.0 if settings.noise_bound else problem.gauge.variance())
        self.course.anchored = (0, sums.power)
        # The solver works in units that keep every product within the range of float32.
        self._flux = float(np.abs(sums.dirty).max()) / problem.total_weight or 1.0
        dynamic_range = self._flux / self.problem.pixel_noise(min(self.course.variance, 1))
        dtype = np.float64 if dynamic_range > 3e5 or self.tolerance < 1e-5 else np.float32
        self.admm = self._new_admm(dtype, job.threads)
        self._anchor(sums.dirty, sums.power)
        self._round_start = self.admm.x.copy()
        #: The part of χ² that an image can change.
        self._share = min(1, self.admm.x.size / sums.expected)
        density = problem.survey.count / (shape[0] * shape[1])
        # With many visibilities a pixel, χ² barely feels the image and the bound says little.
        self._limits = (
            (1e-3, 1e3) if settings.noise_bound else (_LEAST_STRENGTH, 1.5 + 2 / (1 + density))
        )

    def _new_admm(self, dtype: type, threads: int) -> Admm:
        problem, bases = self.problem, self.recipe.bases
        shape = problem.grid.shape
        splits: list[Split] = [
            SparseAnalysis(WaveletFrame(shape, bases, threads=threads), dtype)
            if bases
            else TotalVariation(shape, dtype)
        ]
        if self.positive:
            splits.append(Positivity(shape, dtype))
        gain = 1.0 if problem.beam is None else float(np.mean(problem.beam**2))
        circulant = problem.toeplitz.circulant * gain
        return Admm(self._normal, circulant, splits, np.zeros(shape, dtype), threads)

    def _normal(self, image: Array) -> Array:
        return self.problem.true_normal(image) if self.course.direct else self.problem.normal(image)

    def _anchor(self, residual: Array, misfit: float) -> None:
        unit = self.problem.total_weight * self._flux
        self.admm.anchor(self.problem.seen(residual) / unit, misfit / (unit * self._flux))

    @property
    def misfit(self) -> float:
        """q(x) as the solver tracks it."""
        return self.admm.misfit * self.problem.total_weight * self._flux**2

    @property
    def image(self) -> Array:
        """The current image, with the constraint applied."""
        x = self.admm.x.astype(float) * self._flux
        return np.maximum(x, 0) if self.positive else x

    @property
    def bound(self) -> float:
        """ε²."""
        return self.problem.noise_bound(self.course.variance)

    def _levels(self) -> tuple[float, float]:
        """μ and γ. What the image has not yet fitted counts as noise, so both start high."""
        noise = self._noise() * self.recipe.scale / self._flux
        return self.course.strength * noise, _THRESHOLD * noise

    def _iterate(self) -> None:
        course = self.course
        self.admm.step(*self._levels())
        excess = self.misfit / self.bound
        if len(course.history) >= 2 * _BLOCK:
            steered = course.strength / np.clip(excess, 0.8, 1.25)
            course.strength = float(np.clip(steered, *self._limits))
        course.history.append(max(self.misfit, 0) / self.problem.sums.expected)

    def _refresh(self) -> float:
        """Replace the tracked residual by the true one; returns the misfit of the correction."""
        problem, course = self.problem, self.course
        x, tracked = self.admm.x.astype(float) * self._flux, self.misfit
        residual, misfit = problem.residual(x)
        self._anchor(residual, misfit)
        rose = misfit > 1.1 * max(course.anchored[1], self.bound) and misfit > 1.1 * tracked
        if rose and not problem.exact:
            course.direct = True
        course.anchored = (len(course.history), misfit)
        return abs(misfit - tracked)

    def _block(self) -> None:
        """Some iterations, then the decisions about refreshing, reweighting and stopping."""
        problem, course, admm = self.problem, self.course, self.admm
        before, descent = admm.x.copy(), admm.descent.copy()
        for _ in range(_BLOCK):
            self._iterate()
        done, tolerance = len(course.history), self.tolerance
        quiet = self._quiet(before - admm.x, descent - admm.descent)
        spent = done - course.round_began >= (self.job.settings.iterations or 300)
        if quiet or spent or done - course.anchored[0] >= self._refresh_interval():
            quiet &= self._refresh() <= 10 * tolerance * self._share * self.misfit or problem.exact
        if (quiet or spent or done in (20, 40, 80, 160)) and not self.job.settings.noise_bound:
            variance = problem.gauge.variance(problem.seen(self.image))
            if abs(np.log(variance / course.variance)) > 0.05 or variance == 1:
                quiet &= variance == course.variance
                course.variance = variance
        if quiet or spent:
            course.settled = bool(quiet)
            course.round, course.round_began = course.round + 1, done
            course.finished = self.recipe.finished(course.round, admm.x, self._round_start)
            if not course.finished:
                self._round_start[...] = admm.x
                self._reweight()

    def _quiet(self, step: Array, descent_step: Array) -> bool:
        """Whether the last block's step was small beside the image, and beside the noise."""
        admm, course, tolerance = self.admm, self.course, self.tolerance
        size = max(dot(admm.x, admm.x) ** 0.5, 10 * self._noise() / self._flux)
        if dot(step, step) ** 0.5 > 4 * tolerance * size:
            return False
        if -dot(step, descent_step) > 6 * tolerance * self._share * abs(admm.misfit):
            return False
        if self._limits[0] < course.strength < self._limits[1]:
            return abs(self.misfit / self.bound - 1) < 2 * tolerance
        falling = course.history[-1] < (1 - 3 * tolerance) * course.history[-_BLOCK]
        return not (falling and self.misfit > self.bound)

    def _reweight(self) -> None:
        analysis = self.recipe.analysis(self.problem.grid.shape, self.job.threads).forward
        noise = self._noise() / self._flux
        weights = self.recipe.weights(analysis, self.admm.x, self.course.round, noise)
        self.admm.splits[0].arrays["weights"][...] = weights

    def _noise(self) -> float:
        return self.problem.pixel_noise(max(self.misfit, self.bound) / self.problem.sums.expected)

    def _refresh_interval(self) -> int:
        """With a w-term a refresh is a pass over the data: often at first, while it pays most."""
        if self.problem.exact or self.course.direct:
            return 4 * _BLOCK
        return _BLOCK if self.course.anchored[1] > 4 * self.bound else 3 * _BLOCK

    def solve(self) -> Fit:
        """Iterate to the end, or until asked to stop, saving and resuming as the job says."""
        job, rounds = self.job, self.recipe.rounds
        self._resume()
        while not self.course.finished and not job.stopped:
            self._block()
            within = 1 - np.exp((self.course.round_began - len(self.course.history)) / 40)
            job.report("imaging", (self.course.round + within) / rounds, self.course.history[-1])
            channel_done = job.settings.cube and self.course.finished
            if job.checkpoint and (job.stopped or channel_done or job.checkpoint.due()):
                self._save()
        course = self.course
        if course.direct:
            job.choose("w-term", "on, in every iteration", "the field is too wide for one PSF")
        converged = course.settled and course.finished
        return Fit(self.image, converged, np.array(course.history), course.variance, self.bound)

    def _fingerprint(self) -> str:
        options = {k: v for k, v in given(self.job.settings).items() if k not in _FREE_OPTIONS}
        return f"{self.problem.fingerprint()} {self.recipe} {sorted(options.items())}"

    def _arrays(self) -> dict[str, Array]:
        if self.course.finished and not self.job.settings.uncertainty:
            return {"x": self.admm.x}
        return self.admm.arrays() | {"round_start": self._round_start}

    def _save(self) -> None:
        assert self.job.checkpoint
        numbers = [asdict(self.course), self.admm.misfit, self.admm.threshold]
        state = self._arrays() | {"numbers": np.array(json.dumps(numbers))}
        self.job.checkpoint.save(self._fingerprint(), state)

    def _resume(self) -> None:
        state = self.job.checkpoint.load(self._fingerprint()) if self.job.checkpoint else None
        if state is not None:
            course, self.admm.misfit, self.admm.threshold = json.loads(str(state["numbers"]))
            self.course = Course(**course)
            for name, array in self._arrays().items():
                array[...] = state[name]
            self.job.choose("start", f"iteration {len(self.course.history)}", "the checkpoint")

    def resample(self, generator: np.random.Generator) -> Array:
        """The image for the data plus fresh noise, at the same μ and the same weights."""
        twin = copy.copy(self)
        twin.course = replace(self.course)
        twin.admm = admm = twin._new_admm(self.admm.x.dtype.type, 1)
        for name, array in admm.arrays().items():
            array[...] = self.admm.arrays()[name]
        admm.threshold = self.admm.threshold
        level = max(self.misfit / self.problem.sums.expected, self.course.variance)
        noise = self.problem.seen(self.problem.noise_image(generator)) * np.sqrt(level)
        admm.anchor(admm.descent + noise / (self.problem.total_weight * self._flux), 0.0)
        for _ in range(8 * _BLOCK):
            admm.step(*self._levels())
        return twin.image
