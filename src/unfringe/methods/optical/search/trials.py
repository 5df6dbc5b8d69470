"""Parts that an image gains only if the data ask for them: field, background, points, smearing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.methods.optical.data.trust import has_our_sign, likelihood_of
from unfringe.methods.optical.search.companions import (
    THRESHOLD,
    Detection,
    best_companion,
    with_background,
)
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import BACKGROUND, ParametricModel
from unfringe.methods.optical.sky.shapes import FAIR, HOPELESS, MOST_COMPANIONS, settle_smearing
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
#: χ² per datum at which nothing more is wanted.
GOOD = 1.3


def _better(trial: Solution, found: Solution, part: float = _GAIN) -> bool:
    """Whether χ² fell by this part, and by 5σ for one unknown."""
    gain = found.misfit - trial.misfit
    return gain > max(part, 25 / found.problem.likelihood.count) * found.misfit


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
    if asked is False or parametric.find("background") is not None:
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


def try_companions(found: Solution, detections: list[Detection]) -> Solution:
    """Search the residuals of the image for points; the significant ones join `detections`."""
    job = found.problem.job
    while job.settings.companions is not False and len(detections) < MOST_COMPANIONS:
        if job.stopped:
            break
        fit = found.fit()
        fit = fit if job.settings.background is False else with_background(fit)
        best = best_companion(fit, 0, HOPELESS, bright=False)
        if best is None or best.significance < THRESHOLD:
            break
        parametric = settle_smearing(best.fit, job.settings.smearing).parametric
        point = parametric.sources[-1]
        grid = found.sky.grid
        if (found.image * point.draw(grid)).sum() > 0.03 * found.image.max():
            break  # a bright part of the image, which the prior has blurred
        start, point = _centred(found, point)
        parametric = replace(start.sky.parametric.adding(point), smeared=parametric.smeared)
        trial = _with(start, parametric, "adding a companion")
        if trial.misfit > max(FAIR, found.misfit / 2):
            break  # something else is wrong, and a point only hides some of it
        found = trial
        detections.append(best)
    return found


def try_smearing(found: Solution) -> Solution:
    """Smear the pixels too, if that changes the model by more than a small part of the errors."""
    sky, likelihood, job = found.sky, found.problem.likelihood, found.problem.job
    blur = (np.hypot(*likelihood.points[:2]) * likelihood.bandwidth).max()
    if not (sky.parametric.smeared and blur):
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


def try_differential(data: OpticalData, found: Solution) -> Solution:
    """Bring in the differential phases that were held back, unless they have the other sign."""
    if "visdphi" in found.problem.likelihood.rows or "visdphi" not in data.observables:
        return found
    trial = found.on(found.sky, likelihood_of(data))
    if has_our_sign(
        trial.problem.likelihood, trial.problem.values(trial.unknowns), trial.problem.job
    ):
        return trial.descended("adding differential phases", TRIAL)
    return found
