"""How often the error bars of stars and arrays hold the truth: nominally 68% and 95%."""

from collections.abc import Callable
from typing import Any

import numpy as np
from common import main

import unfringe
from unfringe.model.sky import Sky
from unfringe.simulation import scenes

TRIALS, SOLVES = 8, 12


def measure(
    scene: Callable[[np.random.Generator], tuple[Sky, Any]],
    block: int,
    **options: Any,
) -> None:
    """Pixels above a tenth of the peak, and square regions above a tenth of the brightest one."""
    pulls: dict[str, list[float]] = {"pixels": [], "regions": []}
    for seed in range(TRIALS):
        sky, data = scene(np.random.default_rng(seed))
        result = unfringe.image(data, uncertainty=SOLVES, **options)
        truth = sky.image
        for name, side in (("pixels", 1), ("regions", block)):
            true, found, samples = (
                np.add.reduceat(
                    np.add.reduceat(one, np.arange(0, one.shape[-1], side), -1),
                    np.arange(0, one.shape[-2], side),
                    -2,
                )
                for one in (truth, result.image, result.samples)
            )
            bright = true > 0.1 * true.max()
            pulls[name] += list(
                np.abs(found - true)[bright] / (samples.std(axis=0, ddof=1)[bright] + 1e-300)
            )
    print(
        "; ".join(
            f"{name}: {np.mean(np.less(p, 1)):.0%} and {np.mean(np.less(p, 2)):.0%} of {len(p)}"
            for name, p in pulls.items()
        ),
        flush=True,
    )


if __name__ == "__main__":
    main(
        stars=lambda: measure(scenes.star_scene, 8, size=64, pixel="1mas"),
        array=lambda: measure(scenes.array_scene, 8),
    )
