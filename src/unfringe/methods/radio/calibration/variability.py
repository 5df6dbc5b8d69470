"""The update of compact sources that vary in time, or that show a line."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.curves import refit
from unfringe.methods.radio.calibration.flashes import BinImager, binning, peaks
from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.sky.model import Variation, shifted
from unfringe.methods.radio.sky.variations import host_of
from unfringe.methods.radio.state import RadioState
from unfringe.operators.points import FLUX, INDEX, PLACE, no_sources

#: The chance that noise alone gives a false one in a run.
_FALSE_ALARM = 0.003
#: The most new sources at once, none under this part of the plainest; and the most in all.
_MOST_NEW, _RANGE, _MOST = 6, 0.3, 40
#: The passes that place a new source.
_STEPS = 3
#: The record of the frequency of a line that is not compact.
EXTENDED_LINE = "extended_line"


def _flashes(state: RadioState, look: Look) -> Iterator[tuple[float, Variation]]:
    """The extreme of the image of each integration and each channel, with its height."""
    plan, equation, sample = state.term.plan, state.equation, state.term.plan.summary.sample
    assert equation.intervals
    values, weight = equation.correct(sample)
    squares = weight * np.abs(values - np.asarray(look.found.probe)[: len(sample)]) ** 2
    axes = {"time": equation.intervals.slots, "frequency": plan.summary.frequencies}
    pixels = sum(int(np.prod(one.placement.grid.shape)) for one in plan.fields)
    bins = [binning(*one, sample, squares, pixels) for one in axes.items() if len(one[1]) > 2]
    for field in plan.fields if (bins := [one for one in bins if one.images.max() >= 0]) else ():
        request = Request(equation).gathering("images", partial(BinImager, field.imager, bins))
        work = field.over(
            partial(field.imager.gathered, field.apparent(state.sky, equation), request)
        )
        for one, images in zip(bins, plan.workers.total(work)["images"], strict=True):
            for *place, height in peaks(*images):
                point, zeros = no_sources(1), np.zeros(len(one.starts))
                point[0, FLUX], point[0, PLACE], point[0, INDEX] = 1, place, equation.index
                yield (
                    abs(height),
                    Variation(
                        shifted(point, field.window, +1), one.axis, one.starts, zeros, zeros, zeros
                    ),
                )


def _threshold(state: RadioState) -> float:
    """The height that noise reaches with the chance of a false alarm, anywhere in the search."""
    assert state.equation.intervals
    bins = len(state.equation.intervals.slots) + len(state.term.plan.summary.frequencies)
    return float(np.sqrt(2 * np.log(bins * state.sky.extended.size / 10 / _FALSE_ALARM)))


def _candidates(state: RadioState, look: Look) -> list[Variation]:
    """The plainest flashes that lie apart. One on a compact source takes its place and index."""
    flashes = sorted(_flashes(state, look), key=lambda one: -one[0])
    known, uv_max, new = state.sky.variations, state.term.plan.uv_max, list[Variation]()
    for height, one in flashes:
        if height < max(_threshold(state), _RANGE * flashes[0][0]) or len(new) == _MOST_NEW:
            break
        if (row := host_of(state.sky, one, uv_max)[0]) is not None:
            one.point[0, [*range(PLACE.start, PLACE.stop), INDEX]] = state.sky.sources[
                row, [*range(PLACE.start, PLACE.stop), INDEX]
            ]
        apart = (
            np.linalg.norm((one.point - other.point)[0, PLACE])
            for other in (*known, *new)
            if other.axis == one.axis
        )
        new += [one] if min(apart, default=np.inf) * uv_max > 1 else []
    return new[: _MOST - len(known)]


def _described(variations: tuple[Variation, ...]) -> tuple[str, str]:
    times = sum(one.axis == "time" for one in variations)
    counts = {"with a light curve": times, "with a spectrum": len(variations) - times}
    said = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return said, "their residuals focus to a point in single integrations or channels"


@dataclass(frozen=True)
class Variability:
    """It runs before anything is flagged or goes into the gains.

    Attributes:
        fallen: The search is made again once the misfit has fallen to this part.
    """

    fallen: float = 0.7

    def request(self, state: RadioState, request: Request) -> Request:
        return request

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        old, new, misfit = state.sky.variations, list[Variation](), look.found.misfit
        if look.stale:
            return None
        if misfit < self.fallen * state.records.get("searched", np.inf):
            new, state = _candidates(state, look), state.with_records(searched=np.array(misfit))
        fitted, trial, chance = [], state.with_sky(variations=(*old, *new)), _threshold(state)
        for step in range(_STEPS if new else 1):
            if not trial.sky.variations:
                break
            fitted = [
                one
                for one in refit(trial)
                if one.evidence > chance * (1 if step or not new else 0.7)
            ]
            if wide := [
                one for one in fitted if one.resolved and one.variation.axis == "frequency"
            ]:
                line = wide[0].variation
                state = state.with_records(
                    **{EXTENDED_LINE: line.starts[np.abs(line.flux).argmax()]}
                )
            fitted = [one for one in fitted if not one.resolved]
            trial = trial.with_sky(variations=tuple(one.variation for one in fitted))
        kept, more = trial.sky.variations, len(trial.sky.variations) > len(old)
        change, excess = sum(one.change for one in fitted), misfit - state.term.bound
        grown = state.with_sky(variations=kept)
        return Proposal(
            grown.with_records(searched=None) if more else grown,
            state.with_sky(variations=()),
            evidence=max((one.evidence for one in fitted), default=0.0),
            chance=chance,
            matters=more or change > chance**2,
            explains=more or change * state.equation.variance > max(excess / 2, chance**2),
            name="variable sources",
            described=partial(_described, kept),
        )
