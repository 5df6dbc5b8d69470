from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from whole_skies import CENTRE, cloud, hexagon, pointing, write_fields

import unfringe
from unfringe.api.imaging import make_job
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.measurement.dishes import BUILT_IN, dish_pattern
from unfringe.methods.radio.measurement.fields import fields_of, split_fields
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.plane import first_sum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.observation import Observation
from unfringe.model.units import ARCSEC, LIGHT_SPEED, MAS

ARCMIN = 60 * ARCSEC
SOURCES = np.vstack([(3.1, 2.2, 1), (-19.4, 8.3, 0.5), (12.7, -18.9, 0.3), cloud(-8, -14, 1, 1.5)])
SOURCES *= [ARCMIN, ARCMIN, 1]


def fields(rng, count=7, frequencies=1.4e9):
    places = hexagon(count, 15 * ARCMIN)
    return [pointing(place, SOURCES, frequencies, 0.02, rng, 8, 250) for place in places]


@pytest.mark.parametrize(
    ("instrument", "dish", "frequency", "arcmin"),
    [
        ("VLA", 25, 1.465e9, 44.3 / 1.465),
        ("ATCA", 22, 1.384e9, 47.9 / 1.384),
        ("MeerKAT", 13.5, 1.5e9, 57.5),
        ("ALMA", 12, 1e11, 1.13 * LIGHT_SPEED / 1e11 / 12 / ARCMIN),
        ("ALMA", 7, 1e11, 1.13 * LIGHT_SPEED / 1e11 / 7 / ARCMIN),
        ("other", 6, 1e10, 1.029 * LIGHT_SPEED / 1e10 / 6 / ARCMIN),
    ],
)
def test_built_in_beams_have_their_published_widths(instrument, dish, frequency, arcmin):
    pattern = dish_pattern(Observation(instrument=instrument, dish=dish), frequency)
    gains = pattern.at(np.array([0, 0.5, 3]) * arcmin * ARCMIN, frequency)
    assert gains == pytest.approx([1, 0.5, 0], abs=0.02)


def test_the_automatic_beam_is_divided_out_at_every_frequency(cli, rng):
    data = pointing((0, 0), SOURCES[1:2] * [0.6, 1, 1], [1.2e9, 1.5e9, 1.8e9], 0.01, rng, 8, 250)
    unfringe.write(data, "a.uvfits")
    assert cli("info", "a.uvfits", "--json")["primary_beam"] == "VLA"
    words = ("--primary-beam", "auto", "--size", 96, "--no-report", "--threads", 1, "--json")
    point = cli("image", "a.uvfits", *words)["components"][0]
    assert point["flux"] == pytest.approx(0.5, rel=0.01) and abs(point["index"]) < 0.05
    unfringe.write(replace(data, observation=Observation()), "b.uvfits")
    assert "diameter" in cli.fails("image", "b.uvfits", *words)


def test_seven_pointings_give_every_flux_and_place(cli, rng):
    write_fields(fields(rng), "a.ms")
    assert "--mosaic" in cli.fails("image", "a.ms")
    assert len(cli("info", "a.ms", "--json")["targets"]) == 7
    assert cli("info", "a.ms", "--mosaic", "--target", "sky_1,2,3", "--json")["pointings"] == 3
    facts = cli("image", "a.ms", "--mosaic", "--size", 128, "--threads", 1, "--json")
    result = unfringe.read_result("a.image.fits")
    assert result.observation.centre == pytest.approx(CENTRE) and not result.warnings
    for (east, north, flux), found in zip(SOURCES[:3], facts["components"], strict=False):
        assert found["flux"] == pytest.approx(flux, rel=0.01)
        apart = np.hypot(found["east_mas"] * MAS - east, found["north_mas"] * MAS - north)
        assert apart < result.beam.minor / 100
    assert result.image.sum() == pytest.approx(2.8, rel=0.03) and result.chi2["vis"] < 1.03
    gain, residual = result.maps["sensitivity"], result.maps["residual"]
    for part in (gain > 0.7, (gain > 0.02) & (gain < 0.3)):
        assert residual[part].std() == pytest.approx(result.parameters["noise"], rel=0.3)
    noise, seen = fits.getval("a.image.restored.fits", "NOISE"), gain > 0.2
    assert noise == pytest.approx(fits.getval("a.image.fits", "NOISE"))
    assert (residual / gain / result.maps["noise"])[seen].std() == pytest.approx(1, rel=0.2)
    assert result.maps["noise"][seen] == pytest.approx(noise / gain[seen], rel=1e-5)
    assert fits.getdata("a.image.restored.fits").shape == (1, 1, 128, 128)
    assert "mosaic" in cli.fails("image", "a.ms", "--mosaic", "--method", "closure", "-o", "b.fits")


def test_the_mosaics_product_is_symmetric_and_is_that_of_the_data(tmp_path, rng):
    for number, data in enumerate(fields(rng, 3)):
        unfringe.write(data, tmp_path / f"{number}.uvfits")
    stream = split_fields(unfringe.read(sorted(tmp_path.glob("*.uvfits")), mosaic=True), BUILT_IN)
    job, grid = make_job({"threads": 1, "w_term": False}), unfringe.Grid((96, 112), 45 * ARCSEC)
    parts = [one.observation for one in stream.pointings]
    placed = fields_of(parts, stream.observation, BUILT_IN, (1.4e9, 1.4e9))
    term = first_sum(make_plan(stream, summarise(stream, job), grid, job, placed))
    x, y = rng.standard_normal((2, *grid.shape))
    assert np.vdot(y, term.normal(x)) == pytest.approx(np.vdot(x, term.normal(y)), rel=1e-8)
    pushed = term.apparent(term.sums.dirty - term.residuals(SkyModel(x)).image)
    assert np.allclose(pushed / term.sums.weight, term.normal(x), atol=1e-2)
    sample = term.plan.summary.sample
    probe = term.residuals(SkyModel(x)).probe[: len(sample)]
    assert np.allclose(term.predict(SkyModel(x), sample), probe, atol=1e-3 * np.abs(probe).max())


def test_a_calibrator_among_the_fields_is_named(cli, rng):
    far = pointing((0.1, 0), [(0.1, 0, 1)], 1.4e9, 0.02, rng, 8, 250)
    write_fields([*fields(rng, 2), far], "a.ms")
    assert "'sky_2' may be" in cli.fails("image", "a.ms", "--mosaic")
