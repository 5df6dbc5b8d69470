"""A result's sources for other programs: a WSClean/DP3 source list, and DS9 regions."""

from pathlib import Path
from typing import Any

import numpy as np

from unfringe.model.celestial import phase_centre, sky_places
from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS

#: The faintest pixels, which hold this part of the flux, are many and are left out of a list.
_FLUX_LEFT_OUT = 1e-3
#: With no fitted sources, regions mark so many peaks, down to this part of the highest.
_MOST_PEAKS, _FAINTEST_PEAK = 100, 0.01
_FORMAT = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{}', "
    "MajorAxis, MinorAxis, Orientation"
)


def require_listable(seen: Observation, cube: bool) -> None:
    """Raise if a result from these data could have no source list."""
    if seen.centre is None:
        raise UnfringeError(
            f"{seen.name}: it states no phase centre, so its sources have no RA and Dec; leave "
            "out --source-list"
        )
    if cube:
        raise UnfringeError("a source list holds power laws, not a cube; give predict the cube")


def _grid(result: Result) -> Grid:
    if not isinstance(result.grid, Grid):
        raise UnfringeError("the result is not on the sky, so it has no source list or regions")
    return result.grid


def _mean_plane(image: Array) -> Array:
    """Over the planes of a cube that are not blank."""
    planes = np.nan_to_num(image.real).reshape(-1, *image.shape[-2:])
    return planes.sum(axis=0) / max(planes.any(axis=(1, 2)).sum(), 1)


def _as_points(grid: Grid, image: Array, chosen: Array, index: Array) -> list[Component]:
    """These pixels, given by their places in the flattened image."""
    rows, columns = np.unravel_index(chosen, grid.shape)
    east, north = grid.east[columns] / MAS, grid.north[rows] / MAS
    facts = zip(east, north, image.flat[chosen], index.flat[chosen], strict=True)
    return [Component("point", x, y, flux, {"index": alpha}) for x, y, flux, alpha in facts]


def _catalogued(result: Result) -> list[Component]:
    if result.components or result.catalogue is None:
        return []
    columns = (result.catalogue[name] for name in ("east", "north", "flux"))
    return [Component("point", *row) for row in zip(*columns, strict=True)]


def _j2000(sources: list[Component], seen: Observation) -> tuple[Array, Array]:
    """RA and Dec in degrees."""
    east, north = np.reshape([(one.east_mas, one.north_mas) for one in sources], (-1, 2)).T * MAS
    places = sky_places(east, north, phase_centre(seen)).icrs
    return places.ra.deg, places.dec.deg


def _sexagesimal(value: float, mark: str, digits: int) -> str:
    """Rounded before it is split, so that 59.999…″ carries."""
    seconds, fraction = divmod(round(abs(value) * 3600 * 10**digits), 10**digits)
    fields = (f"{n:02d}" for n in (seconds // 3600, seconds // 60 % 60, seconds % 60))
    return f"{'-' if value < 0 else ''}{mark.join(fields)}.{fraction:0{digits}d}"


def _shape(one: Component) -> tuple[Any, ...]:
    """Of a Gaussian: full widths at half maximum in arcseconds, and the angle in degrees."""
    return one.more["major_mas"] / 1000, one.more["minor_mas"] / 1000, one.more["angle_deg"]


def _kind_of_flux(result: Result) -> list[str]:
    """A comment, where a primary beam makes it matter."""
    if result.observation.pointings:
        return ["# The fluxes are intrinsic: apply the primary beam of each pointing."]
    if "primary_beam" in result.maps:
        return ["# The fluxes are apparent: the primary beam is in them. Do not apply it again."]
    return []


def write_source_list(result: Result, path: Path) -> None:
    """The whole model, to calibrate with: the exact sources, then the other pixels as points.

    The fluxes are those that the array saw, which alone are known outside the field. A mosaic has
    no such thing, and lists true fluxes. A result with a catalogue and no components lists
    its catalogue alone.
    """
    grid, seen, result = _grid(result), result.observation, result.intensity
    if not result.unit.startswith("Jy"):
        raise UnfringeError("a source list needs fluxes in Jy, which this result lacks")
    sources, rest = _catalogued(result), []
    require_listable(seen, result.image.ndim == 3 and not sources)
    if not sources:
        from unfringe.methods.radio.prediction import listed_parts  # slow to load

        pixels, index, components = listed_parts(result)
        order = np.argsort(np.abs(pixels), axis=None)
        fainter = np.cumsum(np.abs(pixels).flat[order])
        chosen = order[fainter > _FLUX_LEFT_OUT * fainter[-1]][::-1]
        sources, rest = list(components), _as_points(grid, pixels, chosen, index)
    # With no frequency every index is zero, and any reference will do.
    reference = 1e9 if result.wavelengths is None else LIGHT_SPEED / result.wavelengths.mean()
    names = [f"source{n}" for n in range(len(sources))] + [f"pixel{n}" for n in range(len(rest))]
    lines = [_FORMAT.format(f"{reference:.15g}"), *_kind_of_flux(result)]
    for name, one, ra, dec in zip(
        names, sources + rest, *_j2000(sources + rest, seen), strict=True
    ):
        gaussian = one.kind == "gaussian"
        place = f"{_sexagesimal(ra / 15, ':', 9)},{_sexagesimal(dec, '.', 8)}"
        spectrum = f"{one.flux:.9g},[{one.more.get('index', 0.0):.6g}],true,{reference:.15g}"
        shape = ",".join(f"{number:.9g}" for number in _shape(one)) if gaussian else ",,"
        lines.append(f"{name},{'GAUSSIAN' if gaussian else 'POINT'},{place},{spectrum},{shape}")
    path.write_text("\n".join(lines) + "\n", "ascii")


def _peaks(result: Result) -> list[Component]:
    from scipy import ndimage

    image = _mean_plane(result.image)
    high = (image == ndimage.maximum_filter(image, 3)) & (image > _FAINTEST_PEAK * image.max())
    chosen = np.flatnonzero(high)[np.argsort(-image[high])][:_MOST_PEAKS]
    return _as_points(_grid(result), image, chosen, np.zeros(image.shape))


def write_regions(result: Result, path: Path) -> None:
    """The components, or else the catalogue, or else the peaks; a Gaussian at half its maximum.

    They are placed in RA and Dec, or in the image's pixels if the data state no phase centre.
    """
    grid, seen = _grid(result), result.observation
    sources = list(result.components) or _catalogued(result) or _peaks(result)
    if seen.centre:
        system, places, scale, unit = "icrs", _j2000(sources, seen), 1.0, '"'
    else:
        offsets = np.reshape([(-one.east_mas, one.north_mas) for one in sources], (-1, 2))
        across, down = (offsets * MAS / grid.pixel + np.array(grid.shape[::-1]) // 2 + 1).T
        system, places, scale, unit = "image", (across, down), 1000 * MAS / grid.pixel, ""
    lines = ["# Region file format: DS9 version 4.1", system]
    for number, (one, x, y) in enumerate(zip(sources, *places, strict=True)):
        label = f"text={{source{number}}}"
        if one.kind == "gaussian":
            major, minor, angle = _shape(one)
            radii = ",".join(f"{scale * width / 2:.9f}{unit}" for width in (major, minor))
            # DS9 counts the angle from the first axis of the image, which points west.
            lines.append(f"ellipse({x:.12f},{y:.12f},{radii},{(angle + 90) % 180:.3f}) # {label}")
        else:
            lines.append(f"point({x:.12f},{y:.12f}) # point=cross {label}")
    path.write_text("\n".join(lines) + "\n", "ascii")
