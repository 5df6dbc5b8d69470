"""Which channels, baselines and measurements of an OIFITS table the user means."""

import fnmatch
import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from unfringe.io.radio.row_selection import uv_limits
from unfringe.io.selection import in_range, pick_indices
from unfringe.model.errors import UnfringeError
from unfringe.model.optical import PHASES
from unfringe.model.selection import Selection
from unfringe.model.types import Array


def in_ranges(wavelengths: Array, text: str | None) -> Array:
    """Which wavelengths lie in any of the ranges, as in "1.5um:1.6um,2um:2.2um"."""
    ranges = [None] if text is None else re.split(r"(?<=[^\d\s])\s*,", text)  # 1,5um is a number
    return np.any([in_range(wavelengths, one) for one in ranges], axis=0)


def chosen_channels(wavelengths: Array, selection: Selection) -> Array:
    """Those of one OI_WAVELENGTH table that --channels and --wavelengths keep."""
    numbered = pick_indices(selection.channels, len(wavelengths), "--channels")
    return numbered & in_ranges(wavelengths, selection.wavelengths)


def free_channels(wavelengths: Array, text: str | None) -> Array:
    """Those that --continuum names, by number or by wavelength."""
    if text is None or text.strip().lower() == "auto":
        return np.zeros(len(wavelengths), bool)
    if re.search(r"[^\W\d]", text):
        return in_ranges(wavelengths, text)
    return pick_indices(text, len(wavelengths), "--continuum")


def spans(wavelengths: Array, chosen: Array) -> list[tuple[float, float]]:
    """The range of wavelength that each chosen channel covers."""
    half = np.abs(np.gradient(wavelengths)) / 2 if len(wavelengths) > 1 else 1e-6 * wavelengths
    return list(zip((wavelengths - half)[chosen], (wavelengths + half)[chosen], strict=True))


def baseline_terms(text: str | None) -> list[tuple[bool, tuple[str, ...]]]:
    """Of each baseline or station in --antennas: whether it is kept, and its one or two patterns.

    As for radio data, a ! leaves out all that follow it, up to a semicolon.
    """
    terms: list[tuple[bool, tuple[str, ...]]] = []
    for part in [] if text is None else re.split(";|,(?=!)", text.upper().replace(" ", "")):
        first, between, second = part.removeprefix("!").partition("&")
        ends = [first.split(","), (second or first).split(",")]
        named = product(*ends) if between else (tuple(one.split("-")) for one in ends[0])
        terms += [(not part.startswith("!"), one) for one in named]
    if not all(all(one) and len(one) < 3 for _, one in terms):
        raise UnfringeError(
            f"cannot read --antennas {text}; give baselines or stations to keep, or with ! to "
            "leave out, as in A0-G1,A0-J2 or '!K0'"
        )
    return terms


def chosen_rows(stations: Sequence[Sequence[set[str]]], text: str | None) -> Array:
    """Which rows --antennas keeps. A triangle needs all three of its baselines.

    Args:
        stations: For each station of each row, the names that it goes by.
    """
    terms = baseline_terms(text)

    def kept(*ends: set[str]) -> bool:
        matches = {
            keeps
            for keeps, patterns in terms
            if any(all(map(fnmatch.filter, way, patterns)) for way in (ends, ends[::-1]))
        }
        return False not in matches and (True in matches or not any(k for k, _ in terms))

    return np.array([all(map(kept, row, [*row[1:], row[0]])) for row in stations], bool)


def within_lengths(lengths: Array, wavelengths: Array, text: str | None) -> Array:
    """For rows of legs in metres, the cells whose legs all lie within --uv-range."""
    low, high, metres = uv_limits(text) if text else (0, np.inf, True)
    lengths = lengths[..., None] / (np.ones(1) if metres else wavelengths)
    return np.asarray(~((lengths < low) | (lengths > high)).any(axis=1))


def precise(kind: str, sigma: Array, selection: Selection) -> Array:
    """Which errors are within the user's limit. Those of phases are in degrees."""
    most = selection.max_phase_error if kind in PHASES else selection.max_amplitude_error
    return ~(sigma > (np.inf if most is None else most))
