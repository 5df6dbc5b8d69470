"""Plots that only optical results have: spectra, photocentres, nights and orbits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from unfringe.model.grid import Grid
from unfringe.model.optical import PHASES
from unfringe.model.result import Result, Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.report.plots import DATA, MODEL, NAMES

#: Spectra are drawn if they have this many channels; and so many of each observable.
_FEWEST_CHANNELS, _MOST_SPECTRA = 5, 12
#: A photocentre is put on the sky if it lies this many σ from the continuum's.
_SHIFTED = 3.0
_CHANNEL_MAPS = 6


def _figure(height: float) -> Figure:
    return Figure((12, height), layout="constrained")


def _sky_axes(axes: Axes) -> None:
    axes.set(xlabel="East (mas)", ylabel="North (mas)")
    axes.set_aspect("equal", "datalim")
    axes.invert_xaxis()


def _stacked(axes: Axes, kind: str, table: Table) -> None:
    """Some spectra, from the shortest baseline up, each raised above the last."""
    numbers, first = np.unique(table["spectrum"], return_index=True)
    numbers = numbers[np.argsort((np.hypot(table["u"], table["v"]) * table["wavelength"])[first])]
    picked = numbers[np.unique(np.linspace(0, len(numbers) - 1, _MOST_SPECTRA).astype(int))]
    scale, rows = np.degrees(1) if kind in PHASES else 1, [table["spectrum"] == n for n in picked]
    step = 1.3 * scale * np.median([np.ptp(table["data"][one]) for one in rows])
    for number, one in enumerate(rows):
        order = np.flatnonzero(one)[np.argsort(table["wavelength"][one])]
        microns, data, model = (
            1e6 * table["wavelength"][order],
            *(scale * table[n][order] for n in ("data", "model")),
        )
        raised = number * step - np.median(data)
        axes.plot(
            microns, data + raised, ".", color=DATA, markersize=3, label=None if number else "data"
        )
        axes.plot(
            microns, model + raised, color=MODEL, linewidth=1, label=None if number else "model"
        )
    axes.set(xlabel="Wavelength (µm)", ylabel=f"{NAMES[kind]}, less its median and stacked")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=4)


def _spectra_figure(result: Result) -> Figure | None:
    tables = {
        kind: table
        for kind, table in result.fits.items()
        if "spectrum" in table
        and len(table["spectrum"]) >= _FEWEST_CHANNELS * len(np.unique(table["spectrum"]))
    }
    if not tables:
        return None
    figure = _figure(6)
    for axes, pair in zip(
        figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True
    ):
        _stacked(axes, *pair)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def _along(table: Table) -> tuple[Array, str]:
    if "velocity" in table:
        return table["velocity"], "Radio velocity (km/s)"
    return 1e6 * table["wavelength"], "Wavelength (µm)"


def _photocentre_figure(result: Result) -> Figure:
    table, figure = result.tables["photocentre"], _figure(4.6)
    (along, label), (curves, sky) = _along(table), figure.subplots(1, 2, width_ratios=(3, 2))
    for name, colour in (("east", MODEL), ("north", DATA)):
        values, errors = table[f"{name}_mas"], table[f"{name}_mas_error"]
        curves.errorbar(along, values, errors, fmt=".-", color=colour, linewidth=0.8, label=name)
    curves.set(xlabel=label, ylabel="Offset from the continuum's (mas)")
    curves.ticklabel_format(axis="x", useOffset=False)
    curves.legend()
    east, north, across, up = (
        table[f"{n}_mas{e}"] for e in ("", "_error") for n in ("east", "north")
    )
    if not (seen := np.hypot(east / across, north / up) > _SHIFTED).any():
        seen = np.isfinite(east)
    sky.errorbar(
        east[seen], north[seen], up[seen], across[seen], "none", ecolor=DATA, elinewidth=0.6
    )
    dots = sky.scatter(
        east[seen],
        north[seen],
        45,
        along[seen],
        cmap="coolwarm",
        edgecolors="k",
        linewidths=0.4,
        zorder=3,
    )
    sky.plot(0, 0, "k+")
    figure.colorbar(dots, label=label).formatter.set_useOffset(False)  # type: ignore[attr-defined]
    _sky_axes(sky)
    return figure


def _line_figure(result: Result) -> Figure:
    """The line's own light, in planes that share its flux evenly."""
    cube, grid, figure = result.maps["line"], result.grid, _figure(2.7)
    assert isinstance(grid, Grid) and result.wavelengths is not None
    power = np.cumsum(np.square(cube).sum(axis=(1, 2)))
    planes = np.searchsorted(power, power[-1] * np.linspace(0.03, 0.97, _CHANNEL_MAPS))
    light, half = np.abs(cube).max(axis=0), grid.pixel / 2
    reach = max(1.5 * grid.radius[light >= 0.1 * light.max()].max(), 6 * grid.pixel) / MAS
    edges = np.array(
        [grid.east[0] + half, grid.east[-1] - half, grid.north[0] - half, grid.north[-1] + half]
    )
    norm, panels = CenteredNorm(0, light.max() or 1), figure.subplots(1, _CHANNEL_MAPS, sharey=True)
    for axes, k in zip(panels, planes, strict=True):
        shown = axes.imshow(cube[k], "RdBu_r", norm, origin="lower", extent=edges / MAS)
        axes.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel="East (mas)")
        axes.set_title(f"{1e6 * result.wavelengths[k]:.5f} µm", size=10)
    panels[0].set_ylabel("North (mas)")
    figure.colorbar(shown, ax=panels, label="Part of the continuum", shrink=0.7)
    return figure


def _places(axes: Axes, nights: Table, east: Array, north: Array) -> None:
    """Each night's point with its 1σ ellipse, coloured by its date."""
    sizes = 2 * nights["error_major_mas"], 2 * nights["error_minor_mas"]
    for x, y, major, minor, angle in zip(
        east, north, *sizes, nights["error_angle_deg"], strict=True
    ):
        axes.add_patch(Ellipse((x, y), major, minor, angle=90 - angle, fill=False, color=DATA))
    axes.scatter(east, north, 22, nights["mjd"], zorder=3)
    _sky_axes(axes)


def _nights_figure(result: Result) -> Figure | None:
    nights, figure = result.tables["epochs"], _figure(5)
    if "error_major_mas" not in nights:
        return None
    sky, errors = figure.subplots(1, 2)
    east, north = nights["east_mas"], nights["north_mas"]
    _places(sky, nights, east, north)
    sky.plot(0, 0, "k*", markersize=11)
    if orbit := result.tables.get("orbit"):
        sky.plot(orbit["east_mas"], orbit["north_mas"], color=MODEL, linewidth=1)
        sky.plot(
            [0, orbit["east_mas"][0]],
            [0, orbit["north_mas"][0]],
            ":",
            color=MODEL,
            label="to periastron",
        )
        sky.legend()
        _places(errors, nights, east - nights["orbit_east_mas"], north - nights["orbit_north_mas"])
    else:
        _places(errors, nights, 0 * east, 0 * north)
    errors.set_title("Each night less the orbit, with 1σ ellipses" if orbit else "1σ ellipses")
    dates: Any = figure.colorbar(sky.collections[0], ax=errors, label="MJD")
    dates.formatter.set_useOffset(False)
    return figure


def optical_figures(result: Result) -> list[tuple[str, Figure]]:
    """Each with its heading."""
    tables = result.tables
    figures = {
        "The orbit" if "orbit" in tables else "The companion on each night": (
            _nights_figure(result) if "epochs" in tables else None
        ),
        "Photocentres": _photocentre_figure(result) if "photocentre" in tables else None,
        "The line's own light": _line_figure(result) if "line" in result.maps else None,
        "Data and model against wavelength": _spectra_figure(result),
    }
    return [(heading, figure) for heading, figure in figures.items() if figure]
