"""The tuned radio solver: a first image, the evidence of held-out baselines, and the last image.

The first image is made by whichever minor cycle is quicker on the coverage, and calibrates the
data. It stands if the evidence favours its own prior, strength and sign.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.examination import EXCESS, Calibrating, updates_for
from unfringe.methods.radio.calibration.self_calibration import SelfCalibration
from unfringe.methods.radio.deconvolution.admm import BLOCK, AdmmCycle
from unfringe.methods.radio.deconvolution.atoms import AtomsCycle, on_bound
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.evidence.folds import RUNG, Model
from unfringe.methods.radio.evidence.trials import Evidence
from unfringe.methods.radio.evidence.weighing import evidence_in, is_quiet, suits_atoms, weigh
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.major_cycle import MajorCycle, MinorCycle
from unfringe.methods.radio.robust import Robust, robust_image
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.halo import missed_halo
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.seeding import plain_points
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import once, run
from unfringe.methods.selection import CLEARLY
from unfringe.model.job import Reporter
from unfringe.model.result import Choice

#: ADMM needs this many rounds to find the mask, even if its prior is never reweighted.
_LEAST_ROUNDS = 3
_PROBE = "trying few atoms"


def with_choices(fit: Fit, *choices: Choice) -> Fit:
    """With these recorded too."""
    return replace(fit, state=replace(fit.state, choices=(*fit.state.choices, *choices)))


def _stalled(state: RadioState, model: Model) -> bool:
    """Whether it leaves far more than the wavelets did, and so has taken signal for errors."""
    left = state.measured()[1].misfit / state.term.bound
    return not (model.atoms or state.equation.chain) and left > (RUNG * model.level) ** 4


@dataclass(frozen=True)
class TunedSolver:
    """Iterates to the end, or until asked to stop, saving and resuming as the reporter says.

    Attributes:
        free: Whether the evidence may choose the sign of the flux.
        hasty: Whether a first image that leaves only noise on dense coverage stands untried.
        keeps: Whether a fit keeps its solver, for re-noised solves.
    """

    options: SolverOptions
    calibrating: Calibrating
    reporter: Reporter
    free: bool = False
    hasty: bool = False
    keeps: bool = False
    seed: int = 0

    def run(
        self, minor: MinorCycle, start: RadioState, rounds: int, stage: str, exact: bool = False
    ) -> Fit:
        """The major cycle, from this state with the minor cycle's sky."""
        cycle = MajorCycle(minor, start, updates_for(self.calibrating), rounds, exact)
        run(cycle, self.reporter, stage)
        if cycle.resumed:
            self.reporter.choose("start", f"iteration {cycle.resumed}", "the checkpoint")
        ended = cycle.course.settled, np.array(cycle.course.history), self.options.positive
        return Fit(cycle.best, *ended, minor=minor if self.keeps else None, diverged=cycle.diverged)

    def _admm(self, minor: AdmmCycle, start: RadioState, stage: str) -> Fit:
        recipe = self.options.recipe
        exact = bool(self.options.tolerance and recipe.reweightings)
        return self.run(minor, start, max(recipe.rounds, _LEAST_ROUNDS), stage, exact)

    def _wavelets(self, state: RadioState, stage: str, level: float) -> Fit:
        """ADMM from no extended emission, and from the state's sources or else the plain ones."""
        term, asked, sources = state.term, self.options.points, state.sky.sources
        seen, points = len(sources) > 0 or bool(term.plan.summary.observation.pointings), False
        if self.options.recipe.allows_points:
            points = (seen or has_point_sources(term)) if asked is None else asked
            why = f"the signal {'holds up' if points else 'falls away'} on the longest baselines"
            value = "fitted beside the wavelets" if points else "left to the wavelets"
            why = "the field is likely to hold some" if seen else why
            self.reporter.choose("point sources", value, why if asked is None else "as asked")
        if points and not len(sources):
            state, found = state.restarted().measured()
            allowed = 1 if term.plan.mask is None else term.plan.mask
            sources = plain_points(state.term, found._replace(image=found.image * allowed))
        if self.calibrating.spectra:  # their doubled grid comes and goes before ADMM's arrays
            term.gridded.spectral_moments  # noqa: B018
        minor = AdmmCycle(state.term, self.options, points)
        minor.sources, minor.numbers.excess = sources, level
        return self._admm(minor, state.restarted(sources), stage)

    def _atoms(
        self,
        state: RadioState,
        level: float,
        atoms: AtomsCycle,
        last: tuple[int, str] | None = None,
    ) -> Fit:
        """The atoms at this strength; and from them the prior of a method other than SARA.

        `last` has the rounds and the stage of their major cycle. By default that solves any gains
        again, if the prior is too weak to bias them and they leave more than noise.
        """
        state = atoms.take_up(state)
        solved, recipe = atoms.solve_for(level, rough=False), self.options.recipe
        if level < 1:  # the noise is thermal, so wide atoms may be cheaper where they are missed
            deep, found = state.with_pixels(solved.current, solved.sources).measured()
            if missed_halo(deep.term, deep.sky.image, found).significance > CLEARLY:
                solved = atoms.solve_for(level / RUNG, rough=False)
        solved = atoms.with_cores(solved).with_whole_sources()
        if state.term.plan.noise_bound and not self.reporter.stopped:
            solved = on_bound(solved)
        state, found = state.with_pixels(solved.current, solved.sources).measured()
        if recipe.automatic or not recipe.has_scales:
            again = state.equation.chain and level <= 1 and found.misfit > EXCESS * state.term.bound
            return self.run(solved, state, *(last or (1 + bool(again), "last image")))
        minor = AdmmCycle(state.term, self.options, len(solved.sources) > 0, solved.extended)
        minor.sources, minor.numbers.excess = solved.sources, max(level, 1)
        return self._admm(minor, state, "last image")

    def _chosen(self, model: Model) -> list[Choice]:
        why = "no other predicts held-out baselines better"
        strength = Choice("prior strength", f"{model.level:.2g} × that for thermal noise", why)
        if not self.options.recipe.automatic:
            return [strength]
        prior = "wavelets", "they predict held-out baselines best"
        if model.atoms:
            prior = "few bell-shaped atoms", "wavelets predict held-out baselines no better"
        return [Choice("prior", *prior), strength]

    def signed(self, positive: bool) -> "TunedSolver":
        """The same for an image of this sign."""
        return replace(self, options=replace(self.options, positive=positive))

    def _signed_for(self, start: RadioState) -> "TunedSolver":
        """A positive image would take long to fail where the dirty image is mostly a trough."""
        term = start.term
        noise, dirty = term.sums.weight * term.pixel_noise(), term.sums.dirty
        negative = self.free and -dirty.min() > max(dirty.max(), DETECTION * noise)
        return self.signed(False) if negative else self

    def _simple_sky(self, start: RadioState) -> AtomsCycle | None:
        """Atoms for dense coverage, if a few of them are all that this sky needs."""
        term, journal = start.term, self.reporter.journal
        saved = journal.stages if journal else {}
        earlier = "imaging 1" in saved and f"{_PROBE} 1" not in saved  # by another release
        usual = self.options.recipe.automatic and not (term.plan.noise_bound or self.hasty)
        if earlier or not (usual and suits_atoms(start) and term.plan.lone):
            return None
        atoms = AtomsCycle(term, self.options)
        found = once(
            lambda: {"simple": np.array(atoms.finds_simple_sky(start))}, self.reporter, _PROBE
        )
        return atoms if found["simple"] else None

    def _first(self, start: RadioState) -> tuple[Fit, AtomsCycle | None]:
        sparse = start.term.psf.sparse
        atoms = AtomsCycle(start.term, self.options) if sparse else self._simple_sky(start)
        if not atoms:
            first = self._wavelets(start, "imaging", 1.0)
            # The faults that it has mended may have been all that hid a simple sky.
            state = first.state
            mended = state.equation.flagging or state.equation.chain or state.sky.peeled
            if self.reporter.stopped or not mended:
                return first, None
            first = replace(first, state=state.measured()[0])
            if not (atoms := self._simple_sky(start := first.state.restarted())):
                return first, None
        first = self.run(atoms, start, 2, "finding the emission")
        if self.reporter.stopped or (cored := atoms.with_cores(atoms)) is atoms:
            return first, atoms
        return replace(first, state=first.state.with_pixels(cored.extended, cored.sources)), cored

    def sketch(self, start: RadioState) -> RadioState:
        """A rough first image with no calibration, which shows where the emission is."""
        options = self._signed_for(start).options
        recipe = replace(options.recipe, reweightings=_LEAST_ROUNDS - 1)
        options = replace(options, recipe=recipe, tolerance=None, iterations=2 * BLOCK)
        return replace(self, options=options, calibrating=Calibrating())._first(start)[0].state

    def following(self, start: RadioState, sky: SkyModel, model: Model, examines: bool) -> Fit:
        """With the choice, and from the compact and peeled sources, of data that are like these."""
        state, stage = start.with_sky(sources=sky.sources, peeled=sky.peeled), "following"
        if model.atoms:
            atoms = AtomsCycle(start.term, self.options)
            fit = self._atoms(state, model.level, atoms, (1 + examines, stage))
        else:
            fit = self._wavelets(state, stage, model.level)
        return with_choices(fit, *self._chosen(model))

    def image(self, start: RadioState, free: bool = False) -> Fit:
        """The first image, its trials, and the last image. If `free`, they choose the sign."""
        reporter, recipe, sparse = self.reporter, self.options.recipe, start.term.psf.sparse
        first, atoms = self._first(start)
        given = not sparse and (start.term.plan.noise_bound or not recipe.automatic)
        if reporter.stopped or given:
            return first
        first = replace(first, state=first.state.measured()[0])
        if self.hasty and not sparse and is_quiet(first.state):
            return first
        robust, evidence = self._tried(first.state, atoms, free)
        state, weighted, atoms = robust
        if not evidence and weighted is state:
            return self._atoms(state, 1.0, atoms) if atoms else first
        model = evidence.model if evidence else Model(bool(atoms), 0, self.options.positive)
        if reporter.stopped:
            return first
        if model.positive != self.options.positive:
            return self.signed(model.positive).image(start)
        last = self._under(model, start, robust) or replace(first, history=np.zeros(0))
        if last.diverged and not model.atoms:
            return self._atoms(state, 1.0, atoms) if atoms else first
        last = replace(last, history=np.append(first.history, last.history), evidence=evidence)
        return with_choices(last, *self._chosen(model))

    def _tried(
        self, state: RadioState, atoms: AtomsCycle | None, free: bool
    ) -> tuple[Robust, Evidence | None]:
        """The weights for the last image, and the evidence under them."""
        robust = Robust(state, state, atoms)
        if self.options.recipe.automatic and not state.term.plan.noise_bound:
            mode = self.calibrating.self_cal
            updates = [SelfCalibration(mode)] if mode != "off" else []
            robust = robust_image(state, atoms, self.options, updates, self.reporter)
        trials = partial(weigh, robust.weighted, self.options, free, self.reporter)
        weighed = once(trials, self.reporter, "evidence")
        return robust, evidence_in(weighed) if weighed else None

    def _under(self, model: Model, start: RadioState, robust: Robust) -> Fit | None:
        """The last image; None if the first is that of this model."""
        state, weighted, atoms = robust
        if weighted is not state:  # the updates would take those weights for the noise
            last = replace(self, calibrating=Calibrating())._last(weighted, model, atoms)
            thermal = last.state.with_equation(systematic=None).regridded(state.term)
            return replace(last, state=thermal, inner=last.state)
        if not (atoms or model.atoms or model.rung):
            return None
        return self._last(start if _stalled(state, model) else state, model, atoms)

    def _last(self, state: RadioState, model: Model, atoms: AtomsCycle | None) -> Fit:
        if not model.atoms:
            return self._wavelets(state, "last image", model.level)
        return self._atoms(state, model.level, atoms or AtomsCycle(state.term, self.options))

    def solve(self, start: RadioState) -> Fit:
        """From this state, whose sky is empty, and with the sign that its dirty image suggests."""
        term, reporter = start.term, self.reporter
        journal = reporter.journal
        if term.psf.sparse and journal and next(iter(journal.stages), "") == "imaging 1":
            journal.stages.clear()
            why = "the checkpoint's solver invents flux on sparse coverage"
            reporter.choose("resumed", "afresh", why)
        return self._signed_for(start).image(start, self.free)
