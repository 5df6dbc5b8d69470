"""Data that their weights do not describe: outliers, and baselines with another noise level.

For Gaussian noise z = w|r|²/2 is exponential. Its level is taken from the mean of ln z, which
outliers barely move.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.compiled import kernel

#: Beyond this z over its level (5σ; noise gets there 4 times in a million) the weight falls as z⁻².
OUTLIER = 12.5
#: Rings of the uv plane to each factor e in length, and the fewest data in one. Flux that the model
#: lacks lifts a whole ring.
_RINGS, _FEWEST = 10, 6
#: The level of a baseline leans on the common one as if by this many data.
_LEANING = 3


class Tally(NamedTuple):
    """Outliers by baseline, slot and channel; and the noise of each baseline.

    Attributes:
        logs, differences: Σ ln z over the differences between a baseline's successive residuals,
            in which what the model lacks cancels, and their number.
        removed: The χ² that the outliers have lost.
    """

    baseline: Array
    slot: Array
    channel: Array
    logs: Array
    differences: Array
    removed: float

    @property
    def total(self) -> int:
        """Number of outliers."""
        return int(self.baseline.sum())


def _rings(data: Visibilities, used: Array) -> Array:
    """The ring of each datum. Thin ones are joined, as the few shortest baselines hold the flux."""
    rings = (np.log(data.u**2 + data.v**2 + 1e-6) * (_RINGS / 2)).astype(int)
    rings -= rings.min()
    joined, number, held = [], 0, 0.0
    for count in np.bincount(rings, used).tolist():
        joined.append(number)
        number, held = (number + 1, 0) if held + count >= _FEWEST else (number, held + count)
    return np.minimum(joined, max(number - 1, 0))[rings]


def outlier_weights(
    data: Visibilities, intervals: SolutionIntervals | None, squares: Array, least: float
) -> Array:
    """The factor on each weight: 1, or less for an outlier. `squares` is w|r|²."""
    used = squares > 0
    logs = np.log(np.where(used, squares / 2, 1), dtype=np.float32, casting="unsafe")
    logs = np.clip(logs, np.log(least) - 20, np.log(least) + 80) * used
    common = logs.sum(dtype=float) / max(used.sum(), 1)
    level = np.full(len(data), max(common, np.log(least) - np.euler_gamma))
    baselines = [(intervals.baselines(data)[0], _LEANING)] if intervals else []
    for group, leaning in [(_rings(data, used), 0), *baselines]:
        counts = np.maximum(np.bincount(group, used) + leaning, 1)
        np.maximum(
            level, ((np.bincount(group, logs) + leaning * common) / counts)[group], out=level
        )
    limit = 2 * OUTLIER * np.exp(level + np.euler_gamma)
    return (limit / np.maximum(squares, limit)) ** 2


@kernel
def _successive(
    baselines: Array, residual: Array, weight: Array, count: int
) -> tuple[Array, Array]:
    logs, differences, last = np.zeros(count), np.zeros(count), np.full(count, -1)
    for i in range(len(baselines)):
        if weight[i] > 0:
            b, j = baselines[i], last[baselines[i]]
            step = residual[i] - residual[j]
            if j >= 0 and step != 0:
                logs[b] += np.log((step.real**2 + step.imag**2) / (2 / weight[i] + 2 / weight[j]))
                differences[b] += 1
            last[b] = i
    return logs, differences


def tally(
    data: Visibilities,
    intervals: SolutionIntervals | None,
    frequencies: Array,
    residual: Array,
    weight: Array,
    trust: Array,
) -> Tally:
    """Count the data that have lost over half of their weight."""
    rows = np.flatnonzero(trust < 0.5)
    bad, removed = (
        data.take(rows),
        float((weight * (1 - trust))[rows] @ np.abs(residual[rows]) ** 2),
    )
    channel = np.zeros(len(frequencies), int)
    if bad.frequency is not None and frequencies.size:
        channel = np.bincount(np.searchsorted(frequencies, bad.frequency), minlength=len(channel))
    if intervals is None or bad.time is None:
        return Tally(np.array([len(bad)]), np.zeros(0), channel, np.zeros(0), np.zeros(0), removed)
    slots, _, count = intervals.shape
    baselines, swapped = intervals.baselines(data)
    facing = np.where(swapped, residual.conj(), residual) if swapped.any() else residual
    logs, differences = _successive(baselines, facing, weight * (trust >= 0.5), count)
    return Tally(
        np.bincount(intervals.baselines(bad)[0], minlength=count),
        np.bincount(np.searchsorted(intervals.slots[1:], bad.time, "right"), minlength=slots),
        channel,
        logs,
        differences,
        removed,
    )
