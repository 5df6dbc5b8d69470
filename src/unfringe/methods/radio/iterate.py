"""One iterate of the tuned radio solver, and the steps that move it.

min ‖WΨᵀx‖₁ subject to χ² ≤ ε² has the solution of min ‖WΨᵀx‖₁ + χ² / (2μ) for one μ. That μ is
written as κ times the noise of the dirty image.

ADMM's threshold γ does not change the solution, only the way there. What the data do not see
moves by about γ an iteration, so γ is high while the weights are renewed, and then cools.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from unfringe.methods.radio.problem import RadioProblem
from unfringe.methods.radio.recipe import Recipe
from unfringe.model.types import Array
from unfringe.operators.circulant import Preconditioner
from unfringe.operators.wavelets import DIRAC, WaveletFrame
from unfringe.priors.splits import Positivity, SparseAnalysis, Split, TotalVariation, WithPoints
from unfringe.solvers.admm import Admm

#: γ in units of the noise of a coefficient: cold, and the most when hot (with points, without).
COLD, _HOT, _HOTTER = 4.0, 30.0, 100.0
#: The cost of a point source's flux beside SARA's norm, which charges a lone pixel about 8; and
#: the flux, in units of its noise, at which reweighting halves that cost.
_POINT_COST, _POINT_SOFTENING = 3.2, 100.0


@dataclass
class Course:
    """Every number that the solve carries from one block of iterations to the next.

    Attributes:
        strength: κ.
        heat: γ over the noise of a coefficient.
        anchored: The iteration and the misfit of the last exact residual.
        travelled: How far the model's visibilities have moved since, in the weighted norm.
        drift: The error of the Toeplitz residual image for each unit travelled, as last measured.
        direct: Whether the Toeplitz model has failed, so that A is applied through the data.
    """

    variance: float
    anchored: tuple[int, float]
    strength: float = 1.5
    heat: float = COLD
    round: int = 0
    round_began: int = 0
    travelled: float = 0.0
    drift: float = 1e30
    direct: bool = False
    settled: bool = False
    history: list[float] = field(default_factory=list)


@dataclass
class Iterate:
    """ADMM on a radio problem. It starts from the empty image.

    Attributes:
        flux: The unit of ADMM's arrays, which keeps every product within the range of float32.
    """

    problem: RadioProblem
    recipe: Recipe
    course: Course
    positive: bool
    points: bool
    flux: float
    dtype: type
    threads: int

    def __post_init__(self) -> None:
        problem, dtype, threads = self.problem, self.dtype, self.threads
        bases, shape = self.recipe.bases, problem.grid.shape
        splits: list[Split] = [
            SparseAnalysis(WaveletFrame(shape, bases, threads=threads), dtype)
            if bases
            else TotalVariation(shape, dtype)
        ]
        self._weights = splits[0].arrays["weights"]
        if self.positive:
            splits.append(Positivity(shape, dtype, threads))
        if self.points:
            splits = [
                WithPoints(splits, _POINT_COST, self.positive, np.zeros(shape, dtype), threads)
            ]
        gain = 1.0 if problem.beam is None else float(np.mean(problem.beam**2))
        spectra = problem.toeplitz.circulant * gain, problem.toeplitz.sharp * gain
        preconditioner = Preconditioner(*spectra, shape, dtype, threads)
        self.admm = Admm(self._normal, preconditioner, splits, np.zeros(shape, dtype), threads)
        self.anchor(problem.sums.dirty, problem.sums.power)

    def _normal(self, image: Array) -> Array:
        return self.problem.true_normal(image) if self.course.direct else self.problem.normal(image)

    def anchor(self, residual: Array, misfit: float) -> None:
        """Take the exact dirty image of the residuals, and q(x)."""
        unit = self.problem.total_weight * self.flux
        self.admm.anchor(self.problem.seen(residual) / unit, misfit / (unit * self.flux))

    @property
    def misfit(self) -> float:
        """q(x) as ADMM tracks it."""
        return self.admm.misfit * self.problem.total_weight * self.flux**2

    @property
    def image(self) -> Array:
        """The current image, with the constraint applied."""
        x = self.admm.x.astype(float) * self.flux
        return np.maximum(x, 0) if self.positive else x

    @property
    def bound(self) -> float:
        """ε²."""
        return self.problem.noise_bound(self.course.variance)

    @property
    def noise(self) -> float:
        """Of a point source's flux. What is not yet fitted counts as noise, so this starts high."""
        sums = self.problem.sums
        # Beyond the empty image's misfit, a higher threshold would only feed a divergence.
        misfit = max(min(self.misfit, sums.power), self.bound)
        return self.problem.pixel_noise(misfit / sums.expected) / self.flux

    def step(self, hot: bool) -> None:
        """One iteration, at a high γ or at a cooling one."""
        course = self.course
        # Positive images of one flux all have one ℓ1 norm; heat would only scatter the pixels.
        if hot and self.recipe.bases != (DIRAC,):
            wanted = 0.1 * float(self.admm.x.max()) / self.noise
            most = max(_HOT, wanted / 5) if self.points else _HOTTER  # a bright point has far to go
            course.heat = min(max(wanted, COLD), most)
        else:
            course.heat = max(0.8 * course.heat, COLD)
        noise = self.noise * self.recipe.scale
        self.admm.step(course.strength * noise, course.heat * noise)

    def reweight(self, round_: int) -> None:
        """Take this round's weights from the current image."""
        split, extended = self.admm.splits[0], self.admm.x
        if isinstance(split, WithPoints):
            extended = extended - split.reweight(extended, _POINT_SOFTENING * self.noise)
        analysis = self.recipe.analysis(self.problem.grid.shape, self.threads).forward
        self._weights[...] = self.recipe.weights(analysis, extended, round_, self.noise)

    def resample(self, generator: np.random.Generator) -> Array:
        """The image for the data plus fresh noise, at the same μ.

        The weights are renewed twice. Held fixed, they would hide up to 40% of the scatter.
        """
        problem, twin = self.problem, replace(self, course=replace(self.course), threads=1)
        admm = twin.admm
        for name, array in admm.arrays().items():
            array[...] = self.admm.arrays()[name]
        admm.threshold = self.admm.threshold
        level = max(self.misfit / problem.sums.expected, self.course.variance)
        noise = problem.seen(problem.noise_image(generator)) * np.sqrt(level)
        admm.anchor(admm.descent + noise / (problem.total_weight * self.flux), 0.0)
        for done in range(40):
            admm.misfit = self.admm.misfit  # which sets μ
            if done in (10, 20) and self.recipe.reweightings:
                twin.reweight(self.recipe.reweightings)
            twin.step(hot=done < 20)
        return twin.image
