"""The term of lit pixels, with compact sources that are free to take flux from them."""

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel
from unfringe.operators.points import FLUX, SIZED, Stamps
from unfringe.priors.splits import FluxCost

#: Sweeps of coordinate descent in one prox.
_SWEEPS = 4
#: The stamps are linear only for a change of this many pixels, or pixels², at once.
_TRUST = 0.25


@kernel
def _descend(
    state: Array,
    weights: Array,
    threshold: float,
    slack: float,
    pixels: Array,
    patches: Array,
    bounds: Array,
    amounts: Array,
) -> None:
    """Move each amount in turn, within its bounds, to take up the multiplier on its patch."""
    for _ in range(_SWEEPS):
        for k in range(len(patches)):
            for j in range(patches.shape[1]):
                if bounds[0, k, j] == bounds[1, k, j]:
                    continue
                patch, slope, curvature = patches[k, j], 0.0, 0.0
                for i, pixel in enumerate(pixels[k]):
                    limit = threshold * weights[pixel]
                    slope += patch[i] * min(max(state[pixel], -limit - slack), limit)
                    curvature += patch[i] ** 2
                new = min(max(amounts[k, j] + slope / curvature, bounds[0, k, j]), bounds[1, k, j])
                step, amounts[k, j] = new - amounts[k, j], new
                for i, pixel in enumerate(pixels[k]):
                    state[pixel] -= step * patch[i]


class DeltaComponents(FluxCost):
    """The least Σ wᵢ|pᵢ − (Jδ)ᵢ| over δ, where J holds the stamps of the sources.

    Attributes:
        amounts: δ, since the stamps were attached. The stored sum has Jδ taken out.
    """

    stamps: Stamps | None = None

    def attach(self, stamps: Stamps | None, widest: float) -> None:
        """Free these sources, from δ = 0; their variances stay within 0 and `widest`."""
        self.stamps = stamps
        if stamps is None:
            return
        self.amounts = np.zeros(stamps.patches.shape[:2])
        room = np.full((2, *self.amounts.shape), _TRUST)
        room[..., 0] = [[1], [1e30]]
        # A move beyond the edge could not be made, and asking for it again and again diverges.
        room[..., 1:3] = np.clip(stamps.room, 0, _TRUST)
        room[..., [3, 5]] = np.clip([stamps.variances, widest - stamps.variances], 0, _TRUST)
        room[..., 4] = np.minimum(stamps.variances[:, 1] / 4, _TRUST)
        room[..., 3:] *= stamps.sources[:, [SIZED]]
        self._bounds = room * np.maximum(stamps.sources[:, [FLUX]], 1e-20) * [[[-1]], [[1]]]
        self._used = np.unravel_index(np.unique(stamps.pixels), stamps.shape)

    def reflect(self, image: Array, relax: float, old: float, new: float) -> Array:
        if (stamps := self.stamps) is None:
            return super().reflect(image, relax, old, new)
        state, used, count, image = self.arrays["sum"], self._used, len(self.amounts), image.copy()
        stamps.add(image, -self.amounts)
        out = super().reflect(image, relax, old, new)
        patches, pixels = stamps.patches.reshape(count, 6, -1), stamps.pixels.reshape(count, -1)
        flat = state.reshape(-1), self.arrays["weights"].reshape(-1)
        _descend(*flat, float(new), self.slack, pixels, patches, self._bounds, self.amounts)
        out[used] = state[used] - 2 * self.multiplier(new, used)
        stamps.add(out, self.amounts)
        return out
