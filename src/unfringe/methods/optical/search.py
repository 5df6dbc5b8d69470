"""Finding the right basin of the closure problem: many starts, the poor ones dropped early."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.grids import choose_grid, shortest_useful
from unfringe.methods.optical.objective import Problem
from unfringe.methods.optical.quick_fits import QuickFit, quick_fits, random_start
from unfringe.methods.optical.scene import Scene
from unfringe.methods.parallel import spread
from unfringe.methods.run import once
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.sky import Sky
from unfringe.model.types import Array, State
from unfringe.operators.resample import regrid
from unfringe.priors.smooth import ImagePrior
from unfringe.solvers.quasi_newton import minimise

_MOST_DATA = 2500
STARTS = 12


class Stage(NamedTuple):
    """One round of the search.

    Attributes:
        reach: Baselines beyond this part of the longest count for little.
        floor: Least error: in radians for a phase, and as a fraction of an amplitude.
        prior_weight: For each datum.
        keep: The part of the starts that go on.
    """

    reach: float
    floor: float
    prior_weight: float
    iterations: int
    keep: float


_STAGES = (
    Stage(0.45, 0.3, 0.02, 40, 1),
    Stage(0.7, 0.2, 0.02, 50, 1),
    Stage(9.0, 0.15, 0.01, 80, 0.4),
    Stage(9.0, 0.05, 0.01, 150, 0),
)


class Candidate(NamedTuple):
    """A start, and how far it has come."""

    value: float
    name: str
    unknowns: Array


def likelihood_of(data: OpticalData, chromatic: bool) -> ClosureLikelihood:
    """The likelihood, with baselines that agree to 1e-6 of the longest taken as one."""
    return ClosureLikelihood(data, 1e-6 * np.hypot(*data.baselines).max(), chromatic)


def thinned(data: OpticalData) -> OpticalData:
    """A fixed sample of the data, enough to tell the basins apart."""
    if len(data) <= _MOST_DATA:
        return data
    generator, share = np.random.default_rng(0), _MOST_DATA / len(data)
    return replace(
        data,
        observables={
            k: o.take(generator.random(len(o)) < max(share, 50 / len(o)))
            for k, o in data.observables.items()
        },
    )


def softened(likelihood: ClosureLikelihood, reach: float, floor: float) -> ClosureLikelihood:
    """The likelihood with an error floor and a taper on the long baselines."""
    scale = np.where(likelihood.is_phase, 1, np.abs(likelihood.value))
    if "logcamp" in likelihood.rows:
        scale[likelihood.rows["logcamp"]] = 1
    for kind, (power, least) in {
        "vis2": (2, 0.05),
        "t3amp": (3, 0.05),
        "visamp": (1, 0.05),
    }.items():
        if rows := likelihood.rows.get(kind):  # a null is deep, and must not outweigh all else
            scale[rows] = np.sqrt(power) * np.maximum(scale[rows], least**power)
    taper = 1 / (1 + (likelihood.length / (reach * likelihood.length.max())) ** 12)
    soft = likelihood.altered(taper / (likelihood.sigma**2 + (floor * scale) ** 2))
    soft.core = max(soft.core, 0.05 * floor)
    return soft


def optical_grid(
    data: OpticalData, job: Job, sampling: float = 6, sides: tuple[int, int] = (64, 128)
) -> tuple[Grid, list[QuickFit]]:
    """The grid for these data, and the quick fits that helped to size it."""
    lengths = np.hypot(*data.baselines)
    longest = lengths.max()
    widest = 1 / np.quantile(lengths[lengths >= shortest_useful(lengths)], 0.01)
    fits = quick_fits(softened(likelihood_of(thinned(data), False), 9, 0.15), 1 / longest, widest)
    field, why = 1.2 * widest, "a little more than the widest fringe"
    needed = (
        fits[0].extent
        if fits[0].misfit < 0.4 * fits[1].misfit
        else min(fit.extent for fit in fits[:2])
    )
    if needed > field:
        field, why = needed, f"room for the {fits[0].name} that fits best"
    grid = choose_grid(job, longest, field, why, sampling, sides)
    require_memory(1000.0 * grid.shape[0] * grid.shape[1], "this grid", "lower --size")
    return grid, fits


def user_image(job: Job, option: str, grid: Grid) -> Array | None:
    """The image that an option names, on the grid and with unit flux."""
    sky = job.images.get(option)
    if sky is None:
        return None
    image = (
        regrid(replace(sky, image=np.maximum(sky.image.real, 0)), grid)
        .reshape(-1, *grid.shape)
        .sum(axis=0)
    )
    if not image.sum() > 0:
        raise UnfringeError(
            f"{sky.name}: it has no positive flux inside the field; check its pixel size"
        )
    return image / image.sum()


def prior_of(scene: Scene, name: str, job: Job) -> ImagePrior:
    """The named prior for this scene, with the user's prior image."""
    beam = scene.fringe / scene.grid.pixel
    return ImagePrior(name, scene.shape, beam, user_image(job, "prior_image", scene.grid))


def _starts(scene: Scene, fits: list[QuickFit], job: Job) -> list[Candidate]:
    grid, generator = scene.grid, np.random.default_rng(job.settings.seed)
    own = user_image(job, "start", grid)
    count = job.settings.starts or (STARTS if own is None else 1)
    offered = [("your start", own), ("your prior image", user_image(job, "prior_image", grid))]
    offered += [(f"the best {fit.name}", fit.draw(grid)) for fit in fits]
    images = [(name, image) for name, image in offered if image is not None][:count]
    extent = np.clip(min(fit.extent for fit in fits[:2]), 3 * scene.fringe, grid.field)
    while len(images) < count:
        size = min(extent * generator.uniform(0.7, 1.6), grid.field)
        images.append(("a random image", random_start(grid, size, generator)))
    return [
        Candidate(0, name, scene.pack(image, (generator.uniform(0.2, 0.7), 0)))
        for name, image in images
    ]


def _advance(
    scene: Scene, likelihood: ClosureLikelihood, job: Job, stage: Stage, candidate: Candidate
) -> Candidate:
    soft = softened(likelihood, stage.reach, stage.floor)
    problem = Problem(scene, prior_of(scene, "smooth", job), soft)
    objective = problem.objective(stage.prior_weight * likelihood.count)
    found = minimise(objective, candidate.unknowns, stage.iterations, 1e-3)
    return Candidate(found.value, candidate.name, found.x)


def _race(data: OpticalData, scene: Scene, fits: list[QuickFit], job: Job) -> State:
    likelihood = likelihood_of(thinned(data), scene.star_wavelength is not None)
    candidates = _starts(scene, fits, job)
    count, advance = len(candidates), partial(_advance, scene, likelihood, job.for_task())
    for done, stage in enumerate(_STAGES):
        # The user's start, and a binary, already fit long baselines; a taper would undo that.
        waiting = [
            c for c in candidates if stage.reach < 1 and c.name in ("your start", "the best binary")
        ]
        moving = [c for c in candidates if not any(c is one for one in waiting)]
        candidates = waiting + spread(job, partial(advance, stage), moving)
        candidates.sort(key=lambda candidate: candidate.value)
        candidates = candidates[: max(round(stage.keep * len(candidates)), 1)]
        job.report("searching", (done + 1) / len(_STAGES))
        if job.stopped:
            break
    return {k: np.array(v) for k, v in (candidates[0]._asdict() | {"count": count}).items()}


def search(data: OpticalData, scene: Scene, fits: list[QuickFit], job: Job) -> Array:
    """The unknowns of `scene` for the best start. The search is grey, on a coarser grid."""
    ratio = max(scene.fringe / 3 / scene.grid.pixel, 1)
    rows, columns = (max(2 * int(np.ceil(side / ratio / 2)), 8) for side in scene.grid.shape)
    grid = Grid((rows, columns), scene.grid.field / max(rows, columns))
    coarse = replace(scene, grid=grid, channels=None)
    best = once(partial(_race, data, coarse, fits, job), job, "searching")
    job.choose("start", best["name"], f"it ended best of {best['count']} starts")
    image = regrid(Sky(coarse.image(best["unknowns"]), grid.pixel), scene.grid)
    return scene.pack(image, coarse.star(best["unknowns"]))
