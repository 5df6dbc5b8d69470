"""Stored results, their uncertainty, and the report in a real browser."""

import dataclasses
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from reference import blobs, needs, radio_data, snr

import unfringe
from unfringe.model.units import ARCSEC
from unfringe.simulation import skies
from unfringe.simulation.scenes import SCENES

MARKUP = '</title></script><img src=x onerror="window.sprung=1">é$\\frac$\''
OPTIONS = {
    "radio": {"size": 32, "pixel": "1arcsec"},
    "optical": {"size": 32, "starts": 4},
    "stars": {"size": 64, "pixel": "1mas"},
    "array": {},
}


def data_of(kind):
    data = radio_data(blobs()) if kind == "radio" else SCENES[kind](np.random.default_rng(0))[1]
    data = replace(data, values=1j * data.values) if kind == "array" else data
    return replace(
        data,
        observation=replace(
            data.observation, target=MARKUP, files=(MARKUP,), instrument=MARKUP, notes=(MARKUP,)
        ),
    )


@pytest.fixture(scope="module", params=OPTIONS)
def result(request):
    return unfringe.image(data_of(request.param), uncertainty=3, **OPTIONS[request.param])


def test_a_result_is_read_back_whole(result, tmp_path):
    unfringe.write(result, tmp_path / "a.fits")
    np.testing.assert_equal(
        dataclasses.asdict(unfringe.read_result(tmp_path / "a.fits")), dataclasses.asdict(result)
    )
    assert (
        result.maps["deviation"].shape == result.image.shape
        and result.maps["significance"].max() > 5
    )
    with fits.open(tmp_path / "a.fits", mode="update") as opened:
        opened[0].header["UFFORMAT"] = 99
    with pytest.raises(unfringe.UnfringeError, match="newer unfringe"):
        unfringe.read_result(tmp_path / "a.fits")


@needs("fitsverify")
def test_the_file_passes_fitsverify(result, tmp_path):
    unfringe.write(result, tmp_path / "a.fits")
    done = subprocess.run(
        ["fitsverify", tmp_path / "a.fits"], capture_output=True, text=True, check=False
    )
    assert "0 warning(s) and 0 error(s)" in done.stdout, done.stdout + done.stderr


def test_files_of_format_1_still_open():
    """Made by the first release; never regenerate them."""
    stored = Path(__file__).parents[1] / "stored"
    result = unfringe.read_result(stored / "result-1.fits.gz")
    assert result.method == "sources" and result.samples.shape == (2, 2, 8, 8)
    assert result.catalogue["flux"] == pytest.approx([1.5], rel=0.02)
    catalogue = Table.read(stored / "catalogue-1.ecsv")
    assert catalogue.meta["unfringe_catalogue"] == 1
    for name in catalogue.colnames:
        np.testing.assert_array_equal(catalogue[name], result.catalogue[name])
    assert unfringe.read(stored / "array-1.npz").values.shape == (1, 1, 3)
    data = unfringe.read(stored / "checkpoint-1.csv")
    resumed = unfringe.image(
        data, size=8, pixel="1arcsec", checkpoint=stored / "checkpoint-1.npz", resume=True
    )
    assert ("start", "iteration 10", "the checkpoint") in resumed.choices and resumed.converged


def test_stored_files_of_the_second_formats_open():
    stored = Path(__file__).parents[1] / "stored"
    result = unfringe.read_result(stored / "result-2.fits.gz")
    assert [one.flux for one in result.components] == pytest.approx([1], rel=0.02)
    assert len(result.tables["gains"]["gain"]) == 24 and result.parameters["noise"] > 0
    data, options = unfringe.read(stored / "checkpoint-1.csv"), {"size": 8, "pixel": "1arcsec"}
    for version in (1, 2):
        path = stored / f"checkpoint-{version}.npz"
        resumed = unfringe.image(data, checkpoint=path, resume=True, **options)
        assert ("start", "iteration 10", "the checkpoint") in resumed.choices and resumed.converged
        # The solver has changed since, and 30 visibilities fix the image only in the beam.
        fresh = unfringe.image(data, **options)
        assert snr(resumed.maps["restored"], fresh.maps["restored"]) > 25
        assert resumed.image.sum() == pytest.approx(fresh.image.sum(), rel=0.02)


@pytest.mark.parametrize("name", ["checkpoint-2-gains", "checkpoint-3"])
def test_stored_checkpoints_go_on_with_their_gains(name):
    stored = Path(__file__).parents[1] / "stored"
    data, options = unfringe.read(stored / "gains.csv"), {"size": 16, "pixel": "1arcsec"}
    seen = []
    resumed = unfringe.image(
        data, checkpoint=stored / f"{name}.npz", resume=True, progress=seen.append, **options
    )
    assert "start" in [one.name for one in resumed.choices] and "gains" in resumed.tables
    # With no gains χ² per datum is over 100.
    assert next(one.chi2 for one in seen if one.chi2) < 10 and resumed.chi2["vis"] < 1.3


def test_a_cube_has_a_spectral_axis_and_its_catalogue_sky_positions(tmp_path):
    result = unfringe.image(data_of("stars"), **OPTIONS["stars"])
    unfringe.write(result, tmp_path / "a.fits")
    row, column = np.unravel_index(result.plane.argmax(), result.plane.shape)
    ra, dec, wave = WCS(fits.getheader(tmp_path / "a.fits")).wcs_pix2world(column, row, 29, 0)
    assert wave == pytest.approx(2.3e-6)
    assert (ra, dec) == pytest.approx(
        (result.catalogue["ra"][0], result.catalogue["dec"][0]), abs=0.05 / 3.6e6, rel=0
    )


def test_a_notebook_shows_the_image_and_no_markup(result):
    shown = result._repr_html_()
    assert "data:image/png" in shown and "<img src=x" not in shown and "&lt;img src=x" in shown


@pytest.mark.long
def test_the_errors_are_as_large_as_the_distance_from_the_truth():
    """Of one sky's regions, 71 to 96% lie within their error; so three skies are pooled."""
    squares, pulls = np.kron(np.arange(64).reshape(8, 8), np.ones((8, 8))), []
    for seed in range(3):
        sky = unfringe.Sky(skies.galaxy(64, np.random.default_rng(seed), stars=0), ARCSEC)
        night = replace(unfringe.simulate(sky, "vla", steps=20, isnr=20), w=None)
        result = unfringe.image(night, uncertainty=10, size=64, pixel="1arcsec")
        bright, wrong = sky.image > np.quantile(sky.image, 0.8), result.image - sky.image
        assert 0.5 < np.mean((np.abs(wrong) < result.maps["deviation"])[bright]) < 0.85
        regions = (squares == k for k in set(squares[bright]))
        pulls += [wrong[one].sum() / result.flux(one)[1] for one in regions]
    assert 0.4 < np.mean(np.abs(pulls) < 1) < 0.9
    assert replace(result, samples=None).flux(bright) == (result.image[bright].sum(), None)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=["--disable-background-networking"]
        )


def test_the_convergence_curve_of_closure_ends_at_its_fit():
    result = unfringe.image(data_of("optical"), **OPTIONS["optical"])
    counts = [len(result.fits[kind]["data"]) for kind in result.chi2]
    assert len(result.history) > 10
    assert result.history[-1] == pytest.approx(np.average([*result.chi2.values()], weights=counts))


def test_the_report_works_in_a_browser(result, browser, tmp_path):
    unfringe.write_report(replace(result, warnings=(MARKUP,), command=MARKUP), tmp_path / "a.html")
    page, trouble = browser.new_page(), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: trouble.append(message.text))
    page.on(
        "request",
        lambda request: (
            request.url.startswith(("data:", (tmp_path / "a.html").as_uri()))
            or trouble.append(request.url)
        ),
    )
    page.goto((tmp_path / "a.html").as_uri())
    assert (
        page.title()
        == page.inner_text("h1")
        == page.inner_text(".warning")
        == page.inner_text("pre")
        == MARKUP
    )
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert all(one.reason in page.inner_text("body") for one in result.choices)
    assert page.locator("ul li").count() > 1  # a paper to cite, besides the program
    views = {page.locator("#viewer").screenshot()}
    page.check("[value=linear]")
    views.add(page.locator("#viewer").screenshot())
    if result.image.ndim == 3:
        page.fill("#channel", "30")
        assert page.inner_text("#label") == "2.3 µm"
        views.add(page.locator("#viewer").screenshot())
    assert len(views) == result.image.ndim
    assert not trouble and page.evaluate("window.sprung") is None


def test_the_centre_of_a_sky_may_be_an_array(tmp_path):
    unfringe.write(unfringe.Sky(np.eye(4), ARCSEC, np.array([1.0, 0.5])), tmp_path / "a.fits")
    assert fits.getheader(tmp_path / "a.fits")["CRVAL2"] == pytest.approx(np.degrees(0.5))
