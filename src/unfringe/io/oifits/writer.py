"""Writing OIFITS 1 and 2."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unfringe.io.fitsfile import header_text, iso_date
from unfringe.io.oifits.reader import COLUMNS
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.optical import PHASES, Observable, OpticalData, Spectrum, join_observables
from unfringe.model.types import Array

_ARRAY, _CORRELATIONS, _SPECTRUM = "ARRAY", "ERRORS", "SPECTRUM"
#: The standard has no word for "monochromatic", so such channels get this fraction as their width.
_NARROW = 1e-5
_TARGET_EXTRAS = [
    ("RA_ERR", "D", "deg"), ("DEC_ERR", "D", "deg"), ("SYSVEL", "D", "m/s"), ("VELTYP", "8A", None),
    ("VELDEF", "8A", None), ("PMRA", "D", "deg/yr"), ("PMDEC", "D", "deg/yr"),
    ("PMRA_ERR", "D", "deg/yr"), ("PMDEC_ERR", "D", "deg/yr"), ("PARALLAX", "E", "deg"),
    ("PARA_ERR", "E", "deg"), ("SPECTYP", "16A", None),
]  # fmt: skip


def _table(
    name: str, version: int, columns: list[tuple[str, str, str | None, Any]], **keywords: Any
) -> Any:
    made = [
        fits.Column(label, form, unit, array=np.asarray(values))
        for label, form, unit, values in columns
    ]
    table = fits.BinTableHDU.from_columns(made, name=name)
    table.header.update({"OI_REVN": version, **keywords})
    return table


def _target_table(observation: Observation, version: int) -> Any:
    name, (ra, dec) = (
        header_text(observation.target or "sky"),
        np.degrees(observation.centre or (0, 0)),
    )
    words = {"VELTYP": "LSR", "VELDEF": "OPTICAL", "SPECTYP": "UNKNOWN"}
    columns: list[tuple[str, str, str | None, Any]] = [
        ("TARGET_ID", "I", None, [1]),
        ("TARGET", f"{max(len(name), 16)}A", None, [name]),
        ("RAEP0", "D", "deg", [ra]),
        ("DECEP0", "D", "deg", [dec]),
        ("EQUINOX", "E", "yr", [1950.0 if observation.frame == "FK4" else 2000.0]),
    ]
    return _table(
        "OI_TARGET", version, columns + [(*one, [words.get(one[0], 0)]) for one in _TARGET_EXTRAS]
    )


def _array_table(stations: Array, version: int) -> Any:
    """The stations by number alone: their positions play no part in imaging."""
    names, zeros = [f"S{number}" for number in stations], np.zeros(len(stations))
    columns: list[tuple[str, str, str | None, Any]] = [
        ("TEL_NAME", "16A", None, names),
        ("STA_NAME", "16A", None, names),
        ("STA_INDEX", "I", None, stations),
        ("DIAMETER", "E", "m", zeros + 1),
        ("STAXYZ", "3D", "m", np.zeros((len(stations), 3))),
    ]
    if version > 1:
        columns += [
            ("FOV", "D", "arcsec", zeros * np.nan),
            ("FOVTYPE", "6A", None, ["FWHM"] * len(stations)),
        ]
    return _table(
        "OI_ARRAY",
        version,
        columns,
        ARRNAME=_ARRAY,
        FRAME="GEOCENTRIC",
        ARRAYX=0.0,
        ARRAYY=0.0,
        ARRAYZ=0.0,
    )


def _data_table(
    name: str,
    parts: dict[str, Observable],
    wavelengths: Array,
    first_station: int,
    version: int,
    **keywords: str,
) -> Any:
    every = join_observables(list(parts.values()))
    records, first = np.unique(every.record, return_index=True)
    rows, shape = every.take(first), (len(records), len(wavelengths))
    columns: list[tuple[str, str, str | None, Any]] = [
        ("TARGET_ID", "I", None, np.ones(len(rows))),
        ("TIME", "D", "s", np.zeros(len(rows))),
        ("MJD", "D", "day", rows.time),
        ("INT_TIME", "D", "s", np.ones(len(rows))),
    ]
    flagged = np.ones(shape, bool)
    for kind, labels in COLUMNS[name].items():
        cells = np.full((2, *shape), np.nan)
        if (one := parts.get(kind)) is not None:
            where = (
                np.searchsorted(records, one.record),
                np.searchsorted(wavelengths, one.wavelength),
            )
            cells[:, *where], flagged[where] = (one.value, one.sigma), False
            if one.label.any():
                starts = np.zeros(len(rows), int)
                starts[where[0]] = (one.label - where[1]) * (one.label > 0)
                columns.append((f"CORRINDX_{labels[0]}", "J", None, starts))
                keywords["CORRNAME"] = _CORRELATIONS
        unit, cells = ("deg", np.degrees(cells)) if kind in PHASES else (None, cells)
        columns += [
            (label, f"{shape[1]}D", unit, cell) for label, cell in zip(labels, cells, strict=True)
        ]
    if keywords.get("PHITYP") == "differential" and version > 1:  # all the others are the reference
        others = np.tile(~np.eye(shape[1], dtype=bool).ravel(), (len(rows), 1))
        columns.append(("VISREFMAP", f"{shape[1] ** 2}L", None, others))
    for index, leg in enumerate(("1", "2") if name == "OI_T3" else ("",)):
        for axis, values in (("U", rows.u), ("V", rows.v)):
            columns.append((f"{axis}{leg}COORD", "D", "m", values[:, index] * rows.wavelength))
    columns.append(("STA_INDEX", f"{rows.stations.shape[1]}I", None, rows.stations + first_station))
    columns.append(("FLAG", f"{shape[1]}L", None, flagged))
    return _table(
        name,
        version,
        columns,
        ARRNAME=_ARRAY,
        **{"DATE-OBS": iso_date(rows.time.min())},
        **keywords,
    )


def _instrument_tables(
    data: OpticalData, instrument: str, label: str, first_station: int, version: int
) -> list[Any]:
    mine = {
        k: o.take(o.instrument == instrument)
        for k, o in data.observables.items()
        if instrument in o.instrument
    }
    wavelengths = OpticalData(mine).wavelengths
    band = np.full(len(wavelengths), _NARROW)
    for one in mine.values():
        np.maximum.at(band, np.searchsorted(wavelengths, one.wavelength), one.band)
    tables = [_wavelength_table(wavelengths, band, label, version)]

    def add(name: str, parts: dict[str, Observable], **keywords: str) -> None:
        if parts:
            keywords["INSNAME"] = label
            tables.append(_data_table(name, parts, wavelengths, first_station, version, **keywords))

    for kind, meaning in (("visamp", "absolute"), ("corrflux", "correlated flux")):
        # One table has one kind of each, and the phases go with the last amplitudes.
        parts, keywords = {"visamp": mine.pop(kind)} if kind in mine else {}, {"AMPTYP": meaning}
        if "corrflux" not in mine and "visphi" in mine:
            parts["visphi"] = mine.pop("visphi")
            keywords |= {"PHITYP": "absolute"} if data.phase_referenced else {}
        elif "corrflux" not in mine and "visdphi" in mine:
            parts["visphi"], keywords["PHITYP"] = mine.pop("visdphi"), "differential"
        add("OI_VIS", parts, **keywords)
    if "visdphi" in mine:
        add("OI_VIS", {"visphi": mine["visdphi"]}, PHITYP="differential")
    for name in ("OI_VIS2", "OI_T3"):
        add(name, {kind: mine[kind] for kind in COLUMNS[name] if kind in mine})
    return tables


def _wavelength_table(wavelengths: Array, band: Array, label: str, version: int) -> Any:
    columns: list[Any] = [("EFF_WAVE", "E", "m", wavelengths)]
    columns.append(("EFF_BAND", "E", "m", band * wavelengths))
    return _table("OI_WAVELENGTH", version, columns, INSNAME=label)


def _flux_tables(spectrum: Spectrum, time: float) -> list[Any]:
    count, unit = len(spectrum.flux), spectrum.unit or None
    columns: list[Any] = [
        ("TARGET_ID", "I", None, [1]),
        ("MJD", "D", "day", [time]),
        ("INT_TIME", "D", "s", [1.0]),
        ("FLUXDATA", f"{count}D", unit, [spectrum.flux]),
        ("FLUXERR", f"{count}D", unit, [spectrum.sigma]),
        ("FLAG", f"{count}L", None, np.zeros((1, count), bool)),
    ]
    keywords = {"DATE-OBS": iso_date(time), "INSNAME": _SPECTRUM, "CALSTAT": "C"}
    return [
        _wavelength_table(spectrum.wavelength, np.array(_NARROW), _SPECTRUM, 2),
        _table("OI_FLUX", 1, columns, **keywords),
    ]


def _relabelled(data: OpticalData, version: int) -> tuple[OpticalData, list[Any]]:
    """The data with labels that count the cells of each row, as CORRINDX does, and OI_CORR."""
    parts, renamed, count = {}, dict[int, int](), 1
    for kind, one in data.observables.items():
        label = np.zeros(len(one), int)
        for instrument in set(one.instrument[one.label > 0]) if version > 1 else ():
            waves = [o.wavelength[o.instrument == instrument] for o in data.observables.values()]
            channels, rows = np.unique(np.concatenate(waves)), one.instrument == instrument
            row = np.unique(one.record[rows], return_inverse=True)[1]
            label[rows] = count + row * len(channels) + channels.searchsorted(one.wavelength[rows])
            count += (row.max() + 1) * len(channels)
        renamed |= dict(zip(one.label[label > 0].tolist(), label[label > 0].tolist(), strict=True))
        parts[kind] = replace(one, label=label)
    pairs = [
        (*sorted((renamed[i], renamed[j])), value)
        for i, j, value in data.correlations.tolist()
        if i in renamed and j in renamed
    ]
    if not pairs:
        parts = {kind: replace(one, label=0 * one.label) for kind, one in parts.items()}
        return replace(data, observables=parts), []
    forms = zip(("IINDX", "JINDX", "CORR"), "JJD", zip(*pairs, strict=True), strict=True)
    columns: list[Any] = [(name, form, None, values) for name, form, values in forms]
    table = _table("OI_CORR", 1, columns, CORRNAME=_CORRELATIONS, NDATA=int(count) - 1)
    return replace(data, observables=parts), [table]


def write_oifits(data: OpticalData, path: Path, version: int = 2) -> None:
    """Write one target, with one set of tables for each instrument."""
    if version not in (1, 2):
        raise UnfringeError(f"there is no OIFITS version {version}; use 1 or 2")
    data, extras = _relabelled(data, version)
    parts = data.observables.values()
    stations = np.unique(np.concatenate([one.stations.ravel() for one in parts]))
    first_station = max(1 - int(stations.min()), 0)  # OIFITS 2 counts from one
    primary = fits.PrimaryHDU()
    if version > 1:
        date = iso_date(min(one.time.min() for one in parts))
        primary.header.update(
            CONTENT="OIFITS2", ORIGIN="unfringe", DATE=str(np.datetime64("today")), TELESCOP=_ARRAY
        )
        primary.header.update(
            {"DATE-OBS": date, "INSTRUME": "MULTI", "OBSERVER": "unfringe", "INSMODE": "MULTI"}
        )
        primary.header["OBJECT"] = header_text(data.observation.target or "sky")
    units = [
        primary,
        _target_table(data.observation, version),
        _array_table(stations + first_station, version),
    ]
    for instrument in sorted({name for one in parts for name in set(one.instrument)}):
        units += _instrument_tables(
            data, instrument, header_text(instrument), first_station, version
        )
    if data.spectrum and version > 1:
        extras += _flux_tables(data.spectrum, min(one.time.min() for one in parts))
    units += extras
    for index, unit in enumerate(units[1:], 1):
        unit.ver = sum(other.name == unit.name for other in units[: index + 1])
    fits.HDUList(units).writeto(path, checksum=True)
