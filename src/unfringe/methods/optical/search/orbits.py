"""Kepler's elements: first from each night's place by a search over periods, then from all data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unfringe.methods.optical.search.epochs import Night
from unfringe.methods.optical.search.models import RULED_OUT
from unfringe.methods.optical.sky.limits import Limit, within
from unfringe.methods.optical.sky.parametric import POSSIBLE, Fit
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array
from unfringe.operators.components import PLACE, Source
from unfringe.operators.kepler import Orbit, in_plane

#: Periods are sought from two days, which nightly data can still tell from its alias, to this many
#: times the span of the data. A step of the search turns the orbit by `_TURN` over that span.
_SHORTEST, _LONGEST, _TURN, _MOST_PERIODS = 2.0, 30.0, 0.05, 20_000
_ECCENTRICITIES, _PHASES, _TABLE = (0.05, 0.25, 0.45, 0.6, 0.75, 0.87), 20, 1000
#: Minima of the search that are fitted to the places, and those that are then fitted to the data.
_MINIMA, _FINALISTS = 16, 4
#: A night's place is good to no better than this part of a fringe, as the star moves meanwhile.
_BLUR = 0.01


def _periods(time: Array, limits: Sequence[Limit]) -> Array:
    span = np.ptp(time)
    low, high = next((o[2:] for o in limits if o.name == "period"), (-np.inf, np.inf))
    high = high if np.isfinite(high) else max(_LONGEST * span, 2 * low)
    low = low if np.isfinite(low) else min(_SHORTEST, high / 2)
    count = int(min((1 / low - 1 / high) * span / _TURN + 1, _MOST_PERIODS))
    return 1 / np.linspace(1 / high, 1 / low, count)


def _linear(flat: Array, place: Array) -> Array:
    """For each row of places in the orbit's plane: the power that it explains, and its two axes."""
    x, y = flat.real, flat.imag
    xx, xy, yy = (x * x).sum(axis=1) + 1e-9, (x * y).sum(axis=1), (y * y).sum(axis=1) + 1e-9
    along, across, area = x @ place, y @ place, xx * yy - xy**2
    first, second = (yy * along - xy * across) / area, (xx * across - xy * along) / area
    return np.array([(first * along.conj() + second * across.conj()).real, first, second])


def _search(time: Array, place: Array, limits: Sequence[Limit]) -> list[Orbit]:
    """The best orbit near each of the best periods. With the timing known, the rest is linear."""
    periods, middle = _periods(time, limits), float(time.mean())
    turns = (time - middle) / periods[:, None]
    best, timing = np.zeros((3, len(periods)), complex), np.zeros((len(periods), 2))
    for eccentricity in _ECCENTRICITIES:
        table = in_plane(np.arange(_TABLE) / _TABLE, *np.array([1, eccentricity, 0]))
        for phase in np.arange(_PHASES) / _PHASES - 0.5:
            found = _linear(table[np.rint((turns - phase) * _TABLE).astype(int) % _TABLE], place)
            better = found[0].real > best[0].real
            best[:, better], timing[better] = found[:, better], (eccentricity, phase)
    explained, padded = best[0].real, np.pad(best[0].real, 1)
    peaks = np.flatnonzero((explained >= padded[2:]) & (explained >= padded[:-2]))
    timings = np.column_stack([periods, timing[:, 0], middle + timing[:, 1] * periods])
    highest = peaks[np.argsort(-explained[peaks])[:_MINIMA]]
    return [Orbit.from_axes(timings[k].tolist(), *best[1:, k]) for k in highest]


def _nearest_allowed(orbit: Orbit, limits: Sequence[Limit]) -> Orbit:
    """Of the sets of elements that give the same places, the one nearest to the limits."""
    for one in limits:
        if one.name == "passage" and np.isfinite(one.low + one.high):
            turns = round(((one.low + one.high) / 2 - orbit.passage) / orbit.period)
            orbit = orbit._replace(passage=orbit.passage + turns * orbit.period)
    angles = [one for one in limits if one.name in ("node", "argument")]
    turns = int(orbit.node // np.pi)
    twins = (
        orbit._replace(node=orbit.node - k * np.pi, argument=orbit.argument - k * np.pi)
        for k in (turns, turns - 1)
    )

    def outside(twin: Orbit) -> float:
        values = np.array([getattr(twin, one.name) for one in angles])
        return sum(1 - np.cos(one.clip(x) - x) for one, x in zip(angles, values, strict=True))

    return min(twins, key=lambda twin: round(outside(twin), 6))


def _through(
    start: Orbit, time: Array, place: Array, error: Array, limits: Sequence[Limit]
) -> tuple[float, Orbit]:
    """χ² and the orbit that best passes through these places."""
    from scipy.optimize import least_squares

    source = Source("point", free=Orbit._fields, orbit=_nearest_allowed(start, limits))
    source = within(source, limits)
    names = [name for name in source.free if name in Orbit._fields]
    units = {"period": start.period, "passage": start.period, "axis": start.axis}
    origin, scale = (
        np.array([(source.value_of(n), units.get(n, 1)) for n in names]).reshape(-1, 2).T
    )
    ranges = POSSIBLE | {one.name: (one.low, one.high) for one in limits}
    ends = np.array([ranges.get(name, (-np.inf, np.inf)) for name in names]).reshape(-1, 2).T
    possible = np.array([POSSIBLE.get(name, (-np.inf, np.inf)) for name in names]).reshape(-1, 2).T
    ends = (np.clip(ends, *possible) - origin) / scale

    def orbit_at(offsets: Array) -> Orbit:
        orbit = source.changed(dict(zip(names, origin + scale * offsets, strict=True))).orbit
        assert orbit is not None
        return orbit

    def residuals(offsets: Array) -> Array:
        east, north = orbit_at(offsets).place(time)
        return ((north + 1j * east - place) / error).view(float)

    offsets = np.clip(0 * origin, *ends)
    if names:
        offsets = least_squares(residuals, offsets, bounds=ends, max_nfev=60).x
    return float(np.square(residuals(offsets)).sum()), _nearest_allowed(orbit_at(offsets), limits)


def _is_other(one: Orbit, other: Orbit, span: float) -> bool:
    """Whether their periods differ by a quarter of a turn over the span of the data."""
    return abs(span / one.period - span / other.period) > 0.25


def orbit_of(fit: Fit) -> Orbit:
    """That of its companion."""
    return next(one.orbit for one in fit.sources if one.orbit)


def fit_orbit(moving: Fit, nights: list[Night]) -> tuple[Fit, Orbit | None]:
    """The fit of an orbit to all the data, and another orbit that fits as well, if there is one.

    Args:
        moving: The fit with a companion on each of the nights.
    """
    model, places = moving.parametric, [k for k, one in enumerate(moving.sources) if one.span]
    limits = [one for one in model.limits_of(model.slots[places[0]]) if one.name not in PLACE]
    free = len(Orbit._fields) - sum(o.low == o.high for o in limits if o.name in Orbit._fields)
    if 2 * len(nights) <= free or len(nights) < 2:
        raise UnfringeError(
            f"{moving.likelihood.data.observation.name}: {len(nights)} night(s) cannot fix {free} "
            "elements of an orbit; add nights, --fix some elements, or use --model binary --epochs"
        )
    draws = [moving.parametric, *moving.draws(50, np.random.default_rng(0))]
    seen = np.array(
        [[one.sources[k].north + 1j * one.sources[k].east for k in places] for one in draws]
    )
    time, place = np.array([night.date for night in nights]), seen[0]
    error, sure = np.hypot(seen.std(axis=0), _BLUR * model.fringe), [night.sure for night in nights]
    if 2 * sum(sure) > free + 1:
        time, place, error = time[sure], place[sure], error[sure]
    ranked = sorted(
        _through(one, time, place, error, limits) for one in _search(time, place, limits)
    )
    close = [one for chi2, one in ranked if chi2 < 2 * ranked[0][0] + 4 * RULED_OUT]
    close = [close[0], *sorted(close[1:], reverse=True)][:_FINALISTS]  # then the longest periods
    flux = float(np.median([moving.sources[k].flux for k in places]))
    point = Source("point", flux, free=("flux", *Orbit._fields))
    base = model.without(*places)
    fits = [moving.of(base.adding(point._replace(orbit=one))).solved() for one in close]
    best = min(fits, key=lambda one: one.chi2)
    others = [f for f in fits if _is_other(orbit_of(f), orbit_of(best), np.ptp(time))]
    alike = [best, *(one for one in others if best.gain(one) < RULED_OUT)]
    best, *rivals = sorted(alike, key=lambda one: -orbit_of(one).period)
    return best, orbit_of(rivals[0]) if rivals else None


def nightly_near(orbit: Fit, nights: list[Night]) -> Fit:
    """The fit with a free companion on each night, starting from its place on the orbit."""
    k = next(k for k, one in enumerate(orbit.sources) if one.orbit)
    points = (
        orbit.sources[k]
        .at(night.date)
        ._replace(orbit=None, span=night.span, free=("flux", "east", "north"))
        for night in nights
    )
    return replace(orbit, parametric=orbit.parametric.without(k).adding(*points)).solved()
