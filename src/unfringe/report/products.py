"""The set of files that one run leaves: all of them are written, or none is."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from unfringe.io.files import atomically, flush
from unfringe.io.restored import has_restored, write_restored
from unfringe.io.results import write_catalogue, write_result
from unfringe.io.source_lists import write_regions, write_source_list
from unfringe.model.result import Result

_ALWAYS = {"catalogue": ".ecsv", "restored": ".restored.fits"}
_DRAWN = {"picture": ".png", "report": ".html", "spectra": ".spectra.png"}
_ON_REQUEST = {
    "source_list": (".sources.txt", write_source_list),
    "regions": (".reg", write_regions),
}


def product_paths(
    image: Path, report: bool = True, extras: Collection[str] = ()
) -> dict[str, Path]:
    """Every file that a run with this FITS output may write.

    Args:
        extras: Any of "source_list" and "regions".
    """
    suffixes = _ALWAYS | (_DRAWN if report else {}) | {one: _ON_REQUEST[one][0] for one in extras}
    return {"image": image} | {name: image.with_suffix(end) for name, end in suffixes.items()}


def _drawings(result: Result) -> dict[str, bytes]:
    from unfringe.report.page import overview_of, render
    from unfringe.report.pictures import figure_bytes
    from unfringe.report.plots import spectra_figure

    made = {"picture": overview_of(result)}
    made["report"] = render(result, made["picture"]).encode("utf-8", "replace")
    return made | (
        {"spectra": figure_bytes(figure)} if (figure := spectra_figure(result.intensity)) else {}
    )


def write_products(
    result: Result, image: Path, overwrite: bool, report: bool = True, extras: Collection[str] = ()
) -> dict[str, Path]:
    """Write the FITS file and what goes with it; returns their paths by name."""
    paths, written = product_paths(image, report, extras), {}
    with ExitStack() as stack:

        def write(name: str, writer: Callable[[Path], object]) -> None:
            written[name] = paths[name]
            scratch = stack.enter_context(atomically(paths[name], overwrite))
            writer(scratch)
            flush(scratch)  # before the first of them takes its place

        write("image", partial(write_result, result))
        if has_restored(result):
            write("restored", partial(write_restored, result))
        for name in extras:
            write(name, partial(_ON_REQUEST[name][1], result))
        if result.catalogue is not None:
            write("catalogue", partial(write_catalogue, result))
        for name, content in _drawings(result).items() if report else ():
            write(name, partial(Path.write_bytes, data=content))
    return written
