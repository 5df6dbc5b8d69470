"""The figures of polarisation and of a spectral line."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import angle_unit
from unfringe.report.pictures import draw_map
from unfringe.report.view import flat, stretch, view_of


def _panel(axes: Axes, result: Result, title: str, image: Array, kind: str = "signed") -> None:
    """One map, with the zoom of the main picture."""
    known = image[np.isfinite(image)] if np.isfinite(image).any() else np.zeros(1)
    norm, colours = {
        "signed": (CenteredNorm(0, float(np.abs(known).max()) or 1), "RdBu_r"),
        "bright": (stretch("root", image), "inferno"),
        "fraction": (Normalize(0, np.quantile(known, 0.95) or 1), "viridis"),
        "velocity": (Normalize(*np.quantile(known, [0.01, 0.99])), "RdBu_r"),
    }[kind]
    draw_map(axes, result, image, norm, colours)
    axes.figure.colorbar(axes.images[0], ax=axes, fraction=0.046)
    axes.set(title=title, facecolor="#d8dee6")
    if isinstance(grid := result.grid, Grid) and (window := view_of(result.intensity).window):
        unit = angle_unit(grid.field / 3)[1]
        axes.set(
            xlim=grid.east[window[1]][[0, -1]] / unit, ylim=grid.north[window[0]][[0, -1]] / unit
        )


def draw_vectors(axes: Axes, result: Result) -> None:
    """Ticks along the electric vector, about two to a beam and at most 40 across the view."""
    grid, angle = result.grid, result.maps.get("angle")
    if angle is None or angle.ndim > 2 or not (isinstance(grid, Grid) and result.beam):
        return
    unit, limits = angle_unit(grid.field / 3)[1], (axes.get_xlim(), axes.get_ylim())
    across = abs(np.ptp(limits[0])) * unit / grid.pixel
    step = max(round(result.beam.minor / grid.pixel / 2), round(across / 40), 1)
    rows, columns = step * np.array(np.nonzero(np.isfinite(angle[::step, ::step])))
    if not len(rows):
        return
    size = np.sqrt(result.maps["polarised"][rows, columns])
    half = (0.3 + 0.7 * size / size.max()) * step * grid.pixel / unit
    turn, ends = np.radians(angle[rows, columns]), np.array([[-0.6], [0.6]])
    east = grid.east[columns] / unit + ends * half * np.sin(turn)
    north = grid.north[rows] / unit + ends * half * np.cos(turn)
    axes.plot(east, north, color="#5cf2ff", linewidth=0.8)
    axes.set(xlim=limits[0], ylim=limits[1])


def _polarisation(result: Result) -> Figure:
    restored = [flat(one) for one in result.maps["restored"]]
    panels = [
        (
            "I (Jy/beam) and electric vectors" if "angle" in result.maps else "I (Jy/beam)",
            restored[0],
            "bright",
        )
    ]
    if "angle" in result.maps:
        panels.append(("Polarised intensity (Jy/beam)", flat(result.maps["polarised"]), "bright"))
        panels.append(("Polarised fraction", flat(result.maps["fraction"]), "fraction"))
    for name, plane in zip(result.stokes[1:], restored[1:], strict=True):
        panels.append((f"{name} (Jy/beam)", plane, "signed"))
    rows = -(-len(panels) // 3)
    figure = Figure((12, 3.6 * rows), layout="constrained")
    for index, panel in enumerate(panels):
        _panel(axes := figure.add_subplot(rows, 3, index + 1), result, *panel)
        if not index:
            draw_vectors(axes, result)
    return figure


def _line(result: Result) -> Figure:
    spectrum, moments = result.tables["spectrum"], "moment0" in result.maps
    figure = Figure((12, 3.6), layout="constrained")
    axes, frame = figure.add_subplot(1, 3 if moments else 1, 1), result.observation.spectral_frame
    along = spectrum["velocity"] if moments else spectrum["frequency"] / 1e9
    axes.step(along, spectrum["flux"], where="mid")
    name = "Radio velocity (km/s)" if moments else "Frequency (GHz)"
    axes.set(ylabel="Flux of the model (Jy)", title="Spectrum")
    axes.set_xlabel(f"{name}, {frame}" if frame else name, parse_math=False)
    if moments:
        zeroth, first = result.maps["moment0"], result.maps["moment1"]
        kind = "signed" if -zeroth.min() > 0.2 * zeroth.max() else "bright"
        _panel(figure.add_subplot(1, 3, 2), result, "Moment 0 (Jy/beam km/s)", zeroth, kind)
        _panel(figure.add_subplot(1, 3, 3), result, "Moment 1 (km/s)", first, "velocity")
    return figure


def whole_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """Those that this result calls for, with their headings."""
    if result.stokes:
        yield "Polarisation", _polarisation(result)
    if "spectrum" in result.tables and "restored" in result.maps:
        yield "Across the channels", _line(result)
