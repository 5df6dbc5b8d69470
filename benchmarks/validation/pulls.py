"""How far a result lies from the truth, in units of its own errors."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import unfringe
from unfringe.model.result import Beam
from unfringe.model.units import MAS
from unfringe.operators.beam import FWHM, restore
from unfringe.operators.resample import best_shift
from validation import optical_draws
from validation.draws import Draw
from validation.judging import beam_of
from validation.line_skies import Clumps
from validation.skies import Gaussians, Picture, TrueSky

Pulls = dict[str, np.ndarray]
#: The sides of the square regions, in pixels: about one finest fringe, and three.
_SIDES = 4, 12
#: A region or a pixel counts from this part of the brightest.
_BRIGHT = 0.1
#: A Gaussian is sampled at the pixels from this deviation in pixels, and else counts as a point.
_RESOLVED = 0.45
#: A star is drawn on pixels this many times finer.
_FINER = 3
_PLACE = "east_mas", "north_mas"


def shared(grid: unfringe.Grid, east: np.ndarray, north: np.ndarray) -> list[np.ndarray]:
    """The part of a point at each of these places that each row gets, and each column."""
    pairs = (grid.north, north), (grid.east, east)
    return [np.maximum(1 - np.abs(own[:, None] - at) / grid.pixel, 0) for own, at in pairs]


def in_pixels(sky: TrueSky, grid: unfringe.Grid) -> np.ndarray:
    """Flux per pixel."""
    if isinstance(sky, Picture):
        rows, columns = shared(grid, sky.east, sky.north)
        return rows @ sky.flux @ columns.T
    wide = np.linalg.det(sky.covariance) > (_RESOLVED * grid.pixel) ** 4
    rows, columns = shared(grid, *sky.place.T)
    tiny = 1e-6 * grid.pixel**2 * np.eye(2)
    sampled = replace(sky, flux=sky.flux * wide).in_beam(grid, tiny) / (2e-6 * np.pi)
    return sampled + rows * (sky.flux * ~wide) @ columns.T


def where_bright(truth: np.ndarray, found: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The pulls of the bright part."""
    bright = np.abs(truth) > _BRIGHT * np.abs(truth).max()
    return (found - truth)[bright] / (error[bright] + 1e-30)


def of_regions(truth: np.ndarray, image: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Of the flux in squares, as `Result.flux` gives it."""
    pulls = []
    for side in _SIDES:
        down, across = (np.arange(0, count, side) for count in truth.shape[-2:])
        true, found, drawn = (
            np.add.reduceat(np.add.reduceat(one, down, -2), across, -1)
            for one in (truth, image, samples)
        )
        pulls.append(where_bright(true, found, drawn.std(axis=0, ddof=1)))
    return np.concatenate(pulls)


def of_sources(sky: TrueSky, result: unfringe.Result) -> np.ndarray:
    """Of the place and the flux of each point that is within a pixel of one true point."""
    if not isinstance(sky, Gaussians):
        return np.zeros(0)
    true = np.column_stack([sky.place / MAS, sky.flux])[~sky.covariance.any(axis=(1, 2))]
    pulls, names = [], (*_PLACE, "flux")
    for one in (one for one in result.components if one.kind == "point"):
        wrong = [getattr(one, name) for name in names] - true
        near = np.hypot(*wrong.T[:2]) < result.grid.pixel / MAS
        if near.sum() == 1:
            pulls += list(wrong[near][0] / [one.errors[name] for name in names])
    return np.array(pulls)


def of_image(draw: Draw, result: unfringe.Result) -> Pulls:
    """Of a radio image on the draw's grid."""
    truth, (total, error) = in_pixels(draw.sky, draw.grid), result.flux()
    in_beam = restore(result.samples, draw.grid, beam_of(draw)).std(axis=0, ddof=1)
    return {
        "regions": of_regions(truth, result.image, result.samples),
        "beam": where_bright(
            draw.sky.in_beam(draw.grid, draw.beam), result.maps["restored"], in_beam
        ),
        "sources": of_sources(draw.sky, result),
        "total": np.atleast_1d((total - draw.sky.flux.sum()) / (error + 1e-30)),
    }


def of_picture(truth: np.ndarray, result: unfringe.Result) -> Pulls:
    """Of a radio image on the pixels of its truth."""
    total, error = result.flux()
    return {
        "regions": of_regions(truth, result.image, result.samples),
        "total": np.atleast_1d((total - truth.sum()) / error),
    }


def of_cube(sky: Clumps, result: unfringe.Result) -> Pulls:
    """Of a cube, a mosaic or an image with a single dish. "moments" has the first two."""
    blur = Beam(*[_RESOLVED * FWHM * result.grid.pixel] * 2, 0)
    truth = sky.in_beam(result.grid, blur).reshape(result.image.shape) / (2 * np.pi * _RESOLVED**2)
    in_beam, maps = sky.in_beam(result.grid, result.beam), result.maps
    apparent = in_beam.reshape(truth.shape) * maps.get("sensitivity", 1)
    totals = result.samples.reshape(len(result.samples), -1).sum(axis=1)
    pulls = {
        "regions": of_regions(truth, result.image, result.samples),
        "beam": where_bright(apparent, maps["restored"], maps["restored_error"]),
        "total": np.atleast_1d((result.image.sum() - 1) / totals.std(ddof=1)),
    }
    if "moment0" in maps:
        speeds = result.tables["spectrum"]["velocity"]
        zeroth = in_beam.sum(axis=0) * abs(speeds[1] - speeds[0])
        first = np.tensordot(speeds, in_beam, 1) / (in_beam.sum(axis=0) + 1e-300)
        both = np.array(
            [
                where_bright(zeroth, maps["moment0"], maps["moment0_error"]),
                where_bright(zeroth, zeroth + maps["moment1"] - first, maps["moment1_error"]),
            ]
        )
        pulls["moments"] = both[np.isfinite(both)]
    return pulls


def _star_in_pixels(
    star: optical_draws.Star, grid: unfringe.Grid, offset: np.ndarray
) -> np.ndarray:
    """At unit flux, moved by so many rows and columns."""
    north, east = offset * [1, -1] * grid.pixel
    within = (np.arange(_FINER) - _FINER // 2) * grid.pixel / _FINER
    fine = SimpleNamespace(
        north=np.add.outer(grid.north - north, within).ravel(),
        east=np.add.outer(grid.east - east, within).ravel(),
        shape=np.multiply(grid.shape, _FINER),
    )
    image = star.picture(fine).reshape(grid.shape[0], _FINER, -1, _FINER).sum(axis=(1, 3))
    for part in (one for one in star.parts if not one.width):
        rows, columns = shared(grid, part.place.imag * MAS + east, part.place.real * MAS + north)
        image += rows * part.flux @ columns.T
    return image / (bool(star.diameter) + sum(one.flux.sum() for one in star.parts))


def of_star(draw: optical_draws.Draw, result: unfringe.Result) -> Pulls:
    """Of an optical image, whose total is one. Closure phases do not fix its place."""
    grid, planes = result.grid, (-1, *result.grid.shape)
    image = result.image.reshape(planes).mean(axis=0)
    samples = result.samples.reshape(len(result.samples), *planes).mean(axis=1)
    offset = best_shift(_star_in_pixels(draw.star, grid, np.zeros(2)), image)
    truth, sources = _star_in_pixels(draw.star, grid, np.array(offset)), []
    for one in (one for one in result.components if "flux_ratio" in draw.truth):
        wrong = [getattr(one, name) - draw.truth[name] for name in _PLACE]
        if np.hypot(*wrong) < draw.fringe / 4:
            sources += list(np.divide(wrong, [one.errors[name] for name in _PLACE]))
    in_beam = [restore(one, grid, result.beam) for one in (truth, image, samples)]
    return {
        "regions": of_regions(truth, image, samples),
        "beam": where_bright(*in_beam[:2], in_beam[2].std(axis=0, ddof=1)),
        "sources": np.array(sources),
    }
