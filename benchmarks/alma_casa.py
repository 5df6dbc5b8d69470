"""The half of alma.py and beams.py that runs in CASA's own Python, in the folder of the files.

    python alma_casa.py JOB [ARGUMENT ...]

prints what the job measured, as JSON on the last line.
"""

import json
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import casatasks as casa
import casatools
import numpy as np

#: For each array: its layout, the visits to each pointing, and the noise of one hand in Jy.
#: The noise goes inversely as a dish's area.
ARRAYS = {"12m": ("alma.cycle7.1.cfg", 4, 0.15), "7m": ("aca.cycle7.cfg", 24, 0.15 * (12 / 7) ** 2)}


def _add_noise(name: str, sigma: float, seed: int) -> None:
    """With true weights, which simobserve does not give, and channels that are labelled LSRK."""
    table, generator = casatools.table(), np.random.default_rng(seed)
    table.open(name, nomodify=False)
    values = table.getcol("DATA")
    values += sigma * (
        generator.normal(size=values.shape) + 1j * generator.normal(size=values.shape)
    )
    table.putcol("DATA", values)
    table.putcol("SIGMA", np.full(table.getcol("SIGMA").shape, sigma))
    table.putcol("WEIGHT", np.full(table.getcol("WEIGHT").shape, sigma**-2))
    table.close()
    table.open(f"{name}/SPECTRAL_WINDOW", nomodify=False)
    table.putcell("MEAS_FREQ_REF", 0, 1)
    table.close()


def observe() -> None:
    """sky.fits at the places in pointings.txt, by both arrays, as 12m7m.ms."""
    for seed, (name, (layout, visits, sigma)) in enumerate(ARRAYS.items()):
        casa.simobserve(
            project=f"sim{name}", skymodel="sky.fits", setpointings=False, ptgfile="pointings.txt",
            integration="120s", totaltime=str(visits), antennalist=layout, thermalnoise="",
            refdate=f"2024/05/{21 + seed}", graphics="none", overwrite=True,
        )  # fmt: skip
        casa.split(str(next(Path(f"sim{name}").glob("*.ms"))), f"{name}.ms", datacolumn="data")
        _add_noise(f"{name}.ms", sigma, seed)
    casa.concat([f"{name}.ms" for name in ARRAYS], "12m7m.ms")
    for name in ARRAYS:
        shutil.rmtree(f"sim{name}")


def clean(free: str, centre: str, size: str, pixel: str, threshold: str) -> dict[str, float]:
    """Multi-scale CLEAN in an automatic mask, feathered before and after correction."""
    for old in Path().glob("casa.*"):
        shutil.rmtree(old) if old.is_dir() else old.unlink()
    began = time.perf_counter()
    table = casatools.table("12m7m.ms/SPECTRAL_WINDOW")
    free = ",".join(f"{window}:{free}" for window in range(table.nrows()))
    table.close()
    casa.uvcontsub("12m7m.ms", "casa.ms", fitspec=free, fitorder=1, datacolumn="data")
    casa.tclean(
        "casa.ms", imagename="casa", datacolumn="data", specmode="cube", outframe="LSRK",
        restfreq="230.538GHz", interpolation="nearest", gridder="mosaic", phasecenter=centre,
        imsize=int(size), cell=pixel, weighting="natural", deconvolver="multiscale",
        scales=[0, 5, 15], niter=100_000, threshold=threshold, restoringbeam="common",
        usemask="auto-multithresh", sidelobethreshold=2.0, noisethreshold=4.25,
        lownoisethreshold=1.5, minbeamfrac=0.3, pbcor=True,
    )  # fmt: skip
    cleaned = time.perf_counter()
    casa.importfits("tp.fits", "casa.tp", defaultaxes=True, defaultaxesvalues=["", "", "", "I"])
    casa.imtrans("casa.tp", "casa.tp.turned", order=["Right", "Decl", "Stokes", "Freq"])
    casa.imregrid("casa.tp.turned", "casa.image", "casa.tp.grid", axes=[0, 1, 3])
    casa.immath(["casa.tp.grid", "casa.pb"], expr="IM0*IM1", outfile="casa.tp.seen")
    casa.feather("casa.feather", highres="casa.image", lowres="casa.tp.seen")
    casa.immath(["casa.feather", "casa.pb"], expr="IM0/IM1", outfile="casa.feather.pbcor")
    seconds = {"tclean": cleaned - began, "feather": time.perf_counter() - began}
    casa.feather("casa.direct", highres="casa.image.pbcor", lowres="casa.tp.grid")
    images = {"tclean": "image.pbcor", "feather": "feather.pbcor", "direct": "direct", "pb": "pb"}
    for name, image in images.items():
        casa.exportfits(f"casa.{image}", f"{name}.fits", overwrite=True, dropstokes=True)
    return seconds


def beams(*sets: str) -> dict[str, list[float]]:
    """For each "NAME.ms,PIXEL", tclean's primary beam from the middle of 128 pixels to the edge."""
    found, image = {}, casatools.image()
    for name, pixel in (one.split(",") for one in sets):
        casa.tclean(name, imagename=name, imsize=128, cell=pixel, niter=0, pblimit=0.01)
        image.open(f"{name}.pb")
        found[name] = image.getchunk()[64, 64:, 0, 0].tolist()
        image.close()
    return found


def opened(*names: str) -> dict[str, Any]:
    """The unit, the beam in arcseconds and the greatest value of each FITS image."""
    found, image = {}, casatools.image()
    for name in names:
        image.open(name)
        beam = image.restoringbeam().get("major", {}).get("value")
        found[name] = image.brightnessunit(), beam, float(image.statistics()["max"][0])
        image.close()
    return found


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
