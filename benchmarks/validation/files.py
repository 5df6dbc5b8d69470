"""The public files with no options, and the test images on the coverages of the radio paper."""

import tarfile
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from common import public

import unfringe
from unfringe.api.scoring import snr_db
from validation.draws import paper_coverage
from validation.judging import TOLERANCE, findings
from validation.skies import Picture

#: The total in Jy where it is known: the least and the most that is credible. For the jets it is
#: what a published model holds or the shortest baselines see; 3C273 has both. For the ALMA sets it
#: is what CASA's tclean finds, and for Antennae also an image of ours with no positivity.
_FLUX = {
    "3C111_U.uvf": (3.47, 3.47),
    "M87_vlba.uvfits": (2.53, 2.53),
    "J1033+6051.uvfits": (0.56, 0.56),
    "3C279APR13.UVP": (21.3, 21.3),
    "3C273DEC16.UVP": (10.2, 10.7),
    "HD142527_band9.ms.tar.gz": (5.5, 5.5),
    "Antennae_mosaic.ms.tar.gz": (8.5, 11.0),
}
#: What must be said to read a file at all.
SELECTION: dict[str, dict[str, Any]] = {
    "Antennae_mosaic.ms.tar.gz": {"mosaic": True},
    "NGC5921_HI.ms.tar.gz": {"channels": "4:59"},
}
#: The SNR in dB of the first release, 446c4ca, for each coverage; this much less is still right.
_PAPER = {
    "M31": {2: 31.15, 4: 32.75, 8: 34.74, 12: 35.77, 20: 36.30},
    "30dor_256": {2: 17.22, 4: 27.24, 8: 30.68, 12: 32.03, 20: 32.22},
}
_SLACK, _INPUT_SNR = 0.5, 30


def real_names() -> list[str]:
    """Every radio and optical data set. The paper's coverages hold no data."""
    paths = [*public("radio").iterdir(), *public("oifits").iterdir()]
    return sorted(f"{p.parent.name}/{p.name}" for p in paths if not p.name.startswith("cont_sim"))


def paper_names() -> list[str]:
    """Each image on each coverage."""
    return [f"paper/{image}/{cover}" for image, covers in _PAPER.items() for cover in covers]


def unpacked(path: Path, stack: ExitStack) -> Path:
    """The Measurement Set in an archive, while the stack lasts; or else the path itself."""
    if not path.name.endswith(".tar.gz"):
        return path
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    return next(Path(folder).glob("[!.]*"))


def _read(path: Path, stack: ExitStack) -> Any:
    files = sorted(path.iterdir()) if path.is_dir() else unpacked(path, stack)
    return unfringe.read(files, stream=True, **SELECTION.get(path.name, {}))


def judge_real(name: str) -> dict[str, Any]:
    """It is right or wrong only if its flux is known. Else its verdict and χ² are compared."""
    path, began = public(name), time.process_time()
    row: dict[str, Any] = {"families": {"real": path.parent.name}, "right": None}
    try:
        with ExitStack() as stack:
            result = unfringe.image(_read(path, stack), threads=1)
    except unfringe.UnfringeError:  # such as a file of several targets
        return row | {"cpu": 0.0, "verdict": "refused", "kinds": []}
    total = float(np.nansum(result.plane))
    if known := _FLUX.get(path.name):
        row["right"] = (1 - TOLERANCE) * known[0] <= total <= (1 + TOLERANCE) * known[1]
    row |= {"total": float(f"{total:.4g}"), "chi2": float(f"{max(result.chi2.values()):.4g}")}
    return row | {"cpu": round(time.process_time() - began, 2)} | findings(result)


def paper_problem(image: str, cover: str) -> tuple[np.ndarray, unfringe.Visibilities, dict]:
    """That of Carrillo et al. (2014): the truth, its data by a direct sum, and its grid."""
    truth = np.maximum(fits.getdata(public(f"images/{image}.fits")).squeeze().astype(float), 0)
    grid = unfringe.Grid(truth.shape, 1e-6)
    u, v = paper_coverage(f"cont_sim{cover}").T / (2 * np.pi * grid.pixel)
    values = Picture(truth, grid.east, grid.north).visibilities(u, v, 0 * u)
    sigma = np.sqrt(np.mean(np.abs(values) ** 2) / 2) * 10 ** (-_INPUT_SNR / 20)
    values += sigma * (np.random.default_rng(0).standard_normal((len(u), 2)) @ [1, 1j])
    options = {"size": truth.shape, "pixel": f"{grid.pixel}rad", "threads": 1}
    return truth, unfringe.Visibilities(u, v, values, sigma), options


def judge_paper(name: str) -> dict[str, Any]:
    """One image on one coverage."""
    _, image, cover = name.split("/")
    (truth, data, options), began = paper_problem(image, cover), time.process_time()
    result = unfringe.image(data, **options)
    db = round(float(snr_db(result.image, truth)), 2)
    row = {"families": {"paper": image}, "right": db >= _PAPER[image][int(cover)] - _SLACK}
    return row | {"db": db, "cpu": round(time.process_time() - began, 2)} | findings(result)
