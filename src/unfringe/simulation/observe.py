"""Measuring a sky with a coverage, and adding noise."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.optical import PHASES, POWERS, OpticalData
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities
from unfringe.operators.born import Born
from unfringe.operators.fourier import Gridder
from unfringe.simulation.flaws import TrueSky, corrupt


def _planes(sky: Sky, wavelengths: Array | None) -> Array:
    """Which plane of a cube each measurement sees: the nearest in wavelength."""
    if wavelengths is None:
        raise UnfringeError(
            f"{sky.name}: it is a cube, but the coverage has no wavelengths; give one plane"
        )
    distinct, index = np.unique(wavelengths, return_inverse=True)
    if sky.wavelengths is not None:
        return np.abs(distinct[:, None] - sky.wavelengths).argmin(axis=1)[index]
    if len(distinct) != len(sky.image):
        raise UnfringeError(
            f"{sky.name}: it has {len(sky.image)} planes and no spectral axis, and the "
            f"coverage has {len(distinct)} wavelengths; add a WAVE or FREQ axis"
        )
    return index


def sky_visibilities(sky: Sky, where: Visibilities, threads: int = 1) -> Array:
    """The exact visibilities of the sky, w-term included."""
    assert sky.pixel is not None
    grid = Grid(sky.image.shape[-2:], sky.pixel)
    wide = grid.w_phase(where.w) > 1e-10
    if wide and grid.corner >= 1:
        raise UnfringeError(f"{sky.name}: it reaches beyond the horizon; give a smaller --pixel")
    cube = sky.image.real.reshape(-1, *grid.shape)
    waves = None if where.frequency is None else LIGHT_SPEED / where.frequency
    planes, values = (
        _planes(sky, waves) if len(cube) > 1 else np.zeros(len(where), int),
        np.empty(len(where), complex),
    )
    for plane in np.unique(planes):
        rows = planes == plane
        w = where.w[rows] if wide and where.w is not None else None
        values[rows] = Gridder(grid, where.u[rows], where.v[rows], w, 1e-10, threads).forward(
            cube[plane]
        )
    return values


def _noise_level(clean: Array, isnr: float, shape: Array | None = None) -> Array:
    """Deviations in proportion to `shape`, with 20 log₁₀(‖clean‖ / ‖noise‖) = isnr on average."""
    shape = np.ones(clean.shape) if shape is None else shape
    parts = 2 if np.iscomplexobj(clean) else 1
    return (
        shape * np.linalg.norm(clean) / np.linalg.norm(shape) / np.sqrt(parts) * 10 ** (-isnr / 20)
    )


def add_noise(clean: Array, sigma: Array | float, generator: np.random.Generator) -> Array:
    """Complex values with Gaussian noise of this deviation in each part."""
    return clean + sigma * generator.standard_normal((*clean.shape, 2)).view(complex)[..., 0]


def observe_radio(
    sky: Sky,
    coverage: Visibilities,
    isnr: float | None,
    generator: np.random.Generator,
    threads: int = 1,
    flaws: Collection[str] = (),
) -> Visibilities:
    """Visibilities at this input SNR in dB; with None, at the coverage's own error bars."""
    if flaws:
        clean = TrueSky.of(sky).with_flaws(flaws, generator).visibilities(coverage, threads)
    else:
        clean = sky_visibilities(sky, coverage, threads)
    return measured(clean, coverage, isnr, generator, flaws)


def measured(
    clean: Array,
    coverage: Visibilities,
    isnr: float | None,
    generator: np.random.Generator,
    flaws: Collection[str] = (),
) -> Visibilities:
    """The coverage with these values and their noise."""
    sigma = (
        coverage.sigma
        if isnr is None and coverage.sigma is not None
        else _noise_level(clean, 30 if isnr is None else min(isnr, 180), coverage.sigma)
    )
    clean = corrupt(clean, coverage, flaws, generator) if flaws else clean
    noisy = clean if isnr == np.inf else add_noise(clean, sigma, generator)
    return replace(coverage, values=noisy, sigma=sigma)


def observe_optical(
    sky: Sky, coverage: OpticalData, isnr: float | None, generator: np.random.Generator
) -> OpticalData:
    """The observables of the coverage, each with its own independent noise.

    With an input SNR, their errors are those that one noise level on every complex visibility
    would give; with None, they are the coverage's own.
    """
    flux = sky.image.real.sum(axis=(-2, -1), keepdims=True)
    if not np.all(flux > 0):
        raise UnfringeError(f"{sky.name}: its total flux is not positive in every plane; check it")
    legs, observables = {}, {}
    for kind, one in coverage.observables.items():
        where = Visibilities(
            one.u, one.v, np.zeros(one.u.shape), frequency=LIGHT_SPEED / one.wavelength[:, None]
        )
        in_flux = kind == "corrflux" or (kind == "visphi" and "corrflux" in coverage.observables)
        legs[kind] = sky_visibilities(
            sky if in_flux else replace(sky, image=sky.image / flux), where
        ).reshape(one.u.shape)
    for kind, one in coverage.observables.items():
        product, size = (legs[kind] ** np.array(POWERS[kind])).prod(axis=1), np.abs(legs[kind])
        sigma = one.sigma
        if isnr is not None:
            noise = _noise_level(legs[kind], min(isnr, 180))
            relative = np.linalg.norm(POWERS[kind] * noise / np.hypot(size, noise), axis=1)
            sigma = (
                relative
                if kind in PHASES
                else relative * (np.hypot(size, noise) ** np.array(POWERS[kind])).prod(axis=1)
            )
        value = np.angle(product) if kind in PHASES else np.abs(product)
        value = value + (isnr != np.inf) * sigma * generator.standard_normal(len(one))
        observables[kind] = replace(
            one, value=np.angle(np.exp(1j * value)) if kind in PHASES else value, sigma=sigma
        )
    return replace(
        coverage,
        observables=observables,
        phase_referenced="visphi" in observables,
        spectrum=None,
        correlations=np.zeros((0, 3)),
    )


def observe_array(
    sky: Sky, coverage: ArrayData, isnr: float | None, generator: np.random.Generator
) -> ArrayData:
    """The echoes of this reflectivity; with no input SNR, at the coverage's sigma or else 30 dB."""
    if sky.image.shape != coverage.window.shape:
        raise UnfringeError(
            f"{sky.name}: its shape is {sky.image.shape}, but the array's window is "
            f"{coverage.window.shape}; make them equal"
        )
    born = Born(coverage)
    clean = born @ (sky.image.ravel() * born.gain)
    sigma = (
        coverage.sigma
        if isnr is None and coverage.sigma is not None
        else float(_noise_level(clean, 30 if isnr is None else isnr)[0])
    )
    return replace(
        coverage,
        values=add_noise(clean, sigma, generator).reshape(coverage.values.shape),
        sigma=sigma,
    )
