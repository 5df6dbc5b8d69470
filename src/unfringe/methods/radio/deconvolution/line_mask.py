"""Where a cube has emission, in three dimensions: a line may be too faint for any one channel."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.noise import noise_of
from unfringe.methods.radio.deconvolution.mask import DETECTION, find_mask, plain_level
from unfringe.model.types import Array
from unfringe.operators.atoms import Atoms

#: Channels are averaged in runs of these lengths, each half a run after the last.
RUNS = (1, 2, 4, 8, 16)
#: The threshold is this many times that of one image, as a cube has many more places to try.
_STRICTER = 1.12
#: Residuals below this part of their peak wait a round. A snapshot's sidelobes reach a half.
_SIDELOBES = 0.6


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


def _runs(residual: Array, gain: Array, shared: float) -> Iterator[tuple[slice, Array, float]]:
    """Each run of channels, from the shortest, with its mean and the noise of that.

    Smoothing and the subtraction of a continuum make channels share noise, so a run's is measured.
    """
    few = (slice(None, None, -(-min(gain.shape) // 256)),) * 2  # enough pixels for a median
    count, seen = len(residual), gain[few] > gain.max() / 3
    for length in (one for one in RUNS if one <= count):
        starts = sorted({*range(0, count - length, max(length // 2, 1)), count - length})
        runs = [slice(start, start + length) for start in starts]
        means = [residual[run].mean(axis=0) for run in runs]
        size = np.quantile([noise_of(one[few][seen] / gain[few][seen]) for one in means], 0.25)
        least = ((shared - (shared - 1) / length) / length) ** 0.5
        yield from zip(runs, means, repeat(max(least, float(size))))


def find_line_peaks(residual: Array, spectrum: Array, shared: float, level: float) -> Array:
    """The pixels at which some run has a peak or trough of this significance, and no sidelobe."""
    peaks, atoms = np.zeros(shape := residual.shape[1:], bool), Atoms(shape, min(shape) / 12)
    norms = np.maximum(atoms.norms(spectrum, True), 1e-3)
    for _, mean, noise in _runs(residual, np.ones(shape, "f4"), shared):
        if (height := _height(mean, atoms, norms)) > level * noise:
            for plane, norm in zip(atoms.smoothed(mean), norms, strict=True):
                peaks |= np.abs(plane) > norm * max(level * noise, _SIDELOBES * height)
    return peaks


def has_plain_peak(residual: Array, spectrum: Array) -> bool:
    """Of either sign and at any scale, in one image over its noise."""
    atoms = Atoms(residual.shape, min(residual.shape) / 12)
    norms = np.maximum(atoms.norms(spectrum, True), 1e-3)
    return bool(_height(residual.astype("f4"), atoms, norms) > plain_level(residual.size))


def find_line_mask(
    model: Array, residual: Array, spectrum: Array, gain: Array, shared: float
) -> LineMask:
    """Near where the model plus the residual stand above the noise, in some run of channels.

    Each length of run sees only what the shorter ones have left, so a bright channel casts no halo.

    Args:
        model, residual: Over the noise of each channel, as for `find_mask`.
        gain: The primary beam, to which that noise is proportional.
        shared: The variance of a mean of many channels, over that for independent ones.
    """
    found, atoms, deep = np.zeros(model.shape, "f4"), Atoms(gain.shape, min(gain.shape) / 12), True
    norms = np.maximum(atoms.norms(spectrum), 1e-3)
    for run, mean, usual in _runs(residual, gain, shared):
        if not run.start:
            left, noise = found == 0, _STRICTER * usual
        floor = max(noise, _SIDELOBES * float(_height(mean, atoms, norms)) / DETECTION)
        own, rest = ((one[run] * left[run]).mean(axis=0) for one in (model, residual))
        mask = find_mask(own / noise, rest / floor, spectrum, True)
        found[run][left[run] & mask], deep = 1 / (run.stop - run.start), deep and floor == noise
    return LineMask(found, deep)
