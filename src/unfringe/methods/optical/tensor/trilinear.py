"""The `trilinear` (Birdi et al. 2017) and `am` (Auría et al. 2014) methods."""

from functools import partial

import numpy as np

from unfringe.methods.iteration import Iteration
from unfringe.methods.optical.data.trust import cube_channels
from unfringe.methods.optical.search.quick_fits import random_start
from unfringe.methods.optical.search.starts import optical_grid, user_image
from unfringe.methods.optical.tensor.blocks import (
    Batched,
    BlockSolver,
    Schedule,
    TripleProblem,
)
from unfringe.methods.optical.tensor.triples import (
    renoised,
    to_triples,
    triple_data,
    triple_result,
    unit_flux,
    with_floor,
)
from unfringe.methods.parallel import spread
from unfringe.methods.run import once
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array, State
from unfringe.operators.resample import align
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.norms import L1, L21

PRIORS = ("rwdb8", "db8", "rwl1", "l1", "joint", "jointdb8", "none")
#: The prior's weight, in units of the noise of the misfit's gradient.
_STRENGTH = 0.6
#: The paper's number (§5.2.2), and its schedule beside a quicker one with momentum.
_REWEIGHTINGS = 2
TUNED = Schedule(sweeps=60, steps=25, tolerance=2e-3)
PAPER = Schedule(sweeps=60, steps=200, tolerance=1e-2, accelerate=False)
#: Starts that are solved as one array, which shares out the cost of Python.
_BATCH = 5
#: Error bars that span decades make first-order steps tiny, so their floor is lowered by stages.
_FLOORS = (0.3, 0.05)


def _schedule(job: Job) -> Schedule:
    settings = job.settings
    schedule = PAPER if settings.solver == "paper" else TUNED
    return schedule._replace(
        sweeps=settings.iterations or schedule.sweeps,
        tolerance=settings.tolerance or schedule.tolerance,
    )


def _best_of_batch(problem: TripleProblem, job: Job, starts: Array) -> tuple[float, Array]:
    solver, schedule = BlockSolver(problem, starts), _schedule(job)
    if schedule.accelerate and len(starts) > 1:  # the basin is plain long before the end
        solver.solve(schedule._replace(sweeps=max(schedule.sweeps // 3, 1)), job)
        solver.keep(np.argsort(solver.objective())[:1])
    solver.solve(schedule, job)
    values = solver.objective()
    return float(values.min()), solver.image[values.argmin()]


def best_start(problem: TripleProblem, starts: Array, job: Job) -> Array:
    """The best fit, under positivity alone, that any of the starts leads to."""

    def search() -> State:
        job.report("starts", 0)
        batches = np.split(starts, range(_BATCH, len(starts), _BATCH))
        found = spread(job, partial(_best_of_batch, problem, job.for_task()), batches)
        return {"image": min(found, key=lambda pair: pair[0])[1]}

    return once(search, job, "starts")["image"]


def refine(
    problem: TripleProblem,
    image: Array,
    prior: str,
    job: Job,
    schedule: Schedule | None = None,
    reweightings: int = _REWEIGHTINGS,
) -> tuple[BlockSolver, Iteration]:
    """Go on from `image`, or from a cube, under the named prior. The job has the usual schedule."""
    schedule = schedule or _schedule(job)
    planes = () if problem.channels is None else problem.channels.shape
    solver = BlockSolver(problem, np.broadcast_to(image, (1, *planes, *problem.grid.shape)))
    if prior == "none" or job.settings.prior_weight == 0:
        return solver, solver.solve(schedule, job)
    joint = prior.startswith("joint")
    norm = L21(axis=1) if joint else L1()
    norm.positive = "db8" not in prior
    if "db8" in prior:
        frame = Batched(WaveletFrame(problem.grid.shape, [8], levels=3))
        norm.transform = Batched(frame) if planes else frame
    noise = solver.gradient_noise() * (planes[0] ** 0.5 if planes and joint else 1)
    solver.prior, solver.weight = norm, job.settings.prior_weight or _STRENGTH * noise
    why = "as asked" if job.settings.prior_weight else f"{_STRENGTH} of the noise in the gradient"
    job.choose("prior weight", f"{solver.weight:.3g}", why)
    for _ in range(reweightings if prior.startswith("rw") else 1):
        if prior.startswith("rw"):  # eq. 31, with the coefficients' rms for ε
            coefficients = norm.forward(solver.image.astype(np.float32))
            norm.reweight(coefficients, float(np.sqrt(np.mean(coefficients**2))))
        iteration = solver.solve(schedule, job)
    return solver, iteration


def _starts(grid: Grid, extent: float, count: int, job: Job) -> Array:
    generator, own = np.random.default_rng(job.settings.seed), user_image(job, "start", grid)
    count = job.settings.starts or (count if own is None else 1)
    images = [random_start(grid, extent, generator) for _ in range(count - (own is not None))]
    job.choose("starts", count, "the one that ends with the least misfit is kept")
    return unit_flux(np.array(images if own is None else [own, *images]))


def _image(data: OpticalData, job: Job, prior: str, starts: int) -> Result:
    data = triple_data(data, job)
    grid, fits = optical_grid(data, job, sampling=4, sides=(32, 64))
    channels = cube_channels(data, job) if job.settings.cube or "joint" in prior else None
    pixels = np.prod(grid.shape) * (1 if channels is None else len(channels))
    require_memory(600.0 * pixels, "this cube", "lower --size or narrow --wavelengths")
    images, grey = _starts(grid, min(fits[0].extent, grid.field), starts, job), to_triples(data)
    for floor in _FLOORS:
        rough = TripleProblem(with_floor(grey, floor), grid)
        images = best_start(rough, images, job)[None]
    problem = TripleProblem(to_triples(data, channels), grid, channels)
    solver, iteration = refine(problem, images[0], prior, job)
    image = unit_flux(solver.image[0])

    def resample(generator: np.random.Generator) -> Array:
        noisy = problem._replace(triples=renoised(problem.triples, generator))
        again = BlockSolver(noisy, solver.image)
        again.prior, again.weight = solver.prior, solver.weight
        again.solve(_schedule(job), job.for_task())
        return align(unit_flux(again.image[0]), image)

    return triple_result(data, grid, channels, image, iteration, job, resample)


def image_trilinear(data: OpticalData, job: Job) -> Result:
    """The symmetrised tri-linear model with a sparsity prior."""
    allowed = ("joint", *PRIORS) if job.settings.cube else PRIORS
    prior = job.choose_prior(list(dict.fromkeys(allowed)), "the best of the paper's")
    return _image(data, job, prior=prior, starts=15)


def image_alternating(data: OpticalData, job: Job) -> Result:
    """Rank-one alternating minimisation under positivity alone.

    The data enter in all six orders of their legs, as in the authors' program. Their eq. 7 shows
    only one order, which recovers far less.
    """
    return _image(data, job, prior="none", starts=5)
