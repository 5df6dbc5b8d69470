"""The set of files that one run leaves: all of them are written, or none is."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from unfringe.io.files import atomically, flush
from unfringe.io.results import write_catalogue, write_result
from unfringe.model.result import Result

_SUFFIXES = {"picture": ".png", "report": ".html", "catalogue": ".ecsv", "spectra": ".spectra.png"}


def product_paths(image: Path) -> dict[str, Path]:
    """Every file that a run with this FITS output may write."""
    return {"image": image} | {
        name: image.with_suffix(suffix) for name, suffix in _SUFFIXES.items()
    }


def _drawings(result: Result) -> dict[str, bytes]:
    from unfringe.report.page import render
    from unfringe.report.pictures import figure_bytes, picture, stretch
    from unfringe.report.plots import spectra_figure

    made = {"picture": figure_bytes(picture(result, stretch("root", result.plane))[0])}
    made["report"] = render(result).encode("utf-8", "replace")
    return made | ({"spectra": figure_bytes(figure)} if (figure := spectra_figure(result)) else {})


def write_products(
    result: Result, image: Path, overwrite: bool, report: bool = True
) -> dict[str, Path]:
    """Write the FITS file and what goes with it; returns their paths by name."""
    paths, written = product_paths(image), {}
    with ExitStack() as stack:

        def write(name: str, writer: Callable[[Path], object]) -> None:
            written[name] = paths[name]
            scratch = stack.enter_context(atomically(paths[name], overwrite))
            writer(scratch)
            flush(scratch)  # before the first of them takes its place

        write("image", partial(write_result, result))
        if result.catalogue is not None:
            write("catalogue", partial(write_catalogue, result))
        for name, content in _drawings(result).items() if report else ():
            write(name, partial(Path.write_bytes, data=content))
    return written
