"""From residuals to better data: outliers, noise scales, gains, outside sources and spectra.

Each is on where the data ask for it, unless the user says otherwise.
"""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.calibration.closure_start import phases_are_lost
from unfringe.methods.radio.calibration.gains import Solution, solve_gains, without_taper
from unfringe.methods.radio.calibration.outliers import noise_scales, outlier_weights
from unfringe.methods.radio.calibration.peeling import fit_outside
from unfringe.methods.radio.calibration.spectra import fit_indices, spread_nodes
from unfringe.methods.radio.measurement.data_term import DataTerm
from unfringe.methods.radio.measurement.passes import Residuals
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.journal import part_of
from unfringe.model.types import Array, State
from unfringe.operators.points import no_sources

#: Spectra are fitted unasked if ln ν spans this much. Over less, a percent of error in the
#: bandpass would mimic any index.
_WIDE_BAND = 0.08
#: Gains and outside sources are sought only while the misfit is this many times its bound.
_EXCESS = 1.02
#: The tail of Gaussian noise, taken for outliers, holds under this part of χ².
_CHANCE = 1e-4
#: The model is steady once the misfit keeps this part from one examination to the next.
_STEADY = 0.8
#: A cycle has gained if it removes this part of the misfit in excess of the bound.
_GAIN = 0.1


class Mender:
    """Keeps the data term, and all of the sky that a minor cycle does not hold.

    Attributes:
        outside, nodes: The sources beyond the field, and the map of spectral index at its nodes.
        errors: The deviation of the index at the nodes; None if no spectra were fitted.
        rejecting: Whether outliers have been seen, so that every pass must weight them down.
        raw: The dirty image, the PSF and the total weight of the data as they were read.
        examined: The misfit at the last examination.
        lost, restarted: Whether the phases are too wrong to go on, and whether that has been met.
    """

    def __init__(self, term: DataTerm) -> None:
        settings, summary = term.job.settings, term.plan.summary
        self.term, self.solution, self.outside = term, Solution(), no_sources()
        self.nodes: Array | None = None
        self.errors: Array | None = None
        self.rejecting, self.lost, self.restarted, self.examinations = False, False, False, 0
        self.examined = 0.0
        self.raw = term.sums.dirty, term.sums.psf, term.total_weight
        band = summary.span[1] - summary.span[0]
        self.spectra = (
            band > (0 if settings.spectra else _WIDE_BAND) and settings.spectra is not False
        )
        self.outliers = settings.outliers is not False
        # A channel of a cube has too little signal to calibrate on.
        usable = term.calibration.intervals is not None and not settings.cube
        self.self_cal = (settings.self_cal or "auto") if usable else "off"

    @property
    def untouched(self) -> bool:
        """Whether the w-term is all that the minor cycle's model of the data can have wrong."""
        same = self.term.calibration is self.term.built_for
        return same and self.nodes is None and not (self.rejecting or self.term.calibration.index)

    def sky(self, extended: Array, sources: Array) -> SkyModel:
        """The whole sky, given the minor cycle's part."""
        indices = (
            None if self.nodes is None else spread_nodes(self.nodes, extended.shape).astype("f4")
        )
        return SkyModel(extended, sources, self.outside, indices)

    def residuals(self, sky: SkyModel, **wanted: bool) -> Residuals:
        """One pass over the data, which also measures the noise anew."""
        term = self.term
        found = term.residual(sky, **{"outliers": self.rejecting} | wanted)
        if not term.job.settings.noise_bound:
            pairs = np.asarray(found.probe)[len(term.plan.summary.sample) :]
            variance = term.plan.estimator.variance(term.calibration, pairs)
            # The noise cannot exceed the residuals, even if each pixel had taken up its share.
            if variance != 1 and (spare := term.sums.expected - sky.extended.size) > 0:
                variance = min(variance, max(found.misfit / spare, term.plan.estimator.least))
            if abs(np.log(variance / term.variance)) > 0.05 or variance == 1:
                term.variance = variance
        return found

    def residuals_of(self, sources: Array) -> Residuals:
        """Those of a field with no extended emission. It takes no pass if they are the data."""
        term = self.term
        if term.calibration is term.built_for and not len(self.outside) + len(sources):
            return term.unfitted
        return self.residuals(self.sky(np.zeros(term.plan.grid.shape), sources))

    def _gains(self, found: Residuals, steady: bool) -> Array | None:
        intervals, forced = self.term.calibration.intervals, self.self_cal in ("phase", "full")
        assert intervals and found.cells
        # Amplitudes wait until the phases have had a cycle, as they would take up a poor model.
        amplitudes = self.self_cal != "phase" and self.examinations > 1
        new = solve_gains(intervals, found.cells, amplitudes, forced)
        if new.gains is not None and not steady:
            new = new._replace(gains=without_taper(new.gains, intervals, found.cells))
        self.solution = new
        return new.gains

    def _outside(self, sky: SkyModel, found: Residuals, search: bool) -> bool:
        term, plan, sample = self.term, self.term.plan, self.term.plan.summary.sample
        values, weight = term.calibration.apply(sample)
        residual = values - np.asarray(found.probe)[: len(sample)]
        if self.rejecting:
            weight = weight * outlier_weights(
                sample, term.calibration.intervals, weight * np.abs(residual) ** 2, term.variance
            )
        w = (
            np.zeros(len(sample))
            if sample.w is None or term.job.settings.w_term is False
            else sample.w
        )
        uvwt = np.array(
            [sample.u, sample.v, w, term.calibration.log_frequency(sample) * self.spectra]
        )
        self.outside, gained = fit_outside(
            sky.outside,
            plan.grid,
            uvwt,
            term.calibration.index,
            residual,
            weight,
            search,
            term.job.threads,
        )
        return gained

    def examine(self, sky: SkyModel) -> tuple[SkyModel, Residuals, bool]:
        """Mend what the residuals show.

        Returns:
            The sky with new spectra, its residuals, and whether the change is worth another cycle.
        """
        term, calibration = self.term, self.term.calibration
        cells = self.self_cal != "off"
        found = self.residuals(sky, outliers=self.outliers, slope=self.spectra, cells=cells)
        self.examinations += 1
        excess, changed, stale = found.misfit > _EXCESS * term.bound, False, False
        if len(self.outside) or excess:
            changed = self._outside(sky, found, search=excess)
            stale = len(self.outside) + len(sky.outside) > 0
            sky = replace(sky, outside=self.outside)
        # A source outside the field, until it is subtracted, looks just like lost phases.
        first = self.examinations == 1 and cells and not (changed or self.restarted)
        if first and phases_are_lost(term, found):
            self.lost = True
            return sky, found, False
        if found.tally:
            seen = found.tally.removed > (100 + _CHANCE * found.size) * found.chi2 / found.size
            changed, self.rejecting = changed or (seen and not self.rejecting), seen
        # While the model is still improving, its errors would pass for noise.
        steady = found.misfit < 1.2 * term.bound or found.misfit > _STEADY * self.examined > 0
        changed, self.examined = changed or not steady, found.misfit
        if found.tally and steady:
            scales = noise_scales(found.tally, calibration.scales)
            stale |= scales is not None or calibration.scales is not None
            calibration = replace(calibration, scales=scales)
        if cells and (excess or self.self_cal != "auto" or calibration.gains is not None):
            stale |= (
                gains := self._gains(found, steady)
            ) is not None or calibration.gains is not None
            calibration = replace(calibration, gains=gains)
        if self.spectra:
            sky, index, self.nodes, self.errors, moved = fit_indices(term, sky, found, self.nodes)
            changed, stale = changed or moved, stale or moved or index != calibration.index
            calibration = replace(calibration, index=index)
        if stale:
            self.term, before = term.rebuild(calibration), found.misfit
            found = self.residuals(sky)
            least = (25 + 0.3 * self.solution.fitted) * found.misfit / self.term.sums.expected
            changed |= abs(before - found.misfit) > max(least, _GAIN * (before - self.term.bound))
        return sky, found, changed

    def state(self) -> State:
        """All that has been fitted."""
        term, solution = self.term, self.solution
        state = term.calibration.state() | {
            f"built_{k}": v for k, v in term.built_for.state().items()
        }
        named = {
            "outside": self.outside,
            "nodes": self.nodes,
            "errors": self.errors,
            "rejecting": self.rejecting,
            "lost": self.lost,
            "restarted": self.restarted,
            "examinations": self.examinations,
            "examined": self.examined,
            "variance": term.variance,
            "direct": term.direct,
            "rebuilt": term.calibration is not term.built_for,
            "solution": np.array(solution[1:], float),
        }
        return state | {name: np.array(one) for name, one in named.items() if one is not None}

    def restore(self, state: State) -> None:
        """Take up a saved state, and make the PSF that it had."""
        term = self.term
        built = part_of(state, "built_")
        known = term.built_for.state()
        if built and any(
            not np.array_equal(built.get(k, ()), known.get(k, ())) for k in built | known
        ):
            self.term = term = DataTerm(term.plan, term.calibration.restored(built), term.job)
        term.calibration = (
            term.built_for.restored(state) if state.get("rebuilt") else term.built_for
        )
        term.variance, term.direct = float(state["variance"]), bool(state["direct"])
        self.nodes, self.errors = state.get("nodes"), state.get("errors")
        self.outside = state.get("outside", no_sources())
        self.rejecting, self.lost, self.restarted = (
            bool(state.get(k)) for k in ("rejecting", "lost", "restarted")
        )
        self.examined = float(state.get("examined", 0))
        self.examinations = int(state.get("examinations", 0))
        self.solution = Solution(term.calibration.gains, *state.get("solution", ()))
