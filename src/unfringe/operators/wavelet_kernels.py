"""Periodised 2-D wavelet transforms as compiled loops that only run along contiguous rows.

Coefficients are laid out as PyWavelets' `coeffs_to_array` does. `taps[k]` holds the low-pass
taps 2k and 2k + 1, then the same two of the high-pass filter.
"""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel


@kernel
def _mix(
    p: Array, q: Array, a: Array, b: Array, pa: float, pb: float, qa: float, qb: float
) -> None:
    for i in range(p.size):
        first, second = a[i], b[i]
        p[i] += pa * first + pb * second
        q[i] += qa * first + qb * second


@kernel
def _clear(row: Array) -> None:
    for i in range(row.size):
        row[i] = 0


@kernel
def _split_row(row: Array, low: Array, high: Array, taps: Array, work: Array) -> None:
    """One row into its low-pass and high-pass halves."""
    size, half, pairs = row.size, row.size // 2, len(taps)
    line, even, odd = work[0], work[1], work[2]
    middle = line[pairs - 1 :]
    for i in range(size):
        middle[i] = row[i]
    for i in range(pairs - 1):
        line[pairs - 2 - i] = line[pairs - 2 - i + size]
        middle[size + i] = middle[i]
    for i in range(half + pairs - 1):
        even[i] = line[2 * i]
        odd[i] = line[2 * i + 1]
    _clear(low)
    _clear(high)
    for k in range(pairs):
        _mix(low, high, even[k:], odd[k:], taps[k, 0], taps[k, 1], taps[k, 2], taps[k, 3])


@kernel
def _merge_row(row: Array, low: Array, high: Array, taps: Array, work: Array) -> None:
    """The adjoint of `_split_row`."""
    size, half, pairs = row.size, row.size // 2, len(taps)
    line, even, odd = work[0], work[1], work[2]
    _clear(even[: half + pairs])
    _clear(odd[: half + pairs])
    for k in range(pairs):
        p, q = even[k : k + half], odd[k : k + half]
        _mix(p, q, low, high, taps[k, 0], taps[k, 2], taps[k, 1], taps[k, 3])
    for i in range(half + pairs - 1):
        line[2 * i] = even[i]
        line[2 * i + 1] = odd[i]
    middle = line[pairs - 1 :]
    for i in range(pairs - 2, -1, -1):
        middle[i] += middle[size + i]
    for i in range(pairs - 1):
        line[i + size] += line[i]
    for i in range(size):
        row[i] = middle[i]


@kernel
def split_level(source: Array, out: Array, coarse: Array, taps: Array) -> None:
    """One level of analysis: details into the corner of `out`, the rest into `coarse`."""
    rows, columns = source.shape
    half, pairs = columns // 2, len(taps)
    work = np.empty((5, columns + 2 * pairs), source.dtype)
    low, high = work[3, :columns], work[4, :columns]
    for i in range(rows // 2):
        _clear(low)
        _clear(high)
        for k in range(pairs):
            top = 2 * (i + k) + 1 - pairs
            a, b = source[top % rows], source[(top + 1) % rows]
            _mix(low, high, a, b, taps[k, 0], taps[k, 1], taps[k, 2], taps[k, 3])
        below = out[rows // 2 + i]
        _split_row(low, coarse[i], out[i][half:columns], taps, work)
        _split_row(high, below[:half], below[half:columns], taps, work)


@kernel
def merge_level(target: Array, details: Array, coarse: Array, taps: Array) -> None:
    """The adjoint of `split_level`, added to `target`."""
    rows, columns = target.shape
    half, pairs = columns // 2, len(taps)
    work = np.empty((5, columns + 2 * pairs), target.dtype)
    low, high = work[3, :columns], work[4, :columns]
    for i in range(rows // 2):
        below = details[rows // 2 + i]
        _merge_row(low, coarse[i], details[i][half:columns], taps, work)
        _merge_row(high, below[:half], below[half:columns], taps, work)
        for k in range(pairs):
            top = 2 * (i + k) + 1 - pairs
            p, q = target[top % rows], target[(top + 1) % rows]
            _mix(p, q, low, high, taps[k, 0], taps[k, 2], taps[k, 1], taps[k, 3])
