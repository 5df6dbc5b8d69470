"""The faint emission just beyond the model, which would stand round it in the residual as a rim.

It is too faint to pay the prior's cost of flux, so the model leaves it out. Where the rim is plain
as a whole, a smooth Wiener estimate of it moves from the residual to the restored image's model.
"""

import numpy as np

from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.model.types import Array
from unfringe.operators.circulant import filtered, gaussian_gains
from unfringe.solvers.conjugate_gradients import conjugate_gradients

#: In fringes: the deviation of the skirt's grain, and that of its reach. Its brightness is this
#: part of the noise in a square fringe. Doubling any of them changes the gain by under 0.4 dB.
_GRAIN, _REACH, _FAINT = 3.0, 6.0, 0.3
#: The conjugate gradients that take up a rim.
_STEPS = 5


def _gaussian(term: DataSum, fringes: float) -> Array:
    return gaussian_gains(term.plan.grid.shape, fringes / term.plan.uv_max)


def _smooth_fit(term: DataSum, residual: Array, near: Array) -> Array:
    """The circulant whitens the problem, so that a few steps will do."""
    grain = _gaussian(term, _GRAIN)
    grain *= _FAINT * term.plan.uv_max**2 / np.mean(grain**2) ** 0.5
    prior = 1 / (1 + grain**2 * term.psf.circulant)
    grain *= np.sqrt(prior)

    def product(image: Array) -> Array:
        pushed = term.normal(near * filtered(image, grain))
        return filtered(image, prior) + filtered(near * pushed, grain)

    target = filtered(near * term.apparent(residual), grain)
    return near * filtered(conjugate_gradients(product, target, 0 * target, _STEPS, 0), grain)


def skirt_of(term: DataSum, extended: Array, residual: Array, noise: float) -> Array | None:
    """In flux per pixel, for a residual in flux per beam; None if that shows no rim."""
    if not extended.any():
        return None
    residual, model = ((one / noise).astype("f4") for one in (residual, term.apparent(extended)))
    lit = (filtered(model, _gaussian(term, 0.5)) > term.plan.uv_max**2 / 2).astype("f4")
    near = np.clip(4 * filtered(lit, _gaussian(term, _REACH)), 0, 1)
    rim = near * (1 - lit)
    if (
        np.vdot(rim, residual)
        <= DETECTION * abs(np.vdot(rim, filtered(rim, term.psf.circulant))) ** 0.5
    ):
        return None
    return np.float64(noise) * _smooth_fit(term, residual, near)
