"""What every method owes its user: a sound image, progress, stopping and resuming."""

from functools import cache
from threading import Event
from typing import NamedTuple

import numpy as np
import pytest
from reference import ARCSEC, MAS, blobs, direct_sum, fourier_matrix, kinds, offsets, radio_data

import unfringe
from unfringe.methods.table import METHODS
from unfringe.simulation import coverages
from unfringe.simulation.scenes import array_scene

TELESCOPES = np.array(
    [[0, 0, 0], [-6, 23, 0], [85, 190, 0], [50, 120, 0], [-120, 140, 0], [-45, 70, 0.0]]
)
WAVES = np.array([1.5e-6, 1.8e-6])


@cache
def observed(kind):
    """The true sky and its data."""
    if kind == "array":
        return array_scene(np.random.default_rng(0))
    image = blobs((16, 16)) / blobs((16, 16)).sum()
    if kind == "optical":
        sky = unfringe.Sky(image, 0.5 * MAS)
        plan = coverages.optical_tracks(TELESCOPES, WAVES, 8, 6, coverages.DEFAULT_CENTRE)
        return sky, unfringe.simulate(sky, plan, isnr=35)
    if kind == "points":
        image = np.zeros((16, 16))
        image[[3, 10, 11, 7], [4, 12, 2, 8]] = 1, 0.5, 0.2, 0.1
    return unfringe.Sky(image, ARCSEC), radio_data(image, 100 if kind == "points" else 500)


class Case(NamedTuple):
    """A method on some data, and the least correlation of its image with the truth."""

    kind: str
    least: float | None
    options: dict


RADIO, OPTICAL = {"size": 16, "pixel": "1arcsec"}, {"size": 16, "pixel": "0.5mas", "starts": 3}
CASES = {
    **dict.fromkeys(
        ("sara", "bpsa", "bp", "rwbp", "bpdb8", "rwbpdb8", "tv", "rwtv"), Case("radio", 0.95, RADIO)
    ),
    "closure": Case("optical", 0.95, OPTICAL),
    "trilinear": Case("optical", 0.95, OPTICAL | {"iterations": 12}),
    "trilinear cube": Case("optical", 0.9, OPTICAL | {"iterations": 9, "cube": True}),
    "am": Case("optical", 0.85, OPTICAL | {"iterations": 12}),
    # Closed triangles fix no position, and a convex method then gives the mean of all shifts.
    "nm": Case("optical", None, {"size": 6, "iterations": 12}),
    "nm unfolded": Case("optical", None, {"size": 6, "iterations": 12, "prior": "unfold"}),
    "sources": Case("points", 0.999, RADIO),
    "sources as published": Case("points", 0.999, RADIO | {"solver": "paper", "iterations": 30}),
    "gelma": Case("points", 0.999, RADIO),
    "gelma as published": Case("points", 0.99, RADIO | {"solver": "paper"}),
    "gelma on an array": Case("array", 0.999, {}),
    "kirchhoff": Case("array", 0.15, {}),
}


def solve(name, stop_at=None, **options):
    """The result and its reports. The user asks to stop once `stop_at` reports have come."""
    reports, stop = [], Event()

    def watch(report):
        reports.append(report)
        if stop_at and len(reports) >= stop_at:
            stop.set()

    kind, _, own = CASES[name]
    options |= own | {"method": name.split()[0], "progress": watch, "stop": stop, "threads": 1}
    return unfringe.image(observed(kind)[1], **options), reports


whole = cache(solve)


def test_every_method_is_tried():
    assert {name.split()[0] for name in CASES} == set(METHODS)


@pytest.mark.parametrize("name", CASES)
def test_the_image_is_sound_and_progress_is_reported(name):
    (result, reports), (kind, least, _) = whole(name), CASES[name]
    sky, data = observed(kind)
    assert result.method == name.split()[0] and np.isfinite(result.image).all()
    assert reports and all(one.stage and 0 <= one.done <= 1 for one in reports)
    if least:
        plane = result.plane if kind == "array" else unfringe.Sky(result.plane, sky.pixel)
        assert unfringe.compare(plane, sky, align=kind == "optical")["correlation"] > least
    if kind != "array":
        assert result.plane.sum() == pytest.approx(sky.image.sum(), rel=0.03)
    if kind == "optical" and result.image.ndim == 2:
        squares = data.observables["vis2"]
        model = np.abs(direct_sum(result.image, result.grid.pixel, squares.u, squares.v)) ** 2
        chi2 = np.mean(((model - squares.value) / squares.sigma) ** 2)
        assert result.chi2["vis2"] == pytest.approx(chi2, rel=0.02)


@pytest.mark.parametrize("part", [0.01, 0.75])
@pytest.mark.parametrize("name", [name for name in CASES if name != "kirchhoff"])
def test_a_stopped_run_gives_an_image_and_resumes_to_the_same_end(tmp_path, name, part):
    (wanted, every), path = whole(name), tmp_path / "state.npz"
    stop_at = int(np.ceil(part * len(every)))
    early, before = solve(name, stop_at, checkpoint=path)
    assert not early.converged and "stopped" in kinds(early)
    assert np.isfinite(early.image).all() and len(before) <= stop_at + 0.25 * len(every) + 3
    resumed, after = solve(name, checkpoint=path, resume=True)
    np.testing.assert_allclose(resumed.image, wanted.image, atol=1e-5 * wanted.image.max())
    assert resumed.converged == wanted.converged and resumed.warnings == wanted.warnings
    assert part < 0.5 or len(after) < len(every)  # it did not start afresh


def test_gelma_resumes_on_its_whitened_system(tmp_path, monkeypatch):
    sky, coverage = observed("array")
    data = unfringe.simulate(sky, coverage, isnr=np.inf)
    monkeypatch.setattr("unfringe.solvers.basis_pursuit._WHITEN_AFTER", 1)
    stop, path = Event(), tmp_path / "state.npz"
    stop.set()
    assert not unfringe.image(data, stop=stop, checkpoint=path).converged
    resumed, wanted = unfringe.image(data, checkpoint=path, resume=True), unfringe.image(data)
    np.testing.assert_allclose(resumed.history, wanted.history, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(resumed.image, sky.image, atol=1e-6)


def test_the_stars_of_sources_are_its_components():
    (sky, _), result = observed("points"), whole("sources")[0]
    lit = np.argsort(-sky.image.ravel())[:4]
    east, north = (axis.ravel()[lit] * 1000 for axis in offsets(sky.image.shape, 1))
    truths = np.transpose([east, north, sky.image.ravel()[lit]])
    for star, truth in zip(result.components, truths, strict=True):
        errors = [star.errors[name] for name in ("east_mas", "north_mas", "flux")]
        assert star.kind == "point" and max(errors[:2]) < 30 and errors[2] < 0.01
        assert np.all(
            np.abs([star.east_mas, star.north_mas, star.flux] - truth) < 4 * np.array(errors)
        )


def test_gelma_gives_the_radio_maps():
    (sky, data), maps = observed("points"), whole("gelma")[0].maps
    phasors = fourier_matrix((16, 16), ARCSEC, data.u, data.v).T
    for name, values in (("dirty", data.values), ("psf", 1)):
        wanted = (phasors.conj() @ (data.weight * values)).real / data.weight.sum()
        np.testing.assert_allclose(maps[name].ravel(), wanted, atol=1e-5)
    assert np.abs(maps["residual"]).max() < 0.02
    assert maps["restored"][3, 4] == pytest.approx(sky.image[3, 4], rel=0.02)
