"""∇: the finite differences behind total variation."""

import numpy as np

from unfringe.model.types import Array


class Gradient:
    """Forward differences along the last two axes, zero at the far edge, stacked on a new first."""

    def forward(self, image: Array) -> Array:
        """The two differences of each pixel."""
        out = np.zeros((2, *image.shape), image.dtype)
        np.subtract(image[..., 1:, :], image[..., :-1, :], out=out[0, ..., :-1, :])
        np.subtract(image[..., 1:], image[..., :-1], out=out[1, ..., :-1])
        return out

    def adjoint(self, field: Array) -> Array:
        """Minus the divergence."""
        out = np.zeros(field.shape[1:], field.dtype)
        out[..., :-1, :] -= field[0, ..., :-1, :]
        out[..., 1:, :] += field[0, ..., :-1, :]
        out[..., :-1] -= field[1, ..., :-1]
        out[..., 1:] += field[1, ..., :-1]
        return out

    @staticmethod
    def spectrum(shape: tuple[int, int]) -> Array:
        """Eigenvalues of the periodic ∇ᵀ∇, on the frequencies of a real FFT."""
        rows, columns = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
        return 4 * (np.sin(np.pi * rows) ** 2 + np.sin(np.pi * columns) ** 2)
