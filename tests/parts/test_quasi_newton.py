import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from unfringe.solvers.quasi_newton import Lbfgs, minimise


def valley(x):
    return rosen(x) + 1, rosen_der(x)


@pytest.mark.parametrize("size", [2, 30])
def test_it_finds_scipys_minimum_in_as_few_evaluations(size):
    start, calls = np.full(size, 1.7), []
    ours = minimise(lambda x: calls.append(0) or valley(x), start, 1000, 1e-14)
    theirs = minimize(valley, start, jac=True, method="L-BFGS-B", tol=1e-14)
    assert ours.converged
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert len(calls) < 2 * theirs.nfev + 30


def test_a_saved_state_goes_on_exactly():
    first, second = (Lbfgs(valley, np.full(30, 3.0), 40, 0) for _ in range(2))
    first.step()
    second.restore(first.state())
    while not first.step():
        second.step()
    assert second.step() and not second.converged
    np.testing.assert_array_equal(second.x, first.x)
