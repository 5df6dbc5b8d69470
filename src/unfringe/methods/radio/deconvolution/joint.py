"""The channels of a cube under one prior, by ADMM.

It lowers Σχ²/2 + ‖WΨᵀx‖₁ + Σcᵢ|xᵢ| for the frame of `operators.line_frame`, with x zero outside a
mask that is found in three dimensions. Both costs are in units of their own noise, and fall as a
neighbourhood proves bright.

The iterations are few, and the caller tests whether they have left only noise. The
constants were set together, on draws of benchmarks/validation/line_skies.py with seeds below 10.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from unfringe.methods.radio.deconvolution.line_mask import RUNS, find_line_mask
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.run import Status
from unfringe.model.types import Array, State
from unfringe.operators.beam import FWHM
from unfringe.operators.circulant import CubePreconditioner
from unfringe.operators.line_frame import LineFrame
from unfringe.priors.shrinkage import reweighting
from unfringe.priors.splits import LineAnalysis, SidedCost
from unfringe.solvers.admm import Admm

#: A coefficient's cost, and the size that halves it, in deviations of its noise.
_STRENGTH, _SOFTENING = 2.2, 0.28
#: That is for the size of the beam and one channel. It falls as these powers of the two sizes.
_FALL = 0.6, 1.0
#: A band that the data hardly see costs as if it had this part of the median band's weight.
_LEAST_SEEN = 0.3
#: The cost of flux, and the brightness in a beam that halves it, in deviations of the noise.
_COST, _FAINT = 1.4, 0.13
#: In a bright channel it takes this part of the peak, or a halo would grow that no baseline sees.
#: A single dish does see it.
_OF_PEAK = 0.005
#: The first round has no image to judge by, and takes these parts of the two costs.
_FIRST_STRENGTH, _FIRST_COST = 0.33, 0.1
#: In channels and in deviations of the beam: the mask's rim, and the smoothing of that brightness.
_RIM, _SMOOTHING = (1, 3.0), (1.5, 0.8)
#: The rounds that search down to the noise, the most in all, and the first to look for absorption.
_DEEP_ROUNDS, _MOST_ROUNDS, _SIGNED_FROM = 4, 10, 2
#: A search counts as deep too if it adds under this part of the mask. The prior's own pull then
#: makes the peak of the residuals.
_GROWN = 0.1
#: The iterations of a round. Each has one conjugate gradient; or up to this many where a circulant
#: preconditions badly, as it does on sparse coverage or if two rounds have left signal.
_ITERATIONS, _GRADIENTS = 7, 3
#: ADMM's step in deviations of the noise is this times that power of the peak.
_STEP, _POWER = 0.6, 0.3
#: An error of this many deviations adds 2% to the noise.
_MODELLED = 0.2
#: In single precision a misfit is known to this part of that of an empty sky.
_ROUNDING = 1e-5


def _beam_width(spectrum: Array, shape: tuple[int, ...]) -> float:
    """In pixels: the deviation of a Gaussian with the curvature of this circulant's PSF."""
    squares = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    return float(2 * np.pi**2 * np.average(squares, weights=spectrum)) ** -0.5


def _normal(terms: Sequence[DataSum], weights: Array, cube: Array) -> Array:
    """A channel with an empty mask is held at zero, has no weight, and needs no product."""
    pushed = np.zeros_like(cube)
    for k in np.flatnonzero(weights).tolist():
        pushed[k] = weights[k] * terms[k].normal(cube[k])
    return pushed


class JointCycle:
    """A `Solver`, each of whose steps is one round. Its unit is the median channel's noise.

    Args:
        terms: The data of neighbouring channels, in their order.
        shared: See `find_line_mask`.
    """

    def __init__(
        self, terms: Sequence[DataSum], positive: bool, shared: float = 1.0, threads: int = 1
    ) -> None:
        self._terms, self._positive, self._shared, self._round = terms, positive, shared, 0
        noises = np.array([one.pixel_noise() for one in terms])
        usual = sorted(terms, key=DataSum.pixel_noise)[len(terms) // 2]
        self._unit, self._spectrum = usual.pixel_noise(), usual.psf.circulant
        self._weights = ((self._unit / noises) ** 2).astype("f4")[:, None, None]
        zeros = np.zeros((len(terms), *usual.plan.grid.shape), "f4")
        self._gain = usual.apparent(zeros[0] + 1)
        self._width = _beam_width(usual.of_array.psf.circulant, zeros.shape[1:])
        self._peaks = np.array([np.abs(one.sums.dirty).max() / one.sums.weight for one in terms])
        self._step = _STEP * float(self._peaks.max() / self._unit) ** _POWER
        self._prior, self._cost = LineAnalysis(LineFrame(zeros.shape, threads)), SidedCost(zeros)
        self._left, self._deep, self._modelled = _DEEP_ROUNDS, False, np.zeros(len(terms), bool)
        self._used, splits = np.zeros(len(terms), bool), [self._prior, self._cost]
        self._admm = Admm(np.zeros_like, self._preconditioner(threads), splits, zeros, threads)

    def _preconditioner(self, threads: int) -> CubePreconditioner:
        spectra = np.array([one.psf.circulant for one in self._terms], "f4") * self._weights
        spectra[~self._used] = 0
        return CubePreconditioner(spectra * float(np.mean(self._gain**2)) ** 0.5, threads)

    @property
    def cube(self) -> Array:
        """The sky, with the constraints applied."""
        return self._cost.allowed(self._admm.x) * np.float64(self._unit)

    def _residuals(self) -> Array:
        """(b − Ax)/W of each channel. Where A is only a model, that takes a pass.

        Those are given up for a channel once one has shown the model to be good enough.
        """
        left = np.empty_like(self._admm.x)
        for k, (term, image) in enumerate(zip(self._terms, self._admm.x, strict=True)):
            scale = term.sums.weight * self._unit
            left[k] = term.apparent(term.unfitted.image) / scale
            left[k] -= term.normal(image) if self._used[k] else 0
            if self._used[k] and not (term.traits.exact or self._modelled[k]):
                found = term.residuals(SkyModel(image * np.float64(self._unit)))
                exact = term.apparent(found.image) / scale
                self._modelled[k] = self._deep and np.abs(exact - left[k]).max() < _MODELLED
                left[k] = exact
        return left

    def _rescale(self, left: Array) -> float:
        """Take the noise from these residuals; returns the factor on all that is in its unit.

        A noise that was measured with no model holds some of the signal of a bright channel.
        """
        noises = np.array([one.pixel_noise() for one in self._terms])
        for k, (term, image) in enumerate(zip(self._terms, self._admm.x, strict=True)):
            if term.equation.variance != 1 and term.traits.exact:
                sums = term.sums
                slopes = term.apparent(sums.dirty) + left[k] * np.float64(self._unit * sums.weight)
                misfit = sums.power - self._unit * np.vdot(slopes, image)
                noises[k] *= min(max(misfit, _ROUNDING * sums.power) / term.bound, 1) ** 0.5
        old, self._unit = self._unit, float(np.median(noises))
        self._weights = ((self._unit / noises) ** 2).astype("f4")[:, None, None]
        for array in (self._admm.x, self._cost.arrays["sum"], *self._prior.sums):
            array *= old / self._unit
        return old / self._unit

    def _flux_costs(self, model: Array, left: Array, known: bool) -> Array:
        """For positive flux, given the apparent model and the residuals over their noise.

        With `known`, the emission that other data show counts as found, like the faintest line.
        """
        found, self._deep = find_line_mask(model, left, self._spectrum, self._gain, self._shared)
        measured = np.array([np.full(model.shape[1:], one.plan.emission) for one in self._terms])
        found[(found == 0) & measured & known] = 1 / RUNS[-1]
        channels, pixels = 2 * _RIM[0] + 1, 2 * round(_RIM[1] * self._width) + 1
        variance = np.where(found, found, ndimage.maximum_filter(found, (channels, pixels, pixels)))
        # The mean of the roots, so that a bright source casts little halo of free flux.
        widths = _SMOOTHING[0], *[_SMOOTHING[1] * self._width] * 2
        near = ndimage.gaussian_filter(np.sqrt(model), widths, truncate=3) ** 2
        near *= 2 * np.pi * self._width**2
        faint = np.maximum(_FAINT, _OF_PEAK * self._peaks / self._unit).astype("f4")[:, None, None]
        faint = np.where(measured, np.float32(_FAINT), faint)
        costs = _COST * variance * self._gain * reweighting(near, faint * variance + 1e-20)
        costs[found > 0] *= 1 if self._round else _FIRST_COST
        for plane, term in zip(variance, self._terms, strict=True):
            plane *= True if term.plan.mask is None else term.plan.mask
        return np.where(variance > 0, costs, np.inf)

    def _price_flux(self, left: Array) -> None:
        """Absorption is sought only once the emission is in the model, and its bowls are gone."""
        cost, roots = self._cost, np.sqrt(self._weights)
        model, left = cost.allowed(self._admm.x) * roots * self._gain, left * roots
        before = np.isfinite(np.minimum(cost.above, cost.below))
        cost.above[...] = self._flux_costs(np.maximum(model, 0), left, True)
        if not self._positive and self._round >= _SIGNED_FROM:
            cost.below[...] = self._flux_costs(np.maximum(-model, 0), -left, False)
        allowed = np.isfinite(np.minimum(cost.above, cost.below))
        self._deep |= bool(np.sum(allowed & ~before) < _GROWN * allowed.sum())
        self._used = allowed.any(axis=(1, 2))

    def _reweight(self) -> None:
        frame, cube = self._prior.frame, self._cost.allowed(self._admm.x)
        sizes, seen = frame.means(self._spectrum)
        roots = np.sqrt(np.maximum(seen, _LEAST_SEEN * np.median(seen)))[:, None]
        norms = np.sqrt(np.outer(sizes, np.mean(np.sum(frame.filters**2, axis=2), axis=1)))
        beams = 2.0 ** np.arange(len(sizes)) / (FWHM * self._width)
        falls = np.outer(beams ** -_FALL[0], 2.0 ** (-_FALL[1] * np.arange(norms.shape[1])))
        costs = _STRENGTH * (1 if self._round else _FIRST_STRENGTH) * falls * norms * roots
        numbers = costs.tolist(), (_SOFTENING * norms / roots).tolist()
        for parts in zip(frame.analysis(cube), self._prior.weights, *numbers, strict=True):
            for band, weights, cost, softening in zip(*parts, strict=True):
                near = ndimage.uniform_filter(np.abs(band), (1, 3, 3), mode="wrap") / softening
                weights[...] = cost * reweighting(near * np.sqrt(np.abs(near)), 1)

    def step(self) -> Status:
        """Find the mask and the weights from the present cube, and improve it."""
        admm, left = self._admm, self._residuals()
        left *= self._rescale(left)
        self._price_flux(left)
        weights = self._weights * self._used[:, None, None]
        admm.normal = partial(_normal, self._terms, weights)
        admm.anchor(left * weights, 0.0)
        if self._used.any():
            admm.preconditioner = self._preconditioner(admm.threads)
            self._reweight()
            hard = self._terms[0].psf.sparse or (self._round > 1 and not self._deep)
            for _ in range(_ITERATIONS):
                admm.step(1.0, self._step, _GRADIENTS if hard else 1)
        self._round += 1
        self._left = min(self._left - self._deep, _MOST_ROUNDS - self._round)
        if not self._used.any() and (self._positive or self._round > _SIGNED_FROM):
            self._left = 0
        return Status(not self._left, self._round / (self._round + self._left))

    def state(self) -> State:
        """All that is needed to go on, or once finished to give the cube."""
        arrays = self._admm.arrays()
        if not self._left:
            arrays = {k: one for k, one in arrays.items() if not k.startswith("split0")}
        numbers = {"round": self._round, "threshold": self._admm.threshold, "used": self._used}
        numbers |= {
            "unit": self._unit,
            "left": self._left,
            "deep": self._deep,
            "modelled": self._modelled,
        }
        return arrays | {name: np.array(one) for name, one in numbers.items()}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        for name, array in self._admm.arrays().items():
            array[...] = state.get(name, 0)
        self._round, self._left, self._used = int(state["round"]), int(state["left"]), state["used"]
        self._admm.threshold, self._unit = float(state["threshold"]), float(state["unit"])
        self._deep, self._modelled = bool(state["deep"]), state["modelled"].copy()
