"""The strength κ of the prior and ADMM's step γ, from one iteration to the next.

κ is fixed, and held-out data choose the noise. Only if the user sets a bound is κ steered onto it.

γ does not change the solution, only the way there. What the data do not see moves by about γ an
iteration, so γ is long while the weights are renewed, and then shrinks.
"""

from dataclasses import dataclass

import numpy as np

#: γ in units of the noise of a coefficient: at the end, and the most before (with points, without).
_SHORT, _LONG, _LONGER = 4.0, 30.0, 100.0
#: κ, and its range when the user sets the bound.
STRENGTH, _ANY_STRENGTH = 1.8, (0.03, 1e3)
#: The primal and dual residuals at which a solve has converged, over `--tolerance`.
_PRIMAL, _DUAL = 5, 100
#: γ is halved while the first is this many times as far from that as the second, down to this.
_BALANCE, _SHORTEST = 2.0, 1.0


@dataclass
class Steering:
    """What ADMM's steps depend on.

    Attributes:
        strength, step: κ, and γ over the noise of a coefficient.
        shortest: What γ shrinks to.
        excess: A factor on the noise, for errors beyond it.
        least: The least misfit so far, which counts as noise. The present one would feed on itself.
        given_up: Whether the user's bound has proved out of reach.
        iterations, began: Those done in all, and before this round.
    """

    strength: float = STRENGTH
    step: float = _SHORT
    shortest: float = _SHORT
    excess: float = 1.0
    least: float = np.inf
    iterations: int = 0
    began: int = 0
    given_up: bool = False

    @property
    def weakest(self) -> bool:
        """Whether κ can fall no further."""
        return self.strength == _ANY_STRENGTH[0]

    @property
    def free(self) -> bool:
        """Whether κ can move both ways."""
        return _ANY_STRENGTH[0] < self.strength < _ANY_STRENGTH[1]

    @property
    def is_short(self) -> bool:
        """Whether γ has shrunk enough for the solve to end."""
        return self.step <= _SHORT

    def lengthen(self, peak: float, points: bool) -> None:
        """γ for an image with this peak, in deviations of the noise. A point has far to go."""
        longest = max(_LONG, 0.1 * peak / 5) if points else _LONGER
        self.step = min(max(0.1 * peak, _SHORT), longest)

    def shorten(self) -> None:
        """One iteration nearer to the end."""
        self.step = max(0.8 * self.step, self.shortest)

    def steer(self, ratio: float) -> None:
        """κ towards the bound, given the misfit over it."""
        self.strength = float(np.clip(self.strength / np.clip(ratio, 0.8, 1.25), *_ANY_STRENGTH))

    def converged(self, primal: float, dual: float, tolerance: float) -> bool:
        """Whether these residuals are small enough. A shorter step trades one for the other."""
        primal, dual = primal / _PRIMAL, dual / _DUAL
        if primal > max(_BALANCE * dual, tolerance):
            self.shortest = max(self.step / 2, _SHORTEST)
        return max(primal, dual) < tolerance
