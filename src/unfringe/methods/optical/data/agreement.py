"""Whether one observable contradicts the others, as it does when a pipeline has a fault."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.likelihoods.correlated import detrending
from unfringe.model.job import Job
from unfringe.model.optical import Observable, OpticalData, join_observables
from unfringe.model.types import Array
from unfringe.model.verdict import Verdict

#: A difference in χ² of 5σ.
_CLEAR = 25.0
#: χ² per datum that no wrong error bars explain: they are seldom more than three times too small.
GROSS = 10.0
#: No calibration raises an amplitude by this factor, and none lowers one evenly by its inverse.
_MISCALIBRATED = 1.3
#: Amplitudes that agree to this part are one measurement.
_SAME = 0.05
_REVERSED = (
    "its sign is opposite to that of the closure phases. Should those be the reversed ones, the "
    "sky is turned by 180°"
)


def leave_out(job: Job, column: str, why: str, verdict: Verdict = "good") -> None:
    """Say that an observable is not used."""
    job.choose(column, "not used", why)
    job.warn("contradiction", f"{column} is left out: {why}.", verdict)


def _at_legs(legs: Observable, singles: Observable) -> tuple[Array, Array, Array]:
    """The datum measured on each leg, −1 if on its mirror image, and whether all legs have one."""

    def places(one: Observable, sign: int = 1) -> Array:
        # In metres, where a channel or a few hours make a great distance.
        wave, time = one.wavelength[:, None], np.nan_to_num(one.time)[:, None]
        axes = sign * one.u * wave, sign * one.v * wave, 1e6 * np.log(wave), time
        return np.stack(np.broadcast_arrays(*axes), axis=-1)

    tree = KDTree(np.concatenate([places(singles), places(singles, -1)])[:, 0])
    distance, nearest = tree.query(places(legs))
    found = (distance < 0.02 * (legs.length * legs.wavelength)[:, None]).all(axis=1)
    return nearest % len(singles), np.where(nearest < len(singles), 1, -1), found


def closure_misfits(triangles: Observable, phases: Observable, differential: bool) -> Array:
    """χ² of the phases' sums round the triangles, as they are and reversed; and their number."""
    row, sign, found = _at_legs(triangles, phases)
    if not found.any():
        return np.zeros(3)
    sums, triangles = (sign * phases.value[row]).sum(axis=1)[found], triangles.take(found)
    sigma = np.sqrt(triangles.sigma**2 + (phases.sigma[row] ** 2).sum(axis=1)[found])
    turns = np.exp(1j * (triangles.value - np.outer([1, -1], sums))).T
    if not differential:
        return np.append(np.square(np.angle(turns).T / sigma).sum(axis=1), len(sigma))
    first, record = np.unique(triangles.record, return_index=True, return_inverse=True)[1:]
    residuals = np.angle(turns / turns[first][record]) / sigma[:, None]
    trends = detrending(record, triangles.wavelength, sigma**-2, slice(0, len(sigma)))
    return np.append(np.square(residuals - trends.T @ (trends @ residuals)).sum(axis=0), len(sigma))


def is_reversed(ours: float, other: float, count: float) -> bool:
    """Whether χ² of so many data is clearly lower with the other sign."""
    return ours - other > _CLEAR * max(other / max(count, 1), 1)


def with_sound_phases(data: OpticalData, job: Job) -> OpticalData:
    """Less absolute phases that do not add up to the closure phases."""
    parts = dict(data.observables)
    if not (data.phase_referenced and {"visphi", "t3phi"} <= set(parts)):
        return data
    ours, other, count = closure_misfits(parts["t3phi"], parts["visphi"], False)
    if is_reversed(ours, other, count) and other < GROSS * count:
        leave_out(job, "VISPHI", _REVERSED, "doubtful")
    elif ours > GROSS * count:
        leave_out(job, "VISPHI", "it does not add up to the closure phases")
    else:
        return data
    return without_absolute(data)


def phases_close(data: OpticalData) -> bool:
    """Whether any absolute phases add up to any closure phases."""
    return with_sound_phases(data, Job()) is data


def without_absolute(data: OpticalData) -> OpticalData:
    """Less the absolute phases, and the amplitudes that only went with them."""
    gone = {"visphi", *(("visamp", "corrflux") if "vis2" in data.observables else ())}
    return replace(data.only(list(set(data.observables) - gone)), phase_referenced=False)


def _as_amplitudes(squares: Observable) -> Observable:
    size = np.sqrt(np.maximum(squares.value, 0))
    sigma = np.sqrt(size**2 + squares.sigma) - size
    return replace(
        squares, value=size, sigma=np.maximum(sigma, 1e-6 * size), label=0 * squares.label
    )


def _ratio(squares: Observable, amplitudes: Observable | None) -> tuple[float, float]:
    """√V² over the amplitude on the same baseline: the median, and the scatter about it."""
    if amplitudes is None:
        return np.nan, np.nan
    row, _, found = _at_legs(squares, amplitudes)
    other, sigma = amplitudes.value[row[:, 0]], amplitudes.sigma[row[:, 0]]
    found &= (squares.value > 5 * squares.sigma) & (other > 10 * sigma)
    if found.sum() < 3:
        return np.nan, np.nan
    ratio = np.sqrt(squares.value[found]) / other[found]
    return float(np.median(ratio)), float(np.median(np.abs(ratio / np.median(ratio) - 1)))


def with_sound_squares(data: OpticalData, job: Job) -> OpticalData:
    """With V² that is really a squared flux taken for one."""
    parts = dict(data.observables)
    if data.radio or (squares := parts.get("vis2")) is None:
        return data
    too_high = np.quantile(squares.value - 2 * squares.sigma, 0.8) > _MISCALIBRATED**2
    flux, scatter = _ratio(squares, parts.get("corrflux"))
    ratio, spread = _ratio(squares, parts.get("visamp"))
    if abs(flux - 1) < _SAME and scatter < _SAME:
        leave_out(job, "VIS2DATA", "it is the square of the correlated flux, not of a visibility")
    elif too_high and "corrflux" not in parts:
        parts["corrflux"] = _as_amplitudes(squares)
        parts.pop("visamp", None)
        job.choose("VIS2DATA", "a squared flux", "it lies far above one")
        job.warn(
            "contradiction",
            "VIS2DATA lies far above one, so it is taken for the square of a correlated flux, and "
            "the total flux of each channel is fitted.",
            "good",
        )
    elif too_high:
        leave_out(job, "VIS2DATA", "it lies far above one")
    else:
        if abs(np.log(ratio)) > 2 * _SAME and spread < _SAME / 2:
            job.warn(
                "contradiction",
                f"VIS2DATA is {ratio**2:.2f} times the square of VISAMP throughout, so one of them "
                "is a flux or is badly calibrated. VIS2DATA is used; to use the other, pass "
                "--observables vis,t3phi.",
            )
        return data
    parts.pop("t3amp", None)
    del parts["vis2"]
    return replace(data, observables=parts)


def with_sound_differential(
    likelihood: ClosureLikelihood, values: Array, job: Job, final: bool
) -> OpticalData:
    """The data, less each instrument's differential phases if a model of the rest opposes them.

    Args:
        values: The visibilities of that model.
        final: Whether no model that changes with wavelength will be tried, so that phases which
            it cannot explain would only spoil it.
    """
    data, rows = likelihood.data, likelihood.rows["visdphi"]
    phases, squares, kept = data.observables["visdphi"], likelihood.squares(values), []
    others = max(float(np.delete(squares, rows).mean()), 1)
    trials = squares, likelihood.squares(values.conj()), likelihood.squares(np.ones_like(values))
    for name in (names := np.unique(phases.family)):
        mine, column = phases.family == name, "VISPHI" + f" of {name}" * (len(names) > 1)
        ours, other, flat = (one[rows][mine].sum() for one in trials)
        if is_reversed(ours, other, mine.sum()) and is_reversed(flat, other, mine.sum()):
            leave_out(job, column, _REVERSED, "doubtful")
        elif ours > 2 * flat + _CLEAR * others:
            leave_out(job, column, "it lacks the signal that the other observables imply")
        elif final and ours > GROSS * others * mine.sum():
            leave_out(job, column, "no grey sky explains it; for a line, see --rest-frequency")
        else:
            kept.append(phases.take(mine))
            job.choose(column, "differential", "each spectrum is fitted less an offset and a delay")
    if len(kept) == len(names):
        return data
    parts = {kind: one for kind, one in data.observables.items() if kind != "visdphi"}
    return replace(data, observables=parts | ({"visdphi": join_observables(kept)} if kept else {}))
