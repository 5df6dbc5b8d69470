"""What the heading of a table's column means: a quantity, and its unit."""

import re
import unicodedata
from math import pi

from unfringe.model.units import LIGHT_SPEED

_ERRORS = "sigma σ sig err error noise std unc uncertainty rms"
_PARTS = {
    "re": "re real vis_re vis_real re_v real_v re_vis real_vis data_re",
    "im": "im imag imaginary vis_im vis_imag im_v imag_v im_vis imag_vis data_im",
    "amplitude": "amplitude amp ampl vis_amp visamp iamp",
    "phase": "phase pha phi vis_phase visphi iphase",
}
#: Two of these make a line the header. The others are common words in a title.
_TELLING = {
    "u": "u uu ucoord",
    "v": "v vv vcoord",
    "w": "w ww wcoord",
    "re": _PARTS["re"],
    "im": _PARTS["im"],
    "sigma": "sigma σ sig err error noise std isigma vis_err vis_error vis_sigma uncertainty",
    "weight": "weight weights wt wgt",
    "frequency": "frequency frequencies freq freqs nu",
    "wavelength": "wavelength wave lambda wl",
    "flag": "flag flags flagged",
    "east": "east",
    "north": "north",
    "up": "up",
}
_SPELLINGS = {
    **_TELLING,
    **_PARTS,
    **{
        f"sigma_{name}": " ".join(
            f"{error}_{part} {part}_{error} {error}{part} {part}{error}"
            for part in parts.split()
            for error in _ERRORS.split()
        )
        + "".join(f" e_{part} d_{part} d{part}" for part in parts.split())
        for name, parts in _PARTS.items()
    },
    **{
        f"{name}_{hand}": f"{hand}{spelled}"
        for hand in ("rr", "ll")
        for name, spelled in (("amplitude", "amp"), ("phase", "phase"), ("sigma", "sigma"))
    },
    "variance": "variance var",
    "mjd": "mjd time_mjd",
    "jd": "jd time_jd",
    "time": "time",
    **{
        f"station{n}": f"t{n} " + " ".join(f"{s}{n} {s}_{n}" for s in ("station", "ant", "antenna"))
        for n in (1, 2)
    },
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_LENGTHS = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_LENGTHS |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1.0)
_WAVES = {
    prefix + word: scale
    for prefix, scale in (_PREFIXES | {"kilo": 1e3, "mega": 1e6}).items()
    for word in ("lambda", "λ", "wavelengths", "wavelength", "lam")
}
_FLUXES = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "njy": 1e-9, "kjy": 1e3}
#: Of baselines that need a frequency, to metres.
BASELINE_LENGTHS = _LENGTHS | {"s": LIGHT_SPEED, "ns": LIGHT_SPEED / 1e9}
_ANGLES = dict.fromkeys(("deg", "degree", "degrees", "d"), pi / 180)
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 1.0)
_DAYS = dict.fromkeys(("d", "day", "days", "mjd", "jd"), 1.0) | {"min": 1 / 1440}
_DAYS |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "utc", "ut"), 1 / 24)
_DAYS |= dict.fromkeys(("s", "sec", "seconds"), 1 / 86400)
_UNITS = {
    **dict.fromkeys("uvw", _WAVES | BASELINE_LENGTHS),
    **dict.fromkeys(("re", "im", "amplitude", "sigma"), _FLUXES),
    **dict.fromkeys(("wavelength", "east", "north", "up"), _LENGTHS),
    "phase": _ANGLES,
    "sigma_phase": _ANGLES,
    "frequency": {prefix + "hz": scale for prefix, scale in _PREFIXES.items()},
    # Signs and slashes are gone by now, so 1/Jy², Jy^-2 and Jy**-2 are spelled "1jy2" or "jy2".
    "weight": {f"{one}{unit}2": s**-2 for unit, s in _FLUXES.items() for one in ("", "1")},
    "variance": {f"{unit}2": scale**2 for unit, scale in _FLUXES.items()},
    "time": _DAYS,
}
_ALL_UNITS = {unit for units in _UNITS.values() for unit in units}


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text).lower().replace("μ", "u").replace("°", " deg")
    return re.findall(r"[^\W_]+", plain)


def units_of(name: str) -> dict[str, float]:
    """The units that this quantity may have, each with its factor to ours."""
    return _UNITS.get(name) or _UNITS.get(name.partition("_")[0], {})


def heading(cell: str) -> tuple[str, str] | None:
    """The quantity and the unit that a cell such as "U (klambda)" or "freq_GHz" names."""
    words, (bare, *brackets) = _words(cell), re.split(r"[(\[]", cell)
    for length in range(min(len(words), 3), 0, -1):
        name, unit = _NAMES.get("_".join(words[:length])), "".join(words[length:])
        # "u_err (m)" is not u, but "u (furlongs)" is, with a unit that must not pass unnoticed.
        if name and (unit in ("", *units_of(name)) or (brackets and len(_words(bare)) <= length)):
            return name, unit
    return None


def telling_names(cells: list[str]) -> int:
    """How many different columns of ours these cells name; at least two in a header."""
    names = {found[0] for found in map(heading, cells) if found}
    return len(names) if len(names & set(_TELLING)) >= 2 else 0


def is_unit(cell: str) -> bool:
    """Whether the cell is a unit, and nothing else."""
    return "".join(_words(cell)) in _ALL_UNITS
