"""Everything a user may choose. This module is light, as the command's help is made from it."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal

from unfringe.model.errors import UnfringeError


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which data to read.

    Attributes:
        target: Name or number of the target (OIFITS), source (UVFITS) or field (Measurement Set).
        instrument: Keep the OIFITS tables whose INSNAME contains this text.
        wavelengths: A range of wavelength or frequency, as in 1.5um:1.7um.
        dates: A range of MJD or of dates, as in 2016-06-01:2016-06-30 (OIFITS).
        observables: Which of vis2,t3phi,t3amp,visamp,visphi to keep (OIFITS).
        amplitude_floor: Least error of V² and amplitudes, as a fraction of the value (OIFITS).
        phase_floor: Least error of phases, in degrees (OIFITS).
        phase_referenced: Take VISPHI as absolute where the file does not say (OIFITS).
        spw: Spectral windows or IFs to keep, from zero, as in 0,2 or 1:3.
        channels: Channels to keep in each window, from zero, as in 4:59 (both ends included).
        column: Measurement Set column to read. By default CORRECTED_DATA, else DATA.
    """

    target: str | None = None
    instrument: str | None = None
    wavelengths: str | None = None
    dates: str | None = None
    observables: str | None = None
    amplitude_floor: float | None = None
    phase_floor: float | None = None
    phase_referenced: bool | None = None
    spw: str | None = None
    channels: str | None = None
    column: str | None = None

    def __post_init__(self) -> None:
        _require_within(self, {"amplitude_floor": (0, 1), "phase_floor": (0, 180)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to image. Whatever is left out is chosen from the data.

    Attributes:
        method: sara, bp, bpdb8, bpsa, tv, rwbp, rwbpdb8, rwtv, closure, trilinear, am, nm,
            sources, gelma or kirchhoff.
        size: Pixels on a side, or WIDTHxHEIGHT.
        pixel: Side of a pixel, as in 0.5mas.
        seed: Seed of every random choice.
        cube: One image for each channel (radio methods, closure, trilinear).
        uncertainty: Number of re-noised solves for the deviation and significance maps.
        threads: Threads to use. By default, all cores.
        iterations: Most iterations of one solve.
        tolerance: Relative change at which a solve stops. Smaller is slower and more exact.
        solver: The tuned algorithm, or the paper's own (radio methods, sources, gelma).
        positivity: Keep the image at or above zero (radio methods, gelma).
        points: Fit point sources beside the wavelets (sara). By default, if the data show some.
        noise_bound: Fit to exactly this χ² per datum, trusting the error bars (radio methods).
        weighting: Density weights of the visibilities (radio methods).
        robust: Briggs's parameter, from -2 (nearly uniform) to 2 (nearly natural).
        w_term: Model the w-term. By default it is modelled where it matters.
        primary_beam: FITS image of the primary beam, centred on the field (radio methods).
        prior: For closure: smooth, sa, tv, l1, compact. For trilinear: none, l1, rwl1, db8, rwdb8,
            joint. For nm: sum, unfold. For sources: joint, separable, grey.
        prior_weight: Weight of the prior (closure, trilinear, sources).
        starts: Number of starting images (closure, trilinear, am).
        start: FITS image to start from (closure, trilinear).
        prior_image: FITS image that the result should resemble (closure).
        star: Fit an unresolved central star with its own spectrum beside the image (closure).
        star_index: Spectral index of that star, F_λ ∝ λ^index. By default -4.
        smoothness: Weight of spectral smoothness relative to the data (sources).
        rho: ADMM penalty of the paper's solver: a number, alt, eta or balance (sources).
    """

    method: str | None = None
    size: str | None = None
    pixel: str | None = None
    seed: int = 0
    cube: bool | None = None
    uncertainty: int = 0
    threads: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    solver: Literal["tuned", "paper"] | None = None
    positivity: bool | None = None
    points: bool | None = None
    noise_bound: float | None = None
    weighting: Literal["natural", "uniform", "briggs"] | None = None
    robust: float | None = None
    w_term: bool | None = None
    primary_beam: str | None = None
    prior: str | None = None
    prior_weight: float | None = None
    starts: int | None = None
    start: str | None = None
    prior_image: str | None = None
    star: bool | None = None
    star_index: float | None = None
    smoothness: float | None = None
    rho: str | None = None

    def __post_init__(self) -> None:
        _require_within(self, _LIMITS)
        if self.uncertainty == 1:
            raise UnfringeError("--uncertainty needs at least 2 solves; 20 is a good number")
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise UnfringeError(f"{flag(name)} must be one of {', '.join(allowed)}")
        if self.robust is not None and self.weighting not in (None, "briggs"):
            raise UnfringeError("--robust belongs to --weighting briggs; leave one of them out")


_CHOICES = {"solver": ("tuned", "paper"), "weighting": ("natural", "uniform", "briggs")}
_LIMITS = {
    "seed": (0, 2**63),
    "uncertainty": (0, 10_000),
    "threads": (1, 1024),
    "iterations": (1, math.inf),
    "tolerance": (1e-15, 1),
    "noise_bound": (1e-30, 1e30),
    "robust": (-5, 5),
    "prior_weight": (0, 1e30),
    "starts": (1, 10_000),
    "star_index": (-20, 20),
    "smoothness": (0, 1e12),
}


def flag(name: str) -> str:
    """An option as it is typed on the command line."""
    return "--" + name.replace("_", "-")


def given(options: Selection | Settings) -> dict[str, Any]:
    """The options that differ from their defaults."""
    values = ((one, getattr(options, one.name)) for one in fields(options))
    return {one.name: value for one, value in values if value is not None and value != one.default}


def _require_within(options: Selection | Settings, limits: dict[str, Any]) -> None:
    for name, (low, high) in limits.items():
        value = getattr(options, name)
        if value is not None and not low <= value <= high:
            raise UnfringeError(f"{flag(name)} is {value}; give a number from {low:g} to {high:g}")
