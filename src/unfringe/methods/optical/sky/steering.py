"""From a user's starting values, fixed values and bounds to limits on a model's parameters."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

from unfringe.methods.optical.sky.limits import ANGLES, BACKGROUND_SLOT, Limit
from unfringe.model.errors import UnfringeError
from unfringe.model.units import MAS, to_radians
from unfringe.operators.components import PLACE, VECTORS
from unfringe.operators.profiles import LIMB_LAWS

#: NAME to VALUE, or a list of "NAME=VALUE".
Assignments = Mapping[str, Any] | Iterable[str] | None


class _Parameter(NamedTuple):
    """Its name in a `Source`, the words of the models that have it, and its possible values."""

    name: str
    words: Sequence[str]
    convert: Callable[[float], float] = float
    low: float = -math.inf
    high: float = math.inf


def _mas(value: float) -> float:
    return value * MAS


_DISCS = (*LIMB_LAWS, "ellipse")
_RINGS = ("ring", "lopsided-ring")
_SHAPES = (*_DISCS, *_RINGS, "gaussian")
_PLACED = (*_SHAPES, "point", "companion")
_TWO_LAWS = ("limb-quadratic", "limb-sqrt")
_ORBIT = ("orbit",)
#: By the names that results use. An orbit's inclination is `_INCLINATION`.
_PARAMETERS = {
    "diameter_mas": _Parameter("size", (*_DISCS, *_RINGS, "companion"), _mas, 0),
    "fwhm_mas": _Parameter("size", ("gaussian",), _mas, 0),
    "width_mas": _Parameter("width", _RINGS, _mas, 0),
    "limb_exponent": _Parameter("limb", ("limb",), float, -0.9, 10),
    "limb_u": _Parameter("limb", ("limb-linear",), float, -0.9, 1),
    "limb_a": _Parameter("limb", _TWO_LAWS, float, -0.9, 1),
    "limb_b": _Parameter("second_limb", _TWO_LAWS, float, -2, 2),
    "axis_ratio": _Parameter("tilt", _SHAPES, lambda ratio: math.sqrt(1 - ratio**2), 0.1, 1),
    "inclination_deg": _Parameter("tilt", _SHAPES, lambda i: math.sin(math.radians(i)), 0, 84),
    "major_axis_deg": _Parameter("tilt_angle", _SHAPES, lambda angle: math.radians(angle + 90)),
    "skew": _Parameter("skew", _RINGS, float, 0, 1),
    "skew_angle_deg": _Parameter("skew_angle", _RINGS, math.radians),
    "east_mas": _Parameter("east", _PLACED, _mas),
    "north_mas": _Parameter("north", _PLACED, _mas),
    "separation_mas": _Parameter("separation", _PLACED, _mas, 0),
    "position_angle_deg": _Parameter("angle", _PLACED, math.radians),
    "flux_ratio": _Parameter("flux", (*_PLACED, *_ORBIT), lambda flux: max(flux, 1e-9), 0),
    "index": _Parameter("index", (*_PLACED, *_ORBIT), float, -40, 40),
    "background": _Parameter("flux", ("background",), lambda part: part / (1 - part), -1, 0.99),
    "background_index": _Parameter("index", ("background",), float, -40, 40),
    "period_days": _Parameter("period", _ORBIT, float, 0.01),
    "eccentricity": _Parameter("eccentricity", _ORBIT, float, 0, 0.99),
    "periastron_mjd": _Parameter("passage", _ORBIT),
    "semi_major_axis_mas": _Parameter("axis", _ORBIT, _mas, 1e-6),
    "node_deg": _Parameter("node", _ORBIT, math.radians),
    "periastron_argument_deg": _Parameter("argument", _ORBIT, math.radians),
}
_INCLINATION = _Parameter("inclination", _ORBIT, math.radians, 0, 180)
#: What only a later part has, as it is measured against the first.
_RELATIVE = (*PLACE, "flux", "index")
#: How far the search strays from a starting value: in finest fringes for a place, by a factor for
#: a scale, and else by this much. The last fit is free to go further.
_FRINGES, _STRAY = 1.5, 0.3
_FACTORS = {"size": 1.5, "width": 1.5, "flux": 2.0, "axis": 1.5, "period": 1.1}


def assignments(given: Assignments, flag: str) -> dict[str, Any]:
    """As a dictionary. One text may hold several, with commas between them."""
    if isinstance(given, Mapping):
        return dict(given)
    texts = [given] if isinstance(given, str) else given or ()
    pairs = [part.partition("=") for text in texts for part in text.split(",")]
    for name, _, value in pairs:
        if not (name.strip() and value.strip()):
            example = "diameter_mas=1:3" if flag == "--bounds" else "diameter_mas=2"
            raise UnfringeError(f"cannot read {flag} '{name}'; give it as in {example}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _number(name: str, value: Any, flag: str) -> float:
    """In the unit that ends the name. An angle may also come with a unit of its own."""
    unit = {"mas": MAS, "deg": math.radians(1)}.get(name[-3:])
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = to_radians(value) / unit if unit else math.nan
    if math.isnan(number) or (math.isinf(number) and flag != "--bounds"):
        raise UnfringeError(f"cannot read {flag} {name}={value}; give a number")
    return number


def _ends(name: str, value: Any, flag: str, parameter: _Parameter) -> list[float]:
    """The lower and upper end in the units of a `Source`; they are equal for one value."""
    low, high = parameter.low, parameter.high
    if flag == "--bounds":
        ends = value.split(":") if isinstance(value, str) else value
        if not hasattr(ends, "__len__") or len(ends) != 2:
            raise UnfringeError(f"cannot read --bounds {name}={value}; give LOW:HIGH, as in 1:3")
        first, last = (
            end if text in ("", None) else _number(name, text, flag)
            for text, end in zip(ends, (low, high), strict=True)
        )
    else:
        first = last = _number(name, value, flag)
    if parameter.name in ANGLES:  # a range may pass through north, as 350:10 does
        last += 360 * (last < first)
        high = first + 360
    if not max(first, low) <= min(last, high) or (parameter.name in ANGLES and math.isinf(first)):
        raise UnfringeError(
            f"cannot use {flag} {name}={value}; give "
            + ("the lower end first" if first > last else f"values from {low:g} to {high:g}")
        )
    return sorted(map(parameter.convert, (max(first, low), min(last, high))))


def _offered(words: Sequence[str]) -> list[tuple[int, str, str, _Parameter]]:
    """Each parameter of this model: its slot, the word of its part, and its name.

    A name alone means the first that has it; a companion comes first for a place or a flux.
    """
    offered = (
        [(words.index("orbit"), "orbit", "inclination_deg", _INCLINATION)]
        if "orbit" in words
        else []
    )
    for slot, word in (*enumerate(words), (BACKGROUND_SLOT, "background")):
        offered += [
            (slot, word, name, one)
            for name, one in _PARAMETERS.items()
            if word in one.words and (slot or one.name not in _RELATIVE)
        ]
    return sorted(offered, key=lambda row: row[3].name in _RELATIVE and row[1] != "companion")


def _find(text: str, words: Sequence[str]) -> tuple[int, str, _Parameter] | None:
    part, _, wanted = text.lower().rpartition(".")
    for slot, word, name, parameter in _offered(words):
        short = name.removesuffix("_mas").removesuffix("_deg").removesuffix("_days")
        if wanted in (name, short) and part in ("", word, str(slot + 1)):
            return slot, name, parameter
    return None


def _near(start: Limit, fringe: float) -> Limit:
    """The range round a starting value that the search keeps to."""
    if start.name == "passage":
        return start._replace(low=-math.inf, high=math.inf)
    if (factor := _FACTORS.get(start.name)) and start.low > 0:
        return start._replace(low=start.low / factor, high=start.high * factor)
    stray = _FRINGES * fringe if start.name in (*PLACE[:3], "size", "width") else _STRAY
    return start._replace(low=start.low - stray, high=start.high + stray)


@dataclass(frozen=True)
class Steering:
    """What the user asks of a fit.

    Attributes:
        wishes: For "--set", "--fix" and "--bounds", the values by name.
        radius: Of the search for companions, in radians.
        epochs: Whether to fit each night; by default, if they disagree.
    """

    wishes: dict[str, dict[str, Any]] = field(default_factory=dict)
    radius: float | None = None
    epochs: bool | None = None

    def suits(self, words: Sequence[str]) -> bool:
        """Whether this model has all the parameters that are named."""
        return all(_find(text, words) for some in self.wishes.values() for text in some)

    def _given(self, flag: str, words: Sequence[str]) -> list[Limit]:
        limits = []
        for text, value in self.wishes.get(flag, {}).items():
            if not (found := _find(text, words)):
                names = ", ".join(dict.fromkeys(row[2] for row in _offered(words)))
                raise UnfringeError(
                    f"{flag} {text}: the model {'+'.join(words)} has no such parameter; use one "
                    f"of {names}, or another --model"
                )
            slot, name, parameter = found
            limits.append(Limit(slot, parameter.name, *_ends(name, value, flag, parameter)))
        return limits

    def limits(self, words: Sequence[str], fringe: float | None = None) -> tuple[Limit, ...]:
        """Those of this model. With a `fringe`, they also keep near the starting values."""
        starts, held = self._given("--set", words), self._given("--fix", words)
        held += self._given("--bounds", words)
        named = {one[:2] for one in starts + held}
        for slot, _ in named:
            if all({(slot, name) for name in form} & named for form in next(iter(VECTORS.items()))):
                raise UnfringeError(
                    "give a place as east_mas and north_mas, or as separation_mas and "
                    "position_angle_deg; leave out one of the two"
                )
        for one, other in product(held, starts):
            if one[:2] == other[:2]:
                _overlap(one, other)
        merged: dict[tuple, Limit] = {}
        for one in held + [
            _near(one, fringe) if fringe else one._replace(low=-math.inf, high=math.inf)
            for one in starts
        ]:
            merged[one[:2]] = _overlap(merged.get(one[:2], one), one)
        return tuple(merged.values())


def _overlap(one: Limit, other: Limit) -> Limit:
    if one.name in ANGLES and math.isfinite(one.low + other.low):
        turns = 2 * math.pi * round((one.low + one.high - other.low - other.high) / (4 * math.pi))
        other = other._replace(low=other.low + turns, high=other.high + turns)
    both = one._replace(low=max(one.low, other.low), high=min(one.high, other.high))
    if both.low > both.high:
        raise UnfringeError(
            f"--set, --fix and --bounds contradict each other on the {one.name.replace('_', ' ')}; "
            "leave one of them out"
        )
    return both
