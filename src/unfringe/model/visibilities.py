"""Complex visibilities, in memory or as chunks still on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, merge_observations
from unfringe.model.resources import require_memory
from unfringe.model.types import Array

#: Visibilities that are read and handled at a time.
CHUNK_SIZE = 500_000
_COLUMNS = ("u", "v", "values", "sigma", "w", "frequency", "time", "stations")


@dataclass(frozen=True, eq=False)
class Visibilities:
    """Samples of V(u, v) = Σ I exp(−2πi(uα + vδ + w(n − 1))), α to the east, δ to the north.

    Attributes:
        u, v, w: Baselines in wavelengths.
        values: The complex visibilities.
        sigma: Deviation of each of the real and imaginary parts: one number, one for each
            visibility, or None if unknown.
        frequency: In hertz. Needed for cubes.
        time: Modified Julian date. Needed, with `stations`, for closure quantities.
        stations: The two antenna numbers of each visibility.
    """

    u: Array
    v: Array
    values: Array
    sigma: Array | None = None
    w: Array | None = None
    frequency: Array | None = None
    time: Array | None = None
    stations: Array | None = None
    observation: Observation = field(default_factory=Observation)

    def __post_init__(self) -> None:
        shape = np.shape(self.values)
        for name, column in self._columns().items():
            kind = np.result_type(np.asarray(column), np.complex64) if name == "values" else float
            array = np.asarray(column, int if name == "stations" else kind)
            wanted = (*shape, 2) if name == "stations" else shape
            try:
                array = np.broadcast_to(array, wanted)
            except ValueError:
                raise UnfringeError(
                    f"'{name}' has shape {array.shape} and 'values' has {shape}; "
                    "give one entry for each visibility"
                ) from None
            object.__setattr__(self, name, array.reshape(-1, *wanted[len(shape) :]))

    def _columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}

    def __len__(self) -> int:
        return len(self.u)

    @property
    def weight(self) -> Array:
        """1 / sigma², or ones where sigma is unknown."""
        return np.ones(len(self)) if self.sigma is None else 1 / self.sigma**2

    def take(self, rows: Array | slice) -> "Visibilities":
        """The visibilities picked by an index, a mask or a slice."""
        picked: dict[str, Any] = {name: column[rows] for name, column in self._columns().items()}
        return replace(self, **picked)


def usable(data: Visibilities, flagged: Array | None = None) -> Visibilities:
    """Drop, and count, the flagged rows and those with a NaN or a non-positive sigma."""
    good = np.ones(len(data), bool) if flagged is None else ~flagged.ravel()
    dropped = {"flagged": len(data) - int(good.sum())}
    for column in (data.u, data.v, data.w, data.values, data.sigma, data.frequency):
        if column is not None:
            good &= np.isfinite(column)
    dropped["not finite"] = len(data) - int(good.sum()) - dropped["flagged"]
    if data.sigma is not None:
        dropped["flagged"] += int((good & (data.sigma <= 0)).sum())
        good &= data.sigma > 0
    if good.all():
        return data
    counted = merge_observations([data.observation, Observation(dropped=dropped)])
    return replace(data.take(good), observation=counted)


def concatenate(parts: Sequence[Visibilities]) -> Visibilities:
    """One data set from several. A column that some part lacks is left out; w is then zero."""
    if len(parts) == 1:
        return parts[0]
    if len({part.sigma is None for part in parts}) > 1:
        lacking = next(part for part in parts if part.sigma is None).observation.name
        raise UnfringeError(
            f"{lacking}: it has no sigma column, so it cannot be weighed against the other "
            "files; add one"
        )
    if any(part.w is not None for part in parts):
        parts = [replace(part, w=np.zeros(1)) if part.w is None else part for part in parts]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in _COLUMNS
        if all(getattr(part, name) is not None for part in parts)
    }
    return Visibilities(**joined, observation=merge_observations([p.observation for p in parts]))


class Chunk(Protocol):
    """Reads one piece of the data. It can be pickled, so another process can call it."""

    def __call__(self, frequency: float | None = None, /) -> Visibilities:
        """All its usable visibilities, or those of the one channel at `frequency`."""


@dataclass(frozen=True, eq=False)
class VisibilityStream:
    """Visibilities that stay on disk and are read a chunk at a time.

    Attributes:
        size: An upper limit on their number.
        frequencies: Of every selected channel, flagged or not, in rising order; None if unknown.
    """

    chunks: tuple[Chunk, ...]
    size: int
    observation: Observation
    frequencies: Array | None = None

    def load(self) -> Visibilities:
        """Read every chunk into memory."""
        what = f"holding {self.size:,} visibilities at once"
        require_memory(160.0 * self.size, what, "select fewer channels, or use the default method")
        data = concatenate([chunk() for chunk in self.chunks])
        seen = merge_observations([self.observation, data.observation])
        return with_blank_channels(replace(data, observation=seen), self.frequencies)


def with_blank_channels(data: Visibilities, frequencies: Array | None) -> Visibilities:
    """The data, with a record of those of these channels that they lack."""
    if frequencies is None or data.frequency is None:
        return data
    blank = np.setdiff1d(frequencies[np.isfinite(frequencies)], data.frequency)
    seen = replace(data.observation, blank_frequencies=tuple(blank.tolist()))
    return replace(data, observation=seen)


def _piece(data: Visibilities, frequency: float | None = None) -> Visibilities:
    return usable(data if frequency is None else data.take(np.asarray(data.frequency == frequency)))


def as_stream(data: Visibilities | VisibilityStream) -> VisibilityStream:
    """Either form of the data as chunks."""
    if isinstance(data, VisibilityStream):
        return data
    bare = replace(data, observation=Observation(files=data.observation.files))
    pieces = [bare.take(slice(i, i + CHUNK_SIZE)) for i in range(0, len(data) or 1, CHUNK_SIZE)]
    frequencies = None
    if data.frequency is not None:
        frequencies = np.union1d(data.frequency, data.observation.blank_frequencies)
        frequencies = frequencies[np.isfinite(frequencies)]
    chunks = tuple(partial(_piece, piece) for piece in pieces)
    return VisibilityStream(chunks, len(data), data.observation, frequencies)


def in_memory(data: Visibilities | VisibilityStream) -> Visibilities:
    """Either form of the data as arrays, which hold at least one usable visibility."""
    loaded = usable(data) if isinstance(data, Visibilities) else data.load()
    require_some(len(loaded), loaded.observation)
    return loaded


def require_some(count: int, observation: Observation) -> None:
    """Raise if no visibility is left."""
    if not count:
        why = ", ".join(f"{number} {reason}" for reason, number in observation.dropped.items())
        raise UnfringeError(
            f"{observation.name}: no usable visibilities ({why or 'none selected'}); "
            "check the flags, the weights and the selection"
        )
