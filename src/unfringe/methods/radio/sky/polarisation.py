"""Stokes Q, U and V as fractions of Stokes I, which so lends them its extent and its detail.

Q = q·I, where the map q is a smooth Gaussian field and each compact source has a fraction of its
own. That makes a linear problem. The length over which q varies is shortened for as long as
Stein's estimate of the error falls. At the end q² + u² + v² is cut to 1.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.fft import irfft2, rfft2

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.measurement.plan import Plan
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import once
from unfringe.model.job import Reporter
from unfringe.model.types import Array, State
from unfringe.model.units import format_angle
from unfringe.operators.points import FLUX, Stamps
from unfringe.solvers.conjugate_gradients import conjugate_gradients

#: The prior's deviation of a fraction. Synchrotron emission reaches 0.7.
_FRACTION = 0.3
#: Its lengths fall by this factor, from this part of the field to this part of the finest fringe.
_RUNG, _LONGEST, _SHORTEST = 3.0, 0.25, 0.15
#: Conjugate gradients for one length, and after each exact pass; and the most of those passes.
_STEPS, _PASSES = 30, 3


class Fractions:
    """min χ²(Lf)/2 + fᵀC⁻¹f/2, where f holds the map q and then the sources' fractions.

    Lf is q·I plus the stamps of the sources. The spectrum of C is (1 + (2πkℓ)²)⁻².
    """

    def __init__(self, term: DataSum, total: SkyModel) -> None:
        self.term, self.total, self.shape = term, total, total.extended.shape
        self.precision, self.size = term.pixel_noise() ** -2, total.extended.size
        self.stamps = Stamps(total.sources, self.shape, term.plan.uv_max)
        self.zero = np.zeros(self.size + len(total.sources))
        # The diagonal of LᵀAL, in the Fourier basis and for the sources, is the preconditioner.
        own = irfft2(np.abs(rfft2(term.apparent(total.extended))) ** 2, self.shape)
        seen = rfft2(own * irfft2(term.psf.circulant, self.shape)).real / self.size
        gains = term.apparent(np.ones(self.shape)).flat[self.stamps.centres]
        self._seen = self.precision * np.abs(seen)
        self._roots = (
            _FRACTION**-2 + self.precision * (gains * total.sources[:, FLUX]) ** 2
        ) ** -0.5

    def _parts(self, fractions: Array) -> tuple[Array, Array]:
        return fractions[: self.size].reshape(self.shape), fractions[self.size :]

    def sky(self, fractions: Array) -> SkyModel:
        """This Stokes parameter. It has the spectra of I."""
        (field, own), sources = self._parts(fractions), self.total.sources.copy()
        sources[:, FLUX] *= own
        extended = field * self.total.extended
        return replace(self.total, extended=extended, sources=sources, peeled={}, variations=())

    def image(self, fractions: Array) -> Array:
        """Lf."""
        sky = self.sky(fractions)
        self.stamps.add(sky.extended, sky.sources[:, [FLUX]])
        return sky.extended

    def _adjoint(self, image: Array) -> tuple[Array, Array]:
        own = self.stamps.read(image)[:, 0] * self.total.sources[:, FLUX]
        return self.precision * image * self.total.extended, self.precision * own

    def solve(self, dirty: Array, length: float, start: Array) -> Array:
        """Some steps towards the best fractions for this b/ΣW and this ℓ in pixels."""
        k = np.hypot(np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1]))
        prior = (1 + (2 * np.pi * length * k) ** 2) ** -2.0
        prior *= _FRACTION**2 / irfft2(prior, self.shape)[0, 0]
        root, roots = (1 / prior + self._seen) ** -0.5, self._roots

        def joined(spectrum: Array, own: Array) -> Array:
            return np.append(irfft2(spectrum, self.shape), own)

        def scaled(field: Array, own: Array, power: int = 1) -> Array:
            return joined(rfft2(field) * root**power, own * roots**power)

        def product(vector: Array) -> Array:
            field, own = self._parts(vector)
            spectrum, own = rfft2(field) * root, own * roots
            pushed, more = self._adjoint(self.term.normal(self.image(joined(spectrum, own))))
            return joined(
                (rfft2(pushed) + spectrum / prior) * root, (more + own / _FRACTION**2) * roots
            )

        target, first = scaled(*self._adjoint(dirty)), scaled(*self._parts(start), -1)
        return scaled(*self._parts(conjugate_gradients(product, target, first, _STEPS, 0, 1.0)))

    def gain(self, dirty: Array, fractions: Array) -> float:
        """The fall of χ² from that of no polarisation."""
        image = self.image(fractions)
        return self.precision * float(np.vdot(image, 2 * dirty - self.term.normal(image)))

    def dirty(self, fractions: Array) -> Array:
        """b/ΣW, made exact about these fractions by a pass over the data."""
        term = self.term
        found = term.residuals(self.sky(fractions))
        fitted = term.normal(self.image(fractions))
        return term.apparent(found.image) / term.sums.weight + fitted


def _fit_together(problems: list[Fractions], seed: int, reporter: Reporter) -> State:
    """One length for all, so that Q and U turn into each other as the axes turn."""
    lead, term = problems[0], problems[0].term
    dirty = [
        one.dirty(one.zero)
        if term.equation.flagging
        else one.term.apparent(one.term.sums.dirty) / one.term.sums.weight
        for one in problems
    ]
    noise = term.apparent(term.noise_image(np.random.default_rng(seed)))
    noise *= term.equation.variance**0.5 / term.sums.weight
    best, least, chosen = [one.zero for one in problems], 0.0, 0.0
    length, probe = _LONGEST * max(lead.shape), lead.zero
    while length * term.plan.uv_max > _SHORTEST and not reporter.stopped:
        trial = [one.solve(b, length, f) for one, b, f in zip(problems, dirty, best, strict=True)]
        probe = lead.solve(noise, length, probe)
        freedom = lead.precision * float(np.vdot(noise, lead.image(probe)))
        risk = sum(
            2 * freedom - one.gain(b, f) for one, b, f in zip(problems, dirty, trial, strict=True)
        )
        if chosen and risk > least:
            break
        best, least, chosen, length = trial, risk, length, length / _RUNG
        reporter.report("polarisation", 1 - length / max(lead.shape))
    for index, one in enumerate(problems if least < 0 else ()):
        for _ in range(_PASSES * (not reporter.stopped)):
            exact = one.dirty(best[index])
            before, best[index] = best[index], one.solve(exact, chosen, best[index])
            if one.gain(exact, best[index]) - one.gain(exact, before) < 0.1 * freedom + 1:
                break
    return {"fractions": np.array(best) * (least < 0), "length": np.array(chosen * (least < 0))}


def solve_stokes(
    total: RadioState, found: Residuals, plans: dict[str, Plan], seed: int, reporter: Reporter
) -> dict[str, RadioState]:
    """The state of each further parameter, with its residuals, under the equation of Stokes I."""
    level = max(total.equation.variance, found.chi2 / found.size)
    equation, problems, fractions = replace(total.equation, variance=level), {}, dict[str, Array]()
    for group in filter(None, ("".join(plans).replace("V", ""), "V" * ("V" in plans))):
        for name in group:
            term = replace(DataSum.of(plans[name], equation), failed=total.term.failed)
            problems[name] = Fractions(term, total.sky)
        together = partial(_fit_together, [problems[name] for name in group], seed, reporter)
        fitted = once(together, reporter, f"Stokes {group}")
        fractions |= zip(group, fitted["fractions"], strict=True)
        scale = format_angle(float(fitted["length"]) * total.term.plan.grid.pixel)
        value = f"a fraction of I that varies over {scale}" if fitted["length"] else "not detected"
        reporter.choose(f"Stokes {group}", value, "its estimated error is least")
    why = "it and the parallactic angle must be calibrated already"
    reporter.choose("leakage", "not solved for", why)
    # Shared among pixels, a source would add rounding errors to a fraction of exactly 1.
    excess = np.maximum(np.linalg.norm([*fractions.values()], axis=0) * (1 + 1e-6), 1)
    skies = {name: (one.sky(fractions[name] / excess), one.term) for name, one in problems.items()}
    return {name: RadioState(sky, term, term.residuals(sky)) for name, (sky, term) in skies.items()}
