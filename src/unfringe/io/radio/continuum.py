"""Subtracting the continuum from the visibilities, as each chunk is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.io.radio.lines import row_numbers, sums
from unfringe.io.radio.rows import all_frequencies
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import SpectralWindow
from unfringe.model.types import Array
from unfringe.model.visibilities import Channels, Chunk, Visibilities, VisibilityStream, within

#: The continuum has a slope if its channels' deviation is this part of their window's width.
LEVER = 0.15
#: A channel that the fit passes through keeps this part of its variance, not an endless weight.
_LEAST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Continuum:
    """A weighted straight line through the line-free channels of each row and window.

    Attributes:
        frequencies: Every channel of the file, in rising order.
        windows, places: The window of each, and where it lies in that, from 0 to 1.
        free, wanted: Whether it is line-free, and whether it was selected.
    """

    frequencies: Array
    windows: Array
    places: Array
    free: Array
    wanted: Array

    @classmethod
    def of(
        cls, windows: Sequence[SpectralWindow], free: Sequence[Array], wanted: Array
    ) -> "Continuum":
        """From a mask of line-free channels for each window, and the wanted frequencies."""
        columns = [
            [one.frequencies, [number] * len(mask), np.linspace(0, 1, len(mask)), mask]
            for number, (one, mask) in enumerate(zip(windows, free, strict=True))
        ]
        frequencies, *rest = map(np.concatenate, zip(*columns, strict=True))
        frequencies, first = np.unique(frequencies, return_index=True)
        numbers, places, mask = (column[first] for column in rest)
        return cls(frequencies, numbers, places, mask, np.isin(frequencies, wanted))

    def residual(self, data: Visibilities) -> tuple[Array, Array, Array]:
        """The values less the fit, their deviations, and which of them had a fit."""
        channel = np.searchsorted(self.frequencies, data.frequency)  # type: ignore[arg-type]
        group = row_numbers(data) * (self.windows.max() + 1) + self.windows[channel]
        weight = data.weight * self.free[channel]
        total = sums(group, weight)
        weight = weight / np.where(total > 0, total, 1)[group]
        x = self.places[channel]
        x = x - sums(group, weight * x)[group]
        spread = sums(group, weight * x**2)
        spread[spread < LEVER**2] = np.inf
        slope = sums(group, weight * x * data.values) / spread
        # The fit adds its own noise to the other channels, and takes some from its own.
        doubt = (1 + x**2 / spread[group]) / np.where(total > 0, total, 1)[group]
        variance = 1 / data.weight + np.where(self.free[channel], -doubt, doubt)
        sigma = np.sqrt(np.maximum(variance, _LEAST_NOISE / data.weight))
        line = data.values - sums(group, weight * data.values)[group] - slope[group] * x
        return line, sigma, total[group] > 0

    def subtracted(self, chunk: Chunk, channels: Channels = None) -> Visibilities:
        """These channels of a chunk that has them all, less the fit."""
        if not len(data := chunk()):
            return data
        channel = np.searchsorted(self.frequencies, data.frequency)  # type: ignore[arg-type]
        wanted = (self.wanted & within(self.frequencies, channels))[channel]
        (line, sigma, fitted), seen = self.residual(data), data.observation
        if lost := int((wanted & ~fitted).sum()):
            seen = replace(seen, dropped=seen.dropped | {"with no continuum": lost})
        data = replace(data, values=line.astype(data.values.dtype), sigma=sigma, observation=seen)
        return data.take(wanted & fitted)


def _listed(mask: Array) -> str:
    """As --continuum takes it."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return ",".join(f"{start}:{end - 1}" if end > start + 1 else str(start) for start, end in edges)


def _notes(windows: Sequence[SpectralWindow], free: Sequence[Array], text: str) -> list[str]:
    if text != "auto":
        return [f"The continuum was fitted to channels {text} and subtracted."]
    return [
        f"In the window at {np.mean(one.frequencies) / 1e9:.6g} GHz "
        + ("no line was found, and " if mask.all() else "")
        + f"the line-free channels are {_listed(mask)}. The continuum was fitted to them and "
        "subtracted."
        for one, mask in zip(windows, free, strict=True)
    ]


def without_continuum(
    whole: VisibilityStream, wanted: tuple[SpectralWindow, ...], free: Sequence[Array], text: str
) -> VisibilityStream:
    """The `wanted` channels of a stream that has their whole windows, less the continuum.

    Args:
        free: For each window of `whole`, which of its channels are line-free.
        text: What the user gave.
    """
    seen, frequencies = whole.observation, all_frequencies(wanted)
    for window, mask in zip(seen.windows, free, strict=True):
        if not mask.any() and np.isin(window.frequencies, frequencies).any():
            raise UnfringeError(
                f"{seen.name}: --continuum {text} names none of a window's {len(mask)} channels; "
                "give its line-free ones, or select others with --spw"
            )
    fit = Continuum.of(seen.windows, free, frequencies)
    if fit.free.all() and text != "auto":
        raise UnfringeError(
            f"{seen.name}: --continuum {text} names all of a window's {len(free[0])} channels; "
            "give its line-free ones, or select others with --spw"
        )
    notes = (*seen.notes, *_notes(seen.windows, free, text))
    return VisibilityStream(
        tuple(partial(fit.subtracted, chunk) for chunk in whole.chunks),
        -(-whole.size * len(frequencies) // len(fit.frequencies)),
        replace(seen, windows=wanted, line_only=True, notes=notes),
        frequencies,
        nights=whole.nights and partial(_nights_of, whole.nights, wanted),
    )


def _nights_of(
    nights: Callable[[], list[tuple[SpectralWindow, Array]]], wanted: Sequence[SpectralWindow]
) -> list[tuple[SpectralWindow, Array]]:
    """Each wanted part of a window has the dates of the whole."""
    return [
        (part, dates)
        for window, dates in nights()
        for part in wanted
        if set(part.frequencies) <= set(window.frequencies)
    ]
