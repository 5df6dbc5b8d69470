"""The results of a cube's channels, as one."""

from collections.abc import Mapping
from math import prod
from typing import cast

import numpy as np

from unfringe.methods.radio.calibration.examination import EXCESS, GAIN
from unfringe.methods.radio.data.summary import DataSummary
from unfringe.methods.radio.measurement.workers import add
from unfringe.methods.radio.products.channel_notes import ChannelNotes, Facts
from unfringe.methods.radio.products.checks import MATTERS, NOTHING
from unfringe.methods.radio.products.dish_checks import Overlap, judge_dish
from unfringe.methods.radio.products.moments import with_moments
from unfringe.model.component import Component
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.planes import PlaneStore, release
from unfringe.model.result import Beam, Result, Table, fit_table
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS, format_angle
from unfringe.model.visibilities import VisibilityStream

#: A channel's beam is odd if an axis is this many times the median's, or as many times smaller.
#: The flux of its residuals is then wrong by half.
_ODD = 1.25
#: The most channels that a message lists.
_NAMED = 12
#: The findings that concern only the emission in a channel's own model.
_OF_FLUX = ("missed_flux", "unseen_flux", "unstable_flux", "unstable_image")
#: The choice that says which channels share a prior.
JOINT = "joint channels"
#: The images that every channel has: the model, and the dirty, PSF, residual and restored maps.
_IMAGES = 5


def _warn_of_beams(odd: Array, major: Array, matters: bool, job: Job) -> None:
    places = np.flatnonzero(odd)
    named = ", ".join(map(str, places[:_NAMED])) + " and more" * (len(places) > _NAMED)
    job.warn(
        "odd_beam",
        f"The beam is far from the others' in channel {named}: {format_angle(major[odd].max())} "
        f"against {format_angle(float(np.nanmedian(major)))}. All are restored with one beam, so "
        "detail and faint flux there are not to be trusted. The table SPECTRUM has each channel's "
        "own; leave such channels out with --channels.",
        "doubtful" if matters else "good",
    )


def _medians(facts: list[Facts]) -> dict[str, float]:
    """The parameters of the whole cube."""
    each = [one.parameters for one in facts]
    parameters = {k: float(np.median([one[k] for one in each if k in one])) for k in each[0]}
    outliers = sum(one.get("outliers", 0) for one in each)
    return parameters | ({"outliers": outliers} if outliers else {})


class Stack:
    """Takes the channels that have data in their order, and keeps all that sums them up.

    Attributes:
        places: Of those channels, among all that were selected.
        store: Where their planes go.
    """

    def __init__(
        self, stream: VisibilityStream, summary: DataSummary, grid: Grid, store: PlaneStore
    ) -> None:
        known: Array | list = [] if stream.frequencies is None else stream.frequencies
        self._seen, self._grid = summary.observation, grid
        self._every = np.union1d(summary.frequencies, known)
        self.places = np.searchsorted(self._every, summary.frequencies).tolist()
        planes = _IMAGES * len(self._seen.stokes) * len(self._every)
        self.store = store.opened(len(self._every), 4 * planes * prod(grid.shape))
        self._channels, self._overlap = list[ChannelNotes](), cast(Overlap | None, None)

    @property
    def _facts(self) -> list[Facts]:
        return [one.facts for one in self._channels]

    @property
    def _placed(self) -> dict[int, Facts]:
        return dict(zip(self.places, self._facts, strict=False))

    def _mean(self, values: list[float]) -> float:
        return float(np.average(values, weights=[one.size for one in self._facts]))

    @property
    def done(self) -> float:
        """The part of the channels that it has."""
        return len(self._channels) / len(self.places)

    @property
    def excess(self) -> float:
        """χ² over that of the noise, less one."""
        return self._mean([one.parameters["misfit"] for one in self._facts]) - 1

    def worth_recalibrating(self, before: float) -> bool:
        """Whether the fit is still poor, and has gained on one with this `excess`."""
        return EXCESS - 1 < self.excess < (1 - GAIN) * before

    def put(self, notes: ChannelNotes, planes: Mapping[str, Array]) -> None:
        """The next channel, with its planes unless they are in the store."""
        self.store.put(self.places[len(self._channels)], planes)
        self._overlap = add(self._overlap, notes.overlap)
        self._channels.append(notes._replace(overlap=None, sums=None))

    def _pass_on(self, job: Job) -> None:
        """The choices of the channels, and the first of their findings of each kind.

        Of many channels, a few are always too faint for a sure flux. They do not spoil the cube.
        """
        unsure = [any(kind in _OF_FLUX for kind, *_ in one.diagnostics) for one in self._facts]
        sure, doubted = np.bincount(unsure, [one.flux for one in self._facts], 2)
        known, few = set(), doubted < MATTERS * (sure + doubted)
        for place, facts in self._placed.items():
            for choice in facts.choices:
                job.choose(*choice)
            for kind, message, verdict in facts.diagnostics:
                if few and kind in _OF_FLUX:
                    message, verdict = f"{message} Such channels hold little of the flux.", "good"
                if kind != NOTHING and (kind, verdict) not in known:
                    job.warn(kind, f"Channel {place}, and perhaps later ones: {message}", verdict)
                    known.add((kind, verdict))

    def _tell(self, job: Job, count: int) -> None:
        facts = self._facts
        if blank := count - len(facts):
            job.choose("blank channels", blank, "all their data are flagged")
        if empty := sum(not one.lit for one in facts):
            job.choose("empty channels", empty, "nothing in them stands above the noise")
        faint, plain = np.bincount([one.plain for one in facts], [one.flux for one in facts], 2)
        if faint > plain and not job.stopped:
            job.warn(
                "faint_line",
                "Most of the flux is in channels where it barely stands above the noise. The wings "
                "of so faint a line are not in the model, whose total may be a third too low. "
                "Measure it on the restored cube, or use --average or --taper. In a long cube, one "
                "or two such channels on their own may be only noise.",
            )
        if empty == len(facts) and not job.stopped:
            text = "Nothing in any channel stands above the noise: there is no detection."
            job.warn(NOTHING, text, "good")

    def _columns(self, count: int, job: Job) -> Table:
        """What is known of each channel. It marks odd beams."""
        rows = np.full((count, 5), np.nan)
        for place, one in self._placed.items():
            rows[place] = one.parameters["noise"], *one.beam[:2], one.joint, one.flux
        noise, major, minor, joint, flux = rows.T
        widths = np.log(rows[:, 1:3] * np.maximum(self._every[:count, None], 1))
        odd = (np.abs(widths - np.nanmedian(widths, axis=0)) > np.log(_ODD)).any(axis=1)
        if odd.any():
            _warn_of_beams(odd, major, bool(flux[odd].any()), job)
        if not any(one.name == JOINT for one in job.choices):
            why = "the others have a line of their own, compact sources, or signal left over"
            why = "one prior across them leaves only noise" if np.nanmin(joint) else why
            job.choose(JOINT, f"{np.nansum(joint):.0f} of {len(self._channels)}", why)
        beams = {"beam_major_mas": major / MAS, "beam_minor_mas": minor / MAS}
        return {"noise": noise} | beams | {"odd_beam": 1 * odd, "joint": 1 * (joint > 0)}

    def _cubes(self, count: int) -> dict[str, Array]:
        """A plane that a channel lacks is blank; but with no sources, all of it is extended.

        With no rim, its skirt is zero.
        """
        placed, store = self._placed, self.store
        shapes = {name: tuple(shape) for one in self._facts for name, shape in one.shapes.items()}
        image = store.cube("image", shapes["image"]) if "extended" in shapes else None
        for place in range(count):
            known = placed[place].shapes if place in placed else {}
            lacking = {k: np.full(shapes[k], np.nan, "f4") for k in shapes if k not in known}
            if image is not None and known and "extended" in lacking:
                lacking["extended"] = image[..., place, :, :].copy()
                release(image)
            if known and "skirt" in lacking:
                lacking["skirt"][:] = 0
            store.put(place, lacking)
        return {name: store.cube(name, shape)[..., :count, :, :] for name, shape in shapes.items()}

    def result(self, beam: Beam, job: Job) -> Result:
        """The cube; if the run was stopped, as far as it has got."""
        facts, tables = self._facts, [one.fits for one in self._channels]
        count = self.places[len(facts) - 1] + 1 if job.stopped else len(self._every)
        self._pass_on(job)
        self._tell(job, count)
        maps, columns, parameters = self._cubes(count), self._columns(count, job), _medians(facts)
        image = maps.pop("image")
        if self._overlap and not job.stopped:
            parameters |= judge_dish(self._overlap, job)
        whole = Result(
            image,
            self._grid,
            {name: self._mean([one.chi2[name] for one in facts]) for name in facts[0].chi2},
            all(one.converged for one in facts),
            unit=facts[0].unit,
            wavelengths=LIGHT_SPEED / self._every[:count],
            beam=beam,
            maps=maps,
            fits={
                "vis": fit_table(**{k: np.concatenate([t[k] for t in tables]) for k in tables[0]})
            },
            history=self._channels[0].history,
            observation=self._seen,
            components=tuple(
                Component(**part | {"more": part["more"] | {"channel": float(place)}})
                for place, one in self._placed.items()
                for part in one.components
            ),
            parameters=parameters,
            stokes=facts[0].stokes,
        )
        return with_moments(whole, columns)
