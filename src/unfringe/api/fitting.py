"""`fit`: a model with a few parameters, where an image has too many."""

import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import Any

from threadpoolctl import threadpool_limits

from unfringe.io.formats import Data
from unfringe.methods.optical.fitting import fit_model
from unfringe.methods.optical.sky.steering import Assignments, Steering, assignments
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job, Progress
from unfringe.model.optical import OpticalData
from unfringe.model.option import flag, given
from unfringe.model.result import Result
from unfringe.model.settings import Settings
from unfringe.model.units import to_radians


def _as_text(values: dict[str, Any]) -> str:
    """As the command takes them."""

    def text(value: Any) -> str:
        if isinstance(value, tuple | list):
            return ":".join("" if end is None else str(end) for end in value)
        return str(value)

    return ",".join(f"{name}={text(value)}" for name, value in values.items())


def fit(
    data: Data,
    model: str = "auto",
    *,
    background: bool | None = None,
    smearing: bool | None = None,
    set: Assignments = None,
    fix: Assignments = None,
    bounds: Assignments = None,
    search: Any = None,
    epochs: bool | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    stop: Event | None = None,
) -> Result:
    """Fit shapes to optical data. See `Result.components` and `Result.parameters`.

    Args:
        model: "auto", "binary", "orbit", "point", "disc", "ellipse", "limb", "limb-linear",
            "limb-quadratic", "limb-sqrt", "ring", "lopsided-ring" or "gaussian"; or a sum, such
            as "point+ring" or "limb+companion".
        background: Fit over-resolved flux, or V(0). By default, if the data ask for it.
        smearing: Smear fringes over EFF_BAND. By default, unless that fits worse.
        set, fix: Starting values and fixed values, by the names that the result uses, as in
            `{"diameter_mas": 2}`. "2.diameter_mas" is that of the second part.
        bounds: Likewise, each a lower and an upper end.
        search: The radius of the search for companions, as text ("200mas") or a quantity.
        epochs: Fit each night; see `Result.tables["epochs"]`. By default, if they disagree.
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
    steered = {"set": set, "fix": fix, "bounds": bounds}
    wishes = {flag(name): assignments(one, flag(name)) for name, one in steered.items()}
    radius = None if search is None else to_radians(search)
    if radius is not None and radius <= 0:
        raise UnfringeError(f"--search is {search}; give a radius above zero, as in 200mas")
    asked = {name: _as_text(wishes[flag(name)]) for name in steered}
    asked |= {"search": search and str(search)}
    job = Job(settings, progress=progress, stop=stop)
    with threadpool_limits(1):
        result = fit_model(data, model, Steering(wishes, radius, epochs), bootstrap, job)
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
        settings={"model": model, "bootstrap": bootstrap}
        | {name: text for name, text in asked.items() if text}
        | ({} if epochs is None else {"epochs": epochs})
        | given(settings),
    )
