"""Choosing the strength of the prior by the misfit of data that were left out of the fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unfringe.methods.radio.calibration import FOLDS
from unfringe.methods.radio.cycle import MinorCycle
from unfringe.methods.radio.data_term import DataTerm
from unfringe.methods.radio.mending import Mender
from unfringe.methods.radio.minor_atoms import USUAL_STRENGTH, AtomsCycle
from unfringe.methods.radio.passes import Residuals
from unfringe.model.types import Array, State
from unfringe.operators.points import FLUX, Stamps

#: Costs are tried from this many deviations of the residuals down to this many of the noise.
_STRONGEST, _WEAKEST, _RUNG = 20.0, 3.0, 1.65
#: Folds are left out in turn until this many visibilities times folds, or this many folds.
_BUDGET, _MOST_FOLDS = 2e6, 4
#: The usual strength holds unless another predicts better by this much in χ², and by more than
#: the folds disagree.
_TIE = 4.0
#: No weaker prior is tried once the score has been rising, to this many times its least.
_WORSE = 1.05


class Fold:
    """The data with a tenth left out, and the means to score a sky on that tenth.

    Args:
        whole: The residuals of all the data for the minor cycle's present sky.
    """

    def __init__(self, mender: Mender, minor: MinorCycle, whole: Residuals, number: int) -> None:
        self._all, self._whole, term = mender.term, whole, mender.term
        self.term = DataTerm(term.plan, replace(term.calibration, fold=number), term.job)
        self.term.variance, self.term.direct = term.variance, term.direct
        self.start = self.term.residual(mender.sky(minor.current, minor.sources), mender.rejecting)
        self.count = term.sums.expected - self.term.sums.expected
        self._image = self._on_grid(minor)

    def _on_grid(self, minor: MinorCycle) -> Array:
        image, plan = minor.extended, self.term.plan
        Stamps(minor.sources, plan.grid.shape, plan.band).add(image, minor.sources[:, [FLUX]])
        return image

    def score(self, minor: MinorCycle) -> float:
        """The misfit of the data that were left out: that of all, less that of the rest."""
        change = self._on_grid(minor) - self._image
        every, rest = (
            term.moved(found, change).misfit
            for term, found in ((self._all, self._whole), (self.term, self.start))
        )
        return max(float(every - rest), 1e-12 * self._whole.misfit)


def folds(mender: Mender, minor: MinorCycle, whole: Residuals) -> Iterator[Fold]:
    """As many as can be afforded, of those that hold some of the data but not most."""
    term, sample = mender.term, mender.term.plan.survey.sample
    used = term.calibration.apply(sample)[1] > 0
    shares = np.bincount(term.calibration.folds(sample)[used], minlength=FOLDS) / used.sum()
    most = int(np.clip(_BUDGET / term.plan.survey.count, 1, _MOST_FOLDS))
    for number in np.flatnonzero((shares > 0) & (shares < 0.4))[:most]:
        yield Fold(mender, minor, whole, int(number))


def cross_validate(mender: Mender, minor: AtomsCycle, whole: Residuals, reweighted: bool) -> State:
    """The best `cost`, and at it the left-out `misfits` of the folds and their `counts`."""
    term, job = mender.term, mender.term.job
    top, bottom = _STRONGEST * term.pixel_noise(whole.misfit), _WEAKEST * term.pixel_noise()
    rungs = int(np.ceil(np.log(top / bottom) / np.log(_RUNG) - 1e-6))
    costs, scores, counts = np.geomspace(top, bottom, rungs + 1), list[Array](), []
    for fold in folds(mender, minor, whole):
        branch, row = minor.branch(), np.full(len(costs), np.inf)
        branch.anchor(fold.term, fold.start.image, fold.start.misfit)
        for index, cost in enumerate(costs):
            row[index] = fold.score(branch.solve_at(cost, reweighted, rough=True))
            job.report(
                "weighing the prior", min((len(scores) + index / len(costs)) / _MOST_FOLDS, 1)
            )
            if (
                branch.crowded
                or job.stopped
                or (index and row[index] > _WORSE * row.min() and index > row.argmin() + 1)
            ):
                break
        scores.append(row)
        counts.append(fold.count)
        if job.stopped:
            break
    if not scores:
        return {"cost": np.array(minor.cost), "misfits": np.zeros(0), "counts": np.zeros(0)}
    # In logarithms, so that a fold which holds the only short baselines does not decide alone.
    logs, rung = np.log(scores), np.log(costs / (USUAL_STRENGTH * term.pixel_noise(whole.misfit)))
    losses = np.minimum(logs - logs[:, [np.average(logs, 0, counts).argmin()]], 1e3)
    doubt = losses.std(axis=0) / np.sqrt(max(len(logs) - 1, 1)) * (losses.max(axis=0) < 1e3)
    tied = np.average(losses, 0, counts) <= np.maximum(_TIE / sum(counts), doubt)
    best = int(np.where(tied, np.abs(rung), np.inf).argmin())
    return {"cost": costs[best], "misfits": np.array(scores)[:, best], "counts": np.array(counts)}


def cost_for_bound(minor: AtomsCycle, reweighted: bool) -> float:
    """The cost at which the misfit meets the user's bound; zero if the atoms cannot reach it."""
    term, branch = minor.term, minor.branch()

    def excess(cost: float) -> float:
        return branch.solve_at(cost, reweighted).misfit / term.bound - 1

    low = high = minor.cost
    while excess(low) > 0:
        if branch.crowded or low < 0.02 * term.pixel_noise():
            return 0.0
        low, high = low / 2, low
    while (
        excess(high) < 0 and (len(branch.chosen) or len(branch.sources)) and high < 1e6 * minor.cost
    ):
        low, high = high, 2 * high
    while high > (1 + minor.tolerance) * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if excess(middle) > 0 else (middle, high)
    return low
