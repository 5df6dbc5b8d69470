"""The w-term as a few flat w-planes, so that A stays a sum of convolutions.

A pixel lies at the depth z = n − 1 behind the tangent plane. Its flux is shared among K evenly
spaced planes so that Σ Lₖ(z) exp(−2πi w zₖ) ≈ exp(−2πi w z) for the w that the data have.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.types import Array

#: Points along z at which the shares are worked out, and the fewest and the most bins of |w|.
_KNOTS, _BINS = 1025, (32, 400)
#: Across a bin the phase at the corner turns by this many radians, whose effect is under 1e-4.
_BIN_PHASE = 0.04


def depth(radius: Array | float) -> Array:
    """z = n − 1 at this distance from the phase centre."""
    squared = np.minimum(np.square(radius), 1)
    return -squared / (1 + np.sqrt(1 - squared))


@dataclass(frozen=True, eq=False)
class WPlanes:
    """How to share the pixels out.

    Attributes:
        spacing: The step in z from one plane to the next.
        knots, table: Rising values of z, and Lₖ at each of them.
        error: Of the phasor, rms over the pixels and the baselines.
    """

    spacing: float
    knots: Array
    table: Array
    error: float

    def __len__(self) -> int:
        return len(self.table)

    def shares(self, grid: Grid) -> Array:
        """Lₖ by plane, by a row's distance from the middle, and by column."""
        z = depth(np.hypot(np.arange(grid.shape[0] // 2 + 1)[:, None] * grid.pixel, grid.east))
        return np.stack([np.interp(z, self.knots, row).astype(np.float32) for row in self.table])


@lru_cache(maxsize=8)  # the channels of a cube share their grid
def _depths(grid: Grid) -> tuple[Array, Array, Array]:
    """Some that stand for all the pixels, and those tried for the deepest and the shallowest plane.

    The outer planes do best a little inside the range of depths.
    """
    coarse = Grid((min(grid.shape[0], 256), min(grid.shape[1], 256)), 1.0)
    scales = np.divide(grid.shape, coarse.shape) * grid.pixel
    depths = depth(np.hypot(scales[0] * coarse.north[:, None], scales[1] * coarse.east))
    return (
        np.quantile(depths, np.linspace(0.005, 0.995, 100)),
        np.quantile(depths, [0.003, 0.02, 0.06, 0.15]),
        np.quantile(depths, [0.98, 0.92, 0.8]),
    )


def fit_w_planes(grid: Grid, w: Array, weight: Array, error: float, most: int) -> WPlanes:
    """The fewest planes that model these weighted w to this error, but no more than `most`."""
    knots, (tried, deepest, shallowest) = np.linspace(depth(grid.corner), 0, _KNOTS), _depths(grid)
    bins = int(np.clip(-2 * np.pi * knots[0] * np.abs(w).max() / _BIN_PHASE, *_BINS))
    mass, edges = np.histogram(np.abs(w), bins, weights=weight / weight.sum())
    rates = np.pi * (edges[1:] + edges[:-1])

    def phasors(z: Array) -> Array:
        """At each rate, as the two parts side by side. The rates are evenly spaced."""
        turns = np.exp(1j * np.outer(z, [rates[0], rates[1] - rates[0]]))
        return np.cumprod(turns.repeat([1, bins - 1], axis=1), axis=1).view(float)

    def solve(nodes: Array, wanted: Array) -> tuple[Array, float]:
        """For these phasors. The mean of their products is that of cos 2πw(z − z′)."""
        weighted = (own := phasors(nodes)) * mass.repeat(2)
        right = weighted @ wanted.T
        shares = np.linalg.solve(weighted @ own.T + 1e-9 * np.eye(len(nodes)), right)
        return shares, float(np.sqrt(max(1 - (shares * right).sum(axis=0).mean(), 0)))

    tried = phasors(tried)
    for count in range(1, most + 1):
        choices = [np.linspace(deep, shallow, count) for deep in deepest for shallow in shallowest]
        nodes = min(choices, key=lambda nodes: solve(nodes, tried)[1])
        if (reached := solve(nodes, tried)[1]) <= error:
            break
    table = solve(nodes, phasors(knots))[0]
    return WPlanes(float(np.ptp(nodes)) / max(count - 1, 1), knots, table, reached)
