"""Solving a wide field on a window round its emission, so that empty sky costs next to nothing.

The window is a smaller image about the same centre, and so needs no approximation. The whole field
is touched only by passes over the data, and the window grows while their residuals ask for it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unfringe.methods.radio.calibration.examination import examine
from unfringe.methods.radio.calibration.peeling import Peeling
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.evidence.excerpt import bulk_of, side_for
from unfringe.methods.radio.fit import Fit
from unfringe.methods.radio.measurement.plan import THIN, Plan
from unfringe.methods.radio.plane import PlaneImager
from unfringe.methods.radio.sky.components import PROMOTED
from unfringe.methods.radio.sky.model import centred
from unfringe.methods.radio.state import RadioState
from unfringe.methods.run import once
from unfringe.model.job import Job
from unfringe.model.types import Array, State
from unfringe.model.visibilities import VisibilityStream
from unfringe.operators.atoms import Atoms
from unfringe.operators.points import PLACE

#: The least side of a window, below which a solve is hardly quicker.
_LEAST = 256
_STAGE = "placing the window"

Shape = tuple[int, int]


def _peaks(state: RadioState) -> Array:
    """Where the residuals hold a source, at any scale, that is no sidelobe of a brighter one."""
    (state, found), term = state.measured(), state.term
    atoms = Atoms(shape := term.plan.grid.shape, min(shape) / 12)
    left, peaks = (found.image / term.sums.weight).astype(np.float32), np.zeros(shape, bool)
    for norm, plane in zip(
        atoms.norms(term.psf.circulant, True), atoms.smoothed(left), strict=True
    ):
        size = np.abs(plane)
        noise = max(norm * term.pixel_noise(), 1.48 * float(np.median(size[::4, ::4])))
        peaks |= size > max(PROMOTED * noise, size.max() / 2)
    return peaks


def holding(places: Array, plan: Plan, least: Array) -> Array:
    """The sides of a window for these rows and columns."""
    reach = np.abs(places - np.array(plan.grid.shape) // 2).max(axis=0, initial=0)
    return np.maximum([side_for(2 * one + 1, plan.uv_max) for one in reach], least)


def _wanted(state: RadioState, shape: Shape) -> Shape:
    """The window that the whole field's state asks for, if its sky lies in one of this shape."""
    plan, peaks = state.term.plan, _peaks(state)
    peaks[centred(shape, whole := plan.grid.shape)] = False
    peeled = state.sky.components[len(state.sky.sources) :, PLACE]
    places = np.vstack([np.argwhere(peaks), peeled[((peeled > 0) & (peeled < whole)).all(axis=1)]])
    # A sky that lacks those sources has their sidelobes all over it, so its extent means nothing.
    if not len(places) and (brightness := np.abs(state.sky.image)).any():
        ends = np.array([bulk_of(brightness, axis)[::2] for axis in (0, 1)]).T
        rim = np.array(shape) / 2 - 1 / plan.uv_max
        places = ends if (np.abs(ends - np.array(whole) // 2) > rim).any() else places
    rows, columns = np.minimum(holding(places, plan, np.maximum(shape, _LEAST)), whole).tolist()
    return (rows, columns) if len(places) or not any(shape) else shape


def _embedded(inner: RadioState, whole: RadioState) -> RadioState:
    """The window's sky, calibration and noise, on the whole field."""
    shape, term = inner.term.plan.grid.shape, whole.term
    plan = replace(term.plan, estimator=inner.term.plan.estimator)
    term = replace(term, gridded=replace(term.gridded, plan=plan)).under(inner.equation)
    sky = inner.sky.padded(plan.grid.shape)
    state = replace(inner, sky=sky, term=term, found=None)
    return state.with_records(window=np.array(shape)).measured()[0]


@dataclass(frozen=True, eq=False)
class _Windows:
    """`whole` is the state of the whole field with an empty sky."""

    imager: PlaneImager
    stream: VisibilityStream
    job: Job
    whole: RadioState

    def pays(self, shape: Shape) -> bool:
        """Whether a window is small enough to make up for the search."""
        return bool(4 * np.prod(shape) <= np.prod(self.imager.grid.shape))

    def _begun(self, shape: Shape, job: Job) -> tuple[PlaneImager, RadioState]:
        imager = self.imager.within(shape)
        return imager, imager.begin(self.stream, self.whole.term.plan.summary, job)

    def scouted(self, shape: Shape) -> State:
        """This window, grown until a quick image in it leaves no emission outside."""
        while self.pays(shape) and not self.job.stopped:
            self.job.report(_STAGE, 0.0)
            imager, start = self._begun(shape, quiet := self.job.for_task())
            sketch = imager.solver(start, quiet).sketch(start)
            if (wanted := _wanted(_embedded(sketch, self.whole), shape)) == shape:
                break
            shape = wanted
        return {"shape": np.array(shape)}

    def solved(self, shape: Shape) -> tuple[Fit, Shape]:
        """The fit in a window, on the whole field; and the window that it asks for."""
        imager, start = self._begun(shape, self.job)
        inner = imager.solve(start, self.job)
        state = _embedded(inner.state, self.whole)
        fit = replace(inner, state=state, inner=inner.inner or inner.state)
        if self.job.stopped:
            return fit, shape
        # From the whole field the search for outside sources reaches further.
        peeled = examine(state, [Peeling(spectra=False)])[0]
        further = len(peeled.sky.components) > len(state.sky.components)
        return fit, self.imager.grid.shape if further else _wanted(state, shape)


def suits(imager: PlaneImager, summary: DataSummary, job: Job, least: int) -> bool:
    """Whether the pixels cost more than the data, and the problem is the same on any grid."""
    settings, pixels = job.settings, int(np.prod(imager.grid.shape))
    natural = settings.weighting in (None, "natural") and settings.robust is None
    lone = len(imager.fields) == 1 and not (summary.observation.pointings or imager.aids.dish)
    usual = imager.recipe.automatic and settings.solver != "paper" and not settings.noise_bound
    return natural and lone and usual and pixels >= max(4 * least**2, summary.count / THIN)


def fit_field(imager: PlaneImager, stream: VisibilityStream, summary: DataSummary, job: Job) -> Fit:
    """The fit of one plane: on a window if one will do, and else on the whole field."""
    begin = partial(imager.begin, stream, summary, job)
    if not suits(imager, summary, job, _LEAST):
        return imager.solve(begin(), job)
    # Without w-planes the field may have to be gridded again, which is cheap only for few data.
    thick = summary.count > int(np.prod(imager.grid.shape))
    windows = _Windows(imager, stream, job, begin(w_planes=thick))
    saved = job.journal.stages if job.journal else {}
    # A checkpoint of the whole field goes on there.
    shape = imager.grid.shape if saved and f"{_STAGE} 1" not in saved else None
    shape, before = shape or _wanted(windows.whole, (0, 0)), list(job.choices)
    while windows.pays(shape):
        rows, columns = once(partial(windows.scouted, shape), job, _STAGE)["shape"].tolist()
        if not windows.pays(shape := (rows, columns)):
            break
        fit, wanted = windows.solved(shape)
        if wanted == shape:
            job.choose("window", f"{rows} × {columns} pixels", "no emission is detected beyond it")
            return fit
        shape, job.choices = wanted, list(before)
    whole = None if windows.whole.term.traits.direct else windows.whole
    del windows
    return imager.solve(whole or begin(), job)
