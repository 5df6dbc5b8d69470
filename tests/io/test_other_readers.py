"""Measurement Sets without python-casacore, and those of version 4.

stored/xradio-1.3.tar.gz holds `a.ms`, and `a.ps.zarr`, which xradio 1.3.0 converted from it. It has
two fields, two windows, linear feeds with X to the east, a flag and a missing baseline. Its DATA
are of a point at 8″ east and 4″ north with I, Q, U, V = 1, 0.2, 0.1, 0.05.
CORRECTED_DATA are twice that.
"""

import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from reference import ARCSEC
from whole_skies import blob

import unfringe

pytestmark = pytest.mark.filterwarnings("ignore")
SELECTIONS = [
    {"target": "A", "stokes": "IQUV"},
    {"target": "1", "spw": "1", "channels": "1:2", "column": "DATA"},
    {"target": "B", "frame": "lsrk", "continuum": "0,3"},
]


@pytest.fixture
def sets(cli):
    with tarfile.open(Path(__file__).parents[1] / "stored/xradio-1.3.tar.gz") as archive:
        archive.extractall(filter="data")


def assert_same(found, wanted):
    found, wanted = (
        one.take(np.lexsort([one.frequency, *one.stations.T, one.time.round(6)]))
        for one in (found, wanted)
    )
    for name in ("u", "w", "values", "sigma", "frequency", "stations"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), 1e-9, 1e-6)
    np.testing.assert_allclose(found.time, wanted.time, 0, 1e-8)
    assert np.array_equal(found.polarised, wanted.polarised)
    for fact in (
        "target",
        "centre",
        "frame",
        "dish",
        "dropped",
        "spectral_frame",
        "rest_frequency",
    ):
        assert getattr(found.observation, fact) == getattr(wanted.observation, fact)


@pytest.mark.parametrize("selection", SELECTIONS)
def test_version_4_gives_what_its_original_gives(sets, selection):
    pytest.importorskip("zarr")
    assert_same(unfringe.read("a.ps.zarr", **selection), unfringe.read("a.ms", **selection))


def test_version_4_is_read_lazily_with_the_right_sky(cli, sets, monkeypatch):
    pytest.importorskip("zarr")
    monkeypatch.setattr("unfringe.io.ms.version4.CHUNK_SIZE", 1)
    monkeypatch.setattr("unfringe.io.ms.version4._MOST_JOINED", 1)
    stream = unfringe.read("a.ps.zarr", target="A", stokes="IQUV", stream=True)
    chunks = pickle.loads(pickle.dumps(stream.chunks))
    assert len(chunks) == 4 and len(chunks[0](1.0)) == 0
    for data in (chunk() for chunk in chunks):
        wanted = np.outer(2 * blob(data, 8 * ARCSEC, 4 * ARCSEC), [1, 0.2, 0.1, 0.05])
        np.testing.assert_allclose(
            np.column_stack([data.values, data.polarised]), wanted, atol=1e-5
        )
    assert len(unfringe.read("a.ps.zarr", mosaic=True).pointings) == 2
    assert "'A' (0), 'B' (1)" in cli.fails("image", "a.ps.zarr")
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert "pip install zarr" in cli.fails("info", "a.ps.zarr")


def test_version_4_is_imaged_on_dask(sets):
    pytest.importorskip("zarr")
    from distributed import Client

    stream = unfringe.read("a.ps.zarr", target="A", stream=True)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        result = unfringe.image(stream, size=16, pixel="4arcsec", scheduler=client, threads=1)
    assert result.maps["dirty"][9, 6] == pytest.approx(2, rel=1e-3)


READER = """
import importlib.util, pickle, sys, unfringe
assert importlib.util.find_spec("casacore") is None
found = [unfringe.read(name, **options) for name, options in pickle.load(sys.stdin.buffer)]
try:
    unfringe.write(found[0], "new.ms")
except unfringe.UnfringeError as error:
    pickle.dump((found, str(error)), sys.stdout.buffer)
"""


@pytest.mark.skipif("UNFRINGE_ARCAE_PYTHON" not in os.environ, reason="no Python with arcae alone")
def test_arcae_reads_what_casacore_reads(sets):
    with tables.table("a.ms", ack=False) as table:
        table.query("ANTENNA1 > 0", name="part.ms").close()
        table.copy("empty.ms", deep=True).close()
    with tables.table("empty.ms", readonly=False, ack=False) as table:
        table.removecols(names := ["CORRECTED_DATA", "WEIGHT_SPECTRUM"])
        for name, value in zip(names, (0j, 0.0), strict=True):
            table.addcols(tables.makearrcoldesc(name, value, 2))
    asked = [("a.ms", one) for one in SELECTIONS]
    asked += [(name, SELECTIONS[0]) for name in ("part.ms", "empty.ms")]
    before = {path: path.read_bytes() for path in Path().rglob("table.*")}
    line = [os.environ["UNFRINGE_ARCAE_PYTHON"], "-c", READER]
    done = subprocess.run(line, input=pickle.dumps(asked), stdout=subprocess.PIPE, check=True)
    found, message = pickle.loads(done.stdout)
    assert {path: path.read_bytes() for path in Path().rglob("table.*")} == before
    for data, (name, options) in zip(found, asked, strict=True):
        assert_same(data, wanted := unfringe.read(name, **options))
        assert data.observation == wanted.observation
    assert message.startswith("new.ms: writing") and "python-casacore" in message
