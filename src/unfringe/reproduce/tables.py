"""The tables of a reproduction, and their text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unfringe.model.types import Array

GENERATED = "GENERATED SKY, not the paper's: the published figures are only a guide."


@dataclass(frozen=True)
class Table:
    """Rows of a label and then numbers; None stands for a figure that does not exist.

    Attributes:
        deviations: For means over several trials, the standard deviation of each number.
    """

    title: str
    heads: list[str]
    rows: list[list[Any]]
    notes: list[str] = field(default_factory=list)
    logarithmic: bool = False
    deviations: list[list[float]] | None = None

    @classmethod
    def of_trials(
        cls, title: str, heads: list[str], labels: Sequence[Any], scores: Any, notes: list[str]
    ) -> "Table":
        """From scores by label, trial and column."""
        trials, means = np.shape(scores)[1], np.mean(scores, axis=1).tolist()
        rows = [[label, *row] for label, row in zip(labels, means, strict=True)]
        if trials == 1:
            return cls(f"{title}, one trial", heads, rows, notes)
        deviations = np.std(scores, axis=1, ddof=1).tolist()
        return cls(f"{title}, mean of {trials}", heads, rows, notes, deviations=deviations)

    @property
    def generated(self) -> bool:
        """Whether its sky is a stand-in for the paper's."""
        return any(note.startswith(GENERATED) for note in self.notes)

    def column(self, head: str) -> Array:
        """The numbers under one head."""
        return np.array([row[self.heads.index(head)] for row in self.rows], float)

    def lead(self, head: str, *others: str) -> str:
        """How far one column is above the best of some others, over all rows."""
        return span(self.column(head) - np.max([self.column(one) for one in others], axis=0))


def span(values: Array | float) -> str:
    """The least and the greatest of some figures, to one decimal."""
    low, high = (f"{end:z.1f}" for end in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def lines(tables: list[Table]) -> Iterator[str]:
    """The tables as aligned text."""
    for table in tables:
        cells = [list(map(_cell, row)) for row in table.rows]
        for row, errors in zip(cells, table.deviations or [], strict=False):
            row[1:] = (f"{one} ± {error:.1f}" for one, error in zip(row[1:], errors, strict=True))
        widths = [max(map(len, column)) for column in zip(table.heads, *cells, strict=True)]
        yield table.title
        for row in (table.heads, *cells):
            yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
        yield from (f"  {note}" for note in table.notes)
        yield ""
