"""Saying in plain words how a radio fit ended, and why."""

import numpy as np

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Fit
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


def _phases_look_random(sample: Visibilities, model: Array, variance: float) -> bool:
    """Whether the image misses much of the signal on the baselines between sites."""
    lengths = np.hypot(sample.u, sample.v)
    if sample.stations is None or not lengths.any():
        return False
    far = lengths >= shortest_useful(lengths)
    noise = 2 * variance / sample.weight[far]
    signal = np.abs(sample.values[far]) ** 2
    strong = signal > 9 * noise
    missed = (np.abs(sample.values - model)[far] ** 2 - noise)[strong] / signal[strong]
    return strong.sum() > 20 and float(np.mean(np.minimum(missed, 1))) > 0.15


def diagnose(problem: RadioProblem, fit: Fit, chi2: float, model: Array, job: Job) -> None:
    """Record the noise level and the bound, and warn if the fit (χ² per datum) falls short."""
    sample, pairs = problem.survey.sample, problem.gauge.count
    bound = fit.bound / problem.sums.expected
    unmet = chi2 > 1.15 * bound and not job.stopped
    uncalibrated = unmet and _phases_look_random(sample, model, fit.variance)
    if job.settings.noise_bound:
        job.choose("noise bound", f"χ² per datum {bound:.4g}", "as asked")
    else:
        measured = f"measured on {pairs} pairs of neighbouring visibilities"
        if fit.variance == 1:
            job.choose(
                "noise",
                "as stated",
                f"the same was {measured}" if pairs >= 30 else "too few neighbours to check it",
            )
        elif sample.sigma is None:
            job.choose("noise", f"{np.sqrt(fit.variance):.3g} for each part", measured)
        else:
            job.choose("noise", f"{np.sqrt(fit.variance):.3g} × stated", measured)
            if not uncalibrated:  # or else the measure means little
                job.warn(
                    f"The noise is {np.sqrt(fit.variance):.3g} times the stated errors, so the "
                    "weights were taken as relative: a good fit has χ² per datum near "
                    f"{fit.variance:.3g}."
                )
        job.choose(
            "noise bound", f"χ² per datum {bound:.4g}", "two deviations above that of the noise"
        )
    if job.stopped:
        return
    if uncalibrated:
        job.warn(
            "No image fits these phases: the station phases look uncalibrated, and this image "
            "means little. Use --method closure."
        )
    elif unmet:
        job.warn(
            f"The noise bound cannot be met: χ² per datum stays at {chi2:.3g}, not {bound:.3g}. "
            "The fit stopped where it would begin to follow the errors. Usual causes are "
            "calibration errors, flux outside the field (raise --size), coarse pixels (lower "
            "--pixel) and negative emission (--no-positivity)."
        )
    noise = problem.pixel_noise(fit.variance) * problem.total_weight
    if np.abs(problem.sums.dirty).max() < 5 * noise:
        job.warn(
            "Nothing in the dirty image stands 5 times above the noise: there is no detection."
        )
