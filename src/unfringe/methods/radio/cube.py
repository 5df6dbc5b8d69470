"""A radio cube: channel after channel, each helped by the last, with one restoring beam.

Calibration lies outside that loop: all the channels share one set of gains.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.cells import CellSums
from unfringe.methods.radio.calibration.cubes import CubeGains
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.products.stack import Stack
from unfringe.model.doppler import doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.result import Result
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Channels, Chunk, Visibilities, VisibilityStream, within
from unfringe.operators.beam import beam_of_baselines

#: Channels are read together up to this many visibilities, which take 80 bytes each.
_HELD = 2_000_000
#: The most channels in a run, which is one task on a cluster; and the least runs in a cube.
_RUN, _RUNS = 16, 4
#: The most times that the channels are imaged while their gains improve.
_MOST_SWEEPS = 6


class _Channel(NamedTuple):
    frequency: float
    checkpoint: Checkpoint | None
    begins_run: bool


class _Done(NamedTuple):
    """A channel's result, what it chose and found, its number of data, and its sums for gains."""

    result: Result
    notes: Job
    size: int
    sums: CellSums | None


def _held(band: tuple[float, float], chunk: Chunk) -> Chunk:
    return partial(_picked, chunk(band))


def _picked(data: Visibilities, channels: Channels = None) -> Visibilities:
    return data.take(within(np.asarray(data.frequency), channels))


def _channel_of(frequency: float, chunk: Chunk) -> Chunk:
    return partial(_only, chunk, frequency)


def _only(chunk: Chunk, frequency: float, _: Channels = None) -> Visibilities:
    return chunk(frequency)


def _image_channels(
    imager: PlaneImager,
    gains: CubeGains,
    stream: VisibilityStream,
    job: Job,
    channels: list[_Channel],
) -> Iterator[_Done]:
    """The size of `stream` is that of one channel."""
    together, sky = max(_HELD // max(stream.size, 1), 1), None
    for index, (frequency, checkpoint, begins_run) in enumerate(channels):
        if index % together == 0:
            near = channel = stream  # which frees the last channels before the next are read
            band = frequency, channels[index : index + together][-1].frequency
            near = stream.wrapped(partial(_held, band)) if stream.size < _HELD else stream
        own = replace(job.for_task(), checkpoint=checkpoint)
        channel = near.wrapped(partial(_channel_of, frequency))
        summary = summarise(channel, replace(own, stop=None))
        result, state = imager.image(channel, summary, own, None if begins_run else sky)
        sky, sums = state.sky, None if own.stopped else gains.sums(state)
        del state
        yield _Done(result, replace(own, journal=None, images={}), summary.count, sums)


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


@dataclass(frozen=True, eq=False)
class _Sweeps:
    """Goes through the channels, once for each set of gains."""

    imager: PlaneImager
    stream: VisibilityStream
    summary: DataSummary
    job: Job

    def _channels(self, gains: CubeGains, sweep: int) -> Iterator[_Done]:
        job, frequencies = self.job, self.summary.frequencies.tolist()
        length, first = int(np.clip(len(frequencies) // _RUNS, 1, _RUN)), sweep * len(frequencies)
        channels = [
            _Channel(one, job.checkpoint and job.checkpoint.part(first + k), k % length == 0)
            for k, one in enumerate(frequencies)
        ]
        one = replace(self.stream, size=self.stream.size // len(frequencies))
        imager = replace(self.imager, chain=gains.chain)
        task = partial(_image_channels, imager, gains, one, job.for_task())
        if not job.cluster:
            return task(channels)
        runs = [channels[start : start + length] for start in range(0, len(channels), length)]
        return chain.from_iterable(job.map(partial(_listed, task), runs))

    def _seeded(self, gains: CubeGains) -> CubeGains:
        """The brightest channel calibrates itself, which takes many cycles but only one plane."""
        sample, job = self.summary.sample, self.job
        frequencies, channel = np.unique(np.asarray(sample.frequency), return_inverse=True)
        power = np.bincount(channel, sample.weight * np.abs(sample.values) ** 2) / np.bincount(
            channel
        )
        stream = self.stream.wrapped(partial(_channel_of, float(frequencies[power.argmax()])))
        stream = replace(stream, size=stream.size // len(self.summary.frequencies))
        own = replace(job, choices=[], diagnostics=[])
        summary = summarise(stream, replace(own, stop=None, progress=None))
        return gains.seeded(self.imager.solve(stream, summary, own).state)

    def sweep(self, gains: CubeGains, number: int) -> tuple[Stack | None, CubeGains]:
        """The cube under these gains, and those that it asks for.

        The first sweep gives up, with no cube, as soon as its channels show the need of any.
        """
        stack, sums, count = Stack(self.stream, self.summary), None, 0
        for result, notes, size, more in self._channels(gains, number):
            stack.put(result, notes, size)
            sums, count = add(sums, more, True), count + bool(more)
            self.job.report("channels", stack.done, result.chi2["vis"])
            if self.job.stopped:
                return stack, gains
            doubled = more and not count & (count - 1)
            if not number and doubled and (asked := gains.solved(sums)).term:
                return None, self._seeded(asked)
        return stack, gains.solved(sums)


def image_cube(
    imager: PlaneImager, stream: VisibilityStream, summary: DataSummary, job: Job
) -> Result:
    """By default the beam is that of the lowest frequency. A channel with no data is blank."""
    sample, mode = summary.sample, job.settings.self_cal or "auto"
    if sample.frequency is None:
        raise UnfringeError(f"{summary.observation.name}: a cube needs a frequency column; add one")
    _warn_of_drift(summary, job)
    lowest = summary.frequencies[0] / sample.frequency
    beam = imager.beam or beam_of_baselines(sample.u * lowest, sample.v * lowest)
    sweeps, before = _Sweeps(replace(imager, beam=beam), stream, summary, job), np.inf
    gains = CubeGains.of(summary, "off" if job.settings.solver == "paper" else mode)
    for number in range(_MOST_SWEEPS):
        stack = None  # which frees the last cube before the next is made
        stack, asked = sweeps.sweep(gains, number)
        if stack:
            same = job.stopped or not (gains.term or asked.term)
            fits = gains.term and not stack.worth_recalibrating(before)
            if same or fits or number == _MOST_SWEEPS - 1:
                break
            before = stack.excess
        gains = asked
    assert stack
    result = stack.result(job)
    if gains.choice:
        job.choose(*gains.choice)
    return replace(
        result, tables=result.tables | {k: one.table() for k, one in gains.chain.items()}
    )
