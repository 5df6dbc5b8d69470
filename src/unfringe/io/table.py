"""Visibility tables, and the coverage and antenna tables that simulations use."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike, reading
from unfringe.io.text import read_columns
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, usable

_SPELLINGS = {
    "u": "u uu ucoord",
    "v": "v vv vcoord",
    "w": "w ww wcoord",
    "re": "re real vis_re vis_real re_v real_v",
    "im": "im imag imaginary vis_im vis_imag im_v imag_v",
    "sigma": "sigma σ sig err error noise std",
    "weight": "weight weights wt wgt",
    "frequency": "frequency freq nu",
    "wavelength": "wavelength wave lambda wl",
    "flag": "flag flags flagged",
    "east": "east",
    "north": "north",
    "up": "up",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_LENGTHS = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}
_WAVES = {p + w: s for p, s in _PREFIXES.items() for w in ("lambda", "λ", "wavelengths")}
_FLUXES = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "µjy": 1e-6}
_UNITS = {
    **dict.fromkeys("uvw", _WAVES),
    **dict.fromkeys(("re", "im", "sigma"), _FLUXES),
    **dict.fromkeys(("wavelength", "east", "north", "up"), _LENGTHS),
    "frequency": {prefix + "hz": scale for prefix, scale in _PREFIXES.items()},
}
_HEADER = "add a header line that names the columns: u, v, re, im, sigma"


def _heading(cell: str) -> tuple[str, str] | None:
    """The column and the unit that a header cell such as "U (klambda)" or "freq_GHz" names."""
    words = re.findall(r"[^\W_]+", cell.lower().replace("μ", "µ"))
    for length in (2, 1):
        name, unit = _NAMES.get("_".join(words[:length])), "".join(words[length:])
        # "u_err" is not u, but "u (furlongs)" is, with a unit that must not pass unnoticed.
        if name and (unit in ("", *_UNITS.get(name, ()), "m") or re.search(r"[(\[]", cell)):
            return name, unit
    return None


def _named_columns(path: PathLike) -> tuple[dict[str, Array], Array]:
    """The named columns in our units (none if there is no header), and all the numbers."""
    names, numbers = read_columns(path, lambda cell: _heading(cell) is not None)
    columns: dict[str, Array] = {}
    in_metres = []
    for cell, values in zip(names or [], numbers.T, strict=False):
        if (heading := _heading(cell)) is None:
            continue
        name, unit = heading
        if name not in ("u", "v", "re", "im") and np.isnan(values).all():
            continue  # an empty column is no column
        if name in columns:
            raise UnfringeError(f"two columns mean '{name}'; rename or remove one")
        if name in ("u", "v", "w") and unit == "m":
            in_metres.append(name)
        elif unit and name in _UNITS and unit not in _UNITS[name]:
            raise UnfringeError(f"the unit of '{cell}' is unknown; use {', '.join(_UNITS[name])}")
        columns[name] = values * _UNITS.get(name, {}).get(unit, 1.0)
    if "wavelength" in columns:
        columns.setdefault("frequency", LIGHT_SPEED / columns["wavelength"])
    if "frequency" in columns and np.any(columns["frequency"] <= 0):
        raise UnfringeError("a frequency or wavelength is not positive; mend that column")
    for name in in_metres:
        if "frequency" not in columns:
            raise UnfringeError(
                "baselines in metres need a frequency or wavelength column; add one"
            )
        columns[name] = columns[name] * columns["frequency"] / LIGHT_SPEED
    return columns, numbers


def _unnamed_columns(numbers: Array) -> dict[str, Array]:
    """The layouts of PURIFY, which lead with a row number, and ours without its header."""
    first, width = numbers[:, 0], numbers.shape[1]
    first = first[np.isfinite(first)]
    indexed = np.all((first == np.round(first)) & (first >= 0)) and len(set(first)) == len(first)
    if indexed and width == 6:  # its sigma is that of the complex value
        columns = dict(zip(("u", "v", "re", "im", "sigma"), numbers.T[1:], strict=True))
        return columns | {"sigma": columns["sigma"] / np.sqrt(2)}
    if indexed and width == 3:
        return {"u_radians": numbers[:, 1], "v_radians": numbers[:, 2]}
    if width == 2 or (width == 5 and not indexed and not np.any(numbers[:, 4] < 0)):
        return dict(zip(("u", "v", "re", "im", "sigma"), numbers.T, strict=False))
    raise UnfringeError(f"the meaning of its {width} columns is unclear; {_HEADER}")


def read_table(path: PathLike) -> Visibilities:
    """Read a table of visibilities."""
    with reading(path, "a visibility table"):
        columns, numbers = _named_columns(path)
        columns = columns or _unnamed_columns(numbers)
        if "re" not in columns and "im" not in columns and {"u", "u_radians"} & set(columns):
            raise UnfringeError(
                "it holds a coverage but no visibilities (columns re and im); make some with "
                f"'unfringe simulate SKY.fits --coverage {path} -o DATA.csv'"
            )
        if missing := [name for name in ("u", "v", "re", "im") if name not in columns]:
            raise UnfringeError(f"it has no column for {', '.join(missing)}; {_HEADER}")
        if "weight" in columns:
            weight = columns["weight"]
            columns.setdefault("sigma", np.where(weight <= 0, -1, np.abs(weight) ** -0.5))
        data = Visibilities(
            columns["u"],
            columns["v"],
            columns["re"] + 1j * columns["im"],
            columns.get("sigma"),
            columns.get("w"),
            columns.get("frequency"),
            observation=Observation(files=(str(path),)),
        )
        return usable(data, np.nan_to_num(columns["flag"]) != 0 if "flag" in columns else None)


def read_coverage(path: PathLike, pixel: float) -> Visibilities | Array:
    """The baselines of a table, or the antenna positions (east, north, up) if it lists those.

    Args:
        pixel: In radians; it scales a PURIFY coverage, which is in radians per pixel.
    """
    with reading(path, "a coverage table"):
        columns, numbers = _named_columns(path)
        columns = columns or _unnamed_columns(numbers)
        if "east" in columns and "north" in columns:
            up = columns.get("up", np.zeros(len(numbers)))
            positions = np.stack([columns["east"], columns["north"], up], axis=1)
            if len(positions) < 2 or not np.isfinite(positions).all():
                raise UnfringeError("an array needs two or more antennas with finite positions")
            return positions
        if "u_radians" in columns:
            columns = {name[0]: values / (2 * np.pi * pixel) for name, values in columns.items()}
        if "u" not in columns or "v" not in columns:
            raise UnfringeError("it has no columns u and v, nor east and north; name them")
        nothing = np.zeros(len(numbers))
        extra = columns.get("sigma"), columns.get("w"), columns.get("frequency")
        where = Observation(files=(str(path),))
        return usable(Visibilities(columns["u"], columns["v"], nothing, *extra, observation=where))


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
