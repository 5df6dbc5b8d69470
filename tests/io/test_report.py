"""What the report shows. `test_results` opens it in a browser."""

import base64
import io
import json
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from astropy.wcs import WCS
from matplotlib.image import imread

import unfringe
from unfringe.methods.positions import sky_positions
from unfringe.model.result import fit_table
from unfringe.model.units import ARCSEC, LIGHT_SPEED
from unfringe.report.page import render
from unfringe.report.panels import viewer
from unfringe.report.sources import source_table

GRID = unfringe.Grid((128, 128), 6 * ARCSEC)
GALAXY = 1e-4 * np.exp(-((GRID.radius / (120 * ARCSEC)) ** 2))
RESULT = unfringe.Result(GALAXY, GRID, {}, True, unit="Jy/pixel")


def test_the_model_first_shows_a_galaxy_beside_a_bright_point():
    image = GALAXY.copy()
    image[5, 5] = 1
    first = re.search(r'base64,([^"]+)', viewer(replace(RESULT, image=image))["viewer"])[1]
    shown = imread(io.BytesIO(base64.b64decode(first)))[..., :3].max(axis=-1)
    assert shown[64, 64] > 0.4 and shown[0, -1] < 0.05


def test_sources_are_listed_by_brightness_in_the_unit_of_the_picture():
    catalogue = {
        "east": np.array([6e4, -1.2e5, 9e5]),
        "east_error": np.full(3, 600.0),
        "north": np.zeros(3),
        "flux": np.array([0.1, 0.3, 0.2]),
        "outside": np.array([0.0, 0, 1]),
    }
    text = source_table(replace(RESULT, catalogue=catalogue))
    rows = re.findall(r"<tr><td>(\d)</td><td>(.*?)</td>", text)
    assert rows == [("2", "-2.000 ± 0.010"), ("1", "1.000 ± 0.010"), ("3", "15.000 ± 0.010")]
    assert "east (arcmin)" in text and re.findall(r"<p>(\d) ", text) == ["2", "1"]


def test_a_huge_cube_is_drawn_from_a_few_planes_that_hold_its_peak():
    count, grid = 40_000, unfringe.Grid((512, 512), ARCSEC)
    speeds = np.arange(count) - 12_345.0
    flux = np.exp(-((speeds / 3000) ** 2)).astype(np.float32)
    cube = np.broadcast_to(flux[:, None, None], (count, *grid.shape))  # 42 GB, if it were copied
    frequencies = 1.4e9 - 1e3 * speeds
    result = replace(
        RESULT, image=cube, grid=grid, wavelengths=LIGHT_SPEED / frequencies,
        maps={"restored": cube, "residual": cube}, fits={"vis": fit_table(*np.ones((5, 3)))},
        tables={"spectrum": {"frequency": frequencies, "velocity": speeds, "flux": flux}},
    )  # fmt: skip
    tracemalloc.start()
    page = render(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    labels = json.loads(re.search(r'id="views">(.*?)</script>', page)[1])["labels"]
    assert peak < 2e8 and len(labels) <= 17 and "1.4 GHz, 0.00 km/s" in labels
    assert f"{len(labels) - 1} of the {count} channels" in page


@pytest.mark.parametrize("centre", [(0.01, -0.7), (6.2, 1.55), (3.0, np.pi / 2)])
def test_the_places_of_sources_are_those_of_wcslib(rng, centre):
    east, north = rng.uniform(-0.3, 0.3, (2, 50))
    wcs = WCS({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"})
    wcs.wcs.crval, wcs.wcs.lonpole = np.degrees(centre), 180
    wanted = wcs.wcs_pix2world(np.degrees(east), np.degrees(north), 1)
    np.testing.assert_allclose(sky_positions(east, north, centre), wanted, rtol=0, atol=1e-9)
