"""From a radio fit to its `Result`: the maps, the sources, and the tables."""

from dataclasses import replace

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.outcome import conclude
from unfringe.methods.radio.calibration.gain_errors import station_pulls
from unfringe.methods.radio.calibration.left_errors import LeftErrors
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.products.catalogue import (
    catalogue_of,
    components_of,
    source_errors,
)
from unfringe.methods.radio.products.diagnosis import diagnose
from unfringe.methods.radio.products.samples import Sampler, restored_error
from unfringe.methods.radio.products.skirt import skirt_of
from unfringe.methods.radio.products.stokes import linear_maps
from unfringe.methods.radio.products.stored import equation_tables
from unfringe.methods.radio.sky.model import padded
from unfringe.methods.radio.sky.nodes import spread_nodes
from unfringe.methods.radio.sky.variations import variation_tables, with_means
from unfringe.methods.radio.state import RadioState
from unfringe.model.brightness import corrected
from unfringe.model.job import Job
from unfringe.model.result import Beam, Result, Table, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.operators.beam import beam_of_baselines, fit_beam, restore, restore_sources
from unfringe.operators.points import FLUX, Stamps

#: The index is blanked where its error is above this, or the emission under this many deviations.
_VAGUE, _FAINT = 0.3, 5.0
#: Q, U or V may fit this many times worse than I before a warning.
_POOR = 2.0


def fitted_beam(term: DataSum) -> Beam:
    """The main lobe; or its curvature, if it is too narrow or rides on a pedestal.

    Baselines within one site of a VLBI array make such a pedestal.
    """
    plan, sample = term.plan, term.plan.summary.sample
    lengths = np.hypot(sample.u, sample.v)
    far = lengths >= shortest_useful(np.append(lengths, plan.summary.longest))
    weight = term.equation.correct(sample)[1] * plan.density_factors(sample)
    fitted = (
        fit_beam(term.sums.psf, plan.grid.pixel)
        if weight[~far].sum() < 0.1 * weight.sum()
        else None
    )
    return fitted or beam_of_baselines(sample.u, sample.v, weight * far + 1e-30 * weight.max())


def _images(state: RadioState, found: Residuals, beam: Beam) -> dict[str, Array]:
    """Those that every Stokes parameter has. The restored one is as the array sees the sky."""
    term, sky, equation = state.term, state.sky, state.equation
    grid, weight = term.plan.grid, term.sums.weight
    dirty, psf = (one.astype(float) / term.raw.weight for one in (term.raw.dirty, term.raw.psf))
    if equation.flagging or equation.chain or equation.scales is not None:  # both as corrected
        whole, psf = sky.extended.copy(), term.sums.psf / np.float64(weight)
        Stamps(sky.sources, grid.shape, term.plan.uv_max).add(whole, sky.sources[:, [FLUX]])
        dirty = term.moved(found, -whole).image / weight
    model = restore(sky.extended, grid, beam) + restore_sources(sky.sources, grid, beam)
    residual = found.image / weight
    made = {
        "dirty": dirty,
        "psf": psf,
        "residual": residual,
        "restored": term.apparent(model) + residual,
    }
    return made | ({"extended": sky.extended} if len(sky.sources) else {})


def _without_rim(state: RadioState, maps: dict[str, Array], beam: Beam, noise: float) -> dict:
    """The restored image and the residual with any skirt in their model, and that skirt."""
    (state, found), term = state.measured(), state.term
    if (skirt := skirt_of(term, state.sky.extended, maps["residual"], noise)) is None:
        return {}
    residual = term.moved(found, skirt).image / term.sums.weight
    model = (
        maps["restored"] - maps["residual"] + term.apparent(restore(skirt, term.plan.grid, beam))
    )
    return {"residual": residual, "restored": model + residual, "skirt": skirt}


def _maps(states: dict[str, RadioState], beam: Beam, noise: float, job: Job) -> dict[str, Array]:
    state, (maps, *others) = (
        states["I"],
        (_images(*one.measured(), beam) for one in states.values()),
    )
    term, sky, grid = state.term, state.sky, state.term.plan.grid
    asked = job.settings
    # A bound or the paper's problem has no cost of flux, and a user's mask is meant to cut.
    if not (asked.noise_bound or asked.solver == "paper" or asked.mask):
        maps |= _without_rim(state, maps, beam, noise)
    for name in maps.keys() - {"psf", "skirt"} if others else ():
        maps[name] = np.stack([one[name] for one in (maps, *others)])
    if term.beam is not None:
        maps["sensitivity" if term.plan.summary.observation.pointings else "primary_beam"] = (
            term.beam
        )
        maps["noise"] = corrected(np.array(noise), term.beam)
    if "errors" in state.records:
        solved = tuple(state.records.get("window", grid.shape))
        error = padded(spread_nodes(state.records["errors"], solved), grid.shape, np.inf)
        bright = restore(term.apparent(sky.extended), grid, beam) > _FAINT * noise
        index = state.equation.index + (0 if sky.indices is None else sky.indices)
        for name, values in (("index", index), ("index_error", error)):
            maps[name] = np.where(bright & (error < _VAGUE), values, np.nan)
        if sky.indices is not None:
            maps["index_model"] = np.asarray(index)
    return maps


def _polarised(states: dict[str, RadioState], unit: float, job: Job) -> tuple[dict, dict]:
    """χ² and the noise of the further Stokes parameters."""
    chi2, noise = {}, {}
    for name, state in states.items():
        found, letter = state.measured()[1], name.lower()
        chi2[f"vis_{letter}"] = misfit = found.chi2 / found.size / unit
        noise[f"noise_{letter}"] = state.term.pixel_noise(found.misfit)
        if misfit * unit > _POOR * state.equation.variance and not job.stopped:
            job.warn(
                "poor_polarised_fit",
                f"Stokes {name} fits far worse than I: χ² per datum is {misfit:.3g}. Usual causes "
                "are leakage, an uncorrected parallactic angle, Faraday rotation across the band "
                "(use --cube), and polarised emission whose total intensity is resolved out.",
            )
    return chi2, noise


def _shown(state: RadioState, found: Residuals, unit: float) -> Table:
    """The sample of the data beside the model, with the mean spectrum put back."""
    equation, sample = state.equation, state.term.plan.summary.sample
    values, weight = equation.correct(sample)
    rows, colour = weight > 0, np.exp(equation.index * equation.log_frequency(sample))
    model, sigma = np.asarray(found.probe)[: len(sample)], np.sqrt(unit / np.where(rows, weight, 1))
    shown = sample.u, sample.v, colour * values, colour * model, colour * sigma
    return fit_table(*(column[rows] for column in shown))


def radio_result(
    fit: Fit, others: dict[str, RadioState], beam: Beam | None, job: Job, whole: RadioState
) -> Result:
    """All that follows from the fit of Stokes I and the states of the other parameters.

    `whole` also has the data that are not visibilities, which re-noised solves need.
    """
    state, found = with_means(fit.state.measured()[0]).measured()
    term, sky, equation, summary = state.term, state.sky, state.equation, state.term.plan.summary
    if np.ndim(found.probe) == 0 or (equation.scales is not None and not found.tally):
        found = term.residuals(sky, Request(equation, equation.scales is not None))
    states = {"I": (state := replace(state, found=found))} | others
    beam, left = beam or fitted_beam(term), LeftErrors.of(term, found)
    noise = float(np.hypot(term.pixel_noise(found.misfit), left.noise if left else 0))
    # With no error bars to quote χ² against, the measured noise stands in for them.
    unit, spectra = (
        equation.variance if summary.sample.sigma is None else 1.0,
        "errors" in state.records,
    )
    parameters = diagnose(fit, found, unit, job) | ({"index": equation.index} if spectra else {})
    parameters |= {"noise": noise} | ({} if term.beam is None else {"flat_noise": 1.0})
    chi2, noises = _polarised(others, unit, job)
    pulls, skies = station_pulls(term), {name: one.sky for name, one in states.items()}
    pulls = np.vstack([pulls, [left.variances.phase, 0, 0]]) if left else pulls  # lost coherence
    errors = source_errors(sky, term, noise, pulls, spectra)
    components = components_of(skies, errors, term.plan, spectra)
    sampler = None
    if fit.minor and not job.stopped:
        fit = replace(fit, state=whole if whole.term.plan.others else state)
        sampler = Sampler.of(fit, left, pulls, found.image / term.sums.weight, noise, job)
    order = np.argsort(-sky.sources[:, FLUX], kind="stable")
    if job.settings.uncertainty and not (fit.minor or job.settings.cube):
        job.warn(
            "no_uncertainty",
            "This image is the closure method's; for its errors, add --method closure.",
            "good",
        )
    result = conclude(
        job,
        summary.observation,
        sky.image,
        sampler,
        # An image that had no trials took so little time that the solves would dwarf it.
        mirrored=fit.evidence is None,
        grid=term.plan.grid,
        chi2={"vis": found.chi2 / found.size / unit} | chi2,
        converged=fit.converged,
        unit="Jy/pixel",
        wavelengths=np.array([LIGHT_SPEED / summary.frequency]) if summary.frequency else None,
        beam=beam,
        maps=_maps(states, beam, noise, job),
        catalogue=catalogue_of(components, summary.observation),
        components=components,
        parameters=parameters | noises,
        tables=equation_tables(equation, found.tally, summary.frequencies)
        | variation_tables(sky, order, term.plan.uv_max),
        fits={"vis": _shown(state, found, unit)},
        history=fit.history / unit,
    )
    if sampler and result.samples is not None:
        sight = sampler.sight._replace(gain=1.0 if term.beam is None else term.beam)
        result.maps["restored_error"] = restored_error(result.samples, term.plan.grid, beam, sight)
    if not others:
        return result
    result = replace(
        result, image=np.stack([one.image for one in skies.values()]), stokes="".join(skies)
    )
    return replace(result, maps=result.maps | linear_maps(result))
