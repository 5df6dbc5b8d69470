"""The planes of a cube in the making: a folder with one raw file of float32 for each kind."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from unfringe.io.files import flush, remove, require_space, writing
from unfringe.io.results.checkpoint import CheckpointFile
from unfringe.model.types import Array

#: A cube of up to this many bytes is not worth mapping, and is read into memory.
_SMALL = 2**23


def _made(path: str, flags: int) -> int:
    """Open a file that several processes fill, without emptying it."""
    return os.open(path, flags | os.O_CREAT, 0o666)


@dataclass(frozen=True)
class PlaneFolder:
    """A `PlaneStore`.

    Attributes:
        checkpoint: That of the run, if the folder is a part of it.
        key: The name of an empty file, which a process must see there before it writes.
    """

    folder: Path
    checkpoint: CheckpointFile | None
    count: int = 0
    key: str = ""

    def record(self, name: str) -> CheckpointFile | None:
        return self.checkpoint and CheckpointFile(self.folder / f"{name}.npz", True)

    def opened(self, count: int, size: int) -> "PlaneFolder":
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            for old in self.folder.glob("*.key"):
                old.unlink()
            if not any(self.folder.glob("*.f4")):
                require_space(self.folder, size)
            (self.folder / (key := f"{uuid.uuid4()}.key")).touch()
        return replace(self, count=count, key=key)

    @property
    def reachable(self) -> bool:
        return (self.folder / self.key).is_file()

    def put(self, place: int, planes: Mapping[str, Array]) -> None:
        for name, array in planes.items():
            with (
                writing(self.folder),
                open(self.folder / f"{name}.f4", "r+b", opener=_made) as file,
            ):
                for index, plane in enumerate(array.reshape(-1, *array.shape[-2:])):
                    file.seek(4 * plane.size * (index * self.count + place))
                    file.write(np.ascontiguousarray(plane, "<f4").data)

    def flush(self) -> None:
        with writing(self.folder):
            for path in self.folder.glob("*.f4"):
                flush(path)

    def cube(self, name: str, shape: tuple[int, ...]) -> Array:
        path, shape = self.folder / f"{name}.f4", (*shape[:-2], self.count, *shape[-2:])
        with writing(self.folder):
            if path.stat().st_size < (size := 4 * prod(shape)):
                os.truncate(path, size)
            if size <= _SMALL:
                return np.fromfile(path, "<f4").reshape(shape)
            # A change to the planes of a checkpoint would come back with --resume.
            return np.asarray(np.memmap(path, "<f4", "r" if self.checkpoint else "r+", shape=shape))


@contextmanager
def plane_folder(checkpoint: CheckpointFile | None) -> Iterator[PlaneFolder]:
    """Beside the checkpoint; or a temporary one, whose files last as long as they are mapped."""
    if not checkpoint:
        with tempfile.TemporaryDirectory(prefix="unfringe-", ignore_cleanup_errors=True) as folder:
            yield PlaneFolder(Path(folder), None)
        return
    if not checkpoint.resume:
        remove(checkpoint.planes)
    try:
        yield PlaneFolder(checkpoint.planes, checkpoint)
    finally:
        if not any(checkpoint.planes.glob("*.f4")):  # it would pass for an interrupted run
            remove(checkpoint.planes)
