"""The Born model of an active array in a uniform medium (Moscoso et al. 2012, §3.1)."""

import numpy as np
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

from unfringe.model.array import ArrayData
from unfringe.model.resources import require_memory
from unfringe.model.types import Array


def green(sensors: Array, points: Array, wavelength: float) -> Array:
    """exp(−iκr) / (4πr) between each sensor (rows) and each point (columns): eq. 3.1."""
    distance = cdist(sensors, points)
    return np.exp(-2j * np.pi * distance / wavelength) / (4 * np.pi * distance)


class Born(LinearOperator):
    """From reflectivity to echoes, b = Σ ρ G(receiver, y) G(y, source), with unit columns.

    It is kept as its two factors, so its size is not that of illuminations × receivers.

    Attributes:
        gain: The norm that each column had; the unknown is ρ·gain.
    """

    def __init__(self, data: ArrayData) -> None:
        cells = int(np.prod(data.window.shape))
        sensors = len(data.receivers) + len(data.sources) + data.values.shape[1]
        require_memory(
            64.0 * cells * sensors * len(data.wavelengths), "this window", "use fewer cells"
        )
        points = data.window.points
        self._back = np.array([green(data.receivers, points, wave) for wave in data.wavelengths])
        out = np.array([green(data.sources, points, wave) for wave in data.wavelengths])
        out = out if data.illuminations is None else data.illuminations @ out
        power = (np.abs(out) ** 2).sum(axis=1) * (np.abs(self._back) ** 2).sum(axis=1)
        self.gain = np.sqrt(np.maximum(power.sum(axis=0), 1e-12 * power.max() + 1e-300))
        self._out = out / self.gain
        super().__init__(complex, (len(data), cells))

    def _matvec(self, x: Array) -> Array:
        lit = np.flatnonzero(x)
        return (
            (self._out[..., lit] * x.ravel()[lit]) @ self._back[..., lit].swapaxes(1, 2)
        ).ravel()

    def _rmatvec(self, values: Array) -> Array:
        echoes = values.reshape(*self._out.shape[:2], -1).conj()
        return ((echoes @ self._back) * self._out).sum(axis=(0, 1)).conj()

    def dense(self) -> Array:
        """The whole matrix."""
        return (self._out[:, :, None] * self._back[:, None]).reshape(self.shape)
