"""Basis pursuit on any matrix or linear operator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array
from unfringe.operators.linear import Linear, stacked
from unfringe.priors.shrinkage import shrink, shrink_positive
from unfringe.solvers.forward_backward import ForwardBackward
from unfringe.solvers.gelma import Gelma
from unfringe.solvers.polish import Support, exchange, fit_support, grow, is_optimal, polish

#: The most columns that polishing will gather, and rows that whitening will take on.
_MOST_COLUMNS, _MOST_ROWS = 300, 2000
#: The most columns that one attempt at polishing adds to those of x.
_GROWTH = 40
_WHITEN_AFTER, _MOST_ENTRIES = 60, 2e7


@dataclass(frozen=True, eq=False)
class SparseSolution:
    """What `basis_pursuit` returns.

    Attributes:
        residual: ‖y − Ax‖.
    """

    x: Array
    residual: float
    iterations: int
    converged: bool


def _system(operator: Any, data: Any, real: bool) -> tuple[Linear, Array]:
    data = np.asarray(data)
    if not hasattr(operator, "shape") or isinstance(operator, np.ndarray):
        operator = np.asarray(operator)
        operator = operator.astype(np.result_type(operator, float), copy=False)
    if len(operator.shape) != 2 or data.shape != operator.shape[:1] or not np.isfinite(data).all():
        raise UnfringeError(
            f"the operator has shape {operator.shape} and the data {data.shape}; give one finite "
            "datum for each row"
        )
    is_complex = np.iscomplexobj(data) or np.issubdtype(operator.dtype, np.complexfloating)
    if is_complex and real:
        return Linear(operator, stack=True), stacked(data.astype(complex))
    return Linear(operator), data.astype(complex if is_complex else float)


def column_price(operator: Linear, variance: float) -> float:
    """The fall in misfit that no column would bring by chance, for this noise in each datum."""
    return 2 * np.log(100 * operator.shape[1]) * variance


def estimate_noise(operator: Linear, data: Array) -> float:
    """The variance of each datum (of both parts together, if complex), where x is sparse.

    Columns are gathered greedily, and the count that an information criterion favours is kept.
    """
    support, rows = fit_support(operator, data, np.zeros(0, int)), len(data)
    floor, penalty = 1e-22 * support.misfit, column_price(operator, 1) / (1 + np.iscomplexobj(data))
    best = (rows * np.log(support.misfit), support.misfit / rows)
    for count in range(1, min(rows // 4, 100) + 1):
        support = grow(operator, data, support, positive=False)
        if support.misfit <= floor:
            return 0.0
        best = min(
            best, (rows * np.log(support.misfit) + count * penalty, support.misfit / (rows - count))
        )
    return float(best[1])


def _whitened(operator: Linear, data: Array) -> tuple[Linear, Array]:
    """The same constraint with orthonormal rows, on which GeLMA is far quicker."""
    matrix = operator.matrix
    if matrix is None:
        matrix = np.array(
            [operator.adjoint(row).conj() for row in np.eye(len(data), dtype=data.dtype)]
        )
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-9 * values[0]
    return Linear(right[kept]), data @ left[:, kept].conj() / values[kept]


class _Pursuit:
    """GeLMA, interrupted at growing intervals to see whether polishing can finish the job."""

    def __init__(
        self,
        operator: Linear,
        data: Array,
        strength: float,
        bound: float,
        tolerance: float,
        positive: bool,
        tuned: bool,
    ) -> None:
        self.operator, self.data, self.strength = operator, data, strength
        self.bound, self.tolerance, self.positive, self.tuned = bound, tolerance, positive, tuned
        self.solver = Gelma(operator, data, strength, positive)

    def _polished(self) -> Support | None:
        """The answer, if the largest few of x, or else all of them, lead to it."""
        x, rows = self.solver.x, self.operator.shape[0]
        order = np.argsort(-np.abs(x))[
            : min(np.count_nonzero(x), rows // 3 if self.bound else rows)
        ]
        most = _MOST_COLUMNS if self.bound or self.solver.operator.matrix is None else _MOST_ROWS
        finish = self._noisy if self.bound else self._proved
        seeds = [
            order[:count] for count in sorted({min(len(order), 8), len(order)}) if count <= most
        ]
        return next(filter(None, map(finish, seeds)), None)

    def _noisy(self, seed: Array) -> Support | None:
        operator, data = self.operator, self.data
        price = column_price(operator, self.bound**2 / len(data) / (1 + np.iscomplexobj(data)))
        support = polish(
            operator, data, seed, price, min(len(seed) + _GROWTH, len(data) // 2), self.positive
        )
        if len(support.indices) <= _GROWTH:
            support = exchange(operator, data, support, price, self.positive)
        return support if support.misfit <= self.bound**2 else None

    def _proved(self, seed: Array) -> Support | None:
        """The fit is on the true system, as whitening magnifies rounding."""
        data, solver = self.data, self.solver
        exact, most = (
            0.1 * self.tolerance * float(np.linalg.norm(data)),
            min(len(seed) + _GROWTH, len(data)),
        )
        support = polish(self.operator, data, seed, (exact / 10) ** 2, most, self.positive)
        if not len(support.indices) or support.misfit > exact**2:
            return None
        same = fit_support(solver.operator, solver.data, support.indices)
        return support if is_optimal(solver.operator, same, solver.dual, self.positive) else None

    def run(self, iterations: int, stop: Callable[[int, float], bool]) -> tuple[Array, int, bool]:
        pause, size = 4, float(np.linalg.norm(self.solver.data))
        for done in range(1, iterations + 1):
            last = self.solver.x
            self.solver.step()
            x, residual = self.solver.x, float(np.linalg.norm(self.solver.residual))
            still = residual <= self.tolerance * size and np.linalg.norm(
                x - last
            ) <= self.tolerance * np.linalg.norm(x)
            # The discrepancy principle: past the noise bound, GeLMA would only fit noise.
            finished = residual <= self.bound or bool(still)
            if self.tuned and (done == pause or finished):
                if support := self._polished():
                    return support.dense(len(x)), done, True
                pause *= 2 if done >= 16 else 4
            if finished or stop(done, residual):
                return x, done, finished
            whitens = (
                self.tuned and not self.bound and np.prod(self.operator.shape) <= _MOST_ENTRIES
            )
            if done == _WHITEN_AFTER and whitens and len(self.data) <= _MOST_ROWS:
                self.solver = Gelma(
                    *_whitened(self.operator, self.data), min(self.strength, 0.3), self.positive
                )
                size = float(np.linalg.norm(self.solver.data))
        return self.solver.x, iterations, False


def solve_system(
    operator: Linear,
    data: Array,
    *,
    strength: float = 20,
    noise_bound: float = 0,
    positive: bool = False,
    tuned: bool = True,
    iterations: int = 100_000,
    tolerance: float = 1e-9,
    stop: Callable[[int, float], bool] = lambda done, residual: False,
) -> tuple[Array, int, bool]:
    """GeLMA on a prepared system: x, the iterations, and whether it converged."""
    pull = operator.adjoint(data)
    if np.linalg.norm(data) <= noise_bound or not pull.any():
        return np.zeros_like(pull), 0, bool(np.linalg.norm(data) <= noise_bound)
    return _Pursuit(operator, data, strength, noise_bound, tolerance, positive, tuned).run(
        iterations, stop
    )


def basis_pursuit(
    operator: Any,
    data: Any,
    *,
    method: Literal["gelma", "ista", "fista"] = "gelma",
    strength: float | None = None,
    noise_bound: float = 0.0,
    real: bool = False,
    positive: bool = False,
    polish: bool = True,
    iterations: int = 100_000,
    tolerance: float = 1e-9,
) -> SparseSolution:
    """Find a sparse x with Ax = y.

    GeLMA finds the x of least ℓ1 norm that fits exactly, whatever its τ. ISTA and FISTA minimise
    τ‖x‖₁ + ½‖Ax − y‖², which is near that only for a small τ.

    Args:
        operator: A: a real or complex array, sparse matrix or SciPy LinearOperator.
        data: y.
        strength: τ / ‖A*y‖∞. By default 20 for GeLMA and 0.01 for the others.
        noise_bound: For noisy data, stop once ‖y − Ax‖ is down to this.
        real: Keep x real although A or y is complex.
        positive: Keep x real and at or above zero.
        polish: Let GeLMA finish by least squares on its support. For exact data that answer is
            taken only with a proof that it is the minimum; for noisy data it is the debiased one.
        iterations: The most to run.
        tolerance: Of the residual and of the step, relative to y and x.
    """
    linear, values = _system(operator, data, real or positive)
    if (
        method not in ("gelma", "ista", "fista")
        or (strength is not None and not strength > 0)
        or not noise_bound >= 0
    ):
        raise UnfringeError(
            "give method gelma, ista or fista, a positive strength and a noise bound of zero "
            "or more"
        )
    if method == "gelma":
        x, done, converged = solve_system(
            linear,
            values,
            strength=strength or 20,
            noise_bound=noise_bound,
            positive=positive,
            tuned=polish,
            iterations=iterations,
            tolerance=tolerance,
        )
    else:
        pull, step = linear.adjoint(values), (linear.norm or 1) ** -2
        prox = partial(
            shrink_positive if positive else shrink,
            threshold=step * (strength or 0.01) * np.abs(pull).max(),
        )
        solver = ForwardBackward(
            lambda x: linear.adjoint(linear.forward(x) - values),
            prox,
            np.zeros_like(pull),
            step,
            method == "fista",
        )
        done, converged = 0, False
        while done < iterations and not converged:
            done, converged = done + 1, solver.run(1, tolerance)
            converged |= bool(
                noise_bound and np.linalg.norm(linear.forward(solver.x) - values) <= noise_bound
            )
        x = solver.x
    return SparseSolution(x, float(np.linalg.norm(values - linear.forward(x))), done, converged)
