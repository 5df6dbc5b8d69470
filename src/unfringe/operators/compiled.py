"""Compiling and threading the few loops that NumPy cannot fuse."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba

from unfringe.model.types import Array

Item = TypeVar("Item")
Out = TypeVar("Out")

# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the result on disk if any folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**_OPTIONS)(function)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each size and process: a forked child inherits no threads."""
    return ThreadPoolExecutor(threads)


def in_threads(function: Callable[[Item], Out], items: Sequence[Item]) -> list[Out]:
    """Call `function` on every item at once. The caller's thread takes the first."""
    if len(items) == 1:
        return [function(items[0])]
    pool = _pool(len(items) - 1, os.getpid())
    others = [pool.submit(function, item) for item in items[1:]]
    return [function(items[0]), *(other.result() for other in others)]


def parts_of(array: Array, threads: int) -> list[slice]:
    """Equal parts of its first axis, one for each thread. Small parts are not worth a thread."""
    step = -(-len(array) // max(min(threads, array.size // 100_000), 1))
    return [slice(start, start + step) for start in range(0, len(array), step)]


def on_parts(
    function: Callable[..., Any], arrays: Sequence[Array], numbers: Sequence[Any], threads: int
) -> list[Any]:
    """Call function(*parts, *numbers) on equal parts of contiguous arrays, one for each thread."""
    flat = [array.reshape(-1) for array in arrays]
    return in_threads(
        lambda part: function(*(a[part] for a in flat), *numbers), parts_of(flat[0], threads)
    )


@kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(left.size):
        total += float(left[i]) * float(right[i])
    return total


def dot(left: Array, right: Array) -> float:
    """Inner product of two real arrays, summed in float64 whatever their type."""
    return _dot(left.ravel(), right.ravel())
