"""What makes large images and large data cheap, on small cases against plain formulas."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from reference import (
    ARCSEC,
    assert_adjoint,
    direct_sum,
    fourier_matrix,
    gaussians,
    kinds,
    observe,
    snr,
    tracks,
)
from scipy.fft import idctn

import unfringe
from unfringe.methods.radio.data.partition import Batch, Block
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.measurement import grids as planning
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.plane import first_sum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.seeding import plain_points
from unfringe.model.job import Job
from unfringe.model.visibilities import as_stream
from unfringe.operators.fourier import Gridder
from unfringe.operators.points import FLUX, INDEX, PLACE, no_sources
from unfringe.operators.smooth_modes import SmoothModes
from unfringe.operators.toeplitz import Toeplitz

BAND = np.linspace(1.1e9, 1.9e9, 4)


def term_of(data, size):
    stream, job = as_stream(data), Job()
    return first_sum(
        make_plan(stream, summarise(stream, job), unfringe.Grid((size, size), ARCSEC), job)
    )


def rows_of(places, fluxes, size, indices=0):
    """As `gaussians` takes them."""
    down, across = (places - size // 2).T
    return np.transpose(np.broadcast_arrays(fluxes, -across, down, 0, indices)).tolist()


@pytest.mark.parametrize("beamed", [False, True])
def test_smooth_modes_invert_the_normal_matrix_among_low_cosines(rng, beamed):
    shape, (u, v), weight = (12, 17), rng.normal(0, 0.1, (2, 60)), rng.random(60)
    beam = rng.uniform(0.3, 1, shape) if beamed else np.ones(shape)
    matrix = fourier_matrix(shape, 1, u, v) * beam.ravel()
    system = 3 * (matrix.conj().T @ (weight[:, None] * matrix)).real + 2 * np.eye(beam.size)
    low = np.flatnonzero(np.hypot(*np.indices(shape) / [[[3]], [[4]]]) < 1)
    cosines = idctn(np.eye(beam.size)[low].reshape(-1, *shape), axes=(1, 2))
    basis, image = (cosines / beam).reshape(len(low), -1).T, rng.normal(size=shape)
    wanted = basis @ np.linalg.solve(basis.T @ system @ basis, basis.T @ image.ravel())
    psf = (weight @ fourier_matrix((24, 34), 1, u, v)).real.reshape(24, 34)
    modes = SmoothModes(psf, (3, 4), beam if beamed else None)
    np.testing.assert_allclose(modes.solve(image, 3, 2).ravel(), wanted, atol=1e-6)
    assert_adjoint(*[lambda x: modes.solve(x, 3, 2)] * 2, image, 1e-6)


def test_toeplitz_needs_only_the_cells_within_the_band(rng):
    shape, margin, (u, v) = (70, 150), 40, rng.uniform(-0.1, 0.1, (2, 30))
    wide = tuple(2 * (side + margin) for side in shape)
    psf = fourier_matrix(wide, 1, u, v).real.sum(axis=0).reshape(1, *wide)
    operator, image = Toeplitz(psf, None, 2, margin, 0.15), rng.normal(size=shape)
    matrix = fourier_matrix(shape, 1, u, v)
    wanted = (matrix.conj().T @ (matrix @ image.ravel())).real.reshape(shape)
    assert snr(operator.forward(image), wanted) > 80
    assert_adjoint(operator.forward, operator.adjoint, image, 1e-4)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4, 1.01e-5, 1e-5, 1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("wide", [False, True])
def test_the_lean_gridder_keeps_its_accuracy(rng, monkeypatch, accuracy, wide):
    monkeypatch.setattr("unfringe.operators.fourier.LARGE", 0)
    image, (u, v, w) = rng.normal(size=(32, 32)), rng.uniform(-40, 40, (3, 60))
    w = w if wide else None
    values = Gridder(unfringe.Grid((32, 32), 0.01), u, v, w, accuracy).forward(image)
    assert snr(values, direct_sum(image, 0.01, u, v, w)) > -20 * np.log10(3 * accuracy)


@pytest.mark.parametrize("kept", [1, 0.8, 0.1])
@pytest.mark.parametrize("band", [BAND, BAND[::-1]], ids=["rising", "falling"])
def test_rows_of_channels_lose_nothing(rng, monkeypatch, kept, band):
    monkeypatch.setattr("unfringe.methods.radio.data.partition._LEAST_PACKED", 0)
    data = observe(plan := tracks(8, 10, band), 0, 1)
    data = replace(data, w=plan.u * 2e3, sigma=rng.uniform(1, 2, len(data)))
    data = data.take(np.flatnonzero(rng.random(len(data)) < kept))
    batch = Batch([Block(data.take(part)) for part in (slice(50), slice(50, None))])
    assert (batch.blocks[1].count < batch.blocks[1].size / 2) == (kept > 0.5)
    for name in ("u", "v", "w", "values", "sigma", "frequency", "time", "stations"):
        np.testing.assert_allclose(getattr(batch.whole(), name), getattr(data, name), rtol=1e-13)
    image = rng.normal(size=(16, 16))
    gridder = batch.gridder(unfringe.Grid(image.shape, ARCSEC), True, 1e-8, 1)
    values = np.concatenate([gridder.forward(image)[where] for where, _ in batch])
    assert snr(values, direct_sum(image, ARCSEC, data.u, data.v, data.w)) > 120
    assert_adjoint(gridder.forward, gridder.adjoint, image)


def test_many_points_go_through_the_gridder_and_keep_their_places_and_spectra(rng):
    plan, sources = tracks(10, 10, BAND), no_sources(400)
    sources[:, PLACE], sources[:, FLUX] = rng.uniform(0, 127, (400, 2)), rng.uniform(0, 1, 400)
    sources[:, INDEX] = rng.uniform(-1, 0, 400)
    wanted = gaussians(plan, rows_of(sources[:, PLACE], sources[:, FLUX], 128, sources[:, INDEX]))
    term = term_of(observe(plan, wanted, 0.1), 128)
    sky = SkyModel(np.zeros((128, 128)), sources)
    assert 0 < len(term.plan.fields[0].apparent(sky, term.equation).sources) < 300
    model = term.predict(sky, plan)
    assert np.std(model - wanted) < 0.02  # a fifth of the noise, where the signal is 12


def crowded(rng):
    """Points and a wide source, with no baseline under three cells of a field of 128 pixels."""
    plan = tracks(30, 30, BAND[1:3])
    plan = plan.take(np.flatnonzero(np.hypot(plan.u, plan.v) * ARCSEC * 128 > 3))
    places = 20 + 22 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-3, 3, (25, 2))
    points = rows_of(places, np.geomspace(0.5, 0.02, 25), 128)
    return observe(plan, gaussians(plan, [*points, (1.0, 9, 8, 12)]), 0.01), places, points


def test_many_points_at_one_frequency(rng):
    plan, sources = tracks(10, 10), no_sources(80)
    sources[:, PLACE], sources[:, FLUX] = rng.uniform(30, 97, (80, 2)), rng.uniform(0, 1, 80)
    wanted = gaussians(plan, rows_of(sources[:, PLACE], sources[:, FLUX], 128))
    term = term_of(observe(plan, wanted, 0.1), 128)
    assert np.std(term.predict(SkyModel(np.zeros((128, 128)), sources), plan) - wanted) < 0.02


def test_plain_points_are_found_before_any_image(rng):
    data, places, _ = crowded(rng)
    term = term_of(data, 128)
    found = plain_points(term, term.unfitted)
    apart = np.linalg.norm(found[:, None, PLACE] - places, axis=2)
    assert len(found) >= 20 and apart.min(axis=1).max() < 0.1
    true = np.geomspace(0.5, 0.02, 25)[apart.argmin(axis=1)]
    np.testing.assert_allclose(found[:, FLUX], true, rtol=0.05)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.long
def test_no_flux_is_invented_in_the_hole_of_the_uv_plane(rng, monkeypatch, large):
    radio = ["methods.radio.measurement.plan", "methods.radio.deconvolution.admm"]
    for module in [*radio, "operators.fourier"] * large:
        monkeypatch.setattr(f"unfringe.{module}.LARGE", 0)
    data, _, points = crowded(rng)
    result = unfringe.image(data, size=128, pixel="1arcsec", threads=1)
    fluxes = [one.flux for one in result.components]
    assert fluxes == pytest.approx([row[0] for row in points], rel=0.05)
    assert result.maps["extended"].sum() == pytest.approx(1, abs=0.1)
    assert result.chi2["vis"] < 1.03 and "index_model" not in result.maps


@pytest.mark.long
def test_bright_close_pairs_raise_no_pedestal(rng):
    plan = crowded(rng)[0]
    points = [(0.5, 20.3, -9.6, 0), (0.4, 21.5, -8.1, 0), (0.3, -25.2, 14.4, 0)]
    points += [(0.45, -23.1, 13.7, 0), (0.2, -24.4, 16.3, 0)]
    data = observe(plan, gaussians(plan, [*points, (0.5, 9, 8, 12)]), 0.003)
    result = unfringe.image(data, size=128, pixel="1arcsec", threads=1)
    assert result.image.sum() == pytest.approx(2.35, rel=0.05)


@pytest.mark.parametrize(("width", "warned"), [(8, False), (30, True)])
def test_a_bright_point_does_not_hide_that_a_halo_is_resolved_out(rng, width, warned):
    plan = crowded(rng)[0]
    data = observe(plan, gaussians(plan, [(3.0, 20.3, -9.6, 0), (2.0, 2, 3, width)]), 0.01)
    result = unfringe.image(data, size=128, pixel="1arcsec", threads=1)
    assert ("unseen_flux" in kinds(result)) == warned


@pytest.mark.parametrize(
    ("free", "saved", "side"),
    [(2e9, None, 2048), (8e9, None, 4096), (24e9, None, 8192), (24e9, (1, 2048), 2048),
     (24e9, (2, 0), 2048), (8e9, (2, 8192), 8192)],
)  # fmt: skip
def test_the_automatic_grid_grows_with_memory_but_not_on_resuming(monkeypatch, free, saved, side):
    monkeypatch.setattr(planning, "available_bytes", lambda: free)
    monkeypatch.setattr(planning, "require_memory", lambda *_: None)
    u = np.geomspace(10, 1e5, 1000)
    stream = as_stream(unfringe.Visibilities(u, 0 * u, 0 * u + 1, 1.0))
    job = Job(checkpoint=SimpleNamespace(outline=lambda: saved))
    summary = summarise(stream, job)
    summary = SimpleNamespace(**vars(summary) | {"count": 10**8})
    assert planning.radio_grid(summary, job).shape == (side, side)


@pytest.mark.parametrize("shape", [(64, 70), (70, 64)])
@pytest.mark.parametrize("turned", [False, True])
def test_a_large_psf_is_made_in_halves(rng, monkeypatch, shape, turned):
    monkeypatch.setattr("unfringe.operators.fourier.LARGE", 0)
    (u, v), weight = rng.uniform(-45, 45, (2, 40)), rng.random(40)
    weight = weight * np.exp(6j * rng.random(40)) if turned else weight
    psf = Gridder(unfringe.Grid(shape, 0.01), u, v).psf(weight, np.empty(shape))
    assert snr(psf, (weight @ fourier_matrix(shape, 0.01, u, v).conj()).real.reshape(shape)) > 140


def test_a_short_last_chunk_does_not_keep_the_rest_out_of_memory(monkeypatch):
    monkeypatch.setattr("unfringe.methods.radio.data.partition._LEAST_PACKED", 1000)
    data = observe(tracks(10, 30, np.linspace(1e9, 2e9, 16)), 1, 1)
    pieces = [data.take(part) for part in (slice(-160), slice(-160, None))]
    stream = replace(as_stream(data), chunks=[lambda one=one: one for one in pieces])
    held = sum(Block(one).nbytes for one in pieces)
    assert summarise(stream, Job()).bytes_each == pytest.approx(held / len(data))
    assert held < 25 * len(data)


@pytest.mark.long
def test_absorption_among_many_points_is_found(rng):
    count, pixel = 30_000, 1e-6
    u, v = rng.uniform(-1, 1, (2, count)) * rng.uniform(0.3, 1, count) / (3 * pixel)
    east, north = rng.uniform(-80, 80, (2, 130)) * pixel
    flux = rng.uniform(0.1, 1, 130)
    points = np.exp(2j * np.pi * (np.outer(u, east) + np.outer(v, north))) @ flux
    hole = -2 * np.exp(-2 * (2 * np.pi * pixel) ** 2 * (u**2 + v**2))
    noise = 0.2 * rng.standard_normal((count, 2)) @ [1, 1j]
    data = unfringe.Visibilities(u, v, points + hole + noise, sigma=0.2)
    result = unfringe.image(data, size=192, pixel=f"{pixel}rad", threads=1)
    assert result.image.sum() == pytest.approx(flux.sum() - 2, abs=0.5)
    assert result.chi2["vis"] < 1.1
