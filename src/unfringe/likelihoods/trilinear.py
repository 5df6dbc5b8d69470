"""Triple products of visibilities: linear in each of three images (Auría et al. 2014)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import sparse

from unfringe.likelihoods.closure import Points
from unfringe.model.types import Array


@dataclass(frozen=True, eq=False)
class Triples:
    """Measurements y = V₁V₂V₃. V² is the triple (k, −k, 0), and unit flux is (0, 0, 0).

    Attributes:
        index, sign: For each leg, its point, and −1 if it is that point's mirror image.
        along, across: Deviation of y along its own direction in the complex plane, and across.
    """

    points: Points
    index: Array
    sign: Array
    value: Array
    along: Array
    across: Array

    def take(self, rows: slice) -> "Triples":
        """Some of the measurements, with only the points that they use."""
        used, index = np.unique(self.index[rows], return_inverse=True)
        points = Points(*(axis[used] for axis in self.points))
        columns = (column[rows] for column in (self.sign, self.value, self.along, self.across))
        return Triples(points, index.reshape(-1, 3), *columns)


class TrilinearMisfit:
    """f(u₁, u₂, u₃) = ½ Σ |y − û₁û₂û₃|² / σ², in terms of the visibilities ûₚ.

    Args:
        symmetric: Average over the six orders of the images (Birdi et al. 2017, eq. 8).
    """

    def __init__(self, triples: Triples, symmetric: bool) -> None:
        orders = list(permutations(range(3))) if symmetric else [(0, 1, 2)]
        self._count = len(triples.points.u)
        self._index = np.concatenate([triples.index[:, order] for order in orders]).T
        self._sign = np.concatenate([triples.sign[:, order] for order in orders]).T
        self._turn = np.tile(np.exp(-1j * np.angle(triples.value)), len(orders))
        self._size = np.tile(np.abs(triples.value), len(orders))
        self._along, self._across = (
            np.tile(s**-2.0, len(orders)) / len(orders) for s in (triples.along, triples.across)
        )

    @cached_property
    def _gather(self) -> list[sparse.csr_array]:
        rows = np.arange(self._index.shape[1])
        return [
            sparse.csr_array((np.ones(len(rows)), (index, rows)), (self._count, len(rows)))
            for index in self._index
        ]

    def _leg(self, values: Array, position: int) -> Array:
        picked = values[..., self._index[position]]
        return picked.real + 1j * self._sign[position] * picked.imag

    def value(self, values: list[Array]) -> Array:
        """f, for each member of a batch (the leading axis)."""
        model = self._turn * np.prod([self._leg(one, p) for p, one in enumerate(values)], axis=0)
        return ((model.real - self._size) ** 2 @ self._along + model.imag**2 @ self._across) / 2

    def block(self, values: list[Array], free: int) -> tuple[Array, Array, Array]:
        """α, β, γ such that ∂f/∂û = αû + β·conj(û) − γ for the image `free`, the others fixed.

        Each term holds one visibility of that image, so the block is diagonal, and iterating on
        it costs nothing for each triple.
        """
        first, second = (self._leg(values[p], p) for p in range(3) if p != free)
        factor = (self._turn * first * second).conj()
        factor = factor.real + 1j * self._sign[free] * factor.imag
        terms = (
            (self._along + self._across) / 2 * np.abs(factor) ** 2,
            (self._along - self._across) / 2 * factor**2,
            self._along * self._size * factor,
        )
        alpha, beta, gamma = ((self._gather[free] @ term.T).T for term in terms)
        return alpha, beta, gamma
