"""A first pass over the visibilities, for all that does not depend on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from unfringe.methods.radio.data.correlation import channel_differences
from unfringe.methods.radio.data.partition import Block
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.observation import Observation, merge_observations
from unfringe.model.types import Array
from unfringe.model.visibilities import (
    Chunk,
    Visibilities,
    VisibilityStream,
    concatenate,
    require_some,
)

_SAMPLE = 20_000
_PAIRS = 10_000
_BLOCK = 60_000
#: The bytes of a visibility with every column.
_UNPACKED = 80.0
#: An index and not a slice, whose empty view would keep the whole chunk in memory.
_NO_ROWS = np.arange(0)


@dataclass(frozen=True, eq=False)
class DataSummary:
    """A summary whose size does not grow with the data.

    Attributes:
        counts: Usable visibilities in each chunk.
        power: Σ |V|² / σ².
        weight: Σ 1 / σ².
        frequency: The weighted mean frequency ν₀; zero if there are no frequencies.
        stations, times: Their distinct values; empty unless all the data have both.
        longest: The longest baseline, in wavelengths.
        bytes_each: The memory that a visibility takes between passes.
        sample: Some of the visibilities, drawn evenly.
        twins: Two sets, row by row so close in (u, v) that they differ by little but noise.
        differences: Some rows of `channel_differences`.
    """

    counts: tuple[int, ...]
    power: float
    weight: float
    frequency: float
    stations: Array
    times: Array
    longest: float
    frequencies: Array
    bytes_each: float
    sample: Visibilities
    twins: tuple[Visibilities, Visibilities]
    differences: Array
    observation: Observation

    @property
    def count(self) -> int:
        """Number of usable visibilities."""
        return sum(self.counts)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest t = ln(ν/ν₀)."""
        if len(self.frequencies) < 2 or not self.frequency:
            return 0.0, 0.0
        low, high = np.log(self.frequencies[[0, -1]] / self.frequency)
        return float(low), float(high)


def _thin(count: int, most: int) -> Array:
    """A fixed choice of rows, at random so as not to beat with the order of the baselines."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _twins(data: Visibilities, most: int) -> tuple[Visibilities, Visibilities]:
    """The closest tenth of the mutual nearest neighbours in a block of the data."""
    block = data.take(slice(_BLOCK))
    if (
        len(block) < 2
        or np.abs([block.u, block.v, 0 * block.u if block.w is None else block.w]).max() > 1e15
    ):
        return block.take(_NO_ROWS), block.take(_NO_ROWS)
    depth = [] if block.w is None else [0.02 * block.w]
    points = np.stack([block.u, block.v, *depth], axis=1)
    if block.stations is not None:  # twins share a baseline, whose errors then cancel
        baselines = np.unique(np.sort(block.stations) @ [1, 2**20], return_inverse=True)[1]
        points = np.column_stack([points, baselines * np.abs(points).max()])
    points = points + 1e-12 * np.abs(points[:, :2]).max() * np.random.default_rng(0).random(
        points.shape
    )
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    back = np.argsort(tree.indices)  # asking in the tree's order keeps it in the cache
    distance, nearest = (one[back] for one in tree.query(points[tree.indices], k=[2]))
    rows, other = np.arange(len(block)), nearest[:, 0]
    # Equal values are copies of one measurement, not two draws of the noise.
    rows = rows[(rows < other) & (other[other] == rows) & (block.values != block.values[other])]
    rows = rows[np.argsort(distance[rows, 0], kind="stable")[: max(len(block) // 10, 50)]]
    rows = rows[_thin(len(rows), most)]
    return block.take(rows), block.take(other[rows])


def _distinct(column: Array | None) -> Array:
    """np.unique, made quick for columns that hold long runs of equal rows."""
    if column is None or not len(column):
        return np.zeros(0)
    changes = (column[1:] != column[:-1]).reshape(len(column) - 1, column[0].size).any(axis=1)
    return np.unique(column[np.append(True, changes)])


def _summarise_chunk(task: tuple[Chunk, float, bool]) -> DataSummary:
    chunk, share, with_twins = task
    data = chunk()
    weight, timed = data.weight, data.time is not None and data.stations is not None
    return DataSummary(
        counts=(len(data),),
        power=float(weight @ np.abs(data.values.astype(complex)) ** 2),
        weight=float(weight.sum()),
        frequency=0.0 if data.frequency is None else weight @ data.frequency / (weight.sum() or 1),
        stations=_distinct(data.stations if timed else None).astype(int),
        times=_distinct(data.time if timed else None),
        longest=float(np.sqrt((data.u**2 + data.v**2).max(initial=0))),
        frequencies=_distinct(data.frequency),
        bytes_each=Block(data).nbytes / len(data) if with_twins and len(data) else 0.0,
        sample=data.take(_thin(len(data), int(np.ceil(share * len(data))))),
        twins=_twins(data if with_twins else data.take(_NO_ROWS), _PAIRS // 2),
        differences=channel_differences(data.take(slice(_SAMPLE * with_twins))),
        observation=data.observation,
    )


def _merge(parts: Sequence[DataSummary], observation: Observation) -> DataSummary:
    merged = merge_observations([observation, *(part.observation for part in parts)])
    first, second = (concatenate([part.twins[side] for part in parts]) for side in (0, 1))
    rows, weight = _thin(len(first), _PAIRS), sum(part.weight for part in parts)
    used = [part for part in parts if part.count]
    timed = all(part.times.size and np.isfinite(part.times).all() for part in used)
    tuned = all(part.frequencies.size and part.frequencies[0] > 0 for part in used)
    weighed = [part for part in used if part.bytes_each]
    count = sum(part.count for part in weighed)
    return DataSummary(
        counts=tuple(part.counts[0] for part in parts),
        power=sum(part.power for part in parts),
        weight=weight,
        frequency=float(tuned * sum(part.weight * part.frequency for part in used) / (weight or 1)),
        stations=np.unique(np.concatenate([part.stations for part in parts])),
        times=np.unique(np.concatenate([part.times for part in parts])) if timed else np.zeros(0),
        longest=max(part.longest for part in parts),
        frequencies=np.unique(np.concatenate([part.frequencies for part in parts])),
        bytes_each=sum(one.bytes_each * one.count for one in weighed) / count
        if count
        else _UNPACKED,
        sample=replace(concatenate([part.sample for part in parts]), observation=merged),
        twins=(first.take(rows), second.take(rows)),
        differences=np.concatenate([part.differences for part in parts]),
        observation=merged,
    )


def summarise(stream: VisibilityStream, job: Job, twins: bool = True) -> DataSummary:
    """Read every chunk once. Raises if there is nothing to image."""
    share, stride = _SAMPLE / max(stream.size, 1), -(-len(stream.chunks) // 6)
    tasks = [(chunk, share, twins and i % stride == 0) for i, chunk in enumerate(stream.chunks)]
    parts = []
    for part in job.map(_summarise_chunk, tasks):
        parts.append(part)
        job.report("reading", len(parts) / len(tasks))
        if job.stopped and len(parts) < len(tasks):
            raise KeyboardInterrupt
    whole = _merge(parts, stream.observation)
    require_some(whole.count, whole.observation)
    if not (1e-6 < whole.longest < 1e15 and 1e-200 < whole.power < 1e200):
        raise UnfringeError(
            f"{whole.observation.name}: the baselines or the visibilities are all zero, or "
            "absurdly large; check the columns (u and v are in wavelengths)"
        )
    return whole
