"""The restored image as a file of its own, laid out as CASA and WSClean write theirs."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from unfringe.io.images.fits import channel_table, coordinates, describe_observation, gaps_filled
from unfringe.io.radio.row_writing import NOMINAL_FREQUENCY, NOMINAL_WIDTH
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.version import __version__


def has_restored(result: Result) -> bool:
    """Whether it is a radio result with a restored image."""
    return "restored" in result.maps and bool(result.beam and result.unit.startswith("Jy"))


def _bandwidth(result: Result) -> float:
    """Of one plane: from the lowest edge to the highest, or for a cube that of a channel."""
    windows = result.observation.windows
    if not windows:
        return NOMINAL_WIDTH
    if result.intensity.image.ndim == 3:
        return windows[0].width or NOMINAL_WIDTH
    low = min(min(window.frequencies) - window.width / 2 for window in windows)
    high = max(max(window.frequencies) + window.width / 2 for window in windows)
    return high - low or NOMINAL_WIDTH


def write_restored(result: Result, path: Path) -> None:
    """Write it in Jy/beam, with the axes RA, Dec, frequency and Stokes."""
    if not has_restored(result):
        raise UnfringeError(f"the method '{result.method}' makes no restored radio image")
    assert isinstance(result.grid, Grid) and result.beam is not None
    stokes, known = result.stokes or "I", result.wavelengths
    cube = result.maps["restored"].reshape(len(stokes), -1, *result.grid.shape)
    cube, stokes = gaps_filled(cube, stokes)
    wavelengths = np.array([LIGHT_SPEED / NOMINAL_FREQUENCY]) if known is None else known
    header = coordinates(result.grid, result.observation, wavelengths[: cube.shape[1]], stokes)
    if cube.shape[1] == 1:
        header["CDELT3"] = _bandwidth(result)
    if known is None:  # source finders refuse an image with none
        header.comments["CRVAL3"] = "nominal: the data state no frequency"
    header.update(BUNIT="Jy/beam", BTYPE="Intensity", ORIGIN=f"unfringe {__version__}")
    header["BMAJ"], header["BMIN"], header["BPA"] = np.degrees(result.beam)
    describe_observation(header, result.observation)
    header.setdefault("SPECSYS", "TOPOCENT")
    uneven = [channel_table(wavelengths)] if header["CTYPE3"] == "CHANNEL" else []
    fits.HDUList([fits.PrimaryHDU(cube.astype("f4", copy=False), header), *uneven]).writeto(path)
