"""Corners of AIPS's tables, the Measurement Set definition and OIFITS that real files use."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from reference import ARCSEC, blobs

import unfringe
from unfringe.model.visibilities import as_stream

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def data():
    return unfringe.simulate(unfringe.Sky(blobs(), 4 * ARCSEC), "vla", steps=6, channels=3)


def append(path, name, columns, version=1):
    made = [fits.Column(key, form, array=values) for key, (form, values) in columns.items()]
    with fits.open(path, mode="append") as opened:
        opened.append(fits.BinTableHDU.from_columns(made, name=name, ver=version))


def flag(path, version=1, source=0, antennas=(0, 0), days=(0, 0), channels=(0, 0), hands=(1, 1)):
    columns = {
        "SOURCE": ("J", [source]),
        "SUBARRAY": ("J", [0]),
        "FREQ ID": ("J", [-1]),
        "ANTS": ("2J", [antennas]),
        "TIME RANGE": ("2E", [days]),
        "IFS": ("2J", [(1, 0)]),
        "CHANS": ("2J", [channels]),
        "PFLAGS": ("4X", np.array([[*hands, 0, 0]], bool)),
    }
    append(path, "AIPS FG", columns, version)


@pytest.mark.parametrize(
    ("row", "lost"),
    [
        ({"antennas": (3, 0)}, 26 * 6 * 3),
        ({"antennas": (3, 7)}, 6 * 3),
        ({"antennas": (3, 3)}, 0),
        ({"channels": (2, 3)}, 351 * 6 * 2),
        ({"channels": (2, 3), "hands": (1, 0)}, 0),
        ({"source": 2}, 0),
    ],
)
def test_the_latest_flag_table_is_applied(tmp_path, data, row, lost):
    path = tmp_path / "a.uvfits"
    unfringe.write(data, path)
    flag(path)
    flag(path, version=2, **row)
    assert len(unfringe.read(path)) == len(data) - lost


def test_flags_by_time(tmp_path, data):
    path = tmp_path / "a.uvfits"
    unfringe.write(data, path)
    with fits.open(path) as opened:
        header, dates = opened[0].header, np.unique(opened[0].data.par("DATE"))
        zero = sum(
            header.get(f"PZERO{i}", 0) for i in range(1, 10) if header.get(f"PTYPE{i}") == "DATE"
        )
    flag(path, days=dates[[1, 2]] - zero)
    np.testing.assert_allclose(
        np.unique(unfringe.read(path).time), np.unique(data.time)[[0, 3, 4, 5]], atol=1e-5, rtol=0
    )


def test_calibration_tables_are_mentioned(tmp_path, data):
    unfringe.write(data, tmp_path / "a.uvfits")
    append(tmp_path / "a.uvfits", "AIPS SN", {"TIME": ("D", [0.0])})
    assert "(SN) are not applied" in unfringe.read(tmp_path / "a.uvfits").observation.notes[0]


@pytest.mark.parametrize("fault", ["NCP", "rotated by 0.3°", "different frequencies"])
def test_a_geometry_that_we_do_not_model_is_mentioned(tmp_path, data, fault):
    unfringe.write(data, tmp_path / "a.uvfits")
    assert not unfringe.read(tmp_path / "a.uvfits").observation.notes
    with fits.open(tmp_path / "a.uvfits") as opened:
        header = opened[0].header
        if fault == "NCP":
            header["PTYPE1"] = "UU---NCP"
        elif "rotated" in fault:
            header[next(f"CROTA{n}" for n in range(2, 8) if header[f"CTYPE{n}"] == "DEC")] = 0.3
        else:
            opened.append(opened["AIPS AN"].copy())
            opened[-1].header.update(EXTVER=2, FREQ=1.1 * opened[-1].header["FREQ"])
        opened.writeto(tmp_path / "b.uvfits")
    (note,) = unfringe.read(tmp_path / "b.uvfits").observation.notes
    assert fault in note


def test_the_source_table_shifts_frequencies_and_tells_a_mosaic():
    from unfringe.io.uvfits.aips_tables import find_source, frequency_setups

    columns = [
        fits.Column("ID. NO.", "J", array=[1, 2]),
        fits.Column("SOURCE", "8A", array=["M31", "M31"]),
        fits.Column("RAEPO", "D", array=[10, 11]),
        fits.Column("DECEPO", "D", array=[40, 40]),
        fits.Column("EPOCH", "D", array=[1950, 1950]),
        fits.Column("FREQOFF", "D", array=[0, 2e6]),
    ]
    units = fits.HDUList(
        [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns, name="AIPS SU")]
    )
    with pytest.raises(unfringe.UnfringeError, match="mosaic"):
        find_source(units, {}, True, None)
    source = find_source(units, {}, True, "2")
    assert (source.centre, source.frame) == ((11, 40), "FK4")
    setups = frequency_setups(units, 1e9, np.array([1e9, 1.1e9]), 1, source)
    np.testing.assert_allclose(setups[1], [[1.002e9, 1.102e9]])


def test_visibilities_in_an_aips_table_are_not_called_truncated(cli):
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 777777701, "NAXIS2": 0}
    fits.Header(cards | {"EXTEND": True}).tofile("a.fits")
    append("a.fits", "AIPS UV", {"UU---SIN": ("E", [0.0])})
    assert "FITTP" in cli.fails("image", "a.fits")


def edit(name):
    return tables.table(name, readonly=False, ack=False)


def test_an_empty_corrected_column_and_an_unused_description_are_passed_over(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms") as table:
        table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, ndim=2, valuetype="complex"))
    with edit("a.ms/DATA_DESCRIPTION") as table:
        table.addrows()
        table.putcell("SPECTRAL_WINDOW_ID", 1, -1)
    np.testing.assert_allclose(unfringe.read("a.ms").values, data.values, atol=1e-4)


def test_a_flagged_antenna_does_not_set_the_field(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms/ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.array([1.0] + [25.0] * 26))
        table.putcell("FLAG_ROW", 0, True)
    assert unfringe.read("a.ms").observation.dish == 25


def test_a_moving_centre_gives_no_sky_position(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms/FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.array([[1.0, 0.5], [1e-7, 0]]))
    observation = unfringe.read("a.ms").observation
    assert observation.centre is None and "not fixed" in observation.notes[0]


def test_triple_products_are_refused(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms") as table:
        table.addcols(tables.makescacoldesc("ANTENNA3", 0))
    assert "triple products" in cli.fails("image", "a.ms")


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms"])
def test_one_channel_is_read_alone(tmp_path, data, name):
    unfringe.write(data, tmp_path / name)
    (chunk,) = unfringe.read(tmp_path / name, stream=True).chunks
    np.testing.assert_allclose(chunk(chunk().frequency[1]).values, data.values[1::3], atol=1e-4)
    assert len(chunk(1.0)) == 0


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms", "a.csv"])
def test_a_flagged_channel_keeps_its_frequency(cli, data, name):
    channels = np.unique(data.frequency)
    unfringe.write(data, name)
    if name == "a.csv":
        lines = Path(name).read_text().splitlines()
        flags = ["flag", *(int(f == channels[1]) for f in data.frequency)]
        Path(name).write_text("\n".join(f"{a},{b}" for a, b in zip(lines, flags, strict=True)))
    elif name == "a.ms":
        with edit(name) as table:
            table.putcolslice("FLAG", np.ones((table.nrows(), 1, 2), bool), [1, 0], [1, 1])
    else:
        flag(name, channels=(2, 2))
    for stream in (True, False):
        found = unfringe.read(name, stream=stream)
        np.testing.assert_allclose(as_stream(found).frequencies, channels)
    assert len(found) == 2 * len(data) // 3
    fewer = unfringe.read(name, wavelengths=f"{channels[1]}Hz:1000GHz")
    np.testing.assert_allclose(as_stream(fewer).frequencies, channels[1:])


def test_a_weight_spectrum_of_zeros_gives_way_to_weight(cli, data):
    unfringe.write(data, "a.ms")
    with edit("a.ms") as table:
        table.putcolslice("WEIGHT_SPECTRUM", np.zeros((table.nrows(), 1, 2), "f4"), [1, 0], [1, 1])
    assert "flagged" in cli.fails("info", "a.ms", "--channels", 1)  # these zeros are flags
    with edit("a.ms") as table:
        table.putcol("WEIGHT_SPECTRUM", 0 * table.getcol("WEIGHT_SPECTRUM"))
    found = unfringe.read("a.ms")
    np.testing.assert_allclose(found.sigma, data.sigma, rtol=1e-6)
    assert "WEIGHT is used" in found.observation.notes[0]


@pytest.mark.parametrize(("epoch", "frame"), [(2020.0, "FK5"), (1950.0, "FK4"), (1979.9, "FK4")])
def test_the_equinox_reaches_the_image(cli, data, epoch, frame):
    unfringe.write(data, "a.uvfits")
    fits.setval("a.uvfits", "EPOCH", value=epoch)
    unfringe.write(unfringe.read("a.uvfits"), "b.uvfits")
    seen = unfringe.read("b.uvfits").observation
    unfringe.write(
        unfringe.Result(blobs(), unfringe.Grid((32, 32), ARCSEC), {}, True, observation=seen),
        "r.fits",
    )
    assert (fits.getval("r.fits", "RADESYS"), fits.getval("r.fits", "EQUINOX")) == (frame, epoch)


def named_pairs(data):
    return np.array(data.observation.station_names)[data.stations].tolist()


def test_a_station_has_one_number_across_files_and_subarrays(cli, data):
    names = tuple(f"S{number}" for number in range(27))
    first = replace(data, observation=replace(data.observation, station_names=names))
    others = ("NEW", *names[:0:-1])
    second = replace(data, observation=replace(data.observation, station_names=others))
    for thing, name in ((first, "a.uvfits"), (second, "b.uvfits"), (second, "b.ms")):
        unfringe.write(thing, name)
    both = unfringe.read("a.uvfits", "b.ms")
    assert named_pairs(both) == named_pairs(first) + named_pairs(second)
    assert both.observation.station_names == (*names, "NEW")
    np.testing.assert_allclose(both.time, np.tile(data.time, 2), rtol=0, atol=1e-8)
    with fits.open("a.uvfits", mode="update") as opened, fits.open("b.uvfits") as other:
        opened[0].data.field("BASELINE")[351:] += 0.01
        opened.append(other["AIPS AN"].copy())
        opened[-1].ver = 2
    wanted = named_pairs(first)[: 3 * 351] + named_pairs(second)[3 * 351 :]
    assert named_pairs(unfringe.read("a.uvfits")) == wanted


def test_dates_counted_from_the_day_and_in_atomic_time(cli, data):
    unfringe.write(data, "a.uvfits")
    fits.setval("a.uvfits", "TIMSYS", value="IAT", extname="AIPS AN")
    fits.setval("a.uvfits", "IATUTC", value=37.0, extname="AIPS AN")
    content = Path("a.uvfits").read_bytes()
    Path("a.uvfits").write_bytes(content.replace(b"2460000.5", b"      0.0"))
    assert b"2460000.5" in content
    np.testing.assert_allclose(unfringe.read("a.uvfits").time, data.time - 37 / 86400, 0, 1e-8)


def test_a_file_without_the_target_is_mentioned(cli, data):
    for name in "AB":
        unfringe.write(
            replace(data, observation=replace(data.observation, target=name)), f"{name}.uvfits"
        )
    assert "B.uvfits has no target 'A'" in cli("info", "A.uvfits", "B.uvfits", "--target", "A")


@pytest.mark.parametrize("name", ["a.uvfits", "a.ms"])
def test_a_chunk_reads_its_own_file_from_any_folder(cli, data, monkeypatch, tmp_path, name):
    unfringe.write(data, name)
    (chunk,) = pickle.loads(pickle.dumps(unfringe.read(name, stream=True).chunks))
    Path("worker").mkdir()
    monkeypatch.chdir("worker")
    other = replace(data, u=2 * data.u, values=2 * data.values)
    unfringe.write(other, name)
    np.testing.assert_allclose(chunk().values, data.values, atol=1e-4)
    unfringe.write(other, tmp_path / name, overwrite=True)  # as on a machine with its own disk
    with pytest.raises(unfringe.UnfringeError, match="not the file"):
        chunk()


def test_sources_with_no_table_are_not_merged_and_a_strange_unit_is_mentioned(cli, data):
    unfringe.write(data, "a.uvfits")
    fits.setval("a.uvfits", "BUNIT", value="K")
    assert "in 'K'" in unfringe.read("a.uvfits").observation.notes[0]
    with fits.open("a.uvfits", mode="update") as opened:
        opened[0].data.field("INTTIM")[:100] = 2
    content = Path("a.uvfits").read_bytes()
    Path("a.uvfits").write_bytes(content.replace(b"'INTTIM  '", b"'SOURCE  '"))
    assert "several sources" in cli.fails("info", "a.uvfits")
