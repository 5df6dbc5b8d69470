"""Where a companion is on a Keplerian orbit. Angles are in radians, and times in days."""

from typing import NamedTuple

import numpy as np

from unfringe.model.types import Array

#: Newton's method from Danby's start reaches rounding in fewer steps, for eccentricities to 0.99.
_NEWTON_STEPS = 12


def in_plane(time: Array, period: Array, eccentricity: Array, passage: Array) -> Array:
    """The place in the orbit's own plane, in semi-major axes, as x + iy with x to periastron."""
    mean = 2 * np.pi * ((time - passage) / period % 1)
    anomaly = mean + 0.85 * eccentricity * np.sign(np.sin(mean))
    for _ in range(_NEWTON_STEPS):
        excess = anomaly - eccentricity * np.sin(anomaly) - mean
        anomaly = anomaly - excess / (1 - eccentricity * np.cos(anomaly))
    return np.cos(anomaly) - eccentricity + 1j * np.sqrt(1 - eccentricity**2) * np.sin(anomaly)


class Orbit(NamedTuple):
    """Campbell's elements of the companion's orbit about the primary.

    Attributes:
        passage: The modified Julian date of a periastron.
        axis: The semi-major axis.
        inclination: Under 90° if the position angle grows with time.
        node: Position angle of the line of nodes, east of north.
        argument: Of periastron, from that node in the direction of motion.
    """

    period: float
    eccentricity: float
    passage: float
    axis: float
    inclination: float
    node: float
    argument: float

    def place(self, time: Array) -> tuple[Array, Array]:
        """East and north at these dates."""
        flat = in_plane(time, *map(np.asarray, self[:3])) * np.exp(1j * self.argument)
        seen = self.axis * (flat.real + 1j * np.cos(self.inclination) * flat.imag)
        seen = seen * np.exp(1j * self.node)
        return seen.imag, seen.real

    @classmethod
    def from_axes(cls, timing: tuple[float, float, float], x: complex, y: complex) -> "Orbit":
        """From the first three elements, and north + i·east of the plane's unit vectors.

        Those are the constants of Thiele and Innes, A + iB and F + iG.
        """
        direct, retrograde = (x - 1j * y) / 2, (x + 1j * y) / 2
        axis = abs(direct) + abs(retrograde)
        inclination = np.arccos((abs(direct) - abs(retrograde)) / axis)
        total, difference = np.angle([direct, retrograde])
        return cls(*timing, axis, inclination, (total + difference) / 2, (total - difference) / 2)
