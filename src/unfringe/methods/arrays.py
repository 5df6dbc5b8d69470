"""Imaging scatterers with a sensor array: `gelma`, and Kirchhoff migration to compare."""

from typing import Any

import numpy as np

from unfringe.methods.outcome import conclude
from unfringe.methods.pursuit import Pursuit
from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.model.result import Result, Table, fit_table
from unfringe.model.types import Array
from unfringe.operators.born import Born
from unfringe.operators.linear import Linear, stacked
from unfringe.solvers.basis_pursuit import estimate_noise
from unfringe.solvers.polish import fit_support

#: Up to this many entries, the matrix is quicker than its factors.
_MOST_ENTRIES = 4e6
_MOST_LISTED = 1000
#: A real reflectivity is kept if it leaves at most this many times the noise of a complex one.
_REAL_SLACK = 1.3


def _operator(data: ArrayData, job: Job) -> Born:
    if job.shape or job.pixel:
        raise UnfringeError(
            "an array's window is set by x, y and z in its file; leave out --size and --pixel"
        )
    if not data.values.any():
        raise UnfringeError(f"{data.observation.name}: the data are all zero; check the file")
    return Born(data)


def _result(data: ArrayData, born: Born, x: Array, sigma: float, job: Job, **parts: Any) -> Result:
    values, model, shape = data.values.ravel(), born @ x, data.window.shape
    sigma = max(sigma, 1e-7 * np.sqrt(np.mean(np.abs(values) ** 2)))  # exact data have rounding
    shot, receiver = np.divmod(np.arange(len(values), dtype=float), len(data.receivers))
    return conclude(
        job,
        data.observation,
        (x / born.gain).reshape(shape),
        grid=data.window,
        chi2={"vis": float(np.mean(np.abs(values - model) ** 2) / (2 * sigma**2))},
        maps={"kirchhoff": (np.abs(born.rmatvec(values)) / born.gain).reshape(shape)},
        fits={"vis": fit_table(receiver, shot, values, model, np.full(len(values), sigma))},
        **parts,
    )


def _scatterers(data: ArrayData, born: Born, pursuit: Pursuit, x: Array) -> Table:
    order = np.argsort(-np.abs(x))[: min(_MOST_LISTED, len(pursuit.data) // 2)]
    order = order[np.abs(x[order]) > 1e-6 * np.abs(x).max()]
    support = fit_support(pursuit.operator, pursuit.data, order)
    cells = support.indices
    error = max(pursuit.sigma, 1e-9 * np.abs(x).max()) * np.sqrt(support.variance)
    table = dict(zip("xyz", data.window.points[cells].T, strict=False))
    reflectivity = x[cells] / born.gain[cells]
    table |= {"reflectivity": np.abs(reflectivity), "phase": np.angle(reflectivity)}
    return table | {
        "reflectivity_error": error / born.gain[cells],
        "significance": np.abs(x[cells]) / error,
    }


def image_scatterers(data: ArrayData, job: Job) -> Result:
    """The sparsest reflectivity that explains the echoes: real if that will do, else complex."""
    born, values = _operator(data, job), data.values.ravel()
    matrix = born.dense() if born.shape[0] * born.shape[1] <= _MOST_ENTRIES else born
    general, real = (Linear(matrix), values), (Linear(matrix, stack=True), stacked(values))
    variances = estimate_noise(*general) / 2, estimate_noise(*real)
    sigma = float(np.sqrt(min(variances))) if data.sigma is None else data.sigma
    why = "what a sparse fit leaves" if data.sigma is None else "as stated"
    job.choose("noise", f"{sigma:.3g} for each part", why)
    positive, rounding = bool(job.settings.positivity), 1e-14 * np.abs(values).max() ** 2
    is_real = positive or variances[1] <= _REAL_SLACK * variances[0] + rounding
    why = "as asked" if positive else f"a real one fits {'as well' if is_real else 'worse'}"
    job.choose("reflectivity", "real" if is_real else "complex", why)
    pursuit = Pursuit(*(real if is_real else general), sigma, positive, job)
    x, converged, history = pursuit.solve()

    def resample(generator: np.random.Generator) -> Array:
        return (pursuit.resample(generator) / born.gain).reshape(data.window.shape)

    parts = {"converged": converged, "history": history, "resample": resample}
    return _result(
        data, born, x, sigma, job, catalogue=_scatterers(data, born, pursuit, x), **parts
    )


def image_kirchhoff(data: ArrayData, job: Job) -> Result:
    """Kirchhoff migration: |A*b|, scaled so that a lone scatterer comes out right."""
    born, values = _operator(data, job), data.values.ravel()
    sigma = data.sigma or np.sqrt(estimate_noise(Linear(born), values) / 2)
    job.warn(
        "poor_fit",
        "Migration does not fit the data: each scatterer keeps its side lobes, and χ² is large.",
    )
    job.report("imaging", 1)
    return _result(data, born, np.abs(born.rmatvec(values)), sigma, job, converged=True)
