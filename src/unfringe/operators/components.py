"""Analytic visibilities of simple sources, with their derivatives. Angles are in radians."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import hyp0f1, j0, j1

from unfringe.model.grid import Grid
from unfringe.model.types import Array, Map
from unfringe.operators.beam import FWHM


class Predictor(Protocol):
    """A sky with parameters, seen on fixed baselines."""

    def __call__(self, parameters: Array, /) -> tuple[Array, Map]:
        """The visibilities, and the map from a gradient by them to one by the parameters."""


def _disc(x: Array, shape: float = 0) -> tuple[Array, Array]:
    value = 2 * j1(x) / x
    return value, 2 * (j0(x) - value) / x


def _limb(x: Array, shape: float = 0) -> tuple[Array, Array]:
    """I ∝ μ^shape (Hestroffer 1997): V = ₀F₁(; 2 + shape/2; −x²/4)."""
    order = 2 + shape / 2
    return hyp0f1(order, -(x**2) / 4), -x / (2 * order) * hyp0f1(order + 1, -(x**2) / 4)


def _gaussian(x: Array, shape: float = 0) -> tuple[Array, Array]:
    value = np.exp(-2 * (x / FWHM) ** 2)
    return value, -4 * x / FWHM**2 * value


def _ring(x: Array, shape: float = 0) -> tuple[Array, Array]:
    """A thin ring, blurred by a Gaussian whose FWHM is `shape` diameters."""
    blur, slope = _gaussian(shape * x)
    return j0(x) * blur, shape * slope * j0(x) - j1(x) * blur


#: V(x) and dV/dx at unit flux, where x = π·size·|baseline|; a size is a diameter or a FWHM.
PROFILES: dict[str, Callable[..., tuple[Array, Array]]] = {
    "disc": _disc,
    "limb": _limb,
    "gaussian": _gaussian,
    "ring": _ring,
}


class Source(NamedTuple):
    """One component of a sky.

    Attributes:
        kind: A key of `PROFILES`; any other is a point.
        flux, index: Its spectrum is flux·(λ/λ₀)^index.
        shape: The exponent of a limb-darkened disc, or the width of a ring over its diameter.
        tilt_east, tilt_north: sin(inclination) times the direction of the minor axis.
        free: The names of those of the above that are being fitted.
    """

    kind: str
    flux: float = 1.0
    index: float = 0.0  # type: ignore[assignment]
    east: float = 0.0
    north: float = 0.0
    size: float = 0.0
    shape: float = 0.0
    tilt_east: float = 0.0
    tilt_north: float = 0.0
    free: tuple[str, ...] = ()

    def freeing(self, *names: str) -> "Source":
        """The same, with these parameters fitted too."""
        return self._replace(free=tuple(dict.fromkeys(self.free + names)))

    def visibilities(
        self, u: Array, v: Array, bandwidth: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """V at unit flux, and its derivative by each free parameter of its place and form.

        Args:
            bandwidth: Δλ/λ of flat channels. They smear the fringe by sinc(bandwidth·(u·east + v·north)).
        """
        value, slopes = np.ones(len(u)), {}
        if self.kind in PROFILES:
            along = u * self.tilt_east + v * self.tilt_north
            length = np.sqrt(u * u + v * v - along**2) + 1e-9
            x = np.pi * self.size * length + 1e-9
            value, slope = PROFILES[self.kind](x, self.shape)
            slopes["size"] = np.pi * length * slope
            if "tilt_east" in self.free:
                by_along = -np.pi * self.size * slope * along / length
                slopes |= {"tilt_east": by_along * u, "tilt_north": by_along * v}
            if "shape" in self.free:  # a Bessel function has no handy derivative by its order
                slopes["shape"] = (PROFILES[self.kind](x, self.shape + 1e-6)[0] - value) / 1e-6
        if not (self.east or self.north or "east" in self.free):
            return value, slopes
        turns = u * self.east + v * self.north
        fringe = np.exp(-2j * np.pi * turns)
        by_turns = -2j * np.pi * fringe
        if bandwidth is not None:
            x = np.pi * bandwidth * turns + 1e-9
            contrast = np.sin(x) / x
            by_turns = by_turns * contrast + fringe * np.pi * bandwidth * (np.cos(x) - contrast) / x
            fringe = fringe * contrast
        slopes = {name: slope * fringe for name, slope in slopes.items()}
        return value * fringe, slopes | {
            "east": value * by_turns * u,
            "north": value * by_turns * v,
        }

    def draw(self, grid: Grid) -> Array:
        """Its image at unit flux, less what falls outside the grid.

        One smaller than a pixel is shared among the four nearest, which keeps its centroid.
        """
        east, north = grid.east - self.east, grid.north[:, None] - self.north
        if self.kind not in PROFILES or self.size < grid.pixel:
            across, down = (np.maximum(1 - np.abs(one) / grid.pixel, 0) for one in (east, north))
            return across * down
        squash = np.sqrt(1 - self.tilt_east**2 - self.tilt_north**2)
        steps = (np.arange(4) - 1.5) / 4 * grid.pixel
        east, north = east + steps[:, None, None], north + steps[:, None, None, None]
        along = (east * self.tilt_east + north * self.tilt_north) / squash
        radius = np.sqrt(east**2 + north**2 + along**2) / self.size
        image = self._brightness(radius, grid.pixel / self.size).mean(axis=(0, 1))
        image *= (grid.pixel / self.size) ** 2 / squash
        return image / image.sum() if image.sum() > 0.9 else image  # the rest is rounding

    def _brightness(self, radius: Array, pixel: float) -> Array:
        """Per unit area, with lengths in units of the size."""
        if self.kind in ("disc", "limb"):
            inside = np.maximum(1 - 4 * radius**2, 0.01) ** (self.shape / 2) * (radius < 0.5)
            return (4 + 2 * self.shape) / np.pi * inside
        from scipy.special import i0e

        ring, width = (0.5, max(self.shape, pixel / 2)) if self.kind == "ring" else (0, 1)
        variance = (width / FWHM) ** 2
        blurred = np.exp(-((radius - ring) ** 2) / (2 * variance)) * i0e(radius * ring / variance)
        return blurred / (2 * np.pi * variance)
