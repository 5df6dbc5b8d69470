"""Mutations of our own files: each gives data or one clear error, within a memory cap."""

import gzip
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import MAS, blobs, radio_data

import unfringe
from unfringe.api.files import as_sky
from unfringe.io.results.checkpoint import CheckpointFile
from unfringe.simulation import coverages

READERS = {
    "sky.fits": as_sky,
    "result.fits": unfringe.read_result,
    "state.npz": lambda path: CheckpointFile(path, resume=True).load("print"),
    **dict.fromkeys(
        ["a.csv", "a.uvfits", "a.oifits", "a.npz", "a.mat"],
        lambda path: unfringe.describe(unfringe.read(path)),
    ),
}
NUMBERS = [b"0", b"-1", b"1", b"7", b"999", b"2147483647", b"99999999999", b"1E300", b"NaN", b"'x'"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    radio = unfringe.simulate(blobs(), "vla", steps=1, channels=2).take(slice(40))
    plan = coverages.optical_tracks(
        coverages.y_array(100)[::7], np.array([1e-6, 2e-6]), 4, 2, (1, 0.5)
    )
    array = replace(coverages.linear_array(), values=np.ones(100))
    things = {
        "a.csv": radio,
        "a.uvfits": radio,
        "a.ms": radio,
        "a.npz": array,
        "a.mat": array,
        "sky.fits": unfringe.Sky(blobs((8, 8)), MAS),
    }
    things["a.oifits"] = unfringe.simulate(things["sky.fits"], plan)
    things["result.fits"] = unfringe.image(radio_data(blobs((8, 8)), 50), size=8, pixel="1arcsec")
    for name, thing in things.items():
        unfringe.write(thing, folder / name)
    CheckpointFile(folder / "state.npz").save("print", {"stage": {"x": np.ones(50)}})
    return folder


def mutated(content, rng):
    content, kind = bytearray(content), rng.integers(5)
    where = int(rng.integers(len(content)))
    numbers = list(re.finditer(rb"(?<== ) *[-\d.E+]+(?= )|(?<=[,(])[-\d.e]+", content))
    if kind == 0:
        return content[:where]
    if kind == 1:
        return content[:where] + content[where + int(rng.integers(1, 3000)) :]
    if kind == 2 or not numbers:
        for place in rng.integers(len(content), size=rng.integers(1, 20)):
            content[place] = rng.integers(256)
        return content
    found = numbers[rng.integers(len(numbers))]
    content[found.start() : found.end()] = NUMBERS[rng.integers(len(NUMBERS))].rjust(len(found[0]))
    return content


def assert_data_or_message(reader, path):
    try:
        reader(path)
    except unfringe.UnfringeError as error:
        assert path.name in str(error) and "\n" not in str(error)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
@settings(max_examples=120)
@given(seed=st.integers(0, 2**32))
def test_mutated_files(originals, tmp_path, name, seed):
    if name == "a.mat" and seed % 8:
        return  # each starts a process
    (tmp_path / name).write_bytes(
        mutated((originals / name).read_bytes(), np.random.default_rng(seed))
    )
    assert_data_or_message(READERS[name], tmp_path / name)


@given(seed=st.integers(0, 2**32))
def test_a_measurement_set_with_a_file_missing_or_cut(originals, tmp_path, seed):
    rng, copy = np.random.default_rng(seed), tmp_path / f"{seed}.ms"
    shutil.copytree(originals / "a.ms", copy, dirs_exist_ok=True)
    files = sorted(
        path
        for path in copy.rglob("table.*")
        if path.parent.name in (copy.name, "FIELD", "SPECTRAL_WINDOW")
    )
    victim = files[rng.integers(len(files))]
    victim.unlink() if seed % 2 else victim.write_bytes(
        victim.read_bytes()[: victim.stat().st_size // 3]
    )
    assert_data_or_message(READERS["a.csv"], copy)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("image a.csv --size 100000", "GB of memory"),
        ("image a.csv --size 4096", "GB of memory"),
        ("image a.csv --size 60000 --method sources", "GB of memory"),
        ("image a.oifits --size 60000", "GB of memory"),
        ("image a.oifits --method nm --size 64", "limited to 400 pixels"),
        ("simulate sky.fits --coverage random:9e9 -o b.csv", "GB of memory"),
        ("info bomb.gz", "gunzip"),
    ],
)
def test_size_limits_are_refused_under_a_memory_cap(originals, tmp_path, words, cause):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    Path(tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1" * 2**24, 1) * 200)
    line = f"ulimit -v 3000000; exec {sys.executable} -m unfringe {words}"
    done = subprocess.run(
        ["sh", "-c", line], cwd=tmp_path, capture_output=True, text=True, timeout=120, check=False
    )
    assert done.returncode == 1 and cause in done.stderr and "Traceback" not in done.stderr
