"""Writing UVFITS (AIPS Memo 117), a piece at a time."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unfringe.io.fitsfile import BLOCK, header_text, iso_date
from unfringe.io.radio.row_writing import (
    NOMINAL_INTEGRATION,
    Extent,
    antenna_table,
    diameters,
    hands_written,
    rows_of,
    telescope_name,
)
from unfringe.io.radio.rows import Rows, all_frequencies
from unfringe.io.uvfits.reader import MJD_ZERO, OWN_NAME
from unfringe.model.doppler import sidereal_angle
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

_PARAMETERS = ("UU", "VV", "WW", "BASELINE", "DATE", "DATE", "INTTIM")


def _antenna_table(extent: Extent, day: float, grid: Array, observation: Observation) -> Any:
    names, positions = antenna_table(extent, observation)
    count = len(positions)
    zeros, feeds = np.zeros(count), hands_written(observation)
    columns = [
        ("ANNAME", "8A", [header_text(name, 8) for name in names]),
        ("STABXYZ", "3D", positions),
        ("NOSTA", "1J", np.arange(count) + 1),
        ("MNTSTA", "1J", zeros),
        ("STAXOF", "1E", zeros),
        ("DIAMETER", "1E", diameters(count, observation)),
        ("POLTYA", "1A", [feeds[0][0]] * count),
        ("POLAA", "1E", zeros),
        ("POLTYB", "1A", [feeds[1][0]] * count),
        ("POLAB", "1E", zeros + 90 * (feeds[0] == "XX")),
    ]
    table = fits.BinTableHDU.from_columns(
        [fits.Column(n, f, array=a) for n, f, a in columns], name="AIPS AN", ver=1
    )
    table.header.update(
        dict.fromkeys(("ARRAYX", "ARRAYY", "ARRAYZ", "POLARX", "POLARY", "UT1UTC", "DATUTC"), 0.0)
    )
    table.header.update(
        GSTIA0=float(sidereal_angle(day)),
        DEGPDY=360.98564736629,
        FREQ=grid[0, 0],
        RDATE=iso_date(day),
        TIMSYS="UTC",
        ARRNAM=header_text(telescope_name(observation)),
        XYZHAND="RIGHT",
        FRAME="ITRF",
        NUMORB=0,
        NO_IF=len(grid),
        NOPCAL=0,
        FREQID=1,
    )
    return table


def _frequency_table(grid: Array, steps: Array) -> Any:
    (count, channels), offsets, width = grid.shape, grid[:, 0] - grid[0, 0], steps[None]
    columns = [
        fits.Column("FRQSEL", "1J", array=[1]),
        fits.Column("IF FREQ", f"{count}D", unit="Hz", array=offsets[None]),
        fits.Column("CH WIDTH", f"{count}E", unit="Hz", array=width),
        fits.Column("TOTAL BANDWIDTH", f"{count}E", unit="Hz", array=abs(width) * channels),
        fits.Column("SIDEBAND", f"{count}J", array=np.sign(width)),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="AIPS FQ", ver=1)
    table.header["NO_IF"] = count
    return table


def _as_ifs(windows: list[SpectralWindow]) -> list[SpectralWindow]:
    """IFs have equally many channels, evenly spaced. Failing that, each channel is an IF."""
    steps = [np.diff(window.frequencies) for window in windows]
    even = all(np.allclose(step, step[:1], rtol=1e-7, atol=0) for step in steps)
    if even and len({len(step) for step in steps}) == 1:
        return windows
    width = min(window.width for window in windows)
    return [SpectralWindow((frequency,), width) for frequency in all_frequencies(windows).tolist()]


def _groups(rows: Rows, day: float, seen: Observation) -> bytes:
    if rows.stations.max() > 254:
        raise UnfringeError("UVFITS is written for up to 255 antennas; write a Measurement Set")
    values, weight = rows.correlations(hands_written(seen))
    cells = np.stack([values.real, values.imag, weight], axis=-1)
    integration = seen.integration or NOMINAL_INTEGRATION
    coarse = (rows.time - day).astype(np.float32)
    code = 256 * (rows.stations[:, 0] + 1) + rows.stations[:, 1] + 1
    groups = np.empty((len(code), len(_PARAMETERS) + cells[0].size), ">f4")
    groups[:, : len(_PARAMETERS)] = np.column_stack(
        [rows.uvw / LIGHT_SPEED, code, coarse, rows.time - day - coarse, 0 * code + integration]
    )
    groups[:, len(_PARAMETERS) :] = cells.reshape(len(code), -1)
    return groups.tobytes()


def _header(count: int, day: float, grid: Array, step: float, seen: Observation) -> bytes:
    """Its length depends on neither `count` nor `day`, so it can be written over afterwards."""
    ra, dec = np.degrees(seen.centre or (0, 0))
    hands = hands_written(seen)
    axes = [
        ("COMPLEX", 3, 1, 1),
        ("STOKES", len(hands), -5 if "XX" in hands else -1, -1),
        ("FREQ", grid.shape[1], grid[0, 0], step),
        ("IF", len(grid), 1, 1),
        ("RA", 1, ra, 1),
        ("DEC", 1, dec, 1),
    ]
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes) + 1, "NAXIS1": 0})
    header.update({f"NAXIS{number}": axis[1] for number, axis in enumerate(axes, 2)})
    header.update(GROUPS=True, PCOUNT=len(_PARAMETERS), GCOUNT=count, EXTEND=True)
    for number, name in enumerate(_PARAMETERS, 1):
        header.update({f"PTYPE{number}": name, f"PSCAL{number}": 1.0, f"PZERO{number}": 0.0})
    header["PZERO5"] = day + MJD_ZERO
    for number, (name, _, value, change) in enumerate(axes, 2):
        header[f"CTYPE{number}"], header[f"CRVAL{number}"] = name, float(value)
        header[f"CDELT{number}"], header[f"CRPIX{number}"] = float(change), 1.0
    telescope = header_text(telescope_name(seen))
    if telescope != header_text(seen.instrument):
        header[OWN_NAME] = header_text(seen.instrument)
    header.update(OBJECT=header_text(seen.target or "sky"), TELESCOP=telescope, INSTRUME=telescope)
    header.update({"DATE-OBS": iso_date(day), "BUNIT": "Jy"})
    header["OBSRA"], header["OBSDEC"] = np.degrees(seen.pointed)
    header["EPOCH"] = seen.epoch
    known = {"SPECSYS": seen.spectral_frame, "RESTFREQ": seen.rest_frequency}
    header.update({name: value for name, value in known.items() if value})
    return header.tostring().encode()


def write_uvfits(
    pieces: Iterable[Visibilities], windows: list[SpectralWindow], seen: Observation, path: Path
) -> None:
    """Write one source."""
    windows, extent, day = _as_ifs(windows), Extent(), 0.0
    grid = np.array([window.frequencies for window in windows])
    steps = np.array([window.width for window in windows])
    if grid.shape[1] > 1:
        steps = (grid[:, -1] - grid[:, 0]) / (grid.shape[1] - 1)
    with path.open("wb") as file:
        file.write(_header(0, day, grid, steps[0], seen))
        for rows in rows_of(pieces, windows, seen):
            day = day if extent.rows else float(np.floor(rows.time.min()))
            file.write(_groups(rows, day, seen))
            extent = extent.including(rows)
        file.write(bytes(-file.tell() % BLOCK))
        tables = io.BytesIO()
        made = _antenna_table(extent, day, grid, seen), _frequency_table(grid, steps)
        fits.HDUList([fits.PrimaryHDU(), *made]).writeto(tables)
        file.write(tables.getvalue()[BLOCK:])  # without the empty primary unit
        file.seek(0)
        file.write(_header(extent.rows, day, grid, steps[0], seen))
