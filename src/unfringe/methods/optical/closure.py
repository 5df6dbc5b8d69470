"""The `closure` method: the proper likelihood, a prior whose weight is found, and many starts."""

from functools import partial

import numpy as np

from unfringe.methods.optical.data import cube_channels, judge, trusted
from unfringe.methods.optical.from_radio import closure_quantities
from unfringe.methods.optical.objective import Problem
from unfringe.methods.optical.scene import Scene
from unfringe.methods.optical.search import likelihood_of, optical_grid, prior_of, search, softened
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.resample import align
from unfringe.priors.smooth import SMOOTH_PRIORS

_STEP = 3.0
_MOST_STEPS = 10
#: The least gain in χ² that is worth a step, and a χ² per datum that needs no bettering.
_WORTHWHILE, _AMPLE = 0.05, 0.7
#: Below this the prior no longer keeps sparse data from being fitted by scattered specks.
_LEAST_WEIGHT = 30.0
_RAYLEIGH_JEANS = -4.0


def _find_knee(problem: Problem, name: str, unknowns: Array, job: Job) -> tuple[float, Array]:
    """Lower the prior's weight, step by step, until a step buys almost no better fit."""
    count, root = problem.likelihood.count, problem.scene.root
    weight = 0.01 * count
    if name != "smooth":
        weight *= 10 / problem.prior.value(root(unknowns)[0])
    soft = softened(problem.likelihood, 9, 0.02)
    unknowns = problem.descend(problem.objective(weight, soft), unknowns, job, 0.3).x
    if job.settings.prior_weight is not None:
        job.choose("prior weight", f"{job.settings.prior_weight:.3g}", "as asked")
        return job.settings.prior_weight, unknowns
    # Begin where the prior clearly outweighs the misfit that is within reach.
    unknowns = problem.descend(problem.objective(weight), unknowns, job, 0.3).x
    reachable = max(problem.misfit(unknowns), 1)
    weight = 3 * reachable * count / problem.prior.value(root(unknowns)[0])
    path: list[tuple[float, Array]] = []
    misfits: list[float] = []
    for step in range(_MOST_STEPS):
        unknowns = problem.descend(problem.objective(weight), unknowns, job, 0.7).x
        path.append((weight, unknowns))
        misfits.append(problem.misfit(unknowns))
        near = step and misfits[-2] < 1.3 * reachable
        if near and (misfits[-1] > (1 - _WORTHWHILE) * misfits[-2] or misfits[-2] < _AMPLE):
            path.pop()
            break
        if job.stopped or weight < _LEAST_WEIGHT * reachable * min(count / 200, 1):
            break
        weight /= _STEP
    job.choose("prior weight", f"{path[-1][0]:.3g}", "the knee: a third of it fits hardly better")
    return path[-1]


def _whole_sky(problem: Problem, unknowns: Array) -> Array:
    """The image with the star in its central pixel, in the unit of the data's flux."""
    scene = problem.scene
    waves = np.array(scene.star_wavelength or 1.0) if scene.channels is None else scene.channels
    share = scene.star_share(unknowns, waves)
    image = scene.image(unknowns) * (1 - share[..., None, None])
    image[..., scene.grid.shape[0] // 2, scene.grid.shape[1] // 2] += share
    return image * problem.likelihood.total_flux(problem.sky(unknowns)[0])


def _resample(
    problem: Problem, weight: float, found: Array, job: Job, generator: np.random.Generator
) -> Array:
    """A solve with fresh noise, scaled up to the misfit where the error bars are too small."""
    likelihood = problem.likelihood
    squares = likelihood.squares(problem.sky(found)[0])
    noise = likelihood.sigma * generator.standard_normal(len(squares))
    for rows in likelihood.rows.values():
        noise[rows] *= np.sqrt(max(squares[rows].mean(), 1))
    noisy = Problem(
        problem.scene, problem.prior, likelihood.altered(None, likelihood.value + noise)
    )
    image = _whole_sky(noisy, noisy.descend(noisy.objective(weight), found, job.for_task()).x)
    referenced = "visphi" in likelihood.rows or problem.scene.star_wavelength is not None
    return image if referenced else align(image, _whole_sky(problem, found))


def _describe_star(scene: Scene, unknowns: Array, job: Job) -> None:
    assert scene.star_wavelength is not None
    share, colour = scene.star(unknowns)
    index = _RAYLEIGH_JEANS if job.settings.star_index is None else job.settings.star_index
    job.choose(
        "star's share",
        f"{share:.4f} at {scene.star_wavelength * 1e6:.4f} µm",
        "fitted; it is in the central pixel",
    )
    job.choose(
        "spectral index",
        f"star {index:g}, image {index - colour:.3f}",
        "their difference is fitted; F_λ ∝ λ^index",
    )


def image_closure(data: OpticalData | Visibilities, job: Job) -> Result:
    """Image from V², closure phases and whatever else can be trusted."""
    settings, radio = job.settings, isinstance(data, Visibilities)
    data = trusted(closure_quantities(data, job) if isinstance(data, Visibilities) else data, job)
    prior = job.choose_prior(
        list(SMOOTH_PRIORS), "smoothness of √flux keeps faint structure beside bright"
    )
    grid, fits = optical_grid(data, job)
    middle = float(np.sqrt(data.wavelengths[0] * data.wavelengths[-1]))
    star = settings.star or (settings.star is None and settings.star_index is not None)
    channels = cube_channels(data, job) if settings.cube else None
    scene = Scene(grid, 1 / np.hypot(*data.baselines).max(), channels, middle if star else None)
    require_memory(
        400.0 * np.prod(scene.shape), "this cube", "lower --size or narrow --wavelengths"
    )
    likelihood = likelihood_of(data, chromatic=bool(star or settings.cube))
    problem = Problem(scene, prior_of(scene, prior, job), likelihood)
    weight, unknowns = _find_knee(problem, prior, search(data, scene, fits, job), job)
    found = problem.descend(problem.objective(weight), unknowns, job, effort=3)
    (chi2, tables), maps = judge(data, likelihood, problem.sky(found.x)[0]), {}
    if star:
        _describe_star(scene, found.x, job)
        maps["envelope"] = scene.image(found.x) * (1 - scene.star(found.x)[0])
    remedy = (
        "The errors may be too small (--amplitude-floor, --phase-floor), or the source may "
        "change with time (--dates) or wavelength (--cube, --star)."
    )
    warn_of_misfit(
        chi2, job, "The source may vary, or the errors may not close." if radio else remedy
    )
    return conclude(
        job,
        data.observation,
        _whole_sky(problem, found.x),
        partial(_resample, problem, weight, found.x, job),
        grid=grid,
        chi2=chi2,
        converged=found.converged,
        unit="Jy/pixel" if radio else "",
        wavelengths=np.array([middle]) if scene.channels is None else scene.channels,
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps=maps,
        fits=tables,
        history=np.array(problem.history),
    )
