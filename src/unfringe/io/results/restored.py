"""The restored image and its kin as files of their own, laid out as CASA writes them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.images.fits import channel_table, coordinates, describe_observation
from unfringe.io.images.streamed import Streamed, gaps_filled, stokes_up_to, write_streamed
from unfringe.io.radio.row_writing import NOMINAL_FREQUENCY, NOMINAL_WIDTH
from unfringe.model.brightness import (
    WEAKEST_BEAM,
    apparent_restored,
    beam_gain,
    corrected,
    has_flat_noise,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.planes import planes_of
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.version import __version__

#: The unit and the kind of each map of a line, as CASA spells them.
MOMENTS = {
    "moment0": ("Jy/beam.km/s", "Intensity"),
    "moment1": ("km/s", "Velocity"),
    "moment2": ("km/s", "Velocity Dispersion"),
    "peak": ("Jy/beam", "Intensity"),
}
#: Every image that may stand beside the restored one.
FURTHER_IMAGES = ("pbcor", "pb", *MOMENTS)


def describe_correction(header: Any, result: Result, name: str) -> None:
    """Say whether the map of this name is corrected for the primary beam, if there is one."""
    if beam_gain(result) is None:
        return
    if name in ("image", "extended", "skirt", "pbcor", "noise", *MOMENTS):
        header["PBCOR"] = True, "corrected for the primary beam"
    elif name == "restored" and not has_flat_noise(result):
        header["PBCOR"] = False, "the model is corrected, but not the residual"
    elif name in ("dirty", "residual", "restored", "restored_error"):
        header["PBCOR"] = False, "not corrected for the primary beam"


def describe_noise(header: Any, result: Result) -> None:
    """Give the noise of the restored image, if there is one."""
    if has_restored(result) and "noise" in result.parameters:
        header["NOISE"] = result.parameters["noise"], "[Jy/beam] rms, before beam correction"


def has_restored(result: Result) -> bool:
    """Whether it is a radio result with a restored image."""
    return "restored" in result.maps and bool(result.beam and result.unit.startswith("Jy"))


def _bandwidth(result: Result, whole: bool) -> float:
    """Of one plane: from the lowest edge to the highest, if it is of the `whole` band."""
    windows = result.observation.windows
    if not windows:
        return NOMINAL_WIDTH
    if not whole:
        return windows[0].width or NOMINAL_WIDTH
    low = min(min(window.frequencies) - window.width / 2 for window in windows)
    high = max(max(window.frequencies) + window.width / 2 for window in windows)
    return high - low or NOMINAL_WIDTH


def _write(
    result: Result, name: str, planes: Iterable[Array], path: Path, cards: dict[str, Any]
) -> None:
    """With the axes RA, Dec, frequency and Stokes."""
    assert isinstance(result.grid, Grid) and result.beam is not None
    stokes, known = "I" if name in MOMENTS else result.stokes or "I", result.wavelengths
    whole = name in MOMENTS or result.intensity.image.ndim == 2
    shape = (1, *result.grid.shape) if whole else result.intensity.image.shape
    planes, stokes = gaps_filled(planes, stokes, shape), stokes_up_to(stokes)
    wavelengths = np.array([LIGHT_SPEED / NOMINAL_FREQUENCY]) if known is None else known
    if name in MOMENTS:
        wavelengths = 1 / np.mean(1 / wavelengths, keepdims=True)
    header = coordinates(result.grid, result.observation, wavelengths[: shape[0]], stokes)
    if shape[0] == 1:
        header["CDELT3"] = _bandwidth(result, whole)
    if known is None:  # source finders refuse an image with none
        header.comments["CRVAL3"] = "nominal: the data state no frequency"
    header.update({"BUNIT": "Jy/beam", "BTYPE": "Intensity", "ORIGIN": f"unfringe {__version__}"})
    header.update(cards)
    if name != "pb":
        header["BMAJ"], header["BMIN"], header["BPA"] = np.degrees(result.beam)
    describe_correction(header, result, name)
    if name in ("restored", "pbcor"):
        describe_noise(header, result)
    describe_observation(header, result.observation)
    header.setdefault("SPECSYS", "TOPOCENT")
    uneven = [channel_table(wavelengths)] if header["CTYPE3"] == "CHANNEL" else []
    write_streamed(path, [Streamed(planes, (len(stokes), *shape), "f4", header)], uneven)


def write_restored(result: Result, path: Path) -> None:
    """Write it in Jy/beam."""
    if not has_restored(result):
        raise UnfringeError(f"the method '{result.method}' makes no restored radio image")
    _write(result, "restored", planes_of(result.maps["restored"]), path, {})


def further_images(result: Result) -> list[str]:
    """Those of `FURTHER_IMAGES` that this result has."""
    names = [] if beam_gain(result) is None else ["pbcor", "pb"]
    return names + [name for name in MOMENTS if name in result.maps] if has_restored(result) else []


def write_further(result: Result, name: str, path: Path) -> None:
    """Write one of them."""
    cards: dict[str, Any] = {"UFIMAGE": name}
    gains = planes_of(np.broadcast_to(np.asarray(beam_gain(result)), result.maps["restored"].shape))
    if name in MOMENTS:
        planes = planes_of(result.maps[name])
        cards["BUNIT"], cards["BTYPE"] = MOMENTS[name]
    elif name == "pb":
        planes, cards["BUNIT"] = gains, ""
    else:
        planes = map(corrected, planes_of(apparent_restored(result)), gains)
        cards["PBLIMIT"] = WEAKEST_BEAM, "blank where the primary beam is below this"
    _write(result, name, planes, path, cards)
