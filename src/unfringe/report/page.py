"""The self-contained HTML report. Every piece of a user's text goes through `escape`."""

import re
from html import escape
from importlib.resources import files
from pathlib import PurePath
from string import Template

import numpy as np

from unfringe.io.files import PathLike, atomically
from unfringe.methods.table import METHODS, PAPERS, RECIPES
from unfringe.model.result import Result
from unfringe.model.units import format_angle
from unfringe.model.verdict import MEANINGS
from unfringe.model.version import __version__
from unfringe.report.calibration import mending_figures
from unfringe.report.markup import plot, table, uri
from unfringe.report.optical import optical_figures
from unfringe.report.panels import further_maps, viewer
from unfringe.report.pictures import figure_bytes, picture
from unfringe.report.plots import extra_figures, fit_figure
from unfringe.report.sample import sample_of
from unfringe.report.sources import source_table
from unfringe.report.view import view_of
from unfringe.report.whole import draw_vectors, whole_figures


def _trust(result: Result) -> str:
    beam = result.beam and (
        f"The beam (the ellipse) is {format_angle(result.beam.major)} by "
        f"{format_angle(result.beam.minor)}. "
        "Detail finer than that comes in part from the prior. "
    )
    if noise := "restored" in result.maps and result.parameters.get("noise"):
        beam = (
            f"{beam}The noise is {noise:.3g} Jy/beam. Do not measure it on the residual under the "
            "emission, where the model has taken it up. "
        )
    if result.samples is None:
        return (
            f"<p>{beam or ''}To see which features survive the noise, run again with "
            "<code>--uncertainty 20</code>.</p>"
        )
    flux, error = (float(np.mean(np.abs(one))) for one in result.flux())  # type: ignore[arg-type]
    name = "total flux" if result.image.ndim == 2 else "mean flux of the planes shown"
    total = f"The {name} is {flux:.5g} ± {error:.2g}. " if error > 1e-6 * flux else ""
    bias = "leave out the bias of the prior, and errors of calibration"
    if result.method in (*RECIPES, "closure"):
        bias = "include the bias of the prior, and the errors of calibration that the data show"
    return (
        f"<p>{beam or ''}The deviation map is the scatter of {len(result.samples)} samples, and "
        f"the significance map is the image divided by it. {total}These errors {bias}. A single "
        "pixel's error is mostly the prior's, so quote the flux in a region or in the beam.</p>"
    )


def _epochs(result: Result) -> str:
    if not (nights := result.tables.get("epochs")):
        return ""
    columns = (
        [f"{date:.4f}" for date in values] if name == "mjd" else values.tolist()
        for name, values in nights.items()
    )
    return table(list(nights), zip(*columns, strict=True), wide=True)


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


def _sampled(result: Result, shown: Result) -> str:
    if shown is result:
        return ""
    return f". The pictures use {len(shown.image)} of the {len(result.image)} channels."


def overview_of(result: Result) -> bytes:
    """The main picture as a PNG: Stokes I, with the vectors of any polarisation."""
    result = sample_of(result)
    figure, axes = picture(result.intensity, view_of(result.intensity))
    draw_vectors(axes, result)
    return figure_bytes(figure)


def render(result: Result, overview: bytes | None = None) -> str:
    """The report as HTML. `overview` is the main picture, if that has been drawn already."""
    overview, summary = overview or overview_of(result), f"{result!r}; {result.seconds:.3g} s"
    figures, result = list(whole_figures(result)), result.intensity
    options = "".join(f", {name}={value!r}" for name, value in result.settings.items())
    command = result.command or f"unfringe.image(data{options})"
    seen, shown = result.observation, sample_of(result)
    sections = {
        **{name: plot(one, name) for name, one in figures},
        "How far to trust it": _trust(shown) + further_maps(shown),
        "Sources": source_table(result),
        "Epochs": _epochs(result),
        **{name: plot(one, name) for name, one in optical_figures(result)},
        "Coverage, convergence and fit": "<p>Residuals of a good fit lie in the green band, with "
        "no pattern. Outliers are drawn at the edge, and large data sets are thinned.</p>"
        + plot(fit_figure(result), "Coverage, convergence, and data against model with residuals"),
        **{
            name: plot(one, name)
            for name, one in (*mending_figures(result), *extra_figures(result))
        },
        "Numbers": table(("What", "Value"), result.parameters.items()) if result.parameters else "",
        "Choices": table(("What", "Value", "Why"), result.choices),
        "Data": _data(result),
        "To repeat this run": f"<pre>{escape(command)}</pre>",
        "Please cite": _citations(result),
    }
    return Template(files("unfringe.report").joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(seen.target or ", ".join(PurePath(f).name for f in seen.files) or "Image"),
        summary=escape(summary + _sampled(result, shown)),
        overview=uri(overview),
        verdict=result.verdict,
        meaning=MEANINGS[result.verdict].capitalize(),
        warnings="".join(map(_warning, result.warnings)),
        sections="\n".join(f"<h2>{name}</h2>\n{body}" for name, body in sections.items() if body),
        **viewer(shown),
    )


def write_report(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the HTML report of a result."""
    with atomically(path, overwrite) as scratch:
        scratch.write_text(render(result), "utf-8", errors="replace")
