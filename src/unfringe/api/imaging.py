"""`image`: choose a method, run it, and dress its result."""

import hashlib
import re
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields, is_dataclass, replace
from pathlib import Path, PurePath
from threading import Event
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from unfringe.api.files import as_sky
from unfringe.cluster import connect
from unfringe.io.files import PathLike
from unfringe.io.formats import Data
from unfringe.io.images.masks import read_mask
from unfringe.io.images.single_dish import read_single_dish
from unfringe.io.results.checkpoint import CheckpointFile
from unfringe.io.results.planes import plane_folder
from unfringe.methods.table import METHODS, RECIPES, default_method, options_of
from unfringe.methods.uncertainty import uncertainty_maps
from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job, Progress
from unfringe.model.mask import Mask
from unfringe.model.optical import OpticalData
from unfringe.model.option import flag, given
from unfringe.model.resources import cores
from unfringe.model.result import Result
from unfringe.model.settings import Settings
from unfringe.model.units import to_radians
from unfringe.model.visibilities import Visibilities, VisibilityStream, in_memory

_KINDS = {
    Visibilities: "radio visibilities",
    VisibilityStream: "radio visibilities",
    OpticalData: "optical data",
    ArrayData: "array data",
}
#: Options that Python may give as paths, quantities or numbers.
_TEXTS = ("pixel", "rho", "taper", "single_dish")


def _mask(source: Any) -> Mask:
    """From a file, or from a boolean image of the grid's shape."""
    if isinstance(source, str | PurePath):
        return read_mask(source)
    if np.ndim(source) != 2:
        raise UnfringeError("give the mask as a file, or as a boolean array with two axes")
    return Mask("the mask", np.nan_to_num(source)[None] != 0)


def _shape(size: Any) -> tuple[int, int]:
    text = (
        f"{size[1]}x{size[0]}" if isinstance(size, tuple | list) and len(size) == 2 else str(size)
    )
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?:[x×,]\s*(\d{1,9}))?\s*", text.lower())
    if not found or min(int(found[1]), int(found[2] or found[1])) < 4:
        raise UnfringeError(
            f"cannot use --size {size}; give 4 or more pixels, as in 256 or 320x200"
        )
    return int(found[2] or found[1]), int(found[1])


def make_job(options: dict[str, Any]) -> Job:
    """Convert the options to their inner form; the settings keep them as text."""
    options = {name: value for name, value in options.items() if value is not None}
    images = {name: as_sky(options[name]) for name in Settings.images() if name in options}
    shape = _shape(options["size"]) if "size" in options else None
    pixel = Grid((1, 1), to_radians(options["pixel"])).pixel if "pixel" in options else None
    mask = _mask(options["mask"]) if "mask" in options else None
    options |= {"mask": mask.name} if mask else {}
    options |= {name: sky.name for name, sky in images.items()}
    options |= {name: str(options[name]) for name in _TEXTS if name in options}
    options |= {name: value.item() for name, value in options.items() if hasattr(value, "item")}
    if shape:
        options["size"] = str(shape[0]) if shape[0] == shape[1] else f"{shape[1]}x{shape[0]}"
    settings = Settings(**options)
    return Job(settings, shape, pixel, images, settings.threads or cores(), mask=mask)


def _choose_method(data: Data, job: Job) -> str:
    asked, options = job.settings.method, set(given(job.settings))
    name, reason = (asked.lower(), "as asked") if asked else default_method(data, options)
    kind = Visibilities if isinstance(data, VisibilityStream) else type(data)
    if name not in METHODS or kind not in METHODS[name].runners:
        fitting = ", ".join(other for other, method in METHODS.items() if kind in method.runners)
        problem = (
            f"the method '{name}' does not take"
            if name in METHODS
            else f"there is no method '{name}' for"
        )
        raise UnfringeError(
            f"{data.observation.name}: {problem} {_KINDS[kind]}; use --method with one of {fitting}"
        )
    if idle := sorted(options - options_of(name)):
        raise UnfringeError(f"the method '{name}' does not use {flag(idle[0])}; leave it out")
    job.choose("method", name, reason)
    return name


def _feed(digest: Any, value: Any) -> None:
    """Hash the numbers of a data set or an image, but not where they came from."""
    if is_dataclass(value):
        value = {k: v for k, v in vars(value).items() if k in _hashed(value)}
    if isinstance(value, dict | tuple):
        for item in sorted(value.items()) if isinstance(value, dict) else value:
            _feed(digest, item)
    else:
        digest.update(value.tobytes() if hasattr(value, "tobytes") else repr(value).encode())


def _hashed(value: Any) -> set[str]:
    return {one.name for one in fields(value)} - {"observation", "name"}


def _fingerprint(data: Data, method: str, job: Job) -> str:
    digest = hashlib.sha256()
    options = given(job.settings) | job.images | {"method": method, "threads": None}
    _feed(digest, (data, options))
    return digest.hexdigest()


def image(
    data: Data,
    *,
    method: str | None = None,
    size: int | tuple[int, int] | str | None = None,
    pixel: Any = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    stop: Event | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Make an image. Whatever is left out is chosen from the data and listed in `Result.choices`.

    Args:
        data: From `read` or `simulate`, or a `Visibilities` or `ArrayData` made of plain arrays.
        size: Pixels on a side, or (rows, columns).
        pixel: An angle, as text ("0.5mas") or an Astropy quantity.
        progress: Called often with the `stage`, the part `done` and `chi2`.
        stop: Set it from another thread to end early with the best image so far.
        workers: Start a local Dask cluster of this many processes.
        scheduler: Or use the cluster at this address, or behind this `distributed.Client`.
        checkpoint: Where the method saves its state, every `checkpoint_interval`
            seconds and when stopped. A radio cube also keeps its planes beside it, in a folder
            whose name ends in ".planes". The caller removes the files.
        resume: Go on from that checkpoint, if it exists.
        options: The other options of the command, such as `uncertainty` and `prior`. Those that
            name a FITS image also take an array or a `Sky`. For radio data `prior` is an object
            with `forward`, `adjoint`, `value` and `prox`; see the manual.

    Raises:
        UnfringeError: If the data or the options cannot be used; the message says why.
    """
    began = time.perf_counter()
    if type(data) not in _KINDS:
        raise UnfringeError(
            "give data from unfringe.read(path), or unfringe.Visibilities(u, v, values, sigma)"
        )
    own = None if isinstance(options.get("prior"), str) else options.pop("prior", None)
    job = make_job({"method": method, "size": size, "pixel": pixel, "seed": seed, **options})
    job.progress, job.stop = progress, stop
    name = _choose_method(data, job)
    if path := job.settings.single_dish:
        job.single_dish = read_single_dish(path, data.observation.rest_frequency)
    if own is not None:
        from unfringe.priors.scaled import check_prior

        if name not in RECIPES:
            raise UnfringeError(
                f"the method '{name}' takes a prior by name; an object needs a radio method"
            )
        check_prior(own)
        job.prior = own
        job.choose("prior", type(own).__name__, "as asked")
    if resume and not checkpoint:
        raise UnfringeError("there is no checkpoint to resume from; name one, or leave out resume")
    saved = (
        CheckpointFile(Path(checkpoint).absolute(), resume, checkpoint_interval)
        if checkpoint
        else None
    )
    job.checkpoint = saved
    if isinstance(data, Visibilities | VisibilityStream) and name not in RECIPES:
        data = in_memory(data)
    if checkpoint and name not in RECIPES:  # a stream has no fingerprint until it has been read
        job.open_journal(_fingerprint(data, name, job))
    planes = plane_folder(saved) if job.settings.cube and name in RECIPES else nullcontext()
    # Idle BLAS threads spin, and would starve the threads of the FFTs and the wavelets.
    with planes as job.planes, connect(workers, scheduler) as job.cluster, threadpool_limits(1):
        result = METHODS[name].runners[type(data)](data, job)
    if job.stopped:
        job.warn("stopped", "The run was stopped early; this is the best image so far.")
    elif not result.converged and max(result.chi2.values()) < 100:  # or more would not help
        job.warn(
            "not_converged",
            "The solver reached its iteration limit before it settled; raise --iterations.",
        )
    maps = {} if result.samples is None else uncertainty_maps(result.image, result.samples)
    return replace(
        result,
        method=name,
        seconds=time.perf_counter() - began,
        converged=bool(result.converged) and not job.stopped,
        maps=result.maps | maps,
        **job.notes(),
        settings=given(job.settings),
    )
