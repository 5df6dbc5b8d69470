"""Station gains as a calibration table that CASA's applycal takes.

It has a row for each time, window and antenna of the data, so no interpolation changes it. Its kind
is "G Jones", or "B Jones" if the gains change within a window.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.ms.reader import blocks_by_field
from unfringe.io.ms.tables import casacore_tables, open_table
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities

_SUBTABLES = ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY")
_LABELS = ("TIME", "FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID")
_SCALARS = {"TIME": 0.0, "FIELD_ID": 0, "SPECTRAL_WINDOW_ID": 0, "ANTENNA1": 0, "ANTENNA2": 0}
_SCALARS |= {"INTERVAL": 0.0, "SCAN_NUMBER": 0, "OBSERVATION_ID": 0}
_ARRAYS = {"CPARAM": "complex", "PARAMERR": "float", "FLAG": "boolean", "SNR": "float"}
_ARRAYS |= {"WEIGHT": "float"}
#: Gives g₁ and g₂ of some visibilities, by station, hand and row.
Gains = Callable[[Visibilities], Array]


def _windows(source: PathLike, selection: Selection, gains: Gains) -> Iterator[dict[str, Array]]:
    """The columns of each spectral window that was imaged."""
    with open_table(source, "ANTENNA") as table, open_table(source, "DATA_DESCRIPTION") as bands:
        antennas, windows = np.arange(len(table)), bands.getcol("SPECTRAL_WINDOW_ID")
    found: dict[int, tuple[Array, list[Array]]] = {}
    with open_table(source) as table:
        for block in (one for blocks, _ in blocks_by_field(source, selection) for one in blocks):
            with block.rows(table) as part:
                labels = np.unique(np.transpose([part.getcol(name) for name in _LABELS]), axis=0)
            found.setdefault(windows[block.description], (block.band.frequencies, []))[1].append(
                labels
            )
    for window, (frequencies, parts) in found.items():
        labels = np.unique(np.concatenate(parts), axis=0).repeat(len(antennas), axis=0)
        stations, zeros = (
            np.resize(antennas, len(labels)),
            np.zeros((len(labels), len(frequencies))),
        )
        where = frequencies, labels[:, :1] / 86400, stations[:, None, None]
        values = gains(Visibilities(zeros, zeros, zeros, None, None, *where))[0].conj()
        columns = dict(zip(_LABELS, labels.T, strict=True))
        columns |= {"SPECTRAL_WINDOW_ID": 0 * stations + window, "ANTENNA1": stations}
        yield columns | {"ANTENNA2": 0 * stations - 1, "CPARAM": values.T.reshape(*zeros.shape, 2)}


def _one_channel(path: Path) -> None:
    """The windows of a table of the kind G have a single channel, as wide as they are."""
    with open_table(path, writable=True) as table:
        for row in range(len(table)):
            table.putcell("CHAN_FREQ", row, table.getcell("CHAN_FREQ", row).mean(keepdims=True))
            for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
                table.putcell(name, row, table.getcell(name, row).sum(keepdims=True))
            table.putcell("NUM_CHAN", row, 1)


def write_gain_table(source: PathLike, selection: Selection, path: Path, gains: Gains) -> None:
    """For the fields and windows of this selection. A station with no solution has gains of 1."""
    tables, windows = casacore_tables(), list(_windows(source, selection, gains))
    flat = all((one["CPARAM"] == one["CPARAM"][:, :1]).all() for one in windows)
    kind, epoch = "G Jones" if flat else "B Jones", {"type": "epoch", "Ref": "UTC"}
    keywords = {
        "TIME": {"QuantumUnits": ["s"], "MEASINFO": epoch},
        "INTERVAL": {"QuantumUnits": ["s"]},
    }
    layout = [
        tables.makescacoldesc(k, one, keywords=keywords.get(k, {})) for k, one in _SCALARS.items()
    ]
    layout += [tables.makearrcoldesc(k, 0, -1, valuetype=one) for k, one in _ARRAYS.items()]
    with tables.table(str(path), tables.maketabdesc(layout), ack=False) as table:
        table.putinfo({"type": "Calibration", "subType": kind, "readme": ""})
        named = {"ParType": "Complex", "MSName": Path(source).name, "VisCal": kind}
        table.putkeywords(named | {"PolBasis": "unknown"})
        for columns in windows:
            values, first = columns.pop("CPARAM")[:, : 1 if flat else None], len(table)
            table.addrows(len(values))
            for name, column in columns.items():
                table.putcol(name, column.astype(type(_SCALARS[name])), first, len(values))
            zeros = np.zeros(values.shape, "f4")
            arrays = {
                "CPARAM": values.astype("c8"),
                "PARAMERR": zeros,
                "FLAG": zeros > 0,
                "SNR": zeros + 1,
            }
            for name, array in arrays.items():
                table.putcol(name, array, first, len(values))
        for name in _SUBTABLES:
            with open_table(source, name) as part:
                part.copy(str(path / name), deep=True, valuecopy=True).close()
            table.putkeyword(name, f"Table: {path / name}")
    if flat:
        _one_channel(path / "SPECTRAL_WINDOW")
