"""Error bars that include the prior's bias: the equivariant bootstrap (Tachella & Pereyra 2023).

The result is turned or mirrored, shifted, roughened, and observed again with fresh noise. How far
the new image lies from it, once the move is undone, is one draw of the error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.methods.radio.calibration.gain_errors import displaced
from unfringe.methods.radio.major_cycle import MinorCycle
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array
from unfringe.operators.points import COLUMN, COLUMN_COLUMN, PLACE, ROW, ROW_COLUMN, ROW_ROW

#: The greatest shift, in pixels.
_SHIFT = 4
#: The added texture: its grain in pixels, and its strength over that of the image's finest. They
#: were set on the skies that benchmarks/radio_intervals.py calls tuned_on.
_GRAIN, _ROUGHNESS = 0.7, 1.45
#: Likewise the texture that the noise hides: its grain in fringes, its flux in a square fringe in
#: deviations of the noise, and its greatest part of the brightness.
_HIDDEN_GRAIN, _HIDDEN, _MOST_HIDDEN = 0.3, 10.0, 0.3


@dataclass(frozen=True)
class _Move:
    """Swap the axes, then mirror some, then shift round the edges."""

    swap: bool
    mirrored: tuple[int, ...]
    shift: tuple[int, int]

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


def _roughened(image: Array, uv_max: float, noise: float, generator: np.random.Generator) -> Array:
    """The image with the fine texture that the prior has smoothed away, drawn afresh.

    That is taken to be as strong, relative to the brightness, as the finest that the image shows.
    Faint emission has lost coarser texture too.
    """
    smooth = gaussian_filter(np.abs(image), max(0.4 / uv_max, 1))
    weight = np.minimum(smooth, np.quantile(smooth, 0.99))
    contrast = np.clip((np.abs(image) - smooth) / (smooth + 1e-300), -1, 1)
    strength = np.sqrt(np.sum(weight * contrast**2) / (weight.sum() or 1))
    hidden = np.minimum(_HIDDEN * noise * uv_max**2 / (smooth + 1e-300), _MOST_HIDDEN)
    factor = np.ones(image.shape)
    for size, grain in ((_ROUGHNESS * strength, _GRAIN), (hidden, _HIDDEN_GRAIN / uv_max)):
        texture = gaussian_filter(generator.standard_normal(image.shape), grain)
        factor += size * texture / texture.std()
    return image * np.maximum(factor, 0)


def resample(
    minor: MinorCycle, state: RadioState, pulls: Array, generator: np.random.Generator
) -> Array:
    """The image plus one draw of its error. The sign of that is random, so the draws scatter about
    the image by the whole of the error, and not only by the part that varies. `pulls` are
    those of `station_pulls`.
    """
    term, sky, found = state.term, state.sky, state.measured()[1]
    move = _Move.draw(sky.extended.shape, generator)
    truth, level = move.apply(sky), max(found.misfit / term.sums.expected, term.equation.variance)
    rough = _roughened(truth.extended, term.plan.uv_max, term.pixel_noise(), generator)
    truth = replace(truth, extended=rough)
    noise = term.noise_image(generator) * np.sqrt(level)
    twin = minor.solve_again(truth.extended, truth.sources, noise, level * term.sums.expected)
    error = move.undo(
        replace(truth, extended=twin.extended, sources=twin.sources).image - truth.image
    )
    return displaced(sky, pulls, generator).image + generator.choice([-1, 1]) * error
