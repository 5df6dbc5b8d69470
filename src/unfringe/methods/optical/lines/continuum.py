"""Which channels hold a line, and each spectrum's continuum under it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.noise import numbered
from unfringe.methods.optical.data.agreement import closure_misfits, is_reversed
from unfringe.methods.optical.data.trust import nearest_channel
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.optical import PHASES, Observable, OpticalData, averaged
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

#: Unasked, a line is sought in a band narrower than this part, with at least so many channels.
_NARROW, _FEWEST_CHANNELS = 0.02, 12
#: Of a band with more channels than this, only so many m/s each way round a named line are used.
_MOST_CHANNELS, _WINDOW = 128, 1.5e6
#: A channel's excess of χ², in σ, at which it is part of a line, and at which a line is believed.
_IN_LINE, _FOUND = 5.0, 10.0
#: A line's wings reach this part of its width beyond where they are seen.
_WINGS = 0.25
#: The median of the square of a normal deviate.
_MEDIAN_SQUARE = 0.455
#: With fewer line-free data than this, their scatter is no better than the stated errors.
_FEWEST_FREE = 50


class Trend(NamedTuple):
    """A straight line through the line-free channels of each spectrum, at each datum.

    Attributes:
        rest: The datum less the line.
        sigma: The error of `rest`, on the scale of the scatter in the line-free channels.
        known: Whether the spectrum has enough of those.
    """

    rest: Array
    sigma: Array
    known: Array


def trend(one: Observable, free: Array, is_phase: bool) -> Trend:
    """The continuum of these spectra, from the data that are `free` of the line."""
    record, value, weight = numbered(one.record), one.value, free / one.sigma**2

    def sums(values: Array) -> Array:
        return np.bincount(record, weight * values)[record]

    if is_phase:
        value = np.angle(np.exp(1j * value) * (sums(np.cos(value)) - 1j * sums(np.sin(value))))
    total, count = sums(np.ones(1)) + 1e-300, np.bincount(record, free)[record]
    x = one.wavelength.mean() / one.wavelength  # a delay is straight in wavenumber
    x = x - sums(x) / total
    spread = np.where(count > 2, sums(x * x), np.inf)
    rest = value - sums(value) / total - x * sums(x * value) / spread
    doubt, known = 1 / total + x * x / spread, count > 1
    variance = np.maximum(one.sigma**2 + np.where(free, -doubt, doubt), 0.01 * one.sigma**2)
    squares = (rest**2 / variance)[free & known]
    scale = np.median(squares) / _MEDIAN_SQUARE if len(squares) >= _FEWEST_FREE else 1.0
    return Trend(rest, np.sqrt(max(scale, 1e-4) * (one.sigma**2 + ~free * doubt * known)), known)


class Line(NamedTuple):
    """The data round a line.

    Attributes:
        channels: Their wavelengths, rising. Those of other nights count as the nearest.
        free, shown: Whether each is free of the line, and whether the user wants its plane.
        continuum: All the data that are free of the line, also those further away.
    """

    data: OpticalData
    channels: Array
    free: Array
    shown: Array
    continuum: OpticalData

    def channel_of(self, wavelength: Array) -> Array:
        """The nearest channel."""
        return nearest_channel(wavelength, self.channels)

    def trend(self, one: Observable, is_phase: bool) -> Trend:
        """The continuum of these spectra."""
        return trend(one, self.free[self.channel_of(one.wavelength)], is_phase)

    def averaged_continuum(self) -> OpticalData:
        """The line-free channels as one for each spectrum."""
        data = self.data.only([kind for kind in self.data.observables if kind != "visdphi"])
        data = data.where(lambda one: self.free[self.channel_of(one.wavelength)])
        middle, parts = self.channels[self.free].mean(keepdims=True), {}
        for kind, one in data.observables.items():
            mean = averaged(one, np.zeros(len(one), int), middle, kind in PHASES)
            # The mean is no better than the calibration, which a channel's own error includes.
            count = np.bincount(numbered(one.record))
            parts[kind] = replace(mean, sigma=mean.sigma * np.sqrt(count))
        return replace(data, observables=parts, line=None)


def _finest(data: OpticalData) -> tuple[OpticalData, Array]:
    """The data of the instrument with the most channels, and those channels."""
    names, waves = data.column("instrument"), data.column("wavelength")
    setups = {name: np.unique(waves[names == name]) for name in np.unique(names)}
    channels = max(setups.values(), key=len)
    alike = [name for name, some in setups.items() if 2 * len(some) > len(channels)]
    half = np.abs(np.diff(channels)).min() / 2 if len(channels) > 1 else np.inf
    low, high = channels[0] - half, channels[-1] + half
    return data.where(
        lambda o: np.isin(o.instrument, alike) & _inside(o.wavelength, [(low, high)])
    ), channels


def _inside(wavelength: Array, spans: list[tuple[float, float]] | tuple) -> Array:
    low, high = np.reshape(spans, (-1, 2)).T
    return ((wavelength[:, None] >= low) & (wavelength[:, None] <= high)).any(axis=1)


def _excess(data: OpticalData, channels: Array, free: Array) -> Array:
    """By how many σ each channel's χ² about the continuum exceeds that of noise."""
    sums, counts = np.zeros((2, len(channels)))
    for kind, one in data.observables.items():
        channel = nearest_channel(one.wavelength, channels)
        rest, sigma, known = trend(one, free[channel], kind in PHASES)
        sums += np.bincount(channel, known * (rest / sigma) ** 2, len(channels))
        counts += np.bincount(channel, known, len(channels))
    return (sums - counts) / np.sqrt(2 * np.maximum(counts, 1))


def _found(data: OpticalData, channels: Array) -> Array | None:
    """The channels that are free of the one line that the spectra show; None if they show none."""
    number, count = np.arange(len(channels)), len(channels)
    margin = max(count // 8, 2)
    free = np.minimum(number, number[::-1]) < max(count // 5, 2)
    for _ in range(3):
        excess = _excess(data, channels, free)
        excess = np.minimum(excess[1:], excess[:-1])  # a lone channel is a fault, not a line
        if excess.max() < _FOUND:
            return None
        inside = np.flatnonzero(excess > max(_IN_LINE, excess.max() / 100))
        first, last = inside[0], inside[-1] + 1
        wing = int(_WINGS * (last - first)) + 1
        first, last = (
            max(first - wing, min(first, margin)),
            min(last + wing, max(last, count - 1 - margin)),
        )
        if (free := (number < first) | (number > last)).sum() < 2 * margin - 1:
            return None
    return free


def _window(data: OpticalData) -> OpticalData:
    """The data round the line that the user named, if they reach much further."""
    seen, waves = data.observation, data.wavelengths
    if not (seen.velocities and seen.rest_frequency):
        return data
    rest, reach = LIGHT_SPEED / seen.rest_frequency, 1 + _WINDOW / LIGHT_SPEED
    if not waves[0] / reach < rest < waves[-1] * reach:
        raise UnfringeError(
            f"{seen.name}: the line at {rest * 1e6:.6g} µm lies outside its channels, "
            f"{waves[0] * 1e6:.6g} to {waves[-1] * 1e6:.6g} µm; check --rest-frequency"
        )
    if len(_finest(data)[1]) <= _MOST_CHANNELS or (data.line and data.line.shown):
        return data
    ends = [rest / reach, rest * reach, *np.ravel(data.line.free if data.line else ())]
    return data.where(lambda one: _inside(one.wavelength, [(min(ends), max(ends))]))


def _free(data: OpticalData, channels: Array, asked: bool, job: Job) -> Array | None:
    """The line-free channels: as the user named them, or as the spectra show them."""
    name, named = data.observation.name, data.line.free if data.line else ()
    if len(channels) < 4:
        raise UnfringeError(f"{name}: {len(channels)} channel(s) show no line; select more")
    if named:
        if not 2 <= (free := _inside(channels, named)).sum() < len(channels):
            raise UnfringeError(
                f"{name}: --continuum names {free.sum()} of its {len(channels)} channels; give two "
                "or more that are free of the line, and leave out the line's own"
            )
        why = "as asked"
    elif (found := _found(data, channels)) is not None:
        free, why = found, "no spectrum shows the line there"
    elif asked:
        number = np.arange(len(channels))
        free, why = np.minimum(number, number[::-1]) < len(channels) / 4, "the outer quarters"
        job.warn(
            "no_line",
            "No line with a continuum beside it stands out in the visibilities, so the outer "
            "quarters of the channels are taken for the continuum. Check that, or see --continuum.",
        )
    else:
        return None
    edges = np.flatnonzero(np.diff(free, prepend=False, append=False)).reshape(-1, 2)
    spans = (f"{channels[a] * 1e6:.5f} to {channels[b - 1] * 1e6:.5f} µm" for a, b in edges)
    job.choose("continuum", ", ".join(spans), why)
    return free


def _with_our_sign(data: OpticalData, job: Job) -> OpticalData:
    """A line's picture rests on the differential phases, so reversed ones are turned, not lost."""
    parts = data.observables
    if not {"t3phi", "visdphi"} <= set(parts):
        return data
    if not is_reversed(*closure_misfits(parts["t3phi"], parts["visdphi"], True)):
        return data
    job.warn(
        "contradiction",
        "The sign of VISPHI is opposite to that of the closure phases, and has been changed. "
        "Should those be the reversed ones, the sky is turned by 180°.",
    )
    return replace(
        data,
        observables=parts | {"visdphi": replace(parts["visdphi"], value=-parts["visdphi"].value)},
    )


def split_line(data: OpticalData, job: Job, unasked: bool) -> Line | None:
    """The line that the user named; or, if `unasked`, one that a narrow band plainly shows."""
    asked, waves = bool(data.line or data.observation.velocities), data.wavelengths
    narrow = np.ptp(waves) < _NARROW * waves[0] and "visdphi" in data.observables
    if data.radio or not (asked or (unasked and narrow)):
        return None
    near, channels = _finest(_window(data))
    if not asked and len(channels) < _FEWEST_CHANNELS:
        return None
    if (free := _free(near, channels, asked, job)) is None:
        return None
    named, shown = data.line or ((), None)
    lit = [(channels[~free][0] * (1 - 1e-9), channels[~free][-1] * (1 + 1e-9))]
    rest = data.where(
        lambda o: _inside(o.wavelength, named) if named else ~_inside(o.wavelength, lit)
    )
    planes = _inside(channels, [shown]) if shown else np.ones(len(channels), bool)
    return Line(_with_our_sign(near, job), channels, free, planes, rest)
