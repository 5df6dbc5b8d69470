"""Reading a mask: a FITS or CASA image or cube, or regions in the format of DS9 or CASA (CRTF)."""

import re
import warnings
from pathlib import Path
from typing import Any

from unfringe.io.files import PathLike, read_bytes, reading
from unfringe.io.images.axes import projection_of
from unfringe.io.images.fits import open_image
from unfringe.model.errors import UnfringeError
from unfringe.model.mask import Mask

_CORNER = r"\s*\[([^,\]]+),([^,\]]+)\]\s*"
_BOX = re.compile(rf"\bbox\s*\[{_CORNER},{_CORNER}\]")


def _of_image(path: PathLike) -> Mask:
    with open_image(path) as (_, header, planes):
        allowed = (planes.image != 0).reshape(-1, *planes.image.shape[-2:])
        if not allowed.any():
            raise UnfringeError("the mask is zero or blank everywhere; mark where the emission is")
        if len(allowed) > 1 and planes.frequencies is None:
            raise UnfringeError(planes.doubt or "its planes have no spectral axis; add a FREQ axis")
        frequencies = planes.frequencies if len(allowed) > 1 else None
        projection = projection_of(header, allowed.shape[1:])
        return Mask(str(path), allowed, projection, frequencies, planes.frame)


def _parsed(text: str, kind: str) -> list[Any]:
    """The library skips a line that it cannot read, which would change the mask in silence."""
    from regions import Regions

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        regions = list(Regions.parse(text, format=kind))
    if skipped := [str(one.message) for one in caught if "skipping" in str(one.message).lower()]:
        cause = re.split(r",? *skipping", " ".join(skipped[0].split()), flags=re.IGNORECASE)[0]
        raise UnfringeError(
            f"it cannot be read as regions ({cause[:120]}); give circles, ellipses, boxes or "
            "polygons in sky or image coordinates, or a FITS image"
        )
    return regions


def _plain_crtf(text: str) -> str:
    """The library takes a region with no frame to be in pixels, and gets a box's width wrong."""
    lines = ["#CRTFv0", "global coord=J2000"]
    for line in text.splitlines():
        line = _BOX.sub(r"poly[[\1,\2],[\3,\2],[\3,\4],[\1,\4]]", line)
        lines.append(_in_pixels(line) if re.search(r"\[\s*\[\s*[-+.\d]+pix", line) else line)
    return "\n".join(lines)


def _in_pixels(line: str) -> str:
    """A region whose place is in pixels, whatever frame it names."""
    return re.sub(r"\][^\]]*$", "] coord=image", line.split("coord")[0])


def _of_regions(path: PathLike) -> Mask:
    text = read_bytes(path).decode("utf-8-sig", "replace").replace("\r\n", "\n").strip()
    casa = text.startswith("#CRTF") or "[[" in text.replace(" ", "")
    text = _plain_crtf(text) if casa else text
    regions = tuple(
        one
        for one in _parsed(text, "crtf" if casa else "ds9")
        if one.meta.get("type") != "ann" and not type(one).__name__.startswith(("Text", "Line"))
    )
    if not regions:
        raise UnfringeError("it holds no region; give DS9 or CRTF regions, or a FITS image")
    note = "The mask's regions hold for every channel; their ranges are not used."
    return Mask(str(path), regions=regions, notes=(note,) * any("range" in r.meta for r in regions))


def read_mask(path: PathLike) -> Mask:
    """Its format is told from its content. In an image, all that is not zero or blank counts."""
    with reading(path, "a mask"):
        if Path(path).is_dir() or read_bytes(path, 8).startswith(b"SIMPLE  "):
            return _of_image(path)
        return _of_regions(path)
