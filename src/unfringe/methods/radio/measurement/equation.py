"""What is known to be wrong with the data, and how each partition is mended as it is read."""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.model.types import Array, State
from unfringe.model.visibilities import Visibilities


def scatter(keys: Array, count: int) -> Array:
    """A number below `count` for each integer, as if at random (SplitMix64's finaliser)."""
    mixed = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return ((mixed >> np.uint64(33)) % np.uint64(count)).astype(int)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The data are y = g₁g₂*·(ν/ν₀)^index·V + noise, where V is what the solvers see.

    Attributes:
        intervals: None if the data have no times or no stations.
        frequency: ν₀, or zero if the data have no frequencies.
        index: The mean spectral index of the extended sky, which costs nothing to model here.
        gains: g of each slot, band and station.
        scales: The noise variance of each baseline, over what its weights state.
        shortest: Baselines shorter than this are left out.
    """

    intervals: SolutionIntervals | None
    frequency: float
    index: float = 0.0
    gains: Array | None = None
    scales: Array | None = None
    shortest: float = 0.0

    def log_frequency(self, data: Visibilities) -> Array:
        """t = ln(ν/ν₀)."""
        if data.frequency is None or not self.frequency:
            return np.zeros(len(data))
        return np.log(data.frequency / self.frequency)

    def station_factors(self, data: Visibilities) -> Array | float:
        """g₁g₂* of each visibility."""
        if self.gains is None or self.intervals is None:
            return 1.0
        (first, second), (baselines, swapped) = self.intervals.pairs, self.intervals.baselines(data)
        products = self.gains[..., first] * self.gains[..., second].conj()
        factors = products.ravel()[self.intervals.cells(data, baselines)]
        return np.where(swapped, factors.conj(), factors)

    def apply(self, data: Visibilities) -> tuple[Array, Array]:
        """V, and its natural weight, which is zero where it is left out."""
        values, weight, factors = data.values, data.weight, self.station_factors(data)
        if self.index:
            factors = factors * np.exp(self.index * self.log_frequency(data))
        if np.ndim(factors):
            values, weight = values / factors, weight * np.abs(factors) ** 2
        if self.scales is not None and self.intervals:
            weight /= self.scales[self.intervals.baselines(data)[0]]
        if self.shortest:
            weight *= data.u**2 + data.v**2 >= self.shortest**2
        return values, weight

    def state(self) -> State:
        """What has been fitted."""
        arrays = {"index": np.array(self.index), "gains": self.gains, "scales": self.scales}
        return {name: array for name, array in arrays.items() if array is not None}

    def restored(self, state: State) -> "Calibration":
        """With what a checkpoint holds."""
        index = float(state.get("index", 0))
        return replace(self, index=index, gains=state.get("gains"), scales=state.get("scales"))
