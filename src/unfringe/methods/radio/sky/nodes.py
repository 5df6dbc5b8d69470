"""A smooth map, such as that of the spectral index, from its values at a lattice of nodes."""

import numpy as np
from numpy.typing import DTypeLike

from unfringe.model.types import Array


def splines(side: int, count: int) -> Array:
    """Quadratic B-splines on `count` nodes, which sum to one on each of `side` pixels."""
    away = np.abs(np.linspace(0.5, count - 1.5, side)[:, None] - np.arange(count))
    return np.where(away < 0.5, 0.75 - away**2, np.maximum(1.5 - away, 0) ** 2 / 2)


def spread_nodes(nodes: Array, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """The map on every pixel."""
    down, across = map(splines, shape, nodes.shape)
    return (down @ nodes @ across.T).astype(dtype, copy=False)
