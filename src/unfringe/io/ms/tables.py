"""Opening a Measurement Set (casacore Note 229), and what its subtables say."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.files import PathLike, reading
from unfringe.io.ms.without_casacore import ArcaeTable
from unfringe.io.radio.correlations import CASACORE, require_stokes
from unfringe.io.radio.feeds import Feeds, feeds_of, were_derotated
from unfringe.io.radio.rows import dish_sizes, parallel_hands
from unfringe.io.radio.stations import distinct_names
from unfringe.io.selection import (
    OR_MOSAIC,
    pick_channels,
    pick_target,
    require_one_pointing,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array

FRAMES = {"J2000": "FK5", "B1950": "FK4", "ICRS": "ICRS"}
#: FITS's names for casacore's codes of MEAS_FREQ_REF, from zero.
SPECTRAL_FRAMES = (
    "SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP",
    "CMBDIPOL",
)  # fmt: skip
#: The keyword of OBSERVATION that has the telescope's name where its column has a stand-in.
OWN_NAME = "UNFRINGE_TELESCOPE"
NO_CENTRE = "The phase centre is not fixed in RA and Dec, so the image gives offsets alone."
_ONE_AT_A_TIME = RLock()  # casacore's tables are not safe across threads


def casacore_tables() -> Any:
    """python-casacore's table module, or a message on how to get it."""
    try:
        from casacore import tables
    except ImportError:
        raise UnfringeError(
            "writing a Measurement Set, or reading a CASA image, needs python-casacore; run "
            "'pip install python-casacore' or 'conda install -c conda-forge python-casacore', or "
            "use UVFITS and FITS"
        ) from None
    return tables


def _for_reading(name: str) -> Any:
    """Through python-casacore, or else arcae. Each has its own casacore, so never through both."""
    with suppress(UnfringeError):
        return casacore_tables().table(name, lockoptions="usernoread", ack=False)
    try:
        return ArcaeTable.open(name)
    except ImportError:
        raise UnfringeError(
            "Measurement Sets need python-casacore or arcae; run 'pip install python-casacore', or "
            "on macOS 'pip install arcae', or install unfringe with its [ms] extra"
        ) from None


@contextmanager
def open_table(
    path: PathLike, part: str = "", writable: bool = False, called: PathLike = ""
) -> Iterator[Any]:
    """The main table or a subtable. Reading takes no lock, so it changes nothing on disk.

    Args:
        called: How messages name it, if not by `path`.
    """
    with reading(called or path, "a Measurement Set"), _ONE_AT_A_TIME:
        name = Path(path, part)
        if part and not name.is_dir():  # a selection or a concatenation uses those of its parent
            with open_table(path) as main:
                name = main.getkeywords()[part].removeprefix("Table: ")
        opener = partial(casacore_tables().table, readonly=False, ack=False) if writable else None
        with (opener or _for_reading)(str(name)) as table:
            yield table


class Band(NamedTuple):
    """One data description: its channels, which of them to keep, its correlations and its feeds."""

    frequencies: Array
    keep: Array
    number: int
    width: float
    frame: str
    correlations: tuple[str, ...]
    feeds: Feeds

    @property
    def window(self) -> SpectralWindow:
        """The channels that are kept."""
        return SpectralWindow(tuple(self.frequencies[self.keep].tolist()), self.width)


def _receptors(path: PathLike, window: int) -> tuple[Array, Array]:
    """The letters and the angles of each antenna's feed in this window, if they are given."""
    with suppress(UnfringeError), open_table(path, "FEED") as table:
        rows = np.flatnonzero(
            np.isin(table.getcol("SPECTRAL_WINDOW_ID"), (-1, window))
            & (table.getcol("NUM_RECEPTORS") == 2)
            & (table.getcol("ANTENNA_ID") >= 0)
        )
        with table.selectrows(rows) as part:
            antennas, letters = part.getcol("ANTENNA_ID"), part.getcol("POLARIZATION_TYPE")
            letters = np.reshape(
                letters["array"] if isinstance(letters, dict) else letters, (-1, 2)
            )
            row = np.zeros(antennas.max() + 1, int)  # an antenna with none is like the first
            row[antennas] = np.arange(len(antennas))
            return letters[row], part.getcol("RECEPTOR_ANGLE")[row]
    return np.zeros((0, 2), str), np.zeros((0, 2))


def _history(path: PathLike) -> list[str]:
    with suppress(UnfringeError), open_table(path, "HISTORY") as table:
        return list(table.getcol("MESSAGE"))
    return []


def _feeds(path: PathLike, window: int, names: tuple[str, ...], selection: Selection) -> Feeds:
    with open_table(path) as table:
        keywords = table.getkeywords()
    convention, orientation = (
        str(keywords.get(f"pyuvdata_{n}", "")) for n in ("polconv", "xorient")
    )
    kinds, angles = _receptors(path, window)
    feeds = partial(feeds_of, names, kinds, angles, selection, convention, orientation)
    return feeds() if feeds().angles is None else feeds(were_derotated(_history(path)))


def read_bands(path: PathLike, descriptions: set[int], selection: Selection) -> dict[int, Band]:
    """Of these data descriptions alone: others may be invalid, as nothing refers to them."""
    with open_table(path, "DATA_DESCRIPTION") as table:
        ids = table.getcol("SPECTRAL_WINDOW_ID"), table.getcol("POLARIZATION_ID")
    bands = {}
    with open_table(path, "SPECTRAL_WINDOW") as windows, open_table(path, "POLARIZATION") as feeds:
        for description in sorted(descriptions):
            window, feed = (int(column[description]) for column in ids)
            frequencies = windows.getcell("CHAN_FREQ", window)
            if (keep := pick_channels(window, frequencies, selection)).any():
                names = tuple(CASACORE.get(code, "") for code in feeds.getcell("CORR_TYPE", feed))
                stated = windows.iscelldefined("CHAN_WIDTH", window)
                width = float(np.abs(windows.getcell("CHAN_WIDTH", window)).mean()) if stated else 0
                frame = dict(enumerate(SPECTRAL_FRAMES)).get(
                    windows.getcell("MEAS_FREQ_REF", window), ""
                )
                parallel_hands(names)
                require_stokes(selection.parameters, names)
                facts = window, width, frame, names, _feeds(path, window, names, selection)
                bands[description] = Band(frequencies, keep, *facts)
    return bands


def direction_frame(table: Any, column: str, row: int) -> str:
    """casacore's name for the frame of a direction."""
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return measure.get("Ref", "J2000")
    code = table.getcell(measure["VarRefCol"], row)
    return dict(zip(measure["TabRefCodes"], measure["TabRefTypes"], strict=True)).get(code, "")


def _centre(table: Any, field: int) -> tuple[tuple[float, float] | None, str]:
    """The phase centre of a row of the FIELD table, if it is fixed in RA and Dec, and its frame."""
    frame = direction_frame(table, "PHASE_DIR", field)
    (ra, dec), *rates = table.getcell("PHASE_DIR", field)
    moving = np.any(rates) or (
        "EPHEMERIS_ID" in table.colnames()
        and table.getcell("EPHEMERIS_ID", field) >= 0
        and any(Path(table.name()).glob("EPHEM*"))
    )
    if moving or frame not in FRAMES:
        return None, "ICRS"
    return (float(ra % (2 * np.pi)), float(dec)), FRAMES[frame]


def read_field(path: PathLike, used: set[int], wanted: str | None) -> tuple[list[int], Observation]:
    """The numbers of the one field to read, among those `used`, and how it was observed."""
    with open_table(path, "FIELD") as table:
        names = {number: table.getcell("NAME", number) for number in sorted(used)}
        fields = pick_target(names, wanted, OR_MOSAIC)
        require_one_pointing({number: table.getcell("PHASE_DIR", number)[0] for number in fields})
        centre, frame = _centre(table, fields[0])
    with open_table(path, "OBSERVATION") as table:
        listed = [table.getcell("TELESCOPE_NAME", row) for row in range(table.nrows())] or [""]
        telescope = "ALMA" if set(listed) == {"ACA", "ALMA"} else listed[0]
        telescope = table.getkeywords().get(OWN_NAME, telescope)
    notes = () if centre else (NO_CENTRE,)
    seen = Observation((str(path),), names[fields[0]], telescope, centre, frame, notes=notes)
    with open_table(path, "ANTENNA") as table:
        if table.nrows():
            seen = replace(
                seen,
                **dish_sizes(
                    table.getcol("DISH_DIAMETER"), np.flatnonzero(~table.getcol("FLAG_ROW"))
                ),
                antennas=tuple(map(tuple, np.nan_to_num(table.getcol("POSITION")).tolist())),
                station_names=distinct_names(table.getcol("NAME")),
            )
    return fields, seen


def _rest_frequency(path: PathLike, field: int, windows: set[int]) -> float | None:
    """From the optional SOURCE table, if it names one line for this field in these windows."""
    with open_table(path, "FIELD") as table:
        source = table.getcell("SOURCE_ID", field)
    try:
        with open_table(path, "SOURCE") as table:
            rows = (table.getcol("SOURCE_ID") == source) & np.isin(
                table.getcol("SPECTRAL_WINDOW_ID"), [-1, *windows]
            )
            cells = [table.getcell("REST_FREQUENCY", int(row)) for row in np.flatnonzero(rows)]
    except UnfringeError:  # the table, the column and each cell are all optional
        return None
    lines = {float(line) for cell in cells for line in cell if 0 < line < np.inf}
    return lines.pop() if len(lines) == 1 else None


def with_bands(seen: Observation, path: PathLike, field: int, bands: list[Band]) -> Observation:
    """The observation with what is known of its frequencies."""
    frames = {band.frame for band in bands}
    return replace(
        seen,
        windows=tuple(dict.fromkeys(band.window for band in bands)),
        correlations=tuple(dict.fromkeys(name for band in bands for name in band.correlations)),
        spectral_frame=frames.pop() if len(frames) == 1 else "",
        notes=tuple(dict.fromkeys((*seen.notes, *(n for b in bands for n in b.feeds.notes)))),
        rest_frequency=_rest_frequency(path, field, {band.number for band in bands}),
    )
