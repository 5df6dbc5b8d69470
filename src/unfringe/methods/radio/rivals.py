"""A second look at a finished image: whether another calibration of the data would do better.

The updates judge each step against a model that is still shallow. Here a rival gets a fair start.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.closure_start import (
    COHERENT,
    MOST_DATA,
    Start,
    best_start,
    closure_image,
    coherence,
    on_closure_image,
    with_stated_noise,
)
from unfringe.methods.radio.calibration.examination import EXCESS, examine
from unfringe.methods.radio.calibration.gains import worthwhile
from unfringe.methods.radio.calibration.self_calibration import BEST_RATIO, FITTED
from unfringe.methods.radio.calibration.variability import Variability
from unfringe.methods.radio.evidence.trials import MISSED
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.products.calibration_checks import missed_signal, rests_on_wrong_phases
from unfringe.methods.radio.state import RadioState
from unfringe.methods.radio.tuned import TunedSolver, with_choices
from unfringe.methods.run import once
from unfringe.model.job import Job
from unfringe.model.result import Choice

#: The last image is searched for variable sources if it has cut the misfit to this part.
_DEEPER = 0.95
#: Gains that leave under this part of the left-out misfit need no rival.
_CURED = 0.25


def _without_gains(solver: TunedSolver, start: RadioState, fit: Fit) -> Fit:
    """Gains may only have made up for an early, shallow image. So unless they did far more
    than that, a solve with none gets a fair start, and stands if it fits nearly as well.
    """
    if not fit.state.equation.chain or fit.state.records.get(BEST_RATIO, 0) < _CURED:
        return fit
    none = replace(solver.calibrating, self_cal="off", bandpass="off")
    plain = replace(solver.signed(fit.positive), calibrating=none).image(start)
    (state, without), found = plain.state.measured(), fit.state.measured()[1]
    # The gains have seen these data, so Akaike's rule says how they would predict others.
    expected = found.chi2 * (1 + 2 * fit.state.records.get(FITTED, np.inf) / found.size)
    restored = (without.chi2 - expected) / (fit.state.signal() or np.inf)
    kept = worthwhile(found.chi2 / without.chi2, restored) or solver.reporter.stopped
    return fit if kept else replace(plain, state=state)


def _doubts_phases(solver: TunedSolver, fit: Fit) -> bool:
    """Whether the raw phases hold nothing, or give an image that misses much signal."""
    state, found = fit.state.measured()
    plan, sample = state.term.plan, state.term.plan.summary.sample
    if solver.calibrating.self_cal == "off" or not plan.lone or plan.summary.count > MOST_DATA:
        return False
    model = np.broadcast_to(found.probe, len(sample) + len(plan.estimator.pairs))[: len(sample)]
    if coherence(state, model) < COHERENT or missed_signal(state.term, model) > MISSED:
        return True
    poor = found.misfit > EXCESS * state.term.bound or state.equation.chain
    return bool(poor) and rests_on_wrong_phases(fit)


def _with_variations(solver: TunedSolver, fit: Fit) -> Fit:
    """The last image is deeper than the first, so variable sources are sought anew."""
    state = examine(fit.state, [Variability(_DEEPER)])[0]
    if len(state.sky.variations) <= len(fit.state.sky.variations):
        return replace(fit, state=state)
    choices = tuple(one for one in state.choices if not one.name.startswith("prior"))
    return solver.signed(fit.positive).image(replace(state, choices=choices).restarted())


def _from_closures(solver: TunedSolver, start: RadioState, fit: Fit) -> Fit:
    """The fit from the best start, given that from the raw phases."""
    reporter, mode = solver.reporter, solver.calibrating.self_cal
    start = with_stated_noise(start.with_equation(variance=fit.state.equation.variance))
    quiet = replace(solver, reporter=Job(stop=getattr(reporter, "stop", None)), keeps=False)
    rivals = start, fit.state, lambda one: quiet.image(one).state, mode != "phase"
    tried = once(lambda: {"best": np.array(best_start(*rivals, solver.seed))}, reporter, "start")
    best = tried["best"]
    if best == Start.RAW_PHASES or reporter.stopped:
        return fit
    image = once(partial(closure_image, start, solver.seed), reporter, "closure image")["image"]
    why = "it best predicts the closure quantities of held-out data"
    if best == Start.CLOSURE_GAINS:
        state = on_closure_image(start, image, False, False).with_pixels(None)
        return with_choices(
            solver.image(state), Choice("first gains", "from the closure image", why)
        )
    fit = Fit(on_closure_image(start, image, mode != "phase", mode != "auto"), True, fit.history)
    return with_choices(fit, Choice("prior", "that of the closure method", why))


def best_fit(solver: TunedSolver, start: RadioState) -> Fit:
    """The solver's fit from this state, unless a rival does better."""
    fit, reporter, asked = solver.solve(start), solver.reporter, solver.calibrating
    fit = replace(fit, state=fit.state.measured()[0])
    if asked.self_cal == "auto" and asked.bandpass != "full" and not reporter.stopped:
        fit = _without_gains(solver, start, fit)
    if not reporter.stopped and _doubts_phases(solver, fit):
        fit = _from_closures(solver, start, fit)
    if asked.variability and not reporter.stopped:
        fit = _with_variations(solver, fit)
    if solver.free and not fit.positive:
        reporter.choose("positivity", "off", "negative flux predicts held-out baselines better")
    return fit
