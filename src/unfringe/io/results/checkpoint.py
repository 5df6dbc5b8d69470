"""The state of a long solve on disk: an NPZ file with a version and a fingerprint."""

import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, atomically, reading, remove
from unfringe.io.npz import npz_shapes, read_npz
from unfringe.model.errors import UnfringeError
from unfringe.model.types import State

#: An array's name is its stage, a slash, and its name within that stage.
VERSION = 3
#: What version 2 called the parts of a radio solver's state, after "mended_" and any "built_".
_RENAMED = {
    "gains": "gains.gains",
    "outside": "peeled.0",
    "rejecting": "flagging",
    "nodes": "record.nodes",
    "errors": "record.errors",
}


def _from_version_1(arrays: State) -> State:
    """Version 1 held one stage, the radio solver's ADMM, and its numbers as one JSON list."""
    old, misfit, threshold = json.loads(str(arrays.pop("numbers")))
    if "split0_points" in arrays:  # the cost of a lit pixel was kept apart from its weight
        arrays["split0_weights"] = 3.2 * arrays["split0_weights"]
    numbers = {
        name: old[name] for name in ("round", "round_began", "strength", "settled", "history")
    }
    finished = "descent" not in arrays
    numbers |= {
        "misfit": misfit,
        "threshold": threshold,
        "step": old["heat"],
        "iterations": len(old["history"]),
        "began": old["round_began"],
        "mended_variance": old["variance"],
        "mended_direct": old["direct"],
        "anchored": [*old["anchored"], 0.0],
        "finished": finished,
        "last": finished,
    }
    numbers |= {
        "excess": 1.0,
        "least": np.inf,
        "travelled": 0.0,
        "drift": 1e30,
        "examined": 0.0,
        "best": [0, np.inf],
    }
    arrays |= {name: np.array(value) for name, value in numbers.items()}
    return {f"imaging 1/{name}": array for name, array in arrays.items()}


def _from_version_2(arrays: State) -> State:
    """Version 2 had one kind of gain and one field."""

    def renamed(found: re.Match) -> str:
        return f"/state_{found[1] or ''}{_RENAMED.get(found[2], found[2])}"

    return {re.sub(r"/mended_(built_)?(.*)", renamed, path): one for path, one in arrays.items()}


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
            for migrate in (_from_version_1, _from_version_2)[int(version) - 1 :]:
                arrays = migrate(arrays)
            for path, array in arrays.items():
                stage, name = path.split("/", 1)
                stages.setdefault(stage, {})[name] = array
        return stages

    def outline(self) -> tuple[int, int] | None:
        """Its format and the longest side of its image (or 0), if the run is to be resumed."""
        if not (self.resume and self.path.exists()):
            return None
        with reading(self.path, "a checkpoint"):
            images = [shape for k, shape in npz_shapes(self.path).items() if k.endswith("/x")]
            version = read_npz(self.path, ("version",))["version"]
            return int(version), max((side for shape in images for side in shape), default=0)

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

    def remove(self) -> None:
        """Delete the file."""
        self.path.unlink(missing_ok=True)

    @property
    def planes(self) -> Path:
        """The folder for the finished channels of a cube."""
        return self.path.with_suffix(".planes")

    def files(self) -> list[Path]:
        """All that exists of this checkpoint and its parts."""
        pattern = re.compile(re.escape(self.path.stem) + r"\.\d+\.npz")
        parts = [one for one in self.path.parent.glob("*.npz") if pattern.fullmatch(one.name)]
        return [path for path in (self.path, self.planes, *parts) if path.exists()]

    def clear(self) -> None:
        """Delete all of that."""
        for path in self.files():
            remove(path)
