"""What the FITS-based formats share: a careful open, and safe header text."""

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from unfringe.io.files import PathLike, is_compressed, read_bytes, reading
from unfringe.model.errors import UnfringeError

BLOCK = 2880
_STRUCTURE = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|GCOUNT|TFIELDS) *= *([^/]*)")
#: What AIPS puts for NAXIS1 when the visibilities follow in a table.
_AIPS_TABLE_SIGNATURE = 777_777_701
#: The first three are AIPS's, and the others casacore's.
_VELREF = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT", 4: "LSRD", 5: "GEOCENTR"}
_CUT = "it is truncated: {}; copy or export it again"


def _header_sizes(file: IO[bytes]) -> dict[str, int]:
    """The structural keywords of the header that starts here."""
    sizes: dict[str, int] = {}
    while len(block := file.read(BLOCK)) == BLOCK:
        for card in (block[i : i + 80] for i in range(0, BLOCK, 80)):
            if card[:8] == b"END     ":
                return sizes
            if found := _STRUCTURE.match(card):
                name, value = found[1].decode(), int(found[2])
                if name != "BITPIX" and (
                    value < 0 or (name in ("NAXIS", "TFIELDS") and value > 999)
                ):
                    raise ValueError(f"{name} is {value}")
                sizes.setdefault(name, value)
    raise UnfringeError(_CUT.format("a header has no end"))


def _check_structure(file: IO[bytes]) -> None:
    """Walk the headers, so that no size they claim is believed unless the file bears it out."""
    length, position = file.seek(0, io.SEEK_END), file.seek(0)
    while position < length:
        file.seek(position)
        if file.read(8) not in (b"SIMPLE  ", b"XTENSION"):
            if position:
                return  # padding or junk after the last unit
            raise UnfringeError("it is not a FITS file; check the name")
        file.seek(position)
        sizes = _header_sizes(file)
        axes = [sizes[f"NAXIS{i + 1}"] for i in range(sizes["NAXIS"])]
        if not position and len(axes) > 1 and not axes[0]:
            axes = axes[1:]  # random groups
        if not position and axes == [_AIPS_TABLE_SIGNATURE, 0]:
            axes = []
        items = sizes.get("GCOUNT", 1) * (sizes.get("PCOUNT", 0) + prod(axes)) if axes else 0
        size = items * abs(sizes["BITPIX"]) // 8
        if max([size, *axes]) > length or file.tell() + size > length:
            raise UnfringeError(_CUT.format(f"{length} bytes of at least {file.tell() + size}"))
        position = file.tell() + -(-size // BLOCK) * BLOCK


@contextmanager
def open_fits(path: PathLike, kind: str) -> Iterator[Any]:
    """The units of a FITS file, gzipped or not. Errors inside the block name the file."""
    with reading(path, kind):
        file = io.BytesIO(read_bytes(path)) if is_compressed(path) else Path(path).open("rb")  # noqa: SIM115
        with file:
            _check_structure(file)
            file.seek(0)
            with fits.open(file, memmap=False, lazy_load_hdus=False) as units:
                yield units


def keyword(header: Any, name: str, default: Any = "") -> Any:
    """A header value, or the default if it is missing or unreadable; text is stripped."""
    try:
        value = header.get(name, default)
    except fits.VerifyError:
        return default
    if isinstance(default, str):
        return "" if value is None else str(value).strip()
    return default if value is None or isinstance(value, str) else value


def celestial_frame(header: Any, equinox: object = None) -> tuple[str, float | None]:
    """The frame, and the equinox unless it is the frame's usual one.

    Args:
        equinox: In place of the header's EQUINOX or EPOCH, which may be spelled "J2000".
    """
    stated = equinox or keyword(header, "EQUINOX") or keyword(header, "EPOCH")
    found = re.fullmatch(r"[JB]?([12]\d{3}(?:\.\d*)?)", str(stated).upper())
    year = float(found[1]) if found else None
    frame = (keyword(header, "RADESYS") or keyword(header, "RADECSYS")).upper()
    if frame == "ICRS":
        return frame, None
    # An equinox that a table gives for one source outranks the frame of the whole file.
    if frame not in ("FK4", "FK5") or equinox:
        frame = "FK4" if year and year < 1984 else "FK5"
    return frame, None if year == (1950 if frame == "FK4" else 2000) else year


def spectral_frame(header: Any) -> str:
    """SPECSYS, or what AIPS's VELREF says in its place on an image; or nothing."""
    return keyword(header, "SPECSYS").upper() or _VELREF.get(keyword(header, "VELREF", 0) % 256, "")


def rest_frequency(header: Any) -> float | None:
    """In hertz, under either of its spellings."""
    stated = keyword(header, "RESTFRQ", 0.0) or keyword(header, "RESTFREQ", 0.0)
    return float(stated) if stated > 0 else None


def header_text(text: str, most: int = 68) -> str:
    """Printable ASCII, as FITS demands, short enough for one card."""
    plain = unicodedata.normalize(
        "NFKD", text.replace("µ", "u").replace("×", "x").replace("χ", "chi")
    )
    printable = "".join(
        c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c)
    )
    return printable[: most - printable[:most].count("'")]


def iso_date(mjd: float) -> str:
    """The day of a modified Julian date, as a header gives it."""
    return str(np.datetime64("1858-11-17") + int(np.clip(np.nan_to_num(mjd), 0, 99_999)))
