"""Finding the compact sources, which pixels alone would blur.

A point between pixels needs negative sidelobes on the grid. Positivity forbids them, and the error
would spread over the field. So such sources leave the grid, and are fitted by their parameters.
"""

import ducc0
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from unfringe.methods.radio.deconvolution.mask import plain_level
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.model.types import Array
from unfringe.operators.circulant import edge_taper
from unfringe.operators.points import (
    COVARIANCE,
    FLUX,
    INDEX,
    PLACE,
    ROW_ROW,
    SIZED,
    covariance_of,
    no_sources,
    principal_axes,
)

#: In deviations of the noise: the flux that makes a source, and the flux or blur that keeps it.
PROMOTED, _DROPPED = 7.0, 4.0
#: Texture counts as noise of this part of the extended flux in a square fringe.
_TEXTURE = 0.05
#: A peak under a source is its own at this many median deviations of the image about it.
_SPILLED = 5.0
#: The signal holds up if its power on the longest baselines is this part of that further in.
_HOLDS_UP = 0.6
#: If w moves the baselines that a corner sees by this part, the transform mixes their lengths.
_SHEAR = 0.7
#: Clusters below this part of the brightest wait a cycle, as they may be its errors.
_RANGE = 0.05
#: In fringes: sources this near are one; and the greatest deviation of a Gaussian, which in
#: pixels must also fit on a stamp.
_NEAR, _WIDEST, _WIDEST_PIXELS = 0.4, 0.45, 1.8
#: A source's surroundings, in fringes; and the part of its flux that makes a rival there.
_SURROUNDINGS, _RIVAL = 2.5, 0.1
#: The most sources, and the most where they must stand alone.
MOST_SOURCES, MOST_ALONE = 5000, 100
#: The rms over the baselines of 2π²u², about its mean, in units of the longest u².
_BLUR = 3.0


def has_plain_source(term: DataSum, misfit: float = 0.0) -> bool:
    """Whether the dirty image has a peak or a trough beyond the noise of this misfit."""
    least = plain_level(term.sums.dirty.size) * term.pixel_noise(misfit)
    return bool(np.abs(term.sums.dirty).max() > least * term.sums.weight)


def has_point_sources(term: DataSum) -> bool:
    """True if the signal on the longest baselines is plain, and hardly falls with length.

    It is measured on the transform of the dirty image, where all the data are averaged.
    """
    grid, sample, density = term.plan.grid, term.plan.summary.sample, term.psf.sharp
    if (
        sample.w is not None
        and sample.w.std() * grid.corner > _SHEAR * np.hypot(sample.u, sample.v).std()
    ):
        return False
    taper = edge_taper(grid.shape)
    power = np.abs(ducc0.fft.r2c(term.sums.dirty / term.sums.weight * taper)) ** 2
    noise = term.pixel_noise() ** 2 * np.sum(taper**2) * density
    length = np.hypot(np.fft.fftfreq(grid.shape[0])[:, None], np.fft.rfftfreq(grid.shape[1]))
    length /= min(np.quantile(np.hypot(sample.u, sample.v), 0.99) * grid.pixel, 0.5) or 1
    rings = (length > 0.5) & (length < 0.7), (length > 0.75) & (length < 1)
    middle, outer = (
        (power - noise)[ring].sum() / ((density[ring] ** 2).sum() or 1) for ring in rings
    )
    # The taper ties neighbouring cells together, which doubles the scatter.
    scatter = 2 * np.linalg.norm(noise[rings[1]]) / ((density[rings[1]] ** 2).sum() or 1)
    if outer > _HOLDS_UP * middle and outer > 5 * scatter:
        return True
    # A small image has too few cells for that, but then single visibilities may show it.
    lengths, noise = np.hypot(sample.u, sample.v), 2 * term.equation.variance / sample.weight
    lengths, power = lengths / np.quantile(lengths, 0.99), np.abs(sample.values) ** 2
    rings = (lengths > 0.5) & (lengths < 0.7), lengths > 0.75
    middle, outer = (np.median(power[ring]) if ring.any() else np.inf for ring in rings)
    return bool(outer > _HOLDS_UP * middle and outer > 10 * np.median(noise))


def _merged(parts: Array, sized: bool) -> Array:
    """One source with the flux and the moments of several."""
    source, share = parts[0].copy(), parts[:, FLUX] / parts[:, FLUX].sum()
    source[FLUX], source[PLACE], source[SIZED] = (
        parts[:, FLUX].sum(),
        share @ parts[:, PLACE],
        sized,
    )
    apart = parts[:, PLACE] - source[PLACE]
    spread = share @ (parts[:, COVARIANCE] + apart[:, [0, 0, 1]] * apart[:, [0, 1, 1]])
    source[COVARIANCE] = spread if sized else 0
    return source


def widest_variance(uv_max: float) -> float:
    """Of a compact source, in pixels². Anything wider is left to the extended sky."""
    return min(_WIDEST / uv_max, _WIDEST_PIXELS) ** 2


def box_round(place: Array, reach: float) -> tuple[slice, ...]:
    """The pixels within so many of this place, along both axes."""
    return tuple(slice(max(round(i - reach), 0), max(round(i + reach), 0) + 1) for i in place)


def texture(sources: Array, diffuse: Array, uv_max: float) -> Array:
    """The flux that the structure of the emission about each source could add to it by chance."""
    fringe, near = 1 / uv_max, KDTree(sources[:, PLACE])
    under = np.array(
        [np.abs(diffuse[box_round(place, fringe)]).mean() for place in sources[:, PLACE]]
    )
    beside = [sources[rows, FLUX].sum() for rows in near.query_ball_point(near.data, 1.5 * fringe)]
    merging = [
        sources[rows, FLUX].sum() for rows in near.query_ball_point(near.data, _NEAR * fringe)
    ]
    return _TEXTURE * (fringe**2 * under + np.subtract(beside, merging) / 7)


def spill(sources: Array, diffuse: Array, noise: float, uv_max: float) -> tuple[Array, Array]:
    """The flux that each source has left in the diffuse image as a plain peak, and that peak.

    A solver would hand it back only slowly, and reweighting would make it stay.
    """
    flux, image, reach = np.zeros(len(sources)), np.zeros_like(diffuse), max(0.7 / uv_max, 2)
    for k, source in enumerate(sources):
        box, wider = (box_round(source[PLACE], times * reach) for times in (1, 2))
        level = np.median(diffuse[wider])
        scatter = max(np.median(np.abs(diffuse[wider] - level)), noise * uv_max**2)
        peak = diffuse[box] - image[box] - level
        if peak.max() > _SPILLED * scatter and peak.sum() > 0:
            image[box] += peak
            flux[k] = peak.sum()
    return flux, image


def _clusters(lit: Array, least: float, index: float) -> tuple[Array, list[Array]]:
    """A point for each cluster of lit pixels, brightest first; and its pixels' flat indices."""
    sums = ndimage.uniform_filter(lit, 3, mode="constant") * 9
    floor = max(least, _RANGE * float(sums.max()))
    peaks = np.flatnonzero((sums > floor) & (lit > 0) & (lit >= ndimage.maximum_filter(lit, 3)))
    points, members, taken = [], [], np.zeros(lit.shape, bool)
    for peak in peaks[np.argsort(-sums.flat[peaks], kind="stable")]:
        box = tuple(slice(max(i - 1, 0), i + 2) for i in divmod(peak, lit.shape[1]))
        places = np.argwhere((lit[box] > 0) & ~taken[box]) + [part.start for part in box]
        pixels = no_sources(len(places))
        pixels[:, PLACE], pixels[:, FLUX], pixels[:, INDEX] = places, lit[*places.T], index
        if pixels[:, FLUX].sum() > least:
            points.append(_merged(pixels, False))
            members.append(np.ravel_multi_index(places.T, lit.shape))
            taken[box] = True
    return np.array(points).reshape(-1, SIZED + 1), members


def _stand_alone(table: Array, diffuse: Array, fringe: float) -> Array:
    """Which are not beads on a jet: they have one rival near them at most, and little else."""
    reach, alone = _SURROUNDINGS * fringe, np.zeros(len(table), bool)
    for k, source in enumerate(table):
        apart = np.hypot(*(table[:, PLACE] - source[PLACE]).T)
        rivals = (
            (apart > _NEAR * fringe) & (apart < reach) & (table[:, FLUX] > _RIVAL * source[FLUX])
        )
        box = box_round(source[PLACE], 0.7 * reach)
        own = table[apart <= _NEAR * fringe, FLUX].sum()
        outshone = (table[rivals, FLUX] > own / _RIVAL).any()
        alone[k] = (
            rivals.sum() <= 1 and not outshone and np.abs(diffuse[box]).sum() < 3 * _RIVAL * own
        )
    return alone


def with_wings(sources: Array, bells: Array, uv_max: float) -> tuple[Array, Array]:
    """Each source, with the bell-shaped atoms round it if together they are one lone Gaussian.

    Returns:
        The sources, and which of the atoms they have taken over.
    """
    sources, taken = sources.copy(), np.zeros(len(bells), bool)
    for k, source in enumerate(sources):
        apart = np.hypot(*(bells[:, PLACE] - source[PLACE]).T) * uv_max
        near = (apart < _SURROUNDINGS) & ~taken
        own = near & (apart < 1) & (bells[:, FLUX] > 0) & (bells[:, ROW_ROW] * uv_max**2 < 1)
        if own.any() and source[FLUX] > 0:
            whole = _merged(np.vstack([source, bells[own]]), True)
            alone = np.abs(bells[near & ~own, FLUX]).sum() < _RIVAL * whole[FLUX]
            if alone and principal_axes(whole[None])[0].max() <= widest_variance(uv_max):
                sources[k], taken = whole, taken | own
    return sources, taken


def revise_sources(
    sources: Array, lit: Array, diffuse: Array, noise: float, term: DataSum, knots: int | None
) -> tuple[Array, Array, bool]:
    """Drop and merge sources, and promote clusters of lit pixels to new ones.

    Args:
        lit, diffuse: The part of the image that the solver holds in single pixels, and the rest.
        noise: The deviation of a point source's flux.
        knots: The most clusters that become sources though they do not stand alone; None for all.
            Among atoms, lit pixels also stand for the knots of extended emission.

    Returns:
        The sources, the flat indices of the pixels that they have taken over, and whether that
        is a change to speak of.
    """
    uv_max, index = term.plan.uv_max, term.equation.index
    fringe, kept = 1 / uv_max, []

    for source, major, least in zip(
        sources,
        principal_axes(sources)[0][:, 1],
        noise + texture(sources, diffuse, uv_max),
        strict=True,
    ):
        blur = source[FLUX] * uv_max**2 * _BLUR / least  # in deviations, for a variance of 1 pixel²
        if source[FLUX] < _DROPPED * least:
            continue
        kept.append(source if major * blur > _DROPPED else _merged(source[None], False))
    new, members = _clusters(lit, PROMOTED * noise, index)
    table = np.concatenate([np.array(kept).reshape(-1, SIZED + 1), new])
    alive = table[:, FLUX] > PROMOTED * (noise + texture(table, diffuse, uv_max))
    # A negative point between pixels has positive sidelobes on the grid, which are no sources.
    alive &= np.array([lit[box_round(place, fringe)].sum() > 0 for place in table[:, PLACE]], bool)
    alive[: len(kept)], most = False, MOST_SOURCES
    if knots is not None:
        alone, most = _stand_alone(table, diffuse, fringe), MOST_ALONE
        alive &= alone | (np.cumsum(alive & ~alone) <= knots)
    alive[: len(kept)] = True
    alive &= np.cumsum(alive) <= max(most, len(kept))
    promoted = np.flatnonzero(alive[len(kept) :])
    changed = bool((new[promoted, FLUX] > 2 * PROMOTED * noise).any())
    table = table[alive][np.argsort(-table[alive, FLUX], kind="stable")]
    alive = np.ones(len(table), bool)
    for first, second in sorted(KDTree(table[:, PLACE]).query_pairs(_NEAR * fringe)):
        if alive[first] and alive[second]:
            table[first], alive[second] = _merged(table[[first, second]], True), False
    variances, axes = principal_axes(table)
    table[:, COVARIANCE] = covariance_of(np.clip(variances, 0, widest_variance(uv_max)), axes)
    return (
        table[alive],
        np.concatenate([np.zeros(0, int), *(members[i] for i in promoted)]),
        changed,
    )
