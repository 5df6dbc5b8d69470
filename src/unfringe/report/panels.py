"""Maps whose axes are HTML. They fit any screen, and cost a tenth of a figure to make."""

import io
import json
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, PowerNorm, to_hex
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

from unfringe.model.doppler import radio_velocity
from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.report.markup import uri
from unfringe.report.pictures import COLOURS, extent_of, reduced
from unfringe.report.view import flat, stretch

#: The most pixels across a lone image, a further map, and each plane of a cube.
_LARGE, _MEDIUM, _SMALL = 1024, 512, 320
#: The most planes of the slider.
_MOST_PLANES = 256
#: The logarithmic scale reaches down to the pixels that hold this part of the flux.
_FLUX_SHOWN = 0.99
_NOT_SHOWN = (
    "psf",
    "skirt",
    "primary_beam",
    "index_model",
    "polarised",
    "fraction",
    "angle",
    "moment0",
    "moment1",
    "moment2",
    "peak",
    "line",
)
_COLOURS_OF = {
    "residual": "RdBu_r",
    "contrast": "RdBu_r",
    "index": "viridis",
    "index_error": "viridis",
}


def _raster(image: Array, norm: Normalize, most: int, colours: str = COLOURS) -> str:
    """The pixels alone, north up. Blank ones are clear."""
    step = -(-max(image.shape) // most)
    # The brightest of each block would tint a map of either sign.
    small = reduced(image, most) if colours == COLOURS else image[::step, ::step]
    levels = norm(np.ma.masked_invalid(np.maximum(small, norm.vmin or 0)))
    file, painted = io.BytesIO(), colormaps[colours](levels, bytes=True)
    imsave(file, painted, origin="lower", pil_kwargs={"compress_level": 3})
    return uri(file.getvalue())


def _marks(side: str, values: Iterable[float], places: Iterable[float]) -> str:
    """Labels at these parts of the way from one side."""
    return "".join(
        f'<span style="{side}:{place:.2%}">{value:zg}</span>'
        for value, place in zip(values, places, strict=True)
        if -1e-6 <= place <= 1 + 1e-6
    )


def _round_values(start: float, end: float) -> Array:
    return np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end))


def _axis(side: str, start: float, end: float) -> str:
    values = _round_values(start, end)
    return _marks(side, values, (values - start) / (end - start))


def _bar_marks(norm: Normalize) -> str:
    low, high = norm.vmin or 0, norm.vmax or 0
    if isinstance(norm, LogNorm):
        values = 10 ** np.arange(np.ceil(np.log10(low)), np.log10(high))
    elif isinstance(norm, PowerNorm):
        values = np.array([float(f"{x:.1g}") for x in norm.inverse(np.arange(5) / 4.6)])
    else:
        values = _round_values(low, high)
    return _marks("bottom", values, norm(values))


def _panel(result: Result, title: str, raster: str, norm: Normalize, colours: str = COLOURS) -> str:
    (left, right, bottom, top), across, up = extent_of(result)
    shades = ",".join(map(to_hex, colormaps[colours](np.linspace(0, 1, 17))))
    look = f"aspect-ratio:{abs((right - left) / (top - bottom)):.4f};"
    look += "image-rendering:pixelated" * (max(result.grid.shape) <= _SMALL)
    return (
        f'<figure class="map"><figcaption>{escape(title)}</figcaption>'
        f'<div class="up-name">{up}</div><div class="up">{_axis("bottom", bottom, top)}</div>'
        f'<img alt="{escape(title)}" style="{look}" src="{raster}">'
        f'<div class="bar" style="background:linear-gradient(0deg,{shades})">'
        f"{_bar_marks(norm)}</div>"
        f'<div class="across">{_axis("left", left, right)}</div>'
        f'<div class="across-name">{across}</div></figure>'
    )


def _map_scale(name: str, image: Array) -> Normalize:
    least, most = float(np.nanmin(image)), float(np.nanmax(image))
    if name.startswith("index"):
        return Normalize(least - 0.02, most + 0.02)
    if name == "contrast":
        reach = max(1 - least, most - 1, 0.05)
        return Normalize(1 - reach, 1 + reach)
    if name == "sensitivity":
        return Normalize(0, 1)
    if name == "significance":
        return Normalize(0, 10)
    if name == "residual":
        limit = max(-least, most) or 1.0
        return Normalize(-limit, limit)
    # Baselines within one site put the whole of a VLBI map on a pedestal, of either sign.
    if least < most and (name == "dirty" or most <= 0):
        return Normalize(least, most)
    return stretch("root", image)


def further_maps(result: Result) -> str:
    """The further maps of a result, side by side; a cube's are averaged over its channels."""
    panels = []
    for name, cube in result.maps.items():
        if name not in _NOT_SHOWN and np.isfinite(image := flat(cube)).any():
            norm, colours = _map_scale(name, image), _COLOURS_OF.get(name, COLOURS)
            title, raster = name.replace("_", " "), _raster(image, norm, _MEDIUM, colours)
            panels.append(_panel(result, title.capitalize(), raster, norm, colours))
    return f'<div class="maps">{"".join(panels)}</div>' if panels else ""


def _planes(result: Result) -> tuple[list[Array], list[str]]:
    """The views for the slider, with their names: the summary first, then each plane."""
    if result.image.ndim == 2:
        return [result.plane], [""]
    cube = np.abs(result.image) if np.iscomplexobj(result.image) else result.image
    if not isinstance(result.grid, Grid):
        first, names = "brightest along z", [f"z = {z:g}" for z in result.grid.axes[2]]
    else:
        assert result.wavelengths is not None
        first = f"mean of {len(cube)} channels"
        names = [
            f"{w * 1e6:.5g} µm" if w < 1e-4 else f"{LIGHT_SPEED / w / 1e9:.6g} GHz"
            for w in result.wavelengths
        ]
        speeds, seen = result.tables.get("spectrum", {}).get("velocity"), result.observation
        if "line" in result.maps and seen.velocities and seen.rest_frequency:
            speeds = radio_velocity(LIGHT_SPEED / result.wavelengths, seen.rest_frequency) / 1e3
        if speeds is not None:
            names = [f"{name}, {speed:.2f} km/s" for name, speed in zip(names, speeds, strict=True)]
    step = -(-len(cube) // _MOST_PLANES)
    return [result.plane, *cube[::step]], [first, *names[::step]]


def _log_scale(summary: Array, peak: float) -> LogNorm:
    """From two to six decades: enough to show extended emission beside a bright point."""
    values = np.sort(summary[summary > 0])
    totals = np.cumsum(values, dtype=float)
    faint = values[np.searchsorted(totals, (1 - _FLUX_SHOWN) * totals[-1])] if len(values) else 0
    return LogNorm(float(np.clip(faint, peak / 1e6, peak / 100)), peak, clip=True)


def viewer(result: Result) -> dict[str, str]:
    """The parts of the page that show the model on either scale, and plane by plane."""
    planes, labels = _planes(result)
    limits = [(np.nanmin(plane, initial=0), np.nanmax(plane, initial=0)) for plane in planes]
    linear = stretch("linear", np.array(limits))
    log = _log_scale(planes[0], linear.vmax or 1)
    views: dict[str, Any] = {"labels": labels}
    for name, norm in (("linear", linear), ("log", log)):
        rasters = [_raster(plane, norm, _LARGE if len(planes) == 1 else _SMALL) for plane in planes]
        views[name] = {"marks": _bar_marks(norm), "planes": rasters}
    unit = result.unit or ("Flux per pixel" if isinstance(result.grid, Grid) else "Reflectivity")
    slider = (
        f'<label>Plane <input type="range" id="channel" min="0" max="{len(planes) - 1}" value="0">'
        '</label><output id="label"></output>'
    )
    return {
        "viewer": _panel(result, unit, views["log"]["planes"][0], log),
        "slider": slider if len(planes) > 1 else "",
        "views": json.dumps(views).replace("<", "\\u003c"),
    }
