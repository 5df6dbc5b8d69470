"""What ties a checkpoint to its problem. Stored checkpoints depend on every word of it."""

import hashlib

import numpy as np

from unfringe.methods.radio.aids import Aids
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.dishes import BUILT_IN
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


def open_journal(term: DataSum, recipe: Recipe, aids: Aids, job: Job) -> None:
    """Open the job's checkpoint, if it has one, for the data as they were read."""
    if not job.checkpoint:
        return
    summary, grid, beam = term.plan.summary, term.plan.grid, np.asarray(0)
    if (sky := job.images.get("primary_beam")) and sky.name != BUILT_IN.name:
        plane = sky.image.mean(axis=0) if sky.image.ndim == 3 else sky.image
        covered = regrid(Sky(np.ones_like(plane), sky.pixel), grid)
        beam = regrid(Sky(plane, sky.pixel), grid) / np.maximum(covered, 1e-30)
    digest = hashlib.sha256(
        f"(Grid(shape={grid.shape}, pixel={grid.pixel!r}), {summary.counts}, "
        f"'{summary.power:.10g}', '{term.sums.power:.10g}')".encode()
    )
    for array in (summary.sample.u, summary.sample.v, summary.sample.values, beam):
        digest.update(array.tobytes())
    for aid in (aids.mask, aids.dish.values if aids.dish else None):
        digest.update(b"" if aid is None else aid.tobytes())
    options = {k: v for k, v in given(job.settings).items() if k not in _FREE_OPTIONS}
    job.open_journal(
        f"{digest.hexdigest()} Recipe(bases={recipe.bases}, reweightings={recipe.reweightings}, "
        f"least_softening={recipe.least_softening}, allows_points={recipe.automatic}) "
        f"{sorted(options.items())}"
    )
