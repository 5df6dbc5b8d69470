"""Reading UVFITS (AIPS Memo 117), a chunk of random groups at a time."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, is_compressed, read_bytes, reading, require_same_file
from unfringe.io.fitsfile import keyword, open_fits, rest_frequency, spectral_frame
from unfringe.io.radio.aims import Stated, with_aim
from unfringe.io.radio.correlations import STOKES, require_stokes
from unfringe.io.radio.feeds import Feeds, feeds_of, were_derotated
from unfringe.io.radio.rows import (
    Rows,
    all_frequencies,
    first_of_each_night,
    hands_for,
    parallel_hands,
    stokes_of,
    unit_notes,
)
from unfringe.io.selection import NothingSelectedError, pick_channels
from unfringe.io.uvfits import aips_tables
from unfringe.model.doppler import MOST_SHIFT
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
#: The keyword that has the telescope's name where TELESCOP has a stand-in.
OWN_NAME = "UFTELESC"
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
        doppler: The factor by which those are above the frequencies at the telescope.
        day: The modified Julian date from which the DATE parameter counts.
        content: The whole file, if it had to be unpacked.
        scans: The first and last day of each scan that is wanted; None for all.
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
    feeds: Feeds
    doppler: float
    day: float
    content: bytes | None
    scans: Array | None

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

    def nights(
        self, spans: list[tuple[int, int]], windows: dict[int, list[SpectralWindow]]
    ) -> list[tuple[SpectralWindow, Array]]:
        """The dates of each of the windows, which are given by set-up."""
        dates = {setup: [np.zeros(0)] for setup in windows}
        with reading(self.name, "UVFITS"):
            for named in (self.named(self.groups(*span)) for span in spans):
                labels, time = self._labels(named), self.time(named)
                for setup, found in dates.items():
                    found.append(np.unique(time[self._of_setup(labels, setup)]))
        nights = {setup: first_of_each_night(np.hstack(found)) for setup, found in dates.items()}
        return [(window, nights[setup]) for setup, some in windows.items() for window in some]

    def _of_setup(self, labels: aips_tables.Labels, setup: int) -> Array:
        return self._wanted(labels) & ((labels.setup == setup) | (not self.several_setups))

    def time(self, named: dict[str, Array]) -> Array:
        """Modified Julian dates in UTC."""
        return named.get("DATE", 0 * named["UU"]) + self.day - self.stations.ahead

    def _wanted(self, labels: aips_tables.Labels) -> Array:
        wanted = np.isin(labels.source, self.sources) | (not self.sources)
        if self.scans is None:
            return wanted
        begun, ended = (np.searchsorted(np.sort(ends), labels.days) for ends in self.scans.T)
        return wanted & (begun > ended)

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
        uvw, time = uvw / self.doppler, self.time(named)
        if not self.sources and np.ptp(labels.source) > 0:
            raise UnfringeError("it holds several sources but no AIPS SU table; export it again")
        flagged, hands = None, hands_for(self.stokes, self.correlations, self.feeds)
        if self.flags:
            flagged = self.flags.mask(labels, (*cube.shape[:3], len(hands)), hands)
        parts = []
        for setup, (frequencies, selected) in self.setups.items():
            keep = selected & within(frequencies, channels)
            rows = self._of_setup(labels, setup)
            cells = (cube[:, keep] if rows.all() else cube[rows][:, keep])[:, :, hands]
            cells = cells.astype(np.result_type(cells.dtype, "f4")) * self.scale[0] + self.scale[1]
            weight = cells[..., 2] if cells.shape[-1] > 2 else np.ones(cells.shape[:-1])
            if flagged is not None:
                weight = np.where(flagged[:, keep][rows], 0, weight)
            values = cells[..., 0] + 1j * cells[..., 1]
            stations = self.stations.numbers(labels.antennas[rows], labels.subarray[rows])
            values, weight, more = stokes_of(
                self.stokes, self.correlations, self.feeds, stations, values, weight
            )
            part = Rows(uvw[rows], frequencies[keep], values, weight, time[rows], stations, *more)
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


def _velocity_factor(header: Any, axis: int) -> float | None:
    """ν in the frame of VELREF over ν on this axis, if the header defines velocities as AIPS does.

    The channel ALTRPIX has the velocity ALTRVAL, in the radio convention if VELREF is over 256 and
    else in the optical one. SPECSYS outranks them, as it does in casacore.
    """
    rest, speed = rest_frequency(header), keyword(header, "ALTRVAL", np.nan) / LIGHT_SPEED
    if not rest or keyword(header, "SPECSYS") or spectral_frame(header) in ("", "TOPOCENT"):
        return None
    there = rest * (1 - speed) if keyword(header, "VELREF", 0) > 256 else rest / (1 + speed)
    middle = keyword(header, f"CRPIX{axis}", 1.0)
    offset = (keyword(header, "ALTRPIX", middle) - middle) * keyword(header, f"CDELT{axis}", 1.0)
    return there / (header[f"CRVAL{axis}"] + offset) if np.isfinite(there) else None


def _with_velocities(seen: Observation, header: Any, factor: float | None) -> Observation:
    if factor is None:
        return seen
    frame = spectral_frame(header)
    if abs(factor - 1) > MOST_SHIFT:
        note = (
            "ALTRVAL and RESTFREQ miss the frequency axis by "
            f"{(factor - 1) * LIGHT_SPEED / 1e3:.4g} km/s, so they are not used; --frame gives "
            "velocities from the dates."
        )
        return replace(seen, notes=(*seen.notes, note))
    note = f"The channels are in the frame {frame}, as VELREF and ALTRVAL define it."
    rest = rest_frequency(header)
    return replace(seen, spectral_frame=frame, rest_frequency=rest, notes=(*seen.notes, note))


def _feeds(
    units: Any, names: tuple[str, ...], stations: aips_tables.Stations, selection: Selection
) -> Feeds:
    header, receptors = units[0].header, aips_tables.receptors(units, stations)
    stated = keyword(header, "POLCONV"), keyword(header, "XORIENT")
    derotated = were_derotated(map(str, header.get("HISTORY", ())))
    return feeds_of(names, *receptors, selection, *stated, derotated)


def _windows(units: Any, layout: _Layout, step: float) -> dict[int, list[SpectralWindow]]:
    """The selected channels of each set-up. `step` is that of the header's frequency axis."""
    return {
        number: [
            SpectralWindow(tuple(one[keep].tolist()), aips_tables.channel_width(units, one, step))
            for one, keep in zip(*setup, strict=True)
            if keep.any()
        ]
        for number, setup in layout.setups.items()
    }


def _observation(
    units: Any, source: aips_tables.Source, layout: _Layout, windows: Iterable[SpectralWindow]
) -> Observation:
    (ra, dec), header = np.radians(source.centre), units[0].header
    first = layout.named(layout.groups(0, 1))
    start, integration = float(layout.time(first)[0]), float(first.get("INTTIM", [0])[0])
    apparent = "The phase centre is an apparent place, so the image gives offsets alone."
    located = np.isfinite(ra) and abs(dec) <= np.pi / 2 and not source.apparent
    return Observation(
        files=(layout.name,),
        target=source.name,
        instrument=keyword(header, OWN_NAME if OWN_NAME in header else "TELESCOP"),
        centre=(float(ra), float(dec)) if located else None,
        frame=source.frame,
        dish=layout.stations.whole.dish,
        largest_dish=layout.stations.whole.largest_dish,
        dishes=layout.stations.whole.dishes,
        correlations=layout.correlations,
        stokes=layout.stokes,
        notes=(
            *aips_tables.calibration_notes(units),
            *aips_tables.subarray_notes(units),
            *_geometry_notes(header),
            *unit_notes(keyword(header, "BUNIT")),
            *layout.feeds.notes,
            *[apparent] * source.apparent,
        ),
        equinox=source.equinox,
        antennas=layout.stations.whole.antennas,
        station_names=layout.stations.whole.station_names,
        windows=tuple(dict.fromkeys(windows)),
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


def read_uvfits(path: PathLike, selection: Selection) -> dict[str, VisibilityStream]:
    """The file as one stream. The visibilities stay on disk, unless the file is gzipped."""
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
        setups = aips_tables.frequency_setups(
            units, header[f"CRVAL{numbers['FREQ']}"], channels, windows, source
        )
        codes = _coordinates(header, numbers["STOKES"])
        correlations = tuple(STOKES.get(round(code), "") for code in codes)
        parallel_hands(correlations)
        require_stokes(selection.parameters, correlations)
        stations, factor = aips_tables.Stations.of(units), _velocity_factor(header, numbers["FREQ"])
        doppler = factor if factor and abs(factor - 1) <= MOST_SHIFT else 1.0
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
                setup: (
                    doppler * grid,
                    np.array([pick_channels(*one, selection) for one in enumerate(grid)]),
                )
                for setup, grid in setups.items()
            },
            several_setups=len(setups) > 1,
            sources=source.numbers,
            flags=aips_tables.FlagTable.of(units),
            stations=stations,
            feeds=_feeds(units, correlations, stations, selection),
            doppler=doppler,
            day=-MJD_ZERO,
            content=read_bytes(path) if is_compressed(path) else None,
            scans=None
            if selection.scans is None
            else aips_tables.scan_spans(units, source.numbers, selection.scans),
        )
        step = max(CHUNK_SIZE // (windows * len(channels)), 1)
        spans = [(start, min(step, count - start)) for start in range(0, count, step)]
        layout = _dated(layout, header).only_used_setups(spans)
        selected = _windows(units, layout, keyword(header, f"CDELT{numbers['FREQ']}", 0.0))
        if not any(selected.values()):
            raise NothingSelectedError.of_channels()
        seen = _observation(units, source, layout, chain(*selected.values()))
        named = "RAOBS" if source.numbers else "OBSRA"
        seen = with_aim(seen, Stated(named, np.radians(source.aim), seen.frame))
        seen = _with_velocities(seen, header, factor)
    chunks = tuple(partial(layout.read, *span) for span in spans)
    kept = max(int(keep.sum()) for _, keep in layout.setups.values())
    nights = partial(layout.nights, spans, selected) if seen.start else None
    frequencies = all_frequencies(seen.windows)
    return {"": VisibilityStream(chunks, count * kept, seen, frequencies, nights=nights)}
