"""The self-contained HTML report. Every piece of a user's text goes through `escape`."""

import base64
import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import PurePath
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfringe.io.files import PathLike, atomically
from unfringe.methods.table import METHODS, PAPERS, RECIPES
from unfringe.model.doppler import radio_velocity
from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, format_angle
from unfringe.model.verdict import MEANINGS
from unfringe.model.version import __version__
from unfringe.report.calibration import mending_figures
from unfringe.report.optical import optical_figures
from unfringe.report.pictures import figure_bytes, maps_figure, picture, raster
from unfringe.report.plots import extra_figures, fit_figure, spectra_figure
from unfringe.report.view import View, stretch, view_of
from unfringe.report.whole import draw_vectors, whole_figures

_MOST_PLANES, _MOST_ROWS = 256, 100


def _uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _figure(figure: Figure | None, description: str) -> str:
    return f'<img alt="{description}" src="{_uri(figure_bytes(figure))}">' if figure else ""


def _table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (
            f"{cell:.{6 + 2 * (abs(cell) > 1e4)}g}" if isinstance(cell, float) else str(cell)
            for cell in cells
        )
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{line(heads, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def _planes(result: Result) -> tuple[list[Array], list[str]]:
    """The views for the slider, with their names: the summary first, then each plane."""
    if result.image.ndim == 2:
        return [result.plane], [""]
    cube = np.abs(result.image) if np.iscomplexobj(result.image) else result.image
    if not isinstance(result.grid, Grid):
        first, names = "brightest along z", [f"z = {z:g}" for z in result.grid.axes[2]]
    else:
        assert result.wavelengths is not None
        first = "mean of all channels"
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


def _viewer(result: Result) -> dict[str, str]:
    planes, labels = _planes(result)
    views: dict[str, Any] = {"labels": labels}
    limits = np.array([(plane.min(), plane.max()) for plane in planes])
    unit = result.unit or ("flux per pixel" if isinstance(result.grid, Grid) else "reflectivity")
    for name in ("linear", "log"):
        norm = stretch(name, limits)
        figure, axes = picture(result, View(planes[0], norm, unit), pixels=False)
        rasters = [_uri(raster(plane, norm, 1024 if len(planes) == 1 else 320)) for plane in planes]
        views[name] = {"frame": _uri(figure_bytes(figure, transparent=True)), "planes": rasters}
    left, bottom, width, height = 100 * np.array(axes.get_position().bounds)
    sharp = "image-rendering: pixelated;" if max(planes[0].shape) <= 320 else ""
    slider = (
        f'<label>Plane <input type="range" id="channel" min="0" max="{len(planes) - 1}" value="0">'
        '</label><output id="label"></output>'
    )
    return {
        "box": (
            f"left: {left:.3f}%; bottom: {bottom:.3f}%; width: {width:.3f}%; height: "
            f"{height:.3f}%; {sharp}"
        ),
        "pixels": views["linear"]["planes"][0],
        "frame": views["linear"]["frame"],
        "slider": slider if len(planes) > 1 else "",
        "views": json.dumps(views),
    }


def _trust(result: Result) -> str:
    beam = result.beam and (
        f"The beam (the ellipse) is {format_angle(result.beam.major)} by "
        f"{format_angle(result.beam.minor)}. "
        "Detail finer than that comes in part from the prior. "
    )
    if result.samples is None:
        return (
            f"<p>{beam or ''}To see which features survive the noise, run again with "
            "<code>--uncertainty 20</code>.</p>"
        )
    flux, error = (float(np.mean(np.abs(one))) for one in result.flux())  # type: ignore[arg-type]
    bias = "include" if result.method in (*RECIPES, "closure") else "leave out"
    total = f"The total flux is {flux:.5g} ± {error:.2g}. " if error > 1e-6 * flux else ""
    other = "other " if "gains" in result.tables else ""
    bias += " the bias of the prior" + " and the errors of the station gains" * bool(other)
    return (
        f"<p>{beam or ''}The deviation map is the scatter of {len(result.samples)} solves "
        f"with fresh noise, and the significance map is the image divided by it. {total}These "
        f"errors {bias}. They leave out {other}calibration errors, and flux that no measurement "
        "sees.</p>"
    )


def _catalogue(result: Result) -> str:
    if result.catalogue is None:
        rows = [one.flat() for one in result.components[:_MOST_ROWS]]
        heads = list(dict.fromkeys(name for row in rows for name in row))
        table = _table(heads, ([row.get(name, "") for name in heads] for row in rows))
        return f'<div class="wide">{table}</div>' if rows else ""
    columns = {name: values for name, values in result.catalogue.items() if values.ndim == 1}
    count = len(next(iter(columns.values())))
    lines = (
        [
            index + 1,
            *(
                f"{v[index]:.9f}" if n in ("ra", "dec") else float(v[index])
                for n, v in columns.items()
            ),
        ]
        for index in range(min(count, _MOST_ROWS))
    )
    units = " Offsets are in mas." if "east" in columns else ""
    return (
        f"<p>{count} found, brightest "
        f"first.{units}</p>{_figure(spectra_figure(result), 'Spectra of the brightest sources')}"
        f'<div class="wide">{_table(["", *columns], lines)}</div>'
    )


def _epochs(result: Result) -> str:
    if not (nights := result.tables.get("epochs")):
        return ""
    columns = (
        [f"{date:.4f}" for date in values] if name == "mjd" else values.tolist()
        for name, values in nights.items()
    )
    return f'<div class="wide">{_table(list(nights), zip(*columns, strict=True))}</div>'


def _data(result: Result) -> str:
    seen = result.observation
    facts = {
        "Files": ", ".join(seen.files),
        "Instrument": seen.instrument,
        "Phase centre": seen.centre and "RA {:.7f}°, Dec {:+.7f}°".format(*np.degrees(seen.centre)),
        "Pointings": str(len(seen.pointings) or ""),
        "Left out": ", ".join(f"{count} {reason}" for reason, count in seen.dropped.items()),
        "Notes": " ".join(seen.notes),
    }
    return "".join(f"<p><b>{name}:</b> {escape(text)}</p>" for name, text in facts.items() if text)


def _citations(result: Result) -> str:
    names = [*METHODS[result.method].papers] if result.method in METHODS else []
    names += ["kluska"] if "envelope" in result.maps else []
    names += ["chael"] if "logcamp" in result.chi2 else []
    papers = [f"unfringe {__version__}", *(PAPERS[name] for name in names)]
    return f"<ul>{''.join(f'<li>{escape(paper)}</li>' for paper in papers)}</ul>"


def _warning(text: str) -> str:
    """A paragraph in which no option is broken across lines."""
    marked = re.sub(r"--[a-z][a-z-]*", r"<code>\g<0></code>", escape(text))
    return f'<p class="warning">{marked}</p>'


def overview_of(result: Result) -> bytes:
    """The main picture as a PNG: Stokes I, with the vectors of any polarisation."""
    figure, axes = picture(result.intensity, view_of(result.intensity))
    draw_vectors(axes, result)
    return figure_bytes(figure)


def render(result: Result, overview: bytes | None = None) -> str:
    """The report as HTML. `overview` is the main picture, if that has been drawn already."""
    overview, summary = overview or overview_of(result), f"{result!r}; {result.seconds:.3g} s"
    figures, result = list(whole_figures(result)), result.intensity
    options = "".join(f", {name}={value!r}" for name, value in result.settings.items())
    command = result.command or f"unfringe.image(data{options})"
    seen = result.observation
    sections = {
        **{name: _figure(one, name) for name, one in figures},
        "How far to trust it": _trust(result) + _figure(maps_figure(result), "Further maps"),
        "Sources": _catalogue(result),
        "Epochs": _epochs(result),
        **{name: _figure(one, name) for name, one in optical_figures(result)},
        "Coverage, convergence and fit": "<p>Residuals of a good fit lie in the green band, with "
        "no pattern. Large data sets are thinned.</p>"
        + _figure(
            fit_figure(result), "Coverage, convergence, and data against model with residuals"
        ),
        **{
            name: _figure(one, name)
            for name, one in (*mending_figures(result), *extra_figures(result))
        },
        "Numbers": _table(("What", "Value"), result.parameters.items())
        if result.parameters
        else "",
        "Choices": _table(("What", "Value", "Why"), result.choices),
        "Data": _data(result),
        "To repeat this run": f"<pre>{escape(command)}</pre>",
        "Please cite": _citations(result),
    }
    return Template(files("unfringe.report").joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(seen.target or ", ".join(PurePath(f).name for f in seen.files) or "Image"),
        summary=escape(summary),
        overview=_uri(overview),
        verdict=result.verdict,
        meaning=MEANINGS[result.verdict].capitalize(),
        warnings="".join(map(_warning, result.warnings)),
        sections="\n".join(f"<h2>{name}</h2>\n{body}" for name, body in sections.items() if body),
        **_viewer(result),
    )


def write_report(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the HTML report of a result."""
    with atomically(path, overwrite) as scratch:
        scratch.write_text(render(result), "utf-8", errors="replace")
