"""A single dish in the fit, and the user's mask and taper."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from reference import kinds
from scipy import ndimage

import unfringe
from unfringe.io.images.single_dish import read_single_dish
from unfringe.methods.radio.data.dish_map import dish_noise
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.operators.dish_view import DishView

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from validation import line_skies as skies
from validation import lines, tables

GRID = {"size": 64, "pixel": "1.6arcsec", "threads": 1}


def test_the_view_is_a_sum_over_the_beam_and_has_its_adjoint(rng):
    rows, columns, covariance = np.arange(-2, 24, 5), np.arange(1, 30, 4), [[20, 9], [9, 12]]
    view, image = DishView((21, 30), rows, columns, np.array(covariance)), rng.random((21, 30))
    lags = np.indices(image.shape).reshape(2, -1).T - [rows[2], columns[3]]
    beam = np.exp(-np.sum(lags @ np.linalg.inv(covariance) * lags, axis=1) / 2)
    assert view.forward(image)[2, 3] == pytest.approx(beam @ image.ravel(), rel=1e-4)
    other = rng.normal(size=(len(rows), len(columns)))
    assert np.vdot(view.forward(image), other) == pytest.approx(np.vdot(image, view.adjoint(other)))


@pytest.mark.parametrize("smoothing", [0, 0.8])
def test_the_noise_is_measured_whether_or_not_pixels_share_it(rng, tmp_path, smoothing):
    """Smoothing keeps the power of the noise on the scales that the beam passes."""
    path = tmp_path / "dish.fits"
    cube = skies.write_dish(skies.cloud(rng, 12), 30, 0, rng, path)
    noise = ndimage.gaussian_filter(rng.normal(size=cube.shape), (0, smoothing, smoothing))
    fits.update(path, cube + 0.003 * noise, fits.getheader(path))
    assert dish_noise(read_single_dish(path)) == pytest.approx(0.003, rel=0.25)


@pytest.mark.parametrize("family", ["dish image", "dish mosaic", "dish cube"])
def test_a_cloud_gets_its_flux_back(family):
    row = lines.judge(12 + list(lines.FAMILIES).index(family), peer=15.0)
    assert tables.outcome(row) == "right"


def cloud(rng, path, scale=1.0, width=9.0):
    sky = skies.cloud(rng, 1, width)
    skies.write_dish(replace(sky, flux=scale * sky.flux), 30, 0.005, rng, path)
    return skies.mosaic(sky, skies.coverage(rng, shortest=10), 3e-4, rng)


@pytest.mark.parametrize("scale", [0.7, 1.0, 1.4])
def test_the_flux_scale_is_reported_and_doubted(rng, tmp_path, scale):
    data = cloud(rng, tmp_path / "dish.fits", scale)
    result = unfringe.image(data, single_dish=tmp_path / "dish.fits", **GRID)
    assert result.parameters["single_dish_scale"] == pytest.approx(scale, rel=0.08)
    assert ("single_dish_scale" in kinds(result)) == (scale != 1) == (result.verdict != "good")


def test_an_oblong_beam_keeps_its_angle_and_flux_beyond_the_image_stays_out(rng, tmp_path):
    sky, path = skies.cloud(rng, 1, 7.0), tmp_path / "dish.fits"
    far = skies.Clumps(*np.array([[75.0], [0.0], [4.0]]), np.array([[1.0]]))
    skies.write_dish(sky, 30, 0, rng, path)
    header, beam = fits.getheader(path), Beam(40 * ARCSEC, 24 * ARCSEC, np.radians(30))
    header["BMAJ"], header["BMIN"], header["BPA"] = np.degrees(beam)
    own = unfringe.Grid((36, 36), np.radians(header["CDELT2"]))
    fits.update(path, (sky + far).in_beam(own, beam), header)
    data = skies.observed(sky, skies.coverage(rng, shortest=10), 3e-4, rng)
    result = unfringe.image(data, single_dish=path, uncertainty=2, **GRID)
    assert result.image.sum() == pytest.approx(1, abs=0.03) and result.verdict == "good"
    assert result.parameters["single_dish_chi2"] < 0.5 and result.flux()[1] < 0.05


def test_the_command_refuses_a_dish_of_another_field_and_spares_its_inputs(cli, rng):
    sky = skies.cloud(rng, 1)
    unfringe.write(skies.observed(sky, skies.coverage(rng, 8, 2), 1e-3, rng), "a.uvfits")
    skies.write_dish(sky, 30, 0.01, rng, Path("dish.fits"))
    before = Path("dish.fits").read_bytes()
    cli.fails("image", "a.uvfits", "--single-dish", "dish.fits", "-o", "dish.fits", "--overwrite")
    assert Path("dish.fits").read_bytes() == before
    fits.setval("dish.fits", "CRVAL2", value=1.0)
    assert "dish.fits" in cli.fails("image", "a.uvfits", "--single-dish", "dish.fits")
    assert not Path("a.image.fits").exists()


@pytest.mark.parametrize(("antennas", "channels"), [(30, 1), (9, 1), (20, 8)])
def test_no_flux_lies_outside_a_mask_and_what_it_bars_is_doubted(rng, antennas, channels):
    sky = skies.Clumps(
        *np.array([[12.0, -12], [0, 0], [2.5, 2.5]]), np.outer([1, 0.5], [1] * channels)
    )
    data = skies.observed(sky, skies.coverage(rng, antennas, 8), 0.01, rng)
    options = GRID | {"size": 32, "cube": channels > 1 or None}
    east = np.tile(np.arange(32) < 16, (32, 1))
    cut = unfringe.image(data, mask=east, **options)
    assert not cut.image[..., ~east].any() and cut.verdict != "good"
    assert {"residual_structure", "uncalibrated"} & {*kinds(cut)}
    strip = np.abs(np.arange(32)[:, None] - 16 + np.zeros(32)) < 6
    kept = unfringe.image(data, mask=strip, **options)
    assert not kept.image[..., ~strip].any() and "residual_structure" not in kinds(kept)
    assert kept.image.sum() / channels == pytest.approx(1.5, rel=0.12)  # 1.41 to 1.55 with none


def test_a_taper_widens_the_beam_as_smoothing_would(rng):
    u, v = rng.normal(0, 1 / (2 * np.pi * 4 * ARCSEC / skies.FWHM), (2, 4000))  # a 4″ beam
    noise = 0.3 * rng.normal(size=8000).view(complex)
    data = unfringe.Visibilities(u, v, 1 + noise, 0.3)
    result = unfringe.image(
        data, taper="8arcsec,3arcsec,40deg", size=48, pixel="0.8arcsec", threads=1
    )
    assert np.divide(result.beam[:2], ARCSEC) == pytest.approx(np.hypot(4, [8, 3]), rel=0.05)
    assert np.degrees(result.beam.angle) == pytest.approx(40, abs=3)
    assert result.image.sum() == pytest.approx(1, abs=0.04)
    with pytest.raises(unfringe.UnfringeError, match="--taper"):
        unfringe.image(data, taper="1deg")
