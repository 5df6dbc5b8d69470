"""How a solve ended."""

from dataclasses import dataclass

from unfringe.methods.radio.evidence.trials import Evidence
from unfringe.methods.radio.major_cycle import MinorCycle
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """The last state, and the way there.

    Attributes:
        positive: Whether the image was kept at or above zero.
        evidence: How a like fit predicts held-out baselines, if that was tried.
        minor: The solver, if re-noised solves are to start from it.
        diverged: Whether that solver ran away, and has left an empty sky.
        inner: The state that was solved, if that had a window or weights of its own.
    """

    state: RadioState
    converged: bool
    history: Array
    positive: bool = True
    evidence: Evidence | None = None
    minor: MinorCycle | None = None
    diverged: bool = False
    inner: RadioState | None = None
