"""A radio cube: each channel on its own, with one restoring beam."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.radio.survey import Survey, survey
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.resources import require_memory
from unfringe.model.result import Beam, Result, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import VisibilityStream
from unfringe.operators.beam import beam_of_baselines

#: Images one plane, given the restoring beam.
Plane = Callable[[Beam | None, VisibilityStream, Survey, Job], Result]


def _image_channel(
    plane: Plane,
    beam: Beam,
    stream: VisibilityStream,
    channels: int,
    job: Job,
    task: tuple[float, Checkpoint | None],
) -> tuple[Result, Job, int]:
    frequency, checkpoint = task
    job = replace(job.for_task(), checkpoint=checkpoint)
    chunks = tuple(partial(chunk, frequency) for chunk in stream.chunks)
    channel = replace(stream, chunks=chunks, size=stream.size // channels)
    summary = survey(channel, replace(job, stop=None))
    return plane(beam, channel, summary, job), replace(job, journal=None), summary.count


def image_cube(
    plane: Plane, beam: Beam | None, stream: VisibilityStream, summary: Survey, job: Job
) -> Result:
    """By default the beam is that of the lowest frequency. A channel with no data is blank."""
    frequencies, sample = summary.frequencies, summary.sample
    if sample.frequency is None:
        raise UnfringeError(f"{summary.observation.name}: a cube needs a frequency column; add one")
    lowest = frequencies[0] / sample.frequency
    beam = beam or beam_of_baselines(sample.u * lowest, sample.v * lowest)
    task = partial(_image_channel, plane, beam, stream, len(frequencies), job.for_task())
    tasks = [(f, job.checkpoint and job.checkpoint.part(i)) for i, f in enumerate(frequencies)]
    results, counts = [], []
    for index, (result, notes, count) in enumerate(job.map(task, tasks)):
        if not index:
            needed = len(frequencies) * (14 + 2 * job.settings.uncertainty) * result.image.nbytes
            require_memory(needed, "the cube", "select fewer --channels")
        results.append(result)
        counts.append(count)
        for choice in notes.choices:
            job.choose(*choice)
        if notes.warnings and not any(text.startswith("Channel") for text in job.warnings):
            job.warn(f"Channel {index}, and perhaps later ones: {' '.join(notes.warnings)}")
        job.report("channels", len(results) / len(frequencies), result.chi2["vis"])
        if job.stopped:
            break
    done = frequencies[: len(results)]
    every = np.union1d(done, [] if stream.frequencies is None else stream.frequencies)
    every = every[every <= done[-1]] if job.stopped else every
    places = np.searchsorted(every, done)
    if blank := len(every) - len(done):
        job.choose("blank channels", blank, "all their data are flagged")

    def stacked(planes: list[Array]) -> Array:
        cube = np.full((len(every), *planes[0].shape), np.nan, planes[0].dtype)
        cube[places] = planes
        return cube

    first, tables = results[0], [result.fits["vis"] for result in results]
    draws = [result.samples for result in results if result.samples is not None]
    whole = len(draws) == len(results) and not job.stopped
    names = [name for name in first.maps if all(name in result.maps for result in results)]
    maps = {name: stacked([result.maps[name] for result in results]) for name in names}
    components = tuple(
        replace(one, more=one.more | {"channel": float(place)})
        for place, result in zip(places, results, strict=True)
        for one in result.components
    )
    if components:
        maps["extended"] = stacked(
            [result.maps.get("extended", result.image) for result in results]
        )
    return replace(
        first,
        image=stacked([result.image for result in results]),
        chi2={"vis": float(np.average([r.chi2["vis"] for r in results], weights=counts))},
        converged=all(result.converged for result in results),
        wavelengths=LIGHT_SPEED / every,
        maps=maps,
        catalogue=None,
        components=components,
        parameters={
            name: float(np.median([r.parameters[name] for r in results if name in r.parameters]))
            for name in first.parameters
        },
        tables={},
        fits={"vis": fit_table(**{k: np.concatenate([t[k] for t in tables]) for k in tables[0]})},
        samples=stacked(draws).swapaxes(0, 1) if whole else None,
        observation=summary.observation,
    )
