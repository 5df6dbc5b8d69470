import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from optical_skies import binary, disc, night, point, radial
from reference import MAS, blobs, choice, direct_sum, kinds, radio_data

import unfringe
from unfringe.operators.components import Source
from unfringe.solvers.marquardt import least_squares

LENGTHS = ("east", "north", "size", "width", "separation")
FORMS = {
    "disc": {},
    "limb": {"limb": 0.6},
    "limb-linear": {"limb": 0.6},
    "limb-quadratic": {"limb": 0.4, "second_limb": 0.3},
    "limb-sqrt": {"limb": 0.2, "second_limb": 0.5},
    "gaussian": {},
    "ring": {"width": MAS, "skew_east": 0.5, "skew_north": 0.4},
}


@pytest.mark.parametrize("kind", FORMS)
def test_a_shape_is_the_transform_of_its_picture_and_has_the_right_slopes(rng, kind):
    names = ("east", "north", "size", "tilt_east", "tilt_north", "separation", "angle", "tilt")
    names += tuple(FORMS[kind])
    source = Source(kind, 1, 0, MAS, -0.5 * MAS, 3 * MAS, free=names, **FORMS[kind])
    source = source._replace(tilt_east=0.5, tilt_north=-0.3)
    grid, (u, v) = unfringe.Grid((128, 128), 0.1 * MAS), rng.normal(0, 4e7, (2, 600))
    expected = direct_sum(source.draw(grid), grid.pixel, u[:30], v[:30])
    value = source.visibilities(u[:30], v[:30])[0]
    np.testing.assert_allclose(value, expected, atol=3e-3)
    np.testing.assert_allclose(source.visibilities(u, v)[0][:30], value, atol=2e-8)  # by a table
    bandwidth = np.full(600, 0.3)
    slopes = source.visibilities(u, v, bandwidth)[1]
    for name in names:
        step = 1e-4 * (MAS if name in LENGTHS else 1)
        ends = (source.changed({name: source.value_of(name) + k * step}) for k in (1, -1))
        change = np.subtract(*(one.visibilities(u, v, bandwidth)[0] for one in ends)) / 2
        np.testing.assert_allclose(change, slopes[name] * step, atol=2e-9, err_msg=name)


def test_marquardt_finds_scipys_minimum(rng):
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-1.3 * t) + rng.normal(0, 0.05, 40)

    def function(x):
        decay = np.exp(-x[1] * t)
        return x[0] * decay - y, lambda: np.stack([decay, -x[0] * t * decay], axis=1)

    theirs = scipy.optimize.least_squares(lambda x: function(x)[0], [1, 5]).x
    np.testing.assert_allclose(least_squares(function, np.array([1.0, 5]))[0], theirs, rtol=1e-4)


QUICK = {"bootstrap": 0, "background": False, "search": "5mas"}


def close(result, **expected):
    """Each parameter is within 4σ of its value, and its error is under the given one."""
    for name, (value, most) in expected.items():
        error = result.parameters[f"{name}_error"]
        assert abs(result.parameters[name] - value) < 4 * error < 4 * most, name


@pytest.mark.parametrize(("flux", "east", "north"), [(0.01, 18, -24), (0.4, -4, 3), (0.15, 50, 9)])
def test_a_binary_is_found_wherever_it_is(flux, east, north):
    result = unfringe.fit(night(binary(flux, east, north)), "binary", bootstrap=20)
    close(
        result,
        separation_mas=(np.hypot(east, north), 0.1),
        position_angle_deg=(np.degrees(np.arctan2(east, north)) % 360, 0.3),
        flux_ratio=(flux / (1 - flux), 0.005),
        diameter_mas=(1, 0.05),
    )
    assert result.parameters["significance"] > 10 and not result.warnings
    assert result.image.sum() == pytest.approx(1)


def test_auto_tells_limb_darkening_from_a_uniform_disc():
    uniform, darkened = (
        unfringe.fit(night(disc(6, exponent), errors=(3e-4, 2)), bootstrap=0, search="20mas")
        for exponent in (0, 0.4)
    )
    assert [choice(one, "model") for one in (uniform, darkened)] == ["disc", "limb"]
    close(uniform, diameter_mas=(6, 0.01))
    close(darkened, diameter_mas=(6, 0.02), limb_exponent=(0.4, 0.03))


def test_a_star_in_an_inclined_ring_of_another_colour():
    ring = radial(lambda r: np.exp(-(((r - 4) / 0.3) ** 2)), 6)

    def sky(u, v, wave):
        angle, dust = np.radians(40), (wave / np.sqrt(1.52e-6 * 1.76e-6)) ** 4
        major, minor = u * np.sin(angle) + v * np.cos(angle), u * np.cos(angle) - v * np.sin(angle)
        return (1 + dust * ring(major, 0.5 * minor) + 0j) / (1 + dust)

    star, dust = unfringe.fit(night(sky, errors=(0.003, 1)), "point+ring", bootstrap=0).components
    assert star.flux == pytest.approx(0.5, abs=0.01)
    names = ("diameter_mas", "inclination_deg", "major_axis_deg", "index")
    assert [dust.more[name] for name in names] == pytest.approx([8, 60, 40, 4], rel=0.04)


def test_a_gaussian_on_a_background():
    core = radial(lambda r: 2 ** -(r**2), 5)
    result = unfringe.fit(night(lambda u, v, wave: 0.8 * core(u, v)), "gaussian", bootstrap=0)
    close(result, fwhm_mas=(2, 0.02), background=(0.2, 0.02))


def test_the_bootstrap_and_the_covariance_see_errors_that_a_spectrum_shares():
    nights = [night(disc(2), seed, smear=False, calibration=3) for seed in range(25)]
    found = [unfringe.fit(one, "disc", **QUICK).parameters for one in nights]
    scatter = np.std([one["diameter_mas"] for one in found])
    stated = unfringe.fit(nights[0], "disc", bootstrap=100, background=False).parameters
    assert stated["diameter_mas_error"] == pytest.approx(scatter, rel=0.4)
    covariance = np.median([one["diameter_mas_error"] for one in found])
    assert covariance == pytest.approx(scatter, rel=0.4)


def test_a_single_star_has_no_companion_even_with_a_poor_calibration():
    for seed in range(4):
        result = unfringe.fit(night(disc(1.5), seed, calibration=seed), "binary", bootstrap=0)
        assert result.parameters["significance"] < 4
        assert "no_companion" in kinds(result)


def test_a_companion_at_the_stated_limit_is_marginal_and_one_at_twice_it_is_not():
    limits = unfringe.fit(night(disc(1)), "disc", bootstrap=0).tables["limits"]
    row = np.hypot(limits["separation_mas"] - 20, limits["position_angle_deg"] - 90).argmin()
    found = [
        np.median(
            [
                unfringe.fit(night(sky, seed), "binary", bootstrap=0).parameters["significance"]
                for seed in range(3)
            ]
        )
        for times in (1, 2)
        for sky in [binary(times * limits["flux"][row], limits["separation_mas"][row], 0)]
    ]
    assert 2 < found[0] < 6 and found[1] > 8


def test_v2_alone_leaves_the_side_open():
    data = night(binary(0.2, 10, 5)).only(["vis2"])
    result = unfringe.fit(data, "binary", bootstrap=0)
    assert result.parameters["position_angle_deg"] % 180 == pytest.approx(63.43, abs=0.1)
    assert "ambiguous_companion" in kinds(result)


def test_absolute_phases_place_the_source():
    plan = night(disc(1))
    one = plan.observables["vis2"]
    values = (disc(2)(one.u, one.v) * point(one.u, one.v, 7, -3))[:, 0]
    parts = {"visamp": np.abs(values), "visphi": np.angle(values)}
    parts = {kind: replace(one, value=value) for kind, value in parts.items()}
    (star,) = unfringe.fit(unfringe.OpticalData(parts, True), "disc", bootstrap=0).components
    found = star.east_mas, star.north_mas, star.more["diameter_mas"]
    assert found == pytest.approx((7, -3, 2), abs=0.01)


def test_the_command_prints_writes_and_refuses(cli):
    unfringe.write(night(binary(0.1, 12, 5)), "pair.oifits")
    facts = cli("fit", "pair.oifits", "--model", "binary", "--bootstrap", 10, "--json")
    assert facts["method"] == "fit" and "separation_mas 13.0" in cli.err
    companion = facts["components"][1]
    assert (companion["east_mas"], companion["north_mas"]) == pytest.approx((12, 5), abs=0.02)
    assert 0 < companion["flux_error"] < 0.002
    again = unfringe.read_result("pair.fit.fits")
    assert json.loads(json.dumps(again.parameters)) == facts["parameters"]
    assert again.command.startswith("unfringe fit pair.oifits -o pair.fit.fits --model binary")
    assert "Limits on further companions" in Path("pair.fit.html").read_text("utf-8")
    assert "--overwrite" in cli.fails("fit", "pair.oifits")
    assert "no model 'cube'" in cli.fails("fit", "pair.oifits", "--model", "cube", "-o", "b.fits")
    unfringe.write(radio_data(blobs(), 50), "radio.csv")
    assert "radio.csv: models are fitted to OIFITS" in cli.fails("fit", "radio.csv")


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        # The contest's 5.0 mas at 30°, with a ratio of 8.9 and a primary of 1.2 mas.
        ("2008-Contest_Binary.oifits", "binary", {
            "separation_mas": (5, 0.01), "position_angle_deg": (30, 0.1),
            "flux_ratio": (1 / 8.9, 0.01), "diameter_mas": (1.2, 0.03)}),
        ("bet_Ari_MIRCX.fits", "binary", {
            "separation_mas": (42.1, 0.05), "position_angle_deg": (84.3, 0.1),
            "flux_ratio": (0.13, 0.02)}),
        # Kervella et al. (2017).
        ("AlphaCenA.oifits", "limb", {
            "diameter_mas": (8.502, 0.04), "limb_exponent": (0.14, 0.02)}),
    ],
)  # fmt: skip
def test_real_stars(public, name, model, expected):
    found = unfringe.fit(unfringe.read(public / "oifits" / name), model, bootstrap=0).parameters
    for key, (value, tolerance) in expected.items():
        assert found[key] == pytest.approx(value, abs=tolerance), key
