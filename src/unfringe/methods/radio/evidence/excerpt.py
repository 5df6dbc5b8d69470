"""A small problem that stands for a large one, so that it can be solved many times.

Its grid is a window round the emission. Its data are the visibilities of the present sky in that
window, plus the averaged residuals. So it has no gains, outliers, spectra, beam or w-term, and no
sky beyond the window, and it does not depend on how much empty sky the image has.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.data.weighting import DensityWeights
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.evidence.averaging import Averager, Averages
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.sky.components import has_point_sources
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.points import FLUX, offsets
from unfringe.priors.shrinkage import shrink

#: The window leaves out this part of the flux on each side, and then grows by this factor and
#: this many fringes. Its side lies in this range of pixels, if the image has as many.
_STRAY, _GROWTH, _MARGIN, _SIDES = 0.005, 1.25, 12, (128, 384)
#: A sky that leaves this part of the signal's power says little about where the emission is.
_UNEXPLAINED = 0.02


def bulk_of(brightness: Array, axis: int) -> Array:
    """Along one axis: where the bulk of this flux begins, its median, and where it ends."""
    share = np.cumsum(brightness.sum(axis=1 - axis))
    return np.searchsorted(share, share[-1] * np.array([_STRAY, 0.5, 1 - _STRAY]))


def side_for(extent: float, uv_max: float) -> int:
    """That of a window for emission over so many pixels."""
    return 16 * int(np.ceil((_GROWTH * extent + _MARGIN / uv_max) / 16))


def _window(brightness: Array, uv_max: float, least: int) -> tuple[slice, ...]:
    """Round the bulk of this flux; or, where that is too wide, round its median."""
    spans = []
    for axis, size in enumerate(brightness.shape):
        low, median, high = bulk_of(brightness, axis)
        wanted = side_for(high - low + 1, uv_max)
        side = min(max(wanted, least), size, _SIDES[1])
        middle = (low + high + 1) // 2 if wanted <= side else median
        start = int(np.clip(middle - side // 2, 0, size - side))
        spans.append(slice(start, start + side))
    return tuple(spans)


def _brightness(term: DataSum, sky: SkyModel, found: Residuals) -> Array:
    """The size of the apparent flux in each pixel, with the peaks and troughs of the residuals."""
    left, noise = np.abs(found.image) / term.sums.weight, term.pixel_noise(found.misfit)
    brightness = np.abs(term.apparent(sky.image))
    brightness += shrink(left, max(DETECTION * noise, left.max() / 2)) * term.plan.uv_max**2
    brightness.flat[left.argmax()] += 1e-6 * noise
    return brightness


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The averaged data of a window.

    Attributes:
        data: With errors as the measured noise implies them.
        averages, variance: What they were made from, and that noise over the stated one.
        pairs: How many it was measured on; infinite if it is as stated.
        sky: The present sky in the window, as the array sees it.
        points: Whether there are point sources.
        is_whole: Whether the window is wide enough for the emission.
        mask: The user's, in the window.
        reweighted: Whether the weights allow for errors of baselines.
    """

    data: Visibilities
    averages: Averages
    variance: float
    pairs: float
    grid: Grid
    sky: SkyModel
    points: bool
    is_whole: bool
    mask: Array | None
    reweighted: bool

    @property
    def groups(self) -> Array:
        """Of each visibility; see `averaging.groups_of`."""
        return self.averages.groups

    @property
    def squares(self) -> Array:
        """The misfit of each visibility for the present sky."""
        return self.data.weight * np.abs(self.averages.visibilities(1).values) ** 2

    def chi2_with(self, misfit: float, rows: Array) -> float:
        """χ² per datum of the original data behind these rows, given the rows' thermal misfit."""
        whole = misfit * self.variance + (self.averages.scatter * self.averages.thermal)[rows].sum()
        return float(whole / (2 * self.averages.counts[rows].sum()))

    def term(self, rows: Array, threads: int) -> DataSum:
        """The misfit of some of the data, which need no calibration."""
        quiet, stream = Job(threads=threads), as_stream(self.data.take(rows))
        plan = make_plan(stream, summarise(stream, quiet, twins=False), self.grid, quiet)
        return DataSum.of(replace(plan, mask=self.mask), MeasurementEquation())


def excerpt_of(state: RadioState, options: SolverOptions) -> Excerpt:
    """One pass over the data. Of several fields, the one with most signal stands for all."""
    state, found = state.measured()
    term, sky, plan, equation = state.term, state.sky, state.term.plan, state.equation
    field, points = term.best_field(sky), options.points is not False and has_point_sources(term)
    excess = found.misfit - term.bound
    lacking = excess > 0 and excess > _UNEXPLAINED * (state.signal() + excess)
    brightness = _brightness(term, sky, found)[field.window]
    rows, columns = window = _window(brightness, plan.uv_max, _SIDES[int(lacking)])
    whole, grid = field.placement.grid, Grid(brightness[window].shape, plan.grid.pixel)
    east, north = whole.east[columns][grid.shape[1] // 2], whole.north[rows][grid.shape[0] // 2]
    averager = partial(Averager, east, north, 0.5 / grid.field, field.imager.flat)
    request = Request(equation, equation.flagging).gathering("averages", averager)
    averaging = partial(field.imager.gathered, field.apparent(sky, equation), request)
    averages = plan.workers.total(field.over(averaging))["averages"]
    sky = sky.within(field.window)
    extended, sources = sky.extended, sky.sources.copy()
    if beam := field.placement.beam:
        sources[:, FLUX] *= beam.at(*offsets(sources, whole), 0)
        extended = extended * beam.on_grid(0)
    own = SkyModel(extended, sources).within(window)
    left = averages.visibilities(term.variance)
    flat = replace(field.imager.predictor, grid=grid, beam=None, span=(0.0, 0.0))
    imager = replace(field.imager, weights=DensityWeights(grid), predictor=flat, w_term=False)
    data = replace(
        left, values=left.values + imager.predict(flat(own, 0), MeasurementEquation(), left)
    )
    is_whole = max(grid.shape) < _SIDES[1] and not (
        plan.summary.observation.pointings or plan.others
    )
    noise = term.variance, np.inf if equation.variance == 1 else max(plan.estimator.count, 1)
    mask = None if plan.mask is None else plan.mask[field.window][window]
    points = points or len(own.sources) > 0
    reweighted = equation.systematic is not None
    return Excerpt(data, averages, *noise, grid, own, points, is_whole, mask, reweighted)
