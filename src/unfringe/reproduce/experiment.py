"""What every reproduction takes and gives, and the run of a paper's parts."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from unfringe.api.files import as_sky
from unfringe.io.files import reading
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Progress
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.operators.resample import regrid
from unfringe.reproduce.tables import GENERATED, Table

Item = TypeVar("Item")


@dataclass(frozen=True)
class Experiment:
    """How to run: at full size or quickly, how often, and where the papers' own images may be."""

    full: bool = False
    folder: Path | None = None
    progress: Callable[[Progress], None] | None = None
    trials: int | None = None

    def seeds(self, full: int, quick: int = 1) -> range:
        """One for each trial: as many as were asked for, or else the number for this form."""
        return range(self.trials or (full if self.full else quick))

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
        self, name: str, repository: str, side: int, stand_in: Callable[[int], Array], pad: int = 0
    ) -> tuple[Array, list[str]]:
        """A paper's image on so many pixels; or else a generated one, and a note that says so.

        Args:
            pad: Rows and columns of zeros that the authors add after the image's last.
        """
        image = self.image(name)
        if image is None:
            return stand_in(side), [missing(name, repository)]
        return regrid(Sky(np.pad(image, (0, pad))), Grid((side, side), 1.0)), []

    def each(self, stage: str, items: Collection[Item]) -> Iterator[Item]:
        """The items, while telling the user how far the work is."""
        for index, item in enumerate(items):
            if self.progress:
                self.progress(Progress(stage, index / len(items)))
            yield item


def missing(names: str, repository: str) -> str:
    """The note for a run on generated skies."""
    return f"{GENERATED} Get {names} from github.com/{repository} and pass their folder as --data."


class Gallery(NamedTuple):
    """Reconstructions to be drawn beside their truth, by name.

    Attributes:
        decades: Of brightness below the peak, for a logarithmic scale; 0 for a linear one.
        errors: Whether to draw the truth less each image as well.
        residuals: The residual dirty image of each, if they are to be drawn.
    """

    title: str
    truth: Array
    images: Mapping[str, Array]
    decades: int = 0
    errors: bool = True
    residuals: Sequence[Array] = ()


@dataclass
class Findings:
    """What an experiment found.

    Attributes:
        rows: For each claim of the paper: its figure, the quantity, their finding and ours.
        notes: What a reader of those rows must know.
        pictures: What is drawn and not printed.
    """

    tables: list[Table] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pictures: list[Gallery | Table] = field(default_factory=list)

    def add(self, more: "Findings") -> None:
        """Take in those of another."""
        self.tables += more.tables
        self.rows += more.rows
        self.notes += [note for note in more.notes if note not in self.notes]
        self.pictures += more.pictures

    @property
    def summary(self) -> Table:
        """The paper's findings beside ours."""
        notes = [GENERATED] * any(table.generated for table in self.tables) + self.notes
        return Table("Beside the paper", ["figure", "quantity", "paper", "ours"], self.rows, notes)


Parts = dict[str, Callable[[Experiment], Findings]]


def run(parts: Parts, experiment: Experiment, only: str | None = None) -> Findings:
    """All of a paper's experiments, or those in a list with commas."""
    names = [name.strip() for name in only.lower().split(",")] if only else list(parts)
    if unknown := [name for name in names if name not in parts]:
        raise UnfringeError(
            f"this paper has no experiment '{unknown[0]}'; give --only some of {', '.join(parts)}"
        )
    findings = Findings()
    for name in dict.fromkeys(names):
        findings.add(parts[name](experiment))
    return findings
