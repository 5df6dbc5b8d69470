"""A radio method from start to end: one image or a cube, with its maps and its diagnosis."""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.diagnosis import diagnose
from unfringe.methods.radio.paper import PaperSolver
from unfringe.methods.radio.problem import RadioProblem, radio_grid
from unfringe.methods.radio.recipe import Recipe
from unfringe.methods.radio.survey import Survey, survey
from unfringe.methods.radio.tuned import TunedSolver
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.resources import require_memory
from unfringe.model.result import Beam, Result, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream
from unfringe.operators.beam import beam_of_baselines, fit_beam, restore


def _beam(problem: RadioProblem, psf: Array) -> Beam:
    """The main lobe; or its curvature, if it is too narrow or rides on a pedestal.

    Baselines within one site of a VLBI array make such a pedestal.
    """
    sample = problem.survey.sample
    lengths = np.hypot(sample.u, sample.v)
    far = lengths >= shortest_useful(np.append(lengths, problem.survey.longest))
    weight = sample.weight * problem.imager.weights.of(sample)
    fitted = fit_beam(psf, problem.grid.pixel) if weight[~far].sum() < 0.1 * weight.sum() else None
    return fitted or beam_of_baselines(sample.u, sample.v, weight * far + 1e-30 * weight.max())


def _image_plane(
    stream: VisibilityStream,
    summary: Survey,
    grid: Grid,
    recipe: Recipe,
    job: Job,
    beam: Beam | None = None,
) -> Result:
    problem = RadioProblem(stream, summary, grid, job)
    samples = None
    if job.settings.solver == "paper":
        fit = PaperSolver(problem, recipe, job).solve()
    else:
        solver = TunedSolver(problem, recipe, job)
        fit = solver.solve()
        samples = draw_samples(solver.iterate.resample, fit.image, job)
    residual, chi2 = problem.residual(fit.image, natural=True)
    sample, psf = summary.sample, problem.sums.psf
    beam = beam or _beam(problem, psf)
    maps = {"dirty": problem.sums.dirty, "psf": psf, "residual": residual}
    maps = {name: one / problem.total_weight for name, one in maps.items()}
    maps["restored"] = restore(fit.image, grid, beam) + maps["residual"]
    if problem.beam is not None:
        maps["primary_beam"] = problem.beam
    model = problem.imager.gridder(sample).forward(problem.seen(fit.image))
    # With no error bars to quote χ² against, the measured noise stands in for them.
    unit = fit.variance if sample.sigma is None else 1.0
    per_datum = chi2 / (2 * summary.count)
    diagnose(problem, fit, per_datum, model, job)
    frequencies = summary.frequencies
    return Result(
        image=fit.image,
        grid=grid,
        chi2={"vis": per_datum / unit},
        converged=fit.converged,
        unit="Jy/pixel",
        wavelengths=LIGHT_SPEED / frequencies.mean(keepdims=True) if frequencies.size else None,
        beam=beam,
        maps=maps,
        fits={
            "vis": fit_table(
                sample.u, sample.v, sample.values, model, np.sqrt(unit / sample.weight)
            )
        },
        history=fit.history / unit,
        samples=samples,
        observation=summary.observation,
    )


def _image_channel(
    stream: VisibilityStream,
    grid: Grid,
    recipe: Recipe,
    beam: Beam,
    channels: int,
    job: Job,
    task: tuple[float, Checkpoint | None],
) -> tuple[Result, Job, int]:
    frequency, checkpoint = task
    job = replace(job.for_task(), checkpoint=checkpoint)
    chunks = tuple(partial(chunk, frequency) for chunk in stream.chunks)
    channel = replace(stream, chunks=chunks, size=stream.size // channels)
    summary = survey(channel, replace(job, stop=None))
    return _image_plane(channel, summary, grid, recipe, job, beam), job, summary.count


def _image_cube(
    stream: VisibilityStream, summary: Survey, grid: Grid, recipe: Recipe, job: Job
) -> Result:
    """Each channel on its own, with one restoring beam: that of the lowest frequency."""
    frequencies, sample = summary.frequencies, summary.sample
    if sample.frequency is None:
        raise UnfringeError(f"{summary.observation.name}: a cube needs a frequency column; add one")
    planes = len(frequencies) * (12 + 2 * job.settings.uncertainty)
    require_memory(
        8.0 * planes * grid.shape[0] * grid.shape[1], "the cube", "select fewer --channels"
    )
    lowest = frequencies[0] / sample.frequency
    beam = beam_of_baselines(sample.u * lowest, sample.v * lowest)
    task = partial(_image_channel, stream, grid, recipe, beam, len(frequencies), job.for_task())
    tasks = [(f, job.checkpoint and job.checkpoint.part(i)) for i, f in enumerate(frequencies)]
    results, counts = [], []
    for index, (result, notes, count) in enumerate(job.map(task, tasks)):
        results.append(result)
        counts.append(count)
        for choice in notes.choices:
            job.choose(*choice)
        if notes.warnings and not any(text.startswith("Channel") for text in job.warnings):
            job.warn(f"Channel {index}, and perhaps later ones: {' '.join(notes.warnings)}")
        job.report("channels", len(results) / len(frequencies), result.chi2["vis"])
        if job.stopped:
            break
    first, tables = results[0], [result.fits["vis"] for result in results]
    draws = [result.samples for result in results if result.samples is not None]
    return replace(
        first,
        image=np.stack([result.image for result in results]),
        chi2={"vis": float(np.average([r.chi2["vis"] for r in results], weights=counts))},
        converged=all(result.converged for result in results),
        wavelengths=LIGHT_SPEED / frequencies[: len(results)],
        maps={name: np.stack([result.maps[name] for result in results]) for name in first.maps},
        fits={"vis": fit_table(**{k: np.concatenate([t[k] for t in tables]) for k in tables[0]})},
        samples=np.stack(draws, axis=1) if len(draws) == len(results) and not job.stopped else None,
        observation=summary.observation,
    )


def image_radio(recipe: Recipe, data: Visibilities | VisibilityStream, job: Job) -> Result:
    """Image calibrated complex visibilities under the recipe's prior."""
    if job.settings.solver == "paper" and (job.settings.uncertainty or job.settings.points):
        raise UnfringeError("--uncertainty and --points need the tuned solver; leave out --solver")
    stream = as_stream(data)
    summary = survey(stream, job)
    grid = radio_grid(summary, job)
    return (_image_cube if job.settings.cube else _image_plane)(stream, summary, grid, recipe, job)
