"""The one place where a method's findings become a `Result`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unfringe.methods.uncertainty import draw_samples, uncertainty_maps
from unfringe.model.job import Job
from unfringe.model.observation import Observation
from unfringe.model.result import Result
from unfringe.model.types import Array

#: χ² per datum under which the error bars are too large. Fitted pixels alone lower it to 0.5.
_TOO_GOOD = 0.35


def conclude(
    job: Job,
    observation: Observation,
    image: Array,
    resample: Callable[[np.random.Generator], Array] | None = None,
    mirrored: bool = False,
    **parts: Any,
) -> Result:
    """The result, with as many re-noised solves as the job asks for, and their maps.

    Args:
        resample: Makes the image again from data with fresh noise.
        mirrored: See `draw_samples`.
        parts: The other fields of `Result`. `api.image` adds those that describe the run.
    """
    samples = draw_samples(resample, image, job, mirrored) if resample else None
    if samples is not None:
        parts["maps"] = parts.get("maps", {}) | uncertainty_maps(image, samples)
    return Result(image=image, samples=samples, observation=observation, **parts)


def warn_of_misfit(chi2: dict[str, float], job: Job, remedy: str, scalable: bool = False) -> None:
    """Say so if χ² per datum is above 2; or far below 1, if --error-scale applies."""
    if poor := ", ".join(f"{value:.3g} for {kind}" for kind, value in chi2.items() if value > 2):
        job.warn(
            "poor_fit",
            f"No image was found that fits within the error bars: χ² per datum is {poor}. {remedy}",
        )
    if 0 < (worst := max(chi2.values())) < _TOO_GOOD and scalable:
        job.warn(
            "errors_too_large",
            f"χ² per datum is only {worst:.2g}, so the error bars are probably too large, and "
            f"faint sources may have been smoothed away. Try --error-scale {worst**0.5 / 2:.1g}.",
        )
