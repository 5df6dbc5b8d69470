"""Choosing pixels and a field of view."""

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import format_angle


def shortest_useful(lengths: Array) -> float:
    """The shortest baseline, not counting those within one site of a VLBI array.

    Such baselines are over 30 times shorter than all the rest, and a minority.
    """
    ordered = np.sort(lengths[lengths > 0])
    gaps = np.flatnonzero(ordered[1:] > 30 * ordered[:-1])
    gaps = gaps[gaps < len(ordered) // 2]
    return float(ordered[gaps[-1] + 1 if gaps.size else 0])


def choose_grid(
    job: Job,
    longest: float,
    field: float,
    why_field: str,
    sampling: float,
    sides: tuple[int, int],
    refine_up_to: int = 0,
) -> Grid:
    """Fill in whatever the user left out of the grid, and record why.

    Args:
        longest: The longest baseline, in wavelengths.
        field: The field of view to aim at, in radians, and `why_field` the reason for it.
        sampling: Pixels across the finest fringe.
        sides: The least and most pixels on a side, unless the user asks for others.
        refine_up_to: A grid gets more pixels than `sides` allows, up to this side, if `sampling`
            needs them.
    """
    pixel, shape = job.pixel or 1 / (sampling * longest), job.shape
    why_pixel = f"{sampling:g} pixels across the finest fringe"
    if shape is None:
        wanted = field / pixel
        step = 16 if wanted <= 128 else 2 ** int(np.log2(wanted) - 2)  # sizes that FFTs like
        side = int(np.clip(step * np.ceil(wanted / step), *sides))
        shape = (side, side)
    if job.pixel is None:
        # Spare pixels go to finer sampling, and a small grid is stretched as far as Nyquist.
        pixel = float(np.clip(field / max(shape), pixel / 2, max(pixel, 1 / (2.2 * longest))))
        pixel = float(f"{min(pixel, 1.2 / max(shape)):.3g}")  # and the field stays on the sky
        side = 64 * int(np.ceil(0.98 * shape[0] * sampling * pixel * longest / 64))
        if not job.shape and sampling * pixel * longest > 1.02 and side <= refine_up_to:
            shape, pixel = (side, side), float(f"{pixel * shape[0] / side:.3g}")
        why_pixel = f"{1 / (pixel * longest):.2g} pixels across the finest fringe"
    grid = Grid(shape, pixel)
    if grid.field < 0.98 * field:
        why_field = f"the most that these data support; {why_field} is {format_angle(field)}"
    job.choose("pixel", format_angle(pixel), "as asked" if job.pixel else why_pixel)
    size = f"{shape[1]} × {shape[0]} ({format_angle(grid.field)})"
    job.choose("size", size, "as asked" if job.shape else why_field)
    if pixel * longest > 0.75:
        job.warn(
            "coarse_pixels",
            "The pixels are too coarse for the longest baselines; "
            f"use --pixel {format_angle(0.4 / longest).replace(' ', '')} or less.",
        )
    return grid
