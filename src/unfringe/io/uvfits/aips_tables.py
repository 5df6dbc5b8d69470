"""The tables that follow the groups of a UVFITS file: frequencies, sources, antennas and flags."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unfringe.io.fitsfile import celestial_frame, keyword
from unfringe.io.radio.rows import dish_sizes
from unfringe.io.radio.stations import distinct_names, renumber, shared_numbers
from unfringe.io.selection import (
    OR_MOSAIC,
    NothingSelectedError,
    among,
    pick_target,
    require_one_pointing,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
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
        apparent: Whether `centre` is an apparent place rather than a mean one.
        aim: Where the file says that the dishes point, in degrees; zeros if it does not.
    """

    numbers: list[int]
    name: str
    centre: tuple[float, float]
    frame: str
    equinox: float | None
    offsets: Array
    rest_frequency: float | None = None
    apparent: bool = False
    aim: tuple[float, float] = (0.0, 0.0)


def source_names(units: Any) -> dict[int, str]:
    """Those of the SU table, by number."""
    rows = [row for table in _tables(units, "SU")[:1] for row in table.data]
    return {int(row["ID. NO."]): str(row["SOURCE"]).strip() for row in rows}


def _aim(row: Any, columns: list[str]) -> tuple[float, float]:
    """RAOBS and DECOBS, unless they repeat the apparent place, as MeerKAT's exporter has them."""
    aim, apparent = (
        tuple(float(row[name]) if name in columns else 0.0 for name in (f"RA{end}", f"DEC{end}"))
        for end in ("OBS", "APP")
    )
    return (0.0, 0.0) if aim == apparent else (aim[0], aim[1])


def find_source(units: Any, axes: dict[str, int], multiple: bool, wanted: str | None) -> Source:
    """The one source to read, from the SU table if the groups refer to it, else from the header."""
    header, tables = units[0].header, _tables(units, "SU")
    if not (multiple and tables):
        name = keyword(header, "OBJECT")
        pick_target({1: name}, wanted)
        keys = (f"CRVAL{axes[a]}" if a in axes else f"OBS{a}" for a in ("RA", "DEC"))
        ra, dec = (keyword(header, key, np.nan) for key in keys)
        aim = keyword(header, "OBSRA", 0.0), keyword(header, "OBSDEC", 0.0)
        return Source([], name, (ra, dec), *celestial_frame(header), np.zeros(1), aim=aim)
    rows, columns = {int(row["ID. NO."]): row for row in tables[0].data}, tables[0].columns.names
    numbers = pick_target(source_names(units), wanted, OR_MOSAIC)
    require_one_pointing({n: np.radians([rows[n]["RAEPO"], rows[n]["DECEPO"]]) for n in numbers})
    require_one_pointing({n: np.radians(_aim(rows[n], columns)) for n in numbers})
    row = rows[numbers[0]]
    epoch = float(row["EPOCH"]) if "EPOCH" in columns else 0.0
    lines = set(np.ravel(row["RESTFREQ"]).tolist()) if "RESTFREQ" in columns else set()
    lines = {line for line in lines if 0 < line < np.inf}
    return Source(
        numbers,
        str(row["SOURCE"]).strip(),
        (row["RAEPO"], row["DECEPO"]),
        *celestial_frame(header, epoch if epoch > 0 else None),
        np.nan_to_num(np.ravel(row["FREQOFF"])) if "FREQOFF" in columns else np.zeros(1),
        lines.pop() if len(lines) == 1 else None,
        epoch == -1,
        _aim(row, columns),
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


def channel_width(units: Any, frequencies: Array, step: float) -> float:
    """Of an IF with these channels; with only one, the header's step or else the FQ table's."""
    if len(frequencies) > 1:
        return abs(float(frequencies[1] - frequencies[0]))
    stated = [np.ravel(table.data["CH WIDTH"])[0] for table in _tables(units, "FQ")]
    return abs(float(step or (stated[0] if stated else 0)))


def _subarray(table: Any, first: int) -> Observation:
    """The stations of one AN table, whose numbers may have gaps."""
    numbers = np.array(table.data["NOSTA"], int) - first
    names, places = [""] * (numbers.max() + 1), np.zeros((numbers.max() + 1, 3))
    for number, name in zip(numbers, table.data["ANNAME"], strict=True):
        names[number] = name.decode("latin-1") if isinstance(name, bytes) else name
    # About a centre of the array, x is in the plane of its meridian.
    centre = np.array([keyword(table.header, f"ARRAY{axis}", 0.0) for axis in "XYZ"])
    x, y, z = np.nan_to_num(np.array(table.data["STABXYZ"], float)).T
    turned = (x + 1j * y) * np.exp(1j * np.arctan2(centre[1], centre[0]))
    places[numbers] = centre + np.stack([turned.real, turned.imag, z], axis=1)
    sizes = np.zeros(len(names))
    sizes[numbers] = np.ravel(table.data["DIAMETER"]) if "DIAMETER" in table.columns.names else 0
    return Observation(
        **dish_sizes(sizes),
        station_names=distinct_names([name.split("\0")[0] for name in names]),
        antennas=tuple(map(tuple, places.tolist())),
    )


@dataclass(frozen=True, eq=False)
class Stations:
    """The antennas of all subarrays, each of which has an AN table and numbers of its own.

    Attributes:
        first: The number that the file counts from.
        lookups: For each subarray, our number for each of its antennas.
        whole: Their names, places and sizes.
        ahead: Days by which the file's clock is ahead of UTC.
    """

    first: int
    lookups: dict[int, Array]
    whole: Observation
    ahead: float

    @classmethod
    def of(cls, units: Any) -> "Stations":
        """A file with no usable AN table keeps its numbers."""
        tables = [
            table
            for table in _tables(units, "AN")
            if {"NOSTA", "ANNAME", "STABXYZ"} <= set(table.columns.names)
            and len(table.data)
            and 0 <= table.data["NOSTA"].min() <= table.data["NOSTA"].max() < 2**16
        ]
        first = min([1, *(int(table.data["NOSTA"].min()) for table in tables)])
        lookups, whole = shared_numbers([_subarray(table, first) for table in tables])
        header = tables[0].header if tables else {}
        atomic = (keyword(header, "TIMSYS") or keyword(header, "TIMESYS")) == "IAT"
        ahead = keyword(header, "IATUTC", 0.0) or keyword(header, "DATUTC", 0.0) if atomic else 0
        versions = [table.ver for table in tables]
        return cls(first, dict(zip(versions, lookups, strict=True)), whole, ahead / 86400)

    def numbers(self, antennas: Array, subarray: Array) -> Array:
        """Our numbers, from zero, for the file's pairs of antennas."""
        stations = antennas - self.first
        for version, lookup in self.lookups.items():
            rows = subarray == version
            stations[rows] = renumber(stations[rows], lookup, len(self.whole.station_names))
        return stations


def scan_spans(units: Any, sources: list[int], text: str) -> Array:
    """The first and last day of each of these scans, which are the rows of the NX table."""
    if not (tables := _tables(units, "NX")):
        raise UnfringeError("it has no index (NX) table to number its scans; select with --dates")
    rows = tables[-1].data
    numbers = 1 + np.arange(len(rows))
    ours = np.isin(rows["SOURCE ID"], sources) if sources else numbers > 0
    if not (chosen := ours & among(numbers, text, "--scans")).any():
        raise NothingSelectedError.of_scans(text, numbers[ours])
    middle, length = (np.array(rows[name], float)[chosen] for name in ("TIME", "TIME INTERVAL"))
    half = length / 2 + 2e-7 * np.abs(middle) + 1e-6  # they are in single precision
    return np.column_stack([middle - half, middle + half])


def receptors(units: Any, stations: Stations) -> tuple[Array, Array]:
    """The letters and the angles in radians of each station's feed, if they are given."""
    count, columns = len(stations.whole.station_names), {"POLTYA", "POLTYB", "POLAA", "POLAB"}
    kinds, angles = np.full((count, 2), ""), np.full((count, 2), np.nan)
    for table in _tables(units, "AN"):
        if table.ver in stations.lookups and columns <= set(table.columns.names):
            numbers = stations.lookups[table.ver][table.data["NOSTA"] - stations.first]
            for side, letter in enumerate("AB"):
                kinds[numbers, side] = np.char.strip(np.array(table.data[f"POLTY{letter}"], str))
                angles[numbers, side] = np.radians(np.ravel(table.data[f"POLA{letter}"]))
    known = np.flatnonzero(np.isfinite(angles).all(axis=1))
    rows = np.where(np.isin(range(count), known), range(count), known[0]) if known.size else known
    return kinds[rows], angles[rows]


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
