"""The generalised Lagrange multiplier algorithm for basis pursuit (Moscoso et al. 2012)."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.linear import Linear
from unfringe.priors.shrinkage import shrink, shrink_positive

#: Δt for ‖A‖ = 1. The iteration is stable below 1, and a mode is damped as Δt(1 − Δt).
_STEP = 0.6


class Gelma:
    """Solves min ‖x‖₁ subject to Ax = y, exactly for any τ > 0, by eq. 2.17.

    The system is scaled to ‖A‖ = 1, as the paper's bound on the step is safe only then.

    Args:
        strength: α, where τ = α‖A*y‖∞.
    """

    def __init__(
        self, operator: Linear, data: Array, strength: float, positive: bool = False
    ) -> None:
        self.operator, self.data = operator, data
        self._shrink = shrink_positive if positive else shrink
        self._rate = _STEP / operator.norm**2
        pull = operator.adjoint(data)
        self._tau = strength * float(np.abs(pull).max())
        self.x, self._multiplier = np.zeros_like(pull), np.zeros_like(data)
        self.residual = data

    @property
    def dual(self) -> Array:
        """z / τ, which tends to a certificate: |A*z| ≤ 1, with equality on the support."""
        return (self._multiplier + self.residual) / self._tau

    def step(self) -> None:
        """One iteration."""
        pull = self.operator.adjoint(self._multiplier + self.residual)
        self.x = self._shrink(self.x + self._rate * pull, self._rate * self._tau)
        self._multiplier = self._multiplier + _STEP * self.residual
        self.residual = self.data - self.operator.forward(self.x)
