"""ADMM for f(z) + g(x) with x = z, and its choice of ρ (Thiébaut et al. 2013, §2D)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.solvers.conjugate_gradients import conjugate_gradients
from unfringe.solvers.state import Resumable

#: Algorithm 2 on η_alt (eq. 45), the same on η (eq. 44), and the one-way rule of eq. 47.
RULES = ("alt", "eta", "balance")
#: τ, σ and γ of Algorithm 2, as in the paper, and a limit on its retries.
_SLACK, _SHORTCUT, _GAIN, _MOST_TRIALS = 1.2, 0.9, 1.5, 12


@dataclass
class Iterate(Resumable):
    """The variables, the norms of the primal and dual residuals, and the scales of those."""

    x: Array
    z: Array
    multiplier: Array
    primal: float
    dual: float
    primal_scale: float
    dual_scale: float
    saved = ("x", "z", "multiplier", "primal", "dual", "primal_scale", "dual_scale")

    @property
    def distance(self) -> float:
        """φ of eq. 41, for a relative tolerance of one."""
        return max(self.primal / self.primal_scale, self.dual / self.dual_scale)


class SplittingAdmm(Resumable):
    """Minimises ½zᵀAz − bᵀz + g(x). Change `prox` and go on for a warm restart.

    Args:
        prox: (point, step) ↦ the prox of step·g.
        rule: One of `RULES`, or a constant ρ.

    Attributes:
        trials: Iterations so far, counting those repeated with another ρ.
    """

    saved = ("last", "rho", "trials")

    def __init__(
        self,
        normal: Map,
        target: Array,
        prox: Callable[[Array, float], Array],
        start: Array,
        rule: str | float = "alt",
    ) -> None:
        self.normal, self.target, self.prox, self.rule = normal, target, prox, rule
        multiplier = normal(start) - target  # eq. 40
        steepest = np.vdot(multiplier, normal(multiplier)) / np.vdot(multiplier, multiplier)
        self.rho = float(steepest) if isinstance(rule, str) else rule  # eq. 46
        self.last = Iterate(start, start, multiplier, np.inf, np.inf, 1.0, 1.0)
        self.trials = 0

    def _try(self, rho: float) -> Iterate:
        """Algorithm 1, with at most five conjugate-gradient steps (eq. 29)."""
        old, norm = self.last, np.linalg.norm
        self.trials += 1
        x = self.prox(old.z - old.multiplier / rho, 1 / rho)
        target = self.target + rho * x + old.multiplier
        z = conjugate_gradients(lambda v: self.normal(v) + rho * v, target, old.z, 5, 1e-2)
        multiplier = old.multiplier + rho * (x - z)
        sizes = norm(x - z), rho * norm(z - old.z), max(norm(x), norm(z)), norm(multiplier)
        return Iterate(x, z, multiplier, *(max(float(size), 1e-300) for size in sizes))

    def _imbalance(self, new: Iterate) -> float:
        """η: above one, ρ is too small."""
        scales = self.last if self.rule == "alt" and np.isfinite(self.last.primal) else new
        return new.primal / new.dual * scales.dual_scale / scales.primal_scale

    def step(self) -> float:
        """One accepted iteration; returns φ, which the stopping rule compares with a tolerance."""
        low, high = 0.0, np.inf
        # From a cold start the residuals say nothing about ρ, and balancing them drives it far too
        # low. So the first iteration keeps the ρ of eq. 46, where the paper tunes it.
        fixed = not isinstance(self.rule, str) or not self.trials
        for trial in range(_MOST_TRIALS):
            new = self._try(self.rho)
            imbalance = self._imbalance(new)
            if fixed or 1 / _SLACK <= imbalance <= _SLACK:
                break
            if self.rule == "balance":
                self.rho *= _GAIN if imbalance > 1 else 1 / _GAIN
                break
            if trial == _MOST_TRIALS - 1 or new.distance < _SHORTCUT * self.last.distance < np.inf:
                break
            low, high = (self.rho, high) if imbalance > 1 else (low, self.rho)
            self.rho = (
                high / _GAIN if not low else low * _GAIN if high == np.inf else (low * high) ** 0.5
            )
        self.last = new
        return new.distance
