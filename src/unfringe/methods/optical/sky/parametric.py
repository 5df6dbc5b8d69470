"""A sky of components with their own spectra: V = Σ fₖ(λ) Vₖ / Σ fₖ(λ), and its fit to data.

Beside the kinds of `operators.components` there are "pixels" (an image, whose visibilities are
given), "star" (a point at the centre) and "background" (over-resolved flux, Vₖ = 0). A negative
background is a calibration that makes V(0) greater than one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.model.types import Array
from unfringe.operators.components import Source
from unfringe.solvers.marquardt import least_squares

PIXELS = Source("pixels")
STAR = Source("star", free=("flux", "index"))
BACKGROUND = Source("background", flux=0.0, free=("flux",))
#: Deviation of the prior on a spectral index: a hot star and cool dust differ by about this.
_INDEX_DEVIATION = 5.0
#: Δχ², in units of the misfit per datum, that earns one more parameter: 4σ.
_EARNED = 16.0


@dataclass(frozen=True, eq=False)
class ParametricModel:
    """Sources, with fluxes and indices relative to the first.

    Its unknowns are offsets from the values that it holds, each scaled so that a unit changes V
    by about one.

    Attributes:
        wavelength: λ₀, at which the fluxes are quoted.
        fringe: The finest fringe, in radians.
        smeared: Whether the channels' width smears the fringes of offset sources.
    """

    sources: tuple[Source, ...] = (PIXELS,)
    wavelength: float = 1.0
    fringe: float = 1.0
    smeared: bool = True

    @cached_property
    def unknowns(self) -> list[tuple[int, str, float]]:
        """Of each unknown: its source, its name and its scale."""
        total, listed = sum(one.flux for one in self.sources), []
        for k, one in enumerate(self.sources):
            share = float(np.clip(abs(one.flux / total), 0.01, 0.99))
            lever = 1 / (share * (1 - share))
            scales = {"flux": total if one.kind == "background" else lever}
            scales |= {"index": min(10 * lever, 200)}
            scales |= dict.fromkeys(("east", "north", "size"), self.fringe / (3 * share))
            listed += [(k, name, scales.get(name, 1 / share)) for name in one.free]
        return listed

    def having(self, *sources: Source) -> "ParametricModel":
        """The same, with these sources instead."""
        return replace(self, sources=sources)

    def adding(self, *sources: Source) -> "ParametricModel":
        """The same, with these sources too."""
        return self.having(*self.sources, *sources)

    def changing(self, k: int, source: Source) -> "ParametricModel":
        """The same, with another source in place k."""
        return self.having(*self.sources[:k], source, *self.sources[k + 1 :])

    def find(self, kind: str) -> int | None:
        """The place of the first source of this kind."""
        return next((k for k, one in enumerate(self.sources) if one.kind == kind), None)

    def moved(self, offsets: Array) -> "ParametricModel":
        """The parametric model that these unknowns stand for, kept within what is possible."""
        changes: list[dict[str, Any]] = [{} for _ in self.sources]
        for (k, name, scale), offset in zip(self.unknowns, offsets.tolist(), strict=True):
            old = getattr(self.sources[k], name)
            if name == "flux" and self.sources[k].kind != "background":
                changes[k][name] = old * np.exp(min(max(scale * offset, -30), 30))
            else:
                low, high = _BOUNDS.get(name, (-np.inf, np.inf))
                changes[k][name] = min(max(old + scale * offset, low), high)
        for new in changes:
            if (
                "tilt_east" in new
                and (tilt := np.hypot(new["tilt_east"], new["tilt_north"])) > 0.99
            ):
                new |= {name: new[name] * 0.99 / tilt for name in ("tilt_east", "tilt_north")}
        return self.having(*(o._replace(**c) for o, c in zip(self.sources, changes, strict=True)))

    def shares(self, wavelength: Array) -> Array:
        """The part of the flux in each source (first axis) at these wavelengths."""
        colour = np.log(wavelength / self.wavelength)
        fluxes = np.array([one.flux * np.exp(one.index * colour) for one in self.sources])
        return fluxes / fluxes.sum(axis=0)

    def evaluate(
        self, offsets: Array, likelihood: ClosureLikelihood, pixels: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """V at the likelihood's points, a row of dV for each unknown, and the first's share."""
        now, (u, v, waves) = self.moved(offsets), likelihood.points
        band = likelihood.bandwidth if self.smeared else None
        given = {"pixels": pixels, "background": 0.0}
        parts: list[Any] = [
            (given[one.kind], {}) if one.kind in given else one.visibilities(u, v, band)
            for one in now.sources
        ]
        shares, colour = now.shares(waves), np.log(waves / self.wavelength)
        values: Any = sum(share * part[0] for share, part in zip(shares, parts, strict=True)) + 0j
        slopes = np.empty((len(self.unknowns), len(u)), complex)
        for row, (k, name, scale) in zip(slopes, self.unknowns, strict=True):
            one, factor = now.sources[k], shares[k]
            if name == "index":
                factor = factor * colour
            elif name == "flux" and one.kind == "background":
                factor = shares[0] / now.sources[0].flux * np.exp(one.index * colour)
            change = parts[k][0] - values if name in ("flux", "index") else parts[k][1][name]
            row[:] = scale * factor * change
        return values, slopes, shares[0]

    def penalty(self, offsets: Array) -> tuple[Array, Array]:
        """The prior on the indices as one residual for each unknown, and its slope."""
        slope = np.array([s * (name == "index") for _, name, s in self.unknowns])
        start = np.array([self.sources[k].index * (n == "index") for k, n, _ in self.unknowns])
        return (start + slope * offsets) / _INDEX_DEVIATION, slope / _INDEX_DEVIATION


#: A flux here is a background's: V(0) stays under 2. A size may pass through zero.
_BOUNDS = {"flux": (-0.5, 1e3), "index": (-40, 40), "shape": (-0.9, 10)}


@dataclass(frozen=True, eq=False)
class Fit:
    """A parametric model beside its data. `pixels` are the visibilities of an image that is held fixed."""

    parametric: ParametricModel
    likelihood: ClosureLikelihood
    pixels: Array | None = None

    def _residuals(self, offsets: Array) -> tuple[Array, Any]:
        values, slopes, _ = self.parametric.evaluate(offsets, self.likelihood, self.pixels)
        penalty, stiffness = self.parametric.penalty(offsets)
        return np.append(self.likelihood.residuals(values), penalty), lambda: np.vstack(
            [self.likelihood.jacobian(values, slopes.T), np.diag(stiffness)]
        )

    @property
    def origin(self) -> Array:
        """The unknowns of the parametric model as it stands."""
        return np.zeros(len(self.parametric.unknowns))

    @cached_property
    def values(self) -> Array:
        """The model's visibilities."""
        return self.parametric.evaluate(self.origin, self.likelihood, self.pixels)[0]

    @cached_property
    def chi2(self) -> float:
        """The whole misfit."""
        return float(np.square(self.likelihood.residuals(self.values)).sum())

    @property
    def freedom(self) -> int:
        """Degrees of freedom."""
        return max(self.likelihood.count - len(self.origin), 1)

    @property
    def reduced(self) -> float:
        """χ² per degree of freedom; data with no noise count as having a little."""
        return max(self.chi2 / self.freedom, 1e-3)

    def jacobian(self) -> Array:
        """Of the residuals, and then of the prior, by the unknowns."""
        return self._residuals(self.origin)[1]()

    def of(self, parametric: ParametricModel) -> "Fit":
        """Another parametric model beside the same data."""
        return replace(self, parametric=parametric)

    def solved(self, iterations: int = 40) -> "Fit":
        """The nearest best fit."""
        moved = self.parametric.moved(least_squares(self._residuals, self.origin, iterations)[0])
        even = (
            one._replace(size=abs(one.size), shape=abs(one.shape))
            if one.kind == "ring"
            else one._replace(size=abs(one.size))
            for one in moved.sources
        )
        return self.of(moved.having(*even))

    def earns(self, simpler: "Fit", part: float = 0.02) -> bool:
        """Whether it beats a simpler fit by 4σ for each further unknown, and by this part of χ².

        The part guards against errors of calibration, which many data share.
        """
        more = max(len(self.origin) - len(simpler.origin), 1)
        return simpler.chi2 - self.chi2 > max(_EARNED * more * self.reduced, part * simpler.chi2)

    def draws(self, count: int, generator: np.random.Generator) -> list[ParametricModel]:
        """Models scattered by the covariance, which is scaled up if χ² is too large."""
        jacobian = self.jacobian()
        # The added curvature keeps a parameter that nothing fixes within one unit.
        root = np.linalg.cholesky(
            jacobian.T @ jacobian / max(self.reduced, 1) + np.eye(len(self.origin))
        )
        normal = generator.standard_normal((len(self.origin), count))
        return [self.parametric.moved(offsets) for offsets in np.linalg.solve(root.T, normal).T]
