"""Choices that come before any imaging: the grid, the weights, and how to treat the w-term."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unfringe.methods.grids import choose_grid, shortest_useful
from unfringe.methods.radio.data.noise import NoiseEstimator
from unfringe.methods.radio.data.partition import Partition, partitions
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.data.weighting import DensityWeights
from unfringe.methods.radio.measurement.passes import Imager, total
from unfringe.methods.radio.measurement.primary_beam import PrimaryBeam
from unfringe.methods.radio.sky.model import Predictor
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import available_bytes, require_memory
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import VisibilityStream
from unfringe.operators.fourier import LARGE
from unfringe.operators.w_planes import WPlanes, fit_w_planes

BYTES_PER_PIXEL = 250
#: The error allowed in the model of the w-term, and the one aimed at once w-planes are needed.
_MOST_ERROR, _PLANE_ERROR = 0.1, 0.02
_MOST_PLANES, _PLANE_BYTES_PER_PIXEL = 32, 50
#: Pixels across the finest fringe. With 2.2, the χ² of data left out of 3C279 is five times higher.
_SAMPLING = 3
#: Few data get no more than this side to keep that sampling over their field.
_SMALL_SIDE = 384
#: A grid is chosen beyond this side only if memory allows.
_USUAL_SIDE = 2048
#: On a large grid with up to this many visibilities a pixel, passes over the data cost less than an
#: exact A in double precision would.
_THIN = 10
#: This part of the baselines is too few to fill the hole in the uv plane.
_STRAYS = 0.0002


def _affordable_side() -> int:
    """The greatest power of two at which the solver leaves a quarter of the free memory."""
    return 2 ** int(np.log2(0.75 * available_bytes() / BYTES_PER_PIXEL) / 2)


def radio_grid(summary: DataSummary, job: Job) -> Grid:
    """The grid for these visibilities; raises if it cannot fit in memory."""
    lengths = np.append(np.hypot(summary.sample.u, summary.sample.v), summary.longest)
    field, why = 2 / shortest_useful(lengths), "twice the widest fringe"
    dish = summary.observation.dish
    if dish and summary.frequencies.size:
        primary = 1.5 * LIGHT_SPEED / summary.frequencies[0] / dish
        field, why = min((field, why), (primary, "the primary beam"))
    version, saved = (job.checkpoint and job.checkpoint.outline()) or (None, None)
    # A resumed run keeps its grid, whatever memory is free now. A cube holds many images.
    room = _affordable_side() if saved is None else saved
    room = _USUAL_SIDE if job.settings.cube else max(room, _USUAL_SIDE)
    most = 2 ** min(max(round(np.log2(2.5 * summary.count**0.5)), 7), int(np.ceil(np.log2(room))))
    # A checkpoint of format 1 was made on a grid that never got more pixels for that.
    small = 0 if version == 1 else _SMALL_SIDE
    grid = choose_grid(job, summary.longest, field, why, _SAMPLING, (128, most), small)
    rows, columns = grid.shape
    require_memory(BYTES_PER_PIXEL * rows * columns, f"a {columns} × {rows} image", "lower --size")
    return grid


@dataclass(frozen=True, eq=False)
class Plan:
    """How the data are to be gridded.

    Attributes:
        w_planes: The model of the w-term between passes over the data; None for a flat one.
        modelled: Whether that model is near enough for the iterations to converge.
        beam: The primary beam on the grid, at the reference frequency.
    """

    summary: DataSummary
    grid: Grid
    imager: Imager
    partitions: list[Partition]
    w_planes: WPlanes | None
    modelled: bool
    beam: Array | None
    estimator: NoiseEstimator

    @property
    def uv_max(self) -> float:
        """The longest baseline, in cycles a pixel."""
        return self.summary.longest * self.grid.pixel

    @cached_property
    def hole(self) -> float:
        """The radius of the hole in the middle of the uv plane, in Fourier cells."""
        lengths = np.hypot(self.summary.sample.u, self.summary.sample.v)
        return float(np.quantile(lengths, _STRAYS)) * self.grid.pixel * max(self.grid.shape)

    def apparent(self, image: Array) -> Array:
        """Bx: the sky as the array sees it."""
        return image if self.beam is None else image * self.beam.astype(image.dtype)


def _needs_w_term(summary: DataSummary, grid: Grid, power: float, job: Job) -> bool:
    sample, wanted = summary.sample, job.settings.w_term
    if sample.w is None or not sample.w.any():
        return False
    phase = grid.w_phase(sample.w, sample.weight)
    # It matters if the whole signal, put in a corner, would be wrong by more than the noise.
    needed = phase * np.sqrt(power) > 1 and phase > 1e-5 if wanted is None else wanted
    why = f"it turns the phase by {phase:.2g} rad at the corner of the field"
    job.choose("w-term", "on" if needed else "off", why if wanted is None else "as asked")
    if needed and grid.corner >= 1:
        raise UnfringeError("the field reaches beyond the horizon; lower --size or --pixel")
    return bool(needed)


def _weights(natural: Imager, pieces: list[Partition], job: Job) -> DensityWeights:
    settings = job.settings
    scheme = settings.weighting or ("natural" if settings.robust is None else "briggs")
    if scheme == "natural":
        job.choose("weighting", scheme, "it is the likelihood of the data")
        return natural.weights
    robust = (settings.robust or 0.0) if scheme == "briggs" else None
    job.choose("weighting", scheme if robust is None else f"briggs {robust:g}", "as asked")
    (density,) = total(job, natural.density, pieces, "weighting")
    return DensityWeights.from_density(natural.weights.grid, density, robust)


def _w_planes(summary: DataSummary, weights: DensityWeights) -> WPlanes | None:
    """The best w-planes that can be afforded; None if a flat model will do."""
    sample, grid = summary.sample, weights.grid
    assert sample.w is not None
    weight = sample.weight * weights.of(sample) * np.hypot(sample.u, sample.v)
    if fit_w_planes(grid, sample.w, weight, 0, 1).error < _MOST_ERROR:
        return None
    # They may take half of the memory that the solver leaves.
    spare = available_bytes() / (grid.shape[0] * grid.shape[1]) - BYTES_PER_PIXEL
    most = int(np.clip(spare / 2 / _PLANE_BYTES_PER_PIXEL, 1, _MOST_PLANES))
    return fit_w_planes(grid, sample.w, weight, _PLANE_ERROR, most)


def _accuracy(power: float, count: int, rough: bool) -> float:
    """Keeps the gridder's error below the noise, in the image and in χ²."""
    if rough:  # χ² always comes from a pass, to which that error adds no more than 25
        return float(np.clip(5 / np.sqrt(power), 1e-12, 1e-4))
    accuracy = min(0.5 / np.sqrt(power), 1e-2 * count / power, 1e-4)
    return accuracy if accuracy > 1e-5 else max(accuracy / 10, 1e-12)


def _finest_fringe(summary: DataSummary, grid: Grid, w_term: bool) -> float:
    """In cycles a pixel, with a margin for the w that the sample lacks."""
    shear = 0.0
    if w_term and summary.sample.w is not None:
        shear = 1.2 * np.abs(summary.sample.w).max() * grid.corner / np.sqrt(1 - grid.corner**2)
    return float(1.01 * summary.longest + shear) * grid.pixel


def make_plan(
    stream: VisibilityStream, summary: DataSummary, grid: Grid, job: Job, room: float | None = None
) -> Plan:
    """Make the choices, and record them. `room` visibilities may stay in memory, if it is given."""
    estimator, image = NoiseEstimator(summary, grid), job.images.get("primary_beam")
    beam = None if image is None else PrimaryBeam.of(image, grid, summary.frequency)
    variance = min(estimator.variance(), 1)
    w_term = _needs_w_term(summary, grid, summary.power / variance, job)
    pixels = grid.shape[0] * grid.shape[1]
    rough = w_term or (pixels > LARGE and summary.count < _THIN * pixels)
    predictor = Predictor(
        grid,
        beam,
        summary.span,
        (variance / summary.weight) ** 0.5,
        _finest_fringe(summary, grid, w_term),
        _accuracy(summary.power / variance, summary.count, rough),
    )
    flat, threads = job.settings.w_term is False, job.for_task().threads
    imager = Imager(
        DensityWeights(grid), predictor, summary.frequencies, w_term, flat, rough, threads
    )
    room = job.room() / summary.bytes_each if room is None else room
    pieces = partitions(stream.chunks, summary.counts, grid, room)
    imager = replace(imager, weights=_weights(imager, pieces, job))
    planes = _w_planes(summary, imager.weights) if w_term else None
    modelled = planes is None or planes.error < _MOST_ERROR
    if planes and modelled:
        why = f"they model the w-term to {planes.error:.1%} between passes over the data"
        job.choose("w-planes", str(len(planes)), why)
    on_grid = beam.on_grid(0) if beam else None
    return Plan(
        summary, grid, imager, pieces, planes if modelled else None, modelled, on_grid, estimator
    )
