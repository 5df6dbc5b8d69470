"""What is known about a data set apart from its numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import cos, hypot, pi

from unfringe.model.errors import UnfringeError
from unfringe.model.units import format_angle


@dataclass(frozen=True)
class Observation:
    """Provenance of a data set.

    Attributes:
        centre: Right ascension and declination of the phase centre in radians, if known.
        frame: The celestial frame of `centre`: "ICRS", "FK5" (J2000) or "FK4" (B1950).
        dish: Antenna diameter in metres, if known.
        antennas: Earth-centred position of each antenna in metres, for simulated tracks.
        dropped: How many values were left out, by reason.
        notes: What the reader wants the user to know.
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

    @property
    def name(self) -> str:
        """How messages refer to the data."""
        return ", ".join(self.files) or "the data"


def _joined(names: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(name for name in names if name))


def merge_observations(parts: Sequence[Observation]) -> Observation:
    """The provenance of several data sets taken as one."""
    located = next((part for part in parts if part.centre is not None), parts[0])
    return Observation(
        files=tuple(dict.fromkeys(name for part in parts for name in part.files)),
        target=_joined([part.target for part in parts]),
        instrument=_joined([part.instrument for part in parts]),
        centre=located.centre,
        frame=located.frame,
        dish=min((part.dish for part in parts if part.dish), default=None),
        antennas=located.antennas,
        dropped=dict(sum((Counter(part.dropped) for part in parts), Counter())),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def separation(one: tuple[float, float], other: tuple[float, float]) -> float:
    """The small angle between two sky positions, in radians."""
    across = (one[0] - other[0] + pi) % (2 * pi) - pi
    return hypot(across * cos(one[1]), one[1] - other[1])


def require_one_centre(parts: Sequence[Observation], tolerance: float) -> None:
    """Raise if the phase centres differ by more than `tolerance` radians."""
    located = [(part.name, part.centre) for part in parts if part.centre is not None]
    for name, centre in located[1:]:
        apart = separation(centre, located[0][1])
        if apart > tolerance:
            raise UnfringeError(
                f"{name}: its phase centre is {format_angle(apart)} from that of "
                f"{located[0][0]}; image them separately, or shift them to one centre first"
            )
