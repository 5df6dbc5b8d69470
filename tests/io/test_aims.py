"""Where the dishes point, their sizes and their beams, and the shift of a phase centre."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from scipy.special import j1
from whole_skies import CENTRE, blob, offset, track, write_fields

import unfringe
from unfringe.methods.radio.measurement.dishes import dish_pattern, required_pattern
from unfringe.model.celestial import direction_cosines
from unfringe.model.observation import Observation
from unfringe.model.units import ARCSEC, LIGHT_SPEED

tables = pytest.importorskip("casacore.tables")
SOURCE = offset(300 * ARCSEC, -200 * ARCSEC)


def place(east, north=0):
    there = offset(east * ARCSEC, north * ARCSEC)
    return float(there.ra.rad), float(there.dec.rad)


def field(centre=CENTRE, days=0, **facts):
    """1 Jy at SOURCE, by a direct sum about this phase centre."""
    where = track(1.4e9, 2, centre=centre)
    values = blob(where, *direction_cosines(SOURCE, SkyCoord(*centre, unit="rad")))
    seen = replace(where.observation, **{"instrument": "VLA", "dish": 25.0} | facts)
    return replace(where, values=values, sigma=0.01, time=where.time + days, observation=seen)


def edit(name):
    return tables.table(name, readonly=False, ack=False)


def record(name, direction, middle, span, frame="J2000"):
    with edit(f"{name}/POINTING") as table:
        table.putcolkeyword("DIRECTION", "MEASINFO.Ref", frame)
        table.addrows(1)
        cells = {"DIRECTION": np.array([direction]), "TIME": middle * 86400, "INTERVAL": span}
        for column, value in cells.items():
            table.putcell(column, table.nrows() - 1, value)


@pytest.mark.parametrize(
    ("columns", "aim"),
    [
        ({"REFERENCE_DIR": place(600), "DELAY_DIR": place(300)}, place(600)),
        ({"DELAY_DIR": place(300)}, place(300)),
        ({"REFERENCE_DIR": (0.0, 0.0), "DELAY_DIR": (0.0, 0.0)}, None),
        ({"REFERENCE_DIR": (3.0, -1.0)}, None),
        ({"REFERENCE_DIR": place(0.1)}, None),
    ],
)
def test_the_field_table_gives_the_aim_unless_it_is_empty_or_stale(cli, columns, aim):
    unfringe.write(field(), "a.ms")
    with edit("a.ms/FIELD") as table:
        for column, direction in columns.items():
            table.putcell(column, 0, np.array([direction]))
    seen = unfringe.read("a.ms").observation
    assert seen.aim == (aim and pytest.approx(aim)) and seen.centre == pytest.approx(CENTRE)
    assert ("stale" in " ".join(seen.notes)) == (columns.get("REFERENCE_DIR") == (3.0, -1.0))


def test_the_pointing_table_counts_where_it_speaks_of_one_field(cli):
    write_fields([field(), field(place(900), days=2)], "a.ms")
    record("a.ms", place(100), 60_000, 86400.0)
    assert unfringe.read("a.ms", target="0").observation.aim == pytest.approx(place(100))
    assert unfringe.read("a.ms", target="1").observation.aim is None
    with edit("a.ms/POINTING") as table:
        table.putcell("INTERVAL", 0, 1e30)
    assert [one.observation.aim for one in unfringe.read("a.ms", mosaic=True).pointings] == [
        None
    ] * 2
    unfringe.write(field(), "b.ms")
    record("b.ms", place(100), 60_000, 86400.0, "AZELGEO")
    assert unfringe.read("b.ms").observation.aim is None


def test_an_aim_left_in_the_old_equinox_is_not_believed(cli):
    unfringe.write(field(), "a.uvfits")
    old = SkyCoord(*CENTRE, unit="rad").transform_to(FK4(equinox="B1950"))
    fits.setval("a.uvfits", "OBSRA", value=old.ra.deg)
    fits.setval("a.uvfits", "OBSDEC", value=old.dec.deg)
    assert unfringe.read("a.uvfits").observation.aim is None


@pytest.mark.parametrize("name", ["a.ms", "a.uvfits"])
def test_aims_and_dishes_are_written_and_kept_in_a_result(cli, name):
    dishes = (7.0,) * 9 + (12.0,) * 18
    unfringe.write(field(aim=place(500, 100), dish=7.0, largest_dish=12.0, dishes=dishes), name)
    seen = unfringe.read(name).observation
    assert seen.aim == pytest.approx(place(500, 100), abs=1e-12) and seen.dishes == dishes
    copied = unfringe.simulate(np.ones((4, 4)), name, pixel="1arcsec").observation
    assert (copied.aim, copied.dishes) == (seen.aim, dishes)
    result = unfringe.Result(np.ones((4, 4)), unfringe.Grid((4, 4), ARCSEC), {}, True)
    unfringe.write(replace(result, observation=seen), "a.fits")
    assert unfringe.read_result("a.fits").observation == seen
    large = unfringe.read(name, antennas="9~26&").observation
    assert (large.dish, large.largest_dish, large.dishes) == (12, None, ())


def test_dishes_follow_their_stations_across_files(cli):
    names = field().observation.station_names or tuple(f"A{n}" for n in range(27))
    sizes = (7.0,) * 9 + (12.0,) * 18
    unfringe.write(field(station_names=names, dish=7.0, dishes=sizes), "a.ms")
    unfringe.write(field(days=1, station_names=names[::-1], dish=12.0), "b.uvfits")
    data = unfringe.read("a.ms", "b.uvfits")
    found, later = np.array(data.observation.dishes)[data.stations], data.time > 60_000.5
    assert np.all(found[later] == 12) and len(data.observation.dishes) == 27 + 9
    assert np.array_equal(found[~later], np.array(sizes)[field().stations])


def test_fields_of_one_phase_centre_and_different_aims_stay_apart(cli):
    aims = [place(300), place(1200), place(2100)]
    write_fields([field(aim=aim, days=n) for n, aim in enumerate(aims)], "a.ms")
    with edit("a.ms/FIELD") as table:
        table.putcol("NAME", ["M"] * 3)
    assert "--mosaic" in cli.fails("image", "a.ms")
    stream = unfringe.read("a.ms", mosaic=True)
    assert np.allclose(stream.observation.pointings, aims, rtol=0, atol=1e-12)
    assert stream.observation.centre == pytest.approx(aims[1]) and not stream.observation.aim
    assert [one.observation.centre for one in stream.pointings] == [pytest.approx(CENTRE)] * 3


@pytest.mark.parametrize("style", ["colons", "casa", "degrees", "B1950"])
def test_a_new_centre_gives_the_baselines_and_phases_of_data_taken_there(cli, style):
    unfringe.write(field(), "a.ms")
    old = SOURCE.transform_to(FK4(equinox="B1950"))
    text = {
        "colons": SOURCE.to_string("hmsdms", sep=":", precision=8),
        "casa": "J2000 " + SOURCE.to_string("hmsdms", precision=8),
        "degrees": f"{SOURCE.ra.deg}deg, {SOURCE.dec.deg}deg",
        "B1950": f"B1950 {old.ra.deg} {old.dec.deg}",
    }[style]
    data = unfringe.read("a.ms", centre=text)
    assert np.abs(data.values - 1).max() < 1e-3
    assert data.observation.aim == pytest.approx(CENTRE)
    assert np.allclose(np.linalg.norm([data.u, data.v, data.w], axis=0), np.linalg.norm(
        [field().u, field().v, field().w], axis=0))  # fmt: skip
    other = offset(-900 * ARCSEC, 700 * ARCSEC)
    turned = unfringe.read("a.ms", centre=f"{other.ra.deg} {other.dec.deg}")
    assert np.abs(turned.values - blob(turned, *direction_cosines(SOURCE, other))).max() < 1e-4


def test_a_centre_that_cannot_be_meant_is_refused(cli):
    unfringe.write(field(), "a.ms")
    assert "cannot read --centre" in cli.fails("info", "a.ms", "--centre", "12:01:53.2")
    assert "far outside" in cli.fails("info", "a.ms", "--centre", "12:01:53.2 -18.52.38.0")


def test_observations_whose_centres_differ_a_little_combine(cli):
    for name, east in (("a.ms", 0), ("b.uvfits", 20), ("c.ms", 300), ("d.ms", 900)):
        unfringe.write(field(place(east), days=east), name)
    data = unfringe.read("a.ms", "b.uvfits")
    assert np.abs(data.values - blob(data, 300 * ARCSEC, -200 * ARCSEC)).max() < 1e-3
    assert data.observation.aim == pytest.approx(place(10), abs=1e-9)
    apart = unfringe.read("a.ms", "c.ms")
    assert np.allclose(apart.observation.pointings, [CENTRE, place(300)], rtol=0, atol=1e-12)
    assert "--mosaic" in cli.fails("info", "a.ms", "d.ms")


@pytest.mark.parametrize("words", [("--centre", SOURCE.to_string("hmsdms")), ()])
def test_calibrated_data_hold_what_was_imaged(cli, words):
    write_fields([field(), field(place(0 if words else 20), days=1)], "a.ms")
    with edit("a.ms/FIELD") as table:
        table.putcol("NAME", ["M"] * table.nrows())
    grid = ("--size", 16, "--pixel", "4arcsec", "--threads", 1, "--no-report", "--iterations", 2)
    quiet = ("--self-cal", "off", "--no-outliers", "--no-points", "--antennas", "!3")
    cli("image", "a.ms", *grid, *words, *(quiet if words else quiet[:4]), "--calibrated", "b.ms")
    data = unfringe.read("b.ms")
    centre = SkyCoord(*data.observation.centre, unit="rad")
    assert np.abs(data.values - blob(data, *direction_cosines(SOURCE, centre))).max() < 1e-3
    assert data.observation.aim and (3 in data.stations) != bool(words)


@pytest.mark.parametrize(
    ("instrument", "dish", "frequency", "arcmin"),
    [
        ("EVLA", 25, 1.488e9, 42 / 1.488),  # Perley's rule
        ("MeerKAT", 13.5, 0.7e9, 126.7),  # katbeam
        ("MeerKAT", 13.5, 2.4e9, 41.05),
        ("SMA", 6, 224e9, 52.3 / 60),
        ("NOEMA", 15, 85e9, 58 / 60),
    ],
)
def test_beams_have_their_published_widths(instrument, dish, frequency, arcmin):
    pattern = dish_pattern(Observation(instrument=instrument, dish=dish), frequency)
    assert pattern.at(arcmin * 30 * ARCSEC, frequency) == pytest.approx(0.5, abs=0.015)
    assert not pattern.guessed


def test_a_beam_with_no_published_form_is_a_guess():
    def pattern(instrument, dish, frequency, start=None):
        return dish_pattern(Observation(instrument=instrument, dish=dish, start=start), frequency)

    assert pattern("new", 25, 1e9).guessed and pattern("VLA", 25, 3e9).guessed
    assert pattern("MeerKAT", 15, 1e9).guessed and not pattern("EVLA", 25, 3e9).guessed
    old, new = (pattern("GMRT", 45, 3.25e8, start) for start in (55_000, 59_000))
    x = 30 * 60 * ARCSEC / 0.325  # 30 arcmin GHz, by hand from NCRA's two polynomials
    assert [old.at(x, 3.25e8), new.at(x, 3.25e8)] == pytest.approx([0.0223, 0.0400], abs=1e-3)


def test_two_sizes_of_dish_have_the_product_of_their_voltages():
    seen = Observation(instrument="ACA, ALMA", dish=7.0, largest_dish=12.0)
    radius = np.array([1e-3, 10, 25]) * ARCSEC
    angle = np.pi * radius * 2.3e11 / LIGHT_SPEED
    one, other = (
        2 * (d * j1(angle * d) - 0.75 * j1(angle * 0.75)) / angle / (d**2 - 0.75**2)
        for d in (6.25, 10.7)
    )
    pattern = required_pattern(seen, 2.3e11)
    assert pattern.at(radius, 2.3e11) == pytest.approx(one * other) and not pattern.guessed
    assert pattern.at(35 * ARCSEC, 2.3e11) == 0
