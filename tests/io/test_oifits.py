import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from reference import MAS, blobs

import unfringe


def table(name, keywords, **columns):
    made = fits.BinTableHDU(
        np.rec.fromarrays(
            [np.asarray(values) for values in columns.values()],
            dtype=[
                (key, np.asarray(values).dtype, np.shape(values)[1:])
                for key, values in columns.items()
            ],
        ),
        name=name,
    )
    made.header.update(keywords)
    return made


def units(**visibility_keywords):
    """A file by hand: two targets, and two instruments, one with its only channel as a scalar."""
    two = {"TARGET_ID": [1, 2], "MJD": [57000.5, 57010.5]}
    wide, single = {"INSNAME": "WIDE"}, {"INSNAME": "SINGLE"}
    pair = {"UCOORD": [10.0, 20.0], "VCOORD": [30.0, 40.0], "STA_INDEX": [[1, 2], [1, 3]]}
    ones = np.ones((2, 3))
    return fits.HDUList(
        [
            fits.PrimaryHDU(),
            table(
                "OI_TARGET",
                {},
                TARGET_ID=[1, 2],
                TARGET=[b"Alpha Ori", b"Cal"],
                RAEP0=[88.8, 10.0],
                DECEP0=[7.4, 5.0],
            ),
            table("OI_WAVELENGTH", wide, EFF_WAVE=[1e-6, 2e-6, 4e-6]),
            table("OI_WAVELENGTH", single, EFF_WAVE=[5e-6]),
            table(
                "OI_VIS2",
                wide,
                **two,
                **pair,
                VIS2DATA=[[0.5, -0.01, 0.3]] * 2,
                VIS2ERR=[[0.01, 0.02, 0]] * 2,
                FLAG=ones == 0,
            ),
            table(
                "OI_VIS2",
                single,
                **two,
                **pair,
                VIS2DATA=[0.7, 0.8],
                VIS2ERR=[0.1, 0.1],
                FLAG=[False, True],
            ),
            table(
                "OI_T3",
                wide,
                **two,
                U1COORD=[10.0, 1],
                V1COORD=[30.0, 1],
                U2COORD=[5.0, 1],
                V2COORD=[-8.0, 1],
                STA_INDEX=[[1, 2, 3]] * 2,
                T3PHI=90 * ones,
                T3PHIERR=2 * ones,
                T3AMP=np.nan * ones,
                T3AMPERR=np.nan * ones,
                FLAG=[[False, True, False]] * 2,
            ),
            table(
                "OI_VIS",
                wide | visibility_keywords,
                **two,
                **pair,
                VISAMP=ones / 2,
                VISAMPERR=ones / 10,
                VISPHI=30 * ones,
                VISPHIERR=ones,
                FLAG=ones == 0,
            ),
        ]
    )


@pytest.fixture
def path(tmp_path):
    units().writeto(tmp_path / "hand.oifits")
    return tmp_path / "hand.oifits"


def test_values_units_and_the_third_baseline(path):
    data = unfringe.read(path, target="alpha_ori")
    squares, phases = data.observables["vis2"], data.observables["t3phi"]
    assert squares.value.tolist() == [0.5, -0.01, 0.7]
    np.testing.assert_allclose(squares.u[:, 0], [1e7, 5e6, 2e6])
    np.testing.assert_allclose(
        [phases.u[0], phases.v[0]], [[1e7, 5e6, -1.5e7], [3e7, -8e6, -2.2e7]]
    )
    np.testing.assert_allclose([phases.value, phases.sigma], np.radians([[90, 90], [2, 2]]))
    assert "t3amp" not in data.observables
    assert data.observation.dropped == {"flagged": 1, "not finite or without error": 1}


@pytest.mark.parametrize("truly", [True, False])
def test_other_units_are_believed_only_if_the_values_agree(tmp_path, truly):
    made = units()
    made[2].columns["EFF_WAVE"].unit = "Microns"
    made["OI_T3"].columns["T3PHI"].unit = "rad"
    if truly:
        made[2].data["EFF_WAVE"] *= 1e6
        for name in ("T3PHI", "T3PHIERR"):
            made["OI_T3"].data[name] *= np.pi / 180
    made.writeto(tmp_path / "a.oifits")
    phases = unfringe.read(tmp_path / "a.oifits", target="1").observables["t3phi"]
    np.testing.assert_allclose(phases.u[:, 0], [1e7, 2.5e6])
    np.testing.assert_allclose([phases.value, phases.sigma], np.radians([[90, 90], [2, 2]]))


def test_selection_and_floors(path):
    def counts(**selection):
        return unfringe.describe(unfringe.read(path, **{"target": "1", **selection}))["counts"]

    assert counts(instrument="single") == {"vis2": 1}
    assert counts(wavelengths="1.5um:4.5um", observables="vis2,t3") == {"vis2": 1, "t3phi": 1}
    assert counts(dates="2014-12-09") == counts(dates="56999:57001") == counts()
    floored = unfringe.read(path, target="1", amplitude_floor=0.1, phase_floor=5).observables
    np.testing.assert_allclose(
        [*floored["vis2"].sigma, floored["t3phi"].sigma[0]], [0.05, 0.02, 0.1, np.radians(5)]
    )


def test_selection_by_channel_baseline_and_error(tmp_path):
    made = units()
    made.append(table("OI_ARRAY", {}, STA_INDEX=[1, 2, 3], STA_NAME=[b"A0", b"G1", b"K0"]))
    made.writeto(tmp_path / "a.fits")

    def counts(**selection):
        data = unfringe.read(tmp_path / "a.fits", target="1", observables="vis2,t3", **selection)
        return [len(data.observables.get(kind, ())) for kind in ("vis2", "t3phi")]

    assert counts() == [3, 2] and counts(channels="1:2") == [1, 1]
    assert counts(wavelengths="0,9um:1,1um, 4.5um:6um") == [2, 1]
    assert counts(antennas="g1-a0") == counts(antennas="!K0") == counts(antennas="!2&3") == [3, 0]
    assert counts(antennas="A*,G1-K0") == counts(antennas="A0,G1,K0&") == [3, 2]
    assert counts(uv_range="20m:") == [3, 0] and counts(uv_range=":20Mlambda") == [2, 1]
    assert counts(max_amplitude_error=0.05) == [2, 2] and counts(max_phase_error=1) == [3, 0]
    for text, cause in (
        ("!J3", "stations are A0, G1, K0"),
        ("!A0", "nothing is left"),
        ("A0-", "cannot read"),
    ):
        with pytest.raises(unfringe.UnfringeError, match=cause):
            counts(antennas=text)


def test_channels_are_averaged_by_weight_and_phases_round_the_circle(tmp_path):
    made = units()
    made["OI_T3"].data["T3PHI"][0], made["OI_T3"].data["FLAG"][0] = [170, -160, 0], False
    made.writeto(tmp_path / "a.fits")
    parts = unfringe.read(tmp_path / "a.fits", target="1", instrument="wide", average=2).observables
    squares, phases = parts["vis2"], parts["t3phi"]
    assert [*squares.value, *squares.sigma] == pytest.approx(
        [0.8 * 0.5 - 0.2 * 0.01, 0.01 * 0.8**0.5]
    )
    assert squares.u[0] * 1.5e-6 == pytest.approx([10]) and phases.wavelength == pytest.approx(
        [1.5e-6, 4e-6]
    )
    assert np.degrees(phases.value) % 360 == pytest.approx([185, 0])


@pytest.mark.parametrize(("ra", "one"), [(88.8001, True), (88.801, False), (0, False)])
def test_two_names_at_one_position_are_one_star(tmp_path, ra, one):
    made = units()
    made["OI_TARGET"].data["RAEP0"] = 88.8 * bool(ra), ra
    made["OI_TARGET"].data["DECEP0"] = 7.4 * bool(ra)
    made.writeto(tmp_path / "a.fits")
    apart = sum(len(unfringe.read(tmp_path / "a.fits", target=name)) for name in ("1", "Cal"))
    if one:
        assert len(unfringe.read(tmp_path / "a.fits")) == apart
    else:
        with pytest.raises(unfringe.UnfringeError, match="several targets"):
            unfringe.read(tmp_path / "a.fits")


@pytest.mark.parametrize(
    ("keywords", "kept", "referenced"),
    [
        ({"PHITYP": "absolute"}, True, True),
        ({"PHITYP": "differential"}, False, False),
        ({}, True, False),
    ],
)
def test_differential_phases_do_not_pass_for_absolute(tmp_path, keywords, kept, referenced):
    units(**keywords).writeto(tmp_path / "a.fits")
    data = unfringe.read(tmp_path / "a.fits", target="1")
    assert ("visphi" in data.observables, data.phase_referenced) == (kept, referenced)
    assert ("visdphi" in data.observables) == (not kept)


@pytest.mark.parametrize(
    ("waves", "fine"), [([1e-6, 2e-6, 4e-6], True), ([7e-6], True), ([1e-6, 2e-6, 3e-6], False)]
)
def test_a_repeated_insname_is_refused_unless_it_is_harmless(tmp_path, waves, fine):
    made = units()
    made.append(table("OI_WAVELENGTH", {"INSNAME": "WIDE"}, EFF_WAVE=waves))
    made.writeto(tmp_path / "a.fits")
    if fine:
        assert unfringe.read(tmp_path / "a.fits", target="1").wavelengths[2] == 4e-6
    else:
        with pytest.raises(unfringe.UnfringeError, match=r"2 different OI_WAVELENGTH.*'WIDE'"):
            unfringe.read(tmp_path / "a.fits", target="1")


def test_bandwidths_spectra_and_correlations_are_read_merged_and_written(tmp_path):
    made, wide = units(PHITYP="differential"), {"INSNAME": "WIDE"}
    made[2] = table("OI_WAVELENGTH", wide, EFF_WAVE=[1e-6, 2e-6, 4e-6], EFF_BAND=[1e-7, 1e-7, -1])
    index = fits.Column("CORRINDX_VIS2DATA", "J", array=[4, 1])
    made[4] = fits.BinTableHDU.from_columns(made[4].columns + index, made[4].header)
    made[4].header["CORRNAME"] = "C"
    made.append(table("OI_CORR", {"CORRNAME": "C"}, IINDX=[1, 4], JINDX=[2, 5], CORR=[0.9, 0.5]))
    for state, flux in (("C", [[3.0, 2, 1], [9, 9, 9]]), ("U", [[7.0, 7, 7]] * 2)):
        columns = {"TARGET_ID": [1, 2], "FLUXDATA": flux, "FLUXERR": np.ones((2, 3))}
        made.append(table("OI_FLUX", wide | {"CALSTAT": state}, **columns))
    made.writeto(tmp_path / "a.fits")
    unfringe.write(unfringe.read([tmp_path / "a.fits"] * 2, target="1"), tmp_path / "b.oifits")
    for name, copies in (("a.fits", 1), ("b.oifits", 2)):
        data = unfringe.read(tmp_path / name, target="1")
        squares = data.observables["vis2"]
        assert squares.band[squares.value == -0.01] == pytest.approx([0.05] * copies)
        assert data.spectrum.flux == pytest.approx([3, 2, 1])
        assert len(data.observables["visdphi"]) == 3 * copies
        value = dict(zip(squares.label, squares.value, strict=True))
        pairs = [(value[i], value[j], c) for i, j, c in data.correlations if i in value]
        assert pairs == [(0.5, -0.01, 0.5)] * copies


def test_reference_channels_equinox_and_polarisation_tables(tmp_path):
    opened = units()
    for index, column in (
        (1, fits.Column("EQUINOX", "E", array=[1950, 1950])),
        (7, fits.Column("VISREFMAP", "9L", array=np.ones((2, 9), bool))),
    ):
        columns, header = opened[index].columns + column, opened[index].header
        opened[index] = fits.BinTableHDU.from_columns(columns, header)
    opened.append(table("OI_INSPOL", {}, TARGET_ID=[1]))
    opened.writeto(tmp_path / "a.fits")
    data = unfringe.read(tmp_path / "a.fits", target="1")
    assert "visphi" not in data.observables and data.observation.frame == "FK4"
    assert any("OI_INSPOL" in note for note in data.observation.notes)


def test_a_sloppy_header_a_wrong_checksum_and_gzip_do_not_matter(path, tmp_path):
    sloppy = units()
    sloppy[4].header.update(INSNAME="wide ", CHECKSUM="wrong", XXX="placeholder")
    sloppy.writeto(tmp_path / "a.fits")
    content = (
        (tmp_path / "a.fits")
        .read_bytes()
        .replace(b"XXX     = 'placeholder'", b"bad key =  no quotes \xe9 ")
    )
    (tmp_path / "a.gz").write_bytes(gzip.compress(content + b"\0" * 100))
    assert len(unfringe.read(tmp_path / "a.gz", target="1")) == len(unfringe.read(path, target="1"))


def without(*indices):
    return lambda opened: [opened.pop(index) for index in reversed(indices)]


@pytest.mark.parametrize(
    ("damage", "options", "cause"),
    [
        (without(), [], "one of 'Alpha Ori' (1), 'Cal' (2)"),
        (without(), ["--target", "Vega"], "no target 'Vega'"),
        (without(1), ["--target", "1"], "no OI_TARGET"),
        (without(2, 3), ["--target", "1"], "no OI_WAVELENGTH"),
        (without(4, 5, 6, 7), [], "no OI_VIS, OI_VIS2 or OI_T3"),
        (
            lambda opened: opened[4].header.update(INSNAME="GONE"),
            ["--target", "1"],
            "INSNAME 'GONE'",
        ),
        (
            lambda opened: opened[4].header.update(INSNAME="SINGLE"),
            ["--target", "1"],
            "has 3 channels",
        ),
        (without(), ["--target", "1", "--wavelengths", "8um:9um"], "nothing is left"),
        (without(), ["--target", "1", "--observables", "t3phi"], "phases alone"),
        (without(), ["--spw", "0"], "--spw does not apply"),
    ],
)
def test_a_bad_file_or_selection_names_the_cause(cli, damage, options, cause):
    opened = units()
    damage(opened)
    opened.writeto("bad.oifits")
    message = cli.fails("image", "bad.oifits", *options)
    assert "bad.oifits" in message and cause in message


@pytest.mark.parametrize("version", [1, 2])
def test_simulation_copies_a_files_coverage(cli, path, version):
    unfringe.write(unfringe.Sky(blobs(), MAS / 2), "sky.fits")
    cli(
        "simulate",
        "sky.fits",
        "--coverage",
        path,
        "--target",
        1,
        "--oifits-version",
        version,
        "-o",
        "a.oifits",
    )
    original, copy = (
        unfringe.read(name, target="Alpha Ori").observables for name in (path, "a.oifits")
    )
    for kind, one in original.items():
        np.testing.assert_allclose(np.sort(copy[kind].u, axis=0), np.sort(one.u, axis=0), rtol=1e-6)
        np.testing.assert_allclose(np.sort(copy[kind].sigma), np.sort(one.sigma))
    assert fits.getheader("a.oifits", "OI_VIS2")["OI_REVN"] == version
    assert len(unfringe.read("a.oifits", "a.oifits")) == 2 * sum(map(len, copy.values()))
    Path("cut.oifits").write_bytes(Path("a.oifits").read_bytes()[:-3000])
    assert "truncated" in cli.fails("image", "cut.oifits")


def test_every_public_file_opens_and_survives_a_round_trip(public, tmp_path):
    paths = sorted(path for path in (public / "oifits").iterdir() if path.is_file())
    for path in paths:
        data = unfringe.read(path, target="alp_ori" if "bigtest" in path.name else None)
        unfringe.write(data, tmp_path / "again.oifits", overwrite=True)
        again = unfringe.read(tmp_path / "again.oifits", phase_referenced=True).observables
        for kind, one in data.observables.items():
            np.testing.assert_allclose(
                np.sort(again[kind].value), np.sort(one.value), err_msg=path.name
            )
    with pytest.raises(unfringe.UnfringeError, match="--target"):
        unfringe.read(paths[:2])
    assert len(unfringe.read(paths, target="pi gru")) == len(
        unfringe.read(public / "oifits/pigru.oifits")
    )
