"""One plane from start to end: an image of all the channels, or one channel of a cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration.examination import Calibrating
from unfringe.methods.radio.channel import shortcut
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.fingerprint import open_journal
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.equation import JonesTerm, MeasurementEquation
from unfringe.methods.radio.measurement.fields import Field
from unfringe.methods.radio.measurement.plan import Plan, make_plan
from unfringe.methods.radio.products.result import radio_result
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.polarisation import solve_stokes
from unfringe.methods.radio.sky.variations import with_means
from unfringe.methods.radio.state import RadioState
from unfringe.methods.radio.tuned import TunedSolver
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.result import Beam, Result
from unfringe.model.visibilities import VisibilityStream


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
    """

    recipe: Recipe
    grid: Grid
    fields: Sequence[Field] = ()
    beam: Beam | None = None
    chain: Mapping[str, JonesTerm] | None = None

    def plan(self, stream: VisibilityStream, summary: DataSummary, job: Job, name: str) -> Plan:
        """That of one Stokes parameter."""
        part = stream.changed(methodcaller("parameter", name))
        # Gains for each hand would take up the polarisation that is to be imaged.
        hands = self.chain is None and summary.observation.stokes == "I"
        calibrates = job.settings.self_cal != "off" or bool(job.settings.bandpass)
        return make_plan(part, summary, self.grid, job, self.fields, hands and calibrates)

    def solve(
        self,
        stream: VisibilityStream,
        summary: DataSummary,
        job: Job,
        neighbour: SkyModel | None = None,
    ) -> Fit:
        """Stokes I. A channel may start from its neighbour's sky."""
        settings, channel = job.settings, self.chain is not None
        equation = MeasurementEquation(SolutionIntervals.of(summary), summary.frequency)
        plan = self.plan(stream, summary, job, "I")
        term = first_sum(plan, replace(equation, chain=self.chain or {}), "gridding")
        open_journal(term, self.recipe, job)
        options = SolverOptions.of(self.recipe, settings, job.threads)
        if settings.solver == "paper":
            return PaperSolver(term, options).solve(job)
        state = RadioState.of(term := _without_sites(term))
        calibrating = Calibrating.of(settings, term, self.recipe.allows_points)
        solver = TunedSolver(
            options,
            Calibrating(flagging=calibrating.flagging) if channel else calibrating,
            job,
            free=settings.positivity is None and self.recipe.automatic and not settings.noise_bound,
            hasty=channel,
            keeps=bool(settings.uncertainty),
            seed=settings.seed,
        )
        return (channel and shortcut(solver, state, neighbour)) or solver.solve(state)

    def image(
        self,
        stream: VisibilityStream,
        summary: DataSummary,
        job: Job,
        neighbour: SkyModel | None = None,
    ) -> tuple[Result, RadioState]:
        """Every Stokes parameter that was read, and the last state of I."""
        _require_stokes(summary)
        fit = self.solve(stream, summary, job, neighbour)
        state, found = fit.state.measured()
        quiet = replace(job, progress=None, stop=None, choices=[], diagnostics=[])
        plans = {k: self.plan(stream, summary, quiet, k) for k in summary.observation.stokes[1:]}
        others = (
            solve_stokes(with_means(state), found, plans, job.settings.seed, job) if plans else {}
        )
        result = radio_result(replace(fit, state=state), others, self.beam, job)
        if job.journal and self.chain is not None:
            job.journal.save()
        return result, state
