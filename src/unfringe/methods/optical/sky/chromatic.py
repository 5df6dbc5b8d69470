"""Grey, a star in its environment, or a cube: whichever best predicts data that it has not seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfringe.methods.optical.data.folds import folds_of
from unfringe.methods.optical.data.trust import MOST_CHANNELS, cube_channels, softened
from unfringe.methods.optical.search.held_out import training
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.search.trials import TRIAL
from unfringe.methods.optical.sky.model import SkyModel
from unfringe.methods.optical.sky.parametric import STAR
from unfringe.methods.selection import CLEARLY, advantage
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.types import Array

#: One in so many nights, baselines or spectra is left out.
_FOLD = 5
#: The part of the left-out χ² that each must remove. A cube can also mimic errors of calibration.
_GAINS = {"star": 0.1, "cube": 0.3}
#: The least range of wavelength, as a fraction, over which each can differ from a grey image.
_NARROWEST = {"star": 0.02, "cube": 1e-5}
#: A fainter star than this part of the flux is only a bright pixel.
_FAINTEST_STAR = 0.05
#: The most unknowns of a cube whose pixels are ours to choose, and its planes if it has lines.
_MOST_VOXELS, _MOST_PLANES = 200_000, 80
#: The χ² for each spectrum that a merger of planes may cost, and the charge for spanning the band.
_MERGEABLE, _SPREAD = 5.0, 20.0


def _bins(found: Solution, waves: Array) -> Array:
    """The first channel of each plane, with neighbours merged by Ward's rule.

    Merging two bins costs the χ² that they could shed apart, as their residuals differ.
    """
    likelihood = found.problem.likelihood
    residual = likelihood.predict(found.problem.values(found.unknowns)) - likelihood.value
    residual = np.where(likelihood.is_phase, np.exp(1j * residual), residual)
    kind = np.concatenate([np.full(r.stop - r.start, r.start) for r in likelihood.rows.values()])
    series = np.unique(likelihood.record + 1j * kind, return_inverse=True)[1]
    cells = np.searchsorted(waves, likelihood.wavelength), series
    weights, sums = (np.zeros((len(waves), series.max() + 1), one) for one in (float, complex))
    np.add.at(weights, cells, likelihood.weight)
    np.add.at(sums, cells, likelihood.weight * residual)
    starts = list(range(len(waves)))

    def cost(k: int) -> float:
        """For each series, beyond the one that noise gives. Other instruments cost nothing."""
        a, b = starts[k : k + 2]
        gaps = np.abs(sums[a] * weights[b] - sums[b] * weights[a]) ** 2
        both = weights[a] * weights[b] * (weights[a] + weights[b])
        excess = np.sum(gaps[both > 0] / both[both > 0] - 1) / weights.shape[1]
        return float(
            excess + _SPREAD * np.ptp(waves[a : [*starts, len(waves)][k + 2]]) / np.ptp(waves)
        )

    costs = [cost(k) for k in range(len(starts) - 1)]
    while len(starts) > MOST_CHANNELS and (len(starts) > _MOST_PLANES or min(costs) < _MERGEABLE):
        k = int(np.argmin(costs))
        gone = starts.pop(k + 1)
        weights[starts[k]] += weights[gone]
        sums[starts[k]] += sums[gone]
        del costs[k]
        for near in {k - 1, k} & set(range(len(costs))):
            costs[near] = cost(near)
    return np.array(starts)


def _coarsened(sky: SkyModel, planes: int, job: Job) -> SkyModel:
    """With fewer pixels, if they are ours to choose and so many planes would hold too many."""
    voxels = planes * sky.grid.shape[0] * sky.grid.shape[1]
    if job.shape or job.pixel or voxels <= _MOST_VOXELS:
        return sky
    return sky.coarse(max(sky.fringe / sky.grid.pixel * (_MOST_VOXELS / voxels) ** 0.5, 3))


def within_memory(found: Solution, planes: int) -> Solution:
    """The grey image on a grid that suits a cube of so many planes."""
    sky = _coarsened(found.sky, planes, found.problem.job)
    return found if sky.grid == found.sky.grid else found.on(sky).descended("imaging", 1)


def as_cube(found: Solution) -> Solution:
    """The start of a cube whose planes are all this image. They crowd where the sky changes."""
    job, data = found.problem.job, found.problem.likelihood.data
    waves = data.wavelengths
    sky = replace(found.sky, channels=cube_channels(data, job.for_task()))
    if len(waves) > 2 * MOST_CHANNELS:
        starts = _bins(found, waves)
        channels = np.array([one.mean() for one in np.split(waves, starts[1:])])
        sky = replace(sky, channels=channels, edges=(waves[starts - 1] + waves[starts])[1:] / 2)
    sky = _coarsened(sky, sky.shape[0], job)
    require_memory(400.0 * sky.size, "this cube", "lower --size or narrow --wavelengths")
    return found.on(sky)


def _left_out(start: Solution, out: Array) -> tuple[Solution, Array]:
    """A descent without the data that are `out`, and then the χ² of each of their spectra."""
    likelihood, stage = start.problem.likelihood, "testing on left-out data"
    kept = training(likelihood, out)
    if start.sky.channels is not None and start.misfit > 10:  # or the planes stay where they are
        start = start.descended(stage, TRIAL / 2, None, softened(kept, 9, 0.05))
    trial = start.descended(stage, TRIAL, None, kept)
    squares = likelihood.squares(trial.problem.values(trial.unknowns))[out]
    return trial, np.bincount(np.unique(likelihood.record[out], return_inverse=True)[1], squares)


def _has_plateau(found: Solution) -> bool:
    """Whether the longest fifth of the baselines leave room for a star."""
    lengths = np.hypot(*found.problem.likelihood.points[:2])
    far = found.problem.values(found.unknowns)[lengths >= np.quantile(lengths, 0.8)]
    return bool(np.abs(far).mean() > _FAINTEST_STAR)


def try_chromatic(
    name: str,
    found: Solution,
    afresh: Callable[[SkyModel], Solution],
    scores: dict[str, float],
) -> Solution:
    """Add a "star", or make a "cube", if that predicts left-out data clearly better.

    Args:
        afresh: Searches for the image of a sky model from new starts.
        scores: Gains the left-out χ² per datum of each model that is tried.
    """
    job, likelihood = found.problem.job, found.problem.likelihood
    folds = folds_of(likelihood, _FOLD, job.settings.seed)
    narrow = np.ptp(likelihood.wavelength) < _NARROWEST[name] * likelihood.wavelength.max()
    if getattr(job.settings, name) is False or narrow or not folds:
        return found
    if found.misfit < 1 or job.stopped or (name == "star" and not _has_plateau(found)):
        return found
    out = folds[0] == _FOLD // 2
    plain, before = _left_out(found, out)
    if name == "star":
        start = afresh(replace(found.sky, parametric=found.sky.parametric.adding(STAR)))
    else:
        start = as_cube(plain)
    trial, after = _left_out(start, out)
    counts = np.unique(likelihood.record[out], return_counts=True)[1]
    sure = advantage(after + 1, before + 1, counts) > CLEARLY
    # A star must help the typical spectrum, whereas a cube may help only the few that see a line.
    typical = np.exp(np.average(np.log((after + 1) / (before + 1)), weights=counts))
    better = sure and (typical if name == "star" else after.sum() / before.sum()) < 1 - _GAINS[name]
    if name == "star":
        parametric = trial.sky.parametric
        better &= parametric.shares(np.array(parametric.wavelength))[-1] > _FAINTEST_STAR
    old = "grey" if found.sky.parametric.find("star") is None else "star"
    scores |= {old: float(before.sum() / out.sum()), name: float(after.sum() / out.sum())}
    listed = ", ".join(f"{model} {value:.3g}" for model, value in scores.items())
    job.choose("colours", name if better else old, f"χ² per datum of left-out data: {listed}")
    return trial.descended(f"first {name}", TRIAL) if better else found
