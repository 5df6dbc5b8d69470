"""Workers, checkpoints, signals and a full disk."""

import errno
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, Future, LocalCluster
from reference import blobs, choice, gaussians, kinds, observe, radio_data, tracks

import unfringe
from unfringe.cluster import DaskExecutor, connect
from unfringe.model.job import Kept
from unfringe.model.visibilities import VisibilityStream
from unfringe.simulation.scenes import optical_scene

GRID = {"size": 32, "pixel": "1arcsec"}
WORDS = [
    "image",
    "a.csv",
    "-o",
    "out.fits",
    "--size",
    "128",
    "--pixel",
    "1arcsec",
    "--no-report",
    "--checkpoint-interval",
    "0",
]


def assert_same(image, other):
    """To rounding: threads add the visibilities onto the grid in any order."""
    np.testing.assert_allclose(image, other, atol=1e-5 * other.max())


def cube_data():
    return replace(radio_data(blobs(), 3000), frequency=1e9 * (1 + np.arange(3000) % 3))


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


def test_workers_give_the_same_image_when_one_is_killed(client, tmp_path, monkeypatch):
    monkeypatch.setattr("unfringe.io.uvfits.reader.CHUNK_SIZE", 200)
    monkeypatch.setattr("unfringe.methods.radio.data.partition._LEAST_PARTITION", 200)
    unfringe.write(radio_data(blobs(), 8000, pixel=0.01, depth=0.3), tmp_path / "a.uvfits")
    data, options = (
        unfringe.read(tmp_path / "a.uvfits", stream=True),
        {"size": 32, "pixel": "0.01rad", "weighting": "briggs", "threads": 1},
    )
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(progress):
        if progress.stage == "gridding" and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    spread = unfringe.image(data, scheduler=client.scheduler.address, progress=kill_once, **options)
    assert not victims
    assert_same(spread.image, unfringe.image(data, **options).image)


@pytest.mark.long
def test_a_worker_killed_during_self_calibration_changes_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setattr("unfringe.io.uvfits.reader.CHUNK_SIZE", 1000)
    monkeypatch.setattr("unfringe.methods.radio.data.partition._LEAST_PARTITION", 1000)
    plan = tracks(20, 16)
    slot = np.unique(plan.time, return_inverse=True)[1]
    first, second = np.random.default_rng(0).normal(0, 0.2, (16, 20))[slot, plan.stations.T]
    clean = gaussians(plan, [(1, 3.3, 2.1, 0), (1, -3, -2, 6)]) * np.exp(1j * (first - second))
    clean += gaussians(plan, [(1, -6.4, 7.2, 0)]) * np.exp(1j * (first - second)) * (slot == 5)
    unfringe.write(observe(plan, clean, 0.01), tmp_path / "a.uvfits")
    data, options = (
        unfringe.read(tmp_path / "a.uvfits", stream=True),
        {**GRID, "size": 24, "threads": 1},
    )
    client.wait_for_workers(2)
    victim, steps = min(client.run(os.getpid).values()), []

    def kill_once(progress):
        steps.append(progress.stage == "finding the emission")
        if sum(steps) == 6 and steps[-1]:
            os.kill(victim, signal.SIGKILL)

    spread = unfringe.image(data, scheduler=client, progress=kill_once, **options)
    assert {"gains", "light_curves"} <= set(spread.tables) and sum(steps) > 6
    assert_same(spread.image, unfringe.image(data, **options).image)


def test_only_the_sum_reaches_the_client(client, monkeypatch):
    fetched, result = [], Future.result
    monkeypatch.setattr(Future, "result", lambda self: fetched.append(self) or result(self))
    for count in (3, 30):
        total = DaskExecutor(client).total(np.square, np.arange(count), np.add, lambda done: None)
        assert total == np.square(np.arange(count)).sum()
    assert len(fetched) == 2


def test_a_kept_partition_is_loaded_once_and_on_a_worker(client):
    kept = [Kept(lambda: (os.getpid(), time.monotonic())) for _ in range(3)]
    executor = DaskExecutor(client)
    first, second = (list(executor.map(lambda load: load(), kept)) for _ in range(2))
    assert first == second and os.getpid() not in dict(first) and executor.memory() > 0


def test_memory_does_not_grow_with_the_number_of_chunks(monkeypatch):
    monkeypatch.setattr("unfringe.model.job._MOST_HERE", 0)
    monkeypatch.setattr("unfringe.methods.radio.data.partition._LEAST_PARTITION", 20_000)
    data, peaks = radio_data(blobs(), 20_000), []
    for count in (1, 6, 36):  # the first run loads the kernels
        chunks = (lambda frequency=None: data.take(np.arange(len(data))),) * count
        stream = VisibilityStream(chunks, count * len(data), data.observation)
        tracemalloc.start()
        unfringe.image(stream, method="bp", iterations=5, **GRID)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_channels_and_starts_spread_over_workers(client, rng):
    for data, options in (
        (cube_data(), {"cube": True, **GRID}),
        (optical_scene(rng)[1], {"size": 32, "starts": 5}),
    ):
        here, there = (
            unfringe.image(data, threads=1, scheduler=where, **options).image
            for where in (None, client)
        )
        np.testing.assert_allclose(there, here, atol=1e-9 * here.max())


def test_the_command_starts_its_own_workers(cli, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    unfringe.write(radio_data(blobs()), "a.uvfits")
    common = ["--size", 32, "--pixel", "1arcsec", "--json", "--no-report", "--overwrite"]
    assert cli("image", "a.uvfits", "--workers", 2, *common)["chi2"] == pytest.approx(
        cli("image", "a.uvfits", *common)["chi2"]
    )
    assert (os.environ["OMP_NUM_THREADS"], os.getenv("MKL_NUM_THREADS")) == ("2", None)


@pytest.mark.long
def test_our_own_workers_reuse_their_memory(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with connect(1, None) as workers:
        found = workers.map(os.getenv, ["MALLOC_TRIM_THRESHOLD_", "OPENBLAS_NUM_THREADS"])
        assert [one is None for one in found] == [True, False]


def test_an_unreachable_scheduler_is_named(cli):
    unfringe.write(radio_data(blobs()), "a.csv")
    with socket.socket() as closed:  # our own port, on which nothing listens
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"{address}: no Dask scheduler answers" in cli.fails(
            "image", "a.csv", "--scheduler", address
        )


def test_dask_is_needed_only_for_workers(cli, monkeypatch):
    unfringe.write(radio_data(blobs()), "a.csv")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "dask[distributed]" in cli.fails("image", "a.csv", "--workers", 2)
    cli("image", "a.csv", "--size", 32, "--no-report")


def rich_data(seed=0):
    """Of a sky that a few atoms cannot fit, so that the wavelets image it."""
    texture = np.random.default_rng(0).lognormal(0, 0.5, (32, 32))
    return radio_data(blobs() * texture, isnr=45, seed=seed)


def stopped_after(blocks, data, **options):
    stop, seen = threading.Event(), []

    def watch(progress):
        seen.append(progress.stage in ("imaging", "channels"))
        if sum(seen) >= blocks:
            stop.set()

    return unfringe.image(data, stop=stop, progress=watch, **options)


@pytest.mark.parametrize("blocks", [1, 4, 13])
@pytest.mark.parametrize(
    "options",
    [
        GRID,
        pytest.param({**GRID, "points": True}, marks=pytest.mark.long),
        {"size": 32, "pixel": "0.01rad", "method": "rwtv"},
    ],
)
def test_a_stopped_run_resumes_to_the_same_image(tmp_path, blocks, options):
    data = radio_data(blobs(), pixel=0.01, depth=0.3) if "method" in options else rich_data()
    options = options | {"checkpoint": tmp_path / "state.npz", "threads": 1}
    blocks = min(blocks, 7) if "method" in options else blocks
    part = stopped_after(blocks, data, **options)
    assert not part.converged and part.image.any() and "stopped" in kinds(part)
    resumed = unfringe.image(data, resume=True, **options)
    assert choice(resumed, "start") == f"iteration {5 * blocks}"
    assert_same(resumed.image, unfringe.image(data, **options).image)


@pytest.mark.parametrize("stage", ["weighing the baselines", "weighing the prior", "last image"])
def test_a_run_with_baseline_errors_resumes_from_each_stage(tmp_path, rng, stage):
    plan, stop = tracks(9, 12), threading.Event()
    errors = 0.08 * (rng.normal(size=(81, 2)) @ [1, 1j])[plan.stations @ [9, 1]]
    data = observe(plan, gaussians(plan, [(1, 1.4, -0.7, 5.0)]) * (1 + errors), 0.002)
    options = GRID | {"checkpoint": tmp_path / "state.npz", "threads": 1}
    unfringe.image(data, stop=stop, progress=lambda at: at.stage == stage and stop.set(), **options)
    resumed = unfringe.image(data, resume=True, **options)
    assert stop.is_set() and choice(resumed, "baseline errors")
    assert_same(resumed.image, unfringe.image(data, **GRID, threads=1).image)


def test_a_cube_resumes_past_its_finished_channels(tmp_path):
    options = {"cube": True, "checkpoint": tmp_path / "state.npz", **GRID}
    assert len(stopped_after(2, cube_data(), **options).image) == 2
    resumed = unfringe.image(cube_data(), resume=True, **options)
    assert choice(resumed, "resumed")
    assert_same(resumed.image, unfringe.image(cube_data(), cube=True, **GRID).image)


@pytest.mark.parametrize(
    ("seed", "change"),
    [(1, {}), (0, {"method": "bpsa"}), (0, {"size": 34}), (0, {"positivity": False})],
)
def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path, seed, change):
    options = {"checkpoint": tmp_path / "state.npz", **GRID}
    stopped_after(2, rich_data(), **options)
    with pytest.raises(unfringe.UnfringeError, match="other data or settings"):
        unfringe.image(rich_data(seed), resume=True, **options | change)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signalled_command_resumes_to_the_same_image(cli, number):
    unfringe.write(unfringe.simulate(blobs((128, 128)), "random"), "a.csv")
    with subprocess.Popen(
        [sys.executable, "-m", "unfringe", *WORDS],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        while process.poll() is None and not Path("out.checkpoint.npz").exists():
            time.sleep(0.002)
        process.send_signal(number)
    assert process.returncode == (130 if number == signal.SIGINT else -9)
    assert Path("out.fits").exists() == (number == signal.SIGINT)
    assert "--resume" in cli.fails(*WORDS)
    cli(*WORDS, "--resume")
    assert not Path("out.checkpoint.npz").exists()
    whole = unfringe.image(unfringe.read("a.csv"), size=128, pixel="1arcsec")
    assert_same(unfringe.read_result("out.fits").image, whole.image)


@pytest.mark.parametrize("fails_at", [0, 2])
def test_a_full_disk_leaves_earlier_outputs_whole(cli, monkeypatch, fails_at):
    unfringe.write(radio_data(blobs()), "a.csv")
    cli("image", "a.csv", "-o", "out.fits", "--size", 32)
    before, calls = {path: path.read_bytes() for path in Path().iterdir()}, iter(range(99))

    def sync(descriptor):  # where a file system that delays its writes reports that it is full
        if next(calls) == fails_at:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    assert "No space left" in cli.fails(
        "image", "a.csv", "-o", "out.fits", "--size", 40, "--overwrite"
    )
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_measurement_set_is_not_begun_on_a_full_disk(cli, monkeypatch):
    unfringe.write(unfringe.Sky(blobs()), "sky.fits")
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1e6))
    assert "free some space" in cli.fails("simulate", "sky.fits", "-o", "a.ms")
    assert [path.name for path in Path().iterdir()] == ["sky.fits"]


def test_ctrl_c_in_a_terminal_spares_the_local_workers(cli):
    unfringe.write(radio_data(blobs(), pixel=0.003, depth=0.3), "a.csv")
    words = [word.replace("1arcsec", "0.003rad") for word in WORDS]
    line = [sys.executable, "-m", "unfringe", *words, "--workers", "1"]
    with subprocess.Popen(line, start_new_session=True, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("out.checkpoint.npz").exists():
            time.sleep(0.002)
        os.killpg(process.pid, signal.SIGINT)
    assert process.returncode == 130 and Path("out.fits").exists()
