"""The errors of gain that are left in the data: those of stations, and of single baselines.

They are slow, so they show in the residuals of a baseline over a part of the observation, long
before χ² feels them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.outliers import outlier_weights
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.selection import CLEARLY
from unfringe.model.types import Array
from unfringe.operators.fourier import Gridder

#: The observation is cut into this many spells, through each of which an error is steady.
_SPELLS = 3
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
    return (draws[0, numbers] + draws[1, numbers // _SPELLS]) / 2**0.5


def _weights(term: DataSum, model: Array) -> tuple[Array, Array]:
    """The residuals of the summary's sample, and their weights with outliers held down."""
    equation, sample = term.equation, term.plan.summary.sample
    values, weight = equation.correct(sample)
    if equation.flagging:
        squares = weight * np.abs(values - model) ** 2
        weight = weight * outlier_weights(sample, equation.intervals, squares, equation.variance)
    return values - model, weight


@dataclass(frozen=True, eq=False)
class LeftErrors:
    """Their sizes, and draws of them. They are measured on the summary's sample.

    Attributes:
        weighted: The model of each visibility, times the weight that it stands for.
        cells, turned: Its cell, which is one spell of one baseline; and whether it is reversed.
        keys, owners: For each cell, the number of that spell, and that of either station's.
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
        intervals, sample = term.equation.intervals, term.plan.summary.sample
        if not (intervals and (model := np.asarray(found.probe)[: len(sample)]).any()):
            return None
        (left, weight), (baselines, turned) = _weights(term, model), intervals.baselines(sample)
        spells = intervals.slot(sample) * _SPELLS // len(intervals.slots)
        keys, cells = np.unique(baselines * _SPELLS + spells, return_inverse=True)
        owners = intervals.pairs.T[keys // _SPELLS] * _SPELLS + (keys % _SPELLS)[:, None]
        products = (weighted := weight * model).conj() * left
        parts = np.abs(weighted * model), products.real, products.imag * (1 - 2 * turned)
        weights, real, imaginary = (np.bincount(cells, one) for one in parts)
        noise = term.equation.variance * term.plan.estimator.correlation.factor
        if not any(variances := _variances(weights, real + 1j * imaginary, owners, noise)):
            return None
        factors = term.plan.density_factors(sample)
        weighted *= factors * sum(term.gridded.weights) / (weight @ factors)
        return cls(term, weighted, cells, turned, keys, owners, variances)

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
