"""Taking the plain points off the grid before any image is made.

On the grid a bright point needs negative sidelobes, and a positive image can only give it those
by raising a pedestal that no baseline sees. So such points are found as CLEAN would find them, on
the long baselines, and fitted by Gauss-Newton steps. They are only a start: the solver goes on to
move, resize or drop them.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.components import MOST_SOURCES
from unfringe.model.types import Array
from unfringe.operators.circulant import filtered
from unfringe.operators.points import FLUX, INDEX, PLACE, Stamps, no_sources

#: A peak is tried at this many times the noise and the rms about it, and this part of the highest
#: or of the last search's floor.
_PLAIN, _RANGE = 8.0, 0.1
#: In fringes: the side of the box for that rms, and the least distance between two points.
_AROUND, _APART = 12.0, 2.5
#: A point must leave less than this part of its peak, or this many deviations of the noise.
_LEFT, _NOISE = 0.1, 4.0
#: The most searches, and the steps of the fit after each.
_SEARCHES, _STEPS = 6, 2
#: The filter rises up to this part of the longest baseline, in this many rings.
_RISE, _RINGS = 0.6, 32


def _long_baselines(term: DataSum) -> Array:
    """A round filter under which the long baselines count evenly, and the short ones not at all."""
    shape, uv_max, density = (
        term.plan.grid.shape,
        min(term.plan.uv_max, 0.5),
        term.psf.circulant,
    )
    length = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])) / uv_max
    rings = np.minimum(length * _RINGS, _RINGS).astype(int).ravel()
    means = np.bincount(rings, density.ravel()) / np.maximum(np.bincount(rings), 1)
    middles = (np.arange(len(means)) + 0.5) / _RINGS
    floor = np.interp(_RISE, middles, means)
    gains = np.sin(np.pi / 2 * np.minimum(middles / _RISE, 1)) ** 4 / (means + floor + 1e-30)
    return np.interp(length, middles, ndimage.gaussian_filter1d(gains, 1) * (middles > 0.1))


class _Search:
    """The points so far, in apparent flux, and the filtered residuals in flux per beam."""

    def __init__(self, term: DataSum, found: Residuals) -> None:
        self.term, self.found, self.points = term, found, no_sources()
        shape, gains = term.plan.grid.shape, _long_baselines(term)
        down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
        response = gains * term.psf.circulant * np.where(across % 0.5, 2, 1) / np.prod(shape)
        peak = response.sum() or 1
        self.noise = term.pixel_noise() * np.vdot(response, gains) ** 0.5 / peak
        self.gains = (gains / peak / term.sums.weight).astype(np.float32)
        moments = [[np.sum(response * a * b) for b in (down, across)] for a in (down, across)]
        self.softness = np.linalg.pinv(4 * np.pi**2 * np.array(moments) / peak)
        self.fringe, self._model = 1 / min(term.plan.uv_max, 0.5), np.zeros(shape, np.float32)
        self.floor = np.inf
        self.update()

    def _stamps(self) -> Stamps:
        return Stamps(self.points, self._model.shape, self.term.plan.uv_max)

    def whole(self) -> Array:
        """The points with the primary beam divided out."""
        points, beam = self.points.copy(), self.term.beam
        points[:, FLUX] /= 1 if beam is None else beam.flat[self._stamps().centres]
        return points

    def update(self) -> None:
        """The residuals of the present points."""
        if len(self.points) or self._model.any():
            model = np.zeros_like(self._model)
            self._stamps().add(model, self.whole()[:, [FLUX]])
            self.found, self._model = self.term.moved(self.found, model - self._model), model
        self.image = filtered(
            self.found.image.astype("f4"), self.gains, self.term.plan.workers.threads
        )

    def add_peaks(self) -> bool:
        """New points on the plain peaks; False if there are none."""
        image, apart, beam = self.image, _APART * self.fringe, self.term.beam
        edge, side = int(apart), int(_AROUND * self.fringe) | 1
        inner = image[edge:-edge, edge:-edge]  # the filter wraps round the edges
        if not inner.size or self.floor <= _PLAIN * self.noise:
            return False
        floor = self.floor = max(_PLAIN * self.noise, _RANGE * min(inner.max(), self.floor))
        places = np.argwhere((inner > floor) & (inner >= ndimage.maximum_filter(inner, edge | 1)))
        places = places[np.argsort(-inner[*places.T], kind="stable")][: 2 * MOST_SOURCES] + edge
        boxes = (tuple(slice(max(i - side // 2, 0), i + side // 2) for i in one) for one in places)
        rms = 1.48 * np.array([np.median(np.abs(image[box])) for box in boxes])
        new = no_sources(len(places))
        new[:, PLACE], new[:, FLUX], new[:, INDEX] = (
            places,
            image[*places.T],
            self.term.equation.index,
        )
        seen = True if beam is None else beam[*places.T] > 0.05 * beam.max()
        table = np.concatenate([self.points, new[(new[:, FLUX] > _PLAIN * rms) & seen]])
        crowded = KDTree(table[:, PLACE]).query_pairs(apart, output_type="ndarray")[:, 1]
        table = np.delete(table, crowded[crowded >= len(self.points)], axis=0)[:MOST_SOURCES]
        added, self.points = len(table) > len(self.points), table
        return added

    def step(self) -> None:
        """Each point takes up the flux and the shift that the residuals show under it."""
        stamps = self._stamps()
        amounts = stamps.read(self.image)
        amounts[:, 1:3], amounts[:, 3:] = amounts[:, 1:3] @ self.softness, 0
        points = stamps.moved(amounts, 0)
        self.points = points[points[:, FLUX] > 0]
        self.update()

    def drop_poor(self) -> None:
        """Leave to the solver what is resolved, double, or a knot of a wider source."""
        reach = np.arange(-round(self.fringe), round(self.fringe) + 1)
        rows, columns = (
            np.clip(np.rint(place).astype(int)[:, None] + reach, 0, side - 1)
            for place, side in zip(self.points[:, PLACE].T, self.image.shape, strict=True)
        )
        left = np.abs(self.image[rows[:, :, None], columns[:, None]]).max(axis=(1, 2))
        self.points = self.points[left < _LEFT * self.points[:, FLUX] + _NOISE * self.noise]


def plain_points(term: DataSum, found: Residuals) -> Array:
    """The points that stand out of these residuals of the empty image."""
    if term.traits.direct:
        return no_sources()
    search = _Search(term, found)
    for _ in range(_SEARCHES):
        if not search.add_peaks():
            break
        search.update()
        for _ in range(_STEPS):
            search.step()
    if len(search.points):
        search.step()
        search.drop_poor()
    return search.whole()
