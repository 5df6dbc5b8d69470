"""A radio method from start to end: its options, its fields and its grid, and then the planes."""

from dataclasses import replace
from functools import cache

import numpy as np

from unfringe.methods.radio.cube import image_cube
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.measurement.dishes import BUILT_IN
from unfringe.methods.radio.measurement.fields import Field, fields_of, is_built_in, split_fields
from unfringe.methods.radio.measurement.grids import mosaic_grid, radio_grid
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.products.stored import field_tables
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.observation import Observation
from unfringe.model.option import flag
from unfringe.model.result import Beam, Result
from unfringe.model.settings import Settings
from unfringe.model.sky import Sky
from unfringe.model.units import to_radians
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream

#: What the paper's problem does not have.
_TUNED_ONLY = ("uncertainty", "points", "spectra", "outliers", "self_cal", "bandpass")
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
    beam, stream = _asked_beam(settings.beam) if settings.beam else None, as_stream(data)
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
    imager = PlaneImager(recipe, grid, fields, beam)
    if settings.cube:
        result = image_cube(imager, stream, summary, job)
    else:
        result = imager.image(stream, summary, job)[0]
    return replace(result, tables=result.tables | field_tables(fields, primary, summary.frequency))
