"""`unfringe flux`."""

from pathlib import Path

from unfringe.cli.terminal import print_json, say
from unfringe.model.errors import UnfringeError
from unfringe.model.units import to_radians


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
    if json:
        print_json(
            {
                "flux": total.tolist(),
                "error": None if error is None else error.tolist(),
                "unit": unit,
            }
        )
        return
    for index, value in enumerate(np.atleast_1d(total)):
        spread = "" if error is None else f" ± {np.atleast_1d(error)[index]:.2g}"
        say((f"channel {index}: " if total.ndim else "") + f"{value:.6g}{spread} {unit}".rstrip())
    if error is None:
        say("For an error bar, image again with --uncertainty 20.", error=True)
