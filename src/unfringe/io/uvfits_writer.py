"""Writing UVFITS (AIPS Memo 117)."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unfringe.io.fitsfile import header_text, iso_date
from unfringe.io.rows import Rows, antenna_positions, to_rows
from unfringe.io.uvfits import MJD_ZERO
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities


def _antenna_table(rows: Rows, observation: Observation, windows: int) -> Any:
    positions = antenna_positions(rows, observation)
    count = len(positions)
    zeros = np.zeros(count)
    columns = [
        ("ANNAME", "8A", [f"A{number}" for number in range(count)]),
        ("STABXYZ", "3D", positions),
        ("NOSTA", "1J", np.arange(count) + 1),
        ("MNTSTA", "1J", zeros),
        ("STAXOF", "1E", zeros),
        ("DIAMETER", "1E", zeros + (observation.dish or 0)),
        ("POLTYA", "1A", ["R"] * count),
        ("POLAA", "1E", zeros),
        ("POLTYB", "1A", ["L"] * count),
        ("POLAB", "1E", zeros),
    ]
    table = fits.BinTableHDU.from_columns(
        [fits.Column(n, f, array=a) for n, f, a in columns], name="AIPS AN", ver=1
    )
    day = np.floor(rows.time.min())
    table.header.update(
        dict.fromkeys(("ARRAYX", "ARRAYY", "ARRAYZ", "POLARX", "POLARY", "UT1UTC", "DATUTC"), 0.0)
    )
    table.header.update(
        GSTIA0=(280.46061837 + 360.98564736629 * (day - 51544.5)) % 360,
        DEGPDY=360.98564736629,
        FREQ=rows.frequencies[0],
        RDATE=iso_date(day),
        TIMSYS="UTC",
        ARRNAM=header_text(observation.instrument or "unfringe"),
        XYZHAND="RIGHT",
        FRAME="ITRF",
        NUMORB=0,
        NO_IF=windows,
        NOPCAL=0,
        FREQID=1,
    )
    return table


def _frequency_table(offsets: Array, width: float, channels: int) -> Any:
    count, ones = len(offsets), np.ones((1, len(offsets)))
    columns = [
        fits.Column("FRQSEL", "1J", array=[1]),
        fits.Column("IF FREQ", f"{count}D", unit="Hz", array=offsets[None]),
        fits.Column("CH WIDTH", f"{count}E", unit="Hz", array=width * ones),
        fits.Column("TOTAL BANDWIDTH", f"{count}E", unit="Hz", array=width * channels * ones),
        fits.Column("SIDEBAND", f"{count}J", array=ones),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="AIPS FQ", ver=1)
    table.header["NO_IF"] = count
    return table


def write_uvfits(data: Visibilities, path: Path) -> None:
    """Write Stokes I as equal RR and LL. Unevenly spaced channels become IFs."""
    rows, observation = to_rows(data), data.observation
    if rows.stations.max() > 254:
        raise UnfringeError("UVFITS is written for up to 255 antennas; write a Measurement Set")
    steps = np.diff(rows.frequencies)
    width = float(steps.min()) if steps.size else 1e6
    even = np.allclose(steps, width, rtol=1e-9, atol=0)
    offsets = np.zeros(1) if even else rows.frequencies - rows.frequencies[0]
    cells = np.stack([rows.values.real, rows.values.imag, rows.weight / 2], axis=-1)
    cells = np.repeat(cells.reshape(len(cells), 1, 1, len(offsets), -1, 1, 3), 2, axis=-2)
    day = np.floor(rows.time.min())
    coarse = (rows.time - day).astype(np.float32)
    code = 256 * (rows.stations[:, 0] + 1) + rows.stations[:, 1] + 1
    parameters = [
        *(rows.uvw.T / LIGHT_SPEED),
        code,
        coarse,
        rows.time - day - coarse,
        np.full(len(code), 10.0),
    ]
    names = ["UU", "VV", "WW", "BASELINE", "DATE", "DATE", "INTTIM"]
    groups = fits.GroupsHDU(fits.GroupData(cells, bitpix=-32, parnames=names, pardata=parameters))
    header, (ra, dec) = groups.header, np.degrees(observation.centre or (0, 0))
    for number in range(1, len(names) + 1):
        header[f"PSCAL{number}"], header[f"PZERO{number}"] = 1.0, 0.0
    header["PZERO5"] = day + MJD_ZERO
    axes = [("COMPLEX", 1, 1), ("STOKES", -1, -1), ("FREQ", rows.frequencies[0], width)]
    for number, (name, value, step) in enumerate(
        [*axes, ("IF", 1, 1), ("RA", ra, 1), ("DEC", dec, 1)], 2
    ):
        header[f"CTYPE{number}"], header[f"CRVAL{number}"] = name, float(value)
        header[f"CDELT{number}"], header[f"CRPIX{number}"] = float(step), 1.0
    telescope = header_text(observation.instrument or "unfringe")
    header.update(
        OBJECT=header_text(observation.target or "sky"), TELESCOP=telescope, INSTRUME=telescope
    )
    header.update({"DATE-OBS": iso_date(day), "BUNIT": "Jy", "OBSRA": ra, "OBSDEC": dec})
    header["EPOCH"] = observation.epoch
    tables = (
        _antenna_table(rows, observation, len(offsets)),
        _frequency_table(offsets, width, cells.shape[4]),
    )
    fits.HDUList([groups, *tables]).writeto(path)
