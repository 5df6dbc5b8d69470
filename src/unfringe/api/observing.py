"""From a sky to data: `simulate`."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from unfringe.api.files import SkyLike, as_sky, read
from unfringe.io.arrayfile import read_array
from unfringe.io.formats import Data, format_of
from unfringe.io.images.fits import read_sky
from unfringe.io.radio.pointings import mosaic_of
from unfringe.io.tables.reader import read_coverage
from unfringe.model.array import ArrayData
from unfringe.model.doppler import NAMED_FRAMES
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.selection import stokes_parameters
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC, LIGHT_SPEED, format_angle, to_metres
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, in_memory
from unfringe.simulation import coverages
from unfringe.simulation.flaws import parse_flaws
from unfringe.simulation.observe import (
    observe_array,
    observe_optical,
)
from unfringe.simulation.whole import FEEDS, TELESCOPES, at_the_telescope, observe_fields


def _tracks(
    antennas: Array, sky: Sky, hours: float, steps: int, frequency: Any, channels: int | None
) -> Visibilities:
    if not (0 < hours <= 24 and steps >= 1 and (channels is None or channels >= 1)):
        raise UnfringeError("give --hours up to 24, and --steps and --channels of one or more")
    if frequency is None and channels is None and sky.wavelengths is not None:
        frequencies = np.sort(LIGHT_SPEED / sky.wavelengths)
    else:
        longest = np.linalg.norm(antennas[:, None] - antennas, axis=-1).max()
        top = to_metres(frequency) if frequency else 2.5 * longest * (sky.pixel or ARCSEC)
        count = channels or (len(sky.image) if sky.image.ndim == 3 else 1)
        frequencies = LIGHT_SPEED / top * np.linspace(1, 0.8, count)[::-1]
    return coverages.tracks(
        antennas, frequencies, hours, steps, sky.centre or coverages.DEFAULT_CENTRE
    )


def _coverage(
    source: Any, sky: Sky, generator: np.random.Generator, selection: dict[str, Any]
) -> Data | Array:
    """The data whose sampling is to be copied, or the positions of antennas."""
    if not isinstance(source, str | os.PathLike):
        return source
    if found := re.fullmatch(r"random(?::([1-9]\d*(?:e\d)?))?", str(source)):
        count = int(float(found[1] or 0.4 * np.prod(sky.image.shape[-2:])))
        return coverages.variable_density(count, sky.pixel or ARCSEC, generator)
    if source == "vla":
        return coverages.y_array()
    if source == "linear":
        return coverages.linear_array(sky.image.shape[-2:])
    kind = format_of(source)
    if kind == "table":
        return read_coverage(source, sky.pixel or ARCSEC)
    return (
        read_array(source, geometry_only=True)
        if kind == "array"
        else read(source, stream=False, **selection)
    )


def _stokes_planes(source: SkyLike, stokes: str, pixel: Any) -> dict[str, Sky]:
    """The sky in each of these Stokes parameters."""
    if stokes == "I":
        return {"I": as_sky(source, pixel, flux=True)}
    if isinstance(source, str | os.PathLike):
        return {name: as_sky(read_sky(source, True, name), pixel) for name in stokes}
    held = source.stokes if isinstance(source, Result) else stokes
    whole = as_sky(source) if isinstance(source, Result) else source
    whole = whole if isinstance(whole, Sky) else Sky(np.asarray(whole))
    planes = source.image if isinstance(source, Result) else whole.image
    if planes.ndim < 3 or len(planes) != len(held) or not set(stokes) <= set(held):
        raise UnfringeError(f"{whole.name}: give a sky whose first axis holds Stokes {stokes}")
    return {k: as_sky(replace(whole, image=planes[held.index(k)]), pixel) for k in stokes}


def _in_turn(data: Visibilities, number: int) -> Visibilities:
    """A pointing, a second after the one before. CASA gives all that share a time one beam."""
    return data if data.time is None else replace(data, time=data.time + number / 86400)


def simulate(
    sky: SkyLike,
    coverage: Any = "random",
    *,
    isnr: float | None = None,
    seed: int = 0,
    pixel: Any = None,
    hours: float = 8.0,
    steps: int = 100,
    frequency: Any = None,
    channels: int | None = None,
    target: str | None = None,
    flaws: str | Collection[str] = (),
    stokes: str | None = None,
    feeds: str = "circular",
    telescope: str | None = None,
    pointings: int | None = None,
    frame: str | None = None,
    date: float | None = None,
) -> Visibilities | VisibilityStream | OpticalData | ArrayData:
    """Observe a sky. The pixel size that was used is in the result's `observation.notes`.

    Args:
        sky: A FITS file, an array or a `Sky`: an image or a cube of flux per pixel.
        coverage: A data set or a file whose sampling is copied; a table of antennas (east, north,
            up in metres); "vla"; "random" or "random:COUNT"; or "linear" for a sensor array.
        isnr: Input signal-to-noise ratio in dB; infinity for no noise. By default the error bars
            of the coverage set the noise, or 30 dB if it has none.
        pixel: The sky's pixel size. By default that of its header; failing that, a quarter of the
            finest fringe of a real coverage, or one arcsecond.
        hours, steps: For antennas, the length of the track and the number of samples along it.
        frequency, channels: For antennas, the top frequency (by default, what suits the pixels)
            and the number of channels, which reach down to 80% of it.
        target: The target whose sampling to copy, if the coverage has several.
        flaws: For radio data, "all" or some of: "off-grid" (each lone bright pixel becomes a point
            somewhere within it), "spectra" (indices from −1.2 to 0.2), "outside" (a source beyond
            the field), "interference" (0.2% of the data hit) and "gains" (3% and 10°).
        stokes, feeds: For radio data, the Stokes parameters to observe, with "circular" or
            "linear" feeds. The sky is then a FITS file with a STOKES axis, or has them first.
        telescope: "vla", "alma", "aca", "atca" or "meerkat": the sky is seen through its beam.
        pointings: Makes a hexagonal mosaic of this many, half a beam apart, as a stream.
        frame, date: The cube's channels are in "lsrk" or "barycentric", and the data get those
            that the telescope would see them at, on this modified Julian date.
    """
    if seed < 0 or (isnr is not None and not isnr > -200):
        raise UnfringeError("give a --seed of zero or more, and an --isnr above -200 dB")
    choices: dict[str, tuple[str | None, Collection[str]]] = {
        "--feeds": (feeds, FEEDS),
        "--telescope": (telescope, TELESCOPES),
        "--frame": (frame, NAMED_FRAMES),
    }
    for name, (word, words) in choices.items():
        if word is not None and word not in words:
            raise UnfringeError(f"{name} must be one of {', '.join(words)}")
    if pointings is not None and not (pointings >= 1 and telescope):
        raise UnfringeError("give --pointings of one or more, and a --telescope for their beam")
    others = _stokes_planes(sky, stokes_parameters(stokes), pixel)
    sky, generator = others.pop("I"), np.random.default_rng(seed)
    if not sky.image.any():
        raise UnfringeError(f"{sky.name}: it is zero everywhere; give a sky with some flux")
    plan = _coverage(coverage, sky, generator, {"target": target})
    flaws = parse_flaws(flaws)
    if flaws and (isinstance(plan, ArrayData | OpticalData) or sky.image.ndim == 3):
        raise UnfringeError("--flaws are for one radio image; leave them out")
    if (others or telescope) and flaws:
        raise UnfringeError("--flaws go with neither --stokes nor --telescope; leave them out")
    if (others or telescope or frame or date) and isinstance(plan, ArrayData | OpticalData):
        raise UnfringeError("--stokes, --telescope, --frame and --date are for radio data")
    if isinstance(plan, ArrayData):
        return replace(observe_array(sky, plan, isnr, generator), observation=Observation())
    if isinstance(plan, np.ndarray):
        sky = replace(sky, pixel=sky.pixel or ARCSEC)
        plan = _tracks(plan, sky, hours, steps, frequency, channels)
    plan = plan if isinstance(plan, OpticalData) else in_memory(plan).parameter("I")
    u, v = plan.baselines if isinstance(plan, OpticalData) else (plan.u, plan.v)
    longest = float(np.hypot(u, v).max())
    made_for_arcsec = 0.3 < longest * ARCSEC < 0.75 and not isinstance(plan, OpticalData)
    sky = replace(
        sky,
        pixel=sky.pixel
        or (ARCSEC if made_for_arcsec or not longest else float(f"{0.25 / longest:.3g}")),
    )
    assert sky.pixel is not None
    note = (
        f"Simulated from {sky.image.shape[-1]} × {sky.image.shape[-2]} pixels of "
        f"{format_angle(sky.pixel)}."
    )
    seen = replace(
        plan.observation,
        files=(),
        dropped={},
        notes=(note,),
        centre=plan.observation.centre or sky.centre,
    )
    if isinstance(plan, OpticalData):
        return observe_optical(sky, replace(plan, observation=seen), isnr, generator)
    if telescope:
        instrument, dish = TELESCOPES[telescope]
        centre = seen.centre or coverages.DEFAULT_CENTRE
        seen = replace(seen, instrument=instrument, dish=dish, largest_dish=None, centre=centre)
        seen = replace(seen, dishes=(), aim=None if pointings else seen.aim)
    fields = observe_fields(
        {"I": sky} | {name: replace(one, pixel=sky.pixel) for name, one in others.items()},
        replace(plan, observation=replace(seen, line_only=False)),
        (pointings or 1) if telescope else 0,
        feeds,
        isnr,
        generator,
        flaws,
    )
    if frame or date:
        fields = [at_the_telescope(one, frame and NAMED_FRAMES[frame], date) for one in fields]
    if not pointings:
        return fields[0]
    mosaic = mosaic_of([as_stream(_in_turn(one, n)) for n, one in enumerate(fields)])
    return replace(mosaic, observation=replace(mosaic.observation, centre=seen.centre))
