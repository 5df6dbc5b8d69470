"""`unfringe info`."""

from pathlib import Path
from typing import Any

from unfringe.cli.options import EVERYTHING, Selecting
from unfringe.cli.terminal import print_json, say
from unfringe.model.option import given


def _text(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{count} {kind}" for kind, count in value.items())
    if isinstance(value, list):
        joint = {"window": " × ", "files": ", ", "notes": " ", "centre_deg": ", "}.get(name, " to ")
        digits = 10 if name in ("centre_deg", "mjd") else 4
        return joint.join(
            dict.fromkeys(f"{v:.{digits}g}" for v in value)
            if joint == " to "
            else (f"{v:.{digits}g}" if isinstance(v, float) else str(v) for v in value)
        )
    return (
        f"{value:.{12 if name.endswith('_hz') else 4}g}" if isinstance(value, float) else str(value)
    )


def _print(facts: dict[str, Any]) -> None:
    for name, value in facts.items():
        if value not in (None, "", [], {}):
            say(f"{name.replace('_', ' ') + ':':<23}{_text(name, value)}")


def _reports(files: list[Path], chosen: dict[str, Any], depth: int = 2) -> list[dict[str, Any]]:
    """One for each target, and for each pointing of a target that has several."""
    from unfringe.api.files import describe, read
    from unfringe.io.selection import OpenTargetError

    try:
        return [describe(read(files, **chosen))]
    except OpenTargetError as error:
        if not depth:
            raise
        each = (chosen | {"target": name} for name in error.targets)
        return [report for one in each for report in _reports(files, one, depth - 1)]


def info(files: list[Path], /, *, json: bool = False, selection: Selecting = EVERYTHING) -> None:
    """Say what a data set holds; of a file with several targets, what each has.

    Args:
        files: The files of one data set.
        json: Print one JSON object.
    """
    reports = _reports(files, given(selection))
    if json:
        print_json(reports[0] if len(reports) == 1 else {"targets": reports})
    for index, facts in enumerate([] if json else reports):
        if index:
            say("")
        _print(facts)
