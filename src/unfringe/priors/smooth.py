"""Differentiable priors on a unit-flux image or cube, for quasi-Newton solvers.

Each takes z = √x and returns its value and its gradient by z. `beam` is the number of pixels
across one resolution element, which makes the values nearly independent of the grid.
"""

from typing import Protocol

import numpy as np

from unfringe.model.types import Array, Objective
from unfringe.operators.compiled import kernel
from unfringe.operators.gradient import Gradient
from unfringe.operators.wavelets import SPARSITY_AVERAGING, WaveletFrame
from unfringe.priors.shrinkage import magnitude

#: Weight of the pull to the centre, which also keeps sparse data from growing ghost copies.
_PULL = 400.0
#: Weights of the joint prior and of the prior image beside the main prior; set on simulations.
_JOINT, _LIKENESS = 20.0, 20.0


class SmoothPrior(Protocol):
    """A differentiable penalty."""

    def value(self, point: Array, /) -> float:
        """The penalty."""

    def gradient(self, point: Array, /) -> Array:
        """Its derivatives."""


def _rounding(beam: float) -> float:
    """Where |t| is rounded off: the pixel value of 1/2000 of the flux in one element."""
    return 5e-4 / beam**2


def _spread(shape: tuple[int, int]) -> Array:
    """Squared distance from the centre, in units of the field."""
    rows, columns = (np.arange(side) - side // 2 for side in shape)
    return (rows[:, None] ** 2 + columns**2) / max(shape) ** 2


@kernel
def _quadratic(planes: Array, scale: float, diagonal: Array) -> Array:
    """(scale·∇ᵀ∇ + diagonal) z, with z = 0 beyond the edge."""
    count, rows, columns = planes.shape
    out = np.empty_like(planes)
    for k in range(count):
        for i in range(rows):
            for j in range(columns):
                beside = planes[k, i, j - 1] if j else 0.0
                beside += planes[k, i, j + 1] if j + 1 < columns else 0.0
                beside += planes[k, i - 1, j] if i else 0.0
                beside += planes[k, i + 1, j] if i + 1 < rows else 0.0
                out[k, i, j] = (diagonal[i, j] + 4 * scale) * planes[k, i, j] - scale * beside
    return out


def smooth(shape: tuple[int, int], beam: float) -> Objective:
    """‖∇√x‖² (Fisher information), with a weak pull to the centre.

    It charges an edge in proportion to its contrast, so faint structure beside bright survives.
    """
    spread = _PULL * _spread(shape)

    def prior(root: Array) -> tuple[float, Array]:
        half = _quadratic(root.reshape(-1, *shape), beam**2, spread).reshape(root.shape)
        return float(np.vdot(root, half)), 2 * half

    return prior


def surface(disc: Array, beam: float) -> Objective:
    """Σ d·|∇√(x/d)|²: the same for the contrast with a disc d, whose own edge costs nothing."""
    inverse = np.where(disc > 0, 1 / np.sqrt(disc + 1e-300), 0)
    down, across = np.minimum(disc[1:], disc[:-1]), np.minimum(disc[:, 1:], disc[:, :-1])

    def prior(root: Array) -> tuple[float, Array]:
        contrast, half = root * inverse, np.zeros(root.shape)
        pull = down * np.diff(contrast, axis=-2)
        half[..., 1:, :] += pull
        half[..., :-1, :] -= pull
        pull = across * np.diff(contrast, axis=-1)
        half[..., 1:] += pull
        half[..., :-1] -= pull
        return beam**2 * float(np.vdot(contrast, half)), 2 * beam**2 * half * inverse

    return prior


def total_variation(shape: tuple[int, int], beam: float) -> Objective:
    """‖∇x‖₂,₁, rounded at zero."""
    gradient, rounding = Gradient(), _rounding(beam)

    def prior(root: Array) -> tuple[float, Array]:
        slopes = gradient.forward(root**2)
        size = np.hypot(magnitude(slopes, 0), rounding)
        return beam * float((size - rounding).sum()), 2 * beam * root * gradient.adjoint(
            slopes / size
        )

    return prior


def sparsity_averaging(shape: tuple[int, int], beam: float) -> Objective:
    """‖Ψᵀx‖₁ over Dirac and Db1 to Db8, rounded at zero."""
    frame, rounding = WaveletFrame(shape, SPARSITY_AVERAGING), _rounding(beam)

    def prior(root: Array) -> tuple[float, Array]:
        sums = []

        def to_slope(index: int, plane: Array) -> None:
            size = np.sqrt(plane * plane + rounding**2)
            sums.append(size.sum() - rounding * size.size)
            plane /= size

        slopes = [frame.through(plane, to_slope) for plane in (root**2).reshape(-1, *shape)]
        return beam * float(sum(sums)), 2 * beam * root * np.reshape(slopes, root.shape)

    return prior


def log_sum(shape: tuple[int, int], beam: float) -> Objective:
    """Σ δ log(1 + x/δ): what reweighted ℓ1 minimises. Plain ℓ1 is constant at unit flux."""
    softening = 20 * _rounding(beam)

    def prior(root: Array) -> tuple[float, Array]:
        ratio = root**2 / softening
        return softening * float(np.log1p(ratio).sum()), 2 * root / (1 + ratio)

    return prior


def compactness(shape: tuple[int, int], beam: float) -> Objective:
    """Σ r²x²: soft support (Le Besnerais et al. 2008)."""
    spread = beam**2 * (1 + 400 * _spread(shape))

    def prior(root: Array) -> tuple[float, Array]:
        quarter = spread * root**3
        return float(np.vdot(root, quarter)), 4 * quarter

    return prior


def joint_sparsity(root: Array) -> tuple[float, Array]:
    """‖x‖₂,₁ across channels, less its value for a grey cube: zero only if all are alike."""
    scale = len(root) ** 0.5
    size = magnitude(root**2, 0) + 1e-12
    return scale * float(size.sum()) - len(root), 2 * scale * root**3 / size


def likeness(image: Array) -> Objective:
    """‖√x − √image‖²: the Hellinger distance from a unit-flux image."""
    target = np.sqrt(image)

    def prior(root: Array) -> tuple[float, Array]:
        offset = root - target
        return float(np.vdot(offset, offset)), 2 * offset

    return prior


#: By the name that users give; the first is the default.
SMOOTH_PRIORS = {
    "smooth": smooth,
    "sa": sparsity_averaging,
    "tv": total_variation,
    "l1": log_sum,
    "compact": compactness,
}


class ImagePrior:
    """The named prior; for a cube, its mean with the joint prior; and likeness to any `image`.

    With a `disc`, the main prior is `surface`.
    """

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        beam: float,
        image: Array | None,
        disc: Array | None = None,
    ) -> None:
        plane = shape[-2], shape[-1]
        self._main = SMOOTH_PRIORS[name](plane, beam) if disc is None else surface(disc, beam)
        self._others: list[tuple[float, Objective]] = [(_JOINT, joint_sparsity)] * (len(shape) > 2)
        self._others += [] if image is None else [(_LIKENESS, likeness(image))]
        self._last: tuple[Array | None, float, Array] = None, 0.0, np.zeros(0)

    def _both(self, root: Array) -> tuple[Array | None, float, Array]:
        """The value and the gradient share most of their work, so the last pair is kept."""
        if (last := self._last)[0] is not root:
            value, gradient = self._main(root)
            for weight, term in self._others:
                part, slope = term(root)
                value, gradient = value + weight * part, gradient + weight * slope
            if root.ndim > 2:
                value, gradient = value / len(root), gradient / len(root)
            self._last = last = root, value, gradient
        return last

    def value(self, root: Array) -> float:
        """The penalty."""
        return self._both(root)[1]

    def gradient(self, root: Array) -> Array:
        """Its derivatives by z."""
        return self._both(root)[2]
