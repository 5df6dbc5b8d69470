"""Block-coordinate forward-backward on three images (Birdi et al. 2017, Algorithm 1).

With the plain misfit, no prior and blocks solved to convergence, it is the alternating
minimisation of Auría et al. (2014, Algorithm 1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.trilinear import TrilinearMisfit
from unfringe.model.types import Array, Map
from unfringe.operators.fourier import Transform
from unfringe.operators.wavelets import WaveletFrame
from unfringe.priors.shrinkage import magnitude, reweighting, shrink, shrink_positive
from unfringe.solvers.forward_backward import DualProx, ForwardBackward, largest_eigenvalue


@dataclass(frozen=True, eq=False)
class Sparsity:
    """r(x) = ι₊(x) + weight·‖WΨᵀx‖, on a batch of images or cubes.

    Attributes:
        frame: Ψᵀ, or None for the Dirac basis.
        joint: Use the ℓ2,1 norm across channels in place of ℓ1.
    """

    weight: float = 0.0
    frame: WaveletFrame | None = None
    joint: bool = False
    weights: Array | float = 1.0

    def _each(self, function: Map, images: Array, shape: tuple[int, int]) -> Array:
        planes = [function(plane) for plane in images.reshape(-1, *images.shape[-2:])]
        return np.reshape(planes, (*images.shape[:-2], *shape))

    def analyse(self, images: Array) -> Array:
        """Ψᵀx."""
        return (
            images
            if self.frame is None
            else self._each(self.frame.forward, images, self.frame.padded)
        )

    def reweighted(self, images: Array) -> Array:
        """The weights of eq. 31, scaled to at most one, with the coefficients' rms for ε."""
        sizes = magnitude(self.analyse(images))
        return reweighting(sizes, float(np.sqrt(np.mean(sizes**2))))

    def prox(self, step: Array, example: Array) -> Map:
        """The prox of step·r: closed form for Dirac (eq. 28), otherwise Algorithm 2."""
        threshold, axis, frame = (
            step * self.weight * self.weights,
            -3 if self.joint else None,
            self.frame,
        )
        if frame is None or not self.weight:
            return partial(
                shrink_positive, threshold=threshold if self.weight else 0, group_axis=axis
            )

        def primal(point: Array, dual: Array) -> Array:
            return np.maximum(
                point - self._each(lambda plane: frame.adjoint(plane[None]), dual, frame.shape), 0
            )

        return DualProx(
            primal,
            self.analyse,
            lambda dual: dual - shrink(dual, threshold, axis),
            0 * self.analyse(example),
            1,
        )


class Schedule(NamedTuple):
    """How hard to work: sweeps over the blocks, steps in each (t_max), and when to stop."""

    sweeps: int
    steps: int
    tolerance: float
    accelerate: bool = True


class BlockSolver:
    """Three images for each member of a batch (the first axis), improved one at a time."""

    def __init__(self, misfit: TrilinearMisfit, fourier: Transform, starts: Array) -> None:
        self.misfit, self.fourier = misfit, fourier
        self.images = [starts.astype(np.float32)] * 3
        self.values = [fourier.forward(self.images[0])] * 3
        self._axes = tuple(range(1, starts.ndim))
        self._steepest = [np.random.default_rng(0).random(starts.shape, np.float32)] * 3
        noise = np.random.default_rng(1).standard_normal(starts.shape[1:], np.float32)
        self._noise = noise / np.linalg.norm(noise)
        self.history: list[float] = []

    @property
    def image(self) -> Array:
        """The mean of the three. Scales that cancel in their product are evened out first."""
        fluxes = np.array(
            [one.sum(axis=(-2, -1), keepdims=True, dtype=float) for one in self.images]
        )
        return np.cbrt(fluxes.prod(axis=0)) * np.mean(
            self.images / np.maximum(fluxes, 1e-30), axis=0
        )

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

    def _update(self, free: int, prior: Sparsity, schedule: Schedule) -> float:
        alpha, beta, gamma = (
            one.astype(np.complex64) for one in self.misfit.block(self.values, free)
        )

        def gradient(image: Array, offset: Array | float = gamma) -> Array:
            values = self.fourier.forward(image)
            return self.fourier.adjoint(alpha * values + beta * values.conj() - offset).astype(
                np.float32, copy=False
            )

        warm = bool(self.history)
        # The steepest direction moves as the other images do. Without a trace of every direction
        # in the probe, the power method can miss it, and the step is then unstable.
        probe = self._steepest[free] + 0.1 * self._noise
        lipschitz, self._steepest[free] = largest_eigenvalue(
            partial(gradient, offset=0), probe, 3 if warm else 12, self._axes
        )
        step, old = 0.9 / np.maximum(lipschitz, 1e-20), self.images[free]
        solver = ForwardBackward(gradient, prior.prox(step, old), old, step, schedule.accelerate)
        with np.errstate(over="ignore", invalid="ignore"):
            solver.run(schedule.steps)
            flux = solver.x.sum(axis=self._axes, keepdims=True)
        # A member that has blown up all the same keeps its old image, and tries again next sweep.
        solver.x = np.where(flux < 1e3 * old.sum(axis=self._axes, keepdims=True) + 1, solver.x, old)
        self.images[free], self.values[free] = solver.x, self.fourier.forward(solver.x)
        change, size = (
            np.sqrt((one**2).sum(axis=self._axes)) for one in (solver.x - old, solver.x)
        )
        return float((change / np.maximum(size, 1e-30)).max())

    def run(self, prior: Sparsity, schedule: Schedule, stop: Callable[[], bool] = bool) -> bool:
        """Sweep until no image changes by more than the tolerance; True if that happened."""
        for _ in range(schedule.sweeps):
            change = max([self._update(free, prior, schedule) for free in range(3)])
            self.history.append(float(self.misfit.value(self.values).min()))
            if change <= schedule.tolerance or stop():
                return change <= schedule.tolerance
        return False
