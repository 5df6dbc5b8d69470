"""Error bars that include the prior's bias: the equivariant bootstrap (Tachella & Pereyra 2023).

The result is turned or mirrored, shifted, roughened, and observed again with fresh noise and
errors of gain. How far the new image lies from it, once the move is undone, is one draw.
"""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.calibration.left_errors import LeftErrors
from unfringe.methods.radio.evidence.folds import RUNG
from unfringe.methods.radio.major_cycle import MinorCycle
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.uncertainty import roughened
from unfringe.model.types import Array
from unfringe.operators.points import COLUMN, COLUMN_COLUMN, PLACE, ROW, ROW_COLUMN, ROW_ROW

#: The greatest shift, in pixels.
_SHIFT = 4


@dataclass(frozen=True)
class _Move:
    """Swap the axes, then mirror some, then shift round the edges."""

    swap: bool = False
    mirrored: tuple[int, ...] = ()
    shift: tuple[int, int] = (0, 0)

    @classmethod
    def draw(cls, shape: tuple[int, ...], generator: np.random.Generator) -> "_Move":
        swap, *mirror = generator.random(3) < 0.5
        reach = min(_SHIFT, min(shape) // 16)
        down, across = generator.integers(-reach, reach + 1, 2).tolist()
        return cls(
            swap and shape[0] == shape[1], tuple(np.flatnonzero(mirror).tolist()), (down, across)
        )

    def apply(self, sky: SkyModel) -> SkyModel:
        image, sources = sky.extended.T if self.swap else sky.extended, sky.sources.copy()
        if self.swap:
            sources[:, [ROW, COLUMN, ROW_ROW, COLUMN_COLUMN]] = sources[
                :, [COLUMN, ROW, COLUMN_COLUMN, ROW_ROW]
            ]
        for axis in self.mirrored:
            sources[:, ROW + axis] = image.shape[axis] - 1 - sources[:, ROW + axis]
            sources[:, ROW_COLUMN] *= -1
        sources[:, PLACE] = (sources[:, PLACE] + self.shift + 0.5) % image.shape - 0.5
        return SkyModel(np.roll(np.flip(image, self.mirrored), self.shift, (0, 1)), sources)

    def undo(self, image: Array) -> Array:
        image = np.flip(np.roll(image, np.negative(self.shift), (0, 1)), self.mirrored)
        return image.T if self.swap else image


def solver_error(
    minor: MinorCycle, state: RadioState, left: LeftErrors | None, generator: np.random.Generator
) -> Array:
    """One draw, under a prior of any strength between the rungs beside the chosen one."""
    term, sky, found = state.term, state.sky, state.measured()[1]
    move = _Move.draw(sky.extended.shape, generator) if term.plan.mask is None else _Move()
    truth, level = move.apply(sky), max(found.misfit / term.sums.expected, term.equation.variance)
    truth = replace(truth, extended=roughened(truth.extended, term.plan.uv_max, generator))
    noise = term.noise_image(generator) * np.sqrt(level) + (left.dirty(generator) if left else 0)
    numbers = level * term.sums.expected, RUNG ** generator.uniform(-1, 1)
    twin = minor.solve_again(truth.extended, truth.sources, noise, *numbers)
    return move.undo(SkyModel(twin.extended, twin.sources).image - truth.image)
