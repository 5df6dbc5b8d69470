"""How visibilities are sorted into cells of one baseline, time slot and band."""

from dataclasses import dataclass

import numpy as np

from unfringe.methods.radio.data.summary import DataSummary
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities

#: The most cells, which bounds what a pass over the data returns, and the most bands.
_MOST_CELLS, _MOST_BANDS = 1_000_000, 8
#: Times closer than this, in days, are one integration.
_SAME_TIME = 0.05 / 86400


def scatter(keys: Array, count: int) -> Array:
    """A number below `count` for each integer, as if at random (SplitMix64's finaliser)."""
    mixed = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return ((mixed >> np.uint64(33)) % np.uint64(count)).astype(int)


@dataclass(frozen=True, eq=False)
class SolutionIntervals:
    """The stations, times and frequencies of an observation.

    Attributes:
        stations: Their numbers, in rising order.
        slots, bands: The first time of each slot and the lowest frequency of each band. A slot is
            one integration, unless that would make too many cells.
    """

    stations: Array
    slots: Array
    bands: Array

    @classmethod
    def of(cls, summary: DataSummary) -> "SolutionIntervals | None":
        """The finest that can be afforded; None if the data have no times or no stations."""
        stations, times, frequencies = summary.stations, summary.times, summary.frequencies
        if not times.size or len(stations) < 2:
            return None
        times = times[np.diff(times, prepend=-np.inf) > _SAME_TIME]
        room = max(_MOST_CELLS // max(len(stations) * (len(stations) - 1) // 2, 1), 1)
        count = int(np.clip(min(room // len(times), len(frequencies)), 1, _MOST_BANDS))
        bands = frequencies[:: -(-len(frequencies) // count)] if frequencies.size else np.zeros(1)
        return cls(stations, times[:: -(-len(times) // room)], bands)

    def across(self, frequencies: Array) -> "SolutionIntervals":
        """One slot, with as many of these channels apart as can be afforded."""
        step = -(-len(frequencies) * self.shape[2] // _MOST_CELLS)
        return SolutionIntervals(self.stations, self.slots[:1], frequencies[::step])

    @property
    def pairs(self) -> Array:
        """The two stations of each baseline, as rows of places in `stations`."""
        return np.array(np.tril_indices(len(self.stations), -1))[::-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """Slots, bands and baselines."""
        return len(self.slots), len(self.bands), self.pairs.shape[1]

    def baselines(self, data: Visibilities) -> tuple[Array, Array]:
        """The baseline of each visibility, and whether it has its stations the other way round."""
        assert data.stations is not None
        first, second = np.searchsorted(self.stations, data.stations).T
        low, high = np.minimum(first, second), np.maximum(np.maximum(first, second), 1)
        return high * (high - 1) // 2 + np.minimum(low, high - 1), first > second

    def slot(self, data: Visibilities) -> Array:
        """That of each visibility."""
        assert data.time is not None
        return np.searchsorted(self.slots[1:], data.time, "right")

    def rows(self, data: Visibilities) -> Array:
        """The flat index of each visibility's slot and band."""
        place = self.slot(data) * len(self.bands)
        if data.frequency is not None:
            place += np.searchsorted(self.bands[1:], data.frequency, "right")
        return place

    def cells(self, data: Visibilities, baselines: Array) -> Array:
        """The flat index of each visibility's cell."""
        return self.rows(data) * self.shape[2] + baselines
