"""`measurement`: the operator from an image to visibilities, for solvers of the user's own."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from unfringe.api.imaging import make_job
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.measurement.grids import radio_grid
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, in_memory
from unfringe.operators.fourier import Gridder

_ACCURACY = 1e-10


def measurement(
    data: Visibilities | VisibilityStream,
    *,
    size: int | tuple[int, int] | str | None = None,
    pixel: Any = None,
) -> LinearOperator:
    """Φ as a complex SciPy `LinearOperator`, from a flattened image to the usable visibilities.

    It includes the w-term, and no weights. Its attribute `grid` is the `Grid` of the image, which
    is chosen as `image` would choose it.
    """
    if not isinstance(data, Visibilities | VisibilityStream):
        raise UnfringeError("only complex visibilities are linear in the image; give radio data")
    job, data = make_job({"size": size, "pixel": pixel}), in_memory(data)
    grid = radio_grid(summarise(as_stream(data), job), job)
    w = data.w if grid.w_phase(data.w) > _ACCURACY else None
    if w is not None and grid.corner >= 1:
        raise UnfringeError("the field reaches beyond the horizon; lower the size or the pixel")
    gridder = Gridder(grid, data.u, data.v, w, _ACCURACY, job.threads)

    def forward(image: Array) -> Array:
        image = image.reshape(grid.shape)
        values = gridder.forward(image.real)
        return values + 1j * gridder.forward(image.imag) if image.imag.any() else values

    def adjoint(values: Array) -> Array:
        values = np.ravel(values)
        return (gridder.adjoint(values) + 1j * gridder.adjoint(-1j * values)).ravel()

    operator = LinearOperator((len(data), np.prod(grid.shape)), forward, adjoint, dtype=complex)
    operator.grid = grid
    return operator
