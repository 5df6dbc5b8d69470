"""From the fields of radio files to one data set, through each step that a selection asks for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.radio.centres import about_one_centre, asked_centre, of_one_field
from unfringe.io.radio.continuum import without_continuum
from unfringe.io.radio.line_search import line_free_channels
from unfringe.io.radio.lines import regridded, require_stokes_i
from unfringe.io.radio.pointings import chosen_fields, mosaic_of, with_used_dishes
from unfringe.io.radio.row_selection import selected_rows
from unfringe.io.radio.rows import all_frequencies
from unfringe.io.radio.stations import numbered_alike
from unfringe.io.selection import (
    FieldNumber,
    NothingSelectedError,
    OpenTargetError,
    is_casa_list,
    pick_indices,
    whole_windows,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import VisibilityStream

#: Gives the parts of one field of a file, under keys that do not depend on the channels.
Reader = Callable[[PathLike, Selection], dict[str, VisibilityStream]]


class Field(NamedTuple):
    """One part of one field.

    Attributes:
        stream: The selected channels; or their whole windows, if a continuum is to be fitted.
        wanted: The selected channels, in that case.
        free: Which channels of each window the user has called line-free.
    """

    stream: VisibilityStream
    wanted: tuple[SpectralWindow, ...] = ()
    free: Sequence[Array] = ()


def _listed_free(path: PathLike, reader: Reader, selection: Selection) -> Array:
    """The frequencies that a list of CASA's names in this field."""
    try:
        listed = reader(path, replace(selection, spw=selection.continuum)).values()
    except NothingSelectedError:
        return np.zeros(0)
    return all_frequencies([window for one in listed for window in one.observation.windows])


def _parts(path: PathLike, reader: Reader, selection: Selection) -> Iterator[Field]:
    streams = reader(path, selection)
    if not (text := selection.continuum):
        yield from map(Field, streams.values())
        return
    wide = replace(selection, channels=None, wavelengths=None, spw=whole_windows(selection.spw))
    wholes = reader(path, wide)
    listed = _listed_free(path, reader, wide) if is_casa_list(text) else None
    for key, wanted in streams.items():
        require_stokes_i(wanted.observation, "--continuum")
        free = [
            pick_indices(text, len(one.frequencies), "--continuum")
            if listed is None
            else np.isin(one.frequencies, listed)
            for one in (() if text == "auto" else wholes[key].observation.windows)
        ]
        yield Field(wholes[key], wanted.observation.windows, free)


@dataclass
class RadioFields:
    """Reads and combines them.

    Attributes:
        empty: Why the selection left nothing of some fields.
        notes: What the user is told of that.
    """

    selection: Selection
    empty: list[UnfringeError] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)

    def _left_out(self, name: object) -> None:
        self.notes[f"The selection leaves nothing of a field of {name}, which is left out."] = None

    def _of_target(self, path: PathLike, reader: Reader, target: str | None) -> list[Field]:
        try:
            return list(_parts(path, reader, replace(self.selection, target=target)))
        except NothingSelectedError as error:
            self.empty.append(error)
            self._left_out(path)
            return []

    def of_file(
        self, path: PathLike, names: Callable[[PathLike], dict[int, str]], reader: Reader
    ) -> list[Field]:
        """Its selected fields. Several of one name are taken if they lie close together."""
        if self.selection.mosaic:
            targets = chosen_fields(names(path), self.selection.target, path)
            return [one for target in targets for one in self._of_target(path, reader, target)]
        try:
            return self._of_target(path, reader, self.selection.target)
        except OpenTargetError as error:
            if not isinstance(error.targets[0], FieldNumber):
                raise
            found: list[Field] = []
            for target in error.targets:
                found += self._of_target(path, reader, target)
                if found and not of_one_field([one.stream.observation for one in found]):
                    raise
            return found

    def _lines_alone(self, fields: list[Field]) -> list[VisibilityStream]:
        if not (text := self.selection.continuum):
            return [one.stream for one in fields]
        free = [one.free for one in fields]
        if text == "auto":
            free = list(line_free_channels([one.stream for one in fields]))
        return [
            without_continuum(one.stream, one.wanted, masks, text)
            for one, masks in zip(fields, free, strict=True)
        ]

    def combined(self, fields: Sequence[Field]) -> VisibilityStream:
        """One field about one phase centre, or a mosaic."""
        selection, kept = self.selection, []
        asked = selection.centre
        centre = asked_centre(asked, [one.stream.observation for one in fields]) if asked else None
        left = selected_rows([one.stream for one in fields], selection)
        for one, stream in zip(fields, left, strict=True):
            if stream.chunks:
                kept.append(one._replace(stream=stream))
            else:
                self._left_out(stream.observation.name)
        streams = self._lines_alone(kept)
        streams = regridded(numbered_alike(streams) if streams[1:] else streams, selection)
        return with_used_dishes(
            (mosaic_of if selection.mosaic else about_one_centre)(streams, centre)
        )
