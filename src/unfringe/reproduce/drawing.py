"""The figure of a reproduction: its images beside their truths, and then its curves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from unfringe.api.scoring import snr_db
from unfringe.model.types import Array
from unfringe.report.pictures import COLOURS
from unfringe.reproduce.experiment import Findings, Gallery
from unfringe.reproduce.tables import Table

#: In inches: the figure's width, that kept for a colour bar, a line of text, and a row of curves.
_WIDTH, _BAR, _LINE, _CURVES = 13.0, 1.0, 0.3, 4.0
#: Images are drawn no larger than if there were so many across.
_LEAST_ACROSS = 5
#: With more points than this a curve has no marks.
_MOST_MARKS = 12


class _Strip(NamedTuple):
    """A row of images on one colour scale, by title. None leaves a place empty."""

    images: list[tuple[str, Array | None]]
    norm: Normalize
    colours: str


def _signed(title: str, images: list[Array]) -> _Strip:
    """On a scale that a few bright pixels do not set."""
    limit = np.quantile(np.abs(images), 0.999) or 1
    return _Strip([("", None), *((title, x) for x in images)], Normalize(-limit, limit), "RdBu_r")


def _strips(gallery: Gallery) -> Iterator[_Strip]:
    """In units of the truth's peak."""
    peak, floor = gallery.truth.max(), 10.0**-gallery.decades if gallery.decades else 0
    images = {f"{name}: {snr_db(x, gallery.truth):.1f} dB": x for name, x in gallery.images.items()}
    shown = [
        (k, np.maximum(x / peak, floor)) for k, x in ({"truth": gallery.truth} | images).items()
    ]
    yield _Strip([*shown], LogNorm(floor, 1) if floor else Normalize(0, 1), COLOURS)
    if gallery.errors:
        yield _signed("truth − image", [(gallery.truth - x) / peak for x in images.values()])
    if gallery.residuals:
        yield _signed("residual dirty image", [x / peak for x in gallery.residuals])


def _draw_curves(axes: Axes, table: Table) -> None:
    """One curve for each column of numbers."""
    labels, *columns = zip(*table.rows, strict=True)
    named = isinstance(labels[0], str)
    for index, (head, column) in enumerate(zip(table.heads[1:], columns, strict=True)):
        if not any(isinstance(value, str) for value in column):
            errors = [row[index] for row in table.deviations] if table.deviations else None
            style = "o" * (len(labels) <= _MOST_MARKS) + "-" * (not named)
            axes.errorbar(labels, np.array(column, float), errors, fmt=style, capsize=3, label=head)
    axes.set(xlabel=table.heads[0], yscale="log" if table.logarithmic else "linear")
    axes.set_title(table.title + "\n(generated sky)" * table.generated, fontsize=9)
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


class _Page:
    """Lays a figure out downwards, in inches. Matplotlib's own layouts would take seconds."""

    def __init__(self) -> None:
        self.figure, self._depth = Figure((_WIDTH, 1)), 0.0
        self._boxes: list[tuple[Axes, Any]] = []

    def _axes(self, left: float, width: float, height: float) -> Axes:
        self._boxes.append((self.figure.add_axes((0, 0, 1, 1)), (left, self._depth, width, height)))
        return self._boxes[-1][0]

    def add_gallery(self, gallery: Gallery) -> None:
        self._depth += _LINE
        heading = self._axes(0.1, _WIDTH, 0.01)
        heading.set_axis_off()
        heading.set_title(gallery.title, loc="left", pad=0, fontweight="bold")
        pitch = (_WIDTH - _BAR) / max(len(gallery.images) + 1, _LEAST_ACROSS)
        side = pitch - 0.1
        for strip in _strips(gallery):
            self._depth += _LINE
            for index, (title, image) in enumerate(strip.images):
                if image is not None:
                    axes = self._axes(0.1 + index * pitch, side, side)
                    drawn = axes.imshow(image, strip.colours, strip.norm, origin="lower")
                    axes.set(xticks=[], yticks=[])
                    axes.set_title(title, fontsize=9, pad=3)
            self.figure.colorbar(drawn, self._axes(0.1 + len(strip.images) * pitch, 0.12, side))
            self._depth += side
        self._depth += _LINE / 2

    def add_curves(self, tables: list[Table]) -> None:
        self._depth += 2 * _LINE
        for index, table in enumerate(tables):
            box = 0.8 + index * _WIDTH / 2, _WIDTH / 2 - 2.3, _CURVES - 4 * _LINE
            _draw_curves(self._axes(*box), table)
        self._depth += _CURVES - 2 * _LINE

    def finished(self) -> Figure:
        self.figure.set_figheight(self._depth)
        for axes, (left, top, width, height) in self._boxes:
            box = left / _WIDTH, 1 - (top + height) / self._depth
            axes.set_position((*box, width / _WIDTH, height / self._depth))
        return self.figure


def draw(findings: Findings) -> Figure:
    """Every gallery, and then every table of numbers as a panel of curves."""
    page, tables = _Page(), []
    for item in (*findings.pictures, *findings.tables):
        if isinstance(item, Gallery):
            page.add_gallery(item)
        else:
            tables.append(item)
    for first in range(0, len(tables), 2):
        page.add_curves(tables[first : first + 2])
    return page.finished()
