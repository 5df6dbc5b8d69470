"""Block-coordinate forward-backward on three images (Birdi et al. 2017, Algorithm 1).

With no prior and blocks solved to convergence, it is the alternating
minimisation of Auría et al. (2014, Algorithm 1).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.trilinear import TrilinearMisfit, Triples
from unfringe.methods.iteration import Iteration
from unfringe.methods.optical.tensor.triples import fourier_to
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array, Map
from unfringe.operators.fourier import Transform
from unfringe.operators.linear import power_method
from unfringe.priors.norms import L1, Positivity, Prior
from unfringe.solvers.forward_backward import DualProx, ForwardBackward
from unfringe.solvers.state import Resumable

#: Products that the power method takes at first, and once it can start from its last vector.
_COLD_PRODUCTS, _WARM_PRODUCTS = 13, 4


class TripleProblem(NamedTuple):
    """Triple products of an image, or of a cube with these `channels`.

    Attributes:
        symmetric: Average the misfit over the six orders of the three images.
    """

    triples: Triples
    grid: Grid
    channels: Array | None = None
    symmetric: bool = True


@dataclass
class Batched:
    """A transform applied to each member of a batch, along the first axis."""

    single: Transform

    def forward(self, batch: Array) -> Array:
        """The map of each member."""
        return np.array([self.single.forward(one) for one in batch])

    def adjoint(self, batch: Array) -> Array:
        """Its adjoint."""
        return np.array([self.single.adjoint(one) for one in batch])


def _positive_prox(prior: Prior, step: Array, example: Array) -> Map:
    """prox of step·g(Ψᵀx) + ι₊(x): closed for the Dirac basis (eq. 28), or else Algorithm 2."""
    if not isinstance(prior, L1) or prior.positive:
        return partial(prior.prox, step=step)

    def primal(point: Array, dual: Array) -> Array:
        return np.maximum(point - prior.adjoint(dual), 0)

    return DualProx(prior, step, prior.forward, primal, 0 * prior.forward(example))


class Schedule(NamedTuple):
    """How hard to work: sweeps over the blocks, steps in each (t_max), and when to stop.

    Attributes:
        stride: The step times κ (eq. 17), which the power method finds from below. It must be
            under 1 with momentum, and under 2 without.
    """

    sweeps: int
    steps: int
    tolerance: float
    accelerate: bool = True
    stride: float = 0.9


class BlockSolver(Resumable):
    """Three images for each member of a batch (the first axis), improved one at a time.

    Attributes:
        prior, weight: Each image is charged weight·prior, and is kept at or above zero.
    """

    saved = ("images", "values", "_steepest", "_products")

    def __init__(self, problem: TripleProblem, starts: Array) -> None:
        triples, grid, channels, symmetric = problem
        fourier = fourier_to(triples.points, grid, channels)
        self.fourier = fourier if channels is None else Batched(fourier)
        self.misfit, self._count = TrilinearMisfit(triples, symmetric), len(triples.value)
        self.prior: Prior = Positivity()
        self.weight, self._products = 0.0, _COLD_PRODUCTS
        self.images = [starts.astype(np.float32)] * 3
        self.values = [self.fourier.forward(self.images[0])] * 3
        self._axes = tuple(range(1, starts.ndim))
        self._steepest = [np.random.default_rng(0).random(starts.shape, np.float32)] * 3
        noise = np.random.default_rng(1).standard_normal(starts.shape[1:], np.float32)
        self._noise = noise / np.linalg.norm(noise)

    @property
    def image(self) -> Array:
        """The mean of the three. Scales that cancel in their product are evened out first."""
        images = np.array(self.images)
        fluxes = images.sum(axis=(-2, -1), keepdims=True, dtype=float)
        return np.cbrt(fluxes.prod(axis=0)) * np.mean(images / np.maximum(fluxes, 1e-30), axis=0)

    def objective(self) -> Array:
        """The misfit of each member's mean image."""
        return self.misfit.value([self.fourier.forward(self.image)] * 3)

    def keep(self, members: Array) -> None:
        """Go on with only these members of the batch."""
        self.images, self.values, self._steepest = (
            [one[members] for one in three] for three in (self.images, self.values, self._steepest)
        )

    def gradient_noise(self) -> float:
        """The deviation that the data's noise gives a pixel of the gradient."""
        alpha = self.misfit.block(self.values, 0)[0][0]
        planes = self.images[0][0].size / np.prod(self.images[0].shape[-2:])
        return float(np.sqrt(np.sort(alpha)[: -int(planes)].sum() / planes))  # less the total flux

    def _update(self, free: int, schedule: Schedule) -> float:
        """Steps 7 to 12 for one image; returns its largest relative change."""
        alpha, beta, gamma = np.array(self.misfit.block(self.values, free), np.complex64)

        def gradient(image: Array, offset: Array | float = gamma) -> Array:
            values = self.fourier.forward(image)
            slope = alpha * values + beta * values.conj() - offset
            return self.fourier.adjoint(slope).astype(np.float32, copy=False)

        # The steepest direction moves as the other images do. Without a trace of every direction
        # in the probe, the power method can miss it, and the step is then unstable.
        probe, old = self._steepest[free] + 0.1 * self._noise, self.images[free]
        lipschitz, self._steepest[free] = power_method(
            partial(gradient, offset=0), probe, self._products, axes=self._axes
        )
        step = schedule.stride / np.maximum(lipschitz, 1e-20)
        prox = _positive_prox(self.prior, step * self.weight, old)
        solver = ForwardBackward(gradient, prox, old, step, schedule.accelerate)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(schedule.steps):
                solver.step()
            flux = solver.x.sum(axis=self._axes, keepdims=True)
        # A member that has blown up all the same keeps its old image, and tries again next sweep.
        new = np.where(flux < 1e3 * old.sum(axis=self._axes, keepdims=True) + 1, solver.x, old)
        self.images[free], self.values[free] = new, self.fourier.forward(new)
        change, size = (np.sqrt((one**2).sum(axis=self._axes)) for one in (new - old, new))
        return float((change / np.maximum(size, 1e-30)).max())

    def solve(self, schedule: Schedule, job: Job) -> Iteration:
        """Sweep over the three images until none changes by more than the tolerance."""

        def sweep() -> bool:
            change = max([self._update(free, schedule) for free in range(3)])
            self._products = _WARM_PRODUCTS
            return change <= schedule.tolerance

        def chi2() -> float:
            return self.misfit.value(self.values).min() / self._count

        return Iteration(self, sweep, chi2, schedule.sweeps).run(job)
