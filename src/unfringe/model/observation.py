"""What is known about a data set apart from its numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import cos, hypot, pi
from typing import Any, NamedTuple

#: Right ascension and declination in radians.
Place = tuple[float, float]


class SpectralWindow(NamedTuple):
    """The selected channels of one spectral window or IF, and the width of one; in hertz."""

    frequencies: tuple[float, ...]
    width: float


@dataclass(frozen=True)
class Observation:
    """Provenance of a data set.

    Attributes:
        centre: Right ascension and declination of the phase centre in radians, if known.
        frame: The celestial frame of `centre`: "ICRS", "FK5" or "FK4".
        dish: Antenna diameter in metres, if known.
        antennas: Earth-centred position of each antenna in metres, by station number.
        dropped: How many values were left out, by reason.
        notes: What the reader wants the user to know.
        equinox: Of `frame`, in years, if it is not 2000 for FK5 or 1950 for FK4.
        station_names: By station number, where the files give them; no two are equal.
        windows: The spectral windows of the files.
        blank_frequencies: Selected channels of which flags left nothing in memory, in hertz.
        spectral_frame: What the frequencies are measured in, as FITS spells SPECSYS; or empty.
        rest_frequency: Of the line, in hertz.
        start: Modified Julian date of the first measurement.
        integration: Length of one measurement, in seconds.
        correlations: Those that the files hold, such as "RR" and "RL".
        stokes: The Stokes parameters that were read.
        largest_dish: Its diameter, if the antennas are not all of the size of `dish`.
        pointings: Where the dishes point in each field of a mosaic, whose image is about `centre`.
        velocities: Whether the user named the line, and so wants a velocity axis.
        line_only: Whether the continuum has been subtracted.
        aim: Where the dishes point, if that is not at `centre`.
        dishes: The diameter of each antenna by station number, if they differ.
    """

    files: tuple[str, ...] = ()
    target: str = ""
    instrument: str = ""
    centre: tuple[float, float] | None = None
    frame: str = "ICRS"
    dish: float | None = None
    antennas: tuple[tuple[float, ...], ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    equinox: float | None = None
    station_names: tuple[str, ...] = ()
    windows: tuple[SpectralWindow, ...] = ()
    blank_frequencies: tuple[float, ...] = ()
    spectral_frame: str = ""
    rest_frequency: float | None = None
    start: float | None = None
    integration: float | None = None
    correlations: tuple[str, ...] = ()
    stokes: str = "I"
    largest_dish: float | None = None
    pointings: tuple[tuple[float, float], ...] = ()
    velocities: bool = False
    line_only: bool = False
    aim: tuple[float, float] | None = None
    dishes: tuple[float, ...] = ()

    @property
    def epoch(self) -> float:
        """The equinox of `frame` in years, which UVFITS calls its epoch."""
        return self.equinox or (1950.0 if self.frame == "FK4" else 2000.0)

    @property
    def pointed(self) -> Place:
        """Where the dishes point. Data with no phase centre are written about zero."""
        return self.aim or self.centre or (0.0, 0.0)

    @property
    def name(self) -> str:
        """How messages refer to the data."""
        return ", ".join(self.files) or "the data"


def _joined(names: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(name for name in names if name))


def _agreed(values: Sequence[Any]) -> Any:
    """The one value that all who state it share, or None."""
    stated = set(filter(None, values))
    return stated.pop() if len(stated) == 1 else None


def merge_observations(parts: Sequence[Observation]) -> Observation:
    """The provenance of several data sets, whose stations are numbered alike, taken as one."""
    located = next((part for part in parts if part.centre is not None), parts[0])
    dishes = [dish for part in parts for dish in (part.dish, part.largest_dish) if dish]
    return Observation(
        files=tuple(dict.fromkeys(name for part in parts for name in part.files)),
        target=_joined([part.target for part in parts]),
        instrument=_joined([part.instrument for part in parts]),
        centre=located.centre,
        frame=located.frame,
        dish=min((part.dish for part in parts if part.dish), default=None),
        antennas=max((part.antennas for part in parts), key=len),
        dropped=dict(sum((Counter(part.dropped) for part in parts), Counter())),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        equinox=located.equinox,
        station_names=max((part.station_names for part in parts), key=len),
        windows=tuple(dict.fromkeys(window for part in parts for window in part.windows)),
        blank_frequencies=tuple(sorted({f for part in parts for f in part.blank_frequencies})),
        spectral_frame=_agreed([part.spectral_frame for part in parts]) or "",
        rest_frequency=_agreed([part.rest_frequency for part in parts]),
        start=min((part.start for part in parts if part.start), default=None),
        integration=min((part.integration for part in parts if part.integration), default=None),
        correlations=tuple(dict.fromkeys(name for part in parts for name in part.correlations)),
        stokes=max((part.stokes for part in parts), key=len),
        largest_dish=largest if dishes and (largest := max(dishes)) > min(dishes) else None,
        pointings=max((part.pointings for part in parts), key=len),
        velocities=any(part.velocities for part in parts),
        line_only=any(part.line_only for part in parts),
        aim=_agreed([part.aim for part in parts]),
        dishes=max((part.dishes for part in parts), key=len),
    )


def separation(one: Place, other: Place) -> float:
    """The small angle between two sky positions, in radians."""
    across = (one[0] - other[0] + pi) % (2 * pi) - pi
    return hypot(across * cos(one[1]), one[1] - other[1])
