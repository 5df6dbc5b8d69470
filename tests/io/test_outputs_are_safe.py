"""What a run may replace or remove, and what a full disk or a kill leaves behind."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from whole_skies import blob, noisy, track

import unfringe
from unfringe.io.files import atomically

QUICK = ("--size", 16, "--pixel", "4arcsec", "--threads", 1, "--no-report", "-o", "out.fits")


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def data(cli, rng):
    where = track(1.4e9, 2)
    made = noisy(where, blob(where, 4e-5, 2e-5), 0.05, rng)
    unfringe.write(made, "a.ms")
    return made


@pytest.mark.parametrize("name", ["precious.ms", "out.ecsv", "out.restored.fits", "out.reg"])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_resume_replaces_nothing_that_the_command_did_not_write(cli, data, name, checkpoint):
    unfringe.write(data, name) if name.endswith(".ms") else Path(name).write_text("mine")
    if checkpoint:
        Path("out.checkpoint.npz").touch()
    before = contents()
    words = ("image", "a.ms", *QUICK, "--regions", "--calibrated", "precious.ms", "--resume")
    assert f"{name}: it exists already" in cli.fails(*words)
    assert contents() == before


def test_resume_replaces_its_own_files_only_while_they_are_unchanged(cli, data):
    words = ("image", "a.ms", *QUICK, "--calibrated", "b.ms", "--resume")
    for _ in range(2):
        cli(*words)
    assert "out.fits: it exists" in cli.fails(*words, "--no-positivity")
    with tables.table("b.ms", readonly=False, ack=False) as table:
        table.putcell("FLAG_ROW", 3, True)
    before = contents()
    assert "b.ms: it exists" in cli.fails(*words) and contents() == before


@pytest.mark.parametrize("recorded", [True, False])
def test_overwrite_leaves_nothing_of_the_last_run_but_spares_the_users_files(cli, data, recorded):
    cli("image", "a.ms", *QUICK, "--source-list")
    if not recorded:
        unfringe.write(unfringe.read_result("out.fits"), "out.fits", overwrite=True)
    assert Path("out.ecsv").exists()
    Path("out.reg").write_text("mine")
    facts = cli("image", "a.ms", *QUICK, "--method", "bp", "--overwrite", "--json")
    assert "catalogue" not in facts["files"]
    assert set(map(str, Path().glob("out*"))) == {*facts["files"].values(), "out.reg"}


@contextmanager
def small_disk(size):
    """A file system of its own in the folder "disk"."""
    Path("disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", "disk"]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("no file system can be mounted")
    try:
        yield
    finally:
        subprocess.run(["umount", "-l", "disk"], check=True)


def fill(leaving):
    free = os.statvfs("disk")
    Path("disk/filler").write_bytes(bytes(max(free.f_bavail * free.f_frsize - leaving, 0)))


@pytest.mark.parametrize("leaving", [0, 60_000])
def test_a_full_disk_gets_its_name_and_costs_nothing(cli, data, leaving):
    with small_disk("24m"):
        unfringe.write(data, "disk/a.ms")
        fill(leaving)
        before = contents("disk")
        unfringe.write(unfringe.Sky(np.ones((1, 1)), 1e-6, data.observation.centre), "sky.fits")
        for name in ("disk/b.ms", "disk/b.uvfits")[: 1 if leaving else 2]:
            message = cli.fails("image", "a.ms", *QUICK, "--calibrated", name, "--overwrite")
            assert f" {name}: " in message and "free some space" in message
        message = cli.fails("predict", "sky.fits", "disk/a.ms")
        assert "disk is full" in message and "damaged" not in message
        assert contents("disk") == before and not list(Path("disk").rglob(".*"))


def test_a_limit_on_the_size_of_files_is_seen_coming(cli, data):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, before[1]))
    try:
        with pytest.raises(unfringe.UnfringeError, match="ulimit"):
            unfringe.write(data, "b.ms")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(Path().iterdir()) == [Path("a.ms")]


KILLED = """
import os, pathlib, sys
from unfringe.cli.main import main
number = int(sys.argv.pop())
pathlib.Path.replace = lambda *_: os.kill(os.getpid(), number)
main()
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_between_two_renames_loses_nothing_and_is_cleared_away(cli, data, number):
    unfringe.write(unfringe.Sky(np.ones((4, 4))), "sky.fits")
    before = contents()
    words = f"simulate sky.fits --coverage random:9 -o a.ms --overwrite {number:d}".split()
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode in (143, -9)
    if number == signal.SIGKILL:
        with pytest.raises(unfringe.UnfringeError, match="exists already"):
            unfringe.write(replace(data, values=0 * data.values), "a.ms")
    assert contents() == before


def test_a_file_that_appears_while_its_namesake_is_written_stays(cli):
    with pytest.raises(unfringe.UnfringeError), atomically("a.txt", False) as scratch:
        scratch.write_text("ours")
        Path("a.txt").write_text("theirs")
    assert contents() == {Path("a.txt"): b"theirs"}
