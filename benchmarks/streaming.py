"""1e7 to 1e8 visibilities at 1024², with the address space capped at 4 GB."""

import json
from dataclasses import replace

import numpy as np
from common import OUT, UNFRINGE, command, main

import unfringe
from unfringe.model.units import ARCSEC
from unfringe.simulation import coverages, skies
from unfringe.simulation.observe import add_noise


def stream() -> None:
    """Ten UVFITS files of 1e7 each, with one sky and their own noise."""
    paths = [OUT / f"stream{index}.uvfits" for index in range(10)]
    if not paths[-1].exists():
        sky = unfringe.Sky(skies.galaxy(1024, np.random.default_rng(0)), 0.02 * ARCSEC)
        plan = coverages.tracks(
            coverages.y_array(21_000),
            np.linspace(2e10, 2.5e10, 64),
            8,
            446,
            coverages.DEFAULT_CENTRE,
        )
        clean = unfringe.simulate(sky, plan, isnr=np.inf)
        sigma = float(np.abs(clean.values).std())
        for seed, path in enumerate(paths):
            values = add_noise(clean.values, sigma, np.random.default_rng(seed))
            unfringe.write(replace(clean, values=values, sigma=sigma), path, overwrite=True)
    options = [
        "-o",
        OUT / "stream.fits",
        "--size",
        1024,
        "--pixel",
        "20mas",
        "--overwrite",
        "--json",
    ]
    for count in (1, 3, 10):
        run = command(*UNFRINGE, "image", *paths[:count], *options, cap=4)
        facts, iterations = (
            json.loads(run.output),
            len(unfringe.read_result(OUT / "stream.fits").history),
        )
        w_term = next(one["value"] for one in facts["choices"] if one["name"] == "w-term")
        print(
            f"{count}e7: {run.seconds:.0f} s, {iterations} iterations, {run.gigabytes:.2f} "
            f"GB, χ² {facts['chi2']['vis']:.4f}, w-term {w_term}",
            flush=True,
        )


if __name__ == "__main__":
    main(stream=stream)
