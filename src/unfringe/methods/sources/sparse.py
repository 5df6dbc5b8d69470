"""min ½‖Hx − y‖² + μ·prior(x) + ½ν‖Dx‖² with x ≥ 0: by working sets, or as published."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.stats import chi2, norm

from unfringe.methods.sources.spectra import CubeOperator, Spectra
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.operators.fourier import Nufft
from unfringe.priors.shrinkage import magnitude, shrink_positive
from unfringe.solvers.forward_backward import ForwardBackward, largest_eigenvalue
from unfringe.solvers.splitting_admm import SplittingAdmm

_MOST_ROUNDS = 60
#: Beyond this many entries, the whole-grid transform is cheaper than the working set's matrix.
_MOST_ENTRIES = 6e7


def noise_weight(spectra: Spectra, grid: Grid, joint: bool) -> float:
    """The μ at which noise alone lights about one pixel in ten images."""
    odds, noise = 0.1 / (grid.shape[0] * grid.shape[1]), spectra.noise
    if not joint or len(noise) == 1:
        return float(norm.isf(odds) * np.sqrt(np.mean(noise**2)))
    # The sum of squared positive parts, matched in mean and variance by a scaled χ².
    mean, variance = (noise**2).sum() / 2, 1.25 * (noise**4).sum()
    return float(np.sqrt(variance / (2 * mean) * chi2.isf(odds, 2 * mean**2 / variance)))


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """The data with a prior. Unknowns have channels on their first axis.

    Attributes:
        weight: μ.
        joint: ℓ2,1 across channels (eq. 10) in place of ℓ1 (eq. 9).
        smoothness: ν, the weight of squared differences between channels (eq. 11).
    """

    spectra: Spectra
    grid: Grid
    weight: float
    joint: bool = True
    smoothness: float = 0.0

    def prox(self, point: Array, step: float) -> Array:
        """Of step·μ·prior, with positivity."""
        return shrink_positive(point, step * self.weight, 0 if self.joint else None)

    def roughness(self, cube: Array) -> Array | float:
        """νDᵀDx."""
        if not self.smoothness:
            return 0.0
        return -self.smoothness * np.diff(
            np.diff(cube, axis=0, prepend=cube[:1], append=cube[-1:]), axis=0
        )

    def objective(self, cube: Array) -> float:
        """The whole cost."""
        residual = CubeOperator(self.spectra, self.grid, Nufft).forward(cube) - self.spectra.target
        sparsity = magnitude(cube, 0 if self.joint else None).sum()
        return float(
            ((residual**2).sum() + (cube * self.roughness(cube)).sum()) / 2 + self.weight * sparsity
        )


def paper_solver(
    problem: SparseProblem, rule: str | float, start: Array | None = None
) -> SplittingAdmm:
    """The paper's ADMM, on non-uniform FFTs with conjugate gradients."""
    operator = CubeOperator(problem.spectra, problem.grid, partial(Nufft, accuracy=1e-6))
    dirty = operator.adjoint(problem.spectra.target)

    def normal(cube: Array) -> Array:
        return operator.adjoint(operator.forward(cube)) + problem.roughness(cube)

    return SplittingAdmm(
        normal, dirty, problem.prox, 0 * dirty + (0 if start is None else start), rule
    )


def solve_as_published(
    problem: SparseProblem, rule: str | float, start: Array | None, job: Job
) -> tuple[Array, bool, list[float]]:
    """The cube, whether the stopping rule (eq. 37) was met, and χ² per datum as it went."""
    solver, history = paper_solver(problem, rule, start), []
    operator, most = CubeOperator(problem.spectra, problem.grid), job.settings.iterations or 1000
    for iteration in range(most):
        converged = solver.step() <= (job.settings.tolerance or 1e-3)
        history.append(
            float(((operator.forward(solver.state.x) - problem.spectra.target) ** 2).sum())
            / problem.spectra.count
        )
        job.report("imaging", 1 - np.exp(-iteration / 100), history[-1])
        if converged or job.stopped:
            break
    return solver.state.x, converged, history


class _WorkingSet:
    """The problem on a few pixels. Their columns are kept, so only newcomers are computed."""

    def __init__(self, problem: SparseProblem) -> None:
        self.problem, self.operator = problem, CubeOperator(problem.spectra, problem.grid)
        self.target = problem.spectra.target.astype(np.float32)
        self.pixels = np.zeros(0, int)
        self.x = np.zeros((len(self.target), 0), np.float32)
        self.columns: Array | None = np.zeros(
            (len(self.target), 0, self.target.shape[1]), np.float32
        )

    def change(self, newcomers: Array) -> None:
        """Drop the pixels that have gone dark, and take these in."""
        lit, grid = self.x.any(axis=0), self.problem.grid
        self.pixels = np.append(self.pixels[lit], newcomers)
        self.x = np.pad(self.x[:, lit], ((0, 0), (0, len(newcomers))))
        if self.columns is None or len(self.pixels) * self.target.size > _MOST_ENTRIES:
            self.columns = None
            return
        rows, columns = np.unravel_index(newcomers, grid.shape)
        fresh = self.problem.spectra.columns(grid.east[columns], grid.north[rows], np.float32)
        self.columns = np.concatenate([self.columns[:, lit], fresh], axis=1)

    def cube(self, x: Array) -> Array:
        """The values on the whole grid."""
        cube = np.zeros((len(x), *self.problem.grid.shape), x.dtype)
        cube.reshape(len(x), -1)[:, self.pixels] = x
        return cube

    def forward(self, x: Array) -> Array:
        """Hx."""
        return (
            self.operator.forward(self.cube(x))
            if self.columns is None
            else (x[:, None] @ self.columns)[:, 0]
        )

    def gradient(self, x: Array, target: Array | float) -> Array:
        """Hᵀ(Hx − target) + νDᵀDx."""
        residual = self.forward(x) - target
        if self.columns is None:
            pulled = (
                self.operator.adjoint(residual).reshape(len(x), -1)[:, self.pixels].astype(x.dtype)
            )
        else:
            pulled = (self.columns @ residual[..., None])[..., 0]
        return pulled + self.problem.roughness(x)

    def solve(self, weight: float, tolerance: float, iterations: int) -> bool:
        """FISTA, until the optimality conditions hold to this part of the weight."""
        probe = np.random.default_rng(0).random(self.x.shape, np.float32)
        step = 0.85 / float(
            largest_eigenvalue(partial(self.gradient, target=0), probe, 8)[0].item()
        )
        prox = partial(self.problem.prox, step=step * weight / self.problem.weight)
        solver = ForwardBackward(partial(self.gradient, target=self.target), prox, self.x, step)
        enough = tolerance * weight * step * len(self.pixels) ** 0.5
        rounding = 3e-7 * float(np.linalg.norm(self.x))
        converged = any(solver.step() <= max(enough, rounding) for _ in range(iterations))
        self.x = solver.x
        return converged


def solve_by_working_sets(
    problem: SparseProblem, start: Array | None, job: Job
) -> tuple[Array, bool, list[float]]:
    """The cube, whether every pixel meets the optimality conditions, and χ² per datum as it went.

    μ comes down by steps, so the set stays near the size of the final support.
    """
    spectra, tolerance = problem.spectra, job.settings.tolerance or 3e-3
    if len(spectra.u) > 1 and not problem.joint and not problem.smoothness:
        return _channel_by_channel(problem, start, job)
    work, history, weight, exact = _WorkingSet(problem), [], np.inf, False
    if start is not None and start.max() > 0:
        start = np.broadcast_to(start, (len(spectra.u), *problem.grid.shape)).reshape(
            len(spectra.u), -1
        )
        work.change(np.flatnonzero(start.max(axis=0) > 1e-3 * start.max()))
        work.x = np.maximum(start[:, work.pixels], 0).astype(np.float32)
    for _ in range(_MOST_ROUNDS):
        residual = work.target - work.forward(work.x)
        history.append(float((residual.astype(float) ** 2).sum()) / spectra.count)
        pull = np.maximum(work.operator.adjoint(residual), 0)
        score = np.sqrt(np.einsum("c...,c...", pull, pull)) if problem.joint else pull.max(axis=0)
        weight = max(problem.weight, min(0.4 * weight, 0.5 * float(score.max())))
        job.report(
            "imaging",
            np.log(history[0] / max(history[-1], 1) + 1) / np.log(history[0] + 2),
            history[-1],
        )
        score.flat[work.pixels[work.x.any(axis=0)]] = 0
        wanting = np.flatnonzero(
            (score > weight * (1 + 3 * tolerance)) & (score == maximum_filter(score, 3))
        )
        final = weight == problem.weight
        if (final and not wanting.size and (exact or not work.pixels.size)) or job.stopped:
            return work.cube(work.x).astype(float), not job.stopped, history
        work.change(wanting[np.argsort(-score.flat[wanting])[: max(40, len(work.pixels))]])
        nearly = final and len(wanting) <= 0.1 * len(work.pixels)
        if work.pixels.size:
            exact = (
                work.solve(
                    weight,
                    tolerance if nearly else 0.03,
                    job.settings.iterations or (400 if nearly else 60),
                )
                and nearly
            )
    return work.cube(work.x).astype(float), False, history


def _channel_by_channel(
    problem: SparseProblem, start: Array | None, job: Job
) -> tuple[Array, bool, list[float]]:
    """The separable prior ties no channels together, and their supports differ."""
    count, solved = len(problem.spectra.u), []
    starts = None if start is None else np.broadcast_to(start, (count, *problem.grid.shape))
    for index in range(count):
        one = SparseProblem(
            problem.spectra.channels(slice(index, index + 1)), problem.grid, problem.weight
        )
        solved.append(
            solve_by_working_sets(one, None if starts is None else starts[index], job.for_task())
        )
        job.report("channels", (index + 1) / count)
    cubes, converged, histories = zip(*solved, strict=True)
    return (
        np.concatenate(cubes),
        all(converged),
        [float(np.mean([h[k] for h in histories])) for k in (0, -1)],
    )
