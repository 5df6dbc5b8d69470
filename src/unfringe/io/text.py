"""Columns of numbers from text, as people, spreadsheets and Fortran really save it."""

import codecs
import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfringe.io.files import PathLike, read_bytes
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "."}
_WORDS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_COMMENT = ("#", "%", "!", "//")
_SEPARATORS = ("\t", ";", "|", " ", ",")


class Columns(NamedTuple):
    """A table of numbers, with the cells of its header line if it has one."""

    names: list[str] | None
    numbers: Array


def _decode(raw: bytes) -> str:
    if raw[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return raw.decode("utf-32")
    if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return raw.decode("utf-16")
    if raw[:200].count(0) > len(raw[:200]) / 3:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # any legacy code page: digits and our column names are ASCII
        return raw.decode("cp1252", errors="replace")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets stays with its name.
        cells = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _number(cell: str, decimal_comma: bool) -> float:
    text = re.sub(r"[\s'’]", "", cell.lower()).removeprefix("=").strip('"')
    if text in _MISSING or text in _WORDS:
        return _WORDS.get(text, np.nan)
    mark, grouping = (",", ".") if decimal_comma else (".", ",")
    if grouping in text:
        if not re.fullmatch(rf"[-+]?\d{{1,3}}(\{grouping}\d{{3}})+(\{mark}\d*)?", text):
            raise ValueError(cell)
        text = text.replace(grouping, "")
    return float(text.replace(mark, ".").replace("d", "e"))


def _numeric_cells(line: str, separator: str) -> int:
    count = 0
    for cell in _cells(line, separator):
        count += bool(
            re.fullmatch(r"[-+=]?[\d.,'’]*\d([ '’]\d{3})*[\d.,]*([ed][-+]?\d+)?", cell, re.I)
        )
    return count


def _separator(lines: list[str]) -> str:
    """The one that splits the most rows into the most numbers. A comma may be a decimal mark."""
    sample = [line[:2000] for line in lines[len(lines) // 2 :][:20]]
    score = {
        mark: np.median([_numeric_cells(line, mark) for line in sample]) for mark in _SEPARATORS
    }
    for mark in _SEPARATORS[:3]:
        if score[mark] >= 2:
            return mark
    decimal_commas = score[" "] >= 2 and not any(re.search(r',\s|\s,|","', line) for line in sample)
    return " " if decimal_commas or score[" "] > score[","] else ","


def _uses_decimal_comma(rows: list[list[str]]) -> bool:
    """Judged by the cells whose last mark cannot be a thousands separator."""
    votes = {",": 0, ".": 0}
    for cell in (cell for row in rows for cell in row):
        last = re.search(r"([.,])\d*(?:[ed][-+]?\d+)?$", cell, re.I)
        if last and not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", cell):
            votes[last[1]] += 1
    if not any(votes.values()) and any("," in cell for row in rows for cell in row):
        raise UnfringeError(
            "its commas could mark decimals or thousands; save it with decimal points"
        )
    return votes[","] > votes["."]


def _parse(
    lines: list[tuple[int, str]], separator: str, names: list[str] | None, used: list[bool]
) -> Array:
    """The slow, forgiving way, which also finds the line at fault."""
    rows = [(number, _cells(line, separator)) for number, line in lines]
    rows = [(number, cells) for number, cells in rows if any(cells) and cells != names]
    decimal_comma = _uses_decimal_comma([cells for _, cells in rows[:2000]])
    numbers = np.full((len(rows), len(used)), np.nan)
    for row, (number, cells) in zip(numbers, rows, strict=True):
        if any(used[len(cells) :]) or any(cells[len(used) :]):
            raise UnfringeError(
                f"line {number} has {len(cells)} values where {len(used)} are expected; if the "
                "file is truncated, copy it again, or else mend or delete that line"
            )
        for index in np.flatnonzero(used):
            try:
                row[index] = _number(cells[index], decimal_comma)
            except ValueError:
                raise UnfringeError(
                    f"line {number}: '{cells[index][:30]}' is not a number; mend or delete "
                    "that line"
                ) from None
    return numbers


def read_columns(path: PathLike, known: Callable[[str], bool]) -> Columns:
    """Read a table. The header is the last line above the numbers with two `known` names.

    Title lines, comments and blank rows are skipped, and so are the cells of unknown columns.
    """
    text = _decode(read_bytes(path, cost=12)).translate(
        {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
    )
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"\0')]
    body = [(n, line) for n, line in lines if not line.lstrip(' "').startswith(_COMMENT)]
    if "\0" in text.rstrip("\0") or not any(re.search(r"\d", line) for _, line in body):
        raise UnfringeError("it holds no table of numbers; give a file in one of the known formats")
    separator = _separator([line for _, line in body])
    names, start = None, None
    for number, line in lines[:500]:
        cells = _cells(line.lstrip("#%!/ "), separator)
        cells = max(
            cells, _cells(line.lstrip("#%!/ "), " "), key=lambda some: sum(map(known, some))
        )
        if sum(map(known, cells)) >= 2:
            names = cells
        elif not line.lstrip().startswith(_COMMENT) and _numeric_cells(line, separator) > max(
            1, sum(map(bool, cells)) / 2 - bool(names)
        ):
            start = number
            break
    if start is None:
        raise UnfringeError("it holds no table of numbers; give a file in one of the known formats")
    body = [(n, line) for n, line in body if n >= start]
    width = len(np.trim_zeros(np.array([bool(c) for c in _cells(body[0][1], separator)]), "b"))
    used = [known(name) for name in names] if names else [True] * width
    try:
        delimiter = None if separator == " " else separator
        numbers = np.loadtxt([line for _, line in body], delimiter=delimiter, ndmin=2)
        if numbers.shape[1] == len(used):
            return Columns(names, numbers)
    except ValueError:
        pass
    return Columns(names, _parse(body, separator, names, used))
