"""The checks behind a radio verdict. They test the final model against the data.

None asks which prior, strength or gains were chosen. A fault lowers the verdict only if it is
large beside the signal, as real data seldom fit to their thermal noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.data.noise import PLAUSIBLE
from unfringe.methods.radio.deconvolution.mask import DETECTION, plain_level
from unfringe.methods.radio.evidence.trials import MISSED, Evidence
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.products.calibration_checks import (
    check_calibration,
    missed_signal,
    rests_on_wrong_phases,
)
from unfringe.methods.radio.sky.halo import missed_halo
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.selection import CLEARLY
from unfringe.model.types import Array
from unfringe.model.units import format_angle
from unfringe.model.verdict import Diagnostic
from unfringe.model.visibilities import Visibilities
from unfringe.operators.atoms import Atoms

#: The kind of finding that means little for one channel of a cube.
NOTHING = "no_detection"
#: A χ² is in excess at this many times what it should be; for a bound that the user set, this.
_EXCESS, _UNMET = 2.0, 1.05
#: An error matters from this part of the flux, of the signal's power or of the peak.
MATTERS = 0.1
#: The extended flux may be this many times what the shortest baselines, this part of all, see.
_UNSEEN, _SHORTEST = 1.5, 0.01
#: The totals of the folds may stray from that of the image by this part, as an rms.
_STRAYING = 0.07
#: Times, frequencies and baseline lengths are compared in this many bins.
_BINS = 16


def _bins(column: Array) -> Array:
    """Bins of about equal counts. Equal values share one."""
    return np.searchsorted(np.quantile(column, np.arange(1, _BINS) / _BINS), column)


class _Worst(NamedTuple):
    """A group, its χ² over the usual one, and the part of its signal that the model misses."""

    excess: float
    share: float
    group: int

    @property
    def matters(self) -> bool:
        """Whether it misses much signal, by more than poor weights alone would seem to."""
        return self.share > MATTERS and self.excess > _EXCESS**2


def _worst(groups: Array, squares: Array, power: Array) -> _Worst:
    """The group whose χ² stands most surely above the others'."""
    counts = np.bincount(groups)
    chi2, signal = (np.bincount(groups, one) / np.maximum(counts, 1) for one in (squares, power))
    usual = max(float(np.median(chi2[counts > 0])), 1.0)
    excess = chi2 / usual - DETECTION / np.sqrt(np.maximum(counts, 1e-9))
    worst = int(excess.argmax())
    missed = chi2[worst] - usual
    return _Worst(
        float(excess[worst]), float(missed / max(signal[worst] - usual, missed, 1)), worst
    )


def _suspects(data: Visibilities, *both: Array) -> Iterator[tuple[_Worst, str, str, str]]:
    """The worst antenna, time, channel and length; each with its kind, its name and advice."""
    if data.stations is not None:
        bad, names = (
            _worst(data.stations.T.ravel(), *np.tile(both, 2)),
            data.observation.station_names,
        )
        name = (
            f"The baselines of antenna {names[bad.group] if bad.group < len(names) else bad.group}"
        )
        yield bad, "bad_antenna", name, "Its gain may be wrong: try --self-cal full, or flag it."
    if data.time is not None:
        bad = _worst(bins := _bins(data.time), *both)
        name = f"The data near MJD {np.median(data.time[bins == bad.group]):.4f}"
        yield bad, "bad_time", name, "Flag that time, unless the source varies."
    if data.frequency is not None:
        bad = _worst(bins := _bins(data.frequency), *both)
        name = f"The channels near {np.median(data.frequency[bins == bad.group]) / 1e9:.6g} GHz"
        advice = "If they hold a line, use --cube; if not, leave them out with --channels."
        yield bad, "bad_channel", name, advice
    bad = _worst(_bins(np.hypot(data.u, data.v)), *both)
    if bad.group >= _BINS / 2:
        yield (
            bad,
            "long_baselines",
            "Some long baselines",
            "If the pixels are coarse, lower --pixel.",
        )
    else:
        advice = (
            "They may have errors of their own, or see emission beyond the field (raise --size)."
        )
        yield bad, "short_baselines", "Some short baselines", advice


def _pattern(fit: Fit, model: Array) -> Iterator[Diagnostic]:
    """Where the residuals gather. One fault shows in several ways, so the plainest is named."""
    term, sample = fit.state.term, fit.state.term.plan.summary.sample
    left, weight = term.equation.compared(sample, model)
    squares = np.abs([left, left + model]) ** 2 * weight
    suspects = _suspects(
        sample.take(weight > 0), *squares[:, weight > 0] / 2 / term.equation.variance
    )
    if found := [one for one in suspects if one[0].excess > _EXCESS]:
        bad, kind, name, advice = max(found, key=lambda one: (one[0].matters, one[0]))
        text = f"{name} fit far worse than the rest, by {bad.share**0.5:.0%} of their amplitude."
        yield Diagnostic(kind, f"{text} {advice}", "doubtful" if bad.matters else "good")


def _structure(state: RadioState, least: float, positive: bool) -> Iterator[Diagnostic]:
    """What the residual image holds beyond noise, at any scale, beside the dirty image."""
    (state, found), term = state.measured(), state.term
    left, noise = (found.image / term.sums.weight).astype("f4"), term.pixel_noise(found.misfit)
    if not term.plan.lone:  # at the rim only the small dishes see, and their noise is smoother
        left = term.apparent(left)
    atoms = Atoms(left.shape, min(left.shape) / 12)
    peaks = np.array([max(one.min(), one.max(), key=abs) for one in atoms.smoothed(left)], float)
    plain = np.abs(peaks) > plain_level(left.size) * noise * atoms.norms(term.psf.circulant, True)
    if not plain.any():
        return
    dirty = (state.unfitted.image / term.sums.weight).astype("f4")
    shares = plain * np.abs(peaks) / [np.abs(one).max() for one in atoms.smoothed(dirty)]
    share, width, peak = max(zip(shares, atoms.widths, peaks, strict=True))
    if share > least:
        scale = format_angle(max(2.35 * width, 1 / term.plan.uv_max) * term.plan.grid.pixel)
        negative = bool(peak < 0) and positive
        yield Diagnostic(
            "residual_structure",
            f"On scales of {scale} the residual image keeps {min(share, 1):.0%} of the dirty "
            "image's peak, so the model lacks emission or the data have errors there. Measure from "
            "the restored image, and raise --size if the emission fills the field."
            + " If there may be absorption, try --no-positivity."
            * negative,
        )


def _held_out(evidence: Evidence, total: float | None, poorly: bool) -> Iterator[Diagnostic]:
    """Held-out against fitted χ²; and how the image and its total change from fold to fold."""
    held, fitted = evidence.held, max(evidence.fitted, 1)
    much = held - fitted > MATTERS * (evidence.power - fitted)
    if held > _EXCESS * fitted and (much or (poorly and evidence.missed > MISSED)):
        yield Diagnostic(
            "overfitted",
            f"Baselines that were held out fit {held / fitted:.3g} times worse than the rest, and "
            "much of their signal is not predicted: the coverage does not fix this image. Trust "
            "only its brightest features, or add data.",
        )
    elif evidence.unshared > MATTERS:
        yield Diagnostic(
            "unstable_image",
            f"The image changes by {min(evidence.unshared, 1) ** 0.5:.0%} when some baselines are "
            "held out, so other images fit these data as well, and its features may be in the "
            "wrong places. If you know where the emission lies, say so with --mask; or add data.",
        )
    # A total that grows with the data shows emission that is still under the threshold.
    fluxes = np.array(evidence.fluxes)
    stray = float(np.mean((fluxes - (fluxes.mean() if total is None else total)) ** 2) ** 0.5)
    size = evidence.size or stray  # the folds may all be empty
    if stray > _STRAYING * size:
        yield Diagnostic(
            "unstable_flux",
            f"The total flux changes by {stray / size:.0%} when some "
            "baselines are held out, as the emission is faint or rests on few of them. Quote it "
            "with the error from --uncertainty 20, or add data.",
        )


def shortest_baselines(term: DataSum) -> tuple[Array, float]:
    """Their rows in the summary's sample, and the largest scale that is measured."""
    sample = term.plan.summary.sample
    used = np.flatnonzero(term.equation.correct(sample)[1] > 0)
    lengths = np.hypot(sample.u, sample.v)[used]
    rows = used[np.argsort(lengths)[: max(int(_SHORTEST * len(lengths)), 5)]]
    return rows, min(1 / (lengths.min() or 1e-300), np.pi)


def unmeasured_flux(term: DataSum, sky: SkyModel) -> tuple[float, float]:
    """The extended flux, and what the shortest baselines show of it."""
    rows = shortest_baselines(term)[0]
    # One bright point would make the shortest baselines seem to show all of a resolved-out halo.
    diffuse = SkyModel(sky.extended, indices=sky.indices)
    shown = term.most_shown(diffuse, term.plan.summary.sample.take(rows))
    # The shortest baselines see the flux of one field, not that of a whole mosaic.
    return term.most_seen(sky.extended), shown


def _unseen_flux(term: DataSum, sky: SkyModel) -> Iterator[Diagnostic]:
    """Whether the image holds far more than the shortest baselines show."""
    (flux, shown), total = unmeasured_flux(term, sky), term.most_seen(sky.image)
    if flux > max(_UNSEEN * shown, shown + MATTERS * total) + DETECTION * term.pixel_noise():
        scale = shortest_baselines(term)[1]
        yield Diagnostic(
            "unseen_flux",
            f"The extended emission totals {flux:.3g} Jy, but the shortest baselines show only "
            f"{shown:.3g} Jy of it. Scales above {format_angle(scale)} are not measured, so the "
            "total comes in part from the prior and may be too high or too low. Shorter baselines "
            "would fix it.",
        )


def _missed_flux(term: DataSum, sky: SkyModel, found: Residuals) -> Iterator[Diagnostic]:
    """Whether the residuals show much flux round the emission."""
    halo = missed_halo(term, sky.image, found)
    if halo.significance > CLEARLY and halo.share > MATTERS:
        yield Diagnostic(
            "missed_flux",
            f"The residuals round the emission hold about {halo.share:.0%} more flux, at "
            f"{halo.significance:.1f}σ, which is too faint to be imaged. The total is probably too "
            "low. Quote it with the error from --uncertainty 20, or look again with --taper.",
        )


def _misfit(term: DataSum, found: Residuals, power: float) -> Iterator[Diagnostic]:
    """χ² against its bound."""
    chi2, bound = found.misfit / term.sums.expected, term.bound / term.sums.expected
    stated = term.plan.summary.sample.sigma is not None and term.equation.variance > PLAUSIBLE
    if term.plan.noise_bound and chi2 > _UNMET * bound:
        yield Diagnostic(
            "poor_fit",
            f"The noise bound cannot be met: χ² per datum stays at {chi2:.3g}, not {bound:.3g}. "
            "The fit stopped where it would begin to follow the errors. Leave out --noise-bound.",
        )
    elif chi2 > max(_EXCESS * bound, stated):
        share = (found.misfit - term.bound) / max(power - term.bound, found.misfit - term.bound)
        yield Diagnostic(
            "poor_fit",
            f"χ² per datum is {chi2:.3g}, where the noise would give {bound:.3g}: the data differ "
            f"from the model by {share**0.5:.1%} of their amplitude, which limits the dynamic "
            "range. Usual causes are errors on single baselines, a source that varies, and "
            "emission outside the field (raise --size).",
            "doubtful" if share > _EXCESS * MATTERS**2 else "good",
        )


def check(fit: Fit, found: Residuals, model: Array) -> Iterator[Diagnostic]:
    """All the findings. `model` holds the visibilities of the summary's sample."""
    term, sky = fit.state.term, fit.state.sky
    if fit.diverged or not np.isfinite(found.misfit):
        advice = "Try --method bpsa, or another --size."
        yield Diagnostic("diverged", f"The solver diverged, so there is no image. {advice}", "bad")
        return
    fit = replace(fit, state=replace(fit.state, found=found))
    empty, poorly = fit.state.unfitted, found.misfit > _EXCESS * term.bound
    unpredicted = poorly and rests_on_wrong_phases(fit)
    if unpredicted or (found.misfit > term.bound and missed_signal(term, model) > MISSED):
        yield Diagnostic(
            "uncalibrated",
            "No image predicts much of the signal, and this one means little. Either the station "
            "phases are uncalibrated (compare with --method closure), or bright emission lies far "
            "outside the field (raise --size).",
            "bad",
        )
        return
    if not (sky.extended.any() or len(sky.sources) or sky.variations):
        peak = np.abs(empty.image).max() / term.sums.weight / term.pixel_noise(found.misfit)
        if peak < DETECTION + 1:
            text = f"There is no detection: no peak or trough exceeds {peak:.1f} times the noise."
            yield Diagnostic(NOTHING, text, "good")
    yield from (poor := list(_misfit(term, found, empty.misfit)))
    yield from check_calibration(fit.state, found, model)
    # The prior always pulls on the strongest data. A small pattern only helps to explain a misfit.
    yield from (one for one in _pattern(fit, model) if poor or one.verdict != "good")
    # Where the data have known errors, those explain some structure.
    weighted = fit.inner and fit.inner.equation.systematic is not None and fit.inner
    least = MATTERS if poor else MATTERS / 2
    yield from _structure(weighted or fit.state, least, fit.positive)
    yield from _unseen_flux(term, sky)
    yield from () if poor else _missed_flux(term, sky, found)
    if fit.evidence and sky.image.any():
        total = float(term.apparent(sky.image).sum()) if fit.evidence.whole else None
        yield from _held_out(fit.evidence, total, poorly)
