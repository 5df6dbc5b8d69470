"""What the reproductions share: their inputs, and their tables as text or as a figure."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from unfringe.api.files import as_sky
from unfringe.io.files import PathLike, atomically, reading
from unfringe.model.grid import Grid
from unfringe.model.job import Progress
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.operators.resample import regrid

GENERATED = "GENERATED SKY, not the paper's: the published figures are only a guide."
Item = TypeVar("Item")


@dataclass(frozen=True)
class Experiment:
    """How to run: at full size or quickly, and where the papers' own images may be."""

    full: bool = False
    folder: Path | None = None
    progress: Callable[[Progress], None] | None = None

    def find(self, name: str) -> Path | None:
        """A file of that name in the folder, or one level below it."""
        if self.folder is None:
            return None
        return next(
            (path for pattern in (name, f"*/{name}") for path in self.folder.glob(pattern)), None
        )

    def image(self, name: str) -> Array | None:
        """One of the papers' images, from FITS or from the variable x of a MAT file."""
        path = self.find(name)
        if path is None or path.suffix != ".mat":
            return None if path is None else as_sky(path).image
        from scipy.io import loadmat

        with reading(path, "a MAT file"):
            return np.maximum(loadmat(path)["x"].real, 0)

    def sky(
        self, name: str, repository: str, side: int, stand_in: Callable[[int], Array]
    ) -> tuple[Array, list[str]]:
        """A paper's image on so many pixels; or else a generated one, and a note that says so."""
        image = self.image(name)
        if image is None:
            return stand_in(side), [missing(name, repository)]
        return regrid(Sky(image), Grid((side, side), 1.0)), []

    def each(self, stage: str, items: Collection[Item]) -> Iterator[Item]:
        """The items, while telling the user how far the work is."""
        for index, item in enumerate(items):
            if self.progress:
                self.progress(Progress(stage, index / len(items)))
            yield item


def missing(names: str, repository: str) -> str:
    """The note for a run on generated skies."""
    return f"{GENERATED} Get {names} from github.com/{repository} and pass their folder as --data."


@dataclass(frozen=True)
class Table:
    """Rows of a label and then numbers; None stands for a figure that does not exist."""

    title: str
    heads: list[str]
    rows: list[list[Any]]
    notes: list[str] = field(default_factory=list)
    logarithmic: bool = False

    def column(self, head: str) -> Array:
        """The numbers under one head."""
        return np.array([row[self.heads.index(head)] for row in self.rows], float)


def beside_the_paper(tables: list[Table], rows: list[list[str]], notes: list[str]) -> list[Table]:
    """The tables, and then one with a row or more for each of the paper's figures of results."""
    generated = any(note.startswith(GENERATED) for table in tables for note in table.notes)
    heads = ["figure", "quantity", "paper", "ours"]
    return [*tables, Table("Beside the paper", heads, rows, [GENERATED] * generated + notes)]


def span(values: Array | float) -> str:
    """The least and the greatest of some figures, to one decimal."""
    low, high = (f"{end:z.1f}" for end in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def lines(tables: list[Table]) -> Iterator[str]:
    """The tables as aligned text."""
    for table in tables:
        cells = [table.heads, *([_cell(value) for value in row] for row in table.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        yield table.title
        for row in cells:
            yield (
                "  "
                + "  ".join(
                    cell.ljust(width) for cell, width in zip(row, widths, strict=True)
                ).rstrip()
            )
        yield from (f"  {note}" for note in table.notes)
        yield ""


def write_figure(tables: list[Table], path: PathLike, overwrite: bool) -> None:
    """Each table of numbers as a panel, with one curve for each column of numbers."""
    from matplotlib.figure import Figure

    from unfringe.report.pictures import figure_bytes

    tables = [table for table in tables if any(isinstance(one, float) for one in table.rows[0])]
    figure = Figure((9, 3.6 * len(tables)), layout="constrained")
    for axes, table in zip(figure.subplots(len(tables), squeeze=False)[:, 0], tables, strict=True):
        labels, *columns = zip(*table.rows, strict=True)
        for head, column in zip(table.heads[1:], columns, strict=True):
            if not any(isinstance(value, str) for value in column):
                axes.plot(
                    list(map(_cell, labels)),
                    np.array(column, float),
                    "s--" if "paper" in head else "o-",
                    label=head,
                )
        generated = " (generated sky)" * any(note.startswith(GENERATED) for note in table.notes)
        axes.set(
            title=table.title + generated,
            xlabel=table.heads[0],
            yscale="log" if table.logarithmic else "linear",
        )
        axes.legend(fontsize="small")
    with atomically(path, overwrite) as scratch:
        scratch.write_bytes(figure_bytes(figure))
