"""Where the station phases are unknown, the first gains come from the closure image."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration.gains import WORTHWHILE, solve_gains
from unfringe.methods.radio.calibration.self_calibration import GAINS, described, gathering_gains
from unfringe.methods.radio.calibration.update import Look, Proposal, accept
from unfringe.methods.radio.data.noise import PLAUSIBLE
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.equation import JonesTerm
from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import once
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job, Reporter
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


def missed_signal(term: DataSum, model: Array) -> float:
    """The mean part of the signal between sites that the model of the sample misses.

    Only baselines with a strong and steady amplitude count. Interference, a line in a few channels
    and noise above its stated level are not steady, whatever the phases do.
    """
    sample = term.plan.summary.sample
    lengths, (values, weight) = np.hypot(sample.u, sample.v), term.equation.correct(sample)
    if sample.stations is None or not lengths.any():
        return 0.0
    root = np.sqrt(weight / (2 * term.equation.variance))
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


def may_be_lost(term: DataSum, found: Residuals, excess: float = _FITS) -> bool:
    """Whether the misfit is this many times its bound, in data that closure imaging can take."""
    return (
        term.plan.lone
        and term.plan.summary.count <= _MOST_DATA
        and found.misfit > excess * term.bound
    )


class LostPhases:
    """The update that gives up an image which misses too much signal to be a start for gains."""

    def request(self, request: Request) -> Request:
        return gathering_gains(request)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        term, intervals, found = state.term, state.equation.intervals, look.found
        first = state.examinations == 1 and not (look.changed or state.restarted)
        if not (first and intervals and may_be_lost(term, found, 1.1)):
            return None
        missed = missed_signal(term, np.asarray(found.probe)[: len(term.plan.summary.sample)])
        chance = MISSED
        if MISSED < missed < _LOST and len(intervals.stations) > _FEW_STATIONS:
            cured = solve_gains(intervals, found.statistics[GAINS], False, False).ratio <= _CURED
            chance = _LOST if cured else MISSED
        return Proposal(replace(state, lost=True), state, missed, chance)


def _closure_image(term: DataSum, seed: int, reporter: Reporter) -> State:
    from unfringe.methods.optical.pipeline import image_closure

    grid, (field,) = term.plan.grid, term.plan.fields
    quiet = Job(Settings(seed=seed), pixel=grid.pixel, threads=field.imager.threads)
    quiet.stop = getattr(reporter, "stop", None)
    reporter.report("closure image", 0)
    try:
        result = image_closure(concatenate([one().whole() for one in field.partitions]), quiet)
    except UnfringeError:  # too few stations close a triangle
        return {}
    return {"image": regrid(Sky(result.image, grid.pixel), grid)}


def _calibrated(state: RadioState, image: Array, amplitudes: bool) -> RadioState:
    equation, intervals = state.equation, state.equation.intervals
    found = state.term.residuals(SkyModel(image), gathering_gains(Request(equation)))
    assert intervals
    solution = solve_gains(intervals, found.statistics[GAINS], amplitudes, False, equation.variance)
    term = None if solution.gains is None else JonesTerm(intervals, solution.gains)
    said = described(solution)[0], "from the closure image"
    both, evidence = state.with_and_without(GAINS, term), -np.log(solution.ratio)
    new = accept(
        Proposal(*both, evidence, -np.log(WORTHWHILE), name="self-cal", described=lambda: said)
    )[0]
    return replace(new, term=state.term.under(new.equation))


def start_from_closure(
    state: RadioState, amplitudes: bool, seed: int, reporter: Reporter
) -> tuple[RadioState, Array | None]:
    """The data with the gains that suit the closure image; and that image, if it then fits them.

    A few stations' gains take up nearly all that the closure quantities do not hold, so another
    prior could only spoil such an image. One that does not fit gives phases to go on from, and is
    moved to where the raw phases put the source, if they still show that.
    """
    make = partial(_closure_image, state.term, seed, reporter)
    image = once(make, reporter, "closure image").get("image")
    state = replace(state, lost=False, restarted=True, examinations=0)
    if image is None or reporter.stopped:
        return state, None
    if state.term.plan.summary.sample.sigma is not None and state.equation.variance > PLAUSIBLE:
        state = state.with_equation(variance=1.0)  # wrong phases spoil the measure of the noise
    calibrated, raw = _calibrated(state, image, amplitudes), state.term
    term, found = (
        calibrated.term,
        calibrated.term.residuals(SkyModel(image), Request(calibrated.equation)),
    )
    curvature = term.sums.weight * np.vdot(image, term.normal(image))
    change = float(np.vdot(image, found.image) / curvature)
    if GAINS in term.equation.chain and found.misfit - change**2 * curvature < _FITS * term.bound:
        return calibrated, (1 + change) * image
    moved = np.maximum(align(image, raw.sums.dirty), 0)
    coherent = np.vdot(moved, raw.sums.dirty) / raw.sums.weight / np.vdot(moved, raw.normal(moved))
    return _calibrated(state, moved if coherent > COHERENT else image, False), None
