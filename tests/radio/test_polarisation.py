import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from whole_skies import blob, fill_hands, noisy, track

import unfringe
from unfringe.model.units import ARCSEC, MAS

PIXEL, SIGMA = 4 * ARCSEC, 0.02
GRID = ("--size", 64, "--pixel", "4arcsec", "--threads", 1)
#: East, north and deviation in pixels; then I, Q, U and V.
SOURCES = [((10.3, 6.4, 0), (1.0, 0.1, -0.2, 0.05)), ((-9, -8, 2.5), (2.0, -0.5, 0.3, 0))]


def write_set(path, linear, rng):
    where = track(1.4e9)
    stokes = sum(np.outer(flux, blob(where, *PIXEL * np.array(at))) for at, flux in SOURCES)
    blank = unfringe.simulate(
        np.ones((4, 8, 8)), where, stokes="IQUV", feeds="linear" if linear else "circular"
    )
    unfringe.write(blank, path)
    fill_hands(path, where, stokes, linear, SIGMA, rng)
    return stokes


@pytest.mark.parametrize("linear", [False, True], ids=["circular", "linear"])
def test_signs_are_the_iaus_and_wscleans(cli, rng, linear):
    write_set("a.ms", linear, rng)
    unfringe.write(unfringe.read("a.ms", stokes="IQUV"), "a.uvfits")
    options = "--stokes", "IQUV", "--no-report" if linear else "--report"
    facts = cli("image", "a.uvfits" if linear else "a.ms", *options, *GRID, "--json")
    point = facts["components"][0]
    found = [point[name] for name in ("flux", "flux_q", "flux_u", "flux_v")]
    assert found == pytest.approx(SOURCES[0][1], abs=0.005)
    result = unfringe.read_result("a.image.fits")
    assert result.stokes == "IQUV" and not result.warnings
    assert result.image[:, 12:36, 29:53].sum(axis=(1, 2)) == pytest.approx(SOURCES[1][1], abs=0.02)
    assert np.all(np.linalg.norm(result.image[1:], axis=0) <= result.image[0])
    assert result.maps["angle"][38, 22] == pytest.approx(np.degrees(np.arctan2(-2, 1)) / 2, abs=1)
    assert result.maps["fraction"][24, 41] == pytest.approx(np.hypot(0.25, 0.15), abs=0.01)
    assert np.isnan(result.maps["polarised"][5, 5])
    assert fits.getheader("a.image.fits")["CTYPE3"] == "STOKES"
    assert fits.getdata("a.image.restored.fits").shape == (4, 1, 64, 64)
    if shutil.which("wsclean"):
        line = "wsclean -j 1 -pol iquv -size 64 64 -scale 4asec -weight natural -quiet -name w a.ms"
        subprocess.run(["env", "OPENBLAS_NUM_THREADS=1", *line.split()], check=True)
        theirs = np.array([fits.getdata(f"w-{name}-dirty.fits").squeeze() for name in "IQUV"])
        assert np.abs(theirs - result.maps["dirty"])[:, 8:-8, 8:-8].max() < 0.003


def test_a_stokes_axis_is_never_taken_for_channels(cli, rng):
    stokes = write_set("a.ms", False, rng)
    cli("image", "a.ms", "--stokes", "iv", *GRID, "--no-report", "--source-list")
    assert fits.getheader("a.image.fits")["CDELT3"] == 3
    model = unfringe.predict("a.image.fits", unfringe.read("a.ms"))
    assert np.std(model.values - stokes[0]) < 0.3 * SIGMA
    assert cli("flux", "a.image.fits", "--json")["flux"] == pytest.approx(3, abs=0.03)
    assert unfringe.compare("a.image.fits", fits.getdata("a.image.fits")[0])["snr_db"] > 100


def test_simulated_polarised_cubes_come_back(cli):
    sky = np.zeros((3, 2, 32, 32))
    sky[:, :, 20, 9] = [[1, 1], [0.3, -0.3], [0.1, 0.2]]
    whole = unfringe.Sky(sky, PIXEL, wavelengths=np.array([0.21, 0.2]))
    data = unfringe.simulate(whole, "vla", steps=10, stokes="IQU", feeds="linear")
    unfringe.write(unfringe.image(data, cube=True, size=32, pixel="4arcsec", threads=1), "a.fits")
    assert unfringe.read_result("a.fits").image.sum(axis=(2, 3)) == pytest.approx(
        sky[:, :, 20, 9], abs=0.01
    )
    assert [fits.getheader("a.fits")[f"CTYPE{n}"] for n in (3, 4)] == ["FREQ", "STOKES"]


def test_the_gains_of_stokes_i_mend_the_polarisation(cli, rng):
    where = track(1.4e9)
    gains = np.exp(0.3j * rng.standard_normal(27))
    gains = gains[where.stations[:, 0]] * gains[where.stations[:, 1]].conj()
    data = noisy(where, clean := gains * blob(where, 5 * PIXEL, 0), SIGMA, rng)
    data = replace(
        data,
        polarised=np.outer(clean, [0.3, -0.1, 0]),
        polarised_weight=SIGMA**-2,
        observation=replace(data.observation, stokes="IQU"),
    )
    unfringe.write(data, "a.uvfits")
    cli("image", "a.uvfits", "--stokes", "IQU", *GRID, "--no-report", "--calibrated", "b.ms")
    assert fits.getdata("a.image.fits").sum(axis=(1, 2)) == pytest.approx([1, 0.3, -0.1], abs=0.005)
    mended = unfringe.read("b.ms", stokes="IQU")
    assert np.mean(mended.polarised[:, 0] / mended.values) == pytest.approx(0.3, abs=0.002)


def test_what_a_file_lacks_is_refused(cli):
    unfringe.write(unfringe.simulate(np.ones((8, 8)), "vla", steps=2), "a.uvfits")
    assert cli("info", "a.uvfits", "--json")["stokes"] == "IV"
    assert "cross hands" in cli.fails("image", "a.uvfits", "--stokes", "IQUV")
    assert "give I and" in cli.fails("image", "a.uvfits", "--stokes", "QU")
    unfringe.write(unfringe.read("a.uvfits"), "a.csv")
    assert "--stokes" in cli.fails("image", "a.csv", "--stokes", "IQU")


def test_a_real_jet_is_polarised_near_its_core(public):
    data = unfringe.read(public / "radio/J1033+6051.uvfits", stokes="IQU")
    result = unfringe.image(data, size=64, threads=1)
    peak = np.unravel_index(np.nanargmax(result.maps["polarised"]), result.grid.shape)
    assert result.grid.radius[peak] < 1 * MAS and 0.005 < result.maps["fraction"][peak] < 0.1
    assert result.chi2["vis_q"] < 1.5 and result.chi2["vis_u"] < 1.5
