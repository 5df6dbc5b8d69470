"""χ² of amplitudes, closure phases and their kin, as a function of the visibilities."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unfringe.likelihoods.correlated import detrending, whitening
from unfringe.likelihoods.noise import Modes
from unfringe.model.optical import PHASES, POWERS, OpticalData
from unfringe.model.types import Array
from unfringe.operators.compiled import kernel

_MODULUS, _PHASE, _LOGARITHM = 0, 1, 2
_LEGS = 4
#: How far a total flux may stray from the largest amplitude; set on the EHT's M87 data.
_FLUX_SLACK = 0.15
_TINY = 1e-30


class Points(NamedTuple):
    """The distinct spatial frequencies of a data set, each in one half of the plane."""

    u: Array
    v: Array
    wavelength: Array


def distinct_points(
    u: Array, v: Array, wavelength: Array, resolution: float, time: Array | None = None
) -> tuple[Points, Array, Array]:
    """The distinct points, and for each input its index and −1 if it is the mirror image.

    Baselines closer than about `resolution` wavelengths count as one, unless their `time`
    differs.
    """
    sign = np.where((u < 0) | ((u == 0) & (v < 0)), -1, 1)
    u, v = sign * u, sign * v
    keys = [np.rint(u / resolution), np.rint(v / resolution), wavelength]
    keys += [] if time is None else [time]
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


def _wrapped(phase: Array) -> Array:
    return (phase + np.pi) % (2 * np.pi) - np.pi


class ClosureLikelihood:
    """−2 log likelihood: Gaussian for amplitudes, and von Mises, 2(1 − cos Δ)/σ², for phases.

    Data with correlated errors, and differential phases, add ‖Mr‖², where r are their residuals
    over σ, and M whitens them and takes an offset and a delay out of each differential spectrum.

    The total flux of each channel, which scales "corrflux", takes its best value in every call.
    It is drawn towards the largest amplitude measured, or a smooth halo that no baseline sees
    could grow without end.

    Args:
        resolution: Baselines closer than this many wavelengths are evaluated once.
        chromatic: Whether visibilities at one (u, v) may differ with wavelength.
        timed: Whether they may differ with time.

    Attributes:
        points: Where the model's visibilities are wanted, and `bandwidth` is Δλ/λ there.
        time: The date of each point, if `timed`.
        core: A phasor is V / √(|V|² + core²). That rounds off the singularity of the phase at
            V = 0, which would otherwise trap any descent that has to move a null.
        rows: The span of each observable in `value`, `sigma`, `length`, `wavelength` and `record`.
        channels: The wavelengths of `totals`.
    """

    def __init__(
        self, data: OpticalData, resolution: float, chromatic: bool = True, timed: bool = False
    ) -> None:
        parts, joined = data.observables, data.column
        self.data, self.modes = data, Modes(data)
        self.value, self.sigma, self.length = joined("value"), joined("sigma"), joined("length")
        self.wavelength, self.record = joined("wavelength"), joined("record")
        counts = np.concatenate([np.full(len(one), one.u.shape[1]) for one in parts.values()])
        waves = self.wavelength.repeat(counts) * chromatic
        time = np.nan_to_num(joined("time")).repeat(counts) if timed else None
        self.points, index, sign = distinct_points(*data.baselines, waves, resolution, time)
        self.time = None if time is None else time[np.unique(index, return_index=True)[1]]
        self.bandwidth = np.bincount(index, joined("band").repeat(counts)) / np.bincount(index)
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
        self.is_phase, self.core = self.form == _PHASE, _core(data)
        self._whitening, self._correlated = whitening(joined("label"), data.correlations)
        self._damping: Array | None = None
        self._set(self.value, 1 / self.sigma**2)
        self.channels = np.zeros(0)
        if (fluxes := parts.get("corrflux")) is not None:
            waves = fluxes.wavelength * (not data.radio)
            self.channels, self._channel = np.unique(waves, return_inverse=True)
            sizes = (np.abs(fluxes.value[waves == wave]) for wave in self.channels)
            self._largest = np.array([np.quantile(one, 0.99) for one in sizes]) + _TINY
            self._stiffness = (_FLUX_SLACK * self._largest) ** -2 / len(self.channels)

    def _set(self, value: Array, weight: Array) -> None:
        self.value, self.weight = value, weight
        self.count = int(np.count_nonzero(weight))
        self._target = np.where(self.is_phase, np.exp(1j * value), value)
        self._coupled, self._trends = self._correlated | (self._damping is not None), None
        if rows := self.rows.get("visdphi"):
            self._coupled[rows] = True
            self._trends = detrending(self.record, self.wavelength, weight, rows)

    def altered(
        self, weight: Array | None = None, value: Array | None = None, correlated: bool = True
    ) -> "ClosureLikelihood":
        """A copy with other weights (zero leaves a datum out), values, or independent errors."""
        other = copy.copy(self)
        if not correlated:
            other._whitening, other._correlated = None, np.zeros(len(self.value), bool)
            other._damping = None
        other._set(
            self.value if value is None else value, self.weight if weight is None else weight
        )
        return other

    def damped(self, factors: Array) -> "ClosureLikelihood":
        """A copy in which each of `modes` counts for less, by these factors."""
        other = copy.copy(self)
        other._damping = factors if (factors < 1).any() else None
        other._set(self.value, self.weight)
        return other

    def totals(self, values: Array) -> Array:
        """The flux of each channel that best scales these unit-flux visibilities to "corrflux"."""
        rows = self.rows["corrflux"]
        size = np.abs(values[self.index[rows, 0]])
        weighted = self.weight[rows] * size
        overlap = np.bincount(self._channel, weighted * self.value[rows])
        power = np.bincount(self._channel, weighted * size)
        best = (overlap + self._stiffness * self._largest) / (power + self._stiffness)
        return np.maximum(best, 1e-3 * self._largest)

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The misfit, and its derivatives by the real and imaginary parts as one number each."""
        target, weight, total = self._target, self.weight, 0.0
        if (rows := self.rows.get("corrflux")) is not None:
            flux, target, weight = self.totals(values), target.copy(), weight.copy()
            each = flux[self._channel] if len(flux) > 1 else float(flux[0])
            target[rows] *= 1 / each
            weight[rows] *= each**2
            total = float(self._stiffness @ (flux - self._largest) ** 2)
        coupled = self._coupled.any()
        gradient = np.empty(len(values), complex)
        weight = weight * ~self._coupled if coupled else weight
        arguments = self.index, self.power, self.form, target, weight, self.core
        total += _misfit(np.ascontiguousarray(values, complex), *arguments, gradient)
        if coupled:
            model = self._model(values)
            residuals = self._mixed(self._difference(model)) * self._coupled
            total += residuals @ residuals
            gradient += 2 * (self._unmixed(residuals) @ self._slopes(values, model)).conj()
        return total, gradient

    def _model(self, values: Array) -> Array:
        logarithm = (self.power * np.log(np.abs(values) + _TINY)[self.index]).sum(axis=1)
        phase = (self.power * np.angle(values)[self.index]).sum(axis=1)
        model = np.where(self.is_phase, phase, logarithm)
        np.exp(model, model, where=self.form == _MODULUS)
        if "corrflux" in self.rows:
            model[self.rows["corrflux"]] *= self.totals(values)[self._channel]
        return model

    def _difference(self, model: Array) -> Array:
        """Model minus data. Phases are wrapped, and differential ones unwrapped along spectra."""
        difference = model - self.value
        difference = np.where(self.is_phase, _wrapped(difference), difference)
        if rows := self.rows.get("visdphi"):
            difference[rows] = np.cumsum(_wrapped(np.diff(difference[rows], prepend=0)))
        return difference

    def _detrended(self, residuals: Array) -> Array:
        trends = self._trends
        return residuals if trends is None else residuals - trends.T @ (trends @ residuals)

    def _mixed(self, differences: Array) -> Array:
        """M·differences / σ, for a vector or for columns."""
        residuals = self._detrended((differences.T * np.sqrt(self.weight)).T)
        if self._whitening is not None:
            residuals = ((self._whitening @ residuals).T * (self.weight > 0)).T
        return self._damped(residuals)

    def _damped(self, residuals: Array) -> Array:
        return residuals if self._damping is None else self.modes.filtered(residuals, self._damping)

    def _unmixed(self, residuals: Array) -> Array:
        """The transpose of `_mixed`."""
        residuals = self._damped(residuals)
        if self._whitening is not None:
            residuals = (residuals * (self.weight > 0)) @ self._whitening
        return self._detrended(residuals) * np.sqrt(self.weight)

    def _slopes(self, values: Array, model: Array) -> Any:
        """The sparse C for which a change of the model is Re(C·dV)."""
        factor = np.where(self.is_phase, -1j, np.where(self.form == _MODULUS, model, 1))
        inverse = values.conj() / (np.abs(values) ** 2 + _TINY)
        cells = factor[:, None] * self.power * inverse[self.index]
        starts = np.arange(0, cells.size + 1, _LEGS)
        shape = len(model), len(values)
        return sparse.csr_array((cells.ravel(), self.index.ravel(), starts), shape)

    def residuals(self, values: Array) -> Array:
        """(Model − data) / σ, made independent."""
        return self._mixed(self._difference(self._model(values)))

    def jacobian(self, values: Array, changes: Array) -> Array:
        """How `residuals` follow each column of changes of the visibilities."""
        model = self._model(values)
        columns = (self._slopes(values, model) @ changes).real
        if rows := self.rows.get("corrflux"):  # the totals follow too
            weighted = self.weight[rows] * model[rows]
            sums = sparse.csr_array((weighted, (self._channel, np.arange(len(weighted)))))
            stiffness = sums @ model[rows] + self._stiffness * self.totals(values) ** 2
            shares = (sums @ columns[rows]) / stiffness[:, None]
            columns[rows] -= model[rows, None] * shares[self._channel]
        return self._mixed(columns)

    def linearised(self, values: Array) -> tuple[Array, Array]:
        """At each point, half the gradient of ‖residuals‖², and the weight of the data there."""
        slopes = self._slopes(values, self._model(values))
        gradient = (self._unmixed(self.residuals(values)) @ slopes).conj()
        weights = np.abs(slopes.data) ** 2 * self.weight.repeat(_LEGS)
        return gradient, np.bincount(self.index.ravel(), weights, len(values))

    def predict(self, values: Array) -> Array:
        """The model of every datum. Phases are put on the turn nearest the measured value."""
        difference = self._difference(self._model(values))
        if self._trends is not None:
            trends = detrending(self.record, self.wavelength, self.sigma**-2, self.rows["visdphi"])
            difference -= self.sigma * (trends.T @ (trends @ (difference / self.sigma)))
        return self.value + difference

    def squares(self, values: Array) -> Array:
        """The χ² of every datum by its own error bar, whatever its weight."""
        residuals = (self.predict(values) - self.value) / self.sigma
        return (residuals if self._whitening is None else self._whitening @ residuals) ** 2

    def noise(self, generator: np.random.Generator, factors: Array | None = None) -> Array:
        """A draw of the errors; as stated, or with these factors on each of `modes`."""
        draw = generator.standard_normal(len(self.value))
        draw = draw if factors is None else self.modes.filtered(draw, factors)
        if self._whitening is not None:
            from scipy.sparse.linalg import spsolve

            draw = spsolve(self._whitening.tocsc(), draw)
        return self.sigma * draw
