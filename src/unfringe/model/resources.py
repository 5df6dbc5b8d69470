"""The cores and the memory at hand; work that cannot fit is refused before it is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from unfringe.model.errors import UnfringeError


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_bytes() -> float:
    """Memory that this process may still take: the least of every limit that applies."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError, ValueError):  # a container or a batch job; the file may say "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - psutil.Process().memory_info().vms)
    return float(min(limits))


def release_free_memory() -> None:
    """Hand back what glibc holds on to after arrays of under 32 MB are freed."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Raise unless `needed` bytes are free."""
    free = available_bytes()
    if needed > free:
        raise UnfringeError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory and {free / 1e9:.3g} GB "
            f"is free; {way_out}"
        )
