"""Linear maps that make residuals independent: for correlated errors and differential phases."""

from typing import Any

import numpy as np
from scipy import sparse

from unfringe.model.resources import require_memory
from unfringe.model.types import Array

#: Least eigenvalue of a correlation matrix: measured ones are often singular, or worse.
_LEAST_EIGENVALUE = 0.01


def whitening(labels: Array, correlations: Array) -> tuple[Any, Array]:
    """R^(−1/2) as a sparse matrix (None if R = 1), and which data it mixes.

    Args:
        labels: Of each datum; zero for none.
        correlations: Rows of two labels and their element of R.
    """
    count, ends = len(labels), correlations[:, :2]
    kept = np.isin(ends, labels[labels > 0]).all(axis=1) & (ends[:, 0] != ends[:, 1])
    kept &= correlations[:, 2] != 0
    if not kept.any():
        return None, np.zeros(count, bool)
    from scipy.sparse.csgraph import connected_components

    order = np.argsort(labels)
    pairs = np.sort(order[np.searchsorted(labels[order], ends[kept])], axis=1)
    pairs, first = np.unique(pairs, axis=0, return_index=True)  # some files give both triangles
    upper = sparse.csr_array((correlations[kept, 2][first], tuple(pairs.T)), (count, count))
    group = connected_components(upper, directed=False)[1]
    sizes = np.bincount(group)
    require_memory(60.0 * (sizes**2).sum(), "the correlations of OI_CORR", "select fewer data")
    mixed = sizes[group] > 1
    alone = np.flatnonzero(~mixed)
    cells = [(np.ones(len(alone)), alone, alone)]
    for members in np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1]):
        if (size := len(members)) > 1:
            block = upper[members][:, members].toarray()
            values, vectors = np.linalg.eigh(block + block.T + np.eye(size))
            root = vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
            cells.append((root.ravel(), members.repeat(size), np.tile(members, size)))
    values, rows, columns = map(np.concatenate, zip(*cells, strict=True))
    return sparse.csr_array((values, (rows, columns)), (count, count)), mixed


def detrending(record: Array, wavelength: Array, weight: Array, rows: slice) -> Any:
    """Orthonormal rows Q that span an offset and a delay (∝ 1/λ) in each record among `rows`.

    They act on weighted residuals, from which 1 − QᵀQ takes both out.
    """
    group, weight = np.unique(record[rows], return_inverse=True)[1], weight[rows]
    number = wavelength[rows].mean() / wavelength[rows]
    total = np.bincount(group, weight) + 1e-300
    number = number - (np.bincount(group, weight * number) / total)[group]
    spread = np.bincount(group, weight * number**2) + 1e-20 * total
    values = np.sqrt(weight) * np.array([total[group] ** -0.5, number / np.sqrt(spread[group])])
    places = np.append(2 * group, 2 * group + 1), np.tile(np.arange(rows.start, rows.stop), 2)
    return sparse.csr_array((values.ravel(), places), (2 * len(total), len(record)))
