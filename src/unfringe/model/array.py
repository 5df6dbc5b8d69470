"""Echoes recorded by an active sensor array."""

from dataclasses import dataclass, field

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Window
from unfringe.model.observation import Observation
from unfringe.model.types import Array


@dataclass(frozen=True, eq=False)
class ArrayData:
    """The scattered field at each receiver. All lengths share one unit.

    Attributes:
        receivers, sources: Positions, one to a row, in two or three dimensions.
        wavelengths: One for each frequency.
        values: Shape (wavelengths, illuminations, receivers); axes of length one may be left out.
        window: Where to look for scatterers.
        illuminations: Complex drive of each source, one illumination to a row. By default each
            source fires alone, in turn.
        sigma: Deviation of each of the real and imaginary parts, if known; 0 for exact data.
    """

    receivers: Array
    sources: Array
    wavelengths: Array
    values: Array
    window: Window
    illuminations: Array | None = None
    sigma: float | None = None
    observation: Observation = field(default_factory=Observation)

    def __post_init__(self) -> None:
        for name in ("receivers", "sources"):
            object.__setattr__(self, name, np.atleast_2d(np.asarray(getattr(self, name), float)))
        object.__setattr__(self, "wavelengths", np.asarray(self.wavelengths, float).ravel())
        if self.illuminations is not None:
            object.__setattr__(self, "illuminations", np.atleast_2d(self.illuminations))
        self._check_geometry()
        self._check_values()

    def __len__(self) -> int:
        return self.values.size

    def _refuse(self, problem: str) -> UnfringeError:
        return UnfringeError(f"{self.observation.name}: {problem}")

    def _check_geometry(self) -> None:
        axes = self.window.axes
        for name, axis in zip("xyz", axes, strict=False):
            steps = np.diff(axis)
            even = np.allclose(steps, steps[:1], rtol=1e-4, atol=0) and np.all(steps != 0)
            if not (len(axis) and np.isfinite(axis).all() and even):
                raise self._refuse(f"the window's '{name}' must be evenly spaced coordinates")
        low, high = np.array([[axis.min(), axis.max()] for axis in axes]).T
        for name, points in (("receivers", self.receivers), ("sources", self.sources)):
            if points.shape[1:] != (len(axes),) or not points.size or not np.isfinite(points).all():
                raise self._refuse(
                    f"'{name}' has shape {points.shape} but the window has {len(axes)} "
                    f"dimensions; give one row of {len(axes)} finite coordinates for each"
                )
            inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
            if inside.size:
                raise self._refuse(
                    f"{name[:-1]} {inside[0]} at {points[inside[0]].tolist()} is inside the image "
                    "window, where the Green's function is singular; move or shrink the window"
                )
        if not (
            self.wavelengths.size and np.all(np.isfinite(self.wavelengths) & (self.wavelengths > 0))
        ):
            raise self._refuse("'wavelengths' must be positive numbers")

    def _check_values(self) -> None:
        shots = len(self.sources)
        if self.illuminations is not None:
            if (
                self.illuminations.shape[1:] != (shots,)
                or not np.isfinite(self.illuminations).all()
            ):
                raise self._refuse(
                    f"'illuminations' has shape {self.illuminations.shape}; give one column of "
                    f"finite numbers for each of the {shots} sources"
                )
            shots = len(self.illuminations)
        wanted = (len(self.wavelengths), shots, len(self.receivers))
        values = np.asarray(self.values, complex)
        if values.squeeze().shape != tuple(length for length in wanted if length > 1):
            raise self._refuse(
                f"the data have shape {values.shape}, but wavelengths × illuminations × "
                f"receivers is {wanted}; reshape or transpose them"
            )
        if not np.isfinite(values).all():
            raise self._refuse("the data hold NaN or infinity; remove those receivers")
        if self.sigma is not None and not 0 <= self.sigma < np.inf:
            raise self._refuse("'sigma' must be one number, zero or more")
        object.__setattr__(self, "values", values.reshape(wanted))
