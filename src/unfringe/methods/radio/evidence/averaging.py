"""Residuals averaged in cells of the uv plane, for a window of the image.

Noise averages down in a cell. Errors that stay with a baseline, and noise that channels share, do
not. So the averages show the errors that the image feels.
"""

from dataclasses import dataclass

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals, scatter
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison
from unfringe.model.pointing import recentred
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities

#: The data are dealt into at most this many groups, which are held out whole.
GROUPS = 60
#: With fewer than this many stations, or none, a group is made of patches of the uv plane. They
#: are about as large as an hour of one baseline's track: 15°, and 10% in length.
_FEWEST_STATIONS, _PATCH_ANGLE, _PATCH_LENGTH = 5, np.radians(15), 0.1
#: Cells are numbered along each axis up to this.
_SPAN = 2**24


def groups_of(data: Visibilities, intervals: SolutionIntervals | None) -> Array:
    """The group of each visibility. It does not depend on the order of the rows."""
    if intervals and len(intervals.stations) >= _FEWEST_STATIONS:
        return intervals.baselines(data)[0] % GROUPS
    place = (data.u + 1j * data.v) ** 2  # the same for a visibility and its conjugate
    ring = np.floor(np.log(np.abs(place) + 1e-300) / 2 / _PATCH_LENGTH)
    patch = 1000 * ring + np.floor(np.angle(place) / 2 / _PATCH_ANGLE)
    return scatter(patch.astype(np.int64), GROUPS)


@dataclass(frozen=True, eq=False)
class Averages:
    """For each group and cell with data: their number, Σw|r|², Σw, Σw times u, v and r, and Σw
    without the allowance for systematic errors.
    """

    keys: Array
    sums: Array

    @classmethod
    def of(cls, keys: Array, columns: Array) -> "Averages":
        """The sums of these columns over equal keys."""
        distinct, places = np.unique(keys, return_inverse=True)
        return cls(distinct, np.array([np.bincount(places, one) for one in columns], float))

    def __add__(self, other: "Averages") -> "Averages":
        return Averages.of(np.append(self.keys, other.keys), np.hstack([self.sums, other.sums]))

    @property
    def groups(self) -> Array:
        """The group of each cell."""
        return self.keys % GROUPS

    @property
    def counts(self) -> Array:
        """The number of visibilities in each cell."""
        return self.sums[0]

    @property
    def scatter(self) -> Array:
        """The misfit of each cell's residuals about their mean."""
        return np.maximum(self.sums[1] - (self.sums[5:7] ** 2).sum(axis=0) / self.sums[2], 0)

    @property
    def thermal(self) -> Array:
        """The factor that takes each cell's misfit back to thermal weights."""
        return self.sums[7] / self.sums[2]

    def visibilities(self, variance: float) -> Visibilities:
        """The mean of each cell, for this noise variance over the stated one."""
        u, v, real, imaginary = self.sums[3:7] / self.sums[2]
        return Visibilities(u, v, real + 1j * imaginary, np.sqrt(variance / self.sums[2]))


class Averager:
    """Phases residuals to (east, north), and averages them in cells of this side in wavelengths.

    Args:
        flat: Whether to leave out the w-term.
    """

    def __init__(
        self, east: float, north: float, cell: float, flat: bool, equation: MeasurementEquation
    ) -> None:
        self._centre, self._cell, self._flat = (east, north), cell, flat
        self._intervals, self._parts = equation.intervals, list[Averages]()
        self._systematic = equation.systematic

    @property
    def sums(self) -> Averages:
        return sum(self._parts[1:], self._parts[0])

    def add(self, block: Comparison) -> None:
        data, weight = block.data, block.weight * block.trust
        groups, w = groups_of(data, self._intervals), None if self._flat else data.w
        factors = ones = np.ones(len(data))
        if self._intervals and self._systematic is not None:
            factors = self._systematic[self._intervals.baselines(data)[0]]
        left = Visibilities(data.u, data.v, block.values - block.model, w=w)
        data = recentred(np.eye(3), *self._centre, left)
        side = np.where(data.v < 0, -1, 1)
        u, v = side * data.u, side * data.v
        across, down = (np.floor(one / self._cell).astype(np.int64) % _SPAN for one in (u, v))
        r = data.values
        parts = [np.abs(r) ** 2, ones, u, v, r.real, side * r.imag, factors]
        columns = np.vstack([ones, weight * parts])
        keys = (down * _SPAN + across) * GROUPS + groups
        self._parts.append(Averages.of(keys[weight > 0], columns[:, weight > 0]))
