"""`predict`: from a model to its visibilities."""

import os
from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.api.files import SkyLike, as_sky, read
from unfringe.io.files import PathLike
from unfringe.io.formats import format_of
from unfringe.io.images.models import read_model
from unfringe.io.ms.model import write_model
from unfringe.io.ms.reader import blocks_by_field
from unfringe.io.radio.rows import all_frequencies
from unfringe.io.results.fits import is_result, read_result
from unfringe.methods.radio.prediction import ResultModel, is_pointing_of
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.option import given
from unfringe.model.prediction import PlacedModel, require_centred
from unfringe.model.resources import cores
from unfringe.model.result import Result
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, in_memory
from unfringe.simulation.prediction import model_visibilities


class _ImageModel:
    """A user's image, with the calls of a `ResultModel`."""

    stokes = "I"

    def __init__(self, model: PlacedModel, seen: Observation) -> None:
        self._model, self._seen, self.notes = model, seen, model.notes

    def __call__(self, where: Visibilities, frame: str, parameter: str = "I") -> Array:
        seen = replace(self._seen, spectral_frame=frame)
        return model_visibilities(self._model, seen, cores(), where) * (parameter == "I")


def _on_its_grid(source: SkyLike, seen: Observation) -> PlacedModel:
    """A `Sky`, which must be centred where the data are."""
    sky = as_sky(source)
    if sky.pixel is None:
        raise UnfringeError(f"{sky.name}: it has no pixel size; give a Sky with one")
    require_centred(sky.name, sky.centre, seen, 0.01 * sky.pixel)
    planes = sky.image.real.reshape(-1, *sky.image.shape[-2:])
    frequencies = None if sky.wavelengths is None else LIGHT_SPEED / sky.wavelengths
    return PlacedModel(sky.name, planes, sky.pixel, frequencies=frequencies)


def _placed(source: SkyLike, seen: Observation, frequencies: Array | None) -> PlacedModel:
    """The image as the array sees it, which has channels at these `frequencies`."""
    on_disk = isinstance(source, str | os.PathLike)
    model = read_model(source, seen) if on_disk else _on_its_grid(source, seen)  # type: ignore[arg-type]
    if len(model.planes) > 1 and model.frequencies is None:
        if frequencies is None or len(frequencies) != len(model.planes):
            raise UnfringeError(
                f"{model.name}: it has {len(model.planes)} planes and no spectral axis; add a "
                "FREQ axis"
            )
        note = "The cube has no spectral axis; its planes are taken to rise in wavelength."
        model = replace(model, frequencies=frequencies[::-1], notes=(*model.notes, note))
    if len(model.planes) > 1 and not model.planes.reshape(len(model.planes), -1).any(axis=1).all():
        note = "Some planes of the cube are blank or empty, so the model is zero there."
        model = replace(model, notes=(*model.notes, note))
    return model


def _opened(source: SkyLike) -> tuple[SkyLike, str]:
    """A result is read only once."""
    if not isinstance(source, str | os.PathLike):
        return source, "the result"
    return read_result(source) if is_result(source) else source, str(source)


def _model(
    source: SkyLike, name: str, seen: Observation, frequencies: Array | None
) -> ResultModel | _ImageModel:
    """As the data of one phase centre see it, which have channels at these `frequencies`."""
    if isinstance(source, Result):
        return ResultModel(source, name, seen, cores())
    return _ImageModel(_placed(source, seen, frequencies), seen)


def as_imaged(model: SkyLike, data: PathLike, selection: Selection) -> Selection:
    """The selection, widened to the fields of a mosaic and the parameters of a polarised result."""
    if not isinstance(result := _opened(model)[0], Result) or format_of(data) == "table":
        return selection
    return replace(
        selection, mosaic=bool(result.observation.pointings) or None, stokes=result.stokes or None
    )


def predict_column(
    model: SkyLike, path: PathLike, column: str, selection: Selection, overwrite: bool
) -> tuple[str, ...]:
    """Write the model into a Measurement Set. Returns what the user should know."""
    model, name = _opened(model)
    fields = blocks_by_field(path, replace(as_imaged(model, path, selection), stokes=None))
    if isinstance(model, Result) and model.observation.pointings and not selection.target:
        fields = [one for one in fields if is_pointing_of(model, one[1])] or fields
    placed = [_model(model, name, seen, all_frequencies(seen.windows)) for _, seen in fields]
    models = [
        (block, one) for (blocks, _), one in zip(fields, placed, strict=True) for block in blocks
    ]
    return placed[0].notes + write_model(path, [*models], column.upper(), overwrite)


def _predicted(
    model: ResultModel | _ImageModel, seen: Observation, where: Visibilities
) -> Visibilities:
    """With the Stokes parameters that both the model and the data have."""
    frame, polarised = seen.spectral_frame, where.polarised is not None and model.stokes != "I"
    where = where if polarised else where.parameter("I")
    if polarised:
        where = replace(where, polarised=np.stack([model(where, frame, k) for k in "QUV"], axis=1))
    return replace(where, values=model(where, frame))


def predict(
    model: SkyLike,
    data: PathLike | Visibilities | VisibilityStream,
    *,
    column: str = "MODEL_DATA",
    target: str | None = None,
    overwrite: bool = False,
    spw: str | None = None,
    channels: str | None = None,
) -> Visibilities | VisibilityStream | None:
    """Model visibilities for self-calibration.

    Given the path of a Measurement Set, this writes the selected rows and channels of `column`
    and returns None; nothing else in unfringe changes an input. Given other radio data, it
    returns a copy with the model's values; for a mosaic, as a stream. The gains are left out.

    Args:
        model: A FITS or CASA image, which is read through its WCS and BUNIT; a `Sky`; or a result
            or its file, with its exact components, its spectral indices and its primary beam.
        target, spw, channels: The part of a file to predict, as for `read`.
    """
    if isinstance(data, str | os.PathLike) and format_of(data) == "Measurement Set":
        selection = Selection(target=target, spw=spw, channels=channels)
        predict_column(model, data, column, selection, overwrite)
        return None
    found = data
    if isinstance(data, str | os.PathLike):
        selection = as_imaged(model, data, Selection(target=target, spw=spw, channels=channels))
        found = read(data, **given(selection))  # type: ignore[assignment]
    if not isinstance(found, Visibilities | VisibilityStream):
        raise UnfringeError(
            f"{found.observation.name}: predict takes radio data; use 'simulate --isnr inf' "  # type: ignore[union-attr]
            "for these"
        )
    place, seen = partial(_model, *_opened(model)), found.observation
    if isinstance(found, VisibilityStream) and found.pointings:
        fields = [(place(one.observation, one.frequencies), one) for one in found.pointings]
        parts = (one.changed(partial(_predicted, own, one.observation)) for own, one in fields)
        stokes = seen.stokes if fields[0][0].stokes != "I" else "I"
        seen = replace(seen, notes=seen.notes + fields[0][0].notes, stokes=stokes)
        return replace(found, pointings=tuple(parts), observation=seen).wrapped(lambda one: one)
    where = in_memory(found)
    placed = place(where.observation, as_stream(where).frequencies)
    where = _predicted(placed, where.observation, where)
    notes = where.observation.notes + placed.notes
    return replace(where, observation=replace(where.observation, notes=notes))
