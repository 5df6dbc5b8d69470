"""Cubes that stay on disk, share the cores, and resume at the block that they were in."""

import tempfile
import threading
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from astropy.io import fits
from test_cube_prior import CUBE, observe, skies

import unfringe
from unfringe.io.results import planes
from unfringe.methods.parallel import side_by_side
from unfringe.methods.radio import runs, tuned
from unfringe.methods.radio.block import Block
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.products.stack import Stack
from unfringe.model.planes import planes_of
from unfringe.model.result import Beam

JOINED = CUBE | {"joint_channels": True}


class Killed(BaseException):
    """Ends a run with no chance to save."""


def killed_at(report, data, **options):
    seen = []

    def watch(progress):
        seen.extend([progress] * (progress.stage == "channels"))
        if report(seen):
            raise Killed

    with pytest.raises(Killed):
        unfringe.image(data, progress=watch, **options)


def assert_same(result, other):
    for name, cube in (other.maps | {"": other.image}).items():
        own = result.maps.get(name, result.image)
        np.testing.assert_allclose(own, cube, atol=1e-4 * np.nanmax(cube), err_msg=name)
    assert result.chi2 == pytest.approx(other.chi2) and result.warnings == other.warnings
    assert result.parameters == pytest.approx(other.parameters, rel=1e-4)


@pytest.fixture(scope="module")
def blocks():
    """Data, and their cube in two blocks of nine channels."""
    rng = np.random.default_rng(7)
    data = observe(skies.galaxy(rng, 18, 4.5), 20, rng)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "_BLOCK_BYTES", 0)
        yield data, unfringe.image(data, **JOINED)


@pytest.fixture
def gridded(monkeypatch):
    """The frequency of each channel that is set up."""
    frequencies, begin = [], PlaneImager.begin

    def counted(self, stream, summary, *more):
        frequencies.append(summary.frequencies[0])
        return begin(self, stream, summary, *more)

    monkeypatch.setattr(PlaneImager, "begin", counted)
    return frequencies


def test_threads_give_the_same_cube_and_it_maps_files_that_are_gone(blocks, monkeypatch, tmp_path):
    monkeypatch.setattr(planes, "_SMALL", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = unfringe.image(blocks[0], **JOINED | {"threads": 2})
    assert_same(result, blocks[1])
    assert not list(tmp_path.iterdir())
    assert any(str(tmp_path) in one.path for one in psutil.Process().memory_maps())
    result.image[3] = 7  # a change outlasts the release of its pages
    assert [one.min() for one in planes_of(result.image)].count(7) == 1 == result.image[3].min() / 7


def test_a_killed_run_touches_no_channel_of_its_finished_blocks(blocks, gridded, tmp_path):
    (data, whole), options = blocks, JOINED | {"checkpoint": tmp_path / "state.npz"}
    killed_at(lambda seen: len(seen) == 9, data, **options)
    assert [one.name for one in tmp_path.iterdir()] == ["state.planes"]
    with pytest.raises(unfringe.UnfringeError, match="other data or settings"):
        unfringe.image(data, resume=True, **options | {"size": 34})
    gridded.clear()
    assert_same(unfringe.image(data, resume=True, **options), whole)
    assert gridded == np.unique(data.frequency)[9 - 3 :].tolist()  # with the block's margin


def test_a_killed_run_resumes_with_the_gains_that_it_had_found(rng, gridded, tmp_path):
    data = observe(skies.blob(rng, 3, 3), 150, rng)[0]
    first, second = np.exp(0.3j * rng.normal(size=24))[data.stations.T]
    data = replace(data, values=data.values * first * second.conj())
    options = CUBE | {"checkpoint": tmp_path / "state.npz"}
    killed_at(lambda seen: len(seen) > 2 and seen[-1].done == 2 / 3, data, **options)
    gridded.clear()
    resumed, first = unfringe.image(data, resume=True, **options), gridded[0]
    assert first == data.frequency.max() and "gains" in resumed.tables
    assert_same(resumed, unfringe.image(data, **CUBE))


@pytest.mark.parametrize("shared", [True, False])
def test_workers_write_their_own_planes_if_they_see_the_folder(blocks, monkeypatch, shared):
    distributed, received, put = pytest.importorskip("distributed"), [], Stack.put
    monkeypatch.setattr(Stack, "put", lambda *all_: (received.append(len(all_[2])), put(*all_)))
    if not shared:
        monkeypatch.setattr(planes.PlaneFolder, "reachable", False)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local) as client:
        assert_same(unfringe.image(blocks[0], scheduler=client, **JOINED), blocks[1])
    assert received == [0 if shared else 5] * 18


def test_a_window_grows_to_hold_a_faint_source_that_the_sidelobes_hid(rng, monkeypatch):
    shapes, images = [], Block.images
    spy = lambda self, terms: (shapes.append(terms[0].plan.grid.shape), images(self, terms))[1]  # noqa: E731
    monkeypatch.setattr(Block, "images", spy)
    bright, faint = (replace(skies.blob(rng, 8, 3), east=np.array([x])) for x in (0.0, 60.0))
    data = observe(bright + replace(faint, flux=0.1 * faint.flux), 120, rng)[0]
    result = unfringe.image(data, **JOINED | {"size": 192})
    assert len(shapes) == 2 and shapes[0][1] < 2 * 60 / 1.6 + 16 < shapes[1][1] < 192
    parts = [result.image[..., columns].sum() for columns in (slice(76), slice(76, None))]
    assert parts == pytest.approx([0.1, 1], rel=0.15) and result.tables["spectrum"]["joint"].all()


def test_like_channels_share_a_choice_and_one_with_absorption_makes_its_own(rng, monkeypatch):
    weighed, weigh = [], tuned.weigh
    monkeypatch.setattr(tuned, "weigh", lambda *all_: (weighed.append(all_[0]), weigh(*all_))[1])
    monkeypatch.setattr(runs, "_RUNS", 1)
    flux = np.array([[1, 1.1, 0.9, 1], [0, 0, 0, -0.4]])
    sky = skies.Clumps(np.array([-12.0, 12]), np.zeros(2), np.full(2, 2.0), flux)
    data = skies.observed(sky, skies.coverage(rng, 8, 4), 0.005, rng)
    result = unfringe.image(data, **CUBE | {"size": 48})
    assert {one.term.plan.summary.frequencies[0] for one in weighed} == {*sky.frequencies[[0, 3]]}
    halves = result.image.reshape(4, 48, 2, 24).sum(axis=(1, 3)).T[::-1]
    assert halves == pytest.approx(flux, abs=0.05)


def test_a_cube_is_written_without_a_copy_of_it(rng, tmp_path):
    cube, grid = rng.normal(size=(3, 60, 128, 128)).astype("f4"), unfringe.Grid((128, 128), 1e-6)
    result = unfringe.Result(
        cube, grid, {}, True, unit="Jy/pixel", beam=Beam(3e-6, 3e-6, 0), maps={"restored": cube},
        wavelengths=1 / np.linspace(5, 6, 60), stokes="IQV",
    )  # fmt: skip
    for restored in (False, True):
        tracemalloc.start()
        unfringe.write(result, tmp_path / "a.fits", overwrite=True, restored=restored)
        peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        written = fits.getdata(tmp_path / "a.fits", memmap=False)
        np.testing.assert_array_equal(written[[0, 1, 3]], cube)
        assert np.isnan(written[2]).all() and peak < cube.nbytes / 3


def test_a_stored_cube_too_large_to_load_is_mapped(blocks, monkeypatch, tmp_path):
    (data, whole), path = blocks, tmp_path / "a.fits"
    unfringe.write(whole, path)
    monkeypatch.setattr("unfringe.io.results.fits.available_bytes", lambda: 1e3)
    assert_same(mapped := unfringe.read_result(path), whole)
    assert not mapped.image.flags.writeable
    first, second = (unfringe.predict(one, data).values for one in (mapped, whole))
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_a_cube_that_the_disk_cannot_hold_is_refused_and_leaves_nothing(blocks, cli, monkeypatch):
    unfringe.write(blocks[0], "a.csv")
    monkeypatch.setattr("shutil.disk_usage", lambda path: psutil.disk_usage("/")._replace(free=1))
    assert "free some space" in cli.fails("image", "a.csv", "--cube", "--size", 32)
    assert [one.name for one in Path().iterdir()] == ["a.csv"]


def test_a_users_prior_is_called_from_one_thread(rng):
    callers = set()
    prior = SimpleNamespace(
        forward=np.copy,
        adjoint=np.copy,
        value=lambda c: np.abs(c).sum(),
        prox=lambda c, step: (callers.add(threading.get_ident()), c - c.clip(-step, step))[1],
    )
    data = observe(skies.blob(rng, 2, 3), 30, rng)[0]
    unfringe.image(data, prior=prior, **CUBE | {"threads": 2})
    assert callers == {threading.get_ident()}


def test_a_failure_in_one_thread_stops_the_others_and_is_raised():
    stop, begun, stopped = threading.Event(), threading.Event(), []

    def task(number):
        yield number
        if number:
            begun.set()
            stopped.append(stop.wait(60))
        else:
            raise ValueError(begun.wait(60))

    with pytest.raises(ValueError, match="True"):
        list(side_by_side(2, task, [0, 1], stop))
    assert stopped == [True]
