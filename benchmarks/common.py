"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

#: Scratch files and pictures; not under version control.
OUT = Path(__file__).parent / "out"
OUT.mkdir(exist_ok=True)
UNFRINGE = [sys.executable, "-m", "unfringe"]


def public(name: str) -> Path:
    """A file of the public data."""
    if "UNFRINGE_DATA" not in os.environ:
        sys.exit("Set UNFRINGE_DATA to the folder of public data (see docs/benchmarks.md).")
    return Path(os.environ["UNFRINGE_DATA"]) / name


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The function's result, and the least of its wall times in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, min(times)


class Run(NamedTuple):
    """A finished command: wall time, peak resident memory in GB, its output, and CPU time."""

    seconds: float
    gigabytes: float
    output: str
    cpu: float


def command(*words: object, cap: float | None = None) -> Run:
    """Run a command, with its address space capped at so many GB if asked."""
    limit = ["prlimit", f"--as={int(cap * 1e9)}"] if cap else []
    # GNU time is a small parent, so our own memory is not counted as the child's.
    line = ["/usr/bin/time", "-f", "%e %M %U %S", *limit, *map(str, words)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{line} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    seconds, kilobytes, user, system = map(float, done.stderr.splitlines()[-1].split())
    return Run(seconds, kilobytes * 1024 / 1e9, done.stdout, user + system)


def wsclean(data: Path, name: Path, size: int, pixel: float, options: str) -> Run:
    """Multi-scale CLEAN with an automatic mask, on all cores. `pixel` is in arcseconds."""
    usual = (
        f"-j {os.cpu_count()} -size {size} {size} -scale {pixel}asec -use-wgridder -abs-mem 8 "
        "-multiscale -niter 1000000 -auto-mask 3 -nmiter 20 -no-update-model-required -quiet"
    )
    words = *usual.split(), *options.split(), "-name", name, data
    return command("env", "OPENBLAS_NUM_THREADS=1", "wsclean", *words)


def main(**parts: Callable[[], None]) -> None:
    """Run the parts that are named on the command line, or all of them."""
    for name in sys.argv[1:] or parts:
        print(f"== {name}", flush=True)
        parts[name]()
