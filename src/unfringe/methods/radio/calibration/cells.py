"""What a solve for gains needs to know of the data.

The misfit of y ≈ g₁g₂*·m depends on them only through X = Σ w·y·m* and P = Σ w|m|² in each cell of
the finest intervals. So one pass over the data serves every length and kind of gain that is tried.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison
from unfringe.model.types import Array
from unfringe.operators.compiled import kernel


class CellSums(NamedTuple):
    """Sums over the cells, whose axes are slot, band, hand and baseline.

    Attributes:
        cross, power, u, v: X, P, Σ w|m|²u and Σ w|m|²v.
        energy, apart, counts: For each baseline: Σ w|y|², the part of that which lies in the
            difference of the hands, and the number of real data.
    """

    cross: Array
    power: Array
    u: Array
    v: Array
    energy: Array
    apart: Array
    counts: Array

    def joined(self) -> "CellSums":
        """Those of the mean of the hands."""
        if (hands := self.cross.shape[2]) == 1:
            return self
        cross, power, u, v = (one.sum(axis=2, keepdims=True) for one in self[:4])
        energy = self.energy - self.apart
        return CellSums(cross, power, u, v, energy, 0 * energy, self.counts / hands)

    def by_band(self) -> "CellSums":
        """With the bands in the place of the slots."""
        cross, power, u, v = (one.swapaxes(0, 1) for one in self[:4])
        return self._replace(cross=cross, power=power, u=u, v=v)


@kernel
def _accumulate(
    cells: Array, swapped: Array, columns: tuple[Array, ...], y: Array, m: Array, sums: Array
) -> None:
    weight, u, v = columns
    for i in range(len(cells)):
        row, sign = sums[cells[i]], -1.0 if swapped[i] else 1.0
        cross, power = (
            weight[i] * y[i] * np.conj(m[i]),
            weight[i] * (m[i].real ** 2 + m[i].imag ** 2),
        )
        row[0] += cross.real
        row[1] += sign * cross.imag
        row[2] += power
        row[3] += sign * power * u[i]
        row[4] += sign * power * v[i]


class CellGatherer:
    """Adds up `CellSums` in these intervals, for the data corrected by all but the named term."""

    def __init__(
        self, name: str, intervals: SolutionIntervals, equation: MeasurementEquation
    ) -> None:
        self._others, self._intervals = equation.with_term(name, None), intervals
        self._cells = np.zeros((1 + equation.hands, np.prod(intervals.shape), 5))
        self._totals = np.zeros((3, intervals.shape[2]))

    def add(self, block: Comparison) -> None:
        data, intervals = block.data, self._intervals
        values, weights = self._others.correct_hands(data)
        # A wrong gain makes outliers too, so here they keep more of their weight.
        values, weights = values.astype(complex), weights * np.sqrt(block.trust)
        baselines, swapped = intervals.baselines(data)
        cells, u, v = intervals.cells(data, baselines), np.array(data.u), np.array(data.v)
        for sums, hand, weight in zip(self._cells, values, weights, strict=True):
            _accumulate(cells, swapped, (weight, u, v), hand, block.model, sums)
        energy = (weights * (values.real**2 + values.imag**2)).sum(axis=0)
        apart = np.zeros(len(data))
        if len(values) > 1:
            apart = np.abs(values[0] - values[1]) ** 2 * weights.prod(axis=0)
            apart /= np.maximum(weights.sum(axis=0), 1e-300)
        columns = energy, apart, 2.0 * np.count_nonzero(weights, axis=0)
        self._totals += [np.bincount(baselines, one, intervals.shape[2]) for one in columns]

    @property
    def sums(self) -> CellSums:
        table = np.moveaxis(self._cells.reshape(-1, *self._intervals.shape, 5), 0, 2)
        cross, (power, u, v) = (
            table[..., :2].view(complex)[..., 0],
            np.moveaxis(table[..., 2:], -1, 0),
        )
        energy, apart, counts = self._totals
        return CellSums(cross, power, u, v, energy, apart, counts)
