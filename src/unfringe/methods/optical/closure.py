"""The `closure` method: the proper likelihood, a prior whose weight is found, and many starts."""

from functools import partial

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data import cube_channels, judge, trusted
from unfringe.methods.optical.from_radio import closure_quantities
from unfringe.methods.optical.scene import Scene
from unfringe.methods.optical.search import (
    likelihood_of,
    optical_grid,
    search,
    softened,
    user_image,
)
from unfringe.methods.outcome import warn_of_misfit
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.resample import align
from unfringe.priors.smooth import SMOOTH_PRIORS
from unfringe.solvers.quasi_newton import Minimum, minimise

_STEP = 3.0
_MOST_STEPS = 10
#: The least gain in χ² that is worth a step, and a χ² per datum that needs no bettering.
_WORTHWHILE, _AMPLE = 0.05, 0.7
#: Below this the prior no longer keeps sparse data from being fitted by scattered specks.
_LEAST_WEIGHT = 30.0
_RAYLEIGH_JEANS = -4.0


class _Descent:
    """Minimises χ² + weight·prior, and keeps the course of χ² per datum."""

    def __init__(self, scene: Scene, likelihood: ClosureLikelihood, job: Job) -> None:
        self.scene, self.likelihood, self.job = scene, likelihood, job
        self.history: list[float] = []
        self._fourier = scene.fourier(likelihood.points)
        # Amplitudes with generous gain errors fit anything, and would hide a misfit in the rest.
        self._strict = [
            rows
            for kind, rows in likelihood.rows.items()
            if kind != "corrflux" or "logcamp" not in likelihood.rows
        ]

    def misfit(self, unknowns: Array) -> float:
        """χ² per datum, which is added to the history."""
        values = self.scene.visibilities(unknowns, self.likelihood.points, self._fourier)
        squares = self.likelihood.squares(values)
        self.history.append(float(np.concatenate([squares[rows] for rows in self._strict]).mean()))
        return self.history[-1]

    def polish(self, weight: float, start: Array, effort: float = 1, soft: bool = False) -> Minimum:
        """Descend from `start`; with `soft`, under an error floor."""
        job = self.job
        likelihood = softened(self.likelihood, 9, 0.02) if soft else self.likelihood
        return minimise(
            self.scene.objective(likelihood, weight),
            start,
            job.settings.iterations or int(300 * effort),
            job.settings.tolerance or 3e-4,
            lambda: job.stopped,
            self.misfit,
        )


def _find_knee(descent: _Descent, unknowns: Array) -> tuple[float, Array]:
    """Lower the prior's weight, step by step, until a step buys almost no better fit."""
    scene, count, job = descent.scene, descent.likelihood.count, descent.job
    weight = 0.01 * count if scene.prior == "smooth" else 0.1 * count / scene.prior_value(unknowns)
    unknowns = descent.polish(weight, unknowns, 0.3, soft=True).x
    if job.settings.prior_weight is not None:
        job.choose("prior weight", f"{job.settings.prior_weight:.3g}", "as asked")
        return job.settings.prior_weight, unknowns
    # Begin where the prior clearly outweighs the misfit that is within reach.
    unknowns = descent.polish(weight, unknowns, 0.3).x
    reachable = max(descent.misfit(unknowns), 1)
    weight = 3 * reachable * count / scene.prior_value(unknowns)
    path: list[tuple[float, Array]] = []
    misfits: list[float] = []
    for step in range(_MOST_STEPS):
        unknowns = descent.polish(weight, unknowns, 0.7).x
        path.append((weight, unknowns))
        misfits.append(descent.misfit(unknowns))
        job.report("weighing the prior", (step + 1) / _MOST_STEPS, misfits[-1])
        near = step and misfits[-2] < 1.3 * reachable
        if near and (misfits[-1] > (1 - _WORTHWHILE) * misfits[-2] or misfits[-2] < _AMPLE):
            path.pop()
            break
        if job.stopped or weight < _LEAST_WEIGHT * reachable * min(count / 200, 1):
            break
        weight /= _STEP
    job.choose("prior weight", f"{path[-1][0]:.3g}", "the knee: a third of it fits hardly better")
    return path[-1]


def _sky(scene: Scene, unknowns: Array, likelihood: ClosureLikelihood) -> Array:
    """The image with the star in its central pixel, in the unit of the data's flux."""
    waves = np.array(scene.star_wavelength or 1.0) if scene.channels is None else scene.channels
    share = scene.star_share(unknowns, waves)
    image = scene.image(unknowns) * (1 - share[..., None, None])
    image[..., scene.grid.shape[0] // 2, scene.grid.shape[1] // 2] += share
    return image * likelihood.total_flux(scene.visibilities(unknowns, likelihood.points))


def _resample(
    scene: Scene,
    likelihood: ClosureLikelihood,
    weight: float,
    found: Array,
    job: Job,
    generator: np.random.Generator,
) -> Array:
    """A solve with fresh noise, scaled up to the misfit where the error bars are too small."""
    squares = likelihood.squares(scene.visibilities(found, likelihood.points))
    noise = likelihood.sigma * generator.standard_normal(len(squares))
    for rows in likelihood.rows.values():
        noise[rows] *= np.sqrt(max(squares[rows].mean(), 1))
    noisy = likelihood.altered(value=likelihood.value + noise)
    image = _sky(scene, _Descent(scene, noisy, job).polish(weight, found).x, noisy)
    anchored = "visphi" in likelihood.rows or scene.star_wavelength is not None
    return image if anchored else align(image, _sky(scene, found, likelihood))


def _describe_star(scene: Scene, unknowns: Array, job: Job) -> None:
    assert scene.star_wavelength is not None
    share, colour = scene.star(unknowns)
    index = _RAYLEIGH_JEANS if job.settings.star_index is None else job.settings.star_index
    job.choose(
        "star's share",
        f"{share:.4f} at {scene.star_wavelength * 1e6:.4f} µm",
        "fitted; it is in the central pixel",
    )
    job.choose(
        "spectral index",
        f"star {index:g}, image {index - colour:.3f}",
        "their difference is fitted; F_λ ∝ λ^index",
    )


def image_closure(data: OpticalData | Visibilities, job: Job) -> Result:
    """Image from V², closure phases and whatever else can be trusted."""
    settings, radio = job.settings, isinstance(data, Visibilities)
    data = trusted(closure_quantities(data, job) if isinstance(data, Visibilities) else data, job)
    prior = job.choose_prior(
        list(SMOOTH_PRIORS), "smoothness of √flux keeps faint structure beside bright"
    )
    grid, fits = optical_grid(data, job)
    middle = float(np.sqrt(data.wavelengths[0] * data.wavelengths[-1]))
    star = settings.star or (settings.star is None and settings.star_index is not None)
    scene = Scene(
        grid,
        fringe=1 / np.hypot(*data.baselines).max(),
        prior=prior,
        channels=cube_channels(data, job) if settings.cube else None,
        star_wavelength=middle if star else None,
        prior_image=user_image(job, "prior_image", grid),
    )
    require_memory(
        400.0 * np.prod(scene.shape), "this cube", "lower --size or narrow --wavelengths"
    )
    likelihood = likelihood_of(data, chromatic=bool(star or settings.cube))
    descent = _Descent(scene, likelihood, job)
    weight, unknowns = _find_knee(descent, search(data, scene, fits, job))
    found = descent.polish(weight, unknowns, effort=3)
    descent.misfit(found.x)
    values = scene.visibilities(found.x, likelihood.points)
    chi2, tables = judge(data, likelihood, values)
    image, maps = _sky(scene, found.x, likelihood), {}
    if star:
        _describe_star(scene, found.x, job)
        maps["envelope"] = scene.image(found.x) * (1 - scene.star(found.x)[0])
    remedy = (
        "The errors may be too small (--amplitude-floor, --phase-floor), or the source may "
        "change with time (--dates) or wavelength (--cube, --star)."
    )
    warn_of_misfit(
        chi2, job, "The source may vary, or the errors may not close." if radio else remedy
    )
    return Result(
        image=image,
        grid=grid,
        chi2=chi2,
        converged=found.converged,
        unit="Jy/pixel" if radio else "",
        wavelengths=np.array([middle]) if scene.channels is None else scene.channels,
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps=maps,
        fits=tables,
        history=np.array(descent.history),
        samples=draw_samples(
            partial(_resample, scene, likelihood, weight, found.x, job), image, job
        ),
        observation=data.observation,
    )
