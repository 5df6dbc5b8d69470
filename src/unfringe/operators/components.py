"""Analytic visibilities of simple sources, with their derivatives. Angles are in radians."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import j0, j1

from unfringe.model.types import Array, Map
from unfringe.operators.beam import FWHM


class SkyModel(Protocol):
    """A sky with parameters, seen on fixed baselines."""

    def __call__(self, parameters: Array, /) -> tuple[Array, Map]:
        """The visibilities, and the map from a gradient by them to one by the parameters."""


def _disc(x: Array) -> tuple[Array, Array]:
    value = 2 * j1(x) / x
    return value, 2 * (j0(x) - value) / x


def _gaussian(x: Array) -> tuple[Array, Array]:
    value = np.exp(-2 * (x / FWHM) ** 2)
    return value, -4 * x / FWHM**2 * value


#: V(x) and dV/dx at unit flux, where x = π·size·|baseline|; a size is a diameter or a FWHM.
PROFILES: dict[str, Callable[[Array], tuple[Array, Array]]] = {"disc": _disc, "gaussian": _gaussian}
