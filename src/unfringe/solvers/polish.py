"""Finishing a sparse solve at once: least squares on a working set, and a proof of optimality."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from unfringe.model.types import Array
from unfringe.operators.linear import Linear, stacked

#: Columns tried at each addition: in a coherent matrix the best is seldom the most correlated.
_CANDIDATES = 24


class Support(NamedTuple):
    """The least-squares fit on some columns.

    Attributes:
        basis: An orthonormal basis of those columns.
        variance: Of each value, for unit noise in each datum.
    """

    indices: Array
    values: Array
    residual: Array
    basis: Array
    variance: Array

    @property
    def misfit(self) -> float:
        """‖y − Ax‖²."""
        return float(np.vdot(self.residual, self.residual).real)

    def dense(self, size: int) -> Array:
        """The whole of x, zero off the support."""
        x = np.zeros(size, self.values.dtype)
        x[self.indices] = self.values
        return x


def fit_support(operator: Linear, data: Array, indices: Array) -> Support:
    """Least squares on these columns, less any that depend on earlier ones."""
    if not len(indices):
        return Support(indices, data[:0], data, np.zeros((len(data), 0)), np.zeros(0))
    basis, triangle = qr(operator.columns(indices), mode="economic", check_finite=False)
    pivots = np.abs(np.diag(triangle))
    if len(indices) > len(pivots) or pivots.min() <= 1e-11 * pivots.max():
        return fit_support(operator, data, indices[: len(pivots)][pivots > 1e-11 * pivots.max()])
    inverse = solve_triangular(triangle, np.eye(len(indices)), check_finite=False)
    projection = data @ basis.conj()
    variance = (np.abs(inverse) ** 2).sum(axis=1)
    return Support(indices, inverse @ projection, data - basis @ projection, basis, variance)


def grow(operator: Linear, data: Array, support: Support, positive: bool) -> Support:
    """With the column that lowers the misfit most, among those that correlate best."""
    dirty = operator.adjoint(support.residual)
    score = dirty.copy() if positive else np.abs(dirty)
    score[support.indices] = -np.inf
    count = min(_CANDIDATES if operator.matrix is not None else 1, len(score))
    best = np.argpartition(-score, count - 1)[:count]
    if not (best := best[score[best] > 0]).size:
        return support
    columns = operator.columns(best)
    fresh = np.linalg.norm(columns - support.basis @ (support.basis.conj().T @ columns), axis=0)
    chosen = best[np.argmax(score[best] / (fresh + 1e-300))]
    return fit_support(operator, data, np.append(support.indices, chosen))


def prune(operator: Linear, data: Array, support: Support, price: float, positive: bool) -> Support:
    """Without the columns whose loss would raise the misfit by less than `price`."""
    while len(support.indices):
        size = np.abs(support.values)
        worth = (support.values if positive else size) * size / support.variance
        if worth.min() > price:
            break
        # Those worth nothing go together; of the rest, one may gain by another's going.
        drop = np.abs(worth) < 1e-3 * price
        drop[worth.argmin()] = True
        fewer = fit_support(operator, data, support.indices[~drop])
        if fewer.misfit > support.misfit + price * drop.sum() and drop.sum() > 1:
            fewer = fit_support(operator, data, np.delete(support.indices, worth.argmin()))
        support = fewer
    return support


def polish(
    operator: Linear, data: Array, seed: Array, price: float, most: int, positive: bool
) -> Support:
    """From the columns `seed`, a support in which each lowers the misfit by at least `price`."""
    support = fit_support(operator, data, seed)
    while len(support.indices) < most and support.misfit > price:
        grown = grow(operator, data, support, positive)
        if support.misfit - grown.misfit <= price:
            break
        support = grown
    return prune(operator, data, support, price, positive)


def exchange(
    operator: Linear, data: Array, support: Support, price: float, positive: bool
) -> Support:
    """Swap columns one at a time while that helps: in noise a neighbour may have crept in."""
    for _ in range(5):
        before = support
        for index in before.indices:
            # Two columns that look alike may be standing in for the one between them.
            likeness = np.abs(
                operator.columns([index])[:, 0].conj() @ operator.columns(support.indices)
            )
            for gone in ([index], support.indices[np.argsort(-likeness)[:2]]):
                rest = fit_support(operator, data, np.setdiff1d(support.indices, gone))
                other = prune(operator, data, grow(operator, data, rest, positive), price, positive)
                saved = price * (len(support.indices) - len(other.indices) - 1e-6)
                if other.misfit < support.misfit + saved:
                    support = other
        if support is before:
            break
    return support


def is_optimal(operator: Linear, support: Support, guess: Array, positive: bool) -> bool:
    """Whether some z has A*z = sign(x) on the support and |A*z| ≤ 1 elsewhere (eq. 2.7).

    That proves x has the least ℓ1 norm. The z nearest `guess` is sought by cutting planes, each
    step a least-distance problem (Lawson & Hanson 1974, ch. 23).
    """
    columns, basis = operator.columns(support.indices), support.basis
    signs = support.values / np.abs(support.values)
    base = guess + basis @ np.linalg.solve(columns.conj().T @ basis, signs - guess @ columns.conj())
    dual, cuts = base, np.zeros((len(guess), 0))
    for _ in range(40):
        dirty = operator.adjoint(dual)
        size = dirty.copy() if positive else np.abs(dirty)
        size[support.indices] = 0
        worst = np.argsort(-size)[:12]
        if not (worst := worst[size[worst] > 1 + 1e-9]).size:
            return True
        cuts = np.hstack([cuts, operator.columns(worst) * (dirty[worst] / np.abs(dirty[worst]))])
        free, over = cuts - basis @ (basis.conj().T @ cuts), (base.conj() @ cuts).real - (1 - 1e-4)
        scale = float(np.linalg.norm(base))
        system = np.vstack([scale * (stacked(free) if np.iscomplexobj(free) else free), over])
        try:
            weights, distance = nnls(system, np.eye(1, len(system), len(system) - 1)[0])
        except RuntimeError:
            return False
        if distance < 1e-6:  # the cuts leave no z at all
            return False
        dual, cuts = base - free @ weights * (scale / distance) ** 2, cuts[:, weights > 0]
    return False
