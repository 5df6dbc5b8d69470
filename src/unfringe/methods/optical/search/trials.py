"""Parts that an image gains only if the data ask for them: field, background, points, smearing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.methods.optical.data.agreement import with_sound_differential
from unfringe.methods.optical.data.trust import likelihood_of
from unfringe.methods.optical.search.companions import (
    Detection,
    best_companion,
    with_background,
)
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import BACKGROUND, ParametricModel
from unfringe.methods.optical.sky.shapes import (
    FAIR,
    GOOD,
    HOPELESS,
    MOST_COMPANIONS,
    settle_smearing,
)
from unfringe.model.grid import Grid
from unfringe.model.optical import OpticalData
from unfringe.model.units import format_angle
from unfringe.operators.components import Source
from unfringe.operators.resample import shift
from unfringe.operators.smearing import nodes_for

#: The effort of the descent that tries a part.
TRIAL = 0.5
#: The part of χ² that a further part must remove; more iterations alone can remove half as much.
_GAIN = 0.15
#: A gain in χ² of 5σ for one unknown.
_CLEAR = 25.0
#: The outer tenth of the field on each side, and the part of the flux there that is suspect.
_RIM, CUT_OFF = 0.1, 0.02
#: One widening, the most of them, and the most pixels on a side that they lead to.
_WIDER, _MOST_WIDENINGS, _WIDEST = 1.6, 3, 192
#: With fewer spectra than this, a wider field only fits their errors.
_FEWEST_RECORDS = 30
#: No calibration is worse than this; a higher V(0) stands in for some other fault.
_HIGHEST_V0 = 1.3
#: A change of the model, in σ² per datum, that is too small to be worth its time.
_NEGLIGIBLE = 0.1


def _better(trial: Solution, found: Solution, part: float = _GAIN) -> bool:
    """Whether χ² fell by this part, and by 5σ for one unknown."""
    gain = found.misfit - trial.misfit
    return gain > max(part, _CLEAR / found.problem.likelihood.count) * found.misfit


def _with(found: Solution, parametric: ParametricModel, stage: str) -> Solution:
    return found.on(replace(found.sky, parametric=parametric)).descended(stage, TRIAL)


def rim_flux(found: Solution) -> float:
    """The part of the flux that lies near the edge of the field."""
    rows, columns = (max(int(_RIM * side), 1) for side in found.sky.grid.shape)
    return float(1 - found.image[..., rows:-rows, columns:-columns].sum() / found.image.sum())


def try_wider(found: Solution) -> Solution:
    """Widen a field whose edge has flux, or in which nothing fits, for as long as that helps."""
    job = found.problem.job
    sparse = len(np.unique(found.problem.likelihood.record)) < _FEWEST_RECORDS
    for _ in range(0 if job.shape or sparse else _MOST_WIDENINGS):
        sky, rim = found.sky, rim_flux(found)
        side = min(16 * int(np.ceil(_WIDER * sky.grid.shape[0] / 16)), 128)
        pixel = job.pixel or min(_WIDER * sky.grid.field / side, sky.fringe / 2.5)
        pixel = float(f"{max(pixel, sky.grid.pixel):.4g}")
        side = min(16 * int(np.ceil(0.99 * _WIDER * sky.grid.field / pixel / 16)), _WIDEST)
        if (rim < CUT_OFF and found.misfit < 2) or side * pixel < 1.1 * sky.grid.field:
            break
        found = found.descended("trying a wider field", TRIAL)
        trial = found.on(replace(found.sky, grid=Grid((side, side), pixel)))
        trial = trial.descended("trying a wider field", 2 * TRIAL)
        freed = rim > 2 * CUT_OFF and rim_flux(trial) < rim / 2 and trial.misfit < found.misfit
        if job.stopped or not (freed or _better(trial, found, _GAIN * (1 + (rim < CUT_OFF)))):
            break
        found, field = trial, f"{side} × {side} ({format_angle(side * pixel)})"
        job.choose("size", field, "widened, as the source needs more room")
        if not job.pixel:
            sampling = f"{sky.fringe / pixel:.2g} pixels across the finest fringe"
            job.choose("pixel", format_angle(pixel), sampling)
    return found


def try_background(found: Solution, afresh: Callable[[SkyModel], Solution]) -> Solution:
    """Free V(0), which a background lowers and a faulty calibration may raise.

    Args:
        afresh: Searches for the image of a sky model from new starts.
    """
    job, parametric = found.problem.job, found.sky.parametric
    asked = job.settings.background
    if asked is False or parametric.find("background") is not None or job.stopped:
        return found
    if not asked and (found.misfit < 1 or "corrflux" in found.problem.likelihood.rows):
        return found
    found = found.descended("trying a background", TRIAL)
    parametric = found.sky.parametric
    trial = _with(found, parametric.adding(BACKGROUND), "trying a background")
    *others, background = trial.sky.parametric.sources
    # A raised V(0) also buys freedom from positivity, which fits noise; so it must do far more.
    earned = background.flux > 0 or (found.misfit > GOOD and trial.misfit < 0.4 * found.misfit)
    earned &= background.flux > 1 / _HIGHEST_V0 - 1
    if not (asked or (earned and _better(trial, found))):
        return found
    if background.flux > 0 and np.ptp(found.problem.likelihood.wavelength):
        chromatic = parametric.having(*others, background.freeing("index"))
        return _with(trial, chromatic, "trying a background")
    if background.flux > 0:
        return trial
    # The image has shrunk to meet V² above one, and may be trapped so. V(0) is then held, or a
    # heavier prior would raise it further, to pay for a smooth halo.
    again = afresh(trial.sky).descended("trying a background", TRIAL)
    trial = min(trial, again, key=lambda one: one.misfit)
    *others, background = trial.sky.parametric.sources
    return trial.on(
        replace(trial.sky, parametric=parametric.having(*others, background._replace(free=())))
    )


def _centred(found: Solution, point: Source) -> tuple[Solution, Source]:
    """Both moved so that the image's photocentre, from which points are placed, is the origin."""
    if found.problem.referenced:
        return found, point
    grid, image = found.sky.grid, found.image
    east, north = ((image * axis).sum() / image.sum() for axis in (grid.east, grid.north[:, None]))
    found = found.on(found.sky)
    moved = found.sky.pack(shift(image, -north / grid.pixel, east / grid.pixel), 1e-6)
    point = point._replace(east=point.east - east, north=point.north - north)
    return replace(found, unknowns=moved), point


def _outshone(found: Solution, point: Source) -> bool:
    """Whether the pixels round a point, short of the centre, hold more light than it does."""
    grid, fringe = found.sky.grid, found.sky.fringe
    radius = np.clip(point.value_of("separation") / 2, fringe / 2, fringe)
    near = np.hypot(grid.east - point.east, grid.north[:, None] - point.north) < radius
    return bool((found.image * near).sum() > point.flux * found.image.sum())


def without_details(found: Solution, detections: list[Detection]) -> Solution:
    """Less the companions, and their `detections`, that prove to be parts of the image."""
    places = [k for k, one in enumerate(found.sky.parametric.sources) if k and one.placed]
    for number, k in reversed(list(enumerate(places))):
        model = found.sky.parametric
        faded = model.sources[k].flux < detections[number].fit.sources[-1].flux / 2
        if _outshone(found, model.sources[k]) or (faded and "flux" in model.sources[k].free):
            del detections[number]
            found = _with(found, model.without(k), "trying fewer parts")
    return found


def try_without_background(found: Solution, afresh: Callable[[SkyModel], Solution]) -> Solution:
    """Drop a background that simple shapes needed, if the pixels do not."""
    k, stage = found.sky.parametric.find("background"), "trying fewer parts"
    if k is None or found.problem.job.settings.background or found.problem.job.stopped:
        return found
    found = found.descended(stage, TRIAL)
    trial = _with(found, found.sky.parametric.without(k), stage)
    trial = min(trial, afresh(trial.sky).descended(stage, TRIAL), key=lambda one: one.misfit)
    return found if _better(found, trial) else trial


def try_companions(found: Solution, detections: list[Detection]) -> Solution:
    """Search the residuals of the image for points; the significant ones join `detections`."""
    job = found.problem.job
    while job.settings.companions is not False and len(detections) < MOST_COMPANIONS:
        if job.stopped:
            break
        fit = found.fit()
        fit = fit if job.settings.background is False else with_background(fit)
        best = best_companion(fit, 0, HOPELESS, bright=False)
        if best is None or not best.believed:
            break
        parametric = settle_smearing(best.fit, job.settings.smearing).parametric
        point = parametric.sources[-1]
        grid = found.sky.grid
        if (found.image * point.draw(grid)).sum() > 0.03 * found.image.max() or _outshone(
            found, point
        ):
            break  # a bright part of the image, which the prior has blurred
        start, point = _centred(found, point)
        parametric = replace(start.sky.parametric.adding(point), smearing=parametric.smearing)
        trial = _with(start, parametric, "adding a companion")
        if trial.misfit > max(FAIR * trial.fit().noise.white, FAIR, found.misfit / 2):
            break  # something else is wrong, and a point only hides some of it
        if found.sky.support and trial.misfit > GOOD * max(trial.fit().noise.white, 1):
            break  # the point may stand for any light beyond the disc
        found = trial
        detections.append(best)
    return found


def try_smearing(found: Solution) -> Solution:
    """Smear the pixels too, if that changes the model by more than a small part of the errors."""
    sky, likelihood, job = found.sky, found.problem.likelihood, found.problem.job
    blur = (np.hypot(*likelihood.points[:2]) * likelihood.bandwidth).max()
    if not (sky.parametric.smearing and blur):
        return found
    trial = found.on(replace(sky, nodes=min(nodes_for(blur * sky.grid.field / 2), 6)))
    sharp, smeared = (
        likelihood.residuals(one.problem.values(one.unknowns)) for one in (found, trial)
    )
    if not job.settings.smearing and np.mean((sharp - smeared) ** 2) < _NEGLIGIBLE * max(
        found.misfit, 1
    ):
        return found
    trial = trial.descended("trying smearing", TRIAL)
    if job.settings.smearing:
        return trial
    found = found.descended("trying smearing", TRIAL)
    return found if found.misfit < 0.98 * trial.misfit else trial


def try_differential(data: OpticalData, found: Solution, final: bool) -> Solution:
    """Bring in the differential phases that were held back, unless they contradict the image."""
    if "visdphi" in found.problem.likelihood.rows or "visdphi" not in data.observables:
        return found
    trial = found.on(found.sky, likelihood_of(data))
    values = trial.problem.values(trial.unknowns)
    data = with_sound_differential(trial.problem.likelihood, values, trial.problem.job, final)
    if "visdphi" not in data.observables:
        return found
    return found.on(found.sky, likelihood_of(data)).descended("adding differential phases", TRIAL)
