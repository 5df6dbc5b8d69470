"""Finding the channels that hold no line.

A line is a run of channels that stands out, with either sign, from a straight continuum in some
pixel of a dirty cube. Runs of every length and beams of several sizes are tried, so a faint line
counts if it is wide. The most significant is set aside and the continuum is fitted again, until
none is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unfringe.io.radio.continuum import LEVER
from unfringe.io.radio.line_cubes import Spectra, line_spectra
from unfringe.io.radio.lines import channel_step
from unfringe.model.doppler import FRAMES, doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import SpectralWindow
from unfringe.model.types import Array
from unfringe.model.visibilities import VisibilityStream

#: Noise alone gives a run whose tail, exp(−z²/2), times the number of trials is below this in
#: about one search of ten, as simulations show. A false line costs little.
_CHANCE = 0.01
#: The longest run, as a part of the window. One at an edge is at most half, or the rest of the
#: window would do as well.
_LONGEST = 0.85
#: A run gains this part of its length at each end, for its wings, but at most the second part of
#: the channels beside it. A Gaussian's best run then holds 96% of its flux in place of 84%.
_WINGS, _SPARED = 0.25, 1 / 3
#: Above this many deviations a line's wings are found as runs of their own, so it gains only one.
_BRIGHT = 15.0
#: A window with fewer channels is not searched; and the least part that must be line-free.
_FEWEST, _LEAST_FREE = 5, 0.05
#: Pixels that are followed between two searches of them all, and that are searched at once.
_FOLLOWED, _BATCH = 300, 1024
#: The pixels whose best runs are compared, and about how many channels are tried as their ends.
_COMPARED, _EDGES = 8, 128


class Run(NamedTuple):
    """The channels of a line, from `start` up to but not including `end`."""

    start: int
    end: int
    bright: bool


def _allowed(starts: Array, ends: Array, count: int) -> Array:
    return (ends - starts <= count / 2) | ((starts > 0) & (ends < count))


def _runs(count: int) -> tuple[Array, Array]:
    """The start and the end of each run that is tried. Their lengths rise by √2."""
    lengths = np.unique(np.rint(_LONGEST * count * 0.5 ** np.arange(0, 20, 0.5)).clip(1)).astype(
        int
    )
    runs = [
        (start, start + length)
        for length in lengths
        for start in {*range(0, count - length, max(length // 6, 1)), count - length}
    ]
    starts, ends = np.transpose(sorted(runs))
    allowed = _allowed(starts, ends, count)
    return starts[allowed], ends[allowed]


class _Search:
    """For the lines of one window of one field, which is one of so many `searches`."""

    def __init__(self, spectra: Spectra, searches: int) -> None:
        self.spectra, self.count = spectra, len(spectra.weight)
        self.starts, self.ends = _runs(self.count)
        kinds = np.log2(self.count) * np.log2(spectra.trials.max() + 1) / 2
        trials = searches * kinds * self.count / (self.ends - self.starts)
        self.cost = np.log(trials / _CHANCE).astype("f4")

    def _basis(self, free: Array) -> Array:
        """The continuum's level and perhaps its slope, orthonormal under the free weights."""
        weight, x = self.spectra.weight * free, np.linspace(0, 1, self.count)
        x = x - np.average(x, weights=weight)
        basis = np.array([free, x * free][: 1 + (np.average(x**2, weights=weight) >= LEVER**2)])
        return basis / np.sqrt(basis**2 @ weight)[:, None]

    def _in_runs(self, values: Array) -> Array:
        totals = np.zeros((self.count + 1, *values.shape[1:]), values.dtype)
        np.cumsum(values, axis=0, out=totals[1:])
        return totals[self.ends] - totals[self.starts]

    def _excess(self, sums: Array, free: Array) -> Array:
        """In the free channels of each run, over a fit to all the free channels."""
        basis = self._basis(free)
        fit = (basis * self.spectra.weight).T.astype("f4") @ (basis.astype("f4") @ sums)
        return self._in_runs(sums * free[:, None] - fit)

    def scores(self, pixels: Array, free: Array) -> tuple[Array, Array]:
        """For each run, its best of these pixels and its score there; above zero it is a line."""
        variance = np.square(self._excess(self.spectra.noise, free)).sum(axis=1)
        scale = 0.5 / np.where(variance > 1e-9 * variance.max(), variance, np.inf)
        best, places = np.full(len(scale), -np.inf), np.zeros(len(scale), int)
        for some in np.array_split(pixels, len(pixels) // _BATCH + 1):
            score = np.square(self._excess(self.spectra.pixels[:, some], free)) * scale[:, None]
            score -= np.log(self.spectra.trials[some]).astype("f4")
            places = np.where(score.max(axis=1) > best, some[score.argmax(axis=1)], places)
            best = np.maximum(best, score.max(axis=1))
        return best - self.cost, places

    def free(self, runs: Sequence[Run]) -> Array:
        """The channels with data that are in none of these runs."""
        free = self.spectra.weight > 0
        for run in runs:
            free[run.start : run.end] = False
        return free

    def _fitted(self, pixel: int, free: Array, near: int) -> tuple[float, int, int]:
        """The run that best fits this pixel's spectrum, by the weights: its merit and its ends.

        Args:
            near: A run that was tried, by whose ends every channel is tried in a wide window.
        """
        basis, weight, sums = self._basis(free), self.spectra.weight * free, self.spectra.pixels
        spectrum = sums[:, pixel] * free - (basis * weight).T @ (basis @ sums[:, pixel])
        columns = np.column_stack([spectrum, weight, *(basis * weight)])
        totals, step = np.cumsum(np.vstack([0 * columns[0], columns]), axis=0), self.count // _EDGES
        close = np.add.outer([self.starts[near], self.ends[near]], np.arange(-step, step + 1))
        edges = np.union1d(np.r_[: self.count : step + 1, self.count], close.clip(0, self.count))
        starts, ends = (edges[one] for one in np.triu_indices(len(edges), 1))
        excess, total, *shared = (totals[ends] - totals[starts]).T
        variance = np.maximum(total - np.square(shared).sum(axis=0), 1e-6 * weight.max())
        allowed = _allowed(starts, ends, self.count) & (total < _LONGEST * weight.sum())
        merit = excess**2 / variance * allowed
        best = int(np.argmax(merit - 1e-9 * merit.max() * (ends - starts)))  # or else the shortest
        return float(merit[best]), int(starts[best]), int(ends[best])

    def _best(self, pixels: Array, runs: Sequence[Run]) -> Run | None:
        """The run that best fits a line in these pixels once those are set aside, if any does.

        A bright line swells the measured noise of every run that it touches, so the scores say
        only which pixels have a line.
        """
        if (free := self.free(runs)).sum() < 2:
            return None
        score, places = self.scores(pixels, free)
        order = np.argsort(-score)[: (score > 0).sum()]
        first = np.sort(np.unique(places[order], return_index=True)[1])[:_COMPARED]
        fits = [self._fitted(places[run], free, run) for run in order[first]]
        if not fits or not max(fits)[0] > 0:
            return None
        return Run(*max(fits)[1:], bright=(score + self.cost).max() > _BRIGHT**2 / 2)

    def lines(self) -> Array:
        """Which channels hold a line or its wings."""
        runs, followed = list[Run](), np.zeros(0, int)
        while self.free(runs).sum() > 1:
            score, places = self.scores(np.arange(len(self.spectra.trials)), self.free(runs))
            order, before = np.argsort(-score)[: (score > 0).sum()], len(runs)
            new = np.array([*dict.fromkeys(places[order].tolist())][:_FOLLOWED], int)
            followed = np.union1d(followed, new)
            while new.size and (run := self._best(new, runs)) is not None:
                runs.append(run)
            if len(runs) == before:
                break
        # One may have stood out only while another line bent the fit.
        for run in sorted(runs, key=lambda one: one.start - one.end):
            others = [one for one in runs if one != run]
            if self.free(others).sum() > 1 and self._best(followed, others) is None:
                runs = others
        return self._with_wings(runs)

    def _with_wings(self, runs: list[Run]) -> Array:
        cores = ~self.free(runs) & (self.spectra.weight > 0)
        lines, taken = cores.copy(), np.r_[-1, np.flatnonzero(cores), self.count]
        for start, end, bright in runs:
            wing = 1 if bright else np.ceil(_WINGS * (end - start))
            gaps = start - taken[taken < start].max() - 1, taken[taken >= end].min() - end
            below, above = (int(min(wing, _SPARED * gap)) for gap in gaps)
            lines[start - below : end + above] = True
        return lines


def _in_one_frame(stream: VisibilityStream) -> dict[SpectralWindow, Array]:
    """The frequencies of each window in the LSR, as far as its frame and its dates are known."""
    seen = stream.observation
    known = seen.spectral_frame in FRAMES and seen.spectral_frame != "LSRK" and seen.centre
    nights = dict(stream.nights()) if known and seen.start and stream.nights else {}
    return {
        one: np.array(one.frequencies)
        * (doppler_factor(seen, "LSRK", nights[one]).mean() if len(nights.get(one, ())) else 1)
        for one in seen.windows
    }


def line_free_channels(streams: Sequence[VisibilityStream]) -> list[list[Array]]:
    """A mask for each window of each stream. A line that any of them shows counts for them all."""
    frequencies = [_in_one_frame(one) for one in streams]
    searches, found = sum(map(len, frequencies)), list[tuple[float, float]]()
    for stream, windows in zip(streams, frequencies, strict=True):
        for window, channels in windows.items():
            if len(channels) >= _FEWEST and (spectra := line_spectra(stream, window)):
                lines = channels[_Search(spectra, searches).lines()]
                found += [(one, channel_step(window)) for one in lines]
    middles, widths = np.reshape(list(set(found)), (-1, 2)).T
    free: list[list[Array]] = []
    for stream, windows in zip(streams, frequencies, strict=True):
        free.append([])
        for window, channels in windows.items():
            reach = 0.4 * (widths + channel_step(window))  # any overlap but a slight one
            begun, ended = (
                np.searchsorted(np.sort(middles + s * reach), channels) for s in (-1, 1)
            )
            free[-1].append(mask := begun == ended)
            if len(mask) < _FEWEST or mask.sum() < max(2, _LEAST_FREE * len(mask)):
                raise UnfringeError(
                    f"{stream.observation.name}: too few of the {len(mask)} channels of the window "
                    f"at {np.mean(window.frequencies) / 1e9:.6g} GHz are free of lines for "
                    "--continuum auto; name them, or select other windows with --spw"
                )
    return free
