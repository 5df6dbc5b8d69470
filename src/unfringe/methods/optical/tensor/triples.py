"""Real optical data as triple products, and the result of the methods that fit those."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.likelihoods.closure import Points, distinct_points
from unfringe.likelihoods.trilinear import Triples
from unfringe.methods.iteration import Iteration
from unfringe.methods.optical.data.trust import judge, nearest_channel, triple_amplitudes, trusted
from unfringe.methods.optical.search.starts import likelihood_of
from unfringe.methods.outcome import conclude, warn_of_misfit
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData, matching_rows
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.fourier import ChannelFourier, Transform, cheapest_transform
from unfringe.operators.gridded import GriddedFourier, cycles_across

#: Deviation of the datum that says the flux is one.
_FLUX_ERROR = 0.01
#: Points in a plane from which an FFT is quicker than the direct sum, as timed at 32² and 64².
_FFT_PAYS = 80


def triple_data(data: OpticalData, job: Job) -> OpticalData:
    """The trusted observables that triple products can express."""
    if "vis2" not in data.observables:
        raise UnfringeError(f"{data.observation.name}: this method needs V²; use --method closure")
    return trusted(data.only(("vis2", "t3amp", "t3phi")), job)


def to_triples(data: OpticalData, channels: Array | None = None) -> Triples:
    """V², bispectra and unit flux. A closure phase with no amplitude takes one from the V²."""
    squares, mirror = data.observables["vis2"], np.array([1, -1, 0])
    u, v, sigma = squares.u * mirror, squares.v * mirror, squares.sigma
    parts = [(u, v, squares.wavelength, squares.value, sigma, sigma)]
    if (phases := data.observables.get("t3phi")) is not None:
        size, error = triple_amplitudes(phases, squares)
        if (amplitudes := data.observables.get("t3amp")) is not None:
            mine, theirs = matching_rows(phases, amplitudes)
            size[mine], error[mine] = amplitudes.value[theirs], amplitudes.sigma[theirs]
        known = np.isfinite(size)
        phases, size, error = phases.take(known), np.maximum(size, error / 2)[known], error[known]
        value, across = size * np.exp(1j * phases.value), np.hypot(size, error) * phases.sigma
        parts.append((phases.u, phases.v, phases.wavelength, value, error, across))
    waves = np.ones(1) if channels is None else channels
    zeros, slack = np.zeros((len(waves), 3)), np.full(len(waves), _FLUX_ERROR)
    parts.append((zeros, zeros, waves, np.ones(len(waves)), slack, slack))
    u, v, wavelength, *rest = (np.concatenate(column) for column in zip(*parts, strict=True))
    labels = np.repeat(wavelength, 3) * (channels is not None)
    points, index, sign = distinct_points(u.ravel(), v.ravel(), labels, 1e-6 * np.hypot(u, v).max())
    return Triples(points, index.reshape(-1, 3), sign.reshape(-1, 3), *rest)


def with_floor(triples: Triples, floor: float) -> Triples:
    """The triples with no error below this part of the value, or of a typical value."""
    size = np.abs(triples.value)
    least = floor * np.maximum(size, np.median(size))
    along, across = np.hypot([triples.along, triples.across], least)
    return replace(triples, along=along, across=across)


def renoised(triples: Triples, generator: np.random.Generator) -> Triples:
    """The triples with a fresh draw of their noise added."""
    first, second = generator.standard_normal((2, len(triples.value)))
    noise = first * triples.along + 1j * second * triples.across
    return replace(triples, value=triples.value + noise * np.exp(1j * np.angle(triples.value)))


def unit_flux(image: Array) -> Array:
    """Each plane scaled to unit flux."""
    return image / np.maximum(image.sum(axis=(-2, -1), keepdims=True), 1e-300)


def fourier_to(points: Points, grid: Grid, channels: Array | None) -> Transform:
    """Φ from an image, or from a cube of these wavelengths, to the points."""
    cycles = cycles_across(grid, points.u, points.v)
    busy = len(cycles) > _FFT_PAYS * (1 if channels is None else len(channels))
    gridded = np.abs(cycles - np.rint(cycles)).max() < 1e-9 and busy
    transform = GriddedFourier if gridded else cheapest_transform
    if channels is None:
        return transform(grid, points.u, points.v)
    channel = nearest_channel(points.wavelength, channels)
    return ChannelFourier(grid, points.u, points.v, channel, len(channels), transform)


def triple_result(
    data: OpticalData,
    grid: Grid,
    channels: Array | None,
    image: Array,
    iteration: Iteration,
    job: Job,
    resample: Callable[[np.random.Generator], Array] | None = None,
) -> Result:
    """The result for an image, judged by the proper likelihood."""
    if not image.any(axis=(-2, -1)).all():
        raise UnfringeError(
            f"{data.observation.name}: the image came out empty; lower --prior-weight, or use "
            "--method closure"
        )
    image, likelihood = unit_flux(image), likelihood_of(data, channels is not None)
    points = likelihood.points
    chi2, fits = judge(data, likelihood, fourier_to(points, grid, channels).forward(image))
    warn_of_misfit(chi2, job, "The default method, closure, usually fits real data better.")
    return conclude(
        job,
        data.observation,
        image,
        resample,
        grid=grid,
        chi2=chi2,
        converged=iteration.converged,
        wavelengths=data.wavelengths.mean(keepdims=True) if channels is None else channels,
        beam=beam_of_baselines(points.u, points.v),
        fits=fits,
        history=np.array(iteration.history),
    )
