"""Point sources on the field of Thiébaut et al. (2013)."""

import resource
import time

import numpy as np
from common import main
from threadpoolctl import threadpool_limits

import unfringe
from unfringe.methods.sources.sparse import paper_solver, solve_by_working_sets
from unfringe.model.job import Job
from unfringe.reproduce.thiebaut import best_penalty, cluster, joint_problem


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


def speed() -> None:
    """CPU seconds of the paper's ADMM, with the exact z-step, to within 0.1% of our objective."""
    problem = joint_problem(cluster(0))
    with threadpool_limits(1):
        began = time.process_time()
        cube = solve_by_working_sets(problem, None, Job())[0]
        ours, goal = time.process_time() - began, 1.001 * problem.objective(cube)
        for rule in ("alt", best_penalty(problem)):
            began, theirs, steps = time.process_time(), 0.0, 0
            solver = paper_solver(problem, rule)
            while steps % 10 or problem.objective(solver.last.x) > goal:
                began = time.process_time() if steps else began
                solver.step()
                theirs, steps = theirs + time.process_time() - began, steps + 1
            print(
                f"ρ {rule}: {steps} iterations ({solver.trials} with retries), {theirs:.1f} s; "
                f"working sets {ours:.2f} s, {theirs / ours:.1f} times sooner",
                flush=True,
            )


if __name__ == "__main__":
    main(catalogues=catalogues, speed=speed)
