"""A whole ALMA project from CASA's simobserve, imaged by tclean and feather and by unfringe.

    python benchmarks/alma.py [make] [clean] [image]

CASA_PYTHON names a Python that has casatasks, and ALMA_PROJECT the folder for the files. `make`
writes 12m7m.ms (seven pointings of each array, 60 channels), the total-power cube tp.fits and the
line alone as truth.fits. The total-power cube is the truth in a Gaussian beam, with white noise.
"""

import json
import os
import shutil
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning
from common import OUT, UNFRINGE, command, main
from scipy import ndimage, signal

FOLDER = Path(os.environ.get("ALMA_PROJECT", OUT / "alma"))
HELPER = Path(__file__).resolve().with_name("alma_casa.py")
CENTRE, REST = SkyCoord(180, -30, unit="deg"), 230.538e9
#: The velocities of the channels in km/s, in the order of rising frequency; those with no line.
SPEEDS, FREE = 29.5 - np.arange(60), "0~9;50~59"
#: The truth's grid and tclean's, in pixels; their pixel, and the pointings' step, in arcseconds.
SIDE, CLEANED, PIXEL, STEP = 256, 160, 0.4, 12.0
#: The total-power beam in arcseconds, the truth's pixels in one of its own, and its noise in Jy.
DISH_BEAM, DISH_STEP, DISH_NOISE = 28.3, 14, 0.1
FWHM = np.sqrt(8 * np.log(2))
warnings.simplefilter("ignore", FITSFixedWarning)


def casa(*words: object) -> Any:
    python = os.environ.get("CASA_PYTHON") or sys.exit("Set CASA_PYTHON; see docs/handover.md.")
    run = command("env", "-u", "PYTHONPATH", "OMP_NUM_THREADS=1", python, HELPER, *words)
    return json.loads(run.output.splitlines()[-1])


def header(side: int, pixel: float, unit: str) -> fits.Header:
    made = fits.Header({"BUNIT": unit, "RADESYS": "FK5", "EQUINOX": 2000.0})
    step = REST / 299_792.458
    axes = [
        ("RA---SIN", "deg", CENTRE.ra.deg, -pixel / 3600, side // 2 + 1),
        ("DEC--SIN", "deg", CENTRE.dec.deg, pixel / 3600, side // 2 + 1),
        ("FREQ", "Hz", REST - step * SPEEDS[0], step, 1),
    ]
    for number, axis in enumerate(axes, 1):
        for key, value in zip(("CTYPE", "CUNIT", "CRVAL", "CDELT", "CRPIX"), axis, strict=True):
            made[f"{key}{number}"] = value
    made.update(SPECSYS="LSRK", RESTFRQ=REST, TELESCOP="ALMA")
    made["DATE-OBS"] = "2024-05-21T00:00:00"
    return made


def skies() -> tuple[np.ndarray, np.ndarray]:
    """In Jy per pixel: a clumpy, turning cloud in a wide envelope, and a compact continuum."""
    generator = np.random.default_rng(0)
    y, x = PIXEL * (np.mgrid[:SIDE, :SIDE] - SIDE // 2)
    lumps = sum(
        (one := ndimage.gaussian_filter(generator.normal(size=x.shape), size / PIXEL)) / one.std()
        for size in (0.7, 1.5, 3.0)
    )
    cloud = np.exp(0.55 * lumps - (x / 8) ** 2 / 2 - (y / 6) ** 2 / 2)
    envelope = np.exp(-(x**2 + y**2) / 12**2 / 2)
    turn = np.tanh((x + 0.4 * y) / 8)

    def line(image: np.ndarray, flux: float, speed: float, width: float) -> np.ndarray:
        cube = image * np.exp(-(((SPEEDS[:, None, None] - speed * turn) / width) ** 2) / 2)
        return flux * cube / cube.sum()

    core = np.exp(-((x - 2) ** 2 + (y + 1) ** 2) / 0.6**2 / 2)
    return line(cloud, 120, 10, 2.0) + line(envelope, 300, 2, 4.0), 0.05 * core / core.sum()


def make() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    line, continuum = skies()
    sigma = DISH_BEAM / FWHM / PIXEL
    dish = 2 * np.pi * sigma**2 * ndimage.gaussian_filter(line, (0, sigma, sigma), mode="constant")
    dish = dish[:, SIDE // 2 % DISH_STEP :: DISH_STEP, SIDE // 2 % DISH_STEP :: DISH_STEP]
    dish = dish + np.random.default_rng(1).normal(0, DISH_NOISE, dish.shape)
    stated = header(dish.shape[-1], DISH_STEP * PIXEL, "Jy/beam")
    stated.update(BMAJ=DISH_BEAM / 3600, BMIN=DISH_BEAM / 3600, BPA=0.0)
    ring = CENTRE.directional_offset_by(np.arange(6) * 60 * units.deg, STEP * units.arcsec)
    places = [CENTRE.to_string("hmsdms"), *ring.to_string("hmsdms")]
    with chdir(FOLDER):
        for name in ("12m.ms", "7m.ms", "12m7m.ms"):
            shutil.rmtree(name, ignore_errors=True)
        for name, cube in (("truth.fits", line), ("sky.fits", line + continuum)):
            fits.writeto(name, cube.astype("f4"), header(SIDE, PIXEL, "Jy/pixel"), overwrite=True)
        fits.writeto("tp.fits", dish.astype("f4"), stated, overwrite=True)
        Path("pointings.txt").write_text("".join(f"J2000 {place}\n" for place in places))
        casa("observe")


def _gaussian(stated: fits.Header) -> np.ndarray:
    """The beam of a header on the truth's pixels, with a peak of one."""
    north, west = PIXEL / 3600 * np.mgrid[-24:25, -24:25]
    angle = np.radians(stated["BPA"])
    along = (north * np.cos(angle) - west * np.sin(angle)) / stated["BMAJ"]
    across = (north * np.sin(angle) + west * np.cos(angle)) / stated["BMIN"]
    return np.exp(-((FWHM * np.hypot(along, across)) ** 2) / 2)


def score(path: Path) -> tuple[float, float]:
    """The SNR in dB and the share of the line's flux, of a cube in Jy/beam on any grid.

    It must be corrected for the primary beam, and have the channels of the data. It is compared
    with the truth in its own beam, within 1.5 steps of the middle of the mosaic.
    """
    stated, cube = fits.getheader(path), np.nan_to_num(fits.getdata(path).squeeze())
    truth, world = fits.getdata(FOLDER / "truth.fits"), WCS(header(SIDE, PIXEL, "")).celestial
    axis = WCS(stated).spectral.pixel_to_world(np.arange(len(cube)))
    cube = cube[np.argsort(axis.to_value("Hz", units.doppler_radio(REST * units.Hz)))]
    rows, columns = np.nonzero(PIXEL * np.hypot(*np.mgrid[:SIDE, :SIDE] - SIDE // 2) < 1.5 * STEP)
    places = WCS(stated).celestial.wcs_world2pix(*world.wcs_pix2world(columns, rows, 0), 0)[::-1]
    found = np.array([ndimage.map_coordinates(plane, places) for plane in cube])
    right = signal.fftconvolve(truth, _gaussian(stated)[None], "same")[:, rows, columns]
    error = np.linalg.norm(found - right) / np.linalg.norm(right)
    return -20 * float(np.log10(error)), float(found.sum() / right.sum())


def show(name: str, path: Path, seconds: float) -> None:
    snr, flux = score(path)
    print(f"{name:<22}{snr:6.1f} dB{flux:8.1%} of the flux{seconds:7.0f} s", flush=True)


def clean() -> None:
    """Down to twice the noise, which is 2.4 mJy in the middle of a channel."""
    with chdir(FOLDER):
        centre = f"J2000 {CENTRE.to_string('hmsdms')}"
        seconds = casa("clean", FREE, centre, CLEANED, f"{PIXEL}arcsec", "5mJy")
    show("tclean", FOLDER / "tclean.fits", seconds["tclean"])
    show("tclean and feather", FOLDER / "feather.fits", seconds["feather"])
    show("feather, beam first", FOLDER / "direct.fits", seconds["feather"])


def image() -> None:
    """The one command, on one thread. It fails unless the verdict is good."""
    words = "12m7m.ms --mosaic --single-dish tp.fits --rest-frequency 230.538GHz --continuum auto"
    with chdir(FOLDER):
        more = "--threads 1 --strict --overwrite -o ours.fits"
        run = command(*UNFRINGE, "image", *words.split(), *more.split())
    show("unfringe", FOLDER / "ours.pbcor.fits", run.seconds)
    print(f"{run.gigabytes:.1f} GB")


if __name__ == "__main__":
    main(make=make, clean=clean, image=image)
