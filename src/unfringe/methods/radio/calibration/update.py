"""What an update of the major cycle is, and the one place where each is judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.sky.components import has_plain_source
from unfringe.methods.radio.state import RadioState
from unfringe.model.result import Choice

#: A change has gained much if it removes this part of the misfit in excess of the bound.
GAIN = 0.1


class Look(NamedTuple):
    """What one pass has shown.

    Attributes:
        excess: Whether the misfit is above its bound.
        steady: Whether the model has stopped improving, so that its errors are not taken for
            those of the data.
        stale: Whether an earlier update has explained so much that the residuals would mislead.
    """

    found: Residuals
    excess: bool
    steady: bool
    stale: bool = False


def has_calibrator(state: RadioState, look: Look) -> bool:
    """Whether there is a source. A model of mere noise would find gains in that noise."""
    return bool(state.equation.chain) or has_plain_source(state.term, look.found.misfit)


class Proposal(NamedTuple):
    """An addition to the sky or to the equation.

    Attributes:
        state, simpler: With the addition, and without.
        evidence, chance: How much better it predicts the data, and the most that chance would
            give, in one unit. What the user has asked for has infinite evidence.
        matters: Whether it differs enough from the present state to be worth another cycle.
        explains: Whether it accounts for residuals that other updates might take for their own.
        fitted: How many numbers it has fitted, if that lowers χ² noticeably.
        name, described, dismissed: The choice to record, and its value and reason either way.
        slight: Whether it is within the noise, so that the residuals still hold.
    """

    state: RadioState
    simpler: RadioState
    evidence: float = np.inf
    chance: float = 0.0
    matters: bool = False
    explains: bool = False
    fitted: float = 0.0
    name: str = ""
    described: Callable[[], tuple[str, str]] | None = None
    dismissed: tuple[str, str] | None = None
    slight: bool = False


class Update(Protocol):
    """One kind of addition. `examination.updates_for` lists them all."""

    def request(self, state: RadioState, request: Request) -> Request:
        """With whatever it needs from a pass over the data."""

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        """None if it has nothing to say yet."""


def accept(proposal: Proposal) -> tuple[RadioState, bool]:
    """Keep the addition only if its evidence is beyond chance; among ties the simpler state stays.

    Returns:
        That state, with the choice recorded, and whether the addition was kept.
    """
    kept = bool(proposal.evidence > proposal.chance)
    state = proposal.state if kept else proposal.simpler
    said = proposal.described() if kept and proposal.described else None
    said = said if kept else proposal.dismissed
    choices = [one for one in state.choices if one.name != proposal.name]
    choices += [Choice(proposal.name, *said)] if said else []
    return replace(state, choices=tuple(choices)), kept
