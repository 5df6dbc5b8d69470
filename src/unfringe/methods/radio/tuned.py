"""The tuned radio solver: when to reweight, look at the data again, save and stop.

The prior's strength κ is steered until χ² = ε². Unless the user sets the bound, κ stays within
limits: the lower keeps a bound that cannot be met from fitting noise, and the upper keeps a loose
one from leaving plain signal in the residual.
"""

from dataclasses import asdict, fields, replace

import numpy as np

from unfringe.methods.radio.iterate import COLD, Course, Iterate
from unfringe.methods.radio.points import has_point_sources
from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Fit, Recipe
from unfringe.methods.run import Status, run
from unfringe.model.job import Job
from unfringe.model.option import given
from unfringe.model.types import State
from unfringe.operators.compiled import dot

#: Iterations between decisions.
_BLOCK = 5
_LEAST_STRENGTH = 0.8
#: Options that do not change the image, or that the problem's own fingerprint covers.
_FREE_OPTIONS = ("threads", "seed", "primary_beam", "size", "pixel", "method")


class TunedSolver:
    """Runs a recipe on a problem."""

    def __init__(self, problem: RadioProblem, recipe: Recipe, job: Job) -> None:
        self.problem, self.recipe, self.job = problem, recipe, job
        settings, sums, pixels = job.settings, problem.sums, problem.sums.dirty.size
        self.tolerance = settings.tolerance or 1e-3
        variance = 1.0 if settings.noise_bound else problem.gauge.variance()
        flux = float(np.abs(sums.dirty).max()) / problem.total_weight or 1.0
        dynamic_range = flux / problem.pixel_noise(min(variance, 1))
        self.iterate = Iterate(
            problem,
            recipe,
            Course(variance, (0, sums.power), direct=not problem.modelled),
            positive=settings.positivity is not False,
            points=self._choose_points(variance),
            flux=flux,
            dtype=np.float64 if dynamic_range > 3e5 or self.tolerance < 1e-5 else np.float32,
            threads=job.threads,
        )
        #: The part of χ² that an image can change.
        self._share = min(1, pixels / sums.expected)
        # With many visibilities a pixel, χ² barely feels the image and the bound says little.
        most = 1.5 + 2 / (1 + problem.survey.count / pixels)
        self._limits = (1e-3, 1e3) if settings.noise_bound else (_LEAST_STRENGTH, most)

    @property
    def course(self) -> Course:
        """Where the solve stands."""
        return self.iterate.course

    def _choose_points(self, variance: float) -> bool:
        asked = self.job.settings.points
        if not self.recipe.allows_points:
            return False
        points = has_point_sources(self.problem, variance) if asked is None else asked
        why = f"the signal {'holds up' if points else 'falls away'} on the longest baselines"
        self.job.choose(
            "point sources",
            "fitted beside the wavelets" if points else "left to the wavelets",
            why if asked is None else "as asked",
        )
        return points

    def _step(self, hot: bool) -> None:
        now, course, done = self.iterate, self.course, len(self.course.history)
        now.step(hot and done >= _BLOCK)
        if done >= 2 * _BLOCK:
            steered = course.strength / np.clip(now.misfit / now.bound, 0.8, 1.25)
            course.strength = float(np.clip(steered, *self._limits))
        course.history.append(max(now.misfit, 0) / self.problem.sums.expected)

    def _refresh_if_due(self) -> bool:
        """Replace the tracked residual by the true one, if it may have drifted; True if it had.

        With a w-term that takes a pass over the data, so it is done only when the drift that the
        last pass measured predicts an error above the noise.
        """
        now, course, admm = self.iterate, self.course, self.iterate.admm
        age = len(course.history) - course.anchored[0]
        modelled = not (self.problem.exact or course.direct)
        # The drift grows as the moves become finer, so it is measured again near the end.
        stale = course.heat == COLD and course.anchored[0] <= max(course.round_began, _BLOCK)
        drifted = course.drift * course.travelled > now.noise or (
            stale and age > 2 * _BLOCK and course.round == self.recipe.rounds - 1
        )
        if not (drifted if modelled else age >= 4 * _BLOCK):
            return False
        tracked, expected = admm.descent, now.misfit
        residual, misfit = self.problem.residual(admm.x.astype(float) * now.flux)
        now.anchor(residual, misfit)
        error = float(np.abs(admm.descent - tracked).max())
        course.direct |= modelled and misfit > 1.1 * max(course.anchored[1], now.bound, expected)
        course.drift, course.travelled = error / (course.travelled or 1), 0.0
        course.anchored = (len(course.history), misfit)
        return error > now.noise

    def _block(self) -> None:
        """Some iterations, then the decisions about refreshing, reweighting and stopping."""
        course, admm, settings = self.course, self.iterate.admm, self.job.settings
        last = course.round == self.recipe.rounds - 1
        # Weights need only a rough image, unless the user asks for each problem to be solved.
        rough = not last and not settings.tolerance
        step, descent = admm.x.copy(), admm.descent.copy()
        for _ in range(_BLOCK):
            self._step(hot=rough or len(course.history) < 4 * _BLOCK)
        step -= admm.x
        descent -= admm.descent
        moved, done = max(-dot(step, descent), 0), len(course.history)
        course.travelled += moved**0.5
        if rough:
            quiet = done - course.round_began >= 2 * _BLOCK and not self._falling(0.1)
        else:
            quiet = course.heat == COLD and self._quiet(dot(step, step) ** 0.5, moved)
        quiet &= not self._refresh_if_due() or rough
        spent = done - course.round_began >= (settings.iterations or 300)
        if (quiet or done % 40 == 20) and not settings.noise_bound:
            variance = self.problem.gauge.variance(self.problem.seen(self.iterate.image))
            if abs(np.log(variance / course.variance)) > 0.05 or variance == 1:
                quiet &= variance == course.variance
                course.variance = variance
        if quiet or spent:
            course.settled, course.round, course.round_began = bool(quiet), course.round + 1, done
            if not last:
                self.iterate.reweight(course.round)

    def _falling(self, rate: float) -> bool:
        now, history = self.iterate, self.course.history
        return now.misfit > now.bound and history[-1] < (1 - rate) * history[-_BLOCK]

    def _quiet(self, step: float, moved: float) -> bool:
        """Whether the last block's step was small beside the image, and beside the noise."""
        now, admm, tolerance = self.iterate, self.iterate.admm, self.tolerance
        if step > 4 * tolerance * max(dot(admm.x, admm.x) ** 0.5, 10 * now.noise):
            return False
        if moved > 6 * tolerance * self._share * abs(admm.misfit):
            return False
        if self._limits[0] < self.course.strength < self._limits[1]:
            return abs(now.misfit / now.bound - 1) < 2 * tolerance
        return not self._falling(3 * tolerance)

    def step(self) -> Status:
        """One block of iterations."""
        self._block()
        course, rounds = self.course, self.recipe.rounds
        within = 1 - np.exp((course.round_began - len(course.history)) / 20)
        return Status(course.round == rounds, (course.round + within) / rounds, course.history[-1])

    def solve(self) -> Fit:
        """Iterate to the end, or until asked to stop, saving and resuming as the job says."""
        job = self.job
        job.open_journal(self._fingerprint())
        finished = run(self, job, "imaging")
        if job.journal and job.settings.cube:
            job.journal.save()
        now, course = self.iterate, self.course
        if course.direct:
            job.choose("w-term", "on, in every iteration", "the field is too wide for its model")
        converged = course.settled and finished
        return Fit(now.image, converged, np.array(course.history), course.variance, now.bound)

    def _fingerprint(self) -> str:
        options = {k: v for k, v in given(self.job.settings).items() if k not in _FREE_OPTIONS}
        return f"{self.problem.fingerprint()} {self.recipe} {sorted(options.items())}"

    def _arrays(self) -> State:
        finished = self.course.round == self.recipe.rounds and not self.job.settings.uncertainty
        return {"x": self.iterate.admm.x} if finished else self.iterate.admm.arrays()

    def state(self) -> State:
        admm = self.iterate.admm
        numbers = asdict(self.course) | {"misfit": admm.misfit, "threshold": admm.threshold}
        return self._arrays() | {name: np.array(value) for name, value in numbers.items()}

    def restore(self, state: State) -> None:
        # The saved run's choices hold, even if a later release would choose otherwise.
        if "descent" in state and self.iterate.points != (points := "split0_points" in state):
            self.iterate = replace(self.iterate, points=points, dtype=state["x"].dtype.type)
            self.job.choose("point sources", "as in the checkpoint", "the run is resumed")
        admm = self.iterate.admm
        admm.misfit, admm.threshold = float(state["misfit"]), float(state["threshold"])
        self.iterate.course = Course(**{f.name: state[f.name].tolist() for f in fields(Course)})
        for name, array in self._arrays().items():
            array[...] = state[name]
        self.job.choose("start", f"iteration {len(self.course.history)}", "the checkpoint")
