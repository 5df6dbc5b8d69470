"""The errors of a cube, of its spectrum and of its moments.

A solve for each sample would cost twenty cubes. So they come from the finished cube alone, which
is then the same with errors as without.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.products.hidden import HiddenSky, Sight
from unfringe.methods.radio.products.moments import channel_widths, with_moments
from unfringe.methods.radio.products.samples import UNSURE, restored_error, tell_of_bound
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.brightness import beam_gain
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.operators.beam import restore
from unfringe.operators.circulant import windowed_spectrum
from unfringe.operators.fourier import SeparableDft

#: The deviations of the noise that the prior hides, at each scale and in the flux of a channel;
#: and the channels over which a line may reach further than its model. They were set on the
#: suite's cubes with seeds below 200.
_PASSES, _WINGS, _SPREAD = 1.1, 1.5, 1.5
#: So many of the shortest baselines show what is measured, as in the checks of one plane.
_SHORTEST = 5
_MOMENTS = ("moment0", "moment1", "moment2")


def _sight(cube: Result, summary: DataSummary, dish: bool) -> Sight:
    """That of the channel with the least noise stands for all."""
    assert isinstance(cube.grid, Grid)
    noise, gain = cube.tables["spectrum"]["noise"], beam_gain(cube)
    psf = cube.maps["psf"][np.nanargmin(noise)]
    padded = np.pad(psf, [(side - side // 2, side // 2) for side in psf.shape])
    spectrum = np.maximum(windowed_spectrum(padded, True), 0)
    if dish:  # which sees the largest scales, and is not in that PSF
        spectrum[:2, :2] = spectrum[-1, :2] = spectrum.max()
    seen = 1.0 if gain is None else np.nan_to_num(gain)
    return Sight(spectrum, summary.longest * cube.grid.pixel, noise[:, None, None], seen)


def _unseen(apparent: Array, grid: Grid, summary: DataSummary) -> Array:
    """The flux of each channel, less what the shortest baselines show of it."""
    sample = summary.sample
    rows = np.argsort(np.hypot(sample.u, sample.v))[:_SHORTEST]
    shown = SeparableDft(grid, sample.u[rows], sample.v[rows], np.float32).forward(apparent)
    return np.maximum(apparent.sum(axis=(1, 2)) - np.abs(shown).max(axis=1), 0)


def _scale_errors(apparent: Array, sight: Sight) -> Array:
    """The noise of each channel's flux, were its shape known."""
    power = np.abs(fft.rfft2(apparent)) ** 2
    seen = np.sqrt(np.mean(power * sight.spectrum, axis=(1, 2), dtype=float)) + 1e-300
    return np.ravel(sight.noise) * np.abs(apparent).sum(axis=(1, 2)) / seen


@dataclass(frozen=True, eq=False)
class _Sampler:
    """`halo` is one deviation of the error that all the channels share."""

    image: Array
    hidden: HiddenSky
    halo: Array

    def __call__(self, generator: np.random.Generator) -> Array:
        return self.image + self.hidden.draw(generator) + generator.standard_normal() * self.halo


def _sampler(cube: Result, sight: Sight, summary: DataSummary, job: Job) -> _Sampler:
    assert isinstance(cube.grid, Grid)
    image = np.nan_to_num(cube.image)
    near = ndimage.gaussian_filter1d(np.abs(image), _SPREAD, axis=0)
    wider = np.maximum(near, np.abs(image))
    hidden = HiddenSky.of(wider, wider, cube.maps["residual"], sight, _PASSES)
    apparent, unseen = image * sight.gain, np.zeros(len(image))
    if not job.settings.single_dish:
        unseen = _unseen(apparent, cube.grid, summary)
        tell_of_bound(float(apparent.sum()), float(unseen.sum()), job)
    sizes = np.hypot(UNSURE * unseen, _WINGS * _scale_errors(near * sight.gain, sight))
    sizes /= np.sum(hidden.halo * sight.gain, axis=(1, 2), dtype=float) + 1e-300
    return _Sampler(cube.image, hidden, hidden.halo * sizes[:, None, None].astype("f4"))


def _moment_errors(cube: Result, samples: Array, sight: Sight) -> dict[str, Array]:
    """Each sample is summed up as the cube was, with its own choice of the channels that count."""
    assert isinstance(cube.grid, Grid) and cube.beam
    squares, columns = dict.fromkeys(_MOMENTS, 0.0), {"noise": np.ravel(sight.noise)}
    for sample in samples:
        change = restore(sample - cube.image, cube.grid, cube.beam) * sight.gain
        maps = cube.maps | {"restored": cube.maps["restored"] + change}
        other = with_moments(replace(cube, maps=maps), columns).maps
        for name in _MOMENTS:
            squares[name] += np.nan_to_num(other[name] - cube.maps[name]) ** 2
    return {
        f"{name}_error": np.sqrt(squares[name] / len(samples)) + 0 * cube.maps[name]
        for name in _MOMENTS
    }


def line_flux(result: Result, region: Array | None = None) -> dict[str, float]:
    """In Jy km/s, with its error if there are samples; nothing if there are no velocities."""
    if (speeds := result.tables.get("spectrum", {}).get("velocity")) is None:
        return {}
    widths = channel_widths(speeds)
    line = {"line_flux": float(np.nansum(result.flux(region)[0] * widths))}
    if result.samples is not None:
        fluxes = result.samples.sum(
            axis=(2, 3), dtype=float, where=True if region is None else region
        )
        line["line_flux_error"] = float(np.nansum(fluxes * widths, axis=1).std(ddof=1))
    return line


def with_errors(result: Result, summary: DataSummary, job: Job) -> Result:
    """The cube with its samples and all that follows from them, if the job asks for any."""
    if not job.settings.uncertainty or job.stopped:
        return result
    job.report("uncertainty", 0.0)
    cube = result.intensity
    assert isinstance(cube.grid, Grid) and cube.beam
    sight = _sight(cube, summary, bool(job.settings.single_dish))
    if (samples := draw_samples(_sampler(cube, sight, summary, job), cube.image, job)) is None:
        return result
    maps = {"restored_error": restored_error(samples, cube.grid, cube.beam, sight).astype("f4")}
    maps |= _moment_errors(cube, samples, sight) if "moment0" in cube.maps else {}
    errors = {"flux_error": samples.sum(axis=(2, 3), dtype=float).std(axis=0, ddof=1)}
    return replace(
        result,
        samples=samples,
        maps=result.maps | maps,
        parameters=result.parameters | line_flux(replace(cube, samples=samples)),
        tables=result.tables | {"spectrum": cube.tables["spectrum"] | errors},
    )
