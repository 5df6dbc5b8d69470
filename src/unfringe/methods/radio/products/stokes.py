"""The maps that follow from Stokes Q and U."""

import numpy as np

from unfringe.model.result import Result
from unfringe.model.types import Array

#: The derived maps are blank below these many deviations of polarised and of total intensity.
_POLARISED, _TOTAL = 3.0, 5.0


def linear_maps(result: Result) -> dict[str, Array]:
    """From the restored images: √(Q² + U² − σ²) (Wardle & Kronberg 1974), its ratio to I, and
    the angle of the electric vector from north through east.
    """
    if not result.stokes.startswith("IQU"):
        return {}
    total, q, u = result.maps["restored"][:3]
    # Calibration errors show in the residual images, beyond the noise that the weights state.
    stated = [result.parameters[name] for name in ("noise", "noise_q", "noise_u")]
    levels = np.maximum(stated, result.maps["residual"][:3].std(axis=(1, 2)))
    noise, size = np.hypot(*levels[1:]) / 2**0.5, np.hypot(q, u)
    plain = (size > _POLARISED * noise) & (total > _TOTAL * levels[0])
    debiased = np.minimum(np.sqrt(np.where(plain, size**2 - noise**2, np.nan)), total)
    return {
        "polarised": debiased,
        "fraction": debiased / total,
        "angle": np.where(plain, np.degrees(np.arctan2(u, q)) / 2, np.nan),
    }
