"""The half of handover.py that runs in CASA's own Python, in the folder of the files.

    python handover_casa.py JOB [ARGUMENT ...]

prints what the job measured, as JSON on the last line.
"""

import json
import shutil
import sys
from typing import Any

import casatasks as casa
import casatools
import numpy as np

LIGHT = 299_792_458.0


def column(name: str, label: str) -> np.ndarray:
    """With the rows first."""
    table = casatools.table()
    table.open(name)
    values = table.getcol(label).T
    table.close()
    return values


def planes(name: str) -> tuple[np.ndarray, list[str], np.ndarray]:
    """An image with the axes RA, Dec, Stokes, frequency; its Stokes labels; its km/s."""
    image = casatools.image()
    image.open(name)
    axes = image.coordsys()
    order = [0, 1, *(axes.findaxisbyname(label) for label in ("Stokes", "Frequency"))]
    pixels = np.nan_to_num(image.getchunk()).transpose(order)
    places = np.zeros((4, pixels.shape[3]))
    places[order[3]] = np.arange(pixels.shape[3])
    hertz = axes.toworldmany(places)["numeric"][order[3]]
    rest = np.ravel(axes.restfrequency()["value"])[0] or np.nan
    labels = list(axes.stokes())
    image.close()
    return pixels, labels, LIGHT * (1 - hertz / rest) / 1e3


def peak(name: str) -> dict[str, float]:
    """Each Stokes parameter at the brightest pixel."""
    pixels, labels, _ = planes(name)
    x, y = np.unravel_index(pixels[:, :, 0, 0].argmax(), pixels.shape[:2])
    return dict(zip(labels, pixels[x, y, :, 0].tolist(), strict=True))


def velocity(name: str) -> float:
    """The mean of the line at the brightest pixel."""
    pixels, _, speeds = planes(name)
    x, y, *_ = np.unravel_index(pixels.argmax(), pixels.shape)
    return float(np.average(speeds, weights=pixels[x, y, 0]))


def imported(name: str) -> str:
    casa.importfits(name, f"{name}.im")
    return f"{name}.im"


def cleaned(name: str, **options: Any) -> str:
    """After listobs and split."""
    casa.listobs(name)
    casa.split(name, f"split.{name}", datacolumn="data")
    usual = {"imsize": 128, "cell": "1arcsec", "niter": 200, "datacolumn": "data"}
    casa.tclean(f"split.{name}", imagename=name, **usual | options)
    return f"{name}.image"


def continuum() -> dict[str, Any]:
    casa.importuvfits("calibrated.uvfits", "imported.ms")
    casa.gaincal("model.ms", "gains", solint="inf", calmode="ap", refant="0")
    gains = column("gains", "CPARAM")[:, 0]
    shutil.copytree("calibrated.ms", "derotated.ms")
    casa.applycal("derotated.ms", gaintable=["gains"], parang=True, flagbackup=False)
    return {
        "calibrated": peak(cleaned("calibrated.ms", stokes="IQUV")),
        "uvfits": peak(cleaned("imported.ms", stokes="IQUV")),
        "restored": peak(imported("image.restored.fits")),
        "power": float(np.mean(np.abs(gains) ** 2)),
        "phases": np.angle(gains[:, 0]).tolist(),
    }


def setjy(name: str) -> None:
    casa.setjy(name, standard="manual", fluxdensity=[7, 0, 0, 0], usescratch=False)


def line() -> dict[str, float]:
    image = cleaned("line.ms", specmode="cube", outframe="LSRK", imsize=64)
    return {"tclean": velocity(image), "restored": velocity(imported("image.restored.fits"))}


def mosaic() -> dict[str, float]:
    options = {"gridder": "mosaic", "phasecenter": 0, "cell": "0.5arcsec", "imsize": 320}
    image = cleaned("mosaic.ms", pbcor=True, **options)
    casa.split("mosaic.ms", "field.ms", field="1", datacolumn="data")
    return {
        "tclean": peak(f"{image}.pbcor")["I"],
        "restored": peak(imported("image.restored.fits"))["I"],
    }


def taylor() -> None:
    cleaned("wide.ms", deconvolver="mtmfs", nterms=2, savemodel="modelcolumn")


def applied(name: str) -> float:
    """The greatest difference between what applycal makes of raw.ms and the calibrated data."""
    casa.applycal("raw.ms", gaintable=[f"{name}.G"], calwt=False, flagbackup=False)
    apart = column("raw.ms", "CORRECTED_DATA") - column(f"{name}.ms", "DATA")
    return float(np.abs(apart).max()) + float(column("raw.ms", "FLAG").any())


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
