"""Writing the data as a result has mended them."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from unfringe.api.predicting import predict
from unfringe.io.radio_writer import write_scratch
from unfringe.methods.radio.calibration import Calibration
from unfringe.methods.radio.outliers import outlier_weights
from unfringe.methods.radio.schedule import Schedule
from unfringe.model.result import Result
from unfringe.model.visibilities import Visibilities, VisibilityStream


def _calibration(result: Result) -> Calibration:
    """The inverse of the tables that `methods.radio.products` makes."""
    gains, baselines = result.tables.get("gains"), result.tables.get("baselines")
    scales = None if baselines is None else baselines["noise_scale"] ** 2
    if gains is not None:
        slots, bands, stations = (np.unique(gains[k]) for k in ("time", "frequency", "station"))
        values = gains["gain"].reshape(len(slots), len(bands), len(stations))
        return Calibration(Schedule(stations, slots, bands), 0, gains=values, scales=scales)
    if baselines is None:
        return Calibration(None, 0)
    stations = np.union1d(baselines["first"], baselines["second"])
    return Calibration(Schedule(stations, np.zeros(1), np.zeros(1)), 0, scales=scales)


def _mended(result: Result, calibration: Calibration, data: Visibilities) -> Visibilities:
    values, weight = calibration.apply(data)
    if "outliers" in result.parameters:
        model = predict(result, replace(data, observation=result.observation))
        assert model is not None
        squares, least = weight * np.abs(values - model.values) ** 2, result.parameters["variance"]
        trust = outlier_weights(data, calibration.schedule, squares, least)
        values = np.where(trust < 0.5, np.nan, values)
    if data.polarised is not None and data.polarised_weight is not None:
        factors = np.reshape(calibration.station_factors(data), (-1, 1))
        scaled = data.polarised_weight * (weight / data.weight)[:, None]
        data = replace(data, polarised=data.polarised / factors, polarised_weight=scaled)
    return replace(data, values=values, sigma=None if data.sigma is None else weight**-0.5)


def write_calibrated(result: Result, data: Visibilities | VisibilityStream, path: Path) -> None:
    """The data with the gains divided out, the noise scales applied, and the outliers flagged."""
    write_scratch(data, path, partial(_mended, result, _calibration(result)))
