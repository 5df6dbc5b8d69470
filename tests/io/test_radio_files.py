"""UVFITS and Measurement Sets, against pyuvdata, WSClean and fitsverify."""

import gzip
import hashlib
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.utils import iers
from astropy.wcs import WCS
from casacore import tables
from reference import ARCSEC, LIGHT, blobs, direct_sum, needs

import unfringe

pytestmark = pytest.mark.filterwarnings("ignore")
iers.conf.auto_download = False
CENTRE = SkyCoord(330 * units.deg, -25 * units.deg)
SOURCE = CENTRE.spherical_offsets_by(100 * units.arcsec, -60 * units.arcsec)


@pytest.fixture(autouse=True)
def padded_parameter_names(monkeypatch):
    """pyuvdata 3.2 pads the names of its parameters, which Astropy 8 no longer takes."""
    new = fits.GroupData.__new__

    def stripped(cls, *arguments, parnames=(), **options):
        return new(cls, *arguments, parnames=[name.strip() for name in parnames], **options)

    monkeypatch.setattr(fits.GroupData, "__new__", stripped)


def by_pyuvdata(polarisations=(-5, -6, -7, -8)):
    """2 Jy at SOURCE. pyuvdata alone makes the phases, by moving the phase centre off it."""
    from pyuvdata import Telescope, UVData, utils

    rng, site = np.random.default_rng(0), EarthLocation.from_geodetic(21.44, -30.71, 1000)
    local = np.column_stack([rng.normal(0, 250, (9, 2)), np.zeros(9)])
    positions = utils.ECEF_from_ENU(local, center_loc=site) - [one.value for one in site.geocentric]
    telescope = Telescope.new(
        "scope",
        site,
        dict(enumerate(positions)),
        instrument="scope",
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="alt-az",
        update_from_known=False,
    )
    data = UVData.new(
        freq_array=np.array([1.0e9, 1.05e9, 1.35e9, 1.3e9]),
        flex_spw_id_array=np.array([0, 0, 1, 1]),
        channel_width=5e7,
        polarization_array=np.array(polarisations),
        times=2459089.4 + np.linspace(-0.12, 0.12, 20),
        telescope=telescope,
        empty=True,
    )
    data.phase(lon=SOURCE.ra.rad, lat=SOURCE.dec.rad, cat_name="source")
    data.data_array[..., :2] = 2
    data.phase(lon=CENTRE.ra.rad, lat=CENTRE.dec.rad, cat_name="field")
    cross = data.ant_1_array != data.ant_2_array
    data.data_array[cross] += rng.normal(0, 0.1, (*data.data_array[cross].shape, 2)) @ [1, 1j]
    data.data_array[~cross] = 500
    data.nsample_array[:] = 100
    return data


@pytest.mark.parametrize("name", ["theirs.uvfits", "theirs.ms"])
def test_a_source_written_by_pyuvdata_lands_at_its_place_with_its_flux(cli, name):
    data = by_pyuvdata()
    data.write_uvfits(name) if name.endswith("fits") else data.write_ms(name)
    facts = cli(
        "image", name, "-o", "out.fits", "--size", 64, "--pixel", "5arcsec", "--json", "--no-report"
    )
    assert facts["dropped"] == {"autocorrelations": 9 * 20 * 4}
    image, header = fits.getdata("out.fits", header=True)
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert WCS(header).pixel_to_world(column, row).separation(SOURCE) < 0.5 * units.arcsec
    assert image[row - 2 : row + 3, column - 2 : column + 3].sum() == pytest.approx(2, rel=0.02)
    assert fits.getdata("out.fits", "RESTORED").max() == pytest.approx(2, rel=0.02)
    np.testing.assert_allclose(np.unique(unfringe.read(name).frequency), np.sort(data.freq_array))
    np.testing.assert_allclose(
        np.unique(unfringe.read(name, spw="1", channels="1").frequency), [1.3e9]
    )


@pytest.mark.parametrize("name", ["theirs.uvfits", "theirs.ms"])
def test_several_fields_need_a_choice(cli, name):
    data = by_pyuvdata((-5, -6))
    data.phase(lon=5.7, lat=-0.4, cat_name="calibrator", select_mask=data.time_array < 2459089.35)
    data.write_uvfits(name) if name.endswith("fits") else data.write_ms(name)
    message = cli.fails("image", name)
    assert "'field'" in message and "'calibrator'" in message and "--target" in message
    chosen = unfringe.read(name, target="Calibrator")
    assert len(chosen) == 6 * 36 * 4 and chosen.observation.centre == pytest.approx((5.7, -0.4))
    assert len(cli("info", name, "--json")["targets"]) == 2


def ours(**options):
    sky = unfringe.Sky(blobs(), 4 * ARCSEC)
    return unfringe.simulate(sky, "vla", **{"steps": 6, "channels": 3, **options})


def test_pyuvdata_reads_our_uvfits_and_agrees_on_the_baselines(tmp_path):
    from pyuvdata import UVData

    data = ours()
    unfringe.write(data, tmp_path / "ours.uvfits")
    theirs = UVData.from_file(tmp_path / "ours.uvfits")
    np.testing.assert_allclose(theirs.data_array[..., 0].ravel(), data.values, atol=1e-4)
    stored = theirs.uvw_array.copy()
    theirs.set_uvws_from_antenna_positions(update_vis=False)
    assert (
        np.abs(theirs.uvw_array - stored).max() < 0.01 * np.abs(stored).max()
    )  # we leave out precession


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms", "a.csv", "a.tsv", "a.vis"])
@pytest.mark.parametrize("coverage", ["vla", "random:300", "uneven"])
def test_round_trip(tmp_path, name, coverage):
    data = unfringe.simulate(blobs(), coverage) if "random" in coverage else ours(channels=4)
    data = data.take(np.arange(len(data)) % 4 != 1) if coverage == "uneven" else data
    unfringe.write(data, tmp_path / name)
    again = unfringe.read(tmp_path / name)
    for column in ("u", "v", "values", "sigma"):
        wanted = getattr(data, column)
        np.testing.assert_allclose(getattr(again, column), wanted, atol=1e-6 * np.abs(wanted).max())


def test_uvfits_flags_one_good_hand_and_gzip(tmp_path):
    unfringe.write(ours(), tmp_path / "a.uvfits")
    with fits.open(tmp_path / "a.uvfits", mode="update") as opened:
        cells = opened[0].data.data
        cells[0, ..., 2] = -1
        cells[1, ..., 0, :] = 1e6, 0, 0
        cells[2, ..., 0] = np.nan
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a.uvfits").read_bytes()))
    data = unfringe.read(tmp_path / "b")
    assert data.observation.dropped == {"flagged": 3, "not finite": 3}
    np.testing.assert_allclose(data.values[:3], ours().values[3:6], rtol=1e-5)
    assert data.sigma[0] == pytest.approx(2**0.5 * data.sigma[-1])


def test_ms_columns_flags_and_weights(cli):
    unfringe.write(ours(), "a.ms")
    with tables.table("a.ms", readonly=False, ack=False) as table:
        table.addcols(
            tables.makecoldesc(
                "CORRECTED_DATA", table.getcoldesc("DATA") | {"dataManagerGroup": "new"}
            )
        )
        table.putcol("CORRECTED_DATA", 3 * table.getcol("DATA"))
        table.putcell("FLAG_ROW", 0, True)
        table.putcell("FLAG", 1, np.array([[1, 1], [0, 0], [0, 0]], bool))
        table.putcol("WEIGHT", np.full((table.nrows(), 2), 8, "f4"))
    corrected, raw = unfringe.read("a.ms"), unfringe.read("a.ms", column="data")
    np.testing.assert_allclose(corrected.values, 3 * raw.values, rtol=1e-5)
    assert raw.observation.dropped == {"flagged": 4} and raw.sigma[0] == pytest.approx(
        ours().sigma[0]
    )
    with tables.table("a.ms", readonly=False, ack=False) as table:
        table.removecols("WEIGHT_SPECTRUM")
    assert unfringe.read("a.ms").sigma[0] == pytest.approx(0.25)
    assert "DATA" in cli.fails("info", "a.ms", "--column", "NOPE")
    assert "leaves no data" in cli.fails("info", "a.ms", "--spw", "4")


def digest(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).digest()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def test_only_predict_changes_a_measurement_set(cli):
    unfringe.write(ours(), "a.ms")
    before = digest("a.ms")
    cli("image", "a.ms", "-o", "out.fits", "--size", 32, "--pixel", "4arcsec", "--no-report")
    assert digest("a.ms") == before
    cli("predict", "out.fits", "a.ms")
    model = unfringe.read("a.ms", column="MODEL_DATA")
    wanted = direct_sum(fits.getdata("out.fits"), 4 * ARCSEC, model.u, model.v, model.w)
    np.testing.assert_allclose(model.values, wanted, atol=1e-4)
    np.testing.assert_allclose(unfringe.read("a.ms").values, ours().values, atol=1e-4)
    assert "--overwrite" in cli.fails("predict", "out.fits", "a.ms")
    assert "not a place" in cli.fails(
        "predict", "out.fits", "a.ms", "--column", "DATA", "--overwrite"
    )
    cli("predict", "out.fits", "a.ms", "--overwrite")
    cli("predict", "out.fits", "a.ms", "-o", "model.csv")
    np.testing.assert_allclose(unfringe.read("model.csv").values, wanted, atol=1e-4)


def test_without_casacore_the_message_says_how_to_get_it(cli, monkeypatch):
    unfringe.write(ours(), "a.ms")
    for name in ("casacore", "arcae"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install python-casacore" in cli.fails("image", "a.ms")


def test_several_files_make_one_set_if_their_centres_agree(cli):
    data = ours()
    for name in ("a.uvfits", "b.ms", "c.csv"):
        unfringe.write(data, name)
    assert len(unfringe.read("a.uvfits", "b.ms", "c.csv")) == 3 * len(data)
    unfringe.write(
        replace(data, observation=replace(data.observation, centre=(1.0, 0.5))), "d.uvfits"
    )
    assert "phase centre" in cli.fails("image", "a.uvfits", "d.uvfits")


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms"])
def test_reading_in_many_chunks_gives_the_same_image(tmp_path, monkeypatch, name):
    unfringe.write(ours(), tmp_path / name)
    options = {"size": 32, "pixel": "4arcsec", "method": "bpsa", "noise_bound": 1}
    whole = unfringe.image(unfringe.read(tmp_path / name), **options)
    monkeypatch.setattr(f"unfringe.io.{name[2:]}.reader.CHUNK_SIZE", 1000)
    stream = unfringe.read(tmp_path / name, stream=True)
    assert len(stream.chunks) == 7
    np.testing.assert_allclose(unfringe.image(stream, **options).image, whole.image, atol=1e-4)


@needs("wsclean")
@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs 0"])
def test_dirty_image_and_psf_equal_wscleans_on_a_wide_field(cli, monkeypatch, weighting):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    sky = np.zeros((128, 128))
    sky[[15, 100, 70], [110, 20, 60]] = 1, 0.7, 0.4
    unfringe.write(
        unfringe.simulate(unfringe.Sky(sky, 120 * ARCSEC), "vla", steps=12, channels=2), "wide.ms"
    )
    words = (
        f"wsclean -size 128 128 -scale 120asec -weight {weighting} -padding 1 "
        "-weighting-rank-filter 0 "
        "-use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion -make-psf -quiet wide.ms"
    )
    subprocess.run(words.split(), check=True, capture_output=True)
    result = unfringe.image(
        unfringe.read("wide.ms"),
        size=128,
        pixel="120arcsec",
        method="bp",
        iterations=5,
        weighting=weighting.split()[0],
    )
    unfringe.write(result, "ours.fits")
    for name in ("dirty", "psf"):
        (mine, header), (wanted, reference) = (
            fits.getdata("ours.fits", name, header=True),
            fits.getdata(f"wsclean-{name}.fits", header=True),
        )
        assert np.abs(mine - wanted.squeeze()).max() < 1e-4 * wanted.max()
        corners = [0, 127, 5], [0, 127, 100]
        np.testing.assert_allclose(
            WCS(header).wcs_pix2world(*corners, 0),
            WCS(reference).celestial.wcs_pix2world(*corners, 0),
            atol=1e-8,
        )


def test_an_image_with_west_on_the_left_is_turned(tmp_path):
    header = fits.Header(
        {
            "CTYPE1": "RA---SIN",
            "CTYPE2": "DEC--SIN",
            "CDELT1": 1 / 3600,
            "CDELT2": 1 / 3600,
            "CRPIX1": 16,
            "CRPIX2": 17,
            "CRVAL1": 10,
            "CRVAL2": 20,
        }
    )
    fits.writeto(tmp_path / "sky.fits", blobs()[None, None, :, ::-1], header)
    data = unfringe.simulate(tmp_path / "sky.fits", "random:50", isnr=np.inf)
    np.testing.assert_allclose(data.values, direct_sum(blobs(), ARCSEC, data.u, data.v), atol=1e-6)
    assert np.degrees(data.observation.centre) == pytest.approx([10, 20])


def test_tracks_from_a_table_of_antennas(cli):
    Path("array.csv").write_text("name,east,north\nA,0,0\nB,100,0\n")
    unfringe.write(unfringe.Sky(blobs(), 30 * ARCSEC), "sky.fits")
    cli(
        "simulate",
        "sky.fits",
        "--coverage",
        "array.csv",
        "--frequency",
        "1GHz",
        "--steps",
        1,
        "-o",
        "a.csv",
    )
    data = unfringe.read("a.csv")  # an east-west baseline at transit
    assert (abs(data.u[0]), data.v[0], data.w[0]) == pytest.approx(
        (100 * 1e9 / LIGHT, 0, 0), abs=1e-6
    )
