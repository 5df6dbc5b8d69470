"""Finding the best parametric model of given kinds, and the outline of a sky that guides its image."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data.trust import likelihood_of, softened, thinned, usual_field
from unfringe.methods.optical.search.companions import (
    THRESHOLD,
    Detection,
    best_companion,
    dirty_peaks,
    with_background,
)
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.operators.components import PROFILES, Source

#: First values of `Source.shape`: a Sun-like limb in the near infrared, and a fairly thin ring.
_SHAPES = {"limb": 0.2, "ring": 0.25}
#: χ² per datum up to which shapes describe a sky. Real errors are often too small by this much.
FAIR = 3.0
#: χ² per datum beyond which no background or spectrum could make them do so.
_USELESS = 100.0
#: The part of χ² that a background must remove, as it also mends errors of calibration;
#: three times that if the model is wrong anyway.
_BACKGROUND_PART = 0.1
#: A companion wider than this part of the finest fringe loses 15% of its visibility.
_RESOLVED = 0.35
MOST_COMPANIONS = 4
#: The most data that a search for shapes uses; what it finds is then fitted to all.
MOST_DATA = 8000
#: No peak of z below this can become significant.
HOPELESS = 4.0


def frame_of(data: OpticalData, settings: Settings) -> ParametricModel:
    """Pixels alone, with the scales of these data."""
    middle = float(np.sqrt(data.wavelengths[0] * data.wavelengths[-1]))
    return ParametricModel(
        wavelength=middle, fringe=data.fringe, smeared=settings.smearing is not False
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
    free = ("size", "shape") if kind in _SHAPES else ("size",)
    return Source(kind, flux, size=size, shape=_SHAPES.get(kind, 0), free=free)


def _best(fit: Fit, models: Iterable[ParametricModel], tries: int) -> Fit:
    """The best fit that the most promising parametric models lead to. They have no phases of their own."""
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
            first._replace(size=first.size * factor),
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


def brightest_first(fit: Fit) -> Fit:
    """A pair with its brighter star at the centre, where the fringes are tracked."""
    first, last = fit.parametric.sources[0], fit.parametric.sources[-1]
    if last.flux <= first.flux or "visphi" in fit.likelihood.rows:
        return fit
    between = (
        one._replace(
            flux=one.flux / last.flux, east=one.east - last.east, north=one.north - last.north
        )
        if "east" in one.free
        else one._replace(flux=one.flux / last.flux)
        for one in fit.parametric.sources[1:-1]
    )
    swapped = last._replace(flux=1 / last.flux, east=-last.east, north=-last.north)
    other = fit.of(fit.parametric.having(first, *between, swapped)).solved()
    return other if other.chi2 < fit.chi2 + 9 * fit.reduced else fit


def settle_smearing(fit: Fit, asked: bool | None) -> Fit:
    """Smeared, unless sharp fringes fit better, as they do where EFF_BAND is only nominal."""
    if asked is not None or not any(one.east or one.north for one in fit.parametric.sources):
        return fit
    other = fit.of(replace(fit.parametric, smeared=not fit.parametric.smeared)).solved()
    smeared, sharp = (fit, other) if fit.parametric.smeared else (other, fit)
    return sharp if sharp.earns(smeared, 0) else smeared


def settle_background(fit: Fit, asked: bool | None) -> Fit:
    """The fit with a background if it is asked for or earns its place, and else without."""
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
    if "index" in fit.parametric.sources[k].free or not np.ptp(fit.likelihood.wavelength):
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


def _exact(found: Detection, before: Fit, field: float) -> Detection | None:
    """The companion, if it is not merely the best that a point can do for a complex sky."""
    fit, fringe = brightest_first(found.fit), found.fit.parametric.fringe
    first, point = fit.parametric.sources[0], fit.parametric.sources[-1]
    outside = max(abs(point.east), abs(point.north)) > 0.45 * field
    apart = np.hypot(point.east - first.east, point.north - first.north)
    if apart < (first.size + fringe) / 2 or not (
        fit.reduced < FAIR or fit.chi2 < 0.7 * before.chi2
    ):
        return None
    wide = resolved(fit, len(fit.parametric.sources) - 1, "disc")
    size = wide.parametric.sources[-1].size
    if size < _RESOLVED * fringe or (not wide.earns(fit) and (outside or fit.reduced < FAIR)):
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
    field = max(job.shape) * job.pixel if job.shape and job.pixel else usual_field(data)
    likelihood = likelihood_of(thinned(data, MOST_DATA))
    firsts = (first_source(frame, likelihood, kind) for kind in ("disc", "gaussian"))
    fits = [one if settings.background is False else with_background(one) for one in firsts]
    fit = min(fits, key=lambda one: one.chi2)
    if (k := fit.parametric.find("background")) and fit.parametric.sources[k].flux > 0:
        fit = settle_index(fit, k)
    if (first := fit.parametric.sources[0]).kind == "disc" and first.size > frame.fringe:
        limb = fit.of(fit.parametric.changing(0, first._replace(kind="limb").freeing("shape")))
        limb = limb.solved(6)
        fit = limb if limb.earns(fit) else fit
    steps: list[Detection] = []
    plain, refused = fit, False
    while settings.companions is not False and len(steps) < MOST_COMPANIONS:
        found = best_companion(fit, fit.parametric.sources[0].size / 2, HOPELESS)
        if not found or found.significance < THRESHOLD:
            break
        if not (found := _exact(found, fit, field)):
            refused = True
            break
        fit = settle_smearing(found.fit, settings.smearing)
        fit = settle_index(fit, len(fit.parametric.sources) - 1)
        steps.append(found._replace(fit=fit))
    if fit.reduced > FAIR and fit.chi2 > 0.25 * plain.chi2:
        fit, steps = plain, []
    if not steps and fit.reduced > _USELESS and not settings.background:
        return Outline(fit, frame)
    fit = settle_background(fit, settings.background)
    trusted = fit.reduced < FAIR or settings.background
    others = [one for one in fit.parametric.sources[1:] if trusted or one.kind != "background"]
    complete = bool(others) and not refused and fit.reduced < 1 + 4 * (2 / fit.freedom) ** 0.5
    if complete := complete and not (wants_star(settings) or settings.cube):
        others = [one._replace(free=()) for one in others]
    return Outline(fit, fit.parametric.having(frame.sources[0], *others), tuple(steps), complete)
