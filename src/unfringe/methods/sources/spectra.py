"""Complex visibilities arranged by channel, and the point sources that might explain them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData, matching_rows
from unfringe.model.resources import require_memory
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities
from unfringe.operators.fourier import ChannelFourier, Transform, cheapest_transform


def complex_visibilities(data: OpticalData, job: Job) -> Visibilities:
    """Amplitudes and absolute phases as complex numbers. Raises if there are no such phases."""
    parts, name = data.observables, data.observation.name
    phases, amplitudes = parts.get("visphi"), parts.get("visamp") or parts.get("corrflux")
    mine, theirs = matching_rows(phases, amplitudes) if phases and amplitudes else ((), ())
    if phases is None or amplitudes is None or not len(mine):
        raise UnfringeError(
            f"{name}: it has no absolute visibility phases (closure and differential phases fix no "
            "positions), and this method needs them; use --method closure"
        )
    if not data.phase_referenced:
        job.warn(
            "The file does not say that VISPHI is absolute. If it is not, use --method closure."
        )
    phases, amplitudes = phases.take(mine), amplitudes.take(theirs)  # type: ignore[arg-type]
    across = np.hypot(amplitudes.value, amplitudes.sigma) * np.minimum(phases.sigma, 1)
    sigma = np.hypot(amplitudes.sigma, across) / np.sqrt(2)
    values = amplitudes.value * np.exp(1j * phases.value)
    return Visibilities(
        phases.u[:, 0],
        phases.v[:, 0],
        values,
        sigma,
        frequency=LIGHT_SPEED / phases.wavelength,
        observation=data.observation,
    )


@dataclass(frozen=True, eq=False)
class Spectra:
    """Arrays of shape (channels, baselines). A short channel is padded with zero weights.

    Attributes:
        root_weight: 1 / σ.
    """

    u: Array
    v: Array
    values: Array
    root_weight: Array
    wavelengths: Array | None

    @classmethod
    def of(cls, data: Visibilities) -> "Spectra":
        """One channel for each distinct frequency, by rising wavelength."""
        waves = np.ones(len(data)) if data.frequency is None else LIGHT_SPEED / data.frequency
        wavelengths, channel, counts = np.unique(waves, return_inverse=True, return_counts=True)
        if len(counts) > 1 and np.median(counts) < 3:
            raise UnfringeError(
                f"{data.observation.name}: most channels hold under three visibilities, too "
                "few for spectra; bin the channels"
            )
        require_memory(200.0 * len(counts) * counts.max(), "arranging the channels", "select fewer")
        order = np.argsort(channel, kind="stable")
        filled = np.arange(counts.max()) < counts[:, None]
        arrays = []
        for column in (data.u, data.v, data.values.astype(complex), np.sqrt(data.weight)):
            arrays.append(np.zeros(filled.shape, column.dtype))
            arrays[-1][filled] = column[order]
        return cls(
            arrays[0],
            arrays[1],
            arrays[2],
            arrays[3],
            None if data.frequency is None else wavelengths,
        )

    @property
    def count(self) -> int:
        """The number of real data."""
        return 2 * int(np.count_nonzero(self.root_weight))

    @property
    def noise(self) -> Array:
        """The deviation of each channel's dirty image."""
        return np.linalg.norm(self.root_weight, axis=1)

    @property
    def target(self) -> Array:
        """The whitened data: real parts, then imaginary parts."""
        return np.concatenate(
            [part * self.root_weight for part in (self.values.real, self.values.imag)], axis=1
        )

    def channels(self, some: slice) -> "Spectra":
        """Some of the channels."""
        return Spectra(self.u[some], self.v[some], self.values[some], self.root_weight[some], None)

    def as_grey(self) -> "Spectra":
        """All channels as one."""
        u, v, values, weight = (
            a.reshape(1, -1) for a in (self.u, self.v, self.values, self.root_weight)
        )
        return Spectra(u, v, values, weight, None)

    def columns(self, east: Array, north: Array, dtype: DTypeLike = np.float64) -> Array:
        """H for unit sources at these places, whitened: shape (channels, sources, 2·baselines)."""
        require_memory(
            100.0 * self.u.size * len(east),
            "fitting these sources",
            "select fewer channels, or use --method bp",
        )
        turns = east[:, None] * self.u[:, None] + north[:, None] * self.v[:, None]
        angle = (2 * np.pi * (np.rint(turns) - turns)).astype(
            np.float32
        )  # whose sine is far quicker
        weight = self.root_weight[:, None].astype(dtype)
        return np.concatenate([weight * np.cos(angle), weight * np.sin(angle)], axis=2)


class CubeOperator:
    """H on a whole grid, whitened, between cubes and arrays shaped like `Spectra.target`."""

    def __init__(
        self, spectra: Spectra, grid: Grid, transform: Callable[..., Transform] = cheapest_transform
    ) -> None:
        channels, self._baselines = spectra.u.shape
        channel = np.arange(channels).repeat(self._baselines)
        self._weight = spectra.root_weight
        self._fourier: Transform = ChannelFourier(
            grid, spectra.u.ravel(), spectra.v.ravel(), channel, channels, transform
        )

    def forward(self, cube: Array) -> Array:
        """Hx."""
        values = self._fourier.forward(cube).reshape(self._weight.shape) * self._weight
        return np.concatenate([values.real, values.imag], axis=1)

    def adjoint(self, residual: Array) -> Array:
        """Hᵀr."""
        values = residual[:, : self._baselines] + 1j * residual[:, self._baselines :]
        return self._fourier.adjoint((values * self._weight).ravel())
