"""`unfringe fit`: a sky of a few shapes, with errors by bootstrap."""

from dataclasses import replace

from unfringe.methods.optical.data.agreement import with_sound_differential, without_absolute
from unfringe.methods.optical.data.trust import (
    FEW_BASELINES,
    likelihood_of,
    prepared,
    spoiled_by_phases,
    thinned,
    without_differential,
)
from unfringe.methods.optical.lines.continuum import split_line
from unfringe.methods.optical.lines.photocentres import line_tables, measured_flux
from unfringe.methods.optical.products.fitted import Motion, fit_result
from unfringe.methods.optical.search.epochs import (
    Night,
    follow_companion,
    nightly_shapes,
    nights_of,
    without_companions,
)
from unfringe.methods.optical.search.models import Model, build, refined, released, words_of
from unfringe.methods.optical.search.orbits import fit_orbit, nightly_near
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.methods.optical.sky.shapes import FAIR, MOST_DATA, first_source, frame_of
from unfringe.methods.optical.sky.steering import Steering
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result


def _base(static: Fit, automatic: bool) -> ParametricModel:
    """The sky that a moving companion is sought beside. Motion can make any shape seem best."""
    base = without_companions(static.parametric)
    if automatic and static.reduced > FAIR and not base.limits:
        return first_source(base, static.likelihood, "disc").parametric
    return base


def _in_time(
    model: Model, nights: list[Night], words: tuple[str, ...], steering: Steering, job: Job
) -> tuple[Model, Motion]:
    """The model with a companion that moves, if that is asked for or the nights disagree."""
    static, paired = model.fit, bool(model.detections)
    asked = "orbit" in words or bool(steering.epochs and paired)
    wanted = steering.epochs is not False and len(nights) > 1 and (paired or not words)
    found = (asked or wanted) and follow_companion(
        static, _base(static, not words), nights, job, asked
    )
    if not found and "orbit" in words:
        raise UnfringeError(
            f"{static.likelihood.data.observation.name}: no night has data enough to place a "
            "companion; use --model binary"
        )
    if not found:
        return model, Motion(shapes=nightly_shapes(static, nights) if steering.epochs else [])
    moving, nights = found
    if "orbit" not in words:
        moving = refined(moving, job)
        return Model(moving), Motion(nights, moving)
    orbit, rival = fit_orbit(moving, nights)
    orbit = refined(released(orbit, words, steering), job)
    return Model(orbit), Motion(nights, nightly_near(orbit, nights), rival)


def _solve(
    data: OpticalData, words: tuple[str, ...], steering: Steering, job: Job
) -> tuple[Model, Motion]:
    """The search for the model, on a sample of the data."""
    plain = without_differential(data)
    nights = nights_of(plain)
    likelihood = likelihood_of(thinned(plain, MOST_DATA), timed=len(nights) > 1)
    start = Fit(frame_of(data, job.settings), likelihood)
    return _in_time(build(start, words, steering, job), nights, words, steering, job)


def _on_all(fit: Fit, data: OpticalData, job: Job) -> Fit:
    """The fit to all the data, less any differential phases that contradict it."""
    timed = fit.likelihood.time is not None
    fit = replace(fit, likelihood=likelihood_of(data, timed=timed))
    if len(without_differential(data)) < len(data):
        data = with_sound_differential(fit.likelihood, fit.values, job, final=True)
        fit = replace(fit, likelihood=likelihood_of(data, timed=timed))
    if fit.likelihood.count <= len(fit.origin):
        raise UnfringeError(
            f"{data.observation.name}: {fit.likelihood.count} data cannot fix {len(fit.origin)} "
            "parameters; choose a simpler --model, or add data"
        )
    return fit.solved()


def fit_model(data: OpticalData, name: str, steering: Steering, resamples: int, job: Job) -> Result:
    """Fit the named model, or with "auto" the best one. Beside a line, it is the continuum's."""
    words = words_of(name)
    if "orbit" in words and steering.epochs is False:
        raise UnfringeError("an orbit is fitted to the nights' places; leave out --no-epochs")
    data = prepared(data, job)
    job.withdraw(FEW_BASELINES)
    line = split_line(data, job, unasked=False)
    data = line.continuum if line else data
    job.report("fitting", 0)
    model, motion = _solve(data, words, steering, job)
    if model.fit.reduced > FAIR and {"visphi", "t3phi"} <= set(data.observables):
        other = _solve(without_absolute(data), words, steering, job)
        if spoiled_by_phases(model.fit.reduced, other[0].fit.reduced, job):
            data, (model, motion) = without_absolute(data), other
    model = model._replace(fit=_on_all(model.fit, data, job))
    if motion.nightly:
        nightly = replace(motion.nightly, likelihood=model.fit.likelihood)
        motion = motion._replace(nightly=nightly.solved() if "orbit" in words else model.fit)
    why = "as asked" if words else "the simplest that no other beats by 4σ"
    result = fit_result(model, motion, why, resamples, job)
    if line is None:
        return result
    return replace(result, tables=result.tables | line_tables(line, measured_flux(line), job))
