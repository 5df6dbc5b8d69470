"""Passes over the visibilities that reduce them to images. Only those images travel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from unfringe.methods.radio.data.outliers import Tally, outlier_weights, tally
from unfringe.methods.radio.data.partition import Batch, Block, Partition
from unfringe.methods.radio.data.weighting import DensityWeights, filled_cells, weight_density
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.predictor import ApparentSky, Predictor
from unfringe.methods.radio.measurement.workers import add
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.fourier import Gridder
from unfringe.operators.w_planes import WPlanes

#: The accuracy of PSFs that are only a model of A, and of those that only weigh spectral indices.
_MODEL, _MOMENTS = 1e-4, 1e-3


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


class Sums(NamedTuple):
    """The data in the image domain, with W the weights and f = Wσ² the density factors.

    Attributes:
        dirty: b = Re Φ†Wy.
        psf: Re Φ†W1, the response to a point at the centre, w-term included.
        psfs: Re Φ†W1 on the doubled grid and its margin, as seen in each w-plane from the first.
        filled: Which Fourier cells hold data.
        weight, power: ΣW, and y†Wy.
        expected: Mean of the misfit of pure noise, 2Σf.
        scatter: Its variance, 4Σf².
        image_variance: Variance of the noise in `dirty`, ΣWf.
    """

    dirty: Array
    psf: Array
    psfs: Array
    filled: Array
    weight: float
    power: float
    expected: float
    scatter: float
    image_variance: float


class Comparison(NamedTuple):
    """One block of the data as it was read; its values, model and weights as corrected; and the
    factor that outliers put on those weights.
    """

    data: Visibilities
    values: Array
    model: Array
    weight: Array
    trust: Array


class Gatherer(Protocol):
    """Adds up what an update needs to know of one partition."""

    def add(self, block: Comparison) -> None:
        """One more block."""

    @property
    def sums(self) -> Any:
        """Numbers, arrays or tuples of them, which can be added to those of other partitions."""


class Residuals(NamedTuple):
    """The data less a model, r, with outliers weighted down.

    Attributes:
        image: Re Φ†Wr.
        misfit: r†Wr.
        chi2, size: The same with natural weights, and the number of real data in it.
        probe: The model of the visibilities that were sent along.
        slope: Re Φ†Wtr, where t = ln(ν/ν₀).
        statistics: The sums of the request's gatherers.
    """

    image: Array
    misfit: float
    chi2: float
    size: float
    probe: Array | float = 0.0
    tally: Tally | None = None
    slope: Array | None = None
    statistics: Any = None


class Request(NamedTuple):
    """What a pass for the residuals is to do.

    Attributes:
        outliers, slope: Whether to weight those down and count them, and whether that is wanted.
        gatherers: By name, what makes each for the equation.
    """

    equation: MeasurementEquation
    outliers: bool = False
    slope: bool = False
    gatherers: tuple[tuple[str, Callable[[MeasurementEquation], Gatherer]], ...] = ()

    def gathering(self, name: str, make: Callable[[MeasurementEquation], Gatherer]) -> "Request":
        """With one more gatherer."""
        return self._replace(gatherers=(*self.gatherers, (name, make)))


@dataclass(frozen=True, eq=False)
class Imager:
    """The work on one partition. It is small, and is sent to wherever that can be read.

    Attributes:
        w_term, flat: Whether pixels get the w-term, and whether the user denies it to sources too.
        rough: Whether the PSFs are only a model of A, so that χ² always takes a pass.
    """

    weights: DensityWeights
    predictor: Predictor
    frequencies: Array
    w_term: bool
    flat: bool
    rough: bool
    threads: int

    @property
    def accuracy(self) -> float:
        """That of the gridder."""
        return self.predictor.accuracy

    def gridder(self, batch: Batch) -> Gridder:
        """Φ for these visibilities."""
        return batch.gridder(self.weights.grid, self.w_term, self.accuracy, self.threads)

    def _degrid(
        self, sky: ApparentSky, equation: MeasurementEquation, batch: Batch, gridder: Gridder
    ) -> Array:
        """The visibilities of the planes. The later ones are faint, so they may be rough."""
        if not sky.planes:
            return np.zeros(batch.size, gridder.dtype)
        model, size = gridder.forward(sky.planes[0]), np.linalg.norm(sky.planes[0])
        for order, plane in enumerate(sky.planes[1:], 1):
            values = gridder.loosened(float(size / (np.linalg.norm(plane) or 1))).forward(plane)
            for where, data in batch:
                model[where] += sky.share(order, equation.log_frequency(data)) * values[where]
        return model

    def _summed(self, sky: ApparentSky, equation: MeasurementEquation, data: Visibilities) -> Any:
        w = np.zeros(len(data)) if data.w is None or self.flat else data.w
        return sky.summed(data, (data.u, data.v, w, equation.log_frequency(data)), self.threads)

    def predict(
        self, seen: ApparentSky, equation: MeasurementEquation, data: Visibilities
    ) -> Array:
        """The model of these visibilities, as corrected."""
        batch = Batch([Block(data)])
        model = self._degrid(seen, equation, batch, self.gridder(batch))
        return model[next(iter(batch))[0]].astype(complex) + self._summed(seen, equation, data)

    def density(self, task: tuple[Partition]) -> tuple[Array | int]:
        """Natural weight in each Fourier cell."""
        return (sum(weight_density(data, self.weights.grid) for _, data in task[0]()),)

    def _weight(self, equation: MeasurementEquation, data: Visibilities) -> Array:
        return equation.correct(data)[1] * self.weights.of(data)

    def _doubled(
        self, batch: Batch, shape: tuple[int, int], accuracy: float, margin: int = 0, count: int = 1
    ) -> tuple[Gridder, Array]:
        """Φ without the w-term on the doubled grid, and room for so many PSFs."""
        rows, columns = (2 * (side + margin) for side in shape)
        grid = Grid((rows, columns), self.weights.grid.pixel)
        gridder = batch.gridder(grid, False, accuracy, self.threads)
        return gridder, np.empty((count, rows, columns), np.finfo(gridder.dtype).dtype)

    def _psfs(self, batch: Batch, weight: Array, planes: WPlanes | None, margin: int) -> Array:
        accuracy = _MODEL if self.rough else self.accuracy
        flat, psfs = self._doubled(
            batch, self.weights.grid.shape, accuracy, margin, len(planes) if planes else 1
        )
        flat.psf(weight, psfs[0])
        if planes is None:
            return psfs

        def turn(data: Visibilities) -> Array:
            w = np.zeros(1) if data.w is None else data.w
            return np.exp((2 * np.pi * planes.spacing * w).astype(np.float32) * 1j)

        values, turns = weight.astype(np.complex64), batch.gather(turn, np.complex64)
        for psf in psfs[1:]:
            values *= turns
            flat.psf(values, psf)
        return psfs

    def sums(
        self,
        planes: WPlanes | None,
        margin: int,
        equation: MeasurementEquation,
        task: tuple[Partition],
    ) -> Sums:
        """All that a solver needs to know about this partition."""
        batch, grid = task[0](), self.weights.grid
        gridder, (rows, columns) = self.gridder(batch), grid.shape
        weighted, numbers = np.zeros(batch.size, gridder.dtype), np.zeros(4)
        weights, filled = np.zeros_like(weighted.real), np.zeros((rows // 2, columns), bool)
        for where, data in batch:
            values, natural = equation.correct(data)
            factors = self.weights.of(data) * (natural > 0)
            weights[where] = used = natural * factors
            weighted[where] = used * values
            filled |= filled_cells(data, grid)
            power = used @ np.abs(values.astype(complex)) ** 2
            numbers += power, 2 * factors.sum(), 4 * (factors @ factors), used @ factors
        dirty = gridder.adjoint(weighted, np.float32 if self.rough else float)
        del weighted
        psfs = self._psfs(batch, weights, planes, margin)
        if self.rough:  # it is only for show and for the beam, so single precision will do
            psf = gridder.loosened(2e-5 / self.accuracy).adjoint(weights, np.float32)
        else:
            psf = psfs[0, rows - rows // 2 :, columns - columns // 2 :][:rows, :columns].copy()
        weight = float(psfs[0, rows + margin, columns + margin])
        return Sums(dirty, psf, psfs, filled, weight, *numbers.tolist())

    def spectral_moments(
        self, equation: MeasurementEquation, grid: Grid, task: tuple[Partition]
    ) -> list[Array]:
        """Eigenvalues of the circulants nearest to Re Φ†WtᵏΦ, for k = 1 and 2."""
        batch, moments = task[0](), []
        values = batch.gather(partial(self._weight, equation), np.float32)
        flat, (psf,) = self._doubled(batch, grid.shape, _MOMENTS)
        t = batch.gather(equation.log_frequency, np.float32)
        for _ in range(2):
            values *= t
            moments.append(windowed_spectrum(flat.psf(values, psf), False, self.threads))
        return moments

    def _compared(
        self, sky: ApparentSky, request: Request, data: Visibilities, planes: Array
    ) -> Comparison:
        equation, trust = request.equation, np.ones(1)
        values, weight = equation.correct(data)
        model = planes.astype(complex) + self._summed(sky, equation, data)
        if request.outliers:
            squares = weight * _squared(values - model)
            trust = outlier_weights(data, equation.intervals, squares, equation.variance)
        return Comparison(data, values, model, weight, trust)

    def _weighed(self, request: Request, block: Comparison) -> tuple[Array, float, Residuals]:
        """Wr and y†Wy of one block, and its part of the numbers."""
        data, values, model, natural, trust = block
        residual, factors, found = values - model, self.weights.of(data), None
        if request.outliers:
            intervals = request.equation.intervals
            found = tally(data, intervals, self.frequencies, residual, natural, trust)
        squares = natural * _squared(residual) * trust
        weight, size = natural * trust * factors, 2.0 * np.count_nonzero(natural)
        part = Residuals(np.zeros(0), float(factors @ squares), float(squares.sum()), size)
        return weight * residual, float(weight @ _squared(values)), part._replace(tally=found)

    def residuals(
        self, sky: ApparentSky, request: Request, task: tuple[Partition, Visibilities | None]
    ) -> Residuals:
        """The residuals of a partition, and the model of the probe that may come with it."""
        own, equation = task[0](), request.equation
        batch = Batch([*own.blocks, Block(task[1])]) if task[1] else own
        gridder = self.gridder(batch)
        values, power = self._degrid(sky, equation, batch, gridder), 0.0
        gatherers = {name: make(equation) for name, make in request.gatherers}
        found: Any = None
        for index, (where, data) in enumerate(batch):
            if index == len(own.blocks):
                model = values[where].astype(complex) + self._summed(sky, equation, data)
                values[where], found = 0, found._replace(probe=model)
                break
            block = self._compared(sky, request, data, values[where])
            for gatherer in gatherers.values():
                gatherer.add(block)
            values[where], more, part = self._weighed(request, block)
            found, power = add(found, part, True), power + more
            del block
        del data
        # The gridder's error is relative, and the residuals are far smaller than the data.
        gridder = gridder.loosened((power / (found.misfit or 1)) ** 0.5)
        real = np.finfo(gridder.dtype).dtype.type
        statistics = {name: one.sums for name, one in gatherers.items()}
        found = found._replace(image=gridder.adjoint(values, real), statistics=statistics)
        if request.slope:
            for where, data in batch:
                values[where] *= equation.log_frequency(data)
            found = found._replace(slope=gridder.adjoint(values, real))
        return found

    def gathered(
        self, sky: ApparentSky, request: Request, task: tuple[Partition]
    ) -> dict[str, Any]:
        """The statistics of a partition alone, which spares the gridding."""
        batch, equation = task[0](), request.equation
        planes = self._degrid(sky, equation, batch, self.gridder(batch))
        gatherers = {name: make(equation) for name, make in request.gatherers}
        for where, data in batch:
            block = self._compared(sky, request, data, planes[where])
            for gatherer in gatherers.values():
                gatherer.add(block)
        return {name: one.sums for name, one in gatherers.items()}

    def normal(
        self, image: Array, equation: MeasurementEquation, task: tuple[Partition]
    ) -> tuple[Array]:
        """Re Φ†WΦx."""
        gridder = self.gridder(batch := task[0]())
        weight = batch.gather(partial(self._weight, equation), float)
        return (gridder.adjoint(weight * gridder.forward(image)),)

    def noise(
        self, equation: MeasurementEquation, task: tuple[Partition, np.random.Generator]
    ) -> tuple[Array]:
        """The dirty image of one draw of noise at the stated level."""

        def draw(data: Visibilities) -> Array:
            size = np.sqrt(equation.correct(data)[1]) * self.weights.of(data)
            return size * task[1].standard_normal(2 * len(data)).view(complex)

        gridder = self.gridder(batch := task[0]()).loosened(np.inf)
        return (gridder.adjoint(batch.gather(draw, gridder.dtype)),)
