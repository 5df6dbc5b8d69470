"""What we write for other programs: the restored image, lists of sources, and changed data."""

import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import Angle, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images, tables
from radio_beam import Beam as TheirBeam
from reference import ARCSEC, LIGHT, blobs, needs
from regions import Regions

import unfringe
from unfringe.io.radio.writer import write_visibilities
from unfringe.model.component import Component
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.result import Beam

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = ("--size", 32, "--pixel", "4arcsec", "--no-report", "--iterations", 5)
SEEN = Observation(
    target="3C 0", instrument="VLA", centre=(1e-5, -1e-4), frame="FK5", start=60000.25,
    spectral_frame="LSRK", rest_frequency=1.42e9, windows=(SpectralWindow((1.4e9, 1.41e9), 1e7),),
)  # fmt: skip
SHAPE = {"major_mas": 9000.0, "minor_mas": 4000.0, "angle_deg": 30.0}
RESULT = unfringe.Result(
    blobs(), unfringe.Grid((32, 32), 4 * ARCSEC), {}, True, unit="Jy/pixel", observation=SEEN,
    wavelengths=np.array([LIGHT / 1.405e9]), beam=Beam(12 * ARCSEC, 8 * ARCSEC, 0.5),
    maps={"restored": 7 * blobs(), "extended": blobs()}, parameters={"index": -1.0},
    components=(
        Component("point", -20000.0, 10000.0, 2.0, {"index": -0.7}),
        Component("gaussian", 30000.0, -5000.0, 3.0, SHAPE),
    ),
)  # fmt: skip


@pytest.fixture(scope="module")
def data():
    return unfringe.simulate(unfringe.Sky(blobs(), 4 * ARCSEC), "vla", steps=3, channels=4)


def test_radio_beam_and_casacore_open_the_restored_image(cli):
    unfringe.write(RESULT, "r.fits", restored=True)
    header = fits.getheader("r.fits")
    beam = TheirBeam.from_fits_header(header)
    assert (beam.major.to_value("arcsec"), beam.pa.to_value("rad")) == pytest.approx((12, 0.5))
    assert (header["DATE-OBS"], header["CDELT3"]) == ("2023-02-25T06:00:00.000", 2e7)
    image = images.image("r.fits")
    np.testing.assert_allclose(image.getdata(), 7 * blobs()[None, None], rtol=1e-6)
    assert image.unit().strip("'") == "Jy/beam" and image.imageinfo()["objectname"] == "3C 0"
    assert image.imageinfo()["restoringbeam"]["minor"]["value"] == pytest.approx(8)
    world = image.coordinates().dict()
    (spectrum,) = (value for name, value in world.items() if name.startswith("spectral"))
    assert (spectrum["system"], spectrum["restfreq"], world["telescope"]) == ("LSRK", 1.42e9, "VLA")
    assert spectrum["wcs"]["crval"] == pytest.approx(1.405e9)
    assert unfringe.write(RESULT, "whole.fits") is None
    assert unfringe.read_result("whole.fits").observation == SEEN


@needs("fitsverify")
@pytest.mark.parametrize("frequencies", [None, [1e9], [1e9, 2e9, 3e9], [1e9, 2e9, 5e9]])
def test_fitsverify_passes_images_and_cubes_with_a_blank_plane(cli, frequencies):
    planes = len(frequencies or [1])
    image = blobs() if planes == 1 else np.array([1, np.nan, 1])[:, None, None] * blobs()
    wavelengths = frequencies and LIGHT / np.array(frequencies)
    result = replace(RESULT, image=image, maps={"restored": image}, wavelengths=wavelengths)
    for restored in (False, True):
        unfringe.write(result, "r.fits", restored=restored, overwrite=True)
        said = subprocess.run(["fitsverify", "r.fits"], capture_output=True, text=True).stdout
        assert "0 warning(s) and 0 error(s)" in said, said
    assert images.image("r.fits").shape() == [1, planes, 32, 32]


def test_a_run_leaves_the_restored_image_and_lists_on_request(cli, data):
    unfringe.write(data, "-30deg.uvfits")
    words = ("image", "./-30deg.uvfits", *QUICK, "--source-list", "--regions", "--json")
    files = cli(*words)["files"]
    assert all(Path(files[name]).exists() for name in ("source_list", "regions"))
    assert files["restored"] == "-30deg.image.restored.fits"
    result, (image, header) = (
        unfringe.read_result(files["image"]),
        fits.getdata(files["restored"], header=True),
    )
    np.testing.assert_allclose(image[0, 0], result.maps["restored"], rtol=1e-6)
    assert header["DATE-OBS"].startswith("2023-02-25") and header["SPECSYS"] == "TOPOCENT"
    cli(*shlex.split(result.command)[1:], "--overwrite", "--no-report")
    unfringe.write(data, "a.csv")
    assert "no phase centre" in cli.fails("image", "a.csv", "--source-list")


def place_of(one):
    centre = SkyCoord(*SEEN.centre, unit="rad")
    return centre.spherical_offsets_by(one.east_mas * units.mas, one.north_mas * units.mas)


def test_the_source_list_holds_the_whole_model(cli):
    unfringe.write(RESULT, "sky.txt")
    first, *lines = Path("sky.txt").read_text().splitlines()
    assert first.startswith("Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, Ref")
    rows = [line.split(",") for line in lines]
    for row, one in zip(rows, RESULT.components, strict=False):
        dec = Angle(row[3].replace(".", ":", 2), "deg")  # -00.00.10: the sign is on a zero
        assert SkyCoord(Angle(row[2], "hourangle"), dec).separation(place_of(one)).arcsec < 1e-5
    assert rows[0][1:2] + rows[0][4:] == ["POINT", "2", "[-0.7]", "true", "1405000000", "", "", ""]
    assert rows[1][1:2] + rows[1][8:] == ["GAUSSIAN", "9", "4", "30"] and rows[2][5] == "[-1]"
    assert sum(float(row[4]) for row in rows) == pytest.approx(5 + blobs().sum(), rel=1e-3)


@pytest.mark.parametrize("located", [True, False])
def test_astropys_regions_put_the_sources_where_they_are(cli, located):
    unfringe.write(RESULT, "r.fits")
    unfringe.write(RESULT if located else replace(RESULT, observation=Observation()), "r.reg")
    world = WCS(fits.getheader("r.fits"))
    point, ellipse = (one.to_pixel(world) if located else one for one in Regions.read("r.reg"))
    assert point.center.xy == pytest.approx((16 + 5, 16 + 2.5), abs=0.02)
    assert (ellipse.width, ellipse.height) == pytest.approx((9 / 4, 1), rel=1e-4)
    along = np.exp(1j * ellipse.angle.to_value("rad"))
    assert along == pytest.approx(-0.5 + 0.75**0.5 * 1j, abs=1e-3)  # to the north-east: up and left


def test_regions_mark_the_peaks_of_a_result_with_no_sources(cli):
    unfringe.write(replace(RESULT, components=(), observation=Observation()), "r.reg")
    found = [one.center.xy for one in Regions.read("r.reg")]
    assert len(found) == 3 and found[0] == np.unravel_index(blobs().argmax(), (32, 32))[::-1]


def in_order(data):
    return data.take(np.lexsort([data.frequency, *data.stations.T, data.time.round(7)]))


@pytest.mark.parametrize("sizes", [(2, 2), (1, 3)])
@pytest.mark.parametrize("name", ["out.ms", "out.uvfits"])
def test_a_stream_is_written_through_a_change_chunk_by_chunk(cli, data, monkeypatch, name, sizes):
    channels = np.unique(data.frequency).tolist()
    windows = tuple(
        SpectralWindow(tuple(f), 1e6) for f in (channels[: sizes[0]], channels[: sizes[0] - 1 : -1])
    )
    names = tuple(f"ea{number:02d}" for number in range(27))
    seen = replace(SEEN, windows=windows, station_names=names, antennas=data.observation.antennas)
    unfringe.write(replace(data, observation=replace(seen, integration=3.0)), "in.ms")
    for module in ("ms.reader", "radio.writer"):
        monkeypatch.setattr(f"unfringe.io.{module}.CHUNK_SIZE", 1000)
    held = []

    def change(chunk):
        held.append(len(chunk))
        return replace(chunk, values=np.where(chunk.stations[:, 0] == 0, np.nan, 2j * chunk.values))

    write_visibilities(unfringe.read("in.ms", stream=True), name, change=change)
    assert max(held) <= 1000 and sum(held) == len(data)
    found, wanted = in_order(unfringe.read(name)), in_order(data.take(data.stations[:, 0] > 0))
    np.testing.assert_allclose(found.values, 2j * wanted.values, atol=1e-4)
    np.testing.assert_allclose(found.time, wanted.time, rtol=0, atol=1e-8)
    for column in ("u", "w", "sigma", "frequency", "stations"):
        np.testing.assert_allclose(getattr(found, column), getattr(wanted, column), 1e-6, 1e-6)
    for fact in ("station_names", "antennas", "rest_frequency", "spectral_frame", "target"):
        assert getattr(found.observation, fact) == getattr(seen, fact)
    assert found.observation.centre == pytest.approx(seen.centre)
    assert found.observation.integration == 3
    if name == "out.ms":
        assert found.observation.windows == windows
        with tables.table(name, ack=False) as table:
            assert table.nrows() == 2 * 3 * 325
    with pytest.raises(ZeroDivisionError):
        write_visibilities(unfringe.read("in.ms", stream=True), name, True, lambda _: 1 / 0)
    assert len(unfringe.read(name)) == len(wanted) and not list(Path().glob(".*"))
