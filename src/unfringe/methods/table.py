"""The one table from a method's name to its code, its data and its papers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.model.array import ArrayData
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.settings import Settings
from unfringe.model.visibilities import Visibilities, VisibilityStream
from unfringe.operators.wavelets import DIRAC, SPARSITY_AVERAGING

Runner = Callable[[Any, Job], Result]

PAPERS = {
    "carrillo": (
        "Carrillo, McEwen & Wiaux 2014, PURIFY: a new approach to radio-interferometric imaging, "
        "MNRAS 439, 3591"
    ),
    "birdi": (
        "Birdi, Repetti & Wiaux 2017, A regularized tri-linear approach for optical "
        "interferometric imaging, MNRAS 468, 1142"
    ),
    "auria": (
        "Auría, Carrillo, Thiran & Wiaux 2014, Tensor optimization for optical-interferometric "
        "imaging, MNRAS 437, 2083"
    ),
    "thiebaut": (
        "Thiébaut, Soulez & Denis 2013, Exploiting spatial sparsity for multiwavelength imaging "
        "in optical interferometry, JOSA A 30, 160"
    ),
    "moscoso": (
        "Moscoso, Novikov, Papanicolaou & Ryzhik 2012, A differential equations approach to "
        "l1-minimization with applications to array imaging, Inverse Problems 28, 105001"
    ),
    "young": (
        "Thiébaut & Young 2017, Principles of image reconstruction in optical interferometry: "
        "tutorial, JOSA A 34, 904"
    ),
    "chael": (
        "Chael et al. 2018, Interferometric imaging directly with closure phases and closure "
        "amplitudes, ApJ 857, 23"
    ),
    "kluska": (
        "Kluska et al. 2014, SPARCO: a semi-parametric approach for image reconstruction of "
        "chromatic objects, A&A 564, A80"
    ),
}


@dataclass(frozen=True)
class Method:
    """A way to image.

    Attributes:
        runners: For each type of data that it takes, the function that does the work.
    """

    runners: dict[type, Runner]
    papers: tuple[str, ...]


def _run(target: str, *arguments: Any) -> Result:
    """Call a method's function, importing it only now: each needs its own part of SciPy."""
    module, function = target.split(":")
    return getattr(import_module(f"unfringe.methods.{module}"), function)(*arguments)


def _method(target: str, kinds: tuple[type, ...], *papers: str) -> Method:
    return Method(dict.fromkeys(kinds, partial(_run, target)), papers)


RECIPES = {
    "sara": Recipe(SPARSITY_AVERAGING, reweightings=6, least_softening=1, allows_points=True),
    "bpsa": Recipe(SPARSITY_AVERAGING),
    "bp": Recipe((DIRAC,)),
    "rwbp": Recipe((DIRAC,), reweightings=3, least_softening=16),
    "bpdb8": Recipe((8,)),
    "rwbpdb8": Recipe((8,), reweightings=3, least_softening=32),
    "tv": Recipe(None),
    "rwtv": Recipe(None, reweightings=3, least_softening=64),
}
_GELMA = _method("pursuit:image_visibilities", (Visibilities, OpticalData), "moscoso")

METHODS = {
    **{
        name: Method(
            dict.fromkeys(
                (Visibilities, VisibilityStream),
                partial(_run, "radio.pipeline:image_radio", recipe),
            ),
            ("carrillo",),
        )
        for name, recipe in RECIPES.items()
    },
    "closure": _method("optical.pipeline:image_closure", (OpticalData, Visibilities), "young"),
    "trilinear": _method(
        "optical.tensor.trilinear:image_trilinear", (OpticalData,), "birdi", "auria"
    ),
    "am": _method("optical.tensor.trilinear:image_alternating", (OpticalData,), "auria"),
    "nm": _method("optical.tensor.nuclear:image_nuclear", (OpticalData,), "auria"),
    "sources": _method("sources.imaging:image_sources", (Visibilities, OpticalData), "thiebaut"),
    "gelma": Method(
        _GELMA.runners | {ArrayData: partial(_run, "arrays:image_scatterers")}, _GELMA.papers
    ),
    "kirchhoff": _method("arrays:image_kirchhoff", (ArrayData,)),
}


def options_of(method: str) -> frozenset[str]:
    """The settings that a method heeds."""
    return Settings.heeded_by(method, "radio" if method in RECIPES else method)


def default_method(data: object, options: set[str]) -> tuple[str, str]:
    """The method for these data when the user names none, and the reason."""
    if isinstance(data, ArrayData):
        return "gelma", "these are echoes of a sensor array"
    if not isinstance(data, OpticalData):
        return "sara", "these are complex visibilities"
    closure = "closure", "these are optical amplitudes and phases"
    if not data.phase_referenced:  # which spares the import
        return closure
    from unfringe.methods.sources.imaging import looks_like_points

    if looks_like_points(data) and options <= options_of("sources"):
        return "sources", "the phases are absolute, and no baseline resolves the sources"
    return closure
