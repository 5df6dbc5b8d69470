"""The results of a cube's channels, as one."""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.calibration.examination import EXCESS, GAIN
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.products.checks import NOTHING
from unfringe.methods.radio.products.moments import with_moments
from unfringe.model.job import Job
from unfringe.model.resources import require_memory
from unfringe.model.result import Result, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import VisibilityStream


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
        self._results, self._sizes = list[Result](), list[int]()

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

    def put(self, result: Result, notes: Job, size: int) -> None:
        """The next channel, with what it chose and found, and its number of data."""
        place, known = self._places[len(self._results)], self._notes.diagnostics
        if not self._results:
            self._cubes = _Cubes(len(self._every), result)
        self._cubes.put(place, result)
        self._empty += not result.image.any()
        more, step = {"channel": float(place)}, len(self._places)
        components = tuple(replace(one, more=one.more | more) for one in result.components)
        fits = {"vis": {name: column[::step].copy() for name, column in result.fits["vis"].items()}}
        bare = replace(result, image=np.zeros(0), maps={}, samples=None, tables={}, catalogue=None)
        self._results.append(replace(bare, fits=fits, components=components))
        self._sizes.append(size)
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
        if self._empty == len(self._results) and not job.stopped:
            text = "Nothing in any channel stands above the noise: there is no detection."
            job.warn(NOTHING, text, "good")

    def result(self, job: Job) -> Result:
        """The cube; if the run was stopped, as far as it has got."""
        results, first, places = self._results, self._results[0], self._places[: len(self._results)]
        every = self._every[: places[-1] + 1] if job.stopped else self._every
        self._tell(job, len(every))
        maps = {name: cube[..., : len(every), :, :] for name, cube in self._cubes.arrays.items()}
        image, samples = maps.pop("image"), maps.pop("samples", None)
        tables, noise = [one.fits["vis"] for one in results], np.full(len(every), np.nan)
        noise[places] = [one.parameters["noise"] for one in results]
        parameters = {
            name: float(np.median([r.parameters[name] for r in results if name in r.parameters]))
            for name in first.parameters
        }
        if outliers := sum(one.parameters.get("outliers", 0) for one in results):
            parameters["outliers"] = outliers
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
        return with_moments(whole, noise)
