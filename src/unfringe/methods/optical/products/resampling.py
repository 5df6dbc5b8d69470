"""Errors that include the prior's bias: the equivariant bootstrap (Tachella & Pereyra 2023)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.methods.optical.search.objective import Solution
from unfringe.model.types import Array
from unfringe.operators.resample import align

#: The true sky is rougher than its image, so the prior harms it more. This is the ratio of the
#: true errors to the bootstrap's on the `tuned` cases of benchmarks/optical_intervals.py.
_ROUGHER = 1.75


def with_free_fluxes(found: Solution) -> Solution:
    """The same, with the flux of every component fitted."""
    first, *others = found.sky.parametric.sources
    parametric = found.sky.parametric.having(first, *(one.freeing("flux") for one in others))
    return found.on(replace(found.sky, parametric=parametric))


def resample(
    found: Solution, draw: Callable[[Solution], Array], generator: np.random.Generator
) -> Array:
    """The image, plus or minus the error that is made in imaging the image itself.

    It is turned and mirrored first, so that it meets other gaps of the coverage. The sign is
    random, so the scatter of the samples includes the bias. The noise is scaled up to the misfit
    where the error bars are too small.
    """
    likelihood, truth = found.problem.likelihood, with_free_fluxes(found)
    squares = likelihood.squares(found.problem.values(found.unknowns))
    noise, sky = likelihood.noise(generator), truth.sky
    for rows in likelihood.rows.values():
        noise[rows] *= np.sqrt(max(squares[rows].mean(), 1))
    # Components would not turn with the pixels, and a total flux would not survive the turn.
    movable = all(one.kind == "background" for one in sky.parametric.sources[1:])
    movable &= "corrflux" not in likelihood.rows and sky.grid.shape[0] == sky.grid.shape[1]
    movable &= sky.support is None
    turns, side = (int(generator.integers(4)), generator.choice([-1, 1])) if movable else (0, 1)
    moved = np.rot90(found.image, turns, (-2, -1))[..., ::side]
    truth = replace(truth, unknowns=sky.pack(moved, 1e-6))
    clean = likelihood.predict(truth.problem.values(truth.unknowns))
    start = truth.on(sky, likelihood.altered(value=clean + noise))
    again, true = (
        draw(start.descended("uncertainty", 1, job=found.problem.job.for_task())),
        draw(truth),
    )
    error = (again if truth.problem.referenced else align(again, true)) - true
    error = np.rot90(error[..., ::side], -turns, (-2, -1))
    return draw(found) + generator.choice([-_ROUGHER, _ROUGHER]) * error
