"""The state of a long solve on disk: an NPZ file with a version and a fingerprint."""

import re
import time
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike, atomically, reading
from unfringe.io.npz import read_npz
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

VERSION = 1


class CheckpointFile:
    """Saves every `interval` seconds, or so that saving takes at most a tenth of the time."""

    def __init__(self, path: PathLike, resume: bool = False, interval: float = 60.0) -> None:
        self.path, self.resume, self.interval = Path(path), resume, interval
        self._next = time.monotonic() + interval

    def load(self, fingerprint: str) -> dict[str, Array] | None:
        """The saved state. A run that was killed before its first save starts afresh."""
        if not (self.resume and self.path.exists()):
            return None
        with reading(self.path, "a checkpoint"):
            state = read_npz(self.path)
            if state["version"] > VERSION:
                raise UnfringeError("it is from a newer unfringe; upgrade, or delete it")
            if str(state["fingerprint"]) != fingerprint:
                raise UnfringeError(
                    "it was made from other data or settings; repeat the original command, or "
                    "delete it to start afresh"
                )
        return state

    def due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() >= self._next

    def save(self, fingerprint: str, state: dict[str, Array]) -> None:
        """Replace the file, atomically."""
        began = time.monotonic()
        with atomically(self.path, overwrite=True) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, version=VERSION, fingerprint=fingerprint, **state)
        now = time.monotonic()
        self._next = now + max(self.interval, 10 * (now - began))

    def part(self, index: int) -> "CheckpointFile":
        """The checkpoint of one channel of a cube, in a file beside this one."""
        return CheckpointFile(self.path.with_suffix(f".{index}.npz"), self.resume, self.interval)

    def files(self) -> list[Path]:
        """The files that exist of this checkpoint and its parts."""
        pattern = re.compile(re.escape(self.path.stem) + r"\.\d+\.npz")
        beside = self.path.parent.glob("*.npz")
        return [
            path
            for path in {self.path, *beside}
            if path.exists() and (path == self.path or pattern.fullmatch(path.name))
        ]
