"""Moving an image to another grid, and shifting it."""

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.sky import Sky
from unfringe.model.types import Array


def _overlaps(old: int, new: int, ratio: float) -> Array:
    """The part of each old pixel (columns) inside each new one (rows), `ratio` times as wide."""
    if ratio < 1:  # linear interpolation, so that a finer grid shows no blocks
        offsets = (np.arange(new)[:, None] - new // 2) * ratio - (np.arange(old) - old // 2)
        return ratio * np.maximum(1 - np.abs(offsets), 0)
    old_edges = np.arange(old + 1) - old // 2 - 0.5
    new_edges = (np.arange(new + 1)[:, None] - new // 2 - 0.5) * ratio
    shared = np.minimum(new_edges[1:], old_edges[1:]) - np.maximum(new_edges[:-1], old_edges[:-1])
    return np.maximum(shared, 0)


def regrid(sky: Sky, grid: Grid) -> Array:
    """The sky on `grid`, centre on centre, conserving flux where they overlap.

    A sky with no pixel size is taken to cover the same field.
    """
    rows, columns = sky.image.shape[-2:]
    ratio = grid.pixel / sky.pixel if sky.pixel else max(rows, columns) / max(grid.shape)
    down, across = _overlaps(rows, grid.shape[0], ratio), _overlaps(columns, grid.shape[1], ratio)
    return down @ sky.image @ across.T


def shift(image: Array, rows: float, columns: float) -> Array:
    """The image moved circularly by any number of pixels, by the Fourier shift theorem."""
    down, across = np.fft.fftfreq(image.shape[-2])[:, None], np.fft.rfftfreq(image.shape[-1])
    ramp = np.exp(-2j * np.pi * (down * rows + across * columns))
    return np.fft.irfft2(np.fft.rfft2(image) * ramp, image.shape[-2:])


def best_shift(image: Array, reference: Array) -> tuple[float, float]:
    """The shift of `image`, to 1/20 pixel, that correlates it best with `reference`."""
    shape = image.shape[-2:]
    cross = (np.fft.fft2(reference) * np.fft.fft2(image).conj()).reshape(-1, *shape).sum(axis=0)
    peak = np.unravel_index(np.fft.ifft2(cross).real.argmax(), shape)
    trials = [
        (index + size // 2) % size - size // 2 + np.arange(-20, 21) / 20
        for index, size in zip(peak, shape, strict=True)
    ]
    down, across = (
        np.exp(2j * np.pi * np.outer(trial, np.fft.fftfreq(size)))
        for trial, size in zip(trials, shape, strict=True)
    )
    row, column = np.unravel_index((down @ cross @ across.T).real.argmax(), (41, 41))
    return float(trials[0][row]), float(trials[1][column])


def align(image: Array, reference: Array) -> Array:
    """`image` shifted onto `reference`."""
    return shift(image, *best_shift(image, reference))
