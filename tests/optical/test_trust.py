"""Errors that data share, observables that contradict each other, and a slice of the suite."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from optical_skies import binary, disc, night, nights, radial, with_phases
from reference import choice, kinds

import unfringe
from unfringe.likelihoods.noise import Noise
from unfringe.methods.optical.data.folds import folds_of
from unfringe.methods.optical.data.trust import likelihood_of
from unfringe.methods.optical.search.companions import best_companion
from unfringe.methods.optical.sky.shapes import first_source, frame_of
from unfringe.model.component import Component
from unfringe.model.optical import night_numbers
from unfringe.model.settings import Settings
from unfringe.report.view import view_of

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from validation import optical, optical_draws

QUICK = {"bootstrap": 0, "search": "30mas"}
PAIR = binary(0.05, 12, 5)


def test_the_modes_are_orthogonal_and_damping_them_is_its_own_adjoint(rng):
    data = nights(lambda day: disc(2), (0, 3), steps=3)
    likelihood = likelihood_of(data.where(lambda one: rng.random(len(one)) < 0.8))
    count, modes = likelihood.count, likelihood.modes
    matrix = modes.of(np.eye(count))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(count), atol=1e-12)
    factors, (x, y) = rng.random(count), rng.normal(size=(2, count))
    assert y @ modes.filtered(x, factors) == pytest.approx(x @ modes.filtered(y, factors))
    np.testing.assert_allclose(modes.filtered(x, factors), matrix.T @ (factors * (matrix @ x)))


def test_drawn_errors_are_as_shared_as_the_residuals_show(rng):
    data = night(disc(2), calibration=3).only(["vis2"])
    likelihood = likelihood_of(data)
    true = night(disc(2), seed=1).observables["vis2"].value
    shown = (likelihood.value - true) / likelihood.sigma
    noise = Noise(likelihood.modes, shown, np.zeros((len(shown), 0)), 1)
    drawn = likelihood.noise(rng, noise.deviations) / likelihood.sigma
    spectra = np.unique(likelihood.record, return_inverse=True)[1]
    sizes = [np.bincount(spectra, one).std() for one in (shown, drawn, rng.normal(size=len(true)))]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.35) and sizes[1] > 2 * sizes[2]


def test_whole_nights_or_baselines_are_held_out():
    for days, whole in (((0, 3), "stations"), (range(6), "time")):
        data = nights(lambda day: disc(2), days, steps=2).only(["vis2"])
        fold, one = folds_of(likelihood_of(data), 3, 0)[0], data.observables["vis2"]
        unit = night_numbers(one.time) * 100 + (whole == "stations") * (one.stations @ [1, 10])
        assert set(fold) == {0, 1, 2} and all(len(set(fold[unit == k])) == 1 for k in set(unit))


def test_a_faint_companion_is_found_under_shared_errors():
    result = unfringe.fit(night(binary(0.006, 20, -12), calibration=3), **QUICK)
    assert (result.parameters["east_mas"], result.parameters["north_mas"]) == pytest.approx(
        (20, -12), abs=0.4
    )
    assert len(result.components) == 2


def test_a_copy_of_the_data_adds_nothing_to_a_significance():
    data = night(binary(0.01, 12, 5), steps=3, smear=False)
    squares = data.observables["vis2"]
    size = np.sqrt(squares.value)
    twice = {"visamp": replace(squares, value=size, sigma=squares.sigma / 2 / size)}
    once, again = (
        best_companion(
            first_source(frame_of(one, Settings()), likelihood_of(one), "disc")
        ).significance
        for one in (data, replace(data, observables=data.observables | twice))
    )
    assert 6 < again < 1.15 * once  # and not √2 times


def test_an_oblate_star_is_no_binary():
    star = disc(3)
    result = unfringe.fit(night(lambda u, v, wave: star(u, 0.8 * v) + 0j), "binary", **QUICK)
    assert "no_companion" in kinds(result)


@pytest.mark.parametrize("fault", ["none", "reversed", "random", "pistons"])
def test_absolute_phases_are_left_out_if_they_are_wrong(rng, fault):
    data = night(PAIR, smear=False, steps=3)
    data = with_phases(data, PAIR, rng, kind="visphi", sign=-1 if fault == "reversed" else 1)
    phases = data.observables["visphi"]
    pistons = rng.normal(size=(3, 4))[np.unique(phases.time, return_inverse=True)[1]]
    pistons = np.take_along_axis(pistons, phases.stations, 1) @ [1, -1]
    error = {"random": rng.normal(size=len(phases)), "pistons": pistons}.get(fault, 0)
    data.observables["visphi"] = replace(phases, value=phases.value + error)
    result = unfringe.fit(data, "binary", **QUICK)
    assert (result.parameters["east_mas"], result.parameters["north_mas"]) == pytest.approx(
        (12, 5), abs=0.1
    )
    assert kinds(result) == (set() if fault == "none" else {"contradiction"})
    if fault == "pistons":
        image = unfringe.image(data, starts=1, iterations=40, star=False, cube=False, threads=1)
        assert choice(image, "VISPHI") == "not used" and max(image.chi2.values()) < 2


@pytest.mark.parametrize("scatter", [0, 0.3])
def test_meaningless_differential_phases_do_not_spoil_a_fit(rng, scatter):
    data = night(binary(0.2, 12, 5), steps=3)
    data = with_phases(
        data, lambda u, v, w: np.exp(1j * rng.normal(0, scatter, u.shape)), rng, 1e-4
    )
    result = unfringe.fit(data, "binary", **QUICK)
    assert kinds(result) == {"contradiction"} and "visdphi" not in result.chi2
    assert (
        abs(result.parameters["flux_ratio"] - 0.25)
        < 4 * result.parameters["flux_ratio_error"]
        < 0.01
    )


@pytest.mark.parametrize(("jansky", "beside"), [(0.8, True), (5, True), (5, False)])
def test_v2_that_is_a_squared_flux_gives_no_background(jansky, beside):
    shape = radial(lambda r: 2 ** -(r**2), 5)
    data = night(
        lambda u, v, wave: jansky * shape(u, v) + 0j, errors=(0.005 * jansky**2, 1), steps=4
    )
    squares = data.observables["vis2"]
    size = np.sqrt(np.abs(squares.value))
    if beside:
        data.observables["corrflux"] = replace(squares, value=size, sigma=squares.sigma / 2 / size)
    result = unfringe.fit(data, "gaussian", **QUICK)
    assert "contradiction" in kinds(result) and "background" not in result.parameters
    assert result.parameters["fwhm_mas"] == pytest.approx(2, rel=0.02)
    assert result.components[0].flux == pytest.approx(jansky, rel=0.02)


@pytest.mark.long
def test_the_star_of_fs_cma_has_an_error_that_covers_the_published_share(public):
    data = unfringe.read(sorted((public / "oifits/FSCMa").iterdir()))
    result = unfringe.image(data, star=True, size=96, starts=4, threads=1)
    found = result.parameters
    assert abs(found["star_flux"] - 0.42) < 2 * found["star_flux_error"] < 0.05
    assert found["image_index"] == pytest.approx(2.3, abs=0.5)


def test_the_2008_agb_star_has_no_companion_and_no_background(public):
    result = unfringe.image(unfringe.read(public / "oifits/contest-2008-obj1-H.oifits"), threads=1)
    assert not result.components and "background" not in result.parameters


def test_the_companion_of_omicron_leo_stands_against_its_fringe_trackers_phases(public):
    result = unfringe.fit(
        unfringe.read(public / "oifits/omiLeo_GRAVITY.fits", instrument="FT"), **QUICK
    )
    assert len(result.components) == 2 and "contradiction" in kinds(result)
    assert result.parameters["separation_mas"] == pytest.approx(4.29, abs=0.03)
    assert result.parameters["flux_ratio"] == pytest.approx(0.24, abs=0.025)


@pytest.mark.parametrize("seed", [28, 56])
def test_a_slice_of_the_suite_is_right_and_called_good(public, seed):
    row = optical.judge(optical_draws.draw(seed))
    assert row["right"] and row["verdict"] == "good"


def test_a_spotted_star_gets_its_disc_and_the_judge_sees_a_wrong_one(public):
    draw = optical_draws.draw(25)
    result = optical.run(draw)
    assert result.parameters["support_diameter_mas"] == pytest.approx(draw.star.diameter, rel=0.03)
    assert view_of(result).norm.vmin > 0.2 * result.image.max()
    assert not optical.faults(draw, result)
    assert optical.faults(draw, replace(result, image=np.rot90(result.image))) == ["image"]
    ghost = Component("point", 9, 9, 0.01, {"significance": 5})
    assert optical.faults(draw, replace(result, components=(ghost,))) == ["false companion"]
