"""The geometry of a mosaic: one pointing's data about a place on the common grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.model.observation import Observation, Place
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

#: For data that state no dish or no frequency: the commonest dish in metres, and a frequency in
#: hertz at which its beam is narrow enough for any array.
_USUAL_DISH, _HIGH_FREQUENCY = 25.0, 1e12


def beam_width(seen: Observation) -> float:
    """λ/D of its largest dish at its highest frequency: a scale for angles, and no beam's form."""
    top = max((max(one.frequencies) for one in seen.windows), default=_HIGH_FREQUENCY)
    return LIGHT_SPEED / top / (seen.largest_dish or seen.dish or _USUAL_DISH)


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


def middle_of(places: Array, mean: Callable[..., Array] = np.mean) -> Place:
    """Of rows of right ascension and declination. If they are all alike it is exactly theirs."""
    if not np.ptp(places, axis=0).any():
        return float(places[0, 0] % (2 * np.pi)), float(places[0, 1])
    ra, dec = places.T
    x, y, z = mean([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)
    return float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y)))


def turn_between(pointing: tuple[float, float], centre: tuple[float, float]) -> Array:
    """From a pointing's axes to the centre's; its last column is the pointing's (l, m, n)."""
    return sky_axes(centre) @ sky_axes(pointing).T


def rephased(turn: Array, data: Visibilities) -> Visibilities:
    """The data about another phase centre, exactly: the baselines take its axes, and the phases
    the change in w.
    """
    return recentred(turn, 0.0, 0.0, data)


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
        hands=None if data.hands is None else data.hands * phase[:, None],
    )
