"""The sky model of the closure method: pixels, and exact components beside them.

The image is x = z² / ‖z‖², so positivity and unit flux hold for any z and the solver needs no
constraints. The unknowns are z, and then those of the parametric model.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood, Points
from unfringe.methods.optical.data.trust import nearest_channel
from unfringe.methods.optical.sky.parametric import ParametricModel
from unfringe.model.grid import Grid
from unfringe.model.sky import Sky
from unfringe.model.types import Array, Map
from unfringe.operators.components import Predictor, Source
from unfringe.operators.fourier import ChannelFourier, Transform, cheapest_transform
from unfringe.operators.resample import regrid
from unfringe.operators.smearing import Smeared

#: Spots bias a fitted diameter by a few per cent, so the support is this much wider, but faint.
_MARGIN, _FAINT = 1.04, 0.03


@dataclass(frozen=True, eq=False)
class SkyModel:
    """What is being fitted.

    Attributes:
        fringe: The finest fringe, in radians.
        channels: Wavelengths of the planes of a cube; None for a grey image.
        parametric: The pixels, and then the components: a star (SPARCO, Kluska et al. 2014),
            companions and a background.
        edges: The wavelengths that part the planes; by default, halfway between them.
        nodes: Samples across each channel for the pixels' visibilities; one for no smearing.
        support: The stellar disc to which the pixels are confined, if there is one.
    """

    grid: Grid
    fringe: float
    channels: Array | None = None
    parametric: ParametricModel = field(default_factory=ParametricModel)
    edges: Array | None = None
    nodes: int = 1
    support: Source | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the image."""
        return self.grid.shape if self.channels is None else (len(self.channels), *self.grid.shape)

    @property
    def size(self) -> int:
        """The number of pixels."""
        planes = 1 if self.channels is None else len(self.channels)
        return planes * self.grid.shape[0] * self.grid.shape[1]

    @cached_property
    def disc(self) -> Array | None:
        """The brightness of the support, with a faint margin in which its edge can move."""
        if self.support is None:
            return None
        wider = self.support._replace(size=_MARGIN * self.support.size + self.grid.pixel, limb=0)
        return (1 - _FAINT) * self.support.draw(self.grid) + _FAINT * wider.draw(self.grid)

    def plane_of(self, wavelength: Array) -> Array:
        """Which plane of the cube each wavelength sees."""
        assert self.channels is not None
        if self.edges is None:
            return nearest_channel(wavelength, self.channels)
        return np.searchsorted(self.edges, wavelength)

    def pack(self, image: Array, floor: float = 1e-3) -> Array:
        """The unknowns for this image. A faint floor lets every pixel grow."""
        image = np.maximum(image, 0)
        image = np.broadcast_to(image + floor * image.mean(), self.shape)
        root = np.sqrt(image / image.sum(axis=(-2, -1), keepdims=True)).ravel()
        return np.append(root, np.zeros(len(self.parametric.unknowns)))

    def take_over(self, other: "SkyModel", unknowns: Array) -> Array:
        """The unknowns for the image of another sky model."""
        image = other.image(unknowns)
        if other.grid == self.grid:
            return self.pack(image, 1e-6)
        return self.pack(regrid(Sky(image, other.grid.pixel), self.grid))

    def settled(self, unknowns: Array) -> "SkyModel":
        """The sky model whose parametric model holds the values that these unknowns stand for."""
        return replace(self, parametric=self.parametric.moved(unknowns[self.size :]))

    def coarse(self, sampling: float = 3) -> "SkyModel":
        """The same field with no more than so many pixels across the finest fringe."""
        ratio = max(self.fringe / sampling / self.grid.pixel, 1)
        rows, columns = (max(2 * int(np.ceil(side / ratio / 2)), 8) for side in self.grid.shape)
        return replace(self, grid=Grid((rows, columns), self.grid.field / max(rows, columns)))

    def root(self, unknowns: Array) -> tuple[Array, Map]:
        """z / ‖z‖, and the map from a gradient by it to one by z."""
        root = unknowns[: self.size].reshape(self.shape)
        inside = None if self.disc is None else self.disc > 0
        root = root if inside is None else root * inside
        scale = np.einsum("...ij,...ij", root, root)[..., None, None] ** -0.5
        root = root * scale

        def back(gradient: Array) -> Array:
            along = np.einsum("...ij,...ij", root, gradient)[..., None, None]
            gradient = (gradient - root * along) * scale
            return (gradient if inside is None else gradient * inside).ravel()

        return root, back

    def image(self, unknowns: Array) -> Array:
        """The pixels; each plane has unit flux."""
        return self.root(unknowns)[0] ** 2

    def fourier(self, points: Points) -> Transform:
        """Φ from the image to these points."""
        if self.channels is None:
            return cheapest_transform(self.grid, points.u, points.v)
        channel = self.plane_of(points.wavelength)
        return ChannelFourier(self.grid, points.u, points.v, channel, len(self.channels))

    def measuring(self, likelihood: ClosureLikelihood) -> Transform:
        """Φ from the image to the likelihood's points, with any smearing."""
        u, v, waves = likelihood.points
        if self.nodes == 1:
            return self.fourier(likelihood.points)
        waves = np.tile(waves, self.nodes)
        return Smeared(
            lambda factors: self.fourier(
                Points((u * factors).ravel(), (v * factors).ravel(), waves)
            ),
            likelihood.bandwidth,
            self.nodes,
        )

    def at(self, likelihood: ClosureLikelihood, fourier: Transform) -> Predictor:
        """The sky at the likelihood's points, as a function of x and the components' unknowns."""

        if len(self.parametric.sources) > 1 and not self.parametric.unknowns:
            rest, _, part = self.parametric.evaluate(np.zeros(0), likelihood, np.zeros(1))

        def predict(parameters: Array) -> tuple[Array, Map]:
            pixels = fourier.forward(parameters[: self.size].reshape(self.shape))
            if len(self.parametric.sources) == 1:
                return pixels, lambda slope: fourier.adjoint(slope).ravel()
            if not self.parametric.unknowns:
                return rest + part * pixels, lambda slope: fourier.adjoint(part * slope).ravel()
            values, slopes, share = self.parametric.evaluate(
                parameters[self.size :], likelihood, pixels
            )
            return values, lambda slope: np.append(
                fourier.adjoint(share * slope), (slopes @ slope.conj()).real
            )

        return predict
