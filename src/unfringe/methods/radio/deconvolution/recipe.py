"""What tells the eight radio methods apart, and the tuned solver's reweighting."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.model.types import Array, Map
from unfringe.operators.compiled import dot
from unfringe.operators.gradient import Gradient
from unfringe.operators.wavelets import DIRAC, WaveletFrame
from unfringe.priors.norms import Prior, TotalVariation
from unfringe.priors.scaled import Scaled
from unfringe.priors.shrinkage import magnitude, reweighting
from unfringe.priors.splits import PriorSplit, SparseAnalysis, Split


@dataclass(frozen=True)
class Recipe:
    """The prior of a radio method.

    Attributes:
        bases: The wavelet bases (0 is Dirac), or None for total variation.
        reweightings: How often the weights are renewed.
        least_softening: The floor of δ in units of the noise of a
            coefficient. It is higher for a prior that extended emission suits less, which
            would otherwise break that emission into specks.
        allows_points: Whether the tuned solver may fit point sources beside this prior.
        own: The user's prior, in place of all of the above.
    """

    bases: tuple[int, ...] | None
    reweightings: int = 0
    least_softening: float = 0.0
    allows_points: bool = False
    own: Prior | None = None

    @property
    def automatic(self) -> bool:
        """Whether held-out data may choose its strength and sign, or the atoms in its place."""
        return self.allows_points and not self.own

    @property
    def rounds(self) -> int:
        """The number of weighted problems to solve."""
        return 1 + self.reweightings

    @property
    def has_scales(self) -> bool:
        """Whether the atoms that stand in for this prior are wide too, or single pixels alone."""
        return self.bases != (DIRAC,)

    @property
    def unbiased(self) -> bool:
        """Whether those atoms are reweighted."""
        return self.reweightings > 0 or self.has_scales

    @property
    def group_axis(self) -> int | None:
        """The axis of the coefficients that shrink together."""
        return None if self.bases else 0

    @property
    def scale(self) -> float:
        """The size of a coefficient of white noise of unit deviation."""
        return len(self.bases) ** -0.5 if self.bases else 1.0

    def analysis(self, shape: tuple[int, int], threads: int) -> WaveletFrame | Gradient:
        """The operator whose output is to be sparse."""
        return WaveletFrame(shape, self.bases, threads=threads) if self.bases else Gradient()

    def split(self, zeros: Array, threads: int, flux: float, noise: float) -> Split:
        """The prior for ADMM, whose arrays are in units of `flux`; `noise` is that of a point."""
        if self.own:
            return PriorSplit(Scaled(self.own, zeros.shape, flux, noise), zeros)
        if self.bases:
            return SparseAnalysis(
                WaveletFrame(zeros.shape, self.bases, threads=threads), zeros.dtype.type
            )
        prior = TotalVariation(weights=np.ones((1, *zeros.shape), zeros.dtype))
        return PriorSplit(prior, zeros, Gradient.spectrum(zeros.shape))

    def reweight(self, split: Split, image: Array, round_: int, noise: float) -> None:
        """Renew the weights of a split that `split` made."""
        round_ = min(round_, self.reweightings)
        if self.own:
            split.prior.reweight(split.prior.forward(image), noise * 2 ** (8 - round_))  # type: ignore[attr-defined]
        elif isinstance(split, SparseAnalysis):  # the frame keeps the image's norm
            power = dot(image := self._steadied(image), image) / split.arrays["sum"].size
            split.reweight(image, self._softening(power, round_, noise))
        else:
            split.arrays["weights"][...] = self.weights(Gradient().forward, image, round_, noise)

    def _steadied(self, image: Array) -> Array:
        """Single pixels are finer than the data resolve: weights taken from them would feed on
        their own errors. The local mean is well determined.
        """
        return gaussian_filter(image, 2.5) if self.bases == (DIRAC,) else image

    def _softening(self, power: float, round_: int, pixel_noise: float) -> float:
        """δ starts at three times the coefficients' rms, and halves."""
        spread = power**0.5 * 3 / 2 ** (round_ - 1)
        return max(spread, self.least_softening * self.scale * pixel_noise)

    def weights(self, analysis: Map, image: Array, round_: int, pixel_noise: float) -> Array:
        """W for a round from 1 on."""
        sizes = magnitude(analysis(self._steadied(image)), self.group_axis)
        power = dot(sizes, sizes) / sizes.size
        return reweighting(sizes, self._softening(power, round_, pixel_noise))
