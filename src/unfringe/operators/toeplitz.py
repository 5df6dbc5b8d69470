"""A = Re Φ†WΦ as a convolution with the point-spread function, and its circulant likeness."""

import ducc0
import numpy as np

from unfringe.model.types import Array


class Toeplitz:
    """(Ax)[p] = Σ psf[p − q] x[q], exactly, by real FFTs on a doubled grid.

    The cost does not depend on the number of visibilities. The type of the input is kept.

    Args:
        psf: The point-spread function on twice the image's shape, centred at its shape // 2.
    """

    def __init__(self, psf: Array, threads: int = 1) -> None:
        self.shape = rows, columns = psf.shape[0] // 2, psf.shape[1] // 2
        self.threads = threads
        self._size = ducc0.fft.good_size(2 * rows), ducc0.fft.good_size(2 * columns, True)
        lags = np.arange(1 - rows, rows), np.arange(1 - columns, columns)
        wrapped = np.zeros(self._size)
        wrapped[np.ix_(*lags)] = psf[1:, 1:]
        spectrum = ducc0.fft.r2c(wrapped, nthreads=threads).real / wrapped.size
        self._spectra = {np.dtype(kind): spectrum.astype(kind) for kind in ("f4", "f8")}
        self.circulant = self._nearest_circulant(psf)

    def _nearest_circulant(self, psf: Array) -> Array:
        """Eigenvalues of T. Chan's circulant: the PSF under a Fejér window, folded."""
        rows, columns = self.shape
        windowed = psf * (1 - np.abs(np.arange(-rows, rows)) / rows)[:, None]
        windowed *= 1 - np.abs(np.arange(-columns, columns)) / columns
        folded = windowed.reshape(2, rows, 2, columns).sum(axis=(0, 2))
        return np.maximum(ducc0.fft.r2c(folded, nthreads=self.threads).real, 0)

    def forward(self, image: Array) -> Array:
        """Ax. Rows that are all zero going in, or unused coming out, are not transformed."""
        rows, columns = self.shape
        fft, threads = ducc0.fft, self.threads
        wide = np.zeros((rows, self._size[1]), image.dtype)
        wide[:, :columns] = image
        weights = self._spectra[image.dtype]
        both = np.empty(weights.shape, np.result_type(image.dtype, np.complex64))
        both[rows:] = 0
        fft.r2c(wide, axes=(1,), out=both[:rows], nthreads=threads)
        fft.c2c(both, axes=(0,), out=both, nthreads=threads)
        both *= weights
        fft.c2c(both, axes=(0,), forward=False, out=both, nthreads=threads)
        fft.c2r(
            both[:rows],
            axes=(1,),
            lastsize=self._size[1],
            forward=False,
            out=wide,
            nthreads=threads,
        )
        return np.ascontiguousarray(wide[:, :columns])

    adjoint = forward


def circulant_solve(image: Array, eigenvalues: Array, threads: int = 1) -> Array:
    """C⁻¹x for the circulant with these eigenvalues, given on the frequencies of a real FFT."""
    spectrum = ducc0.fft.r2c(image, nthreads=threads)
    spectrum *= 1 / eigenvalues
    return ducc0.fft.c2r(
        spectrum,
        lastsize=image.shape[1],
        forward=False,
        inorm=2,
        nthreads=threads,
        allow_overwriting_input=True,
    )
