"""Between the correlations of two feeds and the Stokes parameters, with the IAU's signs.

RR = I + V, LL = I − V, RL = Q + iU, LR = Q − iU; XX = I + Q, YY = I − Q, XY = U + iV, YX = U − iV.
"""

from collections.abc import Sequence

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

#: The codes of FITS, and those of casacore.
STOKES = dict(enumerate("IQUV", 1)) | dict(
    zip(range(-1, -9, -1), ("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), strict=True)
)
CASACORE = dict(enumerate((*"IQUV", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
#: The correlations in which unpolarised light appears.
PARALLEL = ("I", "RR", "LL", "XX", "YY")
#: For each of Q, U and V, the ways to form it: the factor on each correlation.
_WAYS: dict[str, tuple[dict[str, complex], ...]] = {
    "Q": ({"Q": 1}, {"RL": 0.5, "LR": 0.5}, {"XX": 0.5, "YY": -0.5}),
    "U": ({"U": 1}, {"RL": -0.5j, "LR": 0.5j}, {"XY": 0.5, "YX": 0.5}),
    "V": ({"V": 1}, {"RR": 0.5, "LL": -0.5}, {"XY": -0.5j, "YX": 0.5j}),
}


def _way(parameter: str, names: Sequence[str]) -> dict[str, complex]:
    return next((way for way in _WAYS[parameter] if set(way) <= set(names)), {})


def shares(parameter: str, names: Sequence[str]) -> Array:
    """How much of this Stokes parameter each of these correlations holds."""
    if parameter == "I":
        return np.isin(names, PARALLEL) * 1.0
    factors = {name: len(way) * one for way in _WAYS[parameter] for name, one in way.items()}
    return np.conj([factors.get(name, 0) for name in names])


def stokes_allowed(names: Sequence[str]) -> str:
    """The Stokes parameters that these correlations give."""
    return "I" + "".join(parameter for parameter in _WAYS if _way(parameter, names))


def require_stokes(wanted: str, names: Sequence[str]) -> None:
    """Raise unless these correlations give all the wanted parameters."""
    allowed = stokes_allowed(names)
    if lacking := [parameter for parameter in wanted if parameter not in allowed]:
        raise UnfringeError(
            f"it has only {', '.join(names)}, and Stokes {' and '.join(lacking)} would need "
            f"{'cross hands' if allowed != 'I' else 'both parallel and cross hands'}; export all "
            f"four correlations, or pass --stokes {allowed}"
        )


def polarised_parts(
    wanted: str, names: Sequence[str], values: Array, weight: Array
) -> tuple[Array, Array]:
    """Q, U and V and their weights on the last axis, in place of the correlations.

    The weight is zero where a parameter is not wanted, or either of its hands is flagged.
    """
    parts = np.zeros((*values.shape[:-1], 3), values.dtype)
    weights, weight = np.zeros(parts.shape), np.broadcast_to(weight, values.shape)
    for index, parameter in enumerate(_WAYS):
        if parameter in wanted:
            way = _way(parameter, names)
            hands, factors = [names.index(name) for name in way], np.array([*way.values()], "c8")
            used, stated = values[..., hands], weight[..., hands].astype(float)
            good = (np.isfinite(used) & np.isfinite(stated) & (stated > 0)).all(axis=-1)
            parts[good, index] = used[good] @ factors
            weights[good, index] = 1 / (1 / stated[good] @ np.abs(factors) ** 2)
    return parts, weights


def four_hands(stokes: Array, weight: Array, linear: bool) -> tuple[Array, Array]:
    """RR, LL, RL and LR, or XX, YY, XY and YX, and their weights, from I, Q, U and V (last axis).

    Where the difference of the parallel hands is not known, the first has all the weight.
    """
    order = [0, 1, 2, 3] if linear else [0, 3, 1, 2]
    total, difference, real, imaginary = np.moveaxis(stokes[..., order], -1, 0)
    whole, known, *cross = np.moveaxis(weight[..., order], -1, 0)
    values = total + difference, total - difference, real + 1j * imaginary, real - 1j * imaginary
    second, crossed = whole * (known > 0) / 2, np.minimum(*cross) / 2
    return np.stack(values, axis=-1), np.stack([whole - second, second, crossed, crossed], axis=-1)


def gain_products(gains: Array, names: Sequence[str]) -> Array:
    """g₁g₂* by row and correlation, with the files' sign, from g₁ and g₂ by hand and row."""
    first, second = np.broadcast_to(gains, (2, 2, gains.shape[-1]))
    hands = np.array([[letter in "LY" for letter in (name[0], name[-1])] for name in names], int)
    return (first[hands[:, 0]].conj() * second[hands[:, 1]]).T


def without_gains(stokes: Array, weight: Array, gains: Array, linear: bool) -> tuple[Array, Array]:
    """I, Q, U and V (last axis) and their weights, with these gains of the hands divided out."""
    names = ("XX", "YY", "XY", "YX") if linear else ("RR", "LL", "RL", "LR")
    values, weights = four_hands(stokes.conj(), weight, linear)
    products = gain_products(gains, names)
    values, weights = values / products, weights * np.abs(products) ** 2
    parts, part_weights = polarised_parts("QUV", names, values, weights)
    total = np.where(weights[:, 1] > 0, values[:, :2].mean(axis=1), values[:, 0])
    whole = weight[:, 0] * (np.abs(products[:, :2]) ** 2).mean(axis=1)
    return np.column_stack([total, parts]).conj(), np.column_stack([whole, part_weights])
