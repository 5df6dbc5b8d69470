"""Point sources on the field of Thiébaut et al. (2013)."""

import resource

import numpy as np
from common import main, timed

import unfringe
from unfringe.methods.sources.sparse import (
    SparseProblem,
    noise_weight,
    paper_solver,
    solve_by_working_sets,
)
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.operators.fourier import SeparableDft
from unfringe.reproduce.thiebaut import Cluster, cluster
from unfringe.solvers.splitting_admm import RULES, SplittingAdmm


def catalogues() -> None:
    """Ten fields with stars on the grid, and ten with stars between pixels."""
    for on_grid in (True, False):
        counts, seconds, worst, places, spectra = [], [], [], [], []
        for seed in range(10):
            field = cluster(seed, on_grid=on_grid)
            result = unfringe.image(field.data, method="sources", size=128, pixel="0.5mas")
            table, (north, west) = result.catalogue, (field.places - 64) * 0.5
            offsets = np.array([table["east"][:, None] + west, table["north"][:, None] - north])
            rows = np.hypot(*offsets).argmin(axis=0)
            offsets = offsets[:, rows, np.arange(50)]
            found = int((np.hypot(*offsets) < 0.25).sum())
            counts.append((found, len(table["flux"]) - found))
            seconds.append(result.seconds)
            worst.append(np.hypot(*offsets)[rows < 25].max() / 0.5)
            places.append(offsets / [table["east_error"][rows], table["north_error"][rows]])
            spectra.append(
                (table["spectrum"][rows] - field.spectra.T) / table["spectrum_error"][rows]
            )
        print(
            f"on grid {on_grid}: (found, false) {counts}; median {np.median(seconds):.1f} s; "
            f"brighter half within {max(worst):.4f} pixel; "
            f"1σ covers {np.mean(np.abs(places) < 1):.1%} of positions and "
            f"{np.mean(np.abs(spectra) < 1):.1%} of fluxes",
            flush=True,
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def problem_of(field: Cluster) -> SparseProblem:
    """The joint problem at the automatic weight."""
    spectra = Spectra.of(field.data)
    return SparseProblem(spectra, field.grid, noise_weight(spectra, field.grid, joint=True))


def speed() -> None:
    """The paper's ADMM, until it is within 0.1% of our objective or has had 50 times as long."""
    problem = problem_of(cluster(0))
    (cube, _, _), ours = timed(lambda: solve_by_working_sets(problem, None, Job()), 2)
    goal, solver, theirs, objective = (
        problem.objective(cube),
        paper_solver(problem, "alt"),
        0.0,
        np.inf,
    )
    while objective > 1.001 * goal and theirs < 50 * ours:
        theirs += timed(solver.step)[1]
        objective = problem.objective(solver.last.x)
    print(
        f"working sets {ours:.2f} s; ADMM after {theirs:.0f} s is {objective / goal - 1:.2%} above"
    )


def penalty() -> None:
    """Iterations under each rule for ρ, on the small field, with the exact transform."""
    problem = problem_of(cluster(0, full=False))
    spectra, weight = problem.spectra, problem.spectra.root_weight**2
    fourier = SeparableDft(problem.grid, spectra.u, spectra.v, np.float32)
    dirty, unit = fourier.adjoint(weight * spectra.values), float(np.mean(spectra.noise**2))

    def normal(cube: Array) -> Array:
        return fourier.adjoint(weight * fourier.forward(cube))

    for rule in (*RULES, *(unit * factor for factor in (0.1, 0.3, 0.55, 1, 3))):
        solver = SplittingAdmm(normal, dirty, problem.prox, 0 * dirty, rule)
        steps = next((step for step in range(1, 600) if solver.step() <= 1e-3), "600+")
        name = rule if isinstance(rule, str) else f"ρ = {rule / unit:.2g} Σw"
        print(f"{name}: {steps} iterations, {solver.trials} with retries", flush=True)


if __name__ == "__main__":
    main(catalogues=catalogues, speed=speed, penalty=penalty)
