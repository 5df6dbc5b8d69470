"""A model image for `predict`, read through its WCS and its unit."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from unfringe.io.files import PathLike
from unfringe.io.fitsfile import celestial_frame, keyword
from unfringe.io.images.axes import Planes, flux_unit, jansky_per_pixel
from unfringe.io.images.fits import open_image, pixel_size, upright
from unfringe.model.celestial import astropy_frame, direction_cosines, phase_centre
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.prediction import ONLY_I, PlacedModel
from unfringe.model.types import Array
from unfringe.model.units import format_angle

#: Pixels by which a model may miss a regular grid and be taken as on it. Headers round by less.
_ON_GRID = 1e-3
_CELESTIAL = re.compile(
    r"(CTYPE|CRVAL|CRPIX|CDELT|CROTA)[12]|(PC|CD)0*[12]_?0*[12]|PV[12]_\d+|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|\d_\d)"
)
#: How CASA names the Taylor terms of a model, as in sky.model.tt0 or sky.model.tt0.fits.
_TERM = re.compile(r"(.*[._-]tt)(\d)([._-].*)?", re.I)
_FRAMES = {"GLON": "galactic", "SLON": "supergalactic", "ELON": "barycentricmeanecliptic"}


class _Projection:
    """The celestial axes of an image, which must be its first two."""

    def __init__(self, header: Any, shape: tuple[int, ...]) -> None:
        from astropy.io import fits
        from astropy.wcs import WCS

        cards = {key: header[key] for key in header if _CELESTIAL.fullmatch(key)}
        for axis in (1, 2):
            unit = keyword(header, f"CUNIT{axis}").lower() or "deg"
            cards[f"CUNIT{axis}"] = "deg" if unit.startswith("deg") else unit
        try:
            self.world = WCS(fits.Header(cards))
            self.world.wcs.set()
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise UnfringeError(f"its WCS is invalid ({cause}); mend its header") from None
        kind = self.world.wcs.lngtyp
        if not self.world.has_celestial or kind not in ("RA", *_FRAMES):
            raise UnfringeError(
                f"its axes {', '.join(self.world.wcs.ctype)} are not known; regrid it"
            )
        if not any(key.startswith("CD") for key in cards):
            raise UnfringeError("it has no pixel size; add CDELT1 and CDELT2 to its header")
        frame, equinox = celestial_frame(header)
        equatorial = astropy_frame(frame, Observation(frame=frame, equinox=equinox).epoch)
        self.frame, self.shape = _FRAMES.get(kind, equatorial), shape
        self.area = float(abs(np.linalg.det(np.radians(self.world.pixel_scale_matrix))))

    def places(self, rows: Any, columns: Any) -> Any:
        from astropy.coordinates import SkyCoord

        angles = self.world.all_pix2world(columns, rows, 0)
        longitude, latitude = angles[self.world.wcs.lng], angles[self.world.wcs.lat]
        return SkyCoord(longitude, latitude, unit="deg", frame=self.frame)

    def pixel_of(self, place: Any) -> Array:
        """Its row and column."""
        there = place.transform_to(self.frame, merge_attributes=False).spherical
        angles = (there.lon.deg, there.lat.deg)[:: -1 if self.world.wcs.lng else 1]
        return np.array(self.world.wcs_world2pix(*angles, 0), float)[::-1]

    def grid_about(self, centre: Any, middle: Array) -> tuple[int, int] | None:
        """If its pixels are those of a SIN grid about `centre`, the direction of each axis."""
        rows, columns = np.meshgrid(*(np.linspace(0, side - 1, 5) for side in self.shape))
        east, north = np.array(direction_cosines(self.places(rows, columns), centre))
        found = np.array([north, -east]) / self.area**0.5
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


def _placed(model: PlacedModel, projection: _Projection, seen: Observation) -> PlacedModel:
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
    if signs := projection.grid_about(centre, middle):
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
        cards = [key for key in first if _CELESTIAL.fullmatch(key)]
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
        shape, kinds = planes.image.shape[-2:], [keyword(header, f"CTYPE{n}") for n in range(1, 5)]
        celestial = [bool(re.match(r"(RA--|DEC-|.L(ON|AT))", kind)) for kind in kinds]
        if any(celestial[2:]) or celestial[0] != celestial[1]:
            raise UnfringeError("its first two axes are not those of the sky; transpose it")
        projection = _Projection(header, shape) if celestial[0] else None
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
