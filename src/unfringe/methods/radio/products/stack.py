"""The results of a cube's channels, as one."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from unfringe.methods.radio.calibration.examination import EXCESS, GAIN
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.deconvolution.mask import DETECTION
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.products.checks import NOTHING
from unfringe.methods.radio.products.dish_checks import Overlap, judge_dish
from unfringe.methods.radio.products.moments import with_moments
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.result import Beam, Result, Table, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS, format_angle
from unfringe.model.visibilities import VisibilityStream

#: A channel's beam is odd if an axis is this many times the median's, or as many times smaller.
#: The flux of its residuals is then wrong by half.
_ODD = 1.25
#: The most channels that a message lists.
_NAMED = 12
#: The choice that says which channels share a prior.
JOINT = "joint channels"


class Plane(NamedTuple):
    """One channel.

    Attributes:
        notes, size: What it chose and found, and its number of data.
        beam: Its own resolution.
        joint: Whether it shares the prior of its neighbours.
    """

    result: Result
    notes: Job
    size: int
    beam: Beam
    joint: bool
    overlap: Overlap | None


def _is_plain(result: Result) -> bool:
    """Whether the model in the beam has a peak that this channel alone would show."""
    model = result.maps["restored"] - result.maps["residual"]
    return bool(np.abs(model).max() > (DETECTION + 1) * result.parameters["noise"])


def _warn_of_beams(odd: Array, major: Array, matters: bool, job: Job) -> None:
    places = np.flatnonzero(odd)
    named = ", ".join(map(str, places[:_NAMED])) + " and more" * (len(places) > _NAMED)
    job.warn(
        "odd_beam",
        f"The beam is far from the others' in channel {named}: {format_angle(major[odd].max())} "
        f"against {format_angle(np.nanmedian(major))}. All are restored with one beam, so detail "
        "and faint flux there are not to be trusted. The table SPECTRUM has each channel's own; "
        "leave such channels out with --channels.",
        "doubtful" if matters else "good",
    )


class _Cubes:
    """The planes of every channel, each held once and in single precision; blank until given."""

    def __init__(self, count: int, first: Result) -> None:
        self.count, self.arrays = count, dict[str, Array]()
        needed = 4.0 * count * (sum(one.size for one in self._planes(first).values()))
        require_memory(
            needed * (1.3 if first.samples is None else 3), "the cube", "select fewer --channels"
        )

    def _planes(self, result: Result) -> dict[str, Array]:
        planes = result.maps | {"image": result.image}
        if "extended" in self.arrays:
            planes.setdefault("extended", result.image)
        return planes if result.samples is None else planes | {"samples": result.samples}

    def put(self, place: int, result: Result) -> None:
        for name, plane in self._planes(result).items():
            if name == "extended" and name not in self.arrays and "image" in self.arrays:
                self.arrays[name] = self.arrays["image"].copy()
            if name not in self.arrays:
                shape = (*plane.shape[:-2], self.count, *plane.shape[-2:])
                self.arrays[name] = np.full(shape, np.nan, np.float32)
            self.arrays[name][..., place, :, :] = plane


class Stack:
    """Takes the channels that have data in their order, and keeps all that sums them up."""

    def __init__(self, stream: VisibilityStream, summary: DataSummary) -> None:
        self._summary, self._notes, self._empty = summary, Job(), 0
        known: Array | list = [] if stream.frequencies is None else stream.frequencies
        self._every = np.union1d(summary.frequencies, known)
        self._places = np.searchsorted(self._every, summary.frequencies).tolist()
        self._fluxes = np.zeros(2)  # in the faint channels, and in those with a plain peak
        self._results, self._sizes = list[Result](), list[int]()
        self._rows, self._overlap = list[tuple[float, ...]](), cast(Overlap | None, None)

    @property
    def done(self) -> float:
        """The part of the channels that it has."""
        return len(self._results) / len(self._places)

    @property
    def excess(self) -> float:
        """χ² over that of the noise, less one."""
        ratios = [one.parameters["misfit"] for one in self._results]
        return float(np.average(ratios, weights=self._sizes)) - 1

    def worth_recalibrating(self, before: float) -> bool:
        """Whether the fit is still poor, and has gained on one with this `excess`."""
        return EXCESS - 1 < self.excess < (1 - GAIN) * before

    def put(self, plane: Plane) -> None:
        """The next channel."""
        result, notes, size = plane.result, plane.notes, plane.size
        place, known = self._places[len(self._results)], self._notes.diagnostics
        if not self._results:
            self._cubes = _Cubes(len(self._every), result)
        self._cubes.put(place, result)
        self._empty += not result.image.any()
        self._fluxes[int(_is_plain(result.intensity))] += np.abs(result.intensity.image).sum()
        more, step = {"channel": float(place)}, len(self._places)
        components = tuple(replace(one, more=one.more | more) for one in result.components)
        fits = {"vis": {name: column[::step].copy() for name, column in result.fits["vis"].items()}}
        bare = replace(result, image=np.zeros(0), maps={}, samples=None, tables={}, catalogue=None)
        self._results.append(replace(bare, fits=fits, components=components))
        self._sizes.append(size)
        self._rows.append((result.parameters["noise"], *plane.beam[:2], plane.joint))
        self._overlap = add(self._overlap, plane.overlap)
        for choice in notes.choices:
            self._notes.choose(*choice)
        for kind, message, verdict in notes.diagnostics:
            if kind != NOTHING and (kind, verdict) not in {one[::2] for one in known}:
                self._notes.warn(
                    kind, f"Channel {place}, and perhaps later ones: {message}", verdict
                )

    def _tell(self, job: Job, count: int) -> None:
        for choice in self._notes.choices:
            job.choose(*choice)
        job.diagnostics += self._notes.diagnostics
        if blank := count - len(self._results):
            job.choose("blank channels", blank, "all their data are flagged")
        if self._empty:
            job.choose("empty channels", self._empty, "nothing in them stands above the noise")
        if self._fluxes[0] > self._fluxes[1] and not job.stopped:
            job.warn(
                "faint_line",
                "Most of the flux is in channels where it barely stands above the noise. The wings "
                "of so faint a line are not in the model, whose total may be a third too low. "
                "Measure it on the restored cube, or use --average or --taper.",
            )
        if self._empty == len(self._results) and not job.stopped:
            text = "Nothing in any channel stands above the noise: there is no detection."
            job.warn(NOTHING, text, "good")

    def _columns(self, count: int, lit: Array, job: Job) -> Table:
        """What is known of each channel; `lit` are those with emission. It marks odd beams."""
        rows = np.full((count, 4), np.nan)
        rows[self._places[: len(self._rows)]] = self._rows
        noise, major, minor, joint = rows.T
        widths = np.log(rows[:, 1:3] * np.maximum(self._every[:count, None], 1))
        odd = (np.abs(widths - np.nanmedian(widths, axis=0)) > np.log(_ODD)).any(axis=1)
        if odd.any():
            _warn_of_beams(odd, major, bool((odd & lit).any()), job)
        if not any(one.name == JOINT for one in job.choices):
            why = "the others have a line of their own, compact sources, or signal left over"
            why = "one prior across them leaves only noise" if np.nanmin(joint) else why
            job.choose(JOINT, f"{np.nansum(joint):.0f} of {len(self._rows)}", why)
        beams = {"beam_major_mas": major / MAS, "beam_minor_mas": minor / MAS}
        return {"noise": noise} | beams | {"odd_beam": 1 * odd, "joint": 1 * (joint > 0)}

    def result(self, job: Job) -> Result:
        """The cube; if the run was stopped, as far as it has got."""
        results, first, places = self._results, self._results[0], self._places[: len(self._results)]
        every = self._every[: places[-1] + 1] if job.stopped else self._every
        self._tell(job, len(every))
        maps = {name: cube[..., : len(every), :, :] for name, cube in self._cubes.arrays.items()}
        image, samples = maps.pop("image"), maps.pop("samples", None)
        tables, total = [one.fits["vis"] for one in results], image[0] if first.stokes else image
        columns = self._columns(len(every), np.asarray(total.any(axis=(1, 2))), job)
        parameters = {
            name: float(np.median([r.parameters[name] for r in results if name in r.parameters]))
            for name in first.parameters
        }
        if outliers := sum(one.parameters.get("outliers", 0) for one in results):
            parameters["outliers"] = outliers
        if self._overlap and not job.stopped:
            parameters |= judge_dish(self._overlap, job)
        whole = replace(
            first,
            image=image,
            chi2={
                name: float(np.average([one.chi2[name] for one in results], weights=self._sizes))
                for name in first.chi2
            },
            converged=all(one.converged for one in results),
            wavelengths=LIGHT_SPEED / every,
            maps=maps,
            components=tuple(one for result in results for one in result.components),
            parameters=parameters,
            fits={
                "vis": fit_table(**{k: np.concatenate([t[k] for t in tables]) for k in tables[0]})
            },
            samples=None if job.stopped else samples,
            observation=self._summary.observation,
        )
        return with_moments(whole, columns)
