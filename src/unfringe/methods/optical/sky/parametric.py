"""A sky of components with their own spectra: V = Σ fₖ(λ) Vₖ / Σ fₖ(λ), and its fit to data.

Beside the kinds of `operators.components` there are "pixels" (an image, whose visibilities are
given), "star" (a point at the centre) and "background" (over-resolved flux, Vₖ = 0). A negative
background is a calibration that makes V(0) greater than one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.likelihoods.noise import Noise
from unfringe.methods.optical.sky.limits import ANGLES, BACKGROUND_SLOT, Limit, within
from unfringe.model.types import Array
from unfringe.operators.components import Source
from unfringe.solvers.marquardt import least_squares

PIXELS = Source("pixels")
STAR = Source("star", free=("flux", "index"))
BACKGROUND = Source("background", flux=0.0, free=("flux",))
#: Deviation of the prior on a spectral index: a hot star and cool dust differ by about this.
_INDEX_DEVIATION = 5.0
#: The chance that noise earns further parameters their place: that of 4σ.
_FALSE_ALARM = 6.3e-5
_LENGTHS = ("east", "north", "separation", "size", "width")
#: What is possible. A flux here is a background's: V(0) stays under 2. A size may pass zero.
POSSIBLE = {
    "flux": (-0.5, 1e3),
    "index": (-40.0, 40.0),
    "limb": (-0.9, 10.0),
    "second_limb": (-2.0, 2.0),
    "tilt": (0.0, 0.995),
    "skew": (0.0, 1.0),
    "eccentricity": (0.0, 0.99),
    "period": (1e-3, np.inf),
    "axis": (1e-15, np.inf),
}


def _possible(source: Source) -> Source:
    """With no vector longer than it can be, and no linear limb darker than black."""
    for name in ("tilt", "skew"):
        if source.value_of(name) > (most := POSSIBLE[name][1]):
            source = source.changed({name: most})
    return source._replace(limb=min(source.limb, 1.0)) if "-" in source.kind else source


@dataclass(frozen=True, eq=False)
class ParametricModel:
    """Sources, with fluxes and indices relative to the first; a background's flux, to all the rest.

    Its unknowns are offsets from the values that it holds, each scaled so that a unit changes V
    by about one.

    Attributes:
        wavelength: λ₀, at which the fluxes are quoted.
        fringe: The finest fringe, in radians.
        smearing: The width over which channels smear the fringes, in units of EFF_BAND.
        limits: What the user has fixed or bounded.
        radius: Of the search for companions, if the user has set it.
    """

    sources: tuple[Source, ...] = (PIXELS,)
    wavelength: float = 1.0
    fringe: float = 1.0
    smearing: float = 1.0
    limits: tuple[Limit, ...] = ()
    radius: float | None = None

    @cached_property
    def slots(self) -> list[int]:
        """Which part of the model each source is. A companion is one part on all its nights."""
        slots, count, nightly = [], 0, None
        for one in self.sources:
            if one.kind == "background" or (one.span and nightly):
                slots.append(nightly if one.span and nightly else BACKGROUND_SLOT)
            else:
                slots.append(count)
                nightly, count = count if one.span else nightly, count + 1
        return slots

    def limits_of(self, slot: int) -> list[Limit]:
        """Those of one part."""
        return [one for one in self.limits if one.slot == slot]

    @property
    def total(self) -> float:
        """The flux of the whole sky at λ₀, on the first night."""
        fluxes = {
            slot: one.flux for slot, one in zip(self.slots[::-1], self.sources[::-1], strict=True)
        }
        background = fluxes.pop(BACKGROUND_SLOT, 0)
        return sum(fluxes.values()) * (1 + background)

    @cached_property
    def unknowns(self) -> list[tuple[int, str, float]]:
        """Of each unknown: its source, its name and its scale."""
        total, listed = self.total, []
        for k, one in enumerate(self.sources):
            part = one.flux / (1 + one.flux if one.kind == "background" else total)
            share = float(np.clip(abs(part), 0.01, 0.99))
            lever = 1 / (share * (1 - share))
            scales = {"flux": 1 + one.flux if one.kind == "background" else lever}
            scales |= {"index": min(10 * lever, 200)}
            scales |= dict.fromkeys(_LENGTHS, self.fringe / (3 * share))
            scales |= dict.fromkeys((*ANGLES, "inclination"), np.pi)
            if one.orbit:
                scales |= dict.fromkeys(("period", "passage"), one.orbit.period)
                scales |= {"axis": one.orbit.axis, "eccentricity": 1}
            listed += [(k, name, scales.get(name, 1 / share)) for name in one.free]
        return listed

    def having(self, *sources: Source) -> "ParametricModel":
        """The same, with these sources instead, each within its limits."""
        model = replace(self, sources=sources)
        if not self.limits:
            return model
        limits = map(self.limits_of, model.slots)
        return replace(self, sources=tuple(map(within, sources, limits)))

    def adding(self, *sources: Source) -> "ParametricModel":
        """The same, with these sources too."""
        return self.having(*self.sources, *sources)

    def changing(self, k: int, source: Source) -> "ParametricModel":
        """The same, with another source in place k."""
        return self.having(*self.sources[:k], source, *self.sources[k + 1 :])

    def without(self, *places: int) -> "ParametricModel":
        """The same, less the sources in these places."""
        return self.having(*(one for k, one in enumerate(self.sources) if k not in places))

    def on(self, date: float) -> "ParametricModel":
        """The sky as it stands on one date."""
        there = (one for one in self.sources if not one.span or one.span[0] <= date <= one.span[1])
        return replace(self, sources=tuple(one.at(date)._replace(span=None) for one in there))

    def find(self, kind: str) -> int | None:
        """The place of the first source of this kind."""
        return next((k for k, one in enumerate(self.sources) if one.kind == kind), None)

    def binding(self) -> list[tuple[int, Limit]]:
        """The limits at whose end a parameter lies, each with the place of its source."""
        pairs = ((k, one) for k, slot in enumerate(self.slots) for one in self.limits_of(slot))
        return [(k, one) for k, one in pairs if one.binds(self.sources[k])]

    def moved(self, offsets: Array) -> "ParametricModel":
        """The model that these unknowns stand for, kept within what is possible."""
        changes: list[dict[str, float]] = [{} for _ in self.sources]
        for (k, name, scale), offset in zip(self.unknowns, offsets.tolist(), strict=True):
            old = self.sources[k].value_of(name)
            if name == "flux" and self.sources[k].kind != "background":
                changes[k][name] = old * np.exp(min(max(scale * offset, -30), 30))
            else:
                low, high = POSSIBLE.get(name, (-np.inf, np.inf))
                changes[k][name] = min(max(old + scale * offset, low), high)
        pairs = zip(self.sources, changes, strict=True)
        return self.having(*(_possible(one.changed(new)) if new else one for one, new in pairs))

    def _fluxes(self, wavelength: Array, time: Array | None) -> tuple[list[Any], Any]:
        """Of each source at these wavelengths and dates; and of all but a background, at λ₀."""
        there = [
            one.flux * ((time >= one.span[0]) & (time <= one.span[1]))
            if one.span and time is not None
            else one.flux
            for one in self.sources
        ]
        pairs = list(zip(self.sources, there, strict=True))
        compact = sum(flux for one, flux in pairs if one.kind != "background")
        colour = np.log(wavelength / self.wavelength)
        return [
            flux * np.exp(one.index * colour) * (compact if one.kind == "background" else 1)
            for one, flux in pairs
        ], compact

    def shares(self, wavelength: Array) -> Array:
        """The part of the flux in each source (first axis) at these wavelengths."""
        fluxes = np.array(self._fluxes(wavelength, None)[0])
        return fluxes / fluxes.sum(axis=0)

    def evaluate(
        self, offsets: Array | None, likelihood: ClosureLikelihood, pixels: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """V at the likelihood's points, a row of dV for each unknown, and the first's share.

        With no offsets it is the model as it stands, and there are no rows.
        """
        now, (u, v, waves) = self if offsets is None else self.moved(offsets), likelihood.points
        bandwidth = likelihood.bandwidth * self.smearing if self.smearing else None
        given = {"pixels": pixels, "background": 0.0}
        sources = [one._replace(free=()) for one in now.sources] if offsets is None else now.sources
        parts: list[Any] = [
            (given[one.kind], {})
            if one.kind in given
            else one.visibilities(u, v, bandwidth, likelihood.time)
            for one in sources
        ]
        fluxes, compact = now._fluxes(waves, likelihood.time)
        shares, colour = np.divide(fluxes, total := sum(fluxes)), np.log(waves / self.wavelength)
        values: Any = sum(share * part[0] for share, part in zip(shares, parts, strict=True)) + 0j
        unknowns, behind = [] if offsets is None else self.unknowns, now.find("background")
        slopes = np.empty((len(unknowns), len(u)), complex)
        for row, (k, name, scale) in zip(slopes, unknowns, strict=True):
            one = now.sources[k]
            if name == "flux" and k == behind:
                row[:] = -values * compact * np.exp(one.index * colour) / total
            elif name in ("flux", "index"):
                row[:] = shares[k] * (parts[k][0] - values) * (colour if name == "index" else 1)
                if name == "flux" and behind is not None:  # the background grows with the rest
                    row -= values * shares[behind] * (shares[k] != 0) * one.flux / compact
            else:
                row[:] = shares[k] * parts[k][1][name]
            row *= scale
        return values, slopes, shares[0]

    def penalty(self, offsets: Array) -> tuple[Array, Array]:
        """The prior on the indices as one residual for each unknown, and its slope."""
        slope = np.array([s * (name == "index") for _, name, s in self.unknowns])
        start = np.array([self.sources[k].index * (n == "index") for k, n, _ in self.unknowns])
        return (start + slope * offsets) / _INDEX_DEVIATION, slope / _INDEX_DEVIATION


@dataclass(frozen=True, eq=False)
class Fit:
    """A model beside its data. `pixels` are the visibilities of an image that is held fixed."""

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
    def sources(self) -> tuple[Source, ...]:
        """Those of the model."""
        return self.parametric.sources

    @property
    def origin(self) -> Array:
        """The unknowns of the model as it stands."""
        return np.zeros(len(self.parametric.unknowns))

    @cached_property
    def values(self) -> Array:
        """The model's visibilities."""
        return self.parametric.evaluate(None, self.likelihood, self.pixels)[0]

    @cached_property
    def residuals(self) -> Array:
        """Model less data, over the stated errors."""
        return self.likelihood.residuals(self.values)

    @cached_property
    def chi2(self) -> float:
        """The whole misfit."""
        return float(self.residuals @ self.residuals)

    @property
    def freedom(self) -> int:
        """Degrees of freedom."""
        return max(self.likelihood.count - len(self.origin), 1)

    @property
    def reduced(self) -> float:
        """χ² per degree of freedom; data with no noise count as having a little."""
        return max(self.chi2 / self.freedom, 1e-3)

    @cached_property
    def jacobian(self) -> Array:
        """Of the residuals, and then of the prior, by the unknowns."""
        return self._residuals(self.origin)[1]()

    @cached_property
    def noise(self) -> Noise:
        """What the residuals say of the true errors."""
        slopes = self.jacobian[: len(self.residuals)]
        return Noise(self.likelihood.modes, self.residuals, slopes, min(self.reduced, 1))

    @property
    def excess(self) -> float:
        """χ² per degree of freedom, over that of the scatter from channel to channel."""
        return self.reduced / max(self.noise.white, 1)

    @property
    def evened(self) -> "Fit":
        """The same model, with shared errors weighed down until they look like the other noise."""
        return replace(self, likelihood=self.likelihood.damped(self.noise.damping))

    def of(self, parametric: ParametricModel) -> "Fit":
        """Another model beside the same data."""
        return replace(self, parametric=parametric)

    def _descended(self, iterations: int) -> "Fit":
        moved = self.parametric.moved(least_squares(self._residuals, self.origin, iterations)[0])
        even = (one._replace(size=abs(one.size), width=abs(one.width)) for one in moved.sources)
        return self.of(moved.having(*even))

    def solved(self, iterations: int = 40) -> "Fit":
        """The nearest best fit."""
        fit = self._descended(iterations)
        if not (binding := fit.parametric.binding()):
            return fit
        # A step that a limit cuts short misleads the other unknowns, so those move alone.
        sources = list(fit.sources)
        for k, one in binding:
            sources[k] = sources[k].holding(one.name)
        others = tuple(one for one in fit.parametric.limits if all(one != b for _, b in binding))
        held = fit.of(replace(fit.parametric, sources=tuple(sources), limits=others))
        sources = list(held._descended(iterations).sources)
        return fit.of(fit.parametric.having(*sources))._descended(iterations)

    def gain(self, other: "Fit") -> float:
        """The Δχ² by which it beats another fit, counting independent data and shared errors."""
        return self.noise.gain(other.residuals)

    def earns(self, simpler: "Fit", part: float = 0.0) -> bool:
        """Whether it beats a simpler fit by 4σ for its further unknowns, and by this part of χ²."""
        more = max(len(self.origin) - len(simpler.origin), 1)
        enough = self.chi2 < (1 - part) * simpler.chi2
        return enough and self.gain(simpler) > chdtri(more, _FALSE_ALARM)

    def draws(self, count: int, generator: np.random.Generator) -> list[ParametricModel]:
        """Models scattered as the noise that the residuals show would scatter the fit."""
        # A weak prior keeps a parameter that nothing fixes within one unit.
        scale, size = max(self.reduced, 1), len(self.origin)
        prior = scale * np.eye(size) + np.square(self.jacobian[len(self.residuals) :])
        pulls = self.noise.scatter(generator, count)
        pulls += np.sqrt(scale * prior) @ generator.standard_normal((size, count))
        curvature = self.jacobian.T @ self.jacobian + scale * np.eye(size)
        return [self.parametric.moved(one) for one in np.linalg.solve(curvature, pulls).T]
