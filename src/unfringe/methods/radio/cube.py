"""A radio cube: channel after channel, each helped by the last, with one restoring beam."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.products.checks import NOTHING
from unfringe.methods.radio.products.moments import with_moments
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.doppler import doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.resources import require_memory
from unfringe.model.result import Beam, Result, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Channels, Chunk, Visibilities, VisibilityStream, within
from unfringe.operators.beam import beam_of_baselines

#: Images one plane, given the restoring beam and the sky of the channel before it.
Plane = Callable[
    [Beam | None, SkyModel | None, VisibilityStream, DataSummary, Job], tuple[Result, SkyModel]
]
#: Channels are read together up to this many visibilities, which take 80 bytes each.
_HELD = 2_000_000
#: The most channels in a run, which is one task on a cluster; and the least runs in a cube.
_RUN, _RUNS = 16, 4


class _Channel(NamedTuple):
    frequency: float
    checkpoint: Checkpoint | None
    begins_run: bool


def _held(band: tuple[float, float], chunk: Chunk) -> Chunk:
    return partial(_picked, chunk(band))


def _picked(data: Visibilities, channels: Channels = None) -> Visibilities:
    return data.take(within(np.asarray(data.frequency), channels))


def _channel_of(frequency: float, chunk: Chunk) -> Chunk:
    return partial(_only, chunk, frequency)


def _only(chunk: Chunk, frequency: float, _: Channels = None) -> Visibilities:
    return chunk(frequency)


def _image_channels(
    plane: Plane, beam: Beam, stream: VisibilityStream, job: Job, channels: list[_Channel]
) -> Iterator[tuple[Result, Job, int]]:
    """Each channel's result, notes and count. The size of `stream` is that of one channel."""
    together, sky = max(_HELD // max(stream.size, 1), 1), None
    for index, (frequency, checkpoint, begins_run) in enumerate(channels):
        if index % together == 0:
            near = channel = stream  # which frees the last channels before the next are read
            band = frequency, channels[index : index + together][-1].frequency
            near = stream.wrapped(partial(_held, band)) if stream.size < _HELD else stream
        own = replace(job.for_task(), checkpoint=checkpoint)
        channel = near.wrapped(partial(_channel_of, frequency))
        summary = summarise(channel, replace(own, stop=None))
        result, sky = plane(beam, None if begins_run else sky, channel, summary, own)
        yield result, replace(own, journal=None, images={}), summary.count


def _listed(task: Callable[[list[_Channel]], Iterator], channels: list[_Channel]) -> list:
    return list(task(channels))


def _warn_of_drift(summary: DataSummary, job: Job) -> None:
    """The Earth's motion moves a line through topocentric channels from night to night."""
    seen, times, frequencies = summary.observation, summary.times, summary.frequencies
    nights = times.size and np.ptp(times) > 1 and len(frequencies) > 1
    if nights and seen.centre and seen.spectral_frame == "TOPOCENT":
        drift = np.ptp(doppler_factor(seen, "BARYCENT", times[:: len(times) // 50 + 1]))
        if drift * frequencies[0] > np.median(np.diff(frequencies)) / 2:
            job.warn(
                "doppler_drift",
                f"The Earth's motion shifts a line by {drift * LIGHT_SPEED / 1000:.3g} km/s "
                "between these dates; pass --frame lsrk to line them up.",
            )


class _Cubes:
    """The planes of every channel, each held once and in single precision; blank until given."""

    def __init__(self, count: int, first: Result) -> None:
        self.count, self.arrays = count, dict[str, Array]()
        needed = 4.0 * count * (sum(one.size for one in self._planes(first).values()))
        require_memory(
            needed * (1.3 if first.samples is None else 3), "the cube", "select fewer --channels"
        )

    def _planes(self, result: Result) -> dict[str, Array]:
        planes = result.maps | {"image": result.image}
        if "extended" in self.arrays:
            planes.setdefault("extended", result.image)
        return planes if result.samples is None else planes | {"samples": result.samples}

    def put(self, place: int, result: Result) -> None:
        for name, plane in self._planes(result).items():
            if name == "extended" and name not in self.arrays and "image" in self.arrays:
                self.arrays[name] = self.arrays["image"].copy()
            if name not in self.arrays:
                shape = (*plane.shape[:-2], self.count, *plane.shape[-2:])
                self.arrays[name] = np.full(shape, np.nan, np.float32)
            self.arrays[name][..., place, :, :] = plane


def image_cube(
    plane: Plane, beam: Beam | None, stream: VisibilityStream, summary: DataSummary, job: Job
) -> Result:
    """By default the beam is that of the lowest frequency. A channel with no data is blank."""
    frequencies, sample = summary.frequencies, summary.sample
    if sample.frequency is None:
        raise UnfringeError(f"{summary.observation.name}: a cube needs a frequency column; add one")
    _warn_of_drift(summary, job)
    lowest = frequencies[0] / sample.frequency
    beam = beam or beam_of_baselines(sample.u * lowest, sample.v * lowest)
    every = np.union1d(frequencies, [] if stream.frequencies is None else stream.frequencies)
    length = int(np.clip(len(frequencies) // _RUNS, 1, _RUN))
    channels = [
        _Channel(frequency, job.checkpoint and job.checkpoint.part(index), index % length == 0)
        for index, frequency in enumerate(frequencies.tolist())
    ]
    one = replace(stream, size=stream.size // len(frequencies))
    task = partial(_image_channels, plane, beam, one, job.for_task())
    runs = [channels[start : start + length] for start in range(0, len(channels), length)]
    done = (
        chain.from_iterable(job.map(partial(_listed, task), runs))
        if job.cluster
        else task(channels)
    )
    results: list[Result] = []
    counts, noise, components, empty = [], np.full(len(every), np.nan), [], 0
    for place, (result, notes, count) in zip(
        np.searchsorted(every, frequencies), done, strict=True
    ):
        if not results:
            cubes, first = _Cubes(len(every), result), result
        cubes.put(place, result)
        noise[place], empty = result.parameters["noise"], empty + (not result.image.any())
        components += [
            replace(c, more=c.more | {"channel": float(place)}) for c in result.components
        ]
        some = {k: column[:: len(channels)].copy() for k, column in result.fits["vis"].items()}
        results.append(
            replace(result, image=np.zeros(0), maps={}, samples=None, fits={"vis": some})
        )
        counts.append(count)
        for choice in notes.choices:
            job.choose(*choice)
        for kind, message, verdict in notes.diagnostics:
            if kind != NOTHING and (kind, verdict) not in {one[::2] for one in job.diagnostics}:
                job.warn(kind, f"Channel {place}, and perhaps later ones: {message}", verdict)
        job.report("channels", len(results) / len(frequencies), result.chi2["vis"])
        if job.stopped:
            every = every[: place + 1]
            break
    if blank := len(every) - len(results):
        job.choose("blank channels", blank, "all their data are flagged")
    if empty:
        job.choose("empty channels", empty, "nothing in them stands above the noise")
    if empty == len(results) and not job.stopped:
        job.warn(
            "no_detection",
            "Nothing in any channel stands above the noise: there is no detection.",
            "good",
        )
    maps = {name: cube[..., : len(every), :, :] for name, cube in cubes.arrays.items()}
    image, samples = maps.pop("image"), maps.pop("samples", None)
    tables = [result.fits["vis"] for result in results]
    whole = replace(
        first,
        image=image,
        chi2={
            k: float(np.average([r.chi2[k] for r in results], weights=counts)) for k in first.chi2
        },
        converged=all(result.converged for result in results),
        wavelengths=LIGHT_SPEED / every,
        maps=maps,
        catalogue=None,
        components=tuple(components),
        parameters={
            name: float(np.median([r.parameters[name] for r in results if name in r.parameters]))
            for name in first.parameters
        },
        fits={"vis": fit_table(**{k: np.concatenate([t[k] for t in tables]) for k in tables[0]})},
        samples=None if job.stopped else samples,
        observation=summary.observation,
    )
    return with_moments(whole, noise[: len(every)])
