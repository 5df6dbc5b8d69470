"""A model of the sky, placed about a phase centre and ready to be turned into visibilities."""

from dataclasses import dataclass

import numpy as np

from unfringe.model.doppler import FRAMES, doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, separation
from unfringe.model.types import Array
from unfringe.model.units import format_angle
from unfringe.model.visibilities import Visibilities

ONLY_I = "Only Stokes I of the model is used."
#: No frame of rest moves faster past another (the CMB dipole is 1.2e-3 c).
_LARGEST_DOPPLER_SHIFT = 2e-3


@dataclass(frozen=True, eq=False)
class PlacedModel:
    """Stokes I in Jy, as the array sees it.

    Attributes:
        planes: A cube of one or more planes: images on a `Grid` of this `pixel`; or else, with
            `directions`, lists of points.
        directions: The direction cosines east and north of those points, shape (2, points).
        frequencies: Of the planes of a cube, in hertz in `spectral_frame`, if known.
        terms: Further Taylor terms of the one plane: term k goes as (ν / reference − 1)ᵏ.
    """

    name: str
    planes: Array
    pixel: float | None = None
    directions: Array | None = None
    frequencies: Array | None = None
    spectral_frame: str = ""
    reference: float | None = None
    notes: tuple[str, ...] = ()
    terms: tuple[Array, ...] = ()


def require_centred(
    name: str, centre: tuple[float, float] | None, seen: Observation, tolerance: float
) -> None:
    """Raise unless a model with this centre lies so near to the phase centre of the data."""
    if centre and seen.centre and (apart := separation(centre, seen.centre)) > tolerance:
        raise UnfringeError(
            f"{name}: its centre is {format_angle(apart)} from the phase centre of {seen.name}; "
            "give a model of that field"
        )


def _in_frame(name: str, frame: str, where: Visibilities, seen: Observation, width: float) -> Array:
    """The frequency of each visibility in the cube's standard of rest."""
    assert where.frequency is not None
    frames = frame, seen.spectral_frame
    if frames[0] == frames[1] or not all(frames):
        return where.frequency
    if set(frames) <= set(FRAMES) and seen.centre and where.time is not None:
        return where.frequency * doppler_factor(seen, frame, where.time)
    if _LARGEST_DOPPLER_SHIFT * where.frequency.max() < width / 2:
        return where.frequency
    raise UnfringeError(
        f"{name}: its frequencies are in the frame {frames[0]}, which cannot be converted "
        f"to that of the data, {frames[1]}; regrid it to their frame"
    )


def planes_seen(
    name: str, frequencies: Array, frame: str, where: Visibilities, seen: Observation
) -> Array:
    """The plane that holds each visibility, for a cube with these frequencies in this frame."""
    if where.frequency is None:
        raise UnfringeError(f"{name}: it is a cube, but the data have no frequencies")
    order = np.argsort(frequencies)
    centres = frequencies[order]
    gaps = np.diff(centres)
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    frequency = _in_frame(name, frame, where, seen, widths.min())
    nearest = np.searchsorted(centres[:-1] + gaps / 2, frequency)
    if (beyond := np.abs(frequency - centres[nearest]) > 0.501 * widths[nearest]).any():
        raise UnfringeError(
            f"{name}: its planes, from {centres[0] / 1e9:.9g} to {centres[-1] / 1e9:.9g} "
            f"GHz, do not cover the channel at {frequency[beyond][0] / 1e9:.9g} GHz; give a cube "
            "that does, or select with --spw and --channels"
        )
    return order[nearest]
