"""Reading casacore tables through arcae, with the calls of python-casacore that the readers use."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from unfringe.model.types import Array


class ArcaeTable(AbstractContextManager):
    """A table, or with `rows` those rows of it. As in casacore, an undefined cell is an error."""

    def __init__(self, table: Any, rows: Array | None = None) -> None:
        self._table, self._rows = table, rows

    @classmethod
    def open(cls, name: str) -> "ArcaeTable":
        """With no lock, so that nothing changes on disk."""
        import arcae

        return cls(arcae.table(name, lockoptions="usernoread"))

    def __exit__(self, *_: object) -> None:
        if self._rows is None:
            self._table.close()

    def name(self) -> str:
        return self._table.name()

    def nrows(self) -> int:
        return self._table.nrow() if self._rows is None else len(self._rows)

    def colnames(self) -> list[str]:
        return self._table.columns()

    def getcoldesc(self, column: str) -> dict[str, Any]:
        return self._table.getcoldesc(column)

    def getcolkeywords(self, column: str) -> dict[str, Any]:
        return self.getcoldesc(column)["keywords"]

    def getkeywords(self) -> dict[str, Any]:
        return self._table.getkeywords()

    def selectrows(self, rows: Array) -> "ArcaeTable":
        return ArcaeTable(self._table, np.asarray(rows) if self._rows is None else self._rows[rows])

    def _numbers(self, start: int = 0, count: int = -1) -> Array:
        end = self.nrows() if count < 0 else start + count
        return np.arange(start, end) if self._rows is None else self._rows[start:end]

    def _filled(self, column: str, rows: Array) -> bool:
        if "ndim" not in self.getcoldesc(column):
            return True
        shapes = self._table.row_shapes(column, (rows,))
        return not shapes.null_count and bool(shapes.flatten().to_numpy().all())

    def _read(self, column: str, rows: Array, *cells: slice) -> Array:
        if not len(rows):
            return np.zeros(0)
        if not self._filled(column, rows):
            raise RuntimeError(f"the column {column} has no array in some row")
        values = self._table.getcol(column, (rows, *cells))
        return np.array(values, bool if self.getcoldesc(column)["valueType"] == "boolean" else None)

    def iscelldefined(self, column: str, row: int) -> bool:
        return self._filled(column, self._numbers(row, 1))

    def getcol(self, column: str, start: int = 0, count: int = -1) -> Array:
        return self._read(column, self._numbers(start, count))

    def getcell(self, column: str, row: int) -> Any:
        cell = self.getcol(column, row, 1)[0]
        return cell.item() if isinstance(cell, np.generic) else cell

    def getcolslice(self, column: str, first: Sequence[int], last: Sequence[int]) -> Array:
        """Both ends are included, and -1 is the last."""
        cells = (
            slice(a, b + 1) if b >= 0 else slice(None) for a, b in zip(first, last, strict=True)
        )
        return self._read(column, self._numbers(), *cells)
