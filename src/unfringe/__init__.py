"""Images from radio and optical interferometers and sensor arrays, by sparse optimisation.

    result = unfringe.image(unfringe.read("star.oifits"))

The names in `__all__` are the public interface. They load on first use, so the command starts
quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfringe.model.version import __version__

if TYPE_CHECKING:
    from unfringe.api.files import describe, read, read_result, write
    from unfringe.api.fitting import fit
    from unfringe.api.imaging import image
    from unfringe.api.measurement import measurement
    from unfringe.api.observing import simulate
    from unfringe.api.predicting import predict
    from unfringe.api.scoring import compare
    from unfringe.model.array import ArrayData
    from unfringe.model.errors import UnfringeError
    from unfringe.model.grid import Grid, Window
    from unfringe.model.optical import OpticalData
    from unfringe.model.result import Result
    from unfringe.model.sky import Sky
    from unfringe.model.visibilities import Visibilities
    from unfringe.report.page import write_report
    from unfringe.solvers.basis_pursuit import basis_pursuit

_HOMES = {
    "api.files": ("describe", "read", "read_result", "write"),
    "api.fitting": ("fit",),
    "api.imaging": ("image",),
    "api.measurement": ("measurement",),
    "api.observing": ("simulate",),
    "api.predicting": ("predict",),
    "api.scoring": ("compare",),
    "model.array": ("ArrayData",),
    "model.errors": ("UnfringeError",),
    "model.grid": ("Grid", "Window"),
    "model.optical": ("OpticalData",),
    "model.result": ("Result",),
    "model.sky": ("Sky",),
    "model.visibilities": ("Visibilities",),
    "report.page": ("write_report",),
    "solvers.basis_pursuit": ("basis_pursuit",),
}

__all__ = [
    "ArrayData", "Grid", "OpticalData", "Result", "Sky", "UnfringeError", "Visibilities", "Window",
    "__version__", "basis_pursuit", "compare", "describe", "fit", "image", "measurement",
    "predict", "read", "read_result", "simulate", "write", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"unfringe.{home}"), name)
    raise AttributeError(f"module 'unfringe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
