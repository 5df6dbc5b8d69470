"""A parametric fit as a `Result`: its errors, its picture, and what the user should know of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.methods.optical.data.trust import judge, total_flux
from unfringe.methods.optical.products.epochs import (
    astrometry,
    orbit_track,
    shape_table,
    warn_of_nights,
    warn_of_orbit,
)
from unfringe.methods.optical.products.findings import (
    findings,
    name_of,
    spectra,
    tell_of_background,
    true_shares,
)
from unfringe.methods.optical.search.companions import (
    THRESHOLD,
    detection_limits,
    tell_of_search,
    with_background,
)
from unfringe.methods.optical.search.epochs import Night
from unfringe.methods.optical.search.models import Model, is_companion
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.methods.optical.sky.shapes import FAIR
from unfringe.methods.outcome import conclude
from unfringe.methods.parallel import in_pool
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result, Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.kepler import Orbit

_MOST_PIXELS = 512
#: Draws from the covariance: the errors are then good to 4%.
_DRAWS = 400


class Motion(NamedTuple):
    """What was fitted night by night.

    Attributes:
        nightly: The fit with a companion on each of the `nights`.
        rival: A second orbit that fits as well.
        shapes: Or, with no companion, each night's own fit.
    """

    nights: Sequence[Night] = ()
    nightly: Fit | None = None
    rival: Orbit | None = None
    shapes: Sequence[tuple[Night, Fit]] = ()


def _groups(data: OpticalData) -> Array:
    """For each datum, the number of its baseline or triangle at its time."""
    keys = [
        np.column_stack([np.nan_to_num(o.time), np.abs(o.u + 1j * o.v).sum(axis=1) * o.wavelength])
        for o in data.observables.values()
    ]
    rounded = np.round(np.concatenate(keys) * [1e5, 1e3])
    return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()


def _again(fit: Fit, groups: Array, generator: np.random.Generator) -> ParametricModel:
    count = groups.max() + 1
    times = np.bincount(generator.integers(count, size=count), minlength=count)[groups]
    weighted = fit.likelihood.altered(fit.likelihood.weight * times)
    return replace(fit, likelihood=weighted).solved(8).parametric


def _scatters(fit: Fit, resamples: int, job: Job) -> list[list[ParametricModel]]:
    """Models scattered by the covariance, and by the bootstrap if there is one."""
    generator, samples = np.random.default_rng(job.settings.seed), []
    groups = _groups(fit.likelihood.data)
    for one in in_pool(job.threads, partial(_again, fit, groups), generator.spawn(resamples)):
        samples.append(one)
        job.report("bootstrap", len(samples) / resamples)
        if job.stopped:
            break
    why = "with the errors that the residuals show spectra and nights to share"
    if len(samples) < 2:
        job.choose("error bars", "from the covariance", why)
        return [fit.draws(_DRAWS, generator)]
    how = f"{len(samples)} resamples of {groups.max() + 1} baselines and triangles at their times"
    job.choose("error bars", how, f"or, if greater, the covariance {why}")
    return [fit.draws(_DRAWS, generator), samples]


def _picture(model: ParametricModel, total: float) -> tuple[Grid, Array, Array]:
    """A grid that holds every source, the model on it, and the model without its points."""
    reach = max(
        max(abs(one.east), abs(one.north))
        + one.size * (1.5 if one.kind == "gaussian" else 0.6)
        + 1.5 * one.width
        for one in model.sources
    )
    field = max(2.3 * reach, 6 * model.fringe)
    side = int(np.clip(32 * np.ceil(field / model.fringe / 4), 128, _MOST_PIXELS))
    grid = Grid((side, side), float(f"{field / side:.3g}"))
    whole, extended = np.zeros((2, side, side))
    shares = true_shares(model, np.array(model.wavelength))
    for one, share in zip(model.sources, shares, strict=True):
        if one.kind != "background":
            whole += (image := total * share * one.draw(grid))
            extended += image * (one.kind != "point")
    return grid, whole, extended


def _named(model: ParametricModel) -> str:
    return " + ".join(map(name_of, model.sources))


def _warn_of_rivals(model: Model, job: Job) -> None:
    """Single shapes that fit alike differ only in what their size means."""
    if not model.alike:
        return
    sized = [(_named(f.parametric), max(one.size for one in f.sources) / MAS) for f in model.alike]
    listed = ", ".join(f"{name} ({size:.3g} mas)" for name, size in sized)
    paired = any(is_companion(one) for fit in model.alike for one in fit.sources[1:])
    job.warn(
        "ambiguous_shape",
        f"The data cannot tell this {_named(model.fit.parametric)} from: {listed}. The size "
        "depends on the shape, so name the one that you expect with --model.",
        "doubtful" if paired else "good",
    )


def _warn(model: Model, chi2: dict[str, float], job: Job) -> None:
    if poor := ", ".join(f"{value:.3g} for {kind}" for kind, value in chi2.items() if value > FAIR):
        job.warn(
            "poor_fit",
            f"The model does not fit within the error bars: χ² per datum is {poor}. The stated "
            "errors of the parameters allow for that. Try another --model, or make an image.",
        )
    for found in model.detections:
        if found.significance < THRESHOLD:
            job.warn(
                "no_companion",
                f"The companion is not detected: {found.significance:.1f}σ, allowing for the "
                "search and for a smooth source. Its place and flux may be those of the noise.",
            )
    for k, limit in model.fit.parametric.binding():
        if abs(model.fit.sources[k].value_of(limit.name)) > 1e-20:  # zero is a natural end
            job.warn(
                "at_bound",
                f"The {limit.name.replace('_', ' ')} of the {name_of(model.fit.sources[k])} ends "
                "on its bound, so the data prefer a value outside it. Widen --bounds.",
            )
    _warn_of_rivals(model, job)


def _nightly_tables(
    fit: Fit, motion: Motion, scatters: list[list[ParametricModel]], job: Job
) -> dict[str, Table]:
    if motion.shapes:
        return {"epochs": shape_table(motion.shapes)}
    if not (nightly := motion.nightly):
        return {}
    why = "as asked, or because they disagree; the picture and the headline are of the first"
    job.choose("epochs", f"{len(motion.nights)} nights", why)
    if nightly is fit:
        warn_of_nights(motion.nights, job)
        return {"epochs": astrometry(fit.parametric, motion.nights, scatters)}
    warn_of_orbit(fit, nightly, motion.rival, scatters[0], job)
    draws = nightly.draws(_DRAWS, np.random.default_rng(job.settings.seed))
    epochs = astrometry(nightly.parametric, motion.nights, [draws])
    return orbit_track(fit, epochs)


def fit_result(model: Model, motion: Motion, why: str, resamples: int, job: Job) -> Result:
    """The result of a fit to all the data. A sky that changes is shown on its first night."""
    fit, likelihood, data = model.fit, model.fit.likelihood, model.fit.likelihood.data
    date = motion.nights[0].date if motion.nights else 0.0
    shown = fit.parametric.on(date)
    job.choose("model", _named(shown), why)
    scatters, total = _scatters(fit, resamples, job), total_flux(data, likelihood, fit.values)
    flux = 1.0 if total is None else float(total.mean())
    components, parameters = findings(shown, [[m.on(date) for m in s] for s in scatters], flux)
    tell_of_background(parameters, job)
    grid, image, extended = _picture(shown, flux)
    tables = spectra(shown, data.wavelengths, total) | _nightly_tables(fit, motion, scatters, job)
    tables["limits"] = detection_limits(with_background(fit))
    detections = list(model.detections)
    if found := [night.found for night in motion.nights if night.found]:
        clearest = max(one.significance for one in found)
        moving = max(k for k, one in enumerate(shown.sources) if is_companion(one))
        place = fit.of(replace(shown, sources=shown.sources[: moving + 1]))
        detections = [found[0]._replace(fit=place, significance=clearest, rival=None)]
        parameters["mjd"] = date
    components = tell_of_search(components, detections, tables["limits"], job, grid)
    if detections:
        parameters["significance"] = detections[0].significance
    if shown.smearing not in (0, 1):
        why = "the fringes fade faster than EFF_BAND says"
        job.choose("smearing", f"over {shown.smearing:.2g} times EFF_BAND", why)
    chi2, fits = judge(data, likelihood, fit.values)
    _warn(model._replace(detections=tuple(detections)), chi2, job)
    return conclude(
        job,
        data.observation,
        image,
        grid=grid,
        chi2=chi2,
        converged=fit.solved(3).chi2 > (1 - 1e-3) * fit.chi2,
        wavelengths=np.array([shown.wavelength]),
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps={"extended": extended} if extended.any() and (extended != image).any() else {},
        fits=fits,
        history=np.array([fit.reduced]),
        components=tuple(components),
        parameters=parameters,
        tables=tables,
    )
