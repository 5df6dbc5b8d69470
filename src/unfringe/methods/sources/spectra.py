"""Complex visibilities arranged by channel, and the point sources that might explain them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from unfringe.methods.optical.data.agreement import phases_close
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData, matching_rows
from unfringe.model.resources import require_memory
from unfringe.model.types import Array, Map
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
            "phases_not_absolute",
            "The file does not say that VISPHI is absolute. If it is not, use --method closure.",
        )
    elif not phases_close(data):
        job.warn("contradiction", "VISPHI contradicts the closure phases; use --method closure.")
    phases, amplitudes = phases.take(mine), amplitudes.take(theirs)  # type: ignore[arg-type]
    across = np.hypot(amplitudes.value, amplitudes.sigma) * np.minimum(phases.sigma, 1)
    sigma = np.hypot(amplitudes.sigma, across) / np.sqrt(2)
    values = amplitudes.value * np.exp(1j * phases.value)
    u, v, frequency = phases.u[:, 0], phases.v[:, 0], LIGHT_SPEED / phases.wavelength
    return Visibilities(u, v, values, sigma, frequency=frequency, observation=data.observation)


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

        def arranged(column: Array) -> Array:
            array = np.zeros(filled.shape, column.dtype)
            array[filled] = column[order]
            return array

        columns = data.u, data.v, data.values.astype(complex), np.sqrt(data.weight)
        u, v, values, root_weight = map(arranged, columns)
        return cls(u, v, values, root_weight, None if data.frequency is None else wavelengths)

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
        return np.hstack([self.values.real, self.values.imag]) * np.tile(self.root_weight, 2)

    def _each(self, change: Map) -> "Spectra":
        u, v, values, root_weight = map(change, (self.u, self.v, self.values, self.root_weight))
        return Spectra(u, v, values, root_weight, None)

    def channel(self, index: int) -> "Spectra":
        """One of the channels."""
        return self._each(lambda array: array[index : index + 1])

    def as_grey(self) -> "Spectra":
        """All channels as one."""
        return self._each(lambda array: array.reshape(1, -1))

    def columns(self, east: Array, north: Array, dtype: DTypeLike = np.float64) -> Array:
        """H for unit sources at these places, whitened: shape (channels, sources, 2·baselines)."""
        remedy = "select fewer channels, or use --method bp"
        require_memory(100.0 * self.u.size * len(east), "fitting these sources", remedy)
        turns = east[:, None] * self.u[:, None] + north[:, None] * self.v[:, None]
        angle = (2 * np.pi * (np.rint(turns) - turns)).astype(np.float32)  # a far quicker sine
        weight = self.root_weight[:, None].astype(dtype)
        return np.concatenate([weight * np.cos(angle), weight * np.sin(angle)], axis=2)

    def pixel_columns(self, grid: Grid, pixels: Array, dtype: DTypeLike = np.float64) -> Array:
        """The same for pixels, given by their indices in the flattened grid."""
        rows, columns = np.unravel_index(pixels, grid.shape)
        return self.columns(grid.east[columns], grid.north[rows], dtype)

    def gram(self, grid: Grid) -> Array:
        """HHᵀ of each channel, for the whole grid. The sum over pixels splits by axis."""
        east, north = (
            np.exp(-2j * np.pi * baseline[..., None] * axis)
            for baseline, axis in ((self.u, grid.east), (self.v, grid.north))
        )
        east *= self.root_weight[..., None]
        same = (east @ east.mT) * (north @ north.mT)
        mirror = (east @ east.conj().mT) * (north @ north.conj().mT)
        plus, minus = (mirror + same) / 2, (mirror - same) / 2
        return np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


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
        """The whitened visibilities Hx of a cube."""
        values = self._fourier.forward(cube).reshape(self._weight.shape) * self._weight
        return np.concatenate([values.real, values.imag], axis=1)

    def adjoint(self, residual: Array) -> Array:
        """The dirty cube Hᵀr of whitened visibilities."""
        values = residual[:, : self._baselines] + 1j * residual[:, self._baselines :]
        return self._fourier.adjoint((values * self._weight).ravel())
