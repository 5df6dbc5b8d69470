"""A calibrated copy of a Measurement Set, in which only data, flags and weights differ."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from unfringe.io.files import PathLike, require_space, size_of
from unfringe.io.ms.reader import Block, blocks_by_field, columns_to_read, read_cells
from unfringe.io.ms.stage import TWIN
from unfringe.io.ms.tables import open_table
from unfringe.io.radio.correlations import gain_products
from unfringe.io.selection import OpenTargetError
from unfringe.model.observation import Observation
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import CHUNK_SIZE, Visibilities


class Correction(Protocol):
    """What a run has found to be wrong with its data."""

    def gains(self, data: Visibilities) -> Array:
        """g₁ and g₂ of each visibility, by station, hand and row."""

    def scales(self, data: Visibilities) -> Array:
        """The noise variance of each visibility, over what its weight states."""

    def outliers(self, data: Visibilities) -> Array:
        """Which of these usable visibilities, as yet uncorrected, are to be flagged."""


def parts_of(path: PathLike) -> list[Path]:
    """The tables that hold its cells: itself, unless it is a selection or a concatenation."""
    with open_table(path) as table:
        return [Path(name) for name in table.partnames(recursive=True)]


def can_copy(source: PathLike, selection: Selection) -> bool:
    """Whether a result of this selection can correct and judge whole fields and windows.

    It cannot if rows were left out, or if the values or their phase centre were changed.
    """
    rows = selection.scans, selection.dates, selection.antennas, selection.uv_range
    if any(one is not None for one in (*rows, selection.continuum, selection.centre)):
        return False
    try:
        blocks_by_field(source, selection)
    except OpenTargetError:  # fields of one name, which were shifted to one centre
        return False
    return True


def require_room_for_copy(source: PathLike, folder: Path) -> None:
    """Raise OSError unless a copy fits in this folder."""
    require_space(folder, sum(map(size_of, parts_of(source))))


def _copy_folder(source: Path, target: Path) -> None:
    """The content alone, so that the copy of a read-only set can be written."""
    target.mkdir()
    for one in source.iterdir():
        if one.name != TWIN:
            (_copy_folder if one.is_dir() else shutil.copyfile)(one, target / one.name)


def _copy(source: PathLike, target: Path) -> None:
    require_room_for_copy(source, target.parent)
    if [part.resolve() for part in parts_of(source)] == [Path(source).resolve()]:
        _copy_folder(Path(source), target)
        return
    with open_table(source) as table:
        table.copy(str(target), deep=True, valuecopy=True).close()


def _flag_outliers(part: Any, block: Block, column: str, spectral: bool, found: Correction) -> None:
    """In every correlation. Only the channels that were imaged have a model to be judged by."""
    keep = np.flatnonzero(block.band.keep)
    rows = block.stokes(part, column, spectral, "I", keep)
    good = (rows.weight > 0) & np.isfinite(rows.values) & rows.sound[:, None]
    if not good.any():
        return
    bad = np.zeros(good.shape, bool)
    bad[good] = found.outliers(rows.cells().take(good.ravel()))
    for row in np.flatnonzero(bad.any(axis=1)).tolist():
        flags = part.getcell("FLAG", row)
        flags[keep[bad[row]]] = True
        part.putcell("FLAG", row, flags)
        if flags.all():
            part.putcell("FLAG_ROW", row, True)


def _reweigh(part: Any, factors: Array, corrected: bool) -> None:
    """SIGMA is of DATA and WEIGHT of CORRECTED_DATA, which are alike from now on."""
    for suffix, factor in (("", factors.mean(axis=1)), ("_SPECTRUM", factors)):
        weight, sigma = (
            (read_cells(part, name) if suffix else part.getcol(name))
            if name in part.colnames()
            else None
            for name in (f"WEIGHT{suffix}", f"SIGMA{suffix}")
        )
        if weight is not None:
            part.putcol(f"WEIGHT{suffix}", weight := weight * factor)
        if sigma is not None:
            sigma = sigma / np.sqrt(factor)
            if corrected and weight is not None:
                np.power(weight, -0.5, out=sigma, where=weight > 0)
            part.putcol(f"SIGMA{suffix}", sigma)


def _apply(part: Any, block: Block, column: str, found: Correction) -> None:
    """To every channel and correlation, in each column that a program may take for the data."""
    rows = block.stokes(part, column, False, "I", np.arange(len(block.band.frequencies)))
    names = block.band.correlations
    factors, scales = np.ones((*rows.values.shape, len(names)), complex), np.ones(rows.values.shape)
    if (sound := np.broadcast_to(rows.sound[:, None], rows.values.shape)).any():
        data = rows.cells().take(sound.ravel())
        factors[sound], scales[sound] = gain_products(found.gains(data), names), found.scales(data)
    values, on_weights = part.getcol(column) / factors, np.abs(factors) ** 2 / scales[..., None]
    for name in {"DATA", "CORRECTED_DATA"} & set(part.colnames()) or {column}:
        part.putcol(name, values)
    _reweigh(part, on_weights, column != "DATA")


def copy_calibrated(
    source: PathLike,
    selection: Selection,
    path: Path,
    correction: Callable[[Observation], Correction],
) -> None:
    """Copy the whole set, and correct the selected fields and windows. Other rows stay the same."""
    fields = blocks_by_field(source, selection)
    column, spectral, _ = columns_to_read(
        source, [b for one in fields for b in one[0]], selection.column
    )
    _copy(source, path)
    corrections = ((blocks, correction(seen)) for blocks, seen in fields)
    with open_table(path, writable=True) as table:
        for block, found in ((block, one) for blocks, one in corrections for block in blocks):
            numbers = block.row_numbers(table)
            with table.selectrows(numbers) as part:
                _flag_outliers(part, block, column, block.description in spectral, found)
            step = max(CHUNK_SIZE // len(block.band.frequencies), 1)
            for start in range(0, len(numbers), step):
                with table.selectrows(numbers[start : start + step]) as part:
                    _apply(part, block, column, found)
