"""A line that turns from east to west across a star."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from optical_skies import night, point, radial, with_phases
from reference import MAS, kinds

import unfringe
from unfringe.methods.optical.data.trust import likelihood_of
from unfringe.methods.optical.lines.continuum import split_line
from unfringe.methods.optical.lines.cube import _Planes
from unfringe.model.job import Job
from unfringe.model.optical import Spectrum

REST, LIGHT = 2.1661e-6, 299_792.458
WAVES = REST * (1 + np.linspace(-600, 600, 25) / LIGHT)
STAR, GAS = (radial(lambda r, w=w: 2 ** -((2 * r / w) ** 2), 2.5 * w) for w in (0.4, 1.2))
SMALL = {"size": 24, "pixel": "0.4mas", "starts": 2, "threads": 1, "companions": False}


def line(wave):
    """Its flux over the continuum's, and its offset to the east in mas."""
    speed = LIGHT * (wave / REST - 1)
    return 0.6 * np.exp(-((speed / 170) ** 2)), -0.4 * np.tanh(speed / 100)


def sky(u, v, wave):
    flux, east = line(wave)
    return (STAR(u, v) + flux * GAS(u, v) * point(u, v, east, east / 2)) / (1 + flux)


def observed(seed=0, sign=1, spectrum=True):
    """The phases are good to 0.3°, and each spectrum has its own error of calibration."""
    data = night(sky, seed, smear=False, steps=3, waves=WAVES, errors=(0.005, 0.5), calibration=1)
    data = with_phases(data, sky, np.random.default_rng(seed), np.radians(0.3), sign=sign)
    flux = Spectrum(WAVES, (1 + line(WAVES)[0]) * 7 * (WAVES / REST) ** -4, 0 * WAVES + 0.01, "Jy")
    parts = {k: replace(one, band=np.array([1.7e-4])) for k, one in data.observables.items()}
    return replace(data, observables=parts, spectrum=flux if spectrum else None)


def true_photocentre(wave):
    flux, east = line(wave)
    return flux / (1 + flux) * east


def test_the_command_writes_photocentres_and_a_cube_with_the_lines_flux(cli):
    unfringe.write(observed(), "a.oifits")
    words = "--cube --rest-frequency 2.1661um --continuum 0:3,21:24 --size 24 --pixel 0.4mas --json"
    facts = cli("image", "a.oifits", "--starts", 2, *words.split())
    assert facts["verdict"] == "good" and max(facts["chi2"].values()) < 1.4
    with fits.open("a.image.fits") as units:
        table, cube, header = units["PHOTOCENTRE"].data, units[0].data, units[0].header
        expected = true_photocentre(table["wavelength"])
        assert np.abs(table["east_mas"] - expected).max() < 0.03 < expected.max() / 3
        assert np.abs(table["north_mas"] - expected / 2).max() < 0.03
        assert table["velocity"] == pytest.approx(LIGHT * (1 - REST / WAVES), abs=0.05)
        speeds = WCS(header).spectral.pixel_to_world_values(np.arange(len(cube))) / 1e3
        flux, east = line(REST / (1 - speeds / LIGHT))
        assert header["CTYPE3"] == "VRAD" and cube.sum(axis=(1, 2)) == pytest.approx(
            1 + flux, abs=0.01
        )
        light, axis = units["LINE"].data[flux > 0.2], unfringe.Grid((24, 24), 0.4).east
        middle = (units["CONTINUUM"].data * axis).sum()
        centres = (light * axis).sum(axis=(1, 2)) / light.sum(axis=(1, 2)) - middle
        assert centres == pytest.approx(east[flux > 0.2], abs=0.08)
    page = Path("a.image.html").read_text("utf-8")
    assert "Photocentres" in page and "Data and model against wavelength" in page


def test_the_errors_of_the_photocentres_are_their_scatter():
    scores = []
    for seed in range(6):
        data = observed(seed)
        data = replace(
            data,
            observation=replace(
                data.observation, velocities=True, rest_frequency=1e3 * LIGHT / REST
            ),
        )
        table = unfringe.fit(data, "point", bootstrap=0, search="5mas").tables["photocentre"]
        scores.append((table["east_mas"] - true_photocentre(WAVES)) / table["east_mas_error"])
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_a_narrow_band_shows_its_line_unasked_even_with_no_spectrum_and_reversed_phases():
    result = unfringe.image(observed(sign=-1, spectrum=False), **SMALL)
    assert {"no_spectrum", "contradiction"} <= kinds(result)
    assert result.tables["photocentre"]["east_mas"] == pytest.approx(
        true_photocentre(WAVES), abs=0.03
    )
    assert result.image.sum(axis=(1, 2)).max() == pytest.approx(1.6, abs=0.1)


def test_a_narrow_band_with_no_line_has_none(rng):
    def plain(u, v, wave):
        return sky(u, v, WAVES[0])

    for seed in range(5):
        data = with_phases(night(plain, seed, steps=2, waves=WAVES, calibration=2), plain, rng)
        assert split_line(data, Job(), unasked=True) is None


def test_the_cubes_gradient_agrees_with_finite_differences(rng):
    found = split_line(observed(), Job(), unasked=True)
    likelihood = likelihood_of(found.data)
    values = STAR(*likelihood.points) * point(*likelihood.points[:2], 0.1, 0.2)
    planes = _Planes(found, likelihood, values, 1 + line(WAVES)[0], unfringe.Grid((8, 8), MAS))
    objective, root = (
        planes.objective(1e3, likelihood),
        rng.uniform(0, 0.1, ((~found.free).sum(), 8, 8)),
    )
    step = 1e-5 * rng.normal(size=root.shape)
    change = (objective(root + step)[0] - objective(root - step)[0]) / 2
    assert change == pytest.approx(np.vdot(objective(root)[1], step), rel=2e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--rest-frequency 2.058um", "lies outside its channels"),
        ("--continuum 0:24", "names 25 of its 25"),
        ("--continuum 40:50", "names none of its channels"),
        ("--rest-frequency 2.1661um --channels 3:4", "2 channel(s) show no line"),
    ],
)
def test_a_line_that_cannot_be_measured_is_refused(cli, words, cause):
    unfringe.write(observed(), "a.oifits")
    message = cli.fails("image", "a.oifits", *words.split())
    assert "a.oifits" in message and cause in message


def test_the_disc_of_hd_58647_turns(public):
    files = sorted((public / "oifits/HD58647").iterdir())
    data = unfringe.read(files, wavelengths="2.160um:2.172um", rest_frequency="2.16612um")
    table = unfringe.fit(data, "point+gaussian", bootstrap=0, search="5mas").tables["photocentre"]
    place = table["north_mas"] + 1j * table["east_mas"]
    blue, red = (max(place[side * table["velocity"] > 0], key=abs) for side in (-1, 1))
    assert [abs(blue), abs(red)] == pytest.approx([0.14, 0.14], abs=0.03)
    assert abs(np.angle(-blue / red)) < 0.3 and 1.15 < table["flux"].max() < 1.35
