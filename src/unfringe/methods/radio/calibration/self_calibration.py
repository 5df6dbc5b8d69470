"""The update of the stations' gains in time."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.cells import CellGatherer
from unfringe.methods.radio.calibration.gains import GainSolver, Solution
from unfringe.methods.radio.calibration.update import Look, Proposal, has_calibrator
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY

#: The name of the term in the chain, of its statistics, and of its table in a result.
GAINS = "gains"
#: The record of the least part of the left-out misfit that gains have left.
BEST_RATIO = "gains_ratio"
NO_GAINS = "none", "gains would hardly help baselines left out of their solve"
#: The record of how many numbers the gains have.
FITTED = "gains_fitted"


def gathering_gains(request: Request) -> Request:
    """With the sums that a `GainSolver` needs."""
    assert request.equation.intervals
    return request.gathering(GAINS, partial(CellGatherer, GAINS, request.equation.intervals))


def _interval(days: float) -> str:
    seconds = 86400 * days
    if not seconds:
        return "for each integration"
    size, unit = (1, "s") if seconds < 600 else (60, "min") if seconds < 36_000 else (3600, "h")
    return f"every {seconds / size:.3g} {unit}"


def described(solution: Solution) -> tuple[str, str]:
    """What was solved for, and why."""
    kinds = zip(("phases", "amplitudes"), (solution.phase, solution.amplitude), strict=True)
    solved = ", ".join(f"{kind} {_interval(length)}" for kind, length in kinds if length >= 0)
    solved += ", in each hand" * (solution.gains is not None and solution.gains.shape[2] > 1)
    return solved, f"χ² of baselines left out falls to {solution.ratio:.2g} of what it was"


def proposed_gains(state: RadioState, new: Solution, forced: bool) -> Proposal:
    """The state with these gains in time."""
    assert state.equation.intervals
    return Proposal(
        *state.with_and_without(GAINS, term := new.term(state.equation.intervals)),
        evidence=np.inf if forced and term else new.evidence,
        chance=CLEARLY,
        fitted=new.fitted,
        name="self-cal",
        described=partial(described, new),
        dismissed=NO_GAINS,
    )


@dataclass(frozen=True)
class SelfCalibration:
    """Phases, and then amplitudes. `mode` is that of the option."""

    mode: str

    def request(self, state: RadioState, request: Request) -> Request:
        return gathering_gains(request)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        intervals, forced = state.equation.intervals, self.mode != "auto"
        # Gains that change from one integration to the next pass for noise where that is measured.
        suspect = look.excess or state.equation.variance != 1
        suspect |= state.equation.systematic is not None
        suspect = suspect and has_calibrator(state, look)
        if look.stale or not (intervals and (suspect or forced or GAINS in state.equation.chain)):
            return None
        # Amplitudes would take up a poor model. They wait for the phases, or until it is steady.
        ready = GAINS in state.equation.chain or (look.steady and state.examinations > 1)
        amplitudes = self.mode != "phase" and ready
        solve = GainSolver(intervals.slots, intervals.pairs, amplitudes, forced)
        proposal = proposed_gains(state, solution := solve(look.found.statistics[GAINS]), forced)
        best = min(float(state.records.get(BEST_RATIO, 1)), solution.ratio)
        records = {BEST_RATIO: np.array(best), FITTED: np.array(solution.fitted)}
        proposal = proposal._replace(state=proposal.state.with_records(**records))
        return proposal._replace(matters=self.mode == "full" and not amplitudes)
