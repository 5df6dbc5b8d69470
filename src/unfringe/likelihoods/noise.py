"""The noise that a fit's residuals show, where neighbouring data share their errors.

A cosine transform along each spectrum, and another along each baseline's night, sort the residuals
into levels: the mean of a night, the means of its spectra, and each octave of the structure within
a spectrum. Errors of calibration fill the first levels, and leave the last to the detector's noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from unfringe.model.optical import Observable, OpticalData, night_numbers
from unfringe.model.types import Array

#: A level keeps a variance of its own if noise would give so high a one less often than this.
_CHANCE = 0.05
#: Observables that come from the same fringes as another, if that one is there too.
_REPEATS = {"t3amp": ("vis2", "visamp"), "visamp": ("vis2",), "t3phi": ("visphi",)}
#: A copy of better data adds its own variance to a fit, and twice that as a covariance.
_REPEATED = 3.0


def numbered(*columns: Array) -> Array:
    """The same number for rows that agree in all these columns, counting from zero."""
    number = np.zeros(len(columns[0]), int)
    for column in columns:
        distinct, index = np.unique(column, return_inverse=True)
        number = np.unique(number * len(distinct) + index, return_inverse=True)[1]
    return number


def tracks(data: OpticalData) -> Array:
    """For each datum, the number of its baseline or triangle in its night."""
    stations = [
        np.sort(one.stations, axis=1) @ 1009.0 ** np.arange(one.stations.shape[1])
        for one in data.observables.values()
    ]
    return numbered(night_numbers(data.column("time")), np.concatenate(stations))


def _runs(members: Array, group: Array, along: Array) -> list[Array]:
    """The members of each group in order, as a row; groups of one length make one table."""
    order = members[np.lexsort((along[members], group[members]))]
    _, starts, counts = np.unique(group[order], return_index=True, return_counts=True)
    return [order[starts[counts == count, None] + np.arange(count)] for count in np.unique(counts)]


def _independent_share(triangles: Observable) -> float:
    """Of all the triangles of n telescopes, only 3 in n are independent."""
    first = np.unique(triangles.record, return_index=True)[1]
    moment = numbered(np.nan_to_num(triangles.time[first]), triangles.instrument[first])
    seen = np.unique(np.column_stack([moment.repeat(3), triangles.stations[first].ravel()]), axis=0)
    counts, telescopes = np.bincount(moment), np.bincount(seen[:, 0])
    most = np.where(telescopes < 3, counts, (telescopes - 1) * (telescopes - 2) / 2)
    return float(np.minimum(counts, most).sum() / counts.sum())


class _Layout(NamedTuple):
    """Of each coefficient: its series (an observable of one instrument), level and independence."""

    tables: list[Array]
    series: Array
    level: Array
    share: Array


class Modes:
    """The orthogonal transform from a data set's residuals to their levels."""

    def __init__(self, data: OpticalData) -> None:
        self._data = data

    @cached_property
    def layout(self) -> _Layout:
        """What each coefficient stands for."""
        data, level = self._data, np.zeros(len(self._data), int)
        parts, counts = data.observables, [len(one) for one in data.observables.values()]
        family = np.concatenate([one.family for one in parts.values()])
        series = numbered(np.arange(len(parts)).repeat(counts), family)
        spectrum = numbered(series, data.column("record"))
        spectra = _runs(np.arange(len(data)), spectrum, data.column("wavelength"))
        means = np.concatenate([table[:, 0] for table in spectra])
        nights = _runs(means, numbered(series, tracks(data)), data.column("time"))
        for table in spectra:
            level[table[:, 1:]] = 2 + np.log2(np.arange(1, table.shape[1])).astype(int)
        for table in nights:
            level[table[:, 1:]] = 1
        shares = [
            0 if set(_REPEATS.get(kind, ())) & set(parts)
            else _independent_share(one) if kind == "t3phi" and not data.radio
            else 1
            for kind, one in parts.items()
        ]  # fmt: skip
        return _Layout(spectra + nights, series, level, np.repeat(shares, counts))

    def of(self, residuals: Array) -> Array:
        """The coefficients of a vector, or of each column."""
        from scipy.fft import dct

        out = np.array(residuals, float)
        for table in self.layout.tables:
            out[table] = dct(out[table], axis=1, norm="ortho")
        return out

    def filtered(self, residuals: Array, factors: Array) -> Array:
        """With each coefficient times its factor. The map is its own transpose."""
        from scipy.fft import idct

        out = (self.of(residuals).T * factors).T
        for table in self.layout.tables[::-1]:
            out[table] = idct(out[table], axis=1, norm="ortho")
        return out


class Noise:
    """The variance of each level of a fit's residuals, in units of the stated errors.

    Levels that agree are pooled, so with honest errors this is the plain χ² per degree of freedom.

    Args:
        jacobian: Of the residuals, by the unknowns that were fitted.
        least: No variance is taken to be lower.

    Attributes:
        damping: For each coefficient, the factor that brings its noise down to that of the finest.
        white: The variance of the finest structure, where errors of calibration do not reach.
    """

    def __init__(self, modes: Modes, residuals: Array, jacobian: Array, least: float) -> None:
        self._modes, self._least, self._slopes = modes, least, modes.of(jacobian)
        _, series, level, self._share = modes.layout
        self._squares = modes.of(residuals) ** 2
        freedom = 1 - np.square(np.linalg.qr(self._slopes)[0]).sum(axis=1)
        cell = numbered(series, -level)
        owner = np.bincount(cell, series) / np.bincount(cell)
        pools = self._pooled(np.bincount(cell, self._squares), np.bincount(cell, freedom), owner)
        self._pool = pools[cell]
        self._freedom = np.maximum(np.bincount(self._pool, freedom), 1)
        sums = np.bincount(self._pool, self._squares)
        self._variance = np.maximum(sums / self._freedom, least)
        finest = pools[np.unique(owner, return_index=True)[1]]
        self.damping = np.sqrt(
            np.minimum(self._variance[finest][series] / self._variance[self._pool], 1)
        )
        self.white = float(sums[finest].sum() / self._freedom[finest].sum())

    def _pooled(self, sums: Array, freedoms: Array, owner: Array) -> Array:
        """From the finest level of each series, start a pool where the variance clearly rises."""
        new, total, count = np.ones(len(sums), bool), 0.0, 0.0
        for k, (more, freedom) in enumerate(zip(sums, freedoms, strict=True)):
            if k and owner[k] == owner[k - 1]:
                ratio = more / max(freedom, 1) / max(total / max(count, 1), self._least)
                new[k] = min(freedom, count) >= 1 and fdtrc(freedom, count, ratio) < _CHANCE
            total, count = (more, freedom) if new[k] else (total + more, count + freedom)
        return np.cumsum(new) - 1

    def _deviance(self, squares: Array) -> float:
        """−2 log likelihood of the independent data, with each pool's variance at its best."""
        ratio = np.bincount(self._pool, squares) / (self._freedom * self._least)
        each = self._freedom * np.where(ratio < 1, ratio, 1 + np.log(np.maximum(ratio, 1)))
        return float(each @ (np.bincount(self._pool, self._share) / np.bincount(self._pool)))

    def gain(self, others: Array) -> float:
        """How much worse these other residuals are: a Δχ² that allows for shared errors."""
        return self._deviance(self._modes.of(others) ** 2) - self._deviance(self._squares)

    @property
    def deviations(self) -> Array:
        """Of each coefficient, over the stated one, which is the least that is believed."""
        return np.sqrt(np.maximum(self._variance, 1))[self._pool]

    def scatter(self, generator: np.random.Generator, count: int) -> Array:
        """Columns of Jᵀ·noise."""
        repeats = np.where(self._share > 0, 1 / np.maximum(self._share, 1e-9), _REPEATED)
        deviation = self.deviations * np.sqrt(repeats)
        root = np.asarray(np.linalg.qr(self._slopes * deviation[:, None], mode="r"))
        return root.T @ generator.standard_normal((len(root), count))
