"""Writing a new Measurement Set (casacore Note 229), a piece at a time."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfringe.io.files import require_space
from unfringe.io.ms.tables import OWN_NAME, SPECTRAL_FRAMES, casacore_tables, open_table
from unfringe.io.radio.correlations import CASACORE
from unfringe.io.radio.row_writing import (
    NOMINAL_INTEGRATION,
    Extent,
    antenna_table,
    diameters,
    hands_written,
    rows_of,
    telescope_name,
)
from unfringe.io.radio.rows import Rows
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.visibilities import Visibilities


def _append(path: Path, part: str, count: int, **columns: Any) -> None:
    with open_table(path, part, writable=True) as table:
        start = table.nrows()
        table.addrows(count)
        for name, values in columns.items():
            cells = values if isinstance(values, list) else np.ascontiguousarray(values)
            table.putcol(name, cells, start, count)


def _hands(seen: Observation) -> dict[int, str]:
    """By casacore's codes, and so in its order."""
    return {code: name for code, name in CASACORE.items() if name in hands_written(seen)}


def _antennas(path: Path, extent: Extent, seen: Observation) -> None:
    names, positions = antenna_table(extent, seen)
    count, ones = len(names), np.ones(len(names))
    feeds = [hand[0] for hand in hands_written(seen)[:2]]
    angles = np.tile([0, np.pi / 2 * ("Y" in feeds)], (count, 1))
    _append(path, "ANTENNA", count, NAME=names, STATION=names, POSITION=positions,
            TYPE=["GROUND-BASED"] * count, MOUNT=["ALT-AZ"] * count, OFFSET=0 * positions,
            DISH_DIAMETER=diameters(count, seen))  # fmt: skip
    _append(path, "FEED", count, ANTENNA_ID=np.arange(count, dtype="i4"),
            SPECTRAL_WINDOW_ID=-ones.astype("i4"), NUM_RECEPTORS=2 * ones.astype("i4"),
            POLARIZATION_TYPE=np.tile(feeds, (count, 1)), RECEPTOR_ANGLE=angles,
            BEAM_ID=-ones.astype("i4"), BEAM_OFFSET=np.zeros((count, 2, 2)), POSITION=0 * positions,
            POL_RESPONSE=np.tile(np.eye(2, dtype="c8"), (count, 1, 1)))  # fmt: skip


def _bands(path: Path, windows: list[SpectralWindow], seen: Observation) -> None:
    frame = seen.spectral_frame if seen.spectral_frame in SPECTRAL_FRAMES else "TOPOCENT"
    for number, window in enumerate(windows):
        frequencies, sign = np.array([window.frequencies]), 1
        if window.frequencies[-1] < window.frequencies[0]:
            sign = -1
        width = np.full(frequencies.shape, window.width)
        _append(path, "SPECTRAL_WINDOW", 1, NUM_CHAN=[frequencies.size], CHAN_FREQ=frequencies,
                CHAN_WIDTH=sign * width, EFFECTIVE_BW=width, RESOLUTION=width,
                TOTAL_BANDWIDTH=width.sum(axis=1), REF_FREQUENCY=frequencies[:, 0],
                MEAS_FREQ_REF=[SPECTRAL_FRAMES.index(frame)], NET_SIDEBAND=[sign])  # fmt: skip
        _append(path, "DATA_DESCRIPTION", 1, SPECTRAL_WINDOW_ID=[number])
    hands = _hands(seen)
    products = [[feed in "LY" for feed in hand] for hand in hands.values()]
    _append(path, "POLARIZATION", 1, NUM_CORR=[len(hands)], CORR_TYPE=np.array([[*hands]], "i4"),
            CORR_PRODUCT=np.array([products], "i4"))  # fmt: skip


def _field(path: Path, extent: Extent, seen: Observation, fields: list[Observation]) -> None:
    directions = "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"
    span, name = np.array([[extent.start, extent.end]]) * 86400, seen.target or "sky"
    source = 0 if seen.rest_frequency else -1
    for number, one in enumerate(fields):
        centre, aim = np.reshape([one.centre or (0.0, 0.0), one.pointed], (2, 1, 1, 2))
        _append(path, "FIELD", 1, NAME=[f"{name}_{number}" if seen.pointings else name],
                TIME=span[:, 0], SOURCE_ID=[source], PHASE_DIR=centre, DELAY_DIR=aim,
                REFERENCE_DIR=aim)  # fmt: skip
    _append(path, "PROCESSOR", 1, TYPE=["CORRELATOR"], TYPE_ID=[-1], MODE_ID=[-1])
    _append(path, "OBSERVATION", 1, TELESCOPE_NAME=[telescope_name(seen)], TIME_RANGE=span)
    if telescope_name(seen) != seen.instrument:
        with open_table(path, "OBSERVATION", writable=True) as table:
            table.putkeyword(OWN_NAME, seen.instrument)
    # ICRS and J2000 are one to most imagers, and J2000 is safest.
    frame = "B1950" if seen.frame == "FK4" else "J2000"
    with open_table(path, "FIELD", writable=True) as table:
        for column in directions:
            table.putcolkeyword(column, "MEASINFO.Ref", frame)
    with open_table(path, writable=True) as table:
        table.putcolkeyword("UVW", "MEASINFO.Ref", frame)  # casacore's default is ITRF
        table.putcolkeyword("DATA", "UNIT", "Jy")


def _line(path: Path, windows: int, seen: Observation) -> None:
    """The SOURCE table, with a row for each window: xradio heeds none that is for all of them."""
    tables = casacore_tables()
    standard = tables.complete_ms_desc("SOURCE")  # with the measures that CASA insists on
    columns = {name: standard[name] for name in ("REST_FREQUENCY", "SYSVEL", "TRANSITION")}
    with (
        open_table(path, writable=True) as table,
        tables.default_ms_subtable("SOURCE", str(path / "SOURCE"), columns) as sources,
    ):
        table.putkeyword("SOURCE", sources)
    direction = np.array([seen.centre or (0.0, 0.0)])
    for window in range(windows):
        _append(path, "SOURCE", 1, NAME=[seen.target or "sky"], SPECTRAL_WINDOW_ID=[window],
                DIRECTION=direction, PROPER_MOTION=0 * direction, NUM_LINES=[1], INTERVAL=[1e30],
                REST_FREQUENCY=np.array([[seen.rest_frequency]]), SYSVEL=np.zeros((1, 1)),
                TRANSITION=np.array([["line"]]))  # fmt: skip


def _create(path: Path, windows: list[SpectralWindow], hands: int) -> None:
    tables, sizes = casacore_tables(), {len(window.frequencies) for window in windows}
    channels = max(sizes)
    shape, manager = ([channels, hands], "Column") if len(sizes) == 1 else ([], "Shape")
    kinds = {"DATA": "complex", "WEIGHT_SPECTRUM": "float", "FLAG": "boolean"}
    layout = tables.maketabdesc(
        [
            tables.makearrcoldesc(name, 0, 2, shape, f"Tiled{manager}StMan", name, valuetype=kind)
            for name, kind in kinds.items()
        ]
    )
    tile = {"DEFAULTTILESHAPE": np.array([hands, channels, max(32768 // channels, 1)], "i4")}
    tables.default_ms(
        str(path), layout, tables.makedminfo(layout, dict.fromkeys(kinds, tile))
    ).close()


def _append_rows(
    path: Path, rows: Rows, cells: slice, number: int, field: int, seen: Observation
) -> None:
    """The rows that have something in this window."""
    some = (rows.weight[:, cells] > 0).any(axis=1)
    if not (count := int(some.sum())):
        return
    hands, integration = hands_written(seen), seen.integration or NOMINAL_INTEGRATION
    order = [hands.index(name) for name in _hands(seen).values()]
    values, weight = (one[some, cells][..., order] for one in rows.correlations(hands))
    largest = max(file.stat().st_size for file in path.glob("table.f*"))
    require_space(path.parent, 13.0 * values.size + 200 * count, largest)
    mean = weight.sum(axis=1) / (weight > 0).sum(axis=1).clip(min=1)
    seconds, (first, second) = rows.time[some] * 86400, rows.stations[some].T.astype("i4")
    interval, ones = np.full(count, integration), np.ones(count, "i4")
    _append(path, "", count, UVW=rows.uvw[some], DATA=values, WEIGHT_SPECTRUM=weight,
            FLAG=weight <= 0, WEIGHT=mean, SIGMA=np.where(mean > 0, mean, 1) ** -0.5,
            ANTENNA1=first, ANTENNA2=second, TIME=seconds, TIME_CENTROID=seconds, INTERVAL=interval,
            EXPOSURE=interval, STATE_ID=-ones, DATA_DESC_ID=number * ones,
            FIELD_ID=field * ones)  # fmt: skip


def write_ms(
    fields: Sequence[tuple[Observation, Iterable[Visibilities]]],
    windows: list[SpectralWindow],
    seen: Observation,
    path: Path,
) -> None:
    """Write the pieces of one field, or of each pointing of a mosaic."""
    if seen.equinox:
        raise UnfringeError(
            f"a Measurement Set cannot state the equinox {seen.equinox:g}; write UVFITS"
        )
    require_space(path.parent, 0)
    _create(path, windows, len(hands_written(seen)))
    extent, edges = Extent(), np.cumsum([0, *(len(window.frequencies) for window in windows)])
    for field, (_, pieces) in enumerate(fields):
        for rows in rows_of(pieces, windows, seen):
            for number in range(len(windows)):
                _append_rows(path, rows, slice(*edges[number : number + 2]), number, field, seen)
            extent = extent.including(rows)
    _antennas(path, extent, seen)
    _bands(path, windows, seen)
    _field(path, extent, seen, [one for one, _ in fields])
    if seen.rest_frequency:
        _line(path, len(windows), seen)
