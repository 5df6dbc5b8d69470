"""`unfringe fit`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unfringe.cli.image import repeat_command
from unfringe.cli.options import EVERYTHING, Output, Selecting
from unfringe.cli.terminal import exit_status, graceful_stop, print_result, progress_bar, say
from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.option import given

Switch = Annotated[bool | None, Parameter(negative=None)]


def _line(component: Component) -> str:
    """Each number to the second digit of its error."""
    words = []
    for name, value in component.flat().items():
        if error := component.errors.get(name):
            digits = max(1 - int(f"{error:e}".split("e")[1]), 0)
            words.append(f"{name} {value:.{digits}f} ± {error:.{digits}f}")
    return f"  {component.kind + ':':<17}{', '.join(words) or 'at the centre'}"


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
    bootstrap: int = 200,
    seed: int = 0,
    selection: Selecting = EVERYTHING,
) -> int:
    """Fit a binary, a disc, a ring or a Gaussian to optical data.

    Args:
        files: OIFITS files of one target.
        model: auto, binary, point, disc, limb, ring or gaussian; or a sum, as in point+ring or
            limb+companion.
        output: The FITS file of the model, by default NAME.fit.fits here. The picture and the
            report go beside it.
        json: Print the outcome as one JSON object.
        overwrite: Replace existing outputs.
        strict: Exit with status 3 unless the verdict is good. The files are still written.
        report: Draw the picture and the HTML report.
        background: Fit over-resolved flux, or V(0). By default, if the data ask for it.
        smearing: Smear fringes over EFF_BAND. By default, unless that fits worse.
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
                bootstrap=bootstrap,
                seed=seed,
                progress=progress,
                stop=stop,
            )
        words = shlex.split(repeat_command(files, output, result.settings | given(selection)))
        result = replace(result, command=shlex.join(["unfringe", "fit", *words[2:]]))
        written = products.write(result)
    for component in result.components:
        say(_line(component), json)
    print_result(result, written, json)
    return exit_status(result, strict, stop.is_set())
