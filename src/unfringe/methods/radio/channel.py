"""One channel of a cube: nothing to do if it is empty, and less if its neighbour is like it."""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.deconvolution.mask import find_mask
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.major_cycle import MajorCycle
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.tuned import Fit, fit_of, is_quiet
from unfringe.methods.run import run
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, Stamps

#: A channel counts as empty only while its misfit is under this many times the bound.
_QUIET = 1.2
#: The neighbour's sky is a start if, at its best scale, it lowers χ² by this much (5σ).
_ALIKE = 25.0
#: A warm start takes this many rounds, each worth this many of the prior's reweightings.
_ROUNDS, _STRIDE = 3, 2


class _WarmCycle(AdmmCycle):
    """Its first weights and mask come from its start, so it skips the early reweightings."""

    def renew(self, round_: int) -> None:
        super().renew(_STRIDE * (round_ + 1))


def _dirty(term: DataTerm) -> Array:
    return term.plan.apparent(term.sums.dirty) / term.total_weight


def _is_empty(term: DataTerm) -> bool:
    dirty = term.sums.dirty / term.total_weight / term.pixel_noise(term.sums.power)
    positive = term.job.settings.positivity is True
    return term.sums.power < _QUIET * term.bound and not (
        find_mask(np.zeros(dirty.shape), dirty, term.toeplitz.circulant, positive).any()
    )


def _start(term: DataTerm, neighbour: SkyModel) -> SkyModel | None:
    """The neighbour's sky at the scale that best fits this channel, if that helps."""
    image, sources = neighbour.extended.copy(), neighbour.sources.copy()
    Stamps(sources, image.shape, term.plan.uv_max).add(image, sources[:, [FLUX]])
    slope, curvature = np.vdot(image, _dirty(term)), np.vdot(image, term.normal(image))
    if not (slope > 0 and slope**2 > _ALIKE * curvature * term.pixel_noise() ** 2):
        return None
    sources[:, FLUX] *= slope / curvature
    return SkyModel(neighbour.extended * slope / curvature, sources)


def shortcut(mender: Mender, recipe: Recipe, neighbour: SkyModel | None) -> Fit | None:
    """The fit of an empty channel, or one from the neighbour's sky; None if neither will do.

    The neighbour will not do if either channel may have absorption, or errors beyond its noise.
    """
    term, job = mender.term, mender.term.job
    settings = job.settings
    if not (settings.uncertainty or settings.noise_bound) and _is_empty(term):
        chi2 = np.array([term.sums.power / term.sums.expected])
        return Fit(SkyModel(np.zeros(term.plan.grid.shape)), mender, True, chi2)
    usual = recipe.allows_points and not (term.sparse or settings.tolerance or settings.noise_bound)
    signed = neighbour and settings.positivity is None and neighbour.extended.min() < 0
    if signed or not (usual and neighbour and (start := _start(term, neighbour))):
        return None
    points = settings.points
    points = len(start.sources) > 0 or has_point_sources(term) if points is None else points
    minor = _WarmCycle(term, recipe, points, job.threads, start.extended)
    minor.sources = start.sources
    cycle = MajorCycle(minor, mender, _ROUNDS, mender.residuals(start))
    run(cycle, job, "imaging")
    fit = fit_of(cycle)
    if settings.positivity is None and not job.stopped:
        fit = replace(fit, found=(found := fit.found or mender.residuals(fit.sky)))
        return fit if is_quiet(mender.term, found) else None
    return fit
