"""FITS images: reading a user's, and the world coordinates of ours."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from unfringe.io.files import PathLike, reading
from unfringe.io.fitsfile import header_text, keyword, open_fits, rest_frequency
from unfringe.io.images.axes import Planes, axis_step, flux_unit, jansky_per_pixel, stokes_i_planes
from unfringe.io.ms.tables import casacore_tables, open_table
from unfringe.model.doppler import radio_velocity
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid, Window
from unfringe.model.observation import Observation
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED


def pixel_size(header: Any) -> float | None:
    """In radians, if the header gives it."""
    celestial = keyword(header, "CTYPE1").upper().startswith(("RA", "GLON"))
    spelled = keyword(header, "CUNIT1").lower().replace("degrees", "deg").replace("degree", "deg")
    unit = units.Unit(spelled or ("deg" if celestial else ""), parse_strict="silent")
    across, down = abs(axis_step(header, 1)), abs(axis_step(header, 2))
    if not across or not unit.is_equivalent(units.rad):
        return None
    turned = any(keyword(header, name, 0.0) for name in ("CD1_2", "PC1_2", "CROTA2"))
    if turned or abs(down / across - 1) > 1e-4:
        raise UnfringeError("its pixels are rotated or not square; regrid it with north up")
    return float(across * unit.to(units.rad))


def _centre(header: Any, shape: tuple[int, ...]) -> tuple[float, float] | None:
    from astropy.wcs import WCS

    if not keyword(header, "CTYPE1").upper().startswith("RA--"):
        return None
    names = [f"{stem}{n}" for stem in ("CTYPE", "CRVAL", "CRPIX") for n in (1, 2)]
    plain = {name: header[name] for name in names if name in header}
    plain |= {
        f"CDELT{n}": np.copysign(np.degrees(pixel_size(header) or 0), axis_step(header, n))
        for n in (1, 2)
    }
    flipped = axis_step(header, 1) > 0, axis_step(header, 2) < 0
    middle = [
        side - 1 - side // 2 if flip else side // 2
        for side, flip in zip(shape[:-3:-1], flipped, strict=True)
    ]
    ra, dec = np.radians(WCS(plain).wcs_pix2world(*middle, 0))
    return (float(ra), float(dec)) if np.isfinite(ra + dec) else None


def _export_casa_image(path: PathLike, scratch: Path) -> None:
    with open_table(path) as table:
        if "map" not in table.colnames():
            raise UnfringeError("it is a casacore table but no image; give a FITS or CASA image")
        casacore_tables()
        from casacore import images

        images.image(str(path)).tofits(str(scratch), velocity=False)


@contextmanager
def open_image(
    path: PathLike, parameter: str = "I", blank: float = 0.0, rest: float | None = None
) -> Iterator[tuple[Any, Any, Planes]]:
    """The units of a FITS file or of a CASA image, and the header and Stokes I of the first image.

    Errors inside the block name the file.

    Args:
        blank: What stands for NaN and infinity.
        rest: The rest frequency, if the header states none.
    """
    with reading(path, "an image"), ExitStack() as stack:
        if Path(path, "table.dat").exists():
            scratch = Path(stack.enter_context(TemporaryDirectory()), "image.fits")
            _export_casa_image(path, scratch)
            opened = stack.enter_context(fits.open(scratch, memmap=False))
        else:
            opened = stack.enter_context(open_fits(path, "a FITS image"))
        images = (u for u in opened if u.is_image and not isinstance(u, fits.GroupsHDU))
        unit = next((u for u in images if u.data is not None), None)
        if unit is None or not unit.data.size or unit.data.ndim < 2:
            raise UnfringeError("it holds no image; give a FITS image")
        image = np.nan_to_num(unit.data.astype(float), nan=blank, posinf=blank, neginf=blank)
        if rest and not (rest_frequency(unit.header) or keyword(unit.header, "RESTWAV", 0.0)):
            unit.header["RESTFRQ"] = rest
        planes = stokes_i_planes(unit.header, image, parameter)
        if "CHANNELS" in opened and planes.image.ndim == 3:
            wavelengths = np.array(opened["CHANNELS"].data["wavelength"], float)
            planes = planes._replace(frequencies=LIGHT_SPEED / wavelengths, doubt="")
        yield opened, unit.header, planes


def upright(image: Array, header: Any) -> Array:
    """The image turned east left and north up, if its first axis is a longitude."""
    if not keyword(header, "CTYPE1").upper().startswith(("RA", "GLON")):
        return image
    down, across = axis_step(header, 2) < 0, axis_step(header, 1) > 0
    return image[..., :: -1 if down else 1, :: -1 if across else 1]


def read_sky(path: PathLike, flux: bool = False, parameter: str = "I") -> Sky:
    """Stokes I of the first image or cube in a file; with `flux`, in Jy per pixel if it can be."""
    with open_image(path, parameter) as (opened, header, planes):
        image, pixel = planes.image, pixel_size(header)
        if "IMAGINARY" in opened:
            image = image + 1j * opened["IMAGINARY"].data
        if flux:
            factor = jansky_per_pixel(flux_unit(header, image), header, pixel and pixel**2, planes)
            image = image if factor is None else image * factor
        centre = _centre(header, image.shape) if pixel else None
        known = image.ndim == 3 and planes.frequencies is not None
        wavelengths = LIGHT_SPEED / np.asarray(planes.frequencies) if known else None
        return Sky(upright(image, header), pixel, centre, wavelengths, str(path))


def _spectral_axis(wavelengths: Array, rest: float | None) -> tuple[str, str, float, float]:
    """In radio velocity, if there is a rest frequency."""
    frequencies = LIGHT_SPEED / wavelengths
    for name, unit, values in (
        ("VRAD", "m/s", radio_velocity(frequencies, rest)) if rest else ("FREQ", "Hz", frequencies),
        ("WAVE", "m", wavelengths),
    ):
        step = (values[-1] - values[0]) / max(len(values) - 1, 1) or values[0] / 1000
        if np.allclose(
            values, values[0] + step * np.arange(len(values)), rtol=0, atol=1e-3 * abs(step)
        ):
            return name, unit, values[0], step
    return "CHANNEL", "", 1.0, 1.0  # uneven: the CHANNELS table has the wavelengths


def evenly_spaced(stokes: str) -> bool:
    """Whether a linear axis can label these Stokes parameters."""
    return stokes not in ("IQV", "IUV")


def coordinates(
    grid: Grid | Window, observation: Observation, wavelengths: Array | None, stokes: str = ""
) -> Any:
    """The WCS header of an image on this grid; with `wavelengths`, of a cube.

    Args:
        stokes: The parameters along a last axis, if there is one. They must be evenly spaced.
    """
    header = fits.Header()
    if isinstance(grid, Window):
        steps = [
            (axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in grid.axes
        ]
        axes = [
            (n, "", axis[0], step, 1)
            for n, axis, step in zip("XYZ", grid.axes, steps, strict=False)
        ]
    else:
        (ra, dec), step = np.degrees(observation.centre or (0, 0)), np.degrees(grid.pixel)
        axes = [
            ("RA---SIN", "deg", ra % 360, -step, grid.shape[1] // 2 + 1),
            ("DEC--SIN", "deg", dec, step, grid.shape[0] // 2 + 1),
        ]
        if wavelengths is not None:
            line = observation.velocities and len(wavelengths) > 1
            rest = observation.rest_frequency if line else None
            axes.append((*_spectral_axis(wavelengths, rest), 1))
            _describe_spectrum(header, observation)
        if stokes:
            axes.append(("STOKES", "", 1, "IQUV".index(stokes[1]) if stokes[1:] else 1, 1))
        header["RADESYS"] = observation.frame
        if observation.frame != "ICRS":
            header["EQUINOX"] = observation.epoch
        header["LONPOLE"] = 180.0
    for number, (name, unit, value, step, pixel) in enumerate(axes, 1):
        header[f"CTYPE{number}"], header[f"CUNIT{number}"] = name, unit
        header[f"CRVAL{number}"], header[f"CDELT{number}"] = float(value), float(step)
        header[f"CRPIX{number}"] = float(pixel)
    return header


def describe_observation(header: Any, seen: Observation) -> None:
    """Add what was observed, with what, when, and in which standard of rest."""
    header["OBJECT"], header["TELESCOP"] = header_text(seen.target), header_text(seen.instrument)
    if seen.start:
        moment = np.datetime64("1858-11-17") + np.timedelta64(round(seen.start * 864e5), "ms")
        header.update({"DATE-OBS": str(moment), "MJD-OBS": seen.start, "TIMESYS": "UTC"})
    _describe_spectrum(header, seen)


def _describe_spectrum(header: Any, seen: Observation) -> None:
    known = {"SPECSYS": header_text(seen.spectral_frame), "RESTFRQ": seen.rest_frequency}
    header.update({name: value for name, value in known.items() if value})


def channel_table(wavelengths: Array) -> Any:
    """The wavelength of each channel, which no linear axis need be able to give."""
    return fits.BinTableHDU.from_columns(
        [fits.Column("wavelength", "D", "m", array=wavelengths)], name="CHANNELS"
    )


def write_sky(sky: Sky, path: Path) -> None:
    """Write an image or cube with whatever coordinates it has."""
    header = None
    if sky.pixel:
        grid = Grid(sky.image.shape[-2:], sky.pixel)
        header = coordinates(grid, Observation(centre=sky.centre), sky.wavelengths)
    extra = [] if sky.wavelengths is None else [channel_table(sky.wavelengths)]
    fits.HDUList([fits.PrimaryHDU(sky.image, header), *extra]).writeto(path)
