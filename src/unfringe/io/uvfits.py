"""Reading UVFITS (AIPS Memo 117), a chunk of random groups at a time."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, is_compressed, read_bytes, reading
from unfringe.io.fitsfile import keyword, open_fits
from unfringe.io.rows import (
    Rows,
    parallel_hands,
    pick_channels,
    pick_indices,
    pick_target,
    stokes_i,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.settings import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import (
    CHUNK_SIZE,
    Visibilities,
    VisibilityStream,
    concatenate,
)

MJD_ZERO = 2_400_000.5
_STOKES = {1: "I", -1: "RR", -2: "LL", -5: "XX", -6: "YY"}
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = ("IF", "FREQ", "STOKES", "COMPLEX")


@dataclass(frozen=True, eq=False)
class _Layout:
    """How to turn the bytes of some groups into visibilities.

    Attributes:
        parameters: Name, scale and zero of each random parameter.
        axes: Name and length of each data axis, slowest first.
        setups: For each FREQSEL, the frequency of every (IF, channel), and which to keep.
    """

    path: str
    offset: int
    dtype: str
    parameters: list[tuple[str, float, float]]
    axes: list[tuple[str, int]]
    scale: tuple[float, float]
    hands: list[int]
    setups: dict[int, tuple[Array, Array]]
    sources: list[int]

    @property
    def width(self) -> int:
        """Numbers in one group."""
        return len(self.parameters) + prod(length for _, length in self.axes)

    def read(self, start: int, count: int, content: bytes | None = None) -> Visibilities:
        """Groups `start` to `start + count`, from the file or from its unpacked content."""
        with reading(self.path, "UVFITS"):
            size, skip = count * self.width, start * self.width * np.dtype(self.dtype).itemsize
            if content is None:
                raw = np.fromfile(self.path, self.dtype, size, offset=self.offset + skip)
            else:
                raw = np.frombuffer(content, self.dtype, size, self.offset + skip)
            return self._decode(raw.reshape(count, self.width))

    def _decode(self, groups: Array) -> Visibilities:
        named: dict[str, Any] = {}
        for index, (name, scale, zero) in enumerate(self.parameters):
            # A name that comes twice is a sum, for precision.
            named[name] = named.get(name, 0) + groups[:, index].astype(float) * scale + zero
        zeros = np.zeros(len(groups))
        if "ANTENNA1" in named:
            stations = np.stack([named["ANTENNA1"], named["ANTENNA2"]], axis=1).round()
        else:
            code = np.floor(named["BASELINE"] + 1e-3)  # the fraction is the subarray
            large = code > 65536  # MIRIAD's code for more than 255 antennas
            stations = np.stack(np.divmod(code - 65536 * large, np.where(large, 2048, 256)), axis=1)
        uvw = np.stack([named["UU"], named["VV"], named.get("WW", zeros)], axis=1) * LIGHT_SPEED
        time = named.get("DATE", zeros) - MJD_ZERO
        values, weight = self._stokes_i(groups[:, len(self.parameters) :])
        wanted = np.isin(named["SOURCE"], self.sources) if self.sources else zeros == 0
        parts = []
        for setup, (frequencies, keep) in self.setups.items():
            rows = wanted & (named["FREQSEL"] == setup) if len(self.setups) > 1 else wanted
            cells = values[rows][:, keep], weight[rows][:, keep]
            part = Rows(
                uvw[rows], frequencies[keep], *cells, time[rows], stations[rows].astype(int) - 1
            )
            parts.append(part.visibilities(self.path))
        return concatenate(parts)

    def _stokes_i(self, numbers: Array) -> tuple[Array, Array]:
        names = [name for name, _ in self.axes]
        cube = numbers.reshape(len(numbers), *(length for _, length in self.axes))
        cube = np.moveaxis(cube, [1 + names.index(name) for name in _ORDER], range(-4, 0))
        cube = cube.reshape(len(cube), -1, *cube.shape[-2:])[:, :, self.hands]
        cube = cube.astype(np.result_type(cube.dtype, np.float32)) * self.scale[0] + self.scale[1]
        weight = cube[..., 2] if cube.shape[-1] > 2 else np.ones(cube.shape[:-1])
        return stokes_i(cube[..., 0] + 1j * cube[..., 1], weight)


def _table(units: Any, name: str) -> Any:
    return next((unit for unit in units[1:] if unit.name.strip().upper() == name), None)


def _coordinates(header: Any, number: int) -> Array:
    pixels = np.arange(header[f"NAXIS{number}"]) + 1 - keyword(header, f"CRPIX{number}", 1.0)
    return keyword(header, f"CRVAL{number}", 0.0) + pixels * keyword(header, f"CDELT{number}", 1.0)


def _setups(
    units: Any, axis: int, windows: int, selection: Selection
) -> dict[int, tuple[Array, Array]]:
    header, table = units[0].header, _table(units, "AIPS FQ")
    if table is None and windows > 1:
        raise UnfringeError(f"it has {windows} IFs but no AIPS FQ table; export it again")
    reference = header[f"CRVAL{axis}"]
    channels = _coordinates(header, axis)
    found = {1: channels[None]} if table is None else {}
    for row in [] if table is None else table.data:
        offsets, widths = (
            np.ravel(row[name]).astype(float)[:windows] for name in ("IF FREQ", "CH WIDTH")
        )
        # The header's step is exact, and is that of the first IF; the table gives the others'.
        ratios = widths / widths[0] if widths[0] else np.ones(windows)
        found[int(row["FRQSEL"])] = (
            reference + offsets[:, None] + np.outer(ratios, channels - reference)
        )
    chosen = pick_indices(selection.spw, windows, "--spw")[:, None]
    return {
        setup: (grid.ravel(), (chosen & [pick_channels(one, selection) for one in grid]).ravel())
        for setup, grid in found.items()
    }


def _target(
    units: Any, axes: dict[str, int], multiple: bool, wanted: str | None
) -> tuple[list[int], str, Any]:
    """Source numbers to keep (none for a single-source file), the name, and the centre."""
    header, table = units[0].header, _table(units, "AIPS SU")
    if multiple and table is not None:
        rows = {int(row["ID. NO."]): row for row in table.data}
        numbers = pick_target({n: str(row["SOURCE"]).strip() for n, row in rows.items()}, wanted)
        row = rows[numbers[0]]
        return numbers, str(row["SOURCE"]).strip(), (row["RAEPO"], row["DECEPO"])
    name = keyword(header, "OBJECT")
    pick_target({1: name}, wanted)
    keys = [f"CRVAL{axes[a]}" if a in axes else f"OBS{a}" for a in ("RA", "DEC")]
    return [], name, tuple(keyword(header, key, np.nan) for key in keys)


def read_uvfits(path: PathLike, selection: Selection) -> VisibilityStream:
    """Read the headers; the visibilities stay on disk, unless the file is gzipped."""
    with open_fits(path, "UVFITS") as units:
        header = units[0].header
        numbers = {keyword(header, f"CTYPE{n}").upper(): n for n in range(2, header["NAXIS"] + 1)}
        axes = [
            (keyword(header, f"CTYPE{n}").upper(), header[f"NAXIS{n}"])
            for n in range(header["NAXIS"], 1, -1)
        ]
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
        if not header["GCOUNT"]:
            raise UnfringeError("it holds no visibilities; export it again")
        codes = _coordinates(header, numbers["STOKES"])
        sources, name, centre = _target(units, numbers, "SOURCE" in present, selection.target)
        layout = _Layout(
            path=str(path),
            offset=units.fileinfo(0)["datLoc"],
            dtype=_TYPES[header["BITPIX"]],
            parameters=parameters,
            axes=axes,
            scale=(keyword(header, "BSCALE", 1.0), keyword(header, "BZERO", 0.0)),
            hands=parallel_hands([_STOKES.get(round(code), "") for code in codes]),
            setups=_setups(units, numbers["FREQ"], dict(axes)["IF"], selection),
            sources=sources,
        )
        equinox = keyword(header, "EQUINOX") or keyword(header, "EPOCH")
        icrs = keyword(header, "RADESYS").upper() == "ICRS"
        antennas = _table(units, "AIPS AN")
        sized = antennas is not None and "DIAMETER" in antennas.columns.names and len(antennas.data)
        observation = Observation(
            files=(str(path),),
            target=name,
            instrument=keyword(header, "TELESCOP"),
            centre=(float(np.radians(centre[0])), float(np.radians(centre[1])))
            if np.isfinite(centre).all() and abs(centre[1]) <= 90
            else None,
            frame="ICRS" if icrs else "FK4" if "1950" in equinox else "FK5",
            dish=max(float(antennas.data["DIAMETER"].min()), 0) or None if sized else None,
        )
        count, channels = header["GCOUNT"], dict(axes)["IF"] * dict(axes)["FREQ"]
        read = partial(layout.read, content=read_bytes(path) if is_compressed(path) else None)
    step = max(CHUNK_SIZE // channels, 1)
    chunks = tuple(
        partial(read, start, min(step, count - start)) for start in range(0, count, step)
    )
    kept = max(int(keep.sum()) for _, keep in layout.setups.values())
    return VisibilityStream(chunks, count * kept, observation)
