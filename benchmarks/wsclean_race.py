"""unfringe beside WSClean's multi-scale CLEAN, on the same Measurement Sets and cores."""

import json
import os

import numpy as np
from astropy.io import fits
from common import OUT, UNFRINGE, command, main

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.operators.beam import restore
from unfringe.simulation import coverages, skies


def within_coverage(image: np.ndarray, shortest: float) -> np.ndarray:
    """The image's transform, without the scales below `shortest` cycles a pixel."""
    frequency = np.fft.fftfreq(len(image))
    return np.fft.fft2(image)[np.hypot(frequency[:, None], frequency) > shortest]


def race(size: int, arm: float, steps: int, channels: int, isnr: float) -> None:
    """A galaxy with point sources, seen for 8 hours at 1.4 to 1.75 GHz by a VLA-like array."""
    pixel = 6000 / arm  # arcseconds: about three across the finest fringe
    generator = np.random.default_rng(1)
    truth = 1e-3 * skies.galaxy(size, generator, stars=0)
    rows, columns = generator.integers(size // 12, size - size // 12, (2, size // 16))
    truth[rows, columns] += 1e-3 * 10 ** generator.uniform(-0.5, 1, size // 16)
    data = OUT / f"race{size}.ms"
    frequencies = np.linspace(1.4e9, 1.75e9, channels)
    plan = coverages.tracks(coverages.y_array(arm), frequencies, 8, steps, coverages.DEFAULT_CENTRE)
    shortest = np.hypot(plan.u, plan.v).min() * pixel * ARCSEC
    if not data.exists():
        unfringe.write(
            unfringe.simulate(unfringe.Sky(truth, pixel * ARCSEC), plan, isnr=isnr), data
        )
    grid = unfringe.Grid((size, size), pixel * ARCSEC)
    print(f"{size}², {351 * steps * channels:.3g} visibilities, input SNR {isnr} dB")

    def score(image: np.ndarray) -> str:
        covered = snr_db(within_coverage(image, shortest), within_coverage(truth, shortest))
        return (
            f"{snr_db(image, truth):.1f} dB ({covered:.1f} dB beyond the shortest baseline), "
            f"{image.sum() / truth.sum():.0%} of the flux"
        )

    ours = [*UNFRINGE, "image", data, "-o", OUT / f"race{size}.fits", "--size", size]
    run = command(*ours, "--pixel", f"{pixel}arcsec", "--overwrite", "--json")
    result = unfringe.read_result(OUT / f"race{size}.fits")
    print(
        f"  unfringe: {run.seconds:.1f} s with its report "
        f"({json.loads(run.output)['seconds']:.1f} s imaging, "
        f"{len(result.history)} iterations), {run.gigabytes:.2f} GB, "
        f"{score(result.image)}",
        flush=True,
    )

    for weighting in ("briggs 0", "natural"):
        name = OUT / f"clean{size}{weighting[0]}"
        options = (
            f"-j {os.cpu_count()} -size {size} {size} -scale {pixel}asec -weight {weighting} "
            "-use-wgridder -abs-mem 8 "
            "-multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 -auto-threshold 0.5 -nmiter 20 "
            "-no-update-model-required -quiet"
        )
        clean = command(
            "env", "OPENBLAS_NUM_THREADS=1", "wsclean", *options.split(), "-name", name, data
        )
        model = fits.getdata(f"{name}-model.fits").squeeze().astype(float)
        theirs, header = fits.getdata(f"{name}-image.fits", header=True)
        beam = Beam(*np.radians([header["BMAJ"], header["BMIN"], header["BPA"]]))
        blurred = restore(truth, grid, beam)
        scores = [
            snr_db(image, blurred)
            for image in (
                restore(model, grid, beam),
                theirs.squeeze(),
                restore(result.image, grid, beam),
            )
        ]
        print(
            f"  WSClean, {weighting}: {clean.seconds:.1f} s (ours / theirs "
            f"{run.seconds / clean.seconds:.2f}), "
            f"{clean.gigabytes:.2f} GB, {score(model)}; in its beam: its model "
            f"{scores[0]:.1f} dB, "
            f"its restored image {scores[1]:.1f} dB, ours {scores[2]:.1f} dB",
            flush=True,
        )


if __name__ == "__main__":
    command(*UNFRINGE, "demo", "-o", OUT / "demo", "--overwrite")  # compiles the kernels
    main(small=lambda: race(512, 2000, 356, 8, 20), large=lambda: race(2048, 8000, 1781, 16, 20))
