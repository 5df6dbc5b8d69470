"""The `DataTerm` of one field: a convolution with its PSF, or with those of its w-planes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from unfringe.methods.radio.data.partition import Partition
from unfringe.methods.radio.measurement.data_term import Traits
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.fields import Placement
from unfringe.methods.radio.measurement.passes import Imager, Request, Residuals, Sums
from unfringe.methods.radio.measurement.predictor import ApparentSky
from unfringe.methods.radio.measurement.workers import Work, Workers
from unfringe.methods.radio.sky.model import SkyModel, Window
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.toeplitz import Toeplitz, psf_margin
from unfringe.operators.w_planes import WPlanes


@dataclass(frozen=True, eq=False)
class FieldTerm:
    """The visibilities of one field.

    Attributes:
        number: That which its visibilities carry, if there are other fields.
        uv_max: The longest baseline, in cycles a pixel.
        w_planes: The model of the w-term between passes over the data; None for a flat one.
        modelled: Whether that model is near enough for the iterations to converge.
        toeplitz, weight: That model, and ΣW.
    """

    number: int
    placement: Placement
    imager: Imager
    partitions: tuple[Partition, ...] = ()
    uv_max: float = 0.5
    w_planes: WPlanes | None = None
    modelled: bool = True
    toeplitz: Toeplitz | None = None
    weight: float = 0.0

    @property
    def window(self) -> Window:
        return self.placement.window

    @cached_property
    def beam(self) -> Array | None:
        return self.placement.beam.on_grid(0) if self.placement.beam else None

    @property
    def traits(self) -> Traits:
        imager, (low, high) = self.imager, self.imager.predictor.span
        exact = (self.placement.beam is None or low == high) and not imager.rough
        planes = self.w_planes is not None
        return Traits(
            exact, imager.rough, imager.w_term, planes, not self.modelled, imager.accuracy
        )

    @property
    def _margin(self) -> int:
        return psf_margin(self.placement.grid.shape, self.uv_max) * self.imager.rough

    def over(self, function: partial) -> Work:
        """This pass over every partition."""
        return Work(function, [(one,) for one in self.partitions])

    def sums(self, equation: MeasurementEquation) -> Work:
        return self.over(partial(self.imager.sums, self.w_planes, self._margin, equation))

    def gridded(self, sums: Sums, threads: int) -> "FieldTerm":
        shares = self.w_planes.shares(self.placement.grid) if self.w_planes else None
        toeplitz = Toeplitz(sums.psfs, shares, threads, self._margin, self.uv_max)
        return replace(self, toeplitz=toeplitz, weight=sums.weight)

    def dirty(
        self, image: Array, equation: MeasurementEquation, workers: Workers, direct: bool
    ) -> Array:
        if self.toeplitz and self.modelled and not direct:
            return self.toeplitz.forward(image)
        (dirty,) = workers.total(self.over(partial(self.imager.normal, image, equation)))
        return (dirty / self.weight).astype(image.dtype)

    def own(self, data: Visibilities) -> tuple[Array | slice, Visibilities]:
        """Which rows are its own; and those about its centre, with the turn of phase as values."""
        rows = slice(None) if data.pointing is None else data.pointing == self.number
        own = replace(data.take(rows), values=np.ones(1, complex).repeat(len(data.u[rows])))
        return rows, self.placement.recentre(own) if self.placement.recentre else own

    def apparent(self, sky: SkyModel, equation: MeasurementEquation) -> ApparentSky:
        """The whole sky as this field sees it."""
        return self.imager.predictor(sky.within(self.window, self.number), equation.index)

    def residuals(self, sky: SkyModel, request: Request, probe: Visibilities) -> Work:
        rows, own = self.own(probe)

        def finish(found: Residuals) -> Residuals:
            model = np.zeros(len(probe), complex)
            model[rows] = found.probe / own.values
            return found._replace(probe=model)

        function = partial(self.imager.residuals, self.apparent(sky, request.equation), request)
        tasks = [(one, None if index else own) for index, one in enumerate(self.partitions)]
        return Work(function, tasks, finish)

    def predict(self, sky: SkyModel, equation: MeasurementEquation, data: Visibilities) -> Array:
        (rows, own), model = self.own(data), np.zeros(len(data), complex)
        if len(own):
            model[rows] = self.imager.predict(self.apparent(sky, equation), equation, own)
            model[rows] /= own.values
        return model

    def noise(self, equation: MeasurementEquation, generator: np.random.Generator) -> Work:
        tasks = zip(self.partitions, generator.spawn(len(self.partitions)), strict=True)
        return Work(partial(self.imager.noise, equation), list(tasks))
