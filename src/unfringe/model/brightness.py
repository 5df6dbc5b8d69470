"""A radio result's restored image as the array sees it, and corrected for the primary beam."""

import numpy as np

from unfringe.model.result import Result
from unfringe.model.types import Array

#: A corrected image is blank where the beam is below this, as CASA's is by default.
WEAKEST_BEAM = 0.2


def beam_gain(result: Result) -> Array | None:
    """The primary beam, or a mosaic's sensitivity, if the result has either."""
    return result.maps.get("sensitivity", result.maps.get("primary_beam"))


def has_flat_noise(result: Result) -> bool:
    """Whether all of RESTORED is apparent. Early releases left one field's model corrected."""
    return "primary_beam" not in result.maps or bool(result.parameters.get("flat_noise"))


def apparent_restored(result: Result) -> Array:
    """The restored image with the same noise everywhere."""
    restored, residual = result.maps["restored"], result.maps.get("residual")
    if has_flat_noise(result) or residual is None:
        return restored
    return result.maps["primary_beam"] * (restored - residual) + residual


def corrected(apparent: Array, gain: Array | None) -> Array:
    """In true brightness; blank where the beam is weak."""
    return apparent if gain is None else apparent / np.where(gain >= WEAKEST_BEAM, gain, np.nan)
