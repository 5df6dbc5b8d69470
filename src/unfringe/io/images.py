"""FITS images: reading a user's, and the world coordinates of ours."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from unfringe.io.files import PathLike
from unfringe.io.fitsfile import keyword, open_fits
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid, Window
from unfringe.model.observation import Observation
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED


def _step(header: Any, axis: int) -> float:
    scaled = keyword(header, f"CDELT{axis}", 0.0) * keyword(header, f"PC{axis}_{axis}", 1.0)
    return keyword(header, f"CD{axis}_{axis}", scaled)


def _pixel(header: Any) -> float | None:
    celestial = keyword(header, "CTYPE1").upper().startswith("RA")
    spelled = keyword(header, "CUNIT1").lower().replace("degrees", "deg").replace("degree", "deg")
    unit = units.Unit(spelled or ("deg" if celestial else ""), parse_strict="silent")
    across, down = abs(_step(header, 1)), abs(_step(header, 2))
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
        f"CDELT{n}": np.copysign(np.degrees(_pixel(header) or 0), _step(header, n)) for n in (1, 2)
    }
    flipped = _step(header, 1) > 0, _step(header, 2) < 0
    middle = [
        side - 1 - side // 2 if flip else side // 2
        for side, flip in zip(shape[:-3:-1], flipped, strict=True)
    ]
    ra, dec = np.radians(WCS(plain).wcs_pix2world(*middle, 0))
    return (float(ra), float(dec)) if np.isfinite(ra + dec) else None


def _wavelengths(opened: Any, header: Any) -> Array | None:
    if "CHANNELS" in opened:
        return np.array(opened["CHANNELS"].data["wavelength"], float)
    for axis in range(3, header["NAXIS"] + 1):
        kind = keyword(header, f"CTYPE{axis}").upper()[:4]
        if header[f"NAXIS{axis}"] > 1 and kind in ("FREQ", "WAVE", "AWAV"):
            pixels = np.arange(header[f"NAXIS{axis}"]) + 1 - keyword(header, f"CRPIX{axis}", 1.0)
            values = header[f"CRVAL{axis}"] + pixels * _step(header, axis)
            spelled = keyword(header, f"CUNIT{axis}") or ("Hz" if kind == "FREQ" else "m")
            unit = units.Unit({"HZ": "Hz", "microns": "um"}.get(spelled, spelled))
            return (values * unit).to_value(units.m, units.spectral())
    return None


def read_sky(path: PathLike) -> Sky:
    """The first image or cube in a FITS file, turned east left and north up. NaN becomes 0."""
    with open_fits(path, "a FITS image") as opened:
        unit = next(
            (
                u
                for u in opened
                if u.is_image and not isinstance(u, fits.GroupsHDU) and u.data is not None
            ),
            None,
        )
        if unit is None or not unit.data.size or unit.data.ndim < 2:
            raise UnfringeError("it holds no image; give a FITS image")
        header, image = unit.header, np.nan_to_num(unit.data.astype(float), posinf=0, neginf=0)
        image = image.reshape([n for n in image.shape[:-2] if n > 1] + list(image.shape[-2:]))
        if image.ndim > 3:
            raise UnfringeError(f"its shape is {image.shape}; save one polarisation of it")
        if "IMAGINARY" in opened:
            image = image + 1j * opened["IMAGINARY"].data
        centre = _centre(header, image.shape) if _pixel(header) else None
        if keyword(header, "CTYPE1").upper().startswith("RA"):
            image = image[
                ..., :: -1 if _step(header, 2) < 0 else 1, :: -1 if _step(header, 1) > 0 else 1
            ]
        wavelengths = _wavelengths(opened, header) if image.ndim == 3 else None
        return Sky(image, _pixel(header), centre, wavelengths, str(path))


def _spectral_axis(wavelengths: Array) -> tuple[str, str, float, float]:
    for name, unit, values in (
        ("FREQ", "Hz", LIGHT_SPEED / wavelengths),
        ("WAVE", "m", wavelengths),
    ):
        step = (values[-1] - values[0]) / max(len(values) - 1, 1) or values[0] / 1000
        if np.allclose(
            values, values[0] + step * np.arange(len(values)), rtol=0, atol=1e-3 * abs(step)
        ):
            return name, unit, values[0], step
    return "CHANNEL", "", 1.0, 1.0  # uneven: the CHANNELS table has the wavelengths


def coordinates(grid: Grid | Window, observation: Observation, wavelengths: Array | None) -> Any:
    """The WCS header of an image on this grid; with `wavelengths`, of a cube."""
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
            axes.append((*_spectral_axis(wavelengths), 1))
        header["RADESYS"] = observation.frame
        if observation.frame != "ICRS":
            header["EQUINOX"] = observation.epoch
        header["LONPOLE"] = 180.0
    for number, (name, unit, value, step, pixel) in enumerate(axes, 1):
        header[f"CTYPE{number}"], header[f"CUNIT{number}"] = name, unit
        header[f"CRVAL{number}"], header[f"CDELT{number}"] = float(value), float(step)
        header[f"CRPIX{number}"] = float(pixel)
    return header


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
