"""One channel of a cube: nothing to do if it is empty, and less if its neighbour is like it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.deconvolution.line_mask import has_plain_peak
from unfringe.methods.radio.deconvolution.mask import find_mask
from unfringe.methods.radio.evidence.folds import RUNG, Model
from unfringe.methods.radio.evidence.weighing import is_quiet
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.radio.tuned import TunedSolver
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, Stamps

#: A channel counts as empty only while its misfit is under this many times the bound.
QUIET = 1.2
#: The neighbour's sky is a start if, at its best scale, it lowers χ² by this much (5σ).
_ALIKE = 25.0
#: A warm start takes this many rounds, each worth this many of the prior's reweightings.
_ROUNDS, _STRIDE = 3, 2


class _Chosen(NamedTuple):
    """What held-out baselines chose for a channel, its signal, and its misfit over the bound."""

    model: Model
    signal: float
    misfit: float


def _signal(term: DataSum) -> float:
    """The rms of the dirty image over its noise."""
    return float(np.sqrt(np.mean(_dirty(term) ** 2))) / term.pixel_noise()


class Neighbour(NamedTuple):
    """The sky of the channel before, and the last choice that one of them made."""

    sky: SkyModel
    chosen: _Chosen | None

    @classmethod
    def after(cls, fit: Fit, before: "Neighbour | None") -> "Neighbour":
        """For the channel that follows this fit."""
        state, chosen = fit.state, before.chosen if before else None
        if fit.evidence:
            misfit = state.measured()[1].misfit / state.term.bound
            chosen = _Chosen(fit.evidence.model, _signal(state.term), misfit)
        return cls(state.sky, chosen)


class _WarmCycle(AdmmCycle):
    """Its first weights and mask come from its start, so it skips the early reweightings."""

    def renew(self, round_: int) -> None:
        super().renew(_STRIDE * (round_ + 1))


def _dirty(term: DataSum) -> Array:
    return term.apparent(term.sums.dirty) / term.sums.weight


def _is_empty(term: DataSum, positive: bool) -> bool:
    array = term.of_array
    dirty = array.sums.dirty / array.sums.weight / array.pixel_noise(array.sums.power)
    quiet = term.sums.power < QUIET * term.bound and not np.any(term.plan.emission)
    return quiet and not (
        find_mask(np.zeros(dirty.shape), dirty, array.psf.circulant, positive).any()
    )


def leaves_noise(state: RadioState, misfit: float = 1.0, level: float = 1.0) -> bool:
    """Whether χ² is near this many times its bound, with no plain peak in noise of this level."""
    (state, found), term = state.measured(), state.term
    left = term.apparent(found.image) / (level * term.sums.weight * term.pixel_noise(found.misfit))
    fits = found.misfit < QUIET * misfit * state.term.bound
    return fits and not has_plain_peak(left, term.psf.circulant)


def _start(term: DataSum, neighbour: SkyModel) -> SkyModel | None:
    """The neighbour's sky at the scale that best fits this channel, if that helps."""
    image, sources = neighbour.extended.copy(), neighbour.sources.copy()
    Stamps(sources, image.shape, term.plan.uv_max).add(image, sources[:, [FLUX]])
    slope, curvature = np.vdot(image, _dirty(term)), np.vdot(image, term.normal(image))
    if not (slope > 0 and slope**2 > _ALIKE * curvature * term.pixel_noise() ** 2):
        return None
    sources[:, FLUX] *= slope / curvature
    return SkyModel(neighbour.extended * slope / curvature, sources)


def _as_chosen(solver: TunedSolver, state: RadioState, neighbour: Neighbour) -> Fit | None:
    """With no trials, if a channel of like signal has had them, and this one fits as well."""
    if not (chosen := neighbour.chosen) or chosen.model.positive != solver.options.positive:
        return None
    if not 1 / RUNG < _signal(state.term) / chosen.signal < RUNG:
        return None
    worst = max(chosen.misfit, 1), max(chosen.model.level, 1)
    for examines in (False, True) if chosen.model.atoms else (True,):  # most need no update
        fit = solver.following(state, neighbour.sky, chosen.model, examines)
        fit = replace(fit, state=fit.state.measured()[0])
        if solver.reporter.stopped or (leaves_noise(fit.state, *worst) and not fit.diverged):
            return fit
    return None


def _warm(solver: TunedSolver, state: RadioState, sky: SkyModel) -> Fit | None:
    """On dense coverage, unless either channel may have absorption, or errors beyond its noise."""
    term, points = state.term, solver.options.points
    signed = solver.free and sky.extended.min() < 0
    if signed or term.psf.sparse or not (start := _start(term, sky)):
        return None
    points = len(start.sources) > 0 or has_point_sources(term) if points is None else points
    minor = _WarmCycle(term, solver.options, points, start.extended)
    minor.sources = start.sources
    fit = solver.run(minor, replace(state, sky=start), _ROUNDS, "imaging")
    if solver.free and not solver.reporter.stopped:
        fit = replace(fit, state=fit.state.measured()[0])
        return fit if is_quiet(fit.state) else None
    return fit


def shortcut(solver: TunedSolver, state: RadioState, neighbour: Neighbour | None) -> Fit | None:
    """The fit of an empty channel, or one that follows its neighbour; None if neither will do."""
    term, options = state.term, solver.options
    positive = options.positive and not solver.free
    if not term.plan.noise_bound and _is_empty(term, positive):
        chi2 = np.array([term.sums.power / term.sums.expected])
        return Fit(state.with_pixels(np.zeros(term.plan.grid.shape)), True, chi2, options.positive)
    if options.tolerance or term.plan.noise_bound or not (neighbour and options.recipe.automatic):
        return None
    return _as_chosen(solver, state, neighbour) or _warm(solver, state, neighbour.sky)
