"""The errors of gain that are left in the data: those of stations, and of single baselines.

They are slow, so they show in the residuals of a baseline over a part of the observation, long
before χ² feels them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.selection import CLEARLY
from unfringe.model.types import Array
from unfringe.operators.fourier import Gridder

#: The observation is cut into this many spells, through each of which an error is steady.
SPELLS = 3
#: That of the gridder, for an image of errors.
_ACCURACY = 1e-3


def _beyond_chance(terms: Array, weight: float) -> float:
    """The sum over the weight, if it is clearly above zero."""
    total = float(terms.sum())
    return total / weight if total > CLEARLY * np.linalg.norm(terms - terms.mean()) else 0.0


class Variances(NamedTuple):
    """Of each part of ln gain: a station's amplitude, its phase, and a baseline's own."""

    amplitude: float = 0.0
    phase: float = 0.0
    baseline: float = 0.0


def _variances(weights: Array, sums: Array, owners: Array, noise: float) -> Variances:
    """From Σw|m|² and Σwm*r of each cell, and the station's spell at each of its ends."""
    both = np.append(sums, sums.conj())
    ends, twice = owners.T.ravel(), np.tile(weights, 2)
    pairs = float(np.sum(np.bincount(ends, twice) ** 2) - twice @ twice)
    amplitude, phase = (
        _beyond_chance(np.bincount(ends, one) ** 2 - np.bincount(ends, one**2), pairs)
        for one in (both.real, both.imag)
    )
    whole = _beyond_chance(np.abs(sums) ** 2 - 2 * noise * weights, 2 * weights @ weights)
    return Variances(amplitude, phase, max(whole - amplitude - phase, 0))


def _slow(numbers: Array, generator: np.random.Generator) -> Array:
    """For these spells, errors of unit variance in each part, half of which outlasts a spell."""
    draws = generator.standard_normal((2, 2 * numbers.max() + 2)).view(complex)
    return (draws[0, numbers] + draws[1, numbers // SPELLS]) / 2**0.5


class Spells(NamedTuple):
    """The summary's sample in cells, each of which is one spell of one baseline.

    Attributes:
        weight, model: Of each visibility.
        cells, turned: Its cell, and whether it is reversed.
        keys: For each cell, its baseline times `SPELLS` plus its spell.
        power, sums: Σw|m|² and Σwm*r of each cell, whose ratio is its error of gain.
    """

    weight: Array
    model: Array
    cells: Array
    turned: Array
    keys: Array
    power: Array
    sums: Array

    @classmethod
    def of(cls, term: DataSum, found: Residuals) -> "Spells | None":
        """None if the data have no baselines, or the sky is empty."""
        intervals, sample = term.equation.intervals, term.plan.summary.sample
        if not (intervals and np.any(found.probe)):
            return None
        model, (baselines, turned) = (
            np.asarray(found.probe)[: len(sample)],
            intervals.baselines(sample),
        )
        left, weight = term.equation.compared(sample, model)
        spells = intervals.slot(sample) * SPELLS // len(intervals.slots)
        keys, cells = np.unique(baselines * SPELLS + spells, return_inverse=True)
        products = weight * model.conj() * left
        parts = weight * np.abs(model) ** 2, products.real, products.imag * (1 - 2 * turned)
        power, real, imaginary = (np.bincount(cells, one) for one in parts)
        return cls(weight, model, cells, turned, keys, power, real + 1j * imaginary)


@dataclass(frozen=True, eq=False)
class LeftErrors:
    """Their sizes, and draws of them. They are measured on the summary's sample.

    Attributes:
        weighted: The model of each visibility, times the weight that it stands for.
        cells, turned, keys: As in `Spells`.
        owners: For each cell, the spell of either station.
    """

    term: DataSum
    weighted: Array
    cells: Array
    turned: Array
    keys: Array
    owners: Array
    variances: Variances

    @classmethod
    def of(cls, term: DataSum, found: Residuals) -> "LeftErrors | None":
        """None if the residuals show no sign of any."""
        if not ((spells := Spells.of(term, found)) and (intervals := term.equation.intervals)):
            return None
        baselines, spell = np.divmod(spells.keys, SPELLS)
        owners = intervals.pairs.T[baselines] * SPELLS + spell[:, None]
        if not any(variances := _variances(spells.power, spells.sums, owners, term.variance)):
            return None
        weight = spells.weight * term.plan.density_factors(term.plan.summary.sample)
        weighted = spells.model * weight * sum(term.gridded.weights) / weight.sum()
        return cls(term, weighted, spells.cells, spells.turned, spells.keys, owners, variances)

    @property
    def noise(self) -> float:
        """The deviation that they give the image, in flux per beam."""
        return float(self.dirty(np.random.default_rng(0)).std()) / self.term.sums.weight

    def dirty(self, generator: np.random.Generator) -> Array:
        """The dirty image of one draw, as `DataSum.noise_image` has that of the noise."""
        term, (amplitude, phase, baseline) = self.term, np.sqrt(self.variances)
        first, second = _slow(self.owners, generator).T
        errors = amplitude * (first + second).real + 1j * phase * (first - second).imag
        errors = (errors + baseline * _slow(self.keys, generator))[self.cells]
        values = self.weighted * np.where(self.turned, errors.conj(), errors)
        whole = np.zeros(term.plan.grid.shape)
        for field in term.plan.fields:
            rows, own = field.own(term.plan.summary.sample)
            if len(own):
                gridder = Gridder(field.placement.grid, own.u, own.v, None, _ACCURACY, 1)
                image = gridder.adjoint(values[rows] * own.values)
                whole[field.window] += image if field.beam is None else image * field.beam
        return whole if term.beam is None else whole / np.where(term.beam > 0, term.beam, np.inf)
