"""What imaging returns."""

import base64
import html
import io
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid, Window
from unfringe.model.observation import Observation
from unfringe.model.types import Array
from unfringe.model.units import format_angle
from unfringe.model.verdict import Diagnostic, Verdict, worst

#: Named columns of equal length.
Table = dict[str, Array]


class Choice(NamedTuple):
    """One decision and why it was taken."""

    name: str
    value: str
    reason: str


class Beam(NamedTuple):
    """A Gaussian: full widths at half maximum, and angle from north through east, in radians."""

    major: float
    minor: float
    angle: float


@dataclass(frozen=True, eq=False)
class Result:
    """An image with all that is needed to judge and to repeat it.

    Attributes:
        image: Flux per pixel, axes (Stokes,) (channel,) Dec, RA; or reflectivity, (z,) y, x.
        chi2: Misfit of `image` per real datum, by observable.
        unit: Of `image`, in FITS spelling; empty for a fraction of the total flux.
        wavelengths: Of each channel (or of the one image), in metres.
        beam: The resolution of the array.
        maps: Further images by name, such as "dirty", "residual", "restored" and "deviation".
        catalogue: Point sources or scatterers, one to a row.
        fits: For each observable, a sample of the data beside the model.
        history: χ² per datum as the method went on.
        samples: The image plus draws of its error, on a new first axis. Their scatter is the error
            of anything that is measured on it.
        settings: The options that were given.
        components: The sources that were fitted with parameters. `image` includes them.
        parameters: Other numbers that were fitted or measured, such as "left_out_chi2".
        tables: Further tables by name, such as "gains".
        stokes: The parameters along the first axis of `image`, and of those maps that have as
            many axes as it has; empty if there is no such axis.
        diagnostics: What the checks found, each with its `kind` and `message`. `warnings` holds
            the messages alone.
    """

    image: Array
    grid: Grid | Window
    chi2: dict[str, float]
    converged: bool
    method: str = ""
    seconds: float = 0.0
    unit: str = ""
    wavelengths: Array | None = None
    beam: Beam | None = None
    maps: dict[str, Array] = field(default_factory=dict)
    catalogue: Table | None = None
    fits: dict[str, Table] = field(default_factory=dict)
    history: Array = field(default_factory=lambda: np.zeros(0))
    samples: Array | None = None
    choices: tuple[Choice, ...] = ()
    warnings: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    observation: Observation = field(default_factory=Observation)
    command: str = ""
    components: tuple[Component, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    stokes: str = ""
    diagnostics: tuple[Diagnostic, ...] = ()

    def __post_init__(self) -> None:
        # A warning with no diagnostic, as in a file of an earlier release, gets one.
        known = {one.message for one in self.diagnostics}
        others = (Diagnostic("other", text) for text in self.warnings if text not in known)
        object.__setattr__(self, "diagnostics", (*self.diagnostics, *others))

    @property
    def verdict(self) -> Verdict:
        """Whether the result is "good", "doubtful" or "bad"; `diagnostics` has the reasons."""
        return worst(self.diagnostics)

    @property
    def intensity(self) -> "Result":
        """The result for Stokes I alone, with no Stokes axis."""
        if not self.stokes:
            return self
        maps = {k: one[0] if one.ndim == self.image.ndim else one for k, one in self.maps.items()}
        return replace(self, image=self.image[0], maps=maps, stokes="")

    def flux(self, region: Array | None = None) -> tuple[Array, Array | None]:
        """Stokes I in a boolean mask of pixels (by default, all), for each channel, and its error.

        The error is the scatter of the samples, or None if there are none.
        """
        mask = np.ones(self.grid.shape, bool) if region is None else np.asarray(region, bool)
        if mask.shape != self.grid.shape:
            raise UnfringeError(f"the region has shape {mask.shape}; give {self.grid.shape}")
        total = self.intensity.image[..., mask].sum(axis=-1)
        if self.samples is None:
            return total, None
        return total, self.samples[..., mask].sum(axis=-1).std(axis=0, ddof=1)

    @property
    def plane(self) -> Array:
        """One real 2-D view: the mean of a cube's channels, or the peak along a window's z."""
        image = np.abs(self.image) if np.iscomplexobj(self.image) else self.intensity.image
        if image.ndim == 2:
            return image
        return np.nanmean(image, axis=0) if isinstance(self.grid, Grid) else image.max(axis=0)

    def __repr__(self) -> str:
        size = " × ".join(map(str, reversed(self.intensity.image.shape)))
        pixel = f" of {format_angle(self.grid.pixel)}" if isinstance(self.grid, Grid) else ""
        pixel += f" in {self.stokes}" if self.stokes else ""
        misfit = ", ".join(f"{name} {value:.3g}" for name, value in self.chi2.items())
        ending = "converged" if self.converged else "not converged"
        return f"{self.method}: {size} pixels{pixel}; χ² per datum {misfit}; {ending}"

    def _repr_html_(self) -> str:
        """How a notebook shows the result."""
        from matplotlib.image import imsave

        picture = io.BytesIO()
        imsave(picture, np.sqrt(np.maximum(self.plane, 0)), cmap="inferno", origin="lower")
        lines = [self.observation.target, repr(self), f"Verdict: {self.verdict}", *self.warnings]
        return (
            '<img alt="The image, square-root stretch" width="320" '
            'style="image-rendering:pixelated" src="data:image/png;base64,'
            f'{base64.b64encode(picture.getvalue()).decode()}">'
            + "".join(f"<p>{html.escape(line)}</p>" for line in lines if line)
        )


def fit_table(u: Array, v: Array, data: Array, model: Array, sigma: Array) -> Table:
    """An evenly thinned sample of the data beside the model, small enough to plot and store."""
    rows = slice(None, None, -(-len(data) // 4000))
    columns = {"u": u, "v": v, "data": data, "model": model, "sigma": sigma}
    return {name: np.array(column[rows]) for name, column in columns.items()}
