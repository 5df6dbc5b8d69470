from dataclasses import replace
from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
from reference import MAS, blobs, kinds, snr

import unfringe
from unfringe.likelihoods.trilinear import TrilinearMisfit
from unfringe.methods.optical.tensor.nuclear import minimise_nuclear_norm
from unfringe.methods.optical.tensor.triples import to_triples
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.simulation import coverages
from unfringe.simulation.triples import measure_triples, random_cells, spectra_and_bispectra

SKY = unfringe.Sky(blobs() / blobs().sum(), 0.3 * MAS)
WAVES = np.array([1.5e-6, 1.65e-6, 1.8e-6])
TELESCOPES = np.array(
    [[0, 0, 0], [-6, 23, 0], [85, 190, 0], [50, 120, 0], [-120, 140, 0], [-45, 70, 0.0]]
)
GRID = {"size": 32, "pixel": "0.3mas"}


def observe(sky=SKY, isnr=35):
    plan = coverages.optical_tracks(TELESCOPES, WAVES, 8, 8, coverages.DEFAULT_CENTRE)
    return unfringe.simulate(sky, plan, isnr=isnr)


@pytest.mark.parametrize("symmetric", [False, True])
def test_trilinear_blocks_agree_with_finite_differences(rng, symmetric):
    triples = to_triples(observe())
    misfit, count = TrilinearMisfit(triples, symmetric), len(triples.points.u)
    *values, step = rng.normal(size=(4, 1, count, 2)) @ [1, 1j]
    for free in range(3):
        alpha, beta, gamma = misfit.block(values, free)
        ends = [
            misfit.value([v + sign * 1e-6 * step * (p == free) for p, v in enumerate(values)])
            for sign in (1, -1)
        ]
        gradient = alpha * values[free] + beta * values[free].conj() - gamma
        assert (ends[0] - ends[1])[0] / 2e-6 == pytest.approx(
            np.vdot(gradient, step).real, rel=1e-5
        )


@pytest.mark.parametrize(
    ("method", "options", "least", "misfit"),
    [
        *(("trilinear", {"prior": prior}, 0.99, 1.8) for prior in ("rwdb8", "db8")),
        ("trilinear", {"prior": "l1"}, 0.94, 1.3),
        ("trilinear", {"prior": "rwl1"}, 0.8, 1.3),  # which breaks a smooth sky into points
        ("trilinear", {"cube": True}, 0.94, 1.3),
        ("trilinear", {"solver": "paper", "iterations": 2, "start": SKY}, 0.99, 1.6),
        ("am", {}, 0.94, 1.3),
    ],
)
@pytest.mark.long
def test_the_triple_product_methods_fit_continuous_data(method, options, least, misfit):
    result = unfringe.image(observe(), method=method, threads=1, **GRID | {"starts": 1} | options)
    assert unfringe.compare(result, SKY, align=True)["correlation"] > least
    assert max(result.chi2.values()) < misfit
    assert result.image.ndim == (3 if "cube" in options else 2)


def test_a_cube_may_be_jointly_sparse_in_wavelets():
    options = GRID | {"method": "trilinear", "starts": 1, "iterations": 15, "threads": 1}
    result = unfringe.image(observe(), prior="jointdb8", **options)
    assert result.image.shape == (3, 32, 32)
    assert unfringe.compare(result, SKY, align=True)["correlation"] > 0.98


@pytest.mark.parametrize("form", ["sum", "unfold"])
def test_nm_finds_the_minimum_that_cvxpy_finds(rng, form):
    truth, cells = rng.random((1, 2, 2)) ** 3, np.indices((2, 2)).reshape(2, -1).T
    frequencies = cells[[(0, 0, 0), (1, 1, 0), (1, 2, 2), (3, 1, 0), (3, 3, 2)],]
    triples, grid = measure_triples(truth / truth.sum(), frequencies, 20, rng)
    job = Job(Settings(iterations=3000, tolerance=1e-6))
    ours = minimise_nuclear_norm(triples, grid, form, job)[1].solver.x.ravel()
    x, waves = cp.Variable(64, nonneg=True), np.cos(np.pi * frequencies @ (cells - 1).T)
    orders = [len(set(permutations(map(tuple, legs)))) for legs in frequencies]
    residual = (
        np.einsum("mi,mj,mk->mijk", *waves.swapaxes(0, 1)).reshape(5, 64) @ x - triples.value.real
    )
    bound = sum(orders) * 2 * triples.along[0] ** 2 * (1 + 2 / np.sqrt(5))
    place = np.arange(64).reshape(4, 4, 4)
    rules = [x == x[place.transpose(order).ravel()] for order in ((1, 0, 2), (0, 2, 1))]
    rules.append(orders @ cp.square(residual) <= bound)
    matrix = cp.reshape(x, (4, 16), order="C")
    if form == "sum":
        matrix = matrix @ np.kron(np.eye(4), np.ones((4, 1)))
        rules.append(matrix >> 0)
    least = cp.Problem(cp.Minimize(cp.normNuc(matrix)), rules).solve("CLARABEL")
    x.value = ours.astype(float)
    assert cp.normNuc(matrix).value == pytest.approx(least, rel=2e-3)
    assert orders @ residual.value**2 == pytest.approx(bound, rel=0.01)


def test_nm_images_open_triples_and_warns_that_closed_ones_give_a_flat_image(rng):
    truth = np.zeros((6, 6))
    truth[[2, 3, 4], [2, 4, 3]] = 0.5, 0.3, 0.2
    cells = (np.indices((5, 5)).reshape(2, -1).T[13:] - 2) / (6 * MAS)
    legs = np.vstack([cells, -cells])[rng.integers(24, size=(300, 3))]
    plan = observe().observables
    squares, phases = plan["vis2"].take(np.arange(12)), plan["t3phi"].take(np.arange(300) % 200)
    plan = {
        "vis2": replace(squares, u=cells[:, :1], v=cells[:, 1:]),
        "t3phi": replace(phases, u=legs[..., 0], v=legs[..., 1]),
    }
    data = unfringe.simulate(unfringe.Sky(truth, MAS), unfringe.OpticalData(plan), isnr=40)
    assert snr(unfringe.image(data, method="nm", size=6, pixel="1mas").image, truth) > 15
    closed = unfringe.image(observe(), method="nm", size=6)
    assert np.ptp(closed.image) < 1e-4 and "no_position" in kinds(closed)


def test_nm_refuses_a_large_grid():
    with pytest.raises(unfringe.UnfringeError, match="limited to 400 pixels"):
        unfringe.image(observe(), method="nm", size=21)


def test_the_bispectra_of_birdi_are_distinct_and_mostly_of_low_frequencies(rng):
    cells = random_cells(64, 205, rng)
    frequencies = spectra_and_bispectra(64, cells, 410, rng)
    assert len(np.unique(np.vstack([cells, -cells]), axis=0)) == 410
    assert len(np.unique(frequencies, axis=0)) == len(frequencies) == 1 + 205 + 410
    longest = np.hypot(*frequencies[206:].T).max(axis=0)
    assert 0.89 < np.mean(longest < 6.5) < 0.92 and longest.max() > 12
