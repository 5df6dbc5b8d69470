"""Passes over the visibilities that reduce them to images. Only those images travel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.radio.calibration import Calibration
from unfringe.methods.radio.gains import CellSums, cell_sums
from unfringe.methods.radio.outliers import Tally, outlier_weights, tally
from unfringe.methods.radio.sky import Predictor, RadioSky
from unfringe.methods.radio.weighting import DensityWeights, filled_cells, weight_density
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import Chunk, Visibilities, concatenate
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.fourier import Gridder
from unfringe.operators.w_planes import WPlanes

#: Up to this many visibilities stay in memory between passes.
_KEPT = 12_000_000
_LEAST_PARTITION = 1_000_000

#: Reads a piece of the data, with its frequencies, times and stations: the unit that Dask spreads.
Partition = Callable[[], Visibilities]


def _load(chunks: Sequence[Chunk]) -> Visibilities:
    return concatenate([chunk() for chunk in chunks])


def partitions(
    chunks: Sequence[Chunk], counts: Sequence[int], grid: Grid, keep: bool
) -> list[Partition]:
    """Chunks joined until gridding one partition outweighs its FFTs.

    They depend on the data and the grid alone, so a cluster gives the image of one process, to
    rounding.
    """
    enough = min(max(_LEAST_PARTITION, 2.5 * grid.shape[0] * grid.shape[1]), 1.1e7)
    groups: list[list[Chunk]] = []
    held = enough
    for chunk, count in zip(chunks, counts, strict=True):
        if count and held + count > enough:
            groups.append([])
            held = 0
        if count:
            groups[-1].append(chunk)
            held += count
    loaders = [partial(_load, group) for group in groups]
    return [cache(one) if keep and sum(counts) <= _KEPT else one for one in loaders]


class Sums(NamedTuple):
    """The data in the image domain, with W the weights and f = Wσ² the density factors.

    Attributes:
        dirty: b = Re Φ†Wy.
        psf: Re Φ†W1, the response to a point at the centre, w-term included.
        psfs: Re Φ†W1 on the doubled grid, as seen in each w-plane from the first.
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

    sky: RadioSky
    calibration: Calibration
    least: float | None = None
    slope: bool = False
    cells: bool = False


@dataclass(frozen=True, eq=False)
class Imager:
    """The work on one partition. It is small, and is sent to wherever that can be read."""

    weights: DensityWeights
    predictor: Predictor
    frequencies: Array
    w_term: bool
    accuracy: float
    threads: int

    def gridder(self, data: Visibilities, slack: float = 1.0) -> Gridder:
        """Φ for these visibilities, with `slack` times the usual error."""
        w = data.w if self.w_term else None
        return Gridder(
            self.weights.grid, data.u, data.v, w, min(self.accuracy * slack, 1e-3), self.threads
        )

    def uvwt(self, data: Visibilities, calibration: Calibration) -> tuple[Array, ...]:
        """u, v, w and t = ln(ν/ν₀)."""
        w = np.zeros(len(data)) if data.w is None else data.w
        return data.u, data.v, w, calibration.log_frequency(data)

    def predict(self, sky: RadioSky, calibration: Calibration, *sets: Visibilities) -> Array:
        """The model of the mended visibilities, one set after another."""
        uvwt = self.uvwt(sets[0], calibration)
        if len(sets) > 1:
            each = [uvwt, *(self.uvwt(data, calibration) for data in sets[1:])]
            uvwt = tuple(map(np.concatenate, zip(*each, strict=True)))
        gridder = self.gridder(Visibilities(uvwt[0], uvwt[1], uvwt[0], w=uvwt[2]))
        return self.predictor(sky, calibration.index, uvwt, gridder.forward, self.threads)

    def density(self, partition: Partition) -> tuple[Array]:
        """Natural weight in each Fourier cell."""
        return (weight_density(partition(), self.weights.grid),)

    def _doubled(self, data: Visibilities, accuracy: float) -> Gridder:
        grid = self.weights.grid
        doubled = Grid((2 * grid.shape[0], 2 * grid.shape[1]), grid.pixel)
        return Gridder(doubled, data.u, data.v, None, accuracy, self.threads)

    def _psfs(self, data: Visibilities, weight: Array, planes: WPlanes | None) -> Array:
        if planes is None or data.w is None:
            psf = self._doubled(data, self.accuracy).adjoint(weight)[None]
            return np.repeat(psf, len(planes), axis=0) if planes else psf
        # The w-planes are only a model of A, so single precision will do.
        flat, (rows, columns) = self._doubled(data, 1e-4), self.weights.grid.shape
        turn = np.exp((2 * np.pi * planes.spacing * data.w).astype(np.float32) * 1j)
        psfs, values = np.empty((len(planes), 2 * rows, 2 * columns), "f4"), weight.astype("c8")
        for psf in psfs:
            psf[...] = flat.adjoint(values)
            values *= turn
        return psfs

    def sums(self, planes: WPlanes | None, calibration: Calibration, partition: Partition) -> Sums:
        """All that a solver needs to know about this partition."""
        data = partition()
        values, natural = calibration.apply(data)
        factors = self.weights.of(data) * (natural > 0)
        weight = natural * factors
        psfs, (rows, columns) = self._psfs(data, weight, planes), self.weights.grid.shape
        if self.w_term:  # it is only for show and for the beam, so single precision will do
            psf = self.gridder(data, max(2e-5 / self.accuracy, 1)).adjoint(weight)
        else:
            psf = psfs[0, rows - rows // 2 :, columns - columns // 2 :][:rows, :columns].copy()
        return Sums(
            dirty=self.gridder(data).adjoint(weight * values),
            psf=psf,
            psfs=psfs,
            filled=filled_cells(data, self.weights.grid),
            power=float(weight @ np.abs(values.astype(complex)) ** 2),
            expected=2 * float(factors.sum()),
            scatter=4 * float(factors @ factors),
            image_variance=float(weight @ factors),
        )

    def spectral_moments(self, calibration: Calibration, partition: Partition) -> list[Array]:
        """Eigenvalues of the circulants nearest to Re Φ†WtᵏΦ, for k = 1 and 2."""
        data = partition()
        weight, t = (
            calibration.apply(data)[1] * self.weights.of(data),
            calibration.log_frequency(data),
        )
        flat = self._doubled(data, 1e-4)
        return [windowed_spectrum(flat.adjoint(weight * t**k), False, self.threads) for k in (1, 2)]

    def residuals(self, request: Request, task: tuple[Partition, Visibilities | None]) -> Residuals:
        """The residuals of a partition, and the model of the probe that may come with it."""
        data, calibration = task[0](), request.calibration
        model = self.predict(request.sky, calibration, data, *task[1:] if task[1] else ())
        model, probe = model[: len(data)], model[len(data) :].copy() if task[1] else 0.0
        values, natural = calibration.apply(data)
        residual = values - model
        squares = natural * (residual.real**2 + residual.imag**2)
        trust, found = np.ones(1), None
        if request.least is not None:
            trust = outlier_weights(data, calibration.schedule, squares, request.least)
            found = tally(data, calibration.schedule, self.frequencies, residual, natural, trust)
        cells = cell_sums(data, calibration, model, natural, trust) if request.cells else None
        squares *= trust
        factors = self.weights.of(data)
        weight, misfit = natural * trust * factors, float(factors @ squares)
        # The gridder's error is relative, and the residuals are far smaller than the data.
        slack = max(float(weight @ np.abs(values) ** 2) / (misfit or 1), 1) ** 0.5
        gridder, residual = self.gridder(data, slack), weight * residual
        return Residuals(
            gridder.adjoint(residual),
            misfit,
            float(squares.sum()),
            2.0 * np.count_nonzero(natural),
            probe,
            found,
            gridder.adjoint(residual * calibration.log_frequency(data)) if request.slope else None,
            cells,
        )

    def normal(self, image: Array, calibration: Calibration, partition: Partition) -> tuple[Array]:
        """Re Φ†WΦx."""
        data = partition()
        gridder, weight = self.gridder(data), calibration.apply(data)[1] * self.weights.of(data)
        return (gridder.adjoint(weight * gridder.forward(image)),)

    def noise(
        self, calibration: Calibration, task: tuple[Partition, np.random.Generator]
    ) -> tuple[Array]:
        """The dirty image of one draw of noise at the stated level."""
        data = task[0]()
        draw = task[1].standard_normal(2 * len(data)).view(complex)
        draw *= np.sqrt(calibration.apply(data)[1]) * self.weights.of(data)
        return (self.gridder(data, max(1e-4 / self.accuracy, 1)).adjoint(draw),)


def add(first: Any, second: Any) -> Any:
    """The sum of two results of a pass, field by field."""
    if not isinstance(first, tuple | list):
        return None if first is None else first + second
    sums = [add(one, other) for one, other in zip(first, second, strict=True)]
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
    for done, part in enumerate(map(function, items), 1):
        sums = part if sums is None else add(sums, part)
        count(done)
    return sums
