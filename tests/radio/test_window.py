"""A wide field is solved on a window, which must lose nothing."""

from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from reference import choice, gaussians, observe, snr, tracks

import unfringe
from unfringe.methods.radio import window

SKY = [(1.0, 0.4, -0.3, 0), (1.5, -5, 4, 9)]
FIELD = {"size": 256, "pixel": "1arcsec"}


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(window, "_LEAST", 64)


def data_of(rows):
    plan = tracks(14, 30)
    return observe(plan, gaussians(plan, rows), 0.05)


def windows(result):
    return [one.value for one in result.choices if one.name == "window"]


def test_empty_sky_changes_neither_the_image_nor_its_errors():
    wide = unfringe.image(data := data_of(SKY), uncertainty=3, **FIELD)
    rows, columns = map(int, choice(wide, "window").split()[:3:2])
    tight = unfringe.image(data, size=(rows, columns), pixel="1arcsec", uncertainty=3)
    part = tuple(slice(128 - side // 2, 128 + side // 2) for side in (rows, columns))
    assert wide.verdict == "good" and wide.image.sum() == pytest.approx(2.5, rel=0.03)
    assert snr(wide.image[part], tight.image) > 60
    assert snr(wide.maps["restored"][part], tight.maps["restored"]) > 50
    assert wide.samples.shape == (3, 256, 256) and wide.maps["deviation"][part].max() > 0
    assert 0.5 < wide.maps["residual"][:40].std() / wide.parameters["noise"] < 2


@pytest.mark.parametrize(("east", "windowed"), [(26, True), (100, False)])
def test_a_faint_source_beyond_the_first_window_is_imaged(east, windowed):
    result = unfringe.image(data_of([*SKY, (0.02, east, -8, 0)]), **FIELD)
    assert bool(windows(result)) == windowed
    near = result.image[128 - 8 - 3 : 128 - 8 + 4, 128 - east - 3 : 128 - east + 4]
    assert near.sum() == pytest.approx(0.02, rel=0.25)


def test_gains_and_an_outside_source_carry_over_to_the_whole_field(rng):
    data = data_of([*SKY, (0.5, 170, 20, 0)])
    gains = np.exp(0.2j * rng.normal(size=14))[data.stations]
    data = replace(data, values=data.values * gains[:, 0] * gains[:, 1].conj())
    result = unfringe.image(data, **FIELD)
    (outside,) = (one for one in result.components if "outside" in one.more)
    assert windows(result) and result.chi2["vis"] < 1.2 and "gains" in result.tables
    assert (outside.east_mas, outside.north_mas) == pytest.approx((170e3, 20e3), abs=1500)


def test_a_run_that_is_stopped_in_its_window_resumes_there(tmp_path):
    data, stop, path = data_of(SKY), Event(), tmp_path / "saved.npz"

    def progress(now):
        if now.stage == "weighing the prior":
            stop.set()

    unfringe.image(data, checkpoint=path, stop=stop, progress=progress, **FIELD)
    resumed = unfringe.image(data, checkpoint=path, resume=True, **FIELD)
    assert windows(resumed) and choice(resumed, "resumed")
    assert snr(resumed.image, unfringe.image(data, **FIELD).image) > 40
