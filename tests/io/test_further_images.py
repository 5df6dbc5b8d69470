"""The corrected image, the beam and the moments, from a cube whose every number is known."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from whole_skies import pointing

import unfringe
from unfringe.methods.radio.products.moments import with_moments
from unfringe.model.observation import Observation
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC, LIGHT_SPEED
from unfringe.report.products import Products
from unfringe.report.whole import whole_figures

REST, GRID, SPEEDS = 230.538e9, unfringe.Grid((12, 16), ARCSEC), np.arange(20.0, -21, -1)
GAIN = np.broadcast_to(np.linspace(0.1, 1, 16), (41, 12, 16))
MEANS = np.arange(12)[:, None] - 6.0
TRUE = np.exp(-(((SPEEDS[:, None, None] - MEANS) / 3) ** 2) / 2) * np.ones(16)


def cube(kind, stokes=""):
    residual = np.full(TRUE.shape, 1e-5)
    restored = (TRUE if kind == "earlier" else GAIN * TRUE) + residual
    arrays = [TRUE, restored, residual]
    image, restored, residual = (np.array([a, a / 2, a / 4]) for a in arrays) if stokes else arrays
    maps = {"restored": restored, "residual": residual}
    maps["sensitivity" if kind == "mosaic" else "primary_beam"] = GAIN
    seen = Observation(centre=(1.0, 0.5), rest_frequency=REST, velocities=True)
    result = unfringe.Result(
        image, GRID, {}, True, unit="Jy/pixel", beam=Beam(2 * ARCSEC, ARCSEC, 0), maps=maps,
        wavelengths=LIGHT_SPEED / REST / (1 - SPEEDS * 1e3 / LIGHT_SPEED), observation=seen,
        parameters={"flat_noise": 1.0} if kind == "field" else {}, stokes=stokes,
    )  # fmt: skip
    return with_moments(result, {"noise": np.full(41, 1e-4)})


@pytest.mark.parametrize(("kind", "stokes"), [("earlier", ""), ("field", "IQV"), ("mosaic", "")])
def test_the_corrected_cube_and_its_moments_are_in_true_brightness(cli, kind, stokes):
    paths = Products(Path("a.fits"), False, report=False).write(cube(kind, stokes))
    strong = GAIN[0, 0] >= 0.2
    pbcor, beam = fits.getdata("a.pbcor.fits"), fits.getdata("a.pb.fits")
    assert np.allclose(pbcor[0][..., strong], (TRUE + 1e-5 / GAIN)[..., strong], atol=1e-6)
    assert np.isnan(pbcor[..., ~strong]).all() and np.allclose(beam[0], GAIN)
    assert pbcor.shape == beam.shape == fits.getdata("a.restored.fits").shape
    assert not stokes or np.allclose(pbcor[3], pbcor[0] / 4, equal_nan=True)
    assert fits.getval("a.pbcor.fits", "PBCOR") and not fits.getval("a.restored.fits", "PBCOR")
    wanted = {"moment0": 3 * (2 * np.pi) ** 0.5, "moment1": MEANS, "moment2": 3, "peak": 1}
    for name, value in wanted.items():
        found = fits.getdata(f"a.{name}.fits")[0, 0]
        assert np.allclose(found[:, strong], value, atol=0.005) and np.isnan(found[:, 0]).all()
        assert WCS(f"a.{name}.fits").celestial.wcs.crval == pytest.approx(np.degrees([1, 0.5]))
    assert fits.getval("a.moment0.fits", "BUNIT") == "Jy/beam.km/s"  # as CASA spells it
    if shutil.which("fitsverify"):
        assert not subprocess.run(["fitsverify", "-q", "-e", *paths.values()]).returncode
    plain = replace(cube(kind), maps={"restored": TRUE})
    Products(Path("a.fits"), True, report=False).write(plain)
    assert sorted(map(str, Path().iterdir())) == ["a.fits", "a.restored.fits"]


def test_the_report_has_channel_maps_in_the_order_of_velocity():
    figures = dict(whole_figures(cube("mosaic")))
    speeds = [
        float(one.texts[0].get_text().split()[0]) for one in figures["Channel maps"].axes[:-1]
    ]
    assert speeds == sorted(speeds) and speeds[0] < -8 and speeds[-1] > 8 and len(speeds) <= 24
    assert "Moment 2 (km/s)" in [one.get_title() for one in figures["Across the channels"].axes]


def test_a_run_with_a_beam_says_which_image_is_corrected(cli, rng):
    unfringe.write(pointing((0, 0), [(900 * ARCSEC, 0, 1)], 1.4e9, 0.02, rng, 4, 100), "a.uvfits")
    grid = ("--size", 48, "--pixel", "45arcsec", "--no-report", "--threads", 1, "-o", "a.fits")
    assert "a.pbcor.fits, the model" in cli("image", "a.uvfits", "--primary-beam", "auto", *grid)
    assert fits.getdata("a.pbcor.fits")[0, 0, 24, 4] == pytest.approx(1, abs=0.01)
    assert fits.getdata("a.pb.fits")[0, 0, 24, 4] == pytest.approx(0.525, abs=0.01)
