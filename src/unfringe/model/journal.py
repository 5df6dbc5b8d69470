"""What a run has done so far, stage by stage: the content of a checkpoint."""

from collections import Counter
from typing import Protocol

from unfringe.model.types import State


def part_of(state: State, prefix: str) -> State:
    """The arrays whose names begin with this prefix, without it."""
    return {k.removeprefix(prefix): one for k, one in state.items() if k.startswith(prefix)}


class Checkpoint(Protocol):
    """Keeps the stages of a long solve."""

    def load(self, fingerprint: str) -> dict[str, State]:
        """The saved stages, if the run is to be resumed. Raises if they are of another problem."""

    def outline(self) -> tuple[int, int] | None:
        """Its format and the longest side of its image (or 0), if the run is to be resumed."""

    def due(self) -> bool:
        """Whether it is time to save again."""

    def save(self, fingerprint: str, stages: dict[str, State]) -> None:
        """Replace the saved stages, atomically."""

    def part(self, index: int) -> "Checkpoint":
        """The checkpoint of one channel of a cube."""

    def remove(self) -> None:
        """Delete it, but not its parts."""


class Journal:
    """The state of every stage that has begun. A resumed method goes through its stages again,
    and each takes up its saved state, so one that had finished costs nothing.

    Args:
        fingerprint: Tells these data and settings from any others.
    """

    def __init__(self, checkpoint: Checkpoint, fingerprint: str) -> None:
        self.checkpoint, self.fingerprint = checkpoint, fingerprint
        self.stages = checkpoint.load(fingerprint)
        self._begun: Counter[str] = Counter()

    def begin(self, stage: str) -> str:
        """The key in `stages` of the next stage of this name."""
        self._begun[stage] += 1
        return f"{stage} {self._begun[stage]}"

    def save(self) -> None:
        """Write the checkpoint."""
        self.checkpoint.save(self.fingerprint, self.stages)
