"""`predict`: from a model to its visibilities."""

import os
from dataclasses import replace

from unfringe.api.files import SkyLike, as_sky, read
from unfringe.io.files import PathLike
from unfringe.io.formats import format_of
from unfringe.io.images.models import read_model
from unfringe.io.ms.model import write_model
from unfringe.io.ms.reader import list_blocks
from unfringe.io.radio.rows import all_frequencies
from unfringe.io.results.fits import is_result, read_result
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, separation
from unfringe.model.prediction import PlacedModel, apparent
from unfringe.model.resources import cores
from unfringe.model.result import Result
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, format_angle
from unfringe.model.visibilities import Visibilities, VisibilityStream, as_stream, in_memory
from unfringe.simulation.prediction import model_visibilities


def _on_its_grid(source: SkyLike, seen: Observation, name: str | None = None) -> PlacedModel:
    """A result or a `Sky`, which must be centred where the data are."""
    sky = as_sky(source)
    sky = replace(sky, name=name or sky.name)
    if sky.pixel is None:
        raise UnfringeError(f"{sky.name}: it has no pixel size; give a Sky with one")
    apart = separation(sky.centre, seen.centre) if sky.centre and seen.centre else 0
    if apart > 0.01 * sky.pixel and not (
        isinstance(source, Result) and source.observation.pointings
    ):
        raise UnfringeError(
            f"{sky.name}: its centre is {format_angle(apart)} from the phase centre of "
            f"{seen.name}; give a model of that field"
        )
    planes = sky.image.real.reshape(-1, *sky.image.shape[-2:])
    frequencies = None if sky.wavelengths is None else LIGHT_SPEED / sky.wavelengths
    model = PlacedModel(sky.name, planes, sky.pixel, frequencies=frequencies)
    return apparent(model, source) if isinstance(source, Result) else model


def _placed(source: SkyLike, seen: Observation, frequencies: Array | None) -> PlacedModel:
    """The model as the array sees it, which has channels at these `frequencies`."""
    if not isinstance(source, str | os.PathLike):
        model = _on_its_grid(source, seen)
    elif is_result(source):
        model = _on_its_grid(read_result(source), seen, str(source))
    else:
        model = read_model(source, seen)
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


def predict_column(
    model: SkyLike, path: PathLike, column: str, selection: Selection, overwrite: bool
) -> tuple[str, ...]:
    """Write the model into a Measurement Set. Returns what the user should know."""
    blocks, seen = list_blocks(path, selection)
    placed = _placed(model, seen, all_frequencies(seen.windows))

    def predictor(frame: str, where: Visibilities) -> Array:
        return model_visibilities(placed, replace(seen, spectral_frame=frame), cores(), where)

    return placed.notes + write_model(path, blocks, predictor, column.upper(), overwrite)


def predict(
    model: SkyLike,
    data: PathLike | Visibilities | VisibilityStream,
    *,
    column: str = "MODEL_DATA",
    target: str | None = None,
    overwrite: bool = False,
    spw: str | None = None,
    channels: str | None = None,
) -> Visibilities | None:
    """Model visibilities for self-calibration.

    Given the path of a Measurement Set, this writes the selected rows and channels of `column`
    and returns None; nothing else in unfringe changes an input. Given other radio data, it
    returns a copy with the model's values.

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
        found = read(data, target=target, spw=spw, channels=channels)  # type: ignore[assignment]
    if not isinstance(found, Visibilities | VisibilityStream):
        raise UnfringeError(
            f"{found.observation.name}: predict takes radio data; use 'simulate --isnr inf' "  # type: ignore[union-attr]
            "for these"
        )
    where = in_memory(found).parameter("I")
    seen = where.observation
    placed = _placed(model, seen, as_stream(where).frequencies)
    values = model_visibilities(placed, seen, cores(), where)
    return replace(where, values=values, observation=replace(seen, notes=seen.notes + placed.notes))
