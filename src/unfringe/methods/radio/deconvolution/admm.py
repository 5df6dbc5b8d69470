"""The minor cycle by ADMM, for the priors of the paper and for the user's own.

min ‖WΨᵀx‖₁ subject to χ² ≤ ε² has the solution of min ‖WΨᵀx‖₁ + χ² / (2μ) for one μ. That μ is
written as κ times the noise of the dirty image; see `steering`.

These priors charge next to nothing for smooth flux, so outside the mask of the emission each
unit of flux costs three deviations more. With `--noise-bound` the problem is the paper's alone.
"""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.deconvolution.deltas import Deltas
from unfringe.methods.radio.deconvolution.mask import barred, find_mask
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.other_priors import sparse_flux_cost
from unfringe.methods.radio.deconvolution.steering import STRENGTH, Steering
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.model.types import Array, State
from unfringe.operators.circulant import Preconditioner
from unfringe.operators.compiled import dot
from unfringe.operators.fourier import LARGE
from unfringe.operators.points import FLUX, Stamps, no_sources
from unfringe.operators.wavelets import DIRAC
from unfringe.priors.splits import FluxCost, Split, from_fixed, store
from unfringe.solvers.admm import Admm

#: Iterations between decisions.
BLOCK = 5
#: The most conjugate gradients in an iteration. The fewer serve SARA near its bound. They trade 2%
#: of the flux of a very close pair, so with points they serve only large or wide fields.
_GRADIENTS, _NEAR = (2, 4), 0.05
#: The bound is within reach while the misfit is under this many times it.
_REACH = 1.15
#: The cost of flux outside the mask, in deviations of the noise.
_FLUX_COST = 3.0
#: Where emission fills this part of the field, the rest is likelier to hold more than to be empty.
_FULL = 2 / 3
#: A field counts as empty if this part of it lies outside the mask.
_EMPTY = 0.9
#: The rounds of reweighting in a re-noised solve; each has two blocks, and so has its end.
_AGAIN = 0, 4


class AdmmCycle:
    """Improves the extended image and the compact sources, without touching the data.

    Args:
        start: The first image; by default an empty one.
        points: Whether single pixels have a term of their own, from which sources can grow.

    Attributes:
        flux: The unit of ADMM's arrays, which keeps every product within the range of float32.
    """

    def __init__(
        self, term: DataSum, options: SolverOptions, points: bool, start: Array | None = None
    ) -> None:
        self.term, self.options, self.recipe = term, options, (recipe := options.recipe)
        bound, shape = term.plan.noise_bound, term.plan.grid.shape
        self._final = False
        self.flux = float(np.abs(term.sums.dirty).max()) / term.sums.weight or 1.0
        exacting = self.flux / term.pixel_noise() * max(term.equation.variance, 1) ** 0.5 > 3e5
        self.dtype = np.float64 if exacting or options.precision < 1e-5 else np.float32
        self.sources, self.numbers = no_sources(), Steering()
        if bound and term.plan.summary.sample.sigma is not None:
            self.numbers.given_up = _REACH * bound < min(term.plan.estimator.variance(), 1)
        self.history: list[float] = []
        self.travelled = 0.0
        self._build(points, np.zeros(shape) if start is None else start / self.flux)
        self.priced = term.psf.sparse and start is not None and not recipe.automatic
        if self.priced and start is not None and not self._bounded:
            self.price_flux(sparse_flux_cost(start / term.pixel_noise(), term.plan.uv_max))

    @property
    def _bounded(self) -> bool:
        return bool(self.term.plan.noise_bound) and not self.numbers.given_up

    def _build(self, points: bool, start: Array) -> None:
        zeros, threads = np.zeros(start.shape, self.dtype), self.options.threads
        positive = self.options.positive
        self.prior = self.recipe.split(zeros, threads, self.flux, self.term.pixel_noise())
        self.cost = FluxCost(zeros, positive, threads)
        self.cost.arrays["weights"][...] = barred(zeros, self.term.plan.mask)
        splits: list[Split] = [self.prior, self.cost]
        self.deltas = Deltas(splits, zeros, positive, self.flux, threads) if points else None
        splits = [self.deltas.split] if self.deltas else splits
        self.admm = Admm(
            self.term.normal,
            self._preconditioner(),
            splits,
            np.array(start, self.dtype, order="C"),
            threads,
        )
        if start.any():
            for split in splits:
                split.shift(self.admm.x)
            self.admm.threshold = 1e-6 * self._unit

    def _preconditioner(self) -> Preconditioner:
        beam, psf, shape = self.term.beam, self.term.psf, self.term.plan.grid.shape
        chan, sharp = psf.circulant, psf.sharp
        if beam is not None:
            chan, sharp = (one * float(np.mean(beam**2)) for one in (chan, sharp))
        return Preconditioner(chan, sharp, shape, self.dtype, self.options.threads, psf.smooth)

    def anchor(self, term: DataSum, residual: Array, misfit: float) -> float:
        """Take the exact residuals of `current`; returns the error of the tracked ones."""
        old, self.term, tracked = self.term, term, self.admm.descent
        self.admm.normal = term.normal
        if term.psf is not old.psf:
            self.admm.preconditioner = self._preconditioner()
        unit, unforeseen = term.sums.weight * self.flux, max(misfit - self.misfit, 0)
        self.numbers.least = min(self.numbers.least + unforeseen, misfit)
        self.admm.anchor(term.apparent(residual) / unit, misfit / (unit * self.flux))
        return float(np.abs(self.admm.descent - tracked).max()) * self.flux

    @property
    def misfit(self) -> float:
        """q(x) as ADMM tracks it."""
        return self.admm.misfit * self.term.sums.weight * self.flux**2

    @property
    def noise(self) -> float:
        """The deviation of a point source's flux."""
        return max(
            self.term.pixel_noise(self.numbers.least), self.numbers.excess * self.term.pixel_noise()
        )

    @property
    def _unit(self) -> float:
        """The noise of a coefficient, in ADMM's unit."""
        return self.noise / self.flux * self.recipe.scale

    @property
    def _cost_unit(self) -> float:
        """The cost of flux, in deviations of the noise, that a weight of one stands for."""
        return STRENGTH * self.recipe.scale

    @property
    def current(self) -> Array:
        """The extended image as it stands, which may break the constraint a little."""
        return self.admm.x.astype(float) * self.flux

    @property
    def extended(self) -> Array:
        """The extended image, with the constraint applied."""
        image = np.maximum(self.current, 0) if self.options.positive else self.current
        if self.admm.threshold and not self._final:
            # Where the priors' own estimate is zero, x only wavers about it.
            deltas = self.deltas is not None and self.deltas.layer.kept(self.admm.threshold) != 0
            image *= (
                (self.cost.kept(self.admm.threshold) != 0)
                | (self.cost.arrays["weights"] == 0)
                | deltas
            )
        return image

    @property
    def ready(self) -> bool:
        """Whether the last round may begin."""
        return True

    def revise_sources(self) -> bool:
        """Move flux between deltas and sources; True if that is a change to speak of."""
        if not self.deltas:
            return False
        self.sources, changed = self.deltas.revised(
            self.admm, self.sources, self.noise, self.term, self.priced
        )
        return changed

    def price_flux(self, costs: Array) -> None:
        """Set the cost of flux in each pixel, in deviations of the noise."""
        weights = costs / self._cost_unit
        if self.recipe.bases == (DIRAC,):
            # That prior is a cost of flux already. More would only make a full field grainier.
            empty = np.mean(costs > 0) > _EMPTY
            weights = np.maximum(costs / self.numbers.strength - 1, 0) * empty
        self.cost.arrays["weights"][...] = barred(weights, self.term.plan.mask)

    def renew(self, round_: int) -> None:
        """Take this round's weights, and the mask, from the current image."""
        admm, noise, self.numbers.began = self.admm, self.noise / self.flux, self.numbers.iterations
        points = self.deltas.split.points(admm.x) if self.deltas else 0
        if round_ and self.recipe.reweightings:
            self.recipe.reweight(self.prior, admm.x - points, round_, noise)
        if not (self._bounded or self.priced):
            model, spectrum = self.term.apparent(admm.x) / noise, self.term.psf.circulant
            mask = find_mask(model, admm.descent / noise, spectrum, self.options.positive)
            mask |= self.term.plan.emission
            mask |= mask.mean() > _FULL
            self.price_flux(np.where(mask, 0, _FLUX_COST))
        if self.deltas:
            self.deltas.price(self.cost.arrays["weights"])

    def _iterate(self, long: bool, steer: bool, hasty: bool) -> None:
        numbers, term = self.numbers, self.term
        # Positive images of one flux all have one ℓ1 norm; a long step would only scatter them.
        if long and self.recipe.bases != (DIRAC,):
            numbers.lengthen(float(self.admm.x.max()) * self.flux / self.noise, bool(self.deltas))
        else:
            numbers.shorten()
        most = self._gradients(hasty)
        self.admm.step(numbers.strength * self._unit, numbers.step * self._unit, most)
        numbers.iterations, numbers.least = numbers.iterations + 1, min(numbers.least, self.misfit)
        self.history.append(max(self.misfit, 0) / term.sums.expected)
        if steer and self._bounded and numbers.iterations > 2 * BLOCK:
            numbers.steer(self.misfit / term.bound)

    def _gradients(self, hasty: bool) -> int:
        term = self.term
        plain = term.beam is None and self.recipe.automatic and not term.psf.sparse
        if not plain or self.options.tolerance or term.plan.noise_bound:
            return _GRADIENTS[1]
        costly = term.traits.w_planes or self.admm.x.size > LARGE
        near = abs(self.misfit / term.bound - 1) < _NEAR
        return _GRADIENTS[0 if hasty or (near and (costly or not self.deltas)) else 1]

    def _block(self, long: bool, steer: bool, hasty: bool = False) -> None:
        if self.deltas:
            self.deltas.free(self.sources, self.term.plan.uv_max)
        for _ in range(BLOCK):
            self._iterate(long and self.numbers.iterations >= BLOCK, steer, hasty)
        if self.deltas:
            self.sources = self.deltas.moved(self.admm, self.sources, self.term.plan.uv_max)

    def _falling(self, rate: float) -> bool:
        history = self.history
        return self.misfit > self.term.bound and history[-1] < (1 - rate) * history[-BLOCK]

    def _give_up(self) -> None:
        """Begin again as if there were no bound."""
        old, plan, change = self.admm, self.term.plan, -self.admm.x
        Stamps(self.sources, plan.grid.shape, plan.uv_max).add(
            change, -self.sources[:, [FLUX]] / self.flux
        )
        old.account(change)
        self.sources, self.numbers = no_sources(), Steering(given_up=True)
        self._build(bool(self.deltas), np.zeros(change.shape))
        self.admm.anchor(old.descent, old.misfit)
        self.renew(0)

    def step(self, rough: bool) -> bool:
        """One block of iterations; True once the round is solved, roughly or to the tolerance."""
        admm, numbers = self.admm, self.numbers
        descent, self.history = admm.descent.copy(), []
        self._block(long=rough or numbers.iterations < 4 * BLOCK, steer=True)
        descent -= admm.descent
        self.travelled += max(dot(descent, descent), 0) ** 0.5
        spent = self._bounded and numbers.weakest and not self._falling(0.02)
        if spent and self.misfit > _REACH * self.term.bound:  # to go on would only invent flux
            self._give_up()
            return False
        if rough:
            return numbers.iterations - numbers.began >= 2 * BLOCK and not self._falling(0.1)
        tolerance = self.options.precision
        steering = self._bounded and numbers.free
        if not numbers.is_short or (
            steering and abs(self.misfit / self.term.bound - 1) > 2 * tolerance
        ):
            return False
        return numbers.converged(*admm.optimality(numbers.strength * self._unit), tolerance)

    def solve_again(
        self, extended: Array, sources: Array, noise: Array, misfit: float, factor: float
    ) -> "AdmmCycle":
        """A short solve from the true sky. It forgets that while its weights are still even."""
        twin = AdmmCycle(self.term, replace(self.options, threads=1), bool(self.deltas), extended)
        twin.sources, twin.numbers = sources, replace(self.numbers, iterations=BLOCK)
        twin.numbers.strength *= factor
        twin.anchor(self.term, noise, misfit)
        for round_ in _AGAIN:
            twin.renew(round_)
            for _ in range(2):
                twin._block(long=True, steer=False, hasty=True)
        for _ in range(2):
            twin._block(long=False, steer=False, hasty=True)
        return twin

    def state(self, finished: bool) -> State:
        """All that is needed to go on, or once finished to give the image."""
        admm = self.admm
        numbers = vars(self.numbers) | {"misfit": admm.misfit, "threshold": admm.threshold}
        numbers |= {"flux": self.flux, "travelled": self.travelled, "sources": self.sources}
        if finished:
            arrays = {"x": (self.extended / self.flux).astype(self.dtype)}
        else:
            arrays = {name: from_fixed(array) for name, array in admm.arrays().items()}
        return arrays | {name: np.array(value) for name, value in numbers.items()}

    def restore(self, state: State) -> None:
        """Take up a saved state. Its choices hold, even if this release would choose otherwise."""
        self.dtype, self.flux = state["x"].dtype.type, float(state.get("flux", self.flux))
        self._build("split0_points" in state, state["x"])
        for name, array in self.admm.arrays().items():
            if name in state:
                store(array, state[name])
        self._final = "descent" not in state
        self.admm.misfit, self.admm.threshold = float(state["misfit"]), float(state["threshold"])
        self.numbers = Steering(
            **{name: state[name].item() for name in vars(self.numbers) if name in state}
        )
        if not self._bounded:  # an earlier release may have been steering it
            self.numbers.strength = STRENGTH
        self.sources, self.travelled = state.get("sources", self.sources), float(state["travelled"])
