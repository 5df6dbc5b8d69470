"""Cubes that stay on disk: where their planes go as they finish, and how to go through them."""

import mmap
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from unfringe.model.journal import Checkpoint
from unfringe.model.types import Array


class PlaneStore(Protocol):
    """Keeps the planes of several cubes, by name. It can be sent to a worker."""

    def record(self, name: str) -> Checkpoint | None:
        """A checkpoint that lasts as long as the planes; None if the run keeps none."""

    def opened(self, count: int, size: int) -> "PlaneStore":
        """For so many channels, of this many bytes in all. No earlier one is then `reachable`."""

    @property
    def reachable(self) -> bool:
        """Whether this process may write to it. A worker on another machine may not see it."""

    def put(self, place: int, planes: Mapping[str, Array]) -> None:
        """Write those of one channel, in single precision. They may have leading axes."""

    def flush(self) -> None:
        """Force them onto the disk."""

    def cube(self, name: str, shape: tuple[int, ...]) -> Array:
        """All the planes of this name and shape, with the channels on the third axis from last."""


def release(array: Array) -> None:
    """If it maps a file, hand back the pages that have been read. They return when touched."""
    base, shared = array, False
    while isinstance(base, np.ndarray):
        shared, base = getattr(base, "mode", None) in ("r", "r+"), base.base  # type: ignore[assignment]
    if shared and isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        base.madvise(mmap.MADV_DONTNEED)


def planes_of(array: Array) -> Iterator[Array]:
    """Its last two axes, in order. No more than one plane of a mapped file is ever in memory."""
    for index in np.ndindex(array.shape[:-2]):
        yield array[index]
        release(array)
