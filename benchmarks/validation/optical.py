"""Whether the fit or the image of an optical draw is right."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import unfringe
from unfringe.model.units import MAS
from unfringe.operators.resample import align, regrid
from validation.judging import findings
from validation.optical_draws import Draw

BASELINE = Path(__file__).parent / "baseline-optical.json"
#: A number is right within the first of these, or within three of its own errors up to the second.
_SIZE, _RATIO, _SHARE, _FLUX = (0.03, 0.1), (0.03, 0.1), (0.03, 0.1), (0.1, 0.5)
#: A companion must be found if its ideal signal-to-noise ratio is this high: 4σ after a search
#: needs 6.3, and the noise may take some more.
CLEAR = 10.0
#: The least correlation with the truth, at half the finest fringe: of an image, and of its spots.
_ALIKE, _SPOTS = 0.9, 0.6


def _close(
    result: Any, name: str, true: float, limits: tuple[float, float], unit: float = 1
) -> bool:
    default = 1.0 if name == "axis_ratio" else np.nan
    found, error = result.parameters.get(name, default), result.parameters.get(f"{name}_error", 0)
    return bool(abs(found - true) <= np.clip(3 * error, *np.multiply(limits, unit)))


def _companions(draw: Draw, result: Any) -> tuple[int, int]:
    """How many of those that it claims are true, and false. Equal stars may be swapped."""
    claimed = [one for one in result.components if one.more.get("significance", 0) >= 4]
    place = complex(draw.truth.get("east_mas", np.inf), draw.truth.get("north_mas", 0))
    sides = (place, -place) if draw.truth.get("flux_ratio", 0) > 0.9 else (place,)
    near = (min(abs(complex(c.east_mas, c.north_mas) - s) for s in sides) for c in claimed)
    true = min(sum(apart < draw.fringe / 4 for apart in near), 1)
    return true, len(claimed) - true


def _resolved(draw: Draw, result: Any) -> np.ndarray:
    """The image without its points. At one wavelength a rim's star is only the image's peak."""
    image = result.maps.get("extended", result.plane)
    image = image if image.ndim == 2 else image.mean(axis=0)
    if draw.families["star"] != "rim" or "star_flux" in result.parameters:
        return image
    place = result.grid.north[:, None] + 1j * result.grid.east
    return image * (np.abs(place - place.flat[image.argmax()]) > draw.fringe * MAS / 2)


def likeness(draw: Draw, result: Any) -> float:
    """The correlation of all that is resolved; for a spotted star, of what the spots add."""
    pixel = draw.fringe * MAS / 8
    grid = unfringe.Grid((96, 96), pixel)
    image = regrid(unfringe.Sky(_resolved(draw, result), result.grid.pixel), grid)
    seen, true = (gaussian_filter(one, 4 / 2.355) for one in (image, draw.star.picture(grid)))
    seen, inside = align(seen, true), np.ones(grid.shape, bool)
    if draw.families["star"] == "spotted":  # less all that a darkened disc could give
        inside = grid.radius < 0.42 * draw.star.diameter * MAS
        basis = np.linalg.qr(np.vander((grid.radius[inside] / grid.field) ** 2, 3))[0]
        for one in (seen, true):
            one[inside] -= basis @ (basis.T @ one[inside])
    return round(float(np.corrcoef(seen[inside], true[inside])[0, 1]), 3)


def faults(draw: Draw, result: Any) -> list[str]:
    """What is wrong with it."""
    kind, truth, checks = draw.families["star"], draw.truth, {}
    true, false = _companions(draw, result)
    checks["false companion"] = not false
    if kind == "binary":
        checks["missed companion"] = bool(true) or draw.clarity < CLEAR
        flux = truth["flux_ratio"]
        checks["flux ratio"] = not true or _close(result, "flux_ratio", flux, _FLUX, flux)
    elif draw.families["task"] == "image":
        checks["image"] = likeness(draw, result) >= (_SPOTS if kind == "spotted" else _ALIKE)
    else:
        size = truth["diameter_mas"]
        checks["diameter"] = _close(result, "diameter_mas", size, _SIZE, size)
        if kind in ("disc", "ellipse"):
            checks["axis ratio"] = _close(result, "axis_ratio", truth["axis_ratio"], _RATIO)
    if kind == "rim" and (draw.families["task"] == "fit" or len(draw.data.wavelengths) > 1):
        checks["star's flux"] = _close(result, "star_flux", truth["star_flux"], _SHARE)
    return [name for name, passed in checks.items() if not passed]


def run(draw: Draw) -> Any:
    """With no options, but for errors from the covariance, which saves the bootstrap's time."""
    if draw.families["task"] == "fit":
        return unfringe.fit(draw.data, bootstrap=0)
    return unfringe.image(draw.data, threads=1)


def judge(draw: Draw) -> dict[str, Any]:
    """One row of the suite."""
    began = time.process_time()
    result = run(draw)
    row = {"families": draw.families, "cpu": round(time.process_time() - began, 2)}
    wrong, faint = faults(draw, result), draw.families["star"] == "binary" and draw.clarity < CLEAR
    row |= {
        "right": not wrong,
        "faults": wrong,
        "excused": faint and not _companions(draw, result)[0],
    }
    return row | findings(result)
