"""The images that radio astronomers expect beside a model."""

from unfringe.model.grid import Grid
from unfringe.model.result import Beam
from unfringe.model.types import Array
from unfringe.operators.beam import restore


def radio_maps(
    grid: Grid, dirty: Array, psf: Array, residual: Array, model: Array, beam: Beam
) -> dict[str, Array]:
    """`Result.maps`, with restored = model ∗ beam + residual.

    Args:
        dirty, psf, residual: In flux per beam, that is Φ†W· divided by the sum of the weights.
        model: In flux per pixel.
    """
    restored = restore(model, grid, beam) + residual
    return {"dirty": dirty, "psf": psf, "residual": residual, "restored": restored}
