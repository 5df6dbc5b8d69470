"""Plots of the gains, outliers and noise scales of radio data, and of sources that vary."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from unfringe.model.result import Result, Table
from unfringe.model.units import MAS, format_angle
from unfringe.report.pictures import printable

#: Stations beyond this many are numbered on an axis, and not named.
_MOST_NAMES = 32
#: The most light curves or spectra that are drawn.
_MOST_CURVES = 6


def _names(result: Result, stations: np.ndarray) -> list[str]:
    known = result.observation.station_names
    return [
        printable(known[s][:12]) if 0 <= s < len(known) and known[s] else str(s) for s in stations
    ]


def _gains_figure(result: Result, name: str) -> Figure:
    """Phase and amplitude of each station against time, or for a bandpass against frequency.

    It shows the middle band, and the second hand if they differ.
    """
    table, timed = result.tables[name], name == "gains"
    times = np.unique(table["time" if timed else "frequency"])
    stations = np.unique(table["station"])
    gains = table["gain"].reshape(len(times), -1, len(stations))
    labels = 24 * (times - times[0]) if timed else times / 1e9
    gains = gains[:, gains.shape[1] // 2].T
    gains = np.where(gains == 1, np.nan, gains)  # a station that has no data
    figure = Figure((12, 2.2 + 0.11 * min(len(stations), _MOST_NAMES)))
    figure.subplots_adjust(
        0.07, 0.55 / figure.get_figheight(), 0.96, 1 - 0.35 / figure.get_figheight(), 0.22
    )
    panels = (
        ("Phase (°)", np.degrees(np.angle(gains)), 0),
        ("Amplitude", np.abs(gains), 1),
    )
    for axes, (title, values, middle) in zip(figure.subplots(1, 2), panels, strict=True):
        reach = max(float(np.quantile(np.nan_to_num(np.abs(values - middle)), 0.99)), 0.01)
        shown = axes.imshow(
            values,
            "coolwarm",
            aspect="auto",
            vmin=middle - reach,
            vmax=middle + reach,
            interpolation="nearest",
        )
        figure.colorbar(shown, ax=axes, pad=0.02)
        ticks = np.unique(np.linspace(0, len(times) - 1, 6).astype(int))
        axes.set_xticks(ticks, [f"{labels[i]:.{3 if timed else 6}g}" for i in ticks])
        if len(stations) <= _MOST_NAMES:
            axes.set_yticks(
                range(len(stations)), _names(result, stations), size=7, parse_math=False
            )
        along = "Hours from the start" if timed else "Frequency in GHz"
        axes.set(title=title, xlabel=f"{along} (gaps closed up)", ylabel="Station")
    return figure


def _outliers_figure(result: Result) -> Figure:
    tables, figure = result.tables, Figure((12, 3.2))
    figure.subplots_adjust(0.05, 0.16, 0.98, 0.9, 0.4)
    panels = iter(figure.subplots(1, 4 if "baselines" in tables else 2))
    if table := tables.get("baselines"):
        stations, places = np.unique([table["first"], table["second"]], return_inverse=True)
        for name, title in (
            ("outliers", "Outliers by baseline"),
            ("noise_scale", "Noise over that stated"),
        ):
            matrix, axes = np.full((len(stations),) * 2, np.nan), next(panels)
            matrix[*places.reshape(2, -1)[::-1]] = table[name]
            norm = (
                LogNorm(min(table[name].min(), 0.5), max(table[name].max(), 2))
                if name != "outliers"
                else None
            )
            figure.colorbar(axes.imshow(matrix, "viridis", norm), ax=axes, fraction=0.046)
            axes.set(title=title, xlabel="Station", ylabel="Station")
    for name, column, title in (
        ("outlier_times", "time", "Hours from the start"),
        ("outlier_channels", "frequency", "Frequency (GHz)"),
    ):
        axes = next(panels)
        if table := tables.get(name):
            place = (
                24 * (table[column] - table[column][0]) if column == "time" else table[column] / 1e9
            )
            axes.vlines(place, 0, table["outliers"], color="#d9480f")
            axes.set(title=f"Outliers by {column}", xlabel=title, ylim=(0, None))
        else:
            axes.remove()
    return figure


def _curves_figure(result: Result, table: Table, axis: str) -> Figure:
    """The flux of each of the brightest sources that vary along this axis."""
    numbers = np.unique(table["component"])[:_MOST_CURVES]
    rows = -(-len(numbers) // 2)
    figure = Figure((12, 3.0 * rows), layout="constrained")
    start, scale = (table[axis].min(), 24) if axis == "time" else (0, 1e-9)
    for place, number in enumerate(numbers, 1):
        own, one = table["component"] == number, result.components[number]
        axes = figure.add_subplot(rows, min(len(numbers), 2), place)
        where = (table[axis][own] - start) * scale
        axes.errorbar(where, table["flux"][own], table["flux_error"][own], fmt="o-", ms=3, lw=1)
        east, north = (format_angle(offset * MAS) for offset in (one.east_mas, one.north_mas))
        along = f"Hours from MJD {start:.4f}" if axis == "time" else "Frequency (GHz)"
        axes.set(title=f"{east} east, {north} north", xlabel=along, ylabel="Flux (Jy)")
    return figure


def mending_figures(result: Result) -> list[tuple[str, Figure]]:
    """Each with its heading."""
    tables, made = result.tables, []
    for name, heading, axis in (
        ("light_curves", "Light curves", "time"),
        ("spectra", "Spectra of compact sources", "frequency"),
    ):
        made += (
            [(heading, _curves_figure(result, tables[name], axis))]
            if "change" in tables.get(name, ())
            else []
        )
    for name, heading in (("gains", "Station gains"), ("bandpass", "Bandpass")):
        made += [(heading, _gains_figure(result, name))] if name in tables else []
    if {"baselines", "outlier_channels"} & set(result.tables):
        made.append(("Outliers and noisy baselines", _outliers_figure(result)))
    return made
