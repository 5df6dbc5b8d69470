"""Generated skies, for demos and for tests."""

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.model.grid import Grid
from unfringe.model.types import Array


def _polar(size: int, flattening: float = 1.0, turn: float = 0.0) -> tuple[Array, Array]:
    """Radius (the edge is at one) and angle of each pixel, in a tilted plane."""
    grid = Grid((size, size), 2 / size)
    place = (grid.east + 1j * grid.north[:, None]) * np.exp(-1j * turn)
    place = place.real + 1j * place.imag / flattening
    return np.abs(place), np.angle(place)


def galaxy(size: int, generator: np.random.Generator, stars: int = 12) -> Array:
    """A clumpy two-armed spiral with point sources around it; its brightest pixel is one."""
    radius, angle = _polar(size, 0.72, 0.5)
    arms = np.exp(2.2 * (np.cos(2 * angle - 6.5 * np.log(radius + 0.06)) - 1))
    clumps = sum(
        s * gaussian_filter(generator.standard_normal((size, size)), s * size)
        for s in (0.006, 0.015, 0.04)
    )
    disc = (0.06 + arms) * np.exp(
        0.55 * clumps / np.std(clumps) - radius / 0.3 - (radius / 0.72) ** 8
    )
    image = 0.7 * disc / disc.max() + np.exp(-radius / 0.03)
    rows, columns = generator.integers(size // 12, size - size // 12, (2, stars))
    image[rows, columns] += generator.uniform(0.2, 1, stars)
    return image / image.max()


def lobes(size: int, generator: np.random.Generator) -> Array:
    """A radio galaxy: two textured lobes with hot spots, and a faint jet; it has unit flux."""
    radius, angle = _polar(size, 1.0, generator.uniform(0, np.pi))
    along, across = radius * np.cos(angle), radius * np.sin(angle)
    across -= 0.25 * along**3
    texture = sum(
        s * gaussian_filter(generator.standard_normal((size, size)), max(s * size, 1.2))
        for s in (0.006, 0.015, 0.04)
    )
    image = 0.4 * np.exp(-((across / 0.016) ** 2) - (along / 0.4) ** 8)
    for middle, length, width in ((0.36, 0.24, 0.13), (-0.33, 0.21, 0.15)):
        image += np.exp(-((((along - middle) / length) ** 2 + (across / width) ** 2) ** 1.5))
        image += 2.5 * np.exp(-((along - 1.45 * middle) ** 2 + across**2) / 0.03**2)
    image *= np.exp(0.45 * texture / np.std(texture))
    return image / image.sum()


def lopsided_ring(size: int) -> Array:
    """A dusty ring, brighter on one side, with a faint companion; it has unit flux."""
    radius, angle = _polar(size, 0.75, 0.6)
    image = np.exp(-(((radius - 0.32) / 0.09) ** 2)) * (
        1 + 0.7 * np.cos(angle - 1.2)
    ) + 0.1 * np.exp(-((radius / 0.4) ** 2))
    distance = np.roll(_polar(size)[0], (size // 4, -size // 5), (0, 1))
    image += 1.5 * np.exp(-((distance / 0.05) ** 2))
    return image / image.sum()


def spikes(size: int, count: int, generator: np.random.Generator) -> Array:
    """Lit pixels of random flux, more of them near the centre; it has unit flux."""
    odds = np.exp(-4.5 * _polar(size)[0] ** 2).ravel()
    image = np.zeros(size * size)
    image[generator.choice(image.size, count, replace=False, p=odds / odds.sum())] = (
        generator.random(count)
    )
    return image.reshape(size, size) / image.sum()


def star_field(
    size: int, count: int, channels: int, generator: np.random.Generator, on_grid: bool = True
) -> tuple[Array, Array]:
    """Stars at least two pixels apart: (row, column) of each, and spectra (channels, stars).

    Fluxes span a factor of ten. Each spectrum is a sloping continuum with absorption lines.
    """
    places: list[Array] = []
    while len(places) < count:
        place = generator.uniform(0.06 * size, 0.94 * size, 2)
        place = np.rint(place) if on_grid else place
        if all(np.hypot(*(place - other)) >= 2 for other in places):
            places.append(place)
    band = np.linspace(-1, 1, channels)[:, None]
    spectra = 1 + generator.uniform(-0.3, 0.3, count) * band
    for _ in range(4):
        centre, width = generator.uniform(-1, 1, count), generator.uniform(0.02, 0.1, count)
        spectra *= 1 - generator.uniform(0, 0.6, count) * np.exp(-(((band - centre) / width) ** 2))
    return np.array(places).T, spectra * 10 ** generator.uniform(0, 1, count)


def star_cube(size: int, places: Array, spectra: Array) -> Array:
    """The stars, each in its nearest pixel."""
    cube = np.zeros((len(spectra), size, size))
    cube[:, *np.rint(places).astype(int)] = spectra
    return cube
