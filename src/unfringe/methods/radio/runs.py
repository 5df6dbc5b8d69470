"""How a cube is cut into runs of channels, each of which is one task."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.block import FEWEST
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.products.stack import JOINT
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.option import flag
from unfringe.model.resources import available_bytes

#: Channel by channel: the most channels in a run, and the least runs in a cube.
_RUN, _RUNS = 16, 4
#: A block keeps from this many channels to that many, and solves so many more on each side.
_KEPT, _MARGIN = (10, 32), 3
#: Within those limits it takes this memory, at these bytes for each pixel, each pixel of a field's
#: window, and each visibility.
_BLOCK_BYTES, _PER_PIXEL, _PER_WINDOW, _PER_DATUM = 1e9, 220, 24, 200
#: The solver for one plane takes as much as this many channels of a block; see `Psf.doubled`.
_SINGLY = 4
#: The channels in the trial of the prior across them.
_TRIAL = 5
#: Channels are not neighbours across a gap of this many steps.
_GAP = 2.5
#: Options that only the solver for one plane can serve.
_PLANE_ONLY = ("noise_bound", "tolerance", "iterations", "points")


class Run(NamedTuple):
    """The places of the channels that it gives, and of all those that it solves as one block."""

    kept: range
    block: range | None = None


def _channel_bytes(imager: PlaneImager, summary: DataSummary) -> float:
    pixels = float(np.prod(imager.grid.shape))
    windows = sum(min((2 * one.reach / imager.grid.pixel) ** 2, pixels) for one in imager.fields)
    data = summary.count / len(summary.frequencies)
    return _PER_PIXEL * pixels + _PER_WINDOW * windows + _PER_DATUM * data


def _obstacle(imager: PlaneImager, summary: DataSummary, job: Job) -> str | None:
    """Why no channels can be joined."""
    if asked := [flag(name) for name in _PLANE_ONLY if getattr(job.settings, name)]:
        return f"{asked[0]} needs the solver for one plane"
    if job.settings.solver == "paper" or not imager.recipe.automatic:
        return "the prior that was asked for is for one plane"
    if len(summary.frequencies) < FEWEST:
        return f"there are fewer than {FEWEST}"
    if (_KEPT[0] + 2 * _MARGIN) * _channel_bytes(imager, summary) > available_bytes() / 2:
        return "a block of them would not fit in memory"
    return None


def singly(places: range) -> list[Run]:
    """Runs in which each channel is solved alone."""
    length = int(np.clip(len(places) // _RUNS, 1, _RUN))
    return [Run(places[start : start + length]) for start in range(0, len(places), length)]


def _blocks(places: range, most: int) -> list[Run]:
    count = -(-max(len(places) - 2 * _MARGIN, 1) // most)
    ends = [len(places) * k // count for k in range(count + 1)]
    return [
        Run(places[start:stop], places[max(start - _MARGIN, 0) : stop + _MARGIN])
        for start, stop in pairwise(ends)
    ]


def runs_of(imager: PlaneImager, summary: DataSummary, job: Job) -> list[Run]:
    """They do not depend on the workers, so neither does the cube."""
    wanted, places = job.settings.joint_channels, range(len(summary.frequencies))
    if why := "as asked" if wanted is False else _obstacle(imager, summary, job):
        if wanted:
            raise UnfringeError(f"the channels cannot be joined: {why}; leave out --joint-channels")
        job.choose(JOINT, "none", why)
        return singly(places)
    most = int(np.clip(_BLOCK_BYTES / _channel_bytes(imager, summary) - 2 * _MARGIN, *_KEPT))
    steps = np.diff(summary.frequencies)
    ends = [0, *(np.flatnonzero(steps > _GAP * np.median(steps)) + 1).tolist(), len(places)]
    windows = map(range, ends, ends[1:])
    return [run for w in windows for run in (_blocks(w, most) if len(w) >= FEWEST else singly(w))]


def most_at_once(runs: list[Run], imager: PlaneImager, summary: DataSummary) -> int:
    """How many of them fit in half of the free memory. A user's prior cannot be shared."""
    if imager.recipe.own:
        return 1
    channels = max(len(one.block or ()) for one in runs) or _SINGLY
    return min(int(available_bytes() / 2 / channels / _channel_bytes(imager, summary)), len(runs))


def trial_of(runs: list[Run], summary: DataSummary) -> range | None:
    """The channels of one block about a typical one: half of all the signal is in fainter ones."""
    sample, blocks = summary.sample, [one.block for one in runs if one.block]
    channel = summary.frequencies.searchsorted(np.asarray(sample.frequency))
    squares = sample.weight * np.abs(sample.values) ** 2, None
    totals, counts = (np.bincount(channel, one, len(summary.frequencies)) for one in squares)
    power = totals / np.maximum(counts, 1)
    signal = np.sqrt(np.maximum(power - np.quantile(power, 0.1), 0))
    half = _TRIAL // 2
    middles = {k for block in blocks for k in block[half:-half]}
    if not (order := [k for k in np.argsort(signal).tolist() if k in middles]):
        return None
    sums = np.cumsum(signal[order])
    middle = order[sums.searchsorted(sums[-1] / 2)]
    return range(middle - half, middle + half + 1)
