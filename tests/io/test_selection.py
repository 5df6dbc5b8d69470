"""Choosing radio data by baseline, antenna, scan, date, channel and velocity; finding lines."""

import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from whole_skies import blob, noisy, track

import unfringe
from unfringe.model.observation import SpectralWindow
from unfringe.model.units import ARCSEC, LIGHT_SPEED

tables = pytest.importorskip("casacore.tables")
REST, LINE = 1420.405752e6, "1420.405752MHz"
SPEEDS = 23.5 - np.arange(48)
CHANNELS = REST * (1 - SPEEDS * 1e3 / LIGHT_SPEED)
NAMES = tuple(f"DA{n}" for n in range(41, 61)) + tuple(f"DV0{n}" for n in range(7))


def speed(data):
    return LIGHT_SPEED * (1 - data.frequency / REST) / 1e3


def two_windows(name):
    where = track([*CHANNELS[:8], *CHANNELS[20:28]], 4)
    windows = tuple(SpectralWindow(tuple(CHANNELS[n : n + 8]), 4738.0) for n in (0, 20))
    seen = replace(where.observation, station_names=NAMES, windows=windows)
    values = 1 + np.isin(where.frequency, CHANNELS[[3, 20]]) + 0j
    data = replace(where, values=values, sigma=1.0, observation=seen)
    unfringe.write(data, name)
    return data


@pytest.mark.parametrize("name", ["a.ms", "a.uvfits"])
def test_rows_are_chosen_by_length_antenna_and_date(cli, name):
    data = two_windows(name)
    length, (one, other) = np.hypot(data.u, data.v), data.stations.T
    metres = length * LIGHT_SPEED / data.frequency
    for selection, wanted in [
        ({"uv_range": "1klambda:5klambda"}, (length > 1e3) & (length < 5e3)),
        ({"uv_range": "0.2~1km"}, (metres > 200) & (metres < 1e3)),
        ({"uv_range": ">3klambda"}, length > 3e3),
        ({"antennas": "!DA41,dv02"}, ~np.isin(data.stations, [0, 22]).any(axis=1)),
        ({"antennas": "DV*"}, (one > 19) | (other > 19)),
        ({"antennas": "DV*&"}, (one > 19) & (other > 19)),
        ({"antennas": "DV*&DA41;!DV00"}, (one == 0) & (other > 20)),
        ({"dates": "2023/02/25/06:00:00~2023/02/25"}, data.time >= 60_000.25),
        ({"dates": "2023-02-24T00:00:2023-02-25T08:00"}, data.time < 60_000 + 8 / 24),
    ]:
        assert 0 < len(unfringe.read(name, **selection)) == wanted.sum() < len(data), selection
    late = unfringe.read(name, dates="60000.3:60001")
    assert late.observation.start == pytest.approx(late.time.min(), abs=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--uv-range 1Mlambda:", "leaves no data; its baselines are from"),
        ("--uv-range 10:500", "with its unit"),
        ("--antennas !DA14", "no antenna 'DA14'"),
        ("--antennas !D*", "leaves no data"),
        ("--dates 2016-06-01", "from MJD 60000.161"),
        ("--scans 7", "has the scans 0"),
        ("--spw 0:40~50", "leaves no data"),
        ("--spw 0:4~x", "cannot read"),
        ("--continuum 0:0~1", "names none"),
        ("--velocities 1:2:1km/s", "--rest-frequency"),
        (f"--velocities 1:2 --rest-frequency {LINE}", "cannot read"),
        (f"--velocities 100:200:1km/s --rest-frequency {LINE}", "16.5 to 23.5"),
        (f"--velocities 0:2:0.2km/s --rest-frequency {LINE}", "finer than its channels of 1 km/s"),
    ],
)
def test_a_selection_that_cannot_be_met_is_explained(cli, words, message):
    two_windows("a.ms")
    assert message in (said := cli.fails("info", "a.ms", *words.split())), said


def test_scans_are_those_of_each_format(cli):
    data = two_windows("a.ms")
    times = np.unique(data.time)
    with tables.table("a.ms", readonly=False, ack=False) as table:
        table.putcol("SCAN_NUMBER", 1 + np.unique(table.getcol("TIME"), return_inverse=True)[1])
    two_windows("a.uvfits")
    assert "NX" in cli.fails("info", "a.uvfits", "--scans", "2:3")
    columns = {"TIME": times - 60_000, "TIME INTERVAL": [1e-3] * 4, "SOURCE ID": [1] * 4}
    with fits.open("a.uvfits", "append") as units:
        made = [fits.Column(name, "E", array=values) for name, values in columns.items()]
        units.append(fits.BinTableHDU.from_columns(made, name="AIPS NX"))
    for name in ("a.ms", "a.uvfits"):
        found = np.unique(unfringe.read(name, scans="2:3").time)
        assert found == pytest.approx(times[1:3], abs=1e-6)


def test_version_4_has_the_scans_of_its_original(cli):
    pytest.importorskip("zarr")
    with tarfile.open(Path(__file__).parents[1] / "stored/xradio-1.3.tar.gz") as archive:
        archive.extractall(filter="data")
    for name in ("a.ms", "a.ps.zarr"):
        last = cli.fails("info", name, "--target", "A", "--scans", "99").split()[-1]
        assert len(unfringe.read(name, target="A", scans=last)) == len(
            unfringe.read("a.ms", target="A", scans=last)
        )


@pytest.mark.parametrize("name", ["a.ms", "a.uvfits"])
def test_each_window_has_its_own_list_of_channels(cli, name):
    two_windows(name)
    for text, wanted in [
        ("0:1~2;5,1", [1, 2, 5, *range(20, 28)]),
        ("*:0~1", [0, 1, 20, 21]),
        (f"1:{CHANNELS[21] / 1e6 - 1e-3}~{CHANNELS[22] / 1e6 + 1e-3}MHz", [21, 22]),
        ("1:3", range(20, 28)),
    ]:
        assert np.unique(unfringe.read(name, spw=text).frequency) == pytest.approx(CHANNELS[wanted])
    data = unfringe.read(name, continuum="0:0~2;4~7,1:1~7", spw="0:3~4,1:0~1")
    assert data.values == pytest.approx(
        np.isin(speed(data).round(1), SPEEDS[[3, 20]]) * 1, abs=1e-5
    )
    assert len(np.unique(data.frequency)) == 4


def test_velocities_set_the_channels_and_keep_the_line(cli):
    where = track(CHANNELS, 1)
    values = np.exp(-(((speed(where) - 3.3) / 3) ** 2) / 2) + 0j
    unfringe.write(replace(where, values=values, sigma=1.0), "a.ms")
    data = unfringe.read("a.ms", rest_frequency=LINE, velocities="-16km/s:20km/s:1.5km/s")
    assert np.unique(speed(data)) == pytest.approx(np.arange(-16, 20.1, 1.5), abs=1e-6)
    assert np.average(speed(data), weights=data.values.real) == pytest.approx(3.3, abs=0.01)
    assert data.values.real.sum() * 1.5 == pytest.approx(values.real.sum(), rel=1e-3)
    assert "topocentric" in " ".join(data.observation.notes)
    some = unfringe.read("a.ms", rest_frequency=LINE, velocities="-2:2km/s")
    assert np.unique(speed(some)) == pytest.approx([-1.5, -0.5, 0.5, 1.5], abs=1e-6)
    shifted = unfringe.read("a.ms", rest_frequency=LINE, frame="lsrk").observation
    assert "topocentric" not in " ".join(shifted.notes)


def found_free(data):
    unfringe.write(data, "a.ms", overwrite=True)
    note = unfringe.read("a.ms", continuum="auto", stream=True).observation.notes[-1]
    runs = [run.split(":") for run in note.split("channels are ")[1].split(".")[0].split(",")]
    return np.isin(range(48), [n for run in runs for n in range(int(run[0]), int(run[-1]) + 1)])


def line_data(rng, profile, width=0.0):
    """On a sloped continuum of 300σ. The profile is in deviations of one channel's image."""
    where = track(CHANNELS, 2, arm=300)
    level = (len(where) / 48) ** -0.5
    clean = 300 * blob(where, 40 * ARCSEC, 0) * (1 + speed(where) / 500)
    line = profile[np.searchsorted(CHANNELS, where.frequency)]
    clean += line * blob(where, -150 * ARCSEC, 220 * ARCSEC, width * ARCSEC)
    return noisy(where, level * clean, 1.0, rng)


@pytest.mark.parametrize(
    ("profile", "width"),
    [
        (0 * SPEEDS, 0),
        (np.where(SPEEDS == 5.5, 12, 0), 0),
        (-30 * np.exp(-(((SPEEDS + 12) / 2) ** 2)) + 200 * np.exp(-(((SPEEDS - 9) / 2) ** 2)), 0),
        (3.0 * (np.abs(SPEEDS) < 9), 0),
        (14.0 * (np.abs(SPEEDS) < 9), 150),
        (20.0 * (np.abs(SPEEDS) < 18), 0),
        (20.0 * (SPEEDS > 12), 0),
    ],
    ids=["none", "narrow", "absorption", "faint and wide", "extended", "most", "at an edge"],
)
def test_the_line_free_channels_are_found(cli, rng, profile, width):
    free = found_free(line_data(rng, profile, width))
    assert np.abs(profile[free]).sum() <= 0.1 * np.abs(profile).sum()
    assert free.sum() >= 0.55 * (np.abs(profile) < 0.5).sum()
