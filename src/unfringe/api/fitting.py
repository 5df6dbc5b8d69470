"""`fit`: a model with a few parameters, where an image has too many."""

import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event

from threadpoolctl import threadpool_limits

from unfringe.io.formats import Data
from unfringe.methods.optical.fitting import fit_model
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job, Progress
from unfringe.model.optical import OpticalData
from unfringe.model.option import given
from unfringe.model.result import Result
from unfringe.model.settings import Settings


def fit(
    data: Data,
    model: str = "auto",
    *,
    background: bool | None = None,
    smearing: bool | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    stop: Event | None = None,
) -> Result:
    """Fit shapes to optical data. See `Result.components` and `Result.parameters`.

    Args:
        model: "auto", "binary", "point", "disc", "limb", "ring" or "gaussian"; or a sum, such as
            "point+ring" or "limb+companion".
        background: Fit over-resolved flux, or V(0). By default, if the data ask for it.
        smearing: Smear fringes over EFF_BAND. By default, unless that fits worse.
        bootstrap: How many resamples give the errors. With none, they are from the covariance.
        progress, stop: As for `image`.

    Raises:
        UnfringeError: If the data or the options cannot be used; the message says why.
    """
    began = time.perf_counter()
    if not isinstance(data, OpticalData):
        name = data.observation.name if hasattr(data, "observation") else "the data"
        raise UnfringeError(f"{name}: models are fitted to OIFITS data only; make an image instead")
    if not 0 <= bootstrap <= 100_000:
        raise UnfringeError(f"--bootstrap is {bootstrap}; give a number from 0 to 100000")
    settings = Settings(background=background, smearing=smearing, seed=seed)
    job = Job(settings, progress=progress, stop=stop)
    with threadpool_limits(1):
        result = fit_model(data, model, bootstrap, job)
    if job.stopped:
        job.warn(
            "stopped",
            "The run was stopped early; the errors are rough, and a better model may exist.",
        )
    return replace(
        result,
        method="fit",
        seconds=time.perf_counter() - began,
        converged=bool(result.converged) and not job.stopped,
        **job.notes(),
        settings={"model": model, "bootstrap": bootstrap} | given(settings),
    )
