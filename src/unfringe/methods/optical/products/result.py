"""The closure method's solution as a `Result`, with what the user should know of it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.methods.optical.data.folds import folds_of
from unfringe.methods.optical.data.trust import judge, likelihood_of, total_flux
from unfringe.methods.optical.products.findings import (
    findings,
    spectra,
    tell_of_background,
    true_shares,
)
from unfringe.methods.optical.products.resampling import OTHER_PRIOR, Sampler, with_free_fluxes
from unfringe.methods.optical.search.companions import (
    Detection,
    detection_limits,
    tell_of_search,
    with_background,
)
from unfringe.methods.optical.search.epochs import follow_companion, nights_of, without_companions
from unfringe.methods.optical.search.held_out import FOLDS, Ladder, training
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.search.trials import CUT_OFF, TRIAL, rim_flux
from unfringe.methods.optical.sky.parametric import PIXELS, ParametricModel
from unfringe.methods.optical.sky.shapes import GOOD, Outline
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.model.component import Component
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result, Table
from unfringe.model.types import Array
from unfringe.model.units import MAS, format_angle
from unfringe.operators.beam import beam_of_baselines

_RAYLEIGH_JEANS = -4.0
#: Draws from the covariance of the components: their errors are then good to 7%.
_DRAWS = 100


class Imaged(NamedTuple):
    """A solution, and all that was found on the way.

    Attributes:
        scores: The left-out χ² per datum of each chromatic model that was tried.
        ladder: How well each weight of the prior predicts held-out data.
    """

    found: Solution
    detections: list[Detection]
    shapes: Outline
    scores: dict[str, float]
    ladder: Ladder | None = None


def whole_sky(data: OpticalData, found: Solution, points: bool = True) -> Array:
    """The pixels and the components inside the field, as parts of the total flux.

    With correlated fluxes they are in the unit of those. A cube follows the source's spectrum.
    """
    sky = found.sky
    waves = np.array(sky.parametric.wavelength) if sky.channels is None else sky.channels
    shares = true_shares(sky.parametric, waves)[..., None, None]
    image = shares[0] * found.image
    for one, share in zip(sky.parametric.sources[1:], shares[1:], strict=True):
        if one.kind != "background" and (points or one.size):
            image += share * one.draw(sky.grid)
    total = total_flux(data, found.problem.likelihood, found.problem.values(found.unknowns))
    if total is None or sky.channels is None:
        return image if total is None else image * total.mean()
    plane = sky.plane_of(data.wavelengths)
    return image * (np.bincount(plane, total) / np.maximum(np.bincount(plane), 1))[:, None, None]


def _warn(data: OpticalData, found: Solution, chi2: dict[str, float]) -> None:
    job, grid = found.problem.job, found.sky.grid
    remedy = (
        "The errors may be too small (--amplitude-floor, --phase-floor), or the source may "
        "change with time (--dates) or wavelength (--cube, --star)."
    )
    radio = "The source may vary, or the errors may not close."
    if not data.radio and max(chi2.values()) < 1:  # a smooth image may hide how small the noise is
        white = found.fit().noise.white
        chi2 = {kind: min(one, 2 * white) for kind, one in chi2.items()}
    warn_of_misfit(chi2, job, radio if data.radio else remedy, not data.radio)
    if data.radio:
        return
    if (rim := rim_flux(found)) > 1.5 * CUT_OFF:
        job.warn(
            "field_edge",
            f"{rim:.0%} of the flux lies at the edge of the field, so the source may be cut off. "
            f"Try --size {2 * max(grid.shape)} "
            f"--pixel {format_angle(grid.pixel).replace(' ', '')}.",
        )


def _warn_of_motion(state: Imaged) -> None:
    """An image of a companion that moves shows it once for each night, or not at all."""
    fit, job = state.shapes.fit, state.found.problem.job
    if fit is None or job.settings.companions is False or fit.likelihood.data.radio:
        return
    if len(nights := nights_of(fit.likelihood.data)) < 2:
        return
    fit = replace(fit, likelihood=likelihood_of(fit.likelihood.data, timed=True))
    found = follow_companion(fit, without_companions(fit.parametric), nights, job, False)
    if found and found[0].reduced < GOOD * max(state.found.misfit, found[0].noise.white, 1):
        job.warn(
            "moving_companion",
            "A companion moves from night to night, which one image cannot show. Use 'unfringe "
            "fit' for its astrometry, or image one night with --dates.",
        )


def _variants(found: Solution) -> list[ParametricModel]:
    """The components under a heavier and a lighter prior, and with each fold held out."""
    likelihood, start = found.problem.likelihood, with_free_fluxes(found)
    trials = [(found.weight * OTHER_PRIOR**power, likelihood) for power in (1, -1)]
    if folds := folds_of(likelihood, FOLDS, found.problem.job.settings.seed):
        weight = found.weight * (1 - 1 / FOLDS)
        trials += [(weight, training(likelihood, folds[0] == k)) for k in range(FOLDS)]
    return [
        start.descended("errors of the components", TRIAL, *one).sky.parametric for one in trials
    ]


def _measured(state: Imaged, flux: float, index: float) -> tuple[list[Component], dict[str, float]]:
    """The components and parameters: from the shapes if those fit, and else beside the pixels."""
    found, shapes, variants = state.found, state.shapes, []
    if len(found.sky.parametric.sources) == 1:
        return [], {}
    if shapes.fit and shapes.complete:  # all the data, where the outline had a sample
        fit = replace(shapes.fit, likelihood=found.problem.likelihood).solved(5)
    else:
        fit, variants = (
            with_free_fluxes(found).fit(),
            [] if found.problem.job.stopped else _variants(found),
        )
    draws = fit.draws(_DRAWS, np.random.default_rng(0))
    best, *draws = (one.changing(0, PIXELS) for one in (fit.parametric, *draws))
    return findings(best, [draws], flux, index, variants)


def _tell(state: Imaged, parameters: dict[str, float], index: float) -> None:
    """Record the choices that the solution shows."""
    sky, job, likelihood = state.found.sky, state.found.problem.job, state.found.problem.likelihood
    if "star_flux" in parameters:
        share = f"{parameters['star_flux']:.4f} at {sky.parametric.wavelength * 1e6:.4f} µm"
        job.choose("star's share", share, "fitted; it is in the central pixel")
        indices = f"star {index:g}, image {parameters['image_index']:.3f}"
        job.choose("spectral index", indices, "their difference is fitted; F_λ ∝ λ^index")
    tell_of_background(parameters, job)
    if not any(
        one.name == "pixel" and one.value == format_angle(sky.grid.pixel) for one in job.choices
    ):
        size = f"{sky.grid.shape[1]} × {sky.grid.shape[0]} ({format_angle(sky.grid.field)})"
        job.choose("pixel", format_angle(sky.grid.pixel), "coarser, so that the cube stays small")
        job.choose("size", size, "the same field in those pixels")
    if sky.channels is not None:
        whole = len(sky.channels) == len(likelihood.data.wavelengths)
        why = "binned; narrow --wavelengths to keep the full resolution"
        job.choose("channels", len(sky.channels), "those of the data" if whole else why)
    if sky.nodes > 1 or (state.detections and likelihood.bandwidth.any()):
        smeared = "modelled" if sky.nodes > 1 else "modelled for companions"
        why = (
            "from EFF_BAND" if sky.parametric.smearing else "sharp fringes fit better, or as asked"
        )
        job.choose("smearing", smeared if sky.parametric.smearing else "none", why)


def _maps(found: Solution, components: list[Component]) -> dict[str, Array]:
    sky, maps = found.sky, {}
    if any(one.kind == "point" for one in components):
        maps["extended"] = whole_sky(found.problem.likelihood.data, found, points=False)
    if sky.parametric.find("star") is not None:
        middle = np.array(sky.parametric.wavelength)
        maps["envelope"] = found.image * true_shares(sky.parametric, middle)[0]
    if sky.support and sky.disc is not None:
        inside = sky.support._replace(size=sky.support.size - sky.grid.pixel).draw(sky.grid) > 0
        maps["contrast"] = np.where(inside, found.image / (sky.disc + 1e-300), np.nan)
    return maps


def _limits(state: Imaged) -> Table:
    """Where shapes fit, they say better than a frozen image what could hide a companion."""
    shapes, found = state.shapes, state.found
    assert shapes.fit is not None
    simple = shapes.fit.reduced < 1.3 * max(found.misfit, 1)
    simple &= shapes.detections == tuple(state.detections)
    return detection_limits(with_background(shapes.fit if simple else found.fit()))


def closure_result(state: Imaged) -> Result:
    """The result, with its errors and its warnings."""
    found, job, likelihood = state.found, state.found.problem.job, state.found.problem.likelihood
    sky, data, values = found.sky, likelihood.data, found.fit().values
    index = _RAYLEIGH_JEANS if job.settings.star_index is None else job.settings.star_index
    (chi2, fits), total = judge(data, likelihood, values), total_flux(data, likelihood, values)
    components, parameters = _measured(state, 1.0 if total is None else float(total.mean()), index)
    parameters |= {f"left_out_chi2_{name}": value for name, value in state.scores.items()}
    parameters |= {"held_out_chi2": state.ladder.best.score} if state.ladder else {}
    parameters |= {"support_diameter_mas": float(sky.support.size / MAS)} if sky.support else {}
    tables = spectra(sky.parametric, data.wavelengths, total)
    _tell(state, parameters, index)
    if state.shapes.fit and job.settings.companions is not False and not job.stopped:
        tables["limits"] = _limits(state)
        components = tell_of_search(components, state.detections, tables["limits"], job, sky.grid)
        _warn_of_motion(state)
    _warn(data, found, chi2)
    return conclude(
        job,
        data.observation,
        whole_sky(data, found),
        Sampler(found, partial(whole_sky, data)),
        grid=sky.grid,
        chi2=chi2,
        converged=found.converged,
        unit="Jy/pixel" if data.radio else "",
        wavelengths=np.array([sky.parametric.wavelength]) if sky.channels is None else sky.channels,
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps=_maps(found, components),
        fits=fits,
        history=np.array(found.history),
        components=tuple(components),
        parameters=parameters,
        tables=tables,
    )
