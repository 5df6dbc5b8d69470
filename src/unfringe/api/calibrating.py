"""Writing the data as a result has calibrated them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unfringe.io.files import protect_inputs, writing
from unfringe.io.formats import format_of, read_files
from unfringe.io.ms.copying import can_copy, copy_calibrated, parts_of, require_room_for_copy
from unfringe.io.radio.correlations import stokes_allowed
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

    def factors(self, data: Visibilities) -> tuple[Array, Array]:
        """On each value and on each weight. A station that was wholly flagged has no gain."""
        on_values, on_weights = np.ones(len(data), complex), np.ones(len(data))
        intervals, known = self._equation.intervals, np.ones(len(data), bool)
        if intervals and data.stations is not None:
            known &= np.isin(data.stations, intervals.stations).all(axis=1)
        ones = replace(data, values=on_values, sigma=None).take(known)
        on_values[known], on_weights[known] = self._equation.correct(ones)
        return on_values, on_weights

    def outliers(self, data: Visibilities) -> Array:
        """Those that lose over half of their weight against the model."""
        if not (equation := self._equation).flagging:
            return np.zeros(len(data), bool)
        values, weight = equation.correct(data)
        squares = weight * np.abs(values - self._model(data, self._frame)) ** 2
        return outlier_weights(data, equation.intervals, squares, equation.variance) < 0.5

    def applied(self, data: Visibilities) -> Visibilities:
        """The data corrected, less the outliers."""
        if not len(data):
            return data
        on_values, on_weights = self.factors(data)
        values = np.where(self.outliers(data), np.nan, data.values * on_values)
        if data.polarised is not None and data.polarised_weight is not None:
            scaled = data.polarised_weight * on_weights[:, None]
            data = replace(
                data, polarised=data.polarised * on_values[:, None], polarised_weight=scaled
            )
        sigma = None if data.sigma is None else data.sigma / np.sqrt(on_weights)
        return usable(replace(data, values=values, sigma=sigma))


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
            correction = _Correction(result, self.data.observation)
            copy_calibrated(self.files[0], self.selection, scratch, correction)
        else:
            write_scratch(calibrated(result, self._with_all_hands()), scratch, None)
