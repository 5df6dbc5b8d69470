"""Finding the right basin of the closure problem: many starts, the poor ones dropped early."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.grids import choose_grid
from unfringe.methods.optical.data.trust import (
    likelihood_of,
    softened,
    thinned,
    user_image,
    usual_field,
)
from unfringe.methods.optical.search.objective import Problem, Solution
from unfringe.methods.optical.search.quick_fits import QuickFit, quick_fits, random_start
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import ParametricModel
from unfringe.methods.optical.sky.shapes import Outline
from unfringe.methods.parallel import spread
from unfringe.methods.run import once
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.types import Array, State
from unfringe.solvers.quasi_newton import minimise

__all__ = ["likelihood_of", "optical_grid", "search", "user_image", "usual_field"]

#: The prior's weight, for each datum, under which a start is judged and the sky's parts are chosen.
_FIRST_WEIGHT = 0.01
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


def optical_grid(
    data: OpticalData,
    job: Job,
    sampling: float = 6,
    sides: tuple[int, int] = (64, 128),
    shapes: Outline | None = None,
) -> tuple[Grid, list[QuickFit]]:
    """The grid for these data, and the quick fits that sized it beside any known sources."""
    longest, field, why = 1 / data.fringe, usual_field(data), "a little more than the widest fringe"
    known = shapes.kept if shapes else ParametricModel()
    likelihood = softened(likelihood_of(thinned(data), len(known.sources) > 1), 9, 0.15)
    rest, share = np.zeros(1), np.ones(1)
    if len(known.sources) > 1:
        rest, _, share = known.evaluate(np.zeros(len(known.unknowns)), likelihood, np.zeros(1))
    fits = quick_fits(likelihood, data.fringe, field / 1.2, lambda values: rest + share * values)
    needed = (
        fits[0].extent
        if fits[0].misfit < 0.4 * fits[1].misfit
        else min(fit.extent for fit in fits[:2])
    )
    if shapes and shapes.complete:
        offsets = (2.3 * max(abs(one.east), abs(one.north)) for one in known.sources)
        field = max(shapes.field, *(one for one in offsets if one < 128 * data.fringe / 3))
        why = "room for the shapes that fit the data"
    elif needed > field:
        field, why = needed, f"room for the {fits[0].name} that fits best"
    grid = choose_grid(job, longest, field, why, sampling, sides)
    require_memory(1000.0 * grid.shape[0] * grid.shape[1], "this grid", "lower --size")
    return grid, fits


def _starts(sky: SkyModel, fits: list[QuickFit], starts: int, job: Job) -> list[Candidate]:
    grid, generator = sky.grid, np.random.default_rng(job.settings.seed)
    own = user_image(job, "start", grid)
    count = job.settings.starts or (starts if own is None else 1)
    offered = [("your start", own), ("your prior image", user_image(job, "prior_image", grid))]
    offered += [(f"the best {fit.name}", fit.draw(grid)) for fit in fits]
    images = [(name, image) for name, image in offered if image is not None][:count]
    extent = np.clip(min(fit.extent for fit in fits[:2]), 3 * sky.fringe, grid.field)
    while len(images) < count:
        size = min(extent * generator.uniform(0.7, 1.6), grid.field)
        images.append(("a random image", random_start(grid, size, generator)))
    candidates = [Candidate(0, name, sky.pack(image)) for name, image in images]
    for slot, (k, name, scale) in enumerate(sky.parametric.unknowns, sky.size):
        if (sky.parametric.sources[k].kind, name) == ("star", "flux"):
            for candidate in candidates:  # the star has 20 to 70% of the flux
                candidate.unknowns[slot] = generator.uniform(-1.4, 0.85) / scale
    return candidates


def _advance(
    sky: SkyModel, likelihood: ClosureLikelihood, job: Job, stage: Stage, candidate: Candidate
) -> Candidate:
    problem = Problem(sky, "smooth", softened(likelihood, stage.reach, stage.floor), job)
    objective = problem.objective(stage.prior_weight * likelihood.count)
    found = minimise(objective, candidate.unknowns, stage.iterations, 1e-3)
    return Candidate(found.value, candidate.name, found.x)


def _race(data: OpticalData, sky: SkyModel, candidates: list[Candidate], job: Job) -> State:
    likelihood = likelihood_of(thinned(data), len(sky.parametric.sources) > 1)
    advance = partial(_advance, sky, likelihood, job.for_task())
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
    return {name: np.array(value) for name, value in candidates[0]._asdict().items()}


def search(
    data: OpticalData, problem: Problem, fits: list[QuickFit], starts: int
) -> tuple[Solution, str]:
    """A rough solution from the best start, and words on that start.

    The search is grey and on a coarser grid, and the only component that it moves is a star.
    """
    sky, job, parametric = problem.sky, problem.job, problem.sky.parametric
    held = (one if one.kind == "star" else one._replace(free=()) for one in parametric.sources)
    coarse = replace(
        sky.coarse(), channels=None, edges=None, parametric=parametric.having(*held), nodes=1
    )
    candidates = _starts(coarse, fits, starts, job)
    best = once(partial(_race, data, coarse, candidates, job), job, "searching")
    if (k := parametric.find("star")) is not None:
        star = coarse.settled(best["unknowns"]).parametric.sources[k]
        sky = replace(sky, parametric=parametric.changing(k, star))
        problem = Problem(sky, problem.name, problem.likelihood, job)
    found = Solution(problem, sky.take_over(coarse, best["unknowns"]), 0)
    weight = _FIRST_WEIGHT * problem.likelihood.count
    weight *= 1 if problem.name == "smooth" else 10 / found.roughness
    found = found.descended("first image", 0.3, weight, softened(problem.likelihood, 9, 0.02))
    return found.descended("first image", 0.3), f"{best['name']} of {len(candidates)} starts"
