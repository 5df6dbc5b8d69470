"""The state of a long solve on disk: an NPZ file with a version and a fingerprint."""

import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, atomically, reading
from unfringe.io.npz import read_npz
from unfringe.model.errors import UnfringeError
from unfringe.model.types import State

#: An array's name is its stage, a slash, and its name within that stage.
VERSION = 2
_NUMBERS_OF_VERSION_1 = {
    name: name
    for name in (
        "variance", "anchored", "strength", "heat", "round", "round_began", "travelled", "drift",
        "direct", "settled", "history",
    )
}  # fmt: skip


def _from_version_1(arrays: State) -> State:
    """Version 1 held one stage, the radio solver's ADMM, and its numbers as one JSON list."""
    course, misfit, threshold = json.loads(str(arrays.pop("numbers")))
    arrays |= {name: np.array(course[old]) for old, name in _NUMBERS_OF_VERSION_1.items()}
    arrays |= {"misfit": np.array(misfit), "threshold": np.array(threshold)}
    arrays["finished"] = np.array("descent" not in arrays)
    return {f"imaging 1/{name}": array for name, array in arrays.items()}


class CheckpointFile:
    """Saves every `interval` seconds, or so that saving takes at most a tenth of the time."""

    def __init__(self, path: PathLike, resume: bool = False, interval: float = 60.0) -> None:
        self.path, self.resume, self.interval = Path(path), resume, interval
        self._next = time.monotonic() + interval

    def load(self, fingerprint: str) -> dict[str, State]:
        """The saved stages. A run that was killed before its first save starts afresh."""
        if not (self.resume and self.path.exists()):
            return {}
        with reading(self.path, "a checkpoint"):
            arrays = read_npz(self.path)
            if (version := arrays.pop("version")) > VERSION:
                raise UnfringeError("it is from a newer unfringe; upgrade, or delete it")
            if str(arrays.pop("fingerprint")) != fingerprint:
                raise UnfringeError(
                    "it was made from other data or settings; repeat the original command, or "
                    "delete it to start afresh"
                )
            stages: dict[str, State] = {}
            for path, array in (_from_version_1(arrays) if version == 1 else arrays).items():
                stage, name = path.split("/", 1)
                stages.setdefault(stage, {})[name] = array
        return stages

    def due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() >= self._next

    def save(self, fingerprint: str, stages: dict[str, State]) -> None:
        """Replace the file, atomically."""
        began = time.monotonic()
        arrays: dict[str, Any] = {
            f"{stage}/{name}": one for stage, state in stages.items() for name, one in state.items()
        }
        with atomically(self.path, overwrite=True) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, version=VERSION, fingerprint=fingerprint, **arrays)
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
