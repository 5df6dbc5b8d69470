import itertools

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_adjoint, direct_sum, fourier_matrix

from unfringe import ArrayData, Grid, Sky, Visibilities, Window
from unfringe.methods.sources.spectra import CubeOperator, Spectra
from unfringe.operators.atoms import Atoms
from unfringe.operators.beam import fit_beam, restore
from unfringe.operators.born import Born
from unfringe.operators.circulant import Preconditioner, windowed_spectrum
from unfringe.operators.fourier import ChannelFourier, Gridder, Nufft, SeparableDft
from unfringe.operators.gradient import Gradient
from unfringe.operators.gridded import GriddedFourier
from unfringe.operators.linear import Linear
from unfringe.operators.resample import best_shift, regrid, shift
from unfringe.operators.tensor import TensorFourier, positive_less_spread, rank_one_factor
from unfringe.operators.toeplitz import Toeplitz
from unfringe.operators.w_planes import fit_w_planes
from unfringe.operators.wavelets import WaveletFrame
from unfringe.simulation.triples import random_triples

shapes = st.tuples(st.integers(4, 70), st.integers(4, 70))


@given(shapes, st.sampled_from([SeparableDft, Nufft, Gridder]))
def test_fourier_is_the_direct_sum_and_has_an_adjoint(shape, kind):
    rng = np.random.default_rng(shape)
    image, (u, v) = rng.normal(size=shape), rng.uniform(-700, 700, (2, 40))
    operator = kind(Grid(shape, 1e-3), u, v)
    np.testing.assert_allclose(operator.forward(image), direct_sum(image, 1e-3, u, v), atol=1e-5)
    assert_adjoint(operator.forward, operator.adjoint, image)


@given(shapes)
def test_the_fft_on_whole_cycles_is_the_direct_sum_and_has_an_adjoint(shape):
    rng = np.random.default_rng(shape)
    images, (v, u) = rng.normal(size=(2, *shape)), (rng.integers(-70, 70, (90, 2)) / shape).T
    operator = GriddedFourier(Grid(shape, 1.0), u, v)
    np.testing.assert_allclose(
        operator.forward(images)[1], direct_sum(images[1], 1, u, v), atol=1e-3
    )
    assert_adjoint(operator.forward, operator.adjoint, images, 1e-5)


@pytest.mark.parametrize("kind", [SeparableDft, Nufft, Gridder])
def test_a_channel_may_have_no_data(kind):
    operator = kind(Grid((8, 6), 1e-3), np.zeros(0), np.zeros(0))
    assert operator.forward(np.ones((8, 6))).shape == (0,)
    np.testing.assert_array_equal(operator.adjoint(np.zeros(0, complex)), np.zeros((8, 6)))


@pytest.mark.parametrize("shape", [(32, 32), (21, 44)])
def test_gridder_has_the_w_term(rng, shape):
    image, (u, v, w) = rng.normal(size=shape), rng.uniform(-40, 40, (3, 60))
    operator = Gridder(Grid(shape, 0.01), u, v, w)
    np.testing.assert_allclose(operator.forward(image), direct_sum(image, 0.01, u, v, w), atol=1e-5)
    assert_adjoint(operator.forward, operator.adjoint, image)


def test_cubes_sample_their_own_channel(rng):
    grid, cube, (u, v) = (
        Grid((9, 12), 1e-3),
        rng.normal(size=(3, 9, 12)),
        rng.normal(0, 200, (2, 30)),
    )
    channel = np.arange(30) % 3
    operator = ChannelFourier(grid, u, v, channel, 3)
    wanted = [direct_sum(cube[c], 1e-3, u[k], v[k])[0] for k, c in enumerate(channel)]
    np.testing.assert_allclose(operator.forward(cube), wanted, atol=1e-4)
    assert_adjoint(operator.forward, operator.adjoint, cube, 1e-5)
    whitened = CubeOperator(
        Spectra.of(Visibilities(u, v, 0 * u, rng.uniform(1, 2, 30), frequency=1e9 + channel)), grid
    )
    assert_adjoint(whitened.forward, whitened.adjoint, cube, 1e-5)


@pytest.mark.parametrize(("shape", "threads"), [((8, 8), 1), ((11, 6), 2), ((5, 70), 3)])
def test_toeplitz_is_the_normal_matrix(rng, shape, threads):
    (u, v), weight, image = rng.normal(0, 0.2, (2, 50)), rng.random(50), rng.normal(size=shape)
    matrix, doubled = fourier_matrix(shape, 1, u, v), (2 * shape[0], 2 * shape[1])
    psfs = (weight @ fourier_matrix(doubled, 1, u, v)).real.reshape(1, *doubled)
    operator = Toeplitz(psfs, threads=threads)
    chan, sharp = (np.maximum(windowed_spectrum(psfs[0], one), 0) for one in (False, True))
    wanted = (matrix.conj().T @ (weight * (matrix @ image.ravel()))).real.reshape(shape)
    np.testing.assert_allclose(operator.forward(image), wanted, atol=1e-9)
    assert_adjoint(operator.forward, operator.adjoint, image)
    inverse = Preconditioner(chan, sharp, shape, float, threads)
    inverse.prepare(3.0, 2.0)
    assert_adjoint(inverse, inverse, image)
    assert np.vdot(image, inverse(image)) > 0


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("order", range(1, 9))
def test_wavelets_are_those_of_pywavelets(rng, order):
    image = rng.normal(size=(32, 80))
    theirs = pywt.coeffs_to_array(pywt.wavedec2(image, f"db{order}", "periodization", 4))[0]
    np.testing.assert_allclose(
        WaveletFrame(image.shape, [order]).forward(image)[0], theirs, atol=1e-11
    )


@given(shapes, st.integers(1, 3))
def test_the_dictionary_is_a_parseval_frame_at_any_size(shape, threads):
    image, frame = (
        np.random.default_rng(shape).normal(size=shape),
        WaveletFrame(shape, range(9), threads=threads),
    )
    np.testing.assert_allclose(frame.adjoint(frame.forward(image)), image, atol=1e-11)
    np.testing.assert_allclose(frame.through(image, lambda index, plane: None), image, atol=1e-11)
    assert_adjoint(frame.forward, frame.adjoint, image)


@given(shapes)
def test_gradient(shape):
    image, gradient = np.random.default_rng(shape).normal(size=shape), Gradient()
    np.testing.assert_allclose(gradient.forward(image)[0, :-1], np.diff(image, axis=0))
    assert_adjoint(gradient.forward, gradient.adjoint, image)


def test_tensor_transform_gives_triple_products(rng):
    image, frequencies = rng.random((4, 4)), random_triples(4, 25, rng)
    x, operator = image.ravel(), TensorFourier((4, 4), frequencies)
    tensor = np.einsum("i,j,k", x, x, x).astype(np.float32)
    spectrum = np.fft.fft2(np.fft.ifftshift(image))
    values = spectrum[frequencies[..., 0], frequencies[..., 1]].prod(axis=1)
    np.testing.assert_allclose(operator.forward(tensor), values, atol=1e-3)
    back = operator.adjoint(values)
    assert np.vdot(back, tensor) == pytest.approx(
        operator.multiplicity @ np.abs(values) ** 2, rel=1e-4
    )
    np.testing.assert_allclose(operator.forward(back) / 16**3, values, atol=1e-3)
    for order in itertools.permutations(range(3)):
        np.testing.assert_allclose(back.transpose(order), back, atol=1e-5 * np.abs(back).max())
    np.testing.assert_allclose(rank_one_factor(tensor), x, rtol=1e-3)
    matrix = -np.outer(x, x[::-1]) - np.outer(x[::-1], x)
    spread = positive_less_spread(0 * tensor, matrix, 0 * tensor)
    assert np.vdot(spread, tensor) == pytest.approx(-np.vdot(matrix, tensor.sum(axis=2)), rel=1e-4)


def test_born_model_in_three_dimensions(rng):
    receivers, sources, drive = (
        rng.normal(size=(5, 3)),
        rng.normal(size=(3, 3)),
        rng.normal(size=(2, 3)) + 1j,
    )
    window = Window((np.arange(3.0), np.arange(2.0), 20 + np.arange(4.0)))
    born = Born(ArrayData(receivers, sources, [1, 1.3], np.zeros((2, 2, 5)), window, drive))
    reflectivity = np.zeros(window.shape)
    reflectivity[3, 1, 2] = 0.5
    out, back = (np.linalg.norm(points - [2, 1, 23], axis=1) for points in (sources, receivers))
    wanted = [
        0.5
        * np.outer(drive @ (np.exp(-1j * k * out) / out), np.exp(-1j * k * back) / back)
        / (4 * np.pi) ** 2
        for k in (2 * np.pi, 2 * np.pi / 1.3)
    ]
    np.testing.assert_allclose(born @ (reflectivity.ravel() * born.gain), np.ravel(wanted))
    x = rng.normal(size=24) + 1j * rng.normal(size=24)
    np.testing.assert_allclose(born.dense() @ x, born @ x)
    for operator in (Linear(born), Linear(born.dense())):
        assert_adjoint(operator.forward, operator.adjoint, x)
    for operator in (Linear(born, stack=True), Linear(born.dense(), stack=True)):
        assert_adjoint(operator.forward, operator.adjoint, x.real)


def test_beam_is_found_again_with_its_angle_from_north_through_east():
    rows, columns = np.indices((64, 64)) - 32
    along, across = (
        (rows - columns) / 2**0.5,
        (rows + columns) / 2**0.5,
    )  # north-east is up and left
    psf = np.exp(-4 * np.log(2) * ((along / 9) ** 2 + (across / 4) ** 2))
    beam = fit_beam(psf, 1.0)
    assert beam == pytest.approx((9, 4, np.pi / 4))
    np.testing.assert_allclose(restore(1.0 * (psf == 1), Grid((64, 64), 1.0), beam), psf, atol=1e-6)


@pytest.mark.parametrize("pixel", [0.25, 1, 2.7])
def test_regridding_keeps_flux_and_position(pixel):
    image = np.zeros((30, 31))
    image[18:21, 9:12] = 1
    grid = Grid((150, 141), pixel)
    moved = regrid(Sky(image, 1.0), grid)
    assert moved.sum() == pytest.approx(9)
    assert (moved.sum(axis=0) @ grid.east / 9, moved.sum(axis=1) @ grid.north / 9) == pytest.approx(
        (5, 4), abs=0.3
    )


def test_a_fractional_shift_is_found():
    rows, columns = np.indices((40, 50))
    image = np.exp(-((rows - 15) ** 2 + (columns - 20) ** 2) / 8)
    assert best_shift(image, shift(image, 3.25, -7.5)) == pytest.approx((3.25, -7.5))


@pytest.mark.parametrize(("shape", "threads"), [((24, 24), 1), ((15, 37), 2)])
@pytest.mark.parametrize("error", [0.1, 1e-3])
def test_layers_model_the_normal_matrix_of_a_wide_field(rng, shape, threads, error):
    grid, (u, v, w), weight = Grid(shape, 0.01), rng.normal(0, 15, (3, 400)), rng.random(400)
    layers, doubled = fit_w_planes(grid, w, weight, error, 32), (2 * shape[0], 2 * shape[1])
    turned = weight * np.exp(-2j * np.pi * np.outer(np.arange(len(layers)) * layers.spacing, w))
    psfs = (turned @ fourier_matrix(doubled, 0.01, u, v)).real.reshape(-1, *doubled)
    operator, image = Toeplitz(psfs, layers.shares(grid), threads), rng.normal(size=shape)
    matrix = fourier_matrix(shape, 0.01, u, v, w)
    wanted = (matrix.conj().T @ (weight * (matrix @ image.ravel()))).real.reshape(shape)
    assert np.linalg.norm(operator.forward(image) - wanted) < 2 * error * np.linalg.norm(wanted)
    assert_adjoint(operator.forward, operator.adjoint, image)
    assert fit_w_planes(grid, w, weight, error, len(layers) - 1).error > error


def test_the_norm_of_a_cut_atom_bounds_the_noise_that_it_sees_on_the_edge(rng):
    radii = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    spectrum, atoms = 1.0 * ((radii > 0.1) & (radii < 0.2)), Atoms((128, 128), 10)
    noises = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(40, 128, 128))) * spectrum)
    planes = np.array([list(atoms.smoothed(one)) for one in noises])
    by_row, cut = planes[..., 40:88].std(axis=(0, 3)), atoms.norms(spectrum, True)
    assert by_row[-1, 0] > 10 * by_row[-1, 64]
    assert np.all(cut > 0.9 * by_row.max(axis=1)) and np.all(cut < 2.2 * by_row.max(axis=1))
