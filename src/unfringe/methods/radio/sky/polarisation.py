"""Stokes Q, U and V as fractions of Stokes I, which so lends them its mask and its detail.

Q = q·I, where the map q is a smooth Gaussian field and each compact source has a fraction of its
own. That makes a linear problem. The length over which q varies is shortened for as long as
Stein's estimate of the error falls. At the end q² + u² + v² is cut to 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.fft import irfft2, rfft2

from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.tuned import Fit
from unfringe.methods.run import once
from unfringe.model.job import Job
from unfringe.model.result import Result
from unfringe.model.types import Array, State
from unfringe.model.units import format_angle
from unfringe.operators.beam import restore, restore_sources
from unfringe.operators.points import FLUX, Stamps, no_sources
from unfringe.solvers.conjugate_gradients import conjugate_gradients

#: The prior's deviation of a fraction. Synchrotron emission reaches 0.7.
_FRACTION = 0.3
#: Its lengths fall by this factor, from this part of the field to this part of the finest fringe.
_RUNG, _LONGEST, _SHORTEST = 3.0, 0.25, 0.15
#: Conjugate gradients for one length, and after each exact pass; and the most of those passes.
_STEPS, _PASSES = 30, 3
#: The derived maps are blank below these many deviations of polarised and of total intensity.
_POLARISED, _TOTAL = 3.0, 5.0
#: Q, U or V may fit this many times worse than I before a warning.
_POOR = 2.0


class Fractions:
    """min χ²(Lf)/2 + fᵀC⁻¹f/2, where f holds the map q and then the sources' fractions.

    Lf is q·I plus the stamps of the sources. The spectrum of C is (1 + (2πkℓ)²)⁻².
    """

    def __init__(self, term: DataTerm, total: SkyModel) -> None:
        self.term, self.total, self.shape = term, total, total.extended.shape
        self.precision, self.size = term.pixel_noise() ** -2, total.extended.size
        self.stamps = Stamps(total.sources, self.shape, term.plan.uv_max)
        self.zero = np.zeros(self.size + len(total.sources))
        # The diagonal of LᵀAL, in the Fourier basis and for the sources, is the preconditioner.
        own = irfft2(np.abs(rfft2(term.plan.apparent(total.extended))) ** 2, self.shape)
        seen = rfft2(own * irfft2(term.toeplitz.circulant, self.shape)).real / self.size
        gains = term.plan.apparent(np.ones(self.shape)).flat[self.stamps.centres]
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
        return replace(self.total, extended=extended, sources=sources, outside=no_sources())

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

    def dirty(self, fractions: Array, outliers: bool) -> Array:
        """b/ΣW, made exact about these fractions by a pass over the data."""
        term = self.term
        found = term.residual(self.sky(fractions), outliers)
        fitted = term.normal(self.image(fractions))
        return term.plan.apparent(found.image) / term.total_weight + fitted


def _fit_together(problems: list[Fractions], outliers: bool, job: Job) -> State:
    """One length for all, so that Q and U turn into each other as the axes turn."""
    lead, term = problems[0], problems[0].term
    dirty = [
        one.dirty(one.zero, True)
        if outliers
        else one.term.plan.apparent(one.term.sums.dirty) / one.term.total_weight
        for one in problems
    ]
    noise = term.plan.apparent(term.noise_image(np.random.default_rng(job.settings.seed)))
    noise *= term.variance**0.5 / term.total_weight
    best, least, chosen = [one.zero for one in problems], 0.0, 0.0
    length, probe = _LONGEST * max(lead.shape), lead.zero
    while length * term.plan.uv_max > _SHORTEST and not job.stopped:
        trial = [one.solve(b, length, f) for one, b, f in zip(problems, dirty, best, strict=True)]
        probe = lead.solve(noise, length, probe)
        freedom = lead.precision * float(np.vdot(noise, lead.image(probe)))
        risk = sum(
            2 * freedom - one.gain(b, f) for one, b, f in zip(problems, dirty, trial, strict=True)
        )
        if chosen and risk > least:
            break
        best, least, chosen, length = trial, risk, length, length / _RUNG
        job.report("polarisation", 1 - length / max(lead.shape))
    for index, one in enumerate(problems if least < 0 else ()):
        for _ in range(_PASSES * (not job.stopped)):
            exact = one.dirty(best[index], outliers)
            before, best[index] = best[index], one.solve(exact, chosen, best[index])
            if one.gain(exact, best[index]) - one.gain(exact, before) < 0.1 * freedom + 1:
                break
    return {"fractions": np.array(best) * (least < 0), "length": np.array(chosen * (least < 0))}


def _with_fluxes(result: Result, total: SkyModel, skies: dict[str, SkyModel]) -> Result:
    """The components, which are brightest first, and the catalogue, with their Q, U and V."""
    order = np.argsort(-total.sources[:, FLUX], kind="stable")
    unknown = np.full(len(total.outside), np.nan)
    fluxes = {f"flux_{k.lower()}": sky.sources[order, FLUX] for k, sky in skies.items()}
    inside = (
        replace(one, more=one.more | {k: float(flux[row]) for k, flux in fluxes.items()})
        for row, one in enumerate(result.components[: len(order)])
    )
    columns = {name: np.append(flux, unknown) for name, flux in fluxes.items()}
    return replace(
        result,
        components=(*inside, *result.components[len(order) :]),
        catalogue=result.catalogue and result.catalogue | columns,
    )


def with_stokes(
    result: Result, fit: Fit, stokes: str, term_of: Callable[[str], DataTerm], job: Job
) -> Result:
    """The result for Stokes I, with the other parameters along a new first axis.

    Args:
        term_of: Gives the misfit of one parameter, with the gains and the weights of I.
    """
    total, outliers, grid, beam = (
        fit.sky,
        fit.mender.rejecting,
        fit.mender.term.plan.grid,
        result.beam,
    )
    unit = fit.mender.term.variance if fit.mender.term.plan.summary.sample.sigma is None else 1.0
    level = max(fit.mender.term.variance, result.chi2["vis"] * unit)
    problems, fractions = dict[str, Fractions](), dict[str, Array]()
    for group in filter(None, (stokes[1:].replace("V", ""), "V" * ("V" in stokes))):
        for name in group:
            term = term_of(name)
            term.variance, term.direct = level, fit.mender.term.direct
            problems[name] = Fractions(term, total)
        together = partial(_fit_together, [problems[name] for name in group], outliers, job)
        found = once(together, job, f"Stokes {group}")
        fractions |= zip(group, found["fractions"], strict=True)
        scale = format_angle(float(found["length"]) * grid.pixel)
        value = f"a fraction of I that varies over {scale}" if found["length"] else "not detected"
        job.choose(f"Stokes {group}", value, "its estimated error is least")
    job.choose(
        "leakage", "not solved for", "it and the parallactic angle must be calibrated already"
    )
    # Shared among pixels, a source would add rounding errors to a fraction of exactly 1.
    excess = np.maximum(np.linalg.norm([*fractions.values()], axis=0) * (1 + 1e-6), 1)
    skies = {name: problems[name].sky(one / excess) for name, one in fractions.items()}
    planes = {
        name: [result.maps[name]]
        for name in ("dirty", "residual", "restored", "extended")
        if name in result.maps
    }
    chi2, parameters = dict(result.chi2), dict(result.parameters)
    for name, sky in skies.items():
        assert beam is not None
        term = problems[name].term
        left = term.residual(sky, outliers)
        residual = left.image / term.total_weight
        model = restore(sky.extended, grid, beam) + restore_sources(sky.sources, grid, beam)
        made = {"dirty": term.sums.dirty / term.total_weight, "residual": residual}
        made |= {"restored": model + residual, "extended": sky.extended}
        for key, plane in planes.items():
            plane.append(made[key])
        chi2[f"vis_{name.lower()}"] = misfit = left.chi2 / left.size / unit
        parameters[f"noise_{name.lower()}"] = term.pixel_noise(left.misfit)
        if misfit * unit > _POOR * level and not job.stopped:
            job.warn(
                "poor_polarised_fit",
                f"Stokes {name} fits far worse than I: χ² per datum is {misfit:.3g}. Usual causes "
                "are leakage, an uncorrected parallactic angle, Faraday rotation across the band "
                "(use --cube), and polarised emission whose total intensity is resolved out.",
            )
    return replace(
        _with_fluxes(result, total, skies),
        image=np.stack([result.image, *(sky.image for sky in skies.values())]),
        maps=result.maps | {name: np.stack(plane) for name, plane in planes.items()},
        chi2=chi2,
        parameters=parameters,
        stokes=stokes,
    )


def linear_maps(result: Result) -> dict[str, Array]:
    """From the restored images: √(Q² + U² − σ²) (Wardle & Kronberg 1974), its ratio to I, and
    the angle of the electric vector from north through east.
    """
    if not result.stokes.startswith("IQU"):
        return {}
    total, q, u = result.maps["restored"][:3]
    # Calibration errors show in the residual images, beyond the noise that the weights state.
    stated = [result.parameters[name] for name in ("noise", "noise_q", "noise_u")]
    levels = np.maximum(stated, result.maps["residual"][:3].std(axis=(1, 2)))
    noise, size = np.hypot(*levels[1:]) / 2**0.5, np.hypot(q, u)
    plain = (size > _POLARISED * noise) & (total > _TOTAL * levels[0])
    debiased = np.minimum(np.sqrt(np.where(plain, size**2 - noise**2, np.nan)), total)
    return {
        "polarised": debiased,
        "fraction": debiased / total,
        "angle": np.where(plain, np.degrees(np.arctan2(u, q)) / 2, np.nan),
    }
