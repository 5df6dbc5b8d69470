"""`unfringe image`."""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from unfringe.cli.options import EVERYTHING, Output, Selecting
from unfringe.cli.terminal import exit_status, graceful_stop, print_result, progress_bar, say
from unfringe.model.errors import UnfringeError
from unfringe.model.option import flag, given
from unfringe.model.selection import Selection
from unfringe.model.settings import Settings

if TYPE_CHECKING:
    from unfringe.model.result import Result
    from unfringe.report.products import Products

_AUTOMATIC = Settings()
# The help lists groups by name, so these come after Imaging.
_MORE, _LONG = Parameter(group="More outputs"), Parameter(group="Long runs")


def _word(path: Path) -> str:
    """A path that cannot be taken for a flag."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def repeat_command(files: list[Path], output: Path, options: dict[str, Any]) -> str:
    words = ["unfringe", "image", *map(_word, files), "-o", _word(output)]
    for name, value in options.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        else:
            words += (
                [f"{flag(name)}={value}"]
                if str(value).startswith("-")
                else [flag(name), str(value)]
            )
    return shlex.join(words)


def _goes_on(command: str, saved: bool, record: Mapping) -> bool:
    """Whether an image is this command's; or was stopped, and its checkpoint will show if it is."""
    stopped = any(kind == "stopped" for kind, *_ in record.get("diagnostics", ()))
    return record["command"] == command or (saved and stopped)


def _write(products: "Products", result: "Result", outputs: Mapping[str, Any]) -> dict[str, Path]:
    """Should the calibrated data fail, the image of a long run is still kept."""
    if not outputs:
        return products.write(result)
    try:
        return products.write(
            result, {name: partial(one.write, result) for name, one in outputs.items()}
        )
    except UnfringeError as error:
        products.write(result)
        raise UnfringeError(f"{error}. The image was written to {products.image}") from error


def _check_extras(data: Any, extras: dict[str, bool], settings: Settings) -> None:
    """Refuse now what could not be written after the run."""
    from unfringe.io.results.source_lists import require_listable
    from unfringe.methods.table import RECIPES
    from unfringe.model.array import ArrayData
    from unfringe.model.optical import OpticalData

    if data.observation.stokes != "I" and (settings.method or "sara").lower() not in RECIPES:
        raise UnfringeError(f"the method '{settings.method}' images Stokes I; leave out --stokes")
    for name in extras:
        if isinstance(data, ArrayData) or (name == "source_list" and isinstance(data, OpticalData)):
            raise UnfringeError(
                f"{data.observation.name}: {flag(name)} does not apply to these data; leave it out"
            )
    if "source_list" in extras:
        require_listable(data.observation, bool(settings.cube))


def _calibration_outputs(
    data: Any, products: "Products", files: list[Path], selection: Selection, settings: Settings
) -> dict[str, Any]:
    """What writes the calibrated data and the gain table. Refuses now what would fail later."""
    from unfringe.api.calibrating import CalibratedOutput, GainTableOutput
    from unfringe.io.radio.writer import SUFFIXES
    from unfringe.methods.table import RECIPES
    from unfringe.model.visibilities import Visibilities, VisibilityStream

    tuned = (settings.method or "sara").lower() in RECIPES and settings.solver != "paper"
    outputs: dict[str, Any] = {}
    for name, path in products.calibration.items():
        if not (isinstance(data, Visibilities | VisibilityStream) and tuned):
            raise UnfringeError(
                f"{data.observation.name}: only the tuned radio solver calibrates its data; leave "
                f"out {flag(name)}"
            )
        others = [*files, *(one for key, one in products.paths.items() if key != name)]
        inside = any(path.resolve().is_relative_to(other.resolve()) for other in others)
        if name == "gain_table":
            if inside:
                raise UnfringeError(f"{path}: give --gain-table a name of its own, such as OUT.G")
            outputs[name] = GainTableOutput(files, selection, path)
        elif inside or path.suffix.lower() not in SUFFIXES:
            raise UnfringeError(f"{path}: give --calibrated a name of its own, in .ms or .uvfits")
        else:
            outputs[name] = CalibratedOutput(files, selection, data, path)
        outputs[name].check()
    return outputs


def image(
    files: list[Path],
    /,
    *,
    output: Output = None,
    json: bool = False,
    overwrite: bool = False,
    strict: bool = False,
    report: Annotated[bool, Parameter(negative="--no-report")] = True,
    source_list: Annotated[bool, _MORE] = False,
    regions: Annotated[bool, _MORE] = False,
    calibrated: Annotated[Path | None, _MORE] = None,
    gain_table: Annotated[Path | None, _MORE] = None,
    workers: Annotated[int | None, _LONG] = None,
    scheduler: Annotated[str | None, _LONG] = None,
    resume: Annotated[bool, _LONG] = False,
    checkpoint_interval: Annotated[float, _LONG] = 60.0,
    settings: Annotated[Settings, Parameter(name="*", group="Imaging", negative=None)] = _AUTOMATIC,
    selection: Selecting = EVERYTHING,
) -> int:
    """Make an image from one data set. Only the files are needed.

    If a choice does not suit you, start with --size, --pixel, --target, --cube and --uncertainty.

    Args:
        files: Visibility tables, UVFITS, Measurement Sets, OIFITS, or an array file.
        output: The FITS file to write, by default NAME.image.fits here. The picture, the report,
            and any restored image or catalogue go beside it.
        json: Print the outcome as one JSON object.
        overwrite: Replace existing outputs.
        strict: Exit with status 3 unless the verdict is good. The files are still written.
        report: Draw the picture and the HTML report.
        source_list: Also write the radio model for WSClean and DP3, as NAME.sources.txt.
        regions: Also write the sources as DS9 regions, as NAME.reg.
        calibrated: Also write the radio data with gains and flags applied, as .ms or .uvfits.
            From one Measurement Set, a .ms is a whole copy of it.
        gain_table: Also write the gains of one Measurement Set as a table for CASA's applycal.
        workers: Start a local Dask cluster of this many processes.
        scheduler: Join the Dask cluster at this address.
        resume: Go on from the checkpoint of an interrupted run.
        checkpoint_interval: Seconds between checkpoints.
    """
    from unfringe.api import files as reading
    from unfringe.api import imaging
    from unfringe.io.results.checkpoint import CheckpointFile
    from unfringe.report.products import Products

    output = output or Path(f"{files[0].resolve().stem}.image.fits")
    if output.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise UnfringeError(f"{output}: the image is a FITS file; end its name in .fits")
    extras = {name: True for name, on in (("source_list", source_list), ("regions", regions)) if on}
    line = selection.rest_frequency or selection.continuum or selection.velocities
    if settings.cube is None and line:
        settings = replace(settings, cube=True)
    named = {"calibrated": calibrated, "gain_table": gain_table}
    asked = {name: path for name, path in named.items() if path}
    more = {name: _word(path) for name, path in asked.items()}
    command = repeat_command(files, output, given(settings) | given(selection) | extras | more)
    checkpoint = CheckpointFile(output.with_suffix(".checkpoint.npz"))
    if (saved := checkpoint.files()) and not (resume or overwrite):
        raise UnfringeError(
            f"{saved[0]}: an earlier run was interrupted; pass --resume to go on, or "
            "--overwrite to start afresh"
        )
    inputs = *Settings.images(), "mask", "single_dish"
    images = [Path(name) for option in inputs if (name := getattr(settings, option))]
    resumes = partial(_goes_on, command, bool(saved)) if resume else None
    products = Products(output, overwrite, report, extras, files + images, asked, resumes)
    products.check()
    data = reading.read(files, stream=True, **given(selection))
    _check_extras(data, extras, settings)
    outputs = _calibration_outputs(data, products, files, selection, settings) if asked else {}
    with graceful_stop() as stop:
        with progress_bar() as progress:
            result = imaging.image(
                data,
                progress=progress,
                stop=stop,
                workers=workers,
                scheduler=scheduler,
                checkpoint=checkpoint.path.absolute(),  # workers have folders of their own
                checkpoint_interval=checkpoint_interval,
                resume=resume,
                **given(settings),
            )
        interrupted, result = stop.is_set(), replace(result, command=command)
        written = _write(products, result, {} if interrupted else outputs)
    print_result(result, written, json)
    narrowed = selection.target or selection.spw or selection.wavelengths
    if "calibrated" in written and outputs["calibrated"].is_copy and narrowed:
        say(f"In {calibrated}, the fields and windows that were not selected are unchanged.", json)
    if interrupted and checkpoint.files():
        say("To go on, repeat the command with --resume.", error=True)
    if not interrupted:
        checkpoint.clear()
    return exit_status(result, strict, interrupted)
