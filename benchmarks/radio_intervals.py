"""How often the radio error bars hold the truth. Nominally ±1σ holds 68%, and ±2σ 95%."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.io import fits
from common import main, public, timed

import unfringe
from unfringe.model.units import ARCSEC, MAS
from unfringe.operators.points import FLUX, INDEX, offsets
from unfringe.operators.resample import regrid
from unfringe.simulation import coverages, skies
from unfringe.simulation.flaws import TrueSky, corrupt, scattered_points
from unfringe.simulation.observe import add_noise

SIZE, BLOCK, SOLVES = 64, 8, 20
KINDS = "tracks", "short", "random"
PUBLIC = "M31", "30dor_256", "cluster", "LkHa_ref-img", "2004true"
GRID = unfringe.Grid((SIZE, SIZE), 3 * ARCSEC)


def coverage(kind: str, generator: np.random.Generator) -> unfringe.Visibilities:
    """Random points, or tracks: full, short, of 7 antennas and not 27, or over a wide band."""
    if kind == "random":
        return coverages.variable_density(2500, 1.3 * GRID.pixel, generator)
    hours, steps = (1, 4) if kind == "short" else (8, 14)
    band = np.linspace(1.2e9, 1.8e9, 4) if kind == "flawed" else np.array([1.8e9])
    antennas = coverages.y_array()[:: 4 if kind == "sparse" else 1]
    plan = coverages.tracks(antennas, band, hours, steps, coverages.DEFAULT_CENTRE)
    return replace(plan, w=None)


def picture(sky: int | str, generator: np.random.Generator) -> np.ndarray:
    """Lobes for an odd seed, a galaxy for an even one, or a public image in coarser pixels."""
    if isinstance(sky, int):
        return skies.lobes(SIZE, generator) if sky % 2 else skies.galaxy(SIZE, generator, 0)
    image = np.maximum(fits.getdata(public(f"images/{sky}.fits")).squeeze().astype(float), 0)
    return regrid(unfringe.Sky(image, GRID.field / max(image.shape)), GRID)


def observed(sky: int | str, kind: str, isnr: float) -> tuple[TrueSky, unfringe.Visibilities]:
    """A picture, with four points or none. "flawed" adds spectra and errors of gain."""
    seed = sky if isinstance(sky, int) else PUBLIC.index(sky)
    generator = np.random.default_rng(seed)
    flaws = {"off-grid", "spectra", "gains"} if kind == "flawed" else {"off-grid"}
    extended = np.maximum(picture(sky, generator), 0)
    points = scattered_points(4 * (seed % 3 > 0), (0.02, 0.2), GRID.shape, generator)
    truth = TrueSky(GRID, extended / extended.sum(), points).with_flaws(flaws, generator)
    plan = coverage(kind, generator)
    clean = corrupt(truth.visibilities(plan), plan, flaws, generator)
    sigma = np.sqrt(np.mean(np.abs(clean) ** 2) / 2) * 10 ** (-isnr / 20)
    return truth, replace(plan, values=add_noise(clean, sigma, generator), sigma=sigma)


def pulls(kind: str, isnr: float, sky: int | str) -> dict[str, np.ndarray]:
    """|error| / σ: of pixels and of squares above a tenth of the brightest, and of sources."""
    truth, data = observed(sky, kind, isnr)
    result = unfringe.image(data, size=SIZE, pixel="3arcsec", uncertainty=SOLVES, threads=1)
    found = {}
    for name, side in (("pixels", 1), ("regions", BLOCK)):
        diffuse, true, image, samples = (
            one.reshape(-1, SIZE // side, side, SIZE // side, side).sum(axis=(2, 4))
            for one in (truth.extended, truth.image, result.image, result.samples)
        )
        ratio = np.abs(image - true) / (samples.std(axis=0, ddof=1) + 1e-30)
        found[name] = ratio[diffuse > 0.1 * diffuse.max()]
    true = np.array([*np.divide(offsets(truth.points, GRID), MAS), truth.points[:, FLUX]])
    rows, indices = [], []
    for one in result.components if len(truth.points) else ():
        wrong = np.abs(true.T - [one.east_mas, one.north_mas, one.flux])
        nearest = np.hypot(*wrong.T[:2]).argmin()
        if np.hypot(*wrong[nearest, :2]) < GRID.pixel / MAS:
            rows += list(
                wrong[nearest] / [one.errors[k] for k in ("east_mas", "north_mas", "flux")]
            )
            if "index" in one.more:
                error = one.more["index"] - truth.points[nearest, INDEX]
                indices.append(abs(error) / one.errors["index"])
    on_map = np.zeros(0)
    if "index" in result.maps:
        on_map = np.abs(result.maps["index"] - truth.indices) / result.maps["index_error"]
    more = {"sources": rows, "their indices": indices, "index map": on_map[np.isfinite(on_map)]}
    return found | {name: np.array(one) for name, one in more.items()}


def measure(chosen_skies: Sequence[int | str], kinds: tuple[str, ...] = KINDS) -> None:
    """Each sky under each coverage, at input SNRs of 10, 25 and 40 dB in turn."""
    cases = [
        (kind, (10, 25, 40)[(n + n // 3 + k) % 3], sky)
        for n, sky in enumerate(chosen_skies)
        for k, kind in enumerate(kinds)
    ]
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(pulls, *zip(*cases, strict=True)))
    labels = [
        ("all", kind, isnr, sky if isinstance(sky, str) else ("galaxies", "lobes")[sky % 2])
        for kind, isnr, sky in cases
    ]
    for label in dict.fromkeys(one for column in zip(*labels, strict=True) for one in column):
        chosen = [one for one, own in zip(found, labels, strict=True) if label in own]
        groups = {name: np.concatenate([one[name] for one in chosen]) for name in found[0]}
        cells = (
            f"{name} {np.mean(p < 1):.0%}, {np.mean(p < 2):.0%} of {len(p)} "
            f"(68% within {np.quantile(p, 0.68):.2f})"
            for name, p in groups.items()
            if len(p)
        )
        print(f"{label}: {'; '.join(cells)}", flush=True)


def cost() -> None:
    """The time of an image with twenty samples, over that of the image alone."""
    for kind, size in (("tracks", SIZE), ("short", SIZE), ("tracks", 4 * SIZE)):
        image = partial(unfringe.image, observed(1, kind, 25)[1], size=size, pixel="3arcsec")
        alone, both = (timed(partial(image, uncertainty=count), 2)[1] for count in (0, SOLVES))
        print(f"{kind}, {size}²: {alone:.2f} s, {both / alone:.1f} times that", flush=True)


if __name__ == "__main__":
    main(
        tuned_on=partial(measure, range(100, 109)),
        tuned_on_flawed=partial(measure, range(100, 109), ("flawed", "sparse")),
        fresh=partial(measure, range(400, 409)),
        fresh_flawed=partial(measure, range(400, 409), ("flawed",)),
        fresh_sparse=partial(measure, range(400, 409), ("sparse",)),
        public=partial(measure, PUBLIC),
        cost=cost,
    )
