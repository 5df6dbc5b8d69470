"""Images of the sky or of a window, with their axes."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import ScalarFormatter

from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import MAS, angle_unit
from unfringe.report.view import View

COLOURS = "inferno"
#: Size of a picture in inches, and where its image lies: left, bottom, width, height.
SIZE, BOX = (6.6, 5.6), (0.115, 0.1, 0.7, 0.825)
_MOST_PIXELS = 1024
#: With more sources than this their marks shrink, or they would hide the image.
_MANY_MARKS = 60


def figure_bytes(figure: Figure) -> bytes:
    """The figure as a PNG."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def reduced(image: Array, most: int = _MOST_PIXELS) -> Array:
    """At most `most` pixels on a side, keeping the brightest of each block so no star is lost."""
    step = -(-max(image.shape) // most)
    for axis in (0, 1) if step > 1 else ():
        image = np.fmax.reduceat(image, np.arange(0, image.shape[axis], step), axis)
    return image


def extent_of(result: Result) -> tuple[tuple[float, float, float, float], str, str]:
    """Left, right, bottom and top edges, and the names of the axes."""
    grid = result.grid
    if isinstance(grid, Grid):
        name, unit = angle_unit(grid.field / 3)
        across, up, labels = (
            grid.east / unit,
            grid.north / unit,
            (f"East ({name})", f"North ({name})"),
        )
    else:
        across, up, labels = grid.axes[0], grid.axes[1], ("x", "y")
    x, y = ((axis[1] - axis[0]) / 2 if len(axis) > 1 else 0.5 for axis in (across, up))
    return (across[0] - x, across[-1] + x, up[0] - y, up[-1] + y), *labels


def draw_map(
    axes: Axes, result: Result, image: Array, norm: Normalize, colours: str = COLOURS
) -> None:
    """The image on sky axes."""
    extent, across, up = extent_of(result)
    shown = np.maximum(reduced(image), norm.vmin or 0)
    axes.imshow(shown, colours, norm, origin="lower", extent=extent, interpolation="antialiased")
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=across, ylabel=up, aspect="equal")


def _scale_and_beam(axes: Axes, result: Result) -> None:
    if not isinstance(result.grid, Grid):
        return
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    name, unit = angle_unit(result.grid.field / 3)
    width, height = left - right, top - bottom
    decade = 10 ** np.floor(np.log10(width / 5))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 5 * 1.001)
    start, level = right + 0.05 * width, bottom + 0.05 * height
    axes.plot([start, start + length], [level, level], color="white", linewidth=2)
    axes.text(
        start + length / 2, level + 0.015 * height, f"{length:g} {name}", color="white", ha="center"
    )
    if result.beam:
        major, minor = result.beam.major / unit, result.beam.minor / unit
        margin = min(0.03 * width + major / 2, 0.3 * height)
        angle = 90 - np.degrees(result.beam.angle)
        axes.add_patch(
            Ellipse(
                (left - margin, bottom + margin),
                major,
                minor,
                angle=angle,
                fill=False,
                color="white",
            )
        )


def bar_ticks(norm: Normalize) -> dict[str, Any]:
    """Short labels for a colour bar, evenly spread along it."""
    if isinstance(norm, AsinhNorm):
        low, high = np.log10([norm.linear_width, norm.vmax or 1])
        return {"ticks": [0, *10 ** np.arange(np.ceil(low), high)], "format": "{x:g}"}
    short = ScalarFormatter()
    short.set_powerlimits((-2, 3))
    if not isinstance(norm, PowerNorm):
        return {"format": short}
    return {"format": short, "ticks": [float(f"{x:.1g}") for x in norm.inverse(np.arange(5) / 4.6)]}


def printable(text: str) -> str:
    """The text, without the characters that the font lacks."""
    return "".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in text)


def _details(axes: Axes, result: Result, view: View) -> None:
    """The zoom, the contours and the marks."""
    grid = result.grid
    if not isinstance(grid, Grid):
        return
    unit, (rows, columns) = angle_unit(grid.field / 3)[1], view.window or (slice(None),) * 2
    east, north, shown = (
        grid.east[columns] / unit,
        grid.north[rows] / unit,
        view.image[rows, columns],
    )
    half = grid.pixel / unit / 2
    extent = east[0] + half, east[-1] - half, north[0] - half, north[-1] + half
    if view.window:
        axes.images[0].set(data=np.maximum(reduced(shown), view.norm.vmin or 0), extent=extent)
    if view.levels is not None:
        step = -(-max(shown.shape) // _MOST_PIXELS)
        lines: dict[str, Any] = {"colors": "white", "linewidths": 0.4, "alpha": 0.6}
        axes.contour(east[::step], north[::step], shown[::step, ::step], view.levels, **lines)
    if view.marks:
        x, y, flux = np.array([[c.east_mas, c.north_mas, abs(c.flux)] for c in view.marks]).T
        sizes = np.interp(np.log10(flux / flux.max() + 1e-9), (-3, 0), (3, 11)) ** 2
        sizes *= min(1, (_MANY_MARKS / len(x)) ** 0.7)
        kind = view.unit.split("/")[0] if result.unit else "of the flux"
        label = f"{len(x)} compact source{'s' * (len(x) > 1)}, up to {flux.max():.3g} {kind}"
        axes.scatter(
            x * MAS / unit, y * MAS / unit, sizes, "#7fe0ff", marker="*", linewidths=0, label=label
        )
        # In a box, or its mark would pass for one more source.
        axes.legend(loc="upper right", facecolor="#505058", labelcolor="white", fontsize=8)
        reach = 1.15 * MAS / unit * max(np.abs(x).max(), np.abs(y).max())
        if reach > 1.15 * grid.field / unit / 2:  # a companion beyond the grid
            extent = reach, -reach, -reach, reach
            axes.set_facecolor("#202028")
    axes.set(xlim=extent[:2], ylim=extent[2:])


def picture(result: Result, view: View) -> tuple[Figure, Axes]:
    """The image with axes, scale bar, beam and colour bar."""
    figure = Figure(SIZE)
    axes = figure.add_axes(BOX)
    draw_map(axes, result, view.image, view.norm)
    _details(axes, result, view)
    title = " · ".join(filter(None, (printable(result.observation.target[:50]), result.method)))
    axes.set_title(title, parse_math=False, y=1)
    _scale_and_beam(axes, result)
    bar = figure.add_axes((0.835, BOX[1], 0.028, BOX[3]))
    figure.colorbar(
        ScalarMappable(view.norm, COLOURS), bar, label=view.unit, **bar_ticks(view.norm)
    )
    axes.apply_aspect()
    return figure, axes
