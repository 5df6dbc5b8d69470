"""Saying in plain words how a radio fit ended, and why."""

import numpy as np

from unfringe.methods.radio.closure_start import missed_signal
from unfringe.methods.radio.data_term import DataTerm
from unfringe.methods.radio.noise import PLAUSIBLE
from unfringe.methods.radio.passes import Residuals
from unfringe.methods.radio.sky import RadioSky
from unfringe.methods.radio.tuned import Fit
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import MAS, format_angle
from unfringe.operators.points import FLUX, offsets

#: Kinds of warning that mean little for one channel of a cube, or for a mosaic.
NOTHING, UNSEEN_FLUX = "no_detection", "unseen_flux"
#: Real data seldom reach the bound. A warning takes this many times it; for a set bound, this.
_POOR, _UNMET = 2.0, 1.05
#: The phases look uncalibrated if the image misses this part of the signal.
_UNCALIBRATED = 0.15
#: Left-out data may fit this many times worse than the rest before the image is in doubt.
_OVERFITTED = 3.0
#: The extended flux may be this many times what the shortest baselines, this part of all, see.
_UNSEEN, _SHORTEST = 1.5, 0.01
#: What they miss is worth a warning only above this part of the whole flux.
_MUCH = 0.15


def _noise(term: DataTerm, uncalibrated: bool, job: Job) -> None:
    sample, pairs, ratio = term.plan.survey.sample, term.plan.gauge.count, term.variance**0.5
    bound = f"χ² per datum {term.bound / term.sums.expected:.4g}"
    if job.settings.noise_bound:
        job.choose("noise bound", bound, "as asked")
        return
    measured = f"measured on {pairs} pairs of neighbouring visibilities"
    if term.variance == 1:
        why = f"the same was {measured}" if pairs >= 30 else "too few neighbours to check it"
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
        if mender.restarted:
            job.warn(
                "position_lost",
                "The station phases were uncalibrated, so self-calibration began from the closure "
                "image. The position of the source is not to be trusted.",
            )
    elif mender.self_cal != "off":
        job.choose("self-cal", "none", "gains would hardly help baselines left out of their solve")
    elif calibration.schedule is None and settings.self_cal != "off":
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


def _unseen_flux(fit: Fit, model: Array, job: Job) -> dict[str, float]:
    """Warn if the image holds far more than the shortest baselines show."""
    term, sample, sky = fit.mender.term, fit.mender.term.plan.survey.sample, fit.sky
    used = np.flatnonzero(term.calibration.apply(sample)[1] > 0)
    lengths = np.hypot(sample.u, sample.v)[used]
    shortest = used[np.argsort(lengths)[: max(int(_SHORTEST * len(lengths)), 5)]]
    # One bright point would make the shortest baselines seem to show all of a resolved-out halo.
    compact = RadioSky(np.zeros_like(sky.extended), sky.sources, sky.outside)
    points = term.predict(compact, sample.take(shortest))
    shown = float(np.abs(model[shortest] - points).max())
    flux, total = (term.plan.apparent(image).sum() for image in (sky.extended, sky.image))
    scale = min(1 / (lengths.min() or 1e-300), np.pi)
    job.choose("largest scale", format_angle(scale), "the fringe of the shortest baseline")
    much = flux > max(_UNSEEN * shown, shown + _MUCH * total) + 5 * term.pixel_noise()
    if much and not job.stopped:
        job.warn(
            UNSEEN_FLUX,
            f"The extended emission totals {flux:.3g} Jy, but the shortest baselines show only "
            f"{shown:.3g} Jy of it. Scales above {format_angle(scale)} are not measured, so the "
            "total comes in part from the prior and may be too high or too low. Shorter baselines "
            "would fix it.",
        )
    most = float(np.abs(model[shortest]).max())
    return {"largest_scale_mas": scale / MAS, "shortest_baseline_flux": most}


def diagnose(fit: Fit, found: Residuals, unit: float, job: Job) -> dict[str, float]:
    """Record what was done, warn if the fit falls short, and return the numbers that say so.

    Args:
        unit: The variance that χ² is quoted against.
    """
    term, model = (
        fit.mender.term,
        np.asarray(found.probe)[: len(fit.mender.term.plan.survey.sample)],
    )
    chi2, bound = found.misfit / term.sums.expected, term.bound / term.sums.expected
    stated = term.plan.survey.sample.sigma is not None and term.variance > PLAUSIBLE
    limit = _UNMET * bound if job.settings.noise_bound else _POOR * max(bound, stated / _POOR)
    unmet = chi2 > limit and not job.stopped
    uncalibrated = (
        chi2 > 1.03 * bound and not job.stopped and missed_signal(term, model) > _UNCALIBRATED
    )
    _noise(term, uncalibrated, job)
    _mending(fit, found, job)
    numbers = _unseen_flux(fit, model, job)
    numbers |= {"variance": term.variance}
    if found.tally and found.tally.total:
        numbers["outliers"] = found.tally.total
    if fit.left_out is not None:
        numbers["left_out_chi2"] = fit.left_out / unit
        job.choose(
            "left-out χ²",
            f"{fit.left_out / unit:.4g} per datum",
            "blocks of baseline and time, predicted from the rest",
        )
        if fit.left_out > _OVERFITTED * max(chi2, bound) and not uncalibrated:
            job.warn(
                "overfitted",
                f"Data that were left out of the fit have χ² per datum {fit.left_out / unit:.3g}, "
                f"against {chi2 / unit:.3g} for the rest: the coverage does not fix this image. "
                "Trust only its brightest features, or add data.",
            )
    if uncalibrated:
        job.warn(
            "uncalibrated",
            "No image fits much of the signal, and this one means little. Either the station "
            "phases are uncalibrated (use --method closure), or bright emission lies far outside "
            "the field (raise --size).",
            "bad",
        )
    elif unmet:
        advice = "Leave out --noise-bound. " if job.settings.noise_bound else ""
        job.warn(
            "poor_fit",
            f"The noise bound cannot be met: χ² per datum stays at {chi2:.3g}, not {bound:.3g}. "
            f"The fit stopped where it would begin to follow the errors. {advice}Usual causes are "
            "errors on single baselines, a source that varies, wide emission outside the field "
            "(raise --size), coarse pixels (lower --pixel) and absorption (--no-positivity).",
        )
    plain = np.abs(term.sums.dirty).max() > 5 * term.pixel_noise() * term.total_weight
    if plain and not (fit.sky.extended.any() or len(fit.sky.sources) or job.stopped):
        job.warn(
            NOTHING,
            "The image is empty: what the dirty image shows does not predict data that are left "
            "out. Check the calibration, and that the source lies in the field.",
        )
    elif not (plain or job.stopped):
        job.warn(
            NOTHING,
            "Nothing in the dirty image stands 5 times above the noise: there is no detection.",
        )
    return numbers
