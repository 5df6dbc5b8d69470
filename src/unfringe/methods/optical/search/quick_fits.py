"""Simple shapes fitted by brute force: they size the field and start the search."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.model.grid import Grid
from unfringe.model.types import Array, Map
from unfringe.operators.beam import FWHM
from unfringe.operators.fourier import Nufft, point_phasors
from unfringe.operators.profiles import transform


class Blob(NamedTuple):
    """A Gaussian of this full width, or a uniform disc of this diameter. Angles are radians."""

    flux: float
    width: float
    disc: bool = False
    east: float = 0.0
    north: float = 0.0

    def visibilities(self, u: Array, v: Array) -> Array:
        """Its Fourier transform."""
        phase = np.pi * self.width * np.hypot(u, v) + 1e-9
        shape = transform("disc" if self.disc else "gaussian", phase)[0]
        if not (self.east or self.north):
            return self.flux * shape
        return (
            self.flux * shape * point_phasors(u, v, np.array(self.east), np.array(self.north))[:, 0]
        )

    def draw(self, grid: Grid) -> Array:
        """Its image, at least a pixel wide."""
        radius = np.hypot(grid.east - self.east, grid.north[:, None] - self.north)
        width = max(self.width, 1.2 * grid.pixel)
        if self.disc:
            shape = 1 - np.tanh((radius - width / 2) / (0.5 * grid.pixel))
        else:
            shape = np.exp(-0.5 * (FWHM * radius / width) ** 2)
        return self.flux * shape / max(shape.sum(), 1e-300)


class QuickFit(NamedTuple):
    """The best member of a family of shapes."""

    misfit: float
    name: str
    blobs: tuple[Blob, ...]

    @property
    def extent(self) -> float:
        """The field of view that holds it."""
        return max(
            2.4 * np.hypot(b.east, b.north) + (1.6 if b.disc else 2.5) * b.width for b in self.blobs
        )

    def draw(self, grid: Grid) -> Array:
        """Its image."""
        return np.sum([blob.draw(grid) for blob in self.blobs], axis=0)


def _companions(
    likelihood: ClosureLikelihood, star: Blob, fringe: float, whole: Map
) -> Iterable[tuple[Blob, ...]]:
    """Binaries at the peaks of the map of how much a faint companion would lower the misfit."""
    u, v, _ = likelihood.points
    grid, primary = Grid((240, 240), fringe / 4), star.visibilities(u, v) + 0j
    gain = -Nufft(grid, u, v, accuracy=1e-4).adjoint(likelihood(whole(primary))[1])
    peaks = np.flatnonzero((gain == maximum_filter(gain, 3)) & (grid.radius > fringe / 3))
    rows, columns = np.unravel_index(peaks[np.argsort(-gain.flat[peaks])[:16]], grid.shape)
    for (east, north), share, width in product(
        zip(grid.east[columns], grid.north[rows], strict=True), (0.03, 0.1, 0.25, 0.45), (0.3, 0.9)
    ):
        centre = 0 if "visphi" in likelihood.rows else share  # with no reference, the photocentre
        yield (
            Blob(1 - share, width * star.width, star.disc, -centre * east, -centre * north),
            Blob(share, 0.3 * star.width, star.disc, (1 - centre) * east, (1 - centre) * north),
        )


def quick_fits(
    likelihood: ClosureLikelihood, fringe: float, widest: float, whole: Map = np.asarray
) -> list[QuickFit]:
    """The best disc, Gaussian, core with halo, and binary; best first.

    Args:
        fringe, widest: The finest and the widest fringe of the data, in radians.
        whole: From a shape's visibilities to those of the sky, with all that is already known.
    """
    u, v, _ = likelihood.points
    # Shapes with no phases of their own are judged by the amplitudes alone.
    amplitudes = likelihood.altered(likelihood.weight * ~likelihood.is_phase)

    def score(judge: ClosureLikelihood) -> Callable[[tuple[Blob, ...]], float]:
        return lambda blobs: judge(whole(np.sum([one.visibilities(u, v) for one in blobs], 0)))[0]

    widths = np.geomspace(fringe / 10, max(1.5 * widest, 2 * fringe), 60)
    families: dict[str, Iterable[tuple[Blob, ...]]] = {
        "disc": [(Blob(1, width, True),) for width in widths],
        "Gaussian": [(Blob(1, width),) for width in widths],
        "core and halo": [
            (Blob(share, core, True), Blob(1 - share, halo))
            for share, core, halo in product((0.15, 0.35, 0.6, 0.85), widths[:50:6], widths[15::7])
            if halo > core
        ],
    }
    best = {name: min(members, key=score(amplitudes)) for name, members in families.items()}
    if binary := min(
        _companions(likelihood, best["disc"][0], fringe, whole), key=score(likelihood), default=None
    ):
        best["binary"] = binary
    return sorted(QuickFit(score(likelihood)(blobs), name, blobs) for name, blobs in best.items())


def random_start(grid: Grid, extent: float, generator: np.random.Generator) -> Array:
    """A few Gaussians thrown within about `extent`."""
    blobs = [
        Blob(
            generator.uniform(0.2, 1),
            extent * generator.uniform(0.1, 0.3),
            False,
            *generator.normal(0, extent / 8, 2),
        )
        for _ in range(generator.integers(2, 6))
    ]
    return QuickFit(0, "random", tuple(blobs)).draw(grid)
