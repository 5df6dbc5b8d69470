"""What sums up a cube: its spectrum, and the moments of its line."""

from dataclasses import replace

import numpy as np

from unfringe.model.doppler import radio_velocity
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

#: A pixel of a channel counts where the model in the beam is above this many deviations; and
#: moment 1 is blank unless some channel is above this many.
_COUNTED, _PLAIN = 1.0, 4.0


def with_moments(result: Result, noise: Array) -> Result:
    """The table "spectrum" and, if the line is known, the maps "moment0" and "moment1".

    Args:
        noise: Of each channel.
    """
    assert result.wavelengths is not None
    total, rest = result.intensity, result.observation.rest_frequency
    frequencies = LIGHT_SPEED / result.wavelengths
    spectrum = {"frequency": frequencies, "flux": total.image.sum(axis=(1, 2), dtype=float)}
    if not rest or len(frequencies) < 2:
        return replace(result, tables={"spectrum": spectrum})
    speeds = radio_velocity(frequencies, rest) / 1000
    gaps = np.abs(np.diff(speeds))
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    zeroth, size, first, peak = np.zeros((4, *result.grid.shape))
    planes = total.maps["restored"], total.maps["residual"]
    for restored, residual, speed, width, level in zip(*planes, speeds, widths, noise, strict=True):
        height = np.nan_to_num(np.abs(restored - residual) / level)
        zeroth += np.where(height > _COUNTED, restored * width, 0)
        weight = height * level * width * (height > _COUNTED) if level > 0 else 0
        size, first, peak = size + weight, first + weight * speed, np.maximum(peak, height)
    maps = {"moment0": zeroth, "moment1": first / np.where(peak > _PLAIN, size, np.nan)}
    tables = {"spectrum": spectrum | {"velocity": speeds}}
    return replace(result, maps=result.maps | maps, tables=tables)
