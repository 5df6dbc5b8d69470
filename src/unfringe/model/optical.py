"""Measurements that survive unknown station phases: amplitudes, closure phases and their kin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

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
    "visdphi": (1,),  # a differential phase: each spectrum has lost an offset and a delay
    "corrflux": (1,),  # an amplitude in units of flux, not divided by the total flux
    "logcamp": (1, 1, -1, -1),
}
PHASES = ("t3phi", "visphi", "visdphi")
#: A pause of this many days ends a night: longer than any in a night, and shorter than daylight.
_DAYTIME = 0.35


def night_numbers(time: Array) -> Array:
    """The night of each date, counting from zero."""
    dates, index = np.unique(np.nan_to_num(time), return_inverse=True)
    return np.cumsum(np.diff(dates, prepend=dates[:1]) > _DAYTIME)[index]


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
        band: Width of the channel over its wavelength; zero if unknown.
        label: The datum's number in `OpticalData.correlations`; zero if it has none.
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
    band: Array = field(default_factory=lambda: np.zeros(1))
    label: Array = field(default_factory=lambda: np.zeros(1, int))

    def __post_init__(self) -> None:
        # As text, since an array of objects has other bytes in every run, and so no fingerprint.
        object.__setattr__(self, "instrument", self.instrument.astype(str, copy=False))
        for name in ("band", "label"):
            if (column := getattr(self, name)).shape != self.value.shape:
                object.__setattr__(self, name, np.full(self.value.shape, column[0]))

    def __len__(self) -> int:
        return len(self.value)

    @property
    def length(self) -> Array:
        """The longest leg of each measurement, in wavelengths."""
        return np.hypot(self.u, self.v).max(axis=1)

    @property
    def family(self) -> Array:
        """The instrument, without the wavelengths that some pipelines add to its name."""
        names, index = np.unique(self.instrument, return_inverse=True)
        return np.array([name.partition("(")[0] for name in names], str)[index]

    def take(self, rows: Array) -> "Observable":
        """The rows picked by an index or a mask."""
        return Observable(*(getattr(self, column.name)[rows] for column in fields(self)))


def join_observables(parts: Sequence[Observable]) -> Observable:
    """The rows of several observables of one kind."""
    names = [column.name for column in fields(Observable)]
    return Observable(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def averaged(one: Observable, bins: Array, centres: Array, is_phase: bool) -> Observable:
    """The weighted mean of each spectrum's data in each bin, at that bin's wavelength."""
    cells = one.record * len(centres) + bins
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    weight, out, wavelength = one.sigma**-2, one.take(first), centres[bins[first]]
    total, start = np.bincount(cell, weight), out.value
    offsets = one.value - start[cell]
    if is_phase:
        sines, cosines = (np.bincount(cell, weight * f(offsets)) for f in (np.sin, np.cos))
        change = np.arctan2(sines, cosines)
    else:
        change = np.bincount(cell, weight * offsets) / total
    spread = np.bincount(cell, (one.wavelength / wavelength[cell] - 1) ** 2) / np.bincount(cell)
    stretch = (out.wavelength / wavelength)[:, None]
    return replace(
        out,
        u=out.u * stretch,
        v=out.v * stretch,
        wavelength=wavelength,
        value=start + change,
        sigma=total**-0.5,
        band=np.sqrt(out.band**2 + 12 * spread),
        label=0 * out.label,
    )


def matching_rows(one: Observable, other: Observable) -> tuple[Array, Array]:
    """Indices of the amplitudes and phases that were measured together."""
    mine, theirs = (part.record + 1j * part.wavelength for part in (one, other))
    _, first, second = np.intersect1d(mine, theirs, return_indices=True)
    return first, second


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The calibrated flux of the whole source, and its deviation, at rising wavelengths."""

    wavelength: Array
    flux: Array
    sigma: Array
    unit: str

    def at(self, wavelength: Array) -> Array:
        """The flux, interpolated."""
        return np.interp(wavelength, self.wavelength, self.flux)

    def covers(self, wavelength: Array) -> bool:
        """Whether these wavelengths lie within it, to 1%."""
        low, high = self.wavelength[[0, -1]]
        return bool(wavelength.min() > 0.99 * low and wavelength.max() < 1.01 * high)


def mean_spectrum(parts: Sequence[Spectrum]) -> Spectrum | None:
    """The weighted mean at each wavelength, of those that are in the unit of the first."""
    if not parts:
        return None
    alike = [(one.wavelength, one.flux, one.sigma) for one in parts if one.unit == parts[0].unit]
    wavelength, flux, sigma = np.hstack(alike)
    distinct, index = np.unique(wavelength, return_inverse=True)
    weight = np.bincount(index, sigma**-2)
    mean = np.bincount(index, flux / sigma**2) / weight
    return Spectrum(distinct, mean, weight**-0.5, parts[0].unit)


class LineChannels(NamedTuple):
    """What the user has said of a spectral line, as ranges of wavelength.

    Attributes:
        free: Those of the continuum; none if they are to be found.
        shown: That of the channels that were selected, if some were.
    """

    free: tuple[tuple[float, float], ...]
    shown: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class OpticalData:
    """An optical data set, or the closure quantities of a radio one.

    Attributes:
        observables: By kind; see `POWERS`. None is empty.
        phase_referenced: Whether "visphi" is known to be absolute. If not, only the methods that
            cannot do without it use it.
        correlations: Rows of two labels (see `Observable`) and the correlation of their errors.
        radio: Whether these were formed from radio visibilities, whose amplitudes share one total
            flux and have generous gain errors.
        relative_spectrum: From an OI_FLUX that is not calibrated, which still shows a line.
    """

    observables: dict[str, Observable]
    phase_referenced: bool = False
    observation: Observation = field(default_factory=Observation)
    spectrum: Spectrum | None = None
    correlations: Array = field(default_factory=lambda: np.zeros((0, 3)))
    radio: bool = False
    relative_spectrum: Spectrum | None = None
    line: LineChannels | None = None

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

    @property
    def fringe(self) -> float:
        """The finest fringe, in radians."""
        return float(1 / np.hypot(*self.baselines).max())

    def column(self, name: str) -> Array:
        """One attribute of all the observables, in their order."""
        return np.concatenate([getattr(one, name) for one in self.observables.values()])

    def where(self, keep: Callable[[Observable], Array]) -> "OpticalData":
        """The rows of each observable that this picks."""
        return replace(self, observables={k: o.take(keep(o)) for k, o in self.observables.items()})

    def only(self, kinds: Sequence[str]) -> "OpticalData":
        """The observables of these kinds."""
        return replace(self, observables={k: o for k, o in self.observables.items() if k in kinds})


def _joined_lines(lines: Sequence[LineChannels]) -> LineChannels | None:
    ends = [end for one in lines for end in one.shown or ()]
    free = tuple(dict.fromkeys(span for one in lines for span in one.free))
    return LineChannels(free, (min(ends), max(ends)) if ends else None) if lines else None


def merge_optical(parts: Sequence[OpticalData]) -> OpticalData:
    """One data set from several. Doubtful phases are left out if others are absolute."""
    referenced = any(part.phase_referenced for part in parts)
    collected: dict[str, list[Observable]] = {}
    offset, labels, correlations = 0, 0, []
    for part in parts:
        for kind, one in part.observables.items():
            if kind != "visphi" or part.phase_referenced == referenced:
                label = one.label + labels * (one.label > 0)
                moved = replace(one, record=one.record + offset, label=label)
                collected.setdefault(kind, []).append(moved)
        correlations.append(part.correlations + np.array([labels, labels, 0]))
        used = [one.label.max() for one in part.observables.values()]
        labels += int(max([*used, part.correlations[:, :2].max(initial=0)]))
        offset += max((int(one.record.max()) + 1 for one in part.observables.values()), default=0)
    return OpticalData(
        {kind: join_observables(some) for kind, some in collected.items()},
        referenced,
        merge_observations([part.observation for part in parts]),
        mean_spectrum([part.spectrum for part in parts if part.spectrum]),
        np.concatenate(correlations),
        relative_spectrum=mean_spectrum(
            [p.relative_spectrum for p in parts if p.relative_spectrum]
        ),
        line=_joined_lines([part.line for part in parts if part.line]),
    )
