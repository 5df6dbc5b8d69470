"""Random stars on real coverages. The skies are summed directly, by formulas of their own."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from common import public

import unfringe
from unfringe.model.units import MAS

#: PIONIER three times, MIRC twice, NPOI, and PIONIER with MIRC-X. The first is too thin to image.
COVERAGES = {
    "PIONIER, 4 nights": "AlphaCenA.oifits",
    "PIONIER, 17 nights": "FSCMa",
    "PIONIER, 2 nights": "pigru.oifits",
    "MIRC, simulated": "2008-Contest_Binary.oifits",
    "MIRC": "AZCYG2011_FINAL2018.oifits",
    "NPOI, simulated": "2004-data1.oifits",
    "PIONIER and MIRC-X": "2019_v1295Aql.WL_SMOOTH.A.oifits",
}
SKIES = ("disc", "ellipse", "spotted", "binary", "binary", "rim")
FLAWS = ("none", "none", "too small", "shared by a spectrum", "shared by a night")
_FWHM = np.sqrt(8 * np.log(2))


class Part(NamedTuple):
    """Gaussians of one FWHM at places north + i·east, in mas, with a flux ∝ λ^index."""

    flux: np.ndarray
    place: np.ndarray
    width: float = 0.0
    index: float = 0.0


@dataclass(frozen=True)
class Star:
    """A darkened ellipse of unit flux, if it has a diameter, and any further parts."""

    diameter: float = 0.0
    ratio: float = 1.0
    angle: float = 0.0
    exponent: float = 0.0
    parts: tuple[Part, ...] = ()

    def _brightness(self, radius: np.ndarray) -> np.ndarray:
        return np.maximum(1 - radius**2, 0) ** (self.exponent / 2) * (radius < 1)

    def visibilities(self, baseline: np.ndarray, colour: np.ndarray) -> np.ndarray:
        """At v + i·u in cycles per mas, and at λ/λ₀."""
        from scipy.special import j0

        values, total = 0j, 0.0
        if self.diameter:
            turned, radius = baseline * np.exp(-1j * self.angle), (np.arange(300) + 0.5) / 300
            length, weight = (
                np.hypot(turned.real, self.ratio * turned.imag),
                radius * self._brightness(radius),
            )
            table = np.linspace(0, length.max(), 1500)
            profile = j0(np.pi * self.diameter * np.outer(table, radius)) @ weight / weight.sum()
            values, total = np.interp(length, table, profile), 1.0
        for one in self.parts:
            fringes = np.exp(-2j * np.pi * (baseline[..., None] * one.place.conj()).real) @ one.flux
            blur = np.exp(-2 * (np.pi * one.width / _FWHM * np.abs(baseline)) ** 2)
            values = values + fringes * blur * colour**one.index
            total = total + one.flux.sum() * colour**one.index
        return values / total

    def picture(self, grid: unfringe.Grid) -> np.ndarray:
        """All that is resolved, at λ₀."""
        place, image = (grid.north[:, None] + 1j * grid.east) / MAS, np.zeros(grid.shape)
        if self.diameter:
            turned = place * np.exp(-1j * self.angle)
            image = self._brightness(
                2 * np.hypot(turned.real, turned.imag / self.ratio) / self.diameter
            )
            image /= image.sum()
        for one in (part for part in self.parts if part.width):
            blobs = np.exp(-0.5 * (_FWHM * np.abs(place[..., None] - one.place) / one.width) ** 2)
            image += blobs / blobs.sum(axis=(0, 1)) @ one.flux
        return image


class Draw(NamedTuple):
    """An observation, what is to be run on it, and the truth.

    Attributes:
        truth: Numbers by the names that a result uses.
        clarity: The ideal signal-to-noise ratio of any companion, with all else known.
    """

    families: dict[str, str]
    data: Any
    star: Star
    truth: dict[str, float]
    fringe: float
    clarity: float


@cache
def _coverage(name: str) -> Any:
    path = public("oifits") / COVERAGES[name]
    return unfringe.read(sorted(path.glob("*")) or path, observables="vis2,t3phi")


def _spotted(star: Star, fringe: float, rng: np.random.Generator) -> Star:
    """One to three spots, 30 to 60% brighter or darker than the surface."""
    count, width = rng.integers(1, 4), fringe * rng.uniform(0.6, 0.9)
    angles = 2 * np.pi * (rng.random() + np.arange(count) / count)
    place = (star.diameter / 2 - width) * rng.uniform(0.5, 1, count) * np.exp(1j * angles)
    contrast = rng.uniform(0.3, 0.6, count) * rng.choice([-1, 1], count)
    flux = contrast * 8 * (width / _FWHM / star.diameter) ** 2
    return replace(star, parts=(Part(flux, place, width),))


def _rim(fringe: float, rng: np.random.Generator) -> tuple[Star, dict[str, float]]:
    """An inclined ring of cool dust, brighter on one side, round a hot star."""
    around, share = np.arange(48) * 2 * np.pi / 48, rng.uniform(0.25, 0.7)
    diameter, ratio = fringe * rng.uniform(2, 4), rng.uniform(0.5, 1)
    place = diameter / 2 * (np.cos(around) + 1j * ratio * np.sin(around))
    flux = (1 - share) / 48 * (1 + rng.uniform(0, 0.7) * np.sin(around))
    dust = Part(
        flux,
        place * np.exp(2j * np.pi * rng.random()),
        diameter * rng.uniform(0.15, 0.35),
        rng.uniform(3, 7),
    )
    star = Star(parts=(Part(np.array([share]), np.zeros(1, complex)), dust))
    return star, {"star_flux": share, "diameter_mas": diameter}


def _sky(kind: str, fringe: float, rng: np.random.Generator) -> tuple[Star, dict[str, float]]:
    if kind == "rim":
        return _rim(fringe, rng)
    if kind == "binary":
        flux, apart = 0.003 ** rng.random(), fringe * 20 ** rng.random()
        place = apart * np.exp(2j * np.pi * rng.random(1))
        truth = {"east_mas": place[0].imag, "north_mas": place[0].real, "flux_ratio": flux}
        return Star(fringe * rng.uniform(0.05, 0.5), parts=(Part(np.array([flux]), place),)), truth
    size = fringe * (rng.uniform(2.5, 4) if kind == "spotted" else rng.uniform(0.6, 2.5))
    star = Star(size, exponent=rng.uniform(0.1, 0.4) * (size > 1.5 * fringe))
    if kind == "ellipse":
        star = replace(star, ratio=rng.uniform(0.65, 0.9), angle=np.pi * rng.random())
    truth = {"diameter_mas": size, "axis_ratio": star.ratio}
    return _spotted(star, fringe, rng) if kind == "spotted" else star, truth


def _clean(star: Star, one: Any, middle: float) -> tuple[np.ndarray, np.ndarray]:
    """The observable, and its faintest leg. Each channel is the mean of nine wavenumbers."""
    factors = 1 + (np.arange(9)[:, None, None] - 4) / 9 * one.band[:, None]
    baseline = (one.v + 1j * one.u) * MAS * factors
    legs = star.visibilities(baseline, one.wavelength[:, None] / middle).mean(axis=0)
    value = np.abs(legs[:, 0]) ** 2 if legs.shape[1] == 1 else np.angle(legs.prod(axis=1))
    return value, np.abs(legs).min(axis=1)


def _sharers(one: Any, flaw: str) -> np.ndarray:
    if flaw == "shared by a spectrum":
        return np.unique(one.record, return_inverse=True)[1]
    keys = np.column_stack([np.round(one.time - 0.25), np.sort(one.stations, axis=1)])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def families_of(rng: np.random.Generator) -> dict[str, str]:
    """The first choices of a draw."""
    kind, flaw = (str(rng.choice(options)) for options in (SKIES, FLAWS))
    task = "image" if rng.random() < (0.7 if kind in ("spotted", "rim") else 0.3) else "fit"
    name = str(rng.choice(list(COVERAGES)[task == "image" or kind == "rim" :]))
    return {"star": kind, "task": task, "array": name, "errors": flaw}


def draw(seed: int) -> Draw:
    """V² is good to 1 to 5% and closure phases to 0.3 to 2°, or worse where the fringe is faint."""
    rng = np.random.default_rng([seed, 1])
    families = families_of(rng)
    kind, flaw, plan = families["star"], families["errors"], _coverage(families["array"])
    fringe, middle = plan.fringe / MAS, np.sqrt(plan.wavelengths[[0, -1]].prod())
    star, truth = _sky(kind, fringe, rng)
    part, degrees, factor = 0.01 * 5 ** rng.random(), 0.3 * 7 ** rng.random(), rng.uniform(1.5, 3)
    parts, clarity = {}, 0.0
    for observable, one in plan.observables.items():
        value, faintest = _clean(star, one, middle)
        sigma = np.hypot(part * value, part * (0.01 + 0.1 * faintest))
        if observable == "t3phi":
            sigma = np.minimum(np.hypot(np.radians(degrees), 0.1 * part / faintest), 1)
        group = _sharers(one, flaw)
        white, shared = (factor, 0) if flaw == "too small" else (1, factor * ("shared" in flaw))
        noise = white * rng.normal(size=len(one)) + shared * rng.normal(size=group.max() + 1)[group]
        parts[observable] = replace(one, value=value + sigma * noise, sigma=sigma)
        if kind == "binary":
            alone = _clean(replace(star, parts=()), one, middle)[0]
            signal = np.angle(np.exp(1j * (value - alone))) / sigma
            common = (
                np.bincount(group, signal) ** 2 * shared**2 / (1 + shared**2 * np.bincount(group))
            )
            clarity += (signal @ signal - common.sum()) / white**2
    return Draw(
        families, replace(plan, observables=parts), star, truth, fringe, float(np.sqrt(clarity))
    )
