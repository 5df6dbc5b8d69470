"""Saying in plain words how a radio fit ended, and why."""

import numpy as np

from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.products.checks import check, shortest_baselines
from unfringe.methods.radio.tuned import Fit
from unfringe.model.job import Job
from unfringe.model.units import MAS, format_angle
from unfringe.operators.points import FLUX, offsets


def _noise(term: DataTerm, uncalibrated: bool, job: Job) -> None:
    sample, pairs, ratio = term.plan.summary.sample, term.plan.estimator.count, term.variance**0.5
    bound = f"χ² per datum {term.bound / term.sums.expected:.4g}"
    if job.settings.noise_bound:
        job.choose("noise bound", bound, "as asked")
        return
    measured = f"measured on {pairs} pairs of neighbouring visibilities"
    if term.variance == 1:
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
                f"relative: a good fit has χ² per datum near {term.variance:.3g}.",
                "good",
            )
    if (shared := term.plan.estimator.correlation).adjacent:
        why = f"adjacent channels have a correlation of {shared.adjacent:.2f}"
        job.choose("image noise", f"{shared.factor**0.5:.2g} × that of independent channels", why)
    job.choose("noise bound", bound, "two deviations above that of the noise")


def _interval(seconds: float) -> str:
    return (
        "for each integration"
        if not seconds
        else f"every {seconds:.3g} s"
        if seconds < 600
        else f"every {seconds / 60:.0f} min"
    )


def _mending(fit: Fit, found: Residuals, job: Job) -> None:
    mender, term, settings = fit.mender, fit.mender.term, job.settings
    calibration, solution, sky = term.calibration, mender.solution, fit.sky
    if term.direct:
        job.choose("w-term", "on, in every iteration", "the field is too wide for its model")
    if calibration.shortest:
        job.choose("baselines in a site", "left out", "they also see flux far beyond the field")
    if solution.gains is not None:
        kinds = zip(("phases", "amplitudes"), solution[1:3], strict=True)
        solved = ", ".join(f"{kind} {_interval(length)}" for kind, length in kinds if length >= 0)
        why = f"χ² of baselines left out falls to {solution.ratio:.2g} of what it was"
        job.choose("self-cal", solved, "from the closure image" if mender.restarted else why)
    elif mender.self_cal != "off":
        job.choose("self-cal", "none", "gains would hardly help baselines left out of their solve")
    elif calibration.intervals is None and settings.self_cal != "off":
        job.choose("self-cal", "not possible", "the data have no times or no stations")
        if settings.self_cal in ("phase", "full"):
            job.warn(
                "not_self_calibrated",
                "The data have no times or no stations, so they were not self-calibrated.",
            )
    if found.tally and found.tally.total:
        share = 2 * found.tally.total / found.size
        job.choose(
            "outliers",
            f"{found.tally.total} ({share:.2%}) weighted down",
            "they lie over 5σ from the model",
        )
    if calibration.scales is not None:
        count = np.count_nonzero(calibration.scales != 1)
        job.choose(
            "noise scales", f"{count} baselines reweighted", "their scatter belies their weights"
        )
    if mender.errors is not None:
        kind = "a map" if sky.indices is not None else "one index"
        job.choose(
            "spectra",
            f"{kind} for the extended sky, mean {calibration.index:.2f}",
            "the band is wide",
        )
    if len(sky.outside):
        east, north = (
            one[sky.outside[:, FLUX].argmax()] for one in offsets(sky.outside, term.plan.grid)
        )
        where = f"{format_angle(east)} east, {format_angle(north)} north"
        job.choose(
            "outside sources",
            f"{len(sky.outside)} subtracted, up to {sky.outside[:, FLUX].max():.3g} Jy at {where}",
            "raise --size to image them",
        )


def diagnose(fit: Fit, found: Residuals, unit: float, job: Job) -> dict[str, float]:
    """Record what was done and what the checks find, and return the numbers that say so.

    Args:
        unit: The variance that χ² is quoted against.
    """
    term = fit.mender.term
    model = np.asarray(found.probe)[: len(term.plan.summary.sample)]
    findings = [] if job.stopped else list(check(fit, found, model))
    _noise(term, any(one.verdict == "bad" for one in findings), job)
    _mending(fit, found, job)
    for one in findings:
        job.warn(*one)
    rows, scale = shortest_baselines(term)
    job.choose("largest scale", format_angle(scale), "the fringe of the shortest baseline")
    numbers = {"largest_scale_mas": scale / MAS, "variance": term.variance}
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
