"""From a radio fit to its `Result`: the maps, the sources, and the tables of what was mended."""

from functools import partial

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.maps import radio_maps
from unfringe.methods.outcome import conclude
from unfringe.methods.radio.calibration.gain_errors import station_pulls
from unfringe.methods.radio.calibration.spectra import spread_nodes
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.products.bootstrap import resample
from unfringe.methods.radio.products.catalogue import (
    catalogue_of,
    components_of,
    source_errors,
)
from unfringe.methods.radio.products.diagnosis import diagnose
from unfringe.methods.radio.tuned import Fit
from unfringe.model.job import Job
from unfringe.model.result import Beam, Result, Table, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.operators.beam import beam_of_baselines, fit_beam, restore, restore_sources
from unfringe.operators.points import FLUX, Stamps

#: The index is blanked where its error is above this, or the emission under this many deviations.
_VAGUE, _FAINT = 0.3, 5.0


def fitted_beam(term: DataTerm) -> Beam:
    """The main lobe; or its curvature, if it is too narrow or rides on a pedestal.

    Baselines within one site of a VLBI array make such a pedestal.
    """
    plan, sample = term.plan, term.plan.summary.sample
    lengths = np.hypot(sample.u, sample.v)
    far = lengths >= shortest_useful(np.append(lengths, plan.summary.longest))
    weight = term.calibration.apply(sample)[1] * plan.imager.weights.of(sample)
    fitted = (
        fit_beam(term.sums.psf, plan.grid.pixel)
        if weight[~far].sum() < 0.1 * weight.sum()
        else None
    )
    return fitted or beam_of_baselines(sample.u, sample.v, weight * far + 1e-30 * weight.max())


def _maps(fit: Fit, found: Residuals, beam: Beam, noise: float) -> dict[str, Array]:
    mender, term, sky = fit.mender, fit.mender.term, fit.sky
    plan, grid = term.plan, term.plan.grid
    dirty, psf = (one.astype(float) / mender.raw[2] for one in mender.raw[:2])
    residual, calibration = found.image / term.total_weight, term.calibration
    if mender.rejecting or calibration.gains is not None or calibration.scales is not None:
        whole, psf = (
            sky.extended.copy(),
            term.sums.psf / np.float64(term.total_weight),
        )  # both as mended
        Stamps(sky.sources, grid.shape, plan.uv_max).add(whole, sky.sources[:, [FLUX]])
        dirty = term.moved(found, -whole).image / term.total_weight
    maps = radio_maps(grid, dirty, psf, residual, sky.extended, beam)
    maps["restored"] += restore_sources(sky.sources, grid, beam)
    if len(sky.sources):
        maps["extended"] = sky.extended
    if plan.beam is not None:
        maps["primary_beam"] = plan.beam
    if mender.errors is not None:
        error = spread_nodes(mender.errors, grid.shape)
        bright = restore(plan.apparent(sky.extended), grid, beam) > _FAINT * noise
        index = term.calibration.index + (0 if sky.indices is None else sky.indices)
        for name, values in (("index", index), ("index_error", error)):
            maps[name] = np.where(bright & (error < _VAGUE), values, np.nan)
        if sky.indices is not None:
            maps["index_model"] = np.asarray(index)
    return maps


def _tables(fit: Fit, found: Residuals) -> dict[str, Table]:
    calibration, tables = fit.mender.term.calibration, {}
    intervals, tally = calibration.intervals, found.tally
    if intervals and calibration.gains is not None:
        places = np.meshgrid(intervals.slots, intervals.bands, intervals.stations, indexing="ij")
        columns = zip(
            ("time", "frequency", "station", "gain"), (*places, calibration.gains), strict=True
        )
        tables["gains"] = {name: column.ravel() for name, column in columns}
    if tally and (tally.total or calibration.scales is not None):
        if intervals:
            first, second = intervals.stations[intervals.pairs]
            scales = (
                np.ones(len(first)) if calibration.scales is None else np.sqrt(calibration.scales)
            )
            tables["baselines"] = {
                "first": first,
                "second": second,
                "outliers": tally.baseline,
                "noise_scale": scales,
            }
            tables["outlier_times"] = {"time": intervals.slots, "outliers": tally.slot}
        if tally.channel.size:
            frequencies = fit.mender.term.plan.summary.frequencies
            tables["outlier_channels"] = {"frequency": frequencies, "outliers": tally.channel}
    return tables


def radio_result(fit: Fit, beam: Beam | None, job: Job) -> Result:
    """The exact residuals, and all that follows from them."""
    mender, term, sky = fit.mender, fit.mender.term, fit.sky
    plan, calibration, sample = term.plan, term.calibration, term.plan.summary.sample
    tallied = mender.rejecting or calibration.scales is not None
    found = fit.found if tallied == mender.rejecting else None
    found = found or term.residual(sky, tallied)
    beam, noise, spectra = (
        beam or fitted_beam(term),
        term.pixel_noise(found.misfit),
        mender.errors is not None,
    )
    # With no error bars to quote χ² against, the measured noise stands in for them.
    unit = term.variance if sample.sigma is None else 1.0
    parameters = diagnose(fit, found, unit, job) | ({"index": calibration.index} if spectra else {})
    pulls = station_pulls(term)
    errors = source_errors(sky, term, noise, pulls, spectra)
    components = components_of(sky, errors, plan.grid, spectra)
    values, weight = calibration.apply(sample)
    rows, colour = weight > 0, np.exp(calibration.index * calibration.log_frequency(sample))
    model, sigma = np.asarray(found.probe)[: len(sample)], np.sqrt(unit / np.where(rows, weight, 1))
    shown = (sample.u, sample.v, colour * values, colour * model, colour * sigma)
    frequency = plan.summary.frequency
    if job.settings.uncertainty and not fit.cycle:
        job.warn(
            "no_uncertainty",
            "This image is the closure method's; for its errors, add --method closure.",
            "good",
        )
    return conclude(
        job,
        plan.summary.observation,
        sky.image,
        partial(resample, fit.cycle, found, pulls) if fit.cycle else None,
        grid=plan.grid,
        chi2={"vis": found.chi2 / found.size / unit},
        converged=fit.converged,
        unit="Jy/pixel",
        wavelengths=np.array([LIGHT_SPEED / frequency]) if frequency else None,
        beam=beam,
        maps=_maps(fit, found, beam, noise),
        catalogue=catalogue_of(components, plan.summary.observation),
        components=components,
        parameters=parameters | {"noise": noise},
        tables=_tables(fit, found),
        fits={"vis": fit_table(*(column[rows] for column in shown))},
        history=fit.history / unit,
    )
