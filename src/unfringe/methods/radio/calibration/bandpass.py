"""The update of the stations' gains across the band, which stay the same throughout."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.cells import CellGatherer
from unfringe.methods.radio.calibration.gains import GainSolver, beyond_common
from unfringe.methods.radio.calibration.update import Look, Proposal, has_calibrator
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY
from unfringe.model.types import Array

BANDPASS = "bandpass"
#: The record of the examination in which it was last solved.
_SOLVED = "bandpass_solved"


def _intervals(state: RadioState) -> SolutionIntervals:
    assert state.equation.intervals
    return state.equation.intervals.across(state.term.plan.summary.frequencies)


def _without_sky(gains: Array) -> Array:
    """What the stations share, beyond what their scatter explains, is the spectrum of the sky."""
    logs = np.log(np.abs(gains))
    common = logs.mean(axis=-1, keepdims=True)
    chance = (CLEARLY + 1) * logs.std(axis=-1, keepdims=True) / gains.shape[-1] ** 0.5
    return gains / np.exp(common - np.clip(common, -chance, chance))


@dataclass(frozen=True)
class Bandpass:
    """It takes turns with the gains in time, as both would correct the same error at once."""

    forced: bool

    def _wanted(self, state: RadioState) -> bool:
        # Between channels its errors pass for noise.
        poor = state.examined > state.term.bound or (
            state.examined > 0 and state.equation.variance > 1
        )
        if BANDPASS in state.equation.chain:
            return bool(state.records.get(_SOLVED, 0) < state.examinations)
        return self.forced or poor

    def request(self, state: RadioState, request: Request) -> Request:
        gatherer = partial(CellGatherer, BANDPASS, _intervals(state))
        return request.gathering(BANDPASS, gatherer) if self._wanted(state) else request

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        sums, known = look.found.statistics.get(BANDPASS), BANDPASS in state.equation.chain
        ready = look.steady and not look.stale
        if not (sums and ready and (self.forced or has_calibrator(state, look))):
            return None
        intervals, sums = _intervals(state), sums.by_band()
        new = GainSolver(intervals.bands, intervals.pairs, True, self.forced)(sums)
        if new.gains is not None:  # the spectrum of the sky is no evidence for it
            gains = _without_sky(new.gains).swapaxes(0, 1)
            new = beyond_common(new, sums)._replace(gains=gains)
        state = state.with_records(**{_SOLVED: np.array(state.examinations)})
        both = state.with_and_without(BANDPASS, term := new.term(intervals))
        width = np.nanmin([new.phase, new.amplitude, np.inf]) / 1e6
        said = f"every {width:.3g} MHz" if width else "for each channel"
        why = f"χ² of baselines left out falls to {new.ratio:.2g} of what it was"
        return Proposal(
            *both,
            evidence=np.inf if self.forced and term else new.evidence,
            chance=CLEARLY,
            matters=not known,
            explains=True,
            fitted=new.fitted,
            name=BANDPASS,
            described=lambda: (said, why),
        )
