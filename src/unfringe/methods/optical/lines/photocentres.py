"""What a line shows without any image: its flux, and where the light of each channel is centred."""

from typing import Any

import numpy as np

from unfringe.methods.optical.lines.continuum import Line
from unfringe.model.doppler import radio_velocity
from unfringe.model.job import Job
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS

#: Below this V², a phase is no longer near enough to 2π·baseline·photocentre to be corrected.
_RESOLVED = 0.6
#: Baselines whose directions span less than about this many radians fix only one coordinate.
_PARALLEL = 0.01
#: The logarithms of the fall of the phases on the longest baseline that are tried, and the σ at
#: which a fall is believed.
_FALLS, _SHOWN = np.linspace(0, 1.5, 151), 3.0


def measured_flux(line: Line) -> Array | None:
    """The flux of each channel over that of the continuum, from OI_FLUX."""
    spectrum, channels = line.data.spectrum or line.data.relative_spectrum, line.channels
    if spectrum is None:
        return None
    half = np.diff(channels).min() / 2
    near = (spectrum.wavelength > channels[0] - half) & (spectrum.wavelength < channels[-1] + half)
    channel, weight = line.channel_of(spectrum.wavelength[near]), spectrum.sigma[near] ** -2
    total = np.bincount(channel, weight, len(channels))
    if (seen := total > 0).mean() < 0.5 or (seen & line.free).sum() < 2:
        return None
    mean = np.bincount(channel, weight * spectrum.flux[near], len(channels))[seen] / total[seen]
    flux, x = np.interp(channels, channels[seen], mean), channels / channels.mean() - 1
    return flux / np.polyval(np.polyfit(x[line.free], flux[line.free], 1), x)


def _slopes(baselines: Array, phases: Array, sigma: Array, channel: Array, count: int) -> Array:
    """For each channel: east, north, their errors and χ², from phase = −2π·baseline·photocentre."""
    (u, v), phases = (-2 * np.pi * MAS * baselines / sigma[:, None]).T, phases / sigma
    uu, uv, vv, up, vp, pp, data = (
        np.bincount(channel, one, count)
        for one in (u * u, u * v, v * v, u * phases, v * phases, phases**2, None)
    )
    area = uu * vv - uv**2
    area = np.where(area > (_PARALLEL * (uu + vv)) ** 2, area, np.nan)
    east, north = (vv * up - uv * vp) / area, (uu * vp - uv * up) / area
    chi2 = pp - east * up - north * vp
    scale = np.maximum(chi2 / np.maximum(data - 2, 1), 1) / area
    return np.array([east, north, np.sqrt(vv * scale), np.sqrt(uu * scale), chi2])


def _at_zero(baselines: Array, *others: Any) -> Array:
    """The slopes at zero baseline. Phases fall below them as the line's source is resolved.

    That fall is one Gaussian for all channels, and is allowed for if the data show it.
    """
    square = np.square(baselines).sum(axis=1, keepdims=True)
    trials = np.array(
        [_slopes(baselines * np.exp(-fall * square / square.max()), *others) for fall in _FALLS]
    )
    chi2 = np.nansum(trials[:, 4], axis=1)
    likely = np.exp((chi2.min() - chi2) / 2 / max(chi2.min() / len(baselines), 1))
    if likely[0] > np.exp(-(_SHOWN**2) / 2):
        return trials[0]
    found = trials[chi2.argmin()].copy()
    doubt = np.average((trials[:, :2] - found[:2]) ** 2, axis=0, weights=likely)
    found[2:4] = np.sqrt(found[2:4] ** 2 + doubt)
    return found


def _photocentres(line: Line, job: Job) -> Table:
    parts = line.data.observables
    if (phases := parts.get("visdphi") or parts.get("visphi")) is None:
        job.warn(
            "no_photocentre", "There are no differential phases, so there are no photocentres."
        )
        return {}
    rest, sigma, known = line.trend(phases, True)
    channel, baselines = line.channel_of(phases.wavelength), np.hstack([phases.u, phases.v])
    typical = np.median(parts["vis2"].value) if "vis2" in parts else 1.0
    measure = _slopes if typical < _RESOLVED else _at_zero
    found = measure(
        baselines[known], rest[known], sigma[known], channel[known], len(line.channels)
    )[:4]
    if np.isnan(found).all():
        job.warn("no_photocentre", "The baselines lie along one line, and fix no photocentre.")
        return {}
    if typical < _RESOLVED:
        job.warn(
            "resolved_line",
            f"The source is resolved (V² is {typical:.2f}), so the photocentres, which are the "
            "slopes of the phases with baseline, differ from the true centres of light.",
            "good",
        )
    names = "east_mas", "north_mas", "east_mas_error", "north_mas_error"
    return dict(zip(names, found, strict=True))


def line_tables(line: Line, flux: Array | None, job: Job) -> dict[str, Table]:
    """The table "photocentre", with the flux of each channel over the continuum's, if known."""
    table, seen = {"wavelength": line.channels}, line.data.observation
    if seen.velocities and seen.rest_frequency:
        table["velocity"] = radio_velocity(LIGHT_SPEED / line.channels, seen.rest_frequency) / 1e3
    if not (places := _photocentres(line, job)):
        return {}
    table |= places | ({} if flux is None else {"flux": flux})
    return {"photocentre": {name: column[line.shown] for name, column in table.items()}}
