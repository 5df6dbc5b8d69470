"""A `Result` as one FITS file, and back; and its catalogue as a table of its own."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unfringe.io.files import PathLike, is_compressed
from unfringe.io.fitsfile import header_text, open_fits
from unfringe.io.images.fits import (
    channel_table,
    coordinates,
    describe_observation,
    evenly_spaced,
)
from unfringe.io.images.streamed import Streamed, gaps_filled, write_streamed
from unfringe.io.results.restored import describe_correction, describe_noise
from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid, Window
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.planes import planes_of
from unfringe.model.resources import available_bytes
from unfringe.model.result import Beam, Choice, Result, Table
from unfringe.model.types import Array
from unfringe.model.verdict import Diagnostic
from unfringe.model.version import __version__

#: Version 2 adds components, parameters, tables and Stokes; a result with none stays at 1.
VERSION, CATALOGUE_VERSION = 2, 1
_PLAIN = ("method", "seconds", "converged", "chi2", "unit", "settings", "command")
_PER_BEAM = ("dirty", "residual", "restored", "restored_error", "noise")
_NO_UNIT = (
    "psf",
    "significance",
    "primary_beam",
    "index",
    "index_error",
    "index_model",
    "sensitivity",
    "fraction",
)
_UNITS = {"polarised": "Jy/beam", "angle": "deg", "moment0": "Jy/beam km/s", "moment1": "km/s"}
_UNITS |= {"moment2": "km/s", "peak": "Jy/beam"}
_UNITS |= {f"moment{k}_error": _UNITS[f"moment{k}"] for k in range(3)}
_SPECTRUM = {"frequency": "Hz", "velocity": "km/s", "flux": "Jy", "flux_error": "Jy"}
#: Readers of version 1 take these facts of the observation, and fail on any other beside them.
_FIRST_FACTS = (
    "files", "target", "instrument", "centre", "frame", "dish", "antennas", "dropped", "notes",
)  # fmt: skip
#: A file is loaded if it is under this part of the free memory, as that takes twice its size.
_LOADED = 0.25
_FORMS = {"f": "D", "c": "M", "i": "K", "u": "K", "b": "L"}


def _column_units(result: Result) -> dict[str, str]:
    flux = result.unit.removesuffix("/pixel")
    units = dict.fromkeys(
        [f"{n}{e}" for n in ("east", "north", "major", "minor") for e in ("", "_error")], "mas"
    )
    return (
        units
        | dict.fromkeys(("ra", "dec", "angle"), "deg")
        | dict.fromkeys(("flux", "flux_error", "spectrum", "spectrum_error"), flux)
        | dict.fromkeys(("flux_q", "flux_u", "flux_v"), flux)
    )


def _table(name: str, columns: Table, units: dict[str, str]) -> Any:
    made = [
        fits.Column(
            label,
            f"{int(np.prod(values.shape[1:]))}{_FORMS[values.dtype.kind]}",
            units.get(label) or None,
            dim=f"({','.join(map(str, values.shape[:0:-1]))})" if values.ndim > 1 else None,
            array=values,
        )
        if values.dtype.kind != "U"
        else fits.Column(
            label, f"{values.itemsize // 4 or 1}A", array=list(map(header_text, values))
        )
        for label, values in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, name=name)


def _native(array: Array) -> Array:
    return np.array(array, array.dtype.newbyteorder("="))


def _columns(unit: Any) -> Table:
    return {name: _native(unit.data[name]) for name in unit.columns.names}


def _version(result: Result) -> int:
    return (
        VERSION if result.components or result.parameters or result.tables or result.stokes else 1
    )


def _record(result: Result, companions: list[str] | None) -> Any:
    """All that is not an array, as JSON: exact, where header cards allow only short ASCII."""
    grid = result.grid
    record = {name: getattr(result, name) for name in (*_PLAIN, "choices", "warnings", "beam")}
    record["diagnostics"], record["companions"] = result.diagnostics, companions
    record["grid"] = (
        asdict(grid) if isinstance(grid, Grid) else {"axes": [a.tolist() for a in grid.axes]}
    )
    seen = asdict(result.observation)
    record |= {
        "observation": {name: seen.pop(name) for name in _FIRST_FACTS},
        "observation_more": seen,
        "maps": list(result.maps),
        "fits": list(result.fits),
    }
    if _version(result) > 1:
        record |= {
            "components": [asdict(one) for one in result.components],
            "parameters": result.parameters,
            "tables": list(result.tables),
            "stokes": result.stokes,
        }
    return fits.ImageHDU(np.frombuffer(json.dumps(record).encode(), np.uint8), name="UNFRINGE")


def _describe(header: Any, result: Result) -> None:
    header["ORIGIN"] = f"unfringe {__version__}"
    header["UFFORMAT"] = _version(result), "version of the layout of this file"
    describe_observation(header, result.observation)
    header["METHOD"], header["CONVERGD"] = result.method, result.converged
    header["VERDICT"] = result.verdict, "good, doubtful or bad; HISTORY has the reasons"
    describe_noise(header, result)
    for name, value in result.chi2.items():
        if np.isfinite(value):
            header[f"X{name.upper()}"[:8]] = value, f"chi2 per datum of {name}"
    lines = [
        result.command,
        *(f"{c.name}: {c.value} ({c.reason})" for c in result.choices),
        *result.warnings,
    ]
    for line in filter(None, lines):
        header.add_history(header_text(line, 2000))


def write_result(result: Result, path: Path, companions: list[str] | None = None) -> None:
    """Write the image as the primary unit, and all else as extensions.

    Args:
        companions: The signatures of the files that are written with it.
    """
    cube = isinstance(result.grid, Grid) and result.intensity.image.ndim == 3

    uneven = not evenly_spaced(result.stokes)

    def streamed(array: Array, header: Any = None, name: str = "") -> Streamed:
        planes, shape = planes_of(array), array.shape
        if uneven and header and array.ndim == result.image.ndim:
            planes, shape = gaps_filled(planes, result.stokes, shape[1:]), (4, *shape[1:])
        return Streamed(planes, shape, array.dtype, header, name)

    def header(name: str) -> Any:
        axes = result.maps.get(name, result.image).ndim
        wavelengths = result.wavelengths if cube and axes > 2 else None
        stokes = ("IQUV" if uneven else result.stokes) if axes == result.image.ndim else ""
        made = coordinates(result.grid, result.observation, wavelengths, stokes)
        if name in _UNITS:
            made["BUNIT"] = _UNITS[name]
        elif result.unit and name not in _NO_UNIT:
            made["BUNIT"] = (
                result.unit.replace("pixel", "beam") if name in _PER_BEAM else result.unit
            )
        if result.beam and name in (*_PER_BEAM, *_UNITS):
            made["BMAJ"], made["BMIN"], made["BPA"] = np.degrees(result.beam)
        describe_correction(made, result, name)
        return made

    images = [streamed(result.image.real, header("image"))]
    _describe(images[0].header, result)
    images += [streamed(one, header(name), name.upper()) for name, one in result.maps.items()]
    extras = {"IMAGINARY": result.image, "SAMPLES_IMAGINARY": result.samples}
    images += [
        streamed(a.imag, name=n) for n, a in extras.items() if a is not None and np.iscomplexobj(a)
    ]
    if result.samples is not None:
        images.append(streamed(result.samples.real, name="SAMPLES"))
    units = [] if result.wavelengths is None else [channel_table(result.wavelengths)]
    if result.catalogue is not None:
        units.append(_table("CATALOGUE", result.catalogue, _column_units(result)))
    units += [_table(f"FIT_{name.upper()}", table, {}) for name, table in result.fits.items()]
    units += [
        _table(name.upper(), table, _SPECTRUM if name == "spectrum" else {})
        for name, table in result.tables.items()
    ]
    units += [_table("CONVERGENCE", {"chi2": result.history}, {}), _record(result, companions)]
    write_streamed(path, images, units)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _observation(record: dict[str, Any]) -> Observation:
    stored = record["observation"] | record.get("observation_more", {})
    known = {one.name for one in fields(Observation)}
    facts = {name: _tuples(value) for name, value in stored.items() if name in known}
    facts["windows"] = tuple(SpectralWindow(*window) for window in facts.get("windows", ()))
    return Observation(**facts)


def is_result(path: PathLike) -> bool:
    """Whether `write_result` wrote this file."""
    if Path(path).is_dir():
        return False
    with open_fits(path, "a FITS image") as units:
        return "UNFRINGE" in units


def _stored_record(units: Any) -> dict[str, Any]:
    if "UNFRINGE" not in units:
        raise UnfringeError(
            "it is not a result of unfringe; give a file that 'unfringe image' wrote"
        )
    if units[0].header["UFFORMAT"] > VERSION:
        raise UnfringeError("it is from a newer unfringe; upgrade to read it")
    return json.loads(units["UNFRINGE"].data.tobytes())


def read_record(path: PathLike) -> dict[str, Any]:
    """All of a stored result but its arrays."""
    with open_fits(path, "an unfringe result") as units:
        return _stored_record(units)


def read_result(path: PathLike) -> Result:
    """Read back a result that `write` saved. Cubes too large to load map the file, read-only."""
    with open_fits(path, "an unfringe result") as units:
        record = _stored_record(units)
        mapped = Path(path).stat().st_size > _LOADED * available_bytes() and not is_compressed(path)

        def pixels(name: str) -> Array:
            unit = units[name]
            if not (mapped and len(unit.shape) > 2 and unit.header["BITPIX"] == -32):
                return _native(unit.data)
            return np.asarray(np.memmap(path, ">f4", "r", unit.fileinfo()["datLoc"], unit.shape))

        def whole(real: str, imaginary: str) -> Array:
            array = pixels(real)
            return array + 1j * _native(units[imaginary].data) if imaginary in units else array

        grid, stokes = record["grid"], record.get("stokes", "")
        image = whole("PRIMARY", "IMAGINARY")

        def without_gaps(array: Array) -> Array:
            filled = stokes and array.ndim == image.ndim and len(array) > len(stokes)
            return array[["IQUV".index(name) for name in stokes]] if filled else array

        return Result(
            image=without_gaps(image),
            grid=Window(tuple(map(np.array, grid["axes"])))
            if "axes" in grid
            else Grid(tuple(grid["shape"]), grid["pixel"]),
            wavelengths=_columns(units["CHANNELS"])["wavelength"] if "CHANNELS" in units else None,
            beam=record["beam"] and Beam(*record["beam"]),
            maps={name: without_gaps(pixels(name.upper())) for name in record["maps"]},
            catalogue=_columns(units["CATALOGUE"]) if "CATALOGUE" in units else None,
            fits={name: _columns(units[f"FIT_{name.upper()}"]) for name in record["fits"]},
            history=_columns(units["CONVERGENCE"])["chi2"],
            samples=whole("SAMPLES", "SAMPLES_IMAGINARY") if "SAMPLES" in units else None,
            choices=tuple(Choice(*choice) for choice in record["choices"]),
            warnings=tuple(record["warnings"]),
            diagnostics=tuple(Diagnostic(*one) for one in record.get("diagnostics", ())),
            observation=_observation(record),
            components=tuple(Component(**one) for one in record.get("components", ())),
            parameters=record.get("parameters", {}),
            tables={name: _columns(units[name.upper()]) for name in record.get("tables", ())},
            stokes=stokes,
            **{name: record[name] for name in _PLAIN},
        )


def write_catalogue(result: Result, path: Path) -> None:
    """Write the catalogue as ECSV."""
    from astropy.table import Table as AstropyTable

    if result.catalogue is None:
        raise UnfringeError(f"the method '{result.method}' makes no catalogue; use 'sources'")
    units = {
        name: unit
        for name, unit in _column_units(result).items()
        if unit and name in result.catalogue
    }
    meta: dict[str, Any] = {
        "unfringe_catalogue": CATALOGUE_VERSION,
        "target": result.observation.target,
    }
    if "primary_beam" in result.maps or result.observation.pointings:
        meta["fluxes"] = "intrinsic, but apparent for a source outside the field"
    if result.wavelengths is not None:
        meta["wavelengths_m"] = result.wavelengths.tolist()
    AstropyTable(result.catalogue, units=units, meta=meta).write(path, format="ascii.ecsv")
