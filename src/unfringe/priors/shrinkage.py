"""Proximity operators of the sparsity-promoting norms."""

import numpy as np

from unfringe.model.types import Array


def magnitude(values: Array, group_axis: int | None = None) -> Array:
    """Absolute values, or Euclidean norms along `group_axis` (which is kept with length one)."""
    if group_axis is None:
        return np.abs(values)
    return np.sqrt((values * values).sum(axis=group_axis, keepdims=True))


def shrink(values: Array, threshold: float | Array, group_axis: int | None = None) -> Array:
    """prox of threshold·‖·‖₁ (real or complex), or of threshold·‖·‖₂,₁ along `group_axis`."""
    size = magnitude(values, group_axis)
    return values * (np.maximum(size - threshold, 0) / np.maximum(size, np.finfo(size.dtype).tiny))


def shrink_positive(
    values: Array, threshold: float | Array, group_axis: int | None = None
) -> Array:
    """The same under x ≥ 0 (Thiébaut et al. 2013, eqs. A5 and A13)."""
    if group_axis is None:
        return np.maximum(values - threshold, 0)
    return shrink(np.maximum(values, 0), threshold, group_axis)


def project_ball(values: Array, centre: Array, radius: float) -> Array:
    """The nearest point to `values` within `radius` of `centre`."""
    offset = values - centre
    distance = float(np.linalg.norm(offset))
    return values if distance <= radius else centre + offset * (radius / distance)


def reweighting(size: Array, softening: float) -> Array:
    """δ / (δ + |α|): the weights under which ℓ1 imitates ℓ0 (Candès, Wakin & Boyd 2008)."""
    return softening / (softening + size)
