"""Random starts, as the two papers on triple products use them."""

from collections.abc import Sequence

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


def best_of_each(
    problem: TripleProblem, starts: Array, groups: Sequence[slice], sweeps: int
) -> list[Array]:
    """For each group of the starts, the image that fits best under positivity alone."""
    solver = BlockSolver(problem, starts)
    solver.solve(Schedule(sweeps, steps=25, tolerance=1e-3), Job())
    misfits, images = solver.objective(), solver.image
    return [images[group][misfits[group].argmin()] for group in groups]
