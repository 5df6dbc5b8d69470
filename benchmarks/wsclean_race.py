"""unfringe beside WSClean on flawed skies, as whole commands on the same Measurement Sets."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from common import OUT, UNFRINGE, command, main, wsclean
from scipy.optimize import minimize

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.operators.beam import restore
from unfringe.operators.points import FLUX, INDEX
from unfringe.operators.resample import shift
from unfringe.simulation import coverages, skies
from unfringe.simulation.flaws import TrueSky, corrupt, parse_flaws, scattered_points
from unfringe.simulation.observe import add_noise

SKIES = {"lobes": skies.lobes, "galaxy": partial(skies.galaxy, stars=0)}
_BRIGGS = "-weight briggs 0 -mgain 0.8 -auto-threshold 0.3"
FLAT, JOINED = _BRIGGS, f"{_BRIGGS} -join-channels -channels-out 4 -fit-spectral-pol 3"
LARGE = "off-grid", "galaxy", 1000, 1, 2048, 1781, 16


def aligned_snr(image: np.ndarray, truth: np.ndarray) -> float:
    """With the position and the scale fitted out, which errors of gain leave open."""

    def loss(offset: np.ndarray) -> float:
        moved = shift(image, *offset)
        return -snr_db(moved * np.vdot(moved, truth) / np.vdot(moved, moved), truth)

    start = {"initial_simplex": [[0, 0], [0.03, 0], [0, 0.03]], "xatol": 1e-3, "fatol": 0.05}
    return -minimize(loss, [0, 0], method="Nelder-Mead", options=start).fun


def band_mean(truth: TrueSky, frequencies: np.ndarray) -> TrueSky:
    """The sky averaged over the band, which is what a mean of channel images shows."""
    ratios, points = frequencies / frequencies.mean(), truth.points.copy()
    points[:, FLUX] *= np.mean(ratios ** points[:, [INDEX]], axis=1)
    extended = truth.extended * np.mean([ratio**truth.indices for ratio in ratios], axis=0)
    return replace(truth, extended=extended, points=points)


def observe(
    data: Path,
    flaws: str,
    sky: str = "lobes",
    points: int = 25,
    seed: int = 0,
    size: int = 256,
    steps: int = 60,
    channels: int = 8,
    flat: bool = False,
) -> tuple[TrueSky, np.ndarray]:
    """Write a Measurement Set, with w = 0 if `flat`; returns its sky and its frequencies.

    The extended sky has 2 Jy for each 256² pixels, up to 2048². Points have 0.5 mJy to 0.5 Jy.
    """
    zoom, side = 1 if size < 2048 else 4, min(size, 2048)
    generator, pixel, names = np.random.default_rng(seed), 3 / zoom, parse_flaws(flaws)
    grid, extended = unfringe.Grid((size, size), pixel * ARCSEC), SKIES[sky](side, generator)
    lit = scattered_points(points, (5e-4, 0.5), grid.shape, generator)
    extended = np.pad(2 * (side / 256) ** 2 * extended / extended.sum(), (size - side) // 2)
    truth = TrueSky(grid, extended, lit)
    truth = truth.with_flaws(names, generator)
    frequencies, antennas = np.linspace(1.1e9, 1.9e9, channels), coverages.y_array(2000 * zoom)
    plan = coverages.tracks(antennas, frequencies, 8, steps, coverages.DEFAULT_CENTRE)
    plan = replace(plan, w=0 * plan.w) if flat else plan
    sigma = 0.01 * (len(plan) / 168_480) ** 0.5
    values = corrupt(truth.visibilities(plan, 2), plan, names, generator)
    plan = replace(plan, values=add_noise(values, sigma, generator), sigma=sigma)
    unfringe.write(plan, data, overwrite=True)
    print(f"{sky}, {points} points, {flaws or 'no flaw'}; {size}², {len(plan):.2g} visibilities")
    return truth, frequencies


def race(flaws: str, *sky: Any, settings: tuple[str, ...] = (FLAT, JOINED), **more: Any) -> None:
    """Both programs on what `observe` makes of these arguments."""
    data, names = OUT / "race.ms", parse_flaws(flaws)
    truth, frequencies = observe(data, flaws, *sky, **more)
    grid, size, pixel = truth.grid, truth.grid.shape[0], round(truth.grid.pixel / ARCSEC, 6)
    beam = Beam(5 * grid.pixel, 5 * grid.pixel, 0)
    score = aligned_snr if "gains" in names else snr_db

    grid_words = "--size", size, "--pixel", f"{pixel}arcsec", "--beam", f"{5 * pixel}arcsec"
    ours = command(*UNFRINGE, "image", data, "-o", OUT / "race.fits", *grid_words, "--overwrite")
    result, wanted = unfringe.read_result(OUT / "race.fits"), truth.in_beam(beam)
    model = result.maps["restored"] - result.maps["residual"]
    print(
        f"  unfringe: {score(model, wanted):.1f} dB ({snr_db(model, wanted):.1f} as it is), "
        f"{result.image.sum() / truth.image.sum():.1%} of the flux, {len(result.components)} "
        f"sources, {ours.seconds:.1f} s ({result.seconds:.1f} imaging, {len(result.history)} "
        f"iterations), {ours.gigabytes:.2f} GB, converged {result.converged}",
        flush=True,
    )
    for options in settings:
        name = OUT / "clean"
        clean = wsclean(data, name, size, pixel, f"{options} -beam-size {5 * pixel}")
        stem = f"{name}-MFS" if options == JOINED else name
        model, image = (
            fits.getdata(f"{stem}-{k}.fits").squeeze() * 1.0 for k in ("model", "image")
        )
        images = restore(model.astype(float), grid, beam), image.astype(float)
        mean = [band_mean(truth, frequencies).in_beam(beam)] if "spectra" in names else []
        best = max(score(one, other) for one in images for other in (wanted, *mean))
        print(
            f"  WSClean, {'joined' if options == JOINED else 'flat'}: {best:.1f} dB, "
            f"{model.sum() / truth.image.sum():.1%} of the flux, {clean.seconds:.1f} s "
            f"(ours / theirs {ours.seconds / clean.seconds:.2f}), {clean.gigabytes:.2f} GB",
            flush=True,
        )


def each_flaw() -> None:
    """One flaw at a time, on points between pixels, and then all."""
    for flaw in ("", "spectra", "outside", "interference", "gains", "all"):
        race(f"off-grid,{flaw}".rstrip(","))


def other_skies() -> None:
    """A galaxy, with points and with none."""
    for points, flaws in ((25, "off-grid"), (25, "all"), (0, "off-grid"), (0, "all")):
        race(flaws, "galaxy", points, seed=1)


if __name__ == "__main__":
    command(*UNFRINGE, "demo", "-o", OUT / "demo", "--overwrite")  # compiles the kernels
    main(
        each_flaw=each_flaw,
        other_skies=other_skies,
        large=partial(race, *LARGE, settings=(FLAT,)),
        no_w_term=partial(race, *LARGE, settings=(FLAT,), flat=True),
        huge=partial(race, *LARGE[:4], 8192, *LARGE[5:], settings=(), flat=True),
    )
