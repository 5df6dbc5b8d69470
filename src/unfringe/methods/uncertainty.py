"""How far to trust an image: the scatter of solves with fresh noise added to the data."""

from collections.abc import Callable

import numpy as np

from unfringe.methods.parallel import in_pool
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.types import Array

#: The added texture: its grain in fringes, and its strength over that of the image's finest. They
#: were set on simulated radio galaxies and lobes of 64² pixels.
_GRAIN, _ROUGHNESS = 0.2, 1.45


def roughened(image: Array, uv_max: float, generator: np.random.Generator) -> Array:
    """The image with the fine texture that the prior has smoothed away, drawn afresh.

    That is taken to be as strong, relative to the brightness, as the finest that the image shows.
    The planes of a cube share it. `uv_max` is the longest baseline, in cycles a pixel.
    """
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(np.abs(image), max(2 * _GRAIN / uv_max, 1), axes=(-2, -1))
    weight = np.minimum(smooth, np.quantile(smooth, 0.99))
    contrast = np.clip((np.abs(image) - smooth) / (smooth + 1e-300), -1, 1)
    strength = np.sqrt(np.sum(weight * contrast**2) / (weight.sum() or 1))
    texture = generator.standard_normal(image.shape[-2:])
    texture = gaussian_filter(texture, max(_GRAIN / uv_max, 0.7))
    return image * np.maximum(1 + _ROUGHNESS * strength * texture / texture.std(), 0)


def draw_samples(
    resample: Callable[[np.random.Generator], Array], image: Array, job: Job, mirrored: bool = False
) -> Array | None:
    """As many as the job asks for, drawn in threads.

    Args:
        mirrored: Whether each draw serves twice, once with its error reversed.
    """
    count = job.settings.uncertainty
    if not count or job.stopped:
        return None
    require_memory(3.0 * count * image.nbytes, f"keeping {count} solves", "lower --uncertainty")
    generators = np.random.default_rng([job.settings.seed, 1]).spawn(-(-count // (1 + mirrored)))
    samples = []
    job.report("uncertainty", 0.0)
    for sample in in_pool(job.threads, resample, generators):
        samples.append(sample.astype(np.complex64 if np.iscomplexobj(sample) else np.float32))
        if mirrored and len(samples) < count:
            samples.append((2 * image - sample).astype(samples[0].dtype))
        job.report("uncertainty", len(samples) / count)
        if job.stopped:
            break
    return np.stack(samples) if len(samples) > 1 else None


def uncertainty_maps(image: Array, samples: Array) -> dict[str, Array]:
    """The deviation of each pixel, and the image in units of it."""
    deviation = samples.std(axis=0, ddof=1).astype(float)
    # A pixel that no solve moves would be infinitely significant.
    moving = deviation[deviation > 0]
    least = 0.01 * np.median(moving) if moving.size else np.inf
    signal = np.abs(image) if np.iscomplexobj(image) else image
    return {"deviation": deviation, "significance": signal / np.maximum(deviation, least)}
