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
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _print(facts: dict[str, Any]) -> None:
    for name, value in facts.items():
        if value not in (None, "", [], {}):
            say(f"{name.replace('_', ' ') + ':':<23}{_text(name, value)}")


def info(files: list[Path], /, *, json: bool = False, selection: Selecting = EVERYTHING) -> None:
    """Say what a data set holds; of a file with several targets, what each has.

    Args:
        files: The files of one data set.
        json: Print one JSON object.
    """
    from unfringe.api.files import describe, read
    from unfringe.io.selection import OpenTargetError

    try:
        reports = [describe(read(files, **given(selection)))]
    except OpenTargetError as error:
        reports = [describe(read(files, target=name, **given(selection))) for name in error.targets]
    if json:
        print_json(reports[0] if len(reports) == 1 else {"targets": reports})
    for index, facts in enumerate([] if json else reports):
        if index:
            say("")
        _print(facts)
