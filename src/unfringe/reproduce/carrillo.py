"""Carrillo, McEwen & Wiaux (2014): eight priors on M31, 30 Doradus and an AMI coverage."""

import time
from typing import Any

import numpy as np

from unfringe.api.files import read
from unfringe.api.imaging import image
from unfringe.api.observing import simulate
from unfringe.api.scoring import snr_db
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import Visibilities
from unfringe.reproduce.tables import Experiment, Table, beside_the_paper, missing, span
from unfringe.simulation.skies import galaxy

_REPOSITORY = "basp-group/purify"
_METHODS = ("sara", "rwbpdb8", "rwtv", "rwbp", "bpsa", "bpdb8", "tv", "bp")
#: Each image's file, its figure, and the SNR of each method from that figure's caption or text.
_PUBLISHED = {
    "M31": ("M31.fits", "3", (32.4, 30.6, 28.6, 23.4)),
    "30 Doradus": ("30dor_256.fits", "4", (25.3, 22.6, 24.1, 18.8)),
    "M31 with AMI": ("M31_128.fits", "5", (14.3, 12.3, 10.5, 10.9, 12.4, 11.6, 10.6, 10.7)),
}
#: The paper gives no pixel size for AMI. This one is inferred: it comes near the published SNRs.
_AMI_PIXEL = 1 / (2 * np.pi * 750)
#: Deviations of u and v in cycles a pixel, as measured on the authors' cont_sim files.
_SPREAD = (0.098, 0.165)


def _solve(sky: Sky, data: Any, method: str, solver: str | None = "paper") -> tuple[float, float]:
    """The SNR, and the CPU seconds."""
    began, grid = time.process_time(), {"size": len(sky.image), "pixel": f"{sky.pixel}rad"}
    found = image(data, method=method, solver=solver, threads=1, **grid).image  # type: ignore[arg-type]
    return snr_db(found, sky.image), time.process_time() - began


def _sky(experiment: Experiment, title: str, side: int, pixel: float) -> tuple[Sky, list[str]]:
    def stand_in(side: int) -> Array:
        return galaxy(side, np.random.default_rng(list(_PUBLISHED).index(title)), stars=0)

    truth, notes = experiment.sky(_PUBLISHED[title][0], _REPOSITORY, side, stand_in)
    return Sky(truth, pixel), notes


def _random(sky: Sky, ratio: float) -> Any:
    """Data on so many points for each pixel, drawn as densely as those of the authors' files."""
    generator = np.random.default_rng(1)  # not the seed of the noise, which would follow u and v
    cycles = generator.normal(0, _SPREAD, (round(ratio * sky.image.size), 2))
    u, v = cycles.clip(-0.5, 0.5).T / sky.pixel
    return simulate(sky, Visibilities(u, v, np.zeros(len(u))), isnr=30)


def _sweep(experiment: Experiment, title: str, side: int) -> tuple[Table, Array]:
    """One row of Fig. 2, and its CPU seconds by coverage and method."""
    sky, notes = _sky(experiment, title, side, ARCSEC)
    ratios, solved = (0.2, 0.6, 2.0) if experiment.full else (0.2, 0.6), []
    for ratio in experiment.each(f"{title}, coverages", ratios):
        data = _random(sky, ratio)
        solved.append([_solve(sky, data, method) for method in _METHODS])
    scores, seconds = np.array(solved).transpose(2, 0, 1)
    rows = np.column_stack([ratios, scores]).tolist()
    return Table(f"{title} at {side}²: SNR in dB", ["M/N", *_METHODS], rows, notes), seconds


def _example(experiment: Experiment, title: str, side: int) -> Table:
    """One of Figs. 3 to 5, on the paper's coverage. A smaller image takes fewer of its points."""
    ami = "AMI" in title
    name, full_side = ("AMI_01.vis", 128) if ami else ("cont_sim8.vis", 256)
    sky, notes = _sky(experiment, title, side, _AMI_PIXEL if ami else ARCSEC)
    if (path := experiment.find(name)) is None:
        data, notes = _random(sky, 0.4), [*notes, missing(name, _REPOSITORY)]
    else:
        whole: Any = simulate(sky, read(path) if ami else path, isnr=30)
        data = whole.take(np.s_[:: (full_side // side) ** 2])
    published = _PUBLISHED[title][2]
    rows: list[list[object]] = []
    for method, theirs in experiment.each(title, list(zip(_METHODS, published, strict=False))):
        default = _solve(sky, data, method, None)[0] if experiment.full or not rows else None
        rows.append([method, theirs, _solve(sky, data, method)[0], default])
    heads = ["method", "paper", "its solver", "our default"]
    return Table(f"{title} at {side}², {len(data):,} visibilities: SNR in dB", heads, rows, notes)


def run(experiment: Experiment) -> list[Table]:
    """Figs. 2 to 5, from one simulation each, at an input SNR of 30 dB."""
    sweeps, sides = (128, (256, 256, 128)) if experiment.full else (32, (32, 32, 32))
    examples = [_example(experiment, *case) for case in zip(_PUBLISHED, sides, strict=True)]
    (m31, seconds), (doradus, _) = (
        _sweep(experiment, one, sweeps) for one in ("M31", "30 Doradus")
    )

    def lead(table: Table, method: str, *others: str) -> str:
        return span(table.column(method) - np.max([table.column(one) for one in others], axis=0))

    rows = [
        ["2", "sara less the next best, M31", "0 to 4", lead(m31, *_METHODS)],
        ["2", "sara less the next best, 30 Doradus", "0 to 2", lead(doradus, *_METHODS)],
        ["2", "bpsa less bpdb8, tv or bp, M31", "above 0", lead(m31, *_METHODS[4:])],
        ["2", "bpsa less bpdb8, tv or bp, 30 Doradus", "above 0", lead(doradus, *_METHODS[4:])],
        ["2", "bpdb8 less rwbp or bp, 30 Doradus", "over 4", lead(doradus, "bpdb8", "rwbp", "bp")],
        ["2", "time, sara over bpsa, M31", "several", span(seconds[:, 0] / seconds[:, 4])],
    ]
    for (title, (_, figure, _)), table in zip(_PUBLISHED.items(), examples, strict=True):
        rows += [[figure, f"{a}, {title}", f"{b:.1f}", f"{c:.1f}"] for a, b, c, _ in table.rows]
    notes = ["In dB, by the paper's solver. The paper's images are 256², and 128² with AMI."]
    return beside_the_paper([*examples, m31, doradus], rows, notes)
