"""Telling formats apart: by content when reading, by suffix when writing."""

import shlex
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.arrayfile import read_array, write_array
from unfringe.io.files import PathLike, atomically, read_bytes, reading
from unfringe.io.fitsfile import keyword, open_fits
from unfringe.io.images.fits import write_sky
from unfringe.io.ms.reader import ms_fields, read_ms
from unfringe.io.ms.version4 import is_zarr, msv4_fields, read_msv4
from unfringe.io.oifits.joining import OIFITS_OPTIONS, joined_optical
from unfringe.io.oifits.reader import read_oifits
from unfringe.io.oifits.writer import write_oifits
from unfringe.io.radio.fields import Field, RadioFields
from unfringe.io.radio.lines import LINE_OPTIONS, with_line
from unfringe.io.radio.row_selection import ROW_OPTIONS
from unfringe.io.radio.writer import write_visibilities
from unfringe.io.results.fits import write_catalogue, write_result
from unfringe.io.results.restored import write_restored
from unfringe.io.results.source_lists import write_regions, write_source_list
from unfringe.io.selection import MissingTargetError, in_range
from unfringe.io.tables.binary import holds_baselines
from unfringe.io.tables.reader import BINARY, read_table
from unfringe.io.uvfits.reader import read_uvfits, uvfits_fields
from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.optical import OpticalData
from unfringe.model.option import flag, given
from unfringe.model.result import Result
from unfringe.model.selection import Selection
from unfringe.model.sky import Sky
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import (
    Visibilities,
    VisibilityStream,
    as_stream,
    with_blank_channels,
)

Data = Visibilities | VisibilityStream | OpticalData | ArrayData

_RADIO_OPTIONS = {"target", "wavelengths", "spw", "channels", "stokes", "mosaic", "feed_angles"}
_RADIO_OPTIONS |= {"centre", "scans", *ROW_OPTIONS, *LINE_OPTIONS}
_OPTIONS = {
    "table": {"wavelengths", "conjugate", "rest_frequency", *ROW_OPTIONS},
    "UVFITS": _RADIO_OPTIONS,
    "Measurement Set": _RADIO_OPTIONS | {"column"},
    "MSv4": _RADIO_OPTIONS | {"column"},
    "OIFITS": OIFITS_OPTIONS,
    "array": set(),
}
_FITS = (".fits", ".fit", ".fts")
#: For each format of rows, what lists its fields and what reads one of them.
_RADIO = {
    "UVFITS": (uvfits_fields, read_uvfits),
    "Measurement Set": (ms_fields, read_ms),
    "MSv4": (msv4_fields, read_msv4),
}


def _refuse_archive(path: PathLike, start: bytes) -> None:
    """A Measurement Set is a folder, so it comes packed. Its chunks are read in any order."""
    packed = start[257:262] == b"ustar" or start.startswith((b"BZh", b"\xfd7zXZ"))
    if packed and tarfile.is_tarfile(path):
        raise UnfringeError(
            f"it is a tar archive; unpack it with 'tar xf {shlex.quote(str(path))}', and name the "
            "Measurement Set or the files that come out"
        )
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(("table.dat", "zarr.json")) for name in archive.namelist()):
                raise UnfringeError("it is a zip archive; unpack it, and name the set within")


def format_of(path: PathLike) -> str:
    """One of "table", "UVFITS", "Measurement Set", "MSv4", "OIFITS", "array" and "image"."""
    with reading(path, "data"):
        if Path(path).is_dir():
            if is_zarr(Path(path)):
                return "MSv4"
            if not (Path(path) / "table.dat").exists():
                raise UnfringeError("it is a folder but no Measurement Set; name the files in it")
            return "Measurement Set"
        start = read_bytes(path, 512)
        if not start:
            raise UnfringeError("it is empty; copy or export it again")
        _refuse_archive(path, start)
    if start.startswith(BINARY):
        if Path(path).suffix.lower() in (".xlsx", ".ods", ".zip"):
            raise UnfringeError(f"{path}: it is a spreadsheet or an archive; save the table as CSV")
        with reading(path, "an NPZ or MAT file"):
            return "table" if holds_baselines(path) else "array"
    if not start.startswith(b"SIMPLE  "):
        return "table"
    with open_fits(path, "FITS") as units:
        if keyword(units[0].header, "GROUPS", False):
            return "UVFITS"
        names = {unit.name.strip().upper() for unit in units[1:]}
        if names & {"UV_DATA", "AIPS UV"}:
            raise UnfringeError(
                "FITS-IDI and AIPS UV tables are not read; export random-groups UVFITS, with "
                "FITTP in AIPS or exportuvfits in CASA"
            )
        optical = any(name.startswith("OI_") for name in names) or "OIFITS" in keyword(
            units[0].header, "CONTENT"
        )
        if not optical and not any(unit.is_image and unit.header["NAXIS"] for unit in units):
            raise UnfringeError(
                "it holds no visibilities, OIFITS tables or image; it may be truncated"
            )
        return "OIFITS" if optical else "image"


def _read_one(path: PathLike, kind: str, selection: Selection) -> Data:
    if kind == "image":
        raise UnfringeError(
            f"{path}: it is an image, not measurements; observe it with "
            f"'unfringe simulate {path} --coverage vla -o DATA.uvfits'"
        )
    if kind == "array":
        return read_array(path)
    if kind == "OIFITS":
        return read_oifits(path, selection)
    data = read_table(path, selection.conjugate)
    if not selection.wavelengths:
        return data
    if data.frequency is None:
        raise UnfringeError(f"{path}: it has no frequency column for --wavelengths; add one")
    blank = np.array(data.observation.blank_frequencies)
    data = data.take(in_range(LIGHT_SPEED / data.frequency, selection.wavelengths))
    return with_blank_channels(data, blank[in_range(LIGHT_SPEED / blank, selection.wavelengths)])


def read_files(paths: Sequence[PathLike], selection: Selection) -> Data:
    """One data set from files of one kind. Radio files stay on disk."""
    if not paths:
        raise UnfringeError("no file was given; name at least one")
    kinds = [format_of(path) for path in paths]
    known = set().union(*(_OPTIONS.get(kind, set(given(selection))) for kind in kinds))
    if idle := [name for name in given(selection) if name not in known]:
        raise UnfringeError(
            f"{paths[0]}: {flag(idle[0])} does not apply to its format ({kinds[0]}); leave it out"
        )
    for path, kind in zip(paths, kinds, strict=True):
        alike = {"stokes", "mosaic", "centre", "scans", *LINE_OPTIONS} & set(given(selection))
        if idle := sorted(alike - _OPTIONS.get(kind, alike)):
            raise UnfringeError(f"{path}: {flag(idle[0])} needs UVFITS or a Measurement Set")
    fields = RadioFields(selection)
    parts: list[Data | Field] = []
    absent, left_out = [], []
    for path, kind in zip(paths, kinds, strict=True):
        try:
            if kind in _RADIO:
                parts += fields.of_file(path, *_RADIO[kind])
            else:
                parts.append(_read_one(path, kind, selection))
        except MissingTargetError as error:
            absent.append(error)
            left_out.append(f"{path} has no target '{selection.target}', and is left out.")
    if not parts:
        raise (fields.empty + absent)[0]
    left_out += [
        f"{part.observation.name} has nothing after flags and selection, and is left out."
        for part in parts
        if isinstance(part, OpticalData) and not len(part)
    ]
    data = _merge(parts, paths, fields)
    seen = with_line(data.observation, selection)
    seen = replace(seen, notes=(*seen.notes, *left_out, *fields.notes))
    return data if seen == data.observation else replace(data, observation=seen)


def _merge(parts: list[Data | Field], paths: Sequence[PathLike], fields: RadioFields) -> Data:
    narrowed = set(ROW_OPTIONS) & set(given(fields.selection))
    if optical := [part for part in parts if isinstance(part, OpticalData)]:
        if len(optical) == len(parts):
            return joined_optical(optical, fields.selection)
    elif len(parts) == 1 and not (isinstance(parts[0], Field) or narrowed):
        return parts[0]
    radio = [
        Field(as_stream(part)) if isinstance(part, Visibilities) else part
        for part in parts
        if isinstance(part, Visibilities | Field)
    ]
    if len(radio) < len(parts):
        raise UnfringeError(
            f"{', '.join(map(str, paths))}: these kinds of data cannot be merged; image them "
            "separately"
        )
    return fields.combined(radio)


def _writers(
    thing: Result | Sky | OpticalData | ArrayData, oifits_version: int
) -> dict[str, Callable[[Any, Path], None]]:
    """By the suffixes under which this can be written."""
    if isinstance(thing, Result):
        lists = {".txt": write_source_list, ".skymodel": write_source_list, ".reg": write_regions}
        return {**dict.fromkeys(_FITS, write_result), ".ecsv": write_catalogue, **lists}
    if isinstance(thing, Sky):
        return dict.fromkeys(_FITS, write_sky)
    if isinstance(thing, ArrayData):
        return dict.fromkeys((".npz", ".mat"), write_array)
    return dict.fromkeys(
        (".oifits", *_FITS), lambda data, path: write_oifits(data, path, oifits_version)
    )


def write_file(
    thing: Data | Result | Sky,
    path: PathLike,
    overwrite: bool,
    oifits_version: int = 2,
    restored: bool = False,
) -> None:
    """Write in the format that the suffix names, atomically."""
    if restored and not isinstance(thing, Result):
        raise UnfringeError("only a result has a restored image; leave out restored")
    if isinstance(thing, Visibilities | VisibilityStream):
        write_visibilities(thing, path, overwrite)
        return
    writers = _writers(thing, oifits_version)
    if restored:
        writers = dict.fromkeys(_FITS, write_restored)
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise UnfringeError(
            f"{path}: the name does not say a format for this; end it in {', '.join(writers)}"
        )
    with atomically(path, overwrite) as scratch:
        writers[suffix](thing, scratch)
