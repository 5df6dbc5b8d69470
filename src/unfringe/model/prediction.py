"""A model of the sky, placed about a phase centre and ready to be turned into visibilities."""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS

ONLY_I = "Only Stokes I of the model is used."


@dataclass(frozen=True, eq=False)
class PlacedModel:
    """Stokes I in Jy, as the array sees it.

    Attributes:
        planes: A cube of one or more planes: images on a `Grid` of this `pixel`; or else, with
            `directions`, lists of points.
        directions: The direction cosines east and north of those points, shape (2, points).
        frequencies: Of the planes of a cube, in hertz in `spectral_frame`, if known.
        index: Of the one plane, or of each of its pixels: S ∝ (ν / reference)^index.
        components: Points and Gaussians beside the planes.
        terms: Further Taylor terms of the one plane: term k goes as (ν / reference − 1)ᵏ.
    """

    name: str
    planes: Array
    pixel: float | None = None
    directions: Array | None = None
    frequencies: Array | None = None
    spectral_frame: str = ""
    index: Array | float = 0.0
    reference: float | None = None
    components: tuple[Component, ...] = ()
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


def apparent(model: PlacedModel, result: Result) -> PlacedModel:
    """`model`, the image of this result, with its exact parts and through its primary beam."""
    if result.observation.pointings:
        raise UnfringeError(
            f"{model.name}: it is a mosaic, which each pointing sees through its own beam; to "
            "predict one field, image it alone with --target"
        )
    pixels, index, components = apparent_parts(result)
    if other := {one.kind for one in components} - {"point", "gaussian"}:
        raise UnfringeError(f"{model.name}: a {other.pop()} cannot be predicted; give an image")
    relative = "The model is in fractions of the total flux, not in Jy."
    return replace(
        model,
        planes=pixels.reshape(model.planes.shape),
        spectral_frame=result.observation.spectral_frame,
        index=index,
        reference=None if result.wavelengths is None else LIGHT_SPEED / result.wavelengths[0],
        components=components,
        notes=(relative,) * (not result.unit) + (ONLY_I,) * bool(result.stokes),
    )
