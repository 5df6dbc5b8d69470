"""A radio method from start to end: survey, plan, solve, and one image or a cube."""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration import Calibration
from unfringe.methods.radio.cube import image_cube
from unfringe.methods.radio.data_term import DataTerm
from unfringe.methods.radio.fingerprint import open_journal
from unfringe.methods.radio.paper import PaperSolver
from unfringe.methods.radio.plan import make_plan, radio_grid
from unfringe.methods.radio.products import radio_result
from unfringe.methods.radio.recipe import Recipe
from unfringe.methods.radio.schedule import Schedule
from unfringe.methods.radio.survey import Survey, survey
from unfringe.methods.radio.tuned import solve_tuned
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.option import flag
from unfringe.model.result import Beam, Result
from unfringe.model.units import to_radians
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream

#: What the paper's problem does not have.
_TUNED_ONLY = ("uncertainty", "points", "spectra", "outliers", "self_cal")
#: The reweightings of a user's prior that has `reweight`.
_OWN_REWEIGHTINGS = 6


def _asked_beam(text: str) -> Beam:
    parts = text.split(",") if text.count(",") == 2 else [text, text, "0"]
    angle = parts[2] + "deg" * (not parts[2].strip()[-1:].isalpha())
    major, minor, turn = map(to_radians, (*parts[:2], angle))
    if not major >= minor > 0:
        raise UnfringeError(
            f"cannot use --beam {text}; give one width, or both as in 3mas,1mas,20deg"
        )
    return Beam(major, minor, turn % np.pi)


def data_term(stream: VisibilityStream, summary: Survey, grid: Grid, job: Job) -> DataTerm:
    """The misfit of the data as they were read."""
    timed = summary.times.size and len(summary.stations) > 1
    schedule = Schedule.of(summary.stations, summary.times, summary.frequencies) if timed else None
    plan = make_plan(stream, summary, grid, job)
    term = DataTerm(plan, Calibration(schedule, summary.frequency), job, "gridding")
    term.variance = 1.0 if job.settings.noise_bound else plan.gauge.variance(term.calibration)
    return term


def _without_sites(term: DataTerm) -> DataTerm:
    """Leave out the baselines within one site of a VLBI array, if the field is a point to them."""
    sample = term.plan.survey.sample
    lengths = np.hypot(sample.u, sample.v)
    useful = shortest_useful(np.append(lengths, term.plan.survey.longest))
    within = lengths[lengths < useful].max(initial=0)
    if term.calibration.schedule is None or not 0 < within * term.plan.grid.field < 0.1:
        return term
    whole = DataTerm(term.plan, replace(term.calibration, shortest=3 * within), term.job)
    whole.variance = (
        1.0 if term.job.settings.noise_bound else term.plan.gauge.variance(whole.calibration)
    )
    return whole


def _image_plane(
    recipe: Recipe,
    grid: Grid,
    beam: Beam | None,
    stream: VisibilityStream,
    summary: Survey,
    job: Job,
) -> Result:
    term = data_term(stream, summary, grid, job)
    open_journal(term, recipe, job)
    if job.settings.solver == "paper":
        fit = PaperSolver(term, recipe, job).solve()
    else:
        term = _without_sites(term)
        fit = solve_tuned(term, recipe)
    if job.journal and job.settings.cube:
        job.journal.save()
    return radio_result(fit, beam, job)


def image_radio(recipe: Recipe, data: Visibilities | VisibilityStream, job: Job) -> Result:
    """Image complex visibilities under the recipe's prior, or the user's own."""
    settings = job.settings
    if job.prior is not None:
        recipe = Recipe(None, _OWN_REWEIGHTINGS * hasattr(job.prior, "reweight"), own=job.prior)
    asked = [flag(name) for name in _TUNED_ONLY if getattr(settings, name) not in (None, 0, "off")]
    if settings.solver == "paper" and (asked or recipe.own):
        raise UnfringeError(
            f"{(asked or ['your prior'])[0]} needs the tuned solver; leave out --solver"
        )
    if settings.cube and (settings.spectra or settings.self_cal in ("phase", "full")):
        raise UnfringeError(
            "a cube has neither spectral indices nor self-calibration; image all channels "
            "together with --calibrated first, and make the cube from that file"
        )
    beam, stream = _asked_beam(settings.beam) if settings.beam else None, as_stream(data)
    summary = survey(stream, job)
    plane = partial(_image_plane, recipe, radio_grid(summary, job))
    return (
        image_cube(plane, beam, stream, summary, job)
        if settings.cube
        else plane(beam, stream, summary, job)
    )
