"""Our outputs through CASA and DP3, with the numbers at the far end. See docs/handover.md.

CASA_PYTHON names a Python that has casatasks, and DP3 that program. The exit status is not zero if
a number is off.
"""

import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables
from common import OUT, UNFRINGE, command, main

import unfringe
from unfringe.io.radio.feeds import were_derotated
from unfringe.model.units import ARCSEC, LIGHT_SPEED
from unfringe.simulation import coverages

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from whole_skies import blob, fill_hands, noisy, track

HELPER = Path(__file__).resolve().with_name("handover_casa.py")
STOKES, SIGMA, REST = {"I": 1.0, "Q": 0.2, "U": 0.1, "V": 0.05}, 0.01, 1420.405752e6
QUICK = ("-o", "image.fits", "--threads", 1, "--no-report")
GRID = (*QUICK, "--size", 32, "--pixel", "3arcsec")
MISSED: list[str] = []


def program(variable: str) -> str:
    return os.environ.get(variable) or sys.exit(f"Set {variable}; see docs/handover.md.")


def casa(*words: str) -> Any:
    run = command("env", "-u", "PYTHONPATH", program("CASA_PYTHON"), HELPER, *words)
    return json.loads(run.output.splitlines()[-1])


def dp3(source: str, target: str, steps: str) -> np.ndarray:
    """The visibilities that these steps leave, none of which may be flagged."""
    words = f"msin={source} msout={target} numthreads=1 {steps}".split()
    command("env", "-u", "PYTHONPATH", "OPENBLAS_NUM_THREADS=1", program("DP3"), *words)
    report("DP3: the part that is flagged", cells(target, "FLAG").mean(), 0, 1e-3)
    return cells(target, "DATA")


def cells(name: str, column: str) -> np.ndarray:
    with tables.table(name, ack=False) as table:
        return table.getcol(column)


def report(what: str, found: float, right: float, tolerance: float) -> None:
    good = abs(found - right) <= tolerance
    print(f"{what:<58}{found:>10.4g}   right: {right:.4g}{'' if good else '   MISSED'}", flush=True)
    MISSED.extend([what] * (not good))


@contextmanager
def folder(name: str) -> Iterator[None]:
    shutil.rmtree(path := OUT / f"handover-{name}", ignore_errors=True)
    path.mkdir()
    with chdir(path):
        yield


def four_hands(where: unfringe.Visibilities, feeds: str, rest: float | None = REST) -> Any:
    """Blank data with this sampling."""
    data = unfringe.simulate(np.ones((4, 2, 2)), where, stokes="IQUV", feeds=feeds)
    return replace(data, observation=replace(data.observation, rest_frequency=rest))


def write_spoiled(feeds: str) -> np.ndarray:
    """raw.ms: a polarised point, through station phases, which are returned."""
    rng, where = np.random.default_rng(0), track(1.4e9 + 1e6 * np.arange(4), 10)
    phases = rng.normal(0, 0.3, 27)
    gains = np.exp(-1j * (phases[where.stations] @ [1, -1]))
    clean = np.outer([*STOKES.values()], gains * blob(where, 12 * ARCSEC, -9 * ARCSEC))
    unfringe.write(four_hands(where, feeds), "raw.ms")
    fill_hands("raw.ms", where, clean, feeds == "linear", SIGMA, rng)
    return phases


def continuum(feeds: str) -> None:
    with folder(feeds):
        phases, start = write_spoiled(feeds), (*UNFRINGE, "image", "raw.ms", *GRID, "--overwrite")
        command(*start, "--calibrated", "calibrated.uvfits")
        command(*start, "--calibrated", "calibrated.ms", "--stokes", "IQV", "--source-list")
        shutil.copytree("raw.ms", "model.ms")
        casa("setjy", "model.ms")
        truth = np.zeros((32, 32))
        truth[13, 12] = 1
        unfringe.predict(unfringe.Sky(truth, 3 * ARCSEC), "model.ms")
        found = casa("continuum")
        for name, right in STOKES.items():
            report(
                f"tclean of calibrated.ms: {name}", found["calibrated"][name], right, right / 100
            )
            report(
                f"tclean of calibrated.uvfits: {name}", found["uvfits"][name], right, right / 100
            )
        for name in "QUV":
            ratio = found["restored"][name] / found["restored"]["I"]
            report(f"importfits of IQV: {name} / I", ratio, STOKES[name] * (name != "U"), 0.002)
        report("gaincal after setjy and predict: mean |g|²", found["power"], 1, 0.003)
        errors = np.degrees(np.std(found["phases"] - phases))
        report("gaincal after setjy and predict: error in degrees", errors, 0, 0.1)
        history = cells("derotated.ms/HISTORY", "MESSAGE")
        report("applycal's parang is seen in the history", were_derotated(history), 1, 0)
        steps = "steps=[predict] predict.sourcedb=image.sources.txt predict.operation=subtract"
        left = dp3("calibrated.ms", "left.ms", steps)[..., [0, 3]].mean(axis=-1)
        report(
            "DP3: calibrated.ms less the source list, in σ", np.std(left) / SIGMA / 2**0.5, 1, 0.03
        )


def beam() -> None:
    with folder("beam"):
        where, rng = track(1.4e9, 10, arm=300), np.random.default_rng(0)
        clean = blob(where, 600 * ARCSEC, 0) + 2 * blob(where, -1100 * ARCSEC, 1500 * ARCSEC)
        data = four_hands(where, "circular", None)
        seen = replace(data.observation, instrument="VLA", dish=25.0)
        unfringe.write(replace(noisy(data, clean, SIGMA, rng), observation=seen), "a.ms")
        options = "--size", 64, "--pixel", "30arcsec", "--primary-beam", "auto", "--source-list"
        command(*UNFRINGE, "image", "a.ms", *QUICK, *options, "--self-cal", "off")
        model = dp3("a.ms", "b.ms", "steps=[predict] predict.sourcedb=image.sources.txt")
        error = np.abs(model[:, 0, 0].conj() - clean).max()
        report("DP3: the list against the data, worst error in Jy", error, 0, 0.01)


def line() -> None:
    with folder("line"):
        speeds = np.linspace(70, -50, 25)
        cube = np.exp(-(((speeds - 10) / 10) ** 2) / 2)[:, None, None] * np.pad([[1.0]], 2)
        waves = LIGHT_SPEED / REST / (1 - 1e3 * speeds / LIGHT_SPEED)
        sky = unfringe.Sky(np.array([cube, 0 * cube]), 3 * ARCSEC, wavelengths=waves)
        where = track(LIGHT_SPEED / waves, 3)
        data = unfringe.simulate(sky, where, stokes="IV", frame="lsrk", date=60100, isnr=40)
        seen = replace(data.observation, rest_frequency=REST)
        unfringe.write(replace(data, observation=seen), "line.ms")
        options = "--frame", "lsrk", "--rest-frequency", f"{REST}Hz"
        command(*UNFRINGE, "image", "line.ms", *GRID, *options)
        found = casa("line")
        report("tclean in LSRK: km/s", found["tclean"], 10, 0.1)
        report("importfits of our cube: km/s", found["restored"], 10, 0.1)
        mean = dp3("line.ms", "mean.ms", "steps=[averager] averager.freqstep=25")[..., 0].mean()
        report("DP3: the mean over the channels in Jy", mean.real, cube.sum() / 25, 1e-3)


def mosaic() -> None:
    with folder("mosaic"):
        sky, antennas = np.zeros((2, 64, 64)), np.random.default_rng(0).normal(0, 40, (20, 3))
        sky[0, 40, 20] = 1
        where = coverages.tracks(antennas * [1, 1, 0], np.array([1e11]), 4, 8, (2.6, -0.4))
        options = {"telescope": "alma", "pointings": 3, "stokes": "IQ", "feeds": "linear"}
        data = unfringe.simulate(unfringe.Sky(sky, ARCSEC), where, isnr=40, **options)
        unfringe.write(data, "mosaic.ms")
        command(*UNFRINGE, "image", "mosaic.ms", "--mosaic", *QUICK, "--pixel", "1arcsec")
        found, ours = casa("mosaic"), unfringe.read_result("image.fits").maps["restored"].max()
        report("tclean's mosaic, corrected for the beam: Jy", found["tclean"], 1, 0.02)
        report("importfits of our mosaic: peak", found["restored"], ours, 1e-5)
        right = np.abs(unfringe.read("mosaic.ms", target="1").values).mean()
        kept = np.abs(dp3("field.ms", "copy.ms", "steps=[]")[..., 0]).mean()
        report("DP3: one pointing, after split, in Jy", kept, right, 1e-3)


def taylor() -> None:
    with folder("taylor"):
        where = track(np.linspace(1e9, 2e9, 6), 4)
        clean = blob(where, 12 * ARCSEC, -9 * ARCSEC) * (where.frequency / 1.5e9) ** -0.7
        unfringe.write(noisy(where, clean, SIGMA, np.random.default_rng(0)), "wide.ms")
        casa("taylor")
        unfringe.predict("wide.ms.model.tt0", "wide.ms")
        ours, theirs = (cells(name, "MODEL_DATA") for name in ("wide.ms", "split.wide.ms"))
        report(
            "predict from tt0 and tt1, against tclean's: Jy", np.abs(ours - theirs).max(), 0, 0.01
        )


def gain_table() -> None:
    """Each hand has its own phases, and then each channel too."""
    with folder("gains"):
        write_spoiled("circular")
        for name, channels in (("hands", 1), ("bandpass", 4)):
            with tables.table("raw.ms", readonly=False, ack=False) as table:
                gains = np.exp(
                    0.3j * np.random.default_rng(channels).normal(size=(27, channels, 2))
                )
                first, second = (gains[table.getcol(k)] for k in ("ANTENNA1", "ANTENNA2"))
                products = first[..., None] * second[:, :, None].conj()
                table.putcol("DATA", table.getcol("DATA") * products.reshape(-1, channels, 4))
            outputs = "--calibrated", f"{name}.ms", "--gain-table", f"{name}.G", "--column", "DATA"
            command(*UNFRINGE, "image", "raw.ms", *GRID, "--overwrite", *outputs)
            report(f"applycal against --calibrated: {name}", casa("applied", name), 0, 1e-5)


if __name__ == "__main__":
    main(
        gain_table=gain_table,
        circular=lambda: continuum("circular"),
        linear=lambda: continuum("linear"),
        beam=beam,
        line=line,
        mosaic=mosaic,
        taylor=taylor,
    )
    sys.exit(f"Missed: {'; '.join(MISSED)}" if MISSED else 0)
