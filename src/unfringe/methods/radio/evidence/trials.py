"""Choosing the prior, its strength and the sign of the flux by the rule of evidence.

Positivity turns errors into flux, and held-out data feel that flux only faintly. So where the data
hold errors beyond their thermal noise, more flux is an addition like any other, and must be
clearly needed.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.deconvolution.atoms import FEW
from unfringe.methods.radio.deconvolution.mask import DETECTION, THERMAL
from unfringe.methods.radio.evidence.excerpt import Excerpt
from unfringe.methods.radio.evidence.folds import RUNG, Fold, Model, Outcome
from unfringe.methods.selection import CLEARLY, LIKELY, advantage
from unfringe.model.job import Reporter
from unfringe.model.types import Array

#: The rung of the atoms for thermal noise. Below zero only the wide ones get cheaper.
_USUAL = -1
#: Totals differ from this part on; and a trough is absorption from this part of the peak on.
_MATTERS, TROUGH = 0.04, 0.02
#: With this many atoms each step is slow, and no weaker prior is worth trying.
_CROWD = 600
#: An image that misses this part of the signal's power may stand on wrong phases.
MISSED = 0.15


class Evidence(NamedTuple):
    """The model that held-out baselines favour, and how well it predicts them.

    Attributes:
        held, fitted, power: χ² per averaged datum of the held-out groups, of the others, and of the
            held-out ones for an empty sky.
        left_out: χ² per datum of the held-out visibilities themselves, against their stated errors.
        fluxes, size: The total of each fold, and the mean sum of its absolute values.
        whole: Whether the folds held all of the emission.
        missed: The mean part of a held-out group's signal that is not predicted.
        unshared: The part of the power of the folds' images that they do not have in common.
    """

    atoms: bool
    rung: int
    positive: bool
    held: float
    fitted: float
    power: float
    left_out: float
    fluxes: list[float]
    size: float
    whole: bool
    missed: float = 0.0
    unshared: float = 0.0

    @property
    def model(self) -> Model:
        """The choice alone."""
        return Model(*self[:3])


def _rung(chi2: float) -> int:
    """That of the noise which would give this χ² per datum."""
    return round(np.log(max(chi2, 1)) / 2 / np.log(RUNG))


def _missed(folds: list[Fold], outcomes: list[Outcome]) -> float:
    """Over the groups whose signal stands clear of their noise."""
    counts, power = (
        np.concatenate([getattr(f, name) for f in folds]) for name in ("counts", "power")
    )
    misfits, plain = np.concatenate([one.misfits for one in outcomes]), power > DETECTION * counts
    shares = (misfits - counts)[plain] / (power - counts)[plain]
    return float(np.clip(shares, 0, 1).mean()) if plain.any() else 0.0


def _unshared(images: list[Array]) -> float:
    return float(np.var(images, axis=0, ddof=1).sum() / (np.square(images).mean(axis=0).sum() or 1))


class Trials:
    """Compares models, each on the first `folds` folds, and on as few as it takes to be sure."""

    def __init__(self, excerpt: Excerpt, folds: list[Fold], reporter: Reporter) -> None:
        self._excerpt, self._folds, self._reporter = excerpt, folds, reporter
        self._first, self._all = float(np.mean(excerpt.squares)) / 2, len(folds)
        self._limit = THERMAL + CLEARLY * (1 / len(excerpt.data) + 1 / excerpt.pairs) ** 0.5
        # The χ² that the weakest prior leaves, and whether that is thermal noise.
        self._floor, self.thermal = self._first, self._is_thermal(self._first)

    def _is_thermal(self, chi2: float) -> bool:
        """Weights for errors of baselines lower χ², but the errors stay with their baselines."""
        return chi2 < self._limit and not self._excerpt.reweighted

    def _scores(self, model: Model, folds: int) -> tuple[Array, Array]:
        """The misfit and the count of each held-out group."""
        some = self._folds[:folds]
        self._reporter.report("weighing the prior", folds / (self._all + 1))
        misfits = np.concatenate([fold[model].misfits for fold in some])
        return misfits, np.concatenate([fold.counts for fold in some])

    def _chi2(self, model: Model, folds: int) -> float:
        """The geometric mean over the held-out groups of their χ² per datum."""
        misfits, counts = self._scores(model, folds)
        return float(np.exp(np.average(np.log(misfits / counts), weights=counts)))

    def _lead(self, new: Model, old: Model, folds: int) -> float:
        return advantage(self._scores(new, folds)[0], *self._scores(old, folds))

    def _flux(self, model: Model, folds: int) -> float:
        return float(np.mean([fold[model].size for fold in self._folds[:folds]]))

    def _adds_flux(self, new: Model, old: Model, folds: int) -> bool:
        """Whether it has more flux, for which errors or gaps in the data might be the cause."""
        more = self._flux(new, folds) > (1 + _MATTERS) * self._flux(old, folds)
        return more and not (self.thermal and self.leaves_noise(old))

    def _beats(self, new: Model, old: Model, bar: float) -> bool:
        """Whether `new` leads by this many standard errors."""
        for folds in range(1, self._all + 1):
            lead = self._lead(new, old, folds) - bar
            if abs(lead) > LIKELY or self._reporter.stopped:
                break
        return lead > 0

    def _ladder(self, positive: bool, folds: int) -> dict[Model, float]:
        """The held-out χ² of the atoms at each strength that leaves any, from the strongest."""
        top, scores = (_rung(self._first) + 2) | 1, dict[Model, float]()
        for rung in (*range(top, 0, -2), 0, _USUAL, _USUAL - 1):
            model = Model(True, rung, positive)
            scores[model] = self._chi2(model, folds)
            # Far below the level of the residuals, the cost no longer matters.
            stalled = rung < _rung(self._folds[0][model].fitted) - 2
            passed = self._lead(min(scores, key=scores.__getitem__), model, folds) > CLEARLY
            if stalled or passed or self._folds[0][model].atoms > _CROWD or self._reporter.stopped:
                break
        self._floor = self._folds[0][model].fitted
        self.thermal = self._is_thermal(self._floor)
        while min(scores, key=scores.__getitem__) == (model := max(scores)) and self._flux(
            model, 1
        ):
            stronger = model._replace(rung=model.rung + 2)
            scores[stronger] = self._chi2(stronger, folds)
        return {one: score for one, score in scores.items() if self._flux(one, folds)} or scores

    def best_atoms(self, positive: bool, folds: int | None = None) -> Model:
        """Among ties the strength that suits the residuals, unless that adds flux."""
        scores = self._ladder(positive, folds := folds or self._all)
        best = min(scores, key=scores.__getitem__)
        # The usual strength for thermal noise must be clearly beaten. With other errors, so must
        # the usual cost of wide atoms, which put flux where no baseline sees it.
        bar = CLEARLY if self.thermal or best.rung < 0 else LIKELY
        tied = [one for one in scores if self._lead(best, one, folds) < bar]
        if self.thermal:  # cheap wide atoms must not add flux that the gaps leave open
            tied = [one for one in tied if one.rung >= 0 or not self._adds_flux(one, best, folds)]
            return min(tied, key=lambda one: (abs(one.rung - _USUAL), scores[one]))
        # Errors are no larger than what the held-out data show.
        near = [one for one in scores if one.rung <= _rung(scores[best]) + 1 or one == best]
        near = [one for one in near if self._lead(best, one, folds) < CLEARLY]
        lean = min(near, key=lambda one: self._flux(one, folds))
        tied = [one for one in tied if not self._adds_flux(one, lean, folds)] or [lean]
        return min(tied, key=lambda one: abs(one.rung - _rung(self._floor)))

    def best_wavelets(self, positive: bool) -> Model:
        """The usual strength, unless a greater one predicts better or sheds needless flux."""
        best = Model(False, 0, positive)
        self.thermal |= self._is_thermal(self._chi2(best, 1))
        # A trial that fits worse than the first image did is unfinished. Any that went on from it
        # would win for that alone.
        unfinished = self._folds[0][best].fitted > self._limit > self._first
        while not unfinished and self._flux(best, 1) and not self._reporter.stopped:
            stronger = best._replace(rung=_rung(self._folds[0][best].level ** 2) + 2)
            suspect = stronger.rung <= _rung(self._chi2(best, 1)) + 2
            bar = -CLEARLY if suspect and self._adds_flux(best, stronger, 1) else LIKELY
            if not self._beats(stronger, best, bar):
                break
            best = stronger
        return best

    def best(self, positive: bool) -> Model:
        """Atoms, unless the wavelets predict better."""
        atoms, wavelets = self.best_atoms(positive, 1), Model(False, 0, positive)
        if self._folds[0][atoms].atoms <= FEW or self._lead(atoms, wavelets, 1) > CLEARLY:
            return self.best_atoms(positive)
        wavelets = self.best_wavelets(positive)
        for folds in range(1, self._all + 1):
            lead = self._lead(wavelets, self.best_atoms(positive, folds), folds) - CLEARLY
            if abs(lead) > LIKELY or self._reporter.stopped:
                break
        seen = all(fold[wavelets].size for fold in self._folds[:folds])
        return wavelets if lead > 0 and seen else self.best_atoms(positive)

    def leaves_noise(self, model: Model) -> bool:
        """Whether it predicts held-out baselines to their noise, so that no rival has room."""
        return self._chi2(model, 1) < self._limit

    def _stands_out(self, new: Model, old: Model) -> bool:
        """Whether `new` leads by far more than its errors, even if in only a few groups."""
        left, before = (self._scores(one, self._all)[0].sum() for one in (new, old))
        plain = self._chi2(new, self._all) < self._limit or before > DETECTION**2 * left
        return plain and before - left > DETECTION**2

    def needs_sign(self, signed: Model, positive: Model) -> bool:
        """Whether absorption predicts better."""
        if self._folds[0][signed].trough < TROUGH:
            return False
        return self._beats(signed, positive, CLEARLY) or self._stands_out(signed, positive)

    def with_sign(self, best: Model, atoms: bool) -> Model:
        """This model, or one of the other sign if that is better; by the atoms if they suit."""

        def rival(positive: bool, folds: int | None = None) -> Model:
            return self.best_atoms(positive, folds) if atoms else Model(False, 0, positive)

        if not best.positive:
            return best if self.needs_sign(best, rival(True, 1)) else rival(True)
        other, alike = rival(False, 1), best if best.atoms == atoms else rival(True, 1)
        return other if self.needs_sign(other, alike) and self._beats(other, best, 0) else best

    def evidence(self, model: Model) -> Evidence:
        """How the model fares, on two folds at least."""
        folds = self._folds if model.atoms else self._folds[:2]
        outcomes, count = [fold[model] for fold in folds], sum(f.counts.sum() for f in folds)
        held = sum(one.misfits.sum() for one in outcomes)
        return Evidence(
            *model,
            held=float(held / count),
            fitted=float(np.mean([one.fitted for one in outcomes])),
            power=float(sum(fold.power.sum() for fold in folds) / count),
            left_out=self._excerpt.chi2_with(
                sum(one.thermal for one in outcomes), np.any([f.out for f in folds], axis=0)
            ),
            fluxes=[one.flux for one in outcomes],
            size=self._flux(model, len(folds)),
            whole=self._excerpt.is_whole,
            missed=_missed(folds, outcomes),
            unshared=_unshared([one.smooth for one in outcomes]),
        )
