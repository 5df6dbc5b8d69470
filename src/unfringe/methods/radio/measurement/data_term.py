"""What the imager asks of one independent set of data. `DataSum` adds them up."""

from typing import NamedTuple, Protocol

import numpy as np

from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Request, Sums
from unfringe.methods.radio.measurement.workers import Work, Workers
from unfringe.methods.radio.sky.model import SkyModel, Window
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities


class Traits(NamedTuple):
    """How well a term's `dirty` stands for its data, and at what cost.

    Attributes:
        exact: Whether the misfit of plain pixels follows from the dirty image and the PSF.
        rough: Whether the PSF is only a model, so that χ² always takes a pass.
        w_term, w_planes: Whether there is a w-term, and whether its model has several planes.
        direct: Whether there is no such model, so that every product goes through the data.
        accuracy: The relative error of a pass.
    """

    exact: bool = True
    rough: bool = False
    w_term: bool = False
    w_planes: bool = False
    direct: bool = False
    accuracy: float = 1e-6


class DataTerm(Protocol):
    """q(x) = (y − ΦBx)†W(y − ΦBx), for the pixels x of a window, a beam B and the corrected data y.

    It never changes. Its images are on its window, and lack the last factor B.
    """

    @property
    def window(self) -> Window:
        """The part of the grid that it sees."""

    @property
    def beam(self) -> Array | None:
        """B at ν₀, or None if it is 1 everywhere."""

    @property
    def traits(self) -> Traits:
        """How its products behave."""

    def sums(self, equation: MeasurementEquation) -> Work:
        """Gives its `Sums`, whose PSFs make the preconditioner."""

    def gridded(self, sums: Sums, threads: int) -> "DataTerm":
        """The term, ready for `dirty`. The PSFs in these sums have unit peak."""

    def dirty(
        self, image: Array, equation: MeasurementEquation, workers: Workers, direct: bool
    ) -> Array:
        """Re Φ†WΦ / ΣW on this apparent image; with `direct`, through the data."""

    def residuals(self, sky: SkyModel, request: Request, probe: Visibilities) -> Work:
        """Gives the `Residuals` of the whole sky, with its `predict` of the probe."""

    def predict(
        self, sky: SkyModel, equation: MeasurementEquation, data: Visibilities
    ) -> Array | float:
        """The model of its own among these visibilities, as corrected, and zero for the others."""

    def noise(self, equation: MeasurementEquation, generator: np.random.Generator) -> Work:
        """Gives, in a tuple, the dirty image of one draw of noise at the stated level."""
