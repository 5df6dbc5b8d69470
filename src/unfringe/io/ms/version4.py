"""Reading version 4 of the Measurement Set, as xradio keeps it in Zarr, a few times at once.

A processing set holds partitions, each of one window, whose arrays have the axes time, baseline,
frequency and polarization. The signs are those of version 2.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import PathLike, reading, require_same_file
from unfringe.io.ms.tables import NO_CENTRE
from unfringe.io.radio.aims import Stated, covering, with_aim
from unfringe.io.radio.correlations import require_stokes
from unfringe.io.radio.feeds import Feeds, feeds_of
from unfringe.io.radio.rows import (
    Rows,
    all_frequencies,
    dish_sizes,
    first_of_each_night,
    hands_for,
    no_rows,
    stokes_of,
    unit_notes,
)
from unfringe.io.radio.stations import distinct_names
from unfringe.io.selection import (
    OR_MOSAIC,
    NothingSelectedError,
    among,
    pick_channels,
    pick_target,
    require_one_pointing,
)
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.visibilities import CHUNK_SIZE, Channels, Visibilities, VisibilityStream, within

#: FITS's names for the observers of a frequency axis, in capitals.
_SPECTRAL_FRAMES = {
    "REST": "SOURCE", "LSRK": "LSRK", "LSRD": "LSRD", "BARY": "BARYCENT", "ICRS": "BARYCENT",
    "HCRS": "HELIOCEN", "GEO": "GEOCENTR", "GCRS": "GEOCENTR", "TOPO": "TOPOCENT",
    "GALACTO": "GALACTOC", "LGROUP": "LOCALGRP", "CMB": "CMBDIPOL",
}  # fmt: skip
_SKY_FRAMES = {"FK5": "FK5", "J2000": "FK5", "FK4": "FK4", "B1950": "FK4", "ICRS": "ICRS"}
#: The data groups that the columns of version 2 become.
_GROUPS = {"DATA": "base", "CORRECTED_DATA": "corrected", "MODEL_DATA": "model"}
_UNIX_EPOCH = 40_587.0
#: Zarr unpacks whole chunks, so up to this many of ours are joined to span one.
_MOST_JOINED = 8


def is_zarr(path: Path) -> bool:
    """Whether this folder is a Zarr group, of either format."""
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


@contextmanager
def _opened(path: PathLike, called: PathLike = "") -> Iterator[Any]:
    with reading(called or path, "a Measurement Set of version 4"):
        try:
            import zarr
        except ImportError:
            raise UnfringeError(
                "a Measurement Set of version 4 needs Zarr; run 'pip install zarr', or install "
                "unfringe with its [msv4] extra"
            ) from None
        yield zarr.open_group(str(path), mode="r")


def _partitions(root: Any) -> list[Any]:
    groups = [root, *(group for _, group in sorted(root.groups()))]
    found = [one for one in groups if "data_groups" in one.attrs and "UVW" in one]
    if not found:
        raise UnfringeError(
            "it is a Zarr store with no visibilities; give a processing set that xradio wrote"
        )
    return found


def _words(array: Any) -> Array:
    return np.array(array[...].tolist(), str)


def _numbered(labels: list[str]) -> dict[str, tuple[int, str]]:
    """The number and the name of each field or window, to whose name xradio adds its number."""
    labels = list(dict.fromkeys(labels))
    split = [re.fullmatch(r"(?s)(.*)_(\d+)", label) for label in labels]
    known = {one[0]: (int(one[2]), one[1]) for one in split if one}
    if len({number for number, _ in known.values()}) == len(labels):
        return known
    return {label: (number, label) for number, label in enumerate(labels)}


def _fields(partitions: list[Any]) -> dict[str, tuple[int, str]]:
    return _numbered([name for one in partitions for name in _words(one["field_name"]).tolist()])


def msv4_fields(path: PathLike) -> dict[int, str]:
    """The name of each field, by its number."""
    with _opened(path) as root:
        return dict(sorted(_fields(_partitions(root)).values()))


def _data_group(partition: Any, column: str | None) -> dict[str, str]:
    groups = partition.attrs["data_groups"]
    wanted = [_GROUPS.get(column.upper(), column)] if column else ["corrected", "base", *groups]
    if (name := next((name for name in wanted if name in groups), None)) is None:
        raise UnfringeError(f"it has no data group {column}; pass --column with one of {[*groups]}")
    return groups[name]


def _dates(partition: Any, axis: str = "time") -> Array:
    time = partition[axis]
    days = time[...] if time.attrs.get("units") in ("d", ["d"]) else time[...] / 86400
    return days + _UNIX_EPOCH * (time.attrs.get("format", "unix").lower() == "unix")


@dataclass(frozen=True, eq=False)
class _Partition:
    """How to read some times of one partition.

    Attributes:
        name, path: The set as the user named it, and the partition as any worker can find it.
        arrays: Its data group, which names the visibilities, flags, weights and baselines.
        stations: The pair of each baseline.
    """

    name: str
    path: Path
    stamp: object
    arrays: dict[str, str]
    frequencies: Array
    keep: Array
    correlations: tuple[str, ...]
    stokes: str
    stations: Array
    feeds: Feeds

    def read(self, times: Array, dates: Array, channels: Channels = None) -> Visibilities:
        """The times at these places, in those of the wanted channels."""
        keep = np.flatnonzero(self.keep & within(self.frequencies, channels))
        if not keep.size:
            return no_rows().visibilities(self.name)
        hands = hands_for(self.stokes, self.correlations, self.feeds)
        with _opened(self.path, self.name) as group:
            require_same_file(group.attrs.get("creation_date"), self.stamp)
            uvw = group[self.arrays.get("uvw", "UVW")].oindex[times].reshape(-1, 3)
            present = ~np.isnan(uvw).all(axis=1)  # a baseline that a time lacks is padded
            values, flagged, weight = (
                group[self.arrays[name]].oindex[times, :, keep].reshape(len(uvw), len(keep), -1)
                for name in ("correlated_data", "flag", "weight")
            )
        stations = np.tile(self.stations, (len(times), 1))[present]
        cells = (one[present][..., hands] for one in (values, np.where(flagged, 0, weight)))
        values, weight, more = stokes_of(
            self.stokes, self.correlations, self.feeds, stations, *cells
        )
        time = np.repeat(dates, len(self.stations))[present]
        rows = Rows(uvw[present], self.frequencies[keep], values, weight, time, stations, *more)
        return rows.visibilities(self.name)


def _field_table(partition: Any, arrays: dict[str, str]) -> Any:
    return partition[arrays.get("field_and_source", "field_and_source_base_xds").rpartition("/")[2]]


def _centres(table: Any) -> tuple[dict[str, Array], str | None]:
    """The phase centre of each field; and its frame, unless it moves or is not in RA and Dec."""
    names = ("FIELD_PHASE_CENTER_DIRECTION", "FIELD_PHASE_CENTER")
    centres = table[next(name for name in names if name in table)]
    frame = _SKY_FRAMES.get(centres.attrs.get("frame", "").upper())
    places = dict(zip(_words(table["field_name"]).tolist(), centres[...][:, :2], strict=False))
    return places, None if "ephemeris" in table.attrs.get("type", "") else frame


def _with_field(seen: Observation, table: Any, label: str) -> Observation:
    centres, frame = _centres(table)
    if "LINE_REST_FREQUENCY" in table and frame:
        stated = table["LINE_REST_FREQUENCY"][[*centres].index(label)]
        lines = {float(line) for line in np.ravel(stated) if 0 < line < np.inf}
        seen = replace(seen, rest_frequency=lines.pop() if len(lines) == 1 else None)
    if frame is None:
        return replace(seen, notes=(*seen.notes, NO_CENTRE))
    ra, dec = centres[label]
    return replace(seen, centre=(float(ra % (2 * np.pi)), float(dec)), frame=frame)


def _recorded(partition: Any, label: str) -> Stated | None:
    """The record of the dishes while they were on this field, if it is in RA and Dec."""
    if "pointing_xds" not in partition or "POINTING_BEAM" not in partition["pointing_xds"]:
        return None
    table = partition["pointing_xds"]
    beam, axis = table["POINTING_BEAM"], "time_pointing" if "time_pointing" in table else "time"
    if (frame := _SKY_FRAMES.get(beam.attrs.get("frame", "").upper())) is None or beam.ndim != 3:
        return None
    seconds, ours = 86400 * _dates(partition), _words(partition["field_name"]) == label
    span = np.array(partition["time"].attrs.get("integration_time", {}).get("data", 0.0))
    stated = 86400 * _dates(table, axis)
    rows = np.flatnonzero(covering(stated, span, seconds[ours]))
    return Stated("POINTING_BEAM", beam.oindex[rows] if rows.size else np.zeros(0), frame)


def _aimed(seen: Observation, partition: Any, table: Any, label: str) -> Observation:
    name, planned = "FIELD_REFERENCE_CENTER_DIRECTION", []
    if name in table and (frame := _SKY_FRAMES.get(table[name].attrs.get("frame", "").upper())):
        planned = [Stated(name, table[name][...][_words(table["field_name"]) == label], frame)]
    return with_aim(seen, _recorded(partition, label), planned) if seen.centre else seen


def _array(partition: Any, names: tuple[str, ...], selection: Selection) -> tuple:
    """The stations of each baseline, their feeds, and what else is known of the antennas."""
    table = partition["antenna_xds"]
    numbers = {name: number for number, name in enumerate(_words(table["antenna_name"]))}
    pairs = [[numbers[n] for n in _words(partition[f"baseline_antenna{k}_name"])] for k in (1, 2)]
    feeds, dishes = Feeds(), np.zeros(len(numbers))
    if "ANTENNA_RECEPTOR_ANGLE" in table and table["ANTENNA_RECEPTOR_ANGLE"].shape[1] == 2:
        kinds, angles = _words(table["polarization_type"]), table["ANTENNA_RECEPTOR_ANGLE"][...]
        feeds = feeds_of(names, kinds, angles, selection)
    if "ANTENNA_DISH_DIAMETER" in table:
        dishes = table["ANTENNA_DISH_DIAMETER"][...]
    seen = Observation(
        instrument=table.attrs.get("overall_telescope_name", ""),
        antennas=tuple(map(tuple, np.nan_to_num(table["ANTENNA_POSITION"][...]).tolist())),
        station_names=distinct_names([*numbers]),
        notes=feeds.notes,
        **dish_sizes(dishes, np.unique(pairs)),
    )
    return np.transpose(pairs), feeds, seen


def _stream(
    path: PathLike, partition: Any, times: Array, keep: Array, target: str, selection: Selection
) -> VisibilityStream:
    """The selected channels of these times, which are of one pointing."""
    arrays, axis = _data_group(partition, selection.column), partition["frequency"]
    names, dates = tuple(_words(partition["polarization"]).tolist()), _dates(partition)
    require_stokes(selection.parameters, names)
    frequencies, cube = np.asarray(axis[...], float), partition[arrays["correlated_data"]]
    stations, feeds, seen = _array(partition, names, selection)
    width = abs(axis.attrs.get("channel_width", {}).get("data", 0.0))
    window = SpectralWindow(tuple(frequencies[keep].tolist()), width)
    unit = str(np.ravel(cube.attrs.get("units", ""))[0]).replace("unkown", "unknown")
    integration = partition["time"].attrs.get("integration_time", {}).get("data", 0.0)
    seen = replace(
        seen,
        files=(str(path),),
        target=target,
        windows=(window,),
        correlations=names,
        stokes=selection.parameters,
        spectral_frame=_SPECTRAL_FRAMES.get(axis.attrs.get("observer", "").upper(), ""),
        start=float(dates[times].min()),
        integration=integration if integration > 0 else None,
        notes=(*seen.notes, *unit_notes(unit)),
    )
    label = str(_words(partition["field_name"])[times[0]])
    seen = _with_field(seen, _field_table(partition, arrays), label)
    seen = _aimed(seen, partition, _field_table(partition, arrays), label)
    where = Path(path, partition.path).absolute(), partition.attrs.get("creation_date")
    layout = _Partition(
        str(path), *where, arrays, frequencies, keep, names, seen.stokes, stations, feeds
    )
    step = max(CHUNK_SIZE // (len(stations) * int(keep.sum())), 1)
    step = step - step % cube.chunks[0] or min(cube.chunks[0], _MOST_JOINED * step)
    spans = np.split(times, np.flatnonzero(np.diff(times // step)) + 1)
    return VisibilityStream(
        tuple(partial(layout.read, span, dates[span]) for span in spans),
        len(times) * len(stations) * int(keep.sum()),
        seen,
        all_frequencies([window]),
        nights=partial(list, [(window, first_of_each_night(dates[times]))]),
    )


def _chosen(partitions: list[Any], selection: Selection) -> tuple[list[str], str]:
    """The labels of the one pointing that is selected, and its name."""
    fields, centres = _fields(partitions), dict[int, Array]()
    names = dict(sorted(fields.values()))
    numbers = pick_target(names, selection.target, OR_MOSAIC)
    labels = [label for label, (number, _) in fields.items() if number in numbers]
    for one in partitions:
        places, frame = _centres(_field_table(one, _data_group(one, None)))
        centres |= {
            fields[label][0]: places[label] for label in labels if frame and label in places
        }
    if centres:
        require_one_pointing(centres)
    return labels, names[numbers[0]]


def read_msv4(path: PathLike, selection: Selection) -> dict[str, VisibilityStream]:
    """A stream for each partition that holds some of the selection. The data stay on disk."""
    with _opened(path) as root:
        partitions, streams = _partitions(root), {}
        labels, target = _chosen(partitions, selection)
        named = [one["frequency"].attrs.get("spectral_window_name", "") for one in partitions]
        windows = [_numbered(named)[name][0] for name in named]
        present = []
        for one, window in zip(partitions, windows, strict=True):
            keep = pick_channels(window, one["frequency"][...], selection)
            for label in labels if keep.any() else ():
                times = np.flatnonzero(_words(one["field_name"]) == label)
                if selection.scans is not None:
                    present += (scans := _words(one["scan_name"])[times].astype(int)).tolist()
                    times = times[among(scans, selection.scans, "--scans")]
                if times.size:
                    streams[f"{one.path} {label}"] = _stream(
                        path, one, times, keep, target, selection
                    )
        if not streams and present:
            raise NothingSelectedError.of_scans(selection.scans, np.array(present))
        if not streams:
            raise NothingSelectedError.of_channels()
    return streams
