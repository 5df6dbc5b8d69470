"""Visibility tables, and the coverage and antenna tables that simulations use."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike, read_bytes, reading
from unfringe.io.fitsfile import iso_date
from unfringe.io.radio.row_writing import NOMINAL_DATE
from unfringe.io.radio.rows import stokes_i
from unfringe.io.tables.binary import binary_layout
from unfringe.io.tables.headings import BASELINE_LENGTHS, units_of
from unfringe.io.tables.layouts import NAME_THEM, Column, Layout, text_layout
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, merge_observations
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, usable, with_blank_channels

#: How NPZ and MAT files begin.
BINARY = (b"PK", b"MATLAB")
#: Modified Julian dates from 1941 to 2132: a time within them is a date, not an interval.
_DATES = (30_000, 100_000)
#: Hertz. No interferometer works lower, so a frequency below it is in some other unit.
_LOWEST_FREQUENCY = 1e6
#: A column with no unit has that of its fellow.
_FELLOWS = {"v": "u", "w": "u", "im": "re", "sigma_phase": "phase"}


def _dates(numbers: Array, scale: float | None, day: float | None) -> Array | None:
    """Times of `scale` days as dates. With no unit they may be MJD, JD, or MJD in seconds."""
    days = [numbers, numbers / 86400] if scale is None else [numbers * scale]
    for dates in (*days, days[0] - 2_400_000.5):
        if _DATES[0] < dates.min() < _DATES[1]:
            return dates
    return None if scale is None else (day or NOMINAL_DATE) + days[0]


class _Table:
    """The quantities of a table in our units. Each is None if the table lacks it."""

    def __init__(self, path: PathLike) -> None:
        self.layout: Layout = (
            binary_layout if read_bytes(path, 8).startswith(BINARY) else text_layout
        )(path)
        self.notes = list(self.layout.seen.notes)

    def _column(self, name: str) -> Column | None:
        found = self.layout.columns.get(name, [])
        if name not in ("u", "v", "re", "im"):  # an empty column is no column
            found = [one for one in found if not np.isnan(one.numbers()).all()]
        if len(found) > 1:
            raise UnfringeError(f"two columns mean '{name}'; rename or remove one")
        return found[0] if found else None

    def _unit(self, name: str) -> str:
        """That of the column; or else its fellow's; or, for an error, that of the values."""
        stated = {key: found[0].unit for key, found in self.layout.columns.items()}
        if stated.get(name):
            return stated[name]
        if name in _FELLOWS:
            return stated.get(_FELLOWS[name], "")
        if not name.startswith(("sigma", "weight", "variance")):
            return ""
        parts = {stated.get(part) for part in ("re", "im")} - {None} or {stated.get("amplitude")}
        unit = parts.pop() if len(parts) == 1 else ""
        return (unit + "2" * (name in ("weight", "variance"))) if unit else ""

    def get(self, name: str) -> Array | None:
        """Baselines come in wavelengths, fluxes in Jy, angles in radians, and the rest in SI."""
        if (column := self._column(name)) is None:
            return None
        values, unit, known = column.numbers().astype(float), self._unit(name), units_of(name)
        if name == "weight" and "jy" not in unit:  # as in "weight (natural)"
            return values
        if unit and known and unit not in known:
            usual = ", ".join(list(known)[:5])
            raise UnfringeError(f"the unit of '{column.label}' is unknown; use one such as {usual}")
        if not column.unit and known.get(unit, 1) != 1:
            self.notes.append(f"'{column.label}' states no unit, and follows the columns that do.")
        if name in ("u", "v", "w") and unit in BASELINE_LENGTHS:
            if self.frequency is None or np.any(self.frequency < _LOWEST_FREQUENCY):
                raise UnfringeError(
                    "baselines in metres need a frequency or wavelength column; add one with its "
                    "unit, as in frequency (GHz)"
                )
            values = values * self.frequency / LIGHT_SPEED
        return values * known.get(unit, 1.0)

    @cached_property
    def frequency(self) -> Array | None:
        frequency, wavelength = self.get("frequency"), self.get("wavelength")
        if frequency is None and wavelength is not None:
            frequency = LIGHT_SPEED / wavelength
        if frequency is None and self.layout.frequency:
            frequency = np.array(self.layout.frequency)
        if frequency is not None and np.any(frequency <= 0):
            raise UnfringeError("a frequency or wavelength is not positive; mend that column")
        return frequency

    @cached_property
    def _phase_scale(self) -> float:
        """Radians in the unit of the phases, where none is stated: they show it by their range."""
        phase = self.get("phase")
        if phase is None or self._unit("phase"):
            return 1.0
        size = np.abs(phase[np.isfinite(phase)])
        turn = 2 * np.pi if np.all(size == phase[np.isfinite(phase)]) else np.pi
        edge = np.pi if size.max(initial=0) < 1.001 * np.pi else turn
        degrees = size.max(initial=0) > 2.001 * np.pi
        wraps = size.max(initial=0) < 1.001 * edge and np.mean(size > 0.9 * edge) > 0.02
        if size.any() and not (degrees or wraps):
            raise UnfringeError(
                "its phases could be in degrees or radians; name the column phase (deg) or "
                "phase (rad)"
            )
        self.notes.append(
            f"By their range, the phases are in {'degrees' if degrees else 'radians'}."
        )
        return np.pi / 180 if degrees else 1.0

    def _polar(self, hand: str = "") -> Array | None:
        amplitude, phase = self.get(f"amplitude{hand}"), self.get(f"phase{hand}")
        if amplitude is None or phase is None:
            return None
        return amplitude * np.exp(1j * phase * self._phase_scale)

    def sigma(self, values: Array | None = None) -> Array | None:
        """Of each part; zero or less is a flag. Two errors of one value give their rms."""
        sigma, weight = self.get("sigma"), self.get("weight")
        if weight is not None:
            return np.where(weight <= 0, -1, np.abs(weight) ** -0.5 if sigma is None else sigma)
        if sigma is not None:
            return sigma
        if (variance := self.get("variance")) is not None:
            return np.sign(variance) * np.abs(variance) ** 0.5
        errors = [one for one in map(self.get, ("sigma_re", "sigma_im")) if one is not None]
        if not errors and (along := self.get("sigma_amplitude")) is not None:
            errors, turn = [along], self.get("sigma_phase")
            if turn is not None and values is not None and np.any(turn > 0):
                errors.append(np.abs(values) * turn * self._phase_scale)
        if not errors:
            return None
        return np.where(np.min(errors, axis=0) < 0, -1, np.mean(np.square(errors), axis=0) ** 0.5)

    def measurements(self) -> tuple[Array, Array | None] | None:
        """Stokes I and its sigma: from two parts, an amplitude and a phase, or two hands."""
        real, imaginary = self.get("re"), self.get("im")
        values = self._polar() if real is None or imaginary is None else real + 1j * imaginary
        if values is not None:
            return values, self.sigma(values)
        hands = [(self._polar(hand), self.get(f"sigma{hand}")) for hand in ("_rr", "_ll")]
        hands = [hand for hand in hands if hand[0] is not None and hand[1] is not None]
        if not hands:
            return None
        both, sigma = np.moveaxis(np.array(hands), 0, -1)
        mean, weight = stokes_i(both, np.where(sigma.real > 0, sigma.real**-2.0, 0))
        return mean, np.where(weight <= 0, -1, weight**-0.5)

    def time(self) -> Array | None:
        """Modified Julian dates. Imaging needs none, so times that cannot be read are no fault."""
        name = next((n for n in ("mjd", "jd", "time") if n in self.layout.columns), None)
        if name is None:
            return None
        column, time = self.layout.columns[name][0], None
        try:
            numbers = column.numbers().astype(float)
        except UnfringeError:
            with suppress(ValueError):
                moments = np.char.rstrip(column.words(), "Z").astype("datetime64[us]")
                time = (moments - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
        else:
            time = _dates(numbers, units_of("time").get(column.unit), self.layout.day)
            if name == "time" and time is not None and not column.unit:
                self.notes.append(f"'{column.label}' is read as dates from {iso_date(time.min())}.")
        if time is None or not np.isfinite(time).all():
            self.notes.append(f"'{column.label}' is not used; give times as MJD, or with a unit.")
            return None
        return time

    def stations(self) -> tuple[Array | None, tuple[str, ...]]:
        """The pair of each row; and their names, if they are not plain numbers."""
        if not {"station1", "station2"} <= set(self.layout.columns):
            return None, ()
        pairs = np.stack([self.layout.columns[f"station{n}"][0].words() for n in (1, 2)], axis=1)
        if np.all(pairs[:, 0] == pairs[:, 1]) or np.any(pairs.astype(str) == ""):
            self.notes.append("The stations are not used, as some rows do not name two.")
            return None, ()
        with suppress(ValueError):
            numbers = pairs.astype(float)
            if np.all((numbers >= 0) & (numbers < 2**16) & (numbers % 1 == 0)):
                return numbers.astype(int), ()
        spelled = pairs.astype(str).ravel()
        _, first, index = np.unique(np.char.upper(spelled), return_index=True, return_inverse=True)
        return index.reshape(pairs.shape), tuple(spelled[first].tolist())


def _ends_in_total(data: Visibilities) -> bool:
    """Whether the last row is the sum of the others, to the digits that a spreadsheet shows."""
    columns = np.array([data.u, data.v, data.values.real, data.values.imag])
    sums = np.nansum(columns[:, :-1], axis=1)
    return len(data) > 4 and sums[:2].all() and np.allclose(columns[:, -1], sums, 1e-3, 0)


def _convention(layout: Layout, conjugate: bool | None) -> tuple[bool, str]:
    """Whether to conjugate, and the words that say so."""
    other = layout.other_sign if conjugate is None else conjugate
    why = (
        ", as asked"
        if conjugate is not None
        else f", as {layout.maker} has it" * bool(layout.maker)
    )
    way_out = "--no-conjugate" if other else "--conjugate (as for one from a Measurement Set)"
    return other, (
        f"The table's sign is taken as V = Σ I exp({'+' if other else '−'}2πi(ul + vm)){why}; if "
        f"the image is turned by 180°, pass {way_out}."
    )


def read_table(path: PathLike, conjugate: bool | None = None) -> Visibilities:
    """Read a table of visibilities from text, NPZ or MAT.

    Args:
        conjugate: Whether it has the sign of a Measurement Set. By default, as its layout has.
    """
    with reading(path, "a visibility table"):
        table = _Table(path)
        named, measured = set(table.layout.columns), table.measurements()
        if (
            not named & {"re", "im", "amplitude", "phase"}
            and not measured
            and named & {"u", "u_radians"}
        ):
            raise UnfringeError(
                "it holds a coverage but no visibilities (columns re and im); make some with "
                f"'unfringe simulate SKY.fits --coverage {path} -o DATA.csv'"
            )
        u, v = table.get("u"), table.get("v")
        if u is None or v is None or measured is None:
            parts = ("amplitude", "phase") if named & {"amplitude", "phase"} else ("re", "im")
            needed = ("u", "v", *(() if measured else parts))
            missing = ", ".join(name for name in needed if table.get(name) is None)
            raise UnfringeError(f"it has no column for {missing}; {NAME_THEM}")
        (values, sigma), (other, convention) = measured, _convention(table.layout, conjugate)
        time, (stations, names), flags = table.time(), table.stations(), table.get("flag")
        values = values.conj() if other else values
        data = Visibilities(u, v, values, sigma, table.get("w"), table.frequency, time, stations)
        flagged = np.zeros(len(data), bool) if flags is None else np.nan_to_num(flags) != 0
        keep = np.ones(len(data), bool) if stations is None else stations[:, 0] != stations[:, 1]
        dropped = Observation(dropped={"autocorrelations": int(np.sum(~keep))})
        if _ends_in_total(data):
            keep[-1] = False
            table.notes.append("The last row is the sum of the others, and is left out.")
        dated = time is not None and (table.layout.day or np.floor(time.min()) != NOMINAL_DATE)
        seen = replace(
            merge_observations([table.layout.seen, dropped]),
            files=(str(path),),
            notes=(convention, *dict.fromkeys(table.notes)),
            station_names=names,
            start=float(np.min(time)) if dated else None,  # type: ignore[arg-type]
        )
        data = replace(data.take(keep), observation=seen)
        channels = None if data.frequency is None else np.unique(data.frequency)
        return with_blank_channels(usable(data, flagged[keep]), channels)


def read_coverage(path: PathLike, pixel: float) -> Visibilities | Array:
    """The baselines of a table, or the antenna positions (east, north, up) if it lists those.

    Args:
        pixel: In radians; it scales a PURIFY coverage, which is in radians per pixel.
    """
    with reading(path, "a coverage table"):
        table = _Table(path)
        east, north, up = map(table.get, ("east", "north", "up"))
        if east is not None and north is not None:
            positions = np.stack([east, north, 0 * east if up is None else up], axis=1)
            if len(positions) < 2 or not np.isfinite(positions).all():
                raise UnfringeError("an array needs two or more antennas with finite positions")
            return positions
        scaled = "u_radians" in table.layout.columns
        u, v = (table.get(f"{axis}_radians" if scaled else axis) for axis in "uv")
        if u is None or v is None:
            raise UnfringeError("it has no columns u and v, nor east and north; name them")
        u, v = (axis / (2 * np.pi * pixel) if scaled else axis for axis in (u, v))
        stations, names = table.stations()
        extra = table.sigma(), table.get("w"), table.frequency, table.time(), stations
        where = Observation(files=(str(path),), station_names=names)
        return usable(Visibilities(u, v, np.zeros(len(u)), *extra, observation=where))


def write_table(pieces: Iterable[Visibilities], path: Path) -> None:
    """Write a table with a header; the suffix picks the separator."""
    separator, names = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " "), list[str]()
    with path.open("w") as file:
        for data in pieces:
            columns = {"u": data.u, "v": data.v, "re": data.values.real, "im": data.values.imag}
            extra = {"sigma": data.sigma, "w": data.w, "frequency": data.frequency}
            if data.time is not None and data.stations is not None:
                first, second = data.stations.T
                extra |= {"mjd": data.time, "station1": first, "station2": second}
            columns |= {name: values for name, values in extra.items() if values is not None}
            if not names:
                print(*(names := list(columns)), sep=separator, file=file)
            if list(columns) != names:
                raise UnfringeError("the files have different columns; write each on its own")
            np.savetxt(file, np.column_stack(list(columns.values())), "%.15g", separator)
