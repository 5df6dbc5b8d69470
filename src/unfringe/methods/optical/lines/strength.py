"""The flux of a line when the file has no spectrum, from how far it changes the visibilities."""

from collections.abc import Callable

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.lines.continuum import Line
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.profiles import transform
from unfringe.solvers.marquardt import least_squares

#: The line's share of a channel's light is held under this: ten times the continuum.
_BRIGHTEST = 0.9
#: Weak priors, as deviations: on that share, and on the line's offset in finest fringes.
_SHARE, _OFFSET = 1.0, 0.3


def estimated_flux(line: Line, likelihood: ClosureLikelihood, values: Array, job: Job) -> Array:
    """Of each channel over the continuum's, if the line comes from one Gaussian that moves.

    A faint wide Gaussian and a bright narrow one differ only once they are well resolved.

    Args:
        values: The continuum's visibilities at the likelihood's points.
    """
    fringe, lit = likelihood.data.fringe, np.flatnonzero(~line.free)
    u, v = (axis * fringe for axis in likelihood.points[:2])
    member = line.channel_of(likelihood.points.wavelength)[:, None] == lit
    length, count = np.pi * np.hypot(u, v), len(lit)
    prior = np.append(np.repeat([1 / _SHARE, 1 / _OFFSET, 1 / _OFFSET], count), 0)
    longest = np.argsort(length)[: max(len(u) // 4, 2)]
    middle = np.linalg.lstsq(-2 * np.pi * np.c_[u, v][longest], np.angle(values[longest]))[0]

    def residuals(x: Array) -> tuple[Array, Callable[[], Array]]:
        share, east, north = x[:-1].reshape(3, count) @ member.T
        fringes = np.exp(-2j * np.pi * (u * (east + middle[0]) + v * (north + middle[1])))
        blob, by_size = np.array(transform("gaussian", x[-1] * length)) * fringes
        model = values + share * (blob - values)

        def jacobian() -> Array:
            slopes = (blob - values, *(-2j * np.pi * axis * share * blob for axis in (u, v)))
            columns = [*(one[:, None] * member for one in slopes), share * by_size * length]
            return np.vstack([likelihood.jacobian(model, np.column_stack(columns)), np.diag(prior)])

        return np.append(likelihood.residuals(model), prior * x), jacobian

    starts = (np.append(np.repeat([0.2, 0, 0], count), size) for size in (0.15, 0.5))
    x = min((least_squares(residuals, start) for start in starts), key=lambda one: one[1])[0]
    slopes, peak = residuals(x)[1](), int(x[:count].argmax())
    error = np.sqrt(np.linalg.pinv(slopes.T @ slopes)[peak, peak])
    flux = np.ones(len(line.channels))
    flux[lit] = 1 / (1 - np.clip(x[:count], 0, _BRIGHTEST))
    job.warn(
        "no_spectrum",
        "There is no OI_FLUX, so the line's flux is inferred by taking its source for a Gaussian: "
        f"{flux.max() - 1:.2f} ± {error * flux.max() ** 2:.2f} of the continuum at the peak, from "
        f"a FWHM of {abs(x[-1]) * fringe / MAS:.2g} mas. The photocentres do not depend on that.",
    )
    return flux
