"""Few antennas: no flux may be invented, and the optimum must be reached."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ARCSEC, choice, fourier_matrix, gaussians, kinds, observe, snr, tracks
from scipy.optimize import nnls

import unfringe
from unfringe.methods.table import RECIPES
from unfringe.operators.atoms import Atoms, patch_products
from unfringe.solvers.active_set import solve_nonnegative

#: Flux, east, north and FWHM, in arcseconds.
JET = [(2.0, 0, 0, 1.0), (0.7, 4.3, 1.9, 2.0), (0.3, 13, 6.2, 7.0)]
GRID = {"size": 96, "pixel": "1arcsec", "threads": 1}


def jet(antennas=7, peak_snr=2000, seed=0):
    plan = tracks(antennas, 20, seed=seed)
    return observe(plan, gaussians(plan, JET), 2 / peak_snr * len(plan) ** 0.5, seed)


def misfit(result, data):
    """χ² per datum of other data."""
    return (
        np.mean(np.abs(data.values - unfringe.predict(result, data).values) ** 2 * data.weight) / 2
    )


@pytest.mark.parametrize(
    "options", [{"method": name} for name in RECIPES] + [{"weighting": "uniform"}, {"robust": 0}]
)
def test_no_method_or_weighting_invents_flux(options):
    result = unfringe.image(jet(), **GRID | options)
    assert result.image.sum() == pytest.approx(3, rel=0.04) and result.converged


@settings(max_examples=16)
@given(st.integers(6, 30), st.booleans(), st.floats(np.log(5), np.log(1000)), st.integers(0, 999))
def test_the_total_flux_is_bounded(antennas, extended, log_snr, seed):
    plan, place = tracks(antennas, 6, seed=seed), np.random.default_rng(seed).uniform(-9, 9, 2)
    clean, noise = gaussians(plan, [(1.0, *place, 6.0 * extended)]), np.exp(-log_snr)
    sigma = noise * np.linalg.norm(clean)  # so that the best filter sees the source at that SNR
    result = unfringe.image(observe(plan, clean, sigma, seed), **GRID | {"size": 64})
    # A source near the limit of detection may be lost, but never much enlarged.
    # Six antennas may see only half of a wide one.
    assert min(0.95, np.abs(clean).max()) - 8 * noise < result.image.sum() < 1.05 + 4 * noise


def test_a_point_is_unbiased_on_dense_coverage_too():
    plan = tracks(27, 12)
    clean, sigma = gaussians(plan, [(1.0, -6, 5, 0)]), 0.01 * len(plan) ** 0.5
    results = [
        unfringe.image(observe(plan, clean, sigma, s), size=48, pixel="1arcsec") for s in range(4)
    ]
    # The noise alone scatters this mean by 0.005, and faint atoms beside the point add about 0.015.
    assert np.mean([one.image.sum() for one in results]) == pytest.approx(1, abs=0.03)


def test_the_left_out_misfit_is_that_of_new_baselines():
    data = jet(14)
    out = (data.stations @ [14, 1]) % 6 == 3
    result, part = (unfringe.image(one, **GRID) for one in (data, data.take(~out)))
    wanted = misfit(part, data.take(out))
    assert result.chi2["vis"] < result.parameters["left_out_chi2"] == pytest.approx(wanted, rel=0.2)
    assert not result.warnings


@pytest.mark.long
def test_errors_that_do_not_close_are_an_ordinary_case_and_then_a_warning(rng):
    data = jet()
    baseline = data.stations @ [7, 1]
    for error, warned in ((0.004, False), (0.2, True)):
        factors = 1 + error * (rng.normal(size=49) + 1j * rng.normal(size=49))
        result = unfringe.image(
            replace(data, values=data.values * factors[baseline]), self_cal="off", **GRID
        )
        assert result.converged and result.image.sum() == pytest.approx(3, rel=0.03 + 2 * error)
        assert ("poor_fit" in kinds(result)) == warned


def test_flux_far_above_the_shortest_baselines_is_said():
    data = jet(12)
    data = observe(data, gaussians(data, [(3.0, 0, 0, 12.0)]), 0.002)
    lengths = np.hypot(data.u, data.v) * ARCSEC
    for shortest, warned in ((0, False), (0.045, True)):
        result = unfringe.image(data.take(lengths > shortest), **GRID)
        assert ("unseen_flux" in kinds(result)) == warned


@pytest.mark.parametrize("bound", [1.3, 4.0])
def test_a_bound_within_reach_is_met(bound):
    result = unfringe.image(jet(), noise_bound=bound, **GRID)
    assert result.chi2["vis"] == pytest.approx(bound, rel=0.03)
    assert kinds(result) <= {"residual_structure"}  # which a loose bound does leave


@pytest.mark.parametrize(("bound", "error"), [(0.2, 0), (1.0, 2)])
def test_the_advice_for_a_bound_out_of_reach_works(rng, bound, error):
    data = jet(14)
    values = data.values + error * data.sigma * (rng.normal(size=(len(data), 2)) @ [1, 1j])
    result = unfringe.image(replace(data, values=values), noise_bound=bound, **GRID)
    assert result.converged and result.image.sum() == pytest.approx(3, rel=0.1)
    assert "poor_fit" in kinds(result) and not unfringe.image(jet(14), **GRID).warnings


@pytest.mark.parametrize("method", ["bp", "tv"])
def test_sparse_coverage_ends_at_cvxpys_optimum(method):
    plan = tracks(5, 3)
    data = observe(plan, gaussians(plan, [(1.0, 1.3, -0.6, 2.0)]), 0.02)
    matrix = fourier_matrix((20, 20), ARCSEC, data.u, data.v) / data.sigma[:, None]
    x = cp.Variable((20, 20), nonneg=True)
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 20))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((20, 1))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
    prior = cp.sum(x) if method == "bp" else variation
    fit = cp.norm(matrix @ cp.vec(x, "C") - data.values / data.sigma) <= (2 * len(data)) ** 0.5
    best, wanted = cp.Problem(cp.Minimize(prior), [fit]).solve(), x.value
    options = {"noise_bound": 1, "tolerance": 1e-5, "iterations": 3000, "threads": 1}
    result = unfringe.image(data, method=method, size=20, pixel="1arcsec", **options)
    x.value = result.image
    assert "left_out_chi2" in result.parameters and result.converged
    assert prior.value == pytest.approx(best, rel=1e-3) and snr(result.image, wanted) > 30
    assert result.chi2["vis"] == pytest.approx(1, rel=2e-3)


def test_too_few_iterations_are_not_called_converged():
    short, long = (unfringe.image(jet(), method="bpsa", iterations=n, **GRID) for n in (5, 1000))
    assert not short.converged and "not_converged" in kinds(short) and long.converged


def test_the_active_set_method_agrees_with_scipy_from_any_start(rng):
    matrix, target = rng.normal(size=(40, 60)), rng.normal(size=40)
    matrix = np.vstack([matrix, 0.1 * np.eye(60)])
    wanted = nnls(matrix, np.append(target, np.zeros(60)))[0]
    for start in (np.zeros(60), np.maximum(rng.normal(size=60), 0)):
        gram = matrix.T @ matrix
        descent, free = matrix[:40].T @ target - gram @ start, np.zeros(60, bool)
        found = solve_nonnegative(gram, descent, start, free, np.full(60, 1e-9), 0)
        np.testing.assert_allclose(found, wanted, atol=1e-8)


def test_the_atoms_have_an_adjoint_and_their_products_are_exact(rng):
    shape, plan = (30, 36), tracks(6, 4)
    atoms, image = Atoms(shape, 2.5), rng.normal(size=shape)
    chosen, products = atoms.steepest(image, np.zeros(0, int), np.full(4, 0.01), False, 200)
    images = np.array([atoms.image(chosen[[k]], np.ones(1)).ravel() for k in range(len(chosen))])
    assert len(set(chosen // image.size)) > 2
    np.testing.assert_allclose(images.sum(axis=1), 1)
    np.testing.assert_allclose(images @ image.ravel(), products, atol=1e-12)
    psf = fourier_matrix((60, 72), ARCSEC, plan.u, plan.v).real.mean(axis=0).reshape(60, 72)
    corners, patches = np.array([[0, 3], [20, 25], [4, 5]]), rng.normal(size=(3, 2, 9, 9))
    for corner, some in zip(corners, patches, strict=True):
        for patch in some:
            placed = np.pad(patch, np.transpose([corner, np.subtract(shape, corner) - 9]))
            images = np.vstack([images, placed.ravel()])
    values = images @ fourier_matrix(shape, ARCSEC, plan.u, plan.v).T
    gram, count, table = (
        (values @ values.conj().T).real / len(plan),
        len(chosen),
        atoms.products(psf),
    )
    np.testing.assert_allclose(atoms.gram(table, chosen), gram[:count, :count], atol=1e-12)
    used = np.ones(patches.shape[:2], bool)
    used[0, 1:] = False
    rows = count + np.flatnonzero(used)
    cross = atoms.with_patches(table, chosen, corners, patches, used)
    np.testing.assert_allclose(cross, gram[:count, rows], atol=1e-11)
    own = patch_products(psf, corners, patches, used)
    np.testing.assert_allclose(own, gram[np.ix_(rows, rows)], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "flux", "tolerance", "left_out", "angle"),
    [
        ("3C111_U.uvf", 3.47, 0.1, 1.5, 62),
        ("M87_vlba.uvfits", 2.53, 0.16, 1.7, -75),
        ("J1033+6051.uvfits", 0.56, 0.1, 1.06, None),
        ("3C279APR13.UVP", 21.3, 0.1, 2.5, None),
    ],
)
@pytest.mark.long
def test_real_jets_keep_their_flux(public, name, flux, tolerance, left_out, angle):
    data = unfringe.read(public / "radio" / name)
    period = ((data.time - data.time.min()) * 72).astype(int)  # of 20 minutes
    blocks = np.unique(data.stations @ [10**7, 10**4] + period, return_inverse=True)[1]
    out = (np.random.default_rng(0).random(blocks.max() + 1) < 0.1)[blocks]
    result = unfringe.image(data.take(~out), threads=1)
    assert result.converged and result.image.sum() == pytest.approx(flux, rel=tolerance)
    assert misfit(result, data.take(out)) < left_out and choice(result, "self-cal") == "none"
    if angle:
        grid = result.grid
        jet_ = result.image * (grid.radius > 3 * result.beam.major)
        direction = np.arctan2((jet_ * grid.east).sum(), (jet_ * grid.north[:, None]).sum())
        assert np.degrees(direction) == pytest.approx(angle, abs=10)


def test_the_core_of_a_jet_leaves_the_grid():
    """Pixels would blur it, as it lies between them; and with its jet it does not stand alone."""
    plan = tracks(12, 20)
    jet = [(0.15, 0.5 + 1.5 * k, 0.5 + 0.7 * k, 2.5 + k) for k in range(1, 5)]
    data = observe(plan, gaussians(plan, [(1.0, 0.5, 0.5, 0), *jet]), 0.02)
    core = unfringe.image(data, size=64, pixel="1arcsec").components[0]
    assert (core.flux, core.east_mas / 1e3) == pytest.approx((1.0, 0.5), abs=0.08)
