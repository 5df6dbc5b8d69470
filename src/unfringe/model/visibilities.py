"""Complex visibilities, in memory or as chunks still on disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow, merge_observations
from unfringe.model.resources import require_memory
from unfringe.model.types import Array

#: Visibilities that are read and handled at a time.
CHUNK_SIZE = 500_000
_COLUMNS = (
    "u", "v", "values", "sigma", "w", "frequency", "time", "stations", "polarised",
    "polarised_weight", "pointing", "hands",
)  # fmt: skip
_WIDTHS = {"stations": (2,), "polarised": (3,), "polarised_weight": (3,), "hands": (2,)}

#: One channel by its frequency, or all from a lowest to a highest frequency; None for all.
Channels = float | tuple[float, float] | None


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
        polarised, polarised_weight: Stokes Q, U and V of each, where `values` is Stokes I, and
            their 1/σ², which is zero where one was not measured. `observation.stokes` says which
            are to be imaged.
        pointing: The number of its pointing, while a mosaic is imaged.
        hands: RR and LL, or XX and YY, whose mean is `values`; NaN where one is flagged. They let
            each hand get its own gains, and are ignored if their mean is something else.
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
    polarised: Array | None = None
    polarised_weight: Array | None = None
    pointing: Array | None = None
    hands: Array | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.values)
        for name, column in self._columns().items():
            kind: Any = int if name in ("stations", "pointing") else float
            if name in ("values", "polarised", "hands"):
                kind = np.result_type(np.asarray(column), np.complex64)
            array, wanted = np.asarray(column, kind), (*shape, *_WIDTHS.get(name, ()))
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

    @property
    def has_hands(self) -> bool:
        """Whether `hands` are there, and still agree with `values`."""
        if self.hands is None or not np.isfinite(self.hands).any(axis=1).all():
            return False
        apart = np.abs(np.nanmean(self.hands, axis=1) - self.values)
        return bool(np.all(apart <= 1e-4 * np.nanmax(np.abs(self.hands), axis=1)))

    def parameter(self, name: str) -> "Visibilities":
        """One Stokes parameter alone, as `values`."""
        if self.polarised is None or self.polarised_weight is None:
            if name != "I" and len(self):
                raise UnfringeError(f"{self.observation.name}: it has no Stokes {name}")
            return self
        seen = replace(self.observation, stokes="I")
        bare = replace(self, polarised=None, polarised_weight=None, hands=None, observation=seen)
        if name == "I":
            return bare
        values, weight = (a[:, "QUV".index(name)] for a in (self.polarised, self.polarised_weight))
        sigma = np.where(weight > 0, weight, np.inf) ** -0.5
        return usable(replace(bare, values=values, sigma=sigma))


def within(frequencies: Array, channels: Channels) -> Array:
    """Which of these frequencies are wanted."""
    low, high = (-np.inf, np.inf) if channels is None else np.broadcast_to(channels, 2)
    return (frequencies >= low) & (frequencies <= high)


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

    def __call__(self, channels: Channels = None, /) -> Visibilities:
        """Its usable visibilities in these channels."""


def _changed(change: "Change", chunk: Chunk, channels: Channels = None) -> Visibilities:
    return change(chunk(channels))


Change = Callable[[Visibilities], Visibilities]


@dataclass(frozen=True, eq=False)
class VisibilityStream:
    """Visibilities that stay on disk and are read a chunk at a time.

    Attributes:
        size: An upper limit on their number.
        frequencies: Of every selected channel, flagged or not, in rising order; None if unknown.
        pointings: Those of a mosaic, each about its own phase centre; `chunks` has all of theirs.
        nights: Finds the dates on which each window of a file was observed, one for each night.
    """

    chunks: tuple[Chunk, ...]
    size: int
    observation: Observation
    frequencies: Array | None = None
    pointings: tuple["VisibilityStream", ...] = ()
    nights: Callable[[], list[tuple[SpectralWindow, Array]]] | None = None

    def __len__(self) -> int:
        return self.size

    def wrapped(self, wrap: Callable[[Chunk], Chunk]) -> "VisibilityStream":
        """With another chunk in place of each, in the pointings too."""
        pointings = tuple(one.wrapped(wrap) for one in self.pointings)
        chunks = [chunk for one in pointings for chunk in one.chunks] or map(wrap, self.chunks)
        return replace(self, chunks=tuple(chunks), pointings=pointings)

    def changed(self, change: Change) -> "VisibilityStream":
        """With each chunk passed through this as it is read."""
        return self.wrapped(lambda chunk: partial(_changed, change, chunk))

    def load(self) -> Visibilities:
        """Read every chunk into memory."""
        if self.pointings:
            raise UnfringeError(
                f"{self.observation.name}: a mosaic can only be imaged, by a radio method such as "
                "sara; for anything else, read one field with --target"
            )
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


def _piece(data: Visibilities, channels: Channels = None) -> Visibilities:
    if channels is None:
        return usable(data)
    known = np.full(len(data), np.nan) if data.frequency is None else data.frequency
    return usable(data.take(within(known, channels)))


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
