"""Carrillo, McEwen & Wiaux (2014): eight priors on M31, 30 Doradus and an AMI coverage."""

from typing import Any

import numpy as np

from unfringe.api.files import read
from unfringe.api.imaging import image
from unfringe.api.observing import simulate
from unfringe.api.scoring import snr_db
from unfringe.model.sky import Sky
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import in_memory
from unfringe.reproduce.tables import Experiment, Table, missing
from unfringe.simulation.skies import galaxy

_METHODS = ("sara", "rwbpdb8", "rwtv", "rwbp", "bpsa", "bpdb8", "tv", "bp")
#: From the captions of Figs. 3 and 4, and the text about Fig. 5.
_PUBLISHED = {
    "M31.fits": (32.4, 30.6, 28.6, 23.4, None, None, None, None),
    "30dor_256.fits": (25.3, 22.6, 24.1, 18.8, None, None, None, None),
    "M31_128.fits": (14.3, 12.3, 10.5, 10.9, 12.4, 11.6, 10.6, 10.7),
}


def _table(
    title: str, name: str, sky: Sky, coverage: Any, notes: list[str], experiment: Experiment
) -> Table:
    rows: list[list[object]] = []
    seeds = range(5 if experiment.full else 1)
    sets = [simulate(sky, coverage, isnr=30, seed=seed) for seed in seeds]
    for method, published in zip(_METHODS, _PUBLISHED[name], strict=True):
        experiment.report(title, len(rows) / len(_METHODS))
        # The paper's problem has no term for point sources.
        options = {
            "method": method,
            "pixel": f"{sky.pixel}rad",
            "points": False if method == "sara" else None,
        }
        results = [image(data, size=sky.image.shape, **options) for data in sets]  # type: ignore[arg-type]
        scores = [snr_db(result.image, sky.image) for result in results]
        rows.append(
            [method, float(np.mean(scores)), published, f"{min(r.seconds for r in results):.1f}"]
        )
    return Table(
        f"{title}: SNR in dB at an input SNR of 30 dB, mean of {len(seeds)}",
        ["method", "ours", "paper", "seconds"],
        rows,
        notes,
    )


def run(experiment: Experiment) -> list[Table]:
    """Figs. 3 and 4, and in the full form Fig. 5."""
    coverage, tables = experiment.find("cont_sim8.vis"), []
    cases = {"M31": "M31.fits", "30 Doradus": "30dor_256.fits"}
    for seed, (title, name) in enumerate(list(cases.items())[: 2 if experiment.full else 1]):
        truth, notes = experiment.image(name), []
        if truth is None or coverage is None:
            title, truth = (
                "A galaxy",
                galaxy(256 if experiment.full else 128, np.random.default_rng(seed), stars=0),
            )
            notes = [missing(f"{name} and cont_sim8.vis", "basp-group/purify")]
        tables.append(
            _table(
                title, name, Sky(truth, ARCSEC), "random" if notes else coverage, notes, experiment
            )
        )
    truth, path = experiment.image("M31_128.fits"), experiment.find("AMI_01.vis")
    if experiment.full and truth is not None and path is not None:
        ami = in_memory(read(path))  # type: ignore[arg-type]
        notes = ["The paper gives no pixel size; here four pixels span the finest fringe."]
        sky = Sky(truth, 0.25 / float(np.hypot(ami.u, ami.v).max()))
        tables.append(_table("M31 with AMI", "M31_128.fits", sky, ami, notes, experiment))
    return tables
