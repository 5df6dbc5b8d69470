"""Writing radio data of any size, in the format that a suffix names."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike, atomically, reading
from unfringe.io.ms.tables import casacore_tables
from unfringe.io.ms.writer import write_ms
from unfringe.io.radio.row_writing import plan_windows
from unfringe.io.tables.reader import write_table
from unfringe.io.uvfits.writer import write_uvfits
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, merge_observations
from unfringe.model.visibilities import (
    CHUNK_SIZE,
    Change,
    Visibilities,
    VisibilityStream,
    as_stream,
    concatenate,
    in_memory,
    require_some,
    usable,
)

_TABLES = (".csv", ".tsv", ".vis", ".txt")
SUFFIXES = (*_TABLES, ".uvfits", ".uvf", ".fits", ".fit", ".fts", ".ms")
#: Seconds. Times that are closer than this differ by rounding alone.
_SAME_TIME = 0.01


def _pieces(stream: VisibilityStream, change: Change | None) -> Iterator[Visibilities]:
    """The changed chunks, with small ones joined: those of a row's windows come one by one."""
    held, size, total, seen = list[Visibilities](), 0, 0, stream.observation
    for chunk in stream.chunks:
        piece = chunk()
        piece = usable(change(piece)) if change and len(piece) else piece
        seen = merge_observations([seen, piece.observation])
        if len(piece):
            held.append(piece)
            size, total = size + len(piece), total + len(piece)
        if size >= CHUNK_SIZE // 2:
            yield concatenate(held)
            held, size = [], 0
    require_some(total, seen)
    if held:
        yield concatenate(held)


def write_visibilities(
    data: Visibilities | VisibilityStream,
    path: PathLike,
    overwrite: bool = False,
    change: Change | None = None,
) -> None:
    """Write a table, UVFITS or a Measurement Set, whole or not at all. A stream is never loaded.

    Times, stations and their names, spectral windows and the phase centre are kept. Rows with
    nothing usable are left out, and Stokes I alone is written as two equal hands.

    Args:
        change: Each chunk passes through this first. It may drop visibilities, or flag them with a
            NaN, but must keep the frequencies of the rest.
    """
    with atomically(path, overwrite) as scratch:
        write_scratch(data, scratch, change)


def holds_hands(path: Path) -> bool:
    """Whether the format that this name asks for has correlations, and not Stokes I alone."""
    return path.suffix.lower() not in _TABLES


def check_format(seen: Observation, path: Path) -> None:
    """Raise unless the format that this name asks for can hold these data."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise UnfringeError(
            f"{path}: the name does not say a format for this; end it in {', '.join(SUFFIXES)}"
        )
    if seen.pointings and suffix != ".ms":
        raise UnfringeError(f"{path}: a mosaic is written only as .ms; end the name in that")
    if seen.stokes != "I" and not holds_hands(path):
        raise UnfringeError(f"{path}: a table holds only Stokes I; end the name in .ms or .uvfits")
    if suffix == ".ms":
        with reading(path, "a Measurement Set"):
            casacore_tables()


def _with_integration(data: Visibilities | VisibilityStream) -> Observation:
    """If it is not known, it is the usual step in time: DP3 fills any gap with flagged rows."""
    if data.observation.integration:
        return data.observation
    time = (data.chunks[0]() if isinstance(data, VisibilityStream) else data).time
    steps = np.diff(np.unique([] if time is None else time)) * 86400
    steps = steps[steps > _SAME_TIME]
    return replace(data.observation, integration=float(np.median(steps)) if steps.size else None)


def write_scratch(data: Visibilities | VisibilityStream, path: Path, change: Change | None) -> None:
    """As `write_visibilities`, to a scratch path that the caller puts in place."""
    check_format(data.observation, path)
    seen, pointings = _with_integration(data), getattr(data, "pointings", ())
    suffix = path.suffix.lower()
    pieces: Iterable[Visibilities]
    if isinstance(data, VisibilityStream) and data.frequencies is not None:
        pieces, frequencies = _pieces(data, change), data.frequencies
    else:
        data = in_memory(data)
        pieces = [in_memory(change(data)) if change else data]
        frequencies = as_stream(data).frequencies  # type: ignore[assignment]
    if suffix in _TABLES:
        write_table(pieces, path)
    elif suffix == ".ms":
        fields = [(one.observation, _pieces(one, change)) for one in pointings]
        write_ms(
            [*fields] if fields else [(seen, pieces)], plan_windows(seen, frequencies), seen, path
        )
    else:
        write_uvfits(pieces, plan_windows(seen, frequencies), seen, path)
