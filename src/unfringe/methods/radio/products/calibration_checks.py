"""The checks behind a verdict that concern the gains, and what they might have hidden."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import ndimage

from unfringe.methods.grids import shortest_useful
from unfringe.methods.radio.calibration.closure_start import COHERENT, POSITION_LOST, coherence
from unfringe.methods.radio.calibration.gains import ORDINARY
from unfringe.methods.radio.calibration.variability import EXTENDED_LINE
from unfringe.methods.radio.data.noise import MEDIAN
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.evidence.trials import MISSED
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.variations import host_of
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array
from unfringe.model.verdict import Diagnostic

#: An amplitude is strong at this many times its noise.
_STRONG = 3.0
#: Channels so far apart share no noise, even after Hanning smoothing.
_APART = 3
#: A close fit leaves this part of the amplitude, which wrong phases do not allow.
_CLOSE = 0.01
#: A change of the total flux matters from this rms; and a fault, from this part of the data.
_VARIES, _ODD = 0.02, 0.2


def _neighbours(baselines: Array) -> Array:
    """For each row, one a few rows back on its own baseline; from the first, round to the last."""
    order, counts = np.argsort(baselines, kind="stable"), np.bincount(baselines)
    first, count = (np.cumsum(counts) - counts)[baselines], counts[baselines]
    back = np.argsort(order) - first - np.minimum(_APART, count // 2)
    return order[first + back % count]


def missed_signal(term: DataSum, model: Array) -> float:
    """The mean part of the signal between sites that the model of the sample misses.

    Only baselines with a strong and steady amplitude count. Interference, a line in a few channels
    and noise above its stated level are not steady, whatever the phases do.
    """
    sample = term.plan.summary.sample
    lengths, (values, weight) = np.hypot(sample.u, sample.v), term.equation.correct(sample)
    if sample.stations is None or not lengths.any():
        return 0.0
    root = np.sqrt(weight / (2 * term.equation.variance))
    size, baselines = (
        np.abs(values) * root,
        np.unique(np.sort(sample.stations) @ [1, 2**20], return_inverse=True)[1],
    )
    neighbour, labels = size[_neighbours(baselines)], np.arange(baselines.max() + 1)
    usual, scatter = (
        np.array(ndimage.median(one, baselines, labels))[baselines]
        for one in (size, np.abs(size - neighbour))
    )
    # In pure noise the median amplitude is 1.9 times the median step between two. Steps below
    # those of the stated noise are chance.
    scatter = np.maximum(scatter, MEDIAN)
    steady = (lengths >= shortest_useful(lengths)) & (usual > _STRONG * scatter)
    noise = scatter / MEDIAN  # over the stated noise
    strong = steady & (neighbour > _STRONG * noise)  # its own size would pick out its own noise
    missed = ((np.abs(values - model) * root) ** 2 - noise**2)[strong]
    missed /= np.maximum(size, usual)[strong] ** 2
    return float(np.mean(np.minimum(missed, 1))) if strong.sum() > 20 else 0.0


def rests_on_wrong_phases(fit: Fit) -> bool:
    """Whether held-out signal is missed, and the raw phases do not fit closely.

    If they do, it is the coverage that fails to fix the image.
    """
    if not (fit.evidence and fit.evidence.missed > MISSED):
        return False
    state, found = fit.state.measured()
    return bool(state.equation.chain) or found.chi2 - state.term.bound > _CLOSE**2 * state.signal()


def _gains(state: RadioState, model: Array) -> Iterator[Diagnostic]:
    equation, sample = state.equation, state.term.plan.summary.sample
    if POSITION_LOST in state.records or coherence(state, model) < COHERENT:
        yield Diagnostic(
            "position_lost",
            "The station phases were uncalibrated, so the position of the source is not to be "
            "trusted. If they were calibrated, a bright source far outside the field has been "
            "taken for errors of phase: raise --size, or pass --self-cal off.",
        )
    sizes = np.abs(
        np.prod([one.of_stations(sample)[:, 0] for one in equation.chain.values()], axis=0)
    )
    odd = float(np.mean(np.abs(np.log(sizes)) > 2 * np.log(ORDINARY)))
    if odd > _ODD:
        yield Diagnostic(
            "odd_gains",
            f"{odd:.0%} of the gains are over twice or under half of the usual. Unless those "
            "stations were really so wrong, the gains have taken up errors of the image: compare "
            "with --self-cal phase.",
        )


def _total_flux(state: RadioState) -> Iterator[Diagnostic]:
    """Baselines within one site see the whole flux. If two with no station in common see it change
    together, no gain is the cause.
    """
    equation, sample = state.equation, state.term.plan.summary.sample
    near = sample.take(np.hypot(sample.u, sample.v) < equation.shortest)
    if not (equation.intervals and len(near)):
        return
    intervals, curves = equation.intervals, {}
    slots, baselines = intervals.slot(near), intervals.baselines(near)[0]
    for baseline in np.unique(baselines).tolist():
        rows = baselines == baseline
        sums = (
            np.bincount(slots[rows], one, len(intervals.slots))
            for one in (np.abs(near.values[rows]), None)
        )
        with np.errstate(all="ignore"):
            curves[frozenset(intervals.pairs[:, baseline])] = np.log(np.divide(*sums))
    for (one, first), (other, second) in combinations(curves.items(), 2):
        if one & other or (both := np.isfinite(first + second)).sum() < DETECTION**2:
            continue
        (size, shared), (_, other_size) = np.cov(first[both], second[both])
        if shared > max(_VARIES**2, 0.8 * np.sqrt(size * other_size)):
            yield Diagnostic(
                "variable_source",
                f"The total flux varies by {shared**0.5:.1%} rms while it is observed, as "
                "baselines within two sites agree. One steady image cannot stand for such a "
                "source: image short spans apart with --dates, and trust only what they share.",
            )
            return


def _light_curves(state: RadioState) -> Iterator[Diagnostic]:
    """One that goes plainly below zero lacks its steady part."""
    sky, uv_max = state.sky, state.term.plan.uv_max
    curves = (one for one in sky.variations if one.axis == "time")
    if any(
        (host_of(sky, one, uv_max)[1] + one.flux < -DETECTION * one.errors).any() for one in curves
    ):
        yield Diagnostic(
            "blended_variable",
            "A light curve goes below zero, as the steady part of that source is blended with the "
            "extended emission. Its flux in the catalogue is too low: trust only the column "
            "`change` of the light curve.",
        )


def check_calibration(state: RadioState, found: Residuals, model: Array) -> Iterator[Diagnostic]:
    """`model` holds the visibilities of the summary's sample."""
    if state.equation.chain:
        yield from _gains(state, model)
    yield from _total_flux(state)
    yield from _light_curves(state)
    if (line := state.records.get(EXTENDED_LINE)) is not None:
        frequencies, tally = state.term.plan.summary.frequencies, found.tally
        lost = tally.channel[frequencies.searchsorted(line)] if tally else 0
        erased = lost > _ODD * found.size / 2 / len(frequencies)
        yield Diagnostic(
            "extended_line",
            f"There is a line near {line / 1e9:.7g} GHz that is not compact. This image "
            + ("has lost much of it as outliers" if erased else "spreads it over the band")
            + "; use --cube to see it.",
            "doubtful" if erased else "good",
        )
