"""Ranges within which the parameters of a source are kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.components import PLACE, VECTORS, Source
from unfringe.operators.kepler import Orbit
from unfringe.operators.profiles import PROFILES

#: The slot of the background. Those of the other parts count from zero.
BACKGROUND_SLOT = -1
ANGLES = ("angle", "tilt_angle", "skew_angle", "node", "argument")


class Limit(NamedTuple):
    """The range of one parameter of the part in this slot. Equal ends fix it."""

    slot: int
    name: str
    low: float
    high: float

    def clip(self, value: Array) -> Array:
        """The nearest value within it, going round the circle for an angle."""
        if self.name in ANGLES and math.isfinite(self.low):
            middle = (self.low + self.high) / 2
            value = middle + (value - middle + np.pi) % (2 * np.pi) - np.pi
        return np.clip(value, self.low, self.high)

    def binds(self, source: Source) -> bool:
        """Whether a parameter that may move lies at one end."""
        if self.name not in source.free:
            return False
        value = float(self.clip(np.array(source.value_of(self.name))))
        return any(math.isclose(value, end, abs_tol=1e-25) for end in (self.low, self.high))

    def applies(self, source: Source) -> bool:
        """Whether the source has this parameter as yet."""
        if self.name in (*PLACE, *Orbit._fields):
            return (self.name in PLACE) == (source.orbit is None)
        return self.name in ("flux", "index") or source.kind in PROFILES


def within(source: Source, limits: Sequence[Limit]) -> Source:
    """The source inside its limits. What they name is fitted, unless they fix it."""
    limits = [one for one in limits if one.applies(source)]
    names = {one.name for one in limits}
    for pair, polar in VECTORS.items():
        if names & set(polar):
            source = source.holding(*pair).freeing(*polar)
            if any(one.name == polar[0] and one.high == 0 for one in limits):
                source = source.holding(polar[1])  # a vector of no length has no direction
        elif names & set(pair):
            source = source.freeing(*pair)
    values = {one.name: float(one.clip(np.array(source.value_of(one.name)))) for one in limits}
    fixed = (one.name for one in limits if one.low == one.high)
    return source.changed(values).freeing(*values).holding(*fixed)


def nearest_place(east: Array, north: Array, limits: Sequence[Limit]) -> tuple[Array, Array]:
    """These places, moved inside the limits."""
    for one in limits:
        if one.name in PLACE[:2]:
            east, north = (one.clip(east), north) if one.name == "east" else (east, one.clip(north))
        elif one.name in PLACE:
            length, angle = np.hypot(east, north), np.arctan2(east, north)
            length = one.clip(length) if one.name == "separation" else length
            angle = one.clip(angle) if one.name == "angle" else angle
            east, north = length * np.sin(angle), length * np.cos(angle)
    return east, north
