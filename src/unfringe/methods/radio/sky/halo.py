"""Flux that a model lacks round its emission, each part of which is too faint to be detected."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.model.types import Array
from unfringe.operators.circulant import gaussian_gains

#: The halos that are tried are the emission smoothed by Gaussians of these deviations, in fringes.
_WIDTHS = 1, 2, 4


class Halo(NamedTuple):
    """Its significance in deviations of the noise, and its flux over that of the model."""

    significance: float = 0.0
    share: float = 0.0


def missed_halo(term: DataSum, image: Array, found: Residuals) -> Halo:
    """The plainest halo of this image in its residuals, if the image may be scaled as well."""
    unit = term.pixel_noise(found.misfit)  # so that squares fit single precision
    image = (term.apparent(image) / unit).astype(np.float32)
    if not image.any():
        return Halo()
    model, left = (
        fft.rfft2(image),
        fft.rfft2((found.image / (term.sums.weight * unit)).astype("f4")),
    )
    twice = np.where(fft.rfftfreq(image.shape[1]) % 0.5, 2, 1) / image.size
    power, overlap = (
        twice * term.psf.circulant * np.abs(model) ** 2,
        twice * (model.conj() * left).real,
    )
    halos = []
    for width in _WIDTHS:
        gain = gaussian_gains(image.shape, width / term.plan.uv_max).astype(float)
        gain -= np.vdot(gain, power) / power.sum()
        slope, curvature = float(np.vdot(gain, overlap)), float(np.vdot(gain**2, power))
        noise = curvature**0.5
        halos.append(Halo(slope / noise, slope / curvature * gain[0, 0]) if noise else Halo())
    return max(halos)
