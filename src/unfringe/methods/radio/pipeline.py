"""A radio method from start to end: summary, plan, solve, and one image or a cube."""

from dataclasses import replace
from functools import cache, partial
from operator import methodcaller

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.channel import shortcut
from unfringe.methods.radio.cube import image_cube
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.fingerprint import open_journal
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.dishes import BUILT_IN, required_pattern
from unfringe.methods.radio.measurement.equation import Calibration
from unfringe.methods.radio.measurement.mosaic import (
    MosaicMender,
    MosaicTerm,
    mosaic_grid,
    numbered,
    with_flat_noise,
)
from unfringe.methods.radio.measurement.plan import make_plan, radio_grid
from unfringe.methods.radio.products.result import radio_result
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.polarisation import linear_maps, with_stokes
from unfringe.methods.radio.tuned import Fit, solve_tuned
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.observation import Observation
from unfringe.model.option import flag
from unfringe.model.result import Beam, Result
from unfringe.model.settings import Settings
from unfringe.model.units import to_radians
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream

#: What the paper's problem does not have.
_TUNED_ONLY = ("uncertainty", "points", "spectra", "outliers", "self_cal")
#: The reweightings of a user's prior that has `reweight`.
_OWN_REWEIGHTINGS = 6
#: Up to this many polarised visibilities, of 140 bytes, are read once for all their parameters.
_KEPT = 2_000_000


def _asked_beam(text: str) -> Beam:
    parts = text.split(",") if text.count(",") == 2 else [text, text, "0"]
    angle = parts[2] + "deg" * (not parts[2].strip()[-1:].isalpha())
    major, minor, turn = map(to_radians, (*parts[:2], angle))
    if not major >= minor > 0:
        raise UnfringeError(
            f"cannot use --beam {text}; give one width, or both as in 3mas,1mas,20deg"
        )
    return Beam(major, minor, turn % np.pi)


def _term(
    stream: VisibilityStream,
    summary: DataSummary,
    grid: Grid,
    calibration: Calibration,
    job: Job,
    stage: str = "",
) -> DataTerm:
    if stream.pointings:
        return MosaicTerm.of(stream, summary, grid, calibration, job)
    return DataTerm(make_plan(stream, summary, grid, job), calibration, job, stage)


def _parameter(stream: VisibilityStream, name: str) -> VisibilityStream:
    return stream.changed(methodcaller("parameter", name))


def data_term(stream: VisibilityStream, summary: DataSummary, grid: Grid, job: Job) -> DataTerm:
    """The misfit of Stokes I as it was read."""
    timed = summary.times.size and len(summary.stations) > 1
    intervals = (
        SolutionIntervals.of(summary.stations, summary.times, summary.frequencies)
        if timed
        else None
    )
    calibration = Calibration(intervals, summary.frequency)
    term = _term(_parameter(stream, "I"), summary, grid, calibration, job, "gridding")
    term.variance = 1.0 if job.settings.noise_bound else term.plan.estimator.variance(calibration)
    return term


def _without_sites(term: DataTerm) -> DataTerm:
    """Leave out the baselines within one site of a VLBI array, if the field is a point to them."""
    sample = term.plan.summary.sample
    lengths = np.hypot(sample.u, sample.v)
    useful = shortest_useful(np.append(lengths, term.plan.summary.longest))
    within = lengths[lengths < useful].max(initial=0)
    if term.calibration.intervals is None or not 0 < within * term.plan.grid.field < 0.1:
        return term
    whole = DataTerm(term.plan, replace(term.calibration, shortest=3 * within), term.job)
    whole.variance = (
        1.0 if term.job.settings.noise_bound else term.plan.estimator.variance(whole.calibration)
    )
    return whole


def _solve(term: DataTerm, recipe: Recipe, neighbour: SkyModel | None, job: Job) -> Fit:
    if job.settings.solver == "paper":
        return PaperSolver(term, recipe, job).solve()
    mosaic = isinstance(term, MosaicTerm)
    term, mender = (term, MosaicMender) if mosaic else (_without_sites(term), Mender)
    if job.settings.cube and (fit := shortcut(mender(term), recipe, neighbour)):
        return fit
    return solve_tuned(mender(term), recipe)


def _with_dish(summary: DataSummary, job: Job) -> None:
    """Put the telescope's own beam in place of `--primary-beam auto`."""
    if job.settings.primary_beam == BUILT_IN.name:
        pattern = required_pattern(summary.observation, summary.frequency)
        image = pattern.image(summary.frequency, summary.frequencies[0])
        job.images = job.images | {"primary_beam": image}
        job.choose("primary beam", pattern.name, "built in")


def _require_stokes(summary: DataSummary) -> None:
    seen, weights = summary.observation, summary.sample.polarised_weight
    for name in seen.stokes[1:]:
        if weights is None or not weights[:, "QUV".index(name)].any():
            raise UnfringeError(
                f"{seen.name}: the correlations that give Stokes {name} are all flagged; leave "
                f"{name} out of --stokes"
            )


def _image_plane(
    recipe: Recipe,
    grid: Grid,
    beam: Beam | None,
    neighbour: SkyModel | None,
    stream: VisibilityStream,
    summary: DataSummary,
    job: Job,
) -> tuple[Result, SkyModel]:
    _require_stokes(summary)
    term = data_term(stream, summary, grid, job)
    open_journal(term, recipe, job)
    fit = _solve(term, recipe, neighbour, job)
    result, term = radio_result(fit, beam, job), fit.mender.term
    if (stokes := summary.observation.stokes) != "I":
        quiet = replace(job, progress=None, stop=None, choices=[], diagnostics=[])

        def term_of(name: str) -> DataTerm:
            return _term(_parameter(stream, name), summary, grid, term.calibration, quiet)

        result = with_stokes(result, fit, stokes, term_of, job)
    if job.journal and job.settings.cube:
        job.journal.save()
    if isinstance(term, MosaicTerm):
        result = with_flat_noise(result, term, fit.sky, job)
    return replace(result, maps=result.maps | linear_maps(result)), fit.sky


def _refuse_conflicts(recipe: Recipe, seen: Observation, settings: Settings) -> None:
    asked = [flag(name) for name in _TUNED_ONLY if getattr(settings, name) not in (None, 0, "off")]
    asked += ["--mosaic"] * bool(seen.pointings) + ["--stokes"] * (seen.stokes != "I")
    if settings.solver == "paper" and (asked or recipe.own):
        raise UnfringeError(
            f"{(asked or ['your prior'])[0]} needs the tuned solver; leave out --solver"
        )
    if settings.cube and (settings.spectra or settings.self_cal in ("phase", "full")):
        raise UnfringeError(
            "a cube has neither spectral indices nor self-calibration; image all channels "
            "together with --calibrated first, and make the cube from that file"
        )
    if seen.pointings and settings.self_cal in ("phase", "full"):
        raise UnfringeError(
            "a mosaic is not self-calibrated; image each field with --target and --calibrated, "
            "giving each run the output of the one before, and make the mosaic from the last"
        )


def image_radio(recipe: Recipe, data: Visibilities | VisibilityStream, job: Job) -> Result:
    """Image complex visibilities under the recipe's prior, or the user's own."""
    settings = job.settings
    if job.prior is not None:
        recipe = Recipe(None, _OWN_REWEIGHTINGS * hasattr(job.prior, "reweight"), own=job.prior)
    beam, stream = _asked_beam(settings.beam) if settings.beam else None, as_stream(data)
    _refuse_conflicts(recipe, seen := stream.observation, settings)
    if seen.line_only and settings.positivity is None:
        job.choose("positivity", "off", "with the continuum gone, absorption is negative")
        job.settings = replace(settings, positivity=False)
    if seen.stokes != "I" and stream.size <= _KEPT and not (job.cluster or settings.cube):
        stream = stream.wrapped(cache)
    stream = numbered(stream) if stream.pointings else stream
    summary = summarise(stream, job)
    if stream.pointings:
        grid = mosaic_grid(stream, summary, job)
    else:
        grid = radio_grid(summary, job)
        _with_dish(summary, job)
    plane = partial(_image_plane, recipe, grid)
    if settings.cube:
        return image_cube(plane, beam, stream, summary, job)
    return plane(beam, None, stream, summary, job)[0]
