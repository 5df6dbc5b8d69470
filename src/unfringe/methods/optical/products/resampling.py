"""Errors that include the prior's bias: the equivariant bootstrap (Tachella & Pereyra 2023)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.uncertainty import roughened
from unfringe.model.types import Array
from unfringe.operators.resample import align

#: A prior this much heavier or lighter is as fair a choice: held-out χ² hardly tells them apart.
OTHER_PRIOR = 10.0
#: A weight, for each unit of χ², that hides no detail which the data hold. It was set on the
#: suite's stars with seeds below 300.
_LIGHT = 0.3
#: The effort of a sample's descent, which starts near its end.
_EFFORT, _STAGE = 0.5, "uncertainty"


def with_free_fluxes(found: Solution) -> Solution:
    """The same, with the flux of every component fitted."""
    first, *others = found.sky.parametric.sources
    parametric = found.sky.parametric.having(first, *(one.freeing("flux") for one in others))
    return found.on(replace(found.sky, parametric=parametric))


def _is_movable(found: Solution) -> bool:
    """Components would not turn with the pixels, and a total flux would not survive the turn."""
    sky = found.sky
    plain = all(one.kind == "background" for one in sky.parametric.sources[1:]) and not sky.support
    square = sky.grid.shape[0] == sky.grid.shape[1]
    return plain and square and "corrflux" not in found.problem.likelihood.rows


def _textured(found: Solution, generator: np.random.Generator) -> Array:
    """The edge of a stellar disc is no texture, so only the contrast with that disc counts."""
    disc, uv_max = found.sky.disc, found.sky.grid.pixel / found.sky.fringe
    if disc is None:
        return roughened(found.image, uv_max, generator)
    contrast = np.where(disc > 0, found.image / (disc + 1e-300), 1)
    return disc * roughened(contrast, uv_max, generator)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws the image, plus or minus the error that is made in imaging a sky like it.

    That sky has the detail of a lighter prior, and fresh texture below the resolution. It is turned
    and mirrored, so that it meets other gaps of the coverage. Its noise is as large and as shared
    as the residuals show, and it is imaged under any fair weight of the prior. The sign is random,
    so the scatter of the samples includes the bias.
    """

    found: Solution
    draw: Callable[[Solution], Array]

    @cached_property
    def _detailed(self) -> Solution:
        found, job = with_free_fluxes(self.found), self.found.problem.job.for_task()
        light = _LIGHT * max(found.misfit, 1) * found.problem.likelihood.count
        return found.descended(_STAGE, 1, min(found.weight / OTHER_PRIOR**0.5, light), job=job)

    @cached_property
    def _deviations(self) -> Array:
        return with_free_fluxes(self.found).fit().noise.deviations

    def __call__(self, generator: np.random.Generator) -> Array:
        found, likelihood = self.found, self.found.problem.likelihood
        truth, turns, side = self._detailed.on(sky := self._detailed.sky), 0, 1
        if _is_movable(found):
            turns, side = int(generator.integers(4)), generator.choice([-1, 1])
        truth, start = (
            replace(truth, unknowns=sky.pack(np.rot90(one, turns, (-2, -1))[..., ::side], 1e-6))
            for one in (_textured(truth, generator), found.image)
        )
        values = likelihood.predict(truth.problem.values(truth.unknowns))
        values += likelihood.noise(generator, self._deviations)
        weight = found.weight * OTHER_PRIOR ** generator.uniform(-0.5, 0.5)
        start = start.on(sky, likelihood.altered(value=values))
        again = self.draw(
            start.descended(_STAGE, _EFFORT, weight, job=found.problem.job.for_task())
        )
        true = self.draw(truth)
        error = (again if truth.problem.referenced else align(again, true)) - true
        error = np.rot90(error[..., ::side], -turns, (-2, -1))
        return self.draw(found) + generator.choice([-1, 1]) * error
