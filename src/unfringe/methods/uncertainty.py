"""How far to trust an image: the scatter of solves with fresh noise added to the data."""

from collections.abc import Callable

import numpy as np

from unfringe.methods.parallel import in_pool
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.types import Array


def draw_samples(
    resample: Callable[[np.random.Generator], Array], image: Array, job: Job
) -> Array | None:
    """The images of as many re-noised solves as the job asks for, run in threads."""
    count = job.settings.uncertainty
    if not count or job.stopped:
        return None
    require_memory(3.0 * count * image.nbytes, f"keeping {count} solves", "lower --uncertainty")
    generators = np.random.default_rng([job.settings.seed, 1]).spawn(count)
    samples = []
    job.report("uncertainty", 0.0)
    for sample in in_pool(job.threads, resample, generators):
        samples.append(sample.astype(np.complex64 if np.iscomplexobj(sample) else np.float32))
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
