"""The cube of a line: the continuum's image in every plane, and the line's own light on top.

Each spectrum is first tied to the continuum's model in its line-free channels. That cancels the
errors of calibration, and turns differential phases into absolute ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data.trust import judge, likelihood_of
from unfringe.methods.optical.lines.continuum import Line
from unfringe.methods.optical.lines.photocentres import line_tables, measured_flux
from unfringe.methods.optical.lines.strength import estimated_flux
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.methods.run import once
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import PHASES
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array, Objective, State
from unfringe.operators.components import Source
from unfringe.operators.fourier import ChannelFourier
from unfringe.priors.smooth import smooth
from unfringe.solvers.quasi_newton import minimise

#: The line's light may differ from the spectrum's excess by about this part of the continuum, as
#: it does where the star's own absorption hides some of it.
_FLUX_SLACK = 0.02
#: The prior's first weight for each datum of a plane, one step down, and the most steps.
_HEAVIEST, _STEP, _MOST_STEPS = 30.0, 4.0, 7
#: The noise is measured in the continuum, so the weight falls until χ² per datum is near one, or
#: until a step gains less than this part.
_NEAR_ONE, _WORTHWHILE = 1.05, 0.03
#: A step from one plane to the next costs as much as one across the finest fringe within a plane.
_ALONG_VELOCITY = 4.0
_ITERATIONS, _TOLERANCE = 120, 1e-3


def _continuum_at(continuum: Solution, likelihood: ClosureLikelihood) -> Array:
    there = continuum.on(continuum.sky, likelihood)
    return there.problem.values(there.unknowns)


def _tied(line: Line, continuum: Solution, flux: Array | None) -> ClosureLikelihood:
    """The likelihood of spectra whose line-free channels are scaled or turned onto the model."""
    names = {"visdphi": "visphi", "corrflux": "visamp"}
    parts = {names.get(kind, kind): one for kind, one in line.data.observables.items()}
    parts.pop("t3amp", None)
    if fluxes := line.data.observables.get("corrflux"):
        total = np.nan if flux is None else flux[line.channel_of(fluxes.wavelength)]
        fluxes = replace(fluxes, value=fluxes.value / total, sigma=fluxes.sigma / total)
        parts["visamp"] = fluxes.take(np.isfinite(fluxes.value))
    data = replace(line.data, observables=parts, correlations=np.zeros((0, 3)))
    likelihood, tied = likelihood_of(data), {}
    model = likelihood.predict(_continuum_at(continuum, likelihood))
    for kind, one in data.observables.items():
        rest, sigma, known = line.trend(one, kind in PHASES)
        if kind not in PHASES:
            level = one.value - rest
            known &= level > sigma
            factor = model[likelihood.rows[kind]] / np.where(known, level, 1)
            rest, sigma = rest * factor, sigma * factor + 1e-9
        tied[kind] = replace(one, value=model[likelihood.rows[kind]] + rest, sigma=sigma).take(
            known
        )
    return likelihood_of(replace(data, observables=tied))


@dataclass(frozen=True, eq=False)
class _Planes:
    """The line's light L = z² in each of its channels: V = ((F − ΣL)·V_c + ΦL) / F.

    Attributes:
        values: V_c, the continuum's visibilities at the likelihood's points.
        flux: F, that of each channel over the continuum's.
    """

    line: Line
    likelihood: ClosureLikelihood
    values: Array
    flux: Array
    grid: Grid

    @cached_property
    def _parts(self) -> tuple[Array, Array, ChannelFourier]:
        """The points that see the line, their planes, and Φ."""
        u, v, waves = self.likelihood.points
        channel, lit = self.line.channel_of(waves), ~self.line.free
        rows = np.flatnonzero(lit[channel])
        plane = (np.cumsum(lit) - 1)[channel[rows]]
        return rows, plane, ChannelFourier(self.grid, u[rows], v[rows], plane, lit.sum())

    @property
    def total(self) -> Array:
        """F in the line's channels."""
        return self.flux[~self.line.free]

    def predict(self, light: Array) -> Array:
        """The visibilities of the whole sky."""
        (rows, plane, fourier), values = self._parts, self.values.copy()
        added = fourier.forward(light) - light.sum(axis=(1, 2))[plane] * values[rows]
        values[rows] += added / self.total[plane]
        return values

    def objective(self, weight: float, likelihood: ClosureLikelihood) -> Objective:
        """χ², the tie of ΣL to the spectrum, and smoothness across the sky and along velocity."""
        (rows, plane, fourier), excess = self._parts, np.maximum(self.total - 1, 0)
        prior = smooth(self.grid.shape, likelihood.data.fringe / self.grid.pixel)
        stiffness = likelihood.count / len(self.flux) / _FLUX_SLACK**2

        def evaluate(root: Array) -> tuple[float, Array]:
            light = root * root
            value, slope = likelihood(self.predict(light))
            slope, apart = slope[rows] / self.total[plane], light.sum(axis=(1, 2)) - excess
            by_sum = np.bincount(plane, (slope.conj() * self.values[rows]).real, len(apart))
            by_light = fourier.adjoint(slope) + (2 * stiffness * apart - by_sum)[:, None, None]
            roughness, by_root = prior(root)
            steps = np.diff(root, axis=0)
            by_root[1:] += 2 * _ALONG_VELOCITY * steps
            by_root[:-1] -= 2 * _ALONG_VELOCITY * steps
            value += stiffness * apart @ apart
            value += weight * (roughness + _ALONG_VELOCITY * np.vdot(steps, steps))
            return float(value), 2 * root * by_light + weight * by_root

        return evaluate

    def cube(self, root: Array, continuum: Array) -> Array:
        """All the light of each channel, in units of the continuum's flux."""
        cube, light = self.flux[:, None, None] * continuum, root**2
        cube[~self.line.free] += light - light.sum(axis=(1, 2), keepdims=True) * continuum
        return cube


def _solve(planes: _Planes, continuum: Array, job: Job) -> State:
    """The roots of the line's planes under the heaviest prior that fits them to the noise."""
    likelihood, grid = planes.likelihood, planes.grid
    row, column = np.unravel_index(continuum.argmax(), grid.shape)
    blob = Source("gaussian", 1, 0, grid.east[column], grid.north[row], likelihood.data.fringe)
    start = np.maximum(planes.total - 1, 0.01)[:, None, None] * (
        blob.draw(grid) + 1e-3 / continuum.size
    )
    lit = ~planes.line.free[planes.line.channel_of(likelihood.wavelength)]
    root, history = np.sqrt(start), []
    for step in range(_MOST_STEPS):
        weight = _HEAVIEST * likelihood.count / len(planes.flux) / _STEP**step
        iterations = job.settings.iterations or _ITERATIONS
        root = minimise(planes.objective(weight, likelihood), root, iterations, _TOLERANCE).x
        history.append(likelihood.squares(planes.predict(root**2))[lit].mean())
        job.report("imaging the line", (step + 1) / _MOST_STEPS, history[-1])
        idle = step > 1 and history[-1] > (1 - _WORTHWHILE) * history[-2]
        if job.stopped or history[-1] < _NEAR_ONE or idle:
            break
    return {"root": root, "weight": np.array(weight), "history": np.array(history)}


def _even(line: Line) -> tuple[Array, Array]:
    """Wavelengths even in velocity if the line is named, and the map from the channels to them."""
    shown = line.channels[line.shown]
    power = -1 if line.data.observation.velocities else 1
    count = round(np.ptp(shown) / np.median(np.diff(line.channels))) + 1
    waves = np.linspace(shown[0] ** power, shown[-1] ** power, count) ** power
    return waves, np.array(
        [np.interp(waves, line.channels, one) for one in np.eye(len(line.channels))]
    ).T


def _resample(
    planes: _Planes, found: State, continuum: Array, generator: np.random.Generator
) -> Array:
    """The cube from data with fresh noise. The continuum's image is held."""
    likelihood = planes.likelihood
    noisy = likelihood.altered(value=likelihood.value + likelihood.noise(generator))
    objective = planes.objective(float(found["weight"]), noisy)
    root = minimise(objective, found["root"], _ITERATIONS, _TOLERANCE).x
    return np.tensordot(_even(planes.line)[1], planes.cube(root, continuum), 1)


def line_cube(line: Line, continuum: Solution, grey: Result, job: Job) -> Result:
    """The cube, from the solution for the continuum and its result."""
    require_memory(
        250.0 * len(line.channels) * grey.image.size, "this cube", "narrow --wavelengths"
    )
    flux = measured = measured_flux(line)
    likelihood = _tied(line, continuum, flux)
    values = _continuum_at(continuum, likelihood)
    if flux is None:
        flux = estimated_flux(line, likelihood, values, job)
    else:
        job.choose("line's flux", f"up to {flux.max() - 1:.2f} of the continuum", "from OI_FLUX")
    planes = _Planes(line, likelihood, values, flux, continuum.sky.grid)
    # The grey image may be in the unit of correlated fluxes, and lacks any background.
    image = (
        grey.image / max(grey.image.sum(), 1)
        if "corrflux" not in line.data.observables
        else grey.image / grey.image.sum()
    )
    found = once(partial(_solve, planes, image, job), job, "imaging the line")
    waves, resampling = _even(line)
    cube = np.tensordot(resampling, planes.cube(found["root"], image), 1)
    chi2, fits = judge(likelihood.data, likelihood, planes.predict(found["root"] ** 2))
    warn_of_misfit(chi2, job, "The line may be absorbed, or its flux may differ from OI_FLUX.")
    job.choose("channels", len(waves), "evenly spaced; each plane is in units of the continuum")
    tables = {name: one for name, one in grey.tables.items() if name != "spectra"}
    tables["spectra"] = {"wavelength": waves, "total": resampling @ flux}
    return conclude(
        job,
        line.data.observation,
        cube,
        partial(_resample, planes, found, image),
        grid=grey.grid,
        chi2=chi2,
        converged=grey.converged,
        wavelengths=waves,
        beam=grey.beam,
        maps={"continuum": image, "line": cube - image},
        fits=fits,
        history=found["history"],
        components=grey.components,
        parameters=grey.parameters | {f"continuum_chi2_{k}": one for k, one in grey.chi2.items()},
        tables=tables | line_tables(line, measured, job),
    )
