"""The `DataTerm` of a single dish: the sky in its beam, cell by cell."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from unfringe.methods.radio.data.dish_map import DishMap
from unfringe.methods.radio.measurement.data_term import Traits
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Request, Residuals, Sums
from unfringe.methods.radio.measurement.workers import Work, Workers
from unfringe.methods.radio.sky.model import SkyModel, Window
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.dish_view import DishView, gaussian

#: No cell is trusted to better than this part of the peak: a real beam is not quite a Gaussian.
_FIDELITY = 0.01
#: Emission has a cell of this many deviations, and reaches down to that many.
_PLAIN, _FAINT = 5.0, 2.0


@dataclass(frozen=True, eq=False)
class DishTerm:
    """q(x) = Σ w (y − Gx)².

    Attributes:
        values, weights: y and w, which are zero where the map is blank. Like those of the
            visibilities, the weights are 1 / σ² times `variance`.
        weight: The greatest diagonal element of GᵀwG.
    """

    source: DishMap
    shape: tuple[int, int]
    view: DishView
    values: Array
    weights: Array
    weight: float
    variance: float
    beam = None
    traits = Traits()

    @classmethod
    def of(
        cls, source: DishMap, shape: tuple[int, int], variance: float, densest: float
    ) -> "DishTerm":
        """Beside visibilities with this noise over their stated one.

        Args:
            densest: The greatest eigenvalue of their Φ†WΦ. The dish gets no more, as that would
                slow the solvers and only improve the scales that are best known already.
        """
        cells = shape, source.rows, source.columns
        view, values = DishView(*cells, source.covariance), np.nan_to_num(source.values)
        noise = max(source.noise, _FIDELITY * np.abs(values).max())
        weights = np.isfinite(source.values) * variance / (noise**2 + source.errors**2 + 1e-60)
        weights *= min(densest / view.adjoint(weights * view.forward(np.ones(shape))).max(), 1)
        weight = float(DishView(*cells, source.covariance / 2).adjoint(weights).max())
        return cls(source, shape, view, values, weights, weight, variance)

    @property
    def window(self) -> Window:
        return tuple(map(slice, (0, 0), self.shape))

    @property
    def emission(self) -> Array:
        """The pixels where the map stands above its noise, if it does so plainly anywhere."""
        heights = self.values * np.sqrt(self.weights / self.variance)
        labels = ndimage.label(heights > _FAINT)[0]
        lit = np.isin(labels, labels[heights > _PLAIN])
        near = (
            np.abs(np.arange(side)[:, None] - cells).argmin(axis=1)
            for side, cells in zip(self.shape, (self.source.rows, self.source.columns), strict=True)
        )
        return lit[np.ix_(*near)]

    @property
    def _count(self) -> float:
        return float(np.count_nonzero(self.weights))

    def _sums(self, _: tuple) -> Sums:
        (rows, columns), count = self.shape, self._count
        lags = np.arange(-rows, rows)[:, None], np.arange(-columns, columns)
        doubled = self.weight * gaussian(2 * self.source.covariance, *lags)
        psf = doubled[rows - rows // 2 :, columns - columns // 2 :][:rows, :columns].copy()
        dirty, power = self.view.adjoint(self.weights * self.values), self.weights * self.values**2
        numbers = self.weight, float(power.sum()), count, 2 * count, self.weight
        return Sums(dirty, psf, doubled[None], np.zeros(0), *numbers)

    def sums(self, equation: MeasurementEquation) -> Work:
        return Work(self._sums, [()])

    def gridded(self, sums: Sums, threads: int) -> "DishTerm":
        return self

    def dirty(
        self, image: Array, equation: MeasurementEquation, workers: Workers, direct: bool
    ) -> Array:
        weights = (self.weights / self.weight).astype(image.dtype)
        return self.view.adjoint(weights * self.view.forward(image))

    def _residuals(self, image: Array, _: tuple) -> Residuals:
        left = self.values - self.view.forward(image)
        misfit = float(np.sum(self.weights * left**2))
        return Residuals(self.view.adjoint(self.weights * left), misfit, misfit, self._count)

    def residuals(self, sky: SkyModel, request: Request, probe: Visibilities) -> Work:
        return Work(partial(self._residuals, sky.image), [()])

    def predict(self, sky: SkyModel, equation: MeasurementEquation, data: Visibilities) -> float:
        return 0.0

    def _noise(self, task: tuple[np.random.Generator]) -> tuple[Array]:
        return (self.view.adjoint(self.weights**0.5 * task[0].standard_normal(self.values.shape)),)

    def noise(self, equation: MeasurementEquation, generator: np.random.Generator) -> Work:
        return Work(self._noise, [(generator,)])
