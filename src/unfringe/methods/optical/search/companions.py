"""The search for companions over the whole field, after CANDID (Gallenne et al. 2015).

One transform of the residuals gives the signal-to-noise ratio z of a faint point at every place.
Its peaks are then fitted exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import log_ndtr, ndtri_exp, stdtr

from unfringe.methods.optical.data.trust import softened
from unfringe.methods.optical.sky.parametric import BACKGROUND, Fit
from unfringe.model.component import Component
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.components import Source
from unfringe.operators.fourier import Nufft
from unfringe.operators.smearing import Smeared, nodes_for

#: The significance, corrected for the search, at which a companion is believed. At CANDID's 3σ,
#: one single star in 700 would get one even with ideal errors.
THRESHOLD = 4.0
#: The least and the greatest radius of the search, in finest fringes; the greatest bounds the time.
_RADII = (12, 128)
_SAMPLING = 3
#: Peaks that get a rough fit, and those of them that get a full one.
_PEAKS, _FINALISTS = 10, 3
#: The median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455
_LIMIT_RINGS, _LIMIT_SPOKES = 20, 24


class Detection(NamedTuple):
    """The best companion: the last source of `fit`.

    Attributes:
        significance: In σ, for a search of the whole field.
        rival: Another place that fits within 3σ, if there is one.
    """

    fit: Fit
    significance: float
    rival: Source | None = None


def _bandwidth(fit: Fit) -> Array:
    return fit.likelihood.bandwidth * fit.parametric.smeared


def reach(fit: Fit) -> float:
    """The radius at which a channel's width wipes out the fringe on the median baseline."""
    u, v, _ = fit.likelihood.points
    blur = float(np.median(np.hypot(u, v) * fit.likelihood.bandwidth)) * fit.parametric.fringe
    return float(np.clip(1 / max(blur, 1e-9), *_RADII)) * fit.parametric.fringe


def _map(fit: Fit) -> tuple[Grid, Array, Array]:
    """The grid of the search, z on it, and the error of a flux there."""
    (u, v, _), bandwidth, radius = fit.likelihood.points, _bandwidth(fit), reach(fit)
    pixel = fit.parametric.fringe / _SAMPLING
    grid = Grid((2 * int(radius / pixel) + 2,) * 2, pixel)
    gradient, weight = fit.likelihood.linearised(fit.values)
    blur = np.hypot(u, v) * bandwidth
    transform = Smeared(
        lambda factors: Nufft(grid, (u * factors).ravel(), (v * factors).ravel(), 1e-3),
        bandwidth,
        min(nodes_for(blur.max() * radius), 16),
    )
    # The mean of sinc² round a circle, to 10%.
    radii = np.linspace(0, grid.corner, 32)
    curvature = (1 + (np.pi * radii[:, None] * blur) ** 2 / 3) ** -0.5 @ weight / 2
    error = np.interp(grid.radius, radii, (curvature + 1e-30) ** -0.5)
    return grid, -transform.adjoint(gradient) * error, error


def _variance(fit: Fit, radii: Array) -> Array:
    """By how much the variance of z exceeds one at these radii.

    Errors of calibration are shared by many data, so χ² per datum understates it. They show as
    an excess of scatter in the map of the residuals.
    """
    grid, z, _ = _map(fit)
    ring = (grid.radius / fit.parametric.fringe).astype(int).ravel()
    sums, counts = (np.append(0, np.bincount(ring, w).cumsum()) for w in (z.ravel() ** 2, None))
    middle = np.minimum(radii, reach(fit)) / fit.parametric.fringe
    low = np.maximum(0.7 * middle - 1, 0).astype(int)
    high = np.minimum(1.3 * middle + 4, len(sums) - 1).astype(int)
    return np.maximum((sums[high] - sums[low]) / (counts[high] - counts[low]), max(fit.reduced, 1))


def _corrected(fit: Fit, z: Array | float) -> Array:
    """The significance of a peak of z somewhere in the field.

    Noise makes area·√det Λ·z·exp(−z²/2) / (2π)^(3/2) peaks that high, where Λ is the covariance
    of the map's gradient (Adler 1981).
    """
    baselines, weight = (
        np.stack(fit.likelihood.points[:2]),
        fit.likelihood.linearised(fit.values)[1],
    )
    moments = 4 * np.pi**2 * (baselines * weight) @ baselines.T / (weight.sum() + 1e-300)
    area = np.pi * reach(fit) ** 2 * np.sqrt(max(np.linalg.det(moments), 0))
    peaks = np.log(area / (2 * np.pi) ** 1.5 * np.maximum(z, 1) + 1e-300) - np.square(z) / 2
    return -ndtri_exp(np.minimum(np.logaddexp(peaks, log_ndtr(-z)), np.log(0.5)))


def _gaussian(t: Array | float, fit: Fit) -> Array:
    """The z that is as rare as Student's t. A spectrum counts for at most four data."""
    freedom = min(fit.freedom, 4 * len(np.unique(fit.likelihood.record)))
    far = np.sqrt(freedom * np.log1p(np.square(t) / freedom))  # where the probability underflows
    return np.where(far > 30, far, -ndtri_exp(np.log(stdtr(freedom, -t) + 1e-300)))


def with_background(fit: Fit) -> Fit:
    """The fit with a free background, which a smeared companion would otherwise stand in for."""
    if fit.parametric.find("background") is not None or "corrflux" in fit.likelihood.rows:
        return fit
    return fit.of(fit.parametric.adding(BACKGROUND)).solved()


def _peaks(fit: Fit, inner: float) -> tuple[list[Source], float]:
    """Points at the highest peaks of z that are clear of the sources, and the highest z."""
    grid, z, error = _map(fit)
    rows, columns = np.nonzero((z == maximum_filter(z, 3)) & (grid.radius < reach(fit)))
    east, north, height = grid.east[columns], grid.north[rows], z[rows, columns]
    for k, one in enumerate(fit.parametric.sources):
        clear = fit.parametric.fringe / 2 if k else inner
        height = height * (np.hypot(east - one.east, north - one.north) >= clear)
    total = sum(one.flux for one in fit.parametric.sources)
    share = np.clip(height * error[rows, columns], 1e-4, 0.45)
    # Aliases are as high as the true peak, so of equals the nearer comes first.
    nearness = 1 - 0.02 * np.log1p(np.hypot(east, north) / fit.parametric.fringe)
    points = [
        Source("point", total * share[k] / (1 - share[k]), 0, east[k], north[k])
        for k in np.argsort(-height * nearness)[:_PEAKS]
        if height[k] > 0
    ]
    return [one.freeing("flux", "east", "north") for one in points], float(height.max(initial=0))


def dirty_peaks(fit: Fit) -> list[tuple[float, float]]:
    """The places, east and north, that absolute phases favour most for a single point."""
    likelihood, rows = fit.likelihood, fit.likelihood.rows["visphi"]
    point, sign = likelihood.index[rows, 0], likelihood.power[rows, 0]
    u, v, _ = likelihood.points
    pixel = fit.parametric.fringe / _SAMPLING
    grid = Grid((2 * int(reach(fit) / pixel),) * 2, pixel)
    phasors = np.exp(1j * sign * likelihood.value[rows]) / (likelihood.sigma[rows] ** 2 + 0.01)
    dirty = Nufft(grid, u[point], v[point], 1e-3).adjoint(phasors)
    peaks = np.argsort(-(dirty * (dirty == maximum_filter(dirty, 3))).ravel())[:_FINALISTS]
    down, across = np.unravel_index(peaks, grid.shape)
    return list(zip(grid.east[across], grid.north[down], strict=True))


def _apart(one: Source, other: Source) -> float:
    return float(np.hypot(one.east - other.east, one.north - other.north))


def _tamed(fit: Fit) -> Fit:
    """The fit with no datum counting for more than 3σ of the median misfit.

    Or a few wild data, such as closure phases in a null, would buy themselves a companion.
    """
    likelihood = fit.likelihood
    squares = likelihood.squares(fit.values) + 1e-300
    most = 9 * max(np.median(squares) / _MEDIAN_SQUARE, 1)
    return replace(
        fit, likelihood=likelihood.altered(likelihood.weight * np.minimum(most / squares, 1))
    )


def _turned(point: Source) -> Source:
    return point._replace(east=-point.east, north=-point.north)


def _bright_trials(fit: Fit, points: list[Source], inner: float) -> list[Fit]:
    """Rough fits for a companion that is no small change. V² shows it best, but not its side."""
    soft = softened(fit.likelihood, 9, 0.15)
    rough = replace(fit, likelihood=soft)
    even = soft.altered((fit.likelihood.sigma**2 + 0.03**2) ** -1 * ~soft.is_phase)
    points = points + _peaks(rough, inner)[0] + _peaks(replace(fit, likelihood=even), inner)[0]

    total = sum(one.flux for one in fit.parametric.sources)
    ranked = []
    for point in points:
        fringe = point.visibilities(*soft.points[:2], _bandwidth(fit))[0]
        sides = ((point, fringe), (_turned(point), fringe.conj()))
        trials = (
            (soft((total * fit.values + flux * side) / (total + flux))[0], one._replace(flux=flux))
            for one, side in sides
            for flux in (point.flux, 0.1, 0.5)
        )
        ranked.append(min(trials))
    return [rough.of(fit.parametric.adding(one)).solved(6) for _, one in sorted(ranked)[:_PEAKS]]


def best_companion(
    whole: Fit, inner: float = 0.0, least: float = 0.0, bright: bool = True
) -> Detection | None:
    """The point that most improves the fit, no nearer to the first source than `inner`.

    None if there is no peak whose z, over the misfit, reaches `least`. With `bright`, a poor
    fit is taken as a sign that the companion may be a large part of the sky.
    """
    fit = _tamed(whole)
    points, height = _peaks(fit, inner)
    if not points or height < least * fit.reduced**0.5:
        return None
    trials = [fit.of(fit.parametric.adding(one)).solved(3) for one in points]
    trials = sorted(trials, key=lambda trial: trial.chi2)[:_FINALISTS]
    if bright and fit.reduced > 3:
        trials += sorted(_bright_trials(fit, points, inner), key=lambda one: one.chi2)[:_FINALISTS]
    trials = sorted(
        (fit.of(trial.parametric).solved(15) for trial in trials), key=lambda one: one.chi2
    )
    *others, last = trials[0].parametric.sources
    trials.append(fit.of(fit.parametric.having(*others, _turned(last))).solved(6))
    unit, first = min(trial.reduced for trial in trials), fit.parametric.sources[0]

    def cost(trial: Fit) -> float:
        """−2 log posterior, with separations spread evenly in their logarithm."""
        apart = _apart(trial.parametric.sources[-1], first) / fit.parametric.fringe
        return trial.chi2 / unit + 4 * np.log1p(apart)

    best = min(trials, key=cost)
    point = best.parametric.sources[-1]
    variance = _variance(best, np.array([np.hypot(point.east, point.north)]))[0]
    z = _gaussian(np.sqrt(max(fit.solved(5).chi2 - best.chi2, 0) / variance), best)
    rivals = (
        trial.parametric.sources[-1]
        for trial in sorted(trials, key=cost)
        if (cost(trial) - cost(best)) * unit < 9 * variance
        and _apart(trial.parametric.sources[-1], point) > fit.parametric.fringe / 2
    )
    return Detection(
        whole.of(best.parametric).solved(), float(_corrected(best, z)), next(rivals, None)
    )


def detection_limits(fit: Fit) -> Table:
    """On rings round the centre, the flux at which a further point would be found half the time.

    It is a fraction of the total, and allows for all that the other unknowns could absorb.
    """
    radii = np.geomspace(fit.parametric.fringe / 2, reach(fit), _LIMIT_RINGS)
    angles = np.arange(_LIMIT_SPOKES) * 2 * np.pi / _LIMIT_SPOKES
    (u, v, _), bandwidth = fit.likelihood.points, _bandwidth(fit).astype(np.float32)[:, None]
    along = (np.outer(u, np.sin(angles)) + np.outer(v, np.cos(angles))).astype(np.float32)
    others = np.linalg.qr(fit.jacobian())[0][: len(fit.likelihood.value)]
    errors = []
    for radius in radii.tolist():
        phase = 2 * np.pi * radius * along
        change = (np.cos(phase) - 1j * np.sin(phase)) * np.sinc(bandwidth * along * radius)
        columns = fit.likelihood.jacobian(fit.values, change - fit.values[:, None])
        power = np.square(columns).sum(axis=0) - np.square(others.T @ columns).sum(axis=0)
        errors.append(np.maximum(power, 1e-12) ** -0.5)
    ladder = np.geomspace(3, 300, 200)
    needed = np.interp(THRESHOLD, _corrected(fit, _gaussian(ladder, fit)), ladder)
    limit = needed * np.array(errors) * np.sqrt(_variance(fit, radii))[:, None]
    return {
        "separation_mas": radii.repeat(len(angles)) / MAS,
        "position_angle_deg": np.tile(np.degrees(angles), len(radii)),
        "flux": np.minimum(limit, 1).ravel(),
    }


def tell_of_search(
    components: list[Component],
    detections: list[Detection],
    limits: Table,
    job: Job,
    grid: Grid,
) -> list[Component]:
    """Record the search; returns the components, the companions with their significance."""
    components = list(components)
    for number, found in enumerate(detections, 1):
        point = found.fit.parametric.sources[-1]
        apart = [
            np.hypot(c.east_mas - point.east / MAS, c.north_mas - point.north / MAS)
            for c in components
        ]
        one = components[k := int(np.argmin(apart))]
        components[k] = replace(one, more=one.more | {"significance": found.significance})
        outside = (
            Source("point", east=one.east_mas * MAS, north=one.north_mas * MAS).draw(grid).sum()
            < 0.99
        )
        job.choose(
            f"companion {number}",
            f"flux {one.flux:.3g} at {one.east_mas:.2f} mas east, {one.north_mas:.2f} mas north",
            f"{found.significance:.1f}σ, allowing for the search"
            + "; it lies outside the image" * bool(outside),
        )
        if rival := found.rival:
            job.warn(
                "ambiguous_companion",
                f"Companion {number} fits nearly as well at {rival.east / MAS:.2f} mas east, "
                f"{rival.north / MAS:.2f} mas north. More baselines or phases would decide.",
            )
    radius, limit = limits["separation_mas"].max(), 100 * np.median(limits["flux"])
    job.choose(
        "search",
        f"no {'further ' * bool(detections)}companion out to {radius:.3g} mas",
        f"the median limit at {THRESHOLD:g}σ is {limit:.2g}% of the flux",
    )
    return components
