"""Choices that come before any imaging: the weights, and how to treat the w-term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from unfringe.methods.radio.data.noise import NoiseEstimator
from unfringe.methods.radio.data.partition import Partition, partitions
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.data.weighting import DensityWeights, asked_beam
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.field_term import FieldTerm
from unfringe.methods.radio.measurement.fields import Field, Placement
from unfringe.methods.radio.measurement.grids import BYTES_PER_PIXEL
from unfringe.methods.radio.measurement.passes import Imager
from unfringe.methods.radio.measurement.predictor import Predictor
from unfringe.methods.radio.measurement.workers import Work, Workers
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import available_bytes
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, VisibilityStream
from unfringe.operators.fourier import LARGE
from unfringe.operators.w_planes import WPlanes, fit_w_planes

#: The error allowed in the model of the w-term, and the one aimed at once w-planes are needed.
_MOST_ERROR, _PLANE_ERROR = 0.1, 0.02
_MOST_PLANES, _PLANE_BYTES_PER_PIXEL = 32, 50
#: On a large grid with up to this many visibilities a pixel, passes over the data cost less than an
#: exact A in double precision would.
THIN = 10
#: With no more pixels or visibilities than this, a pass takes little beside the libraries.
_SMALL = 512**2
#: The hands differ from this χ² per datum on, below which gains for each could not be worthwhile.
_HANDS_DIFFER = 1.5


@dataclass(frozen=True, eq=False)
class Plan:
    """How the data are to be gridded.

    Attributes:
        fields, others: The terms of the visibilities, and those of any other data.
        noise_bound: The χ² per datum that the user has asked for, if any.
        hands: Whether the partitions keep the two parallel hands.
        mask: Where the user allows emission; None for everywhere.
        emission: Where the other data show some, and so measure its flux.
    """

    summary: DataSummary
    grid: Grid
    estimator: NoiseEstimator
    workers: Workers
    fields: tuple[FieldTerm, ...]
    others: tuple[DataTerm, ...] = ()
    noise_bound: float | None = None
    hands: bool = False
    mask: Array | None = None
    emission: Array | bool = False

    @property
    def terms(self) -> tuple[DataTerm, ...]:
        """All of them."""
        return *self.fields, *self.others

    @property
    def lone(self) -> bool:
        """Whether there is just one term, which sees the whole grid."""
        return len(self.terms) == 1 and not self.summary.observation.pointings

    @property
    def uv_max(self) -> float:
        """The longest baseline, in cycles a pixel."""
        return self.summary.longest * self.grid.pixel

    def without_w_planes(self) -> "Plan":
        """For a field that only passes will touch. The PSFs of its w-planes would be wasted."""
        fields = (
            replace(f, w_planes=None, modelled=False) if f.w_planes else f for f in self.fields
        )
        return replace(self, fields=tuple(fields))

    def density_factors(self, data: Visibilities) -> Array:
        """The factor that the weighting puts on each of these visibilities."""
        factors = np.ones(len(data))
        for field in (one for one in self.fields if one.imager.weights):
            rows, own = field.own(data)
            factors[rows] = field.imager.weights.of(own)
        return factors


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


def _weights(natural: Imager, pieces: Sequence[Partition], job: Job) -> DensityWeights:
    settings = job.settings
    scheme = settings.weighting or ("natural" if settings.robust is None else "briggs")
    if scheme == "natural":
        job.choose("weighting", scheme, "it is the likelihood of the data")
        return natural.weights
    robust = (settings.robust or 0.0) if scheme == "briggs" else None
    job.choose("weighting", scheme if robust is None else f"briggs {robust:g}", "as asked")
    work = Work(natural.density, [(one,) for one in pieces])
    (density,) = Workers.of(job).total(work, "weighting")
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


def _without_hands(data: Visibilities) -> Visibilities:
    return data if data.hands is None else replace(data, hands=None)


def _hands_differ(sample: Visibilities, variance: float) -> bool:
    """Whether their difference holds more than noise. Only then are they worth their memory."""
    if sample.hands is None or not sample.has_hands:
        return False
    squares = sample.weight * np.abs(sample.hands[:, 0] - sample.hands[:, 1]) ** 2 / (8 * variance)
    return bool(np.isfinite(squares).any() and np.nanmean(squares) > _HANDS_DIFFER)


def _field_term(
    number: int,
    placement: Placement,
    pieces: Sequence[Partition],
    summary: DataSummary,
    variance: float,
    job: Job,
) -> FieldTerm:
    grid = placement.grid
    w_term = _needs_w_term(summary, grid, summary.power / variance, job)
    pixels = grid.shape[0] * grid.shape[1]
    rough = w_term or (pixels > LARGE and summary.count < THIN * pixels)
    predictor = Predictor(
        grid,
        placement.beam,
        summary.span,
        (variance / summary.weight) ** 0.5,
        _finest_fringe(summary, grid, w_term),
        _accuracy(summary.power / variance, summary.count, rough),
    )
    flat, threads = job.settings.w_term is False, job.for_task().threads
    imager = Imager(
        DensityWeights(grid), predictor, summary.frequencies, w_term, flat, rough, threads
    )
    taper = asked_beam(job.settings, "taper")
    imager = replace(imager, weights=replace(_weights(imager, pieces, job), taper=taper))
    planes = _w_planes(summary, imager.weights) if w_term else None
    modelled, uv_max = planes is None or planes.error < _MOST_ERROR, summary.longest * grid.pixel
    if planes and modelled:
        why = f"they model the w-term to {planes.error:.1%} between passes over the data"
        job.choose("w-planes", str(len(planes)), why)
    planes = planes if modelled else None
    return FieldTerm(number, placement, imager, tuple(pieces), uv_max, planes, modelled)


def make_plan(
    stream: VisibilityStream,
    summary: DataSummary,
    grid: Grid,
    job: Job,
    fields: Sequence[Field] = (),
    hands: bool = False,
) -> Plan:
    """Make the choices, and record them. The stream is as `split_fields` has left it.

    Args:
        hands: Whether each hand may get its own gains.
    """
    parts, room = stream.pointings or [stream], job.room() / summary.bytes_each
    ends = pairwise(accumulate((len(one.chunks) for one in parts), initial=0))
    placed = [one.placed(grid, summary.frequency) for one in fields or [Field(summary.observation)]]
    if (beam := fields and fields[0].beam) and not any(one.sees for one in placed):
        raise UnfringeError(f"{beam.name}: the primary beam is zero all over the field; check it")
    estimator = NoiseEstimator(summary, max((one.grid for one in placed), key=lambda g: g.field))
    variance, terms = min(estimator.variance(), 1), []
    hands = hands and _hands_differ(summary.sample, estimator.variance())
    for number, (part, placement, span) in enumerate(zip(parts, placed, ends, strict=True)):
        if not (share := sum(counts := summary.counts[slice(*span)]) / summary.count):
            continue
        part = part if hands else part.changed(_without_hands)
        part = part.changed(placement.recentre) if placement.recentre else part
        pieces, room = partitions(part.chunks, counts, placement.grid, room), room - sum(counts)
        own = replace(
            summary, counts=counts, power=share * summary.power, weight=share * summary.weight
        )
        terms.append(_field_term(number, placement, pieces, own, variance, job))
    frugal = max(summary.count, grid.shape[0] * grid.shape[1]) > _SMALL
    workers, bound = replace(Workers.of(job), frugal=frugal), job.settings.noise_bound
    return Plan(summary, grid, estimator, workers, tuple(terms), noise_bound=bound, hands=hands)
