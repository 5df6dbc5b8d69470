"""The true noise level, where the weights may be only relative."""

import numpy as np

from unfringe.methods.radio.data.correlation import correlation_of
from unfringe.methods.radio.data.outliers import OUTLIER
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import concatenate

#: Twins further apart than this many cycles across the field can be told apart by the image.
_NEAR = 0.25
_FEWEST = 30
#: Stated errors whose variance is at most 1 / this times the noise's are absolute, and generous
#: because they hold other errors too.
PLAUSIBLE = 0.05
#: The median of |z| for a normal z.
MEDIAN = 0.6745


def noise_of(values: Array) -> float:
    """The deviation of noise about zero, of which a few values may be signal."""
    return float(np.median(np.abs(values))) / MEDIAN


class NoiseEstimator:
    """Measures the noise from the difference of visibilities at almost the same (u, v).

    An image cannot fit that difference, and slow calibration errors cancel in it. What is left
    of the sky is removed by subtracting the model, so the estimate improves with the image.
    """

    def __init__(self, summary: DataSummary, grid: Grid) -> None:
        first, second = summary.twins
        self._stated = first.sigma is not None
        apart = np.hypot(first.u - second.u, first.v - second.v) * grid.field
        near = apart < _NEAR
        # Twins that are further apart also differ by the sky. They give only an upper limit.
        self._most = 1.0 if self._stated and near.sum() < _FEWEST else np.inf
        near[np.argsort(apart)[: _FEWEST * (1 if self._most > 1 else 10)]] = True
        self.count, self.measures = int(near.sum()), self._most > 1
        self.pairs = concatenate([first.take(near), second.take(near)])
        self.correlation, self._unshared = correlation_of(summary.differences), np.ones(self.count)
        if self.correlation.adjacent:
            assert first.time is not None and first.stations is not None
            same = (first.time == second.time) & (first.stations == second.stations).all(axis=1)
            self._unshared -= self.correlation.adjacent * same[near]
        # Keeps exact data from asking for a fit below rounding error.
        self._least = 1e-13 * summary.power / summary.count
        power = summary.power / summary.count  # which is 2 for noise alone, and never far less
        self._fallback = min(power, 1.0) if self._stated else 1e-4 * power

    def variance(
        self,
        equation: MeasurementEquation | None = None,
        model: Array | float = 0.0,
        most: float = np.inf,
    ) -> float:
        """True noise variance over the stated one: exactly 1 unless they clearly differ.

        Args:
            model: Of `pairs`.
            most: What the residuals allow, if the stated errors prove wrong.
        """
        variance = self._measured(equation, model)
        return variance if variance == 1 else min(variance, max(most, self._least))

    def _measured(self, equation: MeasurementEquation | None, model: Array | float) -> float:
        values, weight = (equation or MeasurementEquation()).correct(self.pairs)
        model = model if self.measures else 0.0  # it could take up the noise of so sparse data
        used = (weight.reshape(2, -1) > 0).all(axis=0)
        if used.sum() < (_FEWEST if self._stated else 3):
            return max(self._fallback, self._least)
        values, residual, weight = (
            a.reshape(2, -1)[:, used] for a in (values, values - model, weight)
        )
        stated = (1 / weight).sum(axis=0) * self._unshared[used]
        draws = np.abs(residual[0] - residual[1]) ** 2 / (2 * stated)
        # The draws are exponential. Only outliers are cut, as some baselines may be noisier.
        estimate = float(draws[draws <= OUTLIER * np.median(draws) / np.log(2)].mean())
        # Where the amplitudes agree and the phases do not, the fault is calibration, not noise.
        first, second = np.abs(values)
        amplitudes = float(np.mean((first - second) ** 2 / stated))
        estimates = np.maximum(
            [estimate, amplitudes][: 1 + (estimate > 5 * amplitudes)], self._least
        )
        agrees = np.abs(np.log(estimates)).min() < max(4 / np.sqrt(used.sum()), 0.15)
        estimate = float(estimates[-1])
        return 1.0 if self._stated and agrees else min(estimate, self._most)
