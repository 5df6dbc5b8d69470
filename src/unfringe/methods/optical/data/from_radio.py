"""Amplitudes, closure phases and closure amplitudes from uncalibrated visibilities."""

from itertools import combinations

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.optical import Observable, OpticalData
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

#: Errors that do not close, as a fraction of each visibility (EHT Collaboration 2019, paper III).
NON_CLOSING = 0.02
#: Least gain error of a station, and its ratio to the jitter from one scan to the next.
_LEAST_GAIN_ERROR, _JITTERS = 0.1, 4.0
_AVERAGES = (600.0, 120.0, 30.0, 0.0)  # seconds
_SCAN_GAP = 60.0

#: A closure quantity: the stations of each leg, in order.
Loop = tuple[tuple[int, int], ...]


def _average(data: Visibilities, seconds: float) -> tuple[Visibilities, Array, float]:
    """Means over each baseline and averaging interval, the interval of each, and the coherence."""
    assert data.time is not None and data.stations is not None and data.frequency is not None
    moments, moment = np.unique(np.rint(data.time * 86400 * 10) / 10, return_inverse=True)
    began = np.maximum.accumulate(
        np.where(np.diff(moments, prepend=-np.inf) > _SCAN_GAP, moments, -np.inf)
    )
    interval = (began + (moments - began) // seconds * seconds if seconds else moments)[moment]
    band = (
        np.floor(np.log(data.frequency / data.frequency.min()) / 0.005)
        if seconds
        else data.frequency
    )
    flip = np.where(data.stations[:, 0] > data.stations[:, 1], -1, 1)
    keys = np.column_stack([interval, band, np.sort(data.stations, axis=1)])
    groups, group = np.unique(keys, axis=0, return_inverse=True)
    weight = data.weight
    total = np.bincount(group, weight)

    def mean(values: Array) -> Array:
        return np.bincount(group, weight * values) / total

    values = mean(data.values.real) + 1j * mean(flip * data.values.imag)
    power = mean(np.abs(data.values) ** 2 - 2 / weight)
    strong = power * total / np.bincount(group) > 25
    kept = (np.abs(values[strong]) ** 2 - 2 / total[strong]) / power[strong]
    means = Visibilities(
        mean(flip * data.u),
        mean(flip * data.v),
        values,
        total**-0.5,
        None,
        mean(data.frequency),
        mean(data.time),
        groups[:, 2:],
    )
    intervals = np.unique(groups[:, :2], axis=0, return_inverse=True)[1]
    return means, intervals, float(np.median(kept)) if kept.size else 1.0


def _gain_errors(stations: Array, size: Array) -> Array:
    """Deviation of the log amplitude gain of each station, from data in order of time.

    A station that jitters on even its steadiest baseline is pointing badly, and then its gain
    is also too low throughout, by more than the jitter shows.
    """
    jitter = np.full(stations.max() + 1, np.inf)
    pairs, pair = np.unique(stations, axis=0, return_inverse=True)
    for index, both in enumerate(pairs):
        steps = np.abs(np.diff(np.log(size[pair == index])))
        if len(steps) > 2:
            jitter[both] = np.minimum(jitter[both], np.median(steps))
    return np.clip(_JITTERS * jitter, _LEAST_GAIN_ERROR, 1)


def _independent(loops: list[Loop], error: dict[tuple[int, int], float], phase: bool) -> list[Loop]:
    """A largest set of loops none of which follows from the others, best measured first."""
    column = {pair: index for index, pair in enumerate(error)}
    loops = [loop for loop in loops if all(tuple(sorted(leg)) in error for leg in loop)]
    loops.sort(key=lambda loop: sum(error[min(leg), max(leg)] ** 2 for leg in loop))
    basis: Array = np.zeros((len(error), len(error)))
    kept: list[Loop] = []
    for loop in loops:
        row: Array = np.zeros(len(error))
        for position, (a, b) in enumerate(loop):
            row[column[min(a, b), max(a, b)]] = np.sign(b - a) if phase else 1 - 2 * (position > 1)
        row -= (basis[: len(kept)] @ row) @ basis[: len(kept)]
        if row @ row > 1e-9:
            basis[len(kept)] = row / np.linalg.norm(row)
            kept.append(loop)
    return kept


def _loops(error: dict[tuple[int, int], float]) -> tuple[list[Loop], list[Loop]]:
    """Triangles and quadrangles of one interval. Each has all but two stations among the best."""
    quality: dict[int, float] = {}
    for pair, one in error.items():
        for station in pair:
            quality[station] = quality.get(station, 0) + 1 / one
    best = sorted(quality, key=lambda station: -quality[station])[:4]
    pairs = list(combinations(quality, 2))
    threes = {tuple(sorted({a, *pair})) for a in best for pair in pairs}
    fours = {tuple(sorted({*two, *pair})) for two in combinations(best, 2) for pair in pairs}
    triangles: list[Loop] = [
        ((a, b), (b, c), (c, a)) for a, b, c in sorted(t for t in threes if len(t) == 3)
    ]
    quadrangles: list[Loop] = []
    for a, b, c, d in sorted(four for four in fours if len(four) == 4):
        pairings = [((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))]
        quadrangles += [over + under for over, under in combinations(pairings, 2)]
    strong = {pair: one for pair, one in error.items() if one < 0.4}  # or the logarithm is biased
    return _independent(triangles, error, True), _independent(quadrangles, strong, False)


def _observable(
    data: Visibilities, rows: Array, signs: Array, value: Array, sigma: Array
) -> Observable:
    assert data.time is not None and data.stations is not None and data.frequency is not None
    first, record = rows[:, 0], np.arange(len(rows))
    return Observable(
        data.u[rows] * signs,
        data.v[rows] * signs,
        LIGHT_SPEED / data.frequency[first],
        value,
        sigma,
        data.time[first],
        data.stations[first],
        record,
        np.full(len(rows), "radio", object),
    )


def closure_quantities(data: Visibilities, job: Job) -> OpticalData:
    """Average as long as the phases hold still, then form independent closure quantities."""
    if data.time is None or data.stations is None or data.frequency is None:
        raise UnfringeError(
            f"{data.observation.name}: closure quantities need the time and stations of each "
            "visibility, which a table lacks; give UVFITS or a Measurement Set"
        )
    observation, lengths = data.observation, np.hypot(data.u, data.v)
    far = lengths >= shortest_useful(lengths)
    if not far.all():
        job.choose(
            "baselines",
            f"{(~far).sum()} values within one site left out",
            "they see flux far outside the field",
        )
    for seconds in _AVERAGES:
        means, intervals, coherence = _average(data.take(far), seconds)
        if coherence > 0.97:
            break
    job.choose(
        "averaging",
        f"up to {seconds:g} s" if seconds else "none",
        "the longest that keeps 97% of the power",
    )
    assert means.sigma is not None and means.stations is not None
    size = np.sqrt(np.maximum(np.abs(means.values) ** 2 - means.sigma**2, 0.01 * means.sigma**2))
    relative = np.hypot(means.sigma / size, NON_CLOSING)
    legs: tuple[list[list[tuple[int, int]]], ...] = ([], [])
    for rows in np.split(np.arange(len(means)), np.flatnonzero(np.diff(intervals)) + 1):
        row_of = {
            (int(a), int(b)): int(row)
            for row, (a, b) in zip(rows, means.stations[rows], strict=True)
        }
        for found, loops in zip(
            legs, _loops({pair: relative[row] for pair, row in row_of.items()}), strict=True
        ):
            found += [
                [(row_of[min(a, b), max(a, b)], 1 if a < b else -1) for a, b in loop]
                for loop in loops
            ]
    if not legs[0]:
        raise UnfringeError(
            f"{observation.name}: no three stations observe together, so there is no closure "
            "phase; use --method sara"
        )
    rows = np.arange(len(means))[:, None]
    gains = _gain_errors(means.stations, size)[means.stations]
    job.choose(
        "error floors",
        f"{NON_CLOSING:.0%} on closure legs, {gains.min():.0%} to {gains.max():.0%} on "
        "station gains",
        "the gains' from their jitter",
    )
    gain_error = np.expm1(np.linalg.norm(gains, axis=1))
    observables = {
        "corrflux": _observable(
            means, rows, np.ones_like(rows), size, np.hypot(means.sigma, gain_error * size)
        )
    }
    for kind, found in zip(("t3phi", "logcamp"), legs, strict=True):
        if found:
            rows, signs = np.moveaxis(np.array(found), -1, 0)
            phase = np.angle(np.exp(1j * (np.angle(means.values)[rows] * signs).sum(axis=1)))
            value = phase if kind == "t3phi" else np.log(size[rows]) @ [1, 1, -1, -1]
            observables[kind] = _observable(
                means, rows, signs, value, np.linalg.norm(relative[rows], axis=1)
            )
    return OpticalData(observables, observation=observation, radio=True)
