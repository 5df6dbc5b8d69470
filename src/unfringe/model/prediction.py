"""A model of the sky, placed about a phase centre and ready to be turned into visibilities."""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.model.component import Component
from unfringe.model.doppler import FRAMES, doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation, separation
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import MAS, format_angle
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


def sky_parts(result: Result) -> tuple[Array, Array, tuple[Component, ...]]:
    """A result's pixels, the spectral index of each, and the components that they leave out."""
    result = result.intensity
    pixels, components = result.maps.get("extended"), result.components
    if pixels is None:
        pixels = result.image.real
        components = tuple(one for one in components if one.more.get("outside"))
    unknown = np.full(pixels.shape[-2:], np.nan)
    index = result.maps.get("index_model", result.maps.get("index", unknown))
    index = np.where(np.isfinite(index), index, result.parameters.get("index", 0.0))
    return np.nan_to_num(pixels), index, components


def _through_beam(one: Component, beam: Array, pixel: float) -> Component:
    """The flux of a source outside the field is already that which the array saw."""
    from scipy.ndimage import map_coordinates

    if one.more.get("outside"):
        return one
    offset = np.array([[one.north_mas], [-one.east_mas]]) * MAS / pixel
    place = np.array(beam.shape)[:, None] // 2 + offset
    gain = map_coordinates(beam, place, order=1, mode="nearest")[0]
    return replace(one, flux=one.flux * float(gain))


def apparent_parts(result: Result) -> tuple[Array, Array, tuple[Component, ...]]:
    """As `sky_parts`, seen through the result's primary beam if it has one."""
    pixels, index, components = sky_parts(result)
    if (beam := result.maps.get("primary_beam")) is None or not isinstance(result.grid, Grid):
        return pixels, index, components
    mean = np.nan_to_num(np.nanmean(beam, axis=0) if beam.ndim == 3 else beam)
    components = tuple(_through_beam(one, mean, result.grid.pixel) for one in components)
    return np.nan_to_num(pixels * beam), index, components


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
