"""Columns of numbers from text, as people, spreadsheets and Fortran really save it."""

import codecs
import csv
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unfringe.io.files import PathLike, read_bytes
from unfringe.io.tables.headings import is_unit, telling_names
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "."}
_WORDS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?"}
#: A row that starts with a spreadsheet's error is no comment.
_COMMENT = re.compile(r'[ "]*(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)|%|!|//)')
#: A quoted cell that a spreadsheet has wrapped, such as a name above its unit.
_WRAPPED = re.compile(r'(?<![^,;\t\r\n])"[^"\r\n]*[\r\n][^"]{0,200}"(?![^,;\t\r\n])')
_SEPARATORS = ("\t", ";", "|", " ", ",")
#: What may lead a line of names or units, as in "Columns:" or "The columns [units] are:".
_LABEL = re.compile(
    r"^[#%!/\s]*(?:(?:[a-z]+ ){0,3}(?:col(?:umn)?s?|units?|format|fields)\b[^:=,;\t]{0,30}[:=]"
    r"|(?:(?<=[#%!/\s])columns|(?:the )?columns(?: \W?units\W?)? are)(?: are)?\s)[\s,;]*",
    re.I,
)
_SUMMARY = re.compile(r"((grand|sub)\W?)?(totals?|sums?|mean|average|median|count)\W*", re.I)
#: Units that are the ones assumed anyway.
_PLAIN_UNITS = re.compile(r"\W*(jy|lambda|λ|wavelengths|hz)\W*", re.I)
_NO_TABLE = "it holds no table of numbers; give a file in one of the known formats"

Lines = list[tuple[int, str]]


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
    if not re.search(r"[\"'(\[]", line):
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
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
    spaced = score[" "] >= max(2, score[","] - 1)  # and not just a date such as 1 Apr 2017
    decimal_commas = spaced and not any(re.search(r',\s|\s,|","', line) for line in sample)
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


@dataclass(frozen=True, eq=False)
class TextTable:
    """A table whose columns are parsed only when asked for, so the others may hold anything.

    Attributes:
        names: The cells of its header, each with any unit in brackets; None if it has no header.
        preamble: All the text above the first row.
        lines: Its rows, each with its line number.
        width: The number of its columns.
    """

    names: list[str] | None
    preamble: str
    lines: Lines
    separator: str
    width: int
    notes: tuple[str, ...]

    @cached_property
    def _plain(self) -> Array | None:
        """All of it, if it is nothing but plain numbers: the fast way."""
        delimiter = None if self.separator == " " else self.separator
        try:
            numbers = np.loadtxt([line for _, line in self.lines], delimiter=delimiter, ndmin=2)
        except ValueError:
            return None
        return numbers if numbers.shape == (len(self.lines), self.width) else None

    @cached_property
    def _rows(self) -> list[list[str]]:
        rows = [_cells(line, self.separator) for _, line in self.lines]
        for row, cells in enumerate(rows):
            if any(cells[self.width :]):
                raise self._ragged(row, cells)
        return rows

    def _ragged(self, row: int, cells: list[str]) -> UnfringeError:
        return UnfringeError(
            f"line {self.lines[row][0]} has {len(cells)} values where {self.width} are expected; "
            "if the file is truncated, copy it again, or else mend or delete that line"
        )

    def words(self, column: int) -> Array:
        """A column as it is spelled; or as numbers, in a table of nothing else."""
        if self._plain is not None:
            return self._plain[:, column]
        return np.array([cells[column] if column < len(cells) else "" for cells in self._rows])

    def numbers(self, column: int) -> Array:
        """A column of numbers, or a message that names the line at fault."""
        if self._plain is not None:
            return self._plain[:, column]
        decimal_comma = _uses_decimal_comma(self._rows[:2000])
        numbers = np.empty(len(self._rows))
        if not decimal_comma:
            with suppress(ValueError, IndexError):
                return np.array([cells[column] for cells in self._rows], float)
        for row, cells in enumerate(self._rows):
            try:
                numbers[row] = _number(cells[column], decimal_comma)
            except IndexError:
                raise self._ragged(row, cells) from None
            except ValueError:
                raise UnfringeError(
                    f"line {self.lines[row][0]}: '{cells[column][:30]}' is not a number; mend or "
                    "delete that line"
                ) from None
        return numbers


def _splits(line: str, separator: str) -> list[list[str]]:
    """The ways to read a line above the rows, which need not have their separator."""
    bare = _LABEL.sub("", line).lstrip("#%!/ ")
    barred = bare.rstrip().removeprefix("|").removesuffix("|")  # as in IPAC's tables
    listed = [_cells(bare, mark) for mark in ",;" if mark in bare and mark != separator]
    # A list in prose, above rows with another separator, must not be split at its spaces.
    listed = [cells for cells in listed if telling_names(cells) > 3]
    return listed[:1] * 2 or [_cells(bare, separator), _cells(bare, " "), _cells(barred, "|")]


def _with_units(names: list[str], units: list[str]) -> list[str]:
    stated = (unit.strip("()[] ") for unit in [*units, *[""] * len(names)])
    return [
        name if unit.lower() in (*_MISSING, "1") or set(unit) <= set("-=") else f"{name} ({unit})"
        for name, unit in zip(names, stated, strict=False)
    ]


def _units_row(number: int, line: str, separator: str, names: list[str]) -> list[str] | None:
    """The unit of each column, if that is what this line under the header gives."""
    splits = _splits(line, separator)
    splits.append(" ".join(splits[1]).split())  # here a unit in brackets stands alone
    cells = max(splits, key=lambda some: (sum(map(is_unit, some)), len(some) == len(names)))
    stated = [cell for cell in cells if cell.lower() not in _MISSING]
    if not stated or 2 * sum(map(is_unit, stated)) < len(stated):
        return None
    if len(cells) == len(names) or (separator != " " and cells == splits[0] and len(cells) > 1):
        return cells
    if all(_PLAIN_UNITS.fullmatch(cell) for cell in filter(is_unit, stated)):
        return None
    raise UnfringeError(
        f"line {number} gives {len(cells)} units for {len(names)} columns; put each unit beside "
        "its name, as in re (mJy)"
    )


def _declared_names(preamble: str, names: list[str] | None) -> list[str] | None:
    """The names and units in the YAML of an ECSV file, or the JSON that uvplot saves."""
    if re.match(r"#\s*%ECSV", preamble) and names:
        from astropy.table.meta import get_header_from_yaml

        above = (line for line in preamble.splitlines()[1:] if re.match(r"#(?!#)", line))
        columns = get_header_from_yaml([line[2:] for line in above])["datatype"]
        units = {str(column["name"]): str(column.get("unit", "")) for column in columns}
        return _with_units(names, [units.get(name, "") for name in names])
    if found := re.match(r'#\s*(\{.*"columns".*\})', preamble):
        return [str(name) for name in json.loads(found[1])["columns"]]
    return names


def _is_row(line: str, separator: str, names: list[str] | None) -> bool:
    """Whether it is mostly numbers; or has one, and a cell for each of these names."""
    cells, numeric = _cells(line, separator), _numeric_cells(line, separator)
    fitting = bool(names and numeric and len(cells) == len(names))
    mostly = numeric > max(1, sum(map(bool, cells)) / 2 - bool(names))
    return (fitting or mostly) and not _COMMENT.match(line)


def _header(lines: Lines, separator: str) -> tuple[list[str] | None, int, set[str]]:
    """The names, the index of the first row, and the lines that gave the names and their units.

    The header is the line above the numbers that names the most columns; of equals, the last.
    """
    names: list[str] | None = None
    best, used = 1, set[str]()
    for index, (number, line) in enumerate(lines[:500]):
        cells = max(_splits(line, separator), key=telling_names)
        if names and len(used) == 1 and (units := _units_row(number, line, separator, names)):
            names, used = _with_units(names, units), used | {line}
        elif (score := telling_names(cells)) >= best:
            names, best, used = cells, score, {line}
        elif _is_row(line, separator, names):
            return names, index, used
    raise UnfringeError(_NO_TABLE)


def _without_summary(rows: Lines, separator: str) -> tuple[Lines, tuple[str, ...]]:
    """Without the closing rows that a spreadsheet labels "Total" or the like."""

    def label(line: str) -> str | None:
        return next(filter(_SUMMARY.fullmatch, _cells(line, separator)), None)

    notes, end = [], len(rows)
    while end > 1 and (found := label(rows[end - 1][1])) and found != label(rows[0][1]):
        end -= 1
        notes.append(f"Line {rows[end][0]} is labelled '{found}', and is left out.")
    return rows[:end], tuple(reversed(notes))


def read_text(path: PathLike) -> TextTable:
    """Find the table in a file, past title lines, comments, blank rows and repeated headers."""
    text = _decode(read_bytes(path, cost=12)).translate(
        {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
    )
    if '"' in text:
        text = _WRAPPED.sub(lambda cell: " ".join(cell[0].split()), text)
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"\0')]
    body = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    if "\0" in text.rstrip("\0") or not any(re.search(r"\d", line) for _, line in body):
        raise UnfringeError(_NO_TABLE)
    separator = _separator([line for _, line in body])
    names, start, headers = _header(lines, separator)
    preamble = "\n".join(line for _, line in lines[:start])
    rows = [(n, line) for n, line in body if n >= lines[start][0] and line not in headers]
    rows, notes = _without_summary(rows, separator)
    names = _declared_names(preamble, names)
    filled = np.trim_zeros(np.array([bool(c) for c in _cells(rows[0][1], separator)]), "b")
    return TextTable(names, preamble, rows, separator, len(names or filled), notes)
