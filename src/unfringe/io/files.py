"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import gzip
import os
import shutil
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfringe.model.errors import UnfringeError
from unfringe.model.resources import require_memory

PathLike = str | os.PathLike[str]
#: How much of a gzip stream, packed or unpacked, tells the size of the whole.
_ENOUGH_PACKED, _ENOUGH_UNPACKED = 2**23, 2**27
#: The most that a compressed file may unpack to.
LARGEST_UNPACKED = 2**30


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a parser raise into one message that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # sloppy headers are the rule
            yield
    except UnfringeError as error:
        if not str(error).startswith(str(path)):
            error.args = (f"{path}: {error}",)
        raise
    except FileNotFoundError:
        raise UnfringeError(f"{path}: no such file; check the name") from None
    except (PermissionError, IsADirectoryError) as error:
        raise UnfringeError(f"{path}: {error.strerror}; give a file that you can read") from None
    except MemoryError:
        raise UnfringeError(
            f"{path}: memory ran out while reading it; free some or select less data, or if the "
            "file is small, copy it again"
        ) from None
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise UnfringeError(
            f"{path}: cannot be read as {kind} ({cause}); it is damaged or truncated, so copy or "
            "export it again"
        ) from error


def is_compressed(path: PathLike) -> bool:
    """Whether the file is gzipped, whatever its name."""
    with Path(path).open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _unpacked_size(path: PathLike, estimate: float) -> float:
    """Gzip's trailer has the size modulo 2³², but only that of its last member, and if whole."""
    with Path(path).open("rb") as file:
        file.seek(-4, os.SEEK_END)
        stated = int.from_bytes(file.read(), "little")
    stated += 2**32 * max(round((estimate - stated) / 2**32), 0)
    return stated if 0.5 < stated / estimate < 2 else estimate


def _unpack(path: PathLike, most: int | None, cost: float) -> bytes:
    blocks, length, size = [], 0, Path(path).stat().st_size
    with Path(path).open("rb") as file, gzip.open(file) as packed:
        if most:
            return packed.read(most)
        while block := packed.read(2**24):
            blocks.append(block)
            length += len(block)
            whole = float(length)
            if file.tell() > _ENOUGH_PACKED or length > _ENOUGH_UNPACKED:
                whole = max(whole, _unpacked_size(path, length * size / file.tell()))
            if whole > LARGEST_UNPACKED:
                raise UnfringeError("it unpacks to over 1 GB; run gunzip on it first")
            require_memory(cost * whole, "unpacking it", "run gunzip on it first, or split it")
    return b"".join(blocks)


def read_bytes(path: PathLike, most: int | None = None, cost: float = 2.0) -> bytes:
    """The content of a file, unpacked if it is gzipped; only the first `most` bytes if given.

    Args:
        cost: Bytes of memory that the caller needs for each. Too large a file is refused early.
    """
    if not is_compressed(path):
        if most is None:
            require_memory(cost * Path(path).stat().st_size, "reading it", "split the file")
        with Path(path).open("rb") as file:
            return file.read(most)
    try:
        return _unpack(path, most, cost)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UnfringeError("the gzip stream is truncated or damaged; copy it again") from None


def require_same_file(found: object, stamp: object) -> None:
    """Raise if a chunk is about to be read from another file than the one that was opened."""
    if found != stamp:
        raise UnfringeError(
            "it is not the file that the run began with; leave it alone while it is imaged, and "
            "give every worker the same file at this path"
        )


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Raise now if `atomically` would refuse this path later."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise UnfringeError(f"{path}: it exists already; pass --overwrite, or choose another name")
    if path.is_dir() and not (path / "table.dat").exists():
        raise UnfringeError(f"{path}: it is a folder; give the name of a file")
    if not path.parent.is_dir():
        raise UnfringeError(f"{path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise UnfringeError(f"{path}: its folder is not writable; choose another")


def require_space(folder: Path, needed: float) -> None:
    """casacore ends the whole process on a full disk, so that has to be seen coming."""
    if shutil.disk_usage(folder).free < 1.2 * needed + 2e7:
        raise UnfringeError(
            f"{folder}: the disk lacks the {(1.2 * needed + 2e7) / 1e9:.2g} GB that are "
            "needed; free some space"
        )


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Force a file onto the disk, which is where some file systems first say that they are full."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


@contextmanager
def atomically(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place only if the block ends well."""
    path = Path(path)
    check_writable(path, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    old = scratch.with_suffix(".old")
    try:
        yield scratch
        flush(scratch)
        if path.exists() and (path.is_dir() or scratch.is_dir()):  # cannot be replaced in one step
            path.rename(old)
        scratch.replace(path)
        _remove(old)
    except OSError as error:
        raise UnfringeError(
            f"{path}: could not be written ({error.strerror or error}); free some space or choose "
            "another folder. Earlier files are untouched"
        ) from error
    finally:
        _remove(scratch)


def make_folder(path: Path) -> Path:
    """Create a folder for outputs, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UnfringeError(
            f"{path}: cannot be made a folder ({error.strerror}); choose another with -o"
        ) from None
    return path
