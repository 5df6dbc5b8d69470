"""Reading, describing and writing."""

import os
from collections.abc import Sequence
from dataclasses import replace
from math import degrees
from typing import Any

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.formats import Data, read_files, write_file
from unfringe.io.images.fits import read_sky
from unfringe.io.radio.correlations import stokes_allowed
from unfringe.io.results.fits import read_result
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.measurement.dishes import BUILT_IN, dish_pattern
from unfringe.methods.table import default_method
from unfringe.model.array import ArrayData
from unfringe.model.doppler import radio_velocity
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.observation import Observation, separation
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.selection import Selection
from unfringe.model.sky import Sky
from unfringe.model.units import ARCSEC, LIGHT_SPEED, MAS, to_radians
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, in_memory

__all__ = ["as_sky", "describe", "read", "read_result", "write"]

#: More visibilities than this stay on disk.
_MOST_LOADED = 1_000_000

SkyLike = PathLike | Sky | Result | np.ndarray


def read(
    *paths: PathLike | Sequence[PathLike], stream: bool | None = None, **selection: Any
) -> Data:
    """Read one data set from one or more files, whose format is told from their content.

    Args:
        paths: Tables, UVFITS files and Measurement Sets; or OIFITS files; or one array file.
        stream: Leave radio data on disk, to be read in chunks. By default, when they are large
            or a mosaic.
        selection: The selection options of the command, such as `target` and `wavelengths`.

    Raises:
        UnfringeError: If a file cannot be used; the message says why.
    """
    flat = [
        one for path in paths for one in ([path] if isinstance(path, str | os.PathLike) else path)
    ]
    data = read_files(flat, Selection(**selection))
    if isinstance(data, VisibilityStream) and (
        (data.size > _MOST_LOADED or data.pointings) if stream is None else stream
    ):
        return data
    return in_memory(data) if isinstance(data, Visibilities | VisibilityStream) else data


def write(
    thing: Data | Result | Sky,
    path: PathLike,
    *,
    overwrite: bool = False,
    oifits_version: int = 2,
    restored: bool = False,
) -> None:
    """Write data, a sky or a result in the format that the suffix names; whole, or not at all.

    A result goes to FITS, or its catalogue alone to ".ecsv", a WSClean/DP3 source list to ".txt"
    or ".skymodel", and DS9 regions to ".reg". With `restored`, the FITS file holds the restored
    image alone, as other radio programs expect it.
    """
    write_file(thing, path, overwrite, oifits_version, restored)


def as_sky(source: SkyLike, pixel: Any = None, flux: bool = False) -> Sky:
    """A FITS file, a result or an array as a `Sky`.

    Args:
        pixel: Overrides the pixel size.
        flux: Convert a file to Jy per pixel, if its header says how; not for a mask or a beam.
    """
    if isinstance(source, str) and source == BUILT_IN.name and not flux:
        return BUILT_IN
    if isinstance(source, str | os.PathLike):
        sky = read_sky(source, flux)
    elif isinstance(source, Result):
        source = source.intensity
        size = source.grid.pixel if isinstance(source.grid, Grid) else None
        sky = Sky(
            np.where(np.isnan(source.image), 0, source.image),  # a blanked plane
            size,
            source.observation.centre,
            source.wavelengths if source.image.ndim == 3 else None,
        )
    else:
        sky = source if isinstance(source, Sky) else Sky(np.asarray(source))
    if sky.image.ndim not in (2, 3) or not sky.image.size or not np.isfinite(sky.image).all():
        raise UnfringeError(f"{sky.name}: give an image or a cube of finite numbers")
    image = sky.image.astype(np.result_type(sky.image, float), copy=False)
    return Sky(
        image,
        sky.pixel if pixel is None else Grid((1, 1), to_radians(pixel)).pixel,
        sky.centre,
        sky.wavelengths,
        sky.name,
    )


def _span(values: Any) -> list[float] | None:
    return [float(np.min(values)), float(np.max(values))] if np.size(values) else None


def _beam_names(seen: Observation, frequency: float) -> str | None:
    """The built-in beam of each size of dish."""
    sizes: Sequence[float | None] = sorted(set(seen.dishes)) if seen.dishes else (seen.dish,)
    found = (dish_pattern(replace(seen, dish=d, largest_dish=None), frequency) for d in sizes)
    names = (one.name + " (a guess)" * one.guessed for one in found if one)
    return " and ".join(dict.fromkeys(names)) or None


def describe(data: Data) -> dict[str, Any]:
    """What a data set holds, as plain numbers and text."""
    seen, facts = data.observation, dict[str, Any]()
    if isinstance(data, ArrayData):
        facts = {"kind": "array", "counts": {"vis": len(data)}, "receivers": len(data.receivers)}
        facts |= {"illuminations": data.values.shape[1], "wavelengths": len(data.wavelengths)}
        facts["window"] = [len(axis) for axis in data.window.axes]
    elif isinstance(data, OpticalData):
        lengths, waves = np.hypot(*data.baselines), data.wavelengths
        facts = {
            "kind": "optical",
            "counts": {kind: len(one) for kind, one in data.observables.items()},
        }
        facts["phase_referenced"] = data.phase_referenced
        facts["mjd"] = _span(
            np.nan_to_num(np.concatenate([one.time for one in data.observables.values()]))
        )
    else:
        summary = summarise(as_stream(data), Job())
        seen, waves = summary.observation, LIGHT_SPEED / summary.frequencies
        lengths = np.append(np.hypot(summary.sample.u, summary.sample.v), summary.longest)
        facts = {"kind": "radio", "counts": {"vis": summary.count}}
        facts |= {
            "correlations": " ".join(seen.correlations),
            "stokes": max(stokes_allowed(seen.correlations), seen.stokes, key=len),
            "primary_beam": _beam_names(seen, summary.frequency),
            "dishes_m": [size for size in (seen.dish, seen.largest_dish) if size],
            "aim_offset_arcsec": seen.aim
            and seen.centre
            and separation(seen.aim, seen.centre) / ARCSEC,
            "pointings": len(seen.pointings) or 1,
            "spectral_frame": seen.spectral_frame,
            "rest_frequency_hz": seen.rest_frequency,
        }
        if seen.rest_frequency and summary.frequencies.size:
            speeds = radio_velocity(summary.frequencies, seen.rest_frequency)
            facts["velocity_km_s"] = _span(speeds / 1000)
    if not isinstance(data, ArrayData):
        facts |= {
            "channels": len(waves),
            "wavelength_m": _span(waves),
            "baseline_wavelengths": _span(lengths),
        }
        facts["finest_fringe_mas"] = float(1 / lengths.max() / MAS) if lengths.any() else None
    centre = seen.centre and [degrees(seen.centre[0]) % 360, degrees(seen.centre[1])]
    origin = {
        "files": list(seen.files),
        "target": seen.target,
        "instrument": seen.instrument,
        "centre_deg": centre,
    }
    return (
        origin
        | facts
        | {
            "dropped": seen.dropped,
            "notes": list(seen.notes),
            "method": default_method(data, set())[0],
        }
    )
