"""Which data to hold out together. Errors of calibration stay with a night and with a baseline."""

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.likelihoods.noise import numbered, tracks
from unfringe.model.optical import night_numbers
from unfringe.model.types import Array

#: Whole nights are held out if there are so many. Else whole baselines, if there are so many that
#: the rest can still make an image; else single spectra.
_FEWEST_NIGHTS, _FEWEST_BASELINES, _FEWEST_SPECTRA = 6, 12, 20


def folds_of(likelihood: ClosureLikelihood, count: int, seed: int) -> tuple[Array, Array] | None:
    """The fold of each datum, and its group within that; None if the data are too few."""
    nights, track = night_numbers(likelihood.data.column("time")), tracks(likelihood.data)
    single, spectra = likelihood.power[:, 1] == 0, numbered(likelihood.record)
    if spectra.max() + 1 < _FEWEST_SPECTRA:
        return None
    if len(np.unique(track[single])) < _FEWEST_BASELINES:
        track = spectra
    unit = nights if nights.max() + 1 >= _FEWEST_NIGHTS else track
    # Dealt out in the order of their length, so that every fold keeps short and long baselines.
    length = np.bincount(unit, likelihood.length) / np.bincount(unit)
    order = np.lexsort((length, np.bincount(unit, single) > 0))
    return (np.argsort(order)[unit] + seed) % count, numbered(track, likelihood.is_phase)
