"""What CASA, DP3 and WSClean need of our files. benchmarks/handover.py runs the first two."""

import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images, tables
from reference import ARCSEC, MAS, blobs, direct_sum, needs
from test_predict import POINT, cells, edit, header
from test_radio_outputs import RESULT
from whole_skies import blob, fill_hands, track

import unfringe
from unfringe.io.ms.copying import copy_calibrated
from unfringe.model.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore")
GRID = ("--size", 16, "--pixel", "4arcsec", "--threads", 1, "--no-report", "--self-cal", "phase")
STOKES, CHANNELS = (1.0, 0.2, 0.1, 0.05), [1.4e9, 1.401e9, 1.402e9]


def few(frequencies, steps=1, antennas=27):
    where = track(frequencies, steps)
    return replace(where.take(where.stations.max(axis=1) < antennas), sigma=1.0)


def with_gains(rng, linear):
    """Four hands of a point, with errors of phase, one outlier, two scans and a second field."""
    where = few(CHANNELS, 4, 12)
    feeds = "linear" if linear else "circular"
    unfringe.write(unfringe.simulate(np.ones((4, 2, 2)), where, stokes="IQUV", feeds=feeds), "a.ms")
    fill_hands("a.ms", where, np.outer(STOKES, blob(where, 0, 0)), linear, 0.003, rng)
    gains = np.exp(0.3j * rng.standard_normal(12))[where.stations[::3]]
    with edit("a.ms/FIELD") as table:
        table.copyrows(table, nrow=1)
        table.putcol("NAME", ["A", "B"])
    with edit("a.ms") as table:
        clean, rows = table.getcol("DATA"), np.arange(table.nrows(), dtype="i4")
        spoiled = clean * (gains[:, 0] * gains[:, 1].conj())[:, None, None]
        spoiled[7, 1] += 0.5
        table.putcol("DATA", spoiled)
        table.putcol("SCAN_NUMBER", rows // 132 + 1)
        table.putcol("FIELD_ID", rows // 198)
    return clean[:198]


def moved(clean, image):
    """To where the image has the point, as self-calibration cannot know its place."""
    (point,) = unfringe.read_result(image).components
    turn = blob(few(CHANNELS, 4, 12), point.east_mas * MAS, point.north_mas * MAS)
    return clean * turn.conj().reshape(-1, 3, 1)[:198]


@pytest.mark.parametrize("linear", [False, True], ids=["circular", "linear"])
def test_calibrated_data_are_a_faithful_copy(cli, rng, linear):
    clean, source = with_gains(rng, linear), "a.ms"
    before = cells(source)
    if linear:  # a selection has no cells of its own
        with tables.table("a.ms", ack=False) as table:
            table.query("ANTENNA1 >= 0", name=(source := "part.ms")).close()
    cli("image", source, "--target", "A", "--channels", "0:1", *GRID, "--calibrated", "b.ms")
    after = cells("b.ms")
    changed = {name for name in before if after[name] != before[name]}
    assert {"DATA", "FLAG"} <= changed <= {"DATA", "FLAG", "WEIGHT", "SIGMA", "WEIGHT_SPECTRUM"}
    assert (
        all(after[name][198:] == before[name][198:] for name in before) and cells("a.ms") == before
    )
    flags = np.array(after["FLAG"][:198])
    assert flags[7, 1].all() and flags.sum() <= 8
    assert (
        np.abs(np.array(after["DATA"][:198]) - moved(clean, f"{source[:-3]}.image.fits"))[
            ~flags
        ].max()
        < 0.03
    )
    parts = [path.parent.name for path in Path("a.ms").glob("*/table.dat")]
    assert len(parts) > 10 and all(
        str(cells(f"b.ms/{n}")) == str(cells(f"a.ms/{n}")) for n in parts
    )


@pytest.mark.parametrize("source", ["a.ms", "joined.ms"])
def test_the_copy_has_the_corrected_data_and_their_weights_in_every_column(cli, source):
    unfringe.write(replace(few(CHANNELS, 1, 3), values=np.full(9, 1 + 1j)), "a.ms")
    with edit("a.ms") as table:
        table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, 2, valuetype="complex"))
        table.putcol("CORRECTED_DATA", 3 * table.getcol("DATA"))
        table.putcol("SIGMA", 9 * table.getcol("SIGMA"))
        table.copy("other.ms", deep=True).close()
    with tables.table(["a.ms", "other.ms"], ack=False) as table:
        table.rename("joined.ms")
    gains = np.array([-0.5j, 1])[:, None, None]
    found = SimpleNamespace(
        gains=lambda _: gains, scales=lambda _: 1, outliers=lambda d: d.u > np.inf
    )
    copy_calibrated(source, Selection(), Path("b.ms"), lambda _: found)
    right = {"DATA": -6 - 6j, "CORRECTED_DATA": -6 - 6j, "WEIGHT": 1 / 8, "SIGMA": 8**0.5}
    after = cells("b.ms")
    assert len(after["DATA"]) == (3 if source == "a.ms" else 6)
    for name, value in (right | {"WEIGHT_SPECTRUM": 1 / 8}).items():
        np.testing.assert_allclose(after[name], value, 1e-6)
    assert "an input" in cli.fails("image", "joined.ms", "--calibrated", "a.ms", "--overwrite")


def test_calibrated_data_from_uvfits_keep_all_four_hands(cli, rng):
    clean = with_gains(rng, False)
    unfringe.write(unfringe.read("a.ms", target="A", stokes="IQUV"), "a.uvfits")
    cli("image", "a.uvfits", *GRID, "--calibrated", "b.ms")
    with edit("b.ms") as table:
        assert (
            np.abs(table.getcol("DATA") - moved(clean, "a.image.fits"))[~table.getcol("FLAG")].max()
            < 0.03
        )
        assert table.getcol("FLAG").sum() <= 8


@pytest.mark.parametrize("linear", [False, True], ids=["circular", "linear"])
def test_some_stokes_parameters_are_written_with_no_hand_flagged(cli, rng, linear):
    with_gains(rng, linear)
    unfringe.write(unfringe.read("a.ms", target="B", stokes="IQU"), "b.ms")
    with edit("b.ms") as table:
        assert not table.getcol("FLAG").any()
    data = unfringe.read("b.ms", stokes="IQUV")
    assert np.mean(data.polarised.T / data.values, axis=1) == pytest.approx([0.2, 0.1, 0], abs=2e-3)


def test_a_new_set_has_the_measures_and_the_telescope_that_casa_needs(cli):
    data = few(1.4e9)
    unfringe.write(replace(data, observation=replace(data.observation, rest_frequency=1e9)), "a.ms")
    for part in ("", *(path.parent.name for path in Path("a.ms").glob("*/table.dat"))):
        standard = tables.complete_ms_desc(part or "MAIN")
        with edit(f"a.ms/{part}") as table:
            for name in table.colnames():
                wanted = {"MEASINFO", "QuantumUnits"} & set(standard[name]["keywords"])
                assert wanted <= set(table.getcolkeywords(name)), (part, name)
    unfringe.write(data, "a.uvfits")
    assert (
        cells("a.ms/OBSERVATION")["TELESCOPE_NAME"]
        == [fits.getval("a.uvfits", "TELESCOP")]
        == ["EVLA"]
    )
    assert unfringe.read("a.ms", "a.uvfits").observation.instrument == "simulated"


def test_the_integrations_of_a_simulated_set_leave_no_gaps(cli):
    unfringe.write(few(1.4e9, 3, 3), "a.ms")
    found = cells("a.ms")
    assert np.diff(np.unique(found["TIME"])) == pytest.approx(found["INTERVAL"][:2])


def test_simulated_pointings_are_observed_in_turn(cli):
    where = few(1.4e9, 2, 3)
    unfringe.write(unfringe.simulate(blobs(), where, telescope="vla", pointings=3), "a.ms")
    found = cells("a.ms")
    assert (
        len(set(zip(found["TIME"], found["FIELD_ID"], strict=True))) == len(set(found["TIME"])) == 6
    )


@pytest.mark.parametrize("stokes", ["IQ", "IU", "IV", "IQU", "IQV", "IUV", "IQUV"])
def test_every_stokes_axis_is_labelled_rightly(cli, stokes):
    codes = np.array(["IQUV".index(name) + 1.0 for name in stokes])
    image = codes[:, None, None] * np.ones((32, 32))
    result = replace(RESULT, image=image, maps={"restored": image, "psf": blobs()}, stokes=stokes)
    unfringe.write(result, "a.fits")
    unfringe.write(result, "b.fits", restored=True)
    for name, unit in (("a.fits", 0), ("a.fits", "RESTORED"), ("b.fits", 0)):
        planes, cards = fits.getdata(name, unit, header=True)
        labels = WCS(cards).sub(["stokes"]).wcs_pix2world(np.arange(len(planes)), 0)[0]
        values = planes.reshape(len(planes), -1)[:, 0]
        assert (
            values[np.isfinite(values)].tolist() == labels[np.isfinite(values)].tolist() == [*codes]
        )
    assert fits.getval("b.fits", "CDELT4") == 1
    again = unfringe.read_result("a.fits")
    assert np.array_equal(again.image, image) and np.array_equal(again.maps["restored"], image)


@pytest.mark.parametrize("holder", ["a.ms", "a.ms/SOURCE"])
def test_predict_removes_its_fields_virtual_model_and_gives_the_others_one_jansky(cli, rng, holder):
    with_gains(rng, True)
    with edit("a.ms") as table, tables.default_ms_subtable("SOURCE", "a.ms/SOURCE") as sources:
        table.putkeyword("SOURCE", sources)
    with edit(holder) as table:
        for field in (0, 1):
            table.putkeywords(
                {f"definedmodel_field_{field}": f"model_{field}", f"model_{field}": 0}
            )
    unfringe.write(
        replace(POINT, image=3 * POINT.image, centre=few(1).observation.centre), "m.fits"
    )
    assert "virtual" in cli("predict", "m.fits", "a.ms", "--target", "A")
    with edit(holder) as table:
        assert {key for key in table.keywordnames() if "model" in key} == {
            "definedmodel_field_1",
            "model_1",
        }
    model = np.array(cells("a.ms")["MODEL_DATA"])
    assert np.allclose(model[:198], [3, 0, 0, 3]) and np.all(model[198:] == [1, 0, 0, 1])


@pytest.mark.parametrize("ending", ["", ".fits"])
@pytest.mark.parametrize("middle", [17, 16.5])
def test_taylor_terms_give_the_spectrum(cli, ending, middle):
    data, terms = (
        few([1e9, 1.5e9, 2e9], antennas=4),
        [blobs(), -0.7 * blobs().T, 0.3 * blobs()[::-1]],
    )
    cards = header(
        CTYPE3="FREQ", CRVAL3=1.4e9, CRPIX3=1, CDELT3=1e9, CRPIX1=middle, BUNIT="Jy/pixel"
    )
    for order, term in enumerate(terms):
        fits.writeto(f"x.model.tt{order}.fits", term[None], cards)
        images.image(f"x.model.tt{order}.fits").saveas(f"x.model.tt{order}")
    found, pixel = (
        unfringe.predict(f"x.model.tt0{ending}", replace(data, w=None)).values,
        60 * ARCSEC,
    )
    wanted = sum(
        (data.frequency / 1.4e9 - 1) ** order * direct_sum(term, pixel, data.u, data.v)
        for order, term in enumerate(terms)
    )
    np.testing.assert_allclose(
        found, wanted * np.exp(2j * np.pi * data.u * pixel * (17 - middle)), atol=1e-4
    )
    with pytest.raises(unfringe.UnfringeError, match="tt0"):
        unfringe.predict(f"x.model.tt1{ending}", data)


def test_a_source_list_through_a_beam_is_apparent_throughout_and_says_so(cli):
    outside = replace(RESULT.components[0], east_mas=3e5, more={"outside": 1})
    maps = RESULT.maps | {"primary_beam": np.full((32, 32), 0.5)}
    unfringe.write(replace(RESULT, maps=maps, components=(*RESULT.components, outside)), "sky.txt")
    _, comment, *rows = Path("sky.txt").read_text().splitlines()
    flux = [float(row.split(",")[4]) for row in rows]
    assert comment.startswith("#") and "apparent" in comment and flux[:3] == [1, 1.5, 2]
    assert sum(flux[3:]) == pytest.approx(blobs().sum() / 2, rel=2e-3)


@needs("wsclean")
def test_wsclean_takes_the_list_with_its_comment(cli):
    maps = {"extended": 0 * blobs(), "primary_beam": np.full((32, 32), 0.5)}
    result = replace(RESULT, maps=maps, components=RESULT.components[:1])
    unfringe.write(result, "sky.txt")
    unfringe.write(replace(result, maps={"restored": 0 * blobs()}), "blank.fits", restored=True)
    line = "env OPENBLAS_NUM_THREADS=1 wsclean -j 1 -restore-list blank.fits sky.txt out.fits"
    subprocess.run(line.split(), check=True, capture_output=True)
    assert 0.8 < fits.getdata("out.fits").max() <= 1.001
