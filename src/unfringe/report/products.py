"""The set of files that one run leaves: all of them are written, or none is."""

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from unfringe.io.files import atomically, check_writable, flush, protect_inputs, signature
from unfringe.io.results.fits import read_record, write_catalogue, write_result
from unfringe.io.results.restored import (
    FURTHER_IMAGES,
    further_images,
    has_restored,
    write_further,
    write_restored,
)
from unfringe.io.results.source_lists import write_regions, write_source_list
from unfringe.model.errors import UnfringeError
from unfringe.model.option import flag
from unfringe.model.result import Result

_ALWAYS = {"catalogue": ".ecsv", "restored": ".restored.fits"}
_ALWAYS |= {name: f".{name}.fits" for name in FURTHER_IMAGES}
_DRAWN = {"picture": ".png", "report": ".html", "spectra": ".spectra.png"}
_ON_REQUEST = {
    "source_list": (".sources.txt", write_source_list),
    "regions": (".reg", write_regions),
}
#: What stands near the start of a catalogue or an image of ours.
_MARKS = {"catalogue": b"unfringe_catalogue", "restored": b"ORIGIN  = 'unfringe"}
_MARKS |= {name: f"UFIMAGE = '{name:<8}'".encode() for name in FURTHER_IMAGES}

Writer = Callable[[Path], object]


def product_paths(
    image: Path, report: bool = True, extras: Collection[str] = ()
) -> dict[str, Path]:
    """Every file that a run with this FITS output may write.

    Args:
        extras: Any of "source_list" and "regions".
    """
    suffixes = _ALWAYS | (_DRAWN if report else {}) | {one: _ON_REQUEST[one][0] for one in extras}
    return {"image": image} | {name: image.with_suffix(end) for name, end in suffixes.items()}


def _marked(name: str, path: Path) -> bool:
    with suppress(OSError, KeyError), path.open("rb") as file:
        return _MARKS[name] in file.read(2**16)
    return False


def _signed(path: Path, signatures: Collection[str]) -> bool:
    with suppress(OSError):
        return signature(path) in signatures
    return False


def _drawings(result: Result) -> dict[str, bytes]:
    from unfringe.report.page import overview_of, render
    from unfringe.report.pictures import figure_bytes
    from unfringe.report.plots import spectra_figure

    made = {"picture": overview_of(result)}
    made["report"] = render(result, made["picture"]).encode("utf-8", "replace")
    return made | (
        {"spectra": figure_bytes(figure)} if (figure := spectra_figure(result.intensity)) else {}
    )


@dataclass(frozen=True)
class Products:
    """The outputs of one run. The image records the signatures of the others.

    Attributes:
        extras: Any of "source_list" and "regions".
        inputs: Files that are neither replaced nor removed.
        calibration: Where the "calibrated" data and the "gain_table" go, if they are wanted.
        resumes: Says, from the record in an earlier image, whether this run goes on from that one.
            If so it may replace the files that that run wrote, as long as they are unchanged.
    """

    image: Path
    overwrite: bool
    report: bool = True
    extras: Collection[str] = ()
    inputs: Collection[Path] = ()
    calibration: Mapping[str, Path] = field(default_factory=dict)
    resumes: Callable[[Mapping], bool] | None = None

    @property
    def paths(self) -> dict[str, Path]:
        """Every file that the run may write."""
        return product_paths(self.image, self.report, self.extras) | dict(self.calibration)

    def _earlier(self) -> tuple[Mapping, set[Path]]:
        """The record in the image that is there now, and the files known to be of its run."""
        try:
            record = read_record(self.image)
        except UnfringeError:
            return {}, set()
        if (signatures := record.get("companions")) is None:  # a release that recorded none
            asked = [name for name in _ON_REQUEST if flag(name) in record["command"].split()]
            paths = product_paths(self.image, bool(record["command"]), asked)
            known = (p for name, p in paths.items() if name not in _MARKS or _marked(name, p))
            return record, set(known)
        beside = (product_paths(self.image, True, _ON_REQUEST) | self.paths).values()
        others = (path for path in beside if path != self.image and path.exists())
        return record, {self.image, *(path for path in others if _signed(path, signatures))}

    def _replaceable(self, record: Mapping, earlier: set[Path]) -> set[Path]:
        if self.overwrite:
            return set(self.paths.values())
        return earlier if record and self.resumes and self.resumes(record) else set()

    def check(self) -> None:
        """Raise now if `write` would refuse."""
        protect_inputs(self.paths.values(), self.inputs)
        replaceable = self._replaceable(*self._earlier())
        for path in self.paths.values():
            check_writable(path, path in replaceable)

    def _writers(self, result: Result) -> dict[str, Writer]:
        writers: dict[str, Writer] = {}
        if has_restored(result):
            writers["restored"] = partial(write_restored, result)
        writers |= {name: partial(write_further, result, name) for name in further_images(result)}
        writers |= {name: partial(_ON_REQUEST[name][1], result) for name in self.extras}
        if result.catalogue is not None:
            writers["catalogue"] = partial(write_catalogue, result)
        for name, content in _drawings(result).items() if self.report else ():
            writers[name] = partial(Path.write_bytes, data=content)
        return writers

    def _remove_stale(self, earlier: set[Path], written: Collection[str]) -> None:
        """An earlier run's files would pass for those of the new image. The user's own stay."""
        for name, path in product_paths(self.image, True, _ON_REQUEST).items():
            if name not in written and (path in earlier or _marked(name, path)):
                with suppress(UnfringeError):
                    protect_inputs([path], self.inputs)
                    path.unlink(missing_ok=True)

    def write(
        self, result: Result, calibration: Mapping[str, Writer] | None = None
    ) -> dict[str, Path]:
        """Write the image and what goes with it; returns their paths by name.

        Args:
            calibration: Each writes one of those outputs to the path that it is given.
        """
        paths, (record, earlier) = self.paths, self._earlier()
        replaceable = self._replaceable(record, earlier)
        writers = dict(calibration or {}) | self._writers(result)
        kept = [] if calibration else [one for one in self.calibration.values() if one in earlier]
        with ExitStack() as stack:

            def write(name: str, writer: Writer) -> Path:
                scratch = stack.enter_context(atomically(paths[name], paths[name] in replaceable))
                writer(scratch)
                flush(scratch)  # before the first of them takes its place
                return scratch

            companions = [*kept, *(write(name, writer) for name, writer in writers.items())]
            signatures = [signature(path) for path in companions]
            write("image", partial(write_result, result, companions=signatures))
        written = {name: paths[name] for name in ("image", *writers)}
        self._remove_stale(earlier, written)
        return written
