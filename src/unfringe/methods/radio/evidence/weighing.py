"""Which trials a first image calls for, and what they show."""

import numpy as np

from unfringe.methods.radio.deconvolution.mask import DETECTION, find_mask, plain_level
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.evidence.excerpt import excerpt_of
from unfringe.methods.radio.evidence.folds import Model, folds_of
from unfringe.methods.radio.evidence.trials import TROUGH, Evidence, Trials
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.components import MOST_ALONE
from unfringe.methods.radio.state import RadioState
from unfringe.model.job import Reporter
from unfringe.model.journal import part_of
from unfringe.model.types import State

#: What stored checkpoints put before the name of each number.
_BEST = "best_"


def has_troughs(term: DataSum, found: Residuals) -> bool:
    """Whether the residuals show a negative source, at some scale and beside the dirty peak."""
    floor = TROUGH / DETECTION**2 * np.abs(term.sums.dirty).max()
    noise = term.pixel_noise() * plain_level(found.image.size, DETECTION) / DETECTION
    left = -found.image / max(term.sums.weight * noise, floor)
    return bool(find_mask(np.zeros(left.shape), left, term.psf.circulant, True).any())


def is_quiet(state: RadioState) -> bool:
    """Whether the residuals are noise."""
    state, found = state.measured()
    return found.misfit <= state.term.bound and not has_troughs(state.term, found)


def suits_atoms(state: RadioState) -> bool:
    """They need the whole PSF in memory, and crawl among many sources or with a deep w-term."""
    term, flat = state.term, not (state.term.traits.w_planes or state.term.traits.direct)
    return flat and term.psf.doubled is not None and len(state.sky.sources) <= MOST_ALONE


def weigh(state: RadioState, options: SolverOptions, free: bool, reporter: Reporter) -> State:
    """The `Evidence` for the first image's data, as arrays. `free` lets it choose the sign."""
    state, found = state.measured()
    sparse, positive, excerpt = state.term.psf.sparse, options.positive, excerpt_of(state, options)
    if not (folds := folds_of(excerpt, options)):
        return {}
    trials, with_atoms = Trials(excerpt, folds, reporter), sparse or suits_atoms(state)
    signs = free and (not positive or has_troughs(state.term, found))
    if not options.recipe.automatic:
        best = trials.best_atoms(positive)
    elif with_atoms and (sparse or excerpt.is_whole or not trials.thermal):
        best = trials.best(positive)
    elif not trials.thermal:
        best = trials.best_wavelets(positive)
    elif signs:  # a window of a dear image that leaves only noise may still change its sign
        best = Model(False, 0, positive)
    else:
        return {}
    # On sparse coverage a positive image can fit absorption, but then it predicts poorly.
    if signs or (free and sparse and not trials.leaves_noise(best)):
        best = trials.with_sign(best, with_atoms or best.atoms)
    return {_BEST + name: np.array(one) for name, one in trials.evidence(best)._asdict().items()}


def evidence_in(weighed: State) -> Evidence:
    """From the arrays of `weigh`."""
    return Evidence(**{name: one.tolist() for name, one in part_of(weighed, _BEST).items()})
