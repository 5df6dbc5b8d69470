"""Where the station phases are unknown, the first gains come from the closure image.

Whether they are is judged on held-out data. Each rival image gets the gains that suit it best, so
only what no gain can change, the closure quantities, decides.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum

import numpy as np

from unfringe.methods.radio.calibration.gains import GainSolver
from unfringe.methods.radio.calibration.self_calibration import (
    GAINS,
    described,
    gathering_gains,
    proposed_gains,
)
from unfringe.methods.radio.calibration.update import accept
from unfringe.methods.radio.data.intervals import SolutionIntervals, scatter
from unfringe.methods.radio.data.noise import PLAUSIBLE
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import LIKELY, advantage
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.model.sky import Sky
from unfringe.model.types import Array, State
from unfringe.model.visibilities import concatenate
from unfringe.operators.resample import align, regrid

#: The raw phases fix the position if this part of the image's signal adds up in them.
COHERENT = 0.5
#: The best of a few hundred places makes random phases this coherent, over the number of stations,
#: in one case of ten. Nine tenths is always enough.
_SEARCHED = 8.0
#: The record that the image was not put where the raw phases have it.
POSITION_LOST = "position_lost"
#: Beyond this many visibilities the closure method is too slow for a start.
MOST_DATA = 300_000
#: The time is cut into this many blocks, of which one in this many is held out.
_BLOCKS, _PARTS = 16, 4


class Start(IntEnum):
    """The rivals, from the simplest."""

    RAW_PHASES = 0
    CLOSURE_GAINS = 1
    CLOSURE_IMAGE = 2


def coherence(state: RadioState, model: Array) -> float:
    """The part of the signal that adds up without the gains. `model` is that of the sample.

    A few strong baselines could agree by chance, so none counts for more than the median.
    """
    equation, sample = state.equation, state.term.plan.summary.sample
    weight = equation.correct(sample)[1]
    if not (equation.chain and (signal := weight * np.abs(model) ** 2).any()):
        return 1.0
    turns = np.cos(np.angle(equation.factors(sample))).mean(axis=0)
    return float(np.average(turns, weights=np.minimum(signal, np.median(signal[signal > 0]))))


def closure_image(state: RadioState, seed: int) -> State:
    """As "image", unless too few stations close a triangle."""
    from unfringe.methods.optical.pipeline import image_closure

    plan, equation = state.term.plan, replace(state.equation, shortest=0.0)
    data = concatenate([one().whole() for one in plan.fields[0].partitions])
    quiet = Job(Settings(seed=seed), pixel=plan.grid.pixel, threads=plan.fields[0].imager.threads)
    quiet.stop = getattr(plan.workers.reporter, "stop", None)
    plan.workers.reporter.report("closure image", 0)
    try:
        result = image_closure(data.take(equation.correct(data)[1] > 0), quiet)
    except UnfringeError:
        return {}
    return {"image": regrid(Sky(result.image, plan.grid.pixel), plan.grid)}


def _calibrated(state: RadioState, amplitudes: bool, forced: bool) -> RadioState:
    """With the gains that suit its sky, which is taken to be good."""
    equation, intervals = state.equation, state.equation.intervals
    assert intervals
    found = state.term.residuals(state.sky, gathering_gains(Request(equation)))
    solve = GainSolver(intervals.slots, intervals.pairs, amplitudes, forced, equation.variance)
    said = described(solution := solve(found.statistics[GAINS]))[0], "from the closure image"
    new = accept(proposed_gains(state, solution, forced)._replace(described=lambda: said))[0]
    return new.regridded(state.term)


def on_closure_image(start: RadioState, image: Array, amplitudes: bool, forced: bool) -> RadioState:
    """That image, moved to where the raw phases put it if they still show that; and its gains."""
    moved = np.maximum(align(image, start.term.sums.dirty), 0)
    state = _calibrated(start.with_pixels(moved), amplitudes, forced)
    summary = state.term.plan.summary
    chance = np.clip(_SEARCHED / len(summary.stations), COHERENT, 0.9)
    if coherence(state, state.term.predict(state.sky, summary.sample)) < chance:
        state = _calibrated(start.with_pixels(image), amplitudes, forced)
        state = state.with_records(**{POSITION_LOST: np.array(True)})
    image, term = state.sky.extended, state.term
    slope = np.vdot(term.apparent(image), term.residuals(state.sky).image) / term.sums.weight
    return state.with_pixels(image * max(1 + slope / np.vdot(image, term.normal(image)), 0))


def with_stated_noise(state: RadioState) -> RadioState:
    """Wrong phases spoil the measure of the noise, so a plausible stated one is taken."""
    stated = state.term.plan.summary.sample.sigma is not None
    return (
        state.with_equation(variance=1.0)
        if stated and state.equation.variance > PLAUSIBLE
        else state
    )


def _blocks(intervals: SolutionIntervals) -> tuple[Array, Array]:
    """The block of each slot, and which slots and baselines are held out."""
    slots, _, baselines = intervals.shape
    blocks = np.arange(slots) * _BLOCKS // max(slots, _BLOCKS)
    if slots >= 2 * _PARTS:
        return blocks, np.broadcast_to((blocks % _PARTS == 2)[:, None], (slots, baselines))
    return blocks, np.broadcast_to(scatter(np.arange(baselines), _PARTS) == 0, (slots, baselines))


def _scores(start: RadioState, rival: RadioState) -> tuple[Array, Array]:
    """The misfit and the count of each held-out baseline and block, with the best gains."""
    equation = replace(rival.equation, hidden=None, scales=None, flagging=False)
    equation = replace(equation.with_term(GAINS, None), variance=start.equation.variance)
    state = _calibrated(replace(start, sky=rival.sky).with_equation(equation), True, True)
    intervals, sample = start.equation.intervals, start.term.plan.summary.sample
    assert intervals
    (values, weight), model = state.equation.correct(sample), state.term.predict(state.sky, sample)
    model = (
        model * max(np.vdot(model, weight * values).real, 0) / (weight @ np.abs(model) ** 2 or 1)
    )
    (blocks, hidden), slot, baseline = (
        _blocks(intervals),
        intervals.slot(sample),
        intervals.baselines(sample)[0],
    )
    held = hidden[slot, baseline] & (start.equation.correct(sample)[1] > 0)
    groups = np.unique((baseline * _BLOCKS + blocks[slot])[held], return_inverse=True)[1]
    counts = 2.0 * np.bincount(groups)
    # A few data may fit to well within their noise by chance, which says nothing.
    floor = counts * start.equation.variance
    return np.bincount(groups, (weight * np.abs(values - model) ** 2)[held]) + floor, counts


def best_start(
    start: RadioState,
    first: RadioState,
    solve: Callable[[RadioState], RadioState],
    amplitudes: bool,
    seed: int,
) -> Start:
    """That whose image best predicts the closure quantities of the held-out data.

    Args:
        start, first: The data as they were read, and the state of a solve from the raw phases.
        solve: Makes such a solve.
    """
    assert start.equation.intervals
    hidden = replace(start.equation, hidden=_blocks(start.equation.intervals)[1])
    train = replace(start, term=start.term.under(hidden, afresh=True))
    if (image := closure_image(train, seed).get("image")) is None:
        return Start.RAW_PHASES
    closure = on_closure_image(train, image, amplitudes, False)
    (misfits, counts), phases = (
        _scores(start, closure),
        on_closure_image(train, image, False, False),
    )
    scores = {}
    # A solve that has seen the held-out data, and loses all the same, needs no fair trial.
    if advantage(misfits, _scores(start, first)[0], counts) < LIKELY:
        scores[Start.RAW_PHASES] = _scores(start, solve(train))[0]
    if GAINS in phases.equation.chain:
        scores[Start.CLOSURE_GAINS] = _scores(start, solve(phases.with_pixels(None)))[0]
    scores[Start.CLOSURE_IMAGE] = misfits
    best = min(scores)
    for rival, new in scores.items():
        best = rival if advantage(new, scores[best], counts) > LIKELY else best
    return best
