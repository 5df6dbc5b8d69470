"""Reading an image or a cube from a single dish."""

import re
from typing import Any

import numpy as np
from astropy import units

from unfringe.io.files import PathLike
from unfringe.io.fitsfile import keyword, rest_frequency
from unfringe.io.images.axes import Planes, flux_unit, jansky_per_pixel, projection_of
from unfringe.io.images.fits import open_image
from unfringe.model.errors import UnfringeError
from unfringe.model.projection import Projection
from unfringe.model.single_dish import SingleDish
from unfringe.model.types import Array

_BEAM = ("BMAJ", "BMIN", "BPA")


def _beams(opened: Any, header: Any, count: int) -> Array:
    """A row for each plane, in radians: from CASA's table BEAMS, or else from the header."""
    major = keyword(header, "BMAJ", 0.0)
    beams = np.radians([[major, keyword(header, "BMIN", major), keyword(header, "BPA", 0.0)]])
    if "BEAMS" in opened:
        table = opened["BEAMS"]
        rows = table.data[table.data["POL"] == 0] if "POL" in table.columns.names else table.data
        usual = zip(_BEAM, ("arcsec", "arcsec", "deg"), strict=True)
        scales = [
            units.Unit((table.columns[n].unit or unit).lower()).to("rad") for n, unit in usual
        ]
        beams = np.column_stack([rows[name] for name in _BEAM]) * scales
    sound = np.isfinite(beams).all(axis=1) & (beams[:, :2] > 0).all(axis=1)
    if not sound.any():
        raise UnfringeError("it states no beam; add BMAJ and BMIN, in degrees, to its header")
    if len(beams) not in (1, count):
        raise UnfringeError(f"it has {len(beams)} beams for {count} planes; export it again")
    beams[~sound] = np.median(beams[sound], axis=0)  # a blank plane has none
    return np.array(np.broadcast_to(beams, (count, 3)))


def _from_north(beams: Array, projection: Projection) -> Array:
    """BPA counts from the north of the image's own frame, which may be Galactic."""
    if projection.world.wcs.lngtyp == "RA":
        return beams
    middle = projection.places(*np.array(projection.shape) // 2)
    above = middle.directional_offset_by(0 * units.deg, 1 * units.arcsec)
    return beams + np.array([0, 0, middle.icrs.position_angle(above.icrs).rad])


def _per_beam(header: Any, planes: Planes, beams: Array, area: float) -> Array:
    """The factor from the unit of each plane to Jy/beam."""
    spelled = keyword(header, "BUNIT")
    if re.search(r"(?i)(?<![a-z])t_?a(?![a-z])", spelled):
        raise UnfringeError(
            f"its unit '{spelled}' is antenna temperature; divide it by the main-beam efficiency, "
            "and set BUNIT to K"
        )
    plain = re.sub(r"(?i)\s*[(\[]?\s*t_?(mb|b)\s*[)\]]?$", "", spelled)  # as in "K (Tmb)"
    unit = flux_unit({"BUNIT": plain}, planes.image) if plain.upper() not in ("", "JY") else None
    if unit is not None and unit.is_equivalent(units.Jy / units.beam):
        return np.full(len(beams), unit.to(units.Jy / units.beam))
    if planes.frequencies is None and (rest := rest_frequency(header)):
        planes = planes._replace(frequencies=np.array([rest]))
    if (factor := jansky_per_pixel(unit, header, area, planes)) is None:
        if unit is not None and unit.is_equivalent(units.K):
            raise UnfringeError("it is in K but states no frequency; add RESTFRQ to its header")
        stated = f"its unit '{spelled}' is not known" if spelled else "it states no unit"
        raise UnfringeError(f"{stated}; set BUNIT to Jy/beam or K")
    return np.ravel(factor) * np.pi * beams[:, 0] * beams[:, 1] / (4 * np.log(2)) / area


def read_single_dish(path: PathLike, rest: float | None = None) -> SingleDish:
    """Stokes I of a FITS or CASA image or cube, in Jy/beam.

    Args:
        rest: The line's frequency in hertz, for a file that states none.
    """
    with open_image(path, blank=np.nan, rest=rest) as (opened, header, planes):
        cube = planes.image.reshape(-1, *planes.image.shape[-2:])
        if len(cube) > 1 and planes.frequencies is None:
            raise UnfringeError(planes.doubt or "its planes have no spectral axis; add a FREQ axis")
        if (projection := projection_of(header, cube.shape[1:])) is None:
            raise UnfringeError("it has no sky coordinates; add a WCS to its header")
        beams = _beams(opened, header, len(cube))
        cube = cube * _per_beam(header, planes, beams, projection.area)[:, None, None]
        cube[:, ~np.nan_to_num(cube).any(axis=0)] = np.nan  # some programs pad a map with zeros
        if np.isnan(cube).all():
            raise UnfringeError("it is zero or blank everywhere; export it again")
        beams = _from_north(beams, projection)
        return SingleDish(
            str(path), cube.astype("f4"), projection, beams, planes.frequencies, planes.frame
        )
