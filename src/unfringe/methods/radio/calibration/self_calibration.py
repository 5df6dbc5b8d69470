"""The update of the stations' gains in time."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.gains import (
    WORTHWHILE,
    CellGatherer,
    CellSums,
    Solution,
    solve_gains,
    without_taper,
)
from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.measurement.equation import JonesTerm
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState

#: The name of the term in the chain, of its statistics, and of its table in a result.
GAINS = "gains"
NO_GAINS = "none", "gains would hardly help baselines left out of their solve"


def gathering_gains(request: Request) -> Request:
    """With the sums that `solve_gains` needs."""
    if GAINS in dict(request.gatherers) or not (intervals := request.equation.intervals):
        return request
    return request.gathering(GAINS, partial(CellGatherer, GAINS, intervals))


def _interval(seconds: float) -> str:
    if not seconds:
        return "for each integration"
    return f"every {seconds:.3g} s" if seconds < 600 else f"every {seconds / 60:.0f} min"


def described(solution: Solution) -> tuple[str, str]:
    """What was solved for, and why."""
    kinds = zip(("phases", "amplitudes"), (solution.phase, solution.amplitude), strict=True)
    solved = ", ".join(f"{kind} {_interval(length)}" for kind, length in kinds if length >= 0)
    return solved, f"χ² of baselines left out falls to {solution.ratio:.2g} of what it was"


@dataclass(frozen=True)
class SelfCalibration:
    """Phases, and then amplitudes. `mode` is that of the option."""

    mode: str

    def request(self, request: Request) -> Request:
        return gathering_gains(request)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        equation, forced = state.equation, self.mode != "auto"
        if not (equation.intervals and (look.excess or forced or GAINS in equation.chain)):
            return None
        cells: CellSums = look.found.statistics[GAINS]
        # Amplitudes wait until the phases have had a cycle, as they would take up a poor model.
        amplitudes = self.mode != "phase" and state.examinations > 1
        new = solve_gains(equation.intervals, cells, amplitudes, forced)
        if (gains := new.gains) is not None and not look.steady:
            gains = without_taper(gains, equation.intervals, cells)
        term = None if gains is None else JonesTerm(equation.intervals, gains)
        return Proposal(
            *state.with_and_without(GAINS, term),
            evidence=np.inf if forced and term else -np.log(new.ratio),
            chance=-np.log(WORTHWHILE),
            fitted=new.fitted,
            name="self-cal",
            described=partial(described, new),
            dismissed=NO_GAINS,
        )
