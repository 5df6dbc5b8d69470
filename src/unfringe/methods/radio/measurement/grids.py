"""Choosing the grid of a radio image, for one pointing or for a mosaic."""

from collections.abc import Sequence

import numpy as np

from unfringe.methods.grids import choose_grid, shortest_useful
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.measurement.fields import Field
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import available_bytes, require_memory
from unfringe.model.units import LIGHT_SPEED

BYTES_PER_PIXEL = 250
#: Pixels across the finest fringe. With 2.2, the χ² of data left out of 3C279 is five times higher.
_SAMPLING = 3
#: Few data get no more than this side to keep that sampling over their field.
_SMALL_SIDE = 384
#: A grid is chosen beyond this side only if memory allows.
_USUAL_SIDE = 2048
#: A mosaic reaches this part of a main lobe's radius beyond the outer pointings: a gain of 0.1.
_MARGIN = 0.7
#: Its least and its greatest automatic side.
_MOSAIC_SIDES = 128, 4096
#: Pointings further apart than this many radii of a main lobe are not neighbours.
_APART = 4.0


def _affordable_side() -> int:
    """The greatest power of two at which the solver leaves a quarter of the free memory."""
    return 2 ** int(np.log2(0.75 * available_bytes() / BYTES_PER_PIXEL) / 2)


def _affordable(grid: Grid) -> Grid:
    rows, columns = grid.shape
    require_memory(BYTES_PER_PIXEL * rows * columns, f"a {columns} × {rows} image", "lower --size")
    return grid


def radio_grid(summary: DataSummary, job: Job, aside: float = 0.0) -> Grid:
    """The grid for these visibilities; raises if it cannot fit in memory.

    Args:
        aside: How far the dishes point from the phase centre.
    """
    lengths = np.append(np.hypot(summary.sample.u, summary.sample.v), summary.longest)
    field, why = 2 / shortest_useful(lengths), "twice the widest fringe"
    dish = summary.observation.dish
    if dish and summary.frequencies.size:
        primary = 1.5 * LIGHT_SPEED / summary.frequencies[0] / dish + 2 * aside
        field, why = min((field, why), (primary, "the primary beam"))
    version, saved = (job.checkpoint and job.checkpoint.outline()) or (None, None)
    # A resumed run keeps its grid, whatever memory is free now. A cube holds many images.
    room = _affordable_side() if saved is None else saved
    room = _USUAL_SIDE if job.settings.cube else max(room, _USUAL_SIDE)
    most = 2 ** min(max(round(np.log2(2.5 * summary.count**0.5)), 7), int(np.ceil(np.log2(room))))
    # A checkpoint of format 1 was made on a grid that never got more pixels for that.
    small = 0 if version == 1 else _SMALL_SIDE
    grid = choose_grid(job, summary.longest, field, why, _SAMPLING, (128, most), small)
    return _affordable(grid)


def mosaic_grid(summary: DataSummary, job: Job, fields: Sequence[Field]) -> Grid:
    """The grid that covers all the pointings; raises if they are not one patch of sky."""
    from scipy.sparse.csgraph import connected_components

    aims, reach = np.array([one.aim for one in fields]), max(one.reach for one in fields)
    places = np.column_stack([aims, [0 if one.turn is None else one.turn[2, 2] for one in fields]])
    near = np.linalg.norm(places[:, None] - places, axis=-1) < _APART * reach
    count, labels = connected_components(near)
    if count > 1:
        stray = np.flatnonzero(labels != np.bincount(labels).argmax())
        names = ", ".join(dict.fromkeys(f"'{fields[k].observation.target}'" for k in stray[:5]))
        raise UnfringeError(
            f"{summary.observation.name}: its fields are not one patch of sky ({names} may be "
            "calibrators); pass --target with the pointings, as in 'M100*' or 3,4,5"
        )
    field, why = 2 * (np.abs(aims).max() + _MARGIN * reach), "the whole mosaic"
    return _affordable(choose_grid(job, summary.longest, field, why, _SAMPLING, _MOSAIC_SIDES))
