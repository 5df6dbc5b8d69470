"""Passes over the visibilities that reduce them to images. Only those images travel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.radio.weighting import DensityWeights, weight_density
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import Chunk, Visibilities, concatenate
from unfringe.operators.fourier import Gridder
from unfringe.operators.layers import Layers

#: Up to this many visibilities stay in memory between passes.
_KEPT = 12_000_000
_LEAST_BATCH = 1_000_000

#: Reads several chunks as one.
Batch = Callable[[], Visibilities]


def _load(chunks: Sequence[Chunk]) -> Visibilities:
    parts = (chunk() for chunk in chunks)
    return concatenate([Visibilities(p.u, p.v, p.values, p.sigma, p.w) for p in parts])


def batches(chunks: Sequence[Chunk], counts: Sequence[int], grid: Grid, keep: bool) -> list[Batch]:
    """Chunks joined until gridding one batch outweighs its FFTs.

    The batches depend on the data and the grid alone, so a cluster does the same arithmetic as
    one process.
    """
    enough = min(max(_LEAST_BATCH, 2.5 * grid.shape[0] * grid.shape[1]), 1.1e7)
    groups: list[list[Chunk]] = []
    held = enough
    for chunk, count in zip(chunks, counts, strict=True):
        if count and held + count > enough:
            groups.append([])
            held = 0
        if count:
            groups[-1].append(chunk)
            held += count
    loaders = [partial(_load, group) for group in groups]
    return [cache(one) if keep and sum(counts) <= _KEPT else one for one in loaders]


class Sums(NamedTuple):
    """The data in the image domain, with W the weights and f = Wσ² the density factors.

    Attributes:
        dirty: b = Re Φ†Wy.
        psf: Re Φ†W1, the response to a point at the centre, w-term included.
        psfs: Re Φ†W1 on the doubled grid, as seen in each layer of depth from the first.
        power: y†Wy.
        expected: Mean of the misfit of pure noise, 2Σf.
        scatter: Its variance, 4Σf².
        image_variance: Variance of the noise in `dirty`, ΣWf.
    """

    dirty: Array
    psf: Array
    psfs: Array
    power: float
    expected: float
    scatter: float
    image_variance: float


@dataclass(frozen=True, eq=False)
class Imager:
    """The work on one batch. It is small, and is sent to wherever the batch can be read."""

    weights: DensityWeights
    w_term: bool
    accuracy: float
    threads: int

    def gridder(self, data: Visibilities, slack: float = 1.0) -> Gridder:
        """Φ for these visibilities, with `slack` times the usual error."""
        w = data.w if self.w_term else None
        return Gridder(
            self.weights.grid, data.u, data.v, w, min(self.accuracy * slack, 1e-3), self.threads
        )

    def density(self, batch: Batch) -> tuple[Array]:
        """Natural weight in each Fourier cell."""
        return (weight_density(batch(), self.weights.grid),)

    def _psfs(self, data: Visibilities, weight: Array, layers: Layers | None) -> Array:
        grid = self.weights.grid
        doubled = Grid((2 * grid.shape[0], 2 * grid.shape[1]), grid.pixel)
        if layers is None or data.w is None:
            flat = Gridder(doubled, data.u, data.v, None, self.accuracy, self.threads)
            return np.repeat(flat.adjoint(weight)[None], len(layers or [0]), axis=0)
        # Layers are only a model of A, so single precision will do.
        flat = Gridder(doubled, data.u, data.v, None, 1e-4, self.threads)
        turn = np.exp((2 * np.pi * layers.spacing * data.w).astype(np.float32) * 1j)
        psfs, values = np.empty((len(layers), *doubled.shape), np.float32), weight.astype("c8")
        for psf in psfs:
            psf[...] = flat.adjoint(values)
            values *= turn
        return psfs

    def sums(self, layers: Layers | None, batch: Batch) -> Sums:
        """All that the fit needs to know about this batch."""
        data = batch()
        factors = self.weights.of(data)
        weight = data.weight * factors
        psfs, (rows, columns) = self._psfs(data, weight, layers), self.weights.grid.shape
        if self.w_term:  # it is only for show and for the beam, so single precision will do
            psf = self.gridder(data, max(2e-5 / self.accuracy, 1)).adjoint(weight)
        else:
            psf = psfs[0, rows - rows // 2 :, columns - columns // 2 :][:rows, :columns].copy()
        return Sums(
            dirty=self.gridder(data).adjoint(weight * data.values),
            psf=psf,
            psfs=psfs,
            power=float(weight @ np.abs(data.values.astype(complex)) ** 2),
            expected=2 * float(factors.sum()),
            scatter=4 * float(factors @ factors),
            image_variance=float(weight @ factors),
        )

    def residual(self, image: Array, batch: Batch) -> tuple[Array, float, float]:
        """Re Φ†W(y − Φx), the weighted misfit, and χ² with natural weights."""
        data = batch()
        natural = data.weight
        weight = natural * self.weights.of(data)
        residual = data.values - self.gridder(data).forward(image)
        squares = residual.real**2 + residual.imag**2
        misfit = float(weight @ squares)
        # The gridder's error is relative, and the residuals are far smaller than the data.
        slack = max(float(weight @ np.abs(data.values) ** 2) / (misfit or 1), 1) ** 0.5
        return (
            self.gridder(data, slack).adjoint(weight * residual),
            misfit,
            float(natural @ squares),
        )

    def normal(self, image: Array, batch: Batch) -> tuple[Array]:
        """Re Φ†WΦx."""
        data = batch()
        gridder = self.gridder(data)
        return (gridder.adjoint(data.weight * self.weights.of(data) * gridder.forward(image)),)

    def noise(self, task: tuple[Batch, np.random.Generator]) -> tuple[Array]:
        """The dirty image of one draw of noise at the stated level."""
        data = task[0]()
        draw = task[1].standard_normal(2 * len(data)).view(complex)
        return (self.gridder(data).adjoint(np.sqrt(data.weight) * self.weights.of(data) * draw),)


def total(
    job: Job, function: Callable[[Any], Sequence[Any]], items: Sequence[Any], stage: str = ""
) -> list[Any]:
    """The sum of `function` over the batches, field by field, in a fixed order.

    A pass with a `stage` comes before there is any image, so a request to stop abandons it.
    """
    sums: list[Any] = []
    for done, part in enumerate(job.map(function, items), 1):
        sums = [a + b for a, b in zip(sums, part, strict=True)] if sums else list(part)
        if stage:
            job.report(stage, done / len(items))
            if job.stopped and done < len(items):
                raise KeyboardInterrupt
    return sums
