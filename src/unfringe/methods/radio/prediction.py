"""The visibilities of a result, through the measurement equation that it was imaged with."""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.data.weighting import DensityWeights
from unfringe.methods.radio.measurement.equation import MeasurementEquation
from unfringe.methods.radio.measurement.field_term import FieldTerm
from unfringe.methods.radio.measurement.fields import (
    Field,
    dish_pairs,
    fields_of,
    is_built_in,
    rows_of,
)
from unfringe.methods.radio.measurement.passes import Imager
from unfringe.methods.radio.measurement.predictor import Predictor
from unfringe.methods.radio.products.stored import beam_of, mean_index, sky_of
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.model.component import Component
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation, separation
from unfringe.model.prediction import planes_seen, require_centred
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, MAS
from unfringe.model.visibilities import Visibilities

#: Relative error of the sums; a Measurement Set stores 6e-8.
_ACCURACY = 1e-8


def is_pointing_of(result: Result, seen: Observation) -> bool:
    """Whether these data point into the image, and so are no calibrator of a mosaic."""
    grid, centre = result.grid, result.observation.centre
    return bool(isinstance(grid, Grid) and centre and separation(centre, seen.pointed) < grid.field)


class ResultModel:
    """A result, as the data of one phase centre see it.

    Attributes:
        stokes: The parameters that it has.
        notes: What the user should know.
    """

    def __init__(self, result: Result, name: str, seen: Observation, threads: int) -> None:
        if not isinstance(result.grid, Grid):
            raise UnfringeError(f"{name}: it has no pixel size; give a Sky with one")
        self._result, self._name, self._grid, self._threads = result, name, result.grid, threads
        self.stokes, self._seen, whole = result.stokes or "I", seen, result.observation
        self.notes = ("The model is in fractions of the total flux, not in Jy.",) * (
            not result.unit
        )
        if not (whole.pointings and is_pointing_of(result, seen)):
            require_centred(name, whole.centre, seen, 0.01 * result.grid.pixel)
        if np.isnan(result.intensity.image).all(axis=(-2, -1)).any():
            self.notes += ("Some planes of the cube are blank, so the model is zero there.",)
        lengths = result.wavelengths
        self._frequencies = np.zeros(1) if lengths is None else LIGHT_SPEED / lengths
        self._beam, self._fields = beam_of(result), dict[float, list[Field]]()

    def _fields_down_to(self, lowest: float) -> list[Field]:
        """One for each pair of dishes, if their beams differ."""
        if lowest not in self._fields:
            listed, seen = self._result.tables.get("fields"), self._seen
            frequency = listed["frequency"][0] if listed else self._frequencies.mean()
            pairs = (
                list(dish_pairs(seen)) if is_built_in(self._beam) else [replace(seen, dishes=())]
            )
            whole = self._result.observation
            whole = whole if whole.pointings else seen
            band = float(frequency), min(lowest, frequency)
            self._fields = {lowest: fields_of(pairs, whole, self._beam, band)}
        return self._fields[lowest]

    def _number(self, field: Field) -> int:
        """That of the field like this one which was imaged, whose peeled sources it shares."""
        if not (listed := self._result.tables.get("fields")):
            return 0
        seen, (east, north) = field.observation, np.divide(field.aim, MAS)
        apart = np.hypot(listed["east"] - east, listed["north"] - north) * MAS / self._grid.field
        apart += (listed["dish"] != (seen.dish or 0)) | (
            listed["other_dish"] != (seen.largest_dish or 0)
        )
        return int(apart.argmin())

    def _plane(self, sky: SkyModel, frequency: float, where: Visibilities) -> Array:
        """Of a sky at this ν₀."""
        equation = MeasurementEquation(frequency=frequency, index=mean_index(self._result))
        t, values = equation.log_frequency(where), np.zeros(len(where), complex)
        noise = _ACCURACY * float(np.linalg.norm(sky.extended))
        lowest = frequency if where.frequency is None else where.frequency.min()
        for field in self._fields_down_to(float(min(lowest, self._frequencies.min()))):
            placement, rows = field.placed(self._grid, frequency), rows_of(field.observation, where)
            grid, span = placement.grid, (float(t.min()), float(t.max()))
            predictor = Predictor(grid, placement.beam, span, noise, 0.5, _ACCURACY)
            w_term = field.turn is not None or (where.w is not None and bool(where.w.any()))
            if w_term and grid.corner >= 1:
                raise UnfringeError(f"{self._name}: it reaches beyond the horizon; crop it")
            imager = Imager(
                DensityWeights(grid), predictor, np.zeros(0), w_term, False, False, self._threads
            )
            term = FieldTerm(self._number(field), placement, imager)
            values[rows] = term.predict(sky, equation, replace(where.take(rows), pointing=None))
        return values * equation.factors(where)[0]

    def __call__(self, where: Visibilities, frame: str, parameter: str = "I") -> Array:
        """One Stokes parameter at these rows, whose frequencies are in this spectral frame."""
        result, values = self._result, np.zeros(len(where), complex)
        if parameter not in self.stokes or not len(where):
            return values
        if result.intensity.image.ndim == 2:
            return self._plane(sky_of(result, parameter), float(self._frequencies[0]), where)
        frames, seen = result.observation.spectral_frame, replace(self._seen, spectral_frame=frame)
        planes = planes_seen(self._name, self._frequencies, frames, where, seen)
        for plane in np.unique(planes).tolist():
            rows, frequency = planes == plane, float(self._frequencies[plane])
            part = replace(where.take(rows), frequency=np.array(frequency))
            values[rows] = self._plane(sky_of(result, parameter, plane), frequency, part)
        return values


def listed_parts(result: Result) -> tuple[Array, Array, list[Component]]:
    """Its pixels, the spectral index of each, and its components; for a source list.

    One field's are as the array sees them, with the beam's own spectrum. A mosaic's are true.
    """
    assert isinstance(result.grid, Grid)
    grid, seen, sky, image = result.grid, result.observation, sky_of(result), beam_of(result)
    pixels, index = sky.extended, mean_index(result) + (0 if sky.indices is None else sky.indices)
    listed = [c for c in result.components if "extended" in result.maps or c.more.get("outside")]
    if image is None or seen.pointings:
        return pixels, index + 0 * pixels, listed
    frequency = (
        0.0 if result.wavelengths is None else float(LIGHT_SPEED / result.wavelengths.mean())
    )
    lowest = min([frequency, *(one for window in seen.windows for one in window.frequencies)])
    pair = next(dish_pairs(seen))
    beam = fields_of([pair], seen, image, (frequency, lowest))[0].placed(grid, frequency).beam
    assert beam
    reach = np.log(frequency / lowest) if lowest < frequency else 1e-3

    def through(east: Array, north: Array) -> tuple[Array, Array]:
        low, middle, high = (np.maximum(beam.at(east, north, k * reach), 1e-6) for k in (-1, 0, 1))
        return middle, np.log(high / low) / (2 * reach) * bool(frequency)

    def apparent(one: Component) -> Component:
        gain, slope = through(np.array([one.east_mas * MAS]), np.array([one.north_mas * MAS]))
        more = one.more | {"index": one.more.get("index", 0.0) + float(slope[0])}
        return one if one.more.get("outside") else replace(one, flux=one.flux * gain[0], more=more)

    gains, slopes = through(grid.east, grid.north[:, None])
    return pixels * gains, index + slopes, [*map(apparent, listed)]
