"""The coarse level of a two-level preconditioner: A on the smoothest cosines, exactly.

The shortest baselines leave a hole in the uv plane, with the greatest weights on its rim. Any
circulant smears the rim over the hole, and so all but freezes the wide blobs that only the prior
can move.
"""

from functools import cached_property

import numpy as np
from scipy import fft, linalg

from unfringe.model.types import Array
from unfringe.operators.compiled import in_threads, parts_of

#: Rows of the PSF that are taken to double precision at a time.
_STRIP = 512
#: The primary beam is not divided out below this part of its peak.
_FAINTEST = 1e-3


def _rates(side: int, count: int) -> Array:
    return np.pi * np.arange(count) / side


def _cosines(side: int, count: int) -> Array:
    """The first columns of the orthonormal DCT."""
    cosines = np.cos(np.outer(np.arange(side) + 0.5, _rates(side, count)))
    return cosines / np.linalg.norm(cosines, axis=0)


def _lag_basis(side: int, count: int) -> Array:
    """Orthonormal functions of the lag that span the correlation of any two cosines."""
    lags = np.arange(side)[:, None]
    angles = lags * _rates(side, count)
    half = np.linalg.qr(np.hstack([np.cos(angles), np.sin(angles), lags * np.cos(angles)]))[0]
    return linalg.block_diag(half[::-1], half)


def _correlations(side: int, count: int) -> Array:
    """Of each pair of cosines, in that basis."""
    spectra, basis = fft.rfft(_cosines(side, count).T, 2 * side), _lag_basis(side, count)
    each = (fft.fftshift(fft.irfft(one * spectra.conj()), 1) @ basis for one in spectra)
    return np.concatenate(list(each))


class SmoothModes:
    """The eigenvectors of BAB among the images Z / B, where Z are products of low cosines.

    Args:
        psf: That of A, on the doubled grid.
        counts: The number of cosines down and across.
        beam: B, if there is one.
    """

    def __init__(self, psf: Array, counts: tuple[int, int], beam: Array | None = None) -> None:
        self._axes = [(side // 2, count) for side, count in zip(psf.shape, counts, strict=True)]
        down, across = (_lag_basis(*axis) for axis in self._axes)
        strips = (psf[i : i + _STRIP] @ across for i in range(0, len(psf), _STRIP))
        self._moments, self._beam = down.T @ np.concatenate(list(strips)), beam
        self._cosines = [_cosines(*axis) for axis in self._axes]
        rows, columns = (np.arange(count) / count for count in counts)
        self._used = np.flatnonzero(np.hypot(rows[:, None], columns) < 1)

    def _by_mode(self, pairs: Array) -> Array:
        """From (pair down, pair across) to (mode, mode)."""
        (_, rows), (_, columns) = self._axes
        square = pairs.reshape(rows, rows, columns, columns).transpose(0, 2, 1, 3)
        return square.reshape(rows * columns, -1)[np.ix_(self._used, self._used)]

    @cached_property
    def _unbeam(self) -> Array | None:
        beam = self._beam
        return None if beam is None else 1 / np.maximum(beam, _FAINTEST * beam.max())

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        down, across = (_correlations(*axis) for axis in self._axes)
        overlaps = None
        if self._unbeam is not None:
            left, right = ((z[:, None] * z[..., None]).reshape(len(z), -1) for z in self._cosines)
            overlaps = self._by_mode(left.T @ self._unbeam**2 @ right)
        values, vectors = linalg.eigh(
            self._by_mode(down @ self._moments @ across.T),
            overlaps,
            driver="evd" if overlaps is None else None,
        )
        return np.maximum(values, 0).astype(np.float32), vectors.astype(
            np.float32 if overlaps is None else float
        )

    def solve(self, image: Array, weight: float, offset: float, threads: int = 1) -> Array:
        """(weight·BAB + offset·I)⁻¹, within these modes."""
        (values, vectors), unbeam = self._eigen, self._unbeam
        down, across = (one.astype(image.dtype) for one in self._cosines)
        image, smooth = image if unbeam is None else image * unbeam, np.empty_like(image, order="C")
        strips = parts_of(image, threads)
        amounts = np.sum(in_threads(lambda rows: down[rows].T @ image[rows], strips), 0) @ across
        solved = np.zeros(amounts.shape, smooth.dtype)
        solved.flat[self._used] = vectors @ (
            amounts.flat[self._used] @ vectors / (weight * values + offset)
        )
        solved = solved @ across.T
        in_threads(lambda rows: np.matmul(down[rows], solved, out=smooth[rows]), strips)
        if unbeam is not None:
            smooth *= unbeam
        return smooth
