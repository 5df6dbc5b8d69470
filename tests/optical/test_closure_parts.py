"""What the closure method adds to its pixels, and what it reads beside V² and closure phases."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from optical_skies import BAND, WAVES, binary, disc, night, point, radial, with_phases
from reference import MAS, blobs, choice, direct_sum, kinds

import unfringe
from unfringe.methods.optical.data.trust import likelihood_of
from unfringe.methods.optical.search.weight import weighed
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.model.job import Job
from unfringe.model.optical import Spectrum

QUICK = {"starts": 4, "threads": 1}


def gaussian(width):
    return radial(lambda r: 2 ** -((2 * r / width) ** 2), 2.5 * width)


def lumps(u, v, wave=None, wide=gaussian(2), narrow=gaussian(1.3)):  # noqa: B008
    """A sky that no simple shape fits."""
    places = ((0.5, wide, 0, 0), (0.3, narrow, 3, 2), (0.2, narrow, -1, 4))
    return sum(
        flux * shape(u, v) * point(u, v, east - 0.7, north - 1.4)
        for flux, shape, east, north in places
    )


def test_a_background_with_its_own_colour_stays_out_of_the_image():
    star = disc(3)

    def sky(u, v, wave):
        return star(u, v) / (1 + (wave / np.sqrt(WAVES[0] * WAVES[-1])) ** 3 / 9)

    result = unfringe.image(night(sky, errors=(0.002, 0.5)), **QUICK)
    assert result.parameters["background"] == pytest.approx(0.1, abs=0.003)
    assert result.parameters["background_index"] == pytest.approx(3, abs=0.4)
    assert result.image.sum() == pytest.approx(0.9, abs=0.003) and not result.warnings
    assert result.image[result.grid.radius > 3.5 * MAS].sum() < 0.01
    plain = unfringe.image(night(sky), background=False, iterations=5, **QUICK)
    assert "background" not in plain.parameters and plain.image.sum() == pytest.approx(1)


def test_a_faulty_calibration_is_divided_out():
    result = unfringe.image(
        night(lambda *at: 1.1 * lumps(at[0] / 4, at[1] / 4), errors=(0.002, 1)), **QUICK
    )
    assert result.parameters["v0"] == pytest.approx(1.1, abs=0.02)
    assert result.image.sum() == pytest.approx(1) and max(result.chi2.values()) < 1.5


@pytest.mark.parametrize("smear", [True, False])
def test_a_far_companion_is_kept_exactly_whether_or_not_it_is_smeared(smear):
    result = unfringe.image(night(binary(0.1, 45, -20), smear=smear), **QUICK)
    (companion,) = result.components
    assert (companion.east_mas, companion.north_mas) == pytest.approx((45, -20), abs=0.03)
    assert companion.flux == pytest.approx(0.1, abs=0.002) and companion.more["significance"] > 20
    assert (choice(result, "smearing") != "none") == smear and max(result.chi2.values()) < 1.3


def test_a_faint_companion_beside_a_complex_sky():
    data = night(
        lambda u, v, w: 0.99 * lumps(u, v) + 0.01 * point(u, v, -30, 22), errors=(0.002, 0.5)
    )
    result = unfringe.image(data, **QUICK)
    (companion,) = result.components
    assert (companion.east_mas, companion.north_mas) == pytest.approx((-30, 22), abs=0.3)
    assert companion.flux == pytest.approx(0.01, abs=0.002)
    assert not unfringe.image(night(lumps, errors=(0.002, 0.5)), **QUICK).components


@pytest.mark.long
def test_a_field_that_cuts_the_source_is_widened_or_warned_of():
    shape = gaussian(1.2)
    data = night(
        lambda u, v, w: sum(shape(u, v) * point(u, v, x, x / 5) for x in range(-8, 9, 2)) / 9
    )
    grey = {"star": False, "cube": False, "companions": False}
    cut = unfringe.image(data, size=32, pixel="0.45mas", **grey, **QUICK)
    assert "field_edge" in kinds(cut)
    assert not unfringe.image(data, **QUICK).warnings


def test_smeared_pixels_agree_with_a_mean_over_the_channel(rng):
    likelihood, image = likelihood_of(night(disc(1))), blobs()
    fourier = SkyModel(unfringe.Grid((32, 32), 3 * MAS), MAS, nodes=4).measuring(likelihood)
    u, v, _ = likelihood.points
    factors = 1 + BAND * (np.arange(15) - 7) / 15
    image[3, 5] += 50
    expected = np.mean([direct_sum(image, 3 * MAS, u * f, v * f) for f in factors], axis=0)
    assert np.abs(expected - direct_sum(image, 3 * MAS, u, v)).max() > 5
    np.testing.assert_allclose(fourier.forward(image), expected, atol=0.1)
    other = rng.normal(size=(len(u), 2)) @ [1, 1j]
    left, right = (
        np.vdot(other, fourier.forward(image)).real,
        np.vdot(fourier.adjoint(other), image),
    )
    assert left == pytest.approx(right, rel=1e-4)


def test_correlated_errors_give_the_full_quadratic_form(rng):
    data = night(disc(2)).only(["vis2"])
    one = data.observables["vis2"]
    matrix = np.where(one.record[:, None] == one.record, 0.8, 0) + 0.2 * np.eye(len(one))
    i, j = np.nonzero(np.triu(matrix, 1))
    parts = {"vis2": replace(one, label=np.arange(len(one)) + 1)}
    pairs = np.column_stack([i + 1, j + 1, matrix[i, j]])
    likelihood = likelihood_of(replace(data, observables=parts, correlations=pairs))
    residual = (disc(2.1)(one.u, one.v)[:, 0] ** 2 - one.value) / one.sigma
    ours = likelihood(disc(2.1)(*likelihood.points) + 0j)[0]
    assert ours == pytest.approx(residual @ np.linalg.solve(matrix, residual))
    draws = np.array([likelihood.noise(rng) for _ in range(200)]) / one.sigma
    assert np.mean(draws[:, ::6] * draws[:, 1::6]) == pytest.approx(0.8, abs=0.06)


def differential(sky, rng, sign=1):
    """A night with phases that have each lost an offset and a delay of their own."""
    return with_phases(night(sky, smear=False), sky, rng, sign=sign)


def test_differential_phases_fix_the_side_of_a_companion(rng):
    data = differential(binary(0.1, 30, 10), rng).only(["vis2", "visdphi"])
    result = unfringe.fit(data, "binary", bootstrap=0)
    assert result.parameters["position_angle_deg"] == pytest.approx(71.57, abs=0.05)
    assert result.chi2["visdphi"] == pytest.approx(4 / 6, abs=0.2) and not result.warnings


def test_differential_phases_show_a_line_that_comes_from_one_side(rng):
    star = gaussian(1.5)

    def sky(u, v, wave):
        return star(u, v) * point(u, v, 0.3 * (wave == WAVES[2]), 0)

    result = unfringe.image(differential(sky, rng), size=24, pixel="0.4mas", **QUICK)
    east = (result.image * result.grid.east / MAS).sum(axis=(1, 2))
    assert east[2] - east[[1, 3]].mean() == pytest.approx(0.3, abs=0.05)


def test_differential_phases_of_the_wrong_sign_are_dropped(rng):
    data = differential(binary(0.1, 30, 10), rng, sign=-1)
    result = unfringe.image(data, **QUICK)
    assert choice(result, "VISPHI") == "not used" and max(result.chi2.values()) < 1.3
    assert result.parameters["position_angle_deg"] == pytest.approx(71.57, abs=0.2)


@pytest.mark.parametrize("known", [False, True])
def test_correlated_fluxes_have_a_total_in_each_channel(known):
    data, totals = night(gaussian(3), smear=False), np.array([5, 6, 12, 7, 4, 3.0])
    one = data.observables["vis2"]
    value = np.interp(one.wavelength, WAVES, totals) * gaussian(3)(one.u, one.v)[:, 0]
    parts = {"corrflux": replace(one, value=value), "t3phi": data.observables["t3phi"]}
    spectrum = Spectrum(WAVES, totals, totals / 100, "Jy") if known else None
    result = unfringe.fit(
        replace(data, observables=parts, spectrum=spectrum), "gaussian", bootstrap=0
    )
    assert result.parameters["fwhm_mas"] == pytest.approx(3, abs=0.01)
    expected = totals / totals.mean() if known else totals
    np.testing.assert_allclose(result.tables["spectra"]["total"], expected, rtol=0.01)


def test_the_error_of_a_companion_stays_where_the_companion_is():
    data = night(binary(0.1, 6, -4))
    result = unfringe.image(data, uncertainty=6, size=40, pixel="0.5mas", **QUICK)
    near = np.hypot(result.grid.east / MAS - 6, result.grid.north[:, None] / MAS + 4) < 1.5
    flux, error = result.flux(near)
    assert abs(flux - 0.1) < 3 * error < 0.01


def test_errors_that_are_far_too_large_are_warned_of():
    data = night(lumps)
    large = unfringe.image(data, error_scale=4, **QUICK)
    assert "errors_too_large" in kinds(large)


def test_baselines_of_one_length_are_told_apart():
    one = night(disc(1), steps=4, waves=WAVES[:1]).observables["vis2"]
    angle = np.linspace(0, np.pi, len(one), endpoint=False)[:, None]

    def found(u, v):
        data = unfringe.OpticalData({"vis2": replace(one, u=5e7 * u, v=5e7 * v)})
        return kinds(unfringe.image(data, iterations=1, starts=1, companions=False))

    assert "few_baselines" not in found(np.cos(angle), np.sin(angle))
    assert "few_baselines" in found(np.cos(8 * angle), np.sin(8 * angle))


def test_the_second_2004_contest(public):
    result = unfringe.image(unfringe.read(public / "oifits/2004-data2.oifits"), threads=1)
    assert result.parameters["v0"] == pytest.approx(1.07, abs=0.015)
    assert max(result.chi2.values()) < 1.2 and not result.warnings


class Ledge:
    """Stands for a solution whose χ² stays near 3 over two steps of the weight, and then falls."""

    roughness, problem = 1, SimpleNamespace(job=Job(), likelihood=SimpleNamespace(count=1000))

    def __init__(self, weight=0, misfit=3):
        self.weight, self.misfit = weight, misfit

    def descended(self, stage, effort, weight):
        return Ledge(weight, 2.9 if weight > 900 else 0.9)


def test_the_search_for_the_weight_looks_beyond_a_ledge():
    assert weighed(Ledge(), patient=False).misfit == 2.9
    found = weighed(Ledge(), patient=True)
    assert found.misfit == 0.9 and 300 < found.weight < 900
