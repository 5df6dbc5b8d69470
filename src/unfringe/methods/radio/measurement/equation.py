"""The measurement equation: y = J·(ν/ν₀)^index·Fourier(beam·sky) + noise.

J is a chain of Jones terms. They are scalars, so they are divided out of each piece of the data as
it is read, and the solvers see a plain Fourier transform.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.outliers import outlier_weights
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


@dataclass(frozen=True, eq=False)
class JonesTerm:
    """A complex gain for each slot, band and station of its intervals.

    If the hands differ, they are on a further axis before the stations.
    """

    intervals: SolutionIntervals
    gains: Array

    def of_stations(self, data: Visibilities) -> Array:
        """g₁ and g₂ of each visibility, by station, hand and row."""
        assert data.stations is not None
        stations = np.searchsorted(self.intervals.stations, data.stations).T
        hands, count = self.gains.shape[2] if self.gains.ndim == 4 else 1, self.gains.shape[-1]
        rows = (self.intervals.rows(data) * hands + np.arange(hands)[:, None]) * count
        return self.gains.ravel()[rows + stations[:, None]]

    def evaluate(self, data: Visibilities) -> Array:
        """g₁g₂*, by hand and row."""
        first, second = self.of_stations(data)
        return first * second.conj()

    def table(self) -> Table:
        """As a `Result` holds it."""
        axes = {"time": self.intervals.slots, "frequency": self.intervals.bands}
        axes |= {"hand": np.arange(2)} if self.gains.ndim == 4 else {}
        axes |= {"station": self.intervals.stations}
        columns = *np.meshgrid(*axes.values(), indexing="ij"), self.gains
        return {name: one.ravel() for name, one in zip((*axes, "gain"), columns, strict=True)}

    @classmethod
    def from_table(cls, table: Table) -> "JonesTerm":
        """The inverse of `table`."""
        names = (name for name in ("time", "frequency", "hand", "station") if name in table)
        axes = [np.unique(table[name]) for name in names]
        gains = table["gain"].reshape([len(axis) for axis in axes])
        return cls(SolutionIntervals(axes[-1], axes[0], axes[1]), gains)


@dataclass(frozen=True, eq=False)
class MeasurementEquation:
    """All that lies between the sky's transform and the data: the chain, the weights and the noise.

    Attributes:
        intervals: The finest that can be afforded; None if the data have no times or no stations.
        frequency: ν₀, or zero if the data have no frequencies.
        index: The mean spectral index of the extended sky, which costs nothing to model here.
        chain: The Jones terms, by name.
        scales: The noise variance of each baseline, over what its weights state.
        systematic: A further factor on that variance, for errors that grow with the signal.
        shortest: Baselines shorter than this are left out.
        variance: The noise variance, over the stated one.
        flagging: Whether outliers have been seen, so that every pass must weight them down.
        hands: Whether the data keep their two parallel hands, which may then get their own gains.
        hidden: For each slot and baseline, whether it is held out.
    """

    intervals: SolutionIntervals | None = None
    frequency: float = 0.0
    index: float = 0.0
    chain: Mapping[str, JonesTerm] = field(default_factory=dict)
    scales: Array | None = None
    systematic: Array | None = None
    shortest: float = 0.0
    variance: float = 1.0
    flagging: bool = False
    hands: bool = False
    hidden: Array | None = None

    def with_term(self, name: str, term: JonesTerm | None) -> "MeasurementEquation":
        """With this term in place of the one of that name, or with none."""
        if self.chain.get(name) is term:
            return self
        chain = {**self.chain, name: term}
        return replace(self, chain={key: one for key, one in chain.items() if one})

    def corrects_like(self, other: "MeasurementEquation") -> bool:
        """Whether both give the same data and weights."""
        same = (
            self.chain == other.chain
            and self.scales is other.scales
            and self.systematic is other.systematic
            and self.hidden is other.hidden
        )
        return same and (self.index, self.shortest) == (other.index, other.shortest)

    def log_frequency(self, data: Visibilities) -> Array:
        """t = ln(ν/ν₀)."""
        if data.frequency is None or not self.frequency:
            return np.zeros(len(data))
        return np.log(data.frequency / self.frequency)

    def factors(self, data: Visibilities) -> Array:
        """J·(ν/ν₀)^index, by hand and row. An axis along which it is the same has length one."""
        factors = (
            np.exp(self.index * self.log_frequency(data))[None] if self.index else np.ones((1, 1))
        )
        for term in self.chain.values():
            factors = factors * term.evaluate(data)
        return factors

    def _weight(self, data: Visibilities) -> Array:
        weight = data.weight
        scales = [one for one in (self.scales, self.systematic) if one is not None]
        if self.intervals and (scales or self.hidden is not None):
            baselines = self.intervals.baselines(data)[0]
            weight /= np.prod(scales, axis=0)[baselines] if scales else 1
            if self.hidden is not None:
                weight *= ~self.hidden[self.intervals.slot(data), baselines]
        if self.shortest:
            weight *= data.u**2 + data.v**2 >= self.shortest**2
        return weight

    def _divided(self, data: Visibilities, apart: bool) -> tuple[Array, Array]:
        values, weights = data.values[None], self._weight(data)[None]
        if apart and data.hands is not None:
            known = np.isfinite(data.hands.T)
            values, weights = np.where(known, data.hands.T, 0), weights * known / known.sum(axis=0)
        if not (self.chain or self.index):
            return values, weights
        factors = self.factors(data)
        factors = factors if len(factors) <= len(values) else factors.mean(axis=0)
        return values / factors, weights * (factors.real**2 + factors.imag**2)

    def correct_hands(self, data: Visibilities) -> tuple[Array, Array]:
        """As `correct`, by hand and row. There is one hand unless they are kept apart."""
        return self._divided(data, self.hands)

    def correct(self, data: Visibilities) -> tuple[Array, Array]:
        """The sky's transform as the data show it, and its weight, which is zero if left out."""
        values, weights = self._divided(
            data, any(one.gains.ndim == 4 for one in self.chain.values())
        )
        if len(values) == 1:
            return values[0], weights[0]
        weight = weights.sum(axis=0)
        return (weights * values).sum(axis=0) / np.maximum(weight, 1e-300), weight

    def compared(self, data: Visibilities, model: Array) -> tuple[Array, Array]:
        """The corrected data less this model, and their weights with any outliers held down."""
        values, weight = self.correct(data)
        if self.flagging:
            squares = weight * np.abs(values - model) ** 2
            weight = weight * outlier_weights(data, self.intervals, squares, self.variance)
        return values - model, weight
