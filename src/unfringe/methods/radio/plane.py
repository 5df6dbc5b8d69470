"""One plane from start to end: an image of all the channels, or one channel of a cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
from scipy.ndimage import map_coordinates

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.aids import Aids
from unfringe.methods.radio.calibration.examination import Calibrating
from unfringe.methods.radio.channel import Neighbour, shortcut
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.fingerprint import open_journal
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.dish_term import DishTerm
from unfringe.methods.radio.measurement.equation import JonesTerm, MeasurementEquation
from unfringe.methods.radio.measurement.fields import Field
from unfringe.methods.radio.measurement.plan import Plan, make_plan
from unfringe.methods.radio.products.dish_checks import Overlap, overlap_of
from unfringe.methods.radio.products.result import radio_result
from unfringe.methods.radio.rivals import best_fit
from unfringe.methods.radio.sky.model import centred
from unfringe.methods.radio.sky.polarisation import solve_stokes
from unfringe.methods.radio.sky.variations import with_means
from unfringe.methods.radio.state import RadioState
from unfringe.methods.radio.tuned import TunedSolver
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.result import Beam, Result
from unfringe.model.visibilities import VisibilityStream
from unfringe.operators.points import PLACE

#: Doubts about the total flux, which a single dish measures.
_SETTLED_BY_DISH = ("unseen_flux", "unstable_flux")
_NO_AIDS = Aids()


def first_sum(plan: Plan, equation: MeasurementEquation | None = None, stage: str = "") -> DataSum:
    """The misfit of the data, by default as they were read, with their noise measured."""
    summary = plan.summary
    equation = equation or MeasurementEquation(SolutionIntervals.of(summary), summary.frequency)
    variance = 1.0 if plan.noise_bound else plan.estimator.variance(equation)
    return DataSum.of(plan, replace(equation, variance=variance, hands=plan.hands), stage)


def _without_sites(term: DataSum) -> DataSum:
    """Leave out the baselines within one site of a VLBI array, if the field is a point to them."""
    plan, sample = term.plan, term.plan.summary.sample
    lengths = np.hypot(sample.u, sample.v)
    useful = shortest_useful(np.append(lengths, plan.summary.longest))
    within = lengths[lengths < useful].max(initial=0)
    if not (plan.lone and term.equation.intervals and 0 < within * plan.grid.field < 0.1):
        return term
    return first_sum(plan, replace(term.equation, shortest=3 * within))


def _within_mask(state: RadioState) -> RadioState:
    """Without the little that a solver leaves outside the user's mask."""
    if (mask := state.term.plan.mask) is None:
        return state
    sources = state.sky.sources
    near = map_coordinates(1.0 * mask, sources[:, PLACE].T, order=1, mode="nearest") > 0
    return state.with_pixels(state.sky.extended * mask, sources[near])


def of_array(state: RadioState) -> RadioState:
    """The same sky, for the visibilities alone."""
    return replace(state, term=state.term.of_array, found=None) if state.term.plan.others else state


def dish_of(state: RadioState) -> DishTerm | None:
    """Its single dish, if it has one."""
    return next((one for one in state.term.plan.others if isinstance(one, DishTerm)), None)


def _require_stokes(summary: DataSummary) -> None:
    seen, weights = summary.observation, summary.sample.polarised_weight
    for name in seen.stokes[1:]:
        if weights is None or not weights[:, "QUV".index(name)].any():
            raise UnfringeError(
                f"{seen.name}: the correlations that give Stokes {name} are all flagged; leave "
                f"{name} out of --stokes"
            )


@dataclass(frozen=True, eq=False)
class PlaneImager:
    """What all the planes of a run share. It can be sent to a worker.

    Attributes:
        beam: The restoring beam, if it is not to be fitted.
        chain: For a channel of a cube, the Jones terms of the whole; it solves for none of its own.
        aids: Those of the plane in hand.
    """

    recipe: Recipe
    grid: Grid
    fields: Sequence[Field] = ()
    beam: Beam | None = None
    chain: Mapping[str, JonesTerm] | None = None
    aids: Aids = _NO_AIDS

    def within(self, shape: tuple[int, ...]) -> "PlaneImager":
        """For a smaller image about the same centre."""
        aids, grid = self.aids, Grid((shape[0], shape[1]), self.grid.pixel)
        mask = None if aids.mask is None else aids.mask[centred(shape, self.grid.shape)]
        return replace(self, grid=grid, aids=aids._replace(mask=mask))

    def plan(self, stream: VisibilityStream, summary: DataSummary, job: Job, name: str) -> Plan:
        """That of one Stokes parameter."""
        part = stream.changed(methodcaller("parameter", name))
        # Gains for each hand would take up the polarisation that is to be imaged.
        hands = self.chain is None and summary.observation.stokes == "I"
        calibrates = job.settings.self_cal != "off" or bool(job.settings.bandpass)
        return make_plan(part, summary, self.grid, job, self.fields, hands and calibrates)

    def equation(self, summary: DataSummary) -> MeasurementEquation:
        """Before anything has been learnt from this plane."""
        intervals = SolutionIntervals.of(summary)
        return MeasurementEquation(intervals, summary.frequency, chain=self.chain or {})

    def begin(
        self, stream: VisibilityStream, summary: DataSummary, job: Job, w_planes: bool = True
    ) -> RadioState:
        """The data of Stokes I, gridded, with an empty sky."""
        _require_stokes(summary)
        plan = replace(self.plan(stream, summary, job, "I"), mask=self.aids.mask)
        if not w_planes:
            plan = plan.without_w_planes()
            job.choices = [one for one in job.choices if one.name != "w-planes"]
        term = first_sum(plan, self.equation(summary), "gridding")
        open_journal(term, self.recipe, self.aids, job)
        term = term if job.settings.solver == "paper" else _without_sites(term)
        if self.aids.dish:
            numbers = term.equation.variance, term.sums.weight * float(term.psf.circulant.max())
            dish = DishTerm.of(self.aids.dish, self.grid.shape, *numbers)
            term = term.with_other(dish, dish.emission)
        return RadioState.of(term)

    def solver(self, state: RadioState, job: Job) -> TunedSolver:
        """The tuned one. A channel is not calibrated on its own."""
        settings, channel = job.settings, self.chain is not None
        calibrating = Calibrating.of(settings, state.term, self.recipe.allows_points)
        return TunedSolver(
            SolverOptions.of(self.recipe, settings, job.threads),
            Calibrating(flagging=calibrating.flagging) if channel else calibrating,
            job,
            free=settings.positivity is None and self.recipe.automatic and not settings.noise_bound,
            hasty=channel,
            keeps=bool(settings.uncertainty) and not channel,
            seed=settings.seed,
        )

    def solve(self, state: RadioState, job: Job, neighbour: Neighbour | None = None) -> Fit:
        """Stokes I. A channel may start from its neighbour."""
        solver = self.solver(state, job)
        if job.settings.solver == "paper":
            return PaperSolver(state.term, solver.options).solve(job)
        return (solver.hasty and shortcut(solver, state, neighbour)) or best_fit(solver, state)

    def finish(
        self, fit: Fit, dish: DishTerm | None, stream: VisibilityStream, job: Job
    ) -> tuple[Result, RadioState, Overlap | None]:
        """Every Stokes parameter that was read, the last state of I, and its test of a single dish.

        The maps, the beam and the checks are those of the array, whose noise is the same all over.
        """
        state, found = of_array(whole := _within_mask(fit.state)).measured()
        overlap = overlap_of(dish, state) if dish else None
        summary = state.term.plan.summary
        quiet = replace(job, progress=None, stop=None, choices=[], diagnostics=[])
        plans = {k: self.plan(stream, summary, quiet, k) for k in summary.observation.stokes[1:]}
        others = (
            solve_stokes(with_means(state), found, plans, job.settings.seed, job) if plans else {}
        )
        result = radio_result(replace(fit, state=state), others, self.beam, job, whole)
        for kind in _SETTLED_BY_DISH if overlap else ():
            job.withdraw(kind)
        if job.journal and job.journal.stages and self.chain is not None:
            job.journal.save()
        return result, state, overlap
