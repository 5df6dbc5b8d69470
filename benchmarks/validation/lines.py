"""The suite's cubes, mosaics and single dishes. Their rows are in lines.json, beside this file.

    python benchmarks/validate.py --parts lines

A result is right if its flux is, and it is no more than 1 dB below its peer. That is the cube made
channel by channel or, with a single dish, the array's own image feathered with it.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import unfringe
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.operators.beam import restore
from validation import line_skies as skies
from validation.judging import MARGIN, TOLERANCE, findings

#: The draws of one run: three of each family.
COUNT = 36
#: The beam of the comparison, the dish's in arcseconds, and the dish's noise over its peak.
BEAM, DISH, _DISH_NOISE = Beam(5 * ARCSEC, 5 * ARCSEC, 0), 30.0, 0.005
#: With a single dish the flux must be within this part. Without, its noise excuses so many
#: deviations.
_WITH_DISH, _DEVIATIONS = 0.05, 3.0


class Family(NamedTuple):
    """A kind of draw. `dish` is the single dish's flux scale, or zero for none."""

    sky: Callable[[np.random.Generator, int], skies.Clumps]
    channels: int
    snr: tuple[float, float]
    mosaic: bool = False
    dish: float = 0.0
    antennas: int = 30


_CLOUD = partial(skies.cloud, size=13.0)
FAMILIES = {
    "cube galaxy at 20": Family(skies.galaxy, 32, (20, 20)),
    "cube disc": Family(skies.disc, 24, (10, 300)),
    "cube sparse": Family(skies.galaxy, 24, (20, 300), antennas=12),
    "cube faint wide": Family(partial(skies.blob, channels=5), 32, (3, 5)),
    "cube one channel": Family(partial(skies.blob, channels=0.05), 12, (8, 100)),
    "mosaic image": Family(partial(skies.cloud, size=6.0), 1, (30, 1000), True),
    "mosaic cube": Family(skies.galaxy, 16, (20, 300), True),
    "dish image": Family(_CLOUD, 1, (50, 500), dish=1),
    "dish sparse": Family(_CLOUD, 1, (50, 500), dish=1, antennas=12),
    "dish mosaic": Family(_CLOUD, 1, (50, 500), True, 1),
    "dish cube": Family(_CLOUD, 12, (20, 200), True, 1),
    "dish 30% off": Family(_CLOUD, 1, (50, 500), True, 1.3),
}


def _in_beam(result: unfringe.Result) -> np.ndarray:
    return restore(result.image.reshape(-1, *result.grid.shape), result.grid, BEAM)


def feathered(high: np.ndarray, low: np.ndarray, grid: unfringe.Grid) -> np.ndarray:
    """As CASA does it: the dish's map, and of the array's image what the dish's beam leaves."""
    step = grid.pixel / ARCSEC / (DISH / skies.DISH_SAMPLING)
    places = (np.indices(grid.shape) - grid.shape[0] // 2) * step + low.shape[-1] // 2
    low = np.array([ndimage.map_coordinates(plane, places) for plane in low])
    width = DISH * ARCSEC / skies.FWHM / grid.pixel
    smooth = ndimage.gaussian_filter(high, (0, width, width), mode="constant")
    return high - smooth + low * (BEAM.major / ARCSEC / DISH) ** 2


class Draw(NamedTuple):
    """One observation of a family, and its truth. `low` is the map of any single dish."""

    name: str
    sky: skies.Clumps
    grid: unfringe.Grid
    where: unfringe.Visibilities
    noise: float
    data: Any
    options: dict[str, Any]
    low: np.ndarray | None


@contextmanager
def drawn(seed: int) -> Iterator[Draw]:
    """The families take turns. The file of the single dish lasts as long as the context."""
    name, family = list(FAMILIES.items())[seed % len(FAMILIES)]
    rng, side = np.random.default_rng(seed), 96 if family.dish else 48
    sky, grid = family.sky(rng, family.channels), unfringe.Grid((side, side), 1.4 * ARCSEC)
    noise = sky.in_beam(grid, BEAM).max() / np.exp(rng.uniform(*np.log(family.snr)))
    where = skies.coverage(rng, family.antennas, shortest=12.0 if family.dish else 8.0)
    where = replace(where, observation=replace(where.observation, rest_frequency=skies.REST))
    data = (skies.mosaic if family.mosaic else skies.observed)(sky, where, noise, rng)
    options = {
        "size": side,
        "pixel": "1.4arcsec",
        "threads": 1,
        "cube": family.channels > 1 or None,
    }
    with tempfile.TemporaryDirectory() as folder:
        path, low = Path(folder, "dish.fits") if family.dish else None, None
        if path:
            scaled = replace(sky, flux=family.dish * sky.flux)
            low = skies.write_dish(scaled, DISH, _DISH_NOISE, rng, path)
        yield Draw(name, sky, grid, where, noise, data, options | {"single_dish": path}, low)


def judge(seed: int, peer: float | None = None) -> dict[str, Any]:
    """One row of the suite. The peer is run unless its score is given."""
    with drawn(seed) as (name, sky, grid, where, noise, data, options, low):
        began = time.process_time()
        result = unfringe.image(data, **options)
        cpu = time.process_time() - began
    family, truth = FAMILIES[name], sky.in_beam(grid, BEAM)
    del options["single_dish"]

    def decibels(cube: np.ndarray) -> float:
        return round(float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(cube - truth))), 2)

    row = {"cpu": round(cpu, 2), "db": decibels(_in_beam(result))}
    if peer is None and family.dish:
        peer = decibels(feathered(_in_beam(unfringe.image(data, **options)), low, grid))
    elif peer is None and options["cube"]:
        peer = decibels(_in_beam(unfringe.image(data, joint_channels=False, **options)))
    # That of the best possible estimate, which knows the sky but for one factor.
    deviation = noise / np.linalg.norm(sky.visibilities(where.u, where.v)) * len(where) ** 0.5
    allowed = _WITH_DISH if family.dish else max(TOLERANCE, _DEVIATIONS * deviation)
    error = float(result.image.sum()) - 1
    right = abs(error) <= allowed and row["db"] >= (peer or 0) - MARGIN
    row |= {"peer": peer or 0.0, "flux": round(error, 3), "allowed": round(allowed, 3)}
    return {"families": {"lines": name}, "right": bool(right)} | row | findings(result)
