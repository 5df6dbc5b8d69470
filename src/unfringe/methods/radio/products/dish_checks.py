"""Whether a single dish and the array agree.

Each is compared with the joint model on the scales that both measure. The model cancels from the
ratio of the two amplitudes, as far as both see the same part of it.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.dish_term import DishTerm
from unfringe.methods.radio.state import RadioState
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.operators.circulant import filtered
from unfringe.operators.dish_view import gaussian

#: Flux scales disagree beyond this part, which two good calibrations may differ by, and beyond
#: this many deviations. A scale is not measured if its error is above the last part.
_TOLERANCE, _DEVIATIONS, _VAGUE = 0.1, 3.0, 0.3
#: The map's residuals matter from this part of its own rms.
_MATTERS = 0.05


class Overlap(NamedTuple):
    """Sums that add up over the channels of a cube.

    Attributes:
        array, dish: The data's amplitude in the overlap, the model's, and the former's variance.
        fit: The dish's χ², that for an empty sky, and its number of cells.
    """

    array: Array
    dish: Array
    fit: Array


def _shares(dish: DishTerm, term: DataSum) -> tuple[Array, Array]:
    """Filters for the array's data and for the dish's: the other's share of each Fourier cell."""
    sample, grid, covariance = term.plan.summary.sample, term.plan.grid, dish.source.covariance
    down, across = np.fft.fftfreq(grid.shape[0])[:, None], np.fft.rfftfreq(grid.shape[1])
    own = gaussian(np.linalg.inv(covariance) / (8 * np.pi**2), down, across)
    own *= 4 * np.pi * np.linalg.det(covariance) ** 0.5 * dish.weight / term.sums.weight
    shortest = max(np.hypot(sample.u, sample.v).min() * grid.pixel, 1e-9)
    # The edge of the image leaks the array's weight into the hole of the uv plane.
    measured = np.clip(4 * np.hypot(down, across) / shortest - 3, 0, 1)
    theirs = term.psf.sharp * measured
    return measured * own / (own + theirs + 1e-30), theirs / (own + theirs + 1e-30)


def overlap_of(dish: DishTerm, state: RadioState) -> Overlap:
    """The state is that of the visibilities alone, with the sky of the joint fit."""
    term, image, found = state.term, state.sky.image, state.measured()[1]
    probe, other = (filtered(image, one) for one in _shares(dish, term))
    pushed = term.sums.weight * term.normal(probe)
    model, left = np.vdot(pushed, image), np.vdot(probe, term.apparent(found.image))
    variance = term.pixel_noise(found.misfit) ** 2 * term.sums.weight * np.vdot(probe, pushed)
    probe, mapped = dish.view.forward(other), dish.view.forward(image)
    weighted = dish.weights * probe
    amplitudes = [np.vdot(weighted, one) for one in (dish.values, mapped, dish.variance * probe)]
    squares = [np.vdot(dish.weights, one**2) for one in (dish.values - mapped, dish.values)]
    fit = np.append(np.divide(squares, dish.variance), np.count_nonzero(dish.weights))
    return Overlap(np.array([model + left, model, variance]), np.array(amplitudes), fit)


def _scale(overlap: Overlap) -> tuple[float, float]:
    """The dish's flux scale over the array's, and its error."""
    both = np.array([overlap.dish, overlap.array])
    if not (both[:, :2] > 0).all():
        return 1.0, np.inf
    dish, array = both[:, 0] / both[:, 1]
    return float(dish / array), float(dish / array * np.sum(both[:, 2] / both[:, 0] ** 2) ** 0.5)


def judge_dish(overlap: Overlap, job: Job) -> dict[str, float]:
    """Record what these sums show, and return the numbers that say so."""
    (scale, error), (chi2, power, count), numbers = _scale(overlap), overlap.fit, {}
    if error < _VAGUE * scale:
        numbers = {"single_dish_scale": scale, "single_dish_scale_error": error}
        value = f"{scale:.2f} ± {error:.2f} × the array's"
        job.choose("dish flux scale", value, "measured on the scales that both see")
        if abs(np.log(scale)) > max(np.log1p(_TOLERANCE), _DEVIATIONS * error / scale):
            job.warn(
                "single_dish_scale",
                f"Where both measure the sky, the single dish's flux is {value}, so the extended "
                "flux is in doubt. Check its unit, its beam and both flux calibrations.",
            )
    else:
        job.warn(
            "single_dish_unchecked",
            "The single dish and the array share too little signal to compare their flux scales. "
            "The total flux rests on the dish's calibration.",
            "good",
        )
    if chi2 - count > max(count + DETECTION * (2 * count) ** 0.5, _MATTERS**2 * power):
        job.warn(
            "single_dish_misfit",
            f"No image fits both the array and the single dish, whose χ² per cell is "
            f"{chi2 / count:.3g}. Check its position, velocities, unit and beam, and raise --size "
            "if the emission fills the field.",
        )
    return numbers | {"single_dish_chi2": float(chi2 / count)}
