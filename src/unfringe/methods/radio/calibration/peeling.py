"""Peeling: sources beyond the field, whose sidelobes would cross it.

They are fitted to the summary's sample alone. The error of that is far above the noise of the
image, but only its sidelobes reach the field. Each field of a mosaic has its own, as it sees them
through its own sidelobes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from unfringe.methods.radio.calibration.update import GAIN, Look, Proposal
from unfringe.methods.radio.deconvolution.mask import THERMAL
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.sky.model import shifted
from unfringe.methods.radio.state import RadioState
from unfringe.model.grid import Grid
from unfringe.model.types import Array
from unfringe.model.units import format_angle
from unfringe.operators.fourier import Gridder
from unfringe.operators.points import (
    COLUMN,
    COLUMN_COLUMN,
    COVARIANCE,
    FLUX,
    INDEX,
    PLACE,
    ROW,
    ROW_COLUMN,
    ROW_ROW,
    SIZED,
    covariance_of,
    no_sources,
    offsets,
    principal_axes,
)
from unfringe.operators.w_planes import depth

#: The search covers this many fields on a side, on at most this many pixels. If that shows nothing,
#: the first searches go on to the second number, on the shorter baselines.
_FIELDS, _MOST_SIDE = (3, 12), 1024
#: It leaves out baselines whose w turns a corner's phase more often than this, which cost most.
_MOST_TURNS = 8
#: A peak is a source at this many times the rms of the wide image.
_DETECTION = 7.0
#: The most sources added at once, and in all.
_MOST_NEW, _MOST = 4, 30
#: The prior deviation of an index.
_SPREAD = 1.5
_FITTED = [FLUX, ROW, COLUMN, ROW_ROW, ROW_COLUMN, COLUMN_COLUMN, INDEX]


def _columns(sources: Array, grid: Grid, uvwt: Array, mean_index: float) -> Array:
    """For each source, its visibilities at unit flux, and their derivatives as in `_FITTED`."""
    u, v, w, t = uvwt[:, None]
    east, north = (one[:, None] for one in offsets(sources, grid))
    z = depth(np.hypot(east, north))
    blur = -2 * (np.pi * grid.pixel) ** 2 * np.array([v * v, -2 * u * v, u * u])
    size = np.minimum(sources[:, COVARIANCE] @ blur[:, 0], 1)  # a trial step may make it negative
    unit = np.exp(
        (sources[:, [INDEX]] - mean_index) * t + size - 2j * np.pi * (u * east + v * north + w * z)
    )
    whole, tilt = unit * sources[:, [FLUX]], w / np.maximum(1 + z, 1e-3)
    turn = -2j * np.pi * grid.pixel * whole
    moves = turn * (v - tilt * north), -turn * (u - tilt * east)
    return np.stack([unit, *moves, *(blur * whole), whole * t], axis=1)


def _refit(
    sources: Array, grid: Grid, uvwt: Array, mean_index: float, target: Array, root: Array
) -> tuple[Array, Array]:
    """The Gaussians that best fit the target with the weights root², and their visibilities.

    One whose size does not show above the noise is a point.
    """
    from scipy.optimize import least_squares  # slow to load, and seldom needed

    count = len(_FITTED)
    scales = np.append(np.abs(sources[:, FLUX]).max(), np.ones(count - 1))
    prior = np.eye(count * len(sources))[count - 1 :: count] / _SPREAD

    def columns(numbers: Array) -> Array:
        sources[:, _FITTED] = numbers.reshape(-1, count) * scales
        return _columns(sources, grid, uvwt, mean_index)

    def errors(numbers: Array) -> Array:
        model = columns(numbers)[:, 0].T @ sources[:, FLUX]
        return np.append((root * (model - target)).view(float), prior @ numbers)

    def jacobian(numbers: Array) -> Array:
        slopes = (columns(numbers) * scales[:, None] * root).reshape(len(numbers), -1)
        return np.vstack([slopes.view(float).T, prior])

    sources = sources.copy()
    start = (sources[:, _FITTED] / scales).ravel()
    best = least_squares(errors, start, jacobian, x_scale="jac", max_nfev=12, ftol=1e-5).x
    slopes, (variances, axes) = columns(best)[:, COVARIANCE], principal_axes(sources)
    sources[:, COVARIANCE] = covariance_of(np.maximum(variances, 0), axes)
    shown = np.linalg.norm(np.einsum("kc,kci->ki", sources[:, COVARIANCE], slopes) * root, axis=1)
    sources[:, SIZED] = shown > _DETECTION
    sources[:, COVARIANCE] *= sources[:, [SIZED]]
    return sources, _columns(sources, grid, uvwt, mean_index)[:, 0].T @ sources[:, FLUX]


def _brightest(
    grid: Grid, fields: int, uvwt: Array, residual: Array, weight: Array, threads: int
) -> Array:
    """The highest peak beyond the field, if it stands out, on the baselines that pixels hold."""
    side = min(2 * max(grid.shape), _MOST_SIDE)
    wide = Grid((side, side), min(fields * grid.field, 1.3) / side)
    u, v, w, _ = uvwt
    # Weights that rise with length keep the wings of extended emission out.
    length = np.maximum(np.abs(u), np.abs(v)) * wide.pixel
    weight = weight * (length < 0.4) * np.minimum(length / 0.1, 1)
    weight *= np.abs(w * depth(wide.corner)) < _MOST_TURNS
    if not weight.any() or wide.field <= grid.field:
        return no_sources()
    rows = weight > 0
    gridder = Gridder(wide, u[rows], v[rows], w[rows] if w.any() else None, 1e-2, threads)
    image = gridder.adjoint((weight * residual)[rows] / weight.sum())
    ratio = wide.pixel / grid.pixel
    down, across = ((np.arange(side) - side // 2) * ratio + n // 2 for n in grid.shape)
    inside = np.outer(
        *(np.abs(x - (n - 1) / 2) < n / 2 for x, n in zip((down, across), grid.shape, strict=True))
    )
    searched = max((one for one in _FIELDS if one < fields), default=0) * max(grid.shape) / 2
    near = np.abs(np.arange(side) - side // 2) * ratio < searched  # where finer pixels saw none
    inside |= np.outer(near, near)
    row, column = np.unravel_index(np.where(inside, -np.inf, image).argmax(), image.shape)
    if image[row, column] < max(_DETECTION * image.std(), 0.7 * image.max()):
        return no_sources()
    source = no_sources(1)
    source[0, [FLUX, ROW, COLUMN]] = image[row, column], down[row], across[column]
    return source


def _fit(
    sources: Array,
    grid: Grid,
    uvwt: Array,
    mean_index: float,
    residual: Array,
    weight: Array,
    search: tuple[int, ...],
    threads: int,
) -> tuple[Array, float, float]:
    """Refit the known sources, and add new ones from within so many fields.

    Returns:
        Those that stand out, the χ² that they remove, and by how much more than before.

    Args:
        residual: Of the sample, with the known sources subtracted.
    """
    before = float(weight @ np.abs(residual) ** 2)
    root = np.sqrt(weight * 2 * len(weight) / (before or 1))
    target = residual + _columns(sources, grid, uvwt, mean_index)[:, 0].T @ sources[:, FLUX]
    fringe, sources = 1 / (np.hypot(*uvwt[:2]).max() * grid.pixel), sources.copy()
    for pair in map(list, sorted(KDTree(sources[:, PLACE]).query_pairs(fringe / 2))):
        sources[pair, FLUX] = sources[pair, FLUX].sum(), 0  # two that have met are one
    sources = sources[sources[:, FLUX] > 0]
    for attempt in range(_MOST_NEW):
        new = no_sources()
        for fields in search if len(sources) < _MOST else ():
            if len(new := _brightest(grid, fields, uvwt, residual, weight, threads)):
                break
        if len(new) or (len(sources) and not attempt):
            sources, model = _refit(
                np.concatenate([sources, new]), grid, uvwt, mean_index, target, root
            )
            residual = target - model
        if not len(new):
            break
    gain = 2 * len(weight) - float(np.sum(np.abs(root * residual) ** 2))
    kept = sources[:, FLUX] * np.linalg.norm(root) > _DETECTION
    removed = float(np.sum((sources[kept, FLUX] * np.linalg.norm(root)) ** 2))
    return sources[kept], removed, gain * bool(before)


def _described(state: RadioState) -> tuple[str, str]:
    sources = np.concatenate([*state.sky.peeled.values()])
    brightest = sources[[sources[:, FLUX].argmax()]]
    east, north = (format_angle(one[0]) for one in offsets(brightest, state.term.plan.grid))
    flux, where = brightest[0, FLUX], f"{east} east, {north} north"
    return (
        f"{len(sources)} subtracted, up to {flux:.3g} Jy at {where}",
        "raise --size to image them",
    )


@dataclass(frozen=True)
class Peeling:
    """The update. With `spectra` each source has an index of its own."""

    spectra: bool

    def request(self, state: RadioState, request: Request) -> Request:
        return request

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        # Sidelobes show in the residual image long before they raise the χ² of many data.
        noise = state.term.sums.weight * state.term.pixel_noise()
        suspect = look.excess or bool(look.found.image.std() > THERMAL * noise)
        if not (state.sky.peeled or suspect):
            return None
        equation, plan, sample = state.equation, state.term.plan, state.term.plan.summary.sample
        residual, weight = equation.compared(sample, np.asarray(look.found.probe)[: len(sample)])
        peeled, evidence, gain = dict[int, Array](), 0.0, 0.0
        for field in plan.fields:
            (rows, own), imager = field.own(sample), field.imager
            if not weight[rows].any():
                continue
            w = np.zeros(len(own)) if own.w is None or imager.flat else own.w
            sources, removed, gained = _fit(
                shifted(state.sky.peeled.get(field.number, no_sources()), field.window),
                field.placement.grid,
                np.array([own.u, own.v, w, equation.log_frequency(own) * self.spectra]),
                equation.index,
                residual[rows] * own.values,
                weight[rows],
                _FIELDS[: suspect * (1 + (state.examinations <= 2))],
                plan.workers.threads,
            )
            peeled |= {field.number: shifted(sources, field.window, +1)} if len(sources) else {}
            evidence, gain = evidence + removed, gain + gained
        new, chance = state.with_sky(peeled=peeled), _DETECTION**2
        matters = gain > 25 + 8 * sum(map(len, peeled.values()))
        more = len(new.sky.components) > len(state.sky.components)
        explains = matters and (more or gain > GAIN * 2 * len(sample))  # as its χ² per datum is 1
        described, plain = partial(_described, new), state.with_sky(peeled={})
        return Proposal(
            new, plain, evidence, chance, matters, explains, 0, "outside sources", described
        )
