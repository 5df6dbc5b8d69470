"""Finding the best sources of given kinds, and the outline of a sky that guides its image."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data.trust import likelihood_of, softened, thinned, usual_field
from unfringe.methods.optical.search.companions import (
    Detection,
    best_companion,
    dirty_peaks,
    with_background,
)
from unfringe.methods.optical.sky.limits import BACKGROUND_SLOT
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.operators.components import Source
from unfringe.operators.profiles import LIMB_LAWS, PROFILES

#: First values: a Sun-like limb in the near infrared, and a ring's width over its diameter.
_LIMB, _WIDTH = 0.2, 0.25
#: What each kind has besides its size.
_EXTRAS: dict[str, tuple[str, ...]] = {
    "ring": ("width",),
    "limb": ("limb",),
    "limb-linear": ("limb",),
}
_EXTRAS |= dict.fromkeys(("limb-quadratic", "limb-sqrt"), ("limb", "second_limb"))
#: A spectrograph's line spread can be several channels wide; widths are tried in this ratio.
_WIDER, _WIDEST = 2**0.5, 8.0
#: χ² per datum up to which shapes describe a sky. Real errors are often too small by this much.
FAIR = 3.0
#: χ² per datum at which nothing more is wanted.
GOOD = 1.3
#: χ² per datum this high comes from a wrong model: calibration seldom errs by over 5σ.
WRONG = 30.0
#: χ² per datum beyond which no background or spectrum could make them do so.
_USELESS = 100.0
#: The part of χ² that a background must remove, as it also mends errors of calibration;
#: three times that if the model is wrong anyway.
_BACKGROUND_PART = 0.1
#: A companion wider than this part of the finest fringe loses 15% of its visibility.
_RESOLVED = 0.35
#: No star is flatter than 2/3, which it reaches as it breaks up; this leaves room for the errors.
_FLATTEST = 0.4
#: Finest fringes across the least field that the pixels can be given.
_ROOM = 8
MOST_COMPANIONS = 4
#: The most data that a search for shapes uses; what it finds is then fitted to all.
MOST_DATA = 8000
#: No peak of z below this can become significant.
HOPELESS = 4.0


def frame_of(data: OpticalData, settings: Settings) -> ParametricModel:
    """Pixels alone, with the scales of these data."""
    middle = float(np.sqrt(data.wavelengths[0] * data.wavelengths[-1]))
    return ParametricModel(
        wavelength=middle, fringe=data.fringe, smearing=float(settings.smearing is not False)
    )


def _sizes(fit: Fit, count: int) -> Array:
    lengths = fit.likelihood.length
    widest = 1 / np.quantile(lengths[lengths > 0], 0.02)
    return np.geomspace(
        fit.parametric.fringe / 10, max(2 * widest, 3 * fit.parametric.fringe), count
    )


def _source(kind: str, size: float, flux: float = 1.0) -> Source:
    if kind not in PROFILES:
        return Source(kind, flux)
    extras = _EXTRAS.get(kind, ())
    limb, width = _LIMB * ("limb" in extras), _WIDTH * size * ("width" in extras)
    return Source(kind, flux, size=size, limb=limb, width=width, free=("size", *extras))


def _best(fit: Fit, models: Iterable[ParametricModel], tries: int) -> Fit:
    """The best fit that the most promising models lead to. They have no phases of their own."""
    soft = softened(fit.likelihood, 9, 0.1)
    rough = replace(fit, likelihood=soft.altered(soft.weight * ~soft.is_phase))
    ranked = sorted(map(rough.of, models), key=lambda one: one.chi2)[:tries]
    ranked = sorted((one.solved(8) for one in ranked), key=lambda one: one.chi2)
    close = [one for one in ranked[:3] if one is ranked[0] or 1.001 < one.chi2 / ranked[0].chi2 < 2]
    return min((fit.of(one.parametric).solved(20) for one in close), key=lambda one: one.chi2)


def first_source(frame: ParametricModel, likelihood: ClosureLikelihood, kind: str) -> Fit:
    """The best source of this kind alone. With absolute phases, its place is fitted too."""
    fit = Fit(frame.having(Source("point")), likelihood)
    if kind in PROFILES:
        fit = _best(fit, (frame.having(_source(kind, size)) for size in _sizes(fit, 40)), 2)
    if "visphi" in likelihood.rows:
        alone = fit.parametric.sources[0].freeing("east", "north")
        places = dirty_peaks(fit)
        placed = (frame.having(alone._replace(east=east, north=north)) for east, north in places)
        fit = min((fit.of(one).solved(15) for one in placed), key=lambda one: one.chi2)
    return fit


def add_concentric(fit: Fit, kind: str) -> Fit:
    """The best fit with one more source, centred on the first, whose size is found anew."""
    first, *others = fit.parametric.sources
    sizes = _sizes(fit, 16) if kind in PROFILES else np.zeros(1)
    factors = (0.1, 0.4, 1, 1.6, 3) if first.size else (1,)
    models = (
        fit.parametric.having(
            first._replace(size=first.size * factor, width=first.width * factor),
            *others,
            _source(kind, size, flux)._replace(east=first.east, north=first.north).freeing("flux"),
        )
        for size, flux, factor in product(sizes, (0.15, 0.5, 1.5, 5), factors)
    )
    return _best(fit, models, 8)


def resolved(fit: Fit, k: int, kind: str) -> Fit:
    """The best fit with the point in place k turned into a source of this kind."""
    point = fit.parametric.sources[k]
    sources = (_source(kind, part * fit.parametric.fringe, point.flux) for part in (0.3, 1.0))
    placed = (
        one._replace(east=point.east, north=point.north).freeing(*point.free) for one in sources
    )
    return min(
        (fit.of(fit.parametric.changing(k, one)).solved() for one in placed), key=lambda f: f.chi2
    )


def flattened(fit: Fit, k: int, again: bool = False) -> Fit:
    """The best fit with the source in place k flattened; if it is already, only `again`."""
    source = fit.sources[k]
    if not again and (source.axis_ratio < 1 or {"tilt", "tilt_east"} & set(source.free)):
        return fit
    source = source.freeing("tilt_east", "tilt_north")
    if source.kind in LIMB_LAWS and source.size > fit.parametric.fringe:
        # A round fit may have matched the wrong nulls, and phases that jump there give no way down.
        forms = product(
            source.size * np.geomspace(0.5, 1.5, 12), (0.45, 0.7), np.arange(6) * np.pi / 6
        )
        source = source._replace(limb=_LIMB * bool(source.limb))
        named = (dict(zip(("size", "tilt", "tilt_angle"), one, strict=True)) for one in forms)
        return _best(fit, (fit.parametric.changing(k, source.changed(one)) for one in named), 3)
    starts = (
        source.changed({"size": 1.15 * source.size, "tilt": 0.7, "tilt_angle": angle})
        for angle in np.radians([0, 60, 120])
    )
    trials = (fit.of(fit.parametric.changing(k, one)).solved(8) for one in starts)
    return min(trials, key=lambda one: one.chi2).solved()


def skewed(fit: Fit, k: int, again: bool = False) -> Fit:
    """The best fit with the ring in place k brighter on one side; if it is, only `again`."""
    source = fit.sources[k]
    if not again and (source.value_of("skew") or not fit.likelihood.is_phase.any()):
        return fit
    source = source.freeing("skew_east", "skew_north")
    starts = (source.changed({"skew": 0.3, "skew_angle": a}) for a in np.radians([0, 120, 240]))
    trials = (fit.of(fit.parametric.changing(k, one)).solved(8) for one in starts)
    return min(trials, key=lambda one: one.chi2).solved()


def settle_flattening(fit: Fit, k: int) -> Fit:
    """The fit with the source in place k flattened, if that earns its place.

    A disc as thin as a needle only stands in for something else, such as a close pair.
    """
    flat = flattened(fit, k)
    needle = flat.sources[k].kind in LIMB_LAWS and flat.sources[k].axis_ratio < _FLATTEST
    return flat if flat.earns(fit) and not needle else fit


def smoothest(fit: Fit) -> Fit:
    """The fit with its first source darkened and flattened, as far as that earns its place."""
    first = fit.sources[0]
    if first.kind == "disc" and first.size > fit.parametric.fringe:
        limb = fit.of(fit.parametric.changing(0, first._replace(kind="limb").freeing("limb")))
        fit = limb if (limb := limb.solved(6)).earns(fit) else fit
    return settle_flattening(fit, 0) if first.kind in PROFILES else fit


def brightest_first(fit: Fit) -> Fit:
    """A pair with its brighter star at the centre, where the fringes are tracked."""
    first, last = fit.parametric.sources[0], fit.parametric.sources[-1]
    if last.flux <= first.flux or "visphi" in fit.likelihood.rows:
        return fit
    between = (
        one._replace(
            flux=one.flux / last.flux, east=one.east - last.east, north=one.north - last.north
        )
        if one.placed
        else one._replace(flux=one.flux / last.flux)
        for one in fit.parametric.sources[1:-1]
    )
    swapped = last._replace(flux=1 / last.flux, east=-last.east, north=-last.north)
    other = fit.of(fit.parametric.having(first, *between, swapped)).solved()
    return other if other.chi2 < fit.chi2 + 9 * fit.reduced else fit


def settle_smearing(fit: Fit, asked: bool | None) -> Fit:
    """Smeared over EFF_BAND, unless sharp fringes or a wider channel fit better.

    Some files give only a nominal width, and others that of a pixel, not of the line spread.
    """
    if asked is not None or not any(one.placed for one in fit.sources):
        return fit

    def over(width: float) -> Fit:
        other = fit.of(replace(fit.parametric, smearing=width))
        return fit if width == fit.parametric.smearing else other.solved()

    stated = best = over(1.0)
    while best.parametric.smearing * _WIDER < _WIDEST:
        if not (wider := over(best.parametric.smearing * _WIDER)).chi2 < best.chi2 - best.reduced:
            break
        best = wider
    best = over(0.0) if best is stated else best
    return best if best.earns(stated) else stated


def settle_background(fit: Fit, asked: bool | None) -> Fit:
    """The fit with a background if it is asked for or earns its place, and else without."""
    if fit.parametric.limits_of(BACKGROUND_SLOT):
        return with_background(fit)
    k = fit.parametric.find("background")
    sources = (one for one in fit.parametric.sources if one.kind != "background")
    without = fit if k is None else fit.of(fit.parametric.having(*sources)).solved()
    if asked is False:
        return without
    fit = with_background(fit)
    if (k := fit.parametric.find("background")) is not None and fit.parametric.sources[k].flux > 0:
        fit = settle_index(fit, k)
    part = _BACKGROUND_PART * (1 if fit.reduced < FAIR else 3)
    return fit if asked or fit.earns(without, part) else without


def settle_index(fit: Fit, k: int) -> Fit:
    """The fit with a spectral index for the source in place k, if that earns its place."""
    if (
        fit.sources[k].span
        or "index" in fit.sources[k].free
        or not np.ptp(fit.likelihood.wavelength)
    ):
        return fit
    chromatic = fit.of(
        fit.parametric.changing(k, fit.parametric.sources[k].freeing("index"))
    ).solved()
    return chromatic if chromatic.earns(fit) else fit


class Outline(NamedTuple):
    """A sky as one shape, a background and companions.

    Attributes:
        fit: All of that; None if it was not sought.
        kept: The sources that stay exact beside the image, with fluxes relative to it.
        detections: One for each companion among those.
        complete: Whether it fits within the errors. Then it measures those sources better than
            an image can, and they are held.
    """

    fit: Fit | None
    kept: ParametricModel
    detections: tuple[Detection, ...] = ()
    complete: bool = False

    @property
    def noise(self) -> float:
        """χ² per datum of the noise alone, if the shapes have shown it; else zero."""
        return self.fit.reduced if self.fit and self.complete else 0.0

    @property
    def field(self) -> float:
        """A field with ample room for the first source."""
        assert self.fit is not None
        first = self.fit.parametric.sources[0]
        offset = 2.4 * np.hypot(first.east, first.north)
        return max(4 * first.size, 10 * self.fit.parametric.fringe) + offset


def _plausible(fit: Fit) -> bool:
    """Whether its misfit could be errors that are too small, or are shared along the spectra."""
    spectra = len(fit.likelihood.value) > 2 * len(np.unique(fit.likelihood.record))
    shared = spectra and fit.reduced < WRONG and min(fit.excess, fit.noise.white) < FAIR / 2
    return fit.reduced < FAIR or shared


def _explains(fit: Fit, paired: bool) -> bool:
    """Whether it fits to the noise; or all but so, for unresolved stars, which hide no detail."""
    if fit.reduced < 1 + 4 * (2 / fit.freedom) ** 0.5:
        return fit.reduced < FAIR * fit.noise.white  # or the error bars are too large to tell
    return (
        paired and fit.sources[0].size < fit.parametric.fringe * 2 * _RESOLVED and _plausible(fit)
    )


def _exact(found: Detection, before: Fit, field: float) -> Detection | None:
    """The companion, if it is not merely the best that a point can do for a complex sky."""
    fit, fringe = brightest_first(found.fit), found.fit.parametric.fringe
    first, point = fit.parametric.sources[0], fit.parametric.sources[-1]
    outside = max(abs(point.east), abs(point.north)) > 0.45 * field
    apart = np.hypot(point.east - first.east, point.north - first.north)
    if apart < (first.size + fringe) / 2 or not (_plausible(fit) or fit.chi2 < 0.7 * before.chi2):
        return None
    wide = resolved(fit, len(fit.parametric.sources) - 1, "disc")
    size = wide.parametric.sources[-1].size
    if size < _RESOLVED * fringe or (not wide.earns(fit) and (outside or _plausible(fit))):
        return found._replace(fit=fit)
    return found._replace(fit=wide) if outside and size < 2 * fringe else None


def wants_star(settings: Settings) -> bool:
    """Whether the user asked for a star."""
    return bool(settings.star or (settings.star is None and settings.star_index is not None))


def outline(data: OpticalData, job: Job) -> Outline:
    """What simple shapes say of the sky. Radio data get none unless companions are asked for."""
    settings, frame = job.settings, frame_of(data, job.settings)
    if data.radio and not settings.companions:
        return Outline(None, frame)
    job.report("outlining", 0)
    field = (
        max(job.shape) * job.pixel
        if job.shape and job.pixel
        else max(usual_field(data), _ROOM * data.fringe)
    )
    likelihood = likelihood_of(thinned(data, MOST_DATA))
    firsts = (first_source(frame, likelihood, kind) for kind in ("disc", "gaussian"))
    fits = [one if settings.background is False else with_background(one) for one in firsts]
    fit = min(fits, key=lambda one: one.chi2)
    if (k := fit.parametric.find("background")) and fit.parametric.sources[k].flux > 0:
        fit = settle_index(fit, k)
    steps: list[Detection] = []
    plain, refused = smoothest(fit), False
    fit = plain
    while settings.companions is not False and len(steps) < MOST_COMPANIONS:
        found = best_companion(fit, fit.parametric.sources[0].size / 2, HOPELESS)
        if not found or not found.believed:
            break
        moves = (
            np.hypot(a.east - b.east, a.north - b.north)
            for a, b in zip(fit.sources, found.fit.sources, strict=False)
        )
        if max(moves) > frame.fringe:
            break  # it has split an earlier companion in two
        if not (found := _exact(found, fit, field)):
            refused = True
            break
        fit = settle_smearing(found.fit, settings.smearing)
        fit = settle_index(fit, len(fit.parametric.sources) - 1)
        steps.append(found._replace(fit=fit))
    if not _plausible(fit) and fit.chi2 > 0.25 * plain.chi2:
        fit, steps = plain, []
    if not steps and fit.reduced > _USELESS and not settings.background:
        return Outline(fit, frame)
    fit = settle_background(fit, settings.background)
    trusted = fit.reduced < FAIR or settings.background
    others = [one for one in fit.parametric.sources[1:] if trusted or one.kind != "background"]
    complete = bool(others) and not refused and _explains(fit, bool(steps))
    complete = complete and not (wants_star(settings) or settings.cube)
    if complete or _plausible(fit):  # or the pixels would share a companion's light
        others = [one._replace(free=()) if complete or one.placed else one for one in others]
    return Outline(fit, fit.parametric.having(frame.sources[0], *others), tuple(steps), complete)
