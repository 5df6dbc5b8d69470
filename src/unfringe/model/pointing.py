"""The geometry of a mosaic: one pointing's data about a place on the common grid."""

from dataclasses import replace

import numpy as np

from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


def sky_axes(centre: tuple[float, float]) -> Array:
    """Rows of unit vectors: east, north, and towards this right ascension and declination."""
    (sin_ra, sin_dec), (cos_ra, cos_dec) = np.sin(centre), np.cos(centre)
    return np.array(
        [
            [-sin_ra, cos_ra, 0],
            [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
            [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
        ]
    )


def turn_between(pointing: tuple[float, float], centre: tuple[float, float]) -> Array:
    """From a pointing's axes to the centre's; its last column is the pointing's (l, m, n)."""
    return sky_axes(centre) @ sky_axes(pointing).T


def recentred(turn: Array, east: float, north: float, data: Visibilities) -> Visibilities:
    """The data phased to (l₀, m₀) of the common grid, for offsets from there along that grid.

    n falls by (l₀ dl + m₀ dm)/n₀ to first order, which goes into u and v, and by (dl² + dm²)/2n₀
    to second order, which is the usual w-term. A phase of about πw(l₀ dl + m₀ dm)² is left out.
    """
    u, v, w = turn @ [data.u, data.v, 0 * data.u if data.w is None else data.w]
    up = np.sqrt(1 - east**2 - north**2)
    phase = np.exp(2j * np.pi * ((np.array([east, north, up]) - turn[:, 2]) @ [u, v, w]))
    phase = phase.astype(data.values.dtype)
    return replace(
        data,
        u=u - w * east / up,
        v=v - w * north / up,
        w=w / up,
        values=data.values * phase,
        polarised=None if data.polarised is None else data.polarised * phase[:, None],
    )
