"""Which column of a text table is which, and what the layouts of other programs leave unsaid."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.tables.headings import heading
from unfringe.io.tables.text import TextTable, read_text
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

NAME_THEM = "add a header line that names the columns: u, v, re, im, sigma"
#: Fewer rows than this say nothing of their scatter.
_FEWEST_ROWS = 20
#: The scatter of neighbours bounds the noise from above, to within this factor for few rows.
_SCATTER_MARGIN = 3.0
_NUMBER = r"([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)"


class Column(NamedTuple):
    """A column that is not read until it is needed."""

    label: str
    unit: str
    numbers: Callable[[], Array]
    words: Callable[[], Array]


def column_of(values: Array, label: str = "", unit: str = "") -> Column:
    """A column that is already in memory."""
    return Column(label, unit, lambda: values, lambda: values)


@dataclass(frozen=True, eq=False)
class Layout:
    """A table of visibilities in any format.

    Attributes:
        columns: By quantity; there should be one of each.
        maker: The program or archive whose layout it is, if that is known.
        other_sign: Whether that keeps the sign of UVFITS and Measurement Sets.
        frequency: Of the whole table, in hertz.
        day: The modified Julian date that its times count from.
    """

    columns: dict[str, list[Column]]
    maker: str = ""
    other_sign: bool = False
    frequency: float | None = None
    day: float | None = None
    seen: Observation = field(default_factory=Observation)

    def noting(self, *notes: str) -> "Layout":
        """With more for the user to know."""
        return replace(self, seen=replace(self.seen, notes=(*self.seen.notes, *notes)))


def by_quantity(columns: Iterable[Column]) -> dict[str, list[Column]]:
    """Those whose labels name a quantity, each with the unit that its label gives."""
    found: dict[str, list[Column]] = {}
    for column in columns:
        if meaning := heading(column.label):
            found.setdefault(meaning[0], []).append(column._replace(unit=meaning[1] or column.unit))
    return found


def _fifth_is_weight(u: Array, v: Array, values: Array, fifth: Array) -> tuple[bool, float]:
    """Whether it is 1/σ² rather than σ; and the scatter of each part between neighbours in (u, v).

    That scatter is the noise and some of the sky, so σ cannot be far above it. Where the column
    varies, the scatter rises with σ and falls with a weight.
    """
    from scipy.spatial import KDTree
    from scipy.stats import spearmanr

    rows = np.flatnonzero((np.abs([u, v, values, fifth]) < 1e100).all(axis=0) & (fifth > 0))[
        :20_000
    ]
    points, values, fifth = np.stack([u, v], axis=1)[rows], values[rows], fifth[rows]
    if len(rows) < _FEWEST_ROWS:
        return False, np.nan
    pairs = KDTree(points).query(points, k=2)[1]
    other = np.where(pairs[:, 0] == np.arange(len(rows)), pairs[:, 1], pairs[:, 0])
    # Amplitudes differ by less than values do wherever the phase winds quickly.
    step = np.abs(np.abs(values) - np.abs(values[other]))
    if not step.any():
        return False, np.nan
    scatter = float(np.median(step[step > 0])) / 0.954  # the median of |N(0, 2)|
    typical = float(np.median(fifth))
    if typical > max(_SCATTER_MARGIN * scatter, 1):
        return True, scatter
    fits = 1 / _SCATTER_MARGIN < scatter * typical**0.5 < _SCATTER_MARGIN
    falls = np.ptp(fifth) > 0 and spearmanr(fifth, step)[0] < -3 / len(rows) ** 0.5
    return bool(fits and falls), scatter


def _unnamed(table: TextTable) -> Layout:
    """The layouts of PURIFY, which lead with a row number, and ours without its header."""
    numbers, width = [table.numbers(index) for index in range(table.width)], table.width

    def named(names: str, columns: list[Array]) -> dict[str, list[Column]]:
        return {n: [column_of(c, n)] for n, c in zip(names.split(), columns, strict=False)}

    first = numbers[0][np.isfinite(numbers[0])]
    indexed = np.all((first == np.round(first)) & (first >= 0)) and len(set(first)) == len(first)
    if indexed and width == 6:  # its sigma is that of the complex value
        return Layout(named("u v re im sigma", [*numbers[1:5], numbers[5] / np.sqrt(2)]), "PURIFY")
    if indexed and width == 3:
        return Layout(named("u_radians v_radians", numbers[1:]), "PURIFY")
    if width == 2:
        return Layout(named("u v", numbers))
    if width != 5 or indexed or np.any(numbers[4] < 0):
        raise UnfringeError(f"the meaning of its {width} columns is unclear; {NAME_THEM}")
    if _stated(r"wavelength\s*\[m\]", table.preamble):
        return Layout(named("u v re im weight", numbers))
    u, v, real, imaginary, fifth = numbers
    weights, scatter = _fifth_is_weight(u, v, real + 1j * imaginary, fifth)
    why = f" (about {np.nanmedian(fifth):.3g}, where neighbours scatter by {scatter:.2g} Jy)"
    name = "weight" if weights else "sigma"
    return Layout(named(f"u v re im {name}", numbers)).noting(
        f"With no header, the columns are taken as u and v in wavelengths, re, im and {name}"
        f"{why if scatter > 0 else ''}; a header line would settle it."
    )


def _stated(key: str, preamble: str, unit: str = "") -> float | None:
    found = re.search(rf"\b{key}\s*[:=]\s*{_NUMBER}\s*{unit}", preamble, re.I)
    return float(found[1]) if found else None


def _uvplot(layout: Layout, preamble: str) -> Layout:
    """uvplot copies u and v in metres, and the values as they are, from a Measurement Set."""
    wavelength = _stated(r"wavelength\s*\[m\]", preamble)
    columns = dict(layout.columns)
    if wavelength:
        for name in {"u", "v", "w"} & set(columns):
            columns[name] = [one._replace(unit=one.unit or "m") for one in columns[name]]
    frequency = LIGHT_SPEED / wavelength if wavelength else None
    return replace(layout, columns=columns, maker="uvplot", other_sign=True, frequency=frequency)


def _sexagesimal(key: str, unit: str, preamble: str) -> float | None:
    found = re.search(rf"\b{key}:\s*(-?)(\d+) {unit}\s+(\d+) m\s+([\d.]+) s", preamble)
    if not found:
        return None
    size = sum(float(found[2 + place]) / 60**place for place in range(3))
    return -size if found[1] else size


def _eht(layout: Layout, preamble: str) -> Layout:
    """eht-imaging's text, and the EHT's releases that it wrote, keep the sign of UVFITS."""
    frequency = _stated("(?:FREQ|RF)", preamble, "GHz")
    source = re.search(r"\bSRC:\s*(.*?)\s*(?:[,;\t]|DATE\(|$)", preamble, re.M | re.I)
    ra, dec = _sexagesimal("RA", "h", preamble), _sexagesimal("DEC", "deg", preamble)
    centre = None if ra is None or dec is None else (np.pi * ra / 12, np.pi * dec / 180)
    day = _stated(r"MJD\)?", preamble)
    return replace(
        layout,
        maker="eht-imaging",
        other_sign=True,
        frequency=frequency and frequency * 1e9,
        day=day and float(np.floor(day)),
        seen=replace(layout.seen, target=source[1] if source else "", centre=centre),
    )


def text_layout(path: PathLike) -> Layout:
    """The columns of a text file, by its header or else by their number."""
    table = read_text(path)
    if table.names:
        columns = (
            Column(name, "", partial(table.numbers, index), partial(table.words, index))
            for index, name in enumerate(table.names)
        )
        layout = Layout(by_quantity(columns))
    else:
        layout = _unnamed(table)
    layout, labels = layout.noting(*table.notes), " ".join(table.names or ())
    if re.search(r"\b(Iphase|RRphase)\b", labels, re.I):
        return _eht(layout, table.preamble)
    bare = re.sub(r"\s*\[(m|Jy)\]", "", labels)
    saved = bare.startswith("u v Re Im weights") and re.search("columns", table.preamble, re.I)
    if saved or _stated(r"wavelength\s*\[m\]", table.preamble):
        return _uvplot(layout, table.preamble)
    mention = re.search(r"\b([muµμ]Jy|[kMG](?:lambda|λ))\b", table.preamble)
    if mention and not any(one.unit for found in layout.columns.values() for one in found):
        return layout.noting(
            f"The text above the table mentions {mention[1]}, but no column states a unit, so "
            "they are read in Jy and wavelengths; put units beside the names, as in re (mJy)."
        )
    return layout
