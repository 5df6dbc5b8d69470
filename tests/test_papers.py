"""The main claims of each paper, in the quick form of `reproduce` on generated skies."""

from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from reference import blobs, fourier_matrix, radio_data, snr

from unfringe.methods.optical.tensor.blocks import BlockSolver, Schedule, TripleProblem
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.table import RECIPES
from unfringe.model.job import Job
from unfringe.model.sky import Sky
from unfringe.model.units import ARCSEC
from unfringe.reproduce.carrillo import paper_misfit, random_data
from unfringe.reproduce.drawing import draw
from unfringe.reproduce.experiment import Findings, Gallery
from unfringe.reproduce.starts import descend, random_starts
from unfringe.reproduce.tables import GENERATED, Table, lines
from unfringe.simulation.skies import galaxy, spikes
from unfringe.simulation.triples import measure_triples, random_triples


@pytest.fixture
def reproduce(cli, monkeypatch):
    """Runs a paper, checks that these figures each have a row, and gives its tables by column."""
    monkeypatch.delenv("UNFRINGE_DATA", raising=False)

    def run(paper, figures, *words):
        *tables, summary = cli("reproduce", paper, "--json", *words)["tables"]
        named = {name.rstrip("ab") for row in summary["rows"] for name in row[0].split(", ")}
        assert named >= set(map(str, figures)) and GENERATED in summary["notes"]
        columns = (map(np.array, zip(*table["rows"], strict=True)) for table in tables)
        return [dict(zip(t["heads"], c, strict=True)) for t, c in zip(tables, columns, strict=True)]

    return run


@pytest.mark.long
def test_carrillo_sparsity_averaging_and_reweighting_both_gain(reproduce):
    m31, _, doradus, _, blocks = reproduce("carrillo", [*range(2, 6), "eq. 29"])[3:8]
    assert np.ptp(blocks["at random"]) < 1
    for db in (m31, doradus):
        sparse = {method: values[0] for method, values in db.items() if method != "M/N"}
        assert sparse.pop("sara") > max(sparse.values()) + 0.3  # 0.4 to 1.2 over six draws
        assert all(db["sara"] > db["bpsa"] + 0.8)  # 0.9 to 6.4 over twelve
        assert db["sara"][-1] > db["sara"][0] + 1 > 9.5


def test_carrillo_nine_bases_beat_one():
    """Solved more closely than in `reproduce`: on so few pixels the paper's rule stops early."""
    scores = {"bpsa": [], "bpdb8": []}
    for seed, ratio in product(range(2), (0.2, 0.6)):
        sky = Sky(galaxy(32, np.random.default_rng(seed), stars=0), ARCSEC)
        misfit = paper_misfit(sky, random_data(sky, ratio))
        for method, found in scores.items():
            solver = PaperSolver(misfit, SolverOptions(RECIPES[method], tolerance=1e-4))
            solver.solve(Job())
            found.append(snr(solver.image, sky.image))
    assert np.mean(scores["bpsa"]) > np.mean(scores["bpdb8"]) + 0.3  # by 0.6 ± 0.3


@pytest.mark.long
def test_birdi_sparsity_beats_positivity_and_joint_sparsity_beats_single_channels(reproduce):
    _, dense, starts, _, realistic, ring, discs = reproduce("birdi", range(3, 13))
    for db in (dense, realistic):
        assert min(db["ℓ1"], db["reweighted ℓ1"]) > db["positivity"] + 0.8 > 5
        assert min(db["ℓ1"], db["reweighted ℓ1"]) > db["positivity, run on"] + 0.3
    assert ring["ℓ2,1"] > ring["ℓ1 on each"] + 0.3 and discs["ℓ2,1"] > discs["ℓ1 on each"] + 0.3
    assert ring["ℓ2,1 in Db8"] > ring["ℓ1 on each"] + 0.8
    assert starts["15 starts"] > starts["5 starts"] + 2


def test_auria_am_beats_nm_and_both_recover_the_sky(reproduce):
    few, many, _, *images, large = reproduce("auria", [*range(2, 7), "§6"])
    tables, rotator = (few, many, *images), images[1]
    assert large["SNR in dB"][-1] > 5 and large["χ² per datum"][-1] < 3  # 9.6 ± 2, 1.4 ± 0.5
    assert all(db["am 5"] > max(db["nm sum"] + 1, 12) for db in tables)
    assert all(db["am 5"] > db["one order 5"] + 2 for db in (few, many))
    assert rotator["nm sum"] > 13 and min(few["nm sum"], few["nm unfold"]) > 3.5


@pytest.mark.long
def test_thiebaut_joint_sparsity_finds_every_star_and_a_tuned_penalty_is_quickest(reproduce):
    priors, _, distances, inexact = reproduce("thiebaut", [*range(1, 6), "App. B"])
    joint, separable, grey, _ = priors["stars above all false"]
    assert joint == grey == 20 and separable < 15
    assert priors["error"][1] > 3 * priors["error"][0] > 15 * priors["debiased"][0]
    alt = distances["alt, τ = 1.2"]  # at 200 iterations, and at 400
    assert alt[3] < distances["best ρ"][3] < min(distances[k][3] for k in ("best ρ / 3", "eta"))
    assert alt[4] is None and distances["balance"][-1] > 0.01
    assert inexact["iterations"].max() < 250
    assert np.allclose(inexact["objective over the exact step's"].astype(float), 1, atol=1e-3)


def test_moscoso_gelma_is_exact_for_any_tau_where_fista_is_not(reproduce):
    exact, errors, single, found = reproduce("moscoso", range(1, 5))
    assert single["α = 2"][1] > single["α = 5"][1] > single["α = 10"][1]  # at 100 iterations
    assert exact["300 iterations"].max() < 0.03 and exact["polished"].max() < 1e-8
    assert max(errors[f"α = {alpha}"][-1] for alpha in (2, 5, 10, 20)) < 1e-3
    assert errors["FISTA"][-1] > 0.01
    assert found["α = 20"][0] == 4 and found["α = 20"].sum() > found["α = 2"].sum()


def test_one_experiment_can_be_run_and_drawn_alone(reproduce, cli):
    (found,) = reproduce("moscoso", [4], "--only", "noise", "--trials", 1, "-o", "figure.png")
    assert found["polished"][0] == 4 and Path("figure.png").read_bytes().startswith(b"\x89PNG")
    assert "exact, convergence, noise" in cli.fails("reproduce", "moscoso", "--only", "sparse")
    assert "one or more" in cli.fails("reproduce", "moscoso", "--trials", 0)


def test_images_are_drawn_beside_their_truth_on_its_scale():
    truth = np.array([[0.0, 4], [2, 1]])
    figure = draw(Findings(pictures=[Gallery("sky", truth, {"faint": 0.9 * truth})]))
    drawn = {axes.get_title(): axes.images[0] for axes in figure.axes if axes.images}
    assert list(drawn) == ["truth", "faint: 20.0 dB", "truth − image"]
    for one, part in zip(drawn.values(), (1, 0.9, 0.1), strict=True):
        assert np.allclose(one.get_array(), part * truth / 4)
    assert drawn["faint: 20.0 dB"].get_clim() == drawn["truth"].get_clim() == (0, 1)


def test_trials_are_given_with_their_deviation():
    table = Table.of_trials("SNR", ["M/N", "am"], [0.5], [[[1], [3], [5]]], [])
    assert list(lines([table]))[:3] == ["SNR, mean of 3", "  M/N  am", "  0.5  3 ± 2.0"]


def test_the_random_coverage_is_as_wide_as_the_authors_on_both_axes():
    data = random_data(Sky(blobs(), ARCSEC), 10_000 / blobs().size)
    cycles = np.array([data.u, data.v]) * ARCSEC
    assert np.abs(cycles).max() < 0.5 and np.allclose(cycles.std(axis=1), 0.1645, atol=0.004)


def test_a_bound_for_each_block_of_data_agrees_with_cvxpy(monkeypatch):
    monkeypatch.setattr("unfringe.methods.radio.deconvolution.paper._PENALTY", 0.05)  # sooner
    data = radio_data(sky := blobs((8, 8)), count=40, isnr=20)
    x, matrix = cp.Variable(64, nonneg=True), fourier_matrix((8, 8), ARCSEC, data.u, data.v)
    residual = (matrix / data.sigma[:, None]) @ x - data.values / data.sigma
    parts = [(residual[:14], 14), (residual[14:27], 13), (residual[27:], 13)]
    bounds = [cp.norm(part) <= (2 * count + 4 * count**0.5) ** 0.5 for part, count in parts]
    cp.Problem(cp.Minimize(cp.tv(cp.reshape(x, (8, 8), order="C")) + _edges(x)), bounds).solve()
    misfit, scores = paper_misfit(Sky(sky, ARCSEC), data), []
    for blocks in (3, 1):
        options = SolverOptions(RECIPES["tv"], tolerance=1e-6, iterations=400)
        (solver := PaperSolver(misfit, options, blocks=blocks)).solve(Job())
        scores.append(snr(solver.image.ravel(), x.value))
    assert scores[0] > 45 and scores[1] < 35


def _edges(x):
    """The differences along the last row and column, which CVXPY's total variation leaves out."""
    return cp.tv(x[56:]) + cp.tv(x[7::8])


def test_the_paper_solver_reweights_five_times_as_the_authors_program_does():
    data = random_data(sky := Sky(blobs(), ARCSEC), 0.25)
    solver = PaperSolver(paper_misfit(sky, data), SolverOptions(RECIPES["rwbp"], iterations=5))
    seen = {}
    while not solver.step().finished:
        seen.setdefault(solver.round, (solver.softening, solver.image, solver.weights))
    assert list(seen) == list(range(6))
    # σ√(M/D) for a complex visibility, where Φ is the sum over pixels divided by √N.
    floor = np.mean(0.5 / data.sigma**2) ** -0.5 * len(data) ** 0.5 / sky.image.size
    for k in range(1, 6):
        softening, image, weights = seen[k]
        assert softening == pytest.approx(max(seen[1][1].std() / 10 ** (k - 1), floor), rel=0.1)
        assert np.allclose(weights, softening / (softening + image))


def test_the_paper_solver_resumes_between_reweightings():
    data = random_data(sky := Sky(blobs(), ARCSEC), 0.25)
    misfit, options = paper_misfit(sky, data), SolverOptions(RECIPES["rwbp"], iterations=3)
    first, second = PaperSolver(misfit, options), PaperSolver(misfit, options)
    while first.round < 1:
        first.step()
    second.restore({name: array.copy() for name, array in first.state().items()})
    first.solve(Job()), second.solve(Job())
    assert np.array_equal(first.image, second.image)


def test_each_of_a_batch_of_starts_stops_as_it_would_alone(rng):
    truth, schedule = spikes(8, 8, rng), Schedule(30, 25, 3e-2)
    problem = TripleProblem(*measure_triples(truth[None], random_triples(8, 64, rng), 30, rng))
    starts, sweeps = random_starts(problem.grid, 3, rng), set()
    for start, image in zip(starts, descend(problem, starts, schedule).images, strict=True):
        sweeps.add((alone := BlockSolver(problem, start[None])).solve(schedule, Job()).count)
        assert np.allclose(image, alone.image[0], atol=1e-5)
    assert len(sweeps) > 1
