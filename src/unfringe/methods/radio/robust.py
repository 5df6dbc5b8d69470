"""Calibrating against an image that has not taken up the errors of the data.

Under thermal weights an image absorbs much of the errors of its strongest baselines, and so hides
them from the gains and from their own measure. Each round here makes an image under weights that
allow for those errors, and then looks at the data again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.examination import examine
from unfringe.methods.radio.calibration.systematics import systematics_of
from unfringe.methods.radio.calibration.update import Update
from unfringe.methods.radio.deconvolution.atoms import AtomsCycle
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.evidence.folds import RUNG
from unfringe.methods.radio.evidence.weighing import suits_atoms
from unfringe.methods.radio.state import RadioState
from unfringe.model.job import Reporter

#: The most rounds. They end once the errors change by less than a rung.
_ROUNDS = 6


class Robust(NamedTuple):
    """One sky under thermal weights and under those for the last image, which may be the same.

    Attributes:
        atoms: The solver that made it, if that was one of atoms.
    """

    thermal: RadioState
    weighted: RadioState
    atoms: AtomsCycle | None


def _unbiased(state: RadioState, atoms: AtomsCycle) -> RadioState:
    """The first atoms are pulled down by their cost, which looks like such errors in few data."""
    state, level = atoms.take_up(state), np.inf
    lower = (state.measured()[1].misfit / state.term.bound) ** 0.5
    while 1 < level > RUNG**0.5 * lower:
        solved = atoms.solve_for((level := max(lower, 1)) / RUNG)
        lower = (max(solved.misfit, 0) / state.term.bound) ** 0.5
    return state.with_pixels(solved.current, solved.sources).measured()[0]


def robust_image(
    state: RadioState,
    atoms: AtomsCycle | None,
    options: SolverOptions,
    updates: Sequence[Update],
    reporter: Reporter,
) -> Robust:
    """From a first image, which stands if it shows no errors that grow with the signal."""
    errors = systematics_of(state)
    if errors and atoms:
        errors = systematics_of(state := _unbiased(state, atoms))
    for round_ in range(_ROUNDS * bool(atoms or suits_atoms(state))):
        if not errors or reporter.stopped:
            break
        reporter.report("weighing the baselines", round_ / _ROUNDS)
        atoms = atoms or AtomsCycle(errors.state.term, options)
        atoms.take_up(errors.state)
        # Part of that level is what the last image lacked, so this one goes halfway beyond it.
        solved, before = atoms.solve_for(errors.level**0.5 / RUNG), errors.share
        weighted = errors.state.with_pixels(solved.current, solved.sources)
        weighted = examine(weighted, updates)[0] if updates else weighted
        state = weighted.with_equation(systematic=None).regridded(state.term).measured()[0]
        if (errors := systematics_of(state)) and 1 / RUNG < errors.share / before < RUNG:
            break
    return Robust(state, errors.state if errors else state, atoms)
