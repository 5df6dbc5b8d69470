"""What ties a checkpoint to its problem. Stored checkpoints depend on every word of it."""

import hashlib
from collections.abc import Sequence

import numpy as np

from unfringe.methods.radio.aids import Aids
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.dishes import BUILT_IN
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.option import given
from unfringe.model.sky import Sky
from unfringe.operators.resample import regrid

#: Options that do not change the image, or that the digest of the problem covers.
_FREE_OPTIONS = (
    "threads",
    "seed",
    "primary_beam",
    "size",
    "pixel",
    "method",
    "beam",
    "mask",
    "single_dish",
)


def fingerprint(
    summary: DataSummary, grid: Grid, power: float, recipe: Recipe, aids: Sequence[Aids], job: Job
) -> str:
    """That of a plane or a cube, whose data have this weighted power."""
    beam = np.asarray(0)
    if (sky := job.images.get("primary_beam")) and sky.name != BUILT_IN.name:
        plane = sky.image.mean(axis=0) if sky.image.ndim == 3 else sky.image
        covered = regrid(Sky(np.ones_like(plane), sky.pixel), grid)
        beam = regrid(Sky(plane, sky.pixel), grid) / np.maximum(covered, 1e-30)
    digest = hashlib.sha256(
        f"(Grid(shape={grid.shape}, pixel={grid.pixel!r}), {summary.counts}, "
        f"'{summary.power:.10g}', '{power:.10g}')".encode()
    )
    for array in (summary.sample.u, summary.sample.v, summary.sample.values, beam):
        digest.update(array.tobytes())
    for mask, dish in aids:
        for aid in (mask, dish.values if dish else None):
            digest.update(b"" if aid is None else aid.tobytes())
    options = {k: v for k, v in given(job.settings).items() if k not in _FREE_OPTIONS}
    return (
        f"{digest.hexdigest()} Recipe(bases={recipe.bases}, reweightings={recipe.reweightings}, "
        f"least_softening={recipe.least_softening}, allows_points={recipe.automatic}) "
        f"{sorted(options.items())}"
    )


def open_journal(term: DataSum, recipe: Recipe, aids: Aids, job: Job) -> None:
    """Open the job's checkpoint, if it has one, for the data as they were read."""
    if job.checkpoint and not job.journal:
        plan = term.plan
        job.open_journal(fingerprint(plan.summary, plan.grid, term.sums.power, recipe, [aids], job))
