"""The `trilinear` (Birdi et al. 2017) and `am` (Auría et al. 2014) methods."""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.likelihoods.trilinear import TrilinearMisfit, Triples
from unfringe.methods.optical.blocks import BlockSolver, Schedule, Sparsity
from unfringe.methods.optical.data import cube_channels
from unfringe.methods.optical.quick_fits import random_start
from unfringe.methods.optical.scene import Scene
from unfringe.methods.optical.search import optical_grid, user_image
from unfringe.methods.optical.triples import (
    renoised,
    to_triples,
    triple_data,
    triple_result,
    unit_flux,
    with_floor,
)
from unfringe.methods.parallel import spread
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.operators.fourier import Transform
from unfringe.operators.resample import align
from unfringe.operators.wavelets import WaveletFrame

PRIORS = ("rwdb8", "db8", "rwl1", "l1", "joint", "none")
#: The prior's weight, in units of the noise of the misfit's gradient.
_STRENGTH = 0.6
_REWEIGHTINGS = 2
_TUNED = Schedule(sweeps=60, steps=25, tolerance=2e-3)
_PAPER = Schedule(sweeps=60, steps=200, tolerance=1e-2, accelerate=False)
_BATCH = 5


class _Batched:
    """A cube's transform, applied to each member of a batch."""

    def __init__(self, single: Transform) -> None:
        self.single = single

    def forward(self, cubes: Array) -> Array:
        return np.stack([self.single.forward(cube) for cube in cubes])

    def adjoint(self, values: Array) -> Array:
        return np.stack([self.single.adjoint(row) for row in values])


def _solver(triples: Triples, scene: Scene, symmetric: bool, starts: Array) -> BlockSolver:
    fourier = scene.fourier(triples.points)
    fourier = fourier if scene.channels is None else _Batched(fourier)
    return BlockSolver(TrilinearMisfit(triples, symmetric), fourier, starts)


def _schedule(job: Job) -> Schedule:
    settings = job.settings
    schedule = _PAPER if settings.solver == "paper" else _TUNED
    return schedule._replace(
        sweeps=settings.iterations or schedule.sweeps,
        tolerance=settings.tolerance or schedule.tolerance,
    )


def _best_of_batch(
    triples: Triples, scene: Scene, symmetric: bool, job: Job, starts: Array
) -> tuple[float, Array]:
    solver, schedule = _solver(triples, scene, symmetric, starts), _schedule(job)
    if schedule.accelerate and len(starts) > 1:  # the basin is plain long before the end
        solver.run(Sparsity(), schedule._replace(sweeps=schedule.sweeps // 3), lambda: job.stopped)
        solver.keep(np.argsort(solver.objective())[:1])
    solver.run(Sparsity(), schedule, lambda: job.stopped)
    values = solver.objective()
    return float(values.min()), solver.image[values.argmin()]


def best_start(triples: Triples, scene: Scene, starts: Array, symmetric: bool, job: Job) -> Array:
    """The best fit, under positivity alone, that any of the starts leads to."""
    batches = [starts[i : i + _BATCH] for i in range(0, len(starts), _BATCH)]
    found = spread(job, partial(_best_of_batch, triples, scene, symmetric, job.for_task()), batches)
    return min(found, key=lambda pair: pair[0])[1]


def refine(
    triples: Triples, scene: Scene, image: Array, prior: str, job: Job, symmetric: bool = True
) -> tuple[BlockSolver, Sparsity, bool]:
    """Go on from `image` under the named prior; returns the solver, the prior and convergence."""
    solver = _solver(triples, scene, symmetric, np.broadcast_to(image, (1, *scene.shape)))
    weight = job.settings.prior_weight
    if weight is None:
        weight = (
            _STRENGTH
            * solver.gradient_noise()
            * (len(solver.images[0][0]) ** 0.5 if prior == "joint" else 1)
        )
    frame = WaveletFrame(scene.grid.shape, [8], levels=3) if "db8" in prior else None
    sparsity, converged = Sparsity(0 if prior == "none" else weight, frame, prior == "joint"), False
    rounds = _REWEIGHTINGS if prior.startswith("rw") else 1
    for done in range(rounds):
        if prior.startswith("rw"):
            sparsity = replace(
                sparsity, weights=sparsity.reweighted(solver.image.astype(np.float32))
            )
        converged = solver.run(sparsity, _schedule(job), lambda: job.stopped)
        job.report("imaging", (done + 1) / rounds)
    return solver, sparsity, converged


def noise_starts(grid: Grid, count: int, generator: np.random.Generator) -> Array:
    """The papers' random starts, under a broad Gaussian: flat ones drift to shifted copies."""
    return unit_flux(
        generator.random((count, *grid.shape)) * np.exp(-12.5 * (grid.radius / grid.field) ** 2)
    )


def _starts(grid: Grid, extent: float, count: int, job: Job) -> Array:
    generator, own = np.random.default_rng(job.settings.seed), user_image(job, "start", grid)
    count = job.settings.starts or (count if own is None else 1)
    images = [random_start(grid, extent, generator) for _ in range(count - (own is not None))]
    job.choose("starts", count, "the one that ends with the least misfit is kept")
    return unit_flux(np.array(images if own is None else [own, *images]))


def _image(data: OpticalData, job: Job, symmetric: bool, prior: str, starts: int) -> Result:
    data = triple_data(data, job)
    grid, fits = optical_grid(data, job, sampling=4, sides=(32, 64))
    channels = cube_channels(data, job) if job.settings.cube or prior == "joint" else None
    scene = Scene(grid, 1.0, channels=channels)
    require_memory(
        600.0 * np.prod(scene.shape), "this cube", "lower --size or narrow --wavelengths"
    )
    extent = min(fits[0].extent, grid.field)
    # Error bars that span decades make first-order steps tiny, so they are tightened by stages.
    grey, flat = to_triples(data), Scene(grid, 1.0)
    image = best_start(
        with_floor(grey, 0.3), flat, _starts(grid, extent, starts, job), symmetric, job
    )
    image = best_start(with_floor(grey, 0.05), flat, image[None], symmetric, job)
    triples = to_triples(data, channels)
    solver, sparsity, converged = refine(triples, scene, image, prior, job, symmetric)
    if sparsity.weight:
        asked = job.settings.prior_weight is not None
        job.choose(
            "prior weight",
            f"{sparsity.weight:.3g}",
            "as asked" if asked else f"{_STRENGTH} of the noise in the gradient",
        )
    history = [value / len(triples.value) for value in solver.history]
    result = triple_result(
        data, grid, solver.image[0], channels, job, converged=converged, history=history
    )

    def resample(generator: np.random.Generator) -> Array:
        again = _solver(renoised(triples, generator), scene, symmetric, solver.image)
        again.run(sparsity, _schedule(job))
        return align(unit_flux(again.image[0]), result.image)

    return replace(result, samples=draw_samples(resample, result.image, job))


def image_trilinear(data: OpticalData, job: Job) -> Result:
    """The symmetrised tri-linear model with a sparsity prior."""
    allowed = ("joint", *PRIORS) if job.settings.cube else PRIORS
    prior = job.choose_prior(list(dict.fromkeys(allowed)), "the best of the paper's")
    return _image(data, job, symmetric=True, prior=prior, starts=15)


def image_alternating(data: OpticalData, job: Job) -> Result:
    """Rank-one alternating minimisation under positivity alone."""
    return _image(data, job, symmetric=False, prior="none", starts=5)
