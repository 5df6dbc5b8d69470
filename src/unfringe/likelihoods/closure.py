"""χ² of amplitudes, closure phases and their kin, as a function of the visibilities."""

import copy
from typing import NamedTuple

import numpy as np

from unfringe.model.optical import PHASES, POWERS, OpticalData
from unfringe.model.types import Array
from unfringe.operators.compiled import kernel

_MODULUS, _PHASE, _LOGARITHM = 0, 1, 2
_LEGS = 4
_FLUX_SLACK = 0.15
_TINY = 1e-30


class Points(NamedTuple):
    """The distinct spatial frequencies of a data set, each in one half of the plane."""

    u: Array
    v: Array
    wavelength: Array


def distinct_points(
    u: Array, v: Array, wavelength: Array, resolution: float
) -> tuple[Points, Array, Array]:
    """The distinct points, and for each input its index and −1 if it is the mirror image.

    Baselines closer than about `resolution` wavelengths count as one.
    """
    sign = np.where((u < 0) | ((u == 0) & (v < 0)), -1, 1)
    u, v = sign * u, sign * v
    keys = np.rint(u / resolution), np.rint(v / resolution), wavelength
    order = np.lexsort(keys)
    new = np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], axis=0)
    index = np.empty(len(u), int)
    index[order] = np.cumsum(new) - 1
    mean_u, mean_v = (np.bincount(index, axis) / np.bincount(index) for axis in (u, v))
    return Points(mean_u, mean_v, wavelength[order][new]), index, sign


@kernel
def _misfit(
    values: Array,
    index: Array,
    power: Array,
    form: Array,
    target: Array,
    weight: Array,
    core: float,
    out: Array,
) -> float:
    """Σ weight·residual², and its gradient in `out`. A power of zero ends a datum's legs."""
    square = values.real**2 + values.imag**2 + _TINY
    size = np.sqrt(square)
    soft = 1 / np.sqrt(square + core**2)
    unit = values * soft
    out[:] = 0  # the derivatives by log|V| and by arg V, as the two parts
    total = 0.0
    for i in range(len(form)):
        if weight[i] == 0:
            continue
        if form[i] == _PHASE:
            turn = target[i].conjugate()
            for leg in range(_LEGS):
                if power[i, leg]:
                    phasor = unit[index[i, leg]]
                    turn *= complex(phasor.real, phasor.imag * power[i, leg])
            total += weight[i] * ((1 - turn.real) ** 2 + turn.imag**2)
            slope = 2j * weight[i] * turn.imag
            radial = 2 * weight[i] * (turn.real**2 + turn.imag**2 - turn.real)
            for leg in range(_LEGS):
                if power[i, leg]:
                    out[index[i, leg]] += radial * (core * soft[index[i, leg]]) ** 2
        else:
            model = 1.0
            for leg in range(_LEGS):
                if power[i, leg] > 0:
                    model *= size[index[i, leg]] * (
                        size[index[i, leg]] if power[i, leg] == 2 else 1
                    )
                elif power[i, leg] < 0:
                    model /= size[index[i, leg]]
            linear = form[i] == _MODULUS
            residual = (model if linear else np.log(model)) - target[i].real
            total += weight[i] * residual**2
            slope = complex(2 * weight[i] * residual * (model if linear else 1.0))
        for leg in range(_LEGS):
            if power[i, leg]:
                out[index[i, leg]] += slope * power[i, leg]
    for k in range(len(out)):
        out[k] *= values[k] * (1 / square[k])
    return total


def _core(data: OpticalData) -> float:
    """A tenth of the faintest amplitudes measured, too small to bias their phases."""
    if (squares := data.observables.get("vis2")) is None:
        return 1e-3
    return 0.1 * float(np.quantile(np.maximum(squares.value, squares.sigma), 0.03)) ** 0.5


class ClosureLikelihood:
    """−2 log likelihood: Gaussian for amplitudes, and von Mises, 2(1 − cos Δ)/σ², for phases.

    The total flux that scales "corrflux" takes its best value in every call. It is drawn towards
    the largest amplitude measured, or a smooth halo that no baseline sees could grow without end.

    Args:
        resolution: Baselines closer than this many wavelengths are evaluated once.
        chromatic: Whether visibilities at one (u, v) may differ with wavelength.

    Attributes:
        points: Where the model's visibilities are wanted.
        core: A phasor is V / √(|V|² + core²). That rounds off the singularity of the phase at
            V = 0, which would otherwise trap any descent that has to move a null.
        rows: The span of each observable in `value`, `sigma`, `length` and `record`.
    """

    def __init__(self, data: OpticalData, resolution: float, chromatic: bool = True) -> None:
        parts = data.observables
        waves = np.concatenate(
            [np.repeat(one.wavelength, one.u.shape[1]) for one in parts.values()]
        )
        self.points, index, sign = distinct_points(*data.baselines, waves * chromatic, resolution)
        self.index = np.zeros((len(data), _LEGS), np.int32)
        self.power = np.zeros((len(data), _LEGS), np.int8)
        self.form = np.zeros(len(data), np.int8)
        self.rows: dict[str, slice] = {}
        row = leg = 0
        for kind, one in parts.items():
            self.rows[kind] = rows = slice(row, row + len(one))
            legs, count = slice(leg, leg + one.u.size), one.u.shape[1]
            self.index[rows, :count] = index[legs].reshape(-1, count)
            self.power[rows, :count] = (
                sign[legs].reshape(-1, count) if kind in PHASES else POWERS[kind]
            )
            self.form[rows] = (
                _PHASE if kind in PHASES else _LOGARITHM if kind == "logcamp" else _MODULUS
            )
            row, leg = rows.stop, legs.stop
        self.length = np.concatenate([one.length for one in parts.values()])
        self.record = np.concatenate([one.record for one in parts.values()])
        self.is_phase = self.form == _PHASE
        self.value, self.sigma = (
            np.concatenate([getattr(one, name) for one in parts.values()])
            for name in ("value", "sigma")
        )
        self._set(self.value, 1 / self.sigma**2)
        self.core = _core(data)
        if "corrflux" in parts:
            self._least_flux = float(np.quantile(np.abs(parts["corrflux"].value), 0.99)) + _TINY

    def _set(self, value: Array, weight: Array) -> None:
        self.value, self.weight = value, weight
        self.count = int(np.count_nonzero(weight))
        self._target = np.where(self.is_phase, np.exp(1j * value), value)

    def altered(
        self, weight: Array | None = None, value: Array | None = None
    ) -> "ClosureLikelihood":
        """A copy with other weights (zero leaves a datum out) or other measured values."""
        other = copy.copy(self)
        other._set(
            self.value if value is None else value, self.weight if weight is None else weight
        )
        return other

    def total_flux(self, values: Array) -> float:
        """The flux that best scales these unit-flux visibilities to "corrflux"; 1 if none."""
        if (rows := self.rows.get("corrflux")) is None:
            return 1.0
        size, weight = np.abs(values[self.index[rows, 0]]), self.weight[rows]
        pull = (_FLUX_SLACK * self._least_flux) ** -2
        overlap = (weight * size) @ self.value[rows] + pull * self._least_flux
        return max(float(overlap / ((weight * size) @ size + pull)), 1e-3 * self._least_flux)

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The misfit, and its derivatives by the real and imaginary parts as one number each."""
        target, weight, excess = self._target, self.weight, 0.0
        if (rows := self.rows.get("corrflux")) is not None:
            flux, target, weight = self.total_flux(values), target.copy(), weight.copy()
            target[rows] /= flux
            weight[rows] *= flux**2
            excess = ((flux / self._least_flux - 1) / _FLUX_SLACK) ** 2
        gradient = np.empty(len(values), complex)
        arguments = self.index, self.power, self.form, target, weight, self.core
        return excess + _misfit(
            np.ascontiguousarray(values, complex), *arguments, gradient
        ), gradient

    def predict(self, values: Array) -> Array:
        """The model of every datum. Phases are put on the turn nearest the measured value."""
        legs = values[self.index]
        logarithm = (self.power * np.log(np.abs(legs) + _TINY)).sum(axis=1)
        phase = (self.power * np.angle(legs)).sum(axis=1)
        nearest = self.value + (phase - self.value + np.pi) % (2 * np.pi) - np.pi
        model = np.choose(
            self.form, [np.exp(logarithm * (self.form == _MODULUS)), nearest, logarithm]
        )
        if "corrflux" in self.rows:
            model[self.rows["corrflux"]] *= self.total_flux(values)
        return model

    def squares(self, values: Array) -> Array:
        """The χ² of every datum, with phase differences wrapped."""
        return ((self.predict(values) - self.value) / self.sigma) ** 2
