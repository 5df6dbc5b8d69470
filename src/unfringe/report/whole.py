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
from unfringe.report.pictures import bar_ticks, draw_map
from unfringe.report.sample import line_span, sample_of
from unfringe.report.view import flat, stretch, view_of

#: The title and the scale of each map of a line.
_OF_LINE = {
    "peak": ("Peak (Jy/beam)", "bright"),
    "moment0": ("Moment 0 (Jy/beam km/s)", "bright"),
    "moment1": ("Moment 1 (km/s)", "velocity"),
    "moment2": ("Moment 2 (km/s)", "fraction"),
}
#: A page holds so many channel maps, in so many columns.
_MOST_MAPS, _COLUMNS = 24, 6

Limits = dict[str, Array]


def _zoom(result: Result) -> Limits:
    """The limits of the main picture's axes, if it is a zoom."""
    if not (isinstance(grid := result.grid, Grid) and (window := view_of(result.intensity).window)):
        return {}
    unit = angle_unit(grid.field / 3)[1]
    return {
        "xlim": grid.east[window[1]][[0, -1]] / unit,
        "ylim": grid.north[window[0]][[0, -1]] / unit,
    }


def _panel(axes: Axes, result: Result, zoom: Limits, title: str, image: Array, kind: str) -> None:
    """One map, with the zoom of the main picture."""
    known = image[np.isfinite(image)] if np.isfinite(image).any() else np.zeros(1)
    norm, colours = {
        "signed": (CenteredNorm(0, float(np.abs(known).max()) or 1), "RdBu_r"),
        "bright": (stretch("root", image), "inferno"),
        "fraction": (Normalize(0, float(np.quantile(known, 0.95)) or 1), "viridis"),
        "velocity": (Normalize(*np.quantile(known, [0.01, 0.99])), "RdBu_r"),
    }[kind]
    draw_map(axes, result, image, norm, colours)
    axes.figure.colorbar(axes.images[0], ax=axes, fraction=0.046, **bar_ticks(norm))
    axes.set(title=title, facecolor="#d8dee6", **zoom)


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


def _polarisation(result: Result, zoom: Limits) -> Figure:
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
        _panel(axes := figure.add_subplot(rows, 3, index + 1), result, zoom, *panel)
        if not index:
            draw_vectors(axes, result)
    return figure


def _spectrum(axes: Axes, result: Result) -> None:
    spectrum, frame = result.tables["spectrum"], result.observation.spectral_frame
    along = spectrum.get("velocity", spectrum["frequency"] / 1e9)
    axes.step(along, spectrum["flux"], where="mid")
    axes.axhline(0, color="grey", linewidth=0.5)
    name = "Radio velocity (km/s)" if "velocity" in spectrum else "Frequency (GHz)"
    axes.set(ylabel="Flux of the model (Jy)", title="Spectrum")
    axes.set_xlabel(f"{name}, {frame}" if frame else name, parse_math=False)


def _line(result: Result, zoom: Limits) -> Figure:
    """The spectrum, and beside it the maps that sum up the line."""
    names = [name for name in _OF_LINE if name in result.maps]
    figure = Figure((12, 7.2 if names[2:] else 3.6), layout="constrained")
    cells = figure.add_gridspec(2 if names[2:] else 1, 3)
    _spectrum(figure.add_subplot(cells[0, : 2 if names[2:] else 3 - len(names)]), result)
    for place, name in enumerate(names, -len(names)):
        (title, kind), known = _OF_LINE[name], np.nan_to_num(result.maps[name])
        kind = "signed" if name == "moment0" and -known.min() > 0.2 * known.max() else kind
        _panel(figure.add_subplot(cells[place]), result, zoom, title, result.maps[name], kind)
    return figure


def _shown_channels(flux: Array) -> list[Array]:
    """Runs of equally many channels that span the line."""
    span = np.array(line_span(flux))
    step = -(-len(span) // _MOST_MAPS)
    return [span[start : start + step] for start in range(0, len(span), step)]


def _channel_maps(result: Result, zoom: Limits) -> Figure:
    """The restored cube on one scale, in the order of velocity."""
    spectrum, total = result.tables["spectrum"], result.intensity
    along = spectrum.get("velocity", spectrum["frequency"] / 1e9)
    runs = sorted(_shown_channels(spectrum["flux"]), key=lambda run: along[run].mean())
    planes = [flat(total.maps["restored"][run]) for run in runs]
    known = np.nan_to_num(planes)
    norm, columns = Normalize(known.min(), known.max()), min(len(runs), _COLUMNS)
    rows = -(-len(runs) // columns)
    figure = Figure((12, height := 10.2 / max(columns, 3) * rows + 0.9))
    figure.subplots_adjust(0.06, 0.55 / height, 0.91, 1 - 0.35 / height, 0.02, 0.02)
    for index, (run, plane) in enumerate(zip(runs, planes, strict=True)):
        draw_map(axes := figure.add_subplot(rows, columns, index + 1), result, plane, norm)
        mean = along[run].mean()
        label = f"{mean:z.2f} km/s" if "velocity" in spectrum else f"{mean:.8g} GHz"
        axes.text(0.04, 0.96, label, color="white", va="top", transform=axes.transAxes)
        axes.set(facecolor="#606870", **zoom)
        if index != (rows - 1) * columns:
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    bar = figure.add_axes((0.92, 0.55 / height, 0.015, 1 - 0.9 / height))
    figure.colorbar(axes.images[0], bar, label="Jy/beam")
    joined = f", each the mean of {len(runs[len(runs) // 2])} channels" * (max(map(len, runs)) > 1)
    figure.suptitle(f"The restored cube{joined}", y=1 - 0.08 / height)
    return figure


def whole_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """Those that this result calls for, with their headings."""
    shown, line = sample_of(result), "spectrum" in result.tables and "restored" in result.maps
    zoom = _zoom(shown) if line or result.stokes else {}
    if result.stokes:
        yield "Polarisation", _polarisation(shown, zoom)
    if line:
        yield "Across the channels", _line(result, zoom)
        yield "Channel maps", _channel_maps(shown, zoom)
