"""A prior and a solver of the user's own, from outside the package."""

import numpy as np
import pytest
from reference import blobs, choice, fourier_matrix, radio_data, snr
from scipy.fft import dctn, idctn

import unfringe

GRID = {"size": 32, "pixel": "1arcsec", "threads": 1}


class Cosines:
    """ℓ1 in the cosine basis, on any scale."""

    def __init__(self, gain=1.0, charge=1.0):
        self.gain, self.charge = gain, charge

    def forward(self, image):
        return self.gain * dctn(image, norm="ortho")

    def adjoint(self, coefficients):
        return self.gain * idctn(coefficients, norm="ortho")

    def value(self, coefficients):
        return self.charge * np.abs(coefficients).sum()

    def prox(self, coefficients, step):
        return np.sign(coefficients) * np.maximum(np.abs(coefficients) - self.charge * step, 0)


class Slopes:
    """Total variation, as the method `tv` has it."""

    def forward(self, image):
        return np.array([np.diff(image, axis=k, append=image.take([-1], k)) for k in (0, 1)])

    def adjoint(self, slopes):
        return -sum(
            np.diff(np.delete(s, -1, k), axis=k, prepend=0, append=0) for k, s in enumerate(slopes)
        )

    def value(self, slopes):
        return np.hypot(*slopes).sum()

    def prox(self, slopes, step):
        return slopes * np.maximum(1 - step / np.maximum(np.hypot(*slopes), 1e-300), 0)


def test_the_scale_of_a_prior_does_not_matter():
    data = radio_data(blobs())
    plain, scaled = (unfringe.image(data, prior=p, **GRID) for p in (Cosines(), Cosines(30, 1e-4)))
    assert (
        plain.converged and choice(plain, "prior") == "Cosines" and snr(plain.image, blobs()) > 30
    )
    assert snr(scaled.image, plain.image) > 60


def test_a_prior_of_ones_own_gives_the_image_of_its_built_in_twin():
    data, options = radio_data(blobs()), GRID | {"noise_bound": 1, "tolerance": 1e-4}
    own, ours = (
        unfringe.image(data, prior=Slopes(), **options),
        unfringe.image(data, method="tv", **options),
    )
    assert snr(own.image, ours.image) > 45 > snr(unfringe.image(data, **options).image, ours.image)


@pytest.mark.parametrize("name", ["forward", "adjoint", "value", "prox"])
def test_a_missing_method_is_named(name):
    prior = Cosines()
    setattr(prior, name, None)
    with pytest.raises(unfringe.UnfringeError, match=rf"Cosines has no method {name}\("):
        unfringe.image(radio_data(blobs()), prior=prior, **GRID)


def test_a_wrong_adjoint_is_refused():
    prior = Cosines()
    prior.adjoint = prior.forward
    with pytest.raises(unfringe.UnfringeError, match="not the adjoint"):
        unfringe.image(radio_data(blobs()), prior=prior, **GRID)


def test_the_measurement_operator_is_the_direct_sum(rng):
    data = radio_data(blobs((9, 12)), 50, pixel=0.01, depth=0.3)
    operator = unfringe.measurement(data, size=(9, 12), pixel="0.01rad")
    matrix = fourier_matrix((9, 12), 0.01, data.u, data.v, data.w)
    image = rng.normal(size=108) + 1j * rng.normal(size=108)
    np.testing.assert_allclose(operator @ image, matrix @ image, atol=1e-7)
    np.testing.assert_allclose(operator.H @ data.values, matrix.conj().T @ data.values, atol=1e-6)
    assert operator.grid == unfringe.Grid((9, 12), 0.01)
