"""Tables with units, other columns and other signs; each is 1 Jy at 3″ east and 2″ north."""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from reference import ARCSEC, LIGHT
from scipy.io import savemat

import unfringe
from unfringe.io import files

RANDOM = np.random.default_rng(3)
U, V = RANDOM.normal(0, 9e4, (2, 200))
SIGMA = np.full(200, 0.05)
VALUES = np.exp(-2j * np.pi * (3 * U + 2 * V) * ARCSEC) + RANDOM.normal(0, 0.05, (200, 2)) @ [1, 1j]
RE, IM, AMPLITUDE, PHASE = VALUES.real, VALUES.imag, np.abs(VALUES), np.angle(VALUES)
MILLI = (U, V, 1e3 * RE, 1e3 * IM)


def text(head, *columns, separator=","):
    rows = zip(*np.broadcast_arrays(*columns), strict=True)
    return head + "".join(f"\n{separator.join(map(str, row))}" for row in rows) + "\n"


def assert_right(path, **options):
    data = unfringe.read(path, **options)
    np.testing.assert_allclose([data.u, data.v], [U, V], rtol=1e-6)
    np.testing.assert_allclose(data.values, VALUES, atol=1e-5)
    np.testing.assert_allclose(data.sigma, SIGMA, rtol=1e-5)
    assert "2πi(ul + vm)" in data.observation.notes[0]
    return data


PLAIN = text("u,v,re,im,sigma", U, V, RE, IM, SIGMA)
SUMS = ",".join(str(column.sum()) for column in (U, V, RE, IM, SIGMA))
UVPLOT = "# Extracted from a.ms.\n# wavelength[m] = 0.001"
TABLES = {
    "a row of units": text("u,v,re,im,sigma\n,,mJy,mJy,mJy", *MILLI, 50),
    "a row of units that are names": text(
        "u v re im sigma\nlambda lambda [mJy] [mJy] [µJy]\n- - - - -", *MILLI, 5e4, separator=" "
    ),
    "in a comment": text("# u,v,re,im,sigma\n# units: kλ,kλ,,,", U / 1e3, V / 1e3, RE, IM, 0.05),
    "IPAC": text(
        "|u|v|re|im|sigma|\n|double|double|double|double|double|\n| | |mJy|mJy|mJy|",
        *MILLI, 50, separator=" ",
    ),
    **{
        unit: text(f"u,v,re (mJy),im (mJy),weight{unit}", *MILLI, 4e-4)
        for unit in (" (mJy^-2)", " [1/mJy²]", "")
    },
    "a weight in Jy": text("u,v,re (mJy),im (mJy),weight (Jy**-2)", *MILLI, 400),
    "a sigma with no unit": text("u,v,re_mJy,im_mJy,sigma", *MILLI, 50),
    "two sigmas": text("u,v,re,im,sigma_re,sigma_im", U, V, RE, IM, 0.01, 0.07),
    "two errors": text("u,v,Re,Re err (mJy),Im,e_Im (mJy),u_err (m)", U, V, RE, 50, IM, 50, 1),
    "wrapped cells": text('u,v,"re\n(mJy)","im\r\n(mJy)",sigma (Jy)', *MILLI, 0.05),
    "a variance": text("u,v,re,im,variance", U, V, RE, IM, 0.0025),
    "no header": text("", U, V, RE, IM, 0.05),
    "no header, and weights": text("# amplitude and phase calibrated", U, V, RE, IM, 400),
    "a total": text("id,u,v,re,im,sigma", 1, U, V, RE, IM, SIGMA) + f"Sum:,{SUMS}\nmean,1,1,1,1,1",
    "a total in place of u": PLAIN + "TOTAL,,25,0,10",
    "a total with no label": PLAIN + SUMS,
    "degrees": text("u,v,amplitude,phase (deg),sigma", U, V, AMPLITUDE, np.degrees(PHASE), 0.05),
    "degrees, unsaid": text("u,v,amp,phase,amp_err", U, V, AMPLITUDE, np.degrees(PHASE), 0.05),
    "radians, unsaid": text(
        "u,v,amp,phase,amp_err,phase_err", U, V, AMPLITUDE, PHASE, 0.05, 0.05 / AMPLITUDE
    ),
    "idle columns": text(
        "u,v,re,im,sigma,phase (turns),time", U, V, RE, IM, 0.05, "x", "1 May 2017 noon"
    ),
    "uvplot": text(
        f"{UVPLOT}\n# Columns:\tu[m]\tv[m]\tRe(V)[Jy]\tIm(V)[Jy]\tweight",
        U / 1e3, V / 1e3, RE, -IM, 400, separator="\t",
    ),
    "uvplot with no names": text(UVPLOT, U / 1e3, V / 1e3, RE, -IM, 400, separator=" "),
    "uvplot's own names": text("# Columns\tu v Re Im weights", U, V, RE, -IM, 400, separator="\t"),
    "uvplot's JSON": text(
        "# " + json.dumps({"columns": ["u", "v", "Re", "Im", "weights", "freqs", "spws"]}),
        U, V, RE, -IM, 400, 2e11, 0, separator="\t",
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", TABLES)
def test_a_text_table(tmp_path, kind):
    (tmp_path / "t.txt").write_text(TABLES[kind], "utf-8")
    assert_right(tmp_path / "t.txt")


def test_units_in_an_ecsv_header(tmp_path):
    names, units = (
        ["u", "v", "re", "im", "weight", "freq"],
        ["km", "km", "mJy", "mJy", "mJy-2", "GHz"],
    )
    columns = [U / 1e6, V / 1e6, *MILLI[2:], 4e-4 + 0 * U, LIGHT / 1e6 + 0 * U]
    Table(columns, names=names, units=units).write(tmp_path / "t.ecsv")
    assert_right(tmp_path / "t.ecsv")


def test_small_weights_with_no_header_are_told_by_the_scatter_that_falls_with_them(tmp_path):
    sigma = RANDOM.uniform(2, 20, 200)
    real, imaginary = RANDOM.normal(0, sigma, (2, 200))
    for fifth in (sigma, sigma**-2):
        (tmp_path / "t.txt").write_text(text("", U, V, 100 + real, imaginary, fifth))
        np.testing.assert_allclose(unfringe.read(tmp_path / "t.txt").sigma, sigma)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("u v re im sigma\nmJy mJy mJy", *MILLI, 50, separator=" "), "3 units for 5 columns"),
        (text("u,v,re,im,sigma\n,,mJy,mJy,K", *MILLI, 50), "unit of 'sigma (K)'"),
        (text("u,v,amplitude,phase", U, V, 1, PHASE / 5), "degrees or radians"),
        ("u,v,re,im\nabout 1,x,y,4\n1,2,3,4\n5,6,7,8\n", "line 2: 'y' is not a number"),
        (text("u,v,amplitude", U, V, 1), "no column for phase"),
        (text("u (m),v (m),re,im,freq", U, V, RE, IM, 230), "frequency (GHz)"),
    ],
)
def test_what_is_ambiguous_is_refused(cli, content, cause):
    Path("t.csv").write_text(content)
    assert cause in cli.fails("info", "t.csv")


def test_conjugate_settles_the_sign(cli):
    Path("ms.csv").write_text(text("u,v,re,im,sigma", U, V, RE, -IM, SIGMA))
    assert "exp(−" in cli("info", "ms.csv") and "exp(+" in cli("info", "ms.csv", "--conjugate")
    assert_right("ms.csv", conjugate=True)
    Path("uvplot.txt").write_text(TABLES["uvplot"])
    assert_right("uvplot.txt", conjugate=True)
    assert "exp(−" in cli("info", "uvplot.txt", "--no-conjugate")


HOURS, FIRST, SECOND = np.arange(200) / 100, np.tile(["AA", "PV"], 100), "LM"
POLAR = (AMPLITUDE, -np.degrees(PHASE))
EHTIM = "# SRC: M87 \n# RA: 12 h 30 m 49.4234 s\n# DEC: -12 deg 23 m 28.0437 s\n# MJD: 57848 \n"
EHTIM += "# RF: 227.0707 GHz \n# Site  X(m)  Y(m)\n# AA  2225060.8  -5440059.6\n# ------\n"
EHTIM += "# time (hr) tint    T1     T2    Tau1   Tau2   U (lambda)       V (lambda)    "
ROW = (HOURS, 10.0, FIRST, SECOND, 0.0, 0.0, U, V)


@pytest.mark.parametrize(
    "content",
    [
        text(
            "#SRC:M87,DATE(MJD):57848,FREQ:227.0707GHz\n"
            "#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)",
            HOURS, FIRST, SECOND, U, V, *POLAR, 0.05,
        ),
        text(
            EHTIM + "Iamp (Jy)  Iphase(d)  Uamp (Jy)  Uphase(d)  Isigma (Jy)  Usigma (Jy)",
            *ROW, *POLAR, 9, 9, 0.05, 9, separator="  ",
        ),
        text(
            EHTIM + "RRamp (Jy) RRphase(d) LLamp (Jy) LLphase(d) RRsigma (Jy) LLsigma (Jy)",
            *ROW, 1.5 * AMPLITUDE, POLAR[1], AMPLITUDE / 2, POLAR[1], 0.06, 0.08, separator=" ",
        ),
    ],
    ids=["release", "stokes", "circular"],
)  # fmt: skip
def test_the_tables_of_the_eht(tmp_path, content):
    (tmp_path / "t.txt").write_text(content)
    data = assert_right(tmp_path / "t.txt")
    seen = data.observation
    np.testing.assert_allclose(data.time, 57848 + HOURS / 24, rtol=0, atol=1e-9)
    assert (seen.target, data.frequency[0]) == ("M87", pytest.approx(227.0707e9))
    assert np.array(seen.station_names)[data.stations[:2]].tolist() == [["AA", "LM"], ["PV", "LM"]]
    if "RA:" in content:
        assert np.degrees(seen.centre) == pytest.approx([187.7059308, -12.3911233])


def test_a_row_of_the_ehts_text_has_the_sign_of_its_uvfits(tmp_path, public):
    from astropy.io import fits

    path = public / "radio/SR1_M87_2017_095_lo_hops_netcal_StokesI.uvfits"
    wanted, stored = unfringe.read(path).take([0]), fits.getdata(path).data[0].ravel()
    value = complex(*stored[:2])  # the releases list what UVFITS stores
    row = (wanted.u, wanted.v, abs(value), np.angle(value, deg=True))
    (tmp_path / "t.csv").write_text(text("U(LAMBDA),V(LAMBDA),IAMP(JY),IPHASE(D)", *row))
    assert unfringe.read(tmp_path / "t.csv").values == pytest.approx(wanted.values, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("mjd", 57848.5),
        ("JD", 2457849.0),
        ("TIME", 57848.5 * 86400),
        ("time (s)", 57848.5 * 86400),
        ("time", "2017-04-05T12:00:00Z"),
    ],
)
def test_times_and_stations(tmp_path, name, times):
    second = np.arange(200) % 5
    content = text(f"u,v,re,im,{name},ant1,ant2", U, V, RE, IM, times, 4, second)
    (tmp_path / "t.csv").write_text(content)
    data = unfringe.read(tmp_path / "t.csv")
    assert np.all(data.time == 57848.5) and data.stations[3].tolist() == [4, 3]
    assert data.observation.dropped == {"autocorrelations": 40}
    unfringe.write(data, tmp_path / "again.tsv")
    again = unfringe.read(tmp_path / "again.tsv")
    assert np.array_equal(again.time, data.time) and np.array_equal(again.stations, data.stations)


OTHER, WEIGHT = VALUES.conj(), SIGMA**-2
USARA = {"u": U, "v": V, "w": 0 * U, "y": OTHER, "nW": 1 / SIGMA, "frequency": 1e9, "nWimag": []}
ARRAYS = {
    "dsharp.npz": {"u": U, "v": V, "Vis": OTHER, "Wgt": WEIGHT},
    "uvplot.npz": {"u": U, "v": V, "V": OTHER, "weights": WEIGHT, "header": {"pickled": 1}},
    "mpol.npz": {"uu": U, "vv": V, "data": VALUES, "weight": WEIGHT},
    "mpol-cube.npz": {
        name: array.reshape(2, 100)
        for name, array in {"uu": U / 1e3, "vv": V / 1e3, "data": VALUES, "weight": WEIGHT}.items()
    },
    "mpol-early.npz": {
        "uu": U / 1e3,
        "vv": V / 1e3,
        "data_re": RE,
        "data_im": -IM,
        "weight": WEIGHT,
    },
    "plain.npz": {"u": U, "v": V, "vis": VALUES, "sigma": 0.05},
    "usara.mat": USARA,
}


@pytest.mark.parametrize("name", ARRAYS)
def test_npz_and_mat_files(tmp_path, name):
    if name.endswith("mat"):
        savemat(tmp_path / name, ARRAYS[name], do_compression=True, oned_as="column")
    else:
        np.savez(tmp_path / name, **ARRAYS[name])
    assert_right(tmp_path / name)


def test_a_mat_file_of_version_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name in ("u", "v", "nW"):
            file[name] = USARA[name][None]
        file["y"] = OTHER.view([("real", "f8"), ("imag", "f8")])[None]
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_right(tmp_path / "a.mat")


def test_channels_that_share_baselines_have_them_in_metres(tmp_path):
    frequencies = np.array([1.0, 2.0]) * LIGHT
    np.savez(tmp_path / "a.npz", u=U, v=V, Vis=[OTHER, OTHER], Wgt=WEIGHT, freq=frequencies)
    np.testing.assert_allclose(unfringe.read(tmp_path / "a.npz").u, [*U, *2 * U])


def test_a_gzip_stream_past_the_limit_is_refused_from_its_start(cli, monkeypatch):
    member = gzip.compress(PLAIN.encode() * 100, 1)
    # The stream is damaged after its start, so reading on would give another message.
    Path("big.gz").write_bytes(member * 12 + member[:-8] * 20)
    monkeypatch.setattr(files, "_ENOUGH_PACKED", 2**20)
    monkeypatch.setattr(files, "LARGEST_UNPACKED", 40 * 2**20)
    assert "gunzip" in cli.fails("info", "big.gz")
