"""Passes over the visibilities that reduce them to images. Only those images travel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.gains import CellGatherer, CellSums
from unfringe.methods.radio.calibration.outliers import Tally, outlier_weights, tally
from unfringe.methods.radio.data.averaging import Averager, Averages, groups_of
from unfringe.methods.radio.data.partition import Batch, Block, Partition
from unfringe.methods.radio.data.weighting import DensityWeights, filled_cells, weight_density
from unfringe.methods.radio.measurement.equation import Calibration
from unfringe.methods.radio.sky.model import ApparentSky, Predictor, SkyModel
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import release_free_memory
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.fourier import Gridder
from unfringe.operators.w_planes import WPlanes

#: The accuracy of PSFs that are only a model of A, and of those that only weigh spectral indices.
_MODEL, _MOMENTS = 1e-4, 1e-3


class Sums(NamedTuple):
    """The data in the image domain, with W the weights and f = Wσ² the density factors.

    Attributes:
        dirty: b = Re Φ†Wy.
        psf: Re Φ†W1, the response to a point at the centre, w-term included.
        psfs: Re Φ†W1 on the doubled grid and its margin, as seen in each w-plane from the first.
        filled: Which Fourier cells hold data.
        power: y†Wy.
        expected: Mean of the misfit of pure noise, 2Σf.
        scatter: Its variance, 4Σf².
        image_variance: Variance of the noise in `dirty`, ΣWf.
    """

    dirty: Array
    psf: Array
    psfs: Array
    filled: Array
    power: float
    expected: float
    scatter: float
    image_variance: float


class Residuals(NamedTuple):
    """The data less a model, r, with outliers weighted down.

    Attributes:
        image: Re Φ†Wr.
        misfit: r†Wr.
        chi2, size: The same with natural weights, and the number of real data in it.
        probe: The model of the visibilities that were sent along.
        slope: Re Φ†Wtr, where t = ln(ν/ν₀).
    """

    image: Array
    misfit: float
    chi2: float
    size: float
    probe: Array | float = 0.0
    tally: Tally | None = None
    slope: Array | None = None
    cells: CellSums | None = None


class Request(NamedTuple):
    """What a pass for the residuals is to do.

    Attributes:
        least: The noise variance over the stated one, below which nothing is an outlier. None
            leaves outliers alone.
        slope, cells: Whether those parts of `Residuals` are wanted.
    """

    sky: ApparentSky
    calibration: Calibration
    least: float | None = None
    slope: bool = False
    cells: bool = False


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
        self, sky: ApparentSky, calibration: Calibration, batch: Batch, gridder: Gridder
    ) -> Array:
        """The visibilities of the planes. The later ones are faint, so they may be rough."""
        if not sky.planes:
            return np.zeros(batch.size, gridder.dtype)
        model, size = gridder.forward(sky.planes[0]), np.linalg.norm(sky.planes[0])
        for order, plane in enumerate(sky.planes[1:], 1):
            values = gridder.loosened(float(size / (np.linalg.norm(plane) or 1))).forward(plane)
            for where, data in batch:
                model[where] += sky.share(order, calibration.log_frequency(data)) * values[where]
        return model

    def _summed(self, sky: ApparentSky, calibration: Calibration, data: Visibilities) -> Any:
        w = np.zeros(len(data)) if data.w is None or self.flat else data.w
        return sky.summed((data.u, data.v, w, calibration.log_frequency(data)), self.threads)

    def predict(self, sky: SkyModel, calibration: Calibration, data: Visibilities) -> Array:
        """The model of these visibilities, as mended."""
        seen, batch = self.predictor(sky, calibration.index), Batch([Block(data)])
        model = self._degrid(seen, calibration, batch, self.gridder(batch))
        return model[next(iter(batch))[0]].astype(complex) + self._summed(seen, calibration, data)

    def density(self, partition: Partition) -> tuple[Array | int]:
        """Natural weight in each Fourier cell."""
        return (sum(weight_density(data, self.weights.grid) for _, data in partition()),)

    def _weight(self, calibration: Calibration, data: Visibilities) -> Array:
        return calibration.apply(data)[1] * self.weights.of(data)

    def _doubled(
        self, batch: Batch, accuracy: float, margin: int = 0, count: int = 1
    ) -> tuple[Gridder, Array]:
        """Φ without the w-term on the doubled grid, and room for so many PSFs."""
        rows, columns = (2 * (side + margin) for side in self.weights.grid.shape)
        grid = Grid((rows, columns), self.weights.grid.pixel)
        gridder = batch.gridder(grid, False, accuracy, self.threads)
        return gridder, np.empty((count, rows, columns), np.finfo(gridder.dtype).dtype)

    def _psfs(self, batch: Batch, weight: Array, planes: WPlanes | None, margin: int) -> Array:
        accuracy = _MODEL if self.rough else self.accuracy
        flat, psfs = self._doubled(batch, accuracy, margin, len(planes) if planes else 1)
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
        self, planes: WPlanes | None, margin: int, calibration: Calibration, partition: Partition
    ) -> Sums:
        """All that a solver needs to know about this partition."""
        batch, grid = partition(), self.weights.grid
        gridder, (rows, columns) = self.gridder(batch), grid.shape
        weighted, numbers = np.zeros(batch.size, gridder.dtype), np.zeros(4)
        weights, filled = np.zeros_like(weighted.real), np.zeros((rows // 2, columns), bool)
        for where, data in batch:
            values, natural = calibration.apply(data)
            factors = self.weights.of(data) * (natural > 0)
            weights[where] = weight = natural * factors
            weighted[where] = weight * values
            filled |= filled_cells(data, grid)
            power = weight @ np.abs(values.astype(complex)) ** 2
            numbers += power, 2 * factors.sum(), 4 * (factors @ factors), weight @ factors
        dirty = gridder.adjoint(weighted, np.float32 if self.rough else float)
        del weighted
        psfs = self._psfs(batch, weights, planes, margin)
        if self.rough:  # it is only for show and for the beam, so single precision will do
            psf = gridder.loosened(2e-5 / self.accuracy).adjoint(weights, np.float32)
        else:
            psf = psfs[0, rows - rows // 2 :, columns - columns // 2 :][:rows, :columns].copy()
        return Sums(dirty, psf, psfs, filled, *numbers.tolist())

    def spectral_moments(self, calibration: Calibration, partition: Partition) -> list[Array]:
        """Eigenvalues of the circulants nearest to Re Φ†WtᵏΦ, for k = 1 and 2."""
        batch, moments = partition(), []
        values = batch.gather(partial(self._weight, calibration), np.float32)
        flat, (psf,) = self._doubled(batch, _MOMENTS)
        t = batch.gather(calibration.log_frequency, np.float32)
        for _ in range(2):
            values *= t
            moments.append(windowed_spectrum(flat.psf(values, psf), False, self.threads))
        return moments

    def _compare(
        self, request: Request, data: Visibilities, model: Array, cells: CellGatherer | None
    ) -> tuple[Array, float, Residuals]:
        """Wr and y†Wy of one block, and its part of all but the images and the cells."""
        calibration = request.calibration
        values, natural = calibration.apply(data)
        residual = values - model
        squares = natural * (residual.real**2 + residual.imag**2)
        trust, found = np.ones(1), None
        if request.least is not None:
            trust = outlier_weights(data, calibration.intervals, squares, request.least)
            found = tally(data, calibration.intervals, self.frequencies, residual, natural, trust)
        if cells:
            cells.add(data, model, natural, trust)
        squares *= trust
        factors = self.weights.of(data)
        weight, size = natural * trust * factors, 2.0 * np.count_nonzero(natural)
        part = Residuals(np.zeros(0), float(factors @ squares), float(squares.sum()), size)
        power = float(weight @ np.abs(values) ** 2)
        return weight * residual, power, part._replace(tally=found)

    def residuals(self, request: Request, task: tuple[Partition, Visibilities | None]) -> Residuals:
        """The residuals of a partition, and the model of the probe that may come with it."""
        own, sky, calibration = task[0](), request.sky, request.calibration
        batch = Batch([*own.blocks, Block(task[1])]) if task[1] else own
        gridder = self.gridder(batch)
        values, power = self._degrid(sky, calibration, batch, gridder), 0.0
        cells = CellGatherer(calibration) if request.cells else None
        found: Any = None
        for index, (where, data) in enumerate(batch):
            model = values[where].astype(complex) + self._summed(sky, calibration, data)
            if index == len(own.blocks):
                values[where], found = 0, found._replace(probe=model)
            else:
                values[where], more, part = self._compare(request, data, model, cells)
                found, power = add(found, part, True) if found else part, power + more
        del data, model, part
        # The gridder's error is relative, and the residuals are far smaller than the data.
        gridder = gridder.loosened((power / (found.misfit or 1)) ** 0.5)
        real = np.finfo(gridder.dtype).dtype.type
        found = found._replace(image=gridder.adjoint(values, real), cells=cells and cells.sums)
        if request.slope:
            for where, data in batch:
                values[where] *= calibration.log_frequency(data)
            found = found._replace(slope=gridder.adjoint(values, real))
        return found

    def averages(
        self, request: Request, averager: Averager, partition: Partition
    ) -> tuple[Averages]:
        """The residuals of a partition, averaged."""
        batch, sky, calibration, parts = partition(), request.sky, request.calibration, []
        planes = self._degrid(sky, calibration, batch, self.gridder(batch))
        for where, data in batch:
            values, weight = calibration.apply(data)
            residual = values - planes[where] - self._summed(sky, calibration, data)
            if request.least is not None:
                squares = weight * np.abs(residual) ** 2
                weight *= outlier_weights(data, calibration.intervals, squares, request.least)
            left = Visibilities(data.u, data.v, residual, w=None if self.flat else data.w)
            parts.append(averager(left, weight, groups_of(data, calibration.intervals)))
        return (sum(parts[1:], parts[0]),)

    def normal(self, image: Array, calibration: Calibration, partition: Partition) -> tuple[Array]:
        """Re Φ†WΦx."""
        gridder = self.gridder(batch := partition())
        weight = batch.gather(partial(self._weight, calibration), float)
        return (gridder.adjoint(weight * gridder.forward(image)),)

    def noise(
        self, calibration: Calibration, task: tuple[Partition, np.random.Generator]
    ) -> tuple[Array]:
        """The dirty image of one draw of noise at the stated level."""

        def draw(data: Visibilities) -> Array:
            size = np.sqrt(calibration.apply(data)[1]) * self.weights.of(data)
            return size * task[1].standard_normal(2 * len(data)).view(complex)

        gridder = self.gridder(batch := task[0]()).loosened(np.inf)
        return (gridder.adjoint(batch.gather(draw, gridder.dtype)),)


def add(first: Any, second: Any, spend: bool = False) -> Any:
    """The sum of two results of a pass, field by field; with `spend`, in the first's arrays."""
    if spend and isinstance(first, np.ndarray) and first.dtype == np.result_type(first, second):
        return np.add(first, second, out=first)
    if not isinstance(first, tuple | list):
        return None if first is None else first + second
    sums = [add(one, other, spend) for one, other in zip(first, second, strict=True)]
    return getattr(first, "_make", list)(sums)


def total(job: Job, function: Callable[[Any], Any], items: Sequence[Any], stage: str = "") -> Any:
    """The sum of `function` over the partitions, in an order that does not depend on timing.

    A pass with a `stage` comes before there is any image, so a request to stop abandons it.
    """

    def count(done: int) -> None:
        if stage:
            job.report(stage, done / len(items))
            if job.stopped and done < len(items):
                raise KeyboardInterrupt

    if job.cluster:
        return job.cluster.total(function, items, add, count)
    sums = None
    release_free_memory()
    for done, item in enumerate(items, 1):
        sums = function(item) if sums is None else add(sums, function(item), True)
        count(done)
    return sums
