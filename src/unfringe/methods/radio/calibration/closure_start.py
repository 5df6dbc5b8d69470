"""Where the station phases are unknown, the first gains come from the closure image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration.gains import Solution, solve_gains
from unfringe.methods.radio.data.noise import PLAUSIBLE
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.run import once
from unfringe.model.errors import UnfringeError
from unfringe.model.settings import Settings
from unfringe.model.sky import Sky
from unfringe.model.types import Array, State
from unfringe.model.visibilities import concatenate
from unfringe.operators.resample import align, regrid

#: The raw phases fix the position if this part of the image's signal adds up in them.
COHERENT = 0.5
#: An image that misses this part of the signal is no start for self-calibration; nor one that
#: misses the lesser part, unless gains would cut the left-out misfit to the third figure.
_LOST, MISSED, _CURED = 0.5, 0.15, 0.3
#: An amplitude is strong at this many times its noise.
_STRONG = 3.0
#: So few stations' gains seem to cure any image.
_FEW_STATIONS = 7
#: The closure image is the result if its misfit is within this many times the bound.
_FITS = 2.0
#: Beyond this many visibilities the closure method is too slow for a start.
_MOST_DATA = 300_000


def missed_signal(term: DataTerm, model: Array) -> float:
    """The mean part of the signal between sites that the model of the sample misses.

    Only baselines with a strong and steady amplitude count. Interference, a line in a few channels
    and noise above its stated level are not steady, whatever the phases do.
    """
    sample = term.plan.summary.sample
    lengths, (values, weight) = np.hypot(sample.u, sample.v), term.calibration.apply(sample)
    if sample.stations is None or not lengths.any():
        return 0.0
    root = np.sqrt(weight / (2 * term.variance))
    size, baselines = (
        np.abs(values) * root,
        np.unique(np.sort(sample.stations) @ [1, 2**20], return_inverse=True)[1],
    )
    order, labels = np.argsort(baselines, kind="stable"), np.arange(baselines.max() + 1)
    steps = np.abs(np.diff(size[order], append=0)) * (np.diff(baselines[order], append=-1) == 0)
    usual, scatter = (
        np.array(ndimage.median(one, baselines[order], labels))[baselines]
        for one in (size[order], steps)
    )
    # In pure noise the median amplitude is 1.9 times the median step between two.
    steady = (lengths >= shortest_useful(lengths)) & (usual > _STRONG * scatter)
    noise, neighbour = np.maximum(scatter / 0.675, 1), np.empty_like(size)  # over the stated noise
    neighbour[order] = np.roll(size[order], 1)
    strong = steady & (np.minimum(size, neighbour) > _STRONG * noise)
    missed = ((np.abs(values - model) * root) ** 2 - noise**2)[strong] / size[strong] ** 2
    return float(np.mean(np.minimum(missed, 1))) if strong.sum() > 20 else 0.0


def may_be_lost(term: DataTerm, found: Residuals, excess: float = _FITS) -> bool:
    """Whether the misfit is this many times its bound, in data that closure imaging can take."""
    return term.plan.summary.count <= _MOST_DATA and found.misfit > excess * term.bound


def phases_are_lost(term: DataTerm, found: Residuals) -> bool:
    """Whether the image misses too much of the signal to be a start for self-calibration."""
    intervals, model = (
        term.calibration.intervals,
        np.asarray(found.probe)[: len(term.plan.summary.sample)],
    )
    if intervals is None or not may_be_lost(term, found, 1.1):
        return False
    missed = missed_signal(term, model)
    if missed >= _LOST or missed <= MISSED or len(intervals.stations) <= _FEW_STATIONS:
        return missed > MISSED
    assert found.cells
    return solve_gains(intervals, found.cells, amplitudes=False, forced=False).ratio > _CURED


def _closure_image(term: DataTerm) -> State:
    from unfringe.methods.optical.pipeline import image_closure

    job, grid = term.job, term.plan.grid
    quiet = replace(
        job.for_task(), settings=Settings(seed=job.settings.seed), shape=None, images={}
    )
    job.report("closure image", 0)
    try:
        result = image_closure(
            concatenate([one().whole() for one in term.plan.partitions]),
            replace(quiet, pixel=grid.pixel),
        )
    except UnfringeError:  # too few stations close a triangle
        return {}
    return {"image": regrid(Sky(result.image, grid.pixel), grid)}


def _calibrated(term: DataTerm, image: Array, amplitudes: bool) -> tuple[DataTerm, Solution]:
    cells, intervals = term.residual(SkyModel(image), cells=True).cells, term.calibration.intervals
    assert cells and intervals
    solution = solve_gains(intervals, cells, amplitudes, False, term.variance)
    return term.rebuild(replace(term.calibration, gains=solution.gains)), solution


def start_from_closure(term: DataTerm, amplitudes: bool) -> tuple[DataTerm, Solution, Array | None]:
    """The data with the gains that suit the closure image; and that image, if it then fits them.

    A few stations' gains take up nearly all that the closure quantities do not hold, so another
    prior could only spoil such an image. One that does not fit gives phases to go on from, and is
    moved to where the raw phases put the source, if they still show that.
    """
    image = once(lambda: _closure_image(term), term.job, "closure image").get("image")
    if image is None or term.job.stopped:
        return term, Solution(), None
    if term.plan.summary.sample.sigma is not None:  # wrong phases spoil the measure of the noise
        term.variance = 1.0 if term.variance > PLAUSIBLE else term.variance
    mended, solution = _calibrated(term, image, amplitudes)
    found = mended.residual(SkyModel(image))
    curvature = mended.total_weight * np.vdot(image, mended.normal(image))
    change = float(np.vdot(image, found.image) / curvature)
    if solution.gains is not None and found.misfit - change**2 * curvature < _FITS * mended.bound:
        return mended, solution, (1 + change) * image
    moved = np.maximum(align(image, term.sums.dirty), 0)
    coherent = (
        np.vdot(moved, term.sums.dirty) / term.total_weight / np.vdot(moved, term.normal(moved))
    )
    return *_calibrated(term, moved if coherent > COHERENT else image, False), None
