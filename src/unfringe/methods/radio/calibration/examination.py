"""From residuals to a better equation: one pass over the data, and then every update in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from unfringe.methods.radio.calibration.bandpass import Bandpass
from unfringe.methods.radio.calibration.flagging import Flagging, Reweighting
from unfringe.methods.radio.calibration.peeling import Peeling
from unfringe.methods.radio.calibration.self_calibration import SelfCalibration
from unfringe.methods.radio.calibration.spectra import Spectra
from unfringe.methods.radio.calibration.update import GAIN, Look, Update, accept
from unfringe.methods.radio.calibration.variability import Variability
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState
from unfringe.model.radio_options import RadioOptions

#: Spectra are fitted unasked if ln ν spans this much. Over less, a percent of error in the
#: bandpass would mimic any index.
_WIDE_BAND = 0.08
#: Gains and outside sources are sought only while the misfit is this many times its bound.
EXCESS = 1.02
#: The model is steady once the misfit keeps this part from one examination to the next.
_STEADY = 0.8


@dataclass(frozen=True)
class Calibrating:
    """Which updates may run. Each is kept where the data ask for it, unless the user has asked."""

    self_cal: str = "off"
    bandpass: str = "off"
    flagging: bool = False
    spectra: bool = False
    variability: bool = False

    @classmethod
    def of(cls, options: RadioOptions, term: DataSum, points: bool) -> "Calibrating":
        """What these options and these data allow, if the prior allows `points` or not."""
        (low, high), timed = term.plan.summary.span, term.equation.intervals is not None
        spectra = high - low > (0 if options.spectra else _WIDE_BAND)
        unasked = "off" if options.self_cal == "off" else "auto"
        bandpass = {None: unasked, True: "full", False: "off"}[options.bandpass]
        return cls(
            (options.self_cal or "auto") if timed else "off",
            bandpass if timed and high > low else "off",
            options.outliers is not False,
            spectra and options.spectra is not False,
            timed and points and options.points is not False,
        )


def updates_for(asked: Calibrating) -> list[Update]:
    """In their order: the sky comes first, or it would be flagged or go into the gains."""
    listed: list[tuple[Update, bool]] = [
        (Peeling(asked.spectra), True),
        (Variability(), asked.variability),
        (Flagging(), asked.flagging),
        (Reweighting(), asked.flagging),
        (Bandpass(asked.bandpass == "full"), asked.bandpass != "off"),
        (SelfCalibration(asked.self_cal), asked.self_cal != "off"),
        (Spectra(), asked.spectra),
    ]
    return [update for update, allowed in listed if allowed]


def examine(state: RadioState, updates: Sequence[Update]) -> tuple[RadioState, bool]:
    """The new state, which holds its residuals; and whether the change is worth another cycle."""
    request = reduce(
        lambda so_far, one: one.request(state, so_far),
        updates,
        Request(state.equation, state.equation.flagging),
    )
    plain = request == Request(state.equation, state.equation.flagging)
    state, found = state.measured(None if plain and state.found else request)
    before, bound = state, state.term.bound
    steady = found.misfit < 1.2 * bound or found.misfit > _STEADY * state.examined > 0
    look, changed, fitted = Look(found, found.misfit > EXCESS * bound, steady), not steady, 0.0
    # `felt` leaves out a last change that is too slight to need another pass.
    state = felt = replace(state, examinations=state.examinations + 1)
    for update in updates:
        if proposal := update.propose(state, look):
            state, kept = accept(proposal)
            look = look._replace(stale=look.stale or (kept and proposal.explains))
            changed |= kept and proposal.matters
            felt, fitted = felt if proposal.slight else state, fitted + kept * proposal.fitted
    state = replace(state, examined=found.misfit)
    if felt.equation.corrects_like(before.equation) and felt.sky.predicts_like(before.sky):
        return replace(state, found=found), changed
    state, after = state.regridded(before.term).measured()
    least = (25 + 0.3 * fitted) * after.misfit / state.term.sums.expected
    gain = abs(found.misfit - after.misfit)
    return state, changed or gain > max(least, GAIN * (found.misfit - state.term.bound))
