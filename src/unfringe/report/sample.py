"""The few planes of a cube that its pictures are drawn from. The cube may not fit in memory."""

from dataclasses import replace

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.result import Result
from unfringe.model.types import Array

#: A sample has about so many pixels, within these numbers of planes.
_PIXELS, _FEWEST_PLANES, _MOST_PLANES = 2**22, 12, 256
#: A channel belongs to the line if it has this part of the greatest flux.
_FAINT = 0.03


def line_span(flux: Array) -> range:
    """The channels that span the line, with one more at each end."""
    size = np.abs(np.nan_to_num(flux))
    bright = np.flatnonzero(size >= _FAINT * size.max())
    return range(max(bright[0] - 1, 0), min(bright[-1] + 2, len(flux)))


def _channels(count: int, most: int, flux: Array | None) -> slice:
    """Evenly spaced ones. If the spectrum is known they span the line, and include its peak."""
    span = range(count) if flux is None else line_span(flux)
    peak = 0 if flux is None else int(np.abs(np.nan_to_num(flux)).argmax())
    step = -(-len(span) // most)
    return slice(span.start + (peak - span.start) % step, span.stop, step)


def sample_of(result: Result) -> Result:
    """The result itself, or a view of some channels of a large cube. No pixel is read."""
    if not isinstance(result.grid, Grid) or result.intensity.image.ndim == 2:
        return result
    count, height, width = result.image.shape[-3:]
    most = min(max(_PIXELS // (height * width), _FEWEST_PLANES), _MOST_PLANES)
    if count <= most:
        return result
    spectrum = result.tables.get("spectrum", {})
    kept = _channels(count, most, spectrum.get("flux"))

    def cut(array: Array) -> Array:
        return array[..., kept, :, :] if array.shape[-3:] == (count, height, width) else array

    rows = {"spectrum": {name: one[kept] for name, one in spectrum.items()}} if spectrum else {}
    return replace(
        result,
        image=cut(result.image),
        maps={name: cut(one) for name, one in result.maps.items()},
        samples=None if result.samples is None else cut(result.samples),
        wavelengths=None if result.wavelengths is None else result.wavelengths[kept],
        tables=result.tables | rows,
    )
