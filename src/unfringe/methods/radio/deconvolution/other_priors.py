"""What the priors other than SARA need on sparse coverage, where they start from the atoms."""

import numpy as np
from scipy import ndimage

from unfringe.model.types import Array
from unfringe.priors.shrinkage import reweighting

#: On sparse coverage: the cost of all flux, the more that it costs where the atoms have none, and
#: the flux in a square fringe that halves the latter. All are in deviations of the noise.
_INSIDE, _OUTSIDE, _FAINT = 1.5, 10.0, 0.3


def sparse_flux_cost(model: Array, uv_max: float) -> Array:
    """On sparse coverage flux costs everywhere, and most where the atoms' model has none.

    Args:
        model: In deviations of the noise.
    """
    near = ndimage.gaussian_filter(np.abs(model), 0.3 / uv_max) / uv_max**2
    return _INSIDE + _OUTSIDE * reweighting(near, _FAINT)
