"""Plots of the data, the fit and the spectra."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfringe.model.grid import Grid
from unfringe.model.optical import PHASES
from unfringe.model.result import Result, Table

NAMES = {
    "vis": "Amplitude",
    "vis2": "V²",
    "t3phi": "Closure phase (°)",
    "t3amp": "Triple amplitude",
    "visamp": "Amplitude",
    "visphi": "Phase (°)",
    "visdphi": "Differential phase (°)",
    "corrflux": "Correlated flux",
    "logcamp": "Log closure amplitude",
}
DATA, MODEL = "#6b7a8f", "#d9480f"
_MOST_SPECTRA = 12


def _dots(axes: Axes, x: object, y: object, colour: str, label: str | None = None) -> None:
    size = np.clip(70 / np.sqrt(np.size(x) + 1), 2, 9)  # type: ignore[arg-type]
    axes.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, label=label)  # type: ignore[arg-type]


def _baseline_unit(result: Result) -> tuple[float, str]:
    longest = max(np.hypot(table["u"], table["v"]).max() for table in result.fits.values())
    power = int(np.clip(np.log10(max(longest, 1)) // 3, 0, 3))
    return 1e3**power, ("", "k", "M", "G")[power] + "λ"


def _fit_row(
    left: Axes, right: Axes, kind: str, table: Table, abscissa: object, label: str
) -> None:
    data, model = table["data"], table["model"]
    residual = (data - model) / table["sigma"]
    shown = np.degrees if kind in PHASES else np.abs if np.iscomplexobj(data) else np.asarray
    _dots(left, abscissa, shown(data), DATA, "data")
    _dots(left, abscissa, shown(model), MODEL, "model")
    reach = max(2 * float(np.nanquantile(np.abs(residual), 0.98)), 6)
    for part in (residual.real, residual.imag) if np.iscomplexobj(residual) else (residual,):
        _dots(right, abscissa, np.clip(part, -reach, reach), DATA)
    right.axhspan(-3, 3, color="#2f9e44", alpha=0.12, linewidth=0)
    left.set(xlabel=label, ylabel=NAMES[kind])
    right.set(xlabel=label, ylabel="(data − model) / σ")
    left.legend(markerscale=8 / left.lines[0].get_markersize(), loc="upper right")


def fit_figure(result: Result) -> Figure:
    """Coverage and convergence, then data against model and residuals for each observable."""
    rows = 1 + len(result.fits)
    figure = Figure((12, 3.1 * rows))
    figure.subplots_adjust(0.07, 0.17 / rows, 0.98, 1 - 0.1 / rows, 0.2, 0.3)
    axes = figure.subplots(rows, 2)
    coverage, convergence = axes[0]
    on_sky, (unit, name) = isinstance(result.grid, Grid), _baseline_unit(result)
    for (left, right), (kind, table) in zip(axes[1:], result.fits.items(), strict=True):
        if on_sky:
            u, v = table["u"] / unit, table["v"] / unit
            _dots(coverage, np.append(u, -u), np.append(v, -v), DATA)
            _fit_row(left, right, kind, table, np.hypot(u, v), f"Longest baseline ({name})")
        else:
            _dots(coverage, table["u"], table["v"], DATA)
            _fit_row(left, right, kind, table, table["u"], "Receiver")
    if on_sky:
        coverage.set(title="Coverage", xlabel=f"u ({name})", ylabel=f"v ({name})")
        coverage.set_aspect("equal", "datalim")
        coverage.invert_xaxis()
    else:
        coverage.set(
            title="Coverage", xlabel="Receiver", ylabel="Shot (wavelength and illumination)"
        )
    steps = np.arange(1, len(result.history) + 1)
    convergence.semilogy(
        steps, np.maximum(result.history, 1e-30), ".-" if len(steps) < 40 else "-", color=MODEL
    )
    convergence.axhline(1, color=DATA, linestyle=":")
    convergence.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    convergence.yaxis.set_major_formatter("{x:g}")
    low, high = convergence.get_ylim()
    convergence.yaxis.set_minor_formatter("{x:g}" if high < 5 * low else "")
    convergence.set(title="Convergence", xlabel="Step", ylabel="χ² per datum")
    return figure


def spectra_figure(result: Result) -> Figure | None:
    """The spectra of the brightest sources with their errors; None if there are no spectra."""
    table, waves = result.catalogue, result.wavelengths
    if table is None or waves is None or len(waves) < 2 or not len(table["flux"]):
        return None
    count, (unit, name) = (
        min(len(table["flux"]), _MOST_SPECTRA),
        (1e-6, "µm") if waves.max() < 1e-4 else (1.0, "m"),
    )
    rows = -(-count // 4)
    figure = Figure((12, 2.2 * rows + 0.4))
    figure.subplots_adjust(0.07, 0.24 / rows, 0.98, 1 - 0.13 / rows, 0.28, 0.45)
    for index in range(count):
        axes, flux, error = (
            figure.add_subplot(rows, 4, index + 1),
            table["spectrum"][index],
            table["spectrum_error"][index],
        )
        axes.fill_between(
            waves / unit, flux - error, flux + error, color=MODEL, alpha=0.25, linewidth=0
        )
        axes.plot(waves / unit, flux, color=MODEL, linewidth=1)
        axes.locator_params(nbins=4)
        axes.set_title(
            f"{index + 1}: {table['east'][index]:+.4g}, {table['north'][index]:+.4g} mas", size=10
        )
    figure.supxlabel(f"Wavelength ({name})", size=10)
    figure.supylabel(result.unit.removesuffix("/pixel") or "Flux", size=10)
    return figure


def _limits_figure(result: Result) -> Figure:
    """The detection limits as a map whose radius is logarithmic, and against separation."""
    table = result.tables["limits"]
    radii, angles = np.unique(table["separation_mas"]), np.unique(table["position_angle_deg"])
    limits = 100 * table["flux"].reshape(len(radii), len(angles))
    figure = Figure((12, 4.4))
    sky = figure.add_axes((0.02, 0.1, 0.38, 0.8), projection="polar")
    curve = figure.add_axes((0.57, 0.13, 0.41, 0.8))
    heights = np.log10(radii / radii[0]) + 0.3
    mesh = sky.pcolormesh(np.radians(angles), heights, limits, norm=LogNorm(), shading="nearest")
    decades = 10.0 ** np.arange(np.ceil(np.log10(radii[0])), np.log10(radii[-1]))
    sky.set(theta_zero_location="N", ylim=(0, heights[-1]))
    sky.set_xticks(np.radians([0, 90, 180, 270]), ["N", "E", "S", "W"])
    sky.set_yticks(
        np.log10(decades / radii[0]) + 0.3, [f"{one:g} mas" for one in decades], color="w"
    )
    bar = figure.colorbar(
        mesh, figure.add_axes((0.41, 0.13, 0.012, 0.77)), label="Limit (% of the flux)"
    )
    curve.fill_between(radii, limits.min(1), limits.max(1), color=DATA, alpha=0.3, linewidth=0)
    curve.loglog(radii, np.median(limits, axis=1), color=DATA, label="limit: median and range")
    for number, one in enumerate(c for c in result.components if "significance" in c.more):
        apart, share = np.hypot(one.east_mas, one.north_mas), 100 * one.flux
        sky.plot(
            np.arctan2(one.east_mas, one.north_mas),
            np.log10(apart / radii[0]) + 0.3,
            "*",
            color=MODEL,
            markersize=12,
        )
        curve.plot(apart, share, "*", color=MODEL, markersize=12, label=None if number else "found")
    curve.set(xlabel="Separation (mas)", ylabel="Flux (% of the total)")
    for axis, span in (
        (curve.xaxis, radii),
        (curve.yaxis, curve.get_ylim()),
        (bar.ax.yaxis, limits),
    ):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}" if np.max(span) < 8 * np.min(span) else "")
    curve.legend()
    return figure


def _parts_figure(result: Result) -> Figure:
    table, figure = dict(result.tables["spectra"]), Figure((12, 3.4))
    figure.subplots_adjust(0.07, 0.15, 0.98, 0.95)
    axes, microns = figure.subplots(), table.pop("wavelength") * 1e6
    for name, flux in table.items():
        if name == "total" or (flux.any() and len(table) > 2):
            axes.plot(microns, flux, ".-" if len(flux) < 40 else "-", label=name.replace("_", " "))
    axes.set(xlabel="Wavelength (µm)", ylabel="Flux", ylim=(0, None))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend()
    return figure


def extra_figures(result: Result) -> list[tuple[str, Figure]]:
    """The figures of a result's tables, each with its heading."""
    makers = {
        "limits": ("Limits on further companions", _limits_figure),
        "spectra": ("Spectra of the parts", _parts_figure),
    }
    tables = [name for name, table in result.tables.items() if "component" not in table]
    return [(text, make(result)) for name, (text, make) in makers.items() if name in tables]
