"""How often the radio error bars hold the truth. Nominally ±1σ holds 68%, and ±2σ 95%."""

from dataclasses import replace
from functools import partial

import numpy as np
from common import main

import unfringe
from unfringe.model.units import ARCSEC, MAS
from unfringe.operators.points import FLUX, offsets
from unfringe.simulation import coverages, skies
from unfringe.simulation.flaws import TrueSky, scattered_points
from unfringe.simulation.observe import add_noise

SIZE, BLOCK, SOLVES = 64, 8, 10
GRID = unfringe.Grid((SIZE, SIZE), 3 * ARCSEC)


def coverage(kind: str, generator: np.random.Generator) -> unfringe.Visibilities:
    """Full tracks or a short track of 27 antennas, or random points."""
    if kind == "random":
        return coverages.variable_density(2500, 1.3 * GRID.pixel, generator)
    hours, steps = (8, 14) if kind == "tracks" else (1, 4)
    band, centre = np.array([1.8e9]), coverages.DEFAULT_CENTRE
    return replace(coverages.tracks(coverages.y_array(), band, hours, steps, centre), w=None)


def pulls(seed: int, kind: str, isnr: float) -> dict[str, np.ndarray]:
    """|error| / σ: of pixels and of squares above a tenth of the brightest, and of sources."""
    generator = np.random.default_rng(seed)
    extended = skies.lobes(SIZE, generator) if seed % 2 else skies.galaxy(SIZE, generator, 0)
    points = scattered_points(4 * (seed % 3 > 0), (0.02, 0.2), GRID.shape, generator)
    truth = TrueSky(GRID, extended / extended.sum(), points).with_flaws({"off-grid"}, generator)
    plan = coverage(kind, generator)
    clean = truth.visibilities(plan)
    sigma = np.sqrt(np.mean(np.abs(clean) ** 2) / 2) * 10 ** (-isnr / 20)
    data = replace(plan, values=add_noise(clean, sigma, generator), sigma=sigma)
    result = unfringe.image(data, size=SIZE, pixel="3arcsec", uncertainty=SOLVES, threads=1)
    found = {}
    for name, side in (("pixels", 1), ("regions", BLOCK)):
        diffuse, true, image, samples = (
            one.reshape(-1, SIZE // side, side, SIZE // side, side).sum(axis=(2, 4))
            for one in (truth.extended, truth.image, result.image, result.samples)
        )
        ratio = np.abs(image - true) / (samples.std(axis=0, ddof=1) + 1e-30)
        found[name] = ratio[diffuse > 0.1 * diffuse.max()]
    true, rows = np.array([*np.divide(offsets(truth.points, GRID), MAS), truth.points[:, FLUX]]), []
    for one in result.components if len(truth.points) else ():
        wrong = np.abs(true.T - [one.east_mas, one.north_mas, one.flux])
        nearest = wrong[np.hypot(*wrong.T[:2]).argmin()]
        if np.hypot(*nearest[:2]) < GRID.pixel / MAS:
            rows += list(nearest / [one.errors[k] for k in ("east_mas", "north_mas", "flux")])
    return found | {"sources": np.array(rows)}


def measure(first_seed: int, count: int) -> None:
    """Each sky under each coverage, at input SNRs of 10, 25 and 40 dB in turn."""
    cases = [
        (kind, (10, 25, 40)[(seed + k) % 3], seed)
        for seed in range(first_seed, first_seed + count)
        for k, kind in enumerate(("tracks", "short", "random"))
    ]
    found = [pulls(seed, kind, isnr) for kind, isnr, seed in cases]
    for label in ("all", "tracks", "short", "random", 10, 25, 40):
        chosen = [
            one for one, case in zip(found, cases, strict=True) if label in ("all", *case[:2])
        ]
        groups = {name: np.concatenate([one[name] for one in chosen]) for name in found[0]}
        cells = (
            f"{name} {np.mean(p < 1):.0%}, {np.mean(p < 2):.0%} of {len(p)} "
            f"(68% within {np.quantile(p, 0.68):.2f})"
            for name, p in groups.items()
            if len(p)
        )
        print(f"{label}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(tuned_on=partial(measure, 100, 4), fresh=partial(measure, 200, 6))
