"""`unfringe fit`."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from unfringe.cli.image import repeat_command
from unfringe.cli.options import EVERYTHING, Output, Selecting
from unfringe.cli.terminal import (
    exit_status,
    graceful_stop,
    print_result,
    progress_bar,
    rows_of,
    say,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.option import given

if TYPE_CHECKING:
    from unfringe.model.result import Result

Switch = Annotated[bool | None, Parameter(negative=None)]
Repeated = Annotated[list[str] | None, Parameter(negative=())]


def _measured(values: Mapping[str, Any]) -> str:
    """Each number that has an error, to the second digit of that."""
    words = []
    for name, value in values.items():
        if error := values.get(f"{name}_error"):
            digits = max(1 - int(f"{error:e}".split("e")[1]), 0)
            words.append(f"{name} {value:.{digits}f} ± {error:.{digits}f}")
    return ", ".join(words)


def _lines(result: "Result") -> Iterator[tuple[str, str]]:
    """The components, any orbit and the nights, each with its label."""
    for one in result.components:
        yield one.kind, _measured(one.flat()) or ("fixed" if one.more else "at the centre")
    if "orbit" in result.tables:
        shown = {name for one in result.components for name in one.flat()}
        yield "orbit", _measured({k: v for k, v in result.parameters.items() if k not in shown})
    for night in rows_of(result.tables.get("epochs", {})):
        yield f"MJD {night['mjd']:.3f}", _measured(night)


def fit(
    files: list[Path],
    /,
    *,
    model: str = "auto",
    output: Output = None,
    json: bool = False,
    overwrite: bool = False,
    strict: bool = False,
    report: Annotated[bool, Parameter(negative="--no-report")] = True,
    background: Switch = None,
    smearing: Switch = None,
    set: Repeated = None,
    fix: Repeated = None,
    bounds: Repeated = None,
    search: str | None = None,
    epochs: Switch = None,
    bootstrap: int = 200,
    seed: int = 0,
    selection: Selecting = EVERYTHING,
) -> int:
    """Fit a binary, an orbit, a disc, a ring or a Gaussian to optical data.

    Args:
        files: OIFITS files of one target.
        model: auto, binary, orbit, point, disc, ellipse, limb, limb-linear, limb-quadratic,
            limb-sqrt, ring, lopsided-ring or gaussian; or a sum, as in point+ring or
            limb+companion.
        output: The FITS file of the model, by default NAME.fit.fits here. The picture and the
            report go beside it.
        json: Print the outcome as one JSON object.
        overwrite: Replace existing outputs.
        strict: Exit with status 3 unless the verdict is good. The files are still written.
        report: Draw the picture and the HTML report.
        background: Fit over-resolved flux, or V(0). By default, if the data ask for it.
        smearing: Smear fringes over EFF_BAND. By default, unless that fits worse.
        set: A starting value, as in separation_mas=30. Repeat it for more. The names are those
            of the result; 2.diameter_mas is that of the second part.
        fix: A value to hold, as in diameter_mas=1.2.
        bounds: A range to keep to, as in flux_ratio=0:0.1.
        search: The radius of the search for companions, as in 200mas.
        epochs: Fit each night. By default, if the nights disagree.
        bootstrap: How many resamples give the errors. With 0, they are from the covariance.
        seed: Seed of the resamples.
    """
    from unfringe.api import files as reading
    from unfringe.api import fitting
    from unfringe.report.products import Products

    if output and output.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise UnfringeError(f"{output}: the model is a FITS file; end its name in .fits")
    output = output or Path(f"{files[0].resolve().stem}.fit.fits")
    products = Products(output, overwrite, report, inputs=files)
    products.check()
    data = reading.read(files, stream=True, **given(selection))
    with graceful_stop() as stop:
        with progress_bar() as progress:
            result = fitting.fit(
                data,
                model,
                background=background,
                smearing=smearing,
                set=set,
                fix=fix,
                bounds=bounds,
                search=search,
                epochs=epochs,
                bootstrap=bootstrap,
                seed=seed,
                progress=progress,
                stop=stop,
            )
        words = shlex.split(repeat_command(files, output, result.settings | given(selection)))
        result = replace(result, command=shlex.join(["unfringe", "fit", *words[2:]]))
        written = products.write(result)
    for label, text in _lines(result):
        say(f"  {label + ':':<17}{text}", json)
    print_result(result, written, json)
    return exit_status(result, strict, stop.is_set())
