"""The tuned radio solver: which minor cycle suits the coverage, and the stages of a run."""

from dataclasses import dataclass

import numpy as np

from unfringe.methods.radio.closure_start import start_from_closure
from unfringe.methods.radio.cycle import MajorCycle, settle
from unfringe.methods.radio.data_term import DataTerm
from unfringe.methods.radio.mending import Mender
from unfringe.methods.radio.minor_admm import AdmmCycle
from unfringe.methods.radio.minor_atoms import USUAL_STRENGTH, AtomsCycle
from unfringe.methods.radio.passes import Residuals
from unfringe.methods.radio.recipe import Recipe
from unfringe.methods.radio.seeding import plain_points
from unfringe.methods.radio.sky import RadioSky
from unfringe.methods.radio.sources import has_point_sources
from unfringe.methods.radio.validation import cost_for_bound, cross_validate, folds
from unfringe.methods.run import once, run
from unfringe.model.types import Array, State
from unfringe.operators.points import no_sources
from unfringe.operators.wavelets import DIRAC

#: ADMM needs this many rounds to find the support, even if its prior is never reweighted.
_LEAST_ROUNDS = 3
#: With this many wide atoms the sky is rich enough for the wavelets to be tried too.
_RICH = 100


@dataclass(frozen=True, eq=False)
class Fit:
    """How a solve ended.

    Attributes:
        left_out: The misfit per datum of data that were left out of a like fit, if any were.
        cycle: The tuned solver, if re-noised solves are to start from it.
        found: The exact residuals of the sky, if they are known.
    """

    sky: RadioSky
    mender: Mender
    converged: bool
    history: Array
    left_out: float | None = None
    cycle: MajorCycle | None = None
    found: Residuals | None = None


def fit_of(*cycles: MajorCycle, left_out: float | None = None) -> Fit:
    """How the last of these ended. It lets go of the solver's arrays unless they are needed."""
    history, last = [chi2 for cycle in cycles for chi2 in cycle.course.history], cycles[-1]
    kept = last if last.mender.term.job.settings.uncertainty else None
    ended = last.course.settled, np.array(history), left_out
    return Fit(last.sky, last.mender, *ended, kept, last.found)


def _admm_after(atoms: AtomsCycle, recipe: Recipe, found: Residuals) -> AdmmCycle:
    """ADMM from the atoms' sky, with the errors that their cost implies."""
    term = atoms.term
    minor = AdmmCycle(term, recipe, atoms.points, term.job.threads, atoms.extended)
    minor.sources = atoms.sources
    minor.numbers.excess = max(atoms.cost / USUAL_STRENGTH / term.pixel_noise(), 1)
    minor.anchor(term, found.image, found.misfit)
    return minor


def _run_admm(minor: AdmmCycle, mender: Mender, start: Residuals | None = None) -> MajorCycle:
    job, recipe = mender.term.job, minor.recipe
    exact = bool(job.settings.tolerance and recipe.reweightings)
    cycle = MajorCycle(minor, mender, max(recipe.rounds, _LEAST_ROUNDS), start, exact)
    run(cycle, job, "imaging")
    return cycle


def solve_dense(mender: Mender, recipe: Recipe, expect_points: bool = False) -> Fit:
    """ADMM from the empty image. `expect_points` spares the test of whether there are any."""
    term, job, asked = mender.term, mender.term.job, mender.term.job.settings.points
    points = recipe.allows_points and (
        expect_points or has_point_sources(term) if asked is None else asked
    )
    if recipe.allows_points:
        why = f"the signal {'holds up' if points else 'falls away'} on the longest baselines"
        value = "fitted beside the wavelets" if points else "left to the wavelets"
        why = "a wide field seldom lacks them" if expect_points else why
        job.choose("point sources", value, why if asked is None else "as asked")
    sources = plain_points(term, mender.residuals_of(no_sources())) if points else no_sources()
    if mender.spectra:
        term.spectral_moments  # noqa: B018 (their doubled grid comes and goes before ADMM's arrays)
    minor = AdmmCycle(term, recipe, points, job.threads)
    minor.sources = sources
    return fit_of(_run_admm(minor, mender))


def _trial(mender: Mender, recipe: Recipe, atoms: AtomsCycle, whole: Residuals) -> State:
    """The left-out misfit of ADMM's image over that of the atoms', on the first fold."""
    for fold in folds(mender, atoms, whole):
        branch = atoms.branch()
        branch.anchor(fold.term, fold.start.image, fold.start.misfit)
        branch.solve_at(4 * atoms.cost, False, rough=True)  # to forget what the fold taught it
        branch = branch.solve_at(atoms.cost, atoms.reweighted, rough=True)
        found = fold.term.residual(mender.sky(branch.current, branch.sources), mender.rejecting)
        minor = _admm_after(branch, recipe, found)
        for round_ in range(max(recipe.rounds, _LEAST_ROUNDS)):
            minor.renew(round_)
            settle(minor, rough=True)
        settle(minor, rough=False)
        return {"ratio": np.array(fold.score(minor) / fold.score(branch))}
    return {"ratio": np.array(1.0)}


def _weigh(atoms: AtomsCycle, mender: Mender, reweighted: bool) -> tuple[float, float | None]:
    """The atoms' cost, and the misfit per datum of the data that were left out."""
    job, whole = mender.term.job, mender.residuals(mender.sky(atoms.current, atoms.sources))
    atoms.anchor(mender.term, whole.image, whole.misfit)
    evidence = once(lambda: cross_validate(mender, atoms, whole, reweighted), job, "weighing")
    cost, left_out, why = float(evidence["cost"]), None, "too few data to leave some out"
    if evidence["counts"].size:
        left_out = float(evidence["misfits"].sum() / evidence["counts"].sum())
        why = "no other predicts left-out data better"
    if job.settings.noise_bound and not job.stopped:
        met = once(lambda: {"cost": np.array(cost_for_bound(atoms, reweighted))}, job, "bound")
        cost, why = (float(met["cost"]), "it meets the noise bound") if met["cost"] else (cost, why)
    job.choose("prior strength", f"{cost / mender.term.pixel_noise():.3g} × the noise", why)
    return cost, left_out


def _solve_sparse(mender: Mender, recipe: Recipe) -> Fit:
    """Atoms first. Data that are left out choose their cost, and whether wavelets do better."""
    job, pixels, sara = mender.term.job, recipe.bases == (DIRAC,), recipe.allows_points
    atoms = AtomsCycle(mender.term, not pixels, sara and job.settings.points is not False)
    first = MajorCycle(atoms, mender, 2)
    if not run(first, job, "finding the emission") or mender.lost:
        return fit_of(first)
    reweighted = recipe.reweightings > 0 or not pixels
    cost, left_out = _weigh(atoms, mender, reweighted)
    if job.stopped:
        return fit_of(first)
    atoms = atoms.solve_at(cost, reweighted, rough=True)
    found = mender.residuals(mender.sky(atoms.current, atoms.sources))
    rich = atoms.crowded or np.sum(atoms.chosen >= found.image.size) > _RICH
    if not pixels and (rich or not sara):
        ratio = float(once(lambda: _trial(mender, recipe, atoms, found), job, "trial")["ratio"])
        if ratio < 1 or atoms.crowded or not sara:
            if sara:
                job.choose("prior", "wavelets", "a few atoms predict left-out data less well")
            last = _run_admm(_admm_after(atoms, recipe, found), mender, found)
            return fit_of(first, last, left_out=left_out and left_out * ratio)
    why = f"only {mender.term.filled:.0%} of the uv plane is measured"
    job.choose("prior", "few pixels" if pixels else "few bell-shaped atoms", why)
    last = MajorCycle(atoms, mender, 1, found)
    run(last, job, "imaging")
    return fit_of(first, last, left_out=left_out)


def solve_tuned(term: DataTerm, recipe: Recipe) -> Fit:
    """Iterate to the end, or until asked to stop, saving and resuming as the job says."""
    job, mender, solve = term.job, Mender(term), _solve_sparse if term.sparse else solve_dense
    if term.sparse and job.journal and next(iter(job.journal.stages), "") == "imaging 1":
        job.journal.stages.clear()
        job.choose("resumed", "afresh", "the checkpoint's solver invents flux on sparse coverage")
    fit = solve(mender, recipe)
    if not mender.lost or job.stopped:
        return fit
    mender.term, mender.solution, image = start_from_closure(
        mender.term, mender.self_cal != "phase"
    )
    mender.lost, mender.restarted, mender.examinations = False, True, 0
    if image is None:
        return solve(mender, recipe)
    job.choose("prior", "that of the closure method", "its image fits the calibrated data")
    return Fit(RadioSky(image), mender, True, fit.history)
