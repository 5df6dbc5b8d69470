"""min ½‖Hx − y‖² + μ·prior(x) + ½ν‖Dx‖² with x ≥ 0: by working sets, or as published."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.stats import chi2, norm

from unfringe.methods.iteration import Iteration
from unfringe.methods.sources.spectra import CubeOperator, Spectra
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array, State
from unfringe.operators.fourier import Nufft
from unfringe.operators.linear import power_method
from unfringe.operators.resample import regrid
from unfringe.priors.norms import L1, L21
from unfringe.solvers.forward_backward import ForwardBackward
from unfringe.solvers.splitting_admm import RULES, ConjugateStep, SplittingAdmm
from unfringe.solvers.state import Resumable

PRIORS = ("joint", "separable", "grey")
#: Rounds of the working set; the paper's field takes about a dozen.
_MOST_ROUNDS = 60
#: Each round lowers μ by this factor or more, which lights few enough pixels to stay well posed.
_DESCENT = 0.4
#: Beyond this many entries, the whole-grid transform is cheaper than the working set's matrix.
_MOST_ENTRIES = 6e7
#: Channels × rows³ up to which the eigenvectors of HHᵀ take only seconds.
_MOST_WORK = 1e10
#: A cube, whether its solve converged, and χ² per datum as it went.
Solution = tuple[Array, bool, list[float]]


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

    @property
    def prior(self) -> L1:
        """The norm, with positivity."""
        return (L21 if self.joint else L1)(positive=True)

    def prox(self, point: Array, step: float) -> Array:
        """Of step·μ·prior."""
        return self.prior.prox(point, step * self.weight)

    def roughness(self, cube: Array) -> Array | float:
        """νDᵀDx, the gradient of the penalty on differences between channels."""
        if not self.smoothness:
            return 0.0
        return -self.smoothness * np.diff(cube, 2, axis=0, prepend=cube[:1], append=cube[-1:])

    def objective(self, cube: Array) -> float:
        """The whole cost."""
        residual = CubeOperator(self.spectra, self.grid, Nufft).forward(cube) - self.spectra.target
        squares = (residual**2).sum() + (cube * self.roughness(cube)).sum()
        return float(squares / 2 + self.weight * self.prior.value(cube))


def _exact_step(problem: SparseProblem, operator: CubeOperator) -> Callable[..., Array]:
    """z = c + Hᵀ(HHᵀ + ρI)⁻¹(y − Hc). One eigendecomposition of HHᵀ serves for every ρ."""
    values, vectors = np.linalg.eigh(problem.spectra.gram(problem.grid))
    target = problem.spectra.target

    def step(centre: Array, rho: float, _: Array) -> Array:
        parts = (target - operator.forward(centre))[:, None] @ vectors
        parts /= np.maximum(values, 0)[:, None] + rho
        return centre + operator.adjoint((parts @ vectors.mT)[:, 0])

    return step


def paper_solver(
    problem: SparseProblem, rule: str | float, start: Array | None = None
) -> SplittingAdmm:
    """The paper's ADMM. Its z-step is exact, unless channels are tied or HHᵀ is too large."""
    operator = CubeOperator(problem.spectra, problem.grid)
    dirty = operator.adjoint(problem.spectra.target).astype(float)

    def normal(cube: Array) -> Array:
        return operator.adjoint(operator.forward(cube)).astype(float) + problem.roughness(cube)

    channels, rows = problem.spectra.target.shape
    exact = not problem.smoothness and channels * rows**3 <= _MOST_WORK
    z_step = _exact_step(problem, operator) if exact else ConjugateStep(normal, dirty)
    start = 0 * dirty + (0 if start is None else start)
    return SplittingAdmm(normal, dirty, z_step, problem.prox, start, rule)


def _rule(text: str | None) -> str | float:
    if text is None or text in RULES:
        return text or RULES[0]
    try:
        if 0 < float(text) < np.inf:
            return float(text)
    except ValueError:
        pass
    raise UnfringeError(f"--rho is '{text}'; give a positive number or one of {', '.join(RULES)}")


def solve_as_published(problem: SparseProblem, start: Array | None, job: Job) -> Solution:
    """By ADMM, until the stopping rule of eq. 37 is met."""
    settings, spectra = job.settings, problem.spectra
    solver = paper_solver(problem, _rule(settings.rho), start)
    operator = CubeOperator(spectra, problem.grid)
    iteration = Iteration(
        solver,
        lambda: solver.step() <= (settings.tolerance or 1e-3),
        lambda: ((operator.forward(solver.last.x) - spectra.target) ** 2).sum() / spectra.count,
        settings.iterations or 1000,
    ).run(job)
    return solver.last.x, iteration.converged, iteration.history


class _WorkingSet(Resumable):
    """The problem on a few pixels. Their columns are kept, so only newcomers are computed.

    μ comes down by steps, so the set stays near the size of the final support.
    """

    saved = ("pixels", "x", "weight", "exact")

    def __init__(self, problem: SparseProblem, start: Array | None, job: Job) -> None:
        self.problem, self.operator = problem, CubeOperator(problem.spectra, problem.grid)
        self.target, self.settings = problem.spectra.target.astype(np.float32), job.settings
        start = np.zeros(1) if start is None else np.maximum(start, 0)
        start = np.broadcast_to(start, (len(self.target), *problem.grid.shape))
        rows, columns = np.nonzero(start.max(axis=0) > 1e-3 * start.max())
        self.pixels = rows * problem.grid.shape[1] + columns
        self.x = start[:, rows, columns].astype(np.float32)
        self.columns = self._columns(self.pixels)
        self.weight, self.exact, self.chi2 = np.inf, False, np.inf

    def restore(self, state: State) -> None:
        super().restore(state)
        self.columns = self._columns(self.pixels)

    def _columns(self, pixels: Array) -> Array | None:
        if len(self.pixels) * self.target.size > _MOST_ENTRIES:
            return None
        return self.problem.spectra.pixel_columns(self.problem.grid, pixels, np.float32)

    def _change(self, newcomers: Array) -> None:
        """Drop the pixels that have gone dark, and take these in."""
        lit = self.x.any(axis=0)
        self.pixels = np.append(self.pixels[lit], newcomers)
        self.x = np.pad(self.x[:, lit], ((0, 0), (0, len(newcomers))))
        if self.columns is not None:
            fresh = self._columns(newcomers)
            self.columns = None if fresh is None else np.hstack([self.columns[:, lit], fresh])

    def cube(self, x: Array) -> Array:
        """The values on the whole grid."""
        cube = np.zeros((len(x), *self.problem.grid.shape), x.dtype)
        cube.reshape(len(x), -1)[:, self.pixels] = x
        return cube

    def _forward(self, x: Array) -> Array:
        if self.columns is None:
            return self.operator.forward(self.cube(x))
        return (x[:, None] @ self.columns)[:, 0]

    def _gradient(self, x: Array, target: Array | float) -> Array:
        """Hᵀ(Hx − target) + νDᵀDx."""
        residual, rough = self._forward(x) - target, self.problem.roughness(x)
        if self.columns is not None:
            return (self.columns @ residual[..., None])[..., 0] + rough
        dirty = self.operator.adjoint(residual).reshape(len(x), -1)
        return dirty[:, self.pixels].astype(x.dtype) + rough

    def _solve(self, tolerance: float, iterations: int) -> bool:
        """FISTA, until the optimality conditions hold to this part of the weight."""
        probe = np.random.default_rng(0).random(self.x.shape, np.float32)
        step = 0.85 / power_method(partial(self._gradient, target=0), probe, 9)[0].item()
        prox = partial(self.problem.prior.prox, step=step * self.weight)
        solver = ForwardBackward(partial(self._gradient, target=self.target), prox, self.x, step)
        enough = tolerance * self.weight * step * len(self.pixels) ** 0.5
        rounding = 3e-7 * float(np.linalg.norm(self.x))
        converged = any(solver.step() <= max(enough, rounding) for _ in range(iterations))
        self.x = solver.x
        return converged

    def step(self) -> bool:
        """One round; returns whether every pixel of the grid meets the optimality conditions."""
        problem, tolerance = self.problem, self.settings.tolerance or 3e-3
        residual = self.target - self._forward(self.x)
        self.chi2 = (residual.astype(float) ** 2).sum() / problem.spectra.count
        dirty = np.maximum(self.operator.adjoint(residual), 0)
        score = np.sqrt(np.einsum("c...,c...", dirty, dirty)) if problem.joint else dirty.max(0)
        self.weight = max(problem.weight, min(_DESCENT * self.weight, 0.5 * float(score.max())))
        score.flat[self.pixels[self.x.any(axis=0)]] = 0
        peaks = score == maximum_filter(score, 3)
        wanting = np.flatnonzero(peaks & (score > self.weight * (1 + 3 * tolerance)))
        final = self.weight == problem.weight
        if final and not wanting.size and (self.exact or not self.pixels.size):
            return True
        self._change(wanting[np.argsort(-score.flat[wanting])[: max(40, len(self.pixels))]])
        nearly = final and len(wanting) <= 0.1 * len(self.pixels)
        if self.pixels.size:
            iterations = self.settings.iterations or (400 if nearly else 60)
            self.exact = self._solve(tolerance if nearly else 0.03, iterations) and nearly
        return False


def solve_by_working_sets(problem: SparseProblem, start: Array | None, job: Job) -> Solution:
    """By FISTA on a set of pixels that is checked against all the rest."""
    count, solved = len(problem.spectra.u), []
    if count == 1 or problem.joint or problem.smoothness:
        work = _WorkingSet(problem, start, job)
        iteration = Iteration(work, work.step, lambda: work.chi2, _MOST_ROUNDS).run(job)
        return work.cube(work.x).astype(float), iteration.converged, iteration.history
    for index in range(count):  # the separable prior ties no channels together
        one = SparseProblem(problem.spectra.channel(index), problem.grid, problem.weight)
        plane = start if start is None or start.ndim == 2 else start[index]
        solved.append(solve_by_working_sets(one, plane, replace(job, progress=None)))
        job.report("channels", (index + 1) / count)
    cubes, converged, histories = zip(*solved, strict=True)
    ends = np.mean([(history[0], history[-1]) for history in histories], axis=0)
    return np.concatenate(cubes), all(converged), ends.tolist()


def sparse_cube(spectra: Spectra, grid: Grid, prior: str, job: Job) -> Solution:
    """Solve the paper's problem under one of `PRIORS`."""
    settings, fitted = job.settings, spectra.as_grey() if prior == "grey" else spectra
    if settings.rho is not None and settings.solver != "paper":
        raise UnfringeError(
            "--rho belongs to the paper's ADMM; add --solver paper, or leave it out"
        )
    weight = settings.prior_weight or noise_weight(fitted, grid, prior == "joint")
    why = (
        "as asked" if settings.prior_weight else "the least that keeps noise from lighting a pixel"
    )
    job.choose("prior weight", f"{weight:.4g}", why)
    smoothness = (settings.smoothness or 0) * float(np.mean(fitted.noise**2))
    start = regrid(job.images["start"], grid) if "start" in job.images else None
    if start is not None and start.ndim == 3 and len(start) != len(fitted.u):
        start = start.mean(axis=0)
    solve = solve_as_published if settings.solver == "paper" else solve_by_working_sets
    problem = SparseProblem(fitted, grid, weight, prior == "joint", smoothness)
    cube, converged, history = solve(problem, start, job)
    return np.broadcast_to(cube, (len(spectra.u), *grid.shape)), converged, history
