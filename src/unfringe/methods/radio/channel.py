"""One channel of a cube: nothing to do if it is empty, and less if its neighbour is like it."""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.deconvolution.mask import find_mask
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


def _start(term: DataSum, neighbour: SkyModel) -> SkyModel | None:
    """The neighbour's sky at the scale that best fits this channel, if that helps."""
    image, sources = neighbour.extended.copy(), neighbour.sources.copy()
    Stamps(sources, image.shape, term.plan.uv_max).add(image, sources[:, [FLUX]])
    slope, curvature = np.vdot(image, _dirty(term)), np.vdot(image, term.normal(image))
    if not (slope > 0 and slope**2 > _ALIKE * curvature * term.pixel_noise() ** 2):
        return None
    sources[:, FLUX] *= slope / curvature
    return SkyModel(neighbour.extended * slope / curvature, sources)


def shortcut(solver: TunedSolver, state: RadioState, neighbour: SkyModel | None) -> Fit | None:
    """The fit of an empty channel, or one from the neighbour's sky; None if neither will do.

    The neighbour will not do if either channel may have absorption, or errors beyond its noise.
    """
    term, options = state.term, solver.options
    positive = options.positive and not solver.free
    if not (solver.keeps or term.plan.noise_bound) and _is_empty(term, positive):
        chi2 = np.array([term.sums.power / term.sums.expected])
        return Fit(state.with_pixels(np.zeros(term.plan.grid.shape)), True, chi2, options.positive)
    exacting = options.tolerance or term.plan.noise_bound
    usual = options.recipe.automatic and not (term.psf.sparse or exacting)
    signed = neighbour and solver.free and neighbour.extended.min() < 0
    if signed or not (usual and neighbour and (start := _start(term, neighbour))):
        return None
    points = options.points
    points = len(start.sources) > 0 or has_point_sources(term) if points is None else points
    minor = _WarmCycle(term, options, points, start.extended)
    minor.sources = start.sources
    fit = solver.run(minor, replace(state, sky=start), _ROUNDS, "imaging")
    if solver.free and not solver.reporter.stopped:
        fit = replace(fit, state=fit.state.measured()[0])
        return fit if is_quiet(fit.state) else None
    return fit
