"""The true noise level, where the weights may be only relative."""

import numpy as np

from unfringe.methods.radio.survey import Survey
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import concatenate
from unfringe.operators.fourier import Gridder

#: Twins further apart than this many cycles across the field can be told apart by the image.
_NEAR = 0.25
_FEWEST = 30


class NoiseGauge:
    """Measures the noise from the difference of visibilities at almost the same (u, v).

    An image cannot fit that difference, and slow calibration errors cancel in it. What is left
    of the sky is removed by subtracting the model, so the estimate improves with the image.
    """

    def __init__(self, survey: Survey, grid: Grid, w_term: bool, threads: int) -> None:
        first, second = survey.twins
        self._stated = first.sigma is not None
        apart = np.hypot(first.u - second.u, first.v - second.v) * grid.field
        near = apart < _NEAR
        if not self._stated:
            near[np.argsort(apart)[:_FEWEST]] = True
        self.count = int(near.sum())
        self._pairs = both = concatenate([first.take(near), second.take(near)])
        self._variance = (1 / both.weight).reshape(2, -1).sum(axis=0)
        w = both.w if w_term else None
        self._measure = Gridder(grid, both.u, both.v, w, accuracy=1e-7, threads=threads)
        # Keeps exact data from asking for a fit below rounding error.
        self._least = 1e-13 * survey.power / survey.count
        self._fallback = 1.0 if self._stated else 1e-4 * survey.power / survey.count

    def variance(self, image: Array | None = None) -> float:
        """True noise variance over the stated one: exactly 1 unless they clearly differ."""
        if self.count < (_FEWEST if self._stated else 3):
            return max(self._fallback, self._least)
        residual = self._pairs.values - (0 if image is None else self._measure.forward(image))
        draws = np.abs(residual[: self.count] - residual[self.count :]) ** 2 / (2 * self._variance)
        # The draws are exponential. Those beyond 5 means are cut, and the mean corrected for it.
        cut = 5 * np.median(draws) / np.log(2)
        estimate = float(draws[draws <= cut].mean()) / 0.966
        # Where the amplitudes agree and the phases do not, the fault is calibration, not noise.
        first, second = np.abs(self._pairs.values).reshape(2, -1)
        amplitudes = float(np.mean((first - second) ** 2 / self._variance))
        estimate = max(amplitudes if estimate > 5 * amplitudes else estimate, self._least)
        agrees = abs(np.log(estimate)) < max(4 / np.sqrt(self.count), 0.15)
        return 1.0 if self._stated and agrees else estimate
