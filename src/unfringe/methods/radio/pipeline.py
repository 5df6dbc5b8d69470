"""A radio method from start to end: its options, its fields and its grid, and then the planes."""

from dataclasses import replace
from functools import cache

import numpy as np

from unfringe.methods.radio.aids import aids_of
from unfringe.methods.radio.cube import image_cube
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.data.weighting import asked_beam, tapered
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.measurement.dishes import BUILT_IN
from unfringe.methods.radio.measurement.fields import Field, fields_of, is_built_in, split_fields
from unfringe.methods.radio.measurement.grids import mosaic_grid, radio_grid
from unfringe.methods.radio.plane import PlaneImager, dish_of
from unfringe.methods.radio.products.cube_errors import with_errors
from unfringe.methods.radio.products.dish_checks import judge_dish
from unfringe.methods.radio.products.stored import field_tables
from unfringe.methods.radio.window import fit_field
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.observation import Observation
from unfringe.model.option import flag
from unfringe.model.result import Result
from unfringe.model.settings import Settings
from unfringe.model.sky import Sky
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream

#: What the paper's problem does not have.
_TUNED_ONLY = (
    "uncertainty",
    "points",
    "spectra",
    "outliers",
    "self_cal",
    "bandpass",
    "mask",
    "single_dish",
    "joint_channels",
)
#: The reweightings of a user's prior that has `reweight`.
_OWN_REWEIGHTINGS = 6
#: Up to this many polarised visibilities, of 140 bytes, are read once for all their parameters.
_KEPT = 2_000_000
#: A taper must keep this part of the weight, which is less than one baseline of any array has.
_LEAST_KEPT = 1e-5


def _check_taper(summary: DataSummary, job: Job) -> None:
    if taper := asked_beam(job.settings, "taper"):
        kept = np.average(tapered(summary.sample, taper), weights=summary.sample.weight)
        if kept < _LEAST_KEPT:
            raise UnfringeError(
                f"{summary.observation.name}: --taper {job.settings.taper} is wider than the "
                "shortest baselines can see, and leaves no data; give a smaller width"
            )
        job.choose("taper", job.settings.taper, f"as asked; it keeps {kept:.1%} of the weight")


def _refuse_conflicts(recipe: Recipe, seen: Observation, settings: Settings) -> None:
    asked = [flag(name) for name in _TUNED_ONLY if getattr(settings, name) not in (None, 0, "off")]
    asked += ["--mosaic"] * bool(seen.pointings) + ["--stokes"] * (seen.stokes != "I")
    if settings.solver == "paper" and (asked or recipe.own):
        raise UnfringeError(
            f"{(asked or ['your prior'])[0]} needs the tuned solver; leave out --solver"
        )
    if settings.cube and settings.bandpass:
        raise UnfringeError(
            "each channel of a cube would take its bandpass for the sky; solve for it on the "
            "continuum with --bandpass --calibrated, and make the cube from that file"
        )
    if settings.joint_channels and not settings.cube:
        raise UnfringeError("--joint-channels is for cubes; add --cube, or leave it out")
    if settings.cube and settings.spectra:
        raise UnfringeError("a cube has no spectral indices; leave out --spectra or --cube")


def _fields(
    stream: VisibilityStream, summary: DataSummary, beam: Sky | None, job: Job
) -> list[Field]:
    parts = [one.observation for one in stream.pointings or [stream]]
    band = summary.frequency, summary.frequencies[0] if summary.frequency else 0.0
    fields = fields_of(parts, stream.observation, beam, band)
    if stream.observation.pointings:
        job.choose("mosaic", f"{len({one.aim for one in fields})} pointings", "as asked")
    if is_built_in(beam) or stream.observation.pointings:
        names = ", ".join(dict.fromkeys(one.beam.name for one in fields if one.beam))
        job.choose("primary beam", names, "built in" if is_built_in(beam) else "as asked")
    if guess := next((one.beam for one in fields if one.guessed), None):
        job.warn(
            "guessed_beam",
            f"The primary beam ({guess.name}) is only a guess, so fluxes far from where the dishes "
            "point may be wrong by tens of percent. Give --primary-beam a FITS image of it.",
            "good",
        )
    return fields


def image_radio(recipe: Recipe, data: Visibilities | VisibilityStream, job: Job) -> Result:
    """Image complex visibilities under the recipe's prior, or the user's own."""
    settings = job.settings
    if job.prior is not None:
        reweightings = _OWN_REWEIGHTINGS * hasattr(job.prior, "reweight")
        recipe = Recipe(None, reweightings, allows_points=True, own=job.prior)
    beam, stream = asked_beam(settings, "beam"), as_stream(data)
    _refuse_conflicts(recipe, seen := stream.observation, settings)
    if seen.line_only and settings.positivity is None:
        job.choose("positivity", "off", "with the continuum gone, absorption is negative")
        job.settings = replace(settings, positivity=False)
    if seen.stokes != "I" and stream.size <= _KEPT and not (job.cluster or settings.cube):
        stream = stream.wrapped(cache)
    primary = job.images.get("primary_beam", BUILT_IN if seen.pointings else None)
    summary = summarise(stream := split_fields(stream, primary), job)
    fields = _fields(stream, summary, primary, job)
    if len(fields) > 1 and settings.solver == "paper":
        raise UnfringeError("dishes of several sizes need the tuned solver; leave out --solver")
    aside = max(map(abs, fields[0].aim))
    grid = mosaic_grid(summary, job, fields) if seen.pointings else radio_grid(summary, job, aside)
    _check_taper(summary, job)
    imager = PlaneImager(recipe, grid, fields, beam)
    if settings.cube:
        result = with_errors(image_cube(imager, stream, summary, job), summary, job)
    else:
        imager = replace(imager, aids=aids_of(summary, grid, job)[0])
        fit = fit_field(imager, stream, summary, job)
        result, _, overlap = imager.finish(fit, dish_of(fit.state), stream, job)
        if overlap and not job.stopped:
            result = replace(result, parameters=result.parameters | judge_dish(overlap, job))
    return replace(result, tables=result.tables | field_tables(fields, primary, summary.frequency))
