"""The quadratic misfit that the solvers see: a sum of `DataTerm`s. One field is a sum of one.

Several terms act like one whose beam is the sensitivity s = √(ΣWₖBₖ² / W), where W makes its peak
1, and whose dirty image ΣBₖbₖ / s has the same noise everywhere.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from unfringe.methods.radio.measurement.data_term import DataTerm, Traits
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.field_term import FieldTerm
from unfringe.methods.radio.measurement.passes import Request, Residuals, Sums
from unfringe.methods.radio.measurement.plan import Plan
from unfringe.methods.radio.measurement.psf import (
    MeanPsf,
    Psf,
    filled_share,
    smooth_modes,
)
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.sky.model import SkyModel, centred
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, concatenate
from unfringe.operators.points import PLACE

#: The PSF is made again once the weights have changed by this part, rms.
_STALE = 0.05
_NOTHING = np.empty(0)


def _through(term: DataTerm, image: Array) -> Array:
    return image if term.beam is None else image * term.beam.astype(image.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Gridded:
    """What one pass makes of the data under one equation.

    Attributes:
        terms, weights: The terms, ready for their products, and ΣW of each.
        sums, beam: As if of one term.
        array: The same for the visibilities alone, if there are other data.
    """

    plan: Plan
    equation: MeasurementEquation
    terms: tuple[DataTerm, ...]
    weights: tuple[float, ...]
    sums: Sums
    beam: Array | None
    psf: Psf
    array: "Gridded | None" = None

    @cached_property
    def spectral_moments(self) -> list[Array]:
        """Eigenvalues of the circulants nearest to Re Φ†WtᵏΦ / ΣW, for k = 0, 1 and 2."""
        grid, fields = self.plan.grid, self.plan.fields
        works = [
            one.over(partial(one.imager.spectral_moments, self.equation, grid)) for one in fields
        ]
        higher = reduce(add, self.plan.workers.totals(works))
        return [self.psf.circulant, *(one / sum(self.weights) for one in higher)]


def _each(plan: Plan, equation: MeasurementEquation, stage: str) -> Iterator[tuple[DataTerm, Sums]]:
    """Each term with its sums, in which the one PSF is on the doubled window."""
    works = [term.sums(equation) for term in plan.terms]
    for term, sums in zip(plan.terms, plan.workers.totals(works, stage), strict=True):
        np.divide(sums.psfs, sums.weight or 1, out=sums.psfs)
        doubled = sums.psfs[0][centred(tuple(2 * n for n in sums.dirty.shape), sums.psfs.shape[1:])]
        yield term.gridded(sums, plan.workers.threads), sums._replace(psfs=doubled)


def _grid_one(plan: Plan, equation: MeasurementEquation, stage: str) -> Gridded:
    ((term, sums),), sample = _each(plan, equation, stage), plan.summary.sample
    filled = filled_share(sums.filled, sample, plan.grid.pixel)
    smooth = partial(smooth_modes, sample=sample, grid=plan.grid, beam=term.beam)
    psf = Psf.of(sums.psfs, sums.psfs, filled, smooth, plan.workers.threads)
    sums = sums._replace(psfs=_NOTHING, filled=_NOTHING)
    return Gridded(plan, equation, (term,), (sums.weight,), sums, term.beam, psf)


def _grid_several(plan: Plan, equation: MeasurementEquation, stage: str) -> Gridded:
    shape, mean, filled, terms, numbers = plan.grid.shape, MeanPsf(plan.grid.shape), 0.0, [], []
    depth, dirty, psf = (np.zeros(shape) for _ in range(3))
    for term, sums in _each(plan, equation, stage):
        mean.add(sums.psfs, sums.weight)
        filled = max(filled, filled_share(sums.filled, plan.summary.sample, plan.grid.pixel))
        depth[term.window] += sums.weight * (1 if term.beam is None else term.beam**2)
        dirty[term.window] += _through(term, sums.dirty)
        psf[centred(sums.psf.shape, shape)] += sums.psf
        terms.append(term)
        numbers.append(sums[4:])
    if not (weight := float(depth.max())) > 0:
        raise UnfringeError("no pointing sees the field; raise --size or --pixel")
    sensitivity, weights = np.sqrt(depth / weight), tuple(one[0] for one in numbers)
    _, power, expected, scatter, variance = np.sum(numbers, axis=0).tolist()
    share, dirty = weight / sum(weights), dirty / np.where(depth > 0, sensitivity, np.inf)
    totals = weight, power, expected, scatter, variance * share
    sums = Sums(dirty, psf * share, _NOTHING, _NOTHING, *totals)
    whole = Psf.of(*mean.means(), filled, None, plan.workers.threads)
    return Gridded(plan, equation, tuple(terms), weights, sums, sensitivity, whole)


def _with_others(array: Gridded, plan: Plan) -> Gridded:
    """Add the plan's other terms, which see the whole grid with no beam."""
    terms, found = zip(*_each(replace(plan, fields=()), array.equation, ""), strict=True)
    own, gain = array.sums, np.ones(plan.grid.shape) if array.beam is None else array.beam
    more = reduce(add, [one._replace(psfs=one.weight * one.psfs) for one in found])
    weight = float((depth := own.weight * gain**2 + more.weight).max())
    sensitivity = np.sqrt(depth / weight)
    dirty = (gain * own.dirty + more.dirty) / sensitivity
    sums = Sums(dirty, own.psf + more.psf, _NOTHING, _NOTHING, weight, *np.add(own[5:], more[5:]))
    psf = array.psf.mixed(more.psfs / more.weight, more.weight / weight, plan.workers.threads)
    weights = *array.weights, *(one.weight for one in found)
    return Gridded(
        plan, array.equation, array.terms + terms, weights, sums, sensitivity, psf, array
    )


def _gridded(plan: Plan, equation: MeasurementEquation, stage: str = "") -> Gridded:
    if plan.others:
        return _with_others(_gridded(replace(plan, others=()), equation, stage), plan)
    return (_grid_one if plan.lone else _grid_several)(plan, equation, stage)


@dataclass(frozen=True, eq=False)
class DataSum:
    """q(x) = Σ qₖ(x), for the data as the equation corrects them.

    Attributes:
        gridded: Its equation may lag behind the present one.
        raw: The sums of the visibilities under the first equation.
        failed: Whether the model of the w-term has failed, so that A goes through the data.
    """

    equation: MeasurementEquation
    gridded: Gridded
    raw: Sums
    failed: bool = False

    @classmethod
    def of(cls, plan: Plan, equation: MeasurementEquation, stage: str = "") -> "DataSum":
        """One pass over the data."""
        gridded = _gridded(plan, equation, stage)
        return cls(equation, gridded, (gridded.array or gridded).sums)

    def with_other(self, term: DataTerm, emission: Array) -> "DataSum":
        """With a term that is not visibilities, and where it shows emission. That takes no pass."""
        others, emission = (*self.plan.others, term), self.plan.emission | emission
        plan = replace(self.plan, others=others, emission=emission)
        return replace(self, gridded=_with_others(self.gridded.array or self.gridded, plan))

    @property
    def of_array(self) -> "DataSum":
        """That of the visibilities alone."""
        return replace(self, gridded=self.gridded.array) if self.gridded.array else self

    @property
    def plan(self) -> Plan:
        """The grid, and what was known before any pass."""
        return self.gridded.plan

    @property
    def sums(self) -> Sums:
        """The dirty image and its numbers."""
        return self.gridded.sums

    @property
    def psf(self) -> Psf:
        """What preconditions `normal`."""
        return self.gridded.psf

    @property
    def beam(self) -> Array | None:
        """The primary beam at ν₀, or the sensitivity."""
        return self.gridded.beam

    @cached_property
    def traits(self) -> Traits:
        """Of all the terms together."""
        exact, rough, w_term, planes, direct, accuracy = zip(
            *(one.traits for one in self.gridded.terms), strict=True
        )
        some = any(rough), any(w_term), any(planes)
        return Traits(all(exact), *some, self.failed or all(direct), max(accuracy))

    def under(self, equation: MeasurementEquation, afresh: bool = False) -> "DataSum":
        """The sum for another equation. It keeps the PSF unless the weights have moved."""
        term, sample = replace(self, equation=equation), self.plan.summary.sample
        if not afresh and not equation.corrects_like(self.equation):
            old, new = (one.correct(sample)[1] for one in (self.gridded.equation, equation))
            change = 2 * np.sum((new - old) ** 2 / np.maximum(old + new, 1e-300))
            afresh = change > _STALE**2 * old.sum()
        return replace(term, gridded=_gridded(self.plan, equation)) if afresh else term

    @property
    def is_current(self) -> bool:
        """Whether the sums are those of the present equation."""
        return self.equation.corrects_like(self.gridded.equation)

    def is_exact(self, sky: SkyModel) -> bool:
        """Whether this sky's misfit follows from the dirty image and the PSF."""
        return sky.is_plain and self.traits.exact and self.is_current

    @property
    def bound(self) -> float:
        """ε²: two deviations above the mean misfit of the noise, unless the user set it."""
        sums, asked = self.sums, self.plan.noise_bound
        shared = self.plan.estimator.correlation.factor
        usual = self.equation.variance * (sums.expected + 2 * (shared * sums.scatter) ** 0.5)
        return asked * sums.expected if asked else usual

    @property
    def variance(self) -> float:
        """That of the noise over the stated one, as a mean over neighbouring channels feels it."""
        return self.equation.variance * self.plan.estimator.correlation.factor

    def pixel_noise(self, misfit: float = 0.0) -> float:
        """The deviation of a point source's flux. What is not yet fitted counts as noise."""
        # Beyond the empty image's misfit, a higher threshold would only feed a divergence.
        level = max(min(misfit, self.sums.power), self.bound) / self.sums.expected
        level *= self.plan.estimator.correlation.factor
        return float(level * self.sums.image_variance) ** 0.5 / self.sums.weight

    def apparent(self, image: Array) -> Array:
        """Bx: the sky as the array sees it."""
        return image if self.beam is None else image * self.beam.astype(image.dtype)

    def beam_at(self, sources: Array) -> Array:
        """B at each of these sources."""
        if self.beam is None:
            return np.ones(len(sources))
        return map_coordinates(self.beam, sources[:, PLACE].T, order=1, mode="nearest")

    def shares_at(self, rows: Array, columns: Array) -> Array:
        """Bₖ√(Wₖ / W) at these pixels, with the terms on a last axis."""
        shares = np.zeros((len(rows), len(self.gridded.terms)))
        for share, term, weight in zip(shares.T, *self._weighted, strict=True):
            down, across = term.window
            inside = (rows >= down.start) & (rows < down.stop)
            inside &= (columns >= across.start) & (columns < across.stop)
            own = rows[inside] - down.start, columns[inside] - across.start
            share[inside] = weight**0.5 * (1 if term.beam is None else term.beam[own])
        return shares

    @property
    def _weighted(self) -> tuple[Sequence[DataTerm], list[float]]:
        return self.gridded.terms, [one / self.sums.weight for one in self.gridded.weights]

    def _joined(self, images: Iterable[Array]) -> Array:
        """ΣBₖxₖ."""
        whole = np.zeros(self.plan.grid.shape)
        for term, image in zip(self.gridded.terms, images, strict=True):
            whole[term.window] += _through(term, image)
        return whole

    def _gathered(self, images: Iterable[Array]) -> Array:
        """ΣBₖxₖ / s."""
        if self.plan.lone or self.beam is None:
            return next(iter(images))
        return self._joined(images) / np.where(self.beam > 0, self.beam, np.inf)

    def _dirty(self, image: Array) -> Iterator[Array]:
        """The dirty image of these pixels in each term, over W."""
        for term, share in zip(*self._weighted, strict=True):
            seen = _through(term, np.ascontiguousarray(image[term.window]))
            dirty = term.dirty(seen, self.equation, self.plan.workers, self.failed)
            yield dirty if share == 1 else share * dirty

    def normal(self, image: Array) -> Array:
        """Ax / W. Unless it is `direct`, its cost does not depend on the data."""
        if self.plan.lone:
            return self.apparent(next(self._dirty(image)))
        return self._joined(self._dirty(image)).astype(image.dtype)

    @property
    def unfitted(self) -> Residuals:
        """The residuals of the empty sky, for the equation of the sums."""
        sums = self.sums
        return Residuals(np.asarray(sums.dirty, float), sums.power, 0.0, sums.expected)

    def moved(self, found: Residuals, change: Array) -> Residuals:
        """The image and the misfit of these residuals, after a small change of the pixels."""
        if not change.any():
            return found
        pushed = self._gathered(self._dirty(change.astype(self.psf.circulant.dtype)))
        image = found.image - np.float64(self.sums.weight) * pushed
        fall = np.vdot(self.apparent(change), found.image + image)
        return found._replace(image=image, misfit=found.misfit - fall)

    def predict(self, sky: SkyModel, data: Visibilities) -> Array:
        """The model of a few visibilities, as corrected."""
        return np.asarray(sum(one.predict(sky, self.equation, data) for one in self.gridded.terms))

    def residuals(self, sky: SkyModel, request: Request | None = None) -> Residuals:
        """The exact residuals. Their probe is the summary's sample and then the noise's pairs."""
        plan, request = self.plan, request or Request(self.equation, self.equation.flagging)
        probe = concatenate([plan.summary.sample, plan.estimator.pairs])
        natural = not any(one.imager.weights for one in plan.fields)
        if natural and not any(request[1:]) and self.is_exact(sky):
            found = self.moved(self.unfitted, sky.extended)
            if found.misfit > 10 * self.traits.accuracy * self.sums.power:  # or too little is left
                return found._replace(chi2=found.misfit, probe=self.predict(sky, probe))
        works = [term.residuals(sky, request, probe) for term in self.gridded.terms]
        whole: Any = None
        images, slopes = [], []
        for found in plan.workers.totals(works):
            images.append(found.image.astype(float, copy=False))
            slopes.append(np.zeros_like(found.image) if found.slope is None else found.slope)
            whole = add(whole, found._replace(image=None, slope=None))
        slope = self._gathered(slopes) if request.slope else None
        return whole._replace(image=self._gathered(images), slope=slope)

    def noise_image(self, generator: np.random.Generator) -> Array:
        """The dirty image of a fresh draw of noise at the stated level."""
        works = [term.noise(self.equation, generator) for term in self.gridded.terms]
        image = self._gathered(one for (one,) in self.plan.workers.totals(works))
        return image * self.plan.estimator.correlation.factor**0.5

    def _seen(self, image: Array) -> list[float]:
        fields = self.gridded.terms[: len(self.plan.fields)]
        return [float(_through(one, image[one.window]).sum()) for one in fields]

    def most_seen(self, image: Array) -> float:
        """The most flux of this image that any one field sees."""
        return max(self._seen(image))

    def most_shown(self, sky: SkyModel, shortest: Visibilities) -> float:
        """The greatest amplitude of this sky on the shortest spacings that these rows measure.

        A mosaic reaches half a dish further in than its baselines (Ekers & Rots 1979).
        """
        seen = self.plan.summary.observation
        if len(set(seen.pointings)) > 1 and seen.dish and shortest.frequency is not None:
            metres = np.hypot(shortest.u, shortest.v) * LIGHT_SPEED / shortest.frequency
            factor = 1 - seen.dish / 2 / np.maximum(metres, seen.dish)
            shortest = replace(shortest, u=shortest.u * factor, v=shortest.v * factor)
        return float(np.abs(self.predict(sky, shortest)).max())

    def best_field(self, sky: SkyModel) -> FieldTerm:
        """The one that has most of this sky's signal."""
        seen = np.add(self._seen(np.abs(sky.image)), 1e-300)
        return self.plan.fields[int(np.argmax(np.sqrt(self.gridded.weights[: len(seen)]) * seen))]
