"""The generalised Lagrange multiplier algorithm for basis pursuit (Moscoso et al. 2012)."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.linear import Linear
from unfringe.priors.norms import L1
from unfringe.solvers.state import Resumable

#: The steps a of x and b of z for ‖A‖ = 1, where the paper has one Δt for both. A mode of
#: singular value s is damped as as²(1 − b), and is stable for b < 1 and a < 4 / (2 − b).
STEPS = 1.8, 0.5


class Gelma(Resumable):
    """Solves min ‖x‖₁ subject to Ax = y, exactly for any τ > 0, by eq. 2.17.

    The system is scaled to ‖A‖ = 1, as the paper's bound on the step is safe only then.

    Args:
        strength: α, where τ = α‖A*y‖∞.
        steps: a and b.
    """

    saved = ("x", "_multiplier", "residual")

    def __init__(
        self,
        operator: Linear,
        data: Array,
        strength: float,
        positive: bool,
        steps: tuple[float, float] = STEPS,
    ) -> None:
        self.operator, self.data, self._prior = operator, data, L1(positive=positive)
        self._rate, dirty = steps[0] / (operator.norm or 1) ** 2, operator.adjoint(data)
        self._multiplier_step = steps[1]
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
        self._multiplier = self._multiplier + self._multiplier_step * self.residual
        self.residual = self.data - self.operator.forward(self.x)
