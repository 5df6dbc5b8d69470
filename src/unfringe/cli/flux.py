"""`unfringe flux`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from unfringe.cli.terminal import print_json, say
from unfringe.model.errors import UnfringeError
from unfringe.model.units import MAS, to_radians

if TYPE_CHECKING:
    from unfringe.model.result import Result
    from unfringe.model.types import Array

#: The shortest baseline keeps half the flux of a disc as wide as this part of its fringe.
_HALF_SEEN = 0.7


def _is_bound(result: "Result", region: "Array | None") -> bool:
    """Whether the image shows flux on unmeasured scales, and the region is as wide as those."""
    if not {"flux_bound", "unseen_flux"} & {one.kind for one in result.diagnostics}:
        return False
    if region is None:
        return True
    width = 2 * (region.sum() / math.pi) ** 0.5 * getattr(result.grid, "pixel", 0) / MAS
    return bool(width > _HALF_SEEN * result.parameters["largest_scale_mas"])


def flux(
    image: Path,
    /,
    *,
    radius: str | None = None,
    east: str = "0mas",
    north: str = "0mas",
    mask: Path | None = None,
    json: bool = False,
) -> None:
    """The flux in a region of a result, with its error if it was made with --uncertainty.

    Args:
        image: A FITS file that 'unfringe image' wrote.
        radius: Of a circular region, as in 2mas. With no region, the whole image is summed.
        east: Offset of the circle from the centre; write a negative one as --east=-2mas.
        north: The same, to the north.
        mask: A FITS image of the same size, non-zero inside the region.
        json: Print one JSON object.
    """
    import numpy as np

    from unfringe.api.files import as_sky, read_result
    from unfringe.methods.radio.products.cube_errors import line_flux
    from unfringe.model.grid import Grid

    result = read_result(image)
    grid, region = result.grid, None if mask is None else as_sky(mask).image != 0
    if radius is not None:
        if mask or not isinstance(grid, Grid):
            raise UnfringeError("give either --radius, for a sky image, or --mask")
        region = np.hypot(
            grid.east - to_radians(east), grid.north[:, None] - to_radians(north)
        ) <= to_radians(radius)
    if region is not None and not region.any():
        raise UnfringeError(f"{image}: the region holds no pixel of it; enlarge or move the region")
    total, error = result.flux(region)
    total, unit = (
        np.abs(total) if np.iscomplexobj(total) else total,
        result.unit.removesuffix("/pixel"),
    )
    line, bounded = line_flux(result, region), _is_bound(result, region)
    if json:
        facts = {"flux": total.tolist(), "error": None if error is None else error.tolist()}
        print_json(facts | {"unit": unit, "lower_bound": bounded} | line)
        return
    for index, value in enumerate(np.atleast_1d(total)):
        spread = "" if error is None else f" ± {np.atleast_1d(error)[index]:.2g}"
        say((f"channel {index}: " if total.ndim else "") + f"{value:.6g}{spread} {unit}".rstrip())
    if line:
        spread = "" if error is None else f" ± {line['line_flux_error']:.2g}"
        say(f"line: {line['line_flux']:.6g}{spread} {unit} km/s")
    if bounded:
        say(
            "The region spans unmeasured scales: the true flux may be less, or far more.",
            error=True,
        )
    if error is None:
        say("For an error bar, image again with --uncertainty 20.", error=True)
