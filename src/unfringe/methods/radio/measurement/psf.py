"""The mean PSF of all the data, from which the solvers take their preconditioners and scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from unfringe.methods.radio.sky.model import centred
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.smooth_modes import SmoothModes

#: Coverage is sparse if under this part of the Fourier cells that it spans hold data.
_SPARSE = 0.5
#: The sparse solver's table of PSFs takes 600 bytes a pixel, so it stops at this many. On dense
#: coverage it is only a rival, and stops at the second number.
_MOST_PIXELS = 2048**2, 1024**2
#: This part of the baselines is too few to fill the hole in the uv plane.
_STRAYS = 0.0002
#: That hole counts from this many cells. It reaches this quantile of the baselines, or twice its
#: radius.
_LEAST_HOLE, _RIM = 0.5, 0.005
#: It gets this many cosines on a side, this many more for each cell, and at most this.
_COSINES = 12, 3, 48


def filled_share(cells: Array, sample: Visibilities, pixel: float) -> float:
    """The part of these Fourier cells that hold data, within nine tenths of the baselines."""
    reach = np.quantile(np.hypot(sample.u, sample.v), 0.9) * pixel
    down, across = np.arange(len(cells)) / (2 * len(cells)), np.fft.fftfreq(cells.shape[1])
    return float(cells[np.hypot(down[:, None], across) <= reach].mean())


def smooth_modes(
    doubled: Array, sample: Visibilities, grid: Grid, beam: Array | None
) -> SmoothModes | None:
    """What preconditions the hole in the middle of the uv plane, if there is one."""
    hole, rim = np.quantile(np.hypot(sample.u, sample.v), [_STRAYS, _RIM]) * grid.pixel
    least, more, most = _COSINES
    down, across = (
        int(min(least + more * min(rim, 2 * hole) * n, most, n // 8)) for n in grid.shape
    )
    if hole * max(grid.shape) < _LEAST_HOLE or not min(down, across):
        return None
    return SmoothModes(doubled, (down, across), beam)


@dataclass(frozen=True, eq=False)
class Psf:
    """At unit peak.

    Attributes:
        circulant, sharp: Eigenvalues of two circulants close to A / ΣW; see `windowed_spectrum`.
        doubled: On the doubled grid, if the solver for sparse coverage can afford it.
        sparse: Whether most of the Fourier plane is not measured.
    """

    circulant: Array
    sharp: Array
    doubled: Array | None
    sparse: bool
    _smooth: Callable[[], SmoothModes | None] | SmoothModes | None

    @cached_property
    def smooth(self) -> SmoothModes | None:
        """Only ADMM needs them, so they wait for it wherever the doubled PSF is kept."""
        return self._smooth() if callable(self._smooth) else self._smooth

    @classmethod
    def of(
        cls,
        doubled: Array,
        tapered: Array,
        filled: float,
        smooth: Callable[[Array], SmoothModes | None] | None,
        threads: int,
    ) -> "Psf":
        """`tapered` is the doubled PSF, fading at the lags that few of the terms span."""
        pixels = math.prod(doubled.shape) // 4
        sparse = filled < _SPARSE and pixels <= _MOST_PIXELS[0]
        chan, sharp = (np.maximum(windowed_spectrum(tapered, k, threads), 0) for k in (False, True))
        kept = doubled.copy() if sparse or pixels <= _MOST_PIXELS[1] else None
        modes = smooth and (smooth(doubled) if kept is None else partial(smooth, kept))
        return cls(chan, sharp, kept, sparse, modes)

    def mixed(self, doubled: Array, share: float, threads: int) -> "Psf":
        """With this share of another PSF, which fills the hole in the uv plane."""
        other = Psf.of(doubled, doubled, 1.0, None, threads)
        pairs = (self.circulant, other.circulant), (self.sharp, other.sharp)
        chan, sharp = ((own + share * (new - own)).astype(own.dtype) for own, new in pairs)
        kept = None if self.doubled is None else self.doubled + share * (doubled - self.doubled)
        return Psf(chan, sharp, kept, self.sparse, None)


class MeanPsf:
    """Adds up the doubled PSFs of several windows on the doubled grid of this shape."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = 2 * shape[0], 2 * shape[1]
        self._plain, self._tapered, self._weights = np.zeros((3, *self._shape))

    def add(self, doubled: Array, weight: float) -> None:
        """One more, at unit peak."""
        part, tapers = centred(doubled.shape, self._shape), []
        for own, whole in zip(doubled.shape, self._shape, strict=True):
            lags = np.abs(np.arange(own) - own // 2) * 2
            tapers.append((1 - lags / own) / np.maximum(1 - lags / whole, 1e-30))
        self._plain[part] += weight * doubled
        self._tapered[part] += weight * doubled * np.outer(*tapers)
        self._weights[part] += weight

    def means(self) -> tuple[Array, Array]:
        """The first two arguments of `Psf.of`."""
        plain = self._plain / np.maximum(self._weights, 1e-300)
        return plain, self._tapered / self._weights.max()
