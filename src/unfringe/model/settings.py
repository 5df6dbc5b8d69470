"""Everything a user may choose. This module is light, as the command's help is made from it."""

import math
from dataclasses import dataclass
from typing import Literal

from unfringe.model.errors import UnfringeError
from unfringe.model.optical_options import OpticalOptions
from unfringe.model.option import Options, option
from unfringe.model.radio_options import RadioOptions

_ITERATIVE = "radio closure trilinear am sources gelma"


@dataclass(frozen=True, kw_only=True)
class GeneralOptions(Options):
    """The part of `Settings` that several families of methods share."""

    method: str | None = option(
        "sara, bp, bpdb8, bpsa, tv, rwbp, rwbpdb8, rwtv, closure, trilinear, am, nm, sources, "
        "gelma or kirchhoff"
    )
    size: str | None = option("Pixels on a side, or WIDTHxHEIGHT")
    pixel: str | None = option("Side of a pixel, as in 0.5mas")
    seed: int = option("Seed of every random choice", default=0, within=(0, 2**63))
    cube: bool | None = option("One image for each channel", "radio closure trilinear")
    uncertainty: int = option(
        "Number of samples, such as 20, for error bars and maps of the errors",
        _ITERATIVE,
        default=0,
        within=(0, 10_000),
    )
    threads: int | None = option("Threads to use. By default, all cores", within=(1, 1024))
    iterations: int | None = option(
        "Most iterations of one solve", f"{_ITERATIVE} nm", within=(1, math.inf)
    )
    tolerance: float | None = option(
        "How near its optimum a solve must end. Smaller is slower and more exact",
        f"{_ITERATIVE} nm",
        within=(1e-15, 1),
    )
    solver: Literal["tuned", "paper"] | None = option(
        "The tuned algorithm, or the paper's own", "radio trilinear am sources gelma"
    )
    prior: str | None = option(
        "For closure: smooth, sa, tv, l1, compact. For trilinear: none, l1, rwl1, db8, rwdb8, "
        "joint, jointdb8. For nm: sum, unfold. For sources: joint, separable, grey",
        "closure trilinear nm sources",
    )
    prior_weight: float | None = option(
        "Weight of the prior", "closure trilinear sources gelma", within=(0, 1e30)
    )


@dataclass(frozen=True, kw_only=True)
class Settings(OpticalOptions, RadioOptions, GeneralOptions):
    """How to image. Whatever is left out is chosen from the data."""

    smoothness: float | None = option(
        "Weight of spectral smoothness relative to the data", "sources", within=(0, 1e12)
    )
    rho: str | None = option(
        "ADMM penalty of the paper's solver: a number, alt, eta or balance", "sources"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.uncertainty == 1:
            raise UnfringeError("--uncertainty needs at least 2 solves; 20 is a good number")
        if self.robust is not None and self.weighting not in (None, "briggs"):
            raise UnfringeError("--robust belongs to --weighting briggs; leave one of them out")
