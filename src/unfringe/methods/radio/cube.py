"""A radio cube: blocks of channels under one prior, or channel after channel, in one beam.

Calibration lies outside that loop: all the channels share one set of gains.
"""

import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from unfringe.methods.parallel import LinkedStop, side_by_side
from unfringe.methods.radio.aids import Aids, aids_of
from unfringe.methods.radio.calibration.cubes import CubeGains
from unfringe.methods.radio.data.correlation import correlation_of
from unfringe.methods.radio.data.summary import DataSummary, summarise
from unfringe.methods.radio.data.weighting import asked_beam, tapered
from unfringe.methods.radio.fingerprint import fingerprint
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.products.stack import JOINT, Stack
from unfringe.methods.radio.runs import Run, most_at_once, runs_of, singly, trial_of
from unfringe.methods.radio.task import Channel, Done, Task, Worker, channel_of, held
from unfringe.methods.selection import CLEARLY
from unfringe.model.doppler import doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.resources import release_free_memory, require_memory
from unfringe.model.result import Result
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import CHUNK_SIZE, VisibilityStream
from unfringe.operators.beam import beam_of_baselines

#: The most times that the channels are imaged while their gains improve.
_MOST_SWEEPS = 6
#: The checkpoints of blocks are numbered from this many times the channels. Below lie those of
#: every sweep's channels, and those of an older form of block, which is not taken up.
_FIRST_BLOCK = 2 * _MOST_SWEEPS
#: The bytes for each pixel of a sample while their scatter is taken: three copies in float32.
_PER_SAMPLE = 12.0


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
    fingerprint: str

    def _task(self, run: Run, sweep: int, stack: Stack) -> Task:
        frequencies, saved = self.summary.frequencies.tolist(), self.job.checkpoint
        places, first = run.block or run.kept, sweep * len(frequencies)
        channels = [
            Channel(
                frequencies[k],
                stack.places[k],
                self.aids[k],
                saved.part(first + k) if saved and k in run.kept else None,
            )
            for k in places
        ]
        kept = range(run.kept.start - places.start, run.kept.stop - places.start)
        own = saved and saved.part(_FIRST_BLOCK * len(frequencies) + first + run.kept.start)
        record = stack.store.record(f"{sweep}.{run.kept.start}-{run.kept.stop}")
        return Task(channels, kept, bool(run.block), own, record)

    def _tried(self, worker: Worker, stack: Stack) -> list[Run]:
        """The runs; with no blocks, if held-out baselines clearly favour channels on their own."""
        trial = self.job.settings.joint_channels is None and trial_of(self.runs, self.summary)
        if not trial:
            return self.runs
        self.job.choices = [one for one in self.job.choices if one.name != JOINT]
        self.job.report("weighing the prior", 0.0)
        if worker.lead_alone(self._task(Run(range(0), trial), 0, stack)) < CLEARLY:
            return self.runs
        self.job.choose(JOINT, "none", "a typical channel predicts held-out baselines better alone")
        return singly(range(len(self.summary.frequencies)))

    def _channels(self, gains: CubeGains, sweep: int, stack: Stack) -> Generator[Done]:
        job, summary, count = self.job, self.summary, len(self.summary.frequencies)
        one = replace(self.stream, size=self.stream.size // count)
        imager = replace(self.imager, chain=gains.chain)
        shared = correlation_of(summary.differences).factor
        own = replace(job.for_task(), progress=None if job.cluster else job.progress)
        cube = stack.store, count, self.fingerprint
        worker = Worker(imager, gains, one, shared, *cube, own)
        runs = self._tried(worker, stack)
        tasks = [self._task(run, sweep, stack) for run in runs]
        if job.cluster:
            yield from chain.from_iterable(job.map(worker.listed, tasks))
        elif (many := min(job.threads, most_at_once(runs, imager, summary))) > 1:
            job.report("first channels", 0.0)
            stop = LinkedStop(job.stop)
            own = replace(own, threads=job.threads // many, progress=None, stop=stop)
            with warnings.catch_warnings():  # readers in two threads would leave theirs in force
                yield from side_by_side(many, replace(worker, job=own), tasks, stop)
        else:
            yield from chain.from_iterable(map(worker, tasks))

    def _seeded(self, gains: CubeGains) -> CubeGains:
        """The brightest channel calibrates itself, which takes many cycles but only one plane."""
        sample, job = self.summary.sample, self.job
        frequencies, channel = np.unique(np.asarray(sample.frequency), return_inverse=True)
        power = np.bincount(channel, sample.weight * np.abs(sample.values) ** 2) / np.bincount(
            channel
        )
        brightest = float(frequencies[power.argmax()])
        stream = channel_of(self.stream, brightest)
        stream = replace(stream, size=stream.size // len(self.summary.frequencies))
        own = replace(job, choices=[], diagnostics=[])
        summary = summarise(stream, replace(own, stop=None, progress=None))
        imager = replace(
            self.imager, aids=self.aids[self.summary.frequencies.searchsorted(brightest)]
        )
        return gains.seeded(imager.solve(imager.begin(stream, summary, own), own).state)

    def _sweep(self, gains: CubeGains, number: int, stack: Stack) -> tuple[bool, CubeGains]:
        """Whether the stack now holds the cube under these gains; and those that it asks for.

        The first sweep gives up as soon as its channels show the need of any.
        """
        sums, count, job = None, 0, self.job
        with closing(self._channels(gains, number, stack)) as channels:
            for notes, planes, ahead in channels:
                stack.put(notes, planes)
                sums, count = add(sums, notes.sums), count + bool(notes.sums)
                job.report("channels", stack.done, notes.facts.chi2["vis"])
                if job.stopped and not ahead:
                    return True, gains
                doubled = notes.sums and not job.stopped and not count & (count - 1)
                if not number and doubled and (asked := gains.solved(sums)).term:
                    break
            else:
                return True, gains.solved(sums)
        return False, self._seeded(asked)

    def cube(self, gains: CubeGains) -> tuple[Stack, CubeGains]:
        """The last sweep and its gains. A resumed run goes on in the sweep that it was in."""
        store = self.job.planes
        assert store
        record, first, before = store.record("sweep"), 0, np.inf
        if saved := record and record.load(self.fingerprint).get("sweep"):
            first, before = int(saved["number"]), float(saved["before"])
            gains = gains.restored(saved)
        for number in range(first, _MOST_SWEEPS):
            stack = Stack(self.stream, self.summary, self.imager.grid, store)
            if record:
                numbers = {"number": np.array(number), "before": np.array(before)}
                record.save(self.fingerprint, {"sweep": numbers | gains.saved()})
            whole, asked = self._sweep(gains, number, stack)
            if whole:
                same = self.job.stopped or not (gains.term or asked.term)
                fits = gains.term and not stack.worth_recalibrating(before)
                if same or fits or number == _MOST_SWEEPS - 1:
                    break
                before = stack.excess
            gains = asked
        return stack, gains


def image_cube(
    imager: PlaneImager, stream: VisibilityStream, summary: DataSummary, job: Job
) -> Result:
    """By default the beam is that of the lowest frequency. A channel with no data is blank."""
    sample, mode = summary.sample, job.settings.self_cal or "auto"
    if sample.frequency is None:
        raise UnfringeError(f"{summary.observation.name}: a cube needs a frequency column; add one")
    _warn_of_drift(summary, job)
    samples = job.settings.uncertainty * len(summary.frequencies) * np.prod(imager.grid.shape)
    require_memory(_PER_SAMPLE * samples, "the scatter of the samples", "select fewer --channels")
    stream = stream if job.cluster or stream.size > CHUNK_SIZE else held(None, stream)
    lowest = summary.frequencies[0] / sample.frequency
    taper = tapered(sample, asked_beam(job.settings, "taper"))
    beam = imager.beam or beam_of_baselines(sample.u * lowest, sample.v * lowest, taper)
    runs, aids = runs_of(imager, summary, job), aids_of(summary, imager.grid, job)
    problem = summary, imager.grid, summary.power, imager.recipe, aids
    known = f"{fingerprint(*problem, job)} {job.settings.beam}" if job.checkpoint else ""
    imager = replace(imager, beam=beam)
    gains = CubeGains.of(summary, "off" if job.settings.solver == "paper" else mode)
    stack, gains = _Sweeps(imager, stream, summary, job, runs, aids, known).cube(gains)
    release_free_memory()  # each thread has kept a heap of its own
    result = stack.result(beam, job)
    if gains.choice:
        job.choose(*gains.choice)
    return replace(
        result, tables=result.tables | {k: one.table() for k, one in gains.chain.items()}
    )
