"""Twenty small radio runs with their time and memory, to guard a change of structure.

`python benchmarks/snapshots.py before` stores them under that name. `after before` stores them
again and compares. On one thread, a change that alters no arithmetic leaves each image the same.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import pickle
import sys
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import OUT
from validation.draws import draw

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.io.radio.pointings import mosaic_of
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import as_stream
from unfringe.simulation.skies import galaxy

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from whole_skies import cloud, hexagon, pointing


def runs() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """The name, the data and the options of each."""
    random = np.random.default_rng(0)
    sky, grid = galaxy(64, random, stars=4), {"size": 64, "pixel": "6arcsec"}
    seen = {"pixel": "6arcsec", "steps": 12, "isnr": 30}
    plain = unfringe.simulate(sky, "vla", **seen)
    for name, options in {
        "default": {},
        "tv": {"method": "tv"},
        "bound": {"noise_bound": 1.0},
        "briggs": {"robust": 0.0},
        "errors": {"uncertainty": 3},
        "paper": {"solver": "paper", "method": "bpsa", "iterations": 20},
    }.items():
        yield name, plain, grid | options
    for flaws in ("gains", "outside", "interference", "all"):
        yield flaws, unfringe.simulate(sky, "vla", channels=4, flaws=flaws, **seen), grid
    for seed in (3, 12, 20, 33, 47):
        one = draw(seed)
        yield f"draw {seed}", one.data, one.options
    sources = np.vstack([(3.1, 2.2, 1), (-9.4, 8.3, 0.5), cloud(-8, -4, 1, 1.5)])
    sources[:, :2] *= 60 * ARCSEC
    band, grid = [1.3e9, 1.4e9, 1.5e9], {"size": 96, "pixel": "45arcsec"}
    fields = [pointing(at, sources, band, 0.02, random, 8, 250) for at in hexagon(3, 900 * ARCSEC)]
    yield "beam", fields[0], grid | {"primary_beam": "auto"}
    yield "cube", fields[0], grid | {"cube": True}
    mosaic = mosaic_of([as_stream(one) for one in fields])
    yield "mosaic", mosaic, grid
    yield "mosaic cube", mosaic, grid | {"cube": True}
    polarised = np.stack([sky, 0.2 * sky, -0.1 * sky, 0 * sky])
    yield "stokes", unfringe.simulate(polarised, "vla", stokes="IQUV", **seen), {"size": 64}


def measure(data: Any, options: dict[str, Any]) -> tuple[np.ndarray, float, float]:
    """The image, CPU seconds, and the most megabytes that were held at once."""
    tracemalloc.start()
    unfringe.image(data, threads=1, **options)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    began = time.process_time()
    image = unfringe.image(data, threads=1, **options).image
    return image, time.process_time() - began, peak


if __name__ == "__main__":
    name, *other = sys.argv[1:]
    before = pickle.loads((OUT / f"{other[0]}.snapshots").read_bytes()) if other else {}
    made = {}
    for case, data, options in runs():
        image, seconds, peak = made[case] = measure(data, options)
        line = f"{case:<14}{seconds:6.2f} s {peak:6.1f} MB"
        if old := before.get(case):
            alike = "the same" if (image == old[0]).all() else f"{snr_db(image, old[0]):.0f} dB"
            line += f"   time {seconds / old[1]:.2f}, memory {peak / old[2]:.2f}, {alike}"
        print(line, flush=True)
    (OUT / f"{name}.snapshots").write_bytes(pickle.dumps(made))
    if before:
        now, then = (np.sum([one[k][1:] for k in made], axis=0) for one in (made, before))
        print("In all: time {:.2f}, memory {:.2f}".format(*now / then))
