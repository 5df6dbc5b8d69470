"""Pieces of the data: how they are cut, held small in memory, and laid out for the gridder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.job import Kept
from unfringe.model.types import Array
from unfringe.model.visibilities import Chunk, Visibilities, concatenate
from unfringe.operators.fourier import Gridder

#: A partition has this many visibilities for each pixel, so that gridding outweighs its FFTs,
#: within these limits.
_PER_PIXEL, _LEAST_PARTITION, _MOST_PARTITION = 1.25, 1_000_000, 30_000_000
#: A block has at most this many, as the work on each takes 250 bytes; and is packed from this many.
_BLOCK, _LEAST_PACKED = 250_000, 50_000
#: Channels share a baseline if its length in metres differs by no more than rounding.
_ROUNDING = 1e-14
#: The columns that are the same along a row.
_LABELS = ("time", "stations", "pointing")


class Block:
    """Visibilities that are handled at once. Runs of channels on one baseline are held as rows.

    That takes a fifth of the memory, and loses nothing but rounding.

    Attributes:
        size, count: The number of visibilities, and of rows.
        frequencies: The distinct ones, if there are rows of several.
    """

    def __init__(self, data: Visibilities) -> None:
        self.size, self._lengths, self._data = len(data), None, data
        self.count, self.frequencies = len(data), np.zeros(0)
        if len(data) < _LEAST_PACKED or data.frequency is None or data.frequency.min() <= 0:
            return
        steps = np.diff(data.frequency)
        new = steps <= 0 if np.count_nonzero(steps > 0) > len(steps) / 2 else steps >= 0
        for axis in _axes(data):
            metres = axis / data.frequency
            new |= np.abs(np.diff(metres)) > _ROUNDING * np.abs(metres[1:])
        for column in (getattr(data, name) for name in _LABELS):
            for one in () if column is None else column.reshape(len(data), -1).T:
                new |= one[1:] != one[:-1]
        starts = np.append(0, np.flatnonzero(new) + 1)
        if len(starts) > len(data) / 2 or data.polarised is not None:
            return
        self._lengths, self._data = np.diff(starts, append=len(data)), data.take(starts)
        self.count, self._values, self._sigma = len(starts), data.values.copy(), None
        self._hands = None if data.hands is None else data.hands.copy()
        if data.sigma is not None and (np.diff(data.sigma).astype(bool) & ~new).any():
            self._sigma = data.sigma.copy()
        self.frequencies = np.unique(data.frequency)
        self._channels = np.searchsorted(self.frequencies, data.frequency).astype(
            np.min_scalar_type(len(self.frequencies))
        )

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        held = [*vars(self).values(), *vars(self._data).values()]
        return sum(one.nbytes for one in held if isinstance(one, np.ndarray))

    def per_hertz(self) -> Array:
        """u, v and w of each row, over the frequency."""
        return np.array(_axes(self._data)) / self._data.frequency

    def cells(self, frequencies: Array) -> Array | None:
        """The place of each visibility in a table of rows by these; None if one is not there."""
        own = self._data.frequency if self._lengths is None else self.frequencies
        if own is None or not np.isin(own, frequencies).all():
            return None
        first, channels = np.arange(self.count) * len(frequencies), frequencies.searchsorted(own)
        if self._lengths is None:
            return first + channels
        return first.repeat(self._lengths) + channels[self._channels]

    def __call__(self) -> Visibilities:
        if (lengths := self._lengths) is None:
            return self._data
        rows, frequency = self._data, self.frequencies[self._channels]
        u, v, w = (axis.repeat(lengths) * frequency for axis in self.per_hertz())
        columns = {name: getattr(rows, name) for name in (*_LABELS, "sigma")}
        columns = {k: one.repeat(lengths, 0) for k, one in columns.items() if one is not None}
        columns |= {} if self._sigma is None else {"sigma": self._sigma}
        columns |= {"hands": self._hands, "u": u, "v": v, "w": None if rows.w is None else w}
        return replace(rows, values=self._values, frequency=frequency, **columns)


def _axes(data: Visibilities) -> tuple[Array, Array, Array]:
    return data.u, data.v, np.zeros(len(data)) if data.w is None else data.w


class Batch:
    """Blocks that are gridded together, and the place of each visibility in the gridder's array.

    That array is a table of rows by channels if the data fill half of one, which the gridder takes
    in less time and memory; or else a list.

    Attributes:
        size: The length of that array.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks, self._mask = blocks, None
        self._channels = np.unique(np.concatenate([block.frequencies for block in blocks]))
        sizes = [block.count * len(self._channels) for block in blocks]
        if 0 < sum(sizes) <= 2 * sum(block.size for block in blocks):
            self._mask = self._filled(sizes)
        sizes = [block.size for block in blocks] if self._mask is None else sizes
        *self._starts, self.size = accumulate(sizes, initial=0)

    def _filled(self, sizes: list[int]) -> Array | None:
        masks = [np.zeros(size, np.uint8) for size in sizes]
        for block, mask in zip(self.blocks, masks, strict=True):
            if (cells := block.cells(self._channels)) is None:
                return None
            mask[cells] = 1
        return np.concatenate(masks)

    def __iter__(self) -> Iterator[tuple[Array | slice, Visibilities]]:
        for start, block in zip(self._starts, self.blocks, strict=True):
            cells = None if self._mask is None else block.cells(self._channels)
            yield slice(start, start + block.size) if cells is None else start + cells, block()

    def whole(self) -> Visibilities:
        """All the visibilities at once."""
        return concatenate([block() for block in self.blocks])

    def gather(self, column: Callable[[Visibilities], Array], dtype: type | np.dtype) -> Array:
        """A function of the visibilities as the gridder's array, with zeros in its gaps."""
        array = np.zeros(self.size, dtype)
        for where, data in self:
            array[where] = column(data)
        return array

    def gridder(self, grid: Grid, w_term: bool, accuracy: float, threads: int) -> Gridder:
        """Φ, from the grid to that array."""
        if self._mask is None:
            u, v, w = map(np.concatenate, zip(*(_axes(one()) for one in self.blocks), strict=True))
            return Gridder(grid, u, v, w if w_term else None, accuracy, threads)
        u, v, w = np.concatenate([block.per_hertz() for block in self.blocks], axis=1)
        table = self._channels, self._mask
        return Gridder(grid, u, v, w if w_term else None, accuracy, threads, table)


#: Reads a piece of the data, with its frequencies, times and stations: the unit that Dask spreads.
Partition = Callable[[], Batch]


def _grouped(counts: Sequence[int], most: float) -> list[list[int]]:
    """The places of the counts above zero, in runs that add up to no more than `most`."""
    groups: list[list[int]] = []
    held = np.inf
    for index in np.flatnonzero(counts).tolist():
        if held + counts[index] > most:
            groups.append([])
            held = 0
        groups[-1].append(index)
        held += counts[index]
    return groups


def _load(chunks: Sequence[Chunk], counts: Sequence[int]) -> Batch:
    blocks = []
    for group in _grouped(counts, _BLOCK):
        data = concatenate([chunks[i]() for i in group])
        step = -(-len(data) // -(-len(data) // _BLOCK))
        blocks += [Block(data.take(slice(i, i + step))) for i in range(0, len(data), step)]
    return Batch(blocks)


def partitions(
    chunks: Sequence[Chunk], counts: Sequence[int], grid: Grid, room: float
) -> list[Partition]:
    """Chunks joined into partitions, of which `room` visibilities stay in memory between passes.

    The cuts depend on the data and the grid alone, so a cluster gives the image of one process, to
    rounding.
    """
    enough = np.clip(_PER_PIXEL * np.prod(grid.shape), _LEAST_PARTITION, _MOST_PARTITION)
    made: list[Partition] = []
    for group in _grouped(counts, float(enough)):
        own = [counts[i] for i in group]
        load, room = partial(_load, [chunks[i] for i in group], own), room - sum(own)
        made.append(Kept(load) if room >= 0 else load)
    return made
