"""Small pieces of HTML. Every piece of a user's text goes through `escape`."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from unfringe.report.pictures import figure_bytes


def uri(png: bytes) -> str:
    """A picture as the address of itself."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def plot(figure: Figure | None, description: str) -> str:
    """A wide figure. On a narrow screen it scrolls, as its labels would shrink to nothing."""
    if not figure:
        return ""
    return f'<div class="plot"><img alt="{description}" src="{uri(figure_bytes(figure))}"></div>'


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]], wide: bool = False) -> str:
    """A table whose cells wrap; or a wide one, of numbers, that scrolls."""

    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (
            f"{cell:.{6 + 2 * (abs(cell) > 1e4)}g}" if isinstance(cell, float) else str(cell)
            for cell in cells
        )
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    made = f"<table>{line(heads, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"
    return f'<div class="wide">{made}</div>' if wide else made
