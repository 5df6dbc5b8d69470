"""Calibration that neither erases, moves nor invents a source, on skies of direct sums."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from reference import ARCSEC, choice, gaussians, kinds, observe, tracks
from whole_skies import blob, fill_hands, noisy, track

import unfringe

GRID = {"size": 48, "pixel": "1arcsec", "threads": 1}
CHANNELS = 1.4e9 + 1e6 * np.arange(8)
STEADY, PLACE, SIGMA = [(0.3, 8.3, -6.2, 0), (0.4, -5, -7, 7)], (-9.4, 11.3, 0), 0.01


def number(column):
    return np.unique(column, return_inverse=True)[1]


def station_gains(plan, rng, owner, amplitude=0.03, radians=0.3):
    """g₁g₂*, drawn anew for each value of the owner."""
    draws = rng.normal(size=(2, number(owner).max() + 1, plan.stations.max() + 1))
    first, second = np.exp(amplitude * draws[0] + 1j * radians * draws[1])[
        number(owner), plan.stations.T
    ]
    return first * second.conj()


def marked(result):
    return [one for one in result.components if {"line", "variable"} & set(one.more)]


def chi2_of_prediction(result, data):
    return (
        np.mean(data.weight * np.abs(data.values - unfringe.predict(result, data).values) ** 2) / 2
    )


@cache
def maser():
    plan = tracks(14, 6, CHANNELS)
    line = gaussians(plan, [(4.0, *PLACE)]) * (plan.frequency == CHANNELS[5])
    data = observe(plan, gaussians(plan, STEADY) + line, SIGMA)
    return data, unfringe.image(data, **GRID)


def test_a_maser_is_kept_with_its_spectrum_and_its_mean_flux():
    data, result = maser()
    (source,), table = marked(result), result.tables["spectra"]
    assert (source.east_mas, source.north_mas) == pytest.approx((-9400, 11300), abs=5)
    np.testing.assert_allclose(table["flux"], 4.0 * (CHANNELS[5] == CHANNELS), atol=0.005)
    assert result.image.sum() == pytest.approx(1.2, rel=0.02) and result.verdict == "good"
    assert result.maps["dirty"][35, 33] > 0.4 and "outliers" not in result.parameters
    assert result.catalogue["line"].tolist() == [one is source for one in result.components]
    assert chi2_of_prediction(result, data) == pytest.approx(result.chi2["vis"], rel=0.01)


def test_the_spectrum_is_stored_and_drawn(tmp_path):
    data, result = maser()
    unfringe.write(result, tmp_path / "a.fits")
    assert fits.getdata(tmp_path / "a.fits", "SPECTRA")["flux"].max() == pytest.approx(4, rel=0.01)
    assert chi2_of_prediction(unfringe.read_result(tmp_path / "a.fits"), data) < 1.1
    unfringe.write_report(result, tmp_path / "a.html")
    assert "Spectra of compact sources" in (tmp_path / "a.html").read_text()


def test_a_burst_of_twelve_deviations_is_one_source():
    plan = tracks(14, 16)
    error = SIGMA / (len(plan) / 16) ** 0.5
    burst = gaussians(plan, [(12 * error, *PLACE)]) * (number(plan.time) == 9)
    result = unfringe.image(observe(plan, gaussians(plan, STEADY) + burst, SIGMA), **GRID)
    (source,), table = marked(result), result.tables["light_curves"]
    assert len(result.components) == 2 and "variable" in source.more
    assert table["flux"].argmax() == 9 and abs(table["flux"][9] / error - 12) < 4


@pytest.mark.parametrize("shared", [False, True], ids=["source", "gain"])
def test_a_drifting_source_is_told_from_a_gain_that_all_stations_share(shared):
    plan = tracks(14, 12)
    drift = 1 + 0.4 * np.sin(np.linspace(-1.5, 1.5, 12))[number(plan.time)]
    bright, faint = gaussians(plan, [(1.0, 2.2, -3.1, 0)]), gaussians(plan, [(0.1, *PLACE)])
    result = unfringe.image(observe(plan, drift * bright + drift**shared * faint, SIGMA), **GRID)
    assert ("gains" in result.tables, "light_curves" in result.tables) == (shared, not shared)
    first, second = result.components
    assert second.flux / first.flux == pytest.approx(0.1, rel=0.02) and result.chi2["vis"] < 1.15


def test_interference_in_one_channel_is_still_removed(rng):
    plan = tracks(14, 6, CHANNELS)
    hit = (plan.frequency == CHANNELS[5]) * np.exp(2j * np.pi * rng.random(len(plan)))
    result = unfringe.image(observe(plan, gaussians(plan, STEADY) + hit, SIGMA), **GRID)
    assert not marked(result) and result.image.sum() == pytest.approx(0.7, rel=0.02)
    assert result.tables["outlier_channels"]["outliers"][5] == len(plan) / 8


def test_an_extended_line_is_named():
    plan = tracks(14, 6, CHANNELS)
    line = gaussians(plan, [(1.0, 6, 9, 6)]) * (plan.frequency == CHANNELS[2])
    result = unfringe.image(observe(plan, gaussians(plan, STEADY) + line, SIGMA), **GRID)
    assert "extended_line" in kinds(result) and not marked(result)


def test_a_far_source_is_peeled_and_not_moved_into_the_field():
    plan = tracks(16, 12)
    data = observe(plan, gaussians(plan, [(0.02, 8.3, -6.2, 0), (0.05, 101, 70, 0)]), SIGMA)
    inside, far = (result := unfringe.image(data, **GRID)).components
    assert inside.flux == pytest.approx(0.02, rel=0.1) and "gains" not in result.tables
    assert far.more["outside"] and far.east_mas == pytest.approx(101_000, abs=300)


def test_a_bandpass_is_found_unless_it_is_refused(rng):
    plan = tracks(12, 6, CHANNELS)
    slopes = np.subtract(*rng.normal(0, 0.1, 12)[plan.stations.T]) * (number(plan.frequency) - 3.5)
    ripple = np.abs(station_gains(plan, rng, plan.frequency, 0.05))
    data = observe(plan, gaussians(plan, STEADY) * ripple * np.exp(1j * slopes), SIGMA / 3)
    result = unfringe.image(data, **GRID)
    assert "bandpass" in result.tables and result.chi2["vis"] < 1.3 and not marked(result)
    assert result.image.sum() == pytest.approx(0.7, rel=0.05)
    assert "bandpass" not in unfringe.image(data, bandpass=False, iterations=10, **GRID).tables
    with pytest.raises(unfringe.UnfringeError, match="--calibrated"):
        unfringe.image(data, bandpass=True, cube=True, **GRID)


def test_gains_that_change_smoothly_are_joined_across_averaged_rows(rng):
    plan = tracks(12, 48)
    slot, short = number(plan.time), np.hypot(plan.u, plan.v) < np.median(np.hypot(plan.u, plan.v))
    plan = plan.take(np.where(short, slot % 4 == 1, slot % 2 == 0))  # as after averaging
    phases = 0.5 * np.sin(15 * (plan.time[:, None] - 60_000) + 6 * rng.random(12)[plan.stations])
    clean = gaussians(plan, STEADY) * np.exp(1j * (phases[:, 0] - phases[:, 1]))
    result = unfringe.image(observe(plan, clean, SIGMA), **GRID)
    assert result.image.sum() == pytest.approx(0.7, rel=0.03) and result.chi2["vis"] < 1.3


def test_unknown_phases_of_a_few_stations_start_from_the_closure_image(rng):
    plan, rows = tracks(7, 40, band=0.15), [(0.6, 3, 2, 5), (0.4, -5, -4, 3)]
    clean = gaussians(plan, rows) * station_gains(plan, rng, plan.time, 0, 10)
    result = unfringe.image(observe(plan, clean, SIGMA), self_cal="full", **GRID)
    assert result.image.sum() == pytest.approx(1, rel=0.1) and result.chi2["vis"] < 1.3
    assert "position_lost" in kinds(result) and "amplitudes" in choice(result, "self-cal")


def hands_file(path, rng):
    """Two points with V = 0 and some Q, where R and L have their own phases."""
    from casacore.tables import table

    where = track([1.4e9, 1.41e9], 4, 500)
    clean = blob(where, 100 * ARCSEC, 60 * ARCSEC) + 0.3 * blob(where, -200 * ARCSEC, 90 * ARCSEC)
    seen = replace(where.observation, stokes="IQUV", correlations=("RR", "LL", "RL", "LR"))
    blank = noisy(where, clean, SIGMA, rng)
    unfringe.write(replace(blank, polarised=0j, polarised_weight=1.0, observation=seen), path)
    fill_hands(path, where, np.outer([1, 0.2, 0, 0], clean), False, SIGMA, rng)
    with table(str(path), readonly=False, ack=False) as main:
        gains = np.exp(0.4j * rng.normal(size=(4, 27, 2)))
        slot = number(main.getcol("TIME"))
        first, second = (gains[slot, main.getcol(name)] for name in ("ANTENNA1", "ANTENNA2"))
        products = (first[:, :, None] * second[:, None].conj()).reshape(-1, 1, 4)
        main.putcol("DATA", main.getcol("DATA") * products)


def test_each_hand_gets_its_gains_and_the_table_does_what_calibrated_does(cli, rng):
    from casacore.tables import table

    hands_file("a.ms", rng)
    words = "--size", 48, "--pixel", "15arcsec", "--threads", 1, "--no-report", "--json"
    facts = cli("image", "a.ms", "--calibrated", "b.ms", "--gain-table", "a.G", *words)
    assert [one["flux"] for one in facts["components"]] == pytest.approx([1, 0.3], rel=0.01)
    raw, good, solved = (table(name, ack=False) for name in ("a.ms", "b.ms", "a.G"))
    with raw, good, solved:
        assert solved.getkeyword("VisCal") == "G Jones" and Path("a.G/ANTENNA").is_dir()
        gains, slot = solved.getcol("CPARAM").reshape(4, 27, 2), number(raw.getcol("TIME"))
        first, second = (gains[slot, raw.getcol(name)] for name in ("ANTENNA1", "ANTENNA2"))
        products = (first[:, :, None] * second[:, None].conj()).reshape(-1, 1, 4)
        values = good.getcol("DATA")
        np.testing.assert_allclose(raw.getcol("DATA") / products, values, atol=1e-5)
    assert np.std((values[..., 0] - values[..., 3]).real) == pytest.approx(2 * SIGMA, rel=0.15)
    unfringe.write(unfringe.read("a.ms"), "a.uvfits")
    assert "--calibrated" in cli.fails("image", "a.uvfits", "-o", "c.fits", "--gain-table", "c.G")
