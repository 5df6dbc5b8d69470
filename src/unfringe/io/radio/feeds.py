"""From the correlations as a file defines them to the IAU's: X to the north, I = (XX + YY) / 2."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfringe.io.radio.correlations import shares
from unfringe.model.selection import Selection
from unfringe.model.types import Array

_LINEAR = ("XX", "XY", "YX", "YY")
#: Radians. Angles are stored in single precision, and a smaller turn moves under 0.1% of Q into U.
_SAME_ANGLE = 5e-4
#: The angles of X and Y, from north through east, that need no turning.
_UPRIGHT = (0.0, np.pi / 2)


def _jones(angles: Array) -> Array:
    """What each receptor takes of the field to the north and to the east."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


@dataclass(frozen=True, eq=False)
class Feeds:
    """The conventions of one file or window.

    Attributes:
        summed: Whether I is the sum of the parallel hands, as pyuvdata may have it.
        angles: Of X and Y, in radians, by station; None if all are upright.
    """

    summed: bool = False
    angles: Array | None = None
    notes: tuple[str, ...] = ()

    def scale(self, names: Sequence[str]) -> int:
        """Our correlations over the file's. Stokes parameters have no such convention."""
        return 2 if self.summed and len(names[0]) == 2 else 1

    def _of(self, stations: Array) -> Array:
        assert self.angles is not None
        padded = np.vstack([self.angles, [_UPRIGHT]])
        return padded[np.where(stations < 0, -1, np.minimum(stations, len(self.angles)))]

    def mix_into_i(self, names: Sequence[str]) -> bool:
        """Whether Stokes I needs the cross hands, and they are there."""
        if self.angles is None or not set(_LINEAR) <= set(names):
            return False
        every = np.indices((len(self.angles),) * 2).reshape(2, -1).T
        return not self.alike(every).all()

    def alike(self, stations: Array) -> Array:
        """For which pairs XX + YY is the same however they are turned."""
        first, second = np.moveaxis(_jones(self._of(stations)), 1, 0)
        return np.abs(first @ second.swapaxes(1, 2) - np.eye(2)).max(axis=(1, 2)) < _SAME_ANGLE

    def mixing(self, names: Sequence[str], stations: Array, inverse: bool = False) -> Array:
        """For each row, the share of each of XX, XY, YX and YY on the sky in each of `names`.

        Args:
            inverse: The other way round: the share of each recorded hand in those on the sky.
        """
        jones = _jones(self._of(stations))
        first, second = np.moveaxis(np.linalg.inv(jones) if inverse else jones, 1, 0)
        shares = np.einsum("rik,rjl->rijkl", first, second).reshape(-1, 4, 4)
        shares[np.abs(shares) < _SAME_ANGLE] = 0
        return shares[:, [_LINEAR.index(name) for name in names]]

    def upright(
        self, names: Sequence[str], stations: Array, values: Array, weight: Array
    ) -> tuple[Array, Array]:
        """Rows by channels by hands, as upright feeds see them. One bad part flags a hand."""
        shares = self.mixing(names, stations, inverse=True).swapaxes(1, 2).astype("f4")
        places = [_LINEAR.index(name) for name in names]
        held, lacking = shares[:, places], np.delete(shares, places, axis=1) != 0
        good = np.isfinite(values) & np.isfinite(weight) & (weight > 0)
        variance = (1 / np.where(good, weight, 1)) @ held**2
        spoiled = (~good @ (held != 0)) | lacking.any(axis=1, keepdims=True)
        return np.where(good, values, 0) @ held, ~spoiled / np.where(spoiled, 1, variance)

    def response(self, names: Sequence[str], stations: Array, parameter: str = "I") -> Array:
        """What each row records in each hand of 1 Jy in this Stokes parameter."""
        turned = parameter != "I" and self.angles is not None and set(names) <= set(_LINEAR)
        if turned or self.mix_into_i(names):
            return self.mixing(names, stations) @ shares(parameter, _LINEAR) / self.scale(names)
        return shares(parameter, names)[None] / self.scale(names)


def were_derotated(history: Iterable[str]) -> bool:
    """Whether CASA's applycal has taken out the parallactic angle, and the feed angle with it."""
    tasks = re.split(r"taskname\s*=\s*", "\n".join(history))
    return any(re.match(r"(?s)applycal\b.*?\bparang\s*=\s*True", task) for task in tasks)


def _receptors(kinds: Array, angles: Array, x_to_the_east: bool) -> Array:
    """X, then Y. Many files repeat the angle of the whole feed for its second receptor."""
    angles = np.where(kinds[:, :1] == "Y", angles[:, ::-1], angles)
    if x_to_the_east and not angles.any():
        return angles + _UPRIGHT[::-1]
    repeated = np.abs(np.sin(angles[:, 1] - angles[:, 0])) < _SAME_ANGLE
    return np.where(repeated[:, None], angles[:, :1] + _UPRIGHT, angles)


def feeds_of(
    names: Sequence[str],
    kinds: Array,
    angles: Array,
    selection: Selection,
    convention: str = "",
    orientation: str = "",
    derotated: bool = False,
) -> Feeds:
    """What a file's feeds ask for, with notes that say what is done.

    Args:
        names: Its correlations.
        kinds, angles: The letter and the angle in radians of both receptors, by station.
        convention, orientation: pyuvdata's keywords, of which "sum" and "east" matter.
        derotated: Whether its history shows that the angles have been taken out.
    """
    feeds, polarised = Feeds(convention.strip().lower() == "sum"), selection.parameters != "I"
    if feeds.scale(names) > 1:
        note = "The file takes Stokes I as the sum of the parallel hands, and is read so."
        feeds = replace(feeds, notes=(note,))
    angles = np.nan_to_num(np.asarray(angles, float))
    if selection.feed_angles is False or not len(angles):
        return feeds
    if not set(names) <= set(_LINEAR):
        note = "The angles of the circular feeds are taken to be in the calibrated phases."
        return replace(feeds, notes=feeds.notes + (note,) * bool(polarised and angles[:, 0].any()))
    angles = _receptors(kinds, angles, orientation.strip().lower() == "east")
    turned = np.abs(_jones(angles) - np.eye(2)).max(axis=(1, 2)) > _SAME_ANGLE
    applied = replace(feeds, angles=angles)
    if not turned.any() or not (polarised or applied.mix_into_i(names)):
        return feeds
    stated = "X at {:.4g}° and Y at {:.4g}°".format(*np.degrees(angles[turned][0]))
    if derotated and not selection.feed_angles:
        note = (
            f"By the file's history, applycal has taken out the feed angles ({stated}); if it has "
            "not, pass --feed-angles."
        )
        return replace(feeds, notes=(*feeds.notes, note))
    note = (
        f"The feed angles ({stated}) are taken out; if calibration has done that already, as it "
        "does with the parallactic angle, pass --no-feed-angles."
    )
    return replace(applied, notes=(*feeds.notes, note))
