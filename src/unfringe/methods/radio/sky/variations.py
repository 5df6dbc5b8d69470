"""Sources that vary in time or show a line, as users see them: a mean flux, and a table."""

from dataclasses import replace

import numpy as np

from unfringe.methods.radio.sky.model import SkyModel, Variation
from unfringe.methods.radio.state import RadioState
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.operators.points import FLUX, INDEX, PLACE, no_sources

#: For each axis, the name of its table and the mark of its components.
KINDS = {"time": ("light_curves", "variable"), "frequency": ("spectra", "line")}
#: A variation belongs to a steady source within this many fringes.
_NEAR = 0.5


def host_of(sky: SkyModel, variation: Variation, uv_max: float) -> tuple[int | None, float]:
    """The row of the steady source that it belongs to, if any, and that source's flux."""
    apart = np.linalg.norm(sky.sources[:, PLACE] - variation.point[:, PLACE], axis=1) * uv_max
    if not (apart < _NEAR).any():
        return None, 0.0
    return int(apart.argmin()), float(sky.sources[apart.argmin(), FLUX])


def with_means(state: RadioState) -> RadioState:
    """The same sky, with the mean of each variation in a steady source. So the image shows it."""
    sky, uv_max, variations = state.sky, state.term.plan.uv_max, []
    for one in sky.variations:
        mean, row = float(one.shares @ one.flux), host_of(sky, one, uv_max)[0]
        sources = np.concatenate([sky.sources, one.point[: int(row is None)]])
        sources[-1 if row is None else row, FLUX] += mean - (row is None)
        sky = replace(sky, sources=sources)
        variations.append(one._replace(flux=one.flux - mean))
    return replace(state, sky=replace(sky, variations=tuple(variations)))


def variation_tables(sky: SkyModel, order: Array, uv_max: float) -> dict[str, Table]:
    """LIGHT_CURVES and SPECTRA, for a sky `with_means`. `order` has the source of each component.

    `flux` is all of the source's, and `change` that less its mean.
    """
    parts: dict[str, list[Table]] = {}
    for one in sky.variations:
        (row, steady), used = host_of(sky, one, uv_max), one.shares > 0
        columns = {"component": np.flatnonzero(order == row)[0], one.axis: one.starts}
        columns |= {"flux": steady + one.flux, "flux_error": one.errors, "change": one.flux}
        columns |= dict(zip(("row", "column"), one.point[0, PLACE], strict=True))
        columns |= {"index": one.point[0, INDEX]}
        table = {
            name: np.broadcast_to(column, used.shape)[used] for name, column in columns.items()
        }
        parts.setdefault(KINDS[one.axis][0], []).append(table)
    return {
        name: {column: np.concatenate([one[column] for one in some]) for column in some[0]}
        for name, some in parts.items()
    }


def variations_of(tables: dict[str, Table]) -> tuple[Variation, ...]:
    """The inverse of `variation_tables`, as far as a prediction needs it."""
    made = []
    for axis, (name, _) in KINDS.items():
        table = tables.get(name, {})
        places = (
            np.transpose([table["row"], table["column"]]) if "change" in table else np.zeros((0, 2))
        )
        for place in np.unique(places, axis=0):
            rows, point = (places == place).all(axis=1), no_sources(1)
            point[0, FLUX], point[0, PLACE], point[0, INDEX] = 1, place, table["index"][rows][0]
            starts, flux = table[axis][rows], table["change"][rows]
            # Between two bins, so that rounding in another copy of the data does not matter.
            starts = starts - 1e-3 * np.diff(starts, prepend=starts[0])
            made.append(Variation(point, axis, starts, flux, 0 * flux, 0 * flux))
    return tuple(made)
