"""From visibilities to the quadratic misfit that the solvers see."""

import hashlib
from functools import partial

import numpy as np

from unfringe.methods.grids import choose_grid, shortest_useful
from unfringe.methods.radio.noise import NoiseGauge
from unfringe.methods.radio.passes import Imager, Sums, batches, total
from unfringe.methods.radio.survey import Survey
from unfringe.methods.radio.weighting import DensityWeights
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.resources import available_bytes, require_memory
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import VisibilityStream
from unfringe.operators.layers import Layers, fit_layers
from unfringe.operators.resample import regrid
from unfringe.operators.toeplitz import Toeplitz

BYTES_PER_PIXEL = 450
#: The error allowed in the model of the w-term, and the one aimed at once layers are needed.
_MOST_ERROR, _LAYER_ERROR = 0.1, 0.02
_MOST_LAYERS, _LAYER_BYTES_PER_PIXEL = 32, 50


def radio_grid(survey: Survey, job: Job) -> Grid:
    """The grid for these visibilities; raises if it cannot fit in memory."""
    lengths = np.append(np.hypot(survey.sample.u, survey.sample.v), survey.longest)
    field, why = 2 / shortest_useful(lengths), "twice the widest fringe"
    dish = survey.observation.dish
    if dish and survey.frequencies.size:
        primary = 1.5 * LIGHT_SPEED / survey.frequencies[0] / dish
        field, why = min((field, why), (primary, "the primary beam"))
    most = 2 ** int(np.clip(np.round(np.log2(2.5 * np.sqrt(survey.count))), 7, 11))
    grid = choose_grid(job, survey.longest, field, why, sampling=3, sides=(128, most))
    rows, columns = grid.shape
    require_memory(BYTES_PER_PIXEL * rows * columns, f"a {columns} × {rows} image", "lower --size")
    return grid


def _primary_beam(sky: Sky, grid: Grid) -> Array:
    """The beam's mean value in each pixel; zero beyond its edge."""
    plane = sky.image.mean(axis=0) if sky.image.ndim == 3 else sky.image
    covered = regrid(Sky(np.ones_like(plane), sky.pixel), grid)
    beam = regrid(Sky(plane, sky.pixel), grid) / np.maximum(covered, 1e-30)
    if not beam.max() > 0:
        raise UnfringeError(f"{sky.name}: the primary beam is zero all over the field; check it")
    return beam


class RadioProblem:
    """q(x) = (y − ΦBx)†W(y − ΦBx) on a grid, where B is the primary beam.

    Attributes:
        exact: Whether the Toeplitz product is the true A (that is, there is no w-term).
        modelled: Whether it is near enough to A for the iterations to converge.
    """

    def __init__(self, stream: VisibilityStream, survey: Survey, grid: Grid, job: Job) -> None:
        self.survey, self.grid, self.job = survey, grid, job
        sky = job.images.get("primary_beam")
        self.beam = None if sky is None else _primary_beam(sky, grid)
        # Rounding in the gridder must stay below the noise, in the image and in χ².
        variance = NoiseGauge(survey, grid, False, 1).variance()
        power = survey.power / (variance if variance <= 1 else 1)
        self.exact = not self._needs_w_term(power)
        accuracy = min(0.5 / np.sqrt(power), 1e-2 * survey.count / power if self.exact else 1, 1e-4)
        accuracy = accuracy if accuracy > 1e-5 else max(accuracy / 10, 1e-12)
        self.batches = batches(stream.chunks, survey.counts, grid, keep=job.cluster is None)
        imager = partial(
            Imager, w_term=not self.exact, accuracy=accuracy, threads=job.for_task().threads
        )
        self.imager = imager(self._weights(imager(DensityWeights(grid))))
        layers = None if self.exact else self._layers()
        self.modelled = layers is None or layers.error < _MOST_ERROR
        if layers and self.modelled:
            why = f"they model the w-term to {layers.error:.1%} between passes over the data"
            job.choose("layers of depth", str(len(layers)), why)
        else:
            layers = None
        sums = Sums(*total(job, partial(self.imager.sums, layers), self.batches, "gridding"))
        (rows, columns), psfs = grid.shape, sums.psfs
        self.total_weight = float(psfs[0, rows, columns])
        psfs /= self.total_weight
        self.toeplitz = Toeplitz(psfs, layers.shares(grid) if layers else None, job.threads)
        self.sums = sums._replace(psfs=np.empty(0))
        self.gauge = NoiseGauge(survey, grid, not self.exact, job.threads)

    def _layers(self) -> Layers | None:
        """The best layers of depth that can be afforded; None if a flat model will do."""
        sample = self.survey.sample
        assert sample.w is not None
        weight = sample.weight * self.imager.weights.of(sample) * np.hypot(sample.u, sample.v)
        if fit_layers(self.grid, sample.w, weight, 0, 1).error < _MOST_ERROR:
            return None
        # They may take half of the memory that the solver leaves.
        spare = available_bytes() / (self.grid.shape[0] * self.grid.shape[1]) - BYTES_PER_PIXEL
        most = int(np.clip(spare / 2 / _LAYER_BYTES_PER_PIXEL, 1, _MOST_LAYERS))
        return fit_layers(self.grid, sample.w, weight, _LAYER_ERROR, most)

    def _needs_w_term(self, power: float) -> bool:
        sample, wanted = self.survey.sample, self.job.settings.w_term
        if sample.w is None or not sample.w.any():
            return False
        phase = self.grid.w_phase(sample.w, sample.weight)
        # It matters if the whole signal, put in a corner, would be wrong by more than the noise.
        needed = phase * np.sqrt(power) > 1 and phase > 1e-5 if wanted is None else wanted
        why = f"it turns the phase by {phase:.2g} rad at the corner of the field"
        self.job.choose("w-term", "on" if needed else "off", why if wanted is None else "as asked")
        if needed and self.grid.corner >= 1:
            raise UnfringeError("the field reaches beyond the horizon; lower --size or --pixel")
        return bool(needed)

    def _weights(self, natural: Imager) -> DensityWeights:
        settings = self.job.settings
        scheme = settings.weighting or ("natural" if settings.robust is None else "briggs")
        if scheme == "natural":
            self.job.choose("weighting", scheme, "it is the likelihood of the data")
            return natural.weights
        robust = (settings.robust or 0.0) if scheme == "briggs" else None
        self.job.choose("weighting", scheme if robust is None else f"briggs {robust:g}", "as asked")
        (density,) = total(self.job, natural.density, self.batches, "weighting")
        return DensityWeights.from_density(self.grid, density, robust)

    def noise_bound(self, variance: float) -> float:
        """ε²: two deviations above the mean misfit of the noise, unless the user set it."""
        sums, asked = self.sums, self.job.settings.noise_bound
        return (
            asked * sums.expected if asked else variance * (sums.expected + 2 * sums.scatter**0.5)
        )

    def pixel_noise(self, variance: float) -> float:
        """The deviation of a point source's flux, for this noise variance over the stated one."""
        return (variance * self.sums.image_variance) ** 0.5 / self.total_weight

    def seen(self, image: Array) -> Array:
        """Bx."""
        return image if self.beam is None else image * self.beam.astype(image.dtype)

    def normal(self, image: Array) -> Array:
        """Ax / ΣW with no w-term. Its cost does not depend on the data."""
        return self.seen(self.toeplitz.forward(self.seen(image)))

    def true_normal(self, image: Array) -> Array:
        """Ax / ΣW by a pass over the data."""
        (pushed,) = total(self.job, partial(self.imager.normal, self.seen(image)), self.batches)
        return self.seen(pushed / self.total_weight).astype(image.dtype)

    def residual(self, image: Array, natural: bool = False) -> tuple[Array, float]:
        """The dirty image of the residuals and q(x), in float64; or χ² in place of q."""
        seen = self.seen(image.astype(float))
        # Below this misfit, cancellation leaves too little of the image-domain formula.
        least = 10 * self.imager.accuracy * self.sums.power
        if self.exact and not (natural and self.imager.weights.factors is not None):
            residual = self.sums.dirty - self.total_weight * self.toeplitz.forward(seen)
            misfit = self.sums.power - float(np.vdot(seen, residual + self.sums.dirty))
            if misfit > least:
                return residual, misfit
        residual, misfit, chi2 = total(self.job, partial(self.imager.residual, seen), self.batches)
        return residual, chi2 if natural else misfit

    def noise_image(self, generator: np.random.Generator) -> Array:
        """The dirty image of a fresh draw of noise at the stated level."""
        tasks = list(zip(self.batches, generator.spawn(len(self.batches)), strict=True))
        return total(self.job, self.imager.noise, tasks)[0]

    def fingerprint(self) -> str:
        """Tells these data, on this grid, from any others."""
        survey = self.survey
        facts = (self.grid, survey.counts, f"{survey.power:.10g}", f"{self.sums.power:.10g}")
        digest = hashlib.sha256(repr(facts).encode())
        for array in (survey.sample.u, survey.sample.v, survey.sample.values, self.beam):
            digest.update(np.asarray(0 if array is None else array).tobytes())
        return digest.hexdigest()
