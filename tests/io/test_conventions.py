"""Spectral frames, feeds and names as other programs write them, against sums made here."""

import os
import subprocess
import sys
import tarfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from casacore import tables
from reference import ARCSEC, LIGHT
from test_radio_files import by_pyuvdata, padded_parameter_names  # noqa: F401
from whole_skies import CENTRE, track

import unfringe

pytestmark = pytest.mark.filterwarnings("ignore")
iers.conf.auto_download = False
REST = 1420.405752e6
STOKES = np.array([1.0, 0.2, 0.1, 0.05])


def edit(name):
    return tables.table(name, readonly=False, ack=False)


def small(frequencies, steps=1):
    where = track(frequencies, steps)
    return replace(where.take(where.stations.max(axis=1) < 4), sigma=1.0)


def to_barycentre(where):
    """ν there over ν at the telescope, by Astropy."""
    site = EarthLocation.from_geocentric(*where.observation.antennas[0], unit="m")
    moment, place = Time(where.time[0], format="mjd"), SkyCoord(*CENTRE, unit="rad")
    speed = place.radial_velocity_correction("heliocentric", moment, site)
    return 1 - speed.to_value(units.m / units.s) / LIGHT


def night(name, days, tracking=True, frame="TOPOCENT", rest=REST):
    """A line at +10 km/s from the barycentre, in 24 channels of 5 km/s."""
    channels = rest * (1 - np.linspace(67.5e3, -47.5e3, 24) / LIGHT)
    where = small(channels)
    where = replace(where, time=where.time + days)
    factor = to_barycentre(where) if frame == "TOPOCENT" else 1
    stored = where.frequency / factor if tracking else where.frequency
    speed = LIGHT * (1 - stored * factor / rest) / 1e3
    seen = replace(where.observation, spectral_frame=frame)
    line = np.exp(-(((speed - 10) / 6) ** 2) / 2)
    unfringe.write(replace(where, frequency=stored, values=line, observation=seen), name)


def concatenate(first, second, own_window=True):
    """Append the second set to the first, as CASA's concat does."""
    with edit(second) as rows, edit(first) as table:
        if own_window:
            rows.putcol("DATA_DESC_ID", np.ones(rows.nrows(), "i4"))
            for part in ("SPECTRAL_WINDOW", "DATA_DESCRIPTION"):
                with edit(f"{second}/{part}") as theirs, edit(f"{first}/{part}") as ours:
                    theirs.copyrows(ours)
            with edit(f"{first}/DATA_DESCRIPTION") as ours:
                ours.putcell("SPECTRAL_WINDOW_ID", 1, 1)
        rows.copyrows(table)


def assert_one_line(data, rests=(REST, REST)):
    assert data.observation.spectral_frame == "BARYCENT" and not data.observation.blank_frequencies
    for rest, later in zip(rests, (False, True), strict=True):
        part = data.take((data.time > 60_000) == later)
        speeds = LIGHT * (1 - part.frequency / rest) / 1e3
        assert len(part) >= 6 * 23
        assert np.average(speeds, weights=part.values.real) == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("kind", ["tracking", "fixed", "fixed.uvfits", "retuned"])
def test_each_night_of_a_joined_set_is_placed_by_its_own_date(cli, kind):
    rests, fixed = (REST, REST * (0.9 if kind == "retuned" else 1)), kind.startswith("fixed")
    night("a.ms", -90, not fixed)
    night("b.ms", 90, not fixed, rest=rests[1])
    concatenate("a.ms", "b.ms", own_window=not fixed)
    name = "a.uvfits" if kind.endswith("uvfits") else "a.ms"
    if name != "a.ms":
        unfringe.write(unfringe.read("a.ms"), name)
    data = unfringe.read(name, frame="barycentric")
    assert_one_line(data, rests)
    assert len(data.observation.windows) == (2 if kind == "retuned" else 1)


@pytest.mark.parametrize("frame", [None, "barycentric"])
@pytest.mark.parametrize("joined", [False, True])
def test_windows_in_two_frames_are_brought_to_one(cli, joined, frame):
    night("a.ms", -90, tracking=False)
    night("b.ms", 90, frame="BARYCENT")
    if joined:
        concatenate("a.ms", "b.ms")
    names = ["a.ms"] if joined else ["a.ms", "b.ms"]
    data = unfringe.read(names, frame=frame)
    assert_one_line(data)
    assert bool(frame) != any("several frames" in note for note in data.observation.notes)
    assert "not shifted" in unfringe.read(names, stokes="IV").observation.notes[0]


def test_a_cube_is_predicted_in_the_frame_of_each_window(cli):
    night("a.ms", -90, tracking=False)
    night("b.ms", 90, frame="BARYCENT")
    concatenate("a.ms", "b.ms")
    speeds = np.linspace(-100, 100, 2001)
    cards = {"CTYPE3": "VRAD", "CRVAL3": -1e5, "CDELT3": 100.0, "CRPIX3": 1, "RESTFRQ": REST}
    cards |= {"SPECSYS": "BARYCENT", "CDELT1": -1e-4, "CDELT2": 1e-4, "CUNIT1": "deg"}
    cube = np.exp(-(((speeds - 10) / 6) ** 2) / 2)[:, None, None] * np.pad([[1.0]], 1)
    fits.writeto("m.fits", cube, fits.Header(cards))
    unfringe.predict("m.fits", "a.ms")
    with edit("a.ms") as table:
        np.testing.assert_allclose(table.getcol("MODEL_DATA"), table.getcol("DATA"), atol=0.01)


@pytest.mark.parametrize(("velref", "frame"), [(257, "LSRK"), (2, "BARYCENT"), (259, "TOPOCENT")])
def test_aips_velocities_define_the_channels(cli, velref, frame):
    rest, speed = REST + 25e6, 5.18e6 if velref > 256 else 5.27e6
    where = small(REST + 1e4 * np.arange(8))
    unfringe.write(replace(where, values=1 + where.values), "a.uvfits")
    with fits.open("a.uvfits", mode="update") as opened:
        opened[0].header.update(VELREF=velref, ALTRVAL=speed, ALTRPIX=3.0, RESTFREQ=rest)
    data = unfringe.read("a.uvfits")
    convention = units.doppler_radio if velref > 256 else units.doppler_optical
    wanted = (speed * units.m / units.s).to_value(units.Hz, convention(rest * units.Hz))
    assert abs(wanted - where.frequency[2]) > 5e3 and data.observation.spectral_frame == frame
    wanted = where.frequency[2] if frame == "TOPOCENT" else wanted
    assert data.frequency[2] == pytest.approx(wanted, abs=1)
    np.testing.assert_allclose(data.u, where.u, rtol=1e-6)
    fits.setval("a.uvfits", "ALTRVAL", value=0.0)
    assert unfringe.read("a.uvfits").observation.spectral_frame == "TOPOCENT"


def turned_set(degrees):
    """A polarised point, by receptors at these angles on each of four antennas."""
    where = small(1.4e9)
    unfringe.write(
        unfringe.simulate(np.ones((4, 2, 2)), where, stokes="IQUV", feeds="linear"), "a.ms"
    )
    angles, (i, q, u, v) = np.radians(np.resize(degrees, (27, 2))), STOKES
    cells = []
    for first, second in angles[where.stations]:
        a, b = np.meshgrid(first, second, indexing="ij")  # Morris, Radhakrishnan & Seielstad 1964
        cell = i * np.cos(a - b) + q * np.cos(a + b) + u * np.sin(a + b) - 1j * v * np.sin(a - b)
        cells.append(cell.reshape(1, 4))
    with edit("a.ms") as table:
        table.putcol("DATA", np.array(cells))
    return angles


def stokes_in(name, **options):
    data = unfringe.read(name, stokes="IQUV", **options)
    return np.column_stack([data.values, data.polarised])


@pytest.mark.parametrize("name", ["a.ms", "a.uvfits"])
@pytest.mark.parametrize("degrees", [(90, 0), (45, 135), (-30, 60), (0, 90, 90, 0, 20, 110)])
def test_feed_angles_are_taken_out(cli, name, degrees):
    angles = turned_set(degrees)
    unfringe.write(unfringe.read("a.ms", stokes="IQUV"), "a.uvfits")
    raw = stokes_in(name)
    with edit("a.ms/FEED") as table:
        table.putcol("RECEPTOR_ANGLE", angles)
    with fits.open("a.uvfits", mode="update") as opened:
        opened["AIPS AN"].data["POLAA"], opened["AIPS AN"].data["POLAB"] = np.degrees(angles).T
    np.testing.assert_allclose(stokes_in(name), np.tile(STOKES, (6, 1)), atol=1e-6)
    np.testing.assert_allclose(unfringe.read(name).values, 1, atol=1e-6)
    np.testing.assert_allclose(stokes_in(name, feed_angles=False), raw)
    assert "--no-feed-angles" in cli("info", name, "--stokes", "IQUV")
    unfringe.predict(unfringe.Sky(np.ones((1, 1)), 1e-9), "a.ms")
    assert np.abs(stokes_in("a.ms", column="MODEL_DATA") - [1, 0, 0, 0]).max() < 1e-6


def test_feed_angles_that_casa_has_taken_out_stay_out(cli):
    turned_set((0, 90))
    with edit("a.ms/FEED") as table:
        table.putcol("RECEPTOR_ANGLE", np.full((27, 2), -np.pi / 2))
    assert stokes_in("a.ms")[0] == pytest.approx(STOKES * [1, -1, -1, 1], abs=1e-6)
    with edit("a.ms/HISTORY") as table:
        table.addrows(3)
        table.putcol("MESSAGE", ["taskname=applycal", 'vis = "a.ms"', "parang      = True"])
    assert stokes_in("a.ms")[0] == pytest.approx(STOKES, abs=1e-6)
    assert stokes_in("a.ms", feed_angles=True)[0, 1] == pytest.approx(-0.2, abs=1e-6)


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms"])
def test_pyuvdatas_sum_convention_and_its_x_to_the_east(cli, name):
    theirs, (i, q, u, _) = by_pyuvdata(), STOKES
    theirs.data_array[:] = np.array([i - q, i + q, u, u]) / 2
    theirs.pol_convention, theirs.vis_units = "sum", "Jy"
    theirs.write_uvfits(name) if name.endswith("fits") else theirs.write_ms(name)
    assert np.abs(stokes_in(name) - [i, q, u, 0]).max() < 1e-6
    if name == "a.ms":
        unfringe.predict(unfringe.Sky(np.ones((1, 1)), 1e-9), name)
        with edit(name) as table:
            assert table.getcell("MODEL_DATA", 1).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("name", ["a.ms.tar.gz", "a.tar", "a.tar.xz", "a.zip"])
def test_a_packed_set_is_to_be_unpacked(cli, name):
    unfringe.write(small(1e9), "a.ms")
    if name == "a.zip":
        with zipfile.ZipFile(name, "w") as archive:
            archive.write("a.ms/table.dat")
    else:
        with tarfile.open(name, f"w:{name.partition('tar.')[2]}") as archive:
            archive.add("a.ms")
    assert f"{name}: it is a" in (message := cli.fails("info", name)) and "unpack it" in message


@pytest.mark.parametrize("separator", [" ", "\t", ", "])
@pytest.mark.parametrize("lead", ["Columns [units] are:", "The columns are", "Format:"])
def test_columns_that_a_comment_lists_in_prose(cli, lead, separator):
    line = f"# {lead} u [m], v [m], Re [Jy], Im [Jy], weights\n"
    rows = "".join(separator.join(map(str, (k, -2 * k, 1.5, 0, 4))) + "\n" for k in (10.5, 20, 35))
    Path("a.txt").write_text(line + rows)
    assert "metres need a frequency" in cli.fails("info", "a.txt")
    Path("a.txt").write_text("# wavelength[m] = 0.001\n" + line + rows)
    data = unfringe.read("a.txt")
    assert (data.u[0], data.v[0], data.values[0], data.sigma[0]) == pytest.approx(
        (10500, -21000, 1.5, 0.5)
    )


def test_station_names_that_differ_in_case_are_one_station(cli):
    data = small(1e9)
    for name, stem in (("a.uvfits", "ea"), ("b.ms", "EA")):
        names = tuple(f"{stem}{number}" for number in range(27))
        unfringe.write(
            replace(data, observation=replace(data.observation, station_names=names)), name
        )
    assert np.unique(unfringe.read("a.uvfits", "b.ms").stations).tolist() == [0, 1, 2, 3]
    Path("a.csv").write_text("u,v,re,im,t1,t2\n1,2,1,0,AA,lm\n3,4,1,0,aa,LM\n5,1,1,0,Lm,PV\n")
    assert unfringe.read("a.csv").stations.tolist() == [[0, 1], [0, 1], [1, 2]]


def test_info_gives_a_positive_ra_and_bears_a_closed_pipe(cli):
    data = small(1e9)
    seen = replace(data.observation, centre=(-3600 * ARCSEC, -0.5))
    unfringe.write(replace(data, values=data.values + 1, observation=seen), "a.uvfits")
    assert cli("info", "a.uvfits", "--json")["centre_deg"][0] == pytest.approx(359)
    gone, pipe = os.pipe()
    os.close(gone)
    line = [sys.executable, "-m", "unfringe", "info", "a.uvfits"]
    done = subprocess.run(line, stdout=pipe, stderr=subprocess.PIPE)
    os.close(pipe)
    assert (done.returncode, done.stderr) == (0, b"")
