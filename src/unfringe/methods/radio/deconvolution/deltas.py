"""Moving flux between ADMM's image, its delta components and the compact sources."""

import numpy as np

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.components import revise_sources, spill, widest_variance
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, SIZED, Stamps
from unfringe.priors.sources import DeltaComponents
from unfringe.priors.splits import Split, WithPoints
from unfringe.solvers.admm import Admm

#: The cost of a delta component's flux beside SARA's norm, which charges a lone pixel about 8.
_COST = 3.2


class Deltas:
    """A term for single pixels beside the other splits, from which sources can grow.

    Args:
        flux: The unit of ADMM's arrays.

    Attributes:
        split: What takes the place of those splits.
    """

    def __init__(
        self, splits: list[Split], zeros: Array, positive: bool, flux: float, threads: int
    ) -> None:
        self.layer, self._shape = DeltaComponents(zeros, positive, threads), zeros.shape
        self.split, self._flux = WithPoints(splits, self.layer, threads), flux
        self._scale = np.where(np.arange(SIZED + 1) == FLUX, flux, 1)
        self.price(0.0)

    def price(self, costs: Array | float) -> None:
        """A delta costs at least as much as any other flux in its pixel."""
        self.split.arrays["weights"][...] = np.maximum(_COST, costs)

    def free(self, sources: Array, uv_max: float) -> None:
        """Let the next iterations make a linear change to these sources."""
        stamps = Stamps(sources / self._scale, self._shape, uv_max) if len(sources) else None
        self.layer.attach(stamps, widest_variance(uv_max))

    def moved(self, admm: Admm, sources: Array, uv_max: float) -> Array:
        """The sources take up that change exactly, and the whole image stays as it is."""
        if not (stamps := self.layer.stamps):
            return sources
        moved = stamps.moved(self.layer.amounts, widest_variance(uv_max))
        after = Stamps(moved, self._shape, uv_max, stamps.corners)
        state, *others = self.split.holders()
        stamps.add(state, self.layer.amounts)
        for array in (state, admm.x, *others):
            stamps.add(array, stamps.sources[:, [FLUX]])
            after.add(array, -moved[:, [FLUX]])
        return moved * self._scale

    def revised(
        self, admm: Admm, old: Array, noise: float, term: DataSum, alone: bool
    ) -> tuple[Array, bool]:
        """The sources, promoted, merged and dropped; and whether that is a change to speak of."""
        unit, uv_max = self._flux, term.plan.uv_max
        deltas, diffuse = self.layer.kept(admm.threshold), admm.x - self.split.points(admm.x)
        knots = 0 if alone else None
        new, taken, changed = revise_sources(old, deltas * unit, diffuse * unit, noise, term, knots)
        flux, peaks = spill(new, diffuse, noise / unit, uv_max)
        new[:, FLUX] += flux * unit
        change = np.zeros_like(deltas)
        change.flat[taken] = -deltas.flat[taken]
        for array in self.split.holders():
            array += change
        if flux.any():
            self.split.shift(-peaks)
        change -= peaks
        admm.x += change
        for table, sign in ((old, -1), (new, 1)):
            Stamps(table, self._shape, uv_max).add(change, sign * table[:, [FLUX]] / unit)
        admm.account(change)
        return new, changed
