"""Bandwidth smearing: the mean of the visibilities over each channel, by Gauss-Legendre."""

from collections.abc import Callable

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.fourier import Transform


def nodes_for(turns: float) -> int:
    """Enough nodes for 1e-3, if the phase changes by so many turns across a channel."""
    return 2 if turns < 0.45 else int(2.4 + 1.8 * turns)


class Smeared:
    """Φ averaged over channels that are flat in wavenumber.

    Args:
        transform: Makes Φ for the baselines times these factors, of shape (nodes, baselines).
        bandwidth: Δλ/λ of each baseline's channel.
    """

    def __init__(
        self, transform: Callable[[Array], Transform], bandwidth: Array, nodes: int
    ) -> None:
        places, weights = np.polynomial.legendre.leggauss(nodes)
        self._inner, self._weights = transform(1 + places[:, None] * bandwidth / 2), weights / 2

    def forward(self, image: Array) -> Array:
        """Visibilities of the image."""
        return self._weights @ self._inner.forward(image).reshape(len(self._weights), -1)

    def adjoint(self, values: Array) -> Array:
        """Re Φ†y."""
        return self._inner.adjoint(np.outer(self._weights, values).ravel())
