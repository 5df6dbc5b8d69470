"""The prior across channels, on skies that are off the grid and summed directly."""

import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from reference import kinds

import unfringe
from unfringe.methods.radio import runs
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.operators.beam import restore
from unfringe.operators.line_frame import LineFrame

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from validation import line_skies as skies

GRID, BEAM = unfringe.Grid((32, 32), 1.6 * ARCSEC), Beam(5 * ARCSEC, 5 * ARCSEC, 0)
CUBE = {"cube": True, "size": 32, "pixel": "1.6arcsec", "threads": 1}


def observe(sky, snr, rng):
    truth = sky.in_beam(GRID, BEAM)
    return skies.observed(sky, skies.coverage(rng, 24, 4), truth.max() / snr, rng), truth


def error(result, truth):
    return np.linalg.norm(restore(result.image, GRID, BEAM) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("shape", [(7, 20, 33), (16, 32, 32), (3, 4, 4)])
def test_the_frame_keeps_the_norm_and_has_its_adjoint(rng, shape):
    frame, cube = LineFrame(shape), rng.normal(size=shape).astype("f4")
    bands, others = [*frame.analysis(cube)], [rng.normal(size=s).astype("f4") for s in frame.shapes]
    np.testing.assert_allclose(frame.synthesis(iter(bands)), cube, atol=1e-5)
    there = sum(map(np.vdot, bands, others))
    assert there == pytest.approx(np.vdot(cube, frame.synthesis(iter(others))), abs=2e-2)


def test_a_faint_galaxy_gains_from_its_neighbours_in_blocks_of_any_length(rng, monkeypatch):
    data, truth = observe(skies.galaxy(rng, 24, 4.5), 15, rng)
    joint, alone = (unfringe.image(data, joint_channels=one, **CUBE) for one in (None, False))
    assert error(joint, truth) < 0.85 * error(alone, truth) and joint.verdict == "good"
    assert joint.tables["spectrum"]["joint"].all() and not alone.tables["spectrum"]["joint"].any()
    model = unfringe.predict(joint, data).values
    assert np.mean(data.weight * np.abs(data.values - model) ** 2) / 2 == pytest.approx(1, abs=0.03)
    monkeypatch.setattr(runs, "_BLOCK_BYTES", 0)
    assert error(unfringe.image(data, joint_channels=True, **CUBE), truth) < 1.1 * error(
        joint, truth
    )


def test_a_line_too_faint_for_any_channel_is_found_and_noise_is_not(rng):
    data, truth = observe(skies.blob(rng, 24, 5), 3.5, rng)
    assert error(found := unfringe.image(data, **CUBE), truth) < 0.7
    assert "faint_line" in kinds(found)
    empty = unfringe.image(
        replace(data, values=data.sigma * rng.normal(size=2 * len(data)).view(complex)), **CUBE
    )
    assert not empty.image.any() and "no_detection" in kinds(empty)


def test_a_line_in_one_channel_stays_there_beside_a_wide_one(rng):
    narrow, wide = skies.blob(rng, 16, 0.05), skies.blob(rng, 16, 4)
    narrow = replace(narrow, east=np.array([12.0]), flux=0.08 * narrow.flux)
    data, _ = observe(narrow + replace(wide, east=np.array([-12.0])), 40, rng)
    spectrum, channel = (
        unfringe.image(data, **CUBE).image[..., :16].sum(axis=(1, 2)),
        narrow.flux.argmax(),
    )
    assert spectrum[channel] == pytest.approx(0.08, rel=0.2)
    assert np.delete(spectrum, channel).max() < 0.15 * spectrum[channel]


def test_wide_absorption_is_in_the_model_if_flux_may_be_negative(rng):
    hole, bright = (replace(skies.blob(rng, 12, 3), east=np.array([x])) for x in (12.0, -12.0))
    data, truth = observe(bright + replace(hole, flux=-0.5 * hole.flux), 25, rng)
    result = unfringe.image(data, positivity=False, joint_channels=True, **CUBE)
    assert error(result, truth) < 0.2 and result.tables["spectrum"]["joint"].all()


def test_a_block_that_was_stopped_resumes_to_the_same_cube(rng, tmp_path):
    data, stop = observe(skies.galaxy(rng, 8, 4.5), 20, rng)[0], threading.Event()
    options = CUBE | {"checkpoint": tmp_path / "state.npz", "joint_channels": True}

    def watch(progress):
        if progress.stage == "joining channels" and progress.done > 0.3:
            stop.set()

    early = unfringe.image(data, stop=stop, progress=watch, **options)
    resumed = unfringe.image(data, resume=True, **options)
    whole = unfringe.image(data, joint_channels=True, **CUBE).image
    assert "stopped" in kinds(early) and np.abs(early.image - whole).max() > 0.01 * whole.max()
    assert "resumed" in [one.name for one in resumed.choices]
    np.testing.assert_allclose(resumed.image, whole, atol=1e-4 * whole.max())


def test_workers_give_the_same_blocks_and_single_dish(rng, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(runs, "_BLOCK_BYTES", 0)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local) as client:
        for count, joint in ((17, True), (1, None)):
            skies.write_dish(sky := skies.cloud(rng, count, 5), 30, 0.01, rng, tmp_path / "a.fits")
            options = CUBE | {"single_dish": tmp_path / "a.fits", "cube": joint}
            data, options = observe(sky, 20, rng)[0], options | {"joint_channels": joint}
            spread = unfringe.image(data, scheduler=client, **options).image
            here = unfringe.image(data, **options).image
            np.testing.assert_allclose(spread, here, atol=1e-4 * here.max())


def test_joined_channels_share_gains(rng):
    data, truth = observe(skies.galaxy(rng, 8, 3), 150, rng)
    first, second = np.exp(0.3j * rng.normal(size=24))[data.stations.T]
    result = unfringe.image(
        replace(data, values=data.values * first * second.conj()), joint_channels=True, **CUBE
    )
    assert "gains" in result.tables and result.tables["spectrum"]["joint"].any()
    assert result.chi2["vis"] < 1.1 and error(result, truth) < 0.2


def test_a_channel_of_short_baselines_alone_is_marked(rng):
    data = observe(skies.blob(rng, 4, 3), 30, rng)[0]
    lengths = np.hypot(data.u, data.v)
    kept = (data.frequency > data.frequency.min()) | (lengths < np.quantile(lengths, 0.3))
    result = unfringe.image(data.take(kept), **CUBE)
    assert "odd_beam" in kinds(result) and result.verdict == "doubtful"
    assert result.tables["spectrum"]["odd_beam"].tolist() == [1, 0, 0, 0]
    with pytest.raises(unfringe.UnfringeError, match="--joint-channels"):
        unfringe.image(data, joint_channels=True, **CUBE)
