"""The gains of a cube, which all its channels share.

One channel has too little signal to calibrate on. But the sums behind the gains add up over the
channels, each compared with its own image.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.cells import CellGatherer, CellSums
from unfringe.methods.radio.calibration.examination import EXCESS
from unfringe.methods.radio.calibration.gains import GainSolver
from unfringe.methods.radio.calibration.self_calibration import GAINS, described
from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.measurement.equation import JonesTerm
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY
from unfringe.model.journal import part_of
from unfringe.model.result import Choice
from unfringe.model.types import State


@dataclass(frozen=True, eq=False)
class CubeGains:
    """The gains so far.

    Attributes:
        intervals: Of one band; None if the cube is not to be calibrated.
        mode: That of `--self-cal`.
    """

    intervals: SolutionIntervals | None
    mode: str
    term: JonesTerm | None = None
    choice: Choice | None = None

    @classmethod
    def of(cls, summary: DataSummary, mode: str) -> "CubeGains":
        """None yet."""
        intervals = SolutionIntervals.of(summary) if mode != "off" else None
        return cls(intervals and replace(intervals, bands=intervals.bands[:1]), mode)

    @property
    def chain(self) -> dict[str, JonesTerm]:
        """The Jones terms of every channel."""
        return {GAINS: self.term} if self.term else {}

    def saved(self) -> State:
        """As arrays."""
        if not self.term:
            return {}
        axes = {f"axis.{name}": one for name, one in vars(self.term.intervals).items()}
        return axes | {"gains": self.term.gains, "choice": np.array(self.choice)}

    def restored(self, saved: State) -> "CubeGains":
        """With what was saved."""
        if "gains" not in saved:
            return self
        term = JonesTerm(SolutionIntervals(**part_of(saved, "axis.")), saved["gains"])
        return replace(self, term=term, choice=Choice(*saved["choice"].tolist()))

    def sums(self, state: RadioState) -> CellSums | None:
        """Those of one channel, unless it is empty or shows no need of gains."""
        state, found = state.measured()
        wanted = self.term or self.mode != "auto" or found.misfit > EXCESS * state.term.bound
        if not (self.intervals and wanted and state.sky.image.any()):
            return None
        request = Request(state.equation, state.equation.flagging)
        request = request.gathering(GAINS, partial(CellGatherer, GAINS, self.intervals))
        return state.term.residuals(state.sky, request).statistics[GAINS]

    def solved(self, sums: CellSums | None) -> "CubeGains":
        """With the gains that these sums ask for, if any."""
        if not (self.intervals and sums):
            return self
        forced, intervals = self.mode != "auto", self.intervals
        new = GainSolver(intervals.slots, intervals.pairs, self.mode != "phase", forced)(sums)
        if not (forced or new.evidence > CLEARLY):
            return replace(self, term=None, choice=None)
        return replace(self, term=new.term(intervals), choice=Choice("self-cal", *described(new)))

    def seeded(self, state: RadioState) -> "CubeGains":
        """With the gains that one channel has found alone, if it has."""
        if not (self.intervals and self.term and (own := state.equation.chain.get(GAINS))):
            return self
        gains, whole = np.ones_like(self.term.gains), self.intervals
        slots = np.searchsorted(own.intervals.slots[1:], whole.slots, "right")
        gains[..., np.searchsorted(whole.stations, own.intervals.stations)] = (
            own.gains[slots, :1] if own.gains.ndim == 3 else own.gains[slots, :1, 0]
        )
        return replace(self, term=JonesTerm(whole, gains))
