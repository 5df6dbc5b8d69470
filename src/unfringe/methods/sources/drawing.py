"""From fitted sources back to pixels."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from unfringe.methods.sources.fit import SourceFit
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.grid import Grid
from unfringe.model.types import Array

_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[..., None]


def debias(spectra: Spectra, grid: Grid, pixels: Array) -> Array:
    """The non-negative least-squares cube on these pixels (Thiébaut et al. 2013, §2E)."""
    cube = np.zeros((len(spectra.u), *grid.shape))
    if len(pixels):
        matrices = spectra.pixel_columns(grid, pixels)
        for plane, matrix, target in zip(cube, matrices, spectra.target, strict=True):
            plane.flat[pixels] = nnls(matrix.T, target, maxiter=30 * len(pixels) + 100)[0]
    return cube


def draw(fit: SourceFit, grid: Grid) -> Array:
    """The sources as a cube: debiased on their own pixels, or on the four around each."""
    spectra, last = fit.spectra, np.array(grid.shape)[:, None] - 1
    offsets = np.array([fit.places[1], -fit.places[0]]) / grid.pixel
    centres = np.clip((last + 1) // 2 + offsets, 0, last)
    nearest = np.rint(centres).astype(int)
    snapped = SourceFit(spectra, np.array([grid.east[nearest[1]], grid.north[nearest[0]]]))
    if snapped.misfit - fit.misfit <= 2 * fit.places.size + 10:  # the data cannot tell them apart
        return debias(spectra, grid, np.unique(np.ravel_multi_index(tuple(nearest), grid.shape)))
    corners = np.minimum(centres, last - 1).astype(int) + _CORNERS
    pixels = np.ravel_multi_index((corners[:, 0], corners[:, 1]), grid.shape)
    if pixels.size <= spectra.count / len(spectra.u) / 2:
        return debias(spectra, grid, np.unique(pixels))
    # Too many pixels for a channel's data to fix: each source is shared out by distance.
    cube = np.zeros((len(spectra.u), grid.shape[0] * grid.shape[1]))
    shares = (1 - np.abs(corners - centres)).prod(axis=1)
    np.add.at(cube.T, pixels, shares[..., None] * np.maximum(fit.flux, 0).T)
    return cube.reshape(-1, *grid.shape)


def redraw(fit: SourceFit, grid: Grid, generator: np.random.Generator) -> Array:
    """The same, once the sources are fitted again to the data with fresh noise added."""
    spectra = fit.spectra
    noise = generator.standard_normal((*spectra.u.shape, 2)).view(complex)[..., 0]
    sigma = np.sqrt(max(fit.excess, 1)) / np.where(spectra.root_weight, spectra.root_weight, np.inf)
    noisy = replace(spectra, values=spectra.values + sigma * noise)
    return draw(SourceFit(noisy, fit.places).refined(grid.pixel, 5), grid)
