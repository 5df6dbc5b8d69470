"""Reading Measurement Sets (casacore Note 229), a range of rows at a time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import RLock
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.files import PathLike, reading
from unfringe.io.rows import (
    Rows,
    parallel_hands,
    pick_channels,
    pick_indices,
    pick_target,
    stokes_i,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, separation
from unfringe.model.settings import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import CHUNK_SIZE, Visibilities, VisibilityStream

#: casacore's Stokes codes.
CORRELATIONS = {1: "I", 5: "RR", 8: "LL", 9: "XX", 12: "YY"}
FRAMES = {"J2000": "FK5", "B1950": "FK4", "ICRS": "ICRS"}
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

    def read(self, column: str) -> Visibilities:
        """Stokes I of this column."""
        with open_table(self.path) as table, self.rows(table) as part:
            keep, hands = np.flatnonzero(self.band.keep), self.band.hands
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
            rows = Rows(
                part.getcol("UVW"), self.band.frequencies[keep], values, weight, time, stations
            )
            return rows.visibilities(self.path)


def _bands(path: PathLike, selection: Selection) -> dict[int, Band]:
    with open_table(path, "DATA_DESCRIPTION") as table:
        pairs = list(
            zip(table.getcol("SPECTRAL_WINDOW_ID"), table.getcol("POLARIZATION_ID"), strict=True)
        )
    bands = {}
    with open_table(path, "SPECTRAL_WINDOW") as windows, open_table(path, "POLARIZATION") as feeds:
        chosen = pick_indices(selection.spw, windows.nrows(), "--spw")
        for description, (window, feed) in enumerate(pairs):
            frequencies = windows.getcell("CHAN_FREQ", int(window))
            if chosen[window] and (keep := pick_channels(frequencies, selection)).any():
                names = [
                    CORRELATIONS.get(code, "") for code in feeds.getcell("CORR_TYPE", int(feed))
                ]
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


def _observation(
    path: PathLike, used: set[int], wanted: str | None
) -> tuple[list[int], Observation]:
    with open_table(path, "FIELD") as table:
        names = {number: table.getcell("NAME", number) for number in sorted(used)}
        fields = pick_target(names, wanted)
        centres = [tuple(map(float, table.getcell("PHASE_DIR", number)[0])) for number in fields]
        if any(separation(centre, centres[0]) > 1e-10 for centre in centres):  # type: ignore[arg-type]
            raise UnfringeError(f"it is a mosaic; pass --target with one field number of {fields}")
        measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
        frame = measure.get("Ref", "J2000")
        if "VarRefCol" in measure:
            code = table.getcell(measure["VarRefCol"], fields[0])
            frame = dict(zip(measure["TabRefCodes"], measure["TabRefTypes"], strict=True))[code]
    with open_table(path, "ANTENNA") as table:
        dish = float(table.getcol("DISH_DIAMETER").min()) if table.nrows() else 0
    with open_table(path, "OBSERVATION") as table:
        telescope = table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""
    centre = (centres[0][0] % (2 * np.pi), centres[0][1]) if frame in FRAMES else None
    return fields, Observation(
        (str(path),),
        names[fields[0]],
        telescope,
        centre,
        FRAMES.get(frame, "ICRS"),
        dish if dish > 0 else None,
    )


def list_blocks(path: PathLike, selection: Selection) -> tuple[list[Block], int, Observation]:
    """The blocks that hold the selection, the number of visibilities in them, and their origin."""
    bands = _bands(path, selection)
    with open_table(path) as table:
        total = table.nrows()
        if not total:
            raise UnfringeError("it has no rows; export it again")
        step = max(
            CHUNK_SIZE // max((int(band.keep.sum()) for band in bands.values()), default=1), 1
        )
        spans = [(start, min(step, total - start)) for start in range(0, total, step)]
        labels = [_labels(table, *span) for span in spans]
    fields, observation = _observation(
        path, {f for some in labels for f, _ in some}, selection.target
    )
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
        present = [name for name in table.colnames() if name.endswith("DATA")]
        wanted = [selection.column.upper()] if selection.column else ["CORRECTED_DATA", "DATA"]
        column = next((name for name in wanted if name in table.colnames()), None)
        if column is None:
            raise UnfringeError(
                f"it has no column {wanted[-1]}; pass --column with one of {present}"
            )
    blocks, size, observation = list_blocks(path, selection)
    return VisibilityStream(
        tuple(partial(block.read, column) for block in blocks), size, observation
    )
