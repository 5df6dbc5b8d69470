"""Error bars and the stated noise, against skies of direct sums."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from reference import ARCSEC, gaussians, kinds, observe, offsets, tracks

import unfringe
from unfringe.simulation import coverages

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from validation import coverage, line_skies, pulls

GRID = {"size": 64, "pixel": "1arcsec", "threads": 1}
POINT = [(1.0, 3.2, -2.5, 0)]


def around(result, east, north, radius):
    grid = result.grid
    return np.hypot(grid.east / ARCSEC - east, grid.north[:, None] / ARCSEC - north) < radius


def test_errors_of_single_baselines_count_in_the_noise_and_in_the_flux(rng):
    plan = tracks(16, 30)
    own = 0.03 * rng.normal(size=(16, 16, 2)) @ [1, 1j]
    data = observe(plan, gaussians(plan, POINT) * (1 + own[*plan.stations.T]), 0.03)
    result = unfringe.image(data, uncertainty=8, self_cal="off", **GRID)
    empty, noise = ~around(result, 3.2, -2.5, 8), result.parameters["noise"]
    assert noise > 1.5 * 0.03 / len(plan) ** 0.5
    assert result.maps["restored"][empty].std() == pytest.approx(noise, rel=0.35)
    flux, error = result.flux(~empty)
    assert abs(flux - 1) < 3 * error < 0.1


def test_a_source_too_faint_to_detect_lies_within_the_error():
    plan = tracks(16, 30)
    noise = 0.1 / len(plan) ** 0.5
    data = observe(plan, gaussians(plan, [*POINT, (4.3 * noise, -15, 12, 0)]), 0.1, seed=1)
    result = unfringe.image(data, uncertainty=10, **GRID)
    flux, error = result.flux(around(result, -15, 12, 3))
    assert flux < noise and 4.3 * noise < 3 * error
    assert result.parameters["noise"] == pytest.approx(noise, rel=0.05)
    assert np.median(result.maps["restored_error"]) == result.parameters["noise"]


def test_flux_on_unmeasured_scales_is_a_bound_and_that_of_a_small_region_is_not(cli):
    plan = tracks(20, 12)
    plan = plan.take(np.hypot(plan.u, plan.v) * ARCSEC > 0.035)
    data = observe(plan, gaussians(plan, [(1.0, 1, 2, 12.0)]), 0.003)
    unfringe.write(result := unfringe.image(data, uncertainty=8, **GRID), "a.fits")
    whole, small = (
        cli("flux", "a.fits", "--json", *more) for more in ([], ["--radius", "4arcsec"])
    )
    assert "flux_bound" in kinds(result) and whole["lower_bound"] and not small["lower_bound"]
    assert abs(whole["flux"] - 1) < 3 * whole["error"] and whole["error"] > 0.05


def test_the_error_of_a_core_allows_for_the_base_of_its_jet():
    plan = tracks(16, 30)
    jet = [(0.06 * 0.85**k, -6 + 0.8 * k, 3 + 0.3 * k, 0.3 * k) for k in range(1, 16)]
    data = observe(plan, gaussians(plan, [(0.6, -6, 3, 0), *jet, (0.6, 15, -14, 0)]), 0.1)
    found = unfringe.image(data, **GRID).components
    core, lone = (min(found, key=lambda one: abs(one.east_mas - at)) for at in (-6000, 15_000))
    assert 10 * lone.errors["flux"] < abs(core.flux - 0.6) < 3 * core.errors["flux"]
    assert abs(core.east_mas + 6000) < 3 * core.errors["east_mas"]


def with_skirt(*band):
    """A Gaussian in a faint halo, in the first channel alone."""
    plan = coverages.tracks(coverages.y_array(), np.array(band), 8, 20, coverages.DEFAULT_CENTRE)
    scale = 0.3 / ARCSEC / np.hypot(plan.u, plan.v).max()
    plan = replace(plan, u=plan.u * scale, v=plan.v * scale, w=None)
    clean = gaussians(plan, [(1, 1, 2, 14.0), (0.1, 1, 2, 45.0)])
    return observe(plan, clean * (plan.frequency == band[0]), 0.03)


def test_a_cube_has_a_skirt_and_a_noise_map_for_each_channel(tmp_path):
    beam = unfringe.Sky(np.exp(-(np.hypot(*offsets((128, 128), 1.0)) ** 2) / 2e4), ARCSEC)
    unfringe.write(beam, tmp_path / "beam.fits")
    options = GRID | {"size": 96, "cube": True, "primary_beam": tmp_path / "beam.fits"}
    result = unfringe.image(with_skirt(1.4e9, 1.401e9), **options)
    maps, noise = result.maps, result.tables["spectrum"]["noise"][:, None, None]
    assert 0 < maps["skirt"][0].sum() < 0.2 and not maps["skirt"][1].any()
    np.testing.assert_allclose(maps["noise"], noise / maps["primary_beam"], rtol=1e-4)
    assert maps["residual"][1].std() == pytest.approx(noise[1, 0, 0], rel=0.2)


def test_a_faint_skirt_leaves_no_rim_in_the_residual():
    data = with_skirt(1.4e9)
    result = unfringe.image(data, **GRID | {"size": 96})
    rim = np.flatnonzero(around(result, 1, 2, 40) & ~around(result, 1, 2, 25))[::16]
    east, north = (axis.flat[rim] for axis in offsets((96, 96), ARCSEC))
    fringes = np.exp(2j * np.pi * (np.outer(east, data.u) + np.outer(north, data.v))) / len(data)
    phi, noise = unfringe.measurement(data, size=96, pixel="1arcsec"), result.parameters["noise"]
    plain, wanted = (
        (fringes @ (data.values - phi @ one.ravel())).real / noise
        for one in (result.image, result.image + result.maps["skirt"])
    )
    np.testing.assert_allclose(result.maps["residual"].flat[rim] / noise, wanted, atol=0.02)
    assert abs(wanted.mean()) < plain.mean() / 3
    assert abs(result.image.sum() + result.maps["skirt"].sum() - 1.1) < abs(
        result.image.sum() - 1.1
    )


def test_a_cube_is_the_same_with_errors_and_they_hold_the_truth(cli, rng):
    sky, where = line_skies.galaxy(rng, 16, 4.5), line_skies.coverage(rng, 24, 4)
    where = replace(where, observation=replace(where.observation, rest_frequency=line_skies.REST))
    data = line_skies.observed(sky, where, 4e-4, rng)
    options = {"cube": True, "size": 32, "pixel": "1.6arcsec", "threads": 1}
    plain, result = (unfringe.image(data, uncertainty=count, **options) for count in (0, 20))
    np.testing.assert_array_equal(plain.image, result.image)
    assert result.tables["spectrum"]["joint"].any()
    found = pulls.of_cube(sky, result)
    for kind in ("regions", "beam", "moments"):
        assert 0.55 < np.mean(np.abs(found[kind]) < 1) < 0.95, kind
    unfringe.write(result, "a.fits")
    line, width = cli("flux", "a.fits", "--json"), 299_792.458 * line_skies.STEP / line_skies.REST
    assert abs(line["line_flux"] - width) < 3 * line["line_flux_error"] < 0.6 * width
    assert line["line_flux_error"] == pytest.approx(result.parameters["line_flux_error"])
    assert line["error"] == pytest.approx(result.tables["spectrum"]["flux_error"], rel=1e-3)


def test_an_image_of_closure_quantities_has_errors_and_an_empty_one_too():
    plan, options = tracks(6, 10), {"size": 32, "uncertainty": 6, "threads": 1}
    data = observe(plan, gaussians(plan, [(1, 0, 0, 4.0), (0.5, 4, 2, 3.0)]), 0.01)
    flux, error = unfringe.image(data, method="closure", **options).flux()
    assert abs(flux - 1.5) < 3 * error < 0.5
    empty = unfringe.image(observe(plan, np.zeros(len(plan)), 1.0), **options)
    assert empty.flux()[0] == 0 and 1 < empty.flux()[1] / empty.parameters["noise"] < 10


def test_the_suite_marks_errors_that_are_too_small_or_too_large(rng):
    truth = rng.uniform(1, 2, (48, 48))
    image, scatter = truth + 0.1 * rng.normal(size=(48, 48)), rng.normal(size=(50, 48, 48))
    for size, missed in ((0.05, True), (0.1, False), (0.2, True)):
        found = np.abs(pulls.of_regions(truth, image, image + size * scatter))
        row = {"families": {"a": "b"}, "cost": 2, "regions": [np.mean(found < k) for k in (1, 2)]}
        assert ("!" in list(coverage.summary([row]))[1]) == missed
