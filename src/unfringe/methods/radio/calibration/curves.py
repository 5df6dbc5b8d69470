"""The flux of a point in each integration or channel, and whether that is really the sky's.

A source that varies does so on every baseline alike, and leaves the rest of the sky alone. Errors
of gain do neither, which tells them apart.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison, Request
from unfringe.methods.radio.measurement.predictor import ApparentSky
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.sky.model import Variation
from unfringe.methods.radio.sky.variations import host_of
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array
from unfringe.operators.points import PLACE, source_visibilities

#: A bin of such a source keeps its own flux from this many deviations on.
_KEPT = 3.0
#: A source is resolved if the longer half of the baselines see under this part of what the rest do.
_RESOLVED = 0.7


class _Sums(NamedTuple):
    """For one point with unit visibilities e, the residuals r, and the rest of the model m.

    Attributes:
        stations: Σ w·Re(e*r) and Σ w|e|², by bin and station.
        bins: Σ w·Re(m*r), Σ w·Re(m*e), Σ w|m|², Σ w|r|² and the number of real data; and the two
            sums of `stations` on the longer baselines.
        slopes: By bin, the descent and the curvature of the misfit for a move of a unit of flux.
    """

    stations: Array
    bins: Array
    slopes: Array


class _CurveGatherer:
    """The sums of each variation of a sky, given its host's flux and the median baseline."""

    def __init__(
        self,
        sky: ApparentSky,
        hosts: list[float],
        middle: float,
        flat: bool,
        equation: MeasurementEquation,
    ) -> None:
        assert equation.intervals
        self._points, self._grid, self._hosts = sky.variations, sky.grid, hosts
        self._equation, self._middle, self._flat = equation, middle, flat
        self._stations = equation.intervals.stations
        self.sums: list[_Sums] | None = None

    def _of(self, block: Comparison, one: Variation, spectrum: Array, host: float) -> _Sums:
        data, grid, count = block.data, self._grid, len(one.starts)
        w = np.zeros(len(data)) if data.w is None or self._flat else data.w
        uvwt = data.u, data.v, w, self._equation.log_frequency(data)
        unit, bins = source_visibilities(one.point, grid, spectrum, uvwt), one.bins(data)
        residual, rest = block.values - block.model, block.model - (host + one.flux[bins]) * unit
        seen, power = block.weight * unit.conj() * residual, block.weight * np.abs(unit) ** 2
        assert data.stations is not None
        cells = bins[:, None] * len(self._stations) + np.searchsorted(self._stations, data.stations)
        stations = [
            np.bincount(cells.ravel(), k.repeat(2), count * len(self._stations))
            for k in (seen.real, power)
        ]
        far, weighted = np.hypot(data.u, data.v) > self._middle, block.weight * rest.conj()
        others = (weighted * k for k in (residual, unit, rest))
        columns = (
            *others,
            block.weight * np.abs(residual) ** 2,
            2 * (block.weight > 0),
            far * seen,
            far * power,
        )
        down, across = 2 * np.pi * grid.pixel * np.array([data.v, -data.u])
        slopes = (
            (-seen.imag * k for k in (down, across)),
            (power * a * b for a in (down, across) for b in (down, across)),
        )
        by_bin = (
            np.array([np.bincount(bins, k.real, count) for k in some])
            for some in (columns, (*slopes[0], *slopes[1]))
        )
        return _Sums(np.reshape(stations, (2, count, -1)), *by_bin)

    def add(self, block: Comparison) -> None:
        sums = [
            self._of(block, *point, host)
            for point, host in zip(self._points, self._hosts, strict=True)
        ]
        self.sums = add(self.sums, sums)


class Fitted(NamedTuple):
    """A variation, the deviations by which it stands out, and whether it is resolved."""

    variation: Variation
    evidence: float
    resolved: bool
    change: float


def _errors(sums: _Sums, change: Array, variance: float) -> Array:
    """Those of each bin's flux: the noise, and any more that the stations' scatter shows."""
    cross, power = sums.stations
    total, seen = power.sum(axis=1, keepdims=True) / 2, power > 0
    counts = np.maximum(seen.sum(axis=1), 3)
    shifts = (change[:, None] * power - cross) / np.maximum(total - power, 1e-9 * total + 1e-300)
    jackknife = np.sum(shifts**2, axis=1) * (counts - 1) / counts
    weight = np.maximum(total[:, 0], 1e-300)
    left = (sums.bins[3] - change**2 * weight) / np.maximum(sums.bins[4], 1)
    thermal = np.maximum(left, variance) / weight
    # Noise on single baselines comes out twice as large in a jackknife over the stations.
    excess = np.maximum(jackknife - 3 * thermal, 0)
    return np.sqrt(thermal + np.maximum(excess, np.median(excess[total[:, 0] > 0])))


def _is_gain(sums: _Sums, change: Array, host: float, variance: float) -> bool:
    """Whether the rest of the sky varies with the source, as it would for a gain that all share."""
    cross, overlap, power = sums.bins[:3]
    weight = np.maximum(sums.stations[1].sum(axis=1) / 2, 1e-300)
    cross, power = cross - overlap * change, np.maximum(power - overlap**2 / weight, 0)
    factor = change / host if host > 0 else 0 * change
    return bool(np.sum(2 * factor * cross - factor**2 * power) > _KEPT**2 * variance)


def _fitted(one: Variation, sums: _Sums, host: float, variance: float) -> Fitted:
    """One Gauss-Newton step on the flux in every bin and on the place."""
    cross, weight = sums.stations.sum(axis=2) / 2
    used, change = weight > 0, cross / np.maximum(weight, 1e-300)
    if not used.any():
        return Fitted(one, 0.0, False, 0.0)
    errors, flux = _errors(sums, change, variance), one.flux + change
    flux -= np.median(flux[used])  # which is left to a steady source
    heights = np.abs(flux) / errors * used
    flux *= heights > _KEPT
    curvature = (sums.slopes[2:] @ flux**2).reshape(2, 2)
    point, step = one.point.copy(), np.linalg.lstsq(curvature, sums.slopes[:2] @ flux)[0]
    point[0, PLACE] += np.clip(step, -0.5, 0.5)
    # What the longer and the shorter baselines would have of this variation.
    far, far_weight = sums.bins[5] + (flux - change) * sums.bins[6], sums.bins[6]
    outer, whole = flux @ far / (flux**2 @ far_weight or 1), flux**2 @ weight
    inner = (whole - flux @ far) / (whole - flux**2 @ far_weight or 1)
    doubt = 2 * (variance / (whole or 1)) ** 0.5
    resolved = outer < _RESOLVED * inner and inner - outer > _KEPT * doubt
    # A source cannot lose more than it has.
    sound = (one.flux.any() or not _is_gain(sums, flux, host, variance)) and host + flux[
        heights.argmax()
    ] > -_KEPT * errors[heights.argmax()]
    if one.axis == "frequency":  # a line departs from its continuum by more than an index could
        continuum = abs(host + sums.bins[1].sum() / weight.sum())
        sound &= np.abs(flux).max() > continuum * np.log(one.starts[-1] / one.starts[0])
    new = one._replace(point=point, flux=flux, errors=errors, shares=weight / weight.sum())
    moved = float((flux - one.flux) ** 2 @ weight + step @ curvature @ step) / variance
    return Fitted(new, float(heights.max()) * sound, bool(resolved), moved)


def refit(state: RadioState) -> list[Fitted]:
    """One pass over the data, in which no outlier is weighted down."""
    plan, equation, sample = state.term.plan, state.equation, state.term.plan.summary.sample
    middle, works = float(np.median(np.hypot(sample.u, sample.v))), []
    hosts = [host_of(state.sky, one, plan.uv_max)[1] for one in state.sky.variations]
    for field in plan.fields:
        sky = field.apparent(state.sky, equation)
        gatherer = partial(_CurveGatherer, sky, hosts, middle, field.imager.flat)
        request = Request(equation).gathering("curves", gatherer)
        works.append(field.over(partial(field.imager.gathered, sky, request)))
    sums = reduce(add, plan.workers.totals(works))["curves"]
    shared = {"time": plan.estimator.correlation.factor, "frequency": 1.0}
    return [
        _fitted(one, own, host, equation.variance * shared[one.axis])
        for one, own, host in zip(state.sky.variations, sums, hosts, strict=True)
    ]
