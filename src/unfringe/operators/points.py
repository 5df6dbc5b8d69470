"""Compact sources that lie between pixels: their exact visibilities, and stand-ins on the grid.

A set of sources is an array with one row each, whose columns are named below.
"""

from functools import cache

import numpy as np

from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.operators.compiled import in_threads, kernel

#: Flux; place in pixels; covariance of a Gaussian in pixels², zero for a point; spectral index;
#: and whether the covariance is being fitted.
FLUX, ROW, COLUMN, ROW_ROW, ROW_COLUMN, COLUMN_COLUMN, INDEX, SIZED = range(8)
PLACE, COVARIANCE = slice(ROW, COLUMN + 1), slice(ROW_ROW, COLUMN_COLUMN + 1)
#: A source's spectrum is a polynomial with this many terms in t = ln(ν/ν₀).
TERMS = 6
_BLOCK = 512
#: β of Kaiser's window, whose ripple is about exp(−β).
_KAISER = 13.5


def no_sources(count: int = 0) -> Array:
    """A table of zeros."""
    return np.zeros((count, SIZED + 1))


def offsets(sources: Array, grid: Grid) -> tuple[Array, Array]:
    """East and north of each source, in radians."""
    return (
        (grid.shape[1] // 2 - sources[:, COLUMN]) * grid.pixel,
        (sources[:, ROW] - grid.shape[0] // 2) * grid.pixel,
    )


def principal_axes(sources: Array) -> tuple[Array, Array]:
    """The variances along the minor and major axes, and those axes as columns (row, column)."""
    return np.linalg.eigh(sources[:, [[ROW_ROW, ROW_COLUMN], [ROW_COLUMN, COLUMN_COLUMN]]])


def covariance_of(variances: Array, axes: Array) -> Array:
    """The inverse of `principal_axes`: the columns COVARIANCE."""
    return np.einsum("kia,ka,kja->kij", axes, variances, axes)[:, [0, 0, 1], [0, 1, 1]]


@kernel
def _add_sources(places: Array, shapes: Array, spectra: Array, where: Array, out: Array) -> None:
    """Sine, cosine and exponential are Taylor series of a part of their argument, good to 1e-9,
    which vectorise.
    """
    real, imaginary, envelope = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(out), _BLOCK):
        end = min(start + _BLOCK, len(out))
        u, v, w, t = (
            where[0, start:end],
            where[1, start:end],
            where[2, start:end],
            where[3, start:end],
        )
        real[:], imaginary[:], envelope[:] = 0, 0, 1
        for k in range(len(places)):
            east, north, depth = places[k]
            uu, uv, vv = shapes[k]
            c0, c1, c2, c3, c4, c5 = spectra[k]
            if uu or vv:
                for i in range(u.size):
                    x = max(uu * u[i] ** 2 + uv * u[i] * v[i] + vv * v[i] ** 2, -64.0) / 128
                    y = 1 + x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6)))))
                    for _ in range(7):
                        y *= y
                    envelope[i] = y
            for i in range(u.size):
                turns = u[i] * east + v[i] * north + w[i] * depth
                x = np.pi * (turns - np.floor(turns + 0.5))
                y = x * x
                sin = 1 - y / 110 * (1 - y / 156)
                sin = x * (1 - y / 6 * (1 - y / 20 * (1 - y / 42 * (1 - y / 72 * sin))))
                cos = 1 - y / 90 * (1 - y / 132 * (1 - y / 182))
                cos = 1 - y / 2 * (1 - y / 12 * (1 - y / 30 * (1 - y / 56 * cos)))
                flux = c0 + t[i] * (c1 + t[i] * (c2 + t[i] * (c3 + t[i] * (c4 + t[i] * c5))))
                flux *= envelope[i]
                real[i] += flux * (1 - 2 * sin * sin)
                imaginary[i] -= flux * 2 * sin * cos
            if uu or vv:
                envelope[:] = 1
        for i in range(u.size):
            out[start + i] += complex(real[i], imaginary[i])


def source_visibilities(
    sources: Array, grid: Grid, spectra: Array, uvwt: tuple[Array, ...], threads: int = 1
) -> Array:
    """Σ S(t)·exp(−2π²uᵀCu)·exp(−2πi(uα + vδ + w(n − 1))), by a direct sum.

    Args:
        spectra: For each source, the `TERMS` coefficients of S in rising powers of t.
        uvwt: u, v, w and t of each visibility.
    """
    east, north = offsets(sources, grid)
    squared = np.minimum(east**2 + north**2, 1)
    places = np.stack([east, north, -squared / (1 + np.sqrt(1 - squared))], axis=1)
    shapes = sources[:, [COLUMN_COLUMN, ROW_COLUMN, ROW_ROW]] * [1, -2, 1]
    shapes = np.ascontiguousarray(-2 * (np.pi * grid.pixel) ** 2 * shapes)
    out, spectra = np.zeros(len(uvwt[0]), complex), np.ascontiguousarray(spectra)

    def add(rows: slice) -> None:
        _add_sources(places, shapes, spectra, np.array([one[rows] for one in uvwt]), out[rows])

    step = max(-(-len(out) // threads), 20_000)
    in_threads(add, [slice(i, i + step) for i in range(0, len(out) or 1, step)])
    return out


def spreading_reach(band: float) -> float:
    """The half-width in pixels that `spread_points` needs for baselines within this band."""
    return 1.04 * _KAISER / (2 * np.pi * (0.5 - band)) if band < 0.5 else np.inf


def spread_points(image: Array, places: Array, flux: Array, reach: float) -> None:
    """Add signed patches that have the points' visibilities to 3e-6: a sinc in Kaiser's window.

    That holds with a w-term too, which over a patch only adds to the fringe's frequency.
    """
    pixels = np.ceil(places - reach).astype(int)[..., None] + np.arange(int(2 * reach) + 1)
    away = pixels - places[..., None]
    window = np.i0(_KAISER * np.sqrt(np.maximum(1 - (away / reach) ** 2, 0))) / np.i0(_KAISER)
    taps = np.sinc(away) * window
    for (rows, columns), (down, across), amount in zip(pixels, taps, flux, strict=True):
        box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        image[box] += np.outer(amount * down, across)


@cache
def _quadrature() -> tuple[Array, Array]:
    """The 7 × 7 points of Gauss and Hermite for a round Gaussian, and their parts of its flux."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    lattice = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    return lattice, np.outer(weights, weights).ravel() / weights.sum() ** 2


def share_out(sources: Array, shape: tuple[int, int]) -> Array:
    """The sources as flux per pixel, each with its flux and its centroid.

    A point is shared among its four pixels; a Gaussian is first sampled at 7 × 7 points.
    """
    (lattice, parts), (variances, axes) = _quadrature(), principal_axes(sources)
    places = sources[:, PLACE, None] + axes * np.sqrt(np.maximum(variances, 0))[:, None] @ lattice
    flux = sources[:, FLUX, None] * parts
    rows, columns = (np.clip(places[:, axis], 0, side - 1) for axis, side in enumerate(shape))
    top, left = (
        np.minimum(rows.astype(int), shape[0] - 2),
        np.minimum(columns.astype(int), shape[1] - 2),
    )
    image = np.zeros(shape)
    for row, down in ((top, 1 + top - rows), (top + 1, rows - top)):
        for column, across in ((left, 1 + left - columns), (left + 1, columns - left)):
            np.add.at(image, (row, column), flux * down * across)
    return image


@cache
def _interpolator(taps: int, band: float) -> tuple[Array, Array]:
    """Frequencies within the band, and the map from a spectrum there to the nearest `taps`."""
    frequencies = np.linspace(-band, band, taps + 5)
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(taps)))
    return frequencies, np.linalg.pinv(waves, rcond=3e-3)


def stamp_error(band: float) -> float:
    """Roughly the relative error of a stamp, which grows as the band nears half a cycle a pixel."""
    return float(10 ** np.interp(band, (0.4, 0.5), (-3.0, -1.0)))


class Stamps:
    """Small signed patches of pixels that have nearly the visibilities of the sources.

    They let a solver move the sources without touching the data. The next exact pass over the
    data corrects their error.

    Args:
        band: The longest baseline, in cycles a pixel.
        corners: Those of the stamps that these are to be compared with. Beyond the band, patches
            with other corners differ widely.

    Attributes:
        corners: Row and column at which each patch begins.
        centres, pixels: The flat index of each source's nearest pixel, and of those of its patch.
        patches: Shape (sources, 6, taps, taps): at unit flux, the patch and its derivatives by
            row, column, and the covariance along the minor axis, across the axes and along the
            major axis.
        variances, axes: See `principal_axes`.
    """

    def __init__(
        self, sources: Array, shape: tuple[int, int], band: float, corners: Array | None = None
    ) -> None:
        self.sources, self.shape, band = sources, shape, min(band, 0.46)
        taps = min(int(np.clip(np.ceil(2.2 / (0.5 - band)), 12, 24)), *shape)
        if corners is None:
            corners = np.floor(sources[:, PLACE] + 1 - taps / 2).astype(int)
        self.corners = np.clip(corners, 0, np.subtract(shape, taps))
        self.variances, self.axes = principal_axes(sources)
        frequencies, fit = _interpolator(taps, band)
        self.patches = np.zeros((len(sources), 6, taps, taps))
        if len(sources):
            self._fill(frequencies, fit)
        nearest = np.rint(sources[:, PLACE]).astype(int).T
        self.centres = np.ravel_multi_index(tuple(nearest), shape, mode="clip")
        rows, columns = self.corners.T[..., None] + np.arange(taps)
        self.pixels = rows[:, :, None] * shape[1] + columns[:, None, :]

    def _fill(self, frequencies: Array, fit: Array) -> None:
        """A point's patch is a product of one row and one column; a Gaussian's is not."""
        turn, away = -2j * np.pi * frequencies, self.sources[:, PLACE] - self.corners
        down, across = np.exp(away.T[..., None] * turn)
        (row, steep), (column, wide) = (
            ((one @ fit.T).real, (one * turn @ fit.T).real) for one in (down, across)
        )
        for index, (a, b) in enumerate(((row, column), (steep, column), (row, wide))):
            self.patches[:, index] = a[:, :, None] * b[:, None, :]
        if not (sized := (self.sources[:, SIZED] > 0) | self.variances.any(axis=1)).any():
            return
        axes = self.axes[sized].transpose(1, 2, 0)[..., None, None]
        minor, major = axes[0] * turn.imag[:, None] + axes[1] * turn.imag
        small, large = self.variances[sized].T[..., None, None]
        spectrum = down[sized, :, None] * across[sized, None, :]
        spectrum *= np.exp(-(small * minor**2 + large * major**2) / 2)
        factors = 1, turn[:, None], turn, -(minor**2) / 2, -minor * major, -(major**2) / 2
        for index, factor in enumerate(factors):
            self.patches[sized, index] = (fit @ (spectrum * factor) @ fit.T).real

    def add(self, image: Array, amounts: Array) -> None:
        """image += Σ amounts[k, j]·patches[k, j], in place. `amounts` may have fewer columns."""
        values = np.einsum("kj,kjxy->kxy", amounts, self.patches[:, : amounts.shape[1]])
        np.add.at(image.reshape(-1), self.pixels.ravel(), values.ravel().astype(image.dtype))

    def read(self, image: Array) -> Array:
        """The adjoint of `add`: the inner product of the image with every patch."""
        return np.einsum("kjxy,kxy->kj", self.patches, image.reshape(-1)[self.pixels])

    @property
    def room(self) -> Array:
        """How far each source may move back, and forth, along each axis within the field."""
        places = self.sources[:, PLACE] + 0.5
        return np.array([places, self.shape - places])

    def moved(self, amounts: Array, widest: float) -> Array:
        """The sources that these amounts of the patches stand for, to first order.

        None moves by over half a pixel, no flux falls below zero, and no variance leaves the
        range 0 to `widest`.
        """
        sources = self.sources.copy()
        sources[:, FLUX] = np.maximum(sources[:, FLUX] + amounts[:, 0], 0)
        size = np.maximum(sources[:, [FLUX]], self.sources[:, [FLUX]] / 2)
        changes = amounts[:, 1:] / np.where(size > 0, size, np.inf)
        back, forth = np.minimum(self.room, 0.5)
        sources[:, PLACE] += np.clip(changes[:, :2], -back, forth)
        change = changes[:, [[2, 3], [3, 4]]] + self.variances[:, :, None] * np.eye(2)
        variances, turn = np.linalg.eigh(change)
        sources[:, COVARIANCE] = covariance_of(np.clip(variances, 0, widest), self.axes @ turn)
        return sources
