"""ADMM for f(z) + g(x) with x = z, and its choice of ρ (Thiébaut et al. 2013, §2D)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unfringe.model.types import Array, Map
from unfringe.solvers.conjugate_gradients import conjugate_gradients
from unfringe.solvers.state import Resumable

#: Algorithm 2 on η_alt (eq. 45), the same on η (eq. 44), and the one-way rule of eq. 47.
RULES = ("alt", "eta", "balance")
#: σ and γ of Algorithm 2, as in the paper, and a limit on its retries.
_SHORTCUT, _GAIN, _MOST_TRIALS = 0.9, 1.5, 12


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


@dataclass
class ConjugateStep:
    """The z-step by conjugate gradients on (A + ρI)z = b + ρc.

    Attributes:
        summable: γ and ξ of eq. B1, whose residual γρξᵗ at call t makes ADMM sure to converge.
            By default it takes at most five steps, as the paper's own tests do (eq. 29).
    """

    normal: Map
    target: Array
    summable: tuple[float, float] | None = None
    calls: int = 0

    def __call__(self, centre: Array, rho: float, start: Array) -> Array:
        self.calls += 1
        limits = (5, 1e-2, 0.0)
        if self.summable:
            limits = (start.size, 0.0, self.summable[0] * rho * self.summable[1] ** self.calls)
        target = self.target + rho * centre
        return conjugate_gradients(lambda z: self.normal(z) + rho * z, target, start, *limits)


@dataclass(eq=False)
class SplittingAdmm(Resumable):
    """Minimises ½zᵀAz − bᵀz + g(x). Change `prox` and go on for a warm restart.

    Attributes:
        z_step: (c, ρ, the last z) ↦ argmin ½zᵀAz − bᵀz + ½ρ‖z − c‖².
        prox: (point, step) ↦ the prox of step·g.
        rule: One of `RULES`, or a constant ρ.
        slack: τ, the factor within which a rule wants η to be one.
        trials: Iterations so far, counting those repeated with another ρ.
    """

    normal: Map
    target: Array
    z_step: Callable[[Array, float, Array], Array]
    prox: Callable[[Array, float], Array]
    start: Array
    rule: str | float = "alt"
    slack: float = 1.2
    trials: int = 0
    saved = ("last", "rho", "trials")

    def __post_init__(self) -> None:
        multiplier = self.normal(self.start) - self.target  # eq. 40
        steepest = np.vdot(multiplier, self.normal(multiplier)) / np.vdot(multiplier, multiplier)
        self.rho = float(steepest) if isinstance(self.rule, str) else self.rule  # eq. 46
        self.last = Iterate(self.start, self.start, multiplier, np.inf, np.inf, 1.0, 1.0)

    def _try(self, rho: float) -> Iterate:
        """Algorithm 1."""
        old, norm = self.last, np.linalg.norm
        self.trials += 1
        scaled = old.multiplier / rho
        x = self.prox(old.z - scaled, 1 / rho)
        z = self.z_step(x + scaled, rho, old.z)
        gap = x - z
        multiplier = old.multiplier + rho * gap
        sizes = norm(gap), rho * norm(z - old.z), max(norm(x), norm(z)), norm(multiplier)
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
            if fixed or 1 / self.slack <= imbalance <= self.slack:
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
