"""Companions that move, and their orbits."""

from pathlib import Path

import numpy as np
import pytest
from optical_skies import binary, disc, kepler, nights
from reference import kinds

import unfringe
from unfringe.operators.kepler import Orbit

ELEMENTS = {
    "period_days": 210,
    "eccentricity": 0.4,
    "periastron_mjd": 60_120,
    "semi_major_axis_mas": 9,
    "inclination_deg": 125,
    "node_deg": 40,
    "periastron_argument_deg": 250,
}
DAYS = (0, 21, 55, 98, 117, 140, 201, 263)
QUICK = {"bootstrap": 0, "search": "20mas"}


def on_orbit(day):
    return binary(0.05, *kepler(60_000 + day, *ELEMENTS.values()))


@pytest.fixture(scope="module")
def moving():
    places = {0: (5.1, 6.1), 30: (7.9, -1.4)}
    return nights(lambda day: binary(0.03, *places[day]), places, steps=3)


@pytest.mark.parametrize("eccentricity", [0, 0.4, 0.97])
def test_keplers_equation_agrees_with_the_textbook(eccentricity):
    days, angles = np.linspace(-30, 200, 47), (125, 40, 250)
    ours = Orbit(77, eccentricity, 5, 9, *np.radians(angles)).place(days)
    theirs = [kepler(day, 77, eccentricity, 5, 9, *angles) for day in days]
    np.testing.assert_allclose(np.transpose(ours), theirs, atol=1e-8)


def test_a_companion_that_moves_is_one_star_with_a_place_on_each_night(cli, moving):
    unfringe.write(moving, "a.oifits")
    facts = cli("fit", "a.oifits", "--bootstrap", 10, "--search", "20mas", "--json", "--no-report")
    assert len(facts["components"]) == 2 and facts["verdict"] == "good"
    for found, true in zip(facts["epochs"], ((60_000, 5.1, 6.1), (60_030, 7.9, -1.4)), strict=True):
        assert found["mjd"] == true[0] and found["error_major_mas"] > found["error_minor_mas"]
        for name, value in zip(
            ("east_mas", "north_mas", "flux_ratio"), (*true[1:], 3 / 97), strict=True
        ):
            assert abs(found[name] - value) < 4 * found[f"{name}_error"] < 0.3
    assert "epochs" not in unfringe.fit(moving, "binary", epochs=False, **QUICK).tables


def test_an_image_of_a_moving_companion_is_doubted(moving):
    assert "moving_companion" in kinds(unfringe.image(moving, starts=2, iterations=20, threads=1))


def test_nights_that_agree_are_listed_only_if_asked():
    data = nights(lambda day: binary(0.03, 5, 6), (0, 9, 30), steps=3)
    assert "epochs" not in unfringe.fit(data, "binary", **QUICK).tables
    listed = unfringe.fit(data, "binary", epochs=True, **QUICK).tables["epochs"]
    assert listed["east_mas"] == pytest.approx([5] * 3, abs=0.15)


def test_a_single_star_gets_its_size_on_each_night():
    data = nights(lambda day: disc(2 + day / 100), (0, 10), steps=3)
    listed = unfringe.fit(data, "disc", epochs=True, background=False, **QUICK).tables["epochs"]
    assert listed["diameter_mas"] == pytest.approx([2, 2.1], abs=0.015)


def test_eight_nights_give_the_elements_within_their_errors(cli):
    unfringe.write(nights(on_orbit, DAYS, steps=2), "a.oifits")
    facts = cli(
        "fit", "a.oifits", "--model", "orbit", "--bootstrap", 0, "--search", "20mas", "--json"
    )
    found = facts["parameters"]
    for name, value in ELEMENTS.items():
        assert abs(found[name] - value) < 4 * found[f"{name}_error"] < 3, name
    assert facts["verdict"] == "good" and len(facts["epochs"]) == 8
    assert "The orbit" in Path("a.fit.html").read_text("utf-8")


def test_three_nights_need_some_elements_to_be_known():
    data = nights(on_orbit, DAYS[1:4], steps=2)
    with pytest.raises(unfringe.UnfringeError, match=r"3 night\(s\) cannot fix 7"):
        unfringe.fit(data, "orbit", **QUICK)
    known = {name: ELEMENTS[name] for name in list(ELEMENTS)[:3]}
    found = unfringe.fit(data, "orbit", fix=known, **QUICK).parameters
    assert found["period_days"] == 210 and abs(found["inclination_deg"] - 125) < 1


def test_places_that_lie_on_no_orbit_are_doubted():
    data = nights(lambda day: on_orbit(day + 4 * (day == 98)), DAYS[:6], steps=2)
    assert "poor_orbit" in kinds(unfringe.fit(data, "orbit", **QUICK))
