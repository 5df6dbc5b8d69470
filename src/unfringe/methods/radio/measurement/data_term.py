"""The quadratic misfit that the radio solvers see: a sum over the partitions."""

import copy
import math
from functools import cached_property, partial

import numpy as np

from unfringe.methods.radio.measurement.equation import Calibration
from unfringe.methods.radio.measurement.passes import Request, Residuals, total
from unfringe.methods.radio.measurement.plan import Plan
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, concatenate
from unfringe.operators.smooth_modes import SmoothModes
from unfringe.operators.toeplitz import Toeplitz, psf_margin, without_margin

#: The PSF is made again once the weights have changed by this part, rms.
_STALE = 0.05
#: Coverage is sparse if under this part of the Fourier cells that it spans hold data.
_SPARSE = 0.5
#: The sparse solver's table of PSFs takes 600 bytes a pixel, so it stops at this many.
_MOST_SPARSE_PIXELS = 2048**2
#: A hole in the uv plane counts from this many cells. It reaches this quantile of the baselines, or
#: twice its radius.
_LEAST_HOLE, _RIM = 0.5, 0.005
#: It gets this many cosines on a side, this many more for each cell, and at most this.
_COSINES = 12, 3, 48


class DataTerm:
    """q(x) = (y − ΦBx)†W(y − ΦBx), where y are the mended data and B is the primary beam.

    Attributes:
        variance: The noise variance, over the stated one.
        built_for: The calibration of `sums` and of the PSF, which may lag behind `calibration`.
        direct: Whether the model of the w-term has failed, so that A goes through the data.
        filled: The part of the Fourier plane that holds data, within nine tenths of the baselines.
        smooth: What preconditions the hole in the middle of that plane, if there is one.
        psf: The doubled PSF at unit peak. It is kept only where the coverage is sparse.
    """

    def __init__(self, plan: Plan, calibration: Calibration, job: Job, stage: str = "") -> None:
        self.plan, self.job, self.calibration, self.built_for = plan, job, calibration, calibration
        self.variance, self.direct = 1.0, not plan.modelled
        grid, planes, (rows, columns) = plan.grid, plan.w_planes, plan.grid.shape
        margin = psf_margin(grid.shape, plan.uv_max) * plan.imager.rough
        gridding = partial(plan.imager.sums, planes, margin, calibration)
        sums = total(job, gridding, plan.partitions, stage)
        psfs, shares = sums.psfs, planes.shares(grid) if planes else None
        psf = without_margin(psfs[0], margin)
        self.total_weight = float(psf[rows, columns])
        psfs /= self.total_weight
        self.toeplitz = Toeplitz(psfs, shares, job.threads, margin, plan.uv_max)
        self.smooth, self.filled = self._smooth(psf), self._filled(sums.filled)
        self.psf = psf.copy() if self.sparse or rows * columns <= 1024**2 else None
        self.sums = sums._replace(psfs=np.empty(0), filled=np.empty(0))

    def _smooth(self, psf: Array) -> SmoothModes | None:
        sample, grid = self.plan.summary.sample, self.plan.grid
        rim = np.quantile(np.hypot(sample.u, sample.v), _RIM) * grid.pixel
        hole, (least, more, most) = min(rim, 2 * self.plan.hole / max(grid.shape)), _COSINES
        down, across = (int(min(least + more * hole * n, most, n // 8)) for n in grid.shape)
        if self.plan.hole < _LEAST_HOLE or not min(down, across):
            return None
        return SmoothModes(psf, (down, across), self.plan.beam)

    def _filled(self, cells: Array) -> float:
        sample, grid = self.plan.summary.sample, self.plan.grid
        reach = np.quantile(np.hypot(sample.u, sample.v), 0.9) * grid.pixel
        down, across = np.arange(len(cells)) / grid.shape[0], np.fft.fftfreq(grid.shape[1])
        return float(cells[np.hypot(down[:, None], across) <= reach].mean())

    @property
    def sparse(self) -> bool:
        """Whether most of the Fourier plane is not measured."""
        return self.filled < _SPARSE and math.prod(self.plan.grid.shape) <= _MOST_SPARSE_PIXELS

    def rebuild(self, calibration: Calibration) -> "DataTerm":
        """The term for newly mended data. It keeps the PSF unless the weights have moved."""
        sample = self.plan.summary.sample
        old, new = (one.apply(sample)[1] for one in (self.built_for, calibration))
        stale = np.sum((new - old) ** 2 / np.maximum(old + new, 1e-300)) * 2 > _STALE**2 * old.sum()
        term = DataTerm(self.plan, calibration, self.job) if stale else copy.copy(self)
        term.calibration, term.variance, term.direct = calibration, self.variance, self.direct
        return term

    @property
    def bound(self) -> float:
        """ε²: two deviations above the mean misfit of the noise, unless the user set it."""
        sums, asked = self.sums, self.job.settings.noise_bound
        shared = self.plan.estimator.correlation.factor
        usual = self.variance * (sums.expected + 2 * (shared * sums.scatter) ** 0.5)
        return asked * sums.expected if asked else usual

    def pixel_noise(self, misfit: float = 0.0) -> float:
        """The deviation of a point source's flux. What is not yet fitted counts as noise."""
        # Beyond the empty image's misfit, a higher threshold would only feed a divergence.
        level = max(min(misfit, self.sums.power), self.bound) / self.sums.expected
        level *= self.plan.estimator.correlation.factor
        return float(level * self.sums.image_variance) ** 0.5 / self.total_weight

    def _dirty(self, image: Array) -> Array:
        """The dirty image of these pixels, over ΣW."""
        plan, image = self.plan, self.plan.apparent(image)
        if not self.direct:
            return self.toeplitz.forward(image)
        product = partial(plan.imager.normal, image, self.calibration)
        dirty = total(self.job, product, plan.partitions)[0]
        return (dirty / self.total_weight).astype(image.dtype)

    def normal(self, image: Array) -> Array:
        """Ax / ΣW. Unless it is `direct`, its cost does not depend on the data."""
        return self.plan.apparent(self._dirty(image))

    @property
    def unfitted(self) -> Residuals:
        """The residuals of the empty sky, for the calibration that the sums were built for."""
        return Residuals(
            np.asarray(self.sums.dirty, float), self.sums.power, 0.0, self.sums.expected
        )

    def moved(self, found: Residuals, change: Array) -> Residuals:
        """The image and the misfit of these residuals, after a small change of the pixels."""
        pushed = self._dirty(change.astype(self.toeplitz.dtype))
        image = found.image - np.float64(self.total_weight) * pushed
        fall = np.vdot(self.plan.apparent(change), found.image + image)
        return found._replace(image=image, misfit=found.misfit - fall)

    def on_window(
        self, sky: SkyModel, window: tuple[slice, ...]
    ) -> tuple["DataTerm", SkyModel, tuple[slice, ...]]:
        """The single field that stands for this window of the sky, with its own sky and window."""
        return self, sky, window

    def is_exact(self, *sources: Array) -> bool:
        """Whether, with these sources, the misfit follows from the dirty image and the PSF."""
        imager, simple = self.plan.imager, not any(map(len, sources))
        achromatic = self.plan.beam is None or imager.predictor.span[0] == imager.predictor.span[1]
        return simple and achromatic and not imager.rough and self.calibration is self.built_for

    def predict(self, sky: SkyModel, data: Visibilities) -> Array:
        """The model of a few visibilities, as mended."""
        return self.plan.imager.predict(sky, self.calibration, data)

    def residual(self, sky: SkyModel, outliers: bool = False, **wanted: bool) -> Residuals:
        """The exact residuals. Their probe is the summary's sample and then the estimator's pairs.

        Args:
            outliers: Whether to weight them down.
            wanted: The parts of `Request` that call for more.
        """
        plan, sums = self.plan, self.sums
        probe = concatenate([plan.summary.sample, plan.estimator.pairs])
        plain = (
            not (outliers or any(wanted.values()) or plan.imager.weights) and sky.indices is None
        )
        if plain and self.is_exact(sky.sources, sky.outside):
            found = self.moved(self.unfitted, sky.extended)
            if found.misfit > 10 * plan.imager.accuracy * sums.power:  # or too little is left of it
                return found._replace(chi2=found.misfit, probe=self.predict(sky, probe))
        seen = plan.imager.predictor(sky, self.calibration.index)
        request = Request(seen, self.calibration, self.variance if outliers else None, **wanted)
        tasks = [(one, None if index else probe) for index, one in enumerate(plan.partitions)]
        found = total(self.job, partial(plan.imager.residuals, request), tasks)
        return found._replace(image=found.image.astype(float, copy=False))

    @cached_property
    def spectral_moments(self) -> list[Array]:
        """Eigenvalues of the circulants nearest to Re Φ†WtᵏΦ / ΣW, for k = 0, 1 and 2."""
        moments = partial(self.plan.imager.spectral_moments, self.built_for)
        higher = total(self.job, moments, self.plan.partitions)
        return [self.toeplitz.circulant, *(one / self.total_weight for one in higher)]

    def noise_image(self, generator: np.random.Generator) -> Array:
        """The dirty image of a fresh draw of noise at the stated level."""
        tasks = list(
            zip(self.plan.partitions, generator.spawn(len(self.plan.partitions)), strict=True)
        )
        (image,) = total(self.job, partial(self.plan.imager.noise, self.calibration), tasks)
        return image * self.plan.estimator.correlation.factor**0.5
