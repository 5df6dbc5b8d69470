"""The visibilities of a model: its pixels by a non-uniform FFT, its components by direct sums."""

from itertools import count

import ducc0
import numpy as np

from unfringe.model.component import Component
from unfringe.model.doppler import FRAMES, doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.prediction import PlacedModel
from unfringe.model.resources import require_memory
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.model.visibilities import Visibilities
from unfringe.simulation.observe import sky_visibilities

#: Relative error of the sums; a Measurement Set stores 6e-8.
_ACCURACY = 1e-8
#: Up to this many points, direct sums beat setting up a non-uniform FFT.
_FEW_POINTS = 30
#: No frame of rest moves faster past another (the CMB dipole is 1.2e-3 c).
_LARGEST_DOPPLER_SHIFT = 2e-3


def _baselines(where: Visibilities) -> Array:
    return np.stack([where.u, where.v, 0 * where.u if where.w is None else where.w], axis=1)


def _with_depth(east: Array | float, north: Array | float) -> Array:
    """(l, m, n − 1) on a last axis."""
    square = np.square(east) + np.square(north)
    return np.stack([east, north, -square / (1 + np.sqrt(1 - square))], axis=-1)


def _points(flux: Array, directions: Array, where: Visibilities, threads: int) -> Array:
    places, baselines = _with_depth(*directions[:, flux != 0]), 2 * np.pi * _baselines(where)
    flux = flux[flux != 0]
    if min(len(flux), len(where)) <= _FEW_POINTS:
        values = np.zeros(len(where), complex)
        step = max(10**6 // max(len(where), 1), 1)
        for start in range(0, len(flux), step):
            some = slice(start, start + step)
            values += np.exp(-1j * baselines @ places[some].T) @ flux[some]
        return values
    # An axis along which no phase changes is taken out, as the FFT needs an extent on each.
    turns = np.ptp(places, axis=0) * np.ptp(baselines, axis=0) / (2 * np.pi)
    require_memory(16 * np.prod(4 * turns + 16), "predicting this model", "regrid it to SIN")
    flat = turns < _ACCURACY
    middle, mean = places[:, flat].mean(axis=0), baselines[:, flat].mean(axis=0)
    flux = flux * np.exp(-1j * (places[:, flat] - middle) @ mean)
    common = np.exp(-1j * baselines[:, flat] @ middle)
    if flat.all():
        return common * flux.sum()
    return common * ducc0.nufft.experimental.nu2nu(
        points_in=flux,
        coord_in=np.ascontiguousarray(places[:, ~flat]),
        coord_out=np.ascontiguousarray(baselines[:, ~flat]),
        forward=True,
        epsilon=_ACCURACY,
        nthreads=threads,
    )


def _plane(model: PlacedModel, plane: Array, where: Visibilities, threads: int) -> Array:
    if not plane.any():
        return np.zeros(len(where), complex)
    if model.directions is not None:
        return _points(plane, model.directions, where, threads)
    return sky_visibilities(Sky(plane, model.pixel, name=model.name), where, threads)


def _power_laws(model: PlacedModel, where: Visibilities, log: Array, threads: int) -> Array:
    """Σ I exp(α x) with x = ln(ν / ν₀), as exp(ᾱ x) Σₖ xᵏ / k! Σ I (α − ᾱ)ᵏ."""
    term = model.planes[0]
    lit = np.broadcast_to(model.index, term.shape)[term != 0]
    middle, spread = ((lit.max() + lit.min()) / 2, np.ptp(lit) / 2) if lit.size else (0, 0)
    values, factor = np.zeros(len(where), complex), np.exp(middle * log)
    bound, reach = 1.0, spread * np.abs(log).max()
    for order in count(1):
        values += factor * _plane(model, term, where, threads)
        if (bound := bound * reach / order) < _ACCURACY:
            break
        term, factor = term * (model.index - middle), factor * log / order
    return values


def _component(one: Component, where: Visibilities, log: Array) -> Array:
    """S (ν / ν₀)^index exp(−2πi(ul + vm + w(n − 1))), times the transform of a Gaussian."""
    place = _with_depth(one.east_mas * MAS, one.north_mas * MAS)
    exponent = one.more.get("index", 0.0) * log - 2j * np.pi * (_baselines(where) @ place)
    if one.kind == "gaussian":
        major, minor, angle = one.more["major_mas"], one.more["minor_mas"], one.more["angle_deg"]
        turned = (where.v + 1j * where.u) * np.exp(-1j * np.radians(angle)) * np.pi * MAS
        exponent -= ((major * turned.real) ** 2 + (minor * turned.imag) ** 2) / (4 * np.log(2))
    return one.flux * np.exp(exponent)


def _in_frame_of(model: PlacedModel, where: Visibilities, seen: Observation, width: float) -> Array:
    """The frequency of each visibility in the cube's standard of rest."""
    assert where.frequency is not None
    frames = model.spectral_frame, seen.spectral_frame
    if frames[0] == frames[1] or not all(frames):
        return where.frequency
    if set(frames) <= set(FRAMES) and seen.centre and where.time is not None:
        return where.frequency * doppler_factor(seen, model.spectral_frame, where.time)
    if _LARGEST_DOPPLER_SHIFT * where.frequency.max() < width / 2:
        return where.frequency
    raise UnfringeError(
        f"{model.name}: its frequencies are in the frame {frames[0]}, which cannot be converted "
        f"to that of the data, {frames[1]}; regrid it to their frame"
    )


def _planes_seen(model: PlacedModel, where: Visibilities, seen: Observation) -> Array:
    """The plane of a cube that holds the frequency of each visibility."""
    if where.frequency is None:
        raise UnfringeError(f"{model.name}: it is a cube, but the data have no frequencies")
    assert model.frequencies is not None
    order = np.argsort(model.frequencies)
    centres = model.frequencies[order]
    gaps = np.diff(centres)
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    frequency = _in_frame_of(model, where, seen, widths.min())
    nearest = np.searchsorted(centres[:-1] + gaps / 2, frequency)
    if (beyond := np.abs(frequency - centres[nearest]) > 0.501 * widths[nearest]).any():
        raise UnfringeError(
            f"{model.name}: its planes, from {centres[0] / 1e9:.9g} to {centres[-1] / 1e9:.9g} "
            f"GHz, do not cover the channel at {frequency[beyond][0] / 1e9:.9g} GHz; give a cube "
            "that does, or select with --spw and --channels"
        )
    return order[nearest]


def model_visibilities(
    model: PlacedModel, seen: Observation, threads: int, where: Visibilities
) -> Array:
    """The model at these baselines and frequencies, w-term included."""
    values, log = np.zeros(len(where), complex), np.zeros(len(where))
    if not len(where):
        return values
    if model.reference and where.frequency is not None:
        log = np.log(where.frequency / model.reference)
    if len(model.planes) == 1:
        values += _power_laws(model, where, log, threads)
        for order, term in enumerate(model.terms if log.any() else (), 1):
            values += np.expm1(log) ** order * _plane(model, term, where, threads)
    else:
        planes = _planes_seen(model, where, seen)
        for plane in np.unique(planes):
            rows = planes == plane
            part = where.take(rows)
            values[rows] = _plane(model, model.planes[plane], part, threads)
            for one in (c for c in model.components if c.more.get("channel") == plane):
                values[rows] += _component(one, part, 0 * part.u)
    for one in (c for c in model.components if "channel" not in c.more or len(model.planes) == 1):
        values += _component(one, where, log)
    return values
