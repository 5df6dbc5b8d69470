"""The `nm` method: convex nuclear-norm minimisation on x∘x∘x (Auría et al. 2014, §5)."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from unfringe.likelihoods.trilinear import Triples
from unfringe.methods.grids import choose_grid
from unfringe.methods.iteration import Iteration
from unfringe.methods.optical.tensor.triples import (
    to_triples,
    triple_data,
    triple_result,
    with_floor,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.operators.gridded import cycles_across
from unfringe.operators.tensor import (
    TensorFourier,
    orbit_keys,
    positive_less_spread,
    rank_one_factor,
    symmetrise,
)
from unfringe.priors.norms import Nuclear
from unfringe.solvers.douglas_rachford import DouglasRachford
from unfringe.solvers.forward_backward import DualProx

#: 20 × 20. The tensor has this number cubed of entries.
MOST_PIXELS = 400
FORMS = ("sum", "unfold")
#: ν of Douglas-Rachford, once scaled to the size of the tensor's entries, and γ of eq. 13.
_STEP, _DUAL_STEP = 0.3, 1.9
#: Near the authors' own limits, of 200 iterations and a change of 5e-3.
_ITERATIONS, _TOLERANCE = 300, 3e-3
#: The least relative error of a triple, to allow for moving it to the grid.
_GRIDDING_ERROR = 0.1


def _check_size(shape: tuple[int, int]) -> None:
    pixels = shape[0] * shape[1]
    if pixels > MOST_PIXELS:
        raise UnfringeError(
            f"nm works on a tensor of pixels³ numbers, and is limited to {MOST_PIXELS} pixels "
            f"(--size 20); this grid has {pixels}. Lower --size, or use --method am or closure"
        )
    require_memory(48.0 * pixels**3, "nm on this grid", "lower --size")


def _on_grid(triples: Triples, grid: Grid) -> tuple[TensorFourier, Array, Array]:
    """T, with the value and the variance of each orbit: triples go to the nearest frequencies."""
    points = triples.points
    cycles = cycles_across(grid, points.u, points.v)
    legs = cycles[triples.index] * triples.sign[..., None]
    frequencies = np.rint(legs).astype(int)
    # A triangle must still close after rounding, or its phase would depend on the position.
    closed = np.abs(legs.sum(axis=1)).max(axis=1) < 1e-3
    frequencies[closed, 2] = -frequencies[closed, :2].sum(axis=1)
    keys, sign = orbit_keys(frequencies, grid.shape)
    _, first, orbit = np.unique(keys, return_index=True, return_inverse=True)
    weight = 1 / (triples.along**2 + triples.across**2)
    real, imaginary, variance = (
        np.bincount(orbit, weight * part) / np.bincount(orbit, weight)
        for part in (triples.value.real, sign * triples.value.imag, 1 / weight)
    )
    values = real + 1j * sign[first] * imaginary
    return TensorFourier(grid.shape, frequencies[first]), values, variance


def _summed_prox(size: int) -> DualProx:
    """prox of ν‖C(X)‖∗ with C(X) ⪰ 0 and X ≥ 0, where C sums over one axis (eqs. 13 to 15)."""

    def summed(tensor: Array) -> Array:
        matrix = (tensor.reshape(-1, size) @ np.ones(size, np.float32)).reshape(size, size)
        return (matrix + matrix.T) * (_DUAL_STEP / 2 / size)  # or rounding's asymmetry would grow

    primal = partial(positive_less_spread, out=np.empty((size,) * 3, np.float32))
    dual = np.zeros((size, size))
    return DualProx(Nuclear(positive=True), _STEP / size**2, summed, primal, dual, iterations=3)


def _unfolded_prox(size: int) -> DualProx:
    """prox of ν‖U(X)‖∗ with X ≥ 0, where U lays the tensor out as an N × N² matrix."""
    return DualProx(
        Nuclear(),
        _STEP / size**1.5,
        lambda tensor: tensor.reshape(size, -1),
        lambda tensor, dual: np.maximum(tensor - symmetrise(dual.reshape(tensor.shape)), 0),
        np.zeros((size, size**2), np.float32),
    )


def minimise_nuclear_norm(
    triples: Triples, grid: Grid, form: str, job: Job
) -> tuple[Array, Iteration]:
    """Algorithm 2: min ‖C(X)‖∗ or ‖U(X)‖∗ subject to ‖y − T(X)‖ ≤ ε, then the nearest x∘x∘x."""
    _check_size(grid.shape)
    fourier, values, variance = _on_grid(triples, grid)
    size, counts = fourier.size, fourier.multiplicity
    bound = counts @ variance * (1 + 2 / np.sqrt(len(values)))

    def excess(residual: Array) -> float:
        return counts @ np.abs(residual) ** 2 / bound

    def project(tensor: Array) -> Array:
        """Onto the ball of eq. 11, by eq. 16."""
        residual = fourier.forward(tensor) - values
        correction = fourier.adjoint(residual * (min(excess(residual) ** -0.5, 1) - 1) / size**3)
        correction += tensor
        return correction

    prox = _summed_prox(size) if form == "sum" else _unfolded_prox(size)
    solver = DouglasRachford(prox, project, np.full((size,) * 3, size**-3.0, np.float32))
    iteration = Iteration(
        solver,
        lambda: solver.step() < (job.settings.tolerance or _TOLERANCE) and solver.steps > 6,
        lambda: excess(fourier.forward(solver.x) - values),
        job.settings.iterations or _ITERATIONS,
        every=10,
    )
    # On small matrices BLAS's threads gain nothing, and on a busy machine they cost dearly.
    with threadpool_limits(job.threads if size > 150 else 1):
        iteration.run(job)
        return np.maximum(rank_one_factor(solver.x), 0).reshape(grid.shape), iteration


def image_nuclear(data: OpticalData, job: Job) -> Result:
    """Image by nuclear-norm minimisation, on a very small grid."""
    _check_size(job.shape or (16, 16))
    data = triple_data(data, job)
    form = job.choose_prior(FORMS, "it is the faster of the paper's two forms")
    longest = np.hypot(*data.baselines).max()
    grid = choose_grid(job, longest, 16 / (2.2 * longest), "nm can afford no more", 2.2, (16, 16))
    job.warn(
        "no_position",
        "Closed triangles fix no position, and nm then gives the mean of all shifted copies of the "
        "sky: a flat image. Use --method closure or am on data from a real array.",
        "bad",
    )
    triples = with_floor(to_triples(data), _GRIDDING_ERROR)
    return triple_result(data, grid, None, *minimise_nuclear_norm(triples, grid, form, job), job)
