"""Writing model visibilities into a column of a Measurement Set."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from unfringe.io.files import PathLike, reading, require_space
from unfringe.io.ms.reader import Block, defined
from unfringe.io.ms.stage import staged
from unfringe.io.ms.tables import casacore_tables, open_table
from unfringe.io.ms.virtual import drop_virtual_models
from unfringe.io.radio.correlations import CASACORE, PARALLEL
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import CHUNK_SIZE, Visibilities

_SCRATCH = "UNFRINGE_PARTIAL"
#: The optional columns that the standard gives another meaning.
_RESERVED = (
    "DATA", "CORRECTED_DATA", "FLOAT_DATA", "LAG_DATA", "VIDEO_POINT", "WEIGHT_SPECTRUM",
    "SIGMA_SPECTRUM", "CORRECTED_WEIGHT_SPECTRUM", "IMAGING_WEIGHT", "IMAGING_WEIGHT_SPECTRUM",
    "ANTENNA3", "FEED3", "UVW2", "BASELINE_REF", "PHASE_ID", "PULSAR_BIN", "PULSAR_GATE_ID",
    "TIME_EXTRA_PREC",
)  # fmt: skip
#: Metres. No array is as wide, so more is the junk of a flagged row.
_LONGEST_BASELINE = 1e10
#: Correlations, channels and rows of a tile: about 256 kB.
_TILE = (4, 16, 512)


class Predictor(Protocol):
    """The model of one field, which has these `stokes` parameters."""

    stokes: str

    def __call__(self, where: Visibilities, frame: str, parameter: str = "I") -> Array:
        """One of them at these rows, whose frequencies are in this spectral frame."""


def _check_column(table: Any, column: str, overwrite: bool) -> None:
    exists = column in table.colnames()
    layout = table.getcoldesc(column) if exists else {"valueType": "complex", "ndim": 2}
    fitting = layout["valueType"] in ("complex", "dcomplex") and layout.get("ndim") in (-1, 0, 2)
    reserved = column in _RESERVED or column in casacore_tables().required_ms_desc()
    if reserved or not fitting or not column or column.startswith(_SCRATCH):
        raise UnfringeError(f"{column} is not a place for a model; use --column MODEL_DATA")
    if exists and not overwrite:
        raise UnfringeError(f"it has a column {column}; pass --overwrite, or another --column")


def _add_columns(table: Any, layouts: dict[str, dict[str, Any]], tiled: bool) -> None:
    """New columns, in a storage manager of their own."""
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    name = next(name for n in count() if (name := f"Unfringe{n}") not in taken)
    manager: dict[str, Any] = {"TYPE": "StandardStMan", "NAME": name, "SPEC": {}}
    if tiled:
        ((column, layout),) = layouts.items()
        axes = layout["ndim"] if layout["ndim"] > 0 else 2
        layouts = {column: layout | {"ndim": axes}}
        tile = np.array([*(*_TILE[:2], 1)[:axes], _TILE[2]], "i4")
        manager |= {"TYPE": "TiledShapeStMan", "SPEC": {"DEFAULTTILESHAPE": tile}}
    place = {"dataManagerType": manager["TYPE"], "dataManagerGroup": name}
    table.addcols({column: layout | place for column, layout in layouts.items()}, manager)


def _in_batches(table: Any, rows: Array, size: int, work: Callable[[Any], object]) -> None:
    """Call `work` with these rows, of cells of `size` numbers, as a few tables of their own."""
    step = max(CHUNK_SIZE // max(size, 1), 1)
    for start in range(0, len(rows), step):
        with table.selectrows(rows[start : start + step]) as part:
            work(part)


def _copy(table: Any, source: str, target: str) -> None:
    """Copy every cell, whatever its shape. An undefined cell stays undefined."""

    def copy(part: Any) -> None:
        part.putcol(target, part.getcol(source))

    def copy_by_shape(part: Any) -> None:
        rows = np.flatnonzero(defined(part, source))
        if not rows.size:
            return
        with part.selectrows(rows) as filled:
            shapes = np.array(filled.getcolshapestring(source))
        for shape in np.unique(shapes):
            alike = rows[shapes == shape] if len(shapes) > 1 else rows
            if size := np.size(part.getcell(source, int(alike[0]))):
                _in_batches(part, alike, size, copy)

    work = copy if table.isscalarcol(source) else copy_by_shape
    _in_batches(table, np.arange(table.nrows()), 1, work)


def _start(table: Any, responses: dict[int, Array]) -> None:
    """Fill a new column, as calibration programs fail on undefined cells.

    Args:
        responses: By data description, the value of each correlation, if it is not zero.
    """
    descriptions = table.getcol("DATA_DESC_ID")
    for description in np.unique(descriptions).tolist():
        rows = np.flatnonzero(descriptions == description)
        cell = np.zeros(table.getcell("FLAG", int(rows[0])).shape, "c8")
        cell += responses.get(description, 0)

        def fill(part: Any, cell: Array = cell) -> None:
            part.putcol(_SCRATCH, np.repeat(cell[None], part.nrows(), axis=0))

        _in_batches(table, rows, cell.size, fill)


def _one_jansky(path: Path) -> dict[int, Array]:
    """By data description: the point source that CASA takes for the model where there is none."""
    with open_table(path, "DATA_DESCRIPTION") as table, open_table(path, "POLARIZATION") as feeds:
        numbers = dict(enumerate(table.getcol("POLARIZATION_ID").tolist()))
        codes = {
            n: feeds.getcell("CORR_TYPE", k) for n, k in numbers.items() if 0 <= k < len(feeds)
        }
    return {n: np.isin([CASACORE.get(c, "") for c in some], PARALLEL) for n, some in codes.items()}


def _predict(part: Any, block: Block, predictor: Predictor) -> None:
    """Fill the selected channels of these rows. A row with no sound UVW gets zeros."""
    keep, uvw = block.band.keep, part.getcol("UVW")
    sound = (np.abs(uvw) < _LONGEST_BASELINE).all(axis=1)
    frequencies = block.band.frequencies[keep]
    u, v, w = (np.outer(axis, frequencies / LIGHT_SPEED) for axis in uvw[sound].T)
    time = part.getcol("TIME")[sound, None] / 86400
    stations = np.stack([part.getcol("ANTENNA1"), part.getcol("ANTENNA2")], axis=1)
    where = Visibilities(u, v, np.zeros(u.shape), None, w, frequencies, time, stations[sound, None])
    values = np.zeros((len(uvw), len(frequencies), len(block.band.correlations)), np.complex64)
    for parameter in predictor.stokes:
        response = block.band.feeds.response(block.band.correlations, stations[sound], parameter)
        if response.any():
            model = predictor(where, block.band.frame, parameter).conj().reshape(*u.shape, 1)
            values[sound] += model * response[:, None]
    cells = np.zeros((len(uvw), *part.getcell("FLAG", 0).shape), complex)
    if not keep.all() and (rows := np.flatnonzero(defined(part, _SCRATCH))).size:
        with part.selectrows(rows) as filled:
            cells[rows] = filled.getcol(_SCRATCH)
    cells[:, keep] = values
    part.putcol(_SCRATCH, cells)


def _rehouse(table: Any, columns: list[str], tiled: bool) -> dict[str, str]:
    """Copy the columns that share the old model's storage manager, as that has to go whole."""
    copies = {f"{_SCRATCH}{n}": name for n, name in enumerate(columns)}
    layouts = {copy: table.getcoldesc(name) for copy, name in copies.items()}
    for some in [{copy: layouts[copy]} for copy in layouts] if tiled else filter(None, [layouts]):
        _add_columns(table, some, tiled)
    for copy, name in copies.items():
        _copy(table, name, copy)
    return copies


def _replace_column(
    table: Any, column: str, fill: Callable[[], None], stored: Path, default: dict[int, Array]
) -> None:
    """Build the column under another name, from the old one or from `default`, and swap them."""
    exists, neighbours, tiled = column in table.colnames(), [], False
    cell = max(table.getcell("FLAG", row).size for row in _one_of_each(table))
    needed = 8.0 * table.nrows() * cell
    if exists:
        layout, manager = table.getcoldesc(column), table.getdminfo(column)
        group = next(m["COLUMNS"] for m in table.getdminfo().values() if column in m["COLUMNS"])
        neighbours, tiled = [name for name in group if name != column], "Tiled" in manager["TYPE"]
        if neighbours:
            needed += sum(f.stat().st_size for f in stored.glob(f"table.f{manager['SEQNR']}*"))
    else:
        layout = casacore_tables().makearrcoldesc(column, 0j, 2, valuetype="complex")["desc"]
        layout["keywords"] = {"UNIT": "Jy"}
    require_space(stored, needed)
    _add_columns(table, {_SCRATCH: layout}, tiled=True)
    try:
        _copy(table, column, _SCRATCH) if exists else _start(table, default)
        fill()
        copies = {_SCRATCH: column} | _rehouse(table, neighbours, tiled)
    except BaseException:
        table.removecols([name for name in table.colnames() if name.startswith(_SCRATCH)])
        raise
    if exists:
        table.removecols([column, *neighbours])
    for copy, name in copies.items():
        table.renamecol(copy, name)


def _one_of_each(table: Any) -> list[int]:
    """A row of each data description."""
    return np.unique(table.getcol("DATA_DESC_ID"), return_index=True)[1].tolist()


def write_model(
    path: PathLike, models: list[tuple[Block, Predictor]], column: str, overwrite: bool
) -> tuple[str, ...]:
    """Put into `column` the model of each block, for its rows and channels.

    All other cells keep their values. In a new MODEL_DATA they are 1 Jy, and in any other new
    column zero. A selection (a reference table) has no cells of its own, so its rows change in the
    set that it was made from. Returns what the user should know.
    """
    with reading(path, "a Measurement Set"):
        casacore_tables()
    with open_table(path) as table:
        parts = table.partnames(recursive=True)
        if len(parts) > 1:
            raise UnfringeError(f"it joins several sets; predict into each: {', '.join(parts)}")
        stored = Path(parts[0])
        selection = not stored.samefile(path)
        rows = [block.row_numbers(table) for block, _ in models]
        if selection:
            in_parent = np.array(table.rownumbers())
            rows = [in_parent[some] for some in rows]
        listed = column in table.colnames()
    with reading(path, "a Measurement Set"):
        with open_table(stored, called=path) as table:
            _check_column(table, column, overwrite)
        default = _one_jansky(stored) if column == "MODEL_DATA" else {}
        with staged(stored) as twin, open_table(twin, writable=True, called=path) as table:
            if stale := [name for name in table.colnames() if name.startswith(_SCRATCH)]:
                table.removecols(stale)

            def fill() -> None:
                for (block, predictor), numbers in zip(models, rows, strict=True):
                    with table.selectrows(numbers) as part:
                        _predict(part, block, predictor)

            _replace_column(table, column, fill, stored, default)
            layout = table.getcoldesc(column)
    if selection and not listed:
        with open_table(path, writable=True) as table:
            if column not in table.colnames():
                table.addcols({column: layout}, addtoparent=False)
    fields = sorted({field for block, _ in models for field in block.fields})
    return drop_virtual_models(stored, fields) if column == "MODEL_DATA" else ()
