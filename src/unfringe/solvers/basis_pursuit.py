"""Basis pursuit on any matrix or linear operator."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array, State
from unfringe.operators.linear import Linear, stacked
from unfringe.priors.norms import L1
from unfringe.solvers.forward_backward import ForwardBackward
from unfringe.solvers.gelma import Gelma
from unfringe.solvers.polish import Support, exchange, fit_support, grow, is_optimal, polish
from unfringe.solvers.state import Resumable

#: The most columns that polishing will gather, and rows that whitening will take on.
_MOST_COLUMNS, _MOST_ROWS = 300, 2000
#: The most columns that one attempt at polishing adds to those of x.
_GROWTH = 40
#: The iteration of the first attempt: on well-posed problems the support is plain by then.
_FIRST_PAUSE = 4
#: Exact data that resist polishing this long are whitened, if their SVD takes only seconds.
_WHITEN_AFTER, _MOST_ENTRIES = 60, 2e7
#: τ / ‖A*y‖∞: the paper's, and one that suits orthonormal rows.
STRENGTH, _WHITE_STRENGTH = 20, 0.3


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
        criterion = rows * np.log(support.misfit) + count * penalty
        best = min(best, (criterion, support.misfit / (rows - count)))
    return float(best[1])


@dataclass(eq=False)
class BasisPursuit(Resumable):
    """GeLMA, interrupted at growing intervals to see whether polishing can finish the job.

    Attributes:
        bound: The noise bound on ‖y − Ax‖, or 0 for exact data.
        tuned: Whether to polish and whiten; otherwise it is the paper's plain iteration.
    """

    operator: Linear
    data: Array
    strength: float
    bound: float
    tolerance: float
    positive: bool
    tuned: bool
    saved = ("solver", "x", "steps", "_pause", "_white")

    def __post_init__(self) -> None:
        self.solver = Gelma(self.operator, self.data, self.strength, self.positive)
        self.x, self.steps, self._pause, self._white = self.solver.x, 0, _FIRST_PAUSE, False

    def restore(self, state: State) -> None:
        """Take up a saved state, on the system that it belongs to."""
        if state["_white"]:
            self._whiten()
        super().restore(state)

    def _whiten(self) -> None:
        """Start again on the same constraint with orthonormal rows, where GeLMA is far quicker."""
        matrix, data = self.operator.matrix, self.data
        if matrix is None:
            matrix = np.conj(
                [self.operator.adjoint(r) for r in np.eye(len(data), dtype=data.dtype)]
            )
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > 1e-9 * values[0]
        system = Linear(right[kept]), data @ left[:, kept].conj() / values[kept]
        self.solver = Gelma(*system, min(self.strength, _WHITE_STRENGTH), self.positive)
        self._white = True

    def _polished(self) -> Support | None:
        """The answer, if the largest few of x, or else all of them, lead to it."""
        x, rows = self.solver.x, self.operator.shape[0]
        lit = min(np.count_nonzero(x), rows // 3 if self.bound else rows)
        order = np.argsort(-np.abs(x))[:lit]
        most = _MOST_COLUMNS if self.bound or self.solver.operator.matrix is None else _MOST_ROWS
        finish = self._noisy if self.bound else self._proved
        seeds = [order[:count] for count in sorted({min(lit, 8), lit}) if count <= most]
        return next(filter(None, map(finish, seeds)), None)

    def _noisy(self, seed: Array) -> Support | None:
        operator, data = self.operator, self.data
        price = column_price(operator, self.bound**2 / len(data) / (1 + np.iscomplexobj(data)))
        most = min(len(seed) + _GROWTH, len(data) // 2)
        support = polish(operator, data, seed, price, most, self.positive)
        if len(support.indices) <= _GROWTH:
            support = exchange(operator, data, support, price, self.positive)
        return support if support.misfit <= self.bound**2 else None

    def _proved(self, seed: Array) -> Support | None:
        """The fit is on the true system, as whitening magnifies rounding."""
        data, solver = self.data, self.solver
        exact = 0.1 * self.tolerance * float(np.linalg.norm(data))
        most = min(len(seed) + _GROWTH, len(data))
        support = polish(self.operator, data, seed, (exact / 10) ** 2, most, self.positive)
        if not len(support.indices) or support.misfit > exact**2:
            return None
        same = fit_support(solver.operator, solver.data, support.indices)
        return support if is_optimal(solver.operator, same, solver.dual, self.positive) else None

    def step(self) -> bool:
        """One iteration; returns whether `x` is the answer."""
        solver, last, norm = self.solver, self.solver.x, np.linalg.norm
        if not self.steps and norm(self.data) <= self.bound:
            return True
        solver.step()
        self.x, self.steps, residual = solver.x, self.steps + 1, norm(solver.residual)
        fits = residual <= self.tolerance * norm(solver.data)
        still = fits and norm(self.x - last) <= self.tolerance * norm(self.x)
        # The discrepancy principle: past the noise bound, GeLMA would only fit noise.
        finished = bool(residual <= self.bound or still)
        if self.tuned and (self.steps == self._pause or finished):
            if support := self._polished():
                self.x = support.dense(len(self.x))
                return True
            self._pause *= 2 if self.steps >= 16 else 4
        if self.steps == _WHITEN_AFTER and self.tuned and not (self.bound or finished):
            rows, columns = self.operator.shape
            if rows <= _MOST_ROWS and rows * columns <= _MOST_ENTRIES:
                self._whiten()
        return finished


def _lasso(
    operator: Linear, data: Array, strength: float, positive: bool, accelerate: bool
) -> ForwardBackward:
    """ISTA or FISTA on τ‖x‖₁ + ½‖Ax − y‖²."""
    dirty, step = operator.adjoint(data), (operator.norm or 1) ** -2
    prox = partial(L1(positive=positive).prox, step=step * strength * np.abs(dirty).max())
    return ForwardBackward(
        lambda x: operator.adjoint(operator.forward(x) - data), prox, 0 * dirty, step, accelerate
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
    sound = (strength is None or strength > 0) and noise_bound >= 0
    if method not in ("gelma", "ista", "fista") or not sound:
        raise UnfringeError(
            "give method gelma, ista or fista, a positive strength and a noise bound of zero "
            "or more"
        )
    solver: BasisPursuit | ForwardBackward

    def residual() -> float:
        return float(np.linalg.norm(values - linear.forward(solver.x)))

    if method == "gelma":
        options = strength or STRENGTH, noise_bound, tolerance, positive, polish
        solver = BasisPursuit(linear, values, *options)
        steps = iterations if solver.solver.tau else 1  # no column correlates with the data
        converged = any(solver.step() for _ in range(steps))
        return SparseSolution(solver.x, residual(), solver.steps, converged)
    solver = _lasso(linear, values, strength or 0.01, positive, method == "fista")
    for done in range(1, iterations + 1):
        still = solver.step() <= tolerance * np.linalg.norm(solver.x)
        if (tolerance and still) or (noise_bound and residual() <= noise_bound):
            return SparseSolution(solver.x, residual(), done, True)
    return SparseSolution(solver.x, residual(), iterations, False)
