"""The compact sources of a radio sky as users see them: components, a table, and in the beam."""

import numpy as np
from scipy.spatial import KDTree

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.plan import Plan
from unfringe.methods.radio.sky.components import box_round, spill, texture
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.variations import KINDS, host_of
from unfringe.model.component import Component
from unfringe.model.observation import Observation
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.beam import FWHM
from unfringe.operators.points import (
    COLUMN,
    COVARIANCE,
    FLUX,
    INDEX,
    PLACE,
    ROW,
    SIZED,
    offsets,
    principal_axes,
)

#: Errors come from this many visibilities, and heed the neighbours within this many fringes.
_SAMPLE, _NEIGHBOURS, _MOST_NEIGHBOURS = 2000, 2.5, 6
#: Under a source on extended emission, Gaussians of these deviations in fringes are free too.
_UNDERLAYS = (0.5, 1.5)
#: The error of a point's flux over the texture under it (its other numbers count less of that), and
#: over the peak that it has left in the extended image; and the factor for the prior's pull. They
#: were set on points among simulated galaxies and lobes.
_TRADED, _SPILLED, _PULLED = (2.5, 1.5), 0.3, 1.15
#: Emission within this many fringes of a source may run on into it. Up to this many times its flux
#: may be there, but no more than this part of the source's. Set on the suite's jets below seed 830.
_TAIL, _RUNS_ON, _MOST_RUN_ON = 1.5, 2.0, 0.25
#: The prior deviation of an index, as in `spectra`.
_INDEX_SPREAD = 1.5


def run_on(sky: SkyModel, uv_max: float) -> Array:
    """The flux that each source may owe to the unresolved base of a jet.

    That counts only if the emission beside it is narrow, so that its median is far below its mean.
    """
    flux = np.zeros(len(sky.sources))
    for k, place in enumerate(sky.sources[:, PLACE]):
        near = np.abs(sky.extended[box_round(place, _TAIL / uv_max)])
        flux[k] = near.sum() * max(1 - np.median(near) / (near.mean() or 1), 0) ** 3
    return np.minimum(_RUNS_ON * flux, _MOST_RUN_ON * sky.sources[:, FLUX])


def source_errors(sky: SkyModel, term: DataSum, noise: float, pulls: Array, spectra: bool) -> Array:
    """The deviation of each column of each source, peeled ones too, by Fisher's matrix."""
    plan, sources = term.plan, sky.components
    sample = plan.summary.sample
    sample = sample.take(np.random.default_rng(0).permutation(len(sample))[:_SAMPLE])
    weight = term.equation.correct(sample)[1] * plan.density_factors(sample)
    root, t = np.sqrt(weight / weight.sum()), term.equation.log_frequency(sample)
    down, across = 2 * np.pi * plan.grid.pixel * np.array([sample.v, -sample.u])
    squares = np.array([down**2, 2 * down * across, across**2]) / 2
    factors = np.array([1 + 0 * t, -1j * down, -1j * across, *-squares, t])
    apparent, errors = sources[:, FLUX].copy(), np.zeros(sources.shape)
    apparent[: len(sky.sources)] *= term.beam_at(sky.sources)
    tree = KDTree(sources[:, PLACE])
    for k, source in enumerate(sources):
        near = tree.query(
            source[PLACE], _MOST_NEIGHBOURS, distance_upper_bound=_NEIGHBOURS / plan.uv_max
        )[1]
        columns, fitted = [], []
        for j in [k, *(j for j in near if j != k and j < len(sources))]:
            apart = sources[j, PLACE] - source[PLACE]
            values = apparent[j] * np.exp(
                -1j * (apart[0] * down + apart[1] * across) - sources[j, COVARIANCE] @ squares
            )
            fitted.append(
                [FLUX, ROW, COLUMN, *([3, 4, 5] if sources[j, SIZED] else []), *[INDEX] * spectra]
            )
            columns += list(factors[fitted[-1]] * values)
        row, column = np.rint(source[PLACE]).astype(int)
        if (
            k < len(sky.sources)
            and np.abs(
                sky.extended[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
            ).sum()
            > noise
        ):
            for width in _UNDERLAYS:
                columns += list(
                    factors[:3]
                    * noise
                    * np.exp(-((width / plan.uv_max) ** 2) * (squares[0] + squares[2]))
                )
        design = (np.array(columns) * (root / noise)).view(float)
        fisher, own = design @ design.T, len(fitted[0])
        fisher[own - 1, own - 1] += spectra / _INDEX_SPREAD**2
        scale = 1 / np.sqrt(fisher.diagonal() + 1e-300)
        covariance = np.linalg.inv(fisher * np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
        errors[k, fitted[0]] = (scale * np.sqrt(np.abs(covariance.diagonal())))[:own]
    # Emission under a source trades flux with it, by more than the noise explains.
    shares = np.where(np.arange(SIZED + 1) == FLUX, *_TRADED)
    traded = np.hypot(
        np.outer(texture(sky.sources, sky.extended, plan.uv_max), shares),
        _SPILLED * spill(sky.sources, sky.extended, noise, plan.uv_max)[0][:, None],
    )
    traded = np.hypot(traded, np.outer(run_on(sky, plan.uv_max), shares / shares[FLUX]))
    inside = errors[: len(sky.sources)]
    formal = inside[:, FLUX] * apparent[: len(inside)]
    inside *= np.hypot(_PULLED, traded / np.maximum(formal, noise)[:, None])
    # The peeled ones were fitted to the sample alone.
    errors[len(sky.sources) :] *= (plan.summary.count / len(plan.summary.sample)) ** 0.5
    shared = [FLUX, ROW, COLUMN]
    errors[:, shared] = np.hypot(errors[:, shared], np.linalg.norm(pulls, axis=0))
    errors[:, FLUX] *= sources[:, FLUX]
    return errors


def components_of(
    skies: dict[str, SkyModel], errors: Array, plan: Plan, spectra: bool
) -> tuple[Component, ...]:
    """Of the sky of each Stokes parameter; brightest first, and those outside the field last."""
    sky, grid = skies["I"], plan.grid
    marks = {(host_of(sky, one, plan.uv_max)[0], KINDS[one.axis][1]) for one in sky.variations}
    sources, mas, made = sky.components, grid.pixel / MAS, []
    variances, axes = principal_axes(sources)
    owners = [None] * len(sky.sources) + [k for k, some in sky.peeled.items() for _ in some]
    widths, places = (
        FWHM * mas * np.sqrt(np.maximum(variances, 0)),
        np.array(offsets(sources, grid)) / MAS,
    )
    for k, (source, error) in enumerate(zip(sources.tolist(), errors.tolist(), strict=True)):
        more = {} if owners[k] is None else {"outside": 1.0}
        more |= {"field": float(owner)} if (owner := owners[k]) else {}
        more |= {mark: 1.0 for row, mark in sorted(marks) if row == k}
        for name in list(skies)[1:] if owner is None else ():
            more[f"flux_{name.lower()}"] = float(skies[name].sources[k, FLUX])
        deviations = {
            "east_mas": error[COLUMN] * mas,
            "north_mas": error[ROW] * mas,
            "flux": error[FLUX],
        }
        if spectra:
            more["index"], deviations["index"] = source[INDEX], error[INDEX]
        if widths[k, 1] > 0:
            more["angle_deg"] = float(np.degrees(np.arctan2(-axes[k, 1, 1], axes[k, 0, 1])) % 180)
            for name, axis in (("major_mas", 1), ("minor_mas", 0)):
                spread = np.linalg.norm(
                    axes[k, [0, 0, 1], axis]
                    * axes[k, [0, 1, 1], axis]
                    * [1, 2, 1]
                    * error[COVARIANCE]
                )
                more[name] = float(widths[k, axis])
                deviations[name] = float(
                    np.hypot(more[name], FWHM * mas * spread**0.5) - more[name]
                )
        kind = "gaussian" if widths[k, 1] > 0 else "point"
        east, north = places[:, k].tolist()
        made.append(Component(kind, east, north, source[FLUX], more, deviations))
    return tuple(sorted(made, key=lambda one: ("outside" in one.more, -one.flux)))


def catalogue_of(components: tuple[Component, ...], observation: Observation) -> Table | None:
    """The same as columns. A point has widths of zero."""
    from unfringe.methods.positions import sky_positions

    if not components:
        return None
    rows = [
        {k.replace("_mas", "").replace("_deg", ""): v for k, v in one.flat().items()}
        for one in components
    ]

    def columns(*names: str, blank: float = 0.0) -> Table:
        known = [name for name in names if any(name in row for row in rows)]
        return {name: np.array([row.get(name, blank) for row in rows]) for name in known}

    table = columns("east", "north", "east_error", "north_error")
    if observation.centre is not None:
        table["ra"], table["dec"] = sky_positions(
            table["east"] * MAS, table["north"] * MAS, observation.centre
        )
    table |= columns("flux", "flux_error", "index", "index_error")
    table |= columns(
        "major", "major_error", "minor", "minor_error", "angle", "outside", "variable", "line"
    )
    return table | columns("flux_q", "flux_u", "flux_v", blank=np.nan)
