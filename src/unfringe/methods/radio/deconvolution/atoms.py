"""The minor cycle for sparse coverage: a sky of few bell-shaped atoms, found exactly.

It minimises χ²/(2ΣW) + Σ cᵢaᵢ over the amounts a ≥ 0, where the cost cᵢ is κ deviations of the
noise that atom i sees. So an atom enters only where the residuals stand κ deviations above the
noise at its own scale, whatever χ² results, and what the data do not measure stays empty.

Each step solves exactly for the atoms in use and the most promising others, and for a linear
change of the compact sources. Their products come from the flat PSF; a line search on the true
misfit makes up for a w-term or a primary beam.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from unfringe.methods.radio.calibration.update import GAIN
from unfringe.methods.radio.deconvolution.mask import DETECTION, THERMAL, plain_level
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.major_cycle import settle
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.components import revise_sources, widest_variance, with_wings
from unfringe.methods.radio.state import RadioState
from unfringe.model.types import Array, State
from unfringe.operators.atoms import Atoms, patch_products
from unfringe.operators.points import (
    COLUMN_COLUMN,
    FLUX,
    PLACE,
    ROW_ROW,
    SIZED,
    Stamps,
    no_sources,
    share_out,
)
from unfringe.priors.shrinkage import reweighting
from unfringe.solvers.active_set import solve_nonnegative

#: κ until data that were left out have chosen it.
USUAL_STRENGTH = 5.0
#: The cost falls by at most this factor between passes over the data, as CLEAN's threshold does.
_DESCENT = 6.0
#: A peak of 4σ holds this part of the misfit of 2000 visibilities of noise.
_SLIGHT = 0.004
#: During self-calibration, from χ² per datum of this up, the noise counts as more than χ² implies,
#: by up to this factor.
_COMMON = 3.0
#: Reweighting leaves at most this part of the cost on an atom in use, so that a faint one keeps its
#: flux (the relaxed lasso, Meinshausen 2007); and this part on any within the emission.
_RELAXED, _DEEP = 0.15, 0.4
#: In fringes of the longest baseline: the deviation of a beam, and the side of the square round
#: any emission in which more is likely.
_BEAM, _NEAR = 0.45, 16
#: New atoms in one step; the most in use, beyond which the sky is not sparse.
_CANDIDATES, _MOST_ATOMS = 300, 1500
#: A sky of no more atoms than this is simple. On no draw of the suite did wavelets beat so few.
FEW = 80
#: Slopes up to this part of the cost are left: in a rough round, and at the end over `--tolerance`.
_ROUGH, _FINE = 0.25, 30
#: The range of the damping of the sources' steps; at 1, a move of a pixel costs as their flux does.
_DAMPING = (1e-3, 3.0)
#: An atom may have this part of its flux outside the user's mask.
_SPILLED = 0.01
_SAVED = ("chosen", "amounts", "weights", "sources", "descent", "_entry")
_NUMBERS = ("misfit", "cost", "fixed", "reweighted", "travelled", "damping", "cored")


class _Unknowns(NamedTuple):
    """A block of the quadratic program, each unknown turned so that its bound lies below it.

    Attributes:
        room: The distance to that bound; NaN if there is none.
        signs, costs: How it was turned, and its cost.
        slopes: Of the misfit, downhill, before it was turned.
        units: A slope of this size is significant.
        gains: Its share in each term of the data; see `DataSum.shares_at`.
    """

    room: Array
    signs: Array
    costs: Array
    slopes: Array
    units: Array
    gains: Array


class AtomsCycle:
    """Improves the atoms and the compact sources, without touching the data.

    Attributes:
        points: Whether lit pixels may become sources.
        chosen, amounts, weights: The flat index of each atom in use, its flux, and the factor
            that reweighting has put on its cost.
        cost: κ times the noise of a point source's flux.
        fixed: Whether that cost has been chosen, and no longer follows the misfit.
        cored: Whether the knots have been tried off the grid. Until then the error of the pixels
            could pass for one of the data.
    """

    def __init__(self, term: DataSum, options: SolverOptions) -> None:
        shape, recipe, self.options = term.plan.grid.shape, options.recipe, options
        self.atoms, self.recipe = Atoms(shape, recipe.has_scales * min(shape) / 12), recipe
        self.points = recipe.allows_points and options.points is not False
        self.chosen, self.amounts, self.weights = np.zeros(0, int), np.zeros(0), np.zeros(0)
        self.sources = no_sources()
        self.history: list[float] = []
        self.cored = not self.points
        self.travelled, self.damping, self.fixed, self.reweighted = 0.0, 1.0, False, False
        self.term, self.descent, self.misfit, self.cost = term, np.zeros(shape), 0.0, np.inf
        self._entry = np.ones(shape)  # the factor on the cost of a new atom at each pixel
        outside = () if term.plan.mask is None else self.atoms.smoothed(1.0 - term.plan.mask)
        self._allowed = [one < _SPILLED for one in outside]
        self._tabulate()

    def _tabulate(self) -> None:
        assert self.term.psf.doubled is not None
        self._products = self.atoms.products(self.term.psf.doubled)
        self._norms = self.atoms.norms(self.term.psf.circulant)

    @property
    def _costs(self) -> Array:
        """Of a unit of flux at each scale."""
        least = 0 if self.term.plan.noise_bound else DETECTION * self.term.pixel_noise()
        return np.maximum(self.cost * (1 + self._norms) / 2, least * self._norms)

    def anchor(self, term: DataSum, residual: Array, misfit: float) -> float:
        """Take the exact residuals of `current`; returns the error of the tracked ones."""
        old, self.term, tracked = self.term, term, self.descent
        if term.psf is not old.psf:
            self._tabulate()
        self.descent, self.misfit = term.apparent(residual) / term.sums.weight, misfit
        return float(np.abs(self.descent - tracked).max())

    def take_up(self, state: RadioState) -> RadioState:
        """Anchor on this state's data; with no atoms yet, or too many, start from its sources.

        Returns:
            That state with the sky of this solver.
        """
        if self.crowded:  # it takes no more steps, so it could not shed them
            self.chosen, self.amounts, self.cost = self.chosen[:0], self.amounts[:0], np.inf
        if self.cost == np.inf:
            state, self.sources = state.restarted(state.sky.sources), state.sky.sources
        else:
            state = state.with_pixels(self.current, self.sources)
        state, found = state.measured()
        self.anchor(state.term, found.image, found.misfit)
        return state

    def branch(self) -> "AtomsCycle":
        """A copy that can go its own way, as no step changes an array in place."""
        return copy.copy(self)

    @property
    def extended(self) -> Array:
        """The image of the atoms."""
        return self.atoms.image(self.chosen, self.amounts)

    current = extended

    @property
    def noise(self) -> float:
        """The deviation of a point source's flux, as the present cost implies it."""
        return max(self.term.pixel_noise(self.misfit), self.cost / USUAL_STRENGTH)

    @property
    def crowded(self) -> bool:
        """Whether the sky needs too many atoms."""
        return len(self.chosen) > _MOST_ATOMS

    @property
    def _descended(self) -> bool:
        """Whether the cost has come down as far as the misfit calls for."""
        return self.fixed or self.crowded or self.cost < 1.3 * self._wanted_cost()

    @property
    def ready(self) -> bool:
        """Whether the sky is good enough to judge the data by."""
        return self.fixed or (self._descended and self.cored)

    def _wanted_cost(self) -> float:
        # With very few data a source's own misfit would hide it, so the cost is a third of its
        # peak at most. But a peak with only a slight share of the misfit may be that of outliers.
        most = float(np.abs(self.term.sums.dirty).max()) / self.term.sums.weight / 3
        if (3 * most) ** 2 * self.term.sums.weight < _SLIGHT * self.misfit:
            most = np.inf
        floor, usual = (USUAL_STRENGTH * self.term.pixel_noise(q) for q in (0, self.misfit))
        if self.term.equation.chain:
            # What the gains still lack is common to many visibilities, and shows more than χ²
            # implies. If the image took it up, the next amplitudes would keep it there.
            level = self.misfit / self.term.sums.expected / min(self.term.equation.variance, 1)
            usual *= float(np.clip(level / _COMMON, 1, _COMMON**2)) ** 0.5
        return max(floor, min(float(usual), most))

    def renew(self, round_: int) -> None:
        """Lower the cost towards the one that the misfit calls for."""
        if not (self.fixed or self.crowded):
            start = float(np.abs(self.descent).max()) if self.cost == np.inf else self.cost
            self.cost = max(start / _DESCENT, self._wanted_cost())
            self.weights, self.reweighted = np.ones(len(self.chosen)), False
            if self.term.equation.chain and self.misfit > _COMMON * self.term.bound:
                self._relax()  # or the gains would take up the pull of so high a cost

    def set_cost(self, cost: float) -> None:
        """Fix the cost, the same everywhere."""
        self.cost, self.fixed, self.reweighted = cost, True, False
        self.weights, self._entry = np.ones(len(self.chosen)), np.ones(self.atoms.shape)

    def _deepen(self) -> None:
        """Lower the cost within the extended emission, as CLEAN does within its mask.

        Atoms in use get no favour, so those that fitted only the peaks can give way to wider ones.
        Far from any, an atom must beat the highest peak that noise would make in so large a field.
        """
        width = _BEAM / self.term.plan.uv_max
        lit = gaussian_filter(np.abs(self.extended), width) * 2 * np.pi * width**2 > self.noise
        alone = plain_level(lit.size, USUAL_STRENGTH) * self.term.pixel_noise() / self._costs[0]
        self._entry = np.where(lit, _DEEP, 1.0)
        if alone > 1 and not self.term.plan.noise_bound:
            seen = lit | (share_out(self.sources, lit.shape) > 0)
            self._entry[~maximum_filter(seen, int(_NEAR / self.term.plan.uv_max) | 1)] = alone
        self.weights = self._entry.flat[self.chosen % lit.size]

    def _relax(self) -> None:
        """Lower the cost of the bright atoms further, to unbias their flux."""
        scales = self.chosen // self.descent.size
        strength = np.abs(self.amounts) * self._norms[scales] ** 2 / self._costs[scales]
        self.weights, self.reweighted = _RELAXED * reweighting(strength, 1), True

    def _stamps(self, sources: Array, corners: Array | None = None) -> Stamps:
        return Stamps(sources, self.atoms.shape, self.term.plan.uv_max, corners)

    def _push(self, chosen: Array, steps: Array, old: Stamps, new: Stamps) -> tuple[float, Array]:
        """The fall of q/(2ΣW) for these steps and this change of sources; and A on them."""
        change = self.atoms.image(chosen, steps)
        old.add(change, -old.sources[:, [FLUX]])
        new.add(change, new.sources[:, [FLUX]])
        pushed = self.term.normal(change)
        return float(np.vdot(change, self.descent) - np.vdot(change, pushed) / 2), pushed

    def _advance(self, fall: float, pushed: Array, sources: Array, *atoms: Array) -> None:
        self.misfit -= 2 * self.term.sums.weight * fall
        self.descent, self.sources = self.descent - pushed, sources
        self.travelled += float(np.linalg.norm(pushed))
        # After a short step the atoms that were to leave linger, ever fainter.
        kept = np.abs(atoms[1]) > 1e-6 * self.cost
        self.chosen, self.amounts, self.weights = (column[kept] for column in atoms)

    def revise_sources(self) -> bool:
        """Move flux between lit pixels and sources, once the cost is low enough to show a jet."""
        changed = self._promote(0)
        if self.ready or not self._descended:
            return changed
        self.cored = True
        settle(self, rough=True)
        cored = self.with_cores(self, GAIN)
        vars(self).update(vars(cored), fixed=False)
        return changed or cored is not self

    def _promote(self, knots: int) -> bool:
        """The clusters that stand alone, and so many of the brightest in any case."""
        if not (self.points and (knots or self._descended)):
            return False
        single, term = self.chosen < self.descent.size, self.term
        lit, diffuse = (
            self.atoms.image(self.chosen[part], self.amounts[part]) for part in (single, ~single)
        )
        sources, taken, changed = revise_sources(
            self.sources, lit, diffuse, self.noise, term, knots
        )
        if len(taken) or not np.array_equal(sources, self.sources):
            self._hand_over(np.isin(self.chosen, taken), sources)
        return changed

    def _hand_over(self, taken: Array, sources: Array) -> None:
        steps = -self.amounts * taken
        fall, pushed = self._push(
            self.chosen, steps, self._stamps(self.sources), self._stamps(sources)
        )
        self._advance(fall, pushed, sources, self.chosen, self.amounts + steps, self.weights)

    def _leads(self, other: "AtomsCycle") -> bool:
        """Whether its misfit is lower than the other's by as much as a detection would make it."""
        noise = self.term.pixel_noise(self.misfit)
        return other.misfit - self.misfit >= (DETECTION * noise) ** 2 * self.term.sums.weight

    def with_whole_sources(self) -> "AtomsCycle":
        """A barely resolved source starts as a point among atoms. One Gaussian is simpler."""
        bells, widths = no_sources(len(self.chosen)), self.atoms.widths
        scales, *place = np.unravel_index(self.chosen, (len(widths), *self.atoms.shape))
        bells[:, FLUX], bells[:, PLACE] = self.amounts, np.transpose(place)
        bells[:, ROW_ROW] = bells[:, COLUMN_COLUMN] = widths[scales] ** 2
        sources, taken = with_wings(self.sources, bells, self.term.plan.uv_max)
        if not taken.any():
            return self
        (rival := self.branch())._hand_over(taken, sources)
        settle(rival, rough=False)
        return self if self._leads(rival) else rival

    def _source_unknowns(self, stamps: Stamps) -> tuple[Array, Array, _Unknowns]:
        """Which of the patches are fitted, their PᵀAP, and their block."""
        flux, widest = self.sources[:, [FLUX]], widest_variance(self.term.plan.uv_max)
        used = np.arange(6) < np.where(flux > self.cost, 3 + 3 * self.sources[:, [SIZED]], 1)
        used[:, 4] &= np.ptp(stamps.variances, axis=1) > 0.01 * widest  # a round one has no axes
        signs, room, costs = np.ones(used.shape), np.full(used.shape, np.nan), np.zeros(used.shape)
        wide = stamps.variances > widest / 2
        signs[:, [3, 5]], room[:, [0]] = 1 - 2 * wide, flux
        room[:, [3, 5]] = flux * np.maximum(
            np.where(wide, widest - stamps.variances, stamps.variances), 0
        )
        costs[:, [0]] = (
            (_RELAXED if self.reweighted else self._entry.flat[stamps.centres][:, None])
            * self.cost
            * reweighting(flux * self.reweighted, self.cost)
        )
        shares = self.term.shares_at(*np.unravel_index(stamps.centres, stamps.shape))
        gains = shares[:, None].repeat(6, axis=1)
        own = patch_products(self.term.psf.doubled, stamps.corners, stamps.patches, used)  # type: ignore[arg-type]
        columns = (one[used] for one in (room, signs, costs, stamps.read(self.descent)))
        units = self.cost * np.sqrt(np.abs(own.diagonal()))
        return used, own, _Unknowns(*columns, units, gains[used])  # type: ignore[call-arg]

    def _with_sources(
        self, stamps: Stamps, chosen: Array, gram: Array, atoms: _Unknowns
    ) -> tuple[Array, Array, _Unknowns]:
        """Which patches are fitted, and the program enlarged by them."""
        used, own, block = self._source_unknowns(stamps)
        cross = self.atoms.with_patches(
            self._products, chosen, stamps.corners, stamps.patches, used
        )
        damping = np.outer(
            self.cost / np.maximum(self.sources[:, FLUX], self.cost), np.arange(6) > 0
        )
        own += np.diag(self.damping * damping[used])
        both = _Unknowns(*map(np.concatenate, zip(atoms, block, strict=True)))
        return used, np.block([[gram, cross], [cross.T, own]]), both

    def step(self, rough: bool) -> bool:
        """Solve for one working set; True, and no step, if the optimality conditions hold."""
        slack = _ROUGH if rough else _FINE * self.options.precision
        plan, in_use = self.term.plan, len(self.chosen)
        self.history = [max(self.misfit, 0) / self.term.sums.expected]
        costs = self._costs
        chosen, slopes = self.atoms.steepest(
            self.descent,
            self.chosen,
            costs * (1 + slack / 2),
            self.options.positive,
            _CANDIDATES,
            self._entry,
            self._allowed,
        )
        scale, *place = np.unravel_index(chosen, (len(costs), *self.atoms.shape))
        start = np.append(self.amounts, np.zeros(len(chosen) - in_use))
        weights = np.append(self.weights, self._entry[*place][in_use:])
        signs = np.sign(np.where(start != 0, start, slopes))
        unknowns = _Unknowns(
            np.abs(start),
            signs,
            costs[scale] * weights,
            slopes,
            costs[scale],
            self.term.shares_at(*place),
        )
        excess = (signs * slopes - unknowns.costs) / unknowns.units
        excess = max(np.abs(excess[:in_use]).max(initial=0), excess.max(initial=0))
        if self.crowded or (excess < slack and not len(self.sources)):
            return True
        gram, stamps = self.atoms.gram(self._products, chosen), self._stamps(self.sources)
        if len(self.sources):
            used, gram, unknowns = self._with_sources(stamps, chosen, gram, unknowns)
        room, signs, free = np.nan_to_num(unknowns.room), unknowns.signs, np.isnan(unknowns.room)
        gram *= (turned := signs[:, None] * unknowns.gains) @ turned.T
        descent = signs * unknowns.slopes - unknowns.costs
        ridge = 1e-4 if self.term.traits.rough or self.term.beam is not None else 1e-10
        steps = (
            solve_nonnegative(gram, descent, room, free, slack / 3 * unknowns.units, ridge) - room
        )
        promised = float(descent @ steps) / 2
        if excess < slack and promised < (min(3 * slack, 0.3) * self.cost) ** 2:
            return True
        number, length, sources = len(chosen), 1.0, self.sources
        for _ in range(6):
            moves = length * steps * signs
            if len(sources):
                amounts = np.zeros(used.shape)
                amounts[used] = moves[number:]
                sources = stamps.moved(amounts, widest_variance(plan.uv_max))
            fall, pushed = self._push(
                chosen, moves[:number], stamps, self._stamps(sources, stamps.corners)
            )
            gained, slope = fall - length * float(unknowns.costs @ steps), 2 * length * promised
            if gained > 0.15 * slope:
                break
            length *= float(np.clip(slope / (2 * (slope - gained) or 1), 0.1, 0.7))
        else:
            return excess < 3 * slack
        if (
            excess < 2 * slack and gained < (slack * self.cost) ** 2 / 3
        ):  # only the sources creep on
            return True
        self._advance(fall, pushed, sources, chosen, start + moves[:number], weights)
        foreseen = length == 1 and gained > 0.7 * promised
        self.damping = float(np.clip(self.damping * (0.2 if foreseen else 3), *_DAMPING))
        self.history = [max(self.misfit, 0) / self.term.sums.expected]
        return False

    def solve_again(
        self, extended: Array, sources: Array, noise: Array, misfit: float, factor: float
    ) -> "AtomsCycle":
        """The same descent of the cost, from no atoms."""
        twin, term = self.branch(), self.term
        twin.chosen, twin.amounts, twin.sources = self.chosen[:0], self.amounts[:0], sources
        twin.descent = term.apparent(noise) / term.sums.weight + term.normal(extended)
        twin.cost = np.inf
        twin.descend(factor * self.cost)
        return twin.solve_at(factor * self.cost, self.reweighted, rough=True)

    def solve_for(self, level: float, rough: bool = True) -> "AtomsCycle":
        """Like `solve_at`, for noise of this many times the thermal noise, and with new sources."""
        cost = USUAL_STRENGTH * level * self.term.pixel_noise()
        self.descend(cost)
        self.solve_at(cost, False, rough=True).revise_sources()
        return self.solve_at(cost, self.recipe.unbiased, rough)

    def with_cores(self, solved: "AtomsCycle", part: float = 0.0) -> "AtomsCycle":
        """This plain optimum's branch `solved`, with its brightest knots off the grid.

        Pixels blur a core that lies between them. Each knot must lower the misfit as a detection
        would, and by this part.
        """
        plain = self
        while True:
            (rival := plain.branch())._promote(knots=1)
            if len(rival.sources) <= len(plain.sources):
                break
            better = rival.solve_at(self.cost, solved.reweighted)
            if not better._leads(solved) or better.misfit > (1 - part) * solved.misfit:
                break
            plain, solved = rival, better
        return solved

    def finds_simple_sky(self, empty: RadioState) -> bool:
        """Whether a few atoms and sources leave only noise. It gives up early if not."""
        probe, found, term = self.branch(), empty.measured()[1], empty.term
        probe.anchor(term, found.image, found.misfit)
        misfits = [np.inf] * 3
        # A round that makes sources may gain little, so it takes three to show a stall.
        while THERMAL * term.bound < probe.misfit < misfits[-3] / 2:
            misfits.append(probe.misfit)
            probe.renew(0)
            settle(probe, rough=True, until=lambda: len(probe.chosen) > FEW)
            if len(probe.chosen) + len(probe.sources) > FEW:
                return False
            probe._promote(0)
        probe.set_cost(probe._wanted_cost())
        settle(probe, rough=True, until=lambda: len(probe.chosen) > FEW)
        return probe.misfit <= THERMAL * term.bound and len(probe.chosen) <= FEW

    def descend(self, target: float) -> None:
        """Lower the cost in steps to just above this, so that few atoms enter at a time."""
        cost = min(float(np.abs(self.descent).max()), self.cost)
        while (cost := cost / _DESCENT) > target:
            self.solve_at(cost, False, rough=True)

    def solve_at(self, cost: float, reweighted: bool, rough: bool = False) -> "AtomsCycle":
        """Move to the plain optimum at this cost; returns that, or a reweighted branch of it."""
        self.set_cost(cost)
        settle(self, rough)
        if not reweighted:
            return self
        branch = self.branch()
        branch._deepen()
        settle(branch, rough=False)
        branch._deepen()
        branch._relax()
        settle(branch, rough)
        return branch

    def state(self, finished: bool) -> State:
        """All that is needed to go on."""
        return {name: np.array(getattr(self, name)) for name in _SAVED + _NUMBERS}

    def restore(self, state: State) -> None:
        """Take up a saved state."""
        for name in state.keys() & {*_SAVED, *_NUMBERS}:  # an earlier release saved fewer
            setattr(self, name, state[name].item() if name in _NUMBERS else state[name].copy())


def on_bound(solved: AtomsCycle) -> AtomsCycle:
    """The solution whose misfit meets the user's bound; or this one, if the atoms cannot reach it.

    Reweighting makes the misfit jump. So the weights are those of a solution above the bound, and
    only the cost is lowered from there.
    """
    term, start = solved.term, solved

    def lowered(cost: float) -> AtomsCycle:
        branch = start.branch()
        branch.cost = cost
        settle(branch, rough=False)
        return branch

    while start.misfit < term.bound and (len(start.chosen) or len(start.sources)):
        start = start.branch().solve_at(2 * start.cost, solved.reweighted)
    high, low = start.cost, start
    while low.misfit > term.bound:
        if low.crowded or low.cost < 0.02 * term.pixel_noise():
            return solved
        high, low = low.cost, lowered(low.cost / 2)
    while high > (1 + solved.options.precision) * low.cost:
        middle = lowered((low.cost * high) ** 0.5)
        low, high = (low, middle.cost) if middle.misfit > term.bound else (middle, high)
    return low
