"""G: an image in a Gaussian beam, sampled on a coarser lattice."""

import numpy as np

from unfringe.model.types import Array

#: A term of the beam is dropped below this part of the first.
_SMALLEST = 1e-5


def gaussian(covariance: Array, down: Array, across: Array) -> Array:
    """At unit peak, for these offsets along the rows and the columns."""
    (p, q), (_, r) = np.linalg.inv(covariance)
    return np.exp(-(p * down**2 + 2 * q * down * across + r * across**2) / 2)


class DishView:
    """From flux per pixel to flux per beam. The type of the input is kept.

    The beam is a short sum of products of a row and a column, so G is a few matrix products.

    Args:
        rows, columns: Of the lattice, as whole pixels, which may lie beyond the image.
        covariance: Of the beam, in pixels², along the rows and the columns.
    """

    def __init__(
        self, shape: tuple[int, int], rows: Array, columns: Array, covariance: Array
    ) -> None:
        lags = [at[:, None] - np.arange(n) for at, n in zip((rows, columns), shape, strict=True)]
        reach = int(min(6 * covariance.max() ** 0.5, max(np.abs(one).max() for one in lags))) + 1
        span = np.arange(-reach, reach + 1)
        left, sizes, right = np.linalg.svd(gaussian(covariance, span[:, None], span))
        kept = sizes > _SMALLEST * sizes[0]
        self._down, self._across = (
            vectors[kept][:, np.clip(lag + reach, 0, 2 * reach)] * (np.abs(lag) <= reach)
            for vectors, lag in zip((left.T * sizes[:, None], right), lags, strict=True)
        )

    def forward(self, image: Array) -> Array:
        """Gx."""
        down, across = self._down.astype(image.dtype), self._across.astype(image.dtype)
        return (down @ image @ across.transpose(0, 2, 1)).sum(axis=0)

    def adjoint(self, samples: Array) -> Array:
        """Gᵀy."""
        down, across = self._down.astype(samples.dtype), self._across.astype(samples.dtype)
        return np.concatenate(down).T @ np.concatenate(samples @ across)
