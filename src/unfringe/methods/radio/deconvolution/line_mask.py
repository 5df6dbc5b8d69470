"""Where a cube has emission, in three dimensions: a line may be too faint for any one channel."""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.deconvolution.mask import DETECTION, find_mask
from unfringe.model.types import Array
from unfringe.operators.atoms import Atoms

#: Channels are averaged in runs of these lengths, each half a run after the last.
RUNS = (1, 2, 4, 8, 16)
#: The threshold is this many times that of one image, as a cube has many more places to try.
_STRICTER = 1.12
#: Residuals below this part of their peak wait a round. A snapshot's sidelobes reach a half.
_SIDELOBES = 0.6
#: The median of |z| for a normal z.
_MEDIAN = 0.6745


class LineMask(NamedTuple):
    """What was found.

    Attributes:
        variance: Zero where nothing was. Elsewhere it is that of the shortest run that shows it,
            over that of one channel.
        deep: Whether the search reached down to the noise in every run.
    """

    variance: Array
    deep: bool


def _height(residual: Array, atoms: Atoms, norms: Array) -> float:
    """The greatest significance of either sign, at any scale."""
    pairs = zip(atoms.smoothed(residual), norms, strict=True)
    return max(max(plane.max(), -plane.min()) / norm for plane, norm in pairs)


def find_line_mask(
    model: Array, residual: Array, spectrum: Array, gain: Array, shared: float
) -> LineMask:
    """Near where the model plus the residual stand above the noise, in some run of channels.

    Each length of run sees only what the shorter ones have left, so a bright channel casts no halo.
    Smoothing and the subtraction of a continuum make channels share noise, so a run's is measured.

    Args:
        model, residual: Over the noise of each channel, as for `find_mask`.
        gain: The primary beam, to which that noise is proportional.
        shared: The variance of a mean of many channels, over that for independent ones.
    """
    found, count, seen = np.zeros(model.shape, "f4"), len(model), gain > gain.max() / 3
    atoms, deep = Atoms(gain.shape, min(gain.shape) / 12), True
    norms = np.maximum(atoms.norms(spectrum), 1e-3)
    for length in (one for one in RUNS if one <= count):
        left, step = found == 0, max(length // 2, 1)
        starts = sorted({*range(0, count - length, step), count - length})
        runs = [slice(start, start + length) for start in starts]
        means = [residual[run].mean(axis=0) for run in runs]
        size = np.quantile([np.median(np.abs(one[seen] / gain[seen])) for one in means], 0.25)
        least = ((shared - (shared - 1) / length) / length) ** 0.5
        noise = _STRICTER * max(least, float(size) / _MEDIAN)
        for run, mean in zip(runs, means, strict=True):
            floor = max(noise, _SIDELOBES * float(_height(mean, atoms, norms)) / DETECTION)
            own, rest = ((one[run] * left[run]).mean(axis=0) for one in (model, residual))
            mask = find_mask(own / noise, rest / floor, spectrum, True)
            found[run][left[run] & mask], deep = 1 / length, deep and floor == noise
    return LineMask(found, deep)
