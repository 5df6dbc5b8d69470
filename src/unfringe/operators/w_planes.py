"""The w-term as a few flat w-planes, so that A stays a sum of convolutions.

A pixel lies at the depth z = n − 1 behind the tangent plane. Its flux is shared among K evenly
spaced planes so that Σ Lₖ(z) exp(−2πi w zₖ) ≈ exp(−2πi w z) for the w that the data have.
"""

from dataclasses import dataclass

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.types import Array

#: Points along z at which the shares are worked out, and bins of |w|.
_KNOTS, _BINS = 1025, 400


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


def fit_w_planes(grid: Grid, w: Array, weight: Array, error: float, most: int) -> WPlanes:
    """The fewest planes that model these weighted w to this error, but no more than `most`."""
    knots = np.linspace(depth(grid.corner), 0, _KNOTS)
    coarse = Grid((min(grid.shape[0], 256), min(grid.shape[1], 256)), 1.0)
    scales = np.divide(grid.shape, coarse.shape) * grid.pixel
    depths = depth(np.hypot(scales[0] * coarse.north[:, None], scales[1] * coarse.east))
    mass, edges = np.histogram(np.abs(w), _BINS, weights=weight / weight.sum())
    rates = np.pi * (edges[1:] + edges[:-1])
    tried = np.quantile(depths, np.linspace(0.005, 0.995, 100))

    def coherence(first: Array, second: Array) -> Array:
        """The mean of cos 2πw(z − z′)."""
        one, other = (np.exp(1j * np.outer(z, rates)) for z in (first, second))
        return ((one * mass) @ other.conj().T).real

    def solve(nodes: Array, z: Array) -> tuple[Array, float]:
        right = coherence(nodes, z)
        shares = np.linalg.solve(coherence(nodes, nodes) + 1e-9 * np.eye(len(nodes)), right)
        return shares, float(np.sqrt(max(1 - (shares * right).sum(axis=0).mean(), 0)))

    for count in range(1, most + 1):
        # The outer planes do best a little inside the range of depths.
        choices = [
            np.linspace(np.quantile(depths, deep), np.quantile(depths, 1 - shallow), count)
            for deep in (0.003, 0.02, 0.06, 0.15)
            for shallow in (0.02, 0.08, 0.2)
        ]
        nodes = min(choices, key=lambda nodes: solve(nodes, tried)[1])
        if (reached := solve(nodes, tried)[1]) <= error:
            break
    return WPlanes(float(np.ptp(nodes)) / max(count - 1, 1), knots, solve(nodes, knots)[0], reached)
