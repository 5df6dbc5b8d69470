"""Models of the sky, solved on an excerpt without some baselines and scored on those.

Whole baselines are held out, because real errors stay with a baseline. Each kind of model starts
from an empty image, so that none knows the held-out data.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.deconvolution.atoms import AtomsCycle
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.evidence.excerpt import Excerpt
from unfringe.methods.radio.major_cycle import MinorCycle, settle
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.types import Array
from unfringe.operators.points import FLUX

#: Each strength that is tried is this many times the last.
RUNG = 1.7
#: By the length of their shortest baseline, the groups are dealt into this many parts, of which
#: every other one is a fold. So the shortest of all, which fixes the flux, is never held out.
_PARTS = 6


class Model(NamedTuple):
    """Atoms or the recipe's own prior, for noise of RUNG**rung times the thermal noise."""

    atoms: bool
    rung: int
    positive: bool = True

    @property
    def level(self) -> float:
        """The noise that it assumes, over the thermal noise."""
        return RUNG**self.rung


class Outcome(NamedTuple):
    """A model on one fold.

    Attributes:
        misfits: Of each held-out group.
        thermal: Their sum, under thermal weights.
        fitted: χ² per datum of the other groups.
        flux, size: The total, and that of the absolute values.
        level: The noise that the solver ended with, over the thermal noise.
        atoms: How many it has.
        smooth: The image in about a beam.
    """

    misfits: Array
    thermal: float
    fitted: float
    flux: float
    size: float
    level: float
    atoms: int
    smooth: Array

    @property
    def trough(self) -> float:
        """The depth of the deepest one, beside the greatest size."""
        return float(-self.smooth.min() / (np.abs(self.smooth).max() or 1))


class Fold:
    """Gives the `Outcome` of a model, which is solved when it is first asked for.

    Attributes:
        counts, power: The number of real data in each held-out group, and its misfit for no sky.
    """

    def __init__(self, excerpt: Excerpt, out: Array, options: SolverOptions) -> None:
        self._excerpt, self.out, self._options = excerpt, out, options
        self._held = excerpt.data.take(out)
        self._groups = np.unique(excerpt.groups[out], return_inverse=True)[1]
        self.counts, self.power = 2.0 * np.bincount(self._groups), self._misfits(0.0)[0]
        self._atoms: dict[bool, AtomsCycle] = {}
        self._admm: dict[bool, AdmmCycle] = {}
        self._done: dict[Model, Outcome] = {}

    @cached_property
    def _term(self) -> DataSum:
        return self._excerpt.term(~self.out, self._options.threads)

    def _signed(self, model: Model) -> SolverOptions:
        return replace(self._options, positive=model.positive, tolerance=None)

    def _misfits(self, model: Array | float) -> tuple[Array, float]:
        squares = self._held.weight * np.abs(self._held.values - model) ** 2
        thermal = float(squares @ self._excerpt.averages.thermal[self.out])
        return np.bincount(self._groups, squares) + 1e-300, thermal

    def _seed(self, minor: MinorCycle, term: DataSum) -> None:
        """The compact sources have few parameters and take long to find, so they are given."""
        minor.sources = self._excerpt.sky.sources.copy()
        found = term.residuals(SkyModel(minor.current, minor.sources))
        minor.anchor(term, found.image, found.misfit)

    def _solve_atoms(self, model: Model, term: DataSum) -> AtomsCycle:
        if model.positive not in self._atoms:
            self._atoms[model.positive] = AtomsCycle(term, self._signed(model))
            self._seed(self._atoms[model.positive], term)
        return self._atoms[model.positive].solve_for(model.level)

    def _solve_admm(self, model: Model, term: DataSum) -> AdmmCycle:
        """Every other reweighting will do, and another strength goes on from the last."""
        recipe, rounds = self._options.recipe, [self._options.recipe.reweightings] * 2
        if model.positive not in self._admm:
            points = self._excerpt.points
            self._admm[model.positive] = minor = AdmmCycle(term, self._signed(model), points)
            self._seed(minor, term)
            rounds = list(range(0, recipe.rounds, 2))
        minor = self._admm[model.positive]
        minor.numbers.excess = model.level
        for round_ in rounds:
            minor.renew(round_)
            settle(minor, rough=True)
        minor.step(rough=False)
        return minor

    def __getitem__(self, model: Model) -> Outcome:
        if model in self._done:
            return self._done[model]
        term = self._term
        minor = self._solve_atoms(model, term) if model.atoms else self._solve_admm(model, term)
        sky = SkyModel(minor.extended, minor.sources[minor.sources[:, FLUX] > 0])
        self._done[model] = Outcome(
            *self._misfits(term.predict(sky, self._held)),
            minor.misfit / term.sums.expected,
            float(sky.image.sum()),
            float(np.abs(sky.image).sum()),
            minor.noise / term.pixel_noise(),
            len(minor.chosen) if isinstance(minor, AtomsCycle) else 0,
            gaussian_filter(sky.image, 0.5 / term.plan.uv_max),
        )
        return self._done[model]


def folds_of(excerpt: Excerpt, options: SolverOptions) -> list[Fold]:
    """None if there are too few groups."""
    by_length = excerpt.groups[np.argsort(np.hypot(excerpt.data.u, excerpt.data.v))]
    ranked = by_length[np.sort(np.unique(by_length, return_index=True)[1])]
    parts = [ranked[first::_PARTS] for first in (3, 5, 1)] if len(ranked) >= _PARTS else []
    return [Fold(excerpt, np.isin(excerpt.groups, part), options) for part in parts]
