"""Reading the main table of a Measurement Set (casacore Note 229), a range of rows at a time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, require_same_file
from unfringe.io.ms.aims import aimed
from unfringe.io.ms.tables import (
    Band,
    open_table,
    read_bands,
    read_field,
    with_bands,
)
from unfringe.io.radio.pointings import chosen_fields
from unfringe.io.radio.rows import (
    Rows,
    all_frequencies,
    dish_sizes,
    first_of_each_night,
    hands_for,
    no_rows,
    stokes_of,
    unit_notes,
)
from unfringe.io.selection import NothingSelectedError, among, require_one_pointing
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import CHUNK_SIZE, Channels, Visibilities, VisibilityStream, within

_SPECTRUM = "WEIGHT_SPECTRUM"
#: Rows of a block whose whole spectrum of weights is looked at; any few would do.
_SAMPLED_ROWS = 100


def _stamp(table: Any) -> tuple[int, bytes]:
    """What tells this set from another of the same name."""
    rows = table.nrows()
    return rows, table.getcell("UVW", rows // 2).tobytes() if rows else b""


@dataclass(frozen=True, eq=False)
class Block:
    """The rows from `start` on that belong to one band and to the chosen fields and scans.

    Attributes:
        name, path: The set as the user named it, and as a worker in any folder can find it.
        size: The number of its selected visibilities.
    """

    name: str
    path: Path
    stamp: tuple[int, bytes]
    start: int
    count: int
    description: int
    band: Band
    fields: list[int]
    size: int
    scans: str | None = None

    def row_numbers(self, table: Any) -> Array:
        """Those rows of the main table."""
        field, description = (
            table.getcol(name, self.start, self.count) for name in ("FIELD_ID", "DATA_DESC_ID")
        )
        wanted = np.isin(field, self.fields) & (description == self.description)
        if self.scans is not None:
            scans = table.getcol("SCAN_NUMBER", self.start, self.count)
            wanted &= among(scans, self.scans, "--scans")
        return self.start + np.flatnonzero(wanted)

    @contextmanager
    def rows(self, table: Any) -> Iterator[Any]:
        """Those rows, as a table of their own."""
        with table.selectrows(self.row_numbers(table)) as part:
            yield part

    def stokes(self, part: Any, column: str, spectral: bool, stokes: str, keep: Array) -> Rows:
        """These Stokes parameters of this column, in these channels of `rows(table)`.

        Args:
            spectral: Whether to take WEIGHT_SPECTRUM, where the rows have it, over WEIGHT.
        """
        names, feeds = self.band.correlations, self.band.feeds
        hands = hands_for(stokes, names, feeds)

        def cells(name: str) -> Array | None:
            found = read_cells(part, name, int(keep[0]), int(keep[-1]))
            return None if found is None else found[:, keep[:, None] - keep[0], hands]

        values, flagged = cells(column), cells("FLAG")
        if values is None or flagged is None:
            raise UnfringeError(
                f"its column {column if values is None else 'FLAG'} is empty in some of the "
                "selected rows; fill them, or select others"
            )
        weight = cells(_SPECTRUM) if spectral else None
        weight = part.getcol("WEIGHT")[:, None, hands] if weight is None else weight
        weight = np.where(flagged | part.getcol("FLAG_ROW")[:, None, None], 0, weight)
        stations = np.stack([part.getcol("ANTENNA1"), part.getcol("ANTENNA2")], axis=1)
        values, weight, more = stokes_of(stokes, names, feeds, stations, values, weight)
        time, frequencies = part.getcol("TIME") / 86400, self.band.frequencies[keep]
        return Rows(part.getcol("UVW"), frequencies, values, weight, time, stations, *more)

    def read(
        self, column: str, spectral: bool, stokes: str, channels: Channels = None
    ) -> Visibilities:
        """The same as visibilities, in those of the wanted channels."""
        keep = np.flatnonzero(self.band.keep & within(self.band.frequencies, channels))
        if not keep.size:
            return no_rows().visibilities(self.name)
        with open_table(self.path, called=self.name) as table:
            require_same_file(_stamp(table), self.stamp)
            with self.rows(table) as part:
                return self.stokes(part, column, spectral, stokes, keep).visibilities(self.name)


def defined(table: Any, column: str) -> Array:
    """Which rows have an array in this column. TaQL is faster, but fails on a unit it lacks."""
    return np.array([table.iscelldefined(column, row) for row in range(table.nrows())], bool)


def read_cells(table: Any, column: str, first: int = 0, last: int = -1) -> Array | None:
    """These channels of every row; None if some row leaves its cell undefined or empty."""
    try:
        return table.getcolslice(column, [first, 0], [last, -1])
    except RuntimeError:
        if defined(table, column).all() and table.getcell(column, 0).size:
            raise
        return None


def _labels(table: Any, start: int, count: int) -> Counter[tuple[int, int]]:
    """How many of these rows each (field, data description) has."""
    field, description = (
        table.getcol(name, start, count).astype(np.int64) for name in ("FIELD_ID", "DATA_DESC_ID")
    )
    codes, counts = np.unique(field << 32 | description, return_counts=True)
    return Counter(
        {divmod(int(code), 2**32): int(n) for code, n in zip(codes, counts, strict=True)}
    )


def _spans(total: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(step, total - start)) for start in range(0, total, step)]


def _used(table: Any) -> set[tuple[int, int]]:
    """Each (field, data description) that has rows."""
    if "FIELD_ID" not in table.colnames():
        raise UnfringeError("it is a casacore table but no Measurement Set; check the name")
    if not table.nrows():
        raise UnfringeError("it has no rows; export it again")
    return {pair for span in _spans(table.nrows(), CHUNK_SIZE) for pair in _labels(table, *span)}


def ms_fields(path: PathLike) -> dict[int, str]:
    """The name of each field that has rows, by its number."""
    with open_table(path) as table, open_table(path, "FIELD") as fields:
        return {field: fields.getcell("NAME", field) for field, _ in sorted(_used(table))}


def _of_scans(table: Any, blocks: list[Block], scans: str) -> list[Block]:
    """Those that have rows in these scans, cut down to them."""
    left, present = [], []
    for block in blocks:
        with block.rows(table) as part:
            numbers = part.getcol("SCAN_NUMBER")
        present.append(np.unique(numbers))
        if rows := int(among(numbers, scans, "--scans").sum()):
            left.append(replace(block, scans=scans, size=rows * int(block.band.keep.sum())))
    if not left:
        raise NothingSelectedError.of_scans(scans, np.concatenate(present))
    return left


def _with_dishes(seen: Observation, table: Any, blocks: list[Block]) -> Observation:
    """With the sizes of those that took part, as a set may list several arrays."""
    stations = set()
    for block in blocks:
        with block.rows(table) as part:
            stations |= {*np.union1d(part.getcol("ANTENNA1"), part.getcol("ANTENNA2"))}
    return replace(seen, **dish_sizes(np.array(seen.dishes), np.array([*stations])))


def list_blocks(path: PathLike, selection: Selection) -> tuple[list[Block], Observation]:
    """The blocks that hold the selection, and their origin."""
    with open_table(path) as table:
        total, used = table.nrows(), _used(table)
        fields, seen = read_field(path, {field for field, _ in used}, selection.target)
        bands = read_bands(path, {band for field, band in used if field in fields}, selection)
        if not bands:
            raise NothingSelectedError.of_channels()
        # A slice of channels is read from the first to the last that is wanted.
        widest = max(np.ptp(np.flatnonzero(band.keep)) + 1 for band in bands.values())
        blocks, file = [], (str(path), Path(path).absolute(), _stamp(table))
        for span in _spans(total, max(CHUNK_SIZE // int(widest), 1)):
            labels = _labels(table, *span)
            for description, band in bands.items():
                if rows := sum(labels[field, description] for field in fields):
                    size = rows * int(band.keep.sum())
                    blocks.append(Block(*file, *span, description, band, fields, size))
        if selection.scans is not None:
            blocks = _of_scans(table, blocks, selection.scans)
        first = int(blocks[0].row_numbers(table)[0])
        time, interval = (table.getcell(name, first) for name in ("TIME", "INTERVAL"))
        seen = _with_dishes(seen, table, blocks) if seen.largest_dish else seen
        kept = {block.description for block in blocks}
        seen = with_bands(seen, path, fields[0], [bands[number] for number in sorted(kept)])
        each = {field: aimed(seen, path, table, field) for field in fields}
        require_one_pointing({field: one.pointed for field, one in each.items()})
    integration = interval if interval > 0 else None
    return blocks, replace(each[fields[0]], start=time / 86400 or None, integration=integration)


def blocks_by_field(path: PathLike, selection: Selection) -> list[tuple[list[Block], Observation]]:
    """`list_blocks` of each field of a mosaic, or of the one field."""
    if not selection.mosaic:
        return [list_blocks(path, selection)]
    fields = chosen_fields(ms_fields(path), selection.target, path)
    return [list_blocks(path, replace(selection, target=field)) for field in fields]


def _data_column(table: Any, block: Block, asked: str | None) -> str:
    """A column may be declared and left empty, wholly or for some fields."""
    first = int(block.row_numbers(table)[0])
    present = [
        name
        for name in table.colnames()
        if name != "LAG_DATA"  # which is complex, but not visibilities
        and table.getcoldesc(name)["valueType"] in ("complex", "dcomplex")
        and table.iscelldefined(name, first)
    ]
    wanted = [asked, asked.upper()] if asked else ["CORRECTED_DATA", "DATA"]
    column = next((name for name in wanted if name in present), None)
    if column is None:
        way_out = f"pass --column with one of {present}" if present else "export it again"
        raise UnfringeError(f"it has no visibilities in a column {wanted[-1]}; {way_out}")
    return column


def _spectral_weights(table: Any, blocks: list[Block]) -> tuple[set[int], tuple[str, ...]]:
    """The data descriptions whose WEIGHT_SPECTRUM holds weights; and a note if some hold zeros."""
    found, zeros = set[int](), set[int]()
    for block in blocks if _SPECTRUM in table.colnames() else ():
        if block.description in found:
            continue
        with block.rows(table) as part:
            first, last = np.flatnonzero(block.band.keep)[[0, -1]].tolist()
            spectra = read_cells(part, _SPECTRUM, first, last)
            if spectra is None:
                continue
            # Channels that were not selected may show that the zeros are flags.
            rows = range(0, part.nrows(), -(-part.nrows() // _SAMPLED_ROWS))
            if np.any(spectra > 0) or any(np.any(part.getcell(_SPECTRUM, r) > 0) for r in rows):
                found.add(block.description)
            elif np.any(part.getcol("WEIGHT") > 0):
                zeros.add(block.description)
    note = f"{_SPECTRUM} is zero throughout a spectral window, so WEIGHT is used there."
    return found, (note,) if zeros - found else ()


def columns_to_read(
    path: PathLike, blocks: list[Block], asked: str | None
) -> tuple[str, set[int], tuple[str, ...]]:
    """The data's column, the data descriptions whose WEIGHT_SPECTRUM is used, and any notes."""
    with open_table(path) as table:
        if "ANTENNA3" in table.colnames():
            raise UnfringeError("it holds triple products, not visibilities; give them as OIFITS")
        column = _data_column(table, blocks[0], asked)
        spectral, notes = _spectral_weights(table, blocks)
        keywords = table.getcolkeywords(column)
        unit = str(np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "")))[0])
    return column, spectral, (*notes, *unit_notes(unit))


def _nights(blocks: list[Block]) -> list[tuple[SpectralWindow, Array]]:
    dates: dict[SpectralWindow, list[Array]] = {}
    with open_table(blocks[0].path, called=blocks[0].name) as table:
        for block in blocks:
            with block.rows(table) as part:
                dates.setdefault(block.band.window, []).append(np.unique(part.getcol("TIME")))
    return [(one, first_of_each_night(np.hstack(some) / 86400)) for one, some in dates.items()]


def read_ms(path: PathLike, selection: Selection) -> dict[str, VisibilityStream]:
    """A stream for the windows of each spectral frame. The visibilities stay on disk."""
    blocks, seen = list_blocks(path, selection)
    column, spectral, notes = columns_to_read(path, blocks, selection.column)
    seen, streams = replace(seen, stokes=selection.parameters, notes=(*seen.notes, *notes)), {}
    for frame in dict.fromkeys(block.band.frame for block in blocks):
        some = [block for block in blocks if block.band.frame == frame]
        used = {band.window for band in {one.description: one.band for one in some}.values()}
        windows = tuple(window for window in seen.windows if window in used)
        streams[frame] = VisibilityStream(
            tuple(partial(b.read, column, b.description in spectral, seen.stokes) for b in some),
            sum(block.size for block in some),
            replace(seen, windows=windows, spectral_frame=frame),
            all_frequencies(windows),
            nights=partial(_nights, some),
        )
    return streams
