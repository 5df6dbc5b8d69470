"""Reading Measurement Sets (casacore Note 229), a range of rows at a time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.files import PathLike, reading
from unfringe.io.rows import Rows, no_rows, parallel_hands, smallest_dish, stokes_i
from unfringe.io.selection import pick_channels, pick_indices, pick_target, require_one_pointing
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import CHUNK_SIZE, Visibilities, VisibilityStream

#: casacore's Stokes codes.
CORRELATIONS = {1: "I", 5: "RR", 8: "LL", 9: "XX", 12: "YY"}
FRAMES = {"J2000": "FK5", "B1950": "FK4", "ICRS": "ICRS"}
_NO_CENTRE = "The phase centre is not fixed in RA and Dec, so the image gives offsets alone."
_ONE_AT_A_TIME = RLock()  # casacore's tables are not safe across threads


def casacore_tables() -> Any:
    """python-casacore's table module, or a message on how to get it."""
    try:
        from casacore import tables
    except ImportError:
        raise UnfringeError(
            "Measurement Sets need python-casacore; run 'pip install python-casacore', or "
            "install unfringe with its [ms] extra"
        ) from None
    return tables


@contextmanager
def open_table(path: PathLike, part: str = "", writable: bool = False) -> Iterator[Any]:
    """The main table or a subtable. Reading takes no lock, so it changes nothing on disk."""
    with reading(path, "a Measurement Set"), _ONE_AT_A_TIME:
        name, locking = (
            f"{path}/{part}" if part else str(path),
            "default" if writable else "usernoread",
        )
        with casacore_tables().table(
            name, readonly=not writable, lockoptions=locking, ack=False
        ) as table:
            yield table


class Band(NamedTuple):
    """One data description: its channels, which of them to keep, and its parallel hands."""

    frequencies: Array
    keep: Array
    hands: list[int]


@dataclass(frozen=True, eq=False)
class Block:
    """The rows from `start` on that belong to one band and to the chosen fields."""

    path: str
    start: int
    count: int
    description: int
    band: Band
    fields: list[int]

    @contextmanager
    def rows(self, table: Any) -> Iterator[Any]:
        """Those rows of the main table, as a table of their own."""
        field, description = (
            table.getcol(name, self.start, self.count) for name in ("FIELD_ID", "DATA_DESC_ID")
        )
        wanted = np.isin(field, self.fields) & (description == self.description)
        with table.selectrows(self.start + np.flatnonzero(wanted)) as part:
            yield part

    def read(self, column: str, frequency: float | None = None) -> Visibilities:
        """Stokes I of this column: all the wanted channels, or the one at `frequency`."""
        frequencies, wanted, hands = self.band
        keep = np.flatnonzero(wanted if frequency is None else wanted & (frequencies == frequency))
        if not keep.size:
            return no_rows().visibilities(self.path)
        with open_table(self.path) as table, self.rows(table) as part:
            corners = [int(keep[0]), 0], [int(keep[-1]), -1]

            def cells(name: str) -> Array:
                return part.getcolslice(name, *corners)[:, keep[:, None] - keep[0], hands]

            spectral = "WEIGHT_SPECTRUM" in part.colnames() and part.iscelldefined(
                "WEIGHT_SPECTRUM", 0
            )
            weight = cells("WEIGHT_SPECTRUM") if spectral else part.getcol("WEIGHT")[:, None, hands]
            flagged = cells("FLAG") | part.getcol("FLAG_ROW")[:, None, None]
            values, weight = stokes_i(cells(column), np.where(flagged, 0, weight))
            stations = np.stack([part.getcol("ANTENNA1"), part.getcol("ANTENNA2")], axis=1)
            time = part.getcol("TIME") / 86400
            rows = Rows(part.getcol("UVW"), frequencies[keep], values, weight, time, stations)
            return rows.visibilities(self.path)


def _bands(path: PathLike, descriptions: set[int], selection: Selection) -> dict[int, Band]:
    """Of these data descriptions alone: others may be invalid, as nothing refers to them."""
    with open_table(path, "DATA_DESCRIPTION") as table:
        ids = table.getcol("SPECTRAL_WINDOW_ID"), table.getcol("POLARIZATION_ID")
    bands = {}
    with open_table(path, "SPECTRAL_WINDOW") as windows, open_table(path, "POLARIZATION") as feeds:
        chosen = pick_indices(selection.spw, windows.nrows(), "--spw")
        for description in sorted(descriptions):
            window, feed = (int(column[description]) for column in ids)
            frequencies = windows.getcell("CHAN_FREQ", window)
            if chosen[window] and (keep := pick_channels(frequencies, selection)).any():
                names = [CORRELATIONS.get(code, "") for code in feeds.getcell("CORR_TYPE", feed)]
                bands[description] = Band(frequencies, keep, parallel_hands(names))
    return bands


def _labels(table: Any, start: int, count: int) -> Counter[tuple[int, int]]:
    """How many of these rows each (field, data description) has."""
    field, description = (
        table.getcol(name, start, count).astype(np.int64) for name in ("FIELD_ID", "DATA_DESC_ID")
    )
    codes, counts = np.unique(field << 32 | description, return_counts=True)
    return Counter(
        {divmod(int(code), 2**32): int(n) for code, n in zip(codes, counts, strict=True)}
    )


def _centre(table: Any, field: int) -> tuple[tuple[float, float] | None, str]:
    """The phase centre of a row of the FIELD table, if it is fixed in RA and Dec, and its frame."""
    measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        code = table.getcell(measure["VarRefCol"], field)
        frame = dict(zip(measure["TabRefCodes"], measure["TabRefTypes"], strict=True))[code]
    (ra, dec), *rates = table.getcell("PHASE_DIR", field)
    moving = np.any(rates) or (
        "EPHEMERIS_ID" in table.colnames()
        and table.getcell("EPHEMERIS_ID", field) >= 0
        and any(Path(table.name()).glob("EPHEM*"))
    )
    if moving or frame not in FRAMES:
        return None, "ICRS"
    return (float(ra % (2 * np.pi)), float(dec)), FRAMES[frame]


def _observation(
    path: PathLike, used: set[int], wanted: str | None
) -> tuple[list[int], Observation]:
    with open_table(path, "FIELD") as table:
        names = {number: table.getcell("NAME", number) for number in sorted(used)}
        fields = pick_target(names, wanted)
        require_one_pointing({number: table.getcell("PHASE_DIR", number)[0] for number in fields})
        centre, frame = _centre(table, fields[0])
    with open_table(path, "ANTENNA") as table:
        valid = ~table.getcol("FLAG_ROW") if table.nrows() else None
        dish = None if valid is None else smallest_dish(table.getcol("DISH_DIAMETER")[valid])
    with open_table(path, "OBSERVATION") as table:
        telescope = table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""
    notes = () if centre else (_NO_CENTRE,)
    return fields, Observation(
        (str(path),), names[fields[0]], telescope, centre, frame, dish, notes=notes
    )


def _spans(total: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(step, total - start)) for start in range(0, total, step)]


def list_blocks(path: PathLike, selection: Selection) -> tuple[list[Block], int, Observation]:
    """The blocks that hold the selection, the number of visibilities in them, and their origin."""
    with open_table(path) as table:
        total = table.nrows()
        if not total:
            raise UnfringeError("it has no rows; export it again")
        used = {pair for span in _spans(total, CHUNK_SIZE) for pair in _labels(table, *span)}
        fields, observation = _observation(path, {field for field, _ in used}, selection.target)
        bands = _bands(path, {band for field, band in used if field in fields}, selection)
        # A slice of channels is read from the first to the last that is wanted.
        widest = max((np.ptp(np.flatnonzero(band.keep)) + 1 for band in bands.values()), default=1)
        spans = _spans(total, max(CHUNK_SIZE // int(widest), 1))
        labels = [_labels(table, *span) for span in spans]
    blocks, size = [], 0
    for span, some in zip(spans, labels, strict=True):
        for description, band in bands.items():
            if rows := sum(some[field, description] for field in fields):
                blocks.append(Block(str(path), *span, description, band, fields))
                size += rows * int(band.keep.sum())
    if not blocks:
        raise UnfringeError(
            f"{path}: the selection leaves no data; check --spw, --channels and --wavelengths"
        )
    return blocks, size, observation


def read_ms(path: PathLike, selection: Selection) -> VisibilityStream:
    """Read the subtables; the visibilities stay on disk."""
    with open_table(path) as table:
        names = table.colnames()
        if "ANTENNA3" in names:
            raise UnfringeError("it holds triple products, not visibilities; give them as OIFITS")
        # A column may be declared and left empty. FLOAT_DATA and LAG_DATA are not visibilities.
        present = [
            name
            for name in names
            if name != "LAG_DATA"
            and table.getcoldesc(name)["valueType"] in ("complex", "dcomplex")
            and (not table.nrows() or table.iscelldefined(name, 0))
        ]
        wanted = [selection.column.upper()] if selection.column else ["CORRECTED_DATA", "DATA"]
        column = next((name for name in wanted if name in present), None)
        if column is None:
            way_out = f"pass --column with one of {present}" if present else "export it again"
            raise UnfringeError(f"it has no visibilities in a column {wanted[-1]}; {way_out}")
    blocks, size, observation = list_blocks(path, selection)
    return VisibilityStream(
        tuple(partial(block.read, column) for block in blocks), size, observation
    )
