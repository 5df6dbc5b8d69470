"""Where there is emission. Elsewhere flux has a price, or positivity would turn noise into flux."""

import numpy as np
from scipy import ndimage

from unfringe.model.types import Array
from unfringe.operators.atoms import Atoms, widen
from unfringe.priors.shrinkage import shrink

#: Emission counts at this many deviations of the noise, at any scale.
DETECTION = 4.5
#: Residuals count as thermal noise up to this χ² per datum, which the noise is measured to.
THERMAL = 1.15
#: Noise that positivity has turned into flux stays below this many deviations a beam.
_RECTIFIED = 0.8
#: Each detection grows to a square of this many samples of its scale.
_GROWTH = 5
#: The cost of flux outside the user's mask, which no signal can pay.
_BARRED = 1e12


def plain_level(trials: float, height: float = DETECTION + 1) -> float:
    """What noise reaches as seldom in so many pixels as this height, of a plain peak, in 256²."""
    return float(height**2 + 2 * np.log(max(trials / 256**2, 1))) ** 0.5


def barred(costs: Array, allowed: Array | None) -> Array:
    """These costs of flux, where the user's mask allows any."""
    return costs if allowed is None else np.where(allowed, costs, _BARRED)


def find_mask(model: Array, residual: Array, spectrum: Array, positive: bool) -> Array:
    """The pixels near which the model plus the residual stand above the noise at some scale.

    Each scale sees only what the finer ones have not taken, so a bright source casts no halo.

    Args:
        model, residual: The image and the dirty image of the residuals, over the noise.
        spectrum: Eigenvalues of a circulant close to A / ΣW.
    """
    atoms = Atoms(model.shape, min(model.shape) / 12)
    norms, shape = np.maximum(atoms.norms(spectrum), 1e-3).tolist(), model.shape
    # Smoothing a beam of variance s² by the first atom lowers its peak to s² / (s² + 1).
    beam = min(norms[1] ** 2 / max(1 - norms[1] ** 2, 1e-3), 100) if len(norms) > 1 else 0.2
    mask, cell = np.zeros(shape, bool), 1
    for scale, (norm, width) in enumerate(zip(norms, atoms.widths.tolist(), strict=True)):
        if scale > 2:  # from here on each scale is twice the last, and needs half the samples
            model, residual, cell = model[::2, ::2], residual[::2, ::2], 2 * cell
        model, residual = (
            widen(np.ascontiguousarray(one), min(scale, 2)) for one in (model, residual)
        )
        if width**2 < beam / 2 - 0.25 and scale < len(norms) - 1:
            continue
        signal = residual / norm + shrink(model, _RECTIFIED / (2 * np.pi * beam)) * (
            norm * 2 * np.pi * (beam + 2 * width**2)
        )
        found = ndimage.maximum_filter(
            (signal if positive else np.abs(signal)) > DETECTION, _GROWTH
        )
        model, residual = model * ~found, residual * ~found
        rows, columns = (
            np.minimum((np.arange(n) + cell // 2) // cell, m - 1)
            for n, m in zip(shape, found.shape, strict=True)
        )
        mask |= found[rows][:, columns]
    return mask
