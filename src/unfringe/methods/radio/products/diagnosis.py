"""Saying in plain words how a radio fit ended, and why."""

import numpy as np

from unfringe.methods.radio.calibration.self_calibration import NO_GAINS
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.products.checks import check, shortest_baselines
from unfringe.model.job import Job
from unfringe.model.units import MAS, format_angle


def _noise(term: DataSum, uncalibrated: bool, job: Job) -> None:
    sample, pairs, ratio = (
        term.plan.summary.sample,
        term.plan.estimator.count,
        term.equation.variance**0.5,
    )
    bound = f"χ² per datum {term.bound / term.sums.expected:.4g}"
    if job.settings.noise_bound:
        job.choose("noise bound", bound, "as asked")
        return
    measured = f"measured on {pairs} pairs of neighbouring visibilities"
    if term.equation.variance == 1:
        why = (
            f"the same was {measured}"
            if term.plan.estimator.measures
            else "too few neighbours to check it"
        )
        job.choose("noise", "as stated", why)
    elif sample.sigma is None:
        job.choose("noise", f"{ratio:.3g} for each part", measured)
    else:
        job.choose("noise", f"{ratio:.3g} × stated", measured)
        if not uncalibrated and not 0.8 < ratio < 1.25:  # or else the measure means little
            job.warn(
                "relative_weights",
                f"The noise is {ratio:.3g} times the stated errors, so the weights were taken as "
                f"relative: a good fit has χ² per datum near {term.equation.variance:.3g}.",
                "good",
            )
    if (shared := term.plan.estimator.correlation).adjacent:
        why = f"adjacent channels have a correlation of {shared.adjacent:.2f}"
        job.choose("image noise", f"{shared.factor**0.5:.2g} × that of independent channels", why)
    job.choose("noise bound", bound, "two deviations above that of the noise")


def _calibration(fit: Fit, found: Residuals, job: Job) -> None:
    equation, asked = fit.state.equation, job.settings.self_cal
    if (fit.inner or fit.state).term.traits.direct:
        job.choose("w-term", "on, in every iteration", "the field is too wide for its model")
    if equation.shortest:
        job.choose("baselines in a site", "left out", "they also see flux far beyond the field")
    if equation.intervals is None and asked != "off":
        job.choose("self-cal", "not possible", "the data have no times or no stations")
        if asked in ("phase", "full"):
            job.warn(
                "not_self_calibrated",
                "The data have no times or no stations, so they were not self-calibrated.",
            )
    elif asked != "off" and job.settings.solver != "paper" and not equation.chain:
        job.choose("self-cal", *NO_GAINS)
    for choice in fit.state.choices:
        job.choose(*choice)
    if found.tally and found.tally.total:
        count = f"{found.tally.total} ({2 * found.tally.total / found.size:.2%})"
        job.choose("outliers", f"{count} weighted down", "they lie over 5σ from the model")


def diagnose(fit: Fit, found: Residuals, unit: float, job: Job) -> dict[str, float]:
    """Record what was done and what the checks find, and return the numbers that say so.

    Args:
        unit: The variance that χ² is quoted against.
    """
    term = fit.state.term
    model = np.asarray(found.probe)[: len(term.plan.summary.sample)]
    findings = [] if job.stopped else list(check(fit, found, model))
    _noise(term, any(one.verdict == "bad" for one in findings), job)
    _calibration(fit, found, job)
    for one in findings:
        job.warn(*one)
    rows, scale = shortest_baselines(term)
    job.choose("largest scale", format_angle(scale), "the fringe of the shortest baseline")
    numbers = {"largest_scale_mas": scale / MAS, "variance": term.equation.variance}
    numbers["misfit"] = found.misfit / term.bound
    numbers["shortest_baseline_flux"] = float(np.abs(model[rows]).max())
    if found.tally and found.tally.total:
        numbers["outliers"] = found.tally.total
    if fit.evidence:
        numbers["left_out_chi2"] = chi2 = fit.evidence.left_out / unit
        numbers["atoms"] = float(fit.evidence.atoms)
        job.choose(
            "left-out χ²", f"{chi2:.4g} per datum", "whole baselines, predicted from the rest"
        )
    return numbers
