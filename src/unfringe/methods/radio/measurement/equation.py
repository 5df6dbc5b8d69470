"""The measurement equation: y = J·(ν/ν₀)^index·Fourier(beam·sky) + noise.

J is a chain of Jones terms. They are scalars, so they are divided out of each piece of the data as
it is read, and the solvers see a plain Fourier transform.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


@dataclass(frozen=True, eq=False)
class JonesTerm:
    """A complex gain for each slot, band and station of its intervals."""

    intervals: SolutionIntervals
    gains: Array

    def evaluate(self, data: Visibilities) -> Array:
        """g₁g₂* of each visibility."""
        assert data.stations is not None
        first, second = np.searchsorted(self.intervals.stations, data.stations).T
        rows, gains = self.intervals.rows(data) * self.gains.shape[-1], self.gains.ravel()
        return gains[rows + first] * gains[rows + second].conj()

    def table(self) -> Table:
        """As a `Result` holds it."""
        axes = self.intervals.slots, self.intervals.bands, self.intervals.stations
        columns = (*np.meshgrid(*axes, indexing="ij"), self.gains)
        names = "time", "frequency", "station", "gain"
        return {name: column.ravel() for name, column in zip(names, columns, strict=True)}

    @classmethod
    def from_table(cls, table: Table) -> "JonesTerm":
        """The inverse of `table`."""
        slots, bands, stations = (np.unique(table[k]) for k in ("time", "frequency", "station"))
        gains = table["gain"].reshape(len(slots), len(bands), len(stations))
        return cls(SolutionIntervals(stations, slots, bands), gains)


@dataclass(frozen=True, eq=False)
class MeasurementEquation:
    """All that lies between the sky's transform and the data: the chain, the weights and the noise.

    Attributes:
        intervals: The finest that can be afforded; None if the data have no times or no stations.
        frequency: ν₀, or zero if the data have no frequencies.
        index: The mean spectral index of the extended sky, which costs nothing to model here.
        chain: The Jones terms, by name.
        scales: The noise variance of each baseline, over what its weights state.
        shortest: Baselines shorter than this are left out.
        variance: The noise variance, over the stated one.
        flagging: Whether outliers have been seen, so that every pass must weight them down.
    """

    intervals: SolutionIntervals | None = None
    frequency: float = 0.0
    index: float = 0.0
    chain: Mapping[str, JonesTerm] = field(default_factory=dict)
    scales: Array | None = None
    shortest: float = 0.0
    variance: float = 1.0
    flagging: bool = False

    def with_term(self, name: str, term: JonesTerm | None) -> "MeasurementEquation":
        """With this term in place of the one of that name, or with none."""
        if self.chain.get(name) is term:
            return self
        chain = {**self.chain, name: term}
        return replace(self, chain={key: one for key, one in chain.items() if one})

    def corrects_like(self, other: "MeasurementEquation") -> bool:
        """Whether both give the same data and weights."""
        same = self.chain == other.chain and self.scales is other.scales
        return same and (self.index, self.shortest) == (other.index, other.shortest)

    def log_frequency(self, data: Visibilities) -> Array:
        """t = ln(ν/ν₀)."""
        if data.frequency is None or not self.frequency:
            return np.zeros(len(data))
        return np.log(data.frequency / self.frequency)

    def factors(self, data: Visibilities) -> Any:
        """J·(ν/ν₀)^index of each visibility; just 1 if there is neither."""
        factors = np.exp(self.index * self.log_frequency(data)) if self.index else 1.0
        for term in self.chain.values():
            factors = factors * term.evaluate(data)
        return factors

    def correct(self, data: Visibilities) -> tuple[Array, Array]:
        """The sky's transform as the data show it, and its weight, which is zero if left out."""
        values, weight, factors = data.values, data.weight, self.factors(data)
        if np.ndim(factors):
            values, weight = values / factors, weight * np.abs(factors) ** 2
        if self.scales is not None and self.intervals:
            weight /= self.scales[self.intervals.baselines(data)[0]]
        if self.shortest:
            weight *= data.u**2 + data.v**2 >= self.shortest**2
        return values, weight
