"""From lit pixels to sources: positions off the grid, spectra, errors and significance."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.stats import norm

from unfringe.methods.sources.spectra import CubeOperator, Spectra
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.types import Array

_MOST_SOURCES = 300
#: Each round adds at most so many peaks of the residual, each at least this part of the highest.
#: Bolder rounds let false sources take up the few data that a channel has.
_MOST_ADDED, _NEAR_TOP = 4, 0.7
#: Rounds without a better fit before the search gives up.
_PATIENCE = 3


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _deviations(square_sum: Array, count: int) -> Array:
    """A χ² with `count` degrees of freedom as so many normal deviations (Wilson & Hilferty)."""
    return (np.cbrt(square_sum / count) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))


class SourceFit:
    """The least-squares spectra of sources at given places (variable projection).

    Args:
        places: Offsets east and north in radians, shape (2, sources).
    """

    def __init__(self, spectra: Spectra, places: Array) -> None:
        self.spectra, self.places = spectra, places
        self.columns = spectra.columns(*places)
        gram = self.columns @ _transposed(self.columns)
        ridge = 1e-9 * spectra.noise[:, None, None] ** 2 * np.eye(places.shape[1])
        self.covariance = np.linalg.inv(gram + ridge)
        self.flux = (self.covariance @ (self.columns @ spectra.target[..., None]))[..., 0]
        self.residual = spectra.target - (self.flux[:, None] @ self.columns)[:, 0]
        self.misfit = float((self.residual**2).sum())

    def __len__(self) -> int:
        return self.places.shape[1]

    @property
    def excess(self) -> float:
        """χ² for each degree of freedom."""
        return self.misfit / max(self.spectra.count - self.flux.size - self.places.size, 1)

    @cached_property
    def _linearised(self) -> tuple[Array, Array, Array]:
        """The places' Fisher matrix and gradient with the spectra free, and how those follow."""
        half, spectra = self.spectra.u.shape[1], self.spectra
        turned = np.concatenate([self.columns[..., half:], -self.columns[..., :half]], axis=2)
        turned *= 2 * np.pi * self.flux[..., None]
        slopes = np.concatenate(
            [turned * np.tile(axis, 2)[:, None] for axis in (spectra.u, spectra.v)], axis=1
        )
        overlap = self.columns @ _transposed(slopes)
        following = self.covariance @ overlap
        fisher = (slopes @ _transposed(slopes) - _transposed(overlap) @ following).sum(axis=0)
        return fisher, (slopes @ self.residual[..., None]).sum(axis=0)[:, 0], following

    def refined(self, longest_step: float, iterations: int) -> "SourceFit":
        """The fit after Levenberg-Marquardt steps on the places."""
        fit, damping = self, 1e-3
        for _ in range(iterations if len(self) else 0):
            fisher, gradient, _ = fit._linearised
            step = np.linalg.lstsq(fisher + damping * np.diag(np.diag(fisher)), gradient)[0]
            if step @ gradient < max(0.05, 1e-3 * (fit.excess - 1) * fit.spectra.count):
                break
            trial = SourceFit(
                fit.spectra, fit.places + np.clip(step, -longest_step, longest_step).reshape(2, -1)
            )
            fit, damping = (
                (trial, damping / 10)
                if trial.misfit < fit.misfit
                else (fit, max(damping * 30, 0.1))
            )
        return fit

    @property
    def significance(self) -> Array:
        """Of each source in deviations, as a continuum or, if that is more, channel by channel."""
        variance = np.einsum("cii->ci", self.covariance) * max(self.excess, 1)
        continuum = (self.flux / variance).sum(axis=0) / np.sqrt((1 / variance).sum(axis=0))
        lines = _deviations((np.maximum(self.flux, 0) ** 2 / variance).sum(axis=0), len(variance))
        return np.maximum(continuum, np.where(continuum > 0, lines, 0))

    def errors(self) -> tuple[Array, Array, Array]:
        """Deviations of the places, the spectra and the mean fluxes, each allowing for the rest.

        They grow with the misfit if the fit is poor.
        """
        fisher, _, following = self._linearised
        covariance, own = (
            np.linalg.pinv(fisher, hermitian=True),
            np.einsum("cii->ci", self.covariance),
        )
        spectrum = own + ((following @ covariance) * following).sum(axis=-1)
        mean = following.mean(axis=0)
        flux = own.sum(axis=0) / len(own) ** 2 + ((mean @ covariance) * mean).sum(axis=-1)
        scale = max(self.excess, 1)
        return tuple(
            np.sqrt(scale * np.abs(one))
            for one in (np.diag(covariance).reshape(2, -1), spectrum, flux)
        )  # type: ignore[return-value]


def _peaks(image: Array, grid: Grid, least: float, most: int, centroid: bool) -> Array:
    """Places of the highest local maxima above `least`."""
    found = np.flatnonzero((image > least) & (image == ndimage.maximum_filter(image, 3)))
    rows, columns = np.unravel_index(
        found[np.argsort(-image.flat[found])[: max(most, 0)]], grid.shape
    )
    axes = np.broadcast_arrays(grid.east, grid.north[:, None])
    if not centroid:
        return np.array([axis[rows, columns] for axis in axes])
    total = ndimage.uniform_filter(image, 3, mode="constant")[rows, columns]
    return np.array(
        [
            ndimage.uniform_filter(image * axis, 3, mode="constant")[rows, columns] / total
            for axis in axes
        ]
    )


def _apart(places: Array, others: Array) -> Array:
    return np.hypot(*(places[:, :, None] - others[:, None]))


def _merged(fit: SourceFit, reach: float) -> SourceFit:
    """Sources too close to tell apart become one, at their centre of light."""
    close = np.argwhere(np.triu(_apart(fit.places, fit.places) < reach, 1))
    if not close.size:
        return fit
    places, light, kept = (
        fit.places.copy(),
        np.abs(fit.flux.sum(axis=0)) + 1e-300,
        np.ones(len(fit), bool),
    )
    for first, second in close:
        if kept[first] and kept[second]:
            places[:, first] = np.average(
                places[:, [first, second]], axis=1, weights=light[[first, second]]
            )
            kept[second] = False
    return SourceFit(fit.spectra, places[:, kept])


def _pruned(fit: SourceFit, threshold: float, fringe: float) -> SourceFit:
    """Without the insignificant sources. Of close ones only the weakest goes at a time, as a
    source split in two makes both halves look weak."""
    while len(fit) and (significance := fit.significance).min() < threshold:
        weaker_nearby = (
            (_apart(fit.places, fit.places) < fringe) & (significance < significance[:, None])
        ).any(axis=1)
        fit = SourceFit(fit.spectra, fit.places[:, (significance >= threshold) | weaker_nearby])
    return fit


def _seeds(image: Array, grid: Grid, most: int) -> Array:
    """The peaks of the sparse image; only the highest if stars between pixels have smeared it."""
    peaks = image[image == ndimage.maximum_filter(image, 3)]
    sharp = np.sort(peaks)[-most:].sum() > 0.9 * image.sum()
    return _peaks(image, grid, 0, most if sharp else min(most, _MOST_ADDED), centroid=True)


def find_sources(spectra: Spectra, image: Array, grid: Grid, job: Job) -> SourceFit:
    """From the peaks of a sparse image: refine, merge, prune, and add what the residual shows."""
    fringe = 1 / np.hypot(spectra.u, spectra.v).max()
    threshold = float(norm.isf(0.01 / (4 * (grid.field / fringe) ** 2 + 1)))
    # Each channel must keep some freedom, after a flux for each source and its share of the places.
    most = min(int(0.7 * spectra.count / (len(spectra.u) + 2)), _MOST_SOURCES)
    finer = max(int(np.ceil(2.5 * grid.pixel / fringe)), 1)
    fine = Grid((finer * grid.shape[0], finer * grid.shape[1]), grid.pixel / finer)
    grey = CubeOperator(spectra.as_grey(), fine)
    fit, noise = (
        SourceFit(spectra, _seeds(image, grid, max(most // 2, 1))),
        np.linalg.norm(spectra.noise),
    )
    best, idle = np.inf, 0
    while idle < _PATIENCE and not job.stopped:
        fit = _merged(fit.refined(fringe / 4, 2), fringe / 5)
        best, idle = (fit.misfit, 0) if fit.misfit < 0.99 * best else (best, idle + 1)
        job.report("catalogue", len(fit) / (len(fit) + 20), fit.misfit / spectra.count)
        residual = np.concatenate(np.split(fit.residual, 2, axis=1)).reshape(1, -1)
        height = grey.adjoint(residual)[0] / noise
        # Until the rest are found they act as noise, and a source below their level may be false.
        real = (
            np.sqrt(np.mean(np.maximum(fit.flux, 0) ** 2, axis=0))
            > _NEAR_TOP * height.max() / noise
        )
        fit = fit if real.all() else SourceFit(spectra, fit.places[:, real])
        least = max(0.8 * threshold * np.sqrt(max(fit.excess, 1)), _NEAR_TOP * height.max())
        least = min(least, max(0.999 * height.max(), threshold))  # a poor fit always tries one more
        extra = _peaks(height, fine, least, min(most - len(fit), _MOST_ADDED), centroid=False)
        extra = extra[:, (_apart(extra, fit.places) > fringe / 4).all(axis=1)]
        if not extra.size:
            break
        fit = SourceFit(spectra, np.hstack([fit.places, extra]))
    fit = _pruned(fit.refined(fringe / 4, 20), threshold, fringe)
    job.choose(
        "detection limit", f"{threshold:.2g} σ", "noise alone passes it in one field of a hundred"
    )
    return SourceFit(
        spectra, fit.refined(fringe / 4, 20).places[:, np.argsort(-fit.flux.sum(axis=0))]
    )
