"""Each prox against a minimum found by CVXPY, which knows only the prior's formula."""

import cvxpy as cp
import numpy as np
import pytest

from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.norms import L1, L21, Nuclear, Positivity, TotalVariation
from unfringe.priors.shrinkage import project_ball

WEIGHTS = np.linspace(0.2, 2, 16).reshape(4, 4)


def rows(z):
    return cp.norm(z, 2, axis=1)


def columns(z):
    return cp.norm(z, 2, axis=0)


PRIORS = {
    "l1": (L1(), lambda z: (cp.sum(cp.abs(z)), [])),
    "complex l1": (L1(), lambda z: (cp.sum(cp.abs(z)), [])),
    "weighted l1": (L1(weights=WEIGHTS), lambda z: (cp.sum(cp.multiply(WEIGHTS, cp.abs(z))), [])),
    "positive l1": (L1(positive=True), lambda z: (cp.sum(cp.abs(z)), [z >= 0])),
    "l21": (L21(axis=1, weights=WEIGHTS[:, :1]), lambda z: (WEIGHTS[:, 0] @ rows(z), [])),
    "positive l21": (L21(positive=True), lambda z: (cp.sum(columns(z)), [z >= 0])),
    "tv": (TotalVariation(), lambda z: (cp.sum(columns(z)), [])),
    "nuclear": (Nuclear(), lambda z: (cp.normNuc(z), [])),
    "semidefinite": (Nuclear(positive=True), lambda z: (cp.normNuc(z), [z == z.T, z >> 0])),
    "positivity": (Positivity(), lambda z: (cp.Constant(0), [z >= 0])),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prox_is_the_minimum_that_defines_it(rng, name):
    prior, formula = PRIORS[name]
    point = rng.normal(size=(4, 4))
    point = point + 1j * rng.normal(size=(4, 4)) if "complex" in name else point
    z = cp.Variable(point.shape, complex="complex" in name)
    value, constraints = formula(z)
    cp.Problem(cp.Minimize(0.4 * value + cp.sum_squares(z - point) / 2), constraints).solve(
        "CLARABEL"
    )
    found = prior.prox(point, 0.4)
    assert 0.1 < np.linalg.norm(found) / np.linalg.norm(point) < 0.9
    np.testing.assert_allclose(found, z.value, atol=1e-3)
    assert prior.value(found) == pytest.approx(value.value, abs=3e-3)


@pytest.mark.parametrize("radius", [1, 100])
def test_the_projection_on_a_ball_is_its_nearest_point(rng, radius):
    point, centre = rng.normal(size=(2, 6, 2)) @ [1, 1j]
    z = cp.Variable(6, complex=True)
    cp.Problem(cp.Minimize(cp.sum_squares(z - point)), [cp.norm(z - centre) <= radius]).solve()
    np.testing.assert_allclose(project_ball(point, centre, radius), z.value, atol=1e-3)


def test_total_variation_is_that_of_cvxpy(rng):
    image, prior = np.pad(rng.normal(size=(5, 4)), (0, 2)), TotalVariation()
    assert prior.value(prior.forward(image)) == pytest.approx(cp.tv(image).value)


@pytest.mark.parametrize(
    "prior", [L1(), L1(transform=WaveletFrame((12, 9), [0, 2])), TotalVariation()]
)
def test_a_priors_transform_has_its_adjoint(rng, prior):
    image = rng.normal(size=(12, 9))
    other = rng.normal(size=prior.forward(image).shape)
    assert np.vdot(prior.forward(image), other) == pytest.approx(
        np.vdot(image, prior.adjoint(other))
    )


def test_a_reweighted_norm_counts_what_is_not_zero():
    coefficients = np.array([[3.0, 0, 0, 50], [4, 0, 1, 0]])
    for prior, count in ((L1(), 4), (L21(), 3)):
        prior.reweight(coefficients, 1e-4)
        assert prior.value(coefficients) / 1e-4 == pytest.approx(count, rel=1e-3)
