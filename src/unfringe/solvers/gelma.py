"""The generalised Lagrange multiplier algorithm for basis pursuit (Moscoso et al. 2012)."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.linear import Linear
from unfringe.priors.norms import L1
from unfringe.solvers.state import Resumable

#: Δt for ‖A‖ = 1. The iteration is stable below 1, and a mode is damped as Δt(1 − Δt).
_STEP = 0.6


class Gelma(Resumable):
    """Solves min ‖x‖₁ subject to Ax = y, exactly for any τ > 0, by eq. 2.17.

    The system is scaled to ‖A‖ = 1, as the paper's bound on the step is safe only then.

    Args:
        strength: α, where τ = α‖A*y‖∞.
    """

    saved = ("x", "_multiplier", "residual")

    def __init__(self, operator: Linear, data: Array, strength: float, positive: bool) -> None:
        self.operator, self.data, self._prior = operator, data, L1(positive=positive)
        self._rate, dirty = _STEP / (operator.norm or 1) ** 2, operator.adjoint(data)
        self.tau = strength * float(np.abs(dirty).max())
        self.x, self._multiplier, self.residual = np.zeros_like(dirty), np.zeros_like(data), data

    @property
    def dual(self) -> Array:
        """z / τ, which tends to a certificate: |A*z| ≤ 1, with equality on the support."""
        return (self._multiplier + self.residual) / self.tau

    def step(self) -> None:
        """One iteration."""
        descent = self.operator.adjoint(self._multiplier + self.residual)
        self.x = self._prior.prox(self.x + self._rate * descent, self._rate * self.tau)
        self._multiplier = self._multiplier + _STEP * self.residual
        self.residual = self.data - self.operator.forward(self.x)
