"""Changing the columns of a casacore table so that a kill at any moment leaves the old or the new.

casacore deletes a column's files before it rewrites table.dat, the list of columns, and rewrites
that in place. So the change is made in a twin of the table, whose storage files are hard links.
The twin's new files move in unseen, and one rename of table.dat then makes the change.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from unfringe.io.files import flush, require_space
from unfringe.io.ms.tables import open_table
from unfringe.model.errors import UnfringeError

TWIN = ".unfringe.partial"


def _managers(folder: Path) -> set[int]:
    with open_table(folder) as table:
        return {manager["SEQNR"] for manager in table.getdminfo().values()}


def _storage(folder: Path) -> dict[Path, int]:
    """Each storage file, with the number of its manager. A number is never used twice."""
    found = ((file, re.match(r"table\.f(\d+)", file.name)) for file in folder.iterdir())
    return {file: int(match[1]) for file, match in found if match}


def _sweep(folder: Path) -> None:
    """Remove what is no part of the table: the files of a dropped column, or of a killed run."""
    shutil.rmtree(folder / TWIN, ignore_errors=True)
    in_use = _managers(folder)
    for file, manager in _storage(folder).items():
        if manager not in in_use:
            file.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the bytes of table.lock that casacore locks to write and to say that it is in use."""
    import fcntl

    with (folder / "table.lock").open("ab") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 2)
        except (BlockingIOError, PermissionError):
            raise UnfringeError("another program has it open; close it there first") from None
        except OSError:  # a file system with no locks
            pass
        yield


def _open_here(folder: Path) -> bool:
    files = psutil.Process().open_files()
    return any(Path(file.path).parent == folder.resolve() for file in files)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """The table to change in place of `folder`; if the block ends well, it becomes `folder`.

    The block may add and drop whole storage managers, but must not write through an old one.
    A table that is packed in one file (a MultiFile) has no such twin, and is changed directly.
    """
    if not os.access(folder, os.W_OK):
        raise UnfringeError("it is read-only; predict into a copy, or name a new file with -o")
    if _open_here(folder):  # closing it later would put the old table.dat back
        raise UnfringeError("this program still has it open; close that table first")
    if any(folder.glob("table.mf*")):
        yield folder
        return
    twin, old = folder / TWIN, _managers(folder)
    # Read before locking, as closing a file gives up the process's locks on it.
    state = {"table.lock": b"", "table.info": b""}
    for name in state:
        with suppress(FileNotFoundError):
            state[name] = (folder / name).read_bytes()
    with _locked(folder):
        shutil.rmtree(twin, ignore_errors=True)
        require_space(folder, 0)
        twin.mkdir()
        try:
            shutil.copy(folder / "table.dat", twin)
            for name, content in state.items():
                (twin / name).write_bytes(content)
            for file in (file for file, manager in _storage(folder).items() if manager in old):
                try:
                    os.link(file.resolve(), twin / file.name)
                except OSError:  # a file system with no hard links
                    shutil.copy(file, twin)
            yield twin
            new = [file for file, manager in _storage(twin).items() if manager not in old]
            for file in (*new, twin / "table.dat", twin / "table.lock"):
                flush(file)
                file.replace(folder / file.name)
        finally:
            _sweep(folder)
