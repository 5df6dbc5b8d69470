"""Where there is emission. Elsewhere flux has a price, or positivity would turn noise into flux."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.atoms import Atoms

#: Emission counts at this many deviations of the noise, at any scale.
_DETECTION = 4.5
#: The model is clipped at this many deviations a beam, so a bright source casts no wide halo.
_CLIP = 8.0
#: The support ends where the detections, each smoothed at its own scale, fall to this.
_EDGE = 0.02


def find_support(model: Array, residual: Array, spectrum: Array, positive: bool) -> Array:
    """The pixels near which the model plus the residual stand above the noise at some scale.

    Args:
        model, residual: The image and the dirty image of the residuals, over the noise.
        spectrum: Eigenvalues of a circulant close to A / ΣW.
    """
    atoms = Atoms(model.shape, min(model.shape) / 12)
    norms = np.maximum(atoms.norms(spectrum), 1e-3)
    # Smoothing a beam of variance s² by the first atom lowers its peak to s² / (s² + 1).
    variance = min(norms[1] ** 2 / max(1 - norms[1] ** 2, 1e-3), 100) if len(norms) > 1 else 0.2
    area, sharp = 2 * np.pi * variance, int(np.sum(atoms.widths**2 < variance))
    *_, (_, model) = zip(range(max(sharp, 1)), atoms.smoothed(model), strict=False)
    model = np.clip(model, -_CLIP / area, _CLIP / area)
    size = np.positive if positive else np.abs
    found = [
        size(rest / norm + fitted * (norm * (area + 4 * np.pi * width**2))) > _DETECTION
        for rest, fitted, norm, width in zip(
            atoms.smoothed(residual),
            atoms.smoothed(model),
            norms.tolist(),
            atoms.widths.tolist(),
            strict=True,
        )
    ]
    return atoms.synthesis(found.__getitem__, np.dtype(np.float32)) > _EDGE
