"""The tuned radio solver: ADMM in the image domain, steered onto the noise bound.

min ‖WΨᵀx‖₁ subject to χ² ≤ ε² has the solution of min ‖WΨᵀx‖₁ + χ² / (2μ) for one μ. That μ is
written as κ times the noise of the dirty image, and κ is steered until χ² = ε². Unless the user
sets the bound, κ stays within limits: the lower keeps a bound that cannot be met from fitting
noise, and the upper keeps a loose one from leaving plain signal in the residual.

ADMM's threshold γ does not change the solution, only the way there. What the data do not see
moves by about γ an iteration, so γ is high while the weights are renewed, and then cools.
"""

import copy
import json
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from unfringe.methods.radio.points import has_point_sources
from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Fit, Recipe
from unfringe.model.job import Job
from unfringe.model.settings import given
from unfringe.model.types import Array
from unfringe.operators.circulant import Preconditioner
from unfringe.operators.compiled import dot
from unfringe.operators.wavelets import DIRAC, WaveletFrame
from unfringe.priors.splits import Positivity, SparseAnalysis, Split, TotalVariation, WithPoints
from unfringe.solvers.admm import Admm

#: Iterations between decisions.
_BLOCK = 5
#: γ in units of the noise of a coefficient: cold, and the most when hot (with points, without).
_COLD, _HOT, _HOTTER = 4.0, 30.0, 100.0
_LEAST_STRENGTH = 0.8
#: The cost of a point source's flux beside SARA's norm, which charges a lone pixel about 8; and
#: the flux, in units of its noise, at which reweighting halves that cost.
_POINT_COST, _POINT_SOFTENING = 3.2, 100.0
#: Options that do not change the image, or that the problem's own fingerprint covers.
_FREE_OPTIONS = ("threads", "seed", "primary_beam", "size", "pixel", "method")


@dataclass
class Course:
    """Every number that the solve carries from one block of iterations to the next.

    Attributes:
        strength: κ.
        heat: γ over the noise of a coefficient.
        anchored: The iteration and the misfit of the last exact residual.
        travelled: How far the model's visibilities have moved since, in the weighted norm.
        drift: The error of the Toeplitz residual image for each unit travelled, as last measured.
        direct: Whether the Toeplitz model has failed, so that A is applied through the data.
    """

    variance: float
    anchored: tuple[int, float]
    strength: float = 1.5
    heat: float = _COLD
    round: int = 0
    round_began: int = 0
    travelled: float = 0.0
    drift: float = 1e30
    direct: bool = False
    settled: bool = False
    history: list[float] = field(default_factory=list)


class TunedSolver:
    """Runs a recipe on a problem."""

    def __init__(self, problem: RadioProblem, recipe: Recipe, job: Job) -> None:
        self.problem, self.recipe, self.job = problem, recipe, job
        settings, sums, pixels = job.settings, problem.sums, problem.sums.dirty.size
        self.positive = settings.positivity is not False
        self.tolerance = settings.tolerance or 1e-3
        self.course = Course(
            1.0 if settings.noise_bound else problem.gauge.variance(), (0, sums.power)
        )
        self.points = self._choose_points()
        # The solver works in units that keep every product within the range of float32.
        self._flux = float(np.abs(sums.dirty).max()) / problem.total_weight or 1.0
        dynamic_range = self._flux / problem.pixel_noise(min(self.course.variance, 1))
        dtype = np.float64 if dynamic_range > 3e5 or self.tolerance < 1e-5 else np.float32
        self.admm = self._new_admm(dtype, job.threads)
        self._anchor(sums.dirty, sums.power)
        #: The part of χ² that an image can change.
        self._share = min(1, pixels / sums.expected)
        # With many visibilities a pixel, χ² barely feels the image and the bound says little.
        most = 1.5 + 2 / (1 + problem.survey.count / pixels)
        self._limits = (1e-3, 1e3) if settings.noise_bound else (_LEAST_STRENGTH, most)

    def _choose_points(self) -> bool:
        asked = self.job.settings.points
        if not self.recipe.allows_points:
            return False
        points = has_point_sources(self.problem, self.course.variance) if asked is None else asked
        why = f"the signal {'holds up' if points else 'falls away'} on the longest baselines"
        self.job.choose(
            "point sources",
            "fitted beside the wavelets" if points else "left to the wavelets",
            why if asked is None else "as asked",
        )
        return points

    def _new_admm(self, dtype: type, threads: int) -> Admm:
        problem, bases, shape = self.problem, self.recipe.bases, self.problem.grid.shape
        splits: list[Split] = [
            SparseAnalysis(WaveletFrame(shape, bases, threads=threads), dtype)
            if bases
            else TotalVariation(shape, dtype)
        ]
        self._weights = splits[0].arrays["weights"]
        if self.positive:
            splits.append(Positivity(shape, dtype, threads))
        if self.points:
            splits = [
                WithPoints(splits, _POINT_COST, self.positive, np.zeros(shape, dtype), threads)
            ]
        gain = 1.0 if problem.beam is None else float(np.mean(problem.beam**2))
        spectra = problem.toeplitz.circulant * gain, problem.toeplitz.sharp * gain
        return Admm(
            self._normal,
            Preconditioner(*spectra, shape, dtype, threads),
            splits,
            np.zeros(shape, dtype),
            threads,
        )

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

    @property
    def _noise(self) -> float:
        """Of a point source's flux. What is not yet fitted counts as noise, so this starts high."""
        return (
            self.problem.pixel_noise(max(self.misfit, self.bound) / self.problem.sums.expected)
            / self._flux
        )

    def _step(self) -> None:
        noise = self._noise * self.recipe.scale
        self.admm.step(self.course.strength * noise, self.course.heat * noise)

    def _iterate(self, hot: bool) -> None:
        course, done = self.course, len(self.course.history)
        # Positive images of one flux all have one ℓ1 norm; heat would only scatter the pixels.
        if hot and done >= _BLOCK and self.recipe.bases != (DIRAC,):
            wanted = 0.1 * float(self.admm.x.max()) / self._noise
            most = max(_HOT, wanted / 5) if self.points else _HOTTER  # a bright point has far to go
            course.heat = min(max(wanted, _COLD), most)
        else:
            course.heat = max(0.8 * course.heat, _COLD)
        self._step()
        if done >= 2 * _BLOCK:
            steered = course.strength / np.clip(self.misfit / self.bound, 0.8, 1.25)
            course.strength = float(np.clip(steered, *self._limits))
        course.history.append(max(self.misfit, 0) / self.problem.sums.expected)

    def _refresh_if_due(self) -> bool:
        """Replace the tracked residual by the true one, if it may have drifted; True if it had.

        With a w-term that takes a pass over the data, so it is done only when the drift that the
        last pass measured predicts an error above the noise.
        """
        problem, course, admm = self.problem, self.course, self.admm
        age, modelled = (
            len(course.history) - course.anchored[0],
            not (problem.exact or course.direct),
        )
        # The drift grows as the moves become finer, so it is measured again near the end.
        stale = course.heat == _COLD and course.anchored[0] <= max(course.round_began, _BLOCK)
        drifted = course.drift * course.travelled > self._noise or (
            stale and age > 2 * _BLOCK and course.round == self.recipe.rounds - 1
        )
        if not (drifted if modelled else age >= 4 * _BLOCK):
            return False
        tracked, expected = admm.descent, self.misfit
        residual, misfit = problem.residual(admm.x.astype(float) * self._flux)
        self._anchor(residual, misfit)
        error = float(np.abs(admm.descent - tracked).max())
        course.direct |= modelled and misfit > 1.1 * max(course.anchored[1], self.bound, expected)
        course.drift, course.travelled = error / (course.travelled or 1), 0.0
        course.anchored = (len(course.history), misfit)
        return error > self._noise

    def _block(self) -> None:
        """Some iterations, then the decisions about refreshing, reweighting and stopping."""
        course, admm, settings = self.course, self.admm, self.job.settings
        last = course.round == self.recipe.rounds - 1
        # Weights need only a rough image, unless the user asks for each problem to be solved.
        rough = not last and not settings.tolerance
        step, descent = admm.x.copy(), admm.descent.copy()
        for _ in range(_BLOCK):
            self._iterate(hot=rough or len(course.history) < 4 * _BLOCK)
        step -= admm.x
        descent -= admm.descent
        moved, done = max(-dot(step, descent), 0), len(course.history)
        course.travelled += moved**0.5
        if rough:
            quiet = done - course.round_began >= 2 * _BLOCK and not self._falling(0.1)
        else:
            quiet = course.heat == _COLD and self._quiet(dot(step, step) ** 0.5, moved)
        quiet &= not self._refresh_if_due() or rough
        spent = done - course.round_began >= (settings.iterations or 300)
        if (quiet or done % 40 == 20) and not settings.noise_bound:
            variance = self.problem.gauge.variance(self.problem.seen(self.image))
            if abs(np.log(variance / course.variance)) > 0.05 or variance == 1:
                quiet &= variance == course.variance
                course.variance = variance
        if quiet or spent:
            course.settled, course.round, course.round_began = bool(quiet), course.round + 1, done
            if not last:
                self._reweight()

    def _falling(self, rate: float) -> bool:
        history = self.course.history
        return self.misfit > self.bound and history[-1] < (1 - rate) * history[-_BLOCK]

    def _quiet(self, step: float, moved: float) -> bool:
        """Whether the last block's step was small beside the image, and beside the noise."""
        admm, tolerance = self.admm, self.tolerance
        if step > 4 * tolerance * max(dot(admm.x, admm.x) ** 0.5, 10 * self._noise):
            return False
        if moved > 6 * tolerance * self._share * abs(admm.misfit):
            return False
        if self._limits[0] < self.course.strength < self._limits[1]:
            return abs(self.misfit / self.bound - 1) < 2 * tolerance
        return not self._falling(3 * tolerance)

    def _reweight(self) -> None:
        split, extended = self.admm.splits[0], self.admm.x
        if isinstance(split, WithPoints):
            extended = extended - split.reweight(extended, _POINT_SOFTENING * self._noise)
        analysis = self.recipe.analysis(self.problem.grid.shape, self.job.threads).forward
        self._weights[...] = self.recipe.weights(analysis, extended, self.course.round, self._noise)

    def solve(self) -> Fit:
        """Iterate to the end, or until asked to stop, saving and resuming as the job says."""
        job, rounds = self.job, self.recipe.rounds
        self._resume()
        course = self.course
        while course.round < rounds and not job.stopped:
            self._block()
            within = 1 - np.exp((course.round_began - len(course.history)) / 20)
            job.report("imaging", (course.round + within) / rounds, course.history[-1])
            channel_done = job.settings.cube and course.round == rounds
            if job.checkpoint and (job.stopped or channel_done or job.checkpoint.due()):
                self._save()
        if course.direct:
            job.choose("w-term", "on, in every iteration", "the field is too wide for its model")
        converged = course.settled and course.round == rounds
        return Fit(self.image, converged, np.array(course.history), course.variance, self.bound)

    def _fingerprint(self) -> str:
        options = {k: v for k, v in given(self.job.settings).items() if k not in _FREE_OPTIONS}
        return f"{self.problem.fingerprint()} {self.recipe} {sorted(options.items())}"

    def _arrays(self) -> dict[str, Array]:
        finished = self.course.round == self.recipe.rounds and not self.job.settings.uncertainty
        return {"x": self.admm.x} if finished else self.admm.arrays()

    def _save(self) -> None:
        assert self.job.checkpoint
        numbers = [asdict(self.course), self.admm.misfit, self.admm.threshold]
        self.job.checkpoint.save(
            self._fingerprint(), self._arrays() | {"numbers": np.array(json.dumps(numbers))}
        )

    def _resume(self) -> None:
        state = self.job.checkpoint.load(self._fingerprint()) if self.job.checkpoint else None
        if state is not None:
            # The saved run's choices hold, even if a later release would choose otherwise.
            if "descent" in state and self.points != ("split0_points" in state):
                self.points = not self.points
                self.admm = self._new_admm(state["x"].dtype.type, self.job.threads)
                self.job.choose("point sources", "as in the checkpoint", "the run is resumed")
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
            admm.misfit = self.admm.misfit  # which sets μ
            twin._step()
        return twin.image
