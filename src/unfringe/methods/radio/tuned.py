"""The tuned radio solver: a first image, the evidence of held-out baselines, and the last image.

The first image is made by whichever minor cycle is quicker on the coverage, and mends the data.
It stands if the evidence favours its own prior, strength and sign.
"""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.calibration.closure_start import MISSED, may_be_lost, start_from_closure
from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.deconvolution.atoms import AtomsCycle, cost_for_bound
from unfringe.methods.radio.deconvolution.mask import DETECTION, find_mask
from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.methods.radio.evidence.excerpt import excerpt_of
from unfringe.methods.radio.evidence.folds import Model, folds_of
from unfringe.methods.radio.evidence.trials import STRAYING, TROUGH, Evidence, Trials
from unfringe.methods.radio.major_cycle import MajorCycle
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.components import MOST_ALONE, has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.seeding import plain_points
from unfringe.methods.run import once, run
from unfringe.model.journal import part_of
from unfringe.model.types import Array, State
from unfringe.operators.points import no_sources

#: ADMM needs this many rounds to find the mask, even if its prior is never reweighted.
_LEAST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """How a solve ended.

    Attributes:
        evidence: How a like fit predicts held-out baselines, if that was tried.
        cycle: The tuned solver, if re-noised solves are to start from it.
        found: The exact residuals of the sky, if they are known.
    """

    sky: SkyModel
    mender: Mender
    converged: bool
    history: Array
    evidence: Evidence | None = None
    cycle: MajorCycle | None = None
    found: Residuals | None = None


def fit_of(cycle: MajorCycle) -> Fit:
    """How this ended. It lets go of the solver's arrays unless they are needed."""
    kept, course = cycle if cycle.mender.term.job.settings.uncertainty else None, cycle.course
    ended = course.settled, np.array(course.history)
    return Fit(cycle.sky, cycle.mender, *ended, cycle=kept, found=cycle.found)


def _run_admm(minor: AdmmCycle, mender: Mender, stage: str, start: Residuals | None = None) -> Fit:
    job, recipe = mender.term.job, minor.recipe
    exact = bool(job.settings.tolerance and recipe.reweightings)
    cycle = MajorCycle(minor, mender, max(recipe.rounds, _LEAST_ROUNDS), start, exact)
    run(cycle, job, stage)
    return fit_of(cycle)


def _wavelets(mender: Mender, recipe: Recipe, stage: str, level: float, sources: Array) -> Fit:
    """ADMM from no extended emission, and from these sources or else the plain ones."""
    term, job, asked = mender.term, mender.term.job, mender.term.job.settings.points
    seen = len(sources) > 0 or bool(term.plan.summary.observation.pointings)
    points = recipe.allows_points and (seen or has_point_sources(term) if asked is None else asked)
    if recipe.allows_points:
        why = f"the signal {'holds up' if points else 'falls away'} on the longest baselines"
        value = "fitted beside the wavelets" if points else "left to the wavelets"
        why = "the field is likely to hold some" if seen else why
        job.choose("point sources", value, why if asked is None else "as asked")
    if points and not len(sources):
        sources = plain_points(term, mender.residuals_of(sources))
    if mender.spectra:
        term.spectral_moments  # noqa: B018 (their doubled grid comes and goes before ADMM's arrays)
    minor = AdmmCycle(term, recipe, points, job.threads)
    minor.sources, minor.numbers.excess = sources, level
    return _run_admm(minor, mender, stage)


def _atoms(mender: Mender, recipe: Recipe, level: float, atoms: AtomsCycle) -> Fit:
    """The atoms at this strength; and from them the prior of a method other than SARA."""
    term, job = mender.term, mender.term.job
    found = mender.residuals(mender.sky(atoms.current, atoms.sources))
    atoms.anchor(term, found.image, found.misfit)
    solved = atoms.solve_for(level, rough=False)
    if job.settings.noise_bound and not job.stopped:
        met = once(lambda: {"cost": np.array(cost_for_bound(atoms, recipe.unbiased))}, job, "bound")
        if met["cost"]:
            solved = atoms.solve_at(float(met["cost"]), recipe.unbiased, rough=True)
    found = mender.residuals(mender.sky(solved.current, solved.sources))
    if recipe.has_scales and not recipe.allows_points:
        minor = AdmmCycle(term, recipe, False, job.threads, solved.extended)
        minor.numbers.excess = max(level, 1)
        minor.anchor(term, found.image, found.misfit)
        return _run_admm(minor, mender, "last image", found)
    last = MajorCycle(solved, mender, 1, found)
    run(last, job, "last image")
    return fit_of(last)


def has_troughs(term: DataTerm, found: Residuals) -> bool:
    """Whether the residuals show a negative source, at some scale and beside the dirty peak."""
    floor = TROUGH / DETECTION**2 * np.abs(term.sums.dirty).max()
    left = -found.image / max(term.total_weight * term.pixel_noise(), floor)
    return bool(find_mask(np.zeros(left.shape), left, term.toeplitz.circulant, True).any())


def is_quiet(term: DataTerm, found: Residuals) -> bool:
    """Whether the residuals are noise."""
    return found.misfit <= term.bound and not has_troughs(term, found)


def _suits_atoms(term: DataTerm, sky: SkyModel) -> bool:
    """They need the whole PSF in memory, and crawl among many sources or with a deep w-term."""
    flat = term.plan.w_planes is None and not term.direct
    return flat and term.psf is not None and len(sky.sources) <= MOST_ALONE


def _weigh(first: Fit, recipe: Recipe, free: bool) -> State:
    """The `Evidence` for the first image's data, as arrays. `free` lets it choose the sign.

    If the wavelets win on sparse coverage, that for the best atoms comes too, as `spare_`.
    """
    mender, term, sky = first.mender, first.mender.term, first.sky
    job, found = term.job, first.found or mender.residuals(sky)
    positive = job.settings.positivity is not False
    # Where a trial is dear, residuals that are only noise leave nothing for another model to gain.
    if job.settings.cube and not term.sparse and is_quiet(term, found):
        return {}
    excerpt = excerpt_of(term, sky, found, mender.rejecting)
    if not (folds := folds_of(excerpt, recipe, job)):
        return {}
    trials, with_atoms = Trials(excerpt, folds, job), term.sparse or _suits_atoms(term, sky)
    signs = free and (term.sparse or not positive or has_troughs(term, found))
    if mender.lost or not recipe.allows_points:
        best = trials.best_atoms(positive, 1 if mender.lost else None)
    elif with_atoms and (term.sparse or excerpt.is_whole or not trials.thermal):
        best = trials.best(positive)
    elif trials.thermal and not signs:
        return {}
    else:
        best = trials.best_wavelets(positive)
    best = trials.with_sign(best) if signs else best
    if free and mender.lost and not positive:  # the closure method's image is positive
        best = best._replace(positive=True)
    models = {"best_": best}
    if term.sparse and not best.atoms:
        models["spare_"] = trials.best_atoms(best.positive, 1)
    return {
        prefix + name: np.array(one)
        for prefix, model in models.items()
        for name, one in trials.evidence(model)._asdict().items()
    }


def _evidence(state: State, prefix: str) -> Evidence:
    return Evidence(**{name: one.tolist() for name, one in part_of(state, prefix).items()})


def _strays(fit: Fit, evidence: Evidence, other: Evidence) -> bool:
    """Whether the image's total is far from that on which the folds of both priors agree."""
    total, wanted = fit.mender.term.plan.apparent(fit.sky.image).sum(), np.mean(evidence.fluxes)
    agree = abs(np.mean(other.fluxes) - wanted) < (room := STRAYING * evidence.size)
    return bool(evidence.whole and agree and abs(total - wanted) > room)


def _with_sign(mender: Mender, positive: bool) -> None:
    job = mender.term.job
    job.settings = replace(job.settings, positivity=positive)


def _record(model: Model, recipe: Recipe, mender: Mender) -> None:
    job = mender.term.job
    if recipe.allows_points:
        name = "few bell-shaped atoms" if model.atoms else "wavelets"
        why = (
            "wavelets predict held-out baselines no better"
            if model.atoms
            else "they predict held-out baselines best"
        )
        job.choose("prior", name, why)
    why = "no other predicts held-out baselines better"
    job.choose("prior strength", f"{model.level:.2g} × that for thermal noise", why)


def _solve(mender: Mender, recipe: Recipe, free: bool) -> Fit:
    raw, job, atoms = mender.term, mender.term.job, None
    if raw.sparse:
        cycle = MajorCycle(atoms := AtomsCycle(raw, recipe), mender, 2)
        run(cycle, job, "finding the emission")
        first = fit_of(cycle)
    else:
        first = _wavelets(mender, recipe, "imaging", 1.0, no_sources())
    given = not raw.sparse and (job.settings.noise_bound or not recipe.allows_points)
    if job.stopped or given or (mender.lost and not free):
        return first
    if not (state := once(lambda: _weigh(first, recipe, free), job, "evidence")):
        return _atoms(mender, recipe, 1.0, atoms) if atoms and not mender.lost else first
    evidence = _evidence(state, "best_")
    model = evidence.model
    if job.stopped:
        return first
    if model.positive != (job.settings.positivity is not False):
        _with_sign(mender, model.positive)
        return _solve(type(mender)(raw), recipe, False)
    if mender.lost:
        return first
    _record(model, recipe, mender)
    if model.atoms:
        if not atoms:
            atoms = AtomsCycle(mender.term, recipe)
            atoms.sources = first.sky.sources
        last = _atoms(mender, recipe, model.level, atoms)
    elif atoms or model.rung:
        last = _wavelets(mender, recipe, "last image", model.level, first.sky.sources)
        if (
            atoms
            and not job.stopped
            and _strays(last, evidence, spare := _evidence(state, "spare_"))
        ):
            evidence = spare
            _record(evidence.model, recipe, mender)
            last = _atoms(mender, recipe, evidence.model.level, atoms)
    else:
        return replace(first, evidence=evidence)
    return replace(last, history=np.append(first.history, last.history), evidence=evidence)


def _predicts_little(fit: Fit) -> bool:
    """Whether the image fits poorly and misses the held-out signal, as with unknown phases."""
    mender, evidence = fit.mender, fit.evidence
    if not evidence or mender.self_cal == "off" or evidence.held < MISSED * evidence.power:
        return False
    return may_be_lost(mender.term, fit.found or mender.residuals(fit.sky))


def solve_tuned(mender: Mender, recipe: Recipe) -> Fit:
    """Iterate to the end, or until asked to stop, saving and resuming as the job says."""
    term, job = mender.term, mender.term.job
    if term.sparse and job.journal and next(iter(job.journal.stages), "") == "imaging 1":
        job.journal.stages.clear()
        job.choose("resumed", "afresh", "the checkpoint's solver invents flux on sparse coverage")
    free = job.settings.positivity is None and recipe.allows_points and not job.settings.noise_bound
    dirty = term.sums.dirty / term.total_weight
    if free and -dirty.min() > max(dirty.max(), DETECTION * term.pixel_noise()):
        _with_sign(mender, False)  # a positive image would take long to fail
    fit = _solve(mender, recipe, free)
    mender = fit.mender
    if free and job.settings.positivity is False:
        job.choose("positivity", "off", "negative flux predicts held-out baselines better")
    if job.stopped or not (mender.lost or _predicts_little(fit)):
        return fit
    term, solution, image = start_from_closure(mender.term, mender.self_cal != "phase")
    if image is None and not mender.lost:
        return fit
    mender.term, mender.solution = term, solution
    mender.lost, mender.restarted, mender.examinations = False, True, 0
    if image is None:
        return _solve(mender, recipe, False)
    job.choices = [one for one in job.choices if one.name != "prior strength"]
    job.choose("prior", "that of the closure method", "its image fits the calibrated data")
    return Fit(SkyModel(image), mender, True, fit.history)
