"""What the commands show while they work and when they end."""

import json
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, TextIO

from unfringe.model.errors import UnfringeError
from unfringe.model.verdict import MEANINGS

if TYPE_CHECKING:
    from unfringe.model.job import Progress
    from unfringe.model.result import Result


def emit(text: str, stream: TextIO) -> None:
    """Write at once. If the reader has gone, as `head` does, the work goes on unseen."""
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise UnfringeError(
                f"the output could not be printed ({error.strerror}); send it elsewhere"
            ) from None


def say(text: str, error: bool = False) -> None:
    """Print a line. Control characters from a file never reach the terminal."""
    line = "".join(c if c.isprintable() else "?" for c in text)
    emit(f"{line}\n", sys.stderr if error else sys.stdout)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(facts: dict[str, Any]) -> None:
    """Print one strict JSON object."""
    emit(f"{json.dumps(_finite(facts))}\n", sys.stdout)


@contextmanager
def progress_bar() -> Iterator[Callable[["Progress"], None]]:
    """A callback that draws a bar on a terminal, and otherwise names each stage, on stderr."""
    if not sys.stderr.isatty():
        seen: set[str] = set()

        def name_stage(progress: "Progress") -> None:
            if progress.stage not in seen:
                seen.add(progress.stage)
                say(f"{progress.stage}...", error=True)

        yield name_stage
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = (
        TextColumn("{task.description:<20}"),
        BarColumn(),
        TextColumn("{task.fields[chi2]}"),
        TimeElapsedColumn(),
    )
    with Bar(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=1.001, chi2="")

        def draw(progress: "Progress") -> None:
            chi2 = "" if progress.chi2 is None else f"χ² {progress.chi2:.4g}"
            bar.update(task, description=progress.stage, completed=progress.done, chi2=chi2)

        yield draw


@contextmanager
def graceful_stop() -> Iterator[Event]:
    """An event that Ctrl-C, or a batch system's SIGTERM, sets. A second signal ends the run."""
    stop = Event()

    def handle(number: int, frame: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()
        say("Stopping with the best image so far; Ctrl-C again abandons it.", error=True)

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def exit_status(result: "Result", strict: bool, interrupted: bool) -> int:
    """130 after Ctrl-C; 3 if --strict was given and the verdict is not good."""
    return 130 if interrupted else 3 if strict and result.verdict != "good" else 0


def rows_of(table: dict[str, Any]) -> list[dict[str, float]]:
    """A table of numbers, row by row."""
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def print_result(result: "Result", paths: dict[str, Path], as_json: bool) -> None:
    """The choices, the warnings, the fit and the files. With JSON the prose goes to stderr."""
    seen = result.observation
    for choice in result.choices:
        say(f"  {choice.name + ':':<17}{choice.value} ({choice.reason})", as_json)
    if seen.dropped:
        say(
            f"  {'left out:':<17}" + ", ".join(f"{n} {why}" for why, n in seen.dropped.items()),
            as_json,
        )
    for note in seen.notes:
        say(f"  {'note:':<17}{note}", as_json)
    for warning in result.warnings:
        say(f"Warning: {warning}", error=True)
    say(f"{result!r}; {result.seconds:.3g} s", as_json)
    say(f"Verdict: {result.verdict} ({MEANINGS[result.verdict]})", as_json)
    say("Wrote " + ", ".join(map(str, paths.values())), as_json)
    if "pbcor" in paths:
        say(
            f"{paths['pbcor']}, the model and any moments are corrected for the primary beam; "
            f"{paths['restored']} is not.",
            as_json,
        )
    if as_json:
        facts = {
            name: getattr(result, name)
            for name in ("method", "seconds", "converged", "chi2", "warnings", "parameters")
        }
        facts["verdict"] = result.verdict
        facts["diagnostics"] = [one._asdict() for one in result.diagnostics]
        facts["left_out_chi2"] = result.parameters.get("left_out_chi2")
        facts["stokes"] = result.stokes or "I"
        facts["components"] = [one.flat() for one in result.components]
        if result.method == "fit":
            facts["epochs"] = rows_of(result.tables.get("epochs", {}))
        facts |= {"shape": result.image.shape, "pixel_rad": getattr(result.grid, "pixel", None)}
        facts |= {
            "choices": [choice._asdict() for choice in result.choices],
            "dropped": seen.dropped,
        }
        print_json(facts | {"files": {name: str(path) for name, path in paths.items()}})
