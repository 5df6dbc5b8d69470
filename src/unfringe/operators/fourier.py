"""Φ: from an image to visibilities, V(u, v) = Σ I exp(−2πi(uα + vδ + w(n − 1))).

Each class maps real images to complex values. `adjoint` is the adjoint for the real inner
product, so it returns the real part.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, Protocol

import ducc0
import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

#: Beyond this many pixels memory counts for more than speed.
LARGE = 1500**2


class Transform(Protocol):
    """A linear map and its adjoint."""

    def forward(self, image: Array, /) -> Array:
        """Apply the map."""

    def adjoint(self, values: Array, /) -> Array:
        """Apply its adjoint."""


def _complex(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


class SeparableDft:
    """The exact sum as one matrix product. Leading axes of the image are a batch.

    `u` and `v` may have leading axes too (one set of baselines for each channel).
    """

    def __init__(self, grid: Grid, u: Array, v: Array, dtype: type = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        kind = _complex(self.dtype)
        east = np.exp(-2j * np.pi * grid.east[:, None] * u[..., None, :]).astype(kind)
        self._east = east.view(self.dtype)  # real and imaginary parts side by side
        self._north = np.exp(-2j * np.pi * grid.north[:, None] * v[..., None, :]).astype(kind)
        self._south = self._north.conj()

    def forward(self, image: Array) -> Array:
        """Visibilities of the image."""
        rows = (image.astype(self.dtype, copy=False) @ self._east).view(self._north.dtype)
        rows *= self._north
        return rows.sum(axis=-2)

    def adjoint(self, values: Array) -> Array:
        """Re Φ†y."""
        rows = self._south * values.astype(self._north.dtype, copy=False)[..., None, :]
        return rows.view(self.dtype) @ np.swapaxes(self._east, -1, -2)


class Nufft:
    """The sum by ducc0's non-uniform FFT, with no w-term. Leading axes are a batch."""

    def __init__(
        self, grid: Grid, u: Array, v: Array, accuracy: float = 1e-8, threads: int = 1
    ) -> None:
        self.shape, self.count = grid.shape, len(u)
        # ducc0 takes no empty plan, so an empty one holds a point that is never used.
        cycles = np.stack([v, -u], axis=1) * grid.pixel if len(u) else np.zeros((1, 2))
        self._plan = ducc0.nufft.plan(
            nu2u=False,
            coord=cycles,
            grid_shape=grid.shape,
            epsilon=accuracy,
            nthreads=threads,
            periodicity=1.0,
        )

    def forward(self, image: Array) -> Array:
        """Visibilities of the image."""
        planes = image.astype(complex).reshape(-1, *self.shape)
        values = [self._plan.u2nu(grid=plane, forward=True)[: self.count] for plane in planes]
        return np.reshape(values, (*image.shape[:-2], self.count))

    def adjoint(self, values: Array) -> Array:
        """Re Φ†y."""
        if not self.count:
            return np.zeros((*values.shape[:-1], *self.shape))
        rows = values.astype(complex, copy=False).reshape(-1, self.count)
        planes = [self._plan.nu2u(points=row, forward=False).real for row in rows]
        return np.reshape(planes, (*values.shape[:-1], *self.shape))


def cheapest_transform(grid: Grid, u: Array, v: Array) -> Transform:
    """The faster of the two for an operator that is applied many times, good to 1e-5."""
    pixels = grid.shape[0] * grid.shape[1]
    # Nanoseconds for a forward and an adjoint, fitted to timings on one core.
    separable = len(u) * (0.14 * pixels + 4 * grid.shape[0])
    if separable < 100_000 + 40 * pixels + 140 * len(u):
        return SeparableDft(grid, u, v, np.float32)
    return Nufft(grid, u, v, accuracy=1e-5)


class Gridder:
    """The sum by ducc0's w-gridder: for many visibilities, and for wide fields.

    Args:
        w: None to leave the w-term out.
        accuracy: Relative error. Above 1e-5 the work is done in single precision.
        table: Rising factors, and a mask. The baselines are then every (u, v, w) times every
            factor, flattened; those that the mask leaves out are zero.
    """

    def __init__(
        self,
        grid: Grid,
        u: Array,
        v: Array,
        w: Array | None = None,
        accuracy: float = 1e-8,
        threads: int = 1,
        table: tuple[Array, Array] | None = None,
    ) -> None:
        # The gridder wants even sides of at least 32, and its w has the other sign.
        self._padded = tuple(max(32, side + side % 2) for side in grid.shape)
        self._inside = tuple(
            slice(big // 2 - side // 2, big // 2 - side // 2 + side)
            for big, side in zip(self._padded, grid.shape, strict=True)
        )
        self._options: dict[str, Any] = {
            "uvw": np.stack([v, -u, np.zeros_like(u) if w is None else -w], axis=1),
            "freq": LIGHT_SPEED * (table[0] if table else np.ones(1)),
            "mask": table[1].reshape(len(u), -1) if table else None,
            "pixsize_x": grid.pixel,
            "pixsize_y": grid.pixel,
            "epsilon": accuracy,
            "do_wgridding": w is not None,
            "divide_by_n": False,
            "nthreads": threads,
        }

    @property
    def dtype(self) -> np.dtype:
        """The complex type in which it works."""
        return np.dtype(np.complex64 if self._options["epsilon"] > 1e-5 else np.complex128)

    @property
    def _oversampling(self) -> dict[str, float]:
        """For a large grid, a limit a little above the least for which ducc0 has kernels."""
        digits = -math.log10(self._options["epsilon"])
        least = (
            0.55 + 0.25 * digits if self.dtype == np.complex64 else max(0.13 * digits + 0.3, 1.4)
        )
        least -= 0.1 * (not self._options["do_wgridding"])
        return {"sigma_max": max(least, 1.3) + 0.1} if math.prod(self._padded) > LARGE else {}

    def loosened(self, slack: float) -> "Gridder":
        """With `slack` times the error, but no more than 1e-3."""
        other, accuracy = copy.copy(self), self._options["epsilon"]
        other._options = self._options | {"epsilon": max(min(accuracy * slack, 1e-3), accuracy)}
        return other

    def forward(self, image: Array) -> Array:
        """Visibilities of the image."""
        if not len(self._options["uvw"]):  # which older versions of ducc0 refuse
            return np.zeros(0, self.dtype)
        padded = np.zeros(self._padded, np.finfo(self.dtype).dtype)
        padded[self._inside] = image
        return ducc0.wgridder.dirty2vis(dirty=padded, **self._options, **self._oversampling).ravel()

    def _gridded(self, values: Array, shape: tuple[int, ...], **more: float) -> Array:
        return ducc0.wgridder.vis2dirty(
            vis=values.astype(self.dtype, copy=False).reshape(-1, len(self._options["freq"])),
            npix_x=shape[0],
            npix_y=shape[1],
            double_precision_accumulation=self._options["epsilon"] < 1e-4,
            **self._options,
            **self._oversampling,
            **more,
        )

    def adjoint(self, values: Array, dtype: type = float) -> Array:
        """Re Φ†y."""
        size = max(values.real.max(initial=0), -values.real.min(initial=0))
        if 0 < size < 1e-9:  # ducc0 skips the values whose squares underflow
            return self.adjoint(values / size, dtype) * float(size)
        return np.ascontiguousarray(self._gridded(values, self._padded)[self._inside], dtype)

    def psf(self, weights: Array, out: Array) -> Array:
        """The same into `out`, for a grid with even sides and no w-term.

        A large one is made in halves, in half the memory. The first is the mirror image of the
        second for the conjugate weights, so real weights take half the time too.
        """
        if out.size <= 4 * LARGE:
            out[...] = self.adjoint(weights, out.dtype.type)
            return out
        rows = len(out) // 2
        shape = rows + 2 - rows % 2, out.shape[1] + 2
        middle = shape[0] // 2 * self._options["pixsize_x"]
        half = self._gridded(weights, shape, center_x=middle)
        out[rows:] = half[:rows, 1:-1]
        if np.iscomplexobj(weights):
            del half
            half = self._gridded(weights.conj(), shape, center_x=middle)
        out[:rows] = half[rows:0:-1, :1:-1]
        return out


def point_phasors(u: Array, v: Array, east: Array, north: Array) -> Array:
    """Visibilities of unit point sources: the shape of `u`, then one column for each source."""
    return np.exp(-2j * np.pi * (u[..., None] * east + v[..., None] * north))


class ChannelFourier:
    """Φ for a cube: each visibility samples the plane of its own channel."""

    def __init__(
        self,
        grid: Grid,
        u: Array,
        v: Array,
        channel: Array,
        count: int,
        transform: Callable[..., Transform] = cheapest_transform,
    ) -> None:
        self._size = len(u)
        self._rows = [np.flatnonzero(channel == index) for index in range(count)]
        self._planes = [transform(grid, u[rows], v[rows]) for rows in self._rows]

    def forward(self, cube: Array) -> Array:
        """Visibilities of the cube."""
        values = np.empty(self._size, complex)
        for plane, rows, image in zip(self._planes, self._rows, cube, strict=True):
            values[rows] = plane.forward(image)
        return values

    def adjoint(self, values: Array) -> Array:
        """Re Φ†y."""
        return np.stack(
            [p.adjoint(values[rows]) for p, rows in zip(self._planes, self._rows, strict=True)]
        )
