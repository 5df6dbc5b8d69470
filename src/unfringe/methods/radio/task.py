"""One task of a cube: a run of channels, from their data to their planes on disk.

It runs in this process, in a thread or on a worker.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.aids import Aids
from unfringe.methods.radio.block import Block
from unfringe.methods.radio.block_window import BlockWindow, Reading
from unfringe.methods.radio.calibration.cubes import CubeGains
from unfringe.methods.radio.channel import Neighbour
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.dish_term import DishTerm
from unfringe.methods.radio.plane import PlaneImager, dish_of
from unfringe.methods.radio.products.channel_notes import ChannelNotes, Facts, planes_in
from unfringe.methods.radio.products.result import fitted_beam
from unfringe.methods.radio.state import RadioState
from unfringe.model.job import Job
from unfringe.model.journal import Checkpoint
from unfringe.model.planes import PlaneStore
from unfringe.model.resources import release_free_memory
from unfringe.model.result import Choice
from unfringe.model.types import Array
from unfringe.model.visibilities import (
    Channels,
    Chunk,
    Visibilities,
    VisibilityStream,
    concatenate,
    within,
)

#: Channels are read together up to this many visibilities, which take 80 bytes each.
_HELD = 2_000_000
_RESUMED = Choice("resumed", "past the channels that were finished", "the checkpoint")


def held(band: Channels, stream: VisibilityStream) -> VisibilityStream:
    """These channels in memory, as one chunk for each field."""
    if stream.pointings:
        fields = tuple(held(band, one) for one in stream.pointings)
        return replace(stream, pointings=fields).wrapped(lambda chunk: chunk)
    data = concatenate([chunk(band) for chunk in stream.chunks])
    data = data.take(np.argsort(np.asarray(data.frequency), kind="stable"))
    return replace(stream, chunks=(partial(_picked, data),))


def _picked(data: Visibilities, channel: Channels = None) -> Visibilities:
    rows = np.flatnonzero(within(np.asarray(data.frequency), channel))
    return data.take(slice(rows[0], rows[-1] + 1) if rows.size else rows)


def _only(chunk: Chunk, frequency: float, _: Channels = None) -> Visibilities:
    return chunk(frequency)


def channel_of(stream: VisibilityStream, frequency: float) -> VisibilityStream:
    """With no other channel."""
    return stream.wrapped(lambda chunk: partial(_only, chunk, frequency))


class Channel(NamedTuple):
    """`place` is that of its planes in the cube."""

    frequency: float
    place: int
    aids: Aids
    checkpoint: Checkpoint | None


class Task(NamedTuple):
    """Channels, the places among them of those that it gives, and whether they are a block.

    Attributes:
        checkpoint, record: That of the block while it is solved, and of the task once it is done.
    """

    channels: list[Channel]
    kept: range
    joint: bool
    checkpoint: Checkpoint | None
    record: Checkpoint | None


class Done(NamedTuple):
    """A channel, its planes unless they are on disk, and whether the next is solved already."""

    notes: ChannelNotes
    planes: Mapping[str, Array]
    ahead: bool


@dataclass(frozen=True, eq=False)
class Worker:
    """Images one task after another.

    Attributes:
        stream: Its size is that of one channel.
        shared: See `find_line_mask`.
        count, fingerprint: The number of channels in the cube, and what tells it from any other.
    """

    imager: PlaneImager
    gains: CubeGains
    stream: VisibilityStream
    shared: float
    store: PlaneStore
    count: int
    fingerprint: str
    job: Job

    def _read(self, channels: list[Channel]) -> Iterator[Reading]:
        stream, together = self.stream, max(_HELD // max(self.stream.size, 1), 1)
        for index, (frequency, _, aids, checkpoint) in enumerate(channels):
            if index % together == 0:
                near = channel = stream  # which frees the last channels before the next are read
                band = frequency, channels[index : index + together][-1].frequency
                near = held(band, stream) if stream.size < _HELD else stream
            own = replace(self.job.for_task(), checkpoint=checkpoint)
            channel, imager = channel_of(near, frequency), replace(self.imager, aids=aids)
            yield Reading(imager, channel, summarise(channel, replace(own, stop=None)), own)

    def _joined(
        self, block: Block, channels: list[Reading]
    ) -> tuple[dict[int, Array], dict[int, RadioState]]:
        """The images of the channels that could be joined, and any states that were made."""
        block.job.open_journal(self.fingerprint)
        states = {}
        if (images := BlockWindow(block, channels).images()) is None:
            states = {index: one.begin() for index, one in enumerate(channels)}
            images = block.images([one.term for one in states.values()])
        if images and block.job.journal:
            block.job.journal.save()
        return images, states

    def _finished(
        self, one: Reading, dish: DishTerm | None, fit: Fit, joint: bool, place: int
    ) -> Done:
        result, state, overlap = one.imager.finish(fit, dish, one.stream, one.job)
        size, beam = state.term.plan.summary.count, fitted_beam(state.term)
        fits = {name: column[:: self.count].copy() for name, column in result.fits["vis"].items()}
        sums = None if one.job.stopped else self.gains.sums(state)
        facts, planes = Facts.of(result, one.job, size, beam, joint), planes_in(result)
        if reachable := self.store.reachable:
            self.store.put(place, planes)
        left = {} if reachable else {name: one.astype("f4") for name, one in planes.items()}
        return Done(ChannelNotes(facts, result.history, fits, overlap, sums), left, False)

    def _solved(self, task: Task) -> Iterator[Done]:
        channels: Iterable[Reading] = self._read(task.channels)
        job = replace(self.job, checkpoint=task.checkpoint, choices=[], diagnostics=[])
        block, neighbour = Block(self.shared, job), None
        images, states = self._joined(block, channels := list(channels)) if task.joint else ({}, {})
        for index, one in enumerate(channels):
            if index in task.kept:
                one.job.choices += job.choices
                state = states.pop(index, None) or one.begin()
                joined = block.fit(state, images.pop(index)) if index in images else None
                fit = joined or one.imager.solve(state, one.job, neighbour)
                place, neighbour = task.channels[index].place, Neighbour.after(fit, neighbour)
                done = self._finished(one, dish_of(state), fit, bool(joined), place)
                del state, joined, fit
                yield done._replace(ahead=index + 1 in task.kept and index + 1 in images)
            del one

    def _record(self, task: Task, done: list[Done]) -> None:
        """Its planes and notes then stand for the far larger states of its solvers."""
        if task.record and not (self.job.stopped or any(one.planes for one in done)):
            self.store.flush()
            notes = {str(index): one.notes.saved() for index, one in enumerate(done)}
            task.record.save(self.fingerprint, notes)
            states = task.checkpoint, *(one.checkpoint for one in task.channels)
            for saved in filter(None, states):
                saved.remove()

    def __call__(self, task: Task) -> Iterator[Done]:
        if saved := task.record and task.record.load(self.fingerprint):
            for left, state in zip(reversed(range(len(saved))), saved.values(), strict=True):
                (notes := ChannelNotes.restored(state)).facts.choices.append(_RESUMED)
                yield Done(notes, {}, left > 0)
            return
        done = []
        release_free_memory()
        for one in self._solved(task):
            done.append(one)
            if len(done) == len(task.kept):
                self._record(task, done)
            yield one

    def listed(self, task: Task) -> list[Done]:
        """All its channels at once."""
        return list(self(task))

    def lead_alone(self, task: Task) -> float:
        """See `Block.lead_alone`."""
        block, channels = Block(self.shared, self.job), list(self._read(task.channels))
        if not block.is_tried(channels[len(channels) // 2].begin().term):
            return 0.0
        terms = BlockWindow(block, channels).terms or [one.begin().term for one in channels]
        return block.lead_alone(terms, self.imager.solve)
