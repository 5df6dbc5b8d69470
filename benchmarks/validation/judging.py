"""Whether an image of a draw is right: its flux, and its SNR beside WSClean's."""

import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.ndimage import map_coordinates

import unfringe
from unfringe.model.observation import Observation
from unfringe.model.result import Beam
from unfringe.operators.beam import FWHM, restore
from validation.draws import Draw

#: A right flux is within this part, or within this many deviations of the noise if that is more.
TOLERANCE, _DEVIATIONS = 0.1, 3.0
#: A right image is at most this many dB below WSClean's.
MARGIN = 1.0
#: The image of pure noise has no peak and no total beyond this many deviations.
_EMPTY = 5.0
_CLEAN = (
    "-j 1 -use-wgridder -multiscale -niter 30000 -nmiter 12 -mgain 0.7 -auto-mask 4 "
    "-auto-threshold 0.3 -no-update-model-required -no-dirty -quiet -abs-mem 2"
)
_WEIGHTS = ("natural", "briggs 0")


def beam_of(draw: Draw) -> Beam:
    """The beam in which images are compared."""
    variances, axes = np.linalg.eigh(draw.beam)
    return Beam(*(FWHM * np.sqrt(variances[::-1])), float(np.arctan2(*axes[:, 1]) % np.pi))


def _best_db(draw: Draw, *images: np.ndarray) -> float:
    truth = draw.sky.in_beam(draw.grid, draw.beam)
    least = np.nanmin([np.linalg.norm(truth - image) for image in images])  # CLEAN may diverge
    return round(float(20 * np.log10(np.linalg.norm(truth) / least)), 2) if truth.any() else 0.0


def _as_array_data(data: unfringe.Visibilities) -> unfringe.Visibilities:
    """A table gets the labels that a Measurement Set needs."""
    if data.stations is not None:
        return data
    seen = Observation(centre=(1.0, 1.0), antennas=((6.4e6, 0, 0), (6.4e6, 100, 0)))
    times = 60_000 + np.arange(len(data)) / 86400
    return replace(data, frequency=1e11, time=times, stations=[0, 1], observation=seen)


def wsclean_db(draw: Draw) -> float:
    """The best of its model in the beam and its restored image, with two weightings."""
    if not draw.clean.any():
        return 0.0
    beam, side, images = beam_of(draw), draw.grid.shape[0], []
    major, minor, angle = np.degrees(beam)
    words = (
        f"wsclean {_CLEAN} -size {side} {side} -scale {np.degrees(draw.grid.pixel):.15f}deg "
        f"-beam-shape {major:.15f}deg {minor:.15f}deg {angle}deg -name a -weight"
    )
    with tempfile.TemporaryDirectory() as folder:
        unfringe.write(_as_array_data(draw.data), Path(folder, "a.ms"))
        for weight in _WEIGHTS:
            line = ["env", "OPENBLAS_NUM_THREADS=1", *f"{words} {weight} a.ms".split()]
            subprocess.run(line, cwd=folder, capture_output=True, check=True)
            model, image = (
                np.nan_to_num(fits.getdata(Path(folder, f"a-{name}.fits")).squeeze().astype(float))
                for name in ("model", "image")
            )
            images += [restore(model, draw.grid, beam), image]
    return _best_db(draw, *images)


def in_beam(result: unfringe.Result, grid: unfringe.Grid) -> list[np.ndarray]:
    """The model in the beam and the restored image, on this grid."""
    own, restored = result.grid, result.maps["restored"]
    rows = grid.north[:, None] / own.pixel + own.shape[0] // 2
    places = np.broadcast_arrays(rows, own.shape[1] // 2 - grid.east / own.pixel)
    return [
        map_coordinates(one, places, order=5)
        for one in (restored - result.maps["residual"], restored)
    ]


def flux_error(draw: Draw, total: float) -> float:
    """How far a total lies outside the range from the measured flux to the true one.

    The measured flux is the most that any baseline sees of each sign; the rest lies on scales that
    are not measured, and may be found or not. All the skies have an absolute flux of 1.
    """
    flux, data = draw.sky.flux, draw.data
    short = np.argsort(np.hypot(data.u, data.v))[:20]
    uvw, ends = (data.u[short], data.v[short], data.w[short]), []
    for part in (np.maximum(flux, 0), np.maximum(-flux, 0)):
        ends.append((np.abs(replace(draw.sky, flux=part).visibilities(*uvw)).max(), part.sum()))
    (seen, whole), (seen_hole, hole) = ends
    low, high = seen - hole, whole - seen_hole
    return float(min(total - low, 0) / (seen + seen_hole or 1) + max(total - high, 0))


def score(draw: Draw, result: unfringe.Result) -> dict[str, Any]:
    """Its SNR in the beam, the error of its flux, and the error that the noise would excuse."""
    images, total = in_beam(result, draw.grid), float(result.image.sum())
    if draw.clean.any():
        # That of the best possible estimate, which knows the sky but for one factor.
        deviation = draw.noise / np.sqrt(np.mean(np.abs(draw.clean) ** 2))
        error, allowed = flux_error(draw, total), max(TOLERANCE, _DEVIATIONS * deviation)
    else:
        error, allowed = max(abs(total), np.abs(images[0]).max()) / draw.noise, _EMPTY
    return {"db": _best_db(draw, *images), "flux": round(error, 3), "allowed": round(allowed, 3)}


def image(draw: Draw, **options: Any) -> unfringe.Result:
    """With no option but the grid, if the draw has one, and the beam of the comparison."""
    beam = ",".join(f"{angle}rad" for angle in beam_of(draw))
    return unfringe.image(draw.data, beam=beam, threads=1, **draw.options | options)


def findings(result: unfringe.Result) -> dict[str, Any]:
    """The verdict and its reasons. A release with no verdict doubts whatever it warns of."""
    verdict = getattr(result, "verdict", "doubtful" if result.warnings else "good")
    return {"verdict": verdict, "kinds": [one.kind for one in getattr(result, "diagnostics", ())]}


def judge(draw: Draw, wsclean: float) -> dict[str, Any]:
    """One row of the suite."""
    began = time.process_time()
    result = image(draw)
    row = {"cpu": round(time.process_time() - began, 2), "wsclean": wsclean} | score(draw, result)
    right = abs(row["flux"]) <= row["allowed"] and row["db"] >= wsclean - MARGIN
    row["variables"] = sum("variable" in c.more or "line" in c.more for c in result.components)
    if "stations" not in draw.families["flaw"] and {"gains", "bandpass"} & set(result.tables):
        plain = score(draw, image(draw, self_cal="off"))["db"]
        row["gains_cost"] = round(plain - row["db"], 2)  # a shift would show here too
    return {"families": draw.families, "right": bool(right)} | row | findings(result)
