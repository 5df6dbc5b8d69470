"""`compare`: an image against the truth."""

from typing import Any

import numpy as np

from unfringe.api.files import SkyLike, as_sky
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.operators.resample import best_shift, regrid, shift


def snr_db(image: Array, truth: Array) -> float:
    """20 log₁₀(‖truth‖ / ‖truth − image‖), at most 300."""
    size = np.linalg.norm(truth)
    return float(20 * np.log10(size / max(np.linalg.norm(truth - image), 1e-15 * size)))


def _on_one_grid(image: Sky, truth: Sky) -> tuple[Array, Array]:
    ours, true = image.image, truth.image
    if image.pixel and truth.pixel:
        ours = regrid(image, Grid(true.shape[-2:], truth.pixel))
    elif ours.shape[-2:] != true.shape[-2:]:
        lacking = image if truth.pixel else truth
        raise UnfringeError(
            f"{lacking.name}: the images differ in size, and this one gives no pixel size; "
            "pass the truth's with --pixel"
        )
    if ours.shape != true.shape:
        if ours.ndim == true.ndim:
            raise UnfringeError(
                f"{image.name}: it has {len(ours)} channels and the truth {len(true)}; make "
                "them equal"
            )
        ours, true = (one.mean(axis=0) if one.ndim == 3 else one for one in (ours, true))
    return ours, true


def compare(
    image: SkyLike, truth: SkyLike, *, align: bool = False, pixel: Any = None
) -> dict[str, Any]:
    """Score an image on the truth's grid: `snr_db`, `correlation`, `flux_ratio` and `shift`.

    Args:
        align: First shift the image onto the truth, as closure phases fix no position. `shift` is
            then the (rows, columns) by which it moved.
        pixel: The truth's pixel size, if its header lacks one.
    """
    wanted = as_sky(truth, pixel, flux=True)
    ours, true = _on_one_grid(as_sky(image, flux=True), wanted)
    if not true.any():
        raise UnfringeError(f"{wanted.name}: it is zero everywhere; give the true image")
    moved = best_shift(np.abs(ours), np.abs(true)) if align else (0.0, 0.0)
    ours = shift(ours.real, *moved) if align else ours
    first, second = ours - ours.mean(), true - true.mean()
    return {
        "snr_db": snr_db(ours, true),
        "correlation": float(
            np.vdot(first, second).real / (np.linalg.norm(first) * np.linalg.norm(second) or 1)
        ),
        "flux_ratio": float(abs(ours.sum() / true.sum())) if true.sum() else None,
        "shift": list(moved),
    }
