"""Analytic visibilities of simple sources, with their derivatives. Angles are in radians."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import j1

from unfringe.model.grid import Grid
from unfringe.model.types import Array, Map
from unfringe.operators.kepler import Orbit
from unfringe.operators.profiles import (
    LIMB_LAWS,
    PROFILES,
    disc_brightness,
    ring_brightness,
    transform,
)

#: Each vector of a source, by its two components, and by its length and its position angle.
VECTORS = {
    ("east", "north"): ("separation", "angle"),
    ("tilt_east", "tilt_north"): ("tilt", "tilt_angle"),
    ("skew_east", "skew_north"): ("skew", "skew_angle"),
}
_POLAR = {name: (pair, polar) for pair, polar in VECTORS.items() for name in polar}
PLACE = ("east", "north", "separation", "angle")
#: The parameters that change only the flux or the place.
_NOT_FORM = {"flux", "index", *PLACE, *Orbit._fields}
#: The relative step of a derivative by differences, near the root of the rounding error.
_STEP = 1e-7


class Predictor(Protocol):
    """A sky with parameters, seen on fixed baselines."""

    def __call__(self, parameters: Array, /) -> tuple[Array, Map]:
        """The visibilities, and the map from a gradient by them to one by the parameters."""


class Source(NamedTuple):
    """One component of a sky.

    Attributes:
        kind: One of `PROFILES`; any other is a point.
        flux, index: Its spectrum is flux·(λ/λ₀)^index.
        limb, second_limb: The coefficients of a disc's limb law.
        width: The FWHM of the Gaussian that blurs a ring.
        tilt_east, tilt_north: sin(inclination) times the direction of the minor axis.
        skew_east, skew_north: Seen face on, a ring is as bright as 1 + skew·direction.
        free: The parameters that are being fitted: any name that `value_of` takes.
        span: The first and the last date on which it is there; None for always.
        orbit: If there is one, it gives the place.
    """

    kind: str
    flux: float = 1.0
    index: float = 0.0  # type: ignore[assignment]
    east: float = 0.0
    north: float = 0.0
    size: float = 0.0
    limb: float = 0.0
    second_limb: float = 0.0
    width: float = 0.0
    tilt_east: float = 0.0
    tilt_north: float = 0.0
    skew_east: float = 0.0
    skew_north: float = 0.0
    free: tuple[str, ...] = ()
    span: tuple[float, float] | None = None
    orbit: Orbit | None = None

    def freeing(self, *names: str) -> "Source":
        """The same, with these parameters fitted too."""
        return self._replace(free=tuple(dict.fromkeys(self.free + names)))

    def holding(self, *names: str) -> "Source":
        """The same, with these parameters no longer fitted."""
        return self._replace(free=tuple(name for name in self.free if name not in names))

    def value_of(self, name: str) -> float:
        """A field, the length or the angle of one of `VECTORS`, or an element of the orbit."""
        if name in _POLAR:
            pair, polar = _POLAR[name]
            measure = math.hypot if name == polar[0] else math.atan2
            return measure(*(getattr(self, part) for part in pair))
        return getattr(self.orbit if name in Orbit._fields else self, name)

    def changed(self, values: dict[str, float]) -> "Source":
        """The same with these values, named as in `value_of`."""
        fields: dict[str, Any] = {k: value for k, value in values.items() if k in self._fields}
        for pair, polar in {_POLAR[name] for name in values.keys() & _POLAR}:
            length, angle = (values.get(name, self.value_of(name)) for name in polar)
            length = max(length, 1e-30)  # which keeps the angle
            fields |= {pair[0]: length * math.sin(angle), pair[1]: length * math.cos(angle)}
        if self.orbit:
            fields["orbit"] = Orbit(*(values.get(n, self.value_of(n)) for n in Orbit._fields))
        return self._replace(**fields)

    @property
    def placed(self) -> bool:
        """Whether it has a place of its own, rather than the centre."""
        return bool(self.east or self.north or self.orbit or set(PLACE) & set(self.free))

    @property
    def axis_ratio(self) -> float:
        """Minor over major."""
        return math.sqrt(1 - self.tilt_east**2 - self.tilt_north**2)

    def at(self, date: float) -> "Source":
        """The same, standing where it is on this date."""
        if not self.orbit:
            return self
        east, north = map(float, self.orbit.place(np.array(date)))
        return self._replace(east=east, north=north)

    def _form(self, u: Array, v: Array) -> tuple[Array, Array | None]:
        """V about its own centre; and dV by the size, unless it is skewed."""
        along = u * self.tilt_east + v * self.tilt_north
        length = np.pi * np.sqrt(u * u + v * v - along**2) + 1e-9
        x = self.size * length + 1e-9
        value, slope = transform(self.kind, x, self.limb, self.second_limb)
        blur = transform("gaussian", self.width * length)[0] if self.width else 1
        if not (self.skew_east or self.skew_north):
            return value * blur, slope * length * blur
        shared = self.skew_east * self.tilt_east + self.skew_north * self.tilt_north
        towards = u * self.skew_east + v * self.skew_north - shared * along / (1 + self.axis_ratio)
        return (value - 1j * np.pi * towards / length * j1(x)) * blur, None

    def _nudged(self, name: str, unit: float) -> tuple["Source", float]:
        step = _STEP * unit
        return self.changed({name: self.value_of(name) + step}), step

    def _turns(self, u: Array, v: Array, time: Array | None) -> tuple[Array, dict[str, Array]]:
        """The phase of its fringe in turns, and the derivatives of that."""
        if not self.orbit:
            angle = self.value_of("angle")
            slopes = {"east": u, "north": v}
            if {"separation", "angle"} & set(self.free):
                slopes["separation"] = u * math.sin(angle) + v * math.cos(angle)
                slopes["angle"] = u * self.north - v * self.east
            return u * self.east + v * self.north, slopes
        assert time is not None
        dates, index = np.unique(time, return_inverse=True)

        def turns(one: Source) -> Array:
            assert one.orbit is not None
            east, north = one.orbit.place(dates)
            return u * east[index] + v * north[index]

        here, units = turns(self), dict.fromkeys(("period", "passage"), self.orbit.period)
        units["axis"] = self.orbit.axis
        nudged = {n: self._nudged(n, units.get(n, 1)) for n in self.free if n in Orbit._fields}
        return here, {name: (turns(one) - here) / step for name, (one, step) in nudged.items()}

    def visibilities(
        self, u: Array, v: Array, bandwidth: Array | None = None, time: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """V at unit flux, and its derivative by each free parameter of its place and form.

        Args:
            bandwidth: Δλ/λ of flat channels, which smear a fringe of n turns by sinc(n·Δλ/λ).
            time: The date of each baseline, which an orbit needs.
        """
        value, slopes = np.ones(len(u)), {}
        if self.kind in PROFILES:
            value, by_size = self._form(u, v)
            for name in set(self.free) - _NOT_FORM:
                if name == "size" and by_size is not None:
                    slopes[name] = by_size
                else:
                    unit = abs(self.size) + 1e-12 if name in ("size", "width") else 1
                    other, step = self._nudged(name, unit)
                    slopes[name] = (other._form(u, v)[0] - value) / step
        if not self.placed:
            return value, slopes
        turns, moves = self._turns(u, v, time)
        fringe = np.exp(-2j * np.pi * turns)
        by_turns = -2j * np.pi * fringe
        if bandwidth is not None:
            x = np.pi * bandwidth * turns + 1e-9
            contrast = np.sin(x) / x
            by_turns = by_turns * contrast + fringe * np.pi * bandwidth * (np.cos(x) - contrast) / x
            fringe = fringe * contrast
        slopes = {name: slope * fringe for name, slope in slopes.items()}
        slopes |= {name: value * by_turns * moves[name] for name in self.free if name in moves}
        return value * fringe, slopes

    def draw(self, grid: Grid) -> Array:
        """Its image at unit flux, less what falls outside the grid.

        One smaller than a pixel is shared among the four nearest, which keeps its centroid.
        """
        east, north = grid.east - self.east, grid.north[:, None] - self.north
        if self.kind not in PROFILES or max(self.size, self.width) < grid.pixel:
            across, down = (np.maximum(1 - np.abs(one) / grid.pixel, 0) for one in (east, north))
            return across * down
        steps, ratio = (np.arange(4) - 1.5) / 4 * grid.pixel, self.axis_ratio
        east, north = east + steps[:, None, None], north + steps[:, None, None, None]
        stretch = (east * self.tilt_east + north * self.tilt_north) / (ratio * (1 + ratio))
        east, north = east + stretch * self.tilt_east, north + stretch * self.tilt_north
        image = self._brightness(east, north, grid.pixel).mean(axis=(0, 1)) * grid.pixel**2 / ratio
        return image / image.sum() if image.sum() > 0.9 else image  # the rest is rounding

    def _brightness(self, east: Array, north: Array, pixel: float) -> Array:
        """Per steradian, seen face on."""
        radius = np.hypot(east, north)
        if self.kind in LIMB_LAWS:
            coefficients = self.limb, self.second_limb
            return disc_brightness(self.kind, radius / self.size, *coefficients) / self.size**2
        if self.kind == "gaussian":
            return ring_brightness(radius, 0, self.size)
        skew = (east * self.skew_east + north * self.skew_north) / radius
        return ring_brightness(radius, self.size / 2, max(self.width, pixel / 2), skew)
