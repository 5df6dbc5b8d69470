"""The update of compact sources that vary in time, or that show a line.

A source that varies does so on every baseline alike, and leaves the rest of the sky alone. Errors
of gain do neither, which tells them apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.flashes import BinImager, binning, peaks
from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.field_term import FieldTerm
from unfringe.methods.radio.measurement.passes import Comparison, Request
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.sky.model import SkyModel, Variation, shifted
from unfringe.methods.radio.sky.variations import host_of
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, INDEX, PLACE, no_sources, source_visibilities

#: The chance that noise alone gives a false one in a run.
_FALSE_ALARM = 0.003
#: A bin of such a source keeps its own flux from this many deviations on.
_KEPT = 3.0
#: The most new sources at once, none under this part of the plainest; and the most in all.
_MOST_NEW, _RANGE, _MOST = 6, 0.3, 40
#: The passes that place a new source.
_STEPS = 3
#: A source is resolved if the longer half of the baselines see under this part of what the rest do.
_RESOLVED = 0.7
#: The record of the frequency of a line that is not compact.
EXTENDED_LINE = "extended_line"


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
    def __init__(
        self, field: FieldTerm, state: RadioState, middle: float, equation: MeasurementEquation
    ) -> None:
        assert equation.intervals
        self._field, self._equation, self._middle = field, equation, middle
        self._stations, sky = equation.intervals.stations, state.sky.within(field.window)
        self._points = field.imager.predictor(
            SkyModel(sky.extended, variations=sky.variations), equation.index
        ).variations
        self._hosts = [host_of(state.sky, one, field.uv_max)[1] for one in state.sky.variations]
        self.sums: list[_Sums] | None = None

    def _of(self, block: Comparison, one: Variation, spectrum: Array, host: float) -> _Sums:
        data, grid, count = block.data, self._field.placement.grid, len(one.starts)
        w = np.zeros(len(data)) if data.w is None or self._field.imager.flat else data.w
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


class _Fitted(NamedTuple):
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


def _fitted(one: Variation, sums: _Sums, host: float, variance: float) -> _Fitted:
    """One Gauss-Newton step on the flux in every bin and on the place."""
    cross, weight = sums.stations.sum(axis=2) / 2
    used, change = weight > 0, cross / np.maximum(weight, 1e-300)
    if not used.any():
        return _Fitted(one, 0.0, False, 0.0)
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
    return _Fitted(new, float(heights.max()) * sound, bool(resolved), moved)


def _refit(state: RadioState) -> list[_Fitted]:
    """One pass over the data, in which no outlier is weighted down."""
    plan, equation, sample = state.term.plan, state.equation, state.term.plan.summary.sample
    middle, works = float(np.median(np.hypot(sample.u, sample.v))), []
    for field in plan.fields:
        request = Request(equation).gathering(
            "curves", partial(_CurveGatherer, field, state, middle)
        )
        works.append(
            field.over(partial(field.imager.gathered, field.apparent(state.sky, equation), request))
        )
    sums, fitted = reduce(add, plan.workers.totals(works))["curves"], []
    for one, own in zip(state.sky.variations, sums, strict=True):
        shared = plan.estimator.correlation.factor if one.axis == "time" else 1
        host = host_of(state.sky, one, plan.uv_max)[1]
        fitted.append(_fitted(one, own, host, equation.variance * shared))
    return fitted


def _flashes(state: RadioState, look: Look) -> Iterator[tuple[float, Variation]]:
    """The extreme of the image of each integration and each channel, with its height."""
    plan, equation, sample = state.term.plan, state.equation, state.term.plan.summary.sample
    assert equation.intervals
    values, weight = equation.correct(sample)
    squares = weight * np.abs(values - np.asarray(look.found.probe)[: len(sample)]) ** 2
    axes = {"time": equation.intervals.slots, "frequency": plan.summary.frequencies}
    pixels = sum(int(np.prod(one.placement.grid.shape)) for one in plan.fields)
    bins = [binning(*one, sample, squares, pixels) for one in axes.items() if len(one[1]) > 2]
    for field in plan.fields if (bins := [one for one in bins if one.images.max() >= 0]) else ():
        request = Request(equation).gathering("images", partial(BinImager, field.imager, bins))
        work = field.over(
            partial(field.imager.gathered, field.apparent(state.sky, equation), request)
        )
        for one, images in zip(bins, plan.workers.total(work)["images"], strict=True):
            for *place, height in peaks(*images):
                point, zeros = no_sources(1), np.zeros(len(one.starts))
                point[0, FLUX], point[0, PLACE], point[0, INDEX] = 1, place, equation.index
                yield (
                    abs(height),
                    Variation(
                        shifted(point, field.window, +1), one.axis, one.starts, zeros, zeros, zeros
                    ),
                )


def _threshold(state: RadioState) -> float:
    """The height that noise reaches with the chance of a false alarm, anywhere in the search."""
    assert state.equation.intervals
    bins = len(state.equation.intervals.slots) + len(state.term.plan.summary.frequencies)
    return float(np.sqrt(2 * np.log(bins * state.sky.extended.size / 10 / _FALSE_ALARM)))


def _candidates(state: RadioState, look: Look) -> list[Variation]:
    """The plainest flashes that lie apart. One on a compact source takes its place and index."""
    flashes = sorted(_flashes(state, look), key=lambda one: -one[0])
    known, uv_max, new = state.sky.variations, state.term.plan.uv_max, list[Variation]()
    for height, one in flashes:
        if height < max(_threshold(state), _RANGE * flashes[0][0]) or len(new) == _MOST_NEW:
            break
        if (row := host_of(state.sky, one, uv_max)[0]) is not None:
            one.point[0, [*range(PLACE.start, PLACE.stop), INDEX]] = state.sky.sources[
                row, [*range(PLACE.start, PLACE.stop), INDEX]
            ]
        apart = (
            np.linalg.norm((one.point - other.point)[0, PLACE])
            for other in (*known, *new)
            if other.axis == one.axis
        )
        new += [one] if min(apart, default=np.inf) * uv_max > 1 else []
    return new[: _MOST - len(known)]


def _described(variations: tuple[Variation, ...]) -> tuple[str, str]:
    times = sum(one.axis == "time" for one in variations)
    counts = {"with a light curve": times, "with a spectrum": len(variations) - times}
    said = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return said, "their residuals focus to a point in single integrations or channels"


@dataclass(frozen=True)
class Variability:
    """It runs before anything is flagged or goes into the gains.

    Attributes:
        fallen: The search is made again once the misfit has fallen to this part.
    """

    fallen: float = 0.7

    def request(self, state: RadioState, request: Request) -> Request:
        return request

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        old, new, misfit = state.sky.variations, list[Variation](), look.found.misfit
        if look.stale:
            return None
        if misfit < self.fallen * state.records.get("searched", np.inf):
            new, state = _candidates(state, look), state.with_records(searched=np.array(misfit))
        fitted, trial, chance = [], state.with_sky(variations=(*old, *new)), _threshold(state)
        for step in range(_STEPS if new else 1):
            if not trial.sky.variations:
                break
            fitted = [
                one
                for one in _refit(trial)
                if one.evidence > chance * (1 if step or not new else 0.7)
            ]
            if wide := [
                one for one in fitted if one.resolved and one.variation.axis == "frequency"
            ]:
                line = wide[0].variation
                state = state.with_records(
                    **{EXTENDED_LINE: line.starts[np.abs(line.flux).argmax()]}
                )
            fitted = [one for one in fitted if not one.resolved]
            trial = trial.with_sky(variations=tuple(one.variation for one in fitted))
        kept, more = trial.sky.variations, len(trial.sky.variations) > len(old)
        change, excess = sum(one.change for one in fitted), misfit - state.term.bound
        grown = state.with_sky(variations=kept)
        return Proposal(
            grown.with_records(searched=None) if more else grown,
            state.with_sky(variations=()),
            evidence=max((one.evidence for one in fitted), default=0.0),
            chance=chance,
            matters=more or change > chance**2,
            explains=more or change * state.equation.variance > max(excess / 2, chance**2),
            name="variable sources",
            described=partial(_described, kept),
        )
