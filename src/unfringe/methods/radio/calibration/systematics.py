"""Weights for data whose errors grow with their signal.

A slow error of gain does not average down along a baseline's track. Under thermal weights the image
would follow those of the strongest baselines, at the cost of all that the others measure.

The weights fall as the errors, and not as their square. The prior pulls on all data with one force,
so the fit to a baseline is biased in inverse proportion to its weight. Under inverse variances
that bias would outgrow the errors of the strong baselines, and starve the image of flux.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.left_errors import SPELLS, Spells
from unfringe.methods.radio.calibration.update import Proposal, accept
from unfringe.methods.radio.deconvolution.mask import DETECTION, THERMAL
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array


def _knee(power: Array, squares: Array) -> tuple[float, float, float]:
    """Fit a variance of level · (1 + slope · power) to exponential draws.

    Returns:
        The level, the slope, and the rise of twice the log-likelihood over that for no slope.
    """
    slopes = np.append(0, np.geomspace(0.1 / power.max(), 10 / np.median(power), 64))
    shapes = 1 + np.outer(slopes, power)
    levels = np.maximum(np.mean(squares / shapes, axis=1), 1)
    variances = levels[:, None] * shapes
    deviances = 2 * np.sum(np.log(variances) + squares / variances, axis=1)
    best = deviances.argmin()
    return float(levels[best]), float(slopes[best]), float(deviances[0] - deviances[best])


class Systematics(NamedTuple):
    """A state whose baselines are weighted for such errors.

    Attributes:
        share: Their deviation, as a part of the signal.
        level: The slow errors that do not grow with the signal, over the thermal noise.
    """

    state: RadioState
    share: float
    level: float


def systematics_of(state: RadioState) -> Systematics | None:
    """None unless the residuals of this sky show them plainly."""
    state, found = state.measured()
    term, intervals, summary = state.term, state.equation.intervals, state.term.plan.summary
    suspect = term.plan.lone and found.misfit > THERMAL * term.bound
    spells = Spells.of(term, found) if suspect else None
    if not (spells and intervals):
        return None
    power, seen = spells.power / term.variance, spells.power > 0
    squares = np.abs(spells.sums[seen]) ** 2 / (2 * term.variance * spells.power[seen])
    level, slope, evidence = _knee(power[seen], squares)
    signal = np.bincount(spells.keys // SPELLS, power, intervals.shape[2]) / SPELLS
    factors = np.sqrt(1 + slope * signal * summary.count / len(summary.sample))
    share = (level * slope) ** 0.5
    said = f"{share:.2%} of the signal", "strong baselines fit worse, and so get less weight"
    weighted, kept = accept(
        Proposal(
            state.with_equation(systematic=factors),
            state,
            evidence,
            DETECTION**2,
            name="baseline errors",
            described=lambda: said,
        )
    )
    return Systematics(weighted.regridded(term).measured()[0], share, level**0.5) if kept else None
