"""The `closure` method: the proper likelihood, a prior whose weight is found, and many starts."""

from collections.abc import Callable
from dataclasses import replace

from unfringe.methods.optical.data.agreement import without_absolute
from unfringe.methods.optical.data.from_radio import closure_quantities
from unfringe.methods.optical.data.trust import (
    likelihood_of,
    prepared,
    spoiled_by_phases,
    without_differential,
)
from unfringe.methods.optical.lines.continuum import Line, split_line
from unfringe.methods.optical.lines.cube import line_cube
from unfringe.methods.optical.lines.photocentres import line_tables, measured_flux
from unfringe.methods.optical.products.result import Imaged, closure_result
from unfringe.methods.optical.search.held_out import Ladder, ladder_of
from unfringe.methods.optical.search.objective import Problem, Solution
from unfringe.methods.optical.search.starts import STARTS, optical_grid, search
from unfringe.methods.optical.search.surface import try_surface
from unfringe.methods.optical.search.trials import (
    TRIAL,
    try_background,
    try_companions,
    try_differential,
    try_smearing,
    try_wider,
    try_without_background,
    without_details,
)
from unfringe.methods.optical.search.weight import weighed
from unfringe.methods.optical.sky.chromatic import as_cube, try_chromatic, within_memory
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import STAR
from unfringe.methods.optical.sky.shapes import FAIR, GOOD, Outline, outline, wants_star
from unfringe.methods.selection import CLEARLY
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.visibilities import Visibilities
from unfringe.priors.smooth import SMOOTH_PRIORS

#: A weight for each datum under which the pixels cannot fit errors. Honest data want about as much.
_HEAVY = 0.3
Afresh = Callable[[SkyModel], Solution]


def _first_image(data: OpticalData, job: Job, shapes: Outline) -> tuple[Solution, Afresh]:
    """A rough grey image beside the known sources, and a way to find that of another sky model."""
    prior = job.choose_prior(
        list(SMOOTH_PRIORS), "smoothness of √flux keeps faint structure beside bright"
    )
    (grid, fits), likelihood = optical_grid(data, job, shapes=shapes), likelihood_of(data)
    parametric = shapes.kept.adding(STAR) if wants_star(job.settings) else shapes.kept
    problem = Problem(SkyModel(grid, data.fringe, parametric=parametric), prior, likelihood, job)
    found, start = search(data, problem, fits, len(fits) if shapes.complete else STARTS)
    job.choose("start", start, "it ended best")
    return found, lambda sky: search(data, Problem(sky, prior, likelihood, job), fits, len(fits))[0]


def _ladder(found: Solution) -> Ladder | None:
    """Held-out data judge the default prior, unless the user has weighed it or a heavy one fits."""
    job, radio = found.problem.job, found.problem.likelihood.data.radio
    if (
        radio
        or job.stopped
        or job.settings.prior_weight is not None
        or found.problem.name != "smooth"
    ):
        return None
    heavy = found.descended(
        "weighing the prior", TRIAL / 2, _HEAVY * found.problem.likelihood.count
    )
    return ladder_of(found) if heavy.misfit > GOOD else None


def _grey(state: Imaged, afresh: Afresh) -> Imaged:
    """The grey image, with each further part that the data ask for."""
    found, detections, settings = state.found, state.detections, state.found.problem.job.settings
    found = try_without_background(without_details(found, detections), afresh)
    if found.misfit > GOOD:
        found = try_companions(found, detections)
    found = try_background(found, afresh)
    if not (wants_star(settings) or settings.cube):
        found = try_chromatic("star", found, afresh, state.scores)
    found, ladder = try_surface(found, state.shapes, None)
    if found.sky.support:
        return state._replace(found=found, ladder=ladder)
    ladder = ladder or _ladder(found)
    if not (ladder and ladder.forbids(found.weight)):
        wider = try_wider(found)
        return state._replace(
            found=wider, ladder=ladder if wider.sky.grid == found.sky.grid else _ladder(wider)
        )
    # A wider field would be bought with the errors of calibration, so held-out data judge it too.
    job, found = (
        found.problem.job,
        found.descended("weighing the prior", TRIAL, ladder.simplest.weight),
    )
    choices, wider = job.choices, try_wider(found)
    other = _ladder(wider) if wider.sky.grid != found.sky.grid else None
    if other and other.best.lead(ladder.best) > CLEARLY:
        return state._replace(found=wider, ladder=other)
    job.choices = choices
    return state._replace(found=found, ladder=ladder)


def _in_wavelength(data: OpticalData, state: Imaged, afresh: Afresh, doubtful: bool) -> Solution:
    """With any differential phases; and as a cube, if that is asked for or predicts better."""
    grey, settings = state.found, state.found.problem.job.settings
    found = try_differential(data, grey, final=False)
    if settings.cube:
        return as_cube(found).descended("first cube", 0.6)
    if not wants_star(settings) and (doubtful or "visdphi" in found.problem.likelihood.rows):
        found = try_chromatic("cube", found, afresh, state.scores)
    if found.sky.channels is None and found.misfit > FAIR * max(grey.misfit, 1):
        return try_differential(data, grey, final=True)
    return found


def _solve(data: OpticalData, job: Job) -> Imaged:
    plain, settings = without_differential(data), job.settings
    shapes = outline(plain, job)
    found, afresh = _first_image(plain, job, shapes)
    state = Imaged(found, list(shapes.detections), shapes, {})
    # Each further part is tried only if simple shapes have not already fitted the data.
    if doubtful := not (data.radio or shapes.complete):
        state = _grey(state, afresh)
    else:
        found = try_background(found, afresh) if settings.background else found
        found, ladder = try_surface(found, shapes, None)
        state = state._replace(found=found, ladder=ladder)
    found = try_smearing(_in_wavelength(data, state, afresh, doubtful))
    state = state._replace(ladder=state.ladder if found.sky.channels is None else None)
    found = weighed(found, patient=not data.radio, noise=shapes.noise, ladder=state.ladder)
    if doubtful or (data.radio and settings.companions):
        found = try_companions(without_details(found, state.detections), state.detections)
    return state._replace(found=found.descended("imaging", 3))


def _image(data: OpticalData, job: Job) -> Imaged:
    """The solution; without the absolute phases, if they are what spoils it."""
    notes = list(job.choices), list(job.diagnostics)
    state = _solve(data, job)
    if state.found.misfit < FAIR or not {"visphi", "t3phi"} <= set(data.observables) or job.stopped:
        return state
    first, (job.choices, job.diagnostics) = (job.choices, job.diagnostics), notes
    other = _solve(without_absolute(data), job)
    if spoiled_by_phases(state.found.misfit, other.found.misfit, job):
        return other
    job.choices, job.diagnostics = first
    return state


def _image_line(line: Line, job: Job) -> Result:
    """The continuum's image, and unless the user wants none, the line's cube on it."""
    settings = job.settings
    cube = settings.cube is not False
    own = replace(
        job, settings=replace(settings, cube=False, uncertainty=settings.uncertainty * (not cube))
    )
    state = _image(line.averaged_continuum(), own)
    if cube:
        state = state._replace(found=within_memory(state.found, int((~line.free).sum())))
    grey = closure_result(state)
    job.choices, job.diagnostics = own.choices, own.diagnostics
    job.withdraw("errors_too_large")  # the mean of the channels was given the error of one
    if cube:
        return line_cube(line, state.found, grey, job)
    return replace(grey, tables=grey.tables | line_tables(line, measured_flux(line), job))


def image_closure(data: OpticalData | Visibilities, job: Job) -> Result:
    """Image from V², closure phases and whatever else can be trusted."""
    data = prepared(closure_quantities(data, job) if isinstance(data, Visibilities) else data, job)
    if line := split_line(data, job, unasked=job.settings.cube is not False):
        return _image_line(line, job)
    return closure_result(_image(data, job))
