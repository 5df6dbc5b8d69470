import pickle
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reference import radio_data, snr
from scipy.sparse.linalg import aslinearoperator

import unfringe
from unfringe.operators.linear import Linear
from unfringe.reproduce.moscoso import system
from unfringe.simulation.coverages import linear_array
from unfringe.simulation.scenes import array_scene
from unfringe.solvers.polish import fit_support, is_optimal


def problem(rng, count, is_complex, shape=(20, 50)):
    matrix = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
    x = np.zeros(shape[1], matrix.dtype)
    x[rng.choice(shape[1], count, replace=False)] = rng.normal(size=count) * (
        np.exp(6j * rng.random(count)) if is_complex else 1
    )
    return matrix, x


def by_cvxpy(matrix, data, **kind):
    x = cp.Variable(matrix.shape[1], **kind)
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(cp.norm1(x)), [matrix @ x == data]).solve(solver="CLARABEL", **tight)
    return x.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("count", [3, 18])  # the second is too dense for ℓ1 to give it back
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator, scipy.sparse.csr_array])
def test_gelma_agrees_with_cvxpy(rng, is_complex, count, wrap):
    matrix, x = problem(rng, count, is_complex)
    found = unfringe.basis_pursuit(wrap(matrix), matrix @ x)
    assert found.converged
    np.testing.assert_allclose(found.x, by_cvxpy(matrix, matrix @ x, complex=is_complex), atol=1e-6)


def test_positivity_and_a_real_unknown(rng):
    matrix, x = problem(rng, 12, True, (10, 50))
    data = matrix @ np.abs(x)
    for options, kind in (({"real": True}, {}), ({"positive": True}, {"nonneg": True})):
        np.testing.assert_allclose(
            unfringe.basis_pursuit(matrix, data, **options).x,
            by_cvxpy(matrix, data, **kind),
            atol=1e-6,
        )


@pytest.mark.parametrize("strength", [0.5, 2, 20])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_the_plain_iteration_is_exact_for_any_tau_and_scale(rng, strength, scale):
    matrix, x = problem(rng, 3, True)
    found = unfringe.basis_pursuit(
        scale * matrix, scale * matrix @ x, strength=strength, polish=False
    )
    np.testing.assert_allclose(found.x, x, atol=1e-6)


def test_the_plain_iteration_is_stable_when_every_singular_value_is_the_largest(rng):
    matrix, x = problem(rng, 3, False)
    matrix = np.linalg.qr(matrix.T)[0].T
    found = unfringe.basis_pursuit(matrix, matrix @ x, polish=False, iterations=2000)
    assert found.converged and np.allclose(found.x, x, atol=1e-6)


@pytest.mark.parametrize("method", ["ista", "fista"])
def test_ista_and_fista_solve_the_lasso(rng, method):
    matrix, x = problem(rng, 3, False)
    data, wanted = matrix @ x, cp.Variable(50)
    tau = 0.05 * np.abs(matrix.T @ data).max()
    cp.Problem(
        cp.Minimize(cp.sum_squares(matrix @ wanted - data) / 2 + tau * cp.norm1(wanted))
    ).solve()
    np.testing.assert_allclose(
        unfringe.basis_pursuit(matrix, data, method=method, strength=0.05).x,
        wanted.value,
        atol=1e-4,
    )


def test_the_proof_rejects_a_fit_that_is_not_the_minimum():
    operator, data = Linear(np.array([[1, 0, 0.8], [0, 1, 0.8]])), np.ones(2)
    for indices, optimal in (([0, 1], False), ([2], True)):
        assert (
            is_optimal(operator, fit_support(operator, data, np.array(indices)), np.zeros(2), False)
            == optimal
        )


@pytest.mark.parametrize("scene", range(3))
@pytest.mark.parametrize("strength", [2, 5, 10, 20])
def test_the_papers_array_is_exact_without_noise(scene, strength):
    matrix, x = system(scene)
    np.testing.assert_allclose(
        unfringe.basis_pursuit(matrix, matrix @ x, real=True, strength=strength).x, x, atol=1e-8
    )


@pytest.mark.parametrize("sigma", ["stated", None])
@pytest.mark.parametrize("phase", [1, np.exp(0.9j)])
def test_scatterers_are_listed_from_noisy_echoes(rng, sigma, phase):
    sky, data = array_scene(rng)
    result = unfringe.image(replace(data, values=phase * data.values, sigma=sigma and data.sigma))
    rows, columns = np.nonzero(sky.image)
    assert set(zip(result.catalogue["x"], result.catalogue["y"], strict=True)) == set(
        zip(columns - 20.0, rows + 100.0, strict=True)
    )
    assert snr(result.image, phase * sky.image) > 28
    assert np.iscomplexobj(result.image) == (phase != 1)
    assert snr(unfringe.image(data, method="kirchhoff").image, sky.image) < 3


def test_three_dimensions_and_several_frequencies_from_a_mat_file(cli, rng):
    sensors = np.array([(x, y, 0) for x in range(-12, 13, 3) for y in range(-12, 13, 3)], float)
    axes = {"x": np.arange(-5.0, 6), "y": np.arange(-4.0, 5), "z": np.arange(20.0, 27)}
    scipy.io.savemat(
        "plan.mat",
        {"receivers": sensors, "sources": sensors[[0, 40]], "wavelengths": [1, 1.1, 1.25], **axes},
    )
    truth = np.zeros((7, 9, 11))
    truth[[1, 5], [2, 6], [8, 3]] = 1, 0.5
    unfringe.write(unfringe.Sky(truth), "truth.fits")
    cli("simulate", "truth.fits", "--coverage", "plan.mat", "--isnr", "inf", "-o", "echoes.mat")
    assert cli("image", "echoes.mat", "-o", "out.fits", "--json")["converged"]
    np.testing.assert_allclose(unfringe.read_result("out.fits").image, truth, atol=1e-7)


def test_gelma_images_visibilities():
    sky = np.zeros((32, 32))
    sky[[5, 20, 21], [9, 25, 4]] = 1, 0.5, 0.2
    result = unfringe.image(radio_data(sky, 200), method="gelma", size=32, pixel="1arcsec")
    assert np.count_nonzero(result.image) == 3 and snr(result.image, sky) > 35


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": np.ones(99)}, r"shape (99,)"),
        ({"receivers": np.full((100, 2), [0, 120])}, "receiver 0 at [0.0, 120.0] is inside"),
        ({"sources": np.zeros((1, 3))}, "has shape (1, 3)"),
        ({"x": np.array([0, 1, 5.0])}, "evenly spaced"),
        ({"wavelengths": np.zeros(1)}, "must be positive"),
        ({"version": 2}, "newer unfringe"),
    ],
)
def test_a_bad_array_file_names_the_cause(cli, change, cause):
    unfringe.write(replace(linear_array(), values=np.ones(100)), "good.npz")
    np.savez("bad.npz", **dict(np.load("good.npz")) | change)
    message = cli.fails("image", "bad.npz")
    assert "bad.npz" in message and cause in message


def test_an_image_in_an_array_file_is_told_apart(cli):
    np.savez("picture.npz", x=np.ones((16, 16)))
    assert "unfringe simulate" in cli.fails("image", "picture.npz")


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_no_pickle_is_loaded(cli):
    np.savez("objects.npz", data=np.array([Trap()], object))
    Path("plain.npz").write_bytes(pickle.dumps(Trap()))
    assert "pickled" in cli.fails("image", "objects.npz")
    assert "plain.npz" in cli.fails("image", "plain.npz")
    assert not Path("sprung").exists()
