"""Units at the edge. Inside the library angles are radians and lengths are metres."""

import math
import re
from typing import Any

from unfringe.model.errors import UnfringeError

LIGHT_SPEED = 299_792_458.0
ARCSEC = math.radians(1 / 3600)
MAS = ARCSEC / 1000
_ANGLES = {"deg": 3600 * ARCSEC, "arcmin": 60 * ARCSEC, "arcsec": ARCSEC, "mas": MAS}
_ANGLES["µas"] = MAS / 1000
_SPELLINGS = {"asec": "arcsec", "amin": "arcmin", "muas": "uas", "degrees": "deg", "degree": "deg"}


def _quantity(value: Any, unit: str, example: str) -> float:
    from astropy import units

    if isinstance(value, str):
        text = value.strip().replace("µ", "u").replace("μ", "u").replace(",", ".")
        value = re.sub(r"[A-Za-z]+$", lambda m: _SPELLINGS.get(m[0].lower(), m[0]), text)
    try:
        equivalent = units.spectral() if unit == "m" else []
        number = float(units.Quantity(value).to_value(unit, equivalent))
    except (TypeError, ValueError, ZeroDivisionError):
        number = math.nan
    if not math.isfinite(number):
        raise UnfringeError(f"cannot read '{value}': give a number and a unit, as in {example}")
    return number


def to_radians(angle: Any) -> float:
    """An angle given as text ("0.5mas") or as an Astropy quantity, in radians."""
    return _quantity(angle, "rad", "0.5mas or 2arcsec")


def to_metres(length: Any) -> float:
    """A length, or the wavelength of a frequency, given as text or a quantity, in metres."""
    return _quantity(length, "m", "1.6um or 1.4GHz")


def angle_unit(radians: float) -> tuple[str, float]:
    """The largest customary unit that is no larger than the angle: its name and size."""
    return next(((n, s) for n, s in _ANGLES.items() if abs(radians) >= s), ("µas", MAS / 1000))


def format_angle(radians: float) -> str:
    """An angle in the unit that suits it."""
    name, size = angle_unit(radians * 1.0001)
    return f"{radians / size:.4g} {name}"
