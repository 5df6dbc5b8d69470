"""The measurement equation and the sky model as a `Result` holds them, and back."""

from collections.abc import Sequence

import numpy as np

from unfringe.methods.radio.data.intervals import SolutionIntervals
from unfringe.methods.radio.data.outliers import Tally
from unfringe.methods.radio.measurement.dishes import BUILT_IN
from unfringe.methods.radio.measurement.equation import JonesTerm, MeasurementEquation
from unfringe.methods.radio.measurement.fields import Field, is_built_in
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.variations import variations_of
from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.result import Result, Table
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.beam import FWHM
from unfringe.operators.points import COVARIANCE, FLUX, INDEX, PLACE, covariance_of, no_sources


def equation_tables(
    equation: MeasurementEquation, tally: Tally | None, frequencies: Array
) -> dict[str, Table]:
    """The Jones terms; and the outliers by baseline, time and channel, with the noise scales."""
    tables = {name: term.table() for name, term in equation.chain.items()}
    if not (tally and (tally.total or equation.scales is not None)):
        return tables
    if intervals := equation.intervals:
        first, second = intervals.stations[intervals.pairs]
        scales = np.ones(len(first)) if equation.scales is None else np.sqrt(equation.scales)
        tables["baselines"] = {
            "first": first,
            "second": second,
            "outliers": tally.baseline,
            "noise_scale": scales,
        }
        tables["outlier_times"] = {"time": intervals.slots, "outliers": tally.slot}
    if tally.channel.size:
        tables["outlier_channels"] = {"frequency": frequencies, "outliers": tally.channel}
    return tables


def equation_of(result: Result) -> MeasurementEquation:
    """Its gains, weights and noise. The mean spectrum is left to the sky."""
    chain = {k: JonesTerm.from_table(one) for k, one in result.tables.items() if "gain" in one}
    intervals, scales = next((one.intervals for one in chain.values()), None), None
    if baselines := result.tables.get("baselines"):
        stations = np.union1d(baselines["first"], baselines["second"])
        intervals = SolutionIntervals(stations, np.zeros(1), np.zeros(1))
        scales = baselines["noise_scale"] ** 2
    variance, flagging = result.parameters.get("variance", 1.0), "outliers" in result.parameters
    return MeasurementEquation(
        intervals, chain=chain, scales=scales, variance=variance, flagging=flagging
    )


def field_tables(fields: Sequence[Field], beam: Sky | None, frequency: float) -> dict[str, Table]:
    """Where each field points and with what dishes; and the user's image of the beam."""
    if beam is None:
        return {}
    rows = [
        (*one.aim, one.observation.dish or 0, one.observation.largest_dish or 0) for one in fields
    ]
    east, north, dish, other = np.transpose(rows)
    listed = {"east": east / MAS, "north": north / MAS, "dish": dish, "other_dish": other}
    tables = {"fields": listed | {"frequency": np.full(len(rows), frequency)}}
    if not is_built_in(beam):
        planes = beam.image.real.reshape(-1, *beam.image.shape[-2:]).astype(np.float32)
        lengths = np.zeros(len(planes)) if beam.wavelengths is None else beam.wavelengths
        pixel = np.full(len(planes), (beam.pixel or 0) / MAS)
        tables["beam_image"] = {"power": planes, "pixel_mas": pixel, "wavelength": lengths}
    return tables


def beam_of(result: Result) -> Sky | None:
    """The primary beam that it was imaged with: an image, `BUILT_IN` or None."""
    if table := result.tables.get("beam_image"):
        lengths = table["wavelength"] if table["wavelength"].all() else None
        return Sky(table["power"], float(table["pixel_mas"][0] * MAS) or None, None, lengths)
    if "fields" in result.tables or result.observation.pointings:
        return BUILT_IN
    if (image := result.maps.get("primary_beam")) is None or not isinstance(result.grid, Grid):
        return None
    # An earlier release kept the beam on the grid alone.
    return Sky(np.nan_to_num(image), result.grid.pixel, None, result.wavelengths)


def _table(components: Sequence[Component], grid: Grid, flux: str) -> Array:
    sources, mas = no_sources(len(components)), grid.pixel / MAS
    for source, one in zip(sources, components, strict=True):
        if one.kind not in ("point", "gaussian"):
            raise UnfringeError(f"a model with a {one.kind} cannot be predicted; give an image")
        source[FLUX], source[INDEX] = one.flat().get(flux, 0.0), one.more.get("index", 0.0)
        source[PLACE] = np.array(grid.shape) // 2 + np.array([one.north_mas, -one.east_mas]) / mas
        if one.kind == "gaussian":
            widths = np.array([[one.more["minor_mas"], one.more["major_mas"]]]) / (FWHM * mas)
            cos, sin = (f(np.radians(one.more["angle_deg"])) for f in (np.cos, np.sin))
            source[COVARIANCE] = covariance_of(widths**2, np.array([[[sin, cos], [cos, -sin]]]))[0]
    return sources


def sky_of(result: Result, parameter: str = "I", channel: int | None = None) -> SkyModel:
    """The sky of one plane, whose indices are about `parameters["index"]`."""
    assert isinstance(result.grid, Grid)
    plane = [result.stokes.index(parameter)] if result.stokes else []
    plane += [] if channel is None else [channel]
    listed = [one for one in result.components if one.more.get("channel", channel) == channel]
    pixels = np.nan_to_num(result.maps.get("extended", result.image).real[*plane]).astype(float)
    flux = "flux" if parameter == "I" else f"flux_{parameter.lower()}"
    inside = [one for one in listed if "extended" in result.maps and not one.more.get("outside")]
    peeled: dict[int, list[Component]] = {}
    for one in (one for one in listed if one.more.get("outside")):
        peeled.setdefault(int(one.more.get("field", 0)), []).append(one)
    indices = result.maps.get("index_model", result.maps.get("index"))
    if indices is not None and not (indices := np.nan_to_num(indices - mean_index(result))).any():
        indices = None
    tables = {number: _table(some, result.grid, flux) for number, some in peeled.items()}
    variations = variations_of(result.tables) if parameter == "I" else ()
    return SkyModel(pixels, _table(inside, result.grid, flux), tables, indices, variations)


def mean_index(result: Result) -> float:
    """The spectral index of the extended sky."""
    return result.parameters.get("index", 0.0)
