from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import pywt
from astropy import units
from reference import ARCSEC, blobs, choice, direct_sum, fourier_matrix, kinds, radio_data, snr

import unfringe
from unfringe.methods.table import RECIPES
from unfringe.simulation.skies import galaxy

GRID = {"size": 32, "pixel": "1arcsec"}


def chi2(image, data, pixel=ARCSEC):
    model = direct_sum(image, pixel, data.u, data.v, data.w)
    return np.mean(np.abs(data.values - model) ** 2 / data.sigma**2) / 2


@pytest.mark.parametrize("method", RECIPES)
def test_every_method_fits_to_the_noise_on_an_odd_grid(method):
    sky = blobs((31, 42))
    data = radio_data(sky)
    result = unfringe.image(data, method=method, size=(31, 42), pixel=1 * units.arcsec)
    assert result.converged and not result.warnings
    assert result.image.min() >= 0
    assert snr(result.image, sky) > (14 if method in ("bp", "rwbp", "rwtv") else 24)
    assert result.chi2["vis"] == pytest.approx(chi2(result.image, data), rel=1e-3)
    assert 0.85 < result.chi2["vis"] < 1.12


def sparsifier(method, side):
    """The prior as a CVXPY expression, built from PyWavelets."""
    if method == "tv":
        difference = np.eye(side, k=1) - np.diag([1.0] * (side - 1) + [0])
        down, across = np.kron(difference, np.eye(side)), np.kron(np.eye(side), difference)
        return lambda x: cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), axis=0))
    units_ = np.eye(side**2).reshape(-1, side, side)
    bases = [
        np.array(
            [
                pywt.coeffs_to_array(pywt.wavedec2(e, f"db{n}", "periodization", 2))[0].ravel()
                for e in units_
            ]
        ).T
        if n
        else np.eye(side**2)
        for n in RECIPES[method].bases
    ]
    return lambda x: cp.norm1(np.vstack(bases) @ x)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("solver", ["tuned", "paper"])
@pytest.mark.parametrize(("method", "positive"), [("bpsa", True), ("bpdb8", False), ("tv", True)])
def test_both_solvers_agree_with_cvxpy(monkeypatch, method, positive, solver):
    monkeypatch.setattr(
        "unfringe.methods.radio.deconvolution.paper._PENALTY", 0.05
    )  # the same limit, sooner
    data = radio_data(blobs((8, 8)), count=40, isnr=20)
    matrix = fourier_matrix((8, 8), ARCSEC, data.u, data.v) / data.sigma[:, None]
    x = cp.Variable(64, nonneg=positive)
    cp.Problem(
        cp.Minimize(sparsifier(method, 8)(x)),
        [cp.norm(matrix @ x - data.values / data.sigma) <= 80**0.5],
    ).solve()
    options = {
        "noise_bound": 1,
        "tolerance": 1e-8,
        "iterations": 4000,
        "positivity": positive,
        "threads": 1,
    }
    result = unfringe.image(data, method=method, solver=solver, size=8, pixel="1arcsec", **options)
    assert snr(result.image.ravel(), x.value) > 55


def test_the_paper_solver_reweights_to_the_same_image():
    data = radio_data(blobs())
    ours, theirs = (unfringe.image(data, solver=name, **GRID).image for name in ("tuned", "paper"))
    assert snr(theirs, ours) > 27


@pytest.mark.parametrize("scale", [1e-3, 0.5, 40, None])
def test_relative_or_missing_weights_give_the_same_image(scale):
    gaps = []
    for seed in range(1 if scale else 3):  # a measured noise can tip a near tie between the priors
        data = radio_data(blobs(), count=6000, isnr=25, seed=seed)
        wrong = replace(data, sigma=None if scale is None else scale * data.sigma)
        if scale is None:  # with no weights all data count alike
            data = replace(data, sigma=np.sqrt(np.mean(data.sigma**2)))
        good, result = unfringe.image(data, **GRID), unfringe.image(wrong, **GRID)
        assert choice(good, "noise") == "as stated"
        gaps.append(abs(snr(result.image, blobs()) - snr(good.image, blobs())))
    assert np.median(gaps) < 1.5 and max(gaps) < 10
    if scale:
        assert float(choice(result, "noise").split()[0]) == pytest.approx(1 / scale, rel=0.1)


@pytest.mark.parametrize("unit", [1e-25, 1e18])
def test_the_unit_of_flux_does_not_matter(unit):
    data = radio_data(blobs())
    scaled = unfringe.image(
        replace(data, values=unit * data.values, sigma=unit * data.sigma), **GRID
    )
    assert snr(scaled.image / unit, unfringe.image(data, **GRID).image) > 50


def test_flux_two_fields_away_is_peeled():
    sky = np.pad(blobs(), 48)
    sky[5, 120] = 3
    result = unfringe.image(radio_data(sky, isnr=50), **GRID)
    assert result.converged and result.components[-1].flux == pytest.approx(3, rel=0.01)
    assert snr(result.image, blobs()) > 20


def test_negative_emission_needs_positivity_off():
    sky = blobs() - 0.5 * blobs()[::-1]
    assert snr(unfringe.image(radio_data(sky), positivity=False, **GRID).image, sky) > 24


def test_primary_beam_is_divided_out():
    beam = np.exp(-(np.hypot(*np.indices((32, 32)) - 16) ** 2) / 200)
    data = radio_data(blobs() * beam)
    assert snr(unfringe.image(data, primary_beam=beam, **GRID).image, blobs()) > 24
    assert snr(unfringe.image(data, **GRID).image, blobs()) < 15


@pytest.mark.parametrize("depth", [0.3, 8])
def test_a_wide_field_turns_the_w_term_on(depth):
    data = radio_data(blobs(), pixel=0.01, depth=depth, isnr=45)
    result = unfringe.image(data, size=32, pixel="0.01rad")
    assert choice(result, "w-term").startswith("on")
    assert chi2(result.image, data, 0.01) < 1.15
    assert unfringe.image(data, size=32, pixel="0.01rad", w_term=False).chi2["vis"] > 2


@pytest.mark.long
def test_a_field_too_deep_for_layers_goes_through_the_data():
    data = radio_data(blobs((16, 16)), 400, pixel=0.02, depth=100, isnr=45)
    result = unfringe.image(data, method="bpsa", size=16, pixel="0.02rad", iterations=40)
    assert choice(result, "w-term") == "on, in every iteration"
    assert snr(result.image, blobs((16, 16))) > 25


def test_point_sources_are_noticed_and_kept_sharp():
    sky = blobs((48, 48))
    smooth = unfringe.image(radio_data(sky, 4000, 40), size=48, pixel="1arcsec")
    assert choice(smooth, "point sources") == "left to the wavelets"
    data = radio_data(sky, 4000, 40)
    places = np.array([[-6.4, -15.7], [14.5, 14.3], [-16.3, 6.5]]) * ARCSEC  # between pixels
    points = 30 * np.exp(-2j * np.pi * places @ [data.u, data.v]).sum(axis=0)
    data = replace(data, values=data.values + points)
    fitted, blurred = (
        unfringe.image(data, size=48, pixel="1arcsec", points=points) for points in (None, False)
    )
    assert [one.flux for one in fitted.components] == pytest.approx([30] * 3, rel=0.01)
    assert fitted.chi2["vis"] < 1.1 < 2 < blurred.chi2["vis"] and not blurred.components


def test_a_dynamic_range_of_1e5_has_no_rounding_floor():
    sky = np.zeros((48, 48))
    sky[20, 30], sky[33, 10] = 1, 1e-5
    data = radio_data(sky, 3000, isnr=200)
    noise = np.random.default_rng(0).normal(0, 3e-5, (3000, 2)) @ [1, 1j]
    result = unfringe.image(
        replace(data, values=data.values + noise, sigma=3e-5), size=48, pixel="1arcsec"
    )
    assert result.maps["residual"].std() < 2 * 3e-5 / 3000**0.5
    assert result.image[31:36, 8:13].sum() == pytest.approx(1e-5, rel=0.35)
    assert result.chi2["vis"] < 1.1


@pytest.mark.long
def test_a_dynamic_range_of_1e6_on_tracks_reaches_the_noise():
    """The bright point's ripples make a false source on the edge, which must not run away."""
    generator = np.random.default_rng(0)
    sky = 1e-4 * galaxy(256, generator, stars=0)
    sky[60, 200], sky[220, 30] = 1, 1e-5
    data = unfringe.simulate(sky, "vla", isnr=np.inf, steps=100, channels=4)
    sigma = 1e-6 * len(data) ** 0.5
    noise = sigma * generator.standard_normal(2 * len(data)).view(complex)
    result = unfringe.image(
        replace(data, values=data.values + noise, sigma=sigma), size=256, pixel="1arcsec"
    )
    assert result.converged and result.chi2["vis"] < 1.02
    assert result.maps["restored"][220, 30] == pytest.approx(1e-5, abs=3e-6)


def test_uniform_weights_sharpen_the_beam():
    data = radio_data(blobs(), 5000)
    widths = [
        unfringe.image(data, size=64, pixel="0.5arcsec", **more).beam.major
        for more in ({}, {"robust": 0}, {"weighting": "uniform"})
    ]
    assert widths[0] > widths[1] > widths[2]


def test_a_cube_has_each_channel_in_order_of_frequency():
    skies = [blobs(), 2 * blobs()[::-1]]
    parts = [radio_data(sky, seed=seed) for seed, sky in enumerate(skies)]
    columns = [
        np.stack([getattr(part, name) for part in parts], axis=1)
        for name in ("u", "v", "values", "sigma")
    ]
    result = unfringe.image(
        unfringe.Visibilities(*columns, frequency=[1e9, 2e9]), cube=True, **GRID
    )
    assert snr(result.image, np.array(skies)) > 24
    np.testing.assert_allclose(result.wavelengths, [0.2998, 0.1499], rtol=1e-3)


def test_the_grid_is_chosen_to_hold_the_sky():
    result = unfringe.image(radio_data(blobs()))
    assert result.grid.pixel < ARCSEC < result.grid.field / 32
    assert unfringe.compare(result, blobs(), pixel="1arcsec")["correlation"] > 0.99


def test_pure_noise_is_called_no_detection(rng):
    data = replace(radio_data(blobs()), values=rng.normal(size=(1500, 2)) @ [1, 1j], sigma=1.0)
    assert "no_detection" in kinds(unfringe.image(data, **GRID))


@pytest.mark.long
def test_the_papers_m31_figure_is_reached(public):
    data = unfringe.simulate(
        public / "images/M31.fits", public / "radio/cont_sim8.vis", isnr=30, pixel="1arcsec"
    )
    result = unfringe.image(data, size=256, pixel="1arcsec")
    assert unfringe.compare(result, public / "images/M31.fits", pixel="1arcsec")["snr_db"] > 34


@pytest.mark.long
def test_uncalibrated_phases_point_to_closure_when_self_calibration_is_off(public):
    for name in ("SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits", "sample.uvfits"):
        raw = unfringe.image(unfringe.read(public / "radio" / name), self_cal="off")
        assert "uncalibrated" in kinds(raw)
    good = unfringe.image(unfringe.read(public / "radio/hops_lo_3601_M87+zbl-dtcal_selfcal.uvfits"))
    assert "uncalibrated" not in kinds(good)
    assert good.beam.major < 40e-6 * ARCSEC


def test_purify_tables_give_the_sigma_of_the_complex_value(public):
    data = unfringe.read(public / "radio/AMI_01.vis")
    assert data.values.real.std() == pytest.approx(data.sigma[0], rel=0.02)
