from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from astropy.table import Table
from reference import MAS, fourier_matrix, snr

import unfringe
from unfringe.methods.sources.sparse import SparseProblem, paper_solver, solve_by_working_sets
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.reproduce.thiebaut import cluster
from unfringe.simulation.scenes import optical_scene
from unfringe.simulation.skies import star_cube

GRID = {"method": "sources", "size": 64, "pixel": "0.5mas"}


def tiny(rng, joint, smoothness):
    cube = np.zeros((3, 6, 6))
    cube[:, [1, 4], [2, 5]] = rng.uniform(1, 2, (3, 2))
    u, v = rng.uniform(-0.5, 0.5, (2, 3, 12))
    matrices = [fourier_matrix((6, 6), 1, *one) for one in zip(u, v, strict=True)]
    values = np.array(
        [m @ plane.ravel() for m, plane in zip(matrices, cube, strict=True)]
    ) + rng.normal(0, 0.2, u.shape)
    x = cp.Variable((3, 36), nonneg=True)
    misfit = sum(cp.sum_squares(m @ x[c] - values[c]) for c, m in enumerate(matrices))
    prior = cp.sum(cp.norm(x, axis=0)) if joint else cp.sum(x)
    cp.Problem(
        cp.Minimize((misfit + smoothness * cp.sum_squares(x[1:] - x[:-1])) / 2 + prior)
    ).solve()
    spectra = Spectra(u, v, values, np.ones(u.shape), None)
    return SparseProblem(
        spectra, unfringe.Grid((6, 6), 1.0), 1.0, joint, smoothness
    ), x.value.reshape(cube.shape)


@pytest.mark.parametrize(("joint", "smoothness"), [(True, 0), (False, 0), (True, 5), (False, 5)])
def test_working_sets_agree_with_cvxpy(rng, joint, smoothness):
    problem, wanted = tiny(rng, joint, smoothness)
    cube, converged, _ = solve_by_working_sets(problem, None, Job(Settings(tolerance=1e-5)))
    assert converged and snr(cube, wanted) > 65


@pytest.mark.parametrize("smoothness", [0, 2])  # the exact z-step, and conjugate gradients
@pytest.mark.parametrize("rule", ["alt", "eta", "balance", 5.0])
def test_the_papers_admm_agrees_with_cvxpy_under_each_rule(rng, rule, smoothness):
    problem, wanted = tiny(rng, True, smoothness)
    solver = paper_solver(problem, rule)
    assert any(solver.step() < 1e-5 for _ in range(1000))
    assert snr(solver.last.x, wanted) > 60


def test_a_warm_restart_is_quicker_than_a_cold_start(rng):
    problem, _ = tiny(rng, True, 0)
    nearby = replace(problem, weight=1.05)
    warm, cold = paper_solver(problem, "alt"), paper_solver(nearby, "alt")
    assert any(warm.step() < 1e-3 for _ in range(500))
    warm.prox = nearby.prox
    again, afresh = (next(n for n in range(500) if solver.step() < 1e-3) for solver in (warm, cold))
    assert again < afresh / 1.5


def matched(field, catalogue):
    """For each true star: its row of the catalogue, and the errors of that row's position."""
    north, west = (field.places - 32) * 0.5
    offsets = np.array([catalogue["east"][:, None] + west, catalogue["north"][:, None] - north])
    rows = np.hypot(*offsets).argmin(axis=0)
    return rows, offsets[:, rows, np.arange(len(rows))]


@pytest.mark.parametrize(
    "options", [{}, {"prior": "grey"}, {"smoothness": 0.1}, {"solver": "paper", "iterations": 15}]
)
def test_every_star_is_found_with_its_spectrum(options):
    field = cluster(0, full=False)
    result = unfringe.image(field.data, **GRID, **options)
    rows, _ = matched(field, result.catalogue)
    assert sorted(rows) == list(range(20)) == list(range(len(result.catalogue["flux"])))
    pulls = (result.catalogue["spectrum"][rows] - field.spectra.T) / result.catalogue[
        "spectrum_error"
    ][rows]
    assert 0.85 < pulls.std() < 1.15
    assert snr(result.image, star_cube(64, field.places, field.spectra)) > 30
    assert result.chi2["vis"] < 1


def test_stars_between_pixels_have_honest_error_bars():
    pulls = []
    for seed in range(4):
        field = cluster(seed, full=False, on_grid=False)
        table = unfringe.image(field.data, **GRID).catalogue
        rows, offsets = matched(field, table)
        assert len(table["flux"]) == 20 and np.abs(offsets).max() < 0.05 * 0.5
        pulls.append(offsets / [table["east_error"][rows], table["north_error"][rows]])
    assert 0.58 < np.mean(np.abs(pulls) < 1) < 0.78


def test_the_command_finds_its_own_grid_and_writes_a_catalogue(cli):
    field = cluster(1, full=False, on_grid=False)
    unfringe.write(field.data, "stars.csv")
    cli("image", "stars.csv", "--method", "sources", "-o", "out.fits")
    table = Table.read("out.ecsv")
    assert table["spectrum"].shape == (20, 20) and table["east"].unit == "mas"
    assert np.abs(matched(field, table)[1]).max() < 0.03
    assert unfringe.read_result("out.fits").grid.field > 28 * MAS


@pytest.mark.parametrize("method", ["sources", "gelma"])
def test_data_with_no_absolute_phase_point_to_closure(rng, method):
    with pytest.raises(unfringe.UnfringeError, match="--method closure"):
        unfringe.image(optical_scene(rng)[1], method=method)


def test_the_phase_referenced_cluster_is_fitted(public):
    result = unfringe.image(unfringe.read(public / "oifits/cluster-phaseref.oifits"))
    assert result.method == "sources" and result.chi2["vis"] < 1.3
