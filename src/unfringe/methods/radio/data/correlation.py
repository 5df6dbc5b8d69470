"""How far neighbouring channels share their noise, as they do after Hanning smoothing.

It is measured on second differences across channels, in which the sky all but cancels.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities

#: The side tap a of a smoothing kernel (a, 1, a) is sought among these. Hanning's is 0.5.
_TAPS = np.linspace(0, 0.6, 61)
#: The fewest runs of channels that measure it; the ratios below then err by a tenth.
_FEWEST_RUNS = 400
#: Differences at two lags are alike up to this ratio of powers. No such kernel makes those at
#: lags 3 and 2 differ by more, but the sky does.
_ALIKE = 1.5


class Correlation(NamedTuple):
    """That of adjacent channels, and the factor that it puts on the variance of their mean."""

    adjacent: float = 0.0
    factor: float = 1.0


def channel_differences(data: Visibilities) -> Array:
    """|second difference|² / σ² at lags 1, 2 and 3, for each run of seven channels."""
    if data.frequency is None or data.time is None or data.stations is None or len(data) < 7:
        return np.zeros((0, 3))
    new = (np.diff(data.time) != 0) | np.diff(data.stations, axis=0).any(axis=1)
    steps = np.where(new, np.nan, np.diff(data.frequency))
    runs = sliding_window_view(steps, 6)
    middle = 3 + np.flatnonzero(np.ptp(runs, axis=1) < 0.01 * np.abs(runs[:, 0]))[:, None]
    y, lags = data.values, np.arange(1, 4)
    return np.abs(y[middle - lags] - 2 * y[middle] + y[middle + lags]) ** 2 * data.weight[middle]


def correlation_of(differences: Array) -> Correlation:
    """From the rows of `channel_differences`. It is none unless they plainly show some."""
    if len(differences) < _FEWEST_RUNS:
        return Correlation()
    first, second, third = np.median(differences, axis=0)
    if not (second > _ALIKE * first > 0 and third < _ALIKE * second):
        return Correlation()
    adjacent, next_but_one = np.array([2 * _TAPS, _TAPS**2]) / (1 + 2 * _TAPS**2)
    ratios = (6 - 8 * next_but_one) / (6 - 8 * adjacent + 2 * next_but_one)
    best = np.abs(np.log(ratios * first / second)).argmin()
    return Correlation(float(adjacent[best]), float(1 + 2 * (adjacent + next_but_one)[best]))
