"""The `sources` method from start to end."""

from dataclasses import replace

import numpy as np

from unfringe.methods.grids import choose_grid
from unfringe.methods.optical.data.agreement import phases_close
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.methods.radio.data.noise import NoiseEstimator
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.sources.catalogue import find_sources
from unfringe.methods.sources.drawing import draw, redraw
from unfringe.methods.sources.fit import SourceFit, components_of
from unfringe.methods.sources.sparse import PRIORS, sparse_cube
from unfringe.methods.sources.spectra import CubeOperator, Spectra, complex_visibilities
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result, Table, fit_table
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.resample import regrid

#: Those of six telescopes. With fewer, many sets of points fit a channel equally well.
_FEWEST_BASELINES = 15


def looks_like_points(data: OpticalData) -> bool:
    """Whether the data have absolute phases alone, and amplitudes that never fall away."""
    amplitudes = data.observables.get("visamp") or data.observables.get("corrflux")
    baselines = len(set(amplitudes.record)) if amplitudes else 0
    if not data.phase_referenced or amplitudes is None or baselines < _FEWEST_BASELINES:
        return False
    if not phases_close(data):
        return False
    power = (amplitudes.value**2 - amplitudes.sigma**2)[np.argsort(amplitudes.length)]
    short, _, long = (part.mean() for part in np.array_split(power, 3))
    return bool(long > 0.3 * short)


def _squeezed(cube: Array) -> Array:
    return cube[0] if len(cube) == 1 else cube


def _prepare(data: Visibilities, job: Job) -> tuple[Spectra, Grid]:
    """The data by channel, and the grid to search. Stars can lie far beyond the widest fringe."""
    summary = summarise(as_stream(data), job)
    field = np.clip(3 * np.sqrt(len(data)), 20, 128) / summary.longest
    why = "as wide as this many visibilities can search"
    grid = choose_grid(job, summary.longest, field, why, 2.5, (48, 320))
    if data.sigma is None:
        variance = NoiseEstimator(summary, grid).variance()
        data = replace(data, sigma=np.sqrt(variance))
        job.warn(
            "measured_noise",
            "The data have no error bars; the noise was measured on neighbouring visibilities.",
            "good",
        )
    if (scale := job.settings.error_scale) and data.sigma is not None:
        data = replace(data, sigma=scale * data.sigma)
    if grid.w_phase(data.w) > 0.1:
        job.warn(
            "w_term",
            "This method ignores the w-term, which matters in this field; use --method bp.",
        )
    spectra = Spectra.of(data)
    cells = len(spectra.u) * grid.shape[0] * grid.shape[1]
    require_memory(100.0 * cells, "this cube", "lower --size, or select fewer channels")
    if (baselines := spectra.u.shape[1]) < _FEWEST_BASELINES:
        job.warn(
            "few_baselines",
            f"A channel has only {baselines} baselines: other sets of points fit as well.",
        )
    return spectra, grid


def _judge(fit: SourceFit, cube: Array, grid: Grid, job: Job) -> tuple[float, Table]:
    """χ² per datum of the cube, and its visibilities beside the data; with any warnings."""
    spectra, exact = fit.spectra, fit.misfit / fit.spectra.count
    whitened = CubeOperator(spectra, grid).forward(cube)
    chi2 = float(((spectra.target - whitened) ** 2).sum()) / spectra.count
    job.choose("sources", len(fit), f"at their own positions they fit to χ² per datum {exact:.3g}")
    if not len(fit):
        job.warn("no_detection", "No source stands above the noise.")
    remedy = "If the sky is not made of points, use --method closure or sara."
    warn_of_misfit({"the catalogue": exact}, job, remedy, scalable=True)
    if chi2 > 2 > exact:
        job.warn(
            "off_grid",
            "The stars lie between pixels, so the image fits worse than the catalogue; "
            "measure from the catalogue.",
            "good",
        )
    (real, imaginary), kept = np.split(whitened, 2, axis=1), spectra.root_weight > 0
    sigma, u, v = 1 / spectra.root_weight[kept], spectra.u[kept], spectra.v[kept]
    return chi2, fit_table(u, v, spectra.values[kept], (real + 1j * imaginary)[kept] * sigma, sigma)


def image_sources(data: Visibilities | OpticalData, job: Job) -> Result:
    """Find point sources and their spectra: a sparse cube, then a fit of its peaks off the grid."""
    radio = isinstance(data, Visibilities)
    data = complex_visibilities(data, job) if isinstance(data, OpticalData) else data
    spectra, grid = _prepare(data, job)
    prior = job.choose_prior(PRIORS, "a star is at one place in every channel")
    sparse, converged, history = sparse_cube(spectra, grid, prior, job)
    fit = find_sources(spectra, sparse.mean(axis=0), grid, job)
    if not (job.shape or job.pixel):
        searched, longest = Sky(sparse, grid.pixel), np.hypot(data.u, data.v).max()
        field = max(2.3 * np.abs(fit.places).max(initial=0), 10 / longest)
        grid = choose_grid(job, longest, field, "room for every source found", 8, (64, 320))
        sparse = regrid(searched, grid)
    cube, catalogue = draw(fit, grid), fit.catalogue(data.observation.centre)
    chi2, table = _judge(fit, cube, grid, job)
    return conclude(
        job,
        data.observation,
        _squeezed(cube),
        lambda generator: _squeezed(redraw(fit, grid, generator)),
        grid=grid,
        chi2={"vis": chi2},
        converged=converged,
        unit="Jy/pixel" if radio else "",
        wavelengths=spectra.wavelengths,
        beam=beam_of_baselines(data.u, data.v),
        maps={"sparse": _squeezed(sparse.astype(np.float32))},
        catalogue=catalogue,
        components=components_of(catalogue),
        fits={"vis": table},
        history=np.array(history),
    )
