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
from unfringe.methods.optical.search.pairs import highest_peaks, pair_map
from unfringe.methods.optical.sky.limits import BACKGROUND_SLOT, nearest_place
from unfringe.methods.optical.sky.parametric import BACKGROUND, Fit
from unfringe.model.component import Component
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.components import Source
from unfringe.operators.fourier import Nufft
from unfringe.operators.smearing import Smeared, nodes_for

#: The significance, corrected for the search, at which a companion is believed. At CANDID's 3σ,
#: one single star in 700 would get one even with ideal errors.
THRESHOLD = 4.0
#: While the misfit is this many times that of the noise alone, a point may only hide some of it,
#: and needs this significance.
_EXPLAINED, _CLEARLY = 1.5, 6.0
#: The least and the greatest radius of the search, in finest fringes; the greatest bounds the time.
_RADII = (12, 128)
_SAMPLING = 3
#: Peaks that get a rough fit, and those of them that get a full one.
_PEAKS, _FINALISTS = 10, 3
#: The median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455
#: Peaks of the map of bright pairs that all the data then rank. Few baselines give many aliases.
_PAIRS = 40
#: A primary beside a bright companion starts no wider than this part of the finest fringe.
_COMPACT = 0.3
#: A bright companion leaves residuals of over this part of the visibility, or as many radians.
_LARGE = 0.03
#: Two fluxes that differ by less than this part are equal.
_EQUAL = 0.1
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

    @property
    def believed(self) -> bool:
        """Whether it is significant; and clearly so, if the model is wrong in some other way."""
        return self.significance >= (THRESHOLD if self.fit.excess < _EXPLAINED else _CLEARLY)

    def against(self, smooth: Fit) -> "Detection":
        """No more significant than its lead over a model that has no companion.

        That model pays for any parameters that it has in excess, as in Akaike's criterion.
        """
        excess = max(len(smooth.origin) - len(self.fit.origin), 0)
        z = np.sqrt(max(self.fit.gain(smooth) + 2 * excess, 0))
        return self._replace(significance=min(self.significance, float(_corrected(self.fit, z))))


def _bandwidth(fit: Fit) -> Array:
    return fit.likelihood.bandwidth * fit.parametric.smearing


def reach(fit: Fit) -> float:
    """The radius at which a channel's width wipes out the fringe on the median baseline."""
    if fit.parametric.radius:
        return fit.parametric.radius
    u, v, _ = fit.likelihood.points
    blur = float(np.median(np.hypot(u, v) * fit.likelihood.bandwidth)) * fit.parametric.fringe
    return float(np.clip(1 / max(blur, 1e-9), *_RADII)) * fit.parametric.fringe


def _grid(fit: Fit) -> Grid:
    pixel = fit.parametric.fringe / _SAMPLING
    side = 2 * int(reach(fit) / pixel) + 4
    require_memory(150.0 * side**2, "a search so wide", "lower --search, or bound the place")
    return Grid((side, side), pixel)


def _map(fit: Fit) -> tuple[Grid, Array, Array]:
    """The grid of the search, z on it, and the error of a flux there."""
    (u, v, _), bandwidth, radius, grid = (
        fit.likelihood.points,
        _bandwidth(fit),
        reach(fit),
        _grid(fit),
    )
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
    return -ndtri_exp(np.minimum(np.logaddexp(peaks, log_ndtr(-z)), np.log(0.5))) + 0.0


def _gaussian(t: Array | float, fit: Fit) -> Array:
    """The z that is as rare as Student's t. A spectrum counts for at most four data."""
    freedom = min(fit.freedom, 4 * len(np.unique(fit.likelihood.record)))
    far = np.sqrt(freedom * np.log1p(np.square(t) / freedom))  # where the probability underflows
    return np.where(far > 30, far, -ndtri_exp(np.log(stdtr(freedom, -t) + 1e-300)))


def with_background(fit: Fit) -> Fit:
    """The fit with a free background, which a smeared companion would otherwise stand in for."""
    fluxes = "corrflux" in fit.likelihood.rows and not fit.parametric.limits_of(BACKGROUND_SLOT)
    if fit.parametric.find("background") is not None or fluxes:
        return fit
    return fit.of(fit.parametric.adding(BACKGROUND)).solved()


def _allowed(fit: Fit, grid: Grid, inner: float) -> Array:
    """Where one more point may be: in reach, within its limits, and clear of the sources."""
    model, east, north = fit.parametric, grid.east, grid.north[:, None]
    allowed = grid.radius < reach(fit)
    if limits := model.limits_of(max(model.slots) + 1):
        nearest = nearest_place(east, north, limits)
        allowed &= np.hypot(nearest[0] - east, nearest[1] - north) < grid.pixel
    for k, one in enumerate(model.sources):
        if one.kind != "background":
            clear = model.fringe / 2 if k else inner
            allowed &= np.hypot(east - one.east, north - one.north) >= clear
    return allowed


def _point(flux: float, east: float, north: float) -> Source:
    return Source("point", flux, 0, east, north).freeing("flux", "east", "north")


def _peaks(fit: Fit, inner: float) -> tuple[list[Source], float]:
    """Points at the highest allowed peaks of z, and the highest z."""
    grid, z, error = _map(fit)
    allowed = _allowed(fit, grid, inner)
    # Aliases are as high as the true peak, so of equals the nearer comes first.
    nearness = 1 - 0.02 * np.log1p(grid.radius / fit.parametric.fringe)
    rows, columns = highest_peaks(allowed * np.maximum(z, 1e-9) * nearness, _PEAKS)
    share = np.clip((z * error)[rows, columns], 1e-4, 0.45)
    fluxes = fit.parametric.total * share / (1 - share)
    points = map(_point, fluxes, grid.east[columns], grid.north[rows])
    return list(points), float(z[rows, columns].max(initial=0))


def dirty_peaks(fit: Fit) -> list[tuple[float, float]]:
    """The places, east and north, that absolute phases favour most for a single point."""
    likelihood, rows = fit.likelihood, fit.likelihood.rows["visphi"]
    point, sign = likelihood.index[rows, 0], likelihood.power[rows, 0]
    u, v, _ = likelihood.points
    grid = _grid(fit)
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


def _rough_fits(rough: Fit, points: list[Source]) -> list[Fit]:
    """Short fits of the most promising points, each on its better side and at its best flux."""
    soft, total, ranked = rough.likelihood, rough.parametric.total, []
    for point in points:
        fringe = point.visibilities(*soft.points[:2], _bandwidth(rough))[0]
        sides = ((point, fringe), (_turned(point), fringe.conj()))
        trials = (
            (soft((total * rough.values + flux * side) / (total + flux))[0], flux, one[3:5])
            for one, side in sides
            for flux in (point.flux, 0.1, 0.5)
        )
        ranked.append(min(trials))
    starts = (_point(flux, *place) for _, flux, place in sorted(ranked)[:_PEAKS])
    return [rough.of(rough.parametric.adding(one)).solved(6) for one in starts]


def _bright_trials(fit: Fit, inner: float) -> list[Fit]:
    """The best rough fits for a companion that is no small change to the sky.

    It has made a lone first source seem too large, so that also starts again from a small one.
    """
    rough, model = replace(fit, likelihood=softened(fit.likelihood, 9, 0.15)), fit.parametric
    trials = _rough_fits(rough, _peaks(rough, inner)[0])
    grid = _grid(fit)
    gain, flux = pair_map(fit.likelihood, grid)
    if max(model.slots) == 0:
        first = model.sources[0]
        small = first._replace(size=min(first.size, _COMPACT * model.fringe))
        rough = rough.of(model.having(small, *(one._replace(flux=0) for one in model.sources[1:])))
    rows, columns = highest_peaks(gain * _allowed(rough, grid, 0), 2 * _PAIRS)
    pairs = map(_point, flux[rows, columns], grid.east[columns], grid.north[rows])
    unique = {(abs(one.east), one.east * one.north, abs(one.north)): one for one in pairs}
    trials += _rough_fits(rough, list(unique.values()))
    return _distinct(sorted(trials, key=lambda one: one.chi2))[:_FINALISTS]


def _distinct(trials: list[Fit]) -> list[Fit]:
    """The first at each place."""
    kept: list[Fit] = []
    for trial in trials:
        near = trial.parametric.fringe / _SAMPLING
        if all(_apart(trial.sources[-1], one.sources[-1]) > near for one in kept):
            kept.append(trial)
    return kept


def _is_rival(other: Source, best: Source, fringe: float) -> bool:
    """Whether it is another sky. The same pair with its stars swapped is not."""
    swapped = _apart(_turned(other), best) < fringe / 2 and abs(other.flux * best.flux - 1) < _EQUAL
    return _apart(other, best) > fringe / 2 and not swapped


def _candidates(fit: Fit, inner: float, least: float) -> list[Fit]:
    """Rough fits at the best peaks of z; none if no peak, over the misfit, reaches `least`."""
    points, height = _peaks(fit, inner)
    trials = (fit.of(fit.parametric.adding(one)).solved(3) for one in points)
    return (
        sorted(trials, key=lambda one: one.chi2)[:_FINALISTS]
        if height >= least * fit.reduced**0.5
        else []
    )


def best_companion(
    whole: Fit, inner: float = 0.0, least: float = 0.0, bright: bool = True
) -> Detection | None:
    """The point that most improves the fit, no nearer to the first source than `inner`.

    None if there is no peak whose z, over the misfit, reaches `least`. With `bright`, a poor
    fit is taken as a sign that the companion may be a large part of the sky.
    """
    tamed, soft = _tamed(whole), softened(whole.likelihood, 9, _LARGE)
    trials = _candidates(tamed, inner, least or -np.inf)
    if (tamed.noise.damping < 1).any():  # shared errors can hide a faint companion
        trials += _candidates(tamed.evened, inner, least or -np.inf)
    judge = tamed
    if bright and whole.reduced > 3 and soft(whole.values)[0] > soft.count:
        trials = (rough := _bright_trials(tamed, inner)) + trials
        judge = rough[0] if rough else tamed  # weights from a model so wrong would mislead
    if not (trials := _distinct(trials)):
        return None
    # A companion's own signal passes for shared errors, so those are measured with it in the model.
    closest = min((judge.of(one.parametric) for one in trials), key=lambda one: one.chi2)
    fit = _tamed(whole.of(closest.parametric).solved(10)).evened.of(whole.parametric)
    trials = sorted((fit.of(one.parametric).solved(15) for one in trials), key=lambda one: one.chi2)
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
    # The search may also have led the other sources out of a false minimum.
    alone = fit.of(best.parametric.without(len(fit.sources)))
    plain = min(fit.solved(5), alone.solved(8), key=lambda one: one.chi2)
    z = _gaussian(np.sqrt(max(plain.chi2 - best.chi2, 0) / variance), best)
    rivals = (
        trial.sources[-1]
        for trial in sorted(trials, key=cost)
        if (cost(trial) - cost(best)) * unit < 9 * variance
        and _is_rival(trial.sources[-1], point, fit.parametric.fringe)
    )
    found = Detection(best, float(_corrected(best, z)), next(rivals, None)).against(plain)
    return found._replace(fit=whole.of(best.parametric).solved())


def detection_limits(fit: Fit) -> Table:
    """On rings round the centre, the flux at which a further point would be found half the time.

    It is a fraction of the total, and allows for all that the other unknowns could absorb.
    """
    fit = fit.evened
    radii = np.geomspace(min(fit.parametric.fringe, reach(fit)) / 2, reach(fit), _LIMIT_RINGS)
    angles = np.arange(_LIMIT_SPOKES) * 2 * np.pi / _LIMIT_SPOKES
    (u, v, _), bandwidth = fit.likelihood.points, _bandwidth(fit).astype(np.float32)[:, None]
    along = (np.outer(u, np.sin(angles)) + np.outer(v, np.cos(angles))).astype(np.float32)
    others = np.linalg.qr(fit.jacobian)[0][: len(fit.likelihood.value)]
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
