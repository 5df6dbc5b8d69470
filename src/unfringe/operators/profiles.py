"""The brightness of round sources, and its Fourier transform.

A size is a diameter or a FWHM. A transform is a function of x = π·size·|baseline|, at unit flux.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import hyp0f1, j0, j1

from unfringe.model.types import Array
from unfringe.operators.beam import FWHM

#: I(μ) as terms (factor, power of μ), from the law's coefficients; μ = 1 at the disc's centre.
LIMB_LAWS: dict[str, Callable[[float, float], list[tuple[float, float]]]] = {
    "disc": lambda a, b: [(1, 0)],
    "limb": lambda a, b: [(1, a)],
    "limb-linear": lambda a, b: [(1 - a, 0), (a, 1)],
    "limb-quadratic": lambda a, b: [(1 - a - b, 0), (a + 2 * b, 1), (-b, 2)],
    "limb-sqrt": lambda a, b: [(1 - a - b, 0), (a, 1), (b, 0.5)],
}
#: The kinds of source that have a size.
PROFILES = (*LIMB_LAWS, "gaussian", "ring")
#: ₀F₁ is slow, so many values come from Hermite cubics with this step, which are good to 1e-8.
_NODE = 0.05


def _power_law(x: Array, power: float) -> tuple[Array, Array]:
    """I ∝ μ^power (Hestroffer 1997): V = ₀F₁(; 2 + power/2; −x²/4)."""
    if not power:
        value = 2 * j1(x) / x
        return value, 2 * (j0(x) - value) / x
    order, places = 2 + power / 2, np.abs(x) / _NODE
    tabulated = np.size(x) > 2 * (places.max() + 2)
    at = _NODE * np.arange(int(places.max()) + 2) if tabulated else x
    value, slope = hyp0f1(order, -(at**2) / 4), -at / (2 * order) * hyp0f1(order + 1, -(at**2) / 4)
    if not tabulated:
        return value, slope
    node = places.astype(int)
    t, rise, first, last = (
        places - node,
        np.diff(value)[node],
        *(_NODE * slope[node + k] for k in (0, 1)),
    )
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    return (
        value[node] + t * (first + t * (square + t * cube)),
        np.sign(x) / _NODE * (first + t * (2 * square + 3 * t * cube)),
    )


def transform(kind: str, x: Array, a: float = 0, b: float = 0) -> tuple[Array, Array]:
    """V(x) and dV/dx. A ring is thin, and `a` and `b` are the coefficients of a limb law."""
    if kind == "gaussian":
        value = np.exp(-2 * (x / FWHM) ** 2)
        return value, -4 * x / FWHM**2 * value
    if kind == "ring":
        return j0(x), -j1(x)
    terms = [(factor / (power + 2), power) for factor, power in LIMB_LAWS[kind](a, b)]
    both = sum(flux * np.array(_power_law(x, power)) for flux, power in terms)
    value, slope = np.divide(both, sum(flux for flux, _ in terms))
    return value, slope


def disc_brightness(kind: str, radius: Array, a: float, b: float) -> Array:
    """Per unit area at unit flux, with lengths in diameters."""
    mu, terms = np.sqrt(np.maximum(1 - 4 * radius**2, 0.01)), LIMB_LAWS[kind](a, b)
    total = np.pi / 2 * sum(factor / (power + 2) for factor, power in terms)
    return sum(factor * mu**power for factor, power in terms) * (radius < 0.5) / total


def ring_brightness(radius: Array, ring: float, width: float, skew: Array | float = 0) -> Array:
    """A thin ring of this radius, as bright as 1 + `skew`, blurred by a Gaussian of this FWHM."""
    from scipy.special import i0e, i1e

    variance = (width / FWHM) ** 2
    around = i0e(radius * ring / variance) + skew * i1e(radius * ring / variance)
    return np.exp(-((radius - ring) ** 2) / (2 * variance)) * around / (2 * np.pi * variance)
