"""How well a sky model predicts data that it has not seen, under each weight of the prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.optical.data.folds import folds_of
from unfringe.methods.optical.data.trust import likelihood_of, thinned
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.sky.shapes import WRONG
from unfringe.methods.selection import CLEARLY, LIKELY, advantage
from unfringe.model.types import Array

FOLDS = 3
#: The heaviest weight that is tried, for each datum, leaves only the sky's outline. Each rung of
#: the ladder is this much lighter.
_HEAVIEST, RUNG, _MOST_RUNGS = 30.0, 4.0, 7
#: Held-out χ² per datum that honest error bars seldom give, and a ratio of it that is no tie.
_DOUBTED, _TIE = 2.0, 1.3
_EFFORT, _STAGE = 0.2, "testing on held-out data"


class Rung(NamedTuple):
    """One weight: the χ² of each held-out group, their sizes, and χ² per datum of the others."""

    weight: float
    misfits: Array
    counts: Array
    fitted: float

    @property
    def score(self) -> float:
        """The typical χ² per datum of the held-out groups."""
        return float(np.exp(np.average(np.log(self.misfits / self.counts), weights=self.counts)))

    def lead(self, other: "Rung") -> float:
        """By how many standard errors it predicts better."""
        return advantage(self.misfits, other.misfits, self.counts)


class Ladder(NamedTuple):
    """The rungs, heaviest first."""

    rungs: list[Rung]

    @property
    def best(self) -> Rung:
        """The one that predicts best."""
        return min(self.rungs, key=lambda rung: rung.score)

    @property
    def simplest(self) -> Rung:
        """The heaviest that predicts about as well."""
        alike = (rung for rung in self.rungs if self.best.lead(rung) < LIKELY)
        near = (rung for rung in alike if rung.score < _TIE * self.best.score)  # if groups are few
        return next((rung for rung in near if rung.fitted < WRONG), self.best)

    def forbids(self, weight: float) -> bool:
        """Whether so light a prior predicts worse than the best, by fitting the errors."""
        nearest = min(self.rungs, key=lambda rung: abs(np.log(rung.weight / max(weight, 1e-30))))
        if (
            max(self.best.score, self.best.fitted) > WRONG
        ):  # which gaps in the coverage can also cause
            return False
        lead = LIKELY if self.best.score > _DOUBTED else CLEARLY
        return nearest.weight < self.best.weight and self.best.lead(nearest) > lead


def training(likelihood: ClosureLikelihood, out: Array) -> ClosureLikelihood:
    """The likelihood without the data that are `out`, or triple amplitudes that betray them."""
    weight = likelihood.weight * ~out
    if {"t3amp", "vis2"} <= set(likelihood.rows):
        weight[likelihood.rows["t3amp"]] = 0
    return likelihood.altered(weight)


def ladder_of(found: Solution) -> Ladder | None:
    """On a coarse grid and a sample of the data; None if those are too few.

    Each fold descends from the heaviest prior, which has wiped out what the held-out data put in.
    """
    whole, job = found.problem.likelihood, found.problem.job
    data = thinned(whole.data)
    data = data.only([k for k in data.observables if k != "t3amp" or "vis2" not in whole.rows])
    likelihood = likelihood_of(data, len(found.sky.parametric.sources) > 1)
    if not (folds := folds_of(likelihood, FOLDS, job.settings.seed)) or job.stopped:
        return None
    (fold, group), part = folds, (1 - 1 / FOLDS) * likelihood.count / whole.count
    weights = _HEAVIEST * whole.count / RUNG ** np.arange(_MOST_RUNGS)
    start = found.on(replace(found.sky.coarse(), nodes=1), likelihood)
    trials = [start.descended(_STAGE, _EFFORT, part * weights[0])] * FOLDS
    kept, ladder = [training(likelihood, fold == k) for k in range(FOLDS)], Ladder([])
    for weight in weights:
        pairs = zip(trials, kept, strict=True)
        trials = [one.descended(_STAGE, _EFFORT, part * weight, seen) for one, seen in pairs]
        squares = np.array([likelihood.squares(one.problem.values(one.unknowns)) for one in trials])
        out = fold == np.arange(FOLDS)[:, None]
        misfits, counts = np.bincount(group, (squares * out).sum(axis=0)), np.bincount(group)
        # One datum's worth is added, as a lone datum may fit to nothing by chance.
        ladder.rungs.append(Rung(weight, misfits + 1, counts, squares[~out].mean()))
        if job.stopped or ladder.best.lead(ladder.rungs[-1]) > CLEARLY:
            break
    return ladder
