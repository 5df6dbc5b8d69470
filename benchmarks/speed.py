"""Every target of speed and memory, as whole commands with their reports, beside WSClean.

    python benchmarks/speed.py [PART ...] [--files NAME,NAME] [--channels 32,96] [--no-floor]

Both programs get all the cores, so the machine must be quiet. The floor is the share of our CPU
time that the gridder and the FFTs take. It comes from a second run, on one thread and profiled.
"""

import argparse
import pstats
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from common import OUT, UNFRINGE, Run, command, public, wsclean
from real_files import SETTINGS
from validation import files, line_skies
from wsclean_race import FLAT, LARGE, observe

import unfringe
from unfringe.io.results.fits import read_record
from unfringe.model.units import ARCSEC

IMAGE = OUT / "speed.fits"
_NATURAL = "-weight natural -mgain 0.8 -auto-threshold 0.3"
_FLOOR = {"the gridder": ("ducc0.wgridder", "ducc0.nufft"), "FFTs": ("ducc0.fft", "pocketfft")}


def ours(*words: object, runner: tuple[object, ...] = (*UNFRINGE,)) -> Run:
    return command(*runner, "image", *words, "-o", IMAGE, "--overwrite")


def grid(size: int, pixel: float) -> tuple[object, ...]:
    return "--size", size, "--pixel", f"{pixel}arcsec"


def floor(run: Run, words: tuple[object, ...]) -> str:
    if OPTIONS.no_floor:
        return ""
    profiler = sys.executable, "-m", "cProfile", "-o", OUT / "speed.prof", "-m", "unfringe"
    ours(*words, "--threads", 1, "--no-report", runner=profiler)
    times = {place[2]: row[2] for place, row in pstats.Stats(str(OUT / "speed.prof")).stats.items()}
    shares = {
        name: sum(time for call, time in times.items() if any(key in call for key in keys))
        / run.cpu
        for name, keys in _FLOOR.items()
    }
    return "; floor: " + ", ".join(f"{name} {share:.0%}" for name, share in shares.items())


def tell(name: str, run: Run, other: Run, target: str) -> None:
    ratios = (
        f"{what} {own:.3g} / {theirs:.3g} {unit} = {own / theirs:.2f}"
        for what, unit, own, theirs in (
            ("time", "s", run.seconds, other.seconds),
            ("CPU", "s", run.cpu, other.cpu),
            ("memory", "GB", run.gigabytes, other.gigabytes),
        )
    )
    print(f"  {name}: {', '.join(ratios)} ({target})", flush=True)


def race(name: str, words: tuple[object, ...], clean: Run, target: str) -> None:
    run = ours(*words)
    tell(name, run, clean, f"target: {target}{floor(run, words)}")


def hi() -> None:
    """With its continuum, and with none. WSClean gets a set from which we have subtracted it."""
    line = {"channels": "5:50", "continuum": "4:6,50:59"}
    with ExitStack() as stack:
        data = files.unpacked(public("radio/NGC5921_HI.ms.tar.gz"), stack)
        unfringe.write(unfringe.read(data, **line), OUT / "line.ms", overwrite=True)
        for name, theirs, first, more in (
            ("HI cube", data, 5, ("--cube",)),
            ("HI cube less its continuum", OUT / "line.ms", 0, ("--continuum", line["continuum"])),
        ):
            channels = f"-channel-range {first} {first + 46} -channels-out 46"
            clean = wsclean(theirs, OUT / "speed", 256, 15, f"{_NATURAL} {channels}")
            words = data, "--channels", line["channels"], *more, *grid(256, 15)
            race(name, words, clean, "time 0.5")


def field() -> None:
    observe(data := OUT / "speed.ms", "off-grid")
    clean = wsclean(data, OUT / "speed", 2048, 3, FLAT)
    race("256² sky in 2048²", (data, *grid(2048, 3)), clean, "time 0.3, memory 1")


def crowded() -> None:
    pixel = round(observe(data := OUT / "speed.ms", *LARGE)[0].grid.pixel / ARCSEC, 6)
    clean = wsclean(data, OUT / "speed", 2048, pixel, FLAT)
    race("crowded 2048²", (data, *grid(2048, pixel)), clean, "time 0.44, as before")


@cache
def start_up() -> Run:
    """The command and its report, for next to no data."""
    unfringe.write(unfringe.simulate(np.eye(8), "random"), OUT / "tiny.csv", overwrite=True)
    return min(ours(OUT / "tiny.csv", "--size", 8) for _ in range(3))


def real_file(path: Path, selection: dict) -> None:
    """On the grid that we choose. Of WSClean's settings for real data, the quicker counts."""
    if selection.get("mosaic"):
        raise unfringe.UnfringeError("WSClean would image one pointing of the mosaic")
    unfringe.write(unfringe.read(path, **selection), OUT / "speed.ms", overwrite=True)
    words = path, *(f"--{name}={value}" for name, value in selection.items())
    run, idle, chosen = ours(*words), start_up(), read_record(IMAGE)["grid"]
    size, pixel = max(*chosen["shape"], 32), chosen["pixel"] / ARCSEC
    clean = min(wsclean(OUT / "speed.ms", OUT / "speed", size, pixel, one) for one in SETTINGS)
    net = run._replace(seconds=run.seconds - idle.seconds, cpu=run.cpu - idle.cpu)
    tell(f"{path.name}, {size}²", net, clean, f"target: time 1{floor(net, words)}")


def real() -> None:
    print(f"  less {start_up().seconds:.1f} s of ours for the start and the report", flush=True)
    for name in (one for one in files.real_names() if one.startswith("radio/")):
        if any(part in name for part in OPTIONS.files.split(",")):
            with ExitStack() as stack:
                path = public(name)
                try:
                    real_file(files.unpacked(path, stack), files.SELECTION.get(path.name, {}))
                except (unfringe.UnfringeError, SystemExit) as error:  # or a command has failed
                    print(f"  {path.name} is not raced: {error}", flush=True)


def cube(count: int, size: int, snr: float = 0.0) -> tuple[object, ...]:
    """The words for a galaxy's cube of this peak SNR, or an empty one; 2600 data a channel."""
    rng, path = np.random.default_rng(0), OUT / "cube.uvfits"
    sky, where = line_skies.galaxy(rng, count), line_skies.coverage(rng)
    sky = replace(sky, flux=sky.flux * bool(snr))
    peak = np.abs(sky.visibilities(where.u, where.v).mean(axis=0)).max()
    data = line_skies.observed(sky, where, peak / snr if snr else 1, rng)
    baselines = {name: getattr(data, name) * data.frequency / line_skies.REST for name in "uv"}
    unfringe.write(replace(data, **baselines), path, overwrite=True)
    return path, "--cube", *grid(size, 1.4)


def memory() -> None:
    few, many = (ours(*cube(count, 256)) for count in (60, 600))
    tell("600 empty channels of 256², over 60", many, few, "target: memory 1.3")


def large() -> None:
    """It needs 48 MB of disk for each channel."""
    for count in map(int, OPTIONS.channels.split(",")):
        run = ours(*cube(count, 1024))
        print(
            f"  {count} empty channels of 1024²: {run.seconds:.0f} s, CPU {run.cpu:.0f} s, "
            f"{run.gigabytes:.2f} GB (target: 3 GB for 1000)",
            flush=True,
        )


def workers() -> None:
    """The start and the report are serial, so a longer cube gains more."""
    for count, name, target in (
        (384, "--threads", "the default"),
        (384, "--workers", "target: time 1.7"),
        (1536, "--workers", "target: time 1.7"),
    ):
        words = cube(count, 128, 30)
        runs = (ours(*words, name, n) for n in (1, 2))
        tell(f"{count} channels of 128², {name} 1 over 2", *runs, target)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (hi, field, crowded, real, memory, large, workers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--files", default="", help="for real: only those with one of these names")
    parser.add_argument("--channels", default="1000", help="for large: the numbers of channels")
    parser.add_argument("--no-floor", action="store_true", help="leave out the profiled runs")
    OPTIONS = parser.parse_args()
    command(*UNFRINGE, "demo", "-o", OUT / "demo", "--overwrite")  # compiles the kernels
    for part in OPTIONS.parts or parts:
        print(f"== {part}", flush=True)
        parts[part]()
    for left in OUT.glob("speed*.fits"):  # a large cube leaves tens of gigabytes
        left.unlink()
