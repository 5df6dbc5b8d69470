"""Point sources at any positions, fitted by least squares: spectra, errors and significance."""

from functools import cached_property

import numpy as np

from unfringe.methods.positions import sky_positions
from unfringe.methods.sources.spectra import Spectra
from unfringe.model.component import Component
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS


def _deviations(square_sum: Array, count: int) -> Array:
    """A χ² with `count` degrees of freedom as so many normal deviations (Wilson & Hilferty)."""
    return (np.cbrt(square_sum / count) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))


class SourceFit:
    """The least-squares spectra of sources at given places (variable projection).

    Args:
        places: Offsets east and north in radians, shape (2, sources).
    """

    def __init__(self, spectra: Spectra, places: Array) -> None:
        self.spectra, self.places = spectra, places
        self.columns = spectra.columns(*places)
        gram = self.columns @ self.columns.mT
        ridge = 1e-9 * spectra.noise[:, None, None] ** 2 * np.eye(places.shape[1])
        self.covariance = np.linalg.inv(gram + ridge)
        self.flux = (self.covariance @ (self.columns @ spectra.target[..., None]))[..., 0]
        self.residual = spectra.target - (self.flux[:, None] @ self.columns)[:, 0]
        self.misfit = float((self.residual**2).sum())

    def __len__(self) -> int:
        return self.places.shape[1]

    @property
    def excess(self) -> float:
        """χ² for each degree of freedom."""
        return self.misfit / max(self.spectra.count - self.flux.size - self.places.size, 1)

    @cached_property
    def _linearised(self) -> tuple[Array, Array, Array]:
        """The places' Fisher matrix and gradient with the spectra free, and how those follow."""
        half, spectra = self.spectra.u.shape[1], self.spectra
        turned = np.concatenate([self.columns[..., half:], -self.columns[..., :half]], axis=2)
        turned *= 2 * np.pi * self.flux[..., None]
        slopes = np.hstack([turned * np.tile(axis, 2)[:, None] for axis in (spectra.u, spectra.v)])
        overlap = self.columns @ slopes.mT
        following = self.covariance @ overlap
        fisher = (slopes @ slopes.mT - overlap.mT @ following).sum(axis=0)
        return fisher, (slopes @ self.residual[..., None]).sum(axis=0)[:, 0], following

    def refined(self, longest_step: float, iterations: int) -> "SourceFit":
        """The fit after Levenberg-Marquardt steps on the places."""
        fit, damping = self, 1e-3
        for _ in range(iterations if len(self) else 0):
            fisher, gradient, _ = fit._linearised
            step = np.linalg.lstsq(fisher + damping * np.diag(np.diag(fisher)), gradient)[0]
            if step @ gradient < max(0.05, 1e-3 * (fit.excess - 1) * fit.spectra.count):
                break
            step = np.clip(step, -longest_step, longest_step).reshape(2, -1)
            if (trial := SourceFit(fit.spectra, fit.places + step)).misfit < fit.misfit:
                fit, damping = trial, damping / 10
            else:
                damping = max(damping * 30, 0.1)
        return fit

    @property
    def significance(self) -> Array:
        """Of each source in deviations, as a continuum or, if that is more, channel by channel."""
        variance = np.einsum("cii->ci", self.covariance) * max(self.excess, 1)
        continuum = (self.flux / variance).sum(axis=0) / np.sqrt((1 / variance).sum(axis=0))
        lines = _deviations((np.maximum(self.flux, 0) ** 2 / variance).sum(axis=0), len(variance))
        return np.maximum(continuum, np.where(continuum > 0, lines, 0))

    def catalogue(self, centre: tuple[float, float] | None) -> Table:
        """One row for each source. Each error allows for the other unknowns, and for a poor fit.

        Args:
            centre: Right ascension and declination of the phase centre, if known.
        """
        fisher, _, following = self._linearised
        covariance, mean = np.linalg.pinv(fisher, hermitian=True), following.mean(axis=0)
        own = np.einsum("cii->ci", self.covariance)
        spectrum = own + ((following @ covariance) * following).sum(axis=-1)
        flux = own.sum(axis=0) / len(own) ** 2 + ((mean @ covariance) * mean).sum(axis=-1)
        place, spectrum, flux = (
            np.sqrt(max(self.excess, 1) * np.abs(variance))
            for variance in (np.diag(covariance).reshape(2, -1), spectrum, flux)
        )
        names = "east", "north", "east_error", "north_error"
        table = dict(zip(names, np.vstack([self.places, place]) / MAS, strict=True))
        if centre is not None:
            table["ra"], table["dec"] = sky_positions(self.places[0], self.places[1], centre)
        table |= {"flux": self.flux.mean(axis=0), "flux_error": flux}
        table["significance"] = self.significance
        return table | {"spectrum": self.flux.T, "spectrum_error": spectrum.T}


def components_of(catalogue: Table) -> tuple[Component, ...]:
    """The sources of a catalogue, each with its mean flux."""
    names, keys = ("east", "north", "flux"), ("east_mas", "north_mas", "flux")
    rows = np.transpose([catalogue[name + end] for end in ("", "_error") for name in names])
    return tuple(
        Component("point", east, north, flux, errors=dict(zip(keys, errors, strict=True)))
        for east, north, flux, *errors in rows.tolist()
    )
