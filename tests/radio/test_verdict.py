"""The verdict: where it is shown, what lowers it, and whether its advice works."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from reference import ARCSEC, blobs, gaussians, kinds, observe, radio_data, tracks

import unfringe

GRID = {"size": 64, "pixel": "1arcsec", "threads": 1}
SKY = [(1.0, 4.2, -3.1, 0), (0.6, -6, 5, 5.0)]


def night(antennas=16, channels=1, sigma=0.02):
    plan = tracks(antennas, 24, 1.4e9 + 1e5 * np.arange(channels))
    return observe(plan, gaussians(plan, SKY), sigma)


def scaled(data, factors):
    return replace(data, values=data.values * factors)


@pytest.mark.parametrize(("verdict", "status"), [("good", 0), ("doubtful", 3), ("bad", 3)])
def test_it_is_shown_everywhere_and_strict_makes_it_the_status(cli, rng, verdict, status):
    data = replace(night(), sigma=0.2)  # relative weights alone leave it good
    if verdict == "bad":
        phases = rng.uniform(-np.pi, np.pi, 16)
        data = scaled(data, np.exp(1j * (phases[data.stations] @ [1, -1])))
    unfringe.write(data, "a.uvfits")
    pixel = "3arcsec" if verdict == "doubtful" else "1arcsec"
    words = "image", "a.uvfits", "-o", "a.fits", "--size", 48, "--pixel", pixel, "--self-cal", "off"
    assert cli.status(*words, "--strict", "--json") == status
    facts, result = json.loads(cli.out), unfringe.read_result("a.fits")
    assert facts["verdict"] == result.verdict == fits.getheader("a.fits")["VERDICT"] == verdict
    assert [one["message"] for one in facts["diagnostics"]] == facts["warnings"]
    assert {one["kind"] for one in facts["diagnostics"]} == kinds(result) != set()
    assert f"Verdict: {verdict}" in cli.err
    assert f"Verdict: {verdict}" in Path("a.html").read_text("utf-8").split("<img")[0]
    assert cli.status(*words, "--overwrite", "--no-report") == 0


def test_a_warning_of_an_earlier_release_is_a_doubt():
    result = unfringe.read_result(Path(__file__).parents[1] / "stored" / "result-2.fits.gz")
    doubted = replace(result, warnings=("Anything.",), diagnostics=())
    assert doubted.verdict == "doubtful" and kinds(doubted) == {"other"}


def test_pure_noise_is_a_sound_non_detection_even_with_interference_and_poor_weights(rng):
    plan = tracks(16, 24)
    noise = observe(plan, 0, 1.0)
    uneven = scaled(noise, rng.lognormal(0, 0.3, 16)[plan.stations].prod(axis=1))
    for data in (noise, uneven, scaled(noise, 1 + 50 * (rng.random(len(plan)) < 0.02))):
        result = unfringe.image(data, **GRID)
        assert not result.image.any() and "gains" not in result.tables
        assert result.verdict == "good" and "no_detection" in kinds(result)


def test_a_wrong_antenna_is_named_and_self_calibration_cures_it():
    data = night()
    data = scaled(data, np.exp(0.8j * ((data.stations == 5) @ [1, -1])))
    result = unfringe.image(data, self_cal="off", **GRID)
    assert result.verdict == "doubtful" and "bad_antenna" in kinds(result)
    assert unfringe.image(data, self_cal="full", **GRID).verdict == "good"


def test_a_bad_time_is_named_and_flagging_it_cures_it():
    data = night()
    bad = np.isin(data.time, np.unique(data.time)[7:9])
    options = GRID | {"self_cal": "off", "outliers": False}
    result = unfringe.image(scaled(data, 1 - 0.6 * bad), **options)
    assert result.verdict == "doubtful" and "bad_time" in kinds(result)
    assert unfringe.image(data.take(~bad), **options).verdict == "good"


def test_a_line_is_named_and_a_cube_cures_it():
    data = night(12, 8)
    line = gaussians(data, [(1.5, -12, -9, 3.0)]) * (data.frequency == data.frequency[3])
    data = replace(data, values=data.values + line)
    result = unfringe.image(data, outliers=False, **GRID)
    assert result.verdict == "doubtful" and "bad_channel" in kinds(result)
    assert unfringe.image(data, cube=True, **GRID).verdict == "good"


@pytest.mark.long
def test_a_source_far_outside_is_doubted_and_a_wider_field_cures_it():
    plan = tracks(20, 24)
    data = observe(plan, gaussians(plan, [*SKY, (2.0, 250, 20, 0)]), 0.02)
    assert unfringe.image(data, **GRID | {"size": 32}).verdict != "good"
    assert unfringe.image(data, **GRID | {"size": 64}).verdict == "good"


def test_an_image_that_the_coverage_does_not_fix_is_doubted(rng):
    plan = tracks(6, 2)
    rows = [(0.1, *rng.uniform(-20, 20, 2), 2.0) for _ in range(20)]
    result = unfringe.image(observe(plan, gaussians(plan, rows), 0.002), self_cal="off", **GRID)
    assert result.verdict != "good" and kinds(result) & {"overfitted", "unstable_flux"}


@pytest.mark.parametrize(("clouds", "verdict"), [(1, "good"), (3, "doubtful")])
def test_channels_of_unsure_flux_spoil_a_cube_only_if_they_hold_much_of_it(clouds, verdict):
    plan = tracks(12, 16, 1.4e9 + 1e5 * np.arange(4))
    plan = plan.take(np.hypot(plan.u, plan.v) * ARCSEC > 0.045)
    cloudy = plan.frequency < 1.4e9 + 1e5 * clouds
    sky = np.where(cloudy, *(gaussians(plan, [one]) for one in ((3, 0, 0, 12), (15, 4, -3, 0))))
    result = unfringe.image(observe(plan, sky, 0.01), cube=True, **GRID)
    assert "unseen_flux" in kinds(result) and result.verdict == verdict


def test_a_stored_verdict_keeps_its_reasons():
    result = unfringe.read_result(Path(__file__).parents[1] / "stored" / "result-2-verdict.fits.gz")
    assert result.verdict == "doubtful" and "coarse_pixels" in kinds(result)


def test_a_solver_that_runs_away_gives_a_bad_verdict_and_no_nan():
    class Repelling:
        forward = adjoint = staticmethod(lambda image: image)
        value = staticmethod(lambda image: np.abs(image).sum())
        prox = staticmethod(lambda image, step: 3 * image)

    result = unfringe.image(radio_data(blobs()), prior=Repelling(), **GRID | {"size": 32})
    assert result.verdict == "bad" and "diverged" in kinds(result)
    assert all(np.isfinite(image).all() for image in (result.image, *result.maps.values()))
