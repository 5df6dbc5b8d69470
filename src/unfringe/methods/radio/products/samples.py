"""The samples of `--uncertainty` for one plane: the image, plus a draw of each of its errors."""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.methods.radio.calibration.gain_errors import displaced
from unfringe.methods.radio.calibration.left_errors import LeftErrors
from unfringe.methods.radio.deconvolution.atoms import AtomsCycle
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.major_cycle import MinorCycle
from unfringe.methods.radio.products.bootstrap import solver_error
from unfringe.methods.radio.products.catalogue import run_on
from unfringe.methods.radio.products.checks import unmeasured_flux
from unfringe.methods.radio.products.hidden import HiddenSky, Sight
from unfringe.methods.radio.sky.model import padded
from unfringe.methods.radio.sky.variations import with_means
from unfringe.methods.radio.state import RadioState
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.result import Beam
from unfringe.model.types import Array
from unfringe.operators.beam import restore
from unfringe.operators.circulant import filtered
from unfringe.operators.points import FLUX, PLACE

#: The deviations of the noise that atoms hide, and wavelets; and the part by which flux that no
#: baseline shows is in doubt. They were set on simulated galaxies and development draws.
_UNDER_ATOMS, _UNDER_WAVELETS = 1.5, 0.5
UNSURE = 0.3
#: What runs on into a source lies up to this many fringes from it, or it would be resolved.
_BESIDE = 0.5
#: From this part of such flux on, a total is only a lower bound.
_BOUNDED = 0.1


def tell_of_bound(total: float, unseen: float, job: Job) -> None:
    """Say so if much of the total is not measured."""
    if total > 0 and unseen > _BOUNDED * total:
        job.warn(
            "flux_bound",
            f"{min(unseen / total, 1):.0%} of the flux lies on scales that no baseline measures. "
            "The flux of the whole source is a lower bound, and its error is a guess: the data do "
            "not limit it from above. Add shorter baselines, or --single-dish.",
            "good",
        )


def restored_error(samples: Array, grid: Grid, beam: Beam, sight: Sight) -> Array:
    """The deviation of the restored image. Where the model is empty, it is the residual's."""
    mean = samples.mean(axis=0)
    squares = sum(restore(one - mean, grid, beam) ** 2 for one in samples)
    return np.maximum(np.sqrt(squares / (len(samples) - 1)) * sight.gain, sight.noise)


def _slip(state: RadioState, generator: np.random.Generator) -> Array:
    """Each source moves by the flux that may not be its own, in ways that no baseline resolves.

    A solve cannot show that, as it is given the true sources.
    """
    sky, uv_max, sources = state.sky, state.term.plan.uv_max, state.sky.sources.copy()
    reach = _BESIDE / uv_max * run_on(sky, uv_max) / (sources[:, FLUX] + 1e-300)
    sources[:, PLACE] += reach[:, None] * generator.standard_normal((len(sources), 2))
    change = replace(sky, sources=sources).image - sky.image
    lengths = np.hypot(np.fft.fftfreq(len(change))[:, None], np.fft.rfftfreq(change.shape[1]))
    return filtered(change, lengths > uv_max)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws one sample. Its sign is random, so they scatter by the bias too.

    Attributes:
        pulls: See `station_pulls`.
        halo: One deviation of the flux that rests on a few baselines, or on none.
        shape: That of the whole field. The rest are of the window that was solved.
    """

    minor: MinorCycle
    state: RadioState
    left: LeftErrors | None
    pulls: Array
    sight: Sight
    hidden: HiddenSky
    halo: Array
    shape: tuple[int, int]

    @classmethod
    def of(
        cls,
        fit: Fit,
        left: LeftErrors | None,
        pulls: Array,
        residual: Array,
        noise: float,
        job: Job,
    ) -> "Sampler":
        """For a fit that has kept its solver, and whose state has all the data."""
        assert fit.minor
        state = fit.state.measured()[0]
        if fit.inner:
            state, found = with_means(fit.inner.measured()[0]).measured()
            left, residual = LeftErrors.of(state.term, found), found.image / state.term.sums.weight
        term, plan, image = state.term, state.term.plan, state.sky.image
        gain, allowed = (1.0 if one is None else one for one in (term.beam, plan.mask))
        sight = Sight(term.psf.circulant, plan.uv_max, noise, gain, allowed)
        passes = _UNDER_ATOMS if isinstance(fit.minor, AtomsCycle) else _UNDER_WAVELETS
        hidden, unseen = HiddenSky.of(image, state.sky.extended, residual, sight, passes), 0.0
        if not plan.others:
            unseen = max(np.subtract(*unmeasured_flux(term, state.sky)), 0)
            tell_of_bound(term.most_seen(image), unseen, job)
        folds = np.std(fit.evidence.fluxes, ddof=1) if fit.evidence else 0.0
        halo = hidden.halo * np.hypot(folds, UNSURE * unseen) / (term.most_seen(hidden.halo) or 1)
        return cls(
            fit.minor, state, left, pulls, sight, hidden, halo, fit.state.term.plan.grid.shape
        )

    def __call__(self, generator: np.random.Generator) -> Array:
        error = solver_error(self.minor, self.state, self.left, generator)
        error *= generator.choice([-1, 1])
        error += self.hidden.draw(generator) + generator.standard_normal() * self.halo
        error += _slip(self.state, generator)
        return padded(displaced(self.state.sky, self.pulls, generator).image + error, self.shape)
