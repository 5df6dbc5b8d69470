"""The tables that follow the groups of a UVFITS file: frequencies, sources, antennas and flags."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.fitsfile import keyword
from unfringe.io.selection import pick_target, require_one_pointing
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

_CALIBRATION = ("CL", "SN", "BP")
_FLAG_COLUMNS = ("SOURCE", "SUBARRAY", "FREQ ID", "ANTS", "TIME RANGE", "IFS", "CHANS", "PFLAGS")


def _tables(units: Any, kind: str) -> list[Any]:
    """Every version of one kind of table, the lowest first."""
    found = (unit for unit in units[1:] if unit.name.strip().upper() == f"AIPS {kind}")
    return sorted(found, key=lambda unit: unit.ver)


class Source(NamedTuple):
    """What was observed.

    Attributes:
        numbers: Its values of the SOURCE parameter; none in a single-source file.
        centre: Right ascension and declination in degrees; NaN if unknown.
        offsets: What to add to the frequency of each IF, in hertz.
    """

    numbers: list[int]
    name: str
    centre: tuple[float, float]
    frame: str
    offsets: Array


def _frame(header: Any, equinox: object) -> str:
    if keyword(header, "RADESYS").upper() == "ICRS":
        return "ICRS"
    return "FK4" if "1950" in str(equinox) else "FK5"


def find_source(units: Any, axes: dict[str, int], multiple: bool, wanted: str | None) -> Source:
    """The one source to read, from the SU table if the groups refer to it, else from the header."""
    header, tables = units[0].header, _tables(units, "SU")
    equinox = keyword(header, "EQUINOX") or keyword(header, "EPOCH")
    if not (multiple and tables):
        name = keyword(header, "OBJECT")
        pick_target({1: name}, wanted)
        keys = (f"CRVAL{axes[a]}" if a in axes else f"OBS{a}" for a in ("RA", "DEC"))
        ra, dec = (keyword(header, key, np.nan) for key in keys)
        return Source([], name, (ra, dec), _frame(header, equinox), np.zeros(1))
    rows, columns = {int(row["ID. NO."]): row for row in tables[0].data}, tables[0].columns.names
    numbers = pick_target({n: str(row["SOURCE"]).strip() for n, row in rows.items()}, wanted)
    require_one_pointing({n: np.radians([rows[n]["RAEPO"], rows[n]["DECEPO"]]) for n in numbers})
    row = rows[numbers[0]]
    return Source(
        numbers,
        str(row["SOURCE"]).strip(),
        (row["RAEPO"], row["DECEPO"]),
        _frame(header, ("EPOCH" in columns and row["EPOCH"] > 0 and row["EPOCH"]) or equinox),
        np.nan_to_num(np.ravel(row["FREQOFF"])) if "FREQOFF" in columns else np.zeros(1),
    )


def frequency_setups(
    units: Any, reference: float, channels: Array, windows: int, source: Source
) -> dict[int, Array]:
    """For each value of the FREQSEL parameter, the frequency of every (IF, channel).

    Args:
        reference, channels: The reference value of the header's frequency axis, and its pixels.
    """
    tables, shifts = _tables(units, "FQ"), np.resize(source.offsets, windows)
    if not tables and windows > 1:
        raise UnfringeError(f"it has {windows} IFs but no AIPS FQ table; export it again")
    if not tables:
        return {1: shifts[:, None] + channels}
    found = {}
    for row in tables[0].data:
        offsets, widths = (
            np.ravel(row[name]).astype(float)[:windows] for name in ("IF FREQ", "CH WIDTH")
        )
        # The header's step is exact, and is that of the first IF; the table gives the others'.
        ratios = widths / widths[0] if widths[0] else np.ones(windows)
        starts = reference + offsets + shifts
        found[int(row["FRQSEL"])] = starts[:, None] + np.outer(ratios, channels - reference)
    return found


def dish_diameters(units: Any) -> Array:
    """In metres; empty if the AN table does not give them."""
    tables = [table for table in _tables(units, "AN") if "DIAMETER" in table.columns.names]
    return np.array(tables[0].data["DIAMETER"], float) if tables else np.zeros(0)


def calibration_notes(units: Any) -> tuple[str, ...]:
    """A word about the calibration tables, if there are any."""
    kinds = ", ".join(kind for kind in _CALIBRATION if _tables(units, kind))
    note = f"The AIPS calibration tables ({kinds}) are not applied; SPLIT applies them."
    return (note,) if kinds else ()


def subarray_notes(units: Any) -> tuple[str, ...]:
    """A warning if the subarrays differ in frequency by enough to move a source."""
    stated = [keyword(table.header, "FREQ", 0.0) for table in _tables(units, "AN")]
    known = [frequency for frequency in stated if frequency > 0]
    note = (
        "The subarrays state different frequencies, but all are read at the header's, so the "
        "scale of some may be wrong; export each as a file of its own."
    )
    return (note,) if known and max(known) > 1.0001 * min(known) else ()


class Labels(NamedTuple):
    """What a flag can ask of each group. Numbers count from one, and days from the reference."""

    source: Array
    subarray: Array
    setup: Array
    antennas: Array
    days: Array


@dataclass(frozen=True, eq=False)
class FlagTable:
    """The latest FG table. Each row names data to reject; zero or less stands for all."""

    columns: tuple[Array, ...]

    @classmethod
    def of(cls, units: Any) -> "FlagTable | None":
        """None if the file has no flags."""
        tables = _tables(units, "FG")
        if not tables or not len(tables[-1].data):
            return None
        return cls(tuple(np.array(tables[-1].data[name]) for name in _FLAG_COLUMNS))

    def mask(self, labels: Labels, shape: tuple[int, ...], hands: list[int]) -> Array:
        """True for each flagged (group, IF, channel, hand); `hands` index the Stokes axis."""
        flagged, spans = np.zeros(shape, bool), self.columns[4].astype(float)
        spans[~spans.any(axis=1)] = -np.inf, np.inf
        spans += np.abs(spans) * [-2e-7, 2e-7] + [-1e-9, 1e-9]  # they are in single precision
        during = (spans[:, 0] <= labels.days.max()) & (spans[:, 1] >= labels.days.min())
        for index in np.flatnonzero(during):
            *numbers, antennas, _, windows, channels, stokes = (c[index] for c in self.columns)
            rows = (labels.days >= spans[index, 0]) & (labels.days <= spans[index, 1])
            for number, label in zip(numbers, labels[:3], strict=True):
                rows &= (number <= 0) | (label == number)
            for antenna in antennas[antennas > 0]:
                rows &= (labels.antennas == antenna).any(axis=1)
            if antennas[0] == antennas[1] > 0:  # an autocorrelation, which is never read
                continue
            window, channel = (
                slice(max(first, 1) - 1, last if last > 0 else None)
                for first, last in (windows, channels)
            )
            flagged[rows, window, channel] |= stokes[hands].astype(bool)
        return flagged
