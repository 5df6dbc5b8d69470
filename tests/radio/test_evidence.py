"""Held-out baselines choose the prior, its strength and the sign, on skies of direct sums."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from reference import ARCSEC, choice, gaussians, kinds, observe, radio_data, snr, tracks
from scipy import special, stats

import unfringe
from unfringe.methods.radio.data.correlation import channel_differences, correlation_of
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.evidence.averaging import Averager
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.sky.halo import missed_halo
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.selection import CLEARLY, advantage
from unfringe.model.job import Job
from unfringe.model.visibilities import as_stream
from unfringe.simulation import skies

GRID = {"size": 64, "pixel": "1arcsec", "threads": 1}
#: A ring of radius 9 arcseconds, of Gaussians that overlap.
RING = [(1 / 40, 9 * np.cos(a) + 1.3, 7 * np.sin(a), 3.0) for a in np.arange(40) * np.pi / 20]


def model_of(result):
    return result.maps["restored"] - result.maps["residual"]


def test_the_lead_is_students_t_and_comes_by_chance_as_often_as_it_should(rng):
    counts = np.full(8, 50.0)
    draws = rng.chisquare(50, (2000, 2, 8))
    leads = np.array([advantage(new, old, counts) for new, old in draws])
    wanted = stats.ttest_rel(*np.log(draws[0]), alternative="less").pvalue
    assert stats.norm.sf(leads[0]) == pytest.approx(wanted)
    assert np.mean(leads > CLEARLY) == pytest.approx(0.023, abs=0.013)


def test_one_group_does_not_decide_alone(rng):
    old = rng.chisquare(50, 20)
    new = old * rng.normal(1, 0.02, 20)
    new[0] /= 1000
    assert advantage(new, old, np.full(20, 50.0)) < 1.3


def test_averages_keep_a_source_at_their_centre_and_the_whole_misfit(rng):
    plan = tracks(6, 50)
    data = observe(plan, gaussians(plan, [(2.0, 11, -7, 0)]), 0.1)
    averagers = [
        Averager(11 * ARCSEC, -7 * ARCSEC, 0.03 / ARCSEC, False, MeasurementEquation())
        for _ in "ab"
    ]
    for start, averager in enumerate(averagers):
        half = data.take(slice(start, None, 2))
        averager.add(Comparison(half, half.values, 0 * half.values, half.weight, np.ones(1)))
    first, second = (one.sums for one in averagers)
    means = (both := first + second).visibilities(1)
    assert len(means) < len(data) / 2 and both.counts.sum() == len(data)
    assert np.mean(means.weight * np.abs(means.values - 2) ** 2) == pytest.approx(2, rel=0.35)
    whole = means.weight @ np.abs(means.values) ** 2 + both.scatter.sum()
    assert whole == pytest.approx(data.weight @ np.abs(data.values) ** 2)


def test_errors_of_single_baselines_do_not_become_flux(rng):
    plan = tracks(25, 30)
    errors = 0.08 * (rng.normal(size=(625, 2)) @ [1, 1j])[plan.stations @ [25, 1]]
    data = observe(plan, gaussians(plan, [(0.2, 1.4, -0.7, 9.0)]) * (1 + errors), 0.002)
    result = unfringe.image(data, **GRID | {"size": 96})
    assert result.image.sum() == pytest.approx(0.2, rel=0.1) and result.verdict == "good"
    assert float(choice(result, "baseline errors").split("%")[0]) == pytest.approx(8, rel=0.25)


@pytest.mark.parametrize("seed", [0, 8])
def test_weights_that_hide_such_errors_do_not_let_wide_atoms_add_flux(seed):
    """Taken for thermal noise, they give this disc 24% and 21% too much."""
    plan, rng = tracks(10, 100, seed=seed), np.random.default_rng(seed)
    errors = 0.08 * (rng.normal(size=(100, 2)) @ [1, 1j])[plan.stations @ [10, 1]]
    x = 12 * np.pi * np.hypot(plan.u, plan.v) * ARCSEC
    data = observe(plan, 0.4 * special.j1(x) / x * (1 + errors), 0.002, seed)
    assert unfringe.image(data, **GRID | {"size": 160}).image.sum() == pytest.approx(0.2, rel=0.1)


def test_thermal_noise_shows_no_errors_of_baselines():
    plan = tracks(25, 30)
    result = unfringe.image(observe(plan, gaussians(plan, [(0.2, 1.4, -0.7, 9.0)]), 0.002), **GRID)
    assert "baseline errors" not in {one.name for one in result.choices}


def test_a_rich_sky_on_thin_coverage_gets_the_wavelets():
    sky = skies.galaxy(64, np.random.default_rng(0), stars=0)
    result = unfringe.image(radio_data(sky, 900, 40), **GRID)
    assert choice(result, "prior") == "wavelets"
    assert result.image.sum() == pytest.approx(sky.sum(), rel=0.1)


@cache
def ring():
    plan = tracks(20, 24)
    data = observe(plan, gaussians(plan, RING), 0.005)
    return data, unfringe.image(data, beam="4arcsec", **GRID)


def test_empty_sky_round_the_emission_changes_nothing():
    data, tight = ring()
    wide = unfringe.image(data, beam="4arcsec", **GRID | {"size": 256})
    assert choice(wide, "prior") == choice(tight, "prior")
    assert snr(model_of(wide)[96:160, 96:160], model_of(tight)) > 30
    assert wide.image.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("share", "least"), [(1, 45), (0.9, 30)])
def test_the_order_of_the_rows_and_a_tenth_of_them_hardly_matter(rng, share, least):
    data, whole = ring()
    rows = rng.permutation(len(data))[: int(share * len(data))]
    result = unfringe.image(data.take(rows), beam="4arcsec", **GRID)
    assert snr(model_of(result), model_of(whole)) > least
    assert result.verdict == whole.verdict == "good" and result.image.min() >= 0


@pytest.mark.parametrize("emission", [0, 2.0])
@pytest.mark.parametrize("antennas", [8, 22])
def test_absorption_appears_unasked(antennas, emission):
    plan = tracks(antennas, 30)
    data = observe(plan, gaussians(plan, [(-0.6, -9, 4, 3.0), (emission, 10, -3, 6.0)]), 0.03)
    result = unfringe.image(data, **GRID)
    assert result.image[28:45, 33:50].sum() == pytest.approx(-0.6, rel=0.1)
    assert choice(result, "positivity") == "off" and "gains" not in result.tables
    kept = unfringe.image(data, positivity=True, self_cal="off", **GRID)
    assert kept.image.min() >= 0 and kept.verdict != "good"


def test_a_cube_shows_absorption_beside_emission():
    plan = tracks(20, 10, 1e11 + 1e5 * np.arange(8))
    line = np.array([0, 1, 1, 0, -1, -1, 1, 0])
    clean = gaussians(plan, [(1.0, 3.2, -2.5, 4.0)]) * np.resize(line, len(plan))
    result = unfringe.image(observe(plan, clean, 0.2), cube=True, **GRID | {"size": 32})
    assert result.image.sum(axis=(1, 2)) == pytest.approx(line, abs=0.12)


def smoothed(plan, clean, sigma, rng, tap):
    """Noise of this deviation, smoothed across 16 channels by (tap, 1, tap)."""
    raw = rng.normal(size=(len(plan) // 16, 18, 2)) @ [1, 1j]
    noise = (raw[:, 1:-1] + tap * (raw[:, :-2] + raw[:, 2:])).ravel() / (1 + 2 * tap**2) ** 0.5
    return replace(plan, values=clean + sigma * noise, sigma=sigma)


@pytest.mark.parametrize(("tap", "flux"), [(0, 0), (0, 1e4), (0.2, 0), (0.5, 0), (0.5, 30)])
def test_the_correlation_of_channels_is_measured_and_the_sky_does_not_mimic_it(rng, tap, flux):
    plan = tracks(12, 12, 1e9 + 1e6 * np.arange(16))
    data = smoothed(plan, gaussians(plan, [(flux, 25, 9, 0)]), 1.0, rng, tap)
    found = correlation_of(channel_differences(data))
    assert found.adjacent == pytest.approx(2 * tap / (1 + 2 * tap**2), abs=0.06)
    assert found.factor == pytest.approx((1 + 2 * tap) ** 2 / (1 + 2 * tap**2), rel=0.08)


def test_smoothed_channels_give_the_true_noise_and_leave_a_point_where_it_is(rng):
    plan = tracks(15, 12, 1e11 + 1e5 * np.arange(16))
    data = smoothed(plan, gaussians(plan, [(0.01, 14.3, -9.2, 0)]), 0.02, rng, 0.5)
    result = unfringe.image(data, **GRID)
    (found,) = result.components
    assert (found.east_mas, found.north_mas) == pytest.approx((14_300, -9200), abs=400)
    assert result.image.sum() == pytest.approx(0.01, rel=0.15) and not result.warnings
    assert result.maps["residual"].std() == pytest.approx(result.parameters["noise"], rel=0.2)


def test_a_gaussian_outside_the_field_is_one_source():
    plan = tracks(20, 20)
    data = observe(plan, gaussians(plan, [(0.8, 3, 2, 5.0), (5.0, 52.5, 31.2, 3.5)]), 0.01)
    result = unfringe.image(data, **GRID)
    (far,) = [one for one in result.components if one.more.get("outside")]
    assert (far.flux, far.more["major_mas"]) == pytest.approx((5, 3500), rel=0.02)
    assert result.image.sum() == pytest.approx(0.8, rel=0.03) and not kinds(result)


@pytest.mark.parametrize("steps", [1, 5])
def test_errors_stated_far_too_large_hide_no_source_even_with_no_close_neighbours(steps):
    plan = tracks(20, steps)
    data = replace(observe(plan, gaussians(plan, [(1.0, 3.2, -2.5, 0)]), 0.3), sigma=10.0)
    assert unfringe.image(data, **GRID).image.sum() == pytest.approx(1, rel=0.15)


def test_a_missed_halo_shows_round_absorption_as_round_emission():
    plan, job, halos = tracks(16, 24), Job(threads=1), []
    point = np.zeros((64, 64))
    point[32, 32] = 1
    for sign in (1, -1):
        data = observe(plan, gaussians(plan, [(1, 0, 0, 0), (0.3, 0, 0, 15)]), 0.1)
        stream = as_stream(replace(data, values=sign * data.values))
        whole = make_plan(stream, summarise(stream, job), unfringe.Grid((64, 64), ARCSEC), job)
        term, sky = DataSum.of(whole, MeasurementEquation()), SkyModel(sign * point)
        halos.append(missed_halo(term, sky.image, term.residuals(sky)))
    assert halos[0].share == pytest.approx(0.3, abs=0.1) and halos[0].significance > 10
    assert halos[1] == pytest.approx(halos[0], rel=1e-3)
