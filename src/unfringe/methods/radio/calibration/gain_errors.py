"""What self-calibration cannot fix: the flux scale and the position of the whole sky.

It takes both from the mean of the stations' errors, which is only nearly zero. Stations err
independently, but each may err alike for hours, so they are the units of the estimate.
"""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.calibration.gains import ORDINARY
from unfringe.methods.radio.calibration.self_calibration import GAINS
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, PLACE
from unfringe.operators.resample import shift


def station_pulls(term: DataSum) -> Array:
    """By how much each station moves the sky's ln flux, row and column. They add in quadrature."""
    equation, sample = term.equation, term.plan.summary.sample
    if GAINS not in equation.chain:
        return np.zeros((0, 3))
    sample, term_of_gains = (
        sample.take(np.flatnonzero(equation.correct(sample)[1])),
        equation.chain[GAINS],
    )
    assert sample.stations is not None
    stations = np.searchsorted(term_of_gains.intervals.stations, sample.stations)
    logs = np.log(term_of_gains.of_stations(sample)).mean(axis=1).T
    sizes = logs.real * (np.abs(logs.real) < np.log(ORDINARY))
    fringes = 2 * np.pi * term.plan.grid.pixel * np.stack([sample.v, -sample.u], axis=1)
    levers = np.linalg.pinv(fringes)[..., None] * [1, -1]
    each = [sizes / len(sample), *(levers * logs.imag)]
    pulls = np.stack([np.bincount(stations.ravel(), one.ravel()) for one in each], axis=1)
    count = len(np.unique(stations))
    return pulls * (count / max(count - 2, 1)) ** 0.5


def displaced(sky: SkyModel, pulls: Array, generator: np.random.Generator) -> SkyModel:
    """The sky under one draw of those errors."""
    if not len(pulls):
        return sky
    size, *offset = generator.standard_normal(len(pulls)) @ pulls
    sources = sky.sources.copy()
    sources[:, FLUX] *= np.exp(size)
    sources[:, PLACE] += offset
    return replace(sky, extended=shift(sky.extended, *offset) * np.exp(size), sources=sources)
