"""Writing a new Measurement Set, and model visibilities into an old one."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.ms import Block
from unfringe.io.ms_tables import casacore_tables, open_table
from unfringe.io.rows import Rows, antenna_positions, to_rows
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities

_SCRATCH = "UNFRINGE_PARTIAL"


def _require_space(folder: Path, needed: float) -> None:
    """casacore ends the whole process on a full disk, so that has to be seen coming."""
    if shutil.disk_usage(folder).free < 1.2 * needed + 2e7:
        raise UnfringeError(
            f"{folder}: the disk lacks the {(1.2 * needed + 2e7) / 1e9:.2g} GB that are "
            "needed; free some space"
        )


def _fill(path: Path, part: str, count: int, **columns: Any) -> None:
    with open_table(path, part, writable=True) as table:
        table.addrows(count)
        for name, values in columns.items():
            table.putcol(name, values if isinstance(values, list) else np.ascontiguousarray(values))


def _subtables(path: Path, rows: Rows, observation: Observation) -> None:
    positions = antenna_positions(rows, observation)
    count, frequencies = len(positions), rows.frequencies
    names, ones = [f"A{number}" for number in range(count)], np.ones(count)
    _fill(path, "ANTENNA", count, NAME=names, STATION=names, POSITION=positions,
          TYPE=["GROUND-BASED"] * count, MOUNT=["ALT-AZ"] * count, OFFSET=0 * positions,
          DISH_DIAMETER=ones * (observation.dish or 0))  # fmt: skip
    _fill(path, "FEED", count, ANTENNA_ID=np.arange(count, dtype="i4"),
          SPECTRAL_WINDOW_ID=-ones.astype("i4"), NUM_RECEPTORS=2 * ones.astype("i4"),
          POLARIZATION_TYPE=np.tile(["R", "L"], (count, 1)), RECEPTOR_ANGLE=np.zeros((count, 2)),
          BEAM_ID=-ones.astype("i4"), BEAM_OFFSET=np.zeros((count, 2, 2)), POSITION=0 * positions,
          POL_RESPONSE=np.tile(np.eye(2, dtype="c8"), (count, 1, 1)))  # fmt: skip
    width = np.full(
        (1, len(frequencies)), np.diff(frequencies).min() if len(frequencies) > 1 else 1e6
    )
    _fill(path, "SPECTRAL_WINDOW", 1, NUM_CHAN=[len(frequencies)], CHAN_FREQ=frequencies[None],
          CHAN_WIDTH=width, EFFECTIVE_BW=width, RESOLUTION=width, TOTAL_BANDWIDTH=width.sum(axis=1),
          REF_FREQUENCY=frequencies[:1], MEAS_FREQ_REF=[5], NET_SIDEBAND=[1])  # fmt: skip
    _fill(path, "POLARIZATION", 1, NUM_CORR=[2], CORR_TYPE=np.array([[5, 8]], "i4"),
          CORR_PRODUCT=np.array([[[0, 0], [1, 1]]], "i4"))  # fmt: skip
    _fill(path, "DATA_DESCRIPTION", 1)
    direction = np.reshape(observation.centre or (0.0, 0.0), (1, 1, 2))
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
    span = np.array([[rows.time.min(), rows.time.max()]]) * 86400
    name = observation.target or "sky"
    _fill(path, "FIELD", 1, NAME=[name], TIME=span[:, 0], SOURCE_ID=[-1], **directions)
    _fill(path, "PROCESSOR", 1, TYPE=["CORRELATOR"], TYPE_ID=[-1], MODE_ID=[-1])
    # ICRS and J2000 are one to most imagers, and J2000 is safest.
    frame = "B1950" if observation.frame == "FK4" else "J2000"
    with open_table(path, "FIELD", writable=True) as table:
        for column in directions:
            table.putcolkeyword(column, "MEASINFO.Ref", frame)
    with open_table(path, writable=True) as table:
        table.putcolkeyword("UVW", "MEASINFO.Ref", frame)  # casacore's default is ITRF
        table.putcolkeyword("DATA", "UNIT", "Jy")
    _fill(
        path,
        "OBSERVATION",
        1,
        TELESCOPE_NAME=[observation.instrument or "unfringe"],
        TIME_RANGE=span,
    )


def _cube_column(name: str, example: Any, shape: list[int]) -> Any:
    return casacore_tables().makearrcoldesc(
        name,
        example,
        2,
        shape,
        "TiledColumnStMan",
        name,
        valuetype={complex: "complex", float: "float", bool: "boolean"}[type(example)],
    )


def write_ms(data: Visibilities, path: Path) -> None:
    """Write Stokes I as equal RR and LL, in one field and one spectral window."""
    tables, rows = casacore_tables(), to_rows(data)
    count, shape = len(rows.time), [len(rows.frequencies), 2]
    _require_space(path.parent, count * (25.0 * shape[0] + 200))
    columns = [
        _cube_column(n, e, shape)
        for n, e in (("DATA", 0j), ("WEIGHT_SPECTRUM", 0.0), ("FLAG", False))
    ]
    layout = tables.maketabdesc(columns)
    tiles = {
        column["name"]: {
            "DEFAULTTILESHAPE": np.array([2, shape[0], max(32768 // shape[0], 1)], "i4")
        }
        for column in columns
    }
    tables.default_ms(str(path), layout, tables.makedminfo(layout, tiles)).close()
    weight = np.repeat(rows.weight[..., None] / 2, 2, axis=-1)
    mean, seconds = weight.mean(axis=1), rows.time * 86400
    _fill(path, "", count, UVW=rows.uvw, DATA=np.repeat(rows.values[..., None], 2, axis=-1),
          WEIGHT_SPECTRUM=weight, FLAG=weight <= 0, WEIGHT=mean,
          SIGMA=np.where(mean > 0, mean, 1) ** -0.5,
          ANTENNA1=rows.stations[:, 0].astype("i4"), ANTENNA2=rows.stations[:, 1].astype("i4"),
          TIME=seconds, TIME_CENTROID=seconds, INTERVAL=np.full(count, 10.0),
          EXPOSURE=np.full(count, 10.0), STATE_ID=np.full(count, -1, "i4"))  # fmt: skip
    _subtables(path, rows, data.observation)


def write_model(
    path: PathLike,
    blocks: list[Block],
    model: Callable[[Visibilities], Array],
    column: str,
    overwrite: bool,
) -> None:
    """Put a Stokes I model into `column`, for every row and channel of the blocks.

    It is built under another name and renamed at the end, so a failure leaves the old column
    whole. Other rows keep their old values, or get zeros.
    """
    tables = casacore_tables()
    with open_table(path, writable=True) as table:
        exists = column in table.colnames()
        if column in ("DATA", "CORRECTED_DATA") or column in tables.required_ms_desc():
            raise UnfringeError(f"{column} is not a place for a model; use --column MODEL_DATA")
        if exists and not overwrite:
            raise UnfringeError(f"it has a column {column}; pass --overwrite, or another --column")
        channels = max(len(block.band.frequencies) for block in blocks)
        _require_space(Path(path), 32.0 * table.nrows() * channels)
        if _SCRATCH in table.colnames():
            table.removecols(_SCRATCH)
        taken = {manager["NAME"] for manager in table.getdminfo().values()}
        name = next(f"Model{n}" for n in range(len(taken) + 1) if f"Model{n}" not in taken)
        layout = tables.makearrcoldesc(_SCRATCH, 0j, 2, valuetype="complex")
        tile = {"DEFAULTTILESHAPE": np.array([4, 16, 512], "i4")}
        table.addcols(
            tables.maketabdesc(layout), {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": tile}
        )
        try:
            _copy_or_clear(table, column if exists else None)
            for block in blocks:
                with block.rows(table) as part:
                    part.putcol(_SCRATCH, _predicted(part, block, model))
        except BaseException:
            table.removecols(_SCRATCH)
            raise
        if exists:
            table.removecols(column)
        table.renamecol(_SCRATCH, column)


def _copy_or_clear(table: Any, source: str | None) -> None:
    descriptions = table.getcol("DATA_DESC_ID")
    for description in np.unique(descriptions):
        rows = np.flatnonzero(descriptions == description)
        shape = table.getcell("FLAG", int(rows[0])).shape
        for some in np.array_split(rows, -(-len(rows) * shape[0] // 500_000)):
            with table.selectrows(some) as part:
                filled = source and part.iscelldefined(source, 0)
                part.putcol(
                    _SCRATCH, part.getcol(source) if filled else np.zeros((len(some), *shape), "c8")
                )


def _predicted(part: Any, block: Block, model: Callable[[Visibilities], Array]) -> Array:
    frequencies = block.band.frequencies
    u, v, w = (np.outer(axis, frequencies / LIGHT_SPEED) for axis in part.getcol("UVW").T)
    values = model(Visibilities(u, v, np.zeros(u.shape), w=w, frequency=frequencies))
    cells = np.zeros((*u.shape, part.getcell("FLAG", 0).shape[1]), np.complex64)
    cells[..., block.band.hands] = values.conj().reshape(*u.shape, 1)
    return cells
