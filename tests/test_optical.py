import numpy as np
import pytest
from reference import MAS, blobs, snr

import unfringe
from unfringe.likelihoods.trilinear import TrilinearMisfit
from unfringe.methods.optical.blocks import TripleProblem
from unfringe.methods.optical.nuclear import minimise_nuclear_norm
from unfringe.methods.optical.trilinear import best_start, noise_starts
from unfringe.methods.optical.triples import to_triples
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.simulation import coverages
from unfringe.simulation.triples import measure_triples, random_triples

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
        *(("trilinear", {"prior": prior}, 0.94, 1.3) for prior in ("l1", "none")),
        ("trilinear", {"prior": "rwl1"}, 0.8, 1.3),  # which breaks a smooth sky into points
        ("trilinear", {"cube": True}, 0.94, 1.3),
        ("trilinear", {"solver": "paper", "iterations": 2, "start": SKY}, 0.99, 1.6),
        ("am", {"starts": 5}, 0.95, 4),
    ],
)
def test_the_triple_product_methods_fit_continuous_data(method, options, least, misfit):
    result = unfringe.image(observe(), method=method, threads=1, **GRID | {"starts": 1} | options)
    assert unfringe.compare(result, SKY, align=True)["correlation"] > least
    assert max(result.chi2.values()) < misfit
    assert result.image.ndim == (3 if "cube" in options else 2)


@pytest.mark.parametrize("form", ["sum", "unfold", "am"])
def test_the_tensor_methods_recover_well_sampled_spikes(rng, form):
    truth = np.zeros((6, 6))
    truth[[2, 3, 4], [2, 4, 3]] = 0.5, 0.3, 0.2
    triples, grid = measure_triples(truth[None], random_triples(6, 150, rng), 50, rng)
    job = Job(Settings(iterations=300, tolerance=1e-4))
    if form == "am":
        found = best_start(TripleProblem(triples, grid, False), noise_starts(grid, 5, rng), job)
    else:
        found = minimise_nuclear_norm(triples, grid, form, job)[0]
    assert snr(found, truth) > 22


def test_nm_runs_on_real_coverage_and_refuses_a_large_grid():
    assert unfringe.image(
        observe(), method="nm", size=8, iterations=20
    ).image.sum() == pytest.approx(1)
    with pytest.raises(unfringe.UnfringeError, match="limited to 400 pixels"):
        unfringe.image(observe(), method="nm", size=21)
