"""Writing the data as a result has calibrated them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from unfringe.io.files import protect_inputs, writing
from unfringe.io.formats import format_of, read_files
from unfringe.io.ms.copying import can_copy, copy_calibrated, parts_of, require_room_for_copy
from unfringe.io.ms.gain_table import write_gain_table
from unfringe.io.radio.correlations import stokes_allowed, without_gains
from unfringe.io.radio.writer import check_format, holds_hands, write_scratch
from unfringe.methods.radio.data.outliers import outlier_weights
from unfringe.methods.radio.prediction import ResultModel
from unfringe.methods.radio.products.stored import equation_of
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.resources import cores
from unfringe.model.result import Result
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, usable


class _Correction:
    """The gains, the noise scales and the outliers of a result, for the data of one field."""

    def __init__(self, result: Result, seen: Observation) -> None:
        self._equation, self._frame = equation_of(result), seen.spectral_frame
        self._model = ResultModel(result, "the result", seen, cores())
        self._linear = "XX" in seen.correlations

    def _known(self, data: Visibilities) -> Array:
        """A station that was wholly flagged has no gain."""
        intervals = self._equation.intervals
        if intervals is None or data.stations is None:
            return np.ones(len(data), bool)
        return np.logical_and(*np.isin(data.stations, intervals.stations).T)

    def gains(self, data: Visibilities) -> Array:
        gains, known = np.ones((2, 2, len(data)), complex), self._known(data)
        for term in self._equation.chain.values():
            gains[..., known] *= term.of_stations(data.take(known))
        return gains

    def scales(self, data: Visibilities) -> Array:
        equation, scales, known = self._equation, np.ones(len(data)), self._known(data)
        if equation.intervals and equation.scales is not None:
            scales[known] = equation.scales[equation.intervals.baselines(data.take(known))[0]]
        return scales

    def _with_hands(self, data: Visibilities) -> Visibilities:
        """Data that were read with their polarisation have their hands in that form."""
        if data.polarised is None or data.polarised_weight is None:
            return data
        apart = data.polarised[:, 0 if self._linear else 2]
        return replace(data, hands=data.values[:, None] + apart[:, None] * [1, -1])

    def outliers(self, data: Visibilities) -> Array:
        """Those that lose over half of their weight against the model."""
        if not (equation := self._equation).flagging:
            return np.zeros(len(data), bool)
        values, weight = equation.correct(self._with_hands(data))
        squares = weight * np.abs(values - self._model(data, self._frame)) ** 2
        return outlier_weights(data, equation.intervals, squares, equation.variance) < 0.5

    def applied(self, data: Visibilities) -> Visibilities:
        """The data corrected, less the outliers."""
        if not len(data):
            return data
        outliers, scales = self.outliers(data), self.scales(data)
        values, weight = self._equation.correct(data)
        if data.polarised is not None and data.polarised_weight is not None:
            stokes = np.column_stack([data.values, data.polarised])
            weights = np.column_stack([data.weight, data.polarised_weight]) / scales[:, None]
            stokes, weights = without_gains(stokes, weights, self.gains(data), self._linear)
            values, weight = stokes[:, 0], weights[:, 0]
            data = replace(data, polarised=stokes[:, 1:], polarised_weight=weights[:, 1:])
        sigma = None if data.sigma is None else weight**-0.5
        return usable(
            replace(data, values=np.where(outliers, np.nan, values), sigma=sigma, hands=None)
        )


def calibrated(result: Result, data: Visibilities | VisibilityStream) -> VisibilityStream:
    """With the gains divided out, the noise scales applied, and the outliers dropped."""
    stream = as_stream(data)
    parts = [
        one.changed(_Correction(result, one.observation).applied)
        for one in stream.pointings or [stream]
    ]
    if not stream.pointings:
        return parts[0]
    return replace(stream, pointings=tuple(parts)).wrapped(lambda chunk: chunk)


@dataclass(frozen=True, eq=False)
class CalibratedOutput:
    """The `data` that were read from `files`, to be written to `path` once they are calibrated."""

    files: Sequence[Path]
    selection: Selection
    data: Visibilities | VisibilityStream
    path: Path

    @property
    def is_copy(self) -> bool:
        """Whether it is a Measurement Set that is made from one, with its rows as they are."""
        one_set = len(self.files) == 1 and format_of(self.files[0]) == "Measurement Set"
        alike = one_set and self.path.suffix.lower() == ".ms"
        return alike and can_copy(self.files[0], self.selection)

    def check(self) -> None:
        """Raise now if it could not be written after the run."""
        check_format(self.data.observation, self.path)
        for file in self.files if self.path.is_dir() else ():
            if format_of(file) == "Measurement Set":  # a selection lives on in its parent
                protect_inputs([self.path], parts_of(file))
        if self.is_copy:
            with writing(self.path):
                require_room_for_copy(self.files[0], self.path.parent)

    def _with_all_hands(self) -> Visibilities | VisibilityStream:
        """The data with every Stokes parameter that the files and the selection allow."""
        seen = self.data.observation
        if holds_hands(self.path):
            with suppress(UnfringeError):
                stokes = stokes_allowed(seen.correlations)
                whole = read_files(self.files, replace(self.selection, stokes=stokes))
                if (
                    isinstance(whole, VisibilityStream)
                    and whole.observation.windows == seen.windows
                ):
                    return whole
        return self.data

    def write(self, result: Result, scratch: Path) -> None:
        """With the gains divided out, the noise scales applied, and the outliers flagged."""
        if self.is_copy:
            copy_calibrated(self.files[0], self.selection, scratch, partial(_Correction, result))
        else:
            write_scratch(calibrated(result, self._with_all_hands()), scratch, None)


@dataclass(frozen=True, eq=False)
class GainTableOutput:
    """The gains of a run on one Measurement Set, to be written to `path` for CASA's applycal."""

    files: Sequence[Path]
    selection: Selection
    path: Path

    def check(self) -> None:
        """Raise now if it could not be written after the run."""
        if len(self.files) > 1 or format_of(self.files[0]) != "Measurement Set":
            raise UnfringeError(
                f"{self.files[0]}: a gain table belongs to one Measurement Set; use --calibrated"
            )
        if self.selection.frame or self.selection.velocities:
            raise UnfringeError("a gain table needs the set's own channels; use --calibrated")
        protect_inputs([self.path], parts_of(self.files[0]))

    def write(self, result: Result, scratch: Path) -> None:
        """All the Jones terms as one."""
        gains = _Correction(result, result.observation).gains
        write_gain_table(self.files[0], self.selection, scratch, gains)
