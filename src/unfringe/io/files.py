"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import errno
import gzip
import hashlib
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from unfringe.model.errors import UnfringeError
from unfringe.model.resources import require_memory

PathLike = str | os.PathLike[str]
#: How much of a gzip stream, packed or unpacked, tells the size of the whole.
_ENOUGH_PACKED, _ENOUGH_UNPACKED = 2**23, 2**27
#: The most that a compressed file may unpack to.
LARGEST_UNPACKED = 2**30
#: A file of up to this many bytes is signed by its content, and a larger one by its date.
_LARGEST_HASHED = 2**26
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _lack_of_room(error: Exception) -> str | None:
    """The system's words for a full disk, which casacore passes on only as text."""
    return next((text for text in map(os.strerror, _NO_ROOM) if text in str(error)), None)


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
        if full := _lack_of_room(error):
            raise UnfringeError(
                f"{path}: the disk is full ({full}); free some space. Nothing was changed"
            ) from error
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


def protect_inputs(outputs: Iterable[Path], inputs: Collection[Path]) -> None:
    """Raise if writing an output would replace an input, which not even --overwrite allows."""
    for output in filter(Path.exists, outputs):
        for path in filter(Path.exists, inputs):
            if output.samefile(path) or path.resolve().is_relative_to(output.resolve()):
                raise UnfringeError(
                    f"{output}: it is an input of this run; choose another output name"
                )


def _files_in(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def size_of(path: Path) -> int:
    """Of a file, or of all the files in a folder, in bytes."""
    return sum(file.stat().st_size for file in _files_in(path))


def signature(path: Path) -> str:
    """Text that changes with the content of a file or a table, but not with its name."""
    digest = hashlib.sha256()
    for file in _files_in(path):
        if file.name != "table.lock":  # which changes whenever a table is opened
            facts = file.stat()
            small = facts.st_size <= _LARGEST_HASHED
            digest.update(file.read_bytes() if small else b"%d" % facts.st_mtime_ns)
    return digest.hexdigest()[:32]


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


def _reserve(folder: Path, size: int) -> None:
    """Try the space, as free bytes say nothing of a quota or of a limit on a file's size."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def require_space(folder: Path, needed: float, written: float = 0.0) -> None:
    """Raise OSError unless `needed` more bytes fit in a file that already has `written`.

    casacore ends the whole process on a full disk, so that has to be seen coming.
    """
    size = int(1.2 * needed + 2e7)
    if shutil.disk_usage(folder).free < size:
        cause = f"{os.strerror(errno.ENOSPC)} for the {size / 1e6:,.0f} MB that are needed"
        raise OSError(errno.ENOSPC, cause)
    with suppress(ImportError):
        import resource

        if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < size + written:
            raise OSError(errno.EFBIG, f"{os.strerror(errno.EFBIG)} under 'ulimit -f'")
    try:
        _reserve(folder, size)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Force a file onto the disk, which is where some file systems first say that they are full."""
    for one in _files_in(path):
        with one.open("rb+") as file:
            os.fsync(file.fileno())


def _hidden(path: Path) -> str:
    """How the names of the scratch files of this output begin."""
    name = os.fsencode(path.name)
    return f".{path.name if len(name) < 200 else zlib.crc32(name)}."


def _clear_away(path: Path) -> None:
    """Remove the scratch files of this output that are ours, or that a killed run has left."""
    pattern = re.compile(re.escape(_hidden(path)) + r"(\d{1,9})\.(partial|old)(\.[^.]*)?")
    with suppress(OSError):
        for left in list(path.parent.iterdir()):
            found = pattern.fullmatch(left.name)
            if found and (int(found[1]) == os.getpid() or not psutil.pid_exists(int(found[1]))):
                if found[2] == "old" and not path.exists():  # it was stopped between two renames
                    left.rename(path)
                remove(left)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn what the system says against a write into one message that names the file."""
    try:
        yield
    except OSError as error:
        raise UnfringeError(
            f"{path}: could not be written ({error.strerror or error}); free some space or choose "
            "another folder. Earlier files are untouched"
        ) from error


@contextmanager
def atomically(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place only if the block ends well."""
    path = Path(path)
    _clear_away(path)
    check_writable(path, overwrite)
    scratch, old = (
        path.with_name(f"{_hidden(path)}{os.getpid()}.{role}{path.suffix}")
        for role in ("partial", "old")
    )
    try:
        with writing(path):
            yield scratch
            flush(scratch)
            check_writable(path, overwrite)  # another program may have made it since
            if path.exists() and (path.is_dir() or scratch.is_dir()):  # no one step replaces it
                path.rename(old)
            scratch.replace(path)
    except UnfringeError as error:
        error.args = (str(error).replace(str(scratch), str(path)),)
        raise
    finally:
        _clear_away(path)


def make_folder(path: Path) -> Path:
    """Create a folder for outputs, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UnfringeError(
            f"{path}: cannot be made a folder ({error.strerror}); choose another with -o"
        ) from None
    return path
