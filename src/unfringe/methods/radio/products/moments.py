"""What sums up a cube: its spectrum, and the moments of its line."""

from dataclasses import replace

import numpy as np

from unfringe.model.brightness import apparent_restored, beam_gain, corrected
from unfringe.model.doppler import radio_velocity
from unfringe.model.planes import planes_of, release
from unfringe.model.result import Result, Table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

#: A pixel of a channel counts where the model in the beam is above this many deviations, there or
#: in the next channel; and moments 1 and 2 are blank unless some channel is above this many.
_COUNTED, _PLAIN = 1.0, 4.0


def channel_widths(speeds: Array) -> Array:
    """The step to the nearer neighbour, as the other may lie across a gap."""
    gaps = np.abs(np.diff(speeds))
    return np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))


def _moments(total: Result, speeds: Array, noise: Array) -> dict[str, Array]:
    """In true brightness. One plane is handled at a time, as the cube may fill the memory."""
    restored, residual, gain = apparent_restored(total), total.maps["residual"], beam_gain(total)
    widths, middle = channel_widths(speeds), speeds.mean()
    zeroth, size, first, second, highest = np.zeros((5, *total.grid.shape))
    peak = np.full(total.grid.shape, np.nan)
    for k in np.flatnonzero(np.isfinite(noise)):
        near = slice(max(k - 1, 0), k + 2)
        for cube in total.maps.values():
            release(cube)
        heights = np.abs(restored[near] - residual[near])
        counted = (heights > _COUNTED * noise[near, None, None]).any(axis=0)
        model, own = heights[min(k, 1)], gain if gain is None or gain.ndim == 2 else gain[k]
        plane = corrected(restored[k], own)
        weight = np.nan_to_num(corrected(model, own)) * widths[k] * counted
        zeroth += np.nan_to_num(plane) * widths[k] * counted
        size, first = size + weight, first + weight * (speeds[k] - middle)
        second += weight * (speeds[k] - middle) ** 2
        peak, highest = np.fmax(peak, plane), np.fmax(highest, model - _PLAIN * noise[k])
    size = np.where((highest > 0) & (size > 0), size, np.nan)
    return {
        "moment0": np.where(np.isnan(peak), np.nan, zeroth),
        "moment1": middle + first / size,
        "moment2": np.sqrt(np.maximum(second / size - (first / size) ** 2, 0)),
        "peak": peak,
    }


def with_moments(result: Result, columns: Table) -> Result:
    """The table "spectrum" and, if the line is known, the maps "moment0" to "moment2" and "peak".

    Args:
        columns: More for that table, with the "noise" of each channel.
    """
    assert result.wavelengths is not None
    total, rest = result.intensity, result.observation.rest_frequency
    frequencies = LIGHT_SPEED / result.wavelengths
    flux = np.array([plane.sum(dtype=float) for plane in planes_of(total.image)])
    spectrum = {"frequency": frequencies, "flux": flux}
    spectrum, noise = spectrum | columns, columns["noise"]
    if not rest or len(frequencies) < 2:
        return replace(result, tables={"spectrum": spectrum})
    speeds = radio_velocity(frequencies, rest) / 1000
    tables = {"spectrum": spectrum | {"velocity": speeds}}
    return replace(result, maps=result.maps | _moments(total, speeds, noise), tables=tables)
