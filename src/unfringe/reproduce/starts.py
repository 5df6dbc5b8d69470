"""Random starts, as the two papers on triple products use them."""

from typing import NamedTuple

import numpy as np

from unfringe.methods.optical.tensor.blocks import BlockSolver, Schedule, TripleProblem
from unfringe.methods.optical.tensor.triples import unit_flux
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array

NATURAL_LOGARITHM = "The authors' programs take SNR as 20 ln, so their dB are 2.3 times true ones."


def random_starts(
    grid: Grid, count: int, generator: np.random.Generator, centred: bool = False
) -> Array:
    """Uniform noise, as the authors'; or the same under a Gaussian of a fifth of the field."""
    taper = np.exp(-0.5 * (5 * grid.radius / grid.field) ** 2) if centred else 1
    return unit_flux(generator.random((count, *grid.shape)) * taper)


class Ends(NamedTuple):
    """The image that each start led to, and its misfit."""

    images: Array
    misfits: Array

    def best(self, count: int | None = None) -> Array:
        """The image that fits best, of the first so many."""
        return self.images[self.misfits[:count].argmin()]


def descend(problem: TripleProblem, starts: Array, schedule: Schedule) -> Ends:
    """Follow each start under positivity alone, until it meets the rule for stopping by itself."""
    solver, going = BlockSolver(problem, starts), np.arange(len(starts))
    ends = Ends(np.empty(starts.shape), np.empty(len(starts)))
    for left in reversed(range(schedule.sweeps)):
        old = np.array(solver.images)
        solver.solve(schedule._replace(sweeps=1), Job())
        new = np.array(solver.images)
        change, size = np.linalg.norm([new - old, new], axis=(-2, -1))
        moving = (change > schedule.tolerance * size).any(axis=0) & (left > 0)
        if not moving.all():
            ends.images[going], ends.misfits[going] = solver.image, solver.objective()
            solver.keep(moving)
            going = going[moving]
        if not len(going):
            break
    return ends
