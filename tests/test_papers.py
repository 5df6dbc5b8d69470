"""The main claims of each paper, in the quick form of `reproduce` on generated skies."""

from pathlib import Path

import numpy as np
import pytest

from unfringe.reproduce.tables import GENERATED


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


def test_carrillo_sparsity_averaging_and_reweighting_both_gain(reproduce):
    *_, m31, doradus = reproduce("carrillo", range(2, 6))
    for snr in (m31, doradus):
        sparse = {method: values[0] for method, values in snr.items() if method != "M/N"}
        assert sparse.pop("sara") > max(sparse.values()) + 1
        assert all(snr["bpsa"] > snr["bpdb8"]) and all(snr["sara"] > snr["bpsa"] + 1.5)
        assert snr["sara"][-1] > snr["sara"][0] + 1 > 9.5


def test_birdi_sparsity_beats_positivity_and_joint_sparsity_beats_single_channels(reproduce):
    _, dense, realistic, ring, discs, starts = reproduce("birdi", range(3, 13))
    for snr in (dense, realistic):
        assert min(snr["ℓ1"], snr["reweighted ℓ1"]) > snr["positivity"] + 0.8 > 5
    assert ring["ℓ2,1"] > ring["ℓ1 on each"] + 0.3 and discs["ℓ2,1"] > discs["ℓ1 on each"] + 0.3
    assert ring["ℓ2,1 in Db8"] > ring["ℓ1 on each"] + 0.8
    assert starts["SNR"][2] > starts["SNR"][0] + 2


def test_auria_am_beats_nm_and_both_recover_the_sky(reproduce):
    few, many, _, rotator, _ = tables = reproduce("auria", range(2, 7))
    assert all(snr["am 5"] > max(snr["nm sum"] + 1, 12) for snr in tables)
    assert all(snr["am 5"] > snr["one order 5"] + 2 for snr in (few, many))
    assert rotator["nm sum"] > 13 and min(few["nm sum"], few["nm unfold"]) > 3.5


def test_thiebaut_joint_sparsity_finds_every_star_and_a_tuned_penalty_is_quickest(reproduce):
    priors, distances, inexact = reproduce("thiebaut", [*range(1, 6), "App. B"])
    joint, separable, grey, _ = priors["stars above all false"]
    assert joint == grey == 20 and separable < 15
    assert priors["error"][1] > 3 * priors["error"][0] > 15 * priors["debiased"][0]
    alt = distances["alt, τ = 1.2"]  # at 200 iterations, and at 400
    assert alt[3] < distances["best ρ"][3] < min(distances[k][3] for k in ("best ρ / 3", "eta"))
    assert alt[4] is None and distances["balance"][-1] > 0.01
    assert inexact["iterations"].max() < 250
    assert np.allclose(inexact["objective over the exact step's"].astype(float), 1, atol=1e-3)


def test_moscoso_gelma_is_exact_for_any_tau_where_fista_is_not(reproduce):
    exact, errors, found = reproduce("moscoso", range(1, 5), "-o", "figure.png")
    assert exact["300 iterations"].max() < 0.03 and exact["polished"].max() < 1e-8
    assert max(errors[f"α = {alpha}"][-1] for alpha in (2, 5, 10, 20)) < 1e-3
    assert errors["FISTA"][-1] > 0.01
    assert found["α = 20"][0] == 4 and found["α = 20"].sum() > found["α = 2"].sum()
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
