"""Built-in primary beams: the main lobes of some arrays' dishes, as published."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from unfringe.methods.radio.measurement.published_beams import TELESCOPES, Telescope
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC, LIGHT_SPEED

Form = Callable[[Array], Array]

#: What `--primary-beam auto` stands for until the telescope is known.
BUILT_IN = Sky(np.zeros((1, 1)), name="auto")
#: The forms take x, the radius in arcminutes times the frequency in GHz; this is its unit.
_UNIT = 60 * ARCSEC * 1e9
#: A file's diameter may differ by this part from that of the dishes that were measured.
_SAME_DISH = 0.1
#: A main lobe ends at its first minimum, or where it falls to this.
_END = 1e-3
#: Samples from the centre of a tabulated beam to its end; linear interpolation then errs by 3e-5.
_SAMPLES = 256


def _airy(diameter: float, blockage: float, x: Array) -> Array:
    """An evenly lit dish with a hole in its middle."""
    from scipy.special import j1

    angle = np.pi * _UNIT / LIGHT_SPEED * np.maximum(x, 1e-9)
    voltage = 2 * (diameter * j1(angle * diameter) - blockage * j1(angle * blockage)) / angle
    return (voltage / (diameter**2 - blockage**2)) ** 2


def _crossed(one: Form, other: Form, x: Array) -> Array:
    """The product of two voltage patterns, as far as both are positive."""
    return np.sqrt(np.maximum(one(x), 0) * np.maximum(other(x), 0))


@dataclass(frozen=True, eq=False)
class Pattern:
    """A round beam whose width goes as the wavelength.

    Attributes:
        guessed: Whether no form is published for these dishes in this band.
    """

    name: str
    form: Form
    guessed: bool = False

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
def _pattern(name: str, guessed: bool, form: Callable[..., Array], *numbers: object) -> Pattern:
    return Pattern(name, partial(form, *numbers), guessed)


def _published(telescope: Telescope, seen: Observation, dish: float | None, ghz: float) -> Pattern:
    """Between the frequencies at which the nearest band was measured.

    Where bands overlap, it is the first that holds all of the data's windows.
    """
    if telescope.before and seen.start and seen.start < telescope.since:
        telescope = telescope.before
    middles = [(one.frequencies[0] + one.frequencies[-1]) / 2e9 for one in seen.windows]
    misses = [
        (
            max(band.low / ghz, ghz / band.high, 1),
            any(not band.low < f < band.high for f in middles),
        )
        for band in telescope.bands
    ]
    measured = telescope.bands[misses.index(min(misses))].measured
    columns = np.transpose([*measured.values()])
    numbers = tuple(float(np.interp(ghz, [*measured], column)) for column in columns)
    guessed = min(misses)[0] > 1 or abs((dish or telescope.dish) / telescope.dish - 1) > _SAME_DISH
    return _pattern(telescope.name, bool(guessed), telescope.form, numbers)


def _of_dish(seen: Observation, dish: float | None, frequency: float) -> Pattern | None:
    names = {re.sub(r"[^A-Z]", "", name) for name in seen.instrument.upper().split(",")}
    if names <= {"ALMA", "ACA"}:  # the effective diameters and the blockage are CASA's
        small = dish < 9.5 if dish else names == {"ACA"}
        return _pattern(f"ALMA {7 if small else 12} m", False, _airy, 6.25 if small else 10.7, 0.75)
    known = [TELESCOPES.get(name) for name in sorted(names)]
    if known[0] and all(one and one.dish == known[0].dish for one in known):
        return _published(known[0], seen, dish, frequency / 1e9)
    return _pattern(f"Airy, {dish:g} m", True, _airy, dish, 0.0) if dish else None


def dish_pattern(seen: Observation, frequency: float) -> Pattern | None:
    """By the telescope's name, or else by the size of its dishes; None if neither is known.

    With a `largest_dish`, it is that of a baseline from a dish of the size `dish` to one of those.
    """
    if not frequency or (one := _of_dish(seen, seen.dish, frequency)) is None:
        return None
    other = _of_dish(seen, seen.largest_dish or seen.dish, frequency) or one
    if other.name == one.name:
        return other if other.guessed else one
    name, guessed = f"{one.name} × {other.name}", one.guessed or other.guessed
    return _pattern(name, guessed, _crossed, one.form, other.form)


def required_pattern(seen: Observation, frequency: float) -> Pattern:
    """The same, or a message on why there is none."""
    if (pattern := dish_pattern(seen, frequency)) is None:
        raise UnfringeError(
            f"{seen.name}: a built-in primary beam needs frequencies, and a known telescope or "
            "the diameter of its dishes; give --primary-beam a FITS image"
        )
    return pattern
