"""Measurements that survive unknown station phases: amplitudes, closure phases and their kin."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from unfringe.model.observation import Observation, merge_observations
from unfringe.model.types import Array

#: Every observable is a product of visibilities, one for each leg, raised to these powers. Those
#: in PHASES are its argument, "logcamp" is the logarithm of its modulus, the rest its modulus.
POWERS: dict[str, tuple[int, ...]] = {
    "vis2": (2,),
    "t3phi": (1, 1, 1),
    "t3amp": (1, 1, 1),
    "visamp": (1,),
    "visphi": (1,),
    "corrflux": (1,),  # an amplitude in units of flux, not divided by the total flux
    "logcamp": (1, 1, -1, -1),
}
PHASES = ("t3phi", "visphi")


@dataclass(frozen=True, eq=False)
class Observable:
    """Measurements of one kind, one to a row.

    Attributes:
        u, v: Baseline of each leg in wavelengths, shape (rows, legs). A triangle's sum to zero.
        wavelength: In metres.
        value, sigma: The measurement and its deviation; phases are in radians.
        time: Modified Julian date.
        stations: Station numbers, shape (rows, stations).
        record: Shared by the channels of one table row, and by its amplitude and its phase.
        instrument: Name of the spectral set-up.
    """

    u: Array
    v: Array
    wavelength: Array
    value: Array
    sigma: Array
    time: Array
    stations: Array
    record: Array
    instrument: Array

    def __len__(self) -> int:
        return len(self.value)

    @property
    def length(self) -> Array:
        """The longest leg of each measurement, in wavelengths."""
        return np.hypot(self.u, self.v).max(axis=1)

    def take(self, rows: Array) -> "Observable":
        """The rows picked by an index or a mask."""
        return Observable(*(getattr(self, column.name)[rows] for column in fields(self)))


def join_observables(parts: Sequence[Observable]) -> Observable:
    """The rows of several observables of one kind."""
    names = [column.name for column in fields(Observable)]
    return Observable(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def matching_rows(one: Observable, other: Observable) -> tuple[Array, Array]:
    """Indices of the amplitudes and phases that were measured together."""
    mine, theirs = (part.record + 1j * part.wavelength for part in (one, other))
    _, first, second = np.intersect1d(mine, theirs, return_indices=True)
    return first, second


@dataclass(frozen=True, eq=False)
class OpticalData:
    """An optical data set, or the closure quantities of a radio one.

    Attributes:
        observables: By kind; see `POWERS`. None is empty.
        phase_referenced: Whether "visphi" is known to be absolute. If not, only the methods that
            cannot do without it use it.
    """

    observables: dict[str, Observable]
    phase_referenced: bool = False
    observation: Observation = field(default_factory=Observation)

    def __post_init__(self) -> None:
        filled = {kind: part for kind, part in self.observables.items() if len(part)}
        object.__setattr__(self, "observables", filled)

    def __len__(self) -> int:
        return sum(map(len, self.observables.values()))

    @property
    def wavelengths(self) -> Array:
        """The distinct wavelengths, rising."""
        return np.unique(np.concatenate([part.wavelength for part in self.observables.values()]))

    @property
    def baselines(self) -> tuple[Array, Array]:
        """u and v of every leg of every measurement."""
        parts = self.observables.values()
        u, v = ([getattr(part, axis).ravel() for part in parts] for axis in "uv")
        return np.concatenate(u), np.concatenate(v)

    def only(self, kinds: Sequence[str]) -> "OpticalData":
        """The observables of these kinds."""
        return replace(self, observables={k: o for k, o in self.observables.items() if k in kinds})


def merge_optical(parts: Sequence[OpticalData]) -> OpticalData:
    """One data set from several. Doubtful phases are left out if others are absolute."""
    referenced = any(part.phase_referenced for part in parts)
    collected: dict[str, list[Observable]] = {}
    offset = 0
    for part in parts:
        for kind, one in part.observables.items():
            if kind != "visphi" or part.phase_referenced == referenced:
                collected.setdefault(kind, []).append(replace(one, record=one.record + offset))
        offset += max((int(one.record.max()) + 1 for one in part.observables.values()), default=0)
    return OpticalData(
        {kind: join_observables(some) for kind, some in collected.items()},
        referenced,
        merge_observations([part.observation for part in parts]),
    )
