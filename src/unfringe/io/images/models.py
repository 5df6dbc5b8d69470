"""A model image for `predict`, read through its WCS and its unit."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from unfringe.io.files import PathLike
from unfringe.io.fitsfile import keyword
from unfringe.io.images.axes import CELESTIAL, Planes, flux_unit, jansky_per_pixel, projection_of
from unfringe.io.images.fits import open_image, pixel_size, upright
from unfringe.model.celestial import direction_cosines, phase_centre
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.prediction import ONLY_I, PlacedModel
from unfringe.model.projection import Projection
from unfringe.model.types import Array
from unfringe.model.units import format_angle

#: Pixels by which a model may miss a regular grid and be taken as on it. Headers round by less.
_ON_GRID = 1e-3
#: How CASA names the Taylor terms of a model, as in sky.model.tt0 or sky.model.tt0.fits.
_TERM = re.compile(r"(.*[._-]tt)(\d)([._-].*)?", re.I)


def _grid_about(projection: Projection, centre: Any, middle: Array) -> tuple[int, int] | None:
    """If its pixels are those of a SIN grid about `centre`, the direction of each axis."""
    rows, columns = np.meshgrid(*(np.linspace(0, side - 1, 5) for side in projection.shape))
    east, north = np.array(direction_cosines(projection.places(rows, columns), centre))
    found = np.array([north, -east]) / projection.area**0.5
    wanted = np.array([rows - round(middle[0]), columns - round(middle[1])])
    for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        if np.abs(found - np.reshape(signs, (2, 1, 1)) * wanted).max() < _ON_GRID:
            return signs
    return None


def _centred(cube: Array, middle: Array, signs: tuple[int, int]) -> Array:
    """Padded so that this pixel is at size // 2, and turned east left and north up."""
    padding = [(0, 0)]
    for side, index, sign in zip(cube.shape[1:], middle.round().astype(int), signs, strict=True):
        before = index if sign > 0 else side - 1 - index
        after = side - 1 - before
        padding.append((max(after - before, 0), max(before - after - 1, 0)))
    return np.pad(cube[:, :: signs[0], :: signs[1]], padding)


def _placed(model: PlacedModel, projection: Projection, seen: Observation) -> PlacedModel:
    """On a grid if its pixels lie on one about the phase centre, and otherwise as points."""
    shape = np.array(projection.shape)
    if seen.centre:
        centre = phase_centre(seen)
    else:  # data that state no centre are taken to share the model's
        flipped = np.diag(projection.world.pixel_scale_matrix)[::-1] * [1, -1] < 0
        centre = projection.places(*np.where(flipped, shape - 1 - shape // 2, shape // 2))
        centre = centre if projection.world.wcs.lngtyp == "RA" else centre.icrs
    middle = projection.pixel_of(centre)
    if not np.all((middle > -1) & (middle < shape)):
        apart = projection.places(*(shape // 2)).icrs.separation(centre.icrs).rad
        raise UnfringeError(
            f"its centre is {format_angle(apart)} from the phase centre of {seen.name}, which it "
            "does not cover; give a model of that field"
        )
    if signs := _grid_about(projection, centre, middle):
        return replace(
            model, planes=_centred(model.planes, middle, signs), pixel=projection.area**0.5
        )
    rows, columns = np.nonzero(model.planes.any(axis=0))
    directions = np.array(direction_cosines(projection.places(rows, columns), centre))
    if not np.isfinite(directions).all():
        raise UnfringeError("it has flux beyond the horizon; blank those pixels")
    return replace(model, planes=model.planes[:, rows, columns], directions=directions)


def _in_jansky(header: Any, planes: Planes, area: float) -> Array:
    unit, spelled = flux_unit(header, planes.image), keyword(header, "BUNIT")
    per_beam = unit is not None and unit.is_equivalent(units.Jy / units.beam)
    if per_beam or (unit == units.K and keyword(header, "BMAJ", 0.0)):
        raise UnfringeError(
            f"it is in {spelled}, so it is blurred by a beam and its visibilities would be too "
            "faint on long baselines; give the model in Jy/pixel: unfringe's main output, "
            "WSClean's -model.fits, or CASA's .model"
        )
    factor = jansky_per_pixel(unit, header, area, planes)
    if factor is None:
        raise UnfringeError(f"its unit '{spelled}' cannot be converted; give a model in Jy/pixel")
    return planes.image * factor


def _higher_terms(path: PathLike) -> list[Path] | None:
    """The files beside a first Taylor term that hold the others; None if it is no such term."""
    if not (found := _TERM.fullmatch(Path(path).name)):
        return None
    names = [Path(path).with_name(f"{found[1]}{order}{found[3] or ''}") for order in range(10)]
    if found[2] != "0":
        raise UnfringeError(f"it is one Taylor term of a model; give {names[0]}, which brings all")
    present = [name for name in names[1:] if name.exists()]
    if present != names[1 : len(present) + 1]:
        missing = next(name for name in names if not name.exists())
        raise UnfringeError(f"its Taylor term {missing} is missing; put it back")
    return present


def _taylor_term(path: Path, first: Any, planes: Planes, area: float) -> Array:
    """In Jy. It must have the coordinates and the one frequency of the first term."""
    with open_image(path) as (_, header, own):
        cards = [key for key in first if CELESTIAL.fullmatch(key)]
        alike = own.image.shape == planes.image.shape and all(
            header.get(k) == first[k] for k in cards
        )
        if not alike or own.image.ndim > 2 or planes.frequencies is None:
            raise UnfringeError(
                "a Taylor term needs the grid of the first, and one reference frequency; export "
                "all the terms alike"
            )
        return _in_jansky(header, own, area)


def _with_terms(model: PlacedModel, terms: list[Path]) -> PlacedModel:
    """From a model whose planes are the Taylor terms."""
    if not terms:
        note = "No term tt1 lies beside this tt0, so the model has a flat spectrum."
        return replace(model, notes=(*model.notes, note))
    assert model.frequencies is not None
    note = f"The spectrum is from {', '.join(term.name for term in terms)}."
    return replace(
        model,
        planes=model.planes[:1],
        terms=tuple(model.planes[1:]),
        reference=float(model.frequencies[0]),
        notes=(*model.notes, note),
    )


def read_model(path: PathLike, seen: Observation) -> PlacedModel:
    """A FITS or CASA image as the array of this observation sees it. Blanks hold no flux."""
    with open_image(path) as (_, header, planes):
        if planes.image.ndim == 3 and planes.doubt:
            raise UnfringeError(planes.doubt)
        shape = planes.image.shape[-2:]
        projection = projection_of(header, shape)
        pixel = projection.area**0.5 if projection else pixel_size(header)
        if not pixel:
            raise UnfringeError("it has no pixel size; add CDELT1 and CDELT2 to its header")
        cube = _in_jansky(header, planes, pixel**2).reshape(-1, *shape)
        if terms := _higher_terms(path):
            cube = np.vstack([cube, [_taylor_term(one, header, planes, pixel**2) for one in terms]])
        notes = (ONLY_I,) * planes.polarised
        model = PlacedModel(str(path), cube, None, None, planes.frequencies, planes.frame)
        model = replace(model, notes=notes)
        if projection:
            model = _placed(model, projection, seen)
        else:
            model = replace(model, planes=upright(cube, header), pixel=pixel)
        return model if terms is None else _with_terms(model, terms)
