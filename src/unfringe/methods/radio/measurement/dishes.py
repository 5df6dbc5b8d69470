"""Built-in primary beams: the main lobes of some arrays' dishes, as published."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.polynomial.polynomial import polyval

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC, LIGHT_SPEED

#: What `--primary-beam auto` stands for until the telescope is known.
BUILT_IN = Sky(np.zeros((1, 1)), name="auto")
#: The forms take x, the radius in arcminutes times the frequency in GHz; this is its unit.
_UNIT = 60 * ARCSEC * 1e9
#: Up to each frequency in GHz, the VLA's polynomial in x² (AIPS, task PBCOR).
_VLA = {
    0.15: (-0.897e-3, 2.71e-7, -0.242e-10),
    1.0: (-0.935e-3, 3.23e-7, -0.378e-10),
    2.0: (-1.343e-3, 6.579e-7, -1.186e-10),
    6.0: (-1.372e-3, 6.940e-7, -1.309e-10),
    10.0: (-1.306e-3, 6.253e-7, -1.100e-10),
    18.0: (-1.305e-3, 6.155e-7, -1.030e-10),
    30.0: (-1.417e-3, 7.332e-7, -1.352e-10),
    np.inf: (-1.321e-3, 6.185e-7, -0.983e-10),
}
#: Likewise ATCA's, which is that of 1/B (Wieringa & Kesteven 1992, and MIRIAD above 12 GHz).
_ATCA = {
    2.0: (8.99e-4, 2.15e-6, -2.23e-9, 1.56e-12),
    3.5: (1.02e-3, 9.48e-7, -3.68e-10, 4.88e-13),
    7.0: (1.08e-3, 1.31e-6, -1.17e-9, 1.07e-12),
    12.0: (1.04e-3, 8.36e-7, -4.68e-10, 5.50e-13),
    60.0: (9.832e-4, 1.081e-6, -4.676e-10, 6.650e-13),
    np.inf: (1.271e-3, -3.040e-7, 1.410e-9),
}
#: A main lobe ends at its first minimum, or where it falls to this.
_END = 1e-3
#: Samples from the centre of a tabulated beam to its end; linear interpolation then errs by 3e-5.
_SAMPLES = 256


def _polynomial(terms: tuple[float, ...], power: int, x: Array) -> Array:
    return polyval(x**2, (1, *terms)) ** power


def _airy(diameter: float, blockage: float, x: Array) -> Array:
    """An evenly lit dish with a hole in its middle."""
    from scipy.special import j1

    angle = np.pi * _UNIT / LIGHT_SPEED * np.maximum(x, 1e-9)
    voltage = 2 * (diameter * j1(angle * diameter) - blockage * j1(angle * blockage)) / angle
    return (voltage / (diameter**2 - blockage**2)) ** 2


def _cosine(x: Array) -> Array:
    """MeerKAT's cosine taper, 57.5′ wide at 1.5 GHz (Mauch et al. 2020, equations 3 and 4)."""
    r = 1.189 * x / (57.5 * 1.5)
    return (np.pi / 4 * (np.sinc(r + 0.5) + np.sinc(r - 0.5))) ** 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """A round beam whose width goes as the wavelength."""

    name: str
    form: Callable[[Array], Array]

    @cached_property
    def reach(self) -> float:
        """The radius of the main lobe times the frequency, in radians and hertz."""
        x = np.geomspace(0.1, 1e5, 20_000)
        gain = self.form(x)
        return float(x[np.argmax((gain[1:] < _END) | (np.diff(gain) > 1e-12))] * _UNIT)

    def at(self, radius: Array, frequency: Array | float) -> Array:
        """The gain in power; zero beyond the main lobe."""
        scaled = radius * frequency
        return self.form(np.minimum(scaled, self.reach) / _UNIT) * (scaled < self.reach)

    def image(self, frequency: float, lowest: float) -> Sky:
        """Tabulated at this frequency, far enough out for the beam at the lowest one."""
        pixel = self.reach / frequency / _SAMPLES
        half = int(_SAMPLES * min(frequency / lowest, 4)) + 2
        offsets = pixel * np.arange(-half, half + 1)
        gains = self.at(np.hypot(offsets, offsets[:, None]), frequency)
        return Sky(gains, pixel, None, np.array([LIGHT_SPEED / frequency]), self.name)


@lru_cache
def _pattern(name: str, form: Callable[..., Array], *numbers: object) -> Pattern:
    return Pattern(name, partial(form, *numbers))


def dish_pattern(seen: Observation, frequency: float) -> Pattern | None:
    """By the telescope's name, or else by the size of its dishes; None if neither is known."""
    name = seen.instrument.upper()
    if not frequency:
        return None
    for names, table, power in ((("VLA", "EVLA", "JVLA"), _VLA, 1), (("ATCA",), _ATCA, -1)):
        if name in names:
            terms = next(terms for top, terms in table.items() if frequency < top * 1e9)
            return _pattern(names[0], _polynomial, terms, power)
    if name == "MEERKAT":
        return _pattern("MeerKAT", _cosine)
    if name in ("ALMA", "ACA"):  # the effective diameters and the blockage are CASA's
        small = seen.dish < 9.5 if seen.dish else name == "ACA"
        return _pattern(f"ALMA {7 if small else 12} m", _airy, 6.25 if small else 10.7, 0.75)
    return _pattern(f"Airy, {seen.dish:g} m", _airy, seen.dish, 0.0) if seen.dish else None


def required_pattern(seen: Observation, frequency: float) -> Pattern:
    """The same, or a message on why there is none."""
    if seen.largest_dish and seen.dish and seen.largest_dish > 1.1 * seen.dish:
        raise UnfringeError(
            f"{seen.name}: its dishes are from {seen.dish:g} to {seen.largest_dish:g} m, which no "
            "one beam fits; give each size a file of its own, and pass --mosaic"
        )
    if (pattern := dish_pattern(seen, frequency)) is None:
        raise UnfringeError(
            f"{seen.name}: a built-in primary beam needs frequencies, and a known telescope or "
            "the diameter of its dishes; give --primary-beam a FITS image"
        )
    return pattern
