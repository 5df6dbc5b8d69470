"""A radio cube: blocks of channels under one prior, or channel after channel, in one beam.

Calibration lies outside that loop: all the channels share one set of gains.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.aids import Aids, aids_of
from unfringe.methods.radio.block import Block
from unfringe.methods.radio.calibration.cells import CellSums
from unfringe.methods.radio.calibration.cubes import CubeGains
from unfringe.methods.radio.data.correlation import correlation_of
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.data.weighting import asked_beam, tapered
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.plane import PlaneImager, dish_of
from unfringe.methods.radio.products.result import fitted_beam
from unfringe.methods.radio.products.stack import JOINT, Plane, Stack
from unfringe.methods.radio.runs import Run, runs_of, singly, trial_of
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY
from unfringe.model.doppler import doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.result import Result
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import (
    Channels,
    Chunk,
    Visibilities,
    VisibilityStream,
    concatenate,
    within,
)
from unfringe.operators.beam import beam_of_baselines

#: Channels are read together up to this many visibilities, which take 80 bytes each.
_HELD = 2_000_000
#: The most times that the channels are imaged while their gains improve.
_MOST_SWEEPS = 6


def _held(band: Channels, stream: VisibilityStream) -> VisibilityStream:
    """These channels in memory, as one chunk for each field."""
    if stream.pointings:
        fields = tuple(_held(band, one) for one in stream.pointings)
        return replace(stream, pointings=fields).wrapped(lambda chunk: chunk)
    data = concatenate([chunk(band) for chunk in stream.chunks])
    data = data.take(np.argsort(np.asarray(data.frequency), kind="stable"))
    return replace(stream, chunks=(partial(_picked, data),))


def _picked(data: Visibilities, channel: Channels = None) -> Visibilities:
    rows = np.flatnonzero(within(np.asarray(data.frequency), channel))
    return data.take(slice(rows[0], rows[-1] + 1) if rows.size else rows)


def _channel_of(frequency: float, chunk: Chunk) -> Chunk:
    return partial(_only, chunk, frequency)


def _only(chunk: Chunk, frequency: float, _: Channels = None) -> Visibilities:
    return chunk(frequency)


class _Channel(NamedTuple):
    frequency: float
    aids: Aids
    checkpoint: Checkpoint | None


class _Task(NamedTuple):
    """Channels, the places among them of those that it gives, and whether they are a block."""

    channels: list[_Channel]
    kept: range
    joint: bool
    checkpoint: Checkpoint | None


class _Begun(NamedTuple):
    imager: PlaneImager
    stream: VisibilityStream
    job: Job
    state: RadioState


class _Done(NamedTuple):
    """A channel, its sums for gains, and whether the next is solved already."""

    plane: Plane
    sums: CellSums | None
    ahead: bool


@dataclass(frozen=True, eq=False)
class _Worker:
    """Images one task after another. The size of `stream` is that of one channel."""

    imager: PlaneImager
    gains: CubeGains
    stream: VisibilityStream
    shared: float
    job: Job

    def _begun(self, channels: list[_Channel]) -> Iterator[_Begun]:
        stream, together = self.stream, max(_HELD // max(self.stream.size, 1), 1)
        for index, (frequency, aids, checkpoint) in enumerate(channels):
            if index % together == 0:
                near = channel = stream  # which frees the last channels before the next are read
                band = frequency, channels[index : index + together][-1].frequency
                near = _held(band, stream) if stream.size < _HELD else stream
            own = replace(self.job.for_task(), checkpoint=checkpoint)
            channel = near.wrapped(partial(_channel_of, frequency))
            summary, imager = (
                summarise(channel, replace(own, stop=None)),
                replace(self.imager, aids=aids),
            )
            yield _Begun(imager, channel, own, imager.begin(channel, summary, own))

    def _joined(self, begun: list[_Begun], task: _Task) -> dict[int, Fit | None]:
        job = replace(self.job, checkpoint=task.checkpoint, choices=[], diagnostics=[])
        job.open_journal(" ".join(one.job.journal.fingerprint for one in begun if one.job.journal))
        fits = Block(self.shared, job).fits([one.state for one in begun])
        if job.journal:
            job.journal.save()
        begun[task.kept[0]].job.choices += job.choices
        return fits

    def _finished(self, one: _Begun, fit: Fit, joint: bool) -> tuple[Plane, CellSums | None]:
        result, state, overlap = one.imager.finish(fit, dish_of(one.state), one.stream, one.job)
        notes, count = replace(one.job, journal=None, images={}), state.term.plan.summary.count
        plane = Plane(result, notes, count, fitted_beam(state.term), joint, overlap)
        return plane, None if one.job.stopped else self.gains.sums(state)

    def __call__(self, task: _Task) -> Iterator[_Done]:
        begun: Iterable[_Begun] = self._begun(task.channels)
        fits, sky = self._joined(begun := list(begun), task) if task.joint else {}, None
        for place, one in enumerate(begun):
            if place in task.kept:
                fit = fits.get(place) or one.imager.solve(one.state, one.job, sky)
                ahead = place + 1 in task.kept and bool(fits.get(place + 1))
                done, sky = self._finished(one, fit, fit is fits.get(place)), fit.state.sky
                del fit
                yield _Done(*done, ahead)
            del one

    def lead_alone(self, task: _Task) -> float:
        """See `Block.lead_alone`."""
        terms = [one.state.term for one in self._begun(task.channels)]
        return Block(self.shared, self.job).lead_alone(terms, self.imager.solve)

    def listed(self, task: _Task) -> list[_Done]:
        return list(self(task))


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
    runs: list[Run]
    aids: list[Aids]

    def _task(self, run: Run, sweep: int) -> _Task:
        frequencies, saved = self.summary.frequencies.tolist(), self.job.checkpoint
        places, first = run.block or run.kept, sweep * len(frequencies)
        channels = [
            _Channel(
                frequencies[k],
                self.aids[k],
                saved.part(first + k) if saved and k in run.kept else None,
            )
            for k in places
        ]
        kept = range(run.kept.start - places.start, run.kept.stop - places.start)
        own = saved and saved.part(_MOST_SWEEPS * len(frequencies) + first + run.kept.start)
        return _Task(channels, kept, bool(run.block), own)

    def _tried(self, worker: _Worker) -> list[Run]:
        """The runs; with no blocks, if held-out baselines clearly favour channels on their own."""
        trial = self.job.settings.joint_channels is None and trial_of(self.runs, self.summary)
        if not trial:
            return self.runs
        self.job.choices = [one for one in self.job.choices if one.name != JOINT]
        self.job.report("weighing the prior", 0.0)
        if worker.lead_alone(self._task(Run(range(0), trial), 0)) < CLEARLY:
            return self.runs
        self.job.choose(JOINT, "none", "a typical channel predicts held-out baselines better alone")
        return singly(range(len(self.summary.frequencies)))

    def _channels(self, gains: CubeGains, sweep: int) -> Iterator[_Done]:
        job, summary = self.job, self.summary
        one = replace(self.stream, size=self.stream.size // len(summary.frequencies))
        imager, shared = (
            replace(self.imager, chain=gains.chain),
            correlation_of(summary.differences),
        )
        own = replace(job.for_task(), progress=None if job.cluster else job.progress)
        worker = _Worker(imager, gains, one, shared.factor, own)
        tasks = [self._task(run, sweep) for run in self._tried(worker)]
        return chain.from_iterable(
            job.map(worker.listed, tasks) if job.cluster else map(worker, tasks)
        )

    def _seeded(self, gains: CubeGains) -> CubeGains:
        """The brightest channel calibrates itself, which takes many cycles but only one plane."""
        sample, job = self.summary.sample, self.job
        frequencies, channel = np.unique(np.asarray(sample.frequency), return_inverse=True)
        power = np.bincount(channel, sample.weight * np.abs(sample.values) ** 2) / np.bincount(
            channel
        )
        brightest = float(frequencies[power.argmax()])
        stream = self.stream.wrapped(partial(_channel_of, brightest))
        stream = replace(stream, size=stream.size // len(self.summary.frequencies))
        own = replace(job, choices=[], diagnostics=[])
        summary = summarise(stream, replace(own, stop=None, progress=None))
        imager = replace(
            self.imager, aids=self.aids[self.summary.frequencies.searchsorted(brightest)]
        )
        return gains.seeded(imager.solve(imager.begin(stream, summary, own), own).state)

    def sweep(self, gains: CubeGains, number: int) -> tuple[Stack | None, CubeGains]:
        """The cube under these gains, and those that it asks for.

        The first sweep gives up, with no cube, as soon as its channels show the need of any.
        """
        stack, sums, count = Stack(self.stream, self.summary), None, 0
        for plane, more, ahead in self._channels(gains, number):
            stack.put(plane)
            sums, count = add(sums, more, True), count + bool(more)
            self.job.report("channels", stack.done, plane.result.chi2["vis"])
            if self.job.stopped and not ahead:
                return stack, gains
            doubled = more and not self.job.stopped and not count & (count - 1)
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
    stream = stream if job.cluster or stream.size > _HELD else _held(None, stream)
    lowest = summary.frequencies[0] / sample.frequency
    taper = tapered(sample, asked_beam(job.settings, "taper"))
    beam = imager.beam or beam_of_baselines(sample.u * lowest, sample.v * lowest, taper)
    parts = runs_of(imager, summary, job), aids_of(summary, imager.grid, job)
    sweeps, before = _Sweeps(replace(imager, beam=beam), stream, summary, job, *parts), np.inf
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
