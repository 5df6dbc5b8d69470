"""Reading OIFITS 1 (Pauls et al. 2005) and 2 (Duvert et al. 2017)."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.fitsfile import keyword, open_fits
from unfringe.io.oifits.choosing import (
    chosen_channels,
    chosen_rows,
    free_channels,
    precise,
    spans,
    within_lengths,
)
from unfringe.io.selection import date_range, pick_target, same_name
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, separation
from unfringe.model.optical import (
    PHASES,
    LineChannels,
    Observable,
    OpticalData,
    Spectrum,
    averaged,
    join_observables,
    mean_spectrum,
)
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC

#: For each table, the observables in it: their value and error columns.
COLUMNS = {
    "OI_VIS": {"visamp": ("VISAMP", "VISAMPERR"), "visphi": ("VISPHI", "VISPHIERR")},
    "OI_VIS2": {"vis2": ("VIS2DATA", "VIS2ERR")},
    "OI_T3": {"t3amp": ("T3AMP", "T3AMPERR"), "t3phi": ("T3PHI", "T3PHIERR")},
}
_KINDS = [kind for table in COLUMNS.values() for kind in table]
_LENGTHS = {"nm": 1e-9, "um": 1e-6, "mum": 1e-6, "micro": 1e-6, "mm": 1e-3}
_POLARISED = "OI_INSPOL is not used: all polarisations are taken to see one image."
#: A differential phase noisier than this, in degrees, cannot be unwrapped along its spectrum.
_NOISIEST_DIFFERENTIAL = 30.0
#: Two names in one file whose places agree to this are one star; a known pair lies further apart.
_ONE_STAR = 1 * ARCSEC


def _column(table: Any, name: str, default: float | None = None) -> Array:
    """A column as (rows, cells), whether it is stored as scalars or arrays."""
    if name not in [one.upper().strip() for one in table.columns.names]:
        if default is None:
            raise UnfringeError(f"its {table.name} table has no column {name}; export it again")
        return np.full((len(table.data), 1), default)
    return np.asarray(table.data[name], float).reshape(len(table.data), -1)


def _unit(table: Any, name: str) -> str:
    """The first letters of a column's TUNIT, in lower case."""
    return (table.columns[name].unit or "").strip().lower()[:5]


def _channels(table: Any) -> Array:
    """Two rows: the wavelengths, and the bandwidths as fractions of them (zero if unknown).

    They are in metres, as the standard demands; another TUNIT is believed if the values agree.
    """

    def metres(name: str, default: float | None, least: float) -> Array:
        values = _column(table, name, default)[:, 0]
        return values * (_LENGTHS.get(_unit(table, name), 1) if (values > least).any() else 1)

    wavelengths = metres("EFF_WAVE", None, 0.1)
    with np.errstate(all="ignore"):
        band = np.abs(metres("EFF_BAND", 0, 1e-4)) / wavelengths
    return np.stack([wavelengths, np.where((band > 0) & (band < 1), band, 0)])


def _correlations(units: Any) -> tuple[dict[str, int], Array]:
    """What to add to the indices of each OI_CORR table to make labels, and all their rows."""
    offsets, rows, offset = {}, [np.zeros((0, 3))], 0
    for unit in units[1:]:
        if unit.name == "OI_CORR" and len(unit.data):
            table = np.hstack([_column(unit, name) for name in ("IINDX", "JINDX", "CORR")])
            table = table[(table[:, :2] > 0).all(axis=1) & np.isfinite(table[:, 2])]
            offsets[keyword(unit.header, "CORRNAME")] = offset
            rows.append(table + np.array([offset, offset, 0]))
            offset += 2**32  # beyond any index, as those have 32 bits
    return offsets, np.concatenate(rows)


def _stations(units: Any) -> dict[str, dict[int, set[str]]]:
    """For each array and station number, the names of the station and its telescope."""
    arrays: dict[str, dict[int, set[str]]] = {}
    for unit in units[1:]:
        if unit.name == "OI_ARRAY" and len(unit.data) and "STA_INDEX" in unit.columns.names:
            columns = [unit.data[n] for n in ("STA_NAME", "TEL_NAME") if n in unit.columns.names]
            arrays[keyword(unit.header, "ARRNAME")] = {
                int(number): {str(name).upper().replace(" ", "") for name in names}
                for number, *names in zip(_column(unit, "STA_INDEX")[:, 0], *columns, strict=True)
            }
    return arrays


def _wanted_kinds(text: str | None) -> list[str]:
    words = _KINDS if text is None else [word.strip().lower() for word in text.split(",")]
    kinds = [
        kind for word in words for kind in ({"vis": _KINDS[:2], "t3": _KINDS[3:]}.get(word, [word]))
    ]
    if unknown := set(kinds) - {*_KINDS, "visdphi"}:
        raise UnfringeError(
            f"there is no observable '{unknown.pop()}'; use {','.join(_KINDS)},visdphi"
        )
    return kinds


def _looks_differential(phases: Array, good: Array) -> bool:
    """Whether nearly every spectrum of phases has had its mean taken out."""
    spectra = [row[mask] for row, mask in zip(phases, good, strict=True) if mask.sum() >= 3]
    centred = [abs(one.mean()) <= 0.4 * one.std() for one in spectra]
    return len(spectra) >= 3 and bool(np.mean(centred) > 0.8)


class _Reader:
    """Collects the observables of one file, table by table."""

    def __init__(self, units: Any, selection: Selection, targets: list[int]) -> None:
        self.selection, self.targets = selection, targets
        self.kinds, self.dates = _wanted_kinds(selection.observables), date_range(selection.dates)
        self.wavelengths: dict[str, list[Array]] = {}
        for unit in units[1:]:
            if unit.name == "OI_WAVELENGTH" and len(unit.data):
                name = keyword(unit.header, "INSNAME")
                self.wavelengths.setdefault(name, []).append(_channels(unit))
        self.offsets, self.correlations = _correlations(units)
        self.arrays = _stations(units)
        self.spectra: dict[bool, list[Spectrum]] = {True: [], False: []}
        self.for_line = bool(selection.continuum or selection.rest_frequency)
        self.lines: dict[int, LineChannels] = {}
        if not self.wavelengths:
            raise UnfringeError("it has no OI_WAVELENGTH table; export it again")
        self.parts: dict[str, list[Observable]] = {}
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.records = 0
        self.declared_absolute = True
        self.guessed_differential = False

    def _instrument(self, table: Any) -> str:
        name = keyword(table.header, "INSNAME")
        alike = [known for known in self.wavelengths if known.casefold() == name.casefold()]
        if name in self.wavelengths or alike or (not name and len(self.wavelengths) == 1):
            return name if name in self.wavelengths else (alike or list(self.wavelengths))[0]
        raise UnfringeError(
            f"its {table.name} table names INSNAME '{name}', but the OI_WAVELENGTH tables are "
            f"{', '.join(map(repr, self.wavelengths))}; mend the keyword or export it again"
        )

    def _channels_of(self, table: Any, instrument: str) -> Array:
        """An INSNAME must be unique. Where it is not, only the number of channels can decide."""
        offered = self.wavelengths[instrument]
        count = _column(table, "FLAG", 0).shape[1]
        first, *others = [one for one in offered if one.shape[1] == count] or offered
        if not all(
            one.shape == first.shape and np.allclose(one[0], first[0], 1e-6, 0, equal_nan=True)
            for one in others
        ):
            raise UnfringeError(
                f"it has {len(offered)} different OI_WAVELENGTH tables with INSNAME "
                f"'{instrument}', so the wavelengths of its {table.name} table are unknown; give "
                "each its own INSNAME, or pass the files that were merged"
            )
        return first

    def _labels(self, table: Any, column: str, row: Array, channel: Array) -> Array:
        """CORRINDX is the index in OI_CORR of a row's first channel."""
        offset = self.offsets.get(keyword(table.header, "CORRNAME"))
        first = _column(table, f"CORRINDX_{column}", 0)[row, 0].astype(int)
        return 0 * row if offset is None else np.where(first > 0, offset + first + channel, 0)

    def _rows(self, table: Any) -> Array:
        """Which rows are of the wanted target and dates."""
        time = _column(table, "MJD", 0)[:, 0]
        ours = np.isin(_column(table, "TARGET_ID", self.targets[0])[:, 0], self.targets)
        return ours & ~((time < self.dates[0]) | (time > self.dates[1]))

    def add_flux(self, table: Any) -> None:
        """Take a spectrum. No image depends on one, so a faulty table is only noted."""
        if not (calibrated := keyword(table.header, "CALSTAT").upper() == "C"):
            self.notes.append("An OI_FLUX that is not calibrated (CALSTAT) is used only for lines.")
        try:
            instrument = self._instrument(table)
            name = "FLUX" if "FLUX" in table.columns.names else "FLUXDATA"  # as GRAVITY has it
            waves, flux, sigma, flag = np.broadcast_arrays(
                self._channels_of(table, instrument)[0],
                _column(table, name),
                _column(table, "FLUXERR", 0),
                _column(table, "FLAG", 0),
            )
        except (UnfringeError, ValueError):
            self.notes.append("An OI_FLUX that matches no OI_WAVELENGTH table is not used.")
            return
        good = self._rows(table)[:, None] & (flag == 0) & (flux > 0) & np.isfinite(flux + waves)
        if good.any() and (self.selection.instrument or "").casefold() in instrument.casefold():
            sigma = np.where(sigma > 0, sigma, flux)
            unit = (table.columns[name].unit or "").strip()
            if not calibrated:  # each telescope has its own scale
                level = np.ma.median(np.ma.array(flux, mask=~good), axis=1).filled(1)[:, None]
                flux, sigma, unit = flux / level, np.ones(flux.shape), instrument.partition("(")[0]
            self.spectra[calibrated].append(Spectrum(waves[good], flux[good], sigma[good], unit))

    def _chosen(self, table: Any, wavelengths: Array, stations: Array) -> Array:
        """Which cells the user wants. A line's continuum is read even if it is not selected."""
        selection, rows = self.selection, self._rows(table)
        if selection.antennas:
            first = next(iter(self.arrays.values()), {})
            named = self.arrays.get(keyword(table.header, "ARRNAME"), first)
            names = [[named.get(n, set()) | {str(n)} for n in row] for row in stations.tolist()]
            rows &= chosen_rows(names, selection.antennas)
        channels = chosen_channels(wavelengths, selection)
        if self.for_line and rows.any() and channels.any():
            free, ends = (
                free_channels(wavelengths, selection.continuum),
                spans(wavelengths, channels),
            )
            shown = None if channels.all() else (float(np.min(ends)), float(np.max(ends)))
            self.lines[len(wavelengths)] = LineChannels(tuple(spans(wavelengths, free)), shown)
            channels = channels | free
        return rows[:, None] & channels

    def _averaged(self, one: Observable, channel: Array, used: Array, is_phase: bool) -> Observable:
        """With so many channels as one, from the first that is selected.

        Args:
            used: The wavelength of each channel of the table; NaN if it is not selected.
        """
        if (count := self.selection.average or 1) == 1 or not len(one):
            return one
        if one.label.any():
            self.notes.append("OI_CORR is not used for averaged channels.")
        kept = np.flatnonzero(np.isfinite(used))
        bins = (kept - kept[0]) // count
        centres = np.bincount(bins, used[kept]) / np.maximum(np.bincount(bins), 1)
        return averaged(one, (channel - kept[0]) // count, centres, is_phase)

    def _meaning(self, table: Any, kind: str, values: Array, good: Array) -> str | None:
        """What an OI_VIS column really holds; None if it cannot be imaged."""
        declared = keyword(table.header, "PHITYP" if kind == "visphi" else "AMPTYP").lower()
        # A map of reference channels belongs to differential phases alone.
        referred = "VISREFMAP" in table.columns.names and np.any(table.data["VISREFMAP"])
        if kind == "visphi" and not declared and referred and not self.selection.phase_referenced:
            declared = "differential"
        if kind == "visphi" and self.for_line and not (declared or self.selection.phase_referenced):
            return "visdphi"  # whatever they are, a line's phases are taken from the continuum's
        if kind == "visphi" and "visdphi" in self.kinds:
            return "visdphi" if declared != "absolute" or kind not in self.kinds else kind
        if kind == "visphi" and declared == "differential":
            if str(table.header.get("PHIORDER")).strip() in ("None", "", "-1", "0", "1"):
                return "visdphi"
            declared = "curved"  # more than an offset and a delay was taken out
        guessed = kind == "visphi" and not declared and not self.selection.phase_referenced
        if declared in ("differential", "curved") or (
            guessed and _looks_differential(values, good)
        ):
            verdict = {
                "differential": "is differential",
                "curved": "is differential with a PHIORDER above 1",
            }.get(declared, "looks differential (see --phase-referenced and --observables)")
            self.notes.append(f"{kind.upper()} {verdict}, so it is not used.")
            self.guessed_differential |= guessed
            return None
        if kind == "visphi":
            self.declared_absolute &= not guessed
        elif declared == "correlated flux" or (
            not declared and np.quantile(values[good], 0.8) > 1.3
        ):
            return "corrflux"
        return kind

    def add(self, table: Any) -> None:
        """Take the wanted cells of one data table."""
        instrument = self._instrument(table)
        if (self.selection.instrument or "").casefold() not in instrument.casefold():
            return
        (wavelengths, band), count = self._channels_of(table, instrument), len(table.data)
        legs = ("1", "2") if table.name == "OI_T3" else ("",)
        u, v = (np.hstack([_column(table, f"{axis}{leg}COORD") for leg in legs]) for axis in "UV")
        if len(legs) > 1:
            u, v = (np.hstack([axis, -axis.sum(axis=1, keepdims=True)]) for axis in (u, v))
        time = _column(table, "MJD", 0)[:, 0]
        stations = np.broadcast_to(_column(table, "STA_INDEX", 0), (count, len(legs) + 1)).astype(
            int
        )
        chosen = self._chosen(table, wavelengths, stations)
        used = np.where(chosen.any(axis=0) & (wavelengths > 0), wavelengths, np.nan)
        chosen &= within_lengths(np.hypot(u, v), wavelengths, self.selection.uv_range)
        placed = (
            np.isfinite(u + v).all(axis=1)[:, None] & (wavelengths > 0) & np.isfinite(wavelengths)
        )
        # Channels that share a wavelength get records of their own.
        repeat = np.array([(wavelengths[:k] == wave).sum() for k, wave in enumerate(wavelengths)])
        flagged = _column(table, "FLAG", 0) != 0
        for kind, names in COLUMNS[table.name].items():
            if kind not in self.kinds and not (kind == "visphi" and "visdphi" in self.kinds):
                continue
            optional = np.nan if kind in ("t3amp", "visamp", "visphi") else None
            values, sigma = (_column(table, name, optional) for name in names)
            if np.isnan(values).all():
                continue
            if values.shape[1] != len(wavelengths):
                raise UnfringeError(
                    f"its {table.name} table has {values.shape[1]} channels, but OI_WAVELENGTH "
                    f"'{instrument}' has {len(wavelengths)}; export it again"
                )
            good = chosen & ~flagged & placed & np.isfinite(values + sigma) & (sigma > 0)
            in_radians = kind in PHASES and _unit(table, names[0]).startswith("rad")
            if in_radians and (np.abs(values[good]) <= 2 * np.pi).all():
                values, sigma = np.degrees(values), np.degrees(sigma)
            if kind.endswith("amp") and not values[good].any():  # zeros stand in for "not measured"
                continue
            self.dropped["flagged"] += int((chosen & flagged).sum())
            self.dropped["not finite or without error"] += int((chosen & ~flagged & ~good).sum())
            self.dropped["with too large an error"] += int(
                (good & ~precise(kind, sigma, self.selection)).sum()
            )
            good &= precise(kind, sigma, self.selection)
            meaning = (
                self._meaning(table, kind, values, good)
                if table.name == "OI_VIS" and good.any()
                else kind
            )
            if meaning is None:
                continue
            if meaning == "visdphi":
                good &= sigma < _NOISIEST_DIFFERENTIAL
                good &= good.sum(axis=1, keepdims=True) > 2  # or nothing is left to fit
            row, channel = np.nonzero(good)
            wave = wavelengths[channel]
            value, error = self._with_floor(
                kind, values[good], np.broadcast_to(sigma, good.shape)[good]
            )
            one = Observable(
                u[row] / wave[:, None],
                v[row] / wave[:, None],
                wave,
                value,
                error,
                time[row],
                stations[row],
                self.records + row + count * repeat[channel],
                np.full(len(row), instrument, object),
                band[channel],
                self._labels(table, names[0], row, channel),
            )
            self.parts.setdefault(meaning, []).append(
                self._averaged(one, channel, used, kind in PHASES)
            )
        self.records += count * (1 + int(repeat.max()))

    def _with_floor(self, kind: str, value: Array, sigma: Array) -> tuple[Array, Array]:
        if kind in PHASES:
            return np.radians(value), np.radians(np.maximum(sigma, self.selection.phase_floor or 0))
        return value, np.maximum(sigma, (self.selection.amplitude_floor or 0) * np.abs(value))


def _one_star(places: list[tuple[float, float]]) -> bool:
    """Whether these positions agree. Zeros stand in for one that is not known."""
    return all(any(one) and separation(one, places[0]) < _ONE_STAR for one in places)


def _target(units: Any, tables: list[Any], wanted: str | None) -> tuple[list[int], Observation]:
    listed = next((unit for unit in units[1:] if unit.name == "OI_TARGET"), None)
    if listed is None or not len(listed.data):
        raise UnfringeError("it has no OI_TARGET table; export it again")
    numbers = _column(listed, "TARGET_ID")[:, 0].astype(int).tolist()
    names = dict(zip(numbers, (str(name).strip() for name in listed.data["TARGET"]), strict=True))
    used = sorted(
        {int(n) for table in tables for n in _column(table, "TARGET_ID", numbers[0]).flat}
    )
    only = names[numbers[0]] if len(numbers) == 1 and len(used) == 1 else "unnamed"
    places = np.radians(np.hstack([_column(listed, name, np.nan) for name in ("RAEP0", "DECEP0")]))
    known = {n: (ra, dec) for n, (ra, dec) in zip(numbers, places.tolist(), strict=True)}
    called = {number: names.get(number, only) for number in used}
    aliases = wanted is None and _one_star([known.get(number, (0, 0)) for number in used])
    targets = used if aliases else pick_target(called, wanted)
    row = numbers.index(targets[0]) if targets[0] in numbers else 0
    ra, dec = places[row].tolist()
    centre = (ra, dec) if np.isfinite(ra) and abs(dec) <= np.pi / 2 else None
    spellings = {same_name(called[number]): called[number] for number in targets}.values()
    note = f"{' and '.join(spellings)} lie at one position, and are one star; --target picks one."
    frame = "FK4" if _column(listed, "EQUINOX", 2000)[row, 0] == 1950 else "ICRS"
    return targets, Observation(
        target=names.get(targets[0], only),
        centre=centre,
        frame=frame,
        notes=(note,) * (len(spellings) > 1),
    )


def read_oifits(path: PathLike, selection: Selection) -> OpticalData:
    """Read the selected measurements of one target. The result may be empty."""
    with open_fits(path, "OIFITS") as units:
        for unit in units[1:]:
            unit.name = unit.name.strip().upper()
        tables = [unit for unit in units[1:] if unit.name in COLUMNS and len(unit.data)]
        if not tables:
            raise UnfringeError(
                "it has no OI_VIS, OI_VIS2 or OI_T3 table with data; export it again"
            )
        targets, observation = _target(units, tables, selection.target)
        reader = _Reader(units, selection, targets)
        for table in tables:
            reader.add(table)
        for unit in units[1:]:
            if unit.name == "OI_FLUX" and len(unit.data):
                reader.add_flux(unit)
        notes = [
            *observation.notes,
            *reader.notes,
            *(_POLARISED for unit in units[1:] if unit.name == "OI_INSPOL"),
        ]
    if reader.guessed_differential and not reader.declared_absolute:
        reader.parts.pop("visphi", None)  # one pipeline wrote them all
    observables = {kind: join_observables(parts) for kind, parts in reader.parts.items()}
    # Closure phases are for those who have no better, so undeclared phases beside them are suspect.
    referenced = reader.declared_absolute or not any(table.name == "OI_T3" for table in tables)
    instruments = dict.fromkeys(
        str(name) for one in observables.values() for name in set(one.instrument)
    )
    names = {name for array in reader.arrays.values() for some in array.values() for name in some}
    observation = replace(
        observation,
        files=(str(path),),
        instrument=", ".join(sorted(instruments or reader.wavelengths)),
        dropped=dict(+reader.dropped),
        station_names=tuple(sorted(names)) if selection.antennas else (),
        notes=tuple(dict.fromkeys(notes)),
    )
    referenced = referenced and "visphi" in observables
    return OpticalData(
        observables,
        referenced,
        observation,
        mean_spectrum(reader.spectra[True]),
        reader.correlations,
        relative_spectrum=mean_spectrum(sorted(reader.spectra[False], key=_channel_count)[::-1]),
        line=reader.lines[max(reader.lines)] if reader.lines else None,  # of the finest table
    )


def _channel_count(spectrum: Spectrum) -> int:
    return len(np.unique(spectrum.wavelength))
