"""Reading UVFITS (AIPS Memo 117), a chunk of random groups at a time."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io import aips_tables
from unfringe.io.correlations import STOKES, require_stokes
from unfringe.io.files import PathLike, is_compressed, read_bytes, reading, require_same_file
from unfringe.io.fitsfile import keyword, open_fits, rest_frequency
from unfringe.io.rows import (
    Rows,
    all_frequencies,
    dish_sizes,
    hands_for,
    parallel_hands,
    stokes_of,
    unit_notes,
)
from unfringe.io.selection import pick_channels, pick_indices
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import (
    CHUNK_SIZE,
    Channels,
    Visibilities,
    VisibilityStream,
    concatenate,
    within,
)

MJD_ZERO = 2_400_000.5
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = ("IF", "FREQ", "STOKES", "COMPLEX")


def _stamp(path: PathLike) -> tuple[int, int]:
    """What tells this file from another of the same name."""
    return Path(path).stat().st_size, zlib.crc32(read_bytes(path, 2**16))


@dataclass(frozen=True, eq=False)
class _Layout:
    """How to turn the bytes of some groups into visibilities.

    Attributes:
        name, path: The file as the user named it, and as a worker in any folder can find it.
        parameters: Name, scale and zero of each random parameter.
        axes: Name and length of each data axis, slowest first.
        setups: For each FREQSEL, the frequency of every (IF, channel), and which to keep.
        day: The modified Julian date from which the DATE parameter counts.
        content: The whole file, if it had to be unpacked.
    """

    name: str
    path: Path
    stamp: tuple[int, int]
    offset: int
    dtype: str
    parameters: list[tuple[str, float, float]]
    axes: list[tuple[str, int]]
    scale: tuple[float, float]
    correlations: tuple[str, ...]
    stokes: str
    setups: dict[int, tuple[Array, Array]]
    several_setups: bool
    sources: list[int]
    flags: aips_tables.FlagTable | None
    stations: aips_tables.Stations
    day: float
    content: bytes | None

    def groups(self, start: int, count: int) -> Array:
        """The stored numbers of groups `start` to `start + count`, one to a row."""
        width = len(self.parameters) + prod(length for _, length in self.axes)
        offset = self.offset + start * width * np.dtype(self.dtype).itemsize
        if self.content is not None:
            return np.frombuffer(self.content, self.dtype, count * width, offset).reshape(count, -1)
        require_same_file(_stamp(self.path), self.stamp)
        # Mapped, so that one channel costs only its own pages.
        return np.asarray(np.memmap(self.path, self.dtype, "r", offset, (count, width)))

    def read(self, start: int, count: int, channels: Channels = None) -> Visibilities:
        """Those groups, in those of the wanted channels."""
        with reading(self.name, "UVFITS"):
            return self._decode(self.groups(start, count), channels)

    def only_used_setups(self, spans: list[tuple[int, int]]) -> "_Layout":
        """Without the frequency set-ups that only other sources have."""
        if not self.several_setups:
            return self
        used: set[float] = set()
        for span in spans:
            labels = self._labels(self.named(self.groups(*span)))
            used.update(np.unique(labels.setup[self._wanted(labels)]))
        setups = {number: setup for number, setup in self.setups.items() if number in used}
        return replace(self, setups=setups or self.setups)

    def time(self, named: dict[str, Array]) -> Array:
        """Modified Julian dates in UTC."""
        return named.get("DATE", 0 * named["UU"]) + self.day - self.stations.ahead

    def _wanted(self, labels: aips_tables.Labels) -> Array:
        return np.isin(labels.source, self.sources) | (not self.sources)

    def named(self, groups: Array) -> dict[str, Array]:
        """The random parameters. A name that comes twice is a sum, for precision."""
        named: dict[str, Any] = {}
        for index, (name, scale, zero) in enumerate(self.parameters):
            named[name] = named.get(name, 0) + groups[:, index].astype(float) * scale + zero
        return named

    def _labels(self, named: dict[str, Array]) -> aips_tables.Labels:
        ones = np.ones(len(named["UU"]))
        if "ANTENNA1" in named:
            antennas = np.stack([named["ANTENNA1"], named["ANTENNA2"]], axis=1).round()
            subarray = named.get("SUBARRAY", ones)
        else:
            code = np.floor(named["BASELINE"] + 1e-3)
            subarray = 1 + np.rint(100 * (named["BASELINE"] - code))
            large = code > 65536  # MIRIAD's code for more than 255 antennas
            antennas = np.stack(np.divmod(code - 65536 * large, np.where(large, 2048, 256)), axis=1)
        # AIPS counts its days from the date that it puts in the zero of this parameter.
        first_day = sum(zero for name, _, zero in self.parameters if name == "DATE")
        days = named.get("DATE", 0 * ones) - first_day
        source, setup = (named.get(name, ones) for name in ("SOURCE", "FREQSEL"))
        return aips_tables.Labels(source, subarray, setup, antennas.astype(int), days)

    def _cube(self, groups: Array) -> Array:
        """A view with the axes group, IF, channel, Stokes and complex."""
        names = [name for name, _ in self.axes]
        cube = groups[:, len(self.parameters) :].reshape(-1, *(length for _, length in self.axes))
        cube = np.moveaxis(cube, [1 + names.index(name) for name in _ORDER], range(-4, 0))
        return cube.reshape(len(groups), *cube.shape[-4:])

    def _decode(self, groups: Array, channels: Channels) -> Visibilities:
        named, cube = self.named(groups), self._cube(groups)
        labels, zeros = self._labels(named), np.zeros(len(groups))
        uvw = np.stack([named["UU"], named["VV"], named.get("WW", zeros)], axis=1) * LIGHT_SPEED
        time = self.time(named)
        if not self.sources and np.ptp(labels.source) > 0:
            raise UnfringeError("it holds several sources but no AIPS SU table; export it again")
        flagged, hands = None, hands_for(self.stokes, self.correlations)
        if self.flags:
            flagged = self.flags.mask(labels, (*cube.shape[:3], len(hands)), hands)
        wanted, parts = self._wanted(labels), []
        for setup, (frequencies, selected) in self.setups.items():
            keep = selected & within(frequencies, channels)
            rows = wanted & (labels.setup == setup) if self.several_setups else wanted
            cells = (cube[:, keep] if rows.all() else cube[rows][:, keep])[:, :, hands]
            cells = cells.astype(np.result_type(cells.dtype, "f4")) * self.scale[0] + self.scale[1]
            weight = cells[..., 2] if cells.shape[-1] > 2 else np.ones(cells.shape[:-1])
            if flagged is not None:
                weight = np.where(flagged[:, keep][rows], 0, weight)
            values = cells[..., 0] + 1j * cells[..., 1]
            values, weight, more = stokes_of(self.stokes, self.correlations, values, weight)
            stations = self.stations.numbers(labels.antennas[rows], labels.subarray[rows])
            part = Rows(uvw[rows], frequencies[keep], values, weight, time[rows], stations, more)
            parts.append(part.visibilities(self.name))
        data = concatenate(parts)
        return data if "DATE" in named else replace(data, time=None)


def _coordinates(header: Any, number: int) -> Array:
    pixels = np.arange(header[f"NAXIS{number}"]) + 1 - keyword(header, f"CRPIX{number}", 1.0)
    return keyword(header, f"CRVAL{number}", 0.0) + pixels * keyword(header, f"CDELT{number}", 1.0)


def _geometry_notes(header: Any) -> Iterator[str]:
    """Warnings where the image's sky coordinates would not be those of the data."""
    if any("NCP" in keyword(header, key) for key in header["PTYPE*"]):
        yield (
            "(u, v) are for the NCP projection, but the image is labelled SIN, so positions far "
            "from the centre are off; for astrometry, recompute them with UVFIX."
        )
    for number in range(1, header["NAXIS"] + 1):
        angle = keyword(header, f"CROTA{number}", 0.0)
        if angle and keyword(header, f"CTYPE{number}").upper().startswith("DEC"):
            yield (
                f"(u, v) are rotated by {angle:g}°, and so is the image, though its header says "
                "north is up; undo the rotation with UVSRT."
            )


def _observation(
    units: Any, source: aips_tables.Source, layout: _Layout, step: float
) -> Observation:
    """Its `step` is that of the header's frequency axis."""
    (ra, dec), header = np.radians(source.centre), units[0].header
    first = layout.named(layout.groups(0, 1))
    start, integration = float(layout.time(first)[0]), float(first.get("INTTIM", [0])[0])
    windows = [
        SpectralWindow(tuple(one[keep].tolist()), aips_tables.channel_width(units, one, step))
        for setup in layout.setups.values()
        for one, keep in zip(*setup, strict=True)
        if keep.any()
    ]
    apparent = "The phase centre is an apparent place, so the image gives offsets alone."
    located = np.isfinite(ra) and abs(dec) <= np.pi / 2 and not source.apparent
    return Observation(
        files=(layout.name,),
        target=source.name,
        instrument=keyword(header, "TELESCOP"),
        centre=(float(ra), float(dec)) if located else None,
        frame=source.frame,
        **dish_sizes(aips_tables.dish_diameters(units)),
        correlations=layout.correlations,
        stokes=layout.stokes,
        notes=(
            *aips_tables.calibration_notes(units),
            *aips_tables.subarray_notes(units),
            *_geometry_notes(header),
            *unit_notes(keyword(header, "BUNIT")),
            *[apparent] * source.apparent,
        ),
        equinox=source.equinox,
        antennas=layout.stations.whole.antennas,
        station_names=layout.stations.whole.station_names,
        windows=tuple(dict.fromkeys(windows)),
        # VELREF names the frame of the velocities; the frequencies are those at the telescope.
        spectral_frame=keyword(header, "SPECSYS").upper() or "TOPOCENT",
        rest_frequency=source.rest_frequency or rest_frequency(header),
        start=start if "DATE" in first and 0 < start < 1e5 else None,
        integration=integration if 0 < integration < np.inf else None,
    )


def _dated(layout: _Layout, header: Any) -> _Layout:
    """Some programs count DATE from the day of DATE-OBS, and give no Julian date."""
    if abs(layout.named(layout.groups(0, 1)).get("DATE", [np.inf])[0]) < 1000:
        with suppress(ValueError):
            day = date.fromisoformat(keyword(header, "DATE-OBS")[:10])
            return replace(layout, day=(day - date(1858, 11, 17)).days)
    return layout


def uvfits_fields(path: PathLike) -> dict[int, str]:
    """The name of each source, by its number."""
    with open_fits(path, "UVFITS") as units:
        header = units[0].header
        several = any(keyword(header, key).upper().startswith("SOURCE") for key in header["PTYPE*"])
        return (several and aips_tables.source_names(units)) or {1: keyword(header, "OBJECT")}


def read_uvfits(path: PathLike, selection: Selection) -> VisibilityStream:
    """Read the headers; the visibilities stay on disk, unless the file is gzipped."""
    with open_fits(path, "UVFITS") as units:
        header = units[0].header
        kinds = {n: keyword(header, f"CTYPE{n}").upper() for n in range(header["NAXIS"], 1, -1)}
        numbers = {name: number for number, name in kinds.items()}
        axes = [(name, header[f"NAXIS{number}"]) for number, name in kinds.items()]
        axes = axes if "IF" in numbers else [("IF", 1), *axes]
        parameters = [
            (
                keyword(header, f"PTYPE{n}").upper().split("-")[0].lstrip("_"),
                keyword(header, f"PSCAL{n}", 1.0),
                keyword(header, f"PZERO{n}", 0.0),
            )
            for n in range(1, header["PCOUNT"] + 1)
        ]
        present = {name for name, _, _ in parameters} | set(numbers)
        if missing := [name for name in ("UU", "VV", *_ORDER[1:]) if name not in present]:
            raise UnfringeError(
                f"it lacks {', '.join(missing)}, which UVFITS needs; export it again"
            )
        if not (count := header["GCOUNT"]):
            raise UnfringeError("it holds no visibilities; export it again")
        source = aips_tables.find_source(units, numbers, "SOURCE" in present, selection.target)
        windows, channels = dict(axes)["IF"], _coordinates(header, numbers["FREQ"])
        chosen = pick_indices(selection.spw, windows, "--spw")[:, None]
        setups = aips_tables.frequency_setups(
            units, header[f"CRVAL{numbers['FREQ']}"], channels, windows, source
        )
        codes = _coordinates(header, numbers["STOKES"])
        correlations = tuple(STOKES.get(round(code), "") for code in codes)
        parallel_hands(correlations)
        require_stokes(selection.parameters, correlations)
        layout = _Layout(
            name=str(path),
            path=Path(path).absolute(),
            stamp=_stamp(path),
            offset=units.fileinfo(0)["datLoc"],
            dtype=_TYPES[header["BITPIX"]],
            parameters=parameters,
            axes=axes,
            scale=(keyword(header, "BSCALE", 1.0), keyword(header, "BZERO", 0.0)),
            correlations=correlations,
            stokes=selection.parameters,
            setups={
                setup: (grid, chosen & [pick_channels(one, selection) for one in grid])
                for setup, grid in setups.items()
            },
            several_setups=len(setups) > 1,
            sources=source.numbers,
            flags=aips_tables.FlagTable.of(units),
            stations=aips_tables.Stations.of(units),
            day=-MJD_ZERO,
            content=read_bytes(path) if is_compressed(path) else None,
        )
        step = max(CHUNK_SIZE // (windows * len(channels)), 1)
        spans = [(start, min(step, count - start)) for start in range(0, count, step)]
        layout = _dated(layout, header).only_used_setups(spans)
        seen = _observation(units, source, layout, keyword(header, f"CDELT{numbers['FREQ']}", 0.0))
    chunks = tuple(partial(layout.read, *span) for span in spans)
    kept = max(int(keep.sum()) for _, keep in layout.setups.values())
    return VisibilityStream(chunks, count * kept, seen, all_frequencies(seen.windows))
