"""Joining a block's channels on a window round their emission, as `window.py` does for a plane.

Of the whole field it needs one image for each channel, and no more set-up than that takes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.radio.block import Block
from unfringe.methods.radio.data.noise import noise_of
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.line_mask import find_line_peaks
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.sky.components import PROMOTED
from unfringe.methods.radio.sky.model import SkyModel, centred, padded
from unfringe.methods.radio.state import RadioState
from unfringe.methods.radio.window import holding, suits
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import VisibilityStream

#: The least side of a window, below which the data cost more than the pixels.
_LEAST = 64


class Reading(NamedTuple):
    """A channel that has been summarised, but not yet gridded."""

    imager: PlaneImager
    stream: VisibilityStream
    summary: DataSummary
    job: Job

    def begin(self) -> RadioState:
        """On the whole field. A request to stop does not end this, as there may be an image."""
        job = replace(self.job, stop=None) if self.job.stopped else self.job
        return self.imager.begin(self.stream, self.summary, job)

    def term(self, shape: tuple[int, ...]) -> DataSum:
        """On a window of this shape. No choice is recorded."""
        quiet = replace(self.job.for_task(), stop=None)
        return self.imager.within(shape).begin(self.stream, self.summary, quiet).term


class BlockWindow:
    """Grows until it holds the emission of these channels.

    Attributes:
        terms: Their data on the window; empty if no window is small enough to pay.
    """

    def __init__(self, block: Block, channels: Sequence[Reading]) -> None:
        self._block, self._channels = block, channels
        imager, _, summary, job = middle = channels[len(channels) // 2]
        self._whole, self._shape, self.terms = imager.grid.shape, (0, 0), list[DataSum]()
        # Continuum sources are in every channel, so that none would be joined.
        if suits(imager, summary, job, _LEAST) and not block.has_points(
            term := middle.term(self._whole)
        ):
            self._spectrum = term.psf.circulant
            self._plans = [one.imager.plan(*one[1:3], job.for_task(), "I") for one in channels]
            self._grown(dict.fromkeys(range(len(channels)), np.zeros(self._shape)))

    def _residuals(self, k: int, image: Array) -> Array:
        """On the whole field but within the user's mask, over their own noise."""
        (imager, _, summary, _), plan = self._channels[k], self._plans[k]
        sky, request = SkyModel(padded(image, self._whole)), Request(imager.equation(summary))
        work = plan.fields[0].residuals(sky, request, summary.sample.take(slice(1)))
        left, mask = plan.workers.total(work).image, imager.aids.mask
        return left / (noise_of(left[::2, ::2]) or 1) * (True if mask is None else mask)

    def _grown(self, images: dict[int, Array]) -> bool:
        """Whether the window had to grow, to hold what these images leave beyond it."""
        left = np.empty((len(images), *self._whole), "f4")
        for plane, (k, image) in zip(left, images.items(), strict=True):
            plane[...] = self._residuals(k, image)
        peaks = find_line_peaks(left, self._spectrum, self._block.shared, PROMOTED)
        peaks[centred(self._shape, self._whole)] = False
        if self.terms and not peaks.any():
            return False
        wanted = holding(np.argwhere(peaks), self._plans[0], np.maximum(self._shape, _LEAST))
        self._shape = tuple(np.minimum(wanted, self._whole).tolist())
        pays = 2 * np.prod(self._shape) <= np.prod(self._whole)
        self.terms = [one.term(self._shape) for one in self._channels] if pays else []
        return True

    def images(self) -> dict[int, Array] | None:
        """As `Block.images`, in a window beyond which they leave nothing; None if there is none."""
        while self.terms:
            images = self._block.images(self.terms)
            settled = self._block.job.stopped or not any(map(np.any, images.values()))
            if settled or not self._grown(images):
                return images
        return None
