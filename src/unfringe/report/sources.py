"""The report's table of sources."""

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.result import Result, Table
from unfringe.model.types import Array
from unfringe.model.units import MAS, angle_unit
from unfringe.report.markup import plot, table
from unfringe.report.plots import spectra_figure

_MOST_ROWS = 100
_ANGLES = ("east", "north", "major", "minor")
#: Columns that hold 1 where a remark applies.
_REMARKS = {"variable": "variable", "line": "spectral line"}


def _with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not 0 < error < np.inf:
        return f"{value:z.5g}"
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 12))
    return f"{value:z.{digits}f} ± {error:.{digits}f}"


def _column(result: Result, columns: Table, name: str, rows: Array) -> tuple[str, list[str]]:
    """The heading and the cells, with angles in the unit of the picture's axes."""
    unit, scale = "°" if name in ("ra", "dec", "angle") else "", 1.0
    if name in _ANGLES and isinstance(result.grid, Grid):
        unit, size = angle_unit(result.grid.field / 3)
        scale = MAS / size
    elif name.startswith("flux"):
        unit = result.unit.removesuffix("/pixel")
    values = scale * columns[name][rows]
    errors = scale * columns.get(f"{name}_error", 0 * columns[name])[rows]
    places = [f"{value:.9f}" for value in values] if name in ("ra", "dec") else None
    return f"{name} ({unit})" if unit else name, places or list(map(_with_error, values, errors))


def _rows(result: Result, columns: Table, rows: Array) -> str:
    """Each row is numbered as in the catalogue, from one."""
    rows = rows[:_MOST_ROWS]
    names = [n for n in columns if n not in (*_REMARKS, "outside") and not n.endswith("_error")]
    cells = dict(_column(result, columns, name, rows) for name in names)
    flags = {words: columns[name] > 0 for name, words in _REMARKS.items() if name in columns}
    remarks = [", ".join(words for words, on in flags.items() if on[row]) for row in rows]
    cells = {"": [str(row + 1) for row in rows]} | cells | ({"note": remarks} if flags else {})
    return table(list(cells), zip(*cells.values(), strict=True), wide=True)


def _listed(result: Result, catalogue: Table) -> str:
    columns = {name: values for name, values in catalogue.items() if values.ndim == 1}
    brightness = columns["flux" if "flux" in columns else "reflectivity"]
    order = np.argsort(-np.abs(brightness), kind="stable")
    beyond = columns.get("outside", np.zeros(len(order)))[order] > 0
    inside, outside = order[~beyond], order[beyond]
    cut = f" The first {_MOST_ROWS} are listed." * (len(inside) > _MOST_ROWS)
    text = f"<p>{len(inside)} in the image, brightest first.{cut}</p>"
    text += _rows(result, columns, inside) if len(inside) else ""
    if len(outside):
        text += f"<p>{len(outside)} beyond the field, subtracted from the data.</p>"
        text += _rows(result, columns, outside)
    return text + plot(spectra_figure(result), "Spectra of the brightest sources")


def source_table(result: Result) -> str:
    """The catalogue; or else the fitted components, if there are any."""
    if result.catalogue is not None:
        return _listed(result, result.catalogue)
    rows = [one.flat() for one in result.components[:_MOST_ROWS]]
    heads = list(dict.fromkeys(name for row in rows for name in row))
    cells = ([row.get(name, "") for name in heads] for row in rows)
    return table(heads, cells, wide=True) if rows else ""
