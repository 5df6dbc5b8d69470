"""A mosaic: one sky, which each pointing sees through its own beam on a window of the grid.

To the minor cycle it is one pointing whose primary beam is the sensitivity s = √(ΣWₖBₖ² / W),
where W makes its peak 1, and whose dirty image ΣBₖbₖ / s has the same noise everywhere.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from unfringe.methods.grids import choose_grid
from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.data.partition import Partition
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.dishes import BUILT_IN, required_pattern
from unfringe.methods.radio.measurement.equation import Calibration
from unfringe.methods.radio.measurement.passes import Imager, Request, Residuals, add
from unfringe.methods.radio.measurement.plan import BYTES_PER_PIXEL, Plan, make_plan
from unfringe.methods.radio.measurement.primary_beam import PrimaryBeam
from unfringe.methods.radio.products.checks import UNSEEN_FLUX
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.journal import part_of
from unfringe.model.pointing import recentred, turn_between
from unfringe.model.resources import require_memory
from unfringe.model.result import Result
from unfringe.model.sky import Sky
from unfringe.model.types import Array, State
from unfringe.model.visibilities import Change, Visibilities, VisibilityStream, concatenate

#: The field reaches this part of a main lobe's radius beyond the outer pointings: a gain of 0.1.
_MARGIN = 0.7
#: Pixels across the finest fringe, as for one field; the least and the greatest automatic side.
_SAMPLING, _SIDES = 3, (128, 4096)
#: The sides of a window are multiples of this, which suits the FFTs.
_STEP = 16
#: Pointings further apart than this many radii of a main lobe are not neighbours.
_APART = 4.0


def _numbered(number: int, data: Visibilities) -> Visibilities:
    return replace(data, pointing=np.array(number))


def numbered(stream: VisibilityStream) -> VisibilityStream:
    """With the number of its pointing on each visibility."""
    parts = [one.changed(partial(_numbered, k)) for k, one in enumerate(stream.pointings)]
    return replace(stream, pointings=tuple(parts)).wrapped(lambda chunk: chunk)


def _beams(
    stream: VisibilityStream, summary: DataSummary, job: Job
) -> list[tuple[Sky, float, Array]]:
    """For each pointing: the image of its beam, how far that reaches, and the turn of its axes."""
    sky, lowest, made = job.images.get("primary_beam", BUILT_IN), summary.frequencies[0], []
    built_in = sky.name == BUILT_IN.name
    if not (built_in or sky.pixel):
        raise UnfringeError(f"{sky.name}: the beam of a mosaic needs a pixel size; add CDELT1")
    images: dict[Any, tuple[Sky, float]] = {}
    for seen in (one.observation for one in stream.pointings):
        pattern = required_pattern(seen, summary.frequency) if built_in else None
        if pattern not in images:
            image = pattern.image(summary.frequency, lowest) if pattern else sky
            reach = PrimaryBeam.of(image, Grid((1, 1), 1.0), summary.frequency).reach
            images[pattern] = image, reach * summary.frequency / lowest
        assert seen.centre and stream.observation.centre
        made.append((*images[pattern], turn_between(seen.centre, stream.observation.centre)))
    names = ", ".join(image.name for image, _ in images.values())
    job.choose("primary beam", names, "built in" if built_in else "as asked")
    return made


def mosaic_grid(stream: VisibilityStream, summary: DataSummary, job: Job) -> Grid:
    """The grid that covers all the pointings; raises if they are not one patch of sky."""
    beams = _beams(stream, summary, job)
    places, reach = np.array([turn[:, 2] for *_, turn in beams]), max(one[1] for one in beams)
    near = np.linalg.norm(places[:, None] - places, axis=-1) < _APART * reach
    count, labels = connected_components(near)
    if count > 1:
        stray = np.flatnonzero(labels != np.bincount(labels).argmax())
        names = ", ".join(f"'{stream.pointings[k].observation.target}'" for k in stray[:5])
        raise UnfringeError(
            f"{stream.observation.name}: its fields are not one patch of sky ({names} may be "
            "calibrators); pass --target with the pointings, as in 'M100*' or 3,4,5"
        )
    field = 2 * (np.abs(places[:, :2]).max() + _MARGIN * reach)
    grid = choose_grid(job, summary.longest, field, "the whole mosaic", _SAMPLING, _SIDES)
    require_memory(
        BYTES_PER_PIXEL * grid.shape[0] * grid.shape[1], "the mosaic's image", "lower --size"
    )
    return grid


@dataclass(frozen=True, eq=False)
class Pointing:
    """One pointing's plan, on its window of the grid.

    Attributes:
        recentre: Phases its data to the middle of that window.
    """

    number: int
    window: tuple[slice, ...]
    recentre: Change
    plan: Plan

    def own(self, data: Visibilities) -> tuple[Array, Visibilities]:
        """Which rows are its own; and those about its centre, with the turn of phase as values."""
        rows = np.asarray(data.pointing == self.number)
        return rows, self.recentre(replace(data.take(rows), values=np.ones(rows.sum(), complex)))


def _with_beam(plan: Plan, beam: PrimaryBeam) -> Plan:
    imager = replace(plan.imager, predictor=replace(plan.imager.predictor, beam=beam))
    return replace(plan, imager=imager, beam=beam.on_grid(0))


def _window(middle: float, reach: float, side: int) -> slice:
    """Along one axis, in pixels. A beam that misses the grid gets the least window."""
    low, high = np.clip([middle - reach, middle + reach + 1], 0, side)
    size = min(_STEP * max(int(np.ceil((high - low) / _STEP)), 1), side)
    start = int(np.clip(round((low + high - size) / 2), 0, side - size))
    return slice(start, start + size)


def _pointings(
    stream: VisibilityStream, summary: DataSummary, grid: Grid, job: Job
) -> list[Pointing]:
    ends = pairwise(accumulate((len(one.chunks) for one in stream.pointings), initial=0))
    made, room = [], job.room() / summary.bytes_each
    plain = replace(job, images={}, progress=None)
    for number, (span, (image, reach, turn)) in enumerate(
        zip(ends, _beams(stream, summary, job), strict=True)
    ):
        if not sum(counts := summary.counts[slice(*span)]):
            continue
        middle = np.array(grid.shape) // 2 + turn[[1, 0], 2] * [1, -1] / grid.pixel
        rows, columns = map(_window, middle, [reach / grid.pixel] * 2, grid.shape)
        own = Grid((rows.stop - rows.start, columns.stop - columns.start), grid.pixel)
        east, north = grid.east[columns][own.shape[1] // 2], grid.north[rows][own.shape[0] // 2]
        recentre = partial(recentred, turn, east, north)
        part, share = stream.pointings[number].changed(recentre), sum(counts) / summary.count
        own_summary = replace(
            summary, counts=counts, power=share * summary.power, weight=share * summary.weight
        )
        plan, room = make_plan(part, own_summary, own, plain, room), room - sum(counts)
        beam = PrimaryBeam.of(image, own, summary.frequency)
        beam = replace(beam, centre=(turn[0, 2] - east, turn[1, 2] - north))
        made.append(Pointing(number, (rows, columns), recentre, _with_beam(plan, beam)))
    job.choices = plain.choices
    return made


def _residuals(task: tuple[Imager, Request, Partition, Visibilities | None]) -> Residuals:
    return task[0].residuals(task[1], task[2:])


class MosaicTerm(DataTerm):
    """q(x) = Σₖ qₖ(x), over the pointings. Its own PSF, the mean of theirs, only preconditions."""

    def __init__(
        self, plan: Plan, pointings: list[Pointing], calibration: Calibration, job: Job
    ) -> None:
        super().__init__(plan, calibration, job)
        self.smooth = self.psf = None
        self.pointings, self.parts, shape = pointings, list[DataTerm](), plan.grid.shape
        depth, psf, self._all_weight = np.zeros(shape), np.zeros(shape), self.total_weight
        for one in pointings:
            self.parts.append(part := DataTerm(one.plan, calibration, job))
            depth[one.window] += part.total_weight * np.square(one.plan.beam)  # type: ignore[arg-type]
            corner = np.array(shape) // 2 - np.array(one.plan.grid.shape) // 2
            psf[tuple(map(slice, corner, corner + one.plan.grid.shape))] += part.sums.psf
            job.report("gridding", len(self.parts) / len(pointings))
        if not (weight := float(depth.max())) > 0:
            raise UnfringeError("no pointing sees the field; raise --size or --pixel")
        self.sensitivity, self.total_weight = np.sqrt(depth / weight), weight
        self.plan = _with_beam(plan, PrimaryBeam(plan.grid, self.sensitivity, plan.grid.pixel))
        names = ("power", "expected", "scatter", "image_variance")
        sums: dict[str, Any] = {k: sum(getattr(part.sums, k) for part in self.parts) for k in names}
        sums["image_variance"] *= weight / self._all_weight
        dirty = self._gathered(pointings, (part.sums.dirty for part in self.parts))
        self.sums = self.sums._replace(dirty=dirty, psf=psf * weight / self._all_weight, **sums)

    @classmethod
    def of(
        cls,
        stream: VisibilityStream,
        summary: DataSummary,
        grid: Grid,
        calibration: Calibration,
        job: Job,
    ) -> "MosaicTerm":
        """For a stream that has been `numbered`."""
        pointings = _pointings(stream, summary, grid, job)
        flat = replace(job.for_task(), images={}, settings=replace(job.settings, w_term=False))
        plan = make_plan(stream, summary, grid, replace(flat, cluster=job.cluster), 0)
        estimator = max((one.plan for one in pointings), key=lambda one: one.grid.field).estimator
        job.choose("mosaic", f"{len(pointings)} pointings", "as asked")
        return cls(replace(plan, estimator=estimator), pointings, calibration, job)

    def _gathered(self, pointings: list[Pointing], images: Iterable[Any]) -> Array:
        """ΣBₖxₖ / s."""
        whole = np.zeros(self.sensitivity.shape)
        for one, image in zip(pointings, images, strict=True):
            whole[one.window] += one.plan.apparent(image)
        return self._flat(whole)

    def _flat(self, image: Array) -> Array:
        return image / np.where(self.sensitivity > 0, self.sensitivity, np.inf)

    @property
    def sparse(self) -> bool:
        """Never: the solver for sparse coverage needs one PSF."""
        return False

    def rebuild(self, calibration: Calibration) -> "MosaicTerm":
        """The term for newly mended data. It keeps the PSFs unless the baselines' weights moved."""
        term = copy.copy(self)
        if not np.array_equal(calibration.scales, self.built_for.scales):  # type: ignore[arg-type]
            term = MosaicTerm(self.plan, self.pointings, calibration, self.job)
        term.calibration, term.variance = calibration, self.variance
        return term

    def normal(self, image: Array) -> Array:
        """ΣWₖBₖAₖBₖx / W."""
        whole = np.zeros_like(image)
        for one, part in zip(self.pointings, self.parts, strict=True):
            share = part.total_weight / self.total_weight
            whole[one.window] += share * part.normal(image[one.window])
        return whole

    def _dirty(self, image: Array) -> Array:
        return self._flat(self.normal(image))

    def on_window(
        self, sky: SkyModel, window: tuple[slice, ...]
    ) -> tuple[DataTerm, SkyModel, tuple[slice, ...]]:
        """The pointing that sees most of the sky stands for them all, with its whole window."""
        sizes = np.abs(sky.image)
        seen = [one.plan.apparent(sizes[one.window]).sum() for one in self.pointings]
        one, part = self.pointings[best := int(np.argmax(seen))], copy.copy(self.parts[best])
        part.calibration, part.variance = self.calibration, self.variance
        return part, sky.within(one.window), tuple(slice(0, n) for n in one.plan.grid.shape)

    def is_exact(self, *sources: Array) -> bool:
        """Never, as there is no one PSF."""
        return False

    def predict(self, sky: SkyModel, data: Visibilities) -> Array:
        """Each visibility through the beam of its own pointing."""
        model = np.zeros(len(data), complex)
        for one in self.pointings:
            rows, own = one.own(data)
            if len(own):
                seen = one.plan.imager.predict(sky.within(one.window), self.calibration, own)
                model[rows] = seen / own.values
        return model

    def residual(self, sky: SkyModel, outliers: bool = False, **wanted: bool) -> Residuals:
        """One pass over every pointing."""
        probe = concatenate([self.plan.summary.sample, self.plan.estimator.pairs])
        model, least = np.zeros(len(probe), complex), self.variance if outliers else None
        tasks, owners, phases = [], [], {}
        for one in self.pointings:
            own = one.own(probe)[1]
            seen = one.plan.imager.predictor(sky.within(one.window), self.calibration.index)
            request, phases[one] = Request(seen, self.calibration, least, **wanted), own.values
            for index, piece in enumerate(one.plan.partitions):
                tasks.append((one.plan.imager, request, piece, None if index else own))
                owners.append(one)
        images, slopes, total = [], [], None
        for one, found in zip(owners, self.job.map(_residuals, tasks), strict=True):
            model[probe.pointing == one.number] += found.probe / phases[one]
            images.append(found.image)
            slopes.append(found.slope)
            found = found._replace(image=0.0, probe=0.0, slope=None)
            total = found if total is None else add(total, found)
        assert total is not None
        slope = self._gathered(owners, slopes) if wanted.get("slope") else None
        return total._replace(image=self._gathered(owners, images), probe=model, slope=slope)

    @cached_property
    def spectral_moments(self) -> list[Array]:
        """Those of the mean PSF."""
        zeroth, *higher = super().spectral_moments
        return [zeroth, *(one * self.total_weight / self._all_weight for one in higher)]

    def noise_image(self, generator: np.random.Generator) -> Array:
        """The dirty image of a fresh draw of noise at the stated level."""
        return self._gathered(self.pointings, (part.noise_image(generator) for part in self.parts))


class MosaicMender(Mender):
    """Outliers, noise scales and spectra. Gains and outside sources need one phase centre."""

    def __init__(self, term: DataTerm) -> None:
        super().__init__(term)
        self.self_cal = "off"

    def _outside(self, sky: SkyModel, found: Residuals, search: bool) -> bool:
        return False

    def restore(self, state: State) -> None:
        """Take up a saved state, and make the PSFs that it had."""
        term = self.term
        assert isinstance(term, MosaicTerm)
        built = part_of(state, "built_")
        if "scales" in built or built["index"]:
            self.term = MosaicTerm(
                term.plan, term.pointings, term.calibration.restored(built), term.job
            )
        super().restore(state)


def with_flat_noise(result: Result, term: MosaicTerm, sky: SkyModel, job: Job) -> Result:
    """RESTORED becomes the sensitivity times the model in the beam, plus the residual."""
    maps = {name: one for name, one in result.maps.items() if name != "primary_beam"}
    maps["restored"] = maps["residual"] + term.sensitivity * (maps["restored"] - maps["residual"])
    # The shortest baselines see the flux of one pointing, not that of the whole mosaic.
    most = max(one.plan.apparent(sky.extended[one.window]).sum() for one in term.pointings)
    if most < 1.5 * result.parameters["shortest_baseline_flux"] + 5 * result.parameters["noise"]:
        job.withdraw(UNSEEN_FLUX)
    return replace(result, maps=maps | {"sensitivity": term.sensitivity})
