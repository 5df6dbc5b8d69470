"""A sky that changes from night to night: a companion that moves, or a star that changes size."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.optical.data.trust import likelihood_of, thinned
from unfringe.methods.optical.search.companions import THRESHOLD, Detection, best_companion
from unfringe.methods.optical.search.models import RULED_OUT, is_companion, only_hides
from unfringe.methods.optical.sky.limits import Limit
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.methods.optical.sky.shapes import HOPELESS, MOST_DATA, brightest_first
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData, night_numbers
from unfringe.operators.components import Source

#: A night needs twice as many data as a companion has parameters.
_FEWEST_DATA = 6
#: Unasked, the search ends if so many of the fullest nights show no companion.
_BLANK_NIGHTS = 3
#: On a poor night the companion's flux is taken to be within this factor of the other nights'.
_STEADY = 1.5


class Night(NamedTuple):
    """The data of one night, and the companion as it is found in them alone."""

    data: OpticalData
    found: Detection | None = None

    @property
    def date(self) -> float:
        """The mean, as an MJD."""
        return float(np.clip(np.nan_to_num(self.data.column("time")).mean(), *self.span))

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last MJD."""
        time = np.nan_to_num(self.data.column("time"))
        return float(time.min()), float(time.max())

    @property
    def sure(self) -> bool:
        """Whether the companion is detected, and in one place only."""
        return bool(self.found and self.found.significance >= THRESHOLD and not self.found.rival)

    def fit(self, model: ParametricModel) -> Fit:
        """A model beside these data."""
        return Fit(model, likelihood_of(thinned(self.data, MOST_DATA)))


def nights_of(data: OpticalData) -> list[Night]:
    """In the order of their dates."""
    time = np.nan_to_num(data.column("time"))
    numbers = night_numbers(time)
    return [
        Night(data.where(lambda one, dates=dates: np.isin(np.nan_to_num(one.time), dates)))  # type: ignore[misc]
        for dates in (np.unique(time[numbers == night]) for night in range(numbers.max() + 1))
    ]


def _held(model: ParametricModel, *but: str) -> ParametricModel:
    """With only these parameters of the first source free."""
    first, *others = model.sources
    first = first._replace(free=tuple(name for name in first.free if name in but))
    return replace(model, sources=(first, *(one._replace(free=()) for one in others)))


def _search(night: Night, base: ParametricModel, hint: Source | None, least: float) -> Night:
    """The best companion of this night; near the `hint`, unless the data rule that out."""
    if len(night.data) < _FEWEST_DATA or not (found := best_companion(night.fit(base), 0, least)):
        return night
    found = found._replace(fit=brightest_first(found.fit))
    if hint:
        near, point = found.fit.of(base.adding(hint)).solved(), found.fit.sources[-1]
        apart = np.hypot(near.sources[-1].east - point.east, near.sources[-1].north - point.north)
        if apart > base.fringe / 2 and found.fit.gain(near) < RULED_OUT:
            found = found._replace(fit=near, rival=point)
    return night._replace(found=found)


def _point(source: Source) -> Source:
    return Source("point", source.flux, source.index, source.east, source.north).freeing(
        "flux", "east", "north"
    )


def joint(whole: Fit, base: ParametricModel, nights: list[Night]) -> Fit:
    """One fit of the base to all nights, with a companion of its own on each."""
    found = [(night, night.found.fit) for night in nights if night.found]
    size = float(np.median([fit.sources[0].size for _, fit in found]))
    points = (_point(fit.sources[-1])._replace(span=night.span) for night, fit in found)
    return whole.of(base.changing(0, base.sources[0]._replace(size=size)).adding(*points)).solved()


def without_companions(model: ParametricModel) -> ParametricModel:
    """The first source, and whatever lies round it."""
    return model.without(*(k for k, one in enumerate(model.sources) if k and is_companion(one)))


def _varies(static: Fit, nights: list[Night]) -> bool:
    """Whether the brightest companion would rather move a little, or fade, from night to night."""
    places = (k for k, one in enumerate(static.sources) if k and is_companion(one))
    k = max(places, key=lambda k: static.sources[k].flux)
    nightly = ("flux", "east", "north")
    copies = (static.sources[k]._replace(span=night.span, free=nightly) for night in nights)
    return static.of(static.parametric.without(k).adding(*copies)).solved(10).earns(static)


def follow_companion(
    static: Fit, base: ParametricModel, nights: list[Night], job: Job, asked: bool
) -> tuple[Fit, list[Night]] | None:
    """The fit with a companion on each night; unasked, None unless that beats the static fit.

    Args:
        base: The sky without the companion.
    """
    known = [one for one in static.sources[1:] if is_companion(one)]
    hint = _point(max(known, key=lambda one: one.flux)) if known else None
    if known and not (asked or _varies(static, nights)):
        return None
    nights, count, loose = list(nights), 0, _held(base, "size")
    for done, k in enumerate(np.argsort([-len(one.data) for one in nights], kind="stable")):
        if not asked and (job.stopped or (done >= _BLANK_NIGHTS and not count)):
            return None
        job.report("fitting each night", done / len(nights))
        nights[k] = night = _search(nights[k], loose, hint, 0 if asked else HOPELESS)
        count += bool(night.found and night.found.believed)
    if not any(night.found for night in nights) or not (asked or count >= 2 - bool(known)):
        return None
    # The clear nights give the star and the flux, which then narrow the search on the others.
    clear = [night for night in nights if night.sure] or [n for n in nights if n.found]
    sky = joint(
        replace(static, likelihood=likelihood_of(_only(static, clear), timed=True)), base, clear
    )
    flux = float(np.median([one.flux for one in sky.sources if one.span]))
    base = replace(base, sources=tuple(one for one in sky.sources if not one.span))
    steady = Limit(sky.parametric.slots[-1], "flux", flux / _STEADY, flux * _STEADY)
    narrow = replace(_held(base), limits=(steady, *base.limits))
    nights = [night if night.sure else _search(night, narrow, hint, 0) for night in nights]
    moving = joint(static, base, nights)
    still = static.of(base.adding(_point(next(one for one in sky.sources if one.span)))).solved()
    if asked or (moving.earns(static) and moving.earns(still) and not only_hides(moving, static)):
        return moving, [night for night in nights if night.found]
    return None


def _only(static: Fit, nights: list[Night]) -> OpticalData:
    dates = np.unique(np.concatenate([np.nan_to_num(one.data.column("time")) for one in nights]))
    return static.likelihood.data.where(lambda one: np.isin(np.nan_to_num(one.time), dates))


def nightly_shapes(static: Fit, nights: list[Night]) -> list[tuple[Night, Fit]]:
    """The same model, fitted to each night that has data enough."""
    full = (night for night in nights if len(night.data) >= 2 * len(static.origin))
    return [(night, night.fit(static.parametric).solved()) for night in full]
