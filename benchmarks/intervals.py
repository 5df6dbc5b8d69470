"""How often the intervals of --uncertainty hold the truth. Nominally ±1σ holds 68%, ±2σ 95%."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from common import main

import unfringe
from unfringe.model.sky import Sky
from unfringe.model.units import ARCSEC
from unfringe.operators.resample import align
from unfringe.simulation import scenes, skies

TRIALS, SOLVES = 8, 12


def measure(
    scene: Callable[[np.random.Generator], tuple[Sky, Any]],
    block: int,
    shifts: bool = False,
    **options: Any,
) -> None:
    """Pixels above a tenth of the peak, and square regions above a tenth of the brightest one."""
    pulls: dict[str, list[float]] = {"pixels": [], "regions": []}
    for seed in range(TRIALS):
        sky, data = scene(np.random.default_rng(seed))
        result = unfringe.image(data, uncertainty=SOLVES, **options)
        truth = align(sky.image, result.image) if shifts else sky.image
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


def radio_scene(generator: np.random.Generator) -> tuple[Sky, Any]:
    """A galaxy of 64² under VLA-like tracks, at 20 dB."""
    sky = Sky(skies.galaxy(64, generator, stars=0), ARCSEC)
    return sky, replace(
        unfringe.simulate(sky, "vla", steps=20, isnr=20, seed=int(generator.integers(1e6))), w=None
    )


def radio_scatter() -> None:
    """The deviation map over the scatter of independent observations, in the brightest fifth."""
    sky = Sky(skies.galaxy(64, np.random.default_rng(9), stars=0), ARCSEC)
    options = {"size": 64, "pixel": "1arcsec"}
    bright = sky.image > np.quantile(sky.image, 0.8)
    for isnr in (5, 20, 40):
        nights = [
            replace(unfringe.simulate(sky, "vla", steps=20, isnr=isnr, seed=seed), w=None)
            for seed in range(SOLVES)
        ]
        scatter = np.std([unfringe.image(one, **options).image for one in nights], axis=0, ddof=1)
        stated = unfringe.image(nights[0], uncertainty=SOLVES, **options).maps["deviation"]
        print(f"input SNR {isnr} dB: {np.median(stated[bright] / scatter[bright]):.2f}")


if __name__ == "__main__":
    main(
        radio_scatter=radio_scatter,
        radio=lambda: measure(radio_scene, 8, size=64, pixel="1arcsec"),
        optical=lambda: measure(scenes.optical_scene, 12, True, size=96, pixel="0.125mas"),
        stars=lambda: measure(scenes.star_scene, 8, size=64, pixel="1mas"),
        array=lambda: measure(scenes.array_scene, 8),
    )
