"""The closure method's solution as a `Result`, with what the user should know of it."""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.optical.data.trust import judge, total_flux
from unfringe.methods.optical.products.findings import (
    findings,
    spectra,
    tell_of_background,
    true_shares,
)
from unfringe.methods.optical.products.resampling import resample
from unfringe.methods.optical.search.companions import (
    Detection,
    detection_limits,
    tell_of_search,
    with_background,
)
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.search.trials import CUT_OFF, rim_flux
from unfringe.methods.optical.sky.parametric import PIXELS
from unfringe.methods.optical.sky.shapes import Outline
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import format_angle
from unfringe.operators.beam import beam_of_baselines

_RAYLEIGH_JEANS = -4.0
#: Draws from the covariance of the components: their errors are then good to 7%.
_DRAWS = 100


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


def verdict(
    data: OpticalData,
    found: Solution,
    detections: list[Detection],
    shapes: Outline,
    left_out: dict[str, float],
) -> Result:
    """The result, from the solution and all that was found on the way."""
    sky, job, fit = found.sky, found.problem.job, found.fit()
    parametric, likelihood, asked = sky.parametric, fit.likelihood, job.settings.star_index
    middle, index = np.array(parametric.wavelength), _RAYLEIGH_JEANS if asked is None else asked
    chi2, fits = judge(data, likelihood, fit.values)
    total = total_flux(data, likelihood, fit.values)
    flux = 1.0 if total is None else float(total.mean())
    first, *others = parametric.sources
    measured = fit.of(parametric.having(first, *(one.freeing("flux") for one in others)))
    if shapes.fit and shapes.complete:  # all the data, where the outline had a sample
        measured = replace(shapes.fit, likelihood=likelihood).solved(5)
    draws = measured.draws(_DRAWS, np.random.default_rng(0)) if len(parametric.sources) > 1 else []
    best, *draws = (one.changing(0, PIXELS) for one in (measured.parametric, *draws))
    components, parameters = findings(best, [draws] * bool(draws), flux, index)
    parameters |= {f"left_out_chi2_{name}": value for name, value in left_out.items()}
    tables, maps = spectra(parametric, data.wavelengths, total), {}
    if any(one.kind == "point" for one in components):
        maps["extended"] = whole_sky(data, found, points=False)
    if "star_flux" in parameters:
        maps["envelope"] = found.image * true_shares(parametric, middle)[0]
        share = f"{parameters['star_flux']:.4f} at {parametric.wavelength * 1e6:.4f} µm"
        job.choose("star's share", share, "fitted; it is in the central pixel")
        indices = f"star {index:g}, image {parameters['image_index']:.3f}"
        job.choose("spectral index", indices, "their difference is fitted; F_λ ∝ λ^index")
    tell_of_background(parameters, job)
    if sky.channels is not None:
        whole = len(sky.channels) == len(data.wavelengths)
        why = "binned; narrow --wavelengths to keep the full resolution"
        job.choose("channels", len(sky.channels), "those of the data" if whole else why)
    if shapes.fit and job.settings.companions is not False and not job.stopped:
        # Where shapes fit, they say better than a frozen image what could hide a companion.
        simple = shapes.fit.reduced < 1.3 * max(found.misfit, 1) and shapes.detections == tuple(
            detections
        )
        tables["limits"] = detection_limits(with_background(shapes.fit if simple else fit))
        components = tell_of_search(components, detections, tables["limits"], job, sky.grid)
    if sky.nodes > 1 or (detections and likelihood.bandwidth.any()):
        smeared = "modelled" if sky.nodes > 1 else "modelled for companions"
        why = "from EFF_BAND" if parametric.smeared else "sharp fringes fit better, or as asked"
        job.choose("smearing", smeared if parametric.smeared else "none", why)
    _warn(data, found, chi2)
    return conclude(
        job,
        data.observation,
        whole_sky(data, found),
        partial(resample, found, partial(whole_sky, data)),
        grid=sky.grid,
        chi2=chi2,
        converged=found.converged,
        unit="Jy/pixel" if data.radio else "",
        wavelengths=middle[None] if sky.channels is None else sky.channels,
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps=maps,
        fits=fits,
        history=np.array(found.history),
        components=tuple(components),
        parameters=parameters,
        tables=tables,
    )
