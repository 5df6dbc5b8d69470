"""The `closure` method: the proper likelihood, a prior whose weight is found, and many starts."""

from collections.abc import Callable

from unfringe.methods.optical.data.from_radio import closure_quantities
from unfringe.methods.optical.data.trust import likelihood_of, prepared, without_differential
from unfringe.methods.optical.products.result import verdict
from unfringe.methods.optical.search.objective import Problem, Solution
from unfringe.methods.optical.search.starts import STARTS, optical_grid, search
from unfringe.methods.optical.search.trials import (
    GOOD,
    try_background,
    try_companions,
    try_differential,
    try_smearing,
    try_wider,
)
from unfringe.methods.optical.search.weight import weighed
from unfringe.methods.optical.sky.chromatic import as_cube, try_chromatic
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import STAR
from unfringe.methods.optical.sky.shapes import Outline, outline, wants_star
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.visibilities import Visibilities
from unfringe.priors.smooth import SMOOTH_PRIORS


def _first_image(
    data: OpticalData, job: Job, shapes: Outline
) -> tuple[Solution, Callable[[SkyModel], Solution]]:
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


def image_closure(data: OpticalData | Visibilities, job: Job) -> Result:
    """Image from V², closure phases and whatever else can be trusted."""
    data = prepared(closure_quantities(data, job) if isinstance(data, Visibilities) else data, job)
    settings, plain = job.settings, without_differential(data)
    shapes = outline(plain, job)
    found, afresh = _first_image(plain, job, shapes)
    # Each further part is tried only if simple shapes have not already fitted the data.
    doubtful, scores = not (data.radio or shapes.complete), dict[str, float]()
    detections, chosen = list(shapes.detections), wants_star(settings) or settings.cube
    if doubtful and found.misfit > GOOD:
        found = try_companions(found, detections)
    if doubtful or settings.background:
        found = try_background(found, afresh)
    if doubtful and not chosen:
        found = try_chromatic("star", plain, found, afresh, scores)
    if doubtful:
        found = try_wider(found)
    found = try_differential(data, found)
    if settings.cube:
        found = as_cube(data, found).descended("first cube", 0.6)
    elif not chosen and (doubtful or "visdphi" in found.problem.likelihood.rows):
        found = try_chromatic("cube", data, found, afresh, scores)
    found = weighed(try_smearing(found), patient=not data.radio, noise=shapes.noise)
    if doubtful or (data.radio and settings.companions):
        found = try_companions(found, detections)
    return verdict(data, found.descended("imaging", 3), detections, shapes, scores)
