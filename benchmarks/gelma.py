"""GeLMA beside spgl1 and PyLops's FISTA: the time to a relative error of 1e-4."""

import logging
from collections.abc import Callable

import numpy as np
import pylops
import spgl1
from common import timed
from threadpoolctl import threadpool_limits

import unfringe
from unfringe.model.types import Array
from unfringe.operators.linear import stacked
from unfringe.reproduce.moscoso import system

GOAL = 1e-4
logging.disable(logging.WARNING)


def soonest(solve: Callable[[int], Array], x: Array) -> str:
    """Double a peer's iterations until it is within the goal, and time only that run."""
    for power in range(4, 16):
        found, seconds = timed(lambda power=power: solve(2**power), 3 if power < 11 else 1)
        if (error := np.linalg.norm(found - x) / np.linalg.norm(x)) < GOAL:
            break
    return f"{seconds * 1e3:.1f} ms" + (f" (error still {error:.0e})" if error >= GOAL else "")


def race(name: str, matrix: Array, x: Array) -> None:
    """One problem."""
    data = matrix @ x
    ours, seconds = timed(lambda: unfringe.basis_pursuit(matrix, data), 5)
    operator = pylops.MatrixMult(matrix, dtype=matrix.dtype)
    step, tau = np.linalg.norm(matrix, 2) ** -2, 2e-5 * np.abs(matrix.conj().T @ data).max()
    tight = {
        "opt_tol": 1e-9,
        "bp_tol": 1e-9,
        "ls_tol": 1e-9,
        "dec_tol": 1e-9,
        "iscomplex": np.iscomplexobj(x),
    }
    peers = {
        "spgl1": lambda count: spgl1.spg_bp(matrix, data, iter_lim=count, **tight)[0],
        "FISTA": lambda count: pylops.optimization.sparsity.fista(
            operator, data, niter=count, eps=2 * tau, alpha=step, tol=0
        )[0],
        "plain GeLMA": lambda count: (
            unfringe.basis_pursuit(matrix, data, polish=False, iterations=count).x
        ),
    }
    print(
        f"{name}: ours {seconds * 1e3:.1f} ms (error "
        f"{np.linalg.norm(ours.x - x) / np.linalg.norm(x):.0e}); "
        + "; ".join(f"{peer} {soonest(solve, x)}" for peer, solve in peers.items()),
        flush=True,
    )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    with threadpool_limits(1):
        born, truth = system(2)
        race("array, 4 scatterers", stacked(born), truth)
        for label, count, turn in (("real", 20, 0), ("real", 40, 0), ("complex", 20, 1j)):
            gaussian = generator.normal(size=(200, 1000)) + turn * generator.normal(
                size=(200, 1000)
            )
            truth = np.zeros(1000, gaussian.dtype)
            truth[:count] = generator.normal(size=count) + turn * generator.normal(size=count)
            race(f"{label} Gaussian 200 × 1000, {count} non-zero", gaussian, truth)
