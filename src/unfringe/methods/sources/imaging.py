"""The `sources` method from start to end."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from unfringe.methods.grids import choose_grid
from unfringe.methods.outcome import warn_of_misfit
from unfringe.methods.radio.noise import NoiseGauge
from unfringe.methods.radio.survey import survey
from unfringe.methods.sources.catalogue import SourceFit, find_sources
from unfringe.methods.sources.sparse import (
    SparseProblem,
    noise_weight,
    solve_as_published,
    solve_by_working_sets,
)
from unfringe.methods.sources.spectra import CubeOperator, Spectra, complex_visibilities
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.observation import Observation
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result, Table, fit_table
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.resample import regrid
from unfringe.solvers.splitting_admm import RULES

_FEWEST_BASELINES = 15
PRIORS = ("joint", "separable", "grey")


def looks_like_points(data: OpticalData) -> bool:
    """Whether the data have absolute phases alone, and amplitudes that never fall away."""
    amplitudes = data.observables.get("visamp") or data.observables.get("corrflux")
    if (
        not data.phase_referenced
        or amplitudes is None
        or len(set(amplitudes.record)) < _FEWEST_BASELINES
    ):
        return False
    power = (amplitudes.value**2 - amplitudes.sigma**2)[np.argsort(amplitudes.length)]
    short, _, long = (part.mean() for part in np.array_split(power, 3))
    return bool(long > 0.3 * short)


def _rule(text: str | None) -> str | float:
    if text is None or text in RULES:
        return text or RULES[0]
    try:
        if 0 < float(text) < np.inf:
            return float(text)
    except ValueError:
        pass
    raise UnfringeError(f"--rho is '{text}'; give a positive number or one of {', '.join(RULES)}")


def sparse_cube(
    spectra: Spectra, grid: Grid, prior: str, job: Job
) -> tuple[Array, bool, list[float]]:
    """The solution of the paper's problem, whether it converged, and χ² per datum as it went."""
    settings, fitted = job.settings, spectra.as_grey() if prior == "grey" else spectra
    if settings.rho is not None and settings.solver != "paper":
        raise UnfringeError(
            "--rho belongs to the paper's ADMM; add --solver paper, or leave it out"
        )
    weight = settings.prior_weight or noise_weight(fitted, grid, prior == "joint")
    job.choose(
        "prior weight",
        f"{weight:.4g}",
        "as asked" if settings.prior_weight else "the least that keeps noise from lighting a pixel",
    )
    smoothness = (settings.smoothness or 0) * float(np.mean(fitted.noise**2))
    problem = SparseProblem(fitted, grid, weight, prior == "joint", smoothness)
    start = regrid(job.images["start"], grid) if "start" in job.images else None
    if start is not None and start.ndim == 3 and len(start) != len(fitted.u):
        start = start.mean(axis=0)
    if settings.solver == "paper":
        cube, converged, history = solve_as_published(problem, _rule(settings.rho), start, job)
    else:
        cube, converged, history = solve_by_working_sets(problem, start, job)
    return np.broadcast_to(cube, (len(spectra.u), *grid.shape)), converged, history


def debias(spectra: Spectra, grid: Grid, pixels: Array) -> Array:
    """The non-negative least-squares cube on these pixels (§2E of the paper)."""
    cube = np.zeros((len(spectra.u), *grid.shape))
    if len(pixels):
        rows, columns = np.unravel_index(pixels, grid.shape)
        matrices = spectra.columns(grid.east[columns], grid.north[rows])
        for plane, matrix, target in zip(cube, matrices, spectra.target, strict=True):
            plane[rows, columns] = nnls(matrix.T, target, maxiter=30 * len(pixels) + 100)[0]
    return cube


def _draw(fit: SourceFit, grid: Grid) -> Array:
    """The sources as a cube: debiased on their own pixels, or on the four around each."""
    spectra, last = fit.spectra, np.array(grid.shape)[:, None] - 1
    centres = np.clip(
        (last + 1) // 2 + np.array([fit.places[1], -fit.places[0]]) / grid.pixel, 0, last
    )
    nearest = np.rint(centres).astype(int)
    snapped = SourceFit(spectra, np.array([grid.east[nearest[1]], grid.north[nearest[0]]]))
    if snapped.misfit - fit.misfit <= 2 * fit.places.size + 10:  # the data cannot tell them apart
        return debias(spectra, grid, np.unique(np.ravel_multi_index(tuple(nearest), grid.shape)))
    corners = (
        np.minimum(centres, last - 1).astype(int)
        + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[..., None]
    )
    pixels = np.ravel_multi_index((corners[:, 0], corners[:, 1]), grid.shape)
    if pixels.size <= spectra.count / len(spectra.u) / 2:
        return debias(spectra, grid, np.unique(pixels))
    # Too many pixels for a channel's data to fix: each source is shared out by distance.
    cube, shares = (
        np.zeros((len(spectra.u), grid.shape[0] * grid.shape[1])),
        (1 - np.abs(corners - centres)).prod(axis=1),
    )
    np.add.at(cube.T, pixels, shares[..., None] * np.maximum(fit.flux, 0).T)
    return cube.reshape(-1, *grid.shape)


def _catalogue(fit: SourceFit, observation: Observation) -> Table:
    (east, north), (place_error, spectrum_error, flux_error) = fit.places, fit.errors()
    table = {
        "east": east / MAS,
        "north": north / MAS,
        "east_error": place_error[0] / MAS,
        "north_error": place_error[1] / MAS,
    }
    if observation.centre is not None:  # the inverse of the SIN projection
        (ra, dec), depth = observation.centre, np.sqrt(np.maximum(1 - east**2 - north**2, 0))
        table["ra"] = (
            np.degrees(ra + np.arctan2(east, depth * np.cos(dec) - north * np.sin(dec))) % 360
        )
        table["dec"] = np.degrees(
            np.arcsin(np.clip(north * np.cos(dec) + depth * np.sin(dec), -1, 1))
        )
    table |= {
        "flux": fit.flux.mean(axis=0),
        "flux_error": flux_error,
        "significance": fit.significance,
    }
    return table | {"spectrum": fit.flux.T, "spectrum_error": spectrum_error.T}


def _resample(fit: SourceFit, grid: Grid, generator: np.random.Generator) -> Array:
    spectra = fit.spectra
    noise = generator.standard_normal((*spectra.u.shape, 2)).view(complex)[..., 0] * np.sqrt(
        max(fit.excess, 1)
    )
    noisy = replace(
        spectra,
        values=spectra.values
        + noise / np.where(spectra.root_weight > 0, spectra.root_weight, np.inf),
    )
    return _squeezed(_draw(SourceFit(noisy, fit.places).refined(grid.pixel, 5), grid))


def _squeezed(cube: Array) -> Array:
    return cube[0] if len(cube) == 1 else cube


def _search_grid(data: Visibilities, job: Job) -> Grid:
    """Stars can lie far beyond the widest fringe, so the search goes as wide as the data allow."""
    longest = np.hypot(data.u, data.v).max()
    field = np.clip(3 * np.sqrt(len(data)), 20, 128) / longest
    return choose_grid(
        job, longest, field, "as wide as this many visibilities can search", 2.5, (48, 320)
    )


def image_sources(data: Visibilities | OpticalData, job: Job) -> Result:
    """Find point sources and their spectra."""
    radio = isinstance(data, Visibilities)
    data = complex_visibilities(data, job) if isinstance(data, OpticalData) else data
    summary = survey(as_stream(data), job)
    grid = _search_grid(data, job)
    if data.sigma is None:
        data = replace(
            data, sigma=np.sqrt(NoiseGauge(summary, grid, False, job.threads).variance())
        )
        job.warn(
            "The data have no error bars; the noise was measured on neighbouring visibilities."
        )
    if grid.w_phase(data.w) > 0.1:
        job.warn("This method ignores the w-term, which matters in this field; use --method bp.")
    spectra = Spectra.of(data)
    require_memory(
        100.0 * len(spectra.u) * grid.shape[0] * grid.shape[1],
        "this cube",
        "lower --size, or select fewer channels",
    )
    if (baselines := spectra.u.shape[1]) < _FEWEST_BASELINES:
        job.warn(f"A channel has only {baselines} baselines: other sets of points fit as well.")
    prior = job.choose_prior(PRIORS, "a star is at one place in every channel")
    sparse, converged, history = sparse_cube(spectra, grid, prior, job)
    fit = find_sources(spectra, sparse.mean(axis=0), grid, job)
    if not len(fit):
        job.warn("No source stands above the noise.")
    if not (job.shape or job.pixel):
        field = max(2.3 * np.abs(fit.places).max(initial=0), 10 / summary.longest)
        searched, grid = (
            grid,
            choose_grid(job, summary.longest, field, "room for every source found", 8, (64, 320)),
        )
        sparse = regrid(Sky(sparse, searched.pixel), grid)
    cube = _draw(fit, grid)
    residual = spectra.target - CubeOperator(spectra, grid).forward(cube)
    chi2, real = float((residual**2).sum()) / spectra.count, spectra.root_weight > 0
    job.choose(
        "sources",
        len(fit),
        f"at their own positions they fit to χ² per datum {fit.misfit / spectra.count:.3g}",
    )
    warn_of_misfit(
        {"the catalogue": fit.misfit / spectra.count},
        job,
        "If the sky is not made of points, use --method closure or sara.",
    )
    if chi2 > 2 > fit.misfit / spectra.count:
        job.warn(
            "The stars lie between pixels, so the image fits worse than the catalogue; "
            "measure from the catalogue."
        )
    sigma = 1 / spectra.root_weight[real]
    model = (
        spectra.values[real]
        - np.add(
            *(p[real] * k for p, k in zip(np.split(residual, 2, axis=1), (1, 1j), strict=True))
        )
        * sigma
    )
    return Result(
        image=_squeezed(cube),
        grid=grid,
        chi2={"vis": chi2},
        converged=converged,
        unit="Jy/pixel" if radio else "",
        wavelengths=spectra.wavelengths,
        beam=beam_of_baselines(data.u, data.v),
        maps={"sparse": _squeezed(sparse.astype(np.float32))},
        catalogue=_catalogue(fit, data.observation),
        fits={
            "vis": fit_table(spectra.u[real], spectra.v[real], spectra.values[real], model, sigma)
        },
        history=np.array(history),
        samples=draw_samples(partial(_resample, fit, grid), cube, job),
        observation=data.observation,
    )
