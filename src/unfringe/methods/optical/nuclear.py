"""The `nm` method: convex nuclear-norm minimisation on x∘x∘x (Auría et al. 2014, §5)."""

import numpy as np
from threadpoolctl import threadpool_limits

from unfringe.likelihoods.trilinear import Triples
from unfringe.methods.grids import choose_grid
from unfringe.methods.optical.triples import to_triples, triple_data, triple_result, with_floor
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.types import Array, Map
from unfringe.operators.tensor import (
    TensorFourier,
    orbit_keys,
    positive_less_spread,
    rank_one_factor,
    symmetrise,
)
from unfringe.solvers.douglas_rachford import DouglasRachford
from unfringe.solvers.forward_backward import DualProx

#: 20 × 20. The tensor has this number cubed of entries.
MOST_PIXELS = 400
FORMS = ("sum", "unfold")
#: ν of Douglas-Rachford, once scaled to the size of the tensor's entries.
_STEP = 0.3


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
    cycles = np.stack([points.v * grid.shape[0], -points.u * grid.shape[1]], axis=-1) * grid.pixel
    frequencies = np.rint(cycles[triples.index] * triples.sign[..., None]).astype(int)
    # A triangle must still close after rounding, or its phase would depend on the position.
    closed = (
        np.abs((cycles[triples.index] * triples.sign[..., None]).sum(axis=1)).max(axis=1) < 1e-3
    )
    frequencies[closed, 2] = -frequencies[closed, :2].sum(axis=1)
    keys, sign = orbit_keys(frequencies, grid.shape)
    _, first, orbit = np.unique(keys, return_index=True, return_inverse=True)
    weight = 1 / (triples.along**2 + triples.across**2)
    real, imaginary, variance = (
        np.bincount(orbit, weight * part) / np.bincount(orbit, weight)
        for part in (triples.value.real, sign * triples.value.imag, 1 / weight)
    )
    return (
        TensorFourier(grid.shape, frequencies[first]),
        real + 1j * sign[first] * imaginary,
        variance,
    )


def _summed_prox(size: int) -> Map:
    """prox of ν‖C(X)‖∗ with C(X) ⪰ 0 and X ≥ 0, where C sums over one axis (eqs. 13 to 15)."""
    strength, work, ones = (
        _STEP / size**2,
        np.empty((size,) * 3, np.float32),
        np.ones(size, np.float32),
    )

    def project_dual(matrix: Array) -> Array:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * np.minimum(values, strength)) @ vectors.T

    def forward(tensor: Array) -> Array:
        return (tensor.reshape(-1, size) @ ones).reshape(size, size) * (1.9 / size)

    return DualProx(
        lambda tensor, dual: positive_less_spread(tensor, dual, work),
        forward,
        project_dual,
        np.zeros((size, size)),
        3,
    )


def _unfolded_prox(size: int) -> Map:
    """prox of ν‖U(X)‖∗ with X ≥ 0, where U lays the tensor out as an N × N² matrix."""
    strength = _STEP / size**1.5

    def project_dual(tensor: Array) -> Array:
        flat = tensor.reshape(size, -1)
        squares, vectors = np.linalg.eigh((flat @ flat.T).astype(float))
        factors = strength / np.sqrt(np.maximum(squares, strength**2))
        return (((vectors * factors) @ vectors.T).astype(np.float32) @ flat).reshape(tensor.shape)

    return DualProx(
        lambda tensor, dual: np.maximum(tensor - symmetrise(dual), 0),
        lambda tensor: tensor,
        project_dual,
        np.zeros((size,) * 3, np.float32),
        1,
    )


def minimise_nuclear_norm(
    triples: Triples, grid: Grid, form: str, job: Job
) -> tuple[Array, bool, list[float]]:
    """Algorithm 2: the image, whether it converged, and the misfit over its bound as it went."""
    _check_size(grid.shape)
    fourier, values, variance = _on_grid(triples, grid)
    size, counts, history = fourier.size, fourier.multiplicity, []
    bound = counts @ variance * (1 + 2 / np.sqrt(len(values)))

    def project(tensor: Array) -> Array:
        """Onto the ball of eq. 11, by eq. 16."""
        residual = fourier.forward(tensor) - values
        excess = counts @ np.abs(residual) ** 2 / bound
        correction = fourier.adjoint(residual * (min(excess**-0.5, 1) - 1) / size**3)
        correction += tensor
        return correction

    prox = _summed_prox(size) if form == "sum" else _unfolded_prox(size)
    solver = DouglasRachford(prox, project, np.full((size,) * 3, size**-3.0, np.float32))
    most, converged = job.settings.iterations or 300, False
    # On small matrices BLAS's threads gain nothing, and on a busy machine they cost dearly.
    with threadpool_limits(job.threads if size > 150 else 1):
        for iteration in range(most):
            converged = solver.step() < (job.settings.tolerance or 3e-3) and iteration > 5
            if iteration % 10 == 0:
                history.append(
                    float(counts @ np.abs(fourier.forward(solver.x) - values) ** 2 / bound)
                )
                job.report("imaging", iteration / most, history[-1])
            if converged or job.stopped:
                break
        return np.maximum(rank_one_factor(solver.x), 0).reshape(grid.shape), converged, history


def image_nuclear(data: OpticalData, job: Job) -> Result:
    """Image by nuclear-norm minimisation, on a very small grid."""
    _check_size(job.shape or (16, 16))
    data, form = (
        triple_data(data, job),
        job.choose_prior(FORMS, "it is the faster of the paper's two forms"),
    )
    longest = np.hypot(*data.baselines).max()
    grid = choose_grid(job, longest, 16 / (2.2 * longest), "nm can afford no more", 2.2, (16, 16))
    job.warn(
        "nm moves each baseline to the nearest frequency of its small grid, and cannot tell an "
        "image from its shifted copies, so real data give it only a rough image."
    )
    image, converged, history = minimise_nuclear_norm(
        with_floor(to_triples(data), 0.1), grid, form, job
    )
    return triple_result(data, grid, image, None, job, converged=converged, history=history)
