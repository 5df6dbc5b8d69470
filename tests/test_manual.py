"""The manual's examples run as they are printed, on the simulated data that each page offers."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from manual import BLOCK, run_page

import unfringe
from unfringe.model.units import MAS

ROOT = Path(__file__).parent.parent
TUTORIALS = ROOT / "docs" / "tutorials"
GUIDES = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text("utf-8"))]


def test_every_link_leads_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")):
        for link in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_the_examples_of_a_guide_succeed(cli, page):
    run_page(page, cli)


def test_the_jet_has_its_core(cli):
    run_page(TUTORIALS / "jet.md", cli)
    result = unfringe.read_result("jet.fits")
    assert result.verdict == "good"
    assert result.flux(result.grid.radius < 1.5 * MAS)[0] == pytest.approx(2, rel=0.03)


def test_the_notebook_finds_the_same_core(cli):
    names = {}
    for cell in json.loads((TUTORIALS / "jet.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["result"].verdict == "good" and names["core"] == pytest.approx(2, rel=0.03)


def test_the_disc_has_its_true_flux(cli):
    run_page(TUTORIALS / "disc.md", cli)
    result = unfringe.read_result("disc.fits")
    assert result.verdict == "good" and result.image.sum() == pytest.approx(5, rel=0.03)
    assert Path("disc.pbcor.fits").exists()


def test_the_dish_brings_back_the_flux_that_the_array_misses(cli):
    true = run_page(TUTORIALS / "line-cube.md", cli)["cube"].sum()
    alone, both = (unfringe.read_result(f"{name}.fits") for name in ("alone", "both"))
    assert alone.image.sum() < 0.9 * true and both.image.sum() == pytest.approx(true, rel=0.03)
    assert both.verdict == "good"


def test_the_companion_is_found_at_its_place(cli):
    run_page(TUTORIALS / "companion.md", cli)
    result = unfringe.read_result("binary.fits")
    found = [result.parameters[name] for name in ("east_mas", "north_mas", "flux_ratio")]
    assert result.verdict == "good" and np.allclose(found, [8, 3, 0.1], rtol=0.03)


def test_the_catalogue_has_the_twenty_stars(cli):
    assert len(run_page(TUTORIALS / "star-field.md", cli)["stars"]) == 20
    assert unfringe.read_result("field.fits").verdict == "good"
