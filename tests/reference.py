"""Slow, plain formulas that share no code with the package, and small data made from them."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import unfringe

ARCSEC = np.radians(1 / 3600)
MAS = ARCSEC / 1000
LIGHT = 299_792_458.0


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def offsets(shape, pixel):
    """East and north of every pixel: east left, north up, centre at size // 2."""
    rows, columns = np.indices(shape)
    return -(columns - shape[1] // 2) * pixel, (rows - shape[0] // 2) * pixel


def fourier_matrix(shape, pixel, u, v, w=None):
    east, north = (axis.ravel() for axis in offsets(shape, pixel))
    turns = np.outer(u, east) + np.outer(v, north)
    if w is not None:
        turns += np.outer(w, np.sqrt(1 - east**2 - north**2) - 1)
    return np.exp(-2j * np.pi * turns)


def direct_sum(image, pixel, u, v, w=None):
    return fourier_matrix(image.shape, pixel, np.ravel(u), np.ravel(v), w) @ image.ravel()


def snr(image, truth):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(image - truth))


def blobs(shape=(32, 32)):
    """A smooth sky with no symmetry."""
    east, north = offsets(shape, 1 / min(shape))
    return sum(
        height * np.exp(-((east - x) ** 2 + (north - y) ** 2) / (2 * width**2))
        for height, x, y, width in (
            (1, 0.15, 0.1, 0.05),
            (0.6, -0.1, -0.15, 0.09),
            (0.4, -0.2, 0.2, 0.04),
        )
    )


def radio_data(sky, count=1500, isnr=35, seed=0, pixel=ARCSEC, depth=0):
    """Visibilities with unequal error bars; `depth` is the scatter of w, relative to u."""
    rng = np.random.default_rng(seed)
    u, v = rng.normal(0, 0.14 / pixel, (2, count)).clip(-0.49 / pixel, 0.49 / pixel)
    w = rng.normal(0, depth * 0.14 / pixel, count) if depth else None
    clean = direct_sum(sky, pixel, u, v, w)
    sigma = np.abs(clean).std() * 10 ** (-isnr / 20) * rng.uniform(0.6, 1.4, count)
    noise = sigma * (rng.normal(size=count) + 1j * rng.normal(size=count))
    return unfringe.Visibilities(u, v, clean + noise, sigma, w)


def choice(result, name):
    return next(one.value for one in result.choices if one.name == name)


def tracks(antennas, steps, frequencies=(1.4e9,), seed=0, band=0.3):
    """Eight hours of a random array, whose longest baseline is `band` cycles an arcsecond."""
    rng = np.random.default_rng(seed)
    places = rng.random(antennas) ** 0.8 * np.exp(2j * np.pi * rng.random(antennas))
    pairs, hours = np.transpose(np.triu_indices(antennas, 1)), np.linspace(-4, 4, steps)[:, None]
    turned = (places[pairs[:, 0]] - places[pairs[:, 1]]) * np.exp(1j * np.radians(15 * hours))
    where = (turned.real + 0.85j * turned.imag)[..., None] * np.array(frequencies)
    where *= band / ARCSEC / np.abs(where).max()
    time, stations = 60_000 + hours[..., None] / 24, pairs[:, None]
    return unfringe.Visibilities(
        where.real, where.imag, 0 * where, None, None, frequencies, time, stations
    )


def gaussians(plan, rows):
    """The direct sum over (flux, east, north, FWHM[, index]), with angles in arcseconds."""
    u, v, ratio = plan.u * ARCSEC, plan.v * ARCSEC, plan.frequency / plan.frequency.mean()
    return sum(
        flux
        * ratio ** sum(index)
        * np.exp(-2j * np.pi * (u * east + v * north))
        * np.exp(-((np.pi * width) ** 2) * (u**2 + v**2) / (4 * np.log(2)))
        for flux, east, north, width, *index in rows
    )


def observe(plan, clean, sigma, seed=0):
    noise = np.random.default_rng([seed, 1]).normal(size=(len(plan), 2)) @ [1, 1j]
    return replace(plan, values=clean + sigma * noise, sigma=sigma)


def kinds(result):
    """The kinds of a result's diagnostics."""
    return {one.kind for one in result.diagnostics}


def assert_adjoint(forward, adjoint, x, tolerance=1e-9):
    rng, pushed = np.random.default_rng(1), forward(x)
    y = rng.normal(size=pushed.shape) + (
        1j * rng.normal(size=pushed.shape) if np.iscomplexobj(pushed) else 0
    )
    gap = np.vdot(y, pushed).real - np.vdot(adjoint(y), x).real
    assert abs(gap) < tolerance * np.linalg.norm(pushed) * np.linalg.norm(y)
