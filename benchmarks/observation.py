"""Polarisation, mosaics and cubes against their targets. Times are CPU seconds on one thread."""

import json
import resource
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import OUT, UNFRINGE, command, main

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.model.units import ARCSEC, MAS
from unfringe.operators.beam import restore

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from whole_skies import blob, fill_hands, hexagon, noisy, pointing, track, write_fields

PIXEL = 4 * ARCSEC
CLEAN = (
    "-j 1 -scale 4asec -use-wgridder -multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 "
    "-auto-threshold 0.5 -nmiter 20 -no-update-model-required -quiet"
)


def spent(*words: object) -> tuple[float, float, str]:
    """The CPU seconds of a command, its memory in GB, and its output."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = command("env", "OPENBLAS_NUM_THREADS=1", *words)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, run.gigabytes, run.output


def ours(data: Path, options: str) -> tuple[float, float, unfringe.Result]:
    out = data.with_suffix(".fits")
    words = f"{options} --threads 1 --no-report --overwrite --json".split()
    seconds, memory, output = spent(*UNFRINGE, "image", data, "-o", out, *words)
    for warning in json.loads(output)["warnings"]:
        print("  warning:", warning)
    return seconds, memory, unfringe.read_result(out)


def in_beam(gaussians: np.ndarray, fluxes: np.ndarray, result: unfringe.Result) -> np.ndarray:
    """The exact sky of (east, north, deviation) in a round beam; `fluxes` has them last."""
    grid, own = result.grid, result.beam.major**2 / (8 * np.log(2))
    east, north, width = gaussians.T[..., None, None]
    squares, variance = (grid.east - east) ** 2 + (grid.north[:, None] - north) ** 2, own + width**2
    return np.tensordot(fluxes, own / variance * np.exp(-squares / 2 / variance), 1)


def scores(result: unfringe.Result, models: np.ndarray, truth: np.ndarray, rows: slice) -> str:
    mine = (result.maps["restored"] - result.maps["residual"])[rows]
    theirs = restore(models, result.grid, result.beam)
    return f"{snr_db(theirs, truth):.1f} dB against our {snr_db(mine, truth):.1f} dB"


def polarisation() -> None:
    """Two knotty lobes and five points, at 128². The angle turns smoothly, or from knot to knot."""
    rng, where, sigma = np.random.default_rng(1), track(np.linspace(1.4e9, 1.45e9, 4), 60), 0.05
    places = rng.normal(0, 9, (125, 2)) + np.outer(rng.choice([-1, 1], 125), [22, 12])
    widths = np.append(rng.uniform(1.5, 5, 120), np.zeros(5))
    gaussians = np.column_stack([places, widths]) * PIXEL
    flux = np.where(widths > 0, 0.003 * widths**2, 0.05) * rng.uniform(0.3, 2, 125)
    shapes, data = np.array([blob(where, *one) for one in gaussians]), OUT / "polarised.ms"
    for kind, turn in (("smooth", places @ [0.08, 0.05]), ("knotty", rng.uniform(0, 7, 125))):
        fluxes = flux * np.array([1 + 0 * turn, 0.3 * np.cos(turn), 0.3 * np.sin(turn), 0 * turn])
        blank = unfringe.simulate(np.ones((4, 8, 8)), where, stokes="IQUV")
        unfringe.write(blank, data, overwrite=True)
        fill_hands(data, where, fluxes @ shapes, False, sigma, rng)
        grid = "--size 128 --pixel 4arcsec --beam 14arcsec"
        (alone, _, first), (whole, _, result) = (
            ours(data, grid + k) for k in ("", " --stokes IQUV")
        )
        print(
            f"{kind}: IQUV takes {whole:.1f} s, {whole / alone:.2f} times I alone "
            f"({result.seconds / first.seconds:.2f} without start-up); χ² {result.chi2}"
        )
        truth = in_beam(gaussians, fluxes[1:3], result)
        for weight in ("natural", "briggs 0"):
            name, words = OUT / "joined", f"{CLEAN} -size 128 128 -pol iquv -join-polarizations"
            seconds = spent("wsclean", *f"{words} -weight {weight}".split(), "-name", name, data)[0]
            models = np.array([fits.getdata(f"{name}-{k}-model.fits").squeeze() for k in "QU"])
            print(
                f"  WSClean, {weight}, {seconds:.1f} s: Q and U",
                scores(result, models, truth, slice(1, 3)),
            )


def mosaic() -> None:
    """VLA pointings 15′ apart, with about three points of 0.2 to 1 Jy for each."""
    for count in (7, 19, 70):
        rng, places = np.random.default_rng(count), hexagon(count, 900 * ARCSEC)
        spots = hexagon(min(3 * count + 10, 250), 640 * ARCSEC)
        spots += rng.uniform(-150, 150, spots.shape) * ARCSEC
        sources, data = np.column_stack([spots, rng.uniform(0.2, 1, len(spots))]), OUT / "mosaic.ms"
        write_fields([pointing(one, sources, 1.4e9, 0.05, rng, 12, 250) for one in places], data)
        seconds, memory, result = ours(data, "--mosaic")
        if not result.components:
            print(f"{count} pointings: {seconds:.1f} s, χ² {result.chi2}, and no compact sources")
            continue
        found = np.array([(c.east_mas * MAS, c.north_mas * MAS, c.flux) for c in result.components])
        row, column = (
            np.rint(spots[:, ::-1] * [1, -1] / result.grid.pixel).astype(int)
            + np.array(result.grid.shape) // 2
        ).T
        sources = sources[result.maps["sensitivity"][row, column] > 0.5]
        apart = np.linalg.norm(sources[:, None, :2] - found[:, :2], axis=-1)
        error = np.abs(found[apart.argmin(axis=1), 2] / sources[:, 2] - 1).max()
        print(
            f"{count} pointings, {result.grid.shape[0]}²: {seconds:.1f} s, {memory:.2f} GB, "
            f"{len(result.history)} iterations, χ² {result.chi2['vis']:.3f}; of {len(sources)} "
            f"points the worst flux is off by {error:.2%}, the worst place by "
            f"{apart.min(axis=1).max() / result.beam.minor:.4f} beams",
            flush=True,
        )


def lines() -> None:
    """A turning disc whose line fills a quarter of the channels, at 256²."""
    rng, data = np.random.default_rng(2), OUT / "line.ms"
    place = rng.normal(0, 16, (150, 2))
    gaussians = np.column_stack([place * [1, 0.6], rng.uniform(2, 5, 150)]) * PIXEL
    speed = 16 * place[:, 0] / np.hypot(np.hypot(*place.T), 6)  # in channels
    for count in (200, 400):
        where = track(1.42e9 + 1e4 * np.arange(count), 30)
        fluxes = 0.05 * np.exp(-((np.arange(count)[:, None] - 100 - speed) ** 2) / 18)
        clean = np.zeros((len(where) // count, count), complex)
        for channel in np.flatnonzero(fluxes.max(axis=1) > 1e-7):
            one = where.take(slice(channel, None, count))
            clean[:, channel] = fluxes[channel] @ [blob(one, *each) for each in gaussians]
        unfringe.write(noisy(where, clean.ravel(), 0.05, rng), data, overwrite=True)
        seconds, memory, result = ours(data, "--cube --size 256 --pixel 4arcsec --beam 14arcsec")
        full = result.image.any(axis=(1, 2)).sum()
        print(f"{count} channels, {full} not empty: {seconds:.1f} s, {memory:.2f} GB", flush=True)
        for weight in ("natural", "briggs 0") if count == 200 else ():
            name, words = OUT / "channel", f"{CLEAN} -size 256 256 -channels-out 200"
            theirs = spent("wsclean", *f"{words} -weight {weight}".split(), "-name", name, data)
            models = np.array([fits.getdata(f"{name}-{k:04}-model.fits")[0, 0] for k in range(200)])
            truth = in_beam(gaussians, fluxes, result)
            print(
                f"  WSClean, {weight}, {theirs[0]:.1f} s, {theirs[1]:.2f} GB:",
                scores(result, models, truth, slice(None)),
                flush=True,
            )
            for path in OUT.glob("channel-*.fits"):
                path.unlink()


if __name__ == "__main__":
    main(polarisation=polarisation, mosaic=mosaic, lines=lines)
