"""A slice of the validation suite, and whether its judge can tell right from wrong."""

import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import unfringe
from unfringe.methods.radio import rivals

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import wsclean_race
from validation import calibration, files, heuristics, judging, tables
from validation.draws import draw
from validation.skies import Picture, blobs

#: Development seeds: quick draws of each sky that are right with room to spare.
SLICE = [0, 8, 12, 14, 15, 23, 26, 27, 31, 51, 55, 56, 57, 67, 79, 88, 128]


@pytest.mark.parametrize("seed", SLICE)
def test_a_draw_of_each_sky_is_right_and_called_good(public, seed):
    baseline = tables.load(tables.BASELINE)[f"draw/{seed}"]
    assert tables.outcome(judging.judge(draw(seed), baseline["wsclean"])) == "right"


@pytest.mark.long
def test_bright_data_are_no_outliers_to_a_solve_that_starts_from_nothing(public):
    """The first image of this sparse coverage turns flagging on. It gives 31 dB, or else 10."""
    assert files.judge_paper("paper/M31/2")["db"] > 25


def test_the_judge_fails_a_mirrored_image_and_a_wrong_flux(public):
    one = draw(SLICE[0])
    result = judging.image(one)
    mirrored = replace(result, maps={name: image[::-1] for name, image in result.maps.items()})
    assert judging.score(one, mirrored)["db"] < 10 < 20 < judging.score(one, result)["db"]
    for factor in (0.7, 1.15):
        found = judging.score(one, replace(result, image=factor * result.image))
        assert abs(found["flux"]) > found["allowed"]


def test_both_kinds_of_true_sky_agree(rng):
    east, north, flux = (
        np.array([3.3, -1.2]) * 1e-6,
        np.array([0.4, 2.9]) * 1e-6,
        rng.random((2, 2)),
    )
    skies = Picture(flux, east, north), blobs(flux.ravel(), (east + 1j * north[:, None]).ravel())
    grid, beam = unfringe.Grid((32, 32), 1e-6), np.array([[6, 2], [2, 4]]) * 1e-12
    np.testing.assert_allclose(*(sky.in_beam(grid, beam) for sky in skies), atol=1e-6)
    u, v = rng.normal(0, 1e5, (2, 20))
    np.testing.assert_allclose(*(sky.visibilities(u, v, 0 * u) for sky in skies))


def test_what_got_worse_is_named():
    good = {"right": True, "verdict": "good", "db": 30.0, "kinds": []}
    rows = {"a": good, "b": good | {"db": 28.0}, "c": good | {"right": False}, "d": good}
    baseline = dict.fromkeys("abc", good) | {"d": good | {"verdict": "doubtful"}}
    assert [line[0] for line in tables.regressions(rows, baseline)] == ["b", "c"]


def test_the_few_shortest_baselines_of_a_wide_disc_are_no_outliers(public):
    """They hold 80% of its flux, which the first image lacks."""
    one = draw(2118)
    assert abs(judging.score(one, judging.image(one))["flux"]) < 0.1


@pytest.mark.parametrize(
    ("seed", "least"),
    [(5110, 20), (5160, 30), (5173, 27), (6046, 8), (9038, 20), (10092, 37)],
    ids=[
        "absorption on few baselines",
        "a stalled first image",
        "gains under much noise",
        "absorption under interference",
        "weights that starve the image",
        "weights that bias the strong baselines",
    ],
)
@pytest.mark.long
def test_a_choice_that_is_easily_missed(public, seed, least):
    """They give 32, 52, 35, 16, 34 and 41 dB, or else 3, 6, 17, -7, 1 and 33."""
    result = judging.image(one := draw(seed))
    assert judging.score(one, result)["db"] > least and result.verdict == "good"


@pytest.mark.parametrize(("seed", "least"), [(30196, 34), (30546, 21), (30574, 17)])
def test_a_lone_peak_of_noise_does_not_become_a_source(public, seed, least):
    """They give 40, 26 and 21 dB, or with a false source 28, 16 and 13."""
    assert judging.score(one := draw(seed), judging.image(one))["db"] > least


def test_a_faint_source_near_another_is_kept(public):
    """As a lone one it would be left out, and with it 31% of the flux."""
    assert abs(judging.score(one := draw(10143), judging.image(one))["flux"]) < 0.15


def test_a_source_outside_is_found_before_it_raises_the_misfit(public):
    """Its sidelobes would add 73% to the flux of these faint rings."""
    result = judging.image(one := draw(40043))
    assert abs(judging.score(one, result)["flux"]) < 0.3
    assert any(source.more.get("outside") for source in result.components)


def test_wide_atoms_that_held_out_data_do_not_need_add_no_flux(public):
    """The cheapest of them would add 51%."""
    assert abs(judging.score(one := draw(30003), judging.image(one))["flux"]) < 0.25


def test_interference_in_pure_noise_gives_no_sources(public):
    assert not judging.image(draw(30176)).image.any()


def test_interference_is_not_taken_for_signal_that_the_image_misses(public):
    """That would start the slow search for unknown phases."""
    with mock.patch.object(rivals, "best_start") as search:
        assert judging.image(draw(50767)).verdict == "good"
    search.assert_not_called()


@pytest.mark.parametrize(("seed", "doubted"), [(90993, True), (91004, False)])
def test_a_total_is_doubted_if_the_folds_stray_from_it(public, seed, doubted):
    """The first's folds agree, but all lack flux. The second's scatter about the right total."""
    found = judging.score(one := draw(seed), result := judging.image(one))
    assert ("unstable_flux" in judging.findings(result)["kinds"]) == doubted
    assert (abs(found["flux"]) > found["allowed"]) == doubted


def test_the_error_of_the_pixels_is_not_taken_for_gains(public):
    """Six points at 2.2 pixels to a fringe. It gives 67 dB, or with false gains 36."""
    result = judging.image(one := draw(7128))
    assert judging.score(one, result)["db"] > 55 and "gains" not in result.tables


@pytest.mark.long
def test_a_solve_with_too_many_atoms_sheds_them_under_a_stronger_prior(public):
    """Frozen, it has 55% too much flux."""
    assert abs(judging.score(one := draw(7056), judging.image(one))["flux"]) < 0.1


@pytest.mark.long
def test_interference_does_not_count_as_signal_against_the_gains(public):
    """It gives 21 dB, or with no gains 11."""
    result = judging.image(one := draw(59, several=True))
    assert judging.score(one, result)["db"] > 16 and "gains" in result.tables


def test_the_gains_of_a_bright_snapshot_do_not_take_up_the_pull_of_the_prior(public):
    """It gives 20 dB; or else 11.5, and lacks a fifth of its flux."""
    assert judging.score(one := draw(9004), judging.image(one))["db"] > 16


def test_smoothed_noise_is_not_taken_for_signal_that_the_image_misses(public):
    """Under Hanning smoothing its amplitude is steady from one channel to the next."""
    assert judging.image(draw(9002, several=True)).verdict == "good"


@pytest.mark.parametrize(("seed", "blended"), [(8004, True), (8018, False)])
def test_a_light_curve_that_lacks_its_steady_part_is_named(seed, blended):
    result = judging.image(calibration.draw(seed)[0])
    assert ("blended_variable" in judging.findings(result)["kinds"]) == blended
    assert (result.tables["light_curves"]["flux"].min() < 0) == blended


def test_noisy_stations_that_see_no_source_get_no_gains(public):
    result = judging.image(draw(8, several=True))
    assert not result.image.any() and result.verdict == "good" and "gains" not in result.tables


def test_an_image_that_changes_from_fold_to_fold_is_doubted_and_a_mask_cures_it(public):
    """A snapshot of a few antennas fits a cloud with knots in the wrong places."""
    one = draw(6161)
    assert "unstable_image" in judging.findings(judging.image(one))["kinds"]
    truth = one.sky.in_beam(one.grid, one.beam)
    result = judging.image(one, mask=binary_dilation(truth > truth.max() / 100, iterations=8) * 1.0)
    assert judging.score(one, result)["db"] > 15 and result.verdict == "good"


@pytest.mark.long
def test_the_spectra_of_a_sky_are_not_taken_for_a_bandpass(tmp_path):
    """With every other flaw too. A false bandpass brings it from 58 dB to 40."""
    wsclean_race.observe(tmp_path / "a.ms", "all")
    result = unfringe.image(unfringe.read(tmp_path / "a.ms"), size=256, pixel="3arcsec", threads=1)
    assert "gains" in result.tables and "bandpass" not in result.tables


def test_a_simple_sky_skips_the_wavelets_at_no_loss(public):
    with heuristics.watched() as acted:
        quick = judging.score(one := draw(5004), judging.image(one))
    with heuristics.without("few atoms first"), heuristics.watched() as others:
        slow = judging.score(one, judging.image(one))
    assert "few atoms first" in acted - others and quick["db"] > slow["db"] - 3


def test_pure_noise_is_not_taken_for_unknown_phases(public):
    """By chance its amplitudes scatter far less than its values."""
    result = judging.image(draw(4130))
    assert result.parameters["variance"] == 1 and not result.image.any()


def test_a_negative_point_between_pixels_gives_no_sources(public):
    result = judging.image(draw(673))
    assert result.image.sum() == pytest.approx(-1, abs=0.02) and not result.components
