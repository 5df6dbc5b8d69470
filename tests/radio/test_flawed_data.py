"""Sources off the grid, spectra, outside sources, outliers and gains, on skies of direct sums."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from astropy.io import fits
from reference import ARCSEC, choice, direct_sum, gaussians, kinds, observe, offsets, snr, tracks

import unfringe
from unfringe.operators.points import Stamps, no_sources, share_out

GRID = {"size": 64, "pixel": "1arcsec", "threads": 1}
BAND = np.linspace(1.1e9, 1.9e9, 4)
#: Flux, east, north, FWHM in arcseconds, and index. The third point lies on the first lobe.
POINTS = [(0.5, 20.4, -15.7, 0, 0.1), (0.1, -18.5, 17.5, 0, -1.1), (0.05, 6.3, 8.2, 0, -0.2)]
LOBES = [(0.6, 7, 6, 10, -0.5), (0.5, -9, -9, 11, -1.0)]
OUTSIDE = (0.1, -55.2, 21.6, 0, -0.7)
SIGMA = 0.005


def flat(rows):
    return [row[:4] for row in rows]


def gains_of(plan, rng, amplitude=0.03, degrees=10):
    slot = np.unique(plan.time, return_inverse=True)[1]
    draws = rng.normal(size=(2, slot.max() + 1, plan.stations.max() + 1))
    gains = np.exp(amplitude * draws[0] + 1j * np.radians(degrees) * draws[1])
    return gains[slot, plan.stations[:, 0]] * gains[slot, plan.stations[:, 1]].conj()


def in_beam(rows, width=5.0, shift=(0, 0)):
    east, north = offsets((64, 64), 1)
    return sum(
        flux * width**2 / (width**2 + size**2)
        * 16 ** -(((east - x - shift[0]) ** 2 + (north - y - shift[1]) ** 2) / (width**2 + size**2))
        for flux, x, y, size, *_ in rows
    )  # fmt: skip


def model_of(result):
    return result.maps["restored"] - result.maps["residual"]


@cache
def everything():
    """Data with every flaw, which of them were hit, and their result."""
    rng, plan = np.random.default_rng(3), tracks(20, 16, BAND)
    hit = rng.random(len(plan)) < 0.003
    clean = gaussians(plan, [*POINTS, *LOBES, OUTSIDE]) * gains_of(plan, rng) + 3 * hit
    data = observe(plan, clean, SIGMA)
    return data, hit, unfringe.image(data, beam="5arcsec", **GRID)


@pytest.mark.parametrize("antennas", [20, 7])
def test_points_between_pixels_are_fitted_with_honest_errors(antennas):
    plan, rows = tracks(antennas, 40), flat(POINTS if antennas > 7 else POINTS[:2])
    sky = rows + flat(LOBES)
    result = unfringe.image(observe(plan, gaussians(plan, sky), SIGMA), beam="5arcsec", **GRID)
    assert snr(model_of(result), in_beam(sky)) > (48 if antennas > 7 else 20)
    for found, (flux, east, north, _) in zip(result.components, rows, strict=True):
        errors = np.array([found.errors[name] for name in ("flux", "east_mas", "north_mas")])
        wrong = np.subtract(
            [found.flux, found.east_mas, found.north_mas], [flux, 1e3 * east, 1e3 * north]
        )
        assert found.kind == "point" and np.all(np.abs(wrong) < 5 * errors)
        assert errors[0] < 0.12 * flux and errors[1] < 100
    np.testing.assert_array_equal(result.catalogue["flux"], [c.flux for c in result.components])
    points = result.image - result.maps["extended"]
    assert np.count_nonzero(points > 1e-12) == 4 * len(rows)


def test_a_point_leaves_no_hole_in_the_emission_under_it():
    plan = tracks(20, 40)
    data = observe(plan, gaussians(plan, [(0.5, 6.3, 7.2, 0), (0.6, 7, 6, 12)]), SIGMA)
    extended, near = unfringe.image(data, **GRID).maps["extended"], np.s_[35:44, 22:31]
    wanted = in_beam([(0.6, 7, 6, 0)], 12) * 4 * np.log(2) / np.pi / 144
    np.testing.assert_allclose(extended[near], wanted[near], rtol=0.2)


@pytest.mark.parametrize(
    "rows",
    [[(1.0, 3.2, 1.4, 0), (0.6, 1.6, 2.9, 0)], [(1.0, 3.2, 1.4, 1.3)]],
    ids=["pair", "resolved"],
)
def test_close_pairs_and_barely_resolved_sources(rows):
    plan = tracks(20, 40)
    result = unfringe.image(observe(plan, gaussians(plan, rows), 0.02), beam="5arcsec", **GRID)
    assert snr(model_of(result), in_beam(rows)) > 50 and result.chi2["vis"] < 1.05
    for found, (flux, east, _, width) in zip(result.components, rows, strict=True):
        assert (found.flux, found.east_mas / 1e3) == pytest.approx((flux, east), rel=0.03)
        sizes = [found.more.get(name, 0) / 1e3 for name in ("major_mas", "minor_mas")]
        assert sizes == pytest.approx([width] * 2, abs=0.15)


@pytest.mark.parametrize("width", [0.7, 1.3])
def test_a_barely_resolved_source_is_one_gaussian_on_sparse_coverage(width):
    plan = tracks(8, 10)
    data = observe(plan, gaussians(plan, [(1.0, 3.2, 1.4, width)]), 0.02)
    (found,) = unfringe.image(data, **GRID).components
    assert (found.flux, found.more["major_mas"] / 1e3) == pytest.approx((1, width), abs=0.1)


def test_every_flaw_together_is_mended():
    data, hit, result = everything()
    brightest = result.components[0]
    shift = brightest.east_mas / 1e3 - POINTS[0][1], brightest.north_mas / 1e3 - POINTS[0][2]
    assert result.converged and result.chi2["vis"] < 1.05 and np.hypot(*shift) < 0.1
    assert snr(model_of(result), in_beam(POINTS + LOBES, shift=shift)) > 38
    assert result.image.sum() == pytest.approx(1.75, rel=0.02)
    *inside, outside = result.components
    assert [one.more["index"] for one in inside] == pytest.approx([p[4] for p in POINTS], abs=0.12)
    assert outside.more["outside"] and "1 subtracted" in choice(result, "outside sources")
    assert (outside.flux, outside.east_mas / 1e3) == pytest.approx(OUTSIDE[:2], rel=0.03)
    index = result.maps["index"]
    assert (index[38, 25], index[23, 41]) == pytest.approx((-0.5, -1.0), abs=0.08)
    assert np.isnan(index[60, 3]) and 0 < result.maps["index_error"][38, 25] < 0.1
    for table in ("baselines", "outlier_times", "outlier_channels"):
        assert result.tables[table]["outliers"].sum() == pytest.approx(hit.sum(), abs=1)
    by_channel = np.bincount(np.searchsorted(BAND, data.frequency[hit]))
    np.testing.assert_allclose(result.tables["outlier_channels"]["outliers"], by_channel, atol=1)


def test_the_calibrated_data_fit_the_predicted_model(cli):
    data, hit, _ = everything()
    unfringe.write(data, "raw.uvfits")
    before = Path("raw.uvfits").read_bytes()
    words = [
        "image",
        "raw.uvfits",
        "-o",
        "a.fits",
        "--size",
        64,
        "--pixel",
        "1arcsec",
        "--threads",
        1,
    ]
    assert "is an input" in cli.fails(*words, "--calibrated", "raw.uvfits", "--overwrite")
    facts = cli(*words, "--calibrated", "good.uvfits", "--json")
    good = unfringe.read("good.uvfits")
    residual = good.values - unfringe.predict("a.fits", good).values
    assert np.mean(np.abs(residual) ** 2 * good.weight) / 2 == pytest.approx(
        facts["chi2"]["vis"], rel=0.02
    )
    assert len(good) == pytest.approx(len(data) - hit.sum(), abs=1)
    assert Path("raw.uvfits").read_bytes() == before and len(facts["components"]) == 4
    with fits.open("a.fits") as units:
        assert {"GAINS", "INDEX", "EXTENDED", "CATALOGUE"} <= {unit.name for unit in units}
    assert all(text in Path("a.html").read_text() for text in ("Station gains", "Outliers and"))


@pytest.mark.parametrize("steps", [3, 9])
def test_a_mending_run_resumes_to_the_same_image(tmp_path, steps):
    (data, _, wanted), stop, seen = everything(), Event(), []

    def watch(progress):
        seen.append(progress.stage in ("imaging", "finding the emission"))
        if sum(seen) >= steps:
            stop.set()

    options = GRID | {"checkpoint": tmp_path / "state.npz"}
    assert not unfringe.image(data, stop=stop, progress=watch, **options).converged
    resumed = unfringe.image(data, resume=True, **options)
    np.testing.assert_allclose(resumed.image, wanted.image, atol=1e-5 * wanted.image.max())


def test_a_source_outside_the_field_is_not_taken_for_lost_phases():
    plan = tracks(20, 20)
    result = unfringe.image(observe(plan, gaussians(plan, flat([*LOBES, OUTSIDE])), SIGMA), **GRID)
    assert [one.more.get("outside") for one in result.components] == [1] and not result.warnings
    assert choice(result, "self-cal") == "none" and result.chi2["vis"] < 1.05


def test_each_mending_can_be_turned_off():
    options = {"self_cal": "off", "outliers": False, "spectra": False, "points": False}
    result = unfringe.image(everything()[0], iterations=15, **GRID | options)
    assert not result.tables and "index" not in result.maps and result.chi2["vis"] > 100
    assert all(one.more.get("outside") for one in result.components)


def test_the_primary_beam_narrows_with_frequency():
    plan = tracks(20, 16, BAND)
    rows = [(0.5, 20.4, -15.7, 0), (0.3, -3.3, 2.1, 0)]
    clean = sum(
        gaussians(plan, [row])
        * np.exp(-((np.hypot(*row[1:3]) * plan.frequency / BAND.mean() / 30) ** 2))
        for row in rows
    )
    beam = unfringe.Sky(np.exp(-((np.hypot(*offsets((128, 128), 1)) / 30) ** 2)), ARCSEC)
    result = unfringe.image(observe(plan, clean, SIGMA), primary_beam=beam, **GRID)
    assert [one.flux for one in result.components] == pytest.approx([0.5, 0.3], rel=0.01)
    assert [one.more["index"] for one in result.components] == pytest.approx([0, 0], abs=0.03)


def test_a_noisy_station_gets_its_own_scale():
    plan = tracks(12, 40, BAND[:2] / 100 + 1.4e9)
    noisy = (plan.stations == 4).any(axis=1)
    data = replace(
        observe(plan, gaussians(plan, flat(POINTS)), SIGMA * (1 + 4 * noisy)), sigma=SIGMA
    )
    table = unfringe.image(data, **GRID).tables["baselines"]
    wanted = 1 + 4 * ((table["first"] == 4) | (table["second"] == 4))
    np.testing.assert_allclose(table["noise_scale"], wanted, rtol=0.3)


@pytest.mark.parametrize(
    ("flux", "degrees"), [(1, 0), (0.003, 10), (0, 0)], ids=["good", "faint", "noise"]
)
def test_self_calibration_leaves_alone_what_it_cannot_better(rng, flux, degrees):
    plan = tracks(12, 20)
    clean = gaussians(plan, [(flux, 3.3, 1.2, 0)]) * gains_of(plan, rng, 0, degrees)
    result = unfringe.image(observe(plan, clean, SIGMA), **GRID)
    assert "gains" not in result.tables and choice(result, "self-cal") == "none"
    assert result.image.sum() == pytest.approx(flux, abs=5 * SIGMA / len(plan) ** 0.5)


def test_forced_self_calibration_makes_no_source_of_noise():
    plan = tracks(8, 20)
    result = unfringe.image(observe(plan, 0, SIGMA), self_cal="full", **GRID)
    assert not result.image.any() and "no_detection" in kinds(result)


def test_stations_that_drop_out_are_survived(rng):
    plan = tracks(14, 20)
    late = plan.time > np.median(plan.time)
    dead, gone = ((plan.stations == station).any(axis=1) & late for station in (2, 9))
    clean = gaussians(plan, flat(POINTS + LOBES)) * gains_of(plan, rng) * ~dead
    result = unfringe.image(observe(plan, clean, SIGMA).take(~gone), **GRID)
    assert result.image.sum() == pytest.approx(1.75, rel=0.03) and result.chi2["vis"] < 1.1
    table = result.tables["gains"]
    assert np.abs(table["gain"][(table["station"] == 2) & (table["time"] > 60_000)]).max() < 0.05


def test_data_with_no_stations_get_a_note():
    data = replace(everything()[0], time=None, stations=None)
    result = unfringe.image(data, self_cal="phase", iterations=10, method="bpsa", **GRID)
    assert choice(result, "self-cal") == "not possible"
    assert "not_self_calibrated" in kinds(result)


def test_known_gains_put_into_a_real_file_are_taken_out(public, rng):
    data = unfringe.read(public / "radio/M87_vlba.uvfits")
    grid = {"size": 192, "pixel": "0.3mas", "beam": "2.5mas", "threads": 1}
    spoiled = replace(data, values=data.values * gains_of(data, rng, 0.05, 15))
    wanted, found = (unfringe.image(one, **grid) for one in (data, spoiled))
    assert snr(model_of(found), model_of(wanted)) > 30 and found.chi2["vis"] < wanted.chi2["vis"]


@pytest.mark.long
def test_unknown_phases_give_the_ring_of_m87(public):
    data = unfringe.read(public / "radio/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits")
    result = unfringe.image(data)
    radius = np.rint(result.grid.radius / ARCSEC * 1e6 / 4).astype(int).ravel()
    profile = np.bincount(radius, result.image.ravel()) / np.maximum(np.bincount(radius), 1)
    assert 4 <= profile.argmax() <= 6 and result.chi2["vis"] < 1.5 and "gains" in result.tables
    assert "position_lost" in kinds(result)


def test_the_restoring_beam_can_be_set():
    plan = tracks(20, 10)
    data = observe(plan, gaussians(plan, [(1.0, 0, 0, 0)]), 1e-3)
    result = unfringe.image(data, beam="8arcsec,4arcsec,90", **GRID)
    model = model_of(result)
    assert (model[32, 32], model[32, 36], model[34, 32]) == pytest.approx((1, 0.5, 0.5), rel=2e-3)
    with pytest.raises(unfringe.UnfringeError, match="cannot use --beam"):
        unfringe.image(data, beam="4arcsec,8arcsec,0", **GRID)


def test_stamps_have_an_adjoint_and_the_visibilities_of_their_sources(rng):
    plan, sources = tracks(8, 5), no_sources(2)
    sources[:, :6], sources[1, 7] = [[1, 20.3, 14.6, 0, 0, 0], [2, 9.5, 25.2, 0.5, 0, 0.5]], 1
    stamps, image, amounts = (
        Stamps(sources, (32, 40), 0.3),
        np.zeros((32, 40)),
        rng.normal(size=(2, 6)),
    )
    stamps.add(image, sources[:, :1])
    wanted = gaussians(plan, [(1, 5.4, 4.3, 0), (2, -5.2, -6.5, 2 * np.log(2) ** 0.5)])
    assert np.abs(direct_sum(image, ARCSEC, plan.u, plan.v) - wanted).max() < 5e-3
    added, other = np.zeros((32, 40)), rng.normal(size=(32, 40))
    stamps.add(added, amounts)
    assert np.vdot(added, other) == pytest.approx(np.vdot(amounts, stamps.read(other)))
    shared = share_out(sources, (32, 40))
    assert (shared * np.arange(32)[:, None]).sum() == pytest.approx(20.3 + 2 * 9.5)


def test_simulate_adds_the_flaws_that_are_named():
    sky = np.zeros((32, 32))
    sky[20, 10] = 1
    options = {"pixel": "1arcsec", "steps": 6, "channels": 2, "isnr": np.inf}
    plain, moved, hit, turned = (
        unfringe.simulate(sky, "vla", flaws=name, **options).values
        for name in ("", "off-grid", "interference", "gains")
    )
    np.testing.assert_allclose(np.abs(moved), 1)
    assert 0.02 < np.abs(moved - plain).max() < 2 and 0 < np.mean(np.abs(hit - plain) > 1) < 0.006
    assert np.degrees(np.angle(turned / plain).std()) == pytest.approx(10 * 2**0.5, rel=0.2)
    with pytest.raises(unfringe.UnfringeError, match="no flaw 'rain'"):
        unfringe.simulate(sky, "vla", flaws="rain")


@pytest.mark.long
def test_errors_of_gain_widen_the_errors_of_position_and_flux():
    plan, rows = tracks(14, 6), flat(POINTS[:1])
    clean, wrong, errors = gaussians(plan, rows), [], []
    for seed in range(12):
        data = observe(plan, clean * gains_of(plan, np.random.default_rng(seed)), SIGMA, seed)
        result = unfringe.image(data, self_cal="full", uncertainty=20 * (seed == 0), **GRID)
        one = result.components[0]
        wrong.append([one.flux - 0.5, one.east_mas - 20_400])
        errors.append([one.errors["flux"], one.errors["east_mas"]])
        if not seed:
            assert result.flux()[1] == pytest.approx(one.errors["flux"], rel=0.5)
    np.testing.assert_allclose(*np.linalg.norm([wrong, errors], axis=1), rtol=0.35)
