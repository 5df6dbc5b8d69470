"""The update of the stations' gains across the band, which stay the same throughout."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.cells import CellGatherer
from unfringe.methods.radio.calibration.gains import GainSolver
from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY

BANDPASS = "bandpass"


def _intervals(state: RadioState) -> SolutionIntervals:
    assert state.equation.intervals
    return state.equation.intervals.across(state.term.plan.summary.frequencies)


@dataclass(frozen=True)
class Bandpass:
    """It waits for the gains in time to settle, as both would correct the same error at once."""

    forced: bool

    def _wanted(self, state: RadioState) -> bool:
        poor = state.examined > state.term.bound
        return self.forced or poor or BANDPASS in state.equation.chain

    def request(self, state: RadioState, request: Request) -> Request:
        gatherer = partial(CellGatherer, BANDPASS, _intervals(state))
        return request.gathering(BANDPASS, gatherer) if self._wanted(state) else request

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        sums, known = look.found.statistics.get(BANDPASS), BANDPASS in state.equation.chain
        if look.stale or not (sums and look.steady and (look.excess or self.forced or known)):
            return None
        intervals = _intervals(state)
        new = GainSolver(intervals.bands, intervals.pairs, True, self.forced)(sums.by_band())
        if new.gains is not None:
            # What all the stations share is the spectrum of the sky.
            common = np.exp(np.median(np.log(np.abs(new.gains)), axis=-1, keepdims=True))
            new = new._replace(gains=(new.gains / common).swapaxes(0, 1))
        both = state.with_and_without(BANDPASS, term := new.term(intervals))
        width = np.nanmin([new.phase, new.amplitude, np.inf]) / 1e6
        said = f"every {width:.3g} MHz" if width else "for each channel"
        why = f"χ² of baselines left out falls to {new.ratio:.2g} of what it was"
        return Proposal(
            *both,
            evidence=np.inf if self.forced and term else new.evidence,
            chance=CLEARLY,
            matters=not known,
            explains=not known,
            fitted=new.fitted,
            name=BANDPASS,
            described=lambda: (said, why),
        )
