"""Whole experiments, sky and data together: those of the demos."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from unfringe.model.array import ArrayData
from unfringe.model.grid import Grid
from unfringe.model.optical import OpticalData
from unfringe.model.sky import Sky
from unfringe.model.units import ARCSEC, MAS
from unfringe.model.visibilities import Visibilities
from unfringe.simulation import coverages, skies
from unfringe.simulation.flaws import FLAWS, TrueSky, corrupt, scattered_points
from unfringe.simulation.observe import add_noise, observe_array, observe_optical


def radio_scene(generator: np.random.Generator) -> tuple[Sky, Visibilities]:
    """A galaxy among points, seen for eight hours by a VLA-like array, with every usual flaw."""
    grid, frequencies = Grid((256, 256), 3 * ARCSEC), np.linspace(1.2e9, 2e9, 4)
    points = scattered_points(12, (5e-4, 0.05), grid.shape, generator)
    truth = TrueSky(grid, 1e-3 * skies.galaxy(256, generator, stars=0), points)
    truth = truth.with_flaws(FLAWS, generator)
    plan = coverages.tracks(coverages.y_array(), frequencies, 8, 60, coverages.DEFAULT_CENTRE)
    values = add_noise(corrupt(truth.visibilities(plan), plan, FLAWS, generator), 2e-3, generator)
    sky = Sky(truth.image, grid.pixel, coverages.DEFAULT_CENTRE)
    return sky, replace(plan, values=values, sigma=np.array(2e-3))


def optical_scene(generator: np.random.Generator) -> tuple[Sky, OpticalData]:
    """A ring and a companion, seen by six telescopes in the H band."""
    sky = Sky(skies.lopsided_ring(96), 0.125 * MAS)
    telescopes = np.array(
        [[0, 0, 0], [-6, 33, 0], [125, 305, 0], [70, 270, 0], [-175, 216, 0], [-69, 199, 0.0]]
    )
    coverage = coverages.optical_tracks(
        telescopes, np.linspace(1.5e-6, 1.75e-6, 5), 7, 12, coverages.DEFAULT_CENTRE
    )
    return sky, observe_optical(sky, coverage, 32, generator)


def star_scene(generator: np.random.Generator) -> tuple[Sky, OpticalData]:
    """Twenty stars with their spectra, seen on phase-referenced baselines."""
    wavelengths = np.linspace(2.0e-6, 2.3e-6, 30)
    sky = Sky(
        skies.star_cube(64, *skies.star_field(64, 20, 30, generator)), MAS, wavelengths=wavelengths
    )
    return sky, observe_optical(
        sky, coverages.referenced_baselines(60, 130, wavelengths, generator), 25, generator
    )


def scatterers(cells: list[tuple[int, int, float]]) -> Sky:
    """A window of 41 × 41 with these (row, column, reflectivity)."""
    image = np.zeros((41, 41))
    for row, column, reflectivity in cells:
        image[row, column] = reflectivity
    return Sky(image)


def array_scene(generator: np.random.Generator) -> tuple[Sky, ArrayData]:
    """Six scatterers before a linear array, lit by three of its sensors."""
    sky = scatterers(
        [(8, 10, 1.0), (12, 28, 0.6), (20, 19, 0.9), (22, 22, 0.5), (31, 8, 0.7), (33, 31, 0.8)]
    )
    array = coverages.linear_array()
    coverage = replace(array, sources=array.receivers[[10, 50, 90]], values=np.zeros((3, 100)))
    return sky, observe_array(sky, coverage, 20, generator)


SCENES: dict[str, Callable[[np.random.Generator], tuple[Sky, Any]]] = {
    "radio": radio_scene,
    "optical": optical_scene,
    "stars": star_scene,
    "array": array_scene,
}
