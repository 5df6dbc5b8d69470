"""Images of the residuals in single integrations or channels, and the points that stand out.

Interference and wrong gains fill such an image with speckle. What focuses to a point is sky.
"""

from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Comparison, Imager
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.operators.fourier import Gridder

#: The images of one axis may have this many pixels in all.
_BUDGET = 2**22
#: The accuracy of their gridder.
_ACCURACY = 1e-2


class Binning(NamedTuple):
    """Along "time" or "frequency": the least value of each bin, and its image, or -1 for none."""

    axis: str
    starts: Array
    images: Array

    def bins(self, data: Visibilities) -> Array:
        """That of each visibility."""
        return np.searchsorted(self.starts[1:], getattr(data, self.axis), "right")


def binning(axis: str, starts: Array, sample: Visibilities, squares: Array, pixels: int) -> Binning:
    """An image for each bin if they can be afforded.

    If not, the bins whose χ² stands out get their own, and the others share in runs.

    Args:
        squares: w|r|² of the sample.
    """
    room, plain = _BUDGET // pixels, Binning(axis, starts, np.arange(len(starts)))
    if len(starts) <= room:
        return plain
    counts, chi2 = (np.bincount(plain.bins(sample), one, len(starts)) for one in (None, squares))
    excess = (chi2 / squares.mean() - counts) / np.sqrt(np.maximum(counts, 1))
    alone = np.argsort(-excess)[: max(room // 2, 2)]
    alone = alone[excess[alone] > np.sqrt(2 * np.log(100 * len(starts)))]
    runs = room - len(alone) if room - len(alone) > 3 else 0  # or a run would hide all in it
    images = plain.images * runs // len(starts) if runs else np.full(len(starts), -1)
    images[alone] = runs + np.arange(len(alone))
    return plain._replace(images=images)


class BinImager:
    """Gives, for each binning, the dirty image of each of its images' residuals and Σ|wr|²."""

    def __init__(self, imager: Imager, binnings: list[Binning], _: MeasurementEquation) -> None:
        self._imager, self._binnings, self._rows = imager, binnings, list[list[Array]]()

    def add(self, block: Comparison) -> None:
        data = block.data
        uvw = np.array([data.u, data.v, 0 * data.u if data.w is None else data.w], np.float32)
        weighted = (block.weight * (block.values - block.model)).astype(np.complex64)
        labels = np.array([one.images[one.bins(data)] for one in self._binnings], np.int16)
        rows = (labels >= 0).any(axis=0)
        self._rows.append([uvw[:, rows], weighted[rows], labels[:, rows]])

    @property
    def sums(self) -> list[tuple[Array, Array]]:
        uvw, weighted, labels = (
            np.concatenate(one, axis=-1) for one in zip(*self._rows, strict=True)
        )
        grid, made = self._imager.weights.grid, []
        for one, label in zip(self._binnings, labels, strict=True):
            images = np.zeros((one.images.max() + 1, *grid.shape), np.float32)
            squares, order = np.zeros(len(images)), np.argsort(label, kind="stable")
            for index, rows in enumerate(
                np.split(order, label[order].searchsorted(range(len(images))))[1:]
            ):
                if len(rows):
                    u, v, w = uvw[:, rows].astype(float)
                    gridder = Gridder(grid, u, v, w if self._imager.w_term else None, _ACCURACY, 1)
                    images[index] = gridder.adjoint(weighted[rows], np.float32)
                    squares[index] = np.sum(np.abs(weighted[rows].astype(complex)) ** 2)
            made.append((images, squares))
        return made


def peaks(images: Array, squares: Array) -> Array:
    """For each image, the row and the column of its extreme, and its height over the speckle."""
    found = np.zeros((len(images), 3))
    for row, image, square in zip(found, images, squares, strict=True):
        place = np.unravel_index(np.abs(image).argmax(), image.shape)
        row[:] = *place, image[place] / np.sqrt(square / 2 or 1)
    return found
