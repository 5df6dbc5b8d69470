"""The suite's counts for each family, and what has got worse than in the baseline."""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from validation.judging import MARGIN, TOLERANCE

Row = dict[str, Any]
BASELINE = Path(__file__).parent / "baseline.json"
_HEADS = "runs", "right", "said so", "silent", "alarms", "median dB", "CPU s"
#: Outcomes from the best to the worst. A file with no truth is good or doubted.
_OUTCOMES = "right", "false alarm", "wrong but said so", "silently wrong"


def load(path: Path) -> dict[str, Row]:
    """The rows of a run, by name."""
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def save(rows: dict[str, Row], path: Path) -> None:
    """One row to a line, so that changes can be read."""
    lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def outcome(row: Row) -> str:
    """One of the four outcomes; or the verdict alone, if there is no truth."""
    if row["right"] is None:
        return row["verdict"]
    good = row["verdict"] == "good"
    return _OUTCOMES[(not good) if row["right"] else 2 + good]


def _line(name: str, rows: list[Row]) -> str:
    right, alarms, said, silent = (sum(outcome(row) == one for row in rows) for one in _OUTCOMES)
    scores = [row["db"] for row in rows if "db" in row and row["families"].get("sky") != "noise"]
    median, cpu = f"{np.nanmedian(scores):.1f}" if scores else "", sum(row["cpu"] for row in rows)
    cells = len(rows), right + alarms, said, silent, alarms, median, f"{cpu:.0f}"
    return f"{name:<28}" + "".join(f"{cell:>10}" for cell in cells)


def summary(rows: dict[str, Row]) -> Iterator[str]:
    """Each draw counts once for its sky, its coverage, its field, its flaw and its SNR."""
    families = defaultdict(list)
    if several := [row for name, row in rows.items() if name.startswith("flaws/")]:
        families["flaws", "two or three at once"] = several
        rows = {name: row for name, row in rows.items() if not name.startswith("flaws/")}
    for row in rows.values():
        for axis, name in row["families"].items():
            families[axis, name].append(row)
    yield f"{'family':<28}" + "".join(f"{head:>10}" for head in _HEADS)
    for (axis, name), members in sorted(families.items()):
        yield _line(f"{axis}: {name}", members)
    if draws := [row for row in rows.values() if "wsclean" in row]:
        yield _line("all draws", draws)
        excused = sum(r["right"] and r["db"] != 0 and abs(r["flux"]) > TOLERANCE for r in draws)
        yield f"{excused} of the right ones miss the flux by over 10%, but within their noise."
        costs = [row["gains_cost"] for row in draws if "gains_cost" in row]
        yield f"{len(costs)} with no errors of gain got gains, which cost these dB: {costs}"
        yield f"{sum(row.get('variables', 0) for row in draws)} sources vary falsely."
    if stars := [row for row in rows.values() if "faults" in row]:
        yield _line("all optical draws", stars)
        false = sum("false companion" in row["faults"] for row in stars)
        faint = sum(row["right"] and row["excused"] for row in stars)
        yield f"{false} have a false companion; {faint} right ones miss one that is too faint."


def regressions(rows: dict[str, Row], baseline: dict[str, Row]) -> Iterator[str]:
    """Each run whose outcome, SNR or χ² is worse."""
    order = (*_OUTCOMES, "good", "doubtful", "bad", "refused")
    for name, row in rows.items():
        if not (old := baseline.get(name)):
            continue
        if order.index(outcome(row)) > order.index(outcome(old)):
            yield f"{name}: {outcome(old)} before, {outcome(row)} now {row['kinds'] or ''}"
        elif row.get("db", 0) < old.get("db", 0) - MARGIN:
            yield f"{name}: {old['db']} dB before, {row['db']} now"
        elif row.get("chi2", 0) > (1 + TOLERANCE) * old.get("chi2", np.inf):
            yield f"{name}: χ² {old['chi2']} before, {row['chi2']} now"
