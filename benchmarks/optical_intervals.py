"""How often the closure method's intervals hold the truth. Nominally ±1σ holds 68%, ±2σ 95%.

The skies lie on a grid three times finer than the image's. `tuned` has the cases on which the
resampling was designed, and `fresh` has other skies, arrays and noise. Each takes two minutes.
"""

from collections.abc import Iterator
from itertools import chain, cycle, islice

import numpy as np
from common import main

import unfringe
from unfringe.model.grid import Grid
from unfringe.model.optical import OpticalData
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.resample import align, regrid
from unfringe.simulation import coverages, scenes, skies

SOLVES, BLOCK = 12, 6
GRID, FINE = Grid((48, 48), 0.25 * MAS), Grid((144, 144), 0.25 / 3 * MAS)
CHARA = np.array(
    [[0, 0, 0], [-6, 33, 0], [125, 305, 0], [70, 270, 0], [-175, 216, 0], [-69, 199, 0.0]]
)


def _blob(generator: np.random.Generator, spread: float, widths: tuple[float, float]) -> Array:
    east, north = generator.normal(0, spread, 2)
    squared = (FINE.east / MAS - east) ** 2 + (FINE.north[:, None] / MAS - north) ** 2
    return np.exp(-squared / (2 * generator.uniform(*widths) ** 2))


def sky_of(kind: str, generator: np.random.Generator) -> Array:
    """A sky on the fine grid."""
    radius = FINE.radius / MAS
    if kind == "ring":
        return skies.lopsided_ring(144)
    if kind == "galaxy":
        return skies.galaxy(144, generator, stars=0)
    if kind == "blobs":
        return sum(generator.uniform(0.3, 1) * _blob(generator, 1.3, (0.3, 0.9)) for _ in range(5))
    if kind == "spotted":
        spots = sum(
            generator.uniform(-0.5, 0.8) * _blob(generator, 1, (0.3, 0.6)) for _ in range(4)
        )
        return np.maximum(1 - (radius / generator.uniform(2, 3)) ** 2, 0) ** 0.2 * np.exp(spots)
    if kind == "double":
        east, north = generator.uniform(1, 2, 2)
        apart = np.hypot(FINE.east / MAS - east, FINE.north[:, None] / MAS + north)
        return (radius < 1.2) + 0.6 * (apart < 0.7)
    if kind == "jet":
        along, across = FINE.east / MAS, FINE.north[:, None] / MAS
        across = across - generator.uniform(-1, 1) * along
        return np.exp(-(across**2) / 0.4 - np.abs(along - 1) - radius**4 / 300)
    angle = np.arctan2(FINE.east, FINE.north[:, None]) + generator.uniform(0, 6)
    if kind == "spiral":
        return np.exp(2 * np.cos(angle - 2 * radius) - radius**2 / 6)
    return np.exp(-((radius - 2.5) ** 2) / 0.3) * (1.3 + np.cos(angle)) + 4 * _blob(
        generator, 0.3, (0.3, 0.5)
    )


def cases(
    kinds: list[str], count: int, seed: int, arrays: list[Array]
) -> Iterator[tuple[str, Sky, OpticalData]]:
    """Skies and their data, at input SNRs from 10 to 40 dB."""
    generator = np.random.default_rng(seed)
    mixed = zip(cycle(kinds), cycle(arrays), cycle((20, 40, 10, 30)))
    for kind, telescopes, isnr in islice(mixed, count):
        image = sky_of(kind, generator)
        sky = Sky(image / image.sum(), FINE.pixel)
        waves = np.linspace(1.5e-6, 1.75e-6, 4)
        plan = coverages.optical_tracks(telescopes, waves, 7, 10, coverages.DEFAULT_CENTRE)
        data = unfringe.simulate(sky, plan, isnr=isnr, seed=int(generator.integers(1e6)))
        yield f"{kind}, {len(telescopes)} telescopes, {isnr} dB", sky, data


def measure(trials: Iterator[tuple[str, Sky, OpticalData]]) -> None:
    """Pixels above a tenth of the peak, and squares of 1.5 mas above a tenth of the brightest."""
    pulls: dict[str, list[float]] = {"pixels": [], "regions": []}
    for label, sky, data in trials:
        result = unfringe.image(data, uncertainty=SOLVES, size=48, pixel="0.25mas", threads=1)
        truth = align(regrid(sky, GRID), result.plane)
        for name, side in (("pixels", 1), ("regions", BLOCK)):
            true, found, samples = (
                one.reshape(*one.shape[:-2], 48 // side, side, 48 // side, side).sum(axis=(-3, -1))
                for one in (truth, result.image, result.samples)
            )
            new = (np.abs(found - true) / samples.std(axis=0, ddof=1))[true > 0.1 * true.max()]
            pulls[name] += list(new)
        print(f"{label}: {np.mean(new < 1):.0%} and {np.mean(new < 2):.0%} of {len(new)} regions")
    for name, some in pulls.items():
        one, two = (np.mean(np.less(some, width)) for width in (1, 2))
        print(f"{name}: {one:.0%} and {two:.0%} of {len(some)}")


def demo() -> None:
    """The demo's scene, with eight draws of the noise."""
    measure(("demo", *scenes.optical_scene(np.random.default_rng(seed))) for seed in range(8))


def _arrays(seed: int) -> list[Array]:
    generator = np.random.default_rng(seed)
    return [generator.uniform(-150, 150, (count, 3)) * [1, 1, 0] for count in (5, 7, 6)]


def tuned() -> None:
    """The cases that set the resampling's one constant."""
    arrays = [coverages.y_array(170)[[2, 8, 13, 17, 21, 26]], *_arrays(5)[:2]]
    first = cases(["ring", "blobs", "spotted"], 12, 0, [CHARA])
    measure(chain(first, cases(["galaxy", "spiral", "shell", "blobs", "spotted"], 20, 100, arrays)))


def fresh() -> None:
    """Other skies, two of them of new kinds, under three other arrays."""
    measure(cases(["double", "jet", "galaxy", "blobs", "shell"], 20, 200, _arrays(6)))


if __name__ == "__main__":
    main(tuned=tuned, fresh=fresh, demo=demo)
