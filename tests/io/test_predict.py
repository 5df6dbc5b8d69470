"""`predict`: what it may change in a Measurement Set, and how it reads a model."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from casacore import images, tables
from reference import ARCSEC, LIGHT, MAS, blobs, direct_sum, needs, offsets

import unfringe
from unfringe.model.component import Component

pytestmark = pytest.mark.filterwarnings("ignore")
iers.conf.auto_download = False
CENTRE, PIXEL = SkyCoord(150, 45, unit="deg"), 60 * ARCSEC
POINT = unfringe.Sky(np.pad([[1.0]], 2), PIXEL)


@pytest.fixture(scope="module")
def data():
    """A field wide enough for the w-term to turn phases by radians."""
    return unfringe.simulate(unfringe.Sky(blobs(), PIXEL), "vla", steps=2, channels=3)


def edit(name):
    return tables.table(name, readonly=False, ack=False)


def cells(name):
    """Every cell of the main table; None where it is undefined."""
    with tables.table(name, ack=False) as table:
        return {
            column: [
                np.asarray(table.getcell(column, row)).tolist()
                if table.iscelldefined(column, row)
                else None
                for row in range(table.nrows())
            ]
            for column in table.colnames()
        }


def two_fields(data, storage):
    """Twelve rows of the fields A and B in turn, with a MODEL_DATA of 7 and a keyword."""
    unfringe.write(data.take(slice(36)), "a.ms")
    with edit("a.ms/FIELD") as table:
        table.copyrows(table, nrow=1)
        table.putcol("NAME", ["A", "B"])
    with edit("a.ms") as table:
        table.putcol("FIELD_ID", np.arange(12, dtype="i4") % 2)
        names = ["MODEL_DATA", *["CORRECTED_DATA"] * ("shared" in storage)]
        layout = [tables.makearrcoldesc(name, 0j, 2, valuetype="complex") for name in names]
        tile = {"DEFAULTTILESHAPE": np.array([2, 3, 8], "i4")}
        manager = {"TYPE": "TiledShapeStMan", "NAME": "Both", "SPEC": tile}
        table.addcols(tables.maketabdesc(layout), manager if "tiled" in storage else {})
        table.putcolkeyword("MODEL_DATA", "CHANNEL_SELECTION", "all")
        for row in range(4, 12):  # the first cells stay undefined
            for name in names:
                table.putcell(name, row, np.full((3, 2), 7, "c8"))
    return cells("a.ms")


@pytest.mark.parametrize("storage", ["tiled", "tiled and shared", "standard"])
def test_only_the_selected_rows_of_the_column_change(cli, data, storage):
    before = two_fields(data, storage)
    for _ in range(2):
        unfringe.predict(POINT, "a.ms", target="A", overwrite=True)
    after = cells("a.ms")
    np.testing.assert_allclose(after["MODEL_DATA"][::2], 1, atol=1e-6)
    after["MODEL_DATA"][::2] = before["MODEL_DATA"][::2]
    assert after == before
    with tables.table("a.ms", ack=False) as table:
        assert table.getcolkeywords("MODEL_DATA") == {"CHANNEL_SELECTION": "all"}
        managers = {f"table.f{manager['SEQNR']}" for manager in table.getdminfo().values()}
    assert {
        file.name
        for file in Path("a.ms").glob("table.f*")
        if file.name[-1] != "i" and "_" not in file.name
    } == managers
    assert len(unfringe.read("a.ms", target="A", column="MODEL_DATA")) == 18
    with edit("a.ms") as table:
        table.putcell("MODEL_DATA", 1, np.ones((3, 2), "c8"))
    assert "empty in some" in cli.fails("info", "a.ms", "--target", "B", "--column", "MODEL_DATA")


def test_channels_that_are_not_selected_keep_their_values(cli, data):
    two_fields(data, "tiled")
    unfringe.predict(POINT, "a.ms", target="A", channels="1", overwrite=True)
    np.testing.assert_allclose(np.array(cells("a.ms")["MODEL_DATA"][4])[:, 0], [7, 1, 7], atol=1e-6)


@pytest.mark.parametrize(
    "column", ["weight_spectrum", "sigma_spectrum", "FLAG", "CORRECTED_DATA", "BITS", "UVW"]
)
def test_only_a_column_for_models_is_written(cli, data, column):
    unfringe.write(data.take(slice(6)), "a.ms")
    with edit("a.ms") as table:
        table.addcols(tables.makearrcoldesc("BITS", 0, 2))
    before = cells("a.ms")
    with pytest.raises(unfringe.UnfringeError, match="not a place"):
        unfringe.predict(POINT, "a.ms", column=column, overwrite=True)
    assert cells("a.ms") == before


KILLER = """
import os, shutil, signal, sys, numpy, unfringe
from casacore import tables
from unfringe.api.predicting import predict

def fatal(function):
    def call(*arguments, **options):
        global left
        left -= 1
        if left < 0:
            os.kill(os.getpid(), signal.SIGKILL if step % 2 else signal.SIGTERM)
        return function(*arguments, **options)
    return call

for step in range(200):
    shutil.copytree("a.ms", f"{step}.ms")
    if not os.fork():
        left = step
        for name in ("addcols", "removecols", "renamecol"):
            setattr(tables.table, name, fatal(getattr(tables.table, name)))
        os.replace, os.unlink = fatal(os.replace), fatal(os.unlink)
        predict(unfringe.Sky(numpy.ones((1, 1)), 1e-6), f"{step}.ms", target="A", overwrite=True)
        os._exit(0)
    status = os.wait()[1]
    if not os.WIFSIGNALED(status):
        sys.exit(status and 1)
"""


@pytest.mark.parametrize("storage", ["tiled", "tiled and shared"])
def test_a_kill_at_any_step_leaves_the_old_column_or_the_new(cli, data, storage):
    old = two_fields(data, storage)
    subprocess.run([sys.executable, "-c", KILLER], check=True, timeout=300)
    count = len(list(Path().glob("[0-9]*.ms")))
    found = [cells(f"{step}.ms") for step in range(count)]
    new, changed = found[-1], found.index(found[-1])
    assert new != old and 5 < changed < count - 1
    assert found == [old] * changed + [new] * (count - changed)
    for step in (2, changed - 1, changed):  # and the next run clears away what was left
        unfringe.predict(
            unfringe.Sky(np.ones((1, 1)), 1e-6), f"{step}.ms", target="A", overwrite=True
        )
        assert cells(f"{step}.ms") == new and not list(Path(f"{step}.ms").glob(".*"))


def test_a_set_that_is_held_open_is_refused(cli, data):
    unfringe.write(data.take(slice(6)), "a.ms")
    hold = "import casacore.tables as c; t = c.table('a.ms', ack=False); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(unfringe.UnfringeError, match="another program"):
            unfringe.predict(POINT, "a.ms")
        other.communicate(b"\n")
    with edit("a.ms"), pytest.raises(unfringe.UnfringeError, match="close that table"):
        unfringe.predict(POINT, "a.ms")


@pytest.mark.parametrize("column", ["MODEL_DATA", "NEW"])
def test_a_selection_is_read_and_changes_its_own_rows_of_its_parent(cli, data, column):
    before = two_fields(data, "tiled")
    with tables.table("a.ms", ack=False) as table:
        table.query("FIELD_ID == 1 && rownumber() > 6", name="part.ms").close()
    np.testing.assert_allclose(
        unfringe.read("part.ms").values, unfringe.read("a.ms", target="B").values[9:]
    )
    unfringe.predict(POINT, "part.ms", column=column, overwrite=True)
    np.testing.assert_allclose(unfringe.read("part.ms", column=column).values, 1, atol=1e-6)
    after = cells("a.ms")[column]
    wanted = before.get(column, [np.zeros((3, 2)).tolist()] * 12)
    assert [row for row in range(12) if after[row] != wanted[row]] == [7, 9, 11]


def exact(places, flux, data):
    """A direct sum over sources at these places on the sky."""
    seen = places.icrs.transform_to(CENTRE.skyoffset_frame()).cartesian
    turns = np.outer(data.u, seen.y) + np.outer(data.v, seen.z) + np.outer(data.w, seen.x - 1)
    return np.exp(-2j * np.pi * turns) @ np.ravel(flux)


def header(**cards):
    plain = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": 150.0, "CRVAL2": 45.0}
    plain |= {"CRPIX1": 17, "CRPIX2": 17, "CDELT1": -1 / 60, "CDELT2": 1 / 60, "RADESYS": "ICRS"}
    return fits.Header(plain | cards)


def test_a_nan_in_the_uvw_of_a_flagged_row_spoils_no_other(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms") as table:
        table.putcell("UVW", 0, np.full(3, np.nan))
        table.putcell("FLAG_ROW", 0, True)
    unfringe.predict(unfringe.Sky(blobs(), PIXEL), "a.ms")
    model = unfringe.read("a.ms", column="MODEL_DATA")
    wanted = direct_sum(blobs(), PIXEL, model.u, model.v, model.w)
    np.testing.assert_allclose(model.values, wanted, atol=1e-4)
    assert not np.any(cells("a.ms")["MODEL_DATA"][0])


GALACTIC, B1950 = CENTRE.galactic, CENTRE.fk4


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRPIX1": 9, "CRPIX2": 30, "CDELT1": 1 / 60},
        {"CRPIX1": 16.5, "CRPIX2": 16.5},
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1, "CDELT2": 0.1},
        {
            "CTYPE1": "GLON-SIN",
            "CTYPE2": "GLAT-SIN",
            "CRVAL1": GALACTIC.l.deg,
            "CRVAL2": GALACTIC.b.deg,
        },
        {"CTYPE1": "DEC--SIN", "CTYPE2": "RA---SIN", "CRVAL1": 45.0, "CRVAL2": 150.0},
        {"RADESYS": "FK4", "EQUINOX": 1950.0, "CRVAL1": B1950.ra.deg, "CRVAL2": B1950.dec.deg},
        {"CROTA2": 30.0, "CDELT2": 1 / 50},
        {"CRVAL1": 150.1},
    ],
)
@pytest.mark.parametrize("sky", [blobs(), np.where(blobs() > 0.9, 1.0, 0)])
def test_a_model_is_placed_by_its_wcs(tmp_path, data, cards, sky):
    fits.writeto(tmp_path / "m.fits", sky, header(**cards))
    rows, columns = np.indices(sky.shape).reshape(2, -1)
    some = data.take(slice(0, None, 20))
    wanted = exact(WCS(header(**cards)).pixel_to_world(columns, rows), sky, some)
    found = unfringe.predict(tmp_path / "m.fits", some).values
    np.testing.assert_allclose(found, wanted, atol=1e-5 * sky.sum())
    flat = replace(some, w=0 * some.w)
    wanted = exact(WCS(header(**cards)).pixel_to_world(columns, rows), sky, flat)
    found = unfringe.predict(tmp_path / "m.fits", flat).values
    np.testing.assert_allclose(found, wanted, atol=1e-5 * sky.sum())


@pytest.mark.parametrize(
    ("unit", "jansky"),
    [
        ("JY/PIXEL", 1),
        ("mJy/pixel", 1e-3),
        ("Jy", 1),
        ("Jy/arcsec2", 3600),
        ("MJy/sr", 1e6 * PIXEL**2),
        ("K", 2 * 1.380649e-23 * 1e18 / LIGHT**2 * 1e26 * PIXEL**2),
    ],
)
def test_a_model_is_converted_from_its_unit(tmp_path, data, unit, jansky):
    cards = header(BUNIT=unit, CTYPE3="FREQ", CRVAL3=1e9, CRPIX1=3, CRPIX2=3)
    fits.writeto(tmp_path / "m.fits", POINT.image[None], cards)
    np.testing.assert_allclose(unfringe.predict(tmp_path / "m.fits", data).values, jansky, 1e-6)


def test_simulate_and_compare_take_the_flux_of_an_image_in_jy_per_beam(tmp_path):
    east, north = offsets((32, 32), 1.0)
    image = np.exp(-4 * np.log(2) * (east**2 + north**2) / 5**2)
    fits.writeto(tmp_path / "m.fits", image, header(BUNIT="Jy/beam", BMAJ=5 / 60, BMIN=5 / 60))
    zero = unfringe.Visibilities([0], [0], [0])
    assert unfringe.simulate(tmp_path / "m.fits", zero, isnr=np.inf).values == pytest.approx(1)
    assert unfringe.compare(tmp_path / "m.fits", image / image.sum())["snr_db"] > 100


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"BUNIT": "Jy/beam", "BMAJ": 0.1, "BMIN": 0.1}, "blurred by a beam"),
        ({"BUNIT": "counts"}, "cannot be converted"),
        ({"CRVAL2": 50.0}, "5 deg from the phase centre"),
        ({"CTYPE3": "FREQ", "CRVAL3": 1e6, "CDELT3": 1e6}, "do not cover"),
        ({"CTYPE3": "VRAD", "CRVAL3": 0.0, "CDELT3": 1e3}, "RESTFRQ"),
        ({"CTYPE3": "STOKES", "CRVAL3": 2.0, "CRPIX3": 1}, "no I"),
        ({}, "no spectral axis"),
    ],
)
def test_a_model_that_cannot_be_converted_is_refused(cli, data, cards, cause):
    unfringe.write(data.take(slice(6)), "a.ms")
    fits.writeto("m.fits", np.stack([blobs()] * 2), header(**cards))
    before, message = cells("a.ms"), cli.fails("predict", "m.fits", "a.ms")
    assert "m.fits" in message and cause in message and cells("a.ms") == before


def numbered_cube(path, planes, **cards):
    """Plane k holds k + 1 Jy at the centre in I, and more in Q, U and V."""
    cube = np.arange(1, planes + 1)[:, None, None] * POINT.image
    stokes = {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CRPIX4": 1, "CDELT4": 1.0, "CRPIX3": 1}
    image = np.stack([cube, *[cube + 9] * 3])
    fits.writeto(path, image, header(CRPIX1=3, CRPIX2=3, **stokes, **cards))


@pytest.mark.parametrize("kind", ["VRAD", "VELO-LSR", "VOPT-F2W", "FREQ"])
def test_each_channel_gets_its_plane_of_stokes_i(tmp_path, data, kind):
    low, middle, high = np.unique(data.frequency)
    step = {"CDELT3": LIGHT * (high - middle) / high / 1000, "CUNIT3": "KM/S", "CRVAL3": 0.0}
    step = {"CDELT3": low - middle, "CRVAL3": high} if kind == "FREQ" else step
    numbered_cube(tmp_path / "m.fits", 3, CTYPE3=kind, RESTFRQ=high, VELREF=257, **step)
    model = unfringe.predict(tmp_path / "m.fits", data)
    np.testing.assert_allclose(model.values[:3], [3, 2, 1], 1e-6)
    assert "Only Stokes I" in model.observation.notes[-1]


def test_a_cube_in_the_lsr_is_shifted_to_the_frame_of_the_data(tmp_path, data):
    site = EarthLocation.from_geocentric(*np.mean(data.observation.antennas, axis=0), unit="m")
    still = dict.fromkeys(("pm_ra_cosdec", "pm_dec"), 0 * units.mas / units.yr)
    far = SkyCoord(
        CENTRE.ra, CENTRE.dec, 1 * units.Gpc, radial_velocity=0 * units.m / units.s, **still
    )
    observer = site.get_itrs(Time(data.time[0], format="mjd"))
    here = SpectralCoord(data.frequency[0] * units.Hz, observer=observer, target=far)
    there = here.with_observer_stationary_relative_to("lsrk").value
    width = there * 50 / LIGHT  # 50 m/s
    cards = {"CTYPE3": "FREQ", "CRVAL3": there - 2 * width, "CDELT3": width, "SPECSYS": "LSRK"}
    numbered_cube(tmp_path / "m.fits", 5, **cards)
    one = replace(data.take([0]), observation=replace(data.observation, spectral_frame="TOPOCENT"))
    assert unfringe.predict(tmp_path / "m.fits", one).values == pytest.approx(3)


def test_a_model_as_casa_keeps_and_exports_it(cli, data):
    cards = header(BUNIT="Jy/pixel", CTYPE3="STOKES", CRVAL3=1.0, CRPIX3=1, CDELT3=1.0)
    cards.update(CTYPE4="FREQ", CRVAL4=1e8, CDELT4=1e7, CRPIX4=1, SPECSYS="LSRK")
    fits.writeto("m.fits", blobs()[None, None], cards)
    images.image("m.fits").saveas("sky.model")
    images.image("sky.model").tofits("exported.fits")
    wanted = direct_sum(blobs(), PIXEL, data.u, data.v, data.w)
    for name in ("sky.model", "exported.fits"):
        np.testing.assert_allclose(unfringe.predict(name, data).values, wanted, atol=1e-4)


@needs("wsclean")
def test_wscleans_models_give_what_wsclean_predicts(cli, data, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    unfringe.write(data, "a.ms")
    start = "wsclean -j 1 -quiet -use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion"
    words = "-size 32 32 -scale 60asec -niter 30 -channels-out 3 -join-channels a.ms"
    subprocess.run(f"{start} {words}".split(), check=True, capture_output=True)
    shutil.copy("wsclean-MFS-model.fits", "one-model.fits")
    subprocess.run(f"{start} -predict -name one a.ms".split(), check=True, capture_output=True)
    theirs = unfringe.read("a.ms", column="MODEL_DATA").values
    cli("predict", "wsclean-MFS-model.fits", "a.ms", "--overwrite")
    ours = unfringe.read("a.ms", column="MODEL_DATA").values
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
    assert "blurred" in cli.fails("predict", "wsclean-MFS-image.fits", "a.ms", "--overwrite")


def test_a_result_is_predicted_from_its_exact_parts(tmp_path, data):
    some, reference = data.take(slice(0, None, 10)), data.frequency.mean()
    index = np.linspace(-2, 1, 32 * 32).reshape(32, 32)
    index[:8] = np.nan
    shape = {"major_mas": 2e5, "minor_mas": 1e5, "angle_deg": 30.0}
    components = (
        Component("point", 123456.0, -65432.0, 2.0, {"index": -0.7}),
        Component("point", 3e6, 2e6, 0.5, {"outside": 1}),
        Component("gaussian", 0.0, 0.0, 3.0, shape),
    )
    gains = {"gain": np.ones((3, 2), complex), "name": np.array(["AA", "B", "C"])}
    result = unfringe.Result(
        blobs() + 1, unfringe.Grid((32, 32), PIXEL), {}, True, unit="Jy/pixel",
        wavelengths=np.array([LIGHT / reference]), observation=data.observation,
        maps={"extended": blobs(), "index": index}, parameters={"index": -0.5},
        components=components, tables={"gains": gains},
    )  # fmt: skip
    ratio, wanted = some.frequency / reference, np.zeros(len(some), complex)
    for one in np.unique(ratio):
        at = some.take(ratio == one)
        sky = blobs() * one ** np.nan_to_num(index, nan=-0.5)
        wanted[ratio == one] = direct_sum(sky, PIXEL, at.u, at.v, at.w)
    for point in components[:2]:
        x, y = point.east_mas * MAS, point.north_mas * MAS
        turns = some.u * x + some.v * y + some.w * (np.sqrt(1 - x * x - y * y) - 1)
        wanted += point.flux * ratio ** point.more.get("index", 0) * np.exp(-2j * np.pi * turns)
    east, north = offsets((48, 48), 2e4)
    along, across = east / 2 + north * 0.75**0.5, east * 0.75**0.5 - north / 2
    gaussian = np.exp(-4 * np.log(2) * ((along / 2e5) ** 2 + (across / 1e5) ** 2))
    wanted += direct_sum(3 * gaussian / gaussian.sum(), 2e4 * MAS, some.u, some.v)
    unfringe.write(result, tmp_path / "r.fits")
    for model in (result, tmp_path / "r.fits"):
        np.testing.assert_allclose(unfringe.predict(model, some).values, wanted, atol=1e-5)
    halved = replace(result, maps=result.maps | {"primary_beam": np.full((32, 32), 0.5)})
    zero = unfringe.Visibilities([0], [0], [0], frequency=reference)
    assert unfringe.predict(halved, zero).values == pytest.approx((blobs().sum() + 5) / 2 + 0.5)
    assert list(unfringe.read_result(tmp_path / "r.fits").tables["gains"]["name"]) == [
        "AA",
        "B",
        "C",
    ]
    assert "BUNIT" not in fits.getheader(tmp_path / "r.fits", "INDEX")


def test_a_blanked_plane_predicts_zero(cli, data):
    cube = np.array([1, np.nan, 3])[:, None, None] * POINT.image
    result = unfringe.Result(
        cube, unfringe.Grid((5, 5), PIXEL), {}, True, unit="Jy/pixel",
        wavelengths=LIGHT / np.unique(data.frequency), observation=data.observation,
    )  # fmt: skip
    unfringe.write(result, "r.fits")
    unfringe.write(data, "a.ms")
    assert "blank" in cli("predict", "r.fits", "a.ms")
    np.testing.assert_allclose(
        unfringe.read("a.ms", column="MODEL_DATA").values[:3], [1, 0, 3], 1e-6
    )
