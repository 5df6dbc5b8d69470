"""A small problem that stands for a large one, so that it can be solved many times.

Its grid is a window round the emission. Its data are the visibilities of the present sky in that
window, plus the averaged residuals. So it has no gains, outliers, spectra, beam or w-term, and no
sky beyond the window, and it does not depend on how much empty sky the image has.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.methods.radio.data.averaging import Averager, Averages
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.data.weighting import DensityWeights
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.equation import Calibration
from unfringe.methods.radio.measurement.passes import Request, Residuals, total
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.settings import Settings
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.points import FLUX, offsets
from unfringe.priors.shrinkage import shrink

#: The window leaves out this part of the flux on each side, and then grows by this factor and
#: this many fringes. Its side lies in this range of pixels, if the image has as many.
_STRAY, _GROWTH, _MARGIN, _SIDES = 0.005, 1.25, 12, (128, 384)
#: A sky that leaves this part of the signal's power says little about where the emission is.
_UNEXPLAINED = 0.02


def _window(brightness: Array, uv_max: float, least: int) -> tuple[slice, ...]:
    """Round the bulk of this flux; or, where that is too wide, round its median."""
    spans = []
    for axis, size in enumerate(brightness.shape):
        share = np.cumsum(brightness.sum(axis=1 - axis))
        low, median, high = np.searchsorted(share, share[-1] * np.array([_STRAY, 0.5, 1 - _STRAY]))
        wanted = 16 * int(np.ceil((_GROWTH * (high - low + 1) + _MARGIN / uv_max) / 16))
        side = min(max(wanted, least), size, _SIDES[1])
        middle = (low + high + 1) // 2 if wanted <= side else median
        start = int(np.clip(middle - side // 2, 0, size - side))
        spans.append(slice(start, start + side))
    return tuple(spans)


def _brightness(term: DataTerm, sky: SkyModel, found: Residuals) -> Array:
    """The size of the apparent flux in each pixel, with the peaks and troughs of the residuals."""
    left, noise = np.abs(found.image) / term.total_weight, term.pixel_noise(found.misfit)
    brightness = np.abs(term.plan.apparent(sky.image))
    brightness += shrink(left, max(DETECTION * noise, left.max() / 2)) * term.plan.uv_max**2
    brightness.flat[left.argmax()] += 1e-6 * noise
    return brightness


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The averaged data of a window.

    Attributes:
        data: With errors as the measured noise implies them.
        averages, variance: What they were made from, and that noise over the stated one.
        sky: The present sky in the window, as the array sees it.
        points: Whether there are point sources.
    """

    data: Visibilities
    averages: Averages
    variance: float
    grid: Grid
    sky: SkyModel
    points: bool

    @property
    def is_whole(self) -> bool:
        """Whether the window was wide enough for the emission."""
        return max(self.grid.shape) < _SIDES[1]

    @property
    def groups(self) -> Array:
        """Of each visibility; see `averaging.groups_of`."""
        return self.averages.groups

    @property
    def squares(self) -> Array:
        """The misfit of each visibility for the present sky."""
        return self.data.weight * np.abs(self.averages.visibilities(1).values) ** 2

    def chi2_with(self, misfit: float, rows: Array) -> float:
        """χ² per datum of the original data behind these rows, if the rows have this misfit."""
        whole = misfit * self.variance + self.averages.scatter[rows].sum()
        return float(whole / (2 * self.averages.counts[rows].sum()))

    def term(self, rows: Array, job: Job, positive: bool = True) -> DataTerm:
        """The misfit of some of the data, which are not to be mended."""
        return _plain_term(self.data.take(rows), self.grid, job, positive)


def _plain_term(data: Visibilities, grid: Grid, job: Job, positive: bool = True) -> DataTerm:
    settings = Settings(positivity=positive, points=job.settings.points, outliers=False)
    quiet = Job(settings, threads=job.threads)
    stream = as_stream(data)
    plan = make_plan(stream, summarise(stream, quiet, twins=False), grid, quiet)
    return DataTerm(plan, Calibration(None, 0), quiet)


def excerpt_of(term: DataTerm, sky: SkyModel, found: Residuals, outliers: bool) -> Excerpt:
    """One pass over the data. `found` are this sky's residuals; `outliers` are weighted down."""
    lacking = found.misfit - term.bound > _UNEXPLAINED * (term.sums.power - term.bound) > 0
    window = _window(_brightness(term, sky, found), term.plan.uv_max, _SIDES[int(lacking)])
    points = term.job.settings.points is not False and has_point_sources(term)
    term, sky, window = term.on_window(sky, window)
    plan, whole, (rows, columns) = term.plan, term.plan.grid, window
    grid = Grid((rows.stop - rows.start, columns.stop - columns.start), whole.pixel)
    east, north = whole.east[columns][grid.shape[1] // 2], whole.north[rows][grid.shape[0] // 2]
    seen = plan.imager.predictor(sky, term.calibration.index)
    request = Request(seen, term.calibration, term.variance if outliers else None)
    averaging = partial(plan.imager.averages, request, Averager(east, north, 0.5 / grid.field))
    (averages,) = total(term.job, averaging, plan.partitions)
    sources = sky.sources.copy()
    if beam := plan.imager.predictor.beam:
        sources[:, FLUX] *= beam.at(*offsets(sources, whole), 0)
    own = SkyModel(plan.apparent(sky.extended), sources).within(window)
    variance = term.variance * plan.estimator.correlation.factor
    left = averages.visibilities(variance)
    flat = replace(plan.imager.predictor, grid=grid, beam=None, span=(0.0, 0.0))
    imager = replace(plan.imager, weights=DensityWeights(grid), predictor=flat, w_term=False)
    model = imager.predict(own, Calibration(None, 0), left)
    return Excerpt(
        replace(left, values=left.values + model),
        averages,
        variance,
        grid,
        own,
        points or len(own.sources) > 0,
    )
