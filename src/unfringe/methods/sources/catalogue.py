"""From lit pixels to sources: which there are, and where."""

import numpy as np
from scipy import ndimage
from scipy.stats import norm

from unfringe.methods.iteration import Iteration
from unfringe.methods.sources.fit import SourceFit
from unfringe.methods.sources.spectra import CubeOperator, Spectra
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.solvers.state import Resumable

#: The fit of the positions is dense, so its cost grows as the cube of this.
_MOST_SOURCES = 300
#: Each round adds at most so many peaks of the residual, each at least this part of the highest.
#: Bolder rounds let false sources take up the few data that a channel has.
_MOST_ADDED, _NEAR_TOP = 4, 0.7
#: Rounds without a better fit before the search gives up.
_PATIENCE = 3


def _peaks(image: Array, grid: Grid, least: float, most: int, centroid: bool) -> Array:
    """Places of the highest local maxima above `least`."""
    found = np.flatnonzero((image > least) & (image == ndimage.maximum_filter(image, 3)))
    found = found[np.argsort(-image.flat[found])[: max(most, 0)]]
    places = np.array(np.broadcast_arrays(grid.east, grid.north[:, None]))
    if centroid:
        blurred = ndimage.uniform_filter([image, *(image * places)], (1, 3, 3), mode="constant")
        total, *moments = blurred.reshape(3, -1)[:, found]
        return np.array(moments) / total
    return places.reshape(2, -1)[:, found]


def _apart(places: Array, others: Array) -> Array:
    return np.hypot(*(places[:, :, None] - others[:, None]))


def _merged(fit: SourceFit, reach: float) -> SourceFit:
    """Sources too close to tell apart become one, at their centre of light."""
    close = np.argwhere(np.triu(_apart(fit.places, fit.places) < reach, 1))
    if not close.size:
        return fit
    places, kept = fit.places.copy(), np.ones(len(fit), bool)
    light = np.abs(fit.flux.sum(axis=0)) + 1e-300
    for pair in close:
        if kept[pair].all():
            places[:, pair[0]] = np.average(places[:, pair], axis=1, weights=light[pair])
            kept[pair[1]] = False
    return SourceFit(fit.spectra, places[:, kept])


def _pruned(fit: SourceFit, threshold: float, fringe: float) -> SourceFit:
    """Without the insignificant sources. Of close ones only the weakest goes at a time, as a
    source split in two makes both halves look weak."""
    while len(fit) and (significance := fit.significance).min() < threshold:
        near = _apart(fit.places, fit.places) < fringe
        weaker_nearby = (near & (significance < significance[:, None])).any(axis=1)
        fit = SourceFit(fit.spectra, fit.places[:, (significance >= threshold) | weaker_nearby])
    return fit


def _seeds(image: Array, grid: Grid, most: int) -> Array:
    """The peaks of the sparse image; only the highest if stars between pixels have smeared it."""
    peaks = image[image == ndimage.maximum_filter(image, 3)]
    sharp = np.sort(peaks)[-most:].sum() > 0.9 * image.sum()
    return _peaks(image, grid, 0, most if sharp else min(most, _MOST_ADDED), centroid=True)


class _Search(Resumable):
    """From the peaks of a sparse image: refine, merge, prune, and add what the residual shows."""

    saved = ("places", "best", "idle")

    def __init__(self, spectra: Spectra, image: Array, grid: Grid) -> None:
        self.spectra, self.fringe = spectra, 1 / np.hypot(spectra.u, spectra.v).max()
        self.threshold = float(norm.isf(0.01 / (4 * (grid.field / self.fringe) ** 2 + 1)))
        # A channel must keep some freedom after a flux for each source and its share of the places.
        self.most = min(int(0.7 * spectra.count / (len(spectra.u) + 2)), _MOST_SOURCES)
        finer = max(int(np.ceil(2.5 * grid.pixel / self.fringe)), 1)
        self.fine = Grid((finer * grid.shape[0], finer * grid.shape[1]), grid.pixel / finer)
        self.grey = CubeOperator(spectra.as_grey(), self.fine)
        self.places = _seeds(image, grid, max(self.most // 2, 1))
        self.best, self.idle, self.chi2 = np.inf, 0, np.inf

    def step(self) -> bool:
        """One round; returns whether the search is over."""
        fringe, threshold, noise = self.fringe, self.threshold, np.linalg.norm(self.spectra.noise)
        fit = _merged(SourceFit(self.spectra, self.places).refined(fringe / 4, 2), fringe / 5)
        better, self.chi2 = fit.misfit < 0.99 * self.best, fit.misfit / self.spectra.count
        self.best, self.idle = (fit.misfit, 0) if better else (self.best, self.idle + 1)
        residual = np.concatenate(np.split(fit.residual, 2, axis=1)).reshape(1, -1)
        height = self.grey.adjoint(residual)[0] / noise
        # Until the rest are found they act as noise, and a source below their level may be false.
        level = _NEAR_TOP * height.max()
        real = np.sqrt(np.mean(np.maximum(fit.flux, 0) ** 2, axis=0)) > level / noise
        fit = fit if real.all() else SourceFit(self.spectra, fit.places[:, real])
        least = max(0.8 * threshold * np.sqrt(max(fit.excess, 1)), level)
        least = min(least, max(0.999 * height.max(), threshold))  # a poor fit always tries one more
        extra = _peaks(height, self.fine, least, min(self.most - len(fit), _MOST_ADDED), False)
        extra = extra[:, (_apart(extra, fit.places) > fringe / 4).all(axis=1)]
        self.places = np.hstack([fit.places, extra])
        return not extra.size or self.idle >= _PATIENCE


def find_sources(spectra: Spectra, image: Array, grid: Grid, job: Job) -> SourceFit:
    """The significant sources that a sparse image leads to, brightest first."""
    search = _Search(spectra, image, grid)
    Iteration(search, search.step, lambda: search.chi2, _MOST_SOURCES).run(job, "catalogue")
    threshold, step = search.threshold, search.fringe / 4
    fit = _pruned(SourceFit(spectra, search.places).refined(step, 20), threshold, search.fringe)
    why = "noise alone passes it in one field of a hundred"
    job.choose("detection limit", f"{threshold:.2g} σ", why)
    return SourceFit(spectra, fit.refined(step, 20).places[:, np.argsort(-fit.flux.sum(axis=0))])
