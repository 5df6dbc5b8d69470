"""Fits that the user steers, and the shapes that they can name."""

import numpy as np
import pytest
from optical_skies import binary, disc, night, point, radial
from reference import choice, kinds

import unfringe


def fit(data, model="binary", **options):
    return unfringe.fit(data, model, bootstrap=0, **{"search": "30mas"} | options)


def flattened(shape, ratio, degrees):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return lambda u, v, wave: shape(u * sine + v * cosine, ratio * (u * cosine - v * sine)) + 0j


def within_errors(found, **expected):
    for name, value in expected.items():
        assert abs(found[name] - value) < 4 * found[f"{name}_error"] < 0.1 * max(value, 1), name


@pytest.fixture(scope="module")
def pair():
    return night(binary(0.1, 12, 5), steps=4)


@pytest.mark.parametrize("model", ["auto", "ellipse"])
def test_an_oblate_star_is_an_ellipse(model):
    result = fit(night(flattened(disc(3), 0.8, 37)), model)
    assert choice(result, "model") == "ellipse" and result.verdict == "good"
    within_errors(result.parameters, diameter_mas=3, axis_ratio=0.8, major_axis_deg=37)


def test_a_named_disc_stays_round_unless_it_is_steered():
    data = night(flattened(disc(6, 0.3), 0.8, 120), errors=(0.002, 2), steps=4)
    assert "axis_ratio" not in fit(data, "limb").parameters
    found = fit(data, "limb", set={"axis_ratio": 0.9}, fix={"limb_exponent": 0.3}).parameters
    within_errors(found, diameter_mas=6, axis_ratio=0.8, major_axis_deg=120)
    found = fit(data, "limb", fix={"major_axis_deg": 120}).parameters
    assert found["major_axis_deg"] == pytest.approx(120) and "major_axis_deg_error" not in found
    within_errors(found, axis_ratio=0.8)


@pytest.mark.parametrize(
    ("model", "law", "fixed", "expected"),
    [
        ("limb-linear", lambda m: 1 - 0.5 * (1 - m), {}, {"limb_u": 0.5}),
        (
            "limb-quadratic",
            lambda m: 1 - 0.3 * (1 - m) - 0.2 * (1 - m) ** 2,
            {"limb_b": 0.2},
            {"limb_a": 0.3},
        ),
        (
            "limb-sqrt",
            lambda m: 1 - 0.1 * (1 - m) - 0.5 * (1 - m**0.5),
            {"limb_a": 0.1},
            {"limb_b": 0.5},
        ),
    ],
)
def test_each_limb_law_gives_back_its_coefficients(model, law, fixed, expected):
    star = radial(lambda r: law(np.sqrt(1 - (r / 3) ** 2)), 3)
    found = fit(night(star, errors=(2e-4, 2), steps=4), model, fix=fixed).parameters
    within_errors(found, diameter_mas=6, **expected)


def test_a_ring_is_brighter_on_the_side_that_it_says():
    angles = np.arange(40) * 2 * np.pi / 40

    def sky(u, v, wave):
        weights = (1 + 0.5 * np.cos(angles - np.radians(70))) / 40
        return point(u[..., None], v[..., None], 2 * np.sin(angles), 2 * np.cos(angles)) @ weights

    result = fit(night(sky, smear=False, steps=4), "lopsided-ring", fix={"width_mas": 0})
    within_errors(result.parameters, diameter_mas=4, skew=0.5, skew_angle_deg=70)
    centre = [(result.image * x).sum() for x in (result.grid.east, result.grid.north[:, None])]
    assert np.degrees(np.arctan2(*centre)) == pytest.approx(70, abs=3)


def test_auto_says_when_two_shapes_fit_alike():
    small, large = (fit(night(disc(size), steps=4), "auto") for size in (0.8, 4))
    assert choice(small, "model") == choice(large, "model") == "disc"
    assert kinds(small) == {"ambiguous_shape"} and not kinds(large)


def test_fixed_values_hold_and_have_no_error(pair):
    found = fit(
        pair, fix={"diameter": "1000uas", "separation_mas": 13.02, "background": 0.01}
    ).parameters
    assert [found[n] for n in ("diameter_mas", "separation_mas", "background")] == pytest.approx(
        [1, 13.02, 0.01]
    )
    assert not {"diameter_mas_error", "separation_mas_error", "background_error"} & set(found)
    within_errors(found, position_angle_deg=67.38)


def test_a_bound_that_binds_gives_the_fit_with_that_value_and_says_so(pair):
    bounded, fixed = fit(pair, bounds={"flux_ratio": (0, 0.1)}), fit(pair, fix={"flux_ratio": 0.1})
    assert "at_bound" in kinds(bounded) - kinds(fixed)
    for name in ("flux_ratio", "east_mas", "diameter_mas"):
        assert bounded.parameters[name] == pytest.approx(fixed.parameters[name], rel=1e-3)
    assert not kinds(fit(pair, bounds={"flux_ratio": (0, 0.2), "position_angle_deg": (350, 90)}))


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_or_a_bound_picks_one_of_two_places_that_fit(pair, side):
    data, east = pair.only(["vis2"]), sorted((0, 20 * side))
    for options in (
        {"set": {"east_mas": 11 * side, "north_mas": 7 * side}},
        {"bounds": {"east_mas": east}},
    ):
        result = fit(data, **options)
        assert side * result.parameters["east_mas"] == pytest.approx(12, abs=0.05)
        assert "ambiguous_companion" not in kinds(result)


def test_the_search_reaches_as_far_as_it_is_told(pair):
    assert abs(fit(pair, search="8mas").parameters["separation_mas"] - 13) > 2
    far = night(binary(0.3, 150, -40), smear=False, steps=6, waves=np.linspace(1.5e-6, 1.7e-6, 12))
    assert fit(far, search="170mas", smearing=False).parameters["east_mas"] == pytest.approx(
        150, abs=0.05
    )


@pytest.mark.parametrize("flux", [0.45, 0.5])
def test_a_bright_wide_pair_is_found_in_one_snapshot_and_is_not_its_own_rival(flux):
    data = night(
        binary(flux, 17, 38, 0.1), smear=False, steps=1, waves=np.linspace(1.5e-6, 2e-6, 40)
    )
    result = fit(data, "auto", search="80mas")
    assert len(result.components) == 2 and not kinds(result)
    side = np.sign(result.parameters["east_mas"]) if flux == 0.5 else 1
    assert result.parameters["flux_ratio"] == pytest.approx(flux / (1 - flux), rel=0.01)
    assert side * result.parameters["north_mas"] == pytest.approx(38, abs=0.05)


def test_the_command_takes_them_and_can_be_repeated(cli, pair):
    unfringe.write(pair, "a.oifits")
    words = [
        "fit",
        "a.oifits",
        "--no-report",
        "--bootstrap",
        "0",
        "--search",
        "30mas",
        "--json",
        "--overwrite",
    ]
    facts = cli(
        *words,
        "--fix",
        "diameter_mas=1",
        "--fix",
        "2.diameter_mas=0.5",
        "--set",
        "separation_mas=12",
        "--bounds",
        "flux_ratio=0:",
    )
    assert [one["diameter_mas"] for one in facts["components"]] == pytest.approx([1, 0.5])
    again = cli(
        *unfringe.read_result("a.fit.fits").command.split()[1:],
        "--no-report",
        "--json",
        "--overwrite",
    )
    assert again["parameters"] == facts["parameters"] and facts["epochs"] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--fix width_mas=1", "no such parameter; use one of diameter_mas"),
        ("--fix diameter_mas", "as in diameter_mas=2"),
        ("--set flux_ratio=big", "give a number"),
        ("--set flux_ratio=nan", "give a number"),
        ("--fix axis_ratio=1.2", "from 0.1 to 1"),
        ("--bounds diameter_mas=3:1", "lower end first"),
        ("--bounds diameter_mas=3", "LOW:HIGH"),
        ("--set diameter_mas=5 --bounds diameter_mas=1:2", "contradict"),
        ("--fix east_mas=1 --fix separation_mas=3", "leave out one of the two"),
        ("--search 200", "a number and a unit"),
        ("--search 1deg", "lower --search"),
    ],
)
def test_steering_that_cannot_be_followed_is_refused(cli, pair, words, cause):
    unfringe.write(pair, "a.oifits")
    assert cause in cli.fails("fit", "a.oifits", "--model", "binary", *words.split())
